"""The law of a model whose argument is drawn from the density of a variable."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._jax.batching import over_axes
from .._jax.blocks import InBlocks
from .._jax.closures import Closure, Function
from .._jax.control import if_moving
from .._jax.joining import append, concatenate, stack
from .._jax.kernels import glue, kernel
from .._jax.tracing import constant, frozen
from .._math.legendre import SHARES
from .._math.logspace import LOG_ZERO, log_complement, safe_log
from .._tables.finishing import PROMISED_HEIGHT, TAIL_WEIGHT
from .._tables.recipes import Job, Plan, Reach, Start
from .._tables.support import Scalar, Spot, nudged, spot
from .._tables.table import OUTWARD
from .._tables.tabulation import EXACT, tabulate
from . import graphs, images, lost_motion, parameters, partition, resting, sheets
from .atoms import NO_ATOMS, Atoms, gathered
from .law import CROWDED_ERROR, Law, finished, outline_of
from .layout import lay_out
from .marks import SMOOTH, USUAL_MARKS, marks_at
from .outer_integral import OverSheets
from .outline import Outline
from .partition import Search, Segments, Variable
from .sheets import KNOTS, Course, Section, Sheet
from .sketch import Sketch
from .stages import Stage, Tracks, for_derivative_of, stage_of
from .ties import lost_in_segments

# The segments whose laws are made in one call of the model.
WIDTH = 2
# Each holds a quarter of a megabyte, or two for deep tails.
MOST_SEGMENTS = 256
# Each segment is costly, so the steps towards 0 lengthen fast.
HASTE = 4.0
_NUDGE_SHARE = 0.6931
NO_KINKS = Spot(constant([np.inf]), constant([0.0]))

# From one x to the law there.
Model = Callable[[Array], Law]


class Invalid(NamedTuple):
    """The log of the mass on which the model is invalid, and one such x."""

    log_mass: Scalar
    at: Scalar


_section = kernel(shared=True)(sheets.section_of)


@kernel(shared=True)
def _sheets(x: Variable, segments: Segments, sections: Section, depth: Scalar) -> tuple:
    """With a note on each segment: an x where the model is invalid, infinity if it is not resolved,
    and else NaN."""
    sections = jax.tree.map(lambda leaf: leaf.reshape(WIDTH, -1, *leaf.shape[1:]), sections)
    x, segments = frozen((x, segments))
    log_masses, is_free = x.log_masses(segments), x.breaks_at(stack(segments, axis=1))[0] >= SMOOTH
    each = jax.vmap(sheets.sheet_of, (0, 0, 0, 0, None))
    made, course = each(sections, log_masses, segments.noise, is_free, depth)
    is_invalid = jnp.isnan(sections.error)
    at = jnp.take_along_axis(segments.nodes(), jnp.argmax(is_invalid, axis=1)[:, None], axis=1)
    is_rough = ~(course.miss < 1 / sheets.TOLERANCE) | ~(log_masses[0] > depth)
    notes = jnp.where(is_invalid.any(axis=1), at[:, 0], jnp.where(is_rough, np.inf, np.nan))
    share = jnp.where((log_masses[0] > depth) & ~is_invalid.all(axis=1), course.share, np.nan)
    return made, course._replace(share=share), notes


@glue(shared=True)
def _flat_nodes(segments: Segments) -> Array:
    return segments.nodes().ravel()


@glue(shared=True)
def _staged(x: Variable, search: Search, depth: Scalar) -> tuple[Stage, Segments, Invalid, Array]:
    """Also segments on which the model is sound, to stand in for the others; and their count."""
    segments = partition.moving_segments(search, x.breaks)
    still, notes = frozen(segments), search.notes[:-1]
    log_masses, is_real = frozen(x).log_masses(still)[0], still.right > still.left
    used = is_real & jnp.isnan(notes) & ~still.is_sliver
    is_invalid = is_real & jnp.isfinite(notes) & ~still.is_sliver
    worst = jnp.argmax(jnp.where(is_invalid, log_masses, -np.inf))
    best = jnp.argmax(jnp.where(used, log_masses, -np.inf))
    sound = jax.tree.map(lambda own: jnp.where(used, own, frozen(own)[best]), segments)
    stage = stage_of(x, segments, used, log_masses, is_real & ~used & (log_masses > depth))
    invalid = Invalid(images.total_of(log_masses, is_invalid), notes[worst])
    return stage, sound, invalid, jnp.max(used * (1 + np.arange(used.size)))


@glue()
def _probes(x: Variable) -> Array:
    """As many as the nodes of one call, so that it uses the same programs."""
    return jnp.resize(partition.probes(x), WIDTH * SHARES.size)


@glue(shared=True)
def _outermost(outline: Outline) -> Array:
    """The ends and the atoms of a law, or NaN."""
    at = append(outline.chart.ends.at, jnp.where(outline.atoms.present, outline.atoms.at, np.nan))
    return jnp.where(jnp.isfinite(at), at, np.nan)


@glue(shared=True)
def _atoms(stage: Stage, tracks: Tracks) -> tuple[Atoms, Scalar]:
    assert tracks.log_weights is not None
    masses, spots = images.flat_masses(tracks, images.log_integrals(stage, tracks.log_weights))
    log_rest = log_complement(images.total_of(masses, np.True_))
    return gathered([(masses, spots)], log_rest, room=sheets.ATOMS)


@glue(shared=True)
def _on_the_move(stage: Stage, made: Sheet, course: Course, nudge: Scalar) -> tuple[Stage, Tracks]:
    # Zero stays if the model's own laws have no nudge on any knot that meets it.
    is_on_zero = stage.used[:, None] & (frozen(made.knots.values) == 0).any(axis=-1)
    moves = jnp.any(is_on_zero & (made.middle.spots.nudge != 0))
    moves |= jnp.any(course.has_atoms & (frozen(course.atoms.values) == 0).any(axis=-1))
    stage = stage._replace(
        segments=graphs.moved_segments(stage.segments, course.motion),
        still_zero=jnp.where(moves | ~is_on_zero.any(), 0.0, graphs.TINY_SIZE),
    )
    atoms = Tracks(course.atoms, course.has_atoms & stage.used[:, None], nudge, course.log_masses)
    tracks = _all_tracks(stage, made, atoms)
    turns = jnp.any(tracks.moves[..., None] & (tracks.graph.powers == 2), axis=1)
    return stage.parting(turns & (stage.breaks()[0] >= SMOOTH)), atoms


_nudges = glue()(lambda stage, knots, nudge: nudge * stage.nudge_shares(knots))


def _all_tracks(stage: Stage, made: Sheet, atoms: Tracks) -> Tracks:
    """Those of the knots, then those of the atoms."""
    is_real = stage.used[:, None] & (np.arange(KNOTS) < made.middle.count[:, None])
    graph = jax.tree.map(lambda *both: concatenate(both, axis=1), made.knots, atoms.graph)
    return Tracks(graph, concatenate([is_real, atoms.moves], axis=1), atoms.nudge)


@glue(shared=True)
def _sketch(stage: Stage, made: Sheet, course: Course, atoms: Tracks, probed: Array) -> tuple:
    """With the tails that the laws bring, their error, and the depth."""
    used, knots, still = stage.used, made.middle, frozen(stage)
    tracks = _all_tracks(stage, made, atoms)
    graph, is_real = tracks.graph, tracks.present[:, :KNOTS]
    ends, unseen = images.range_of(stage, tracks, jnp.swapaxes(probed[:8].reshape(4, 2, -1), 1, 2))
    is_endless = jnp.any(used[:, None] & ~knots.is_bounded, axis=0)
    ends = Spot(jnp.where(is_endless, OUTWARD * np.inf, ends.at), ends.nudge)

    best, own = jnp.argmax(jnp.where(used, stage.log_masses, -np.inf)), still.x.sketch
    log_widths = course.log_widths.mean(axis=1)
    log_width = jnp.logaddexp(log_widths, safe_log(course.centre.size))[best]
    centres = jax.tree.map(lambda field: field[:, None], course.centre)
    peaks = own.marks.only(~own.marks.are_breaks)
    at, log_slope = images.images_of(still, centres, used[:, None], peaks.at)
    scales = jnp.logaddexp(log_slope + peaks.log_scale[:, None], log_widths[best])
    pad = ((0, 0), (0, sheets.ATOMS))
    orders, is_singular = jnp.pad(knots.orders, pad), jnp.pad(knots.is_singular, pad)
    starts = made.knots.values[..., 0]
    fixed = Spot(starts, stage.nudge_at(starts, atoms.nudge))
    sizes = safe_log(graph.end_slopes * tracks.present[..., None])
    widths = jnp.where((knots.count == 0)[:, None], course.log_widths, LOG_ZERO)[:, None]
    marks = [
        marks_at(spot(at), SMOOTH, scales).only(peaks.present[:, None]),
        images.marks_of(stage, tracks, orders, is_singular),
        marks_at(fixed, jnp.minimum(knots.orders, 1), log_width, True).only(
            is_real & (made.knots.size == 0)
        ),
        images.fading_marks(stage, graph.values, sizes, atoms.nudge, log_width),
        images.fading_marks(stage, made.knots.values[:, :1], widths, atoms.nudge, log_width),
    ]
    chart, edges = jax.tree.map(lambda field: field[best], (made.chart, made.edges))
    inner = chart.point(edges[(np.linspace(0, 1, 12) * made.count[best]).astype(int)])
    landmarks = append(images.images_of(still, centres, used[:, None], own.landmarks)[0], inner)
    centre = jax.tree.map(lambda field: field[best], course.centre).at(jnp.array(0.4))
    sketch = Sketch(ends, images.condensed(ends, marks), frozen(landmarks), centre, log_width)

    misses = jnp.where(used, course.error + sheets.TOLERANCE * course.miss * (course.miss > 1), 1.0)
    weights = jnp.exp(stage.log_masses)
    in_tail = used & (course.miss > 1) & (stage.log_masses > stage.x.table.depth + PROMISED_HEIGHT)
    error = jnp.maximum(weights @ misses, TAIL_WEIGHT * jnp.max(jnp.where(in_tail, misses, 0.0)))
    tails = jnp.where(used[:, None, None], course.tails, np.inf).min(axis=0)
    unseen = jnp.max(jnp.where(used, course.depth, unseen), initial=unseen)
    return sketch, frozen((tails, jnp.hypot(error, stage.x.table.error), unseen))


@glue()
def _misses_change(
    x: Variable, segments: Segments, changes: Array, values: Array
) -> Bool[Array, " segments"]:
    log_masses = x.log_masses(segments)[0]
    return parameters.misses_change(changes, values, sheets.TOLERANCE + segments.noise, log_masses)


def _for_parameters(closure: Closure, sketch: Sketch, *known: Any) -> tuple[Sketch, Scalar]:
    """The sketch with landmarks for the derivative in the model's parameters, and its error."""
    stage, tracks, course, search = frozen(known)
    brackets = parameters.brackets_in(search, stage.x.sketch, NO_KINKS.at)
    weights = jnp.where(stage.used, stage.log_masses, LOG_ZERO)
    more = parameters.heaviest(course.centre.values[:, 0], weights, closure.order > 0)
    is_lost = (closure.order > 0) & lost_motion.have_tied_turns(stage, tracks)
    error = CROWDED_ERROR * (is_lost | parameters.moves_a_jump(closure, brackets))
    return sketch._replace(landmarks=append(sketch.landmarks, more)), error


def over_density(
    law: Law,
    model: Model,
    numbers: Callable[[], Function],
    reach: Reach,
    check: Callable[[Invalid], Array],
) -> Law:
    """Given that the variable misses its atoms. `numbers()` gives the arguments that the model
    passes on. `check` says whether to go on, or raises."""
    x = partition.variable(law.outline, law.table, law.sketch(), NO_KINKS)
    still, has_atoms = frozen(x), []
    depth = jnp.maximum(reach.depth + sheets.LOST_DEPTH, still.table.depth)

    def section(at: Array) -> Section:
        inner = model(at)
        has_atoms.append(not inner.outline.atoms.are_absent())
        return _section(inner)

    def sheets_on(segments: Segments) -> tuple:
        nodes = _flat_nodes(segments)
        return _sheets(still, segments, over_axes(section, nodes.shape, nodes), depth)

    blocks = InBlocks(sheets_on, WIDTH)

    def judge(segments: Segments) -> tuple:
        _, course, notes = blocks(segments)
        if closure is None:
            return course.share, notes
        nodes = _flat_nodes(segments)
        misses = _misses_change(still, segments, closure.changes(nodes), closure.values(nodes))
        return jnp.where(jnp.isnan(frozen(course.share)) & misses, 0.5, course.share), notes

    def probe(at: Array) -> tuple[Array, Array]:
        inner = model(at)
        own = inner.outline.chart.at[0], inner.outline.chart.offset[0], inner.table.powers[0, 0]
        return frozen(_outermost(inner.outline)), stack([*own, inner.outline.atoms.at[0]])

    probed, samples = over_axes(probe, (WIDTH * SHARES.size,), _probes(still))
    closure = parameters.closure_of(numbers, WIDTH * SHARES.size, samples)
    search = partition.first_search(
        still, None, still.sketch.marks, capacity=min(reach.capacity, MOST_SEGMENTS)
    )
    search = partition.refined(judge, search, WIDTH, HASTE)
    stage, sound, invalid, count = _staged(x, search, depth)
    is_valid = check(invalid)
    made, course, _ = blocks.of_all(sound, count)
    width = jnp.exp(frozen(course.log_widths)[jnp.argmax(stage.log_masses), 0])
    nudge = nudged(made.knots.values[0, 0, 0], width, _NUDGE_SHARE).nudge
    stage = for_derivative_of(stage, made.knots.values)
    bare = made._replace(cells=None)
    stage, tracks = _on_the_move(stage, bare, course, nudge)
    sketch, (tails, error, unseen) = _sketch(stage, bare, course, tracks, probed)
    error += if_moving(x, lambda: lost_motion.error_in_variable(*frozen((stage, tracks))), EXACT)
    if closure is not None:
        every = _all_tracks(*frozen((stage, bare, tracks)))
        sketch, of_motion = _for_parameters(closure, sketch, stage, every, course, search)
        is_spread = resting.are_spread(model, *frozen((stage, bare, course)))
        error += jnp.maximum(of_motion, CROWDED_ERROR * is_spread)
    atoms, lost = _atoms(stage, tracks) if has_atoms[0] else (NO_ATOMS, EXACT)
    depth = jnp.maximum(depth, unseen)
    is_lost = lost_in_segments(
        x.sketch,
        made.knots.values,
        lambda: lost_motion.have_tie(*frozen((stage, _all_tracks(stage, made, tracks)))),
    )
    layout = lay_out(sketch, depth, USUAL_MARKS).crowded_if(is_lost)
    outline, first = outline_of(layout, tails), Start(layout.seeds, EXACT, depth)
    tilted = partial(
        graphs.for_derivative, log_masses=stage.log_masses, still_zero=stage.still_zero
    )
    moving = tracks._replace(graph=tilted(tracks.graph)) if has_atoms[0] else None
    made = made._replace(knots=tilted(made.knots))
    nudges = _nudges(*frozen((stage, made.knots, nudge)))
    recipe = OverSheets(stage, made, nudges, moving, atoms.log_rest, layout.chart, first)
    job = Job(recipe, Plan(reach.capacity), outline.pins(always=True))
    result = finished(
        outline, tabulate(job, still.table, has_few_seeds=False), layout, error + lost
    )
    return images.with_tails_of_table(result, atoms).spoiled_unless(law.valid & is_valid)
