"""The law of any function of a variable."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float

from .._jax.closures import Closure, Function
from .._jax.control import if_moving, while_loop
from .._jax.derivatives import moving_like
from .._jax.joining import append, concatenate
from .._jax.kernels import glue, kernel
from .._jax.tracing import constant, frozen, is_constant, on_host, where_constant
from .._math.legendre import SHARES
from .._math.logspace import LOG_ZERO, safe_log
from .._tables.chart import Places
from .._tables.panels import allowed_roughness
from .._tables.recipes import Reach
from .._tables.support import Scalar, Spot, finite_part, is_tied, nudged
from .._tables.table import log_unit
from . import cancellation, graphs, images, kinks, lost_motion, parameters, partition
from .atoms import MAX_ATOMS, ROOMS, SAME_POINT, Atoms, gathered
from .kinks import FOUND_KINKS, ROUGH
from .law import CROWDED_ERROR, Law, finished, tabulated
from .layout import lay_out
from .marks import SMOOTH
from .outline import room_for_marks
from .partition import NOISE, RISING, Segments, Variable
from .sketch import Sketch
from .stages import LEAST_PARTED, Stage, Tracks, for_derivative_of, stage_of
from .ties import lost_in_segments

# A wave takes about two segments, a power of x at 0 a hundred, and a kink that is not named forty.
CAPACITY, WIDTH = 512, 32
MOST_TURNS = 100
# Where rounding alone makes a function flat, the atom weighs less than exp(this).
LEAST_ATOM = -37.0
# Segments may run out where f is mere rounding. If they miss more mass than this, f is refused.
MOST_MISSED = 1e-4
# A power of x changes with its exponent by log(x) times itself, which stays well under this.
MOST_RATE = 1e4
# The nudges of the values, and of a kink that was not named.
_NUDGE_SHARE, _KINK_SHARE = 0.4343, 0.9159


class Samples(NamedTuple):
    """A function at the nodes of segments, and its slopes in x."""

    values: Float[Array, "segments 18"]
    slopes: Float[Array, "segments 18"]


class Findings(NamedTuple):
    """The log of the mass on which the function is not finite, and one such x; how often the
    function turns; and whether the segments were too few for it."""

    log_undefined: Scalar
    undefined_at: Scalar
    turns: Array
    is_full: Bool[Array, ""]


def _sampled(function: Function, x: Array) -> Samples:
    both = jax.jvp(function, (x.reshape(-1),), (np.ones(x.size),))
    return Samples(*(own.reshape(x.shape) for own in both))


_nodes = glue(shared=True)(Segments.nodes)


def _graph(segments: Segments, samples: Samples, slides: Any = False) -> tuple[graphs.Graph, Array]:
    slopes = samples.slopes * segments.slopes_at_nodes()
    return graphs.graph_of_slopes(samples.values, slopes, slides), slopes


def _roughness(
    x: Variable, segments: Segments, samples: Samples, floor: Scalar
) -> tuple[Array, Array, Array]:
    """Relative to the slopes; what is allowed of it; and the log masses."""
    (graph, slopes), values = _graph(segments, samples), samples.values
    size, scale = (jnp.abs(own).max(axis=1) for own in (slopes, values))
    jump = cancellation.straying(graph, values, slopes)
    rough = jnp.maximum(partition.misfit(slopes), jnp.where(jump <= floor, 0.0, jump))
    rough = jnp.where(jnp.isfinite(samples.values).all(axis=1) & (rough < np.inf), rough, np.inf)
    log_masses = x.log_masses(segments)[0]
    allowed = allowed_roughness(log_masses, x.table.depth) + segments.noise
    # A slope that has cancelled has the rounding of the values.
    allowed += jnp.where(size > 0, NOISE * scale / size, 0.0)
    return jnp.where(rough > 0, rough / size, 0.0), jnp.nan_to_num(allowed), log_masses


@kernel()
def _verdicts(
    x: Variable,
    segments: Segments,
    samples: Samples,
    changes: Array | None,
    floor: Scalar,
) -> tuple[Array, Array]:
    rough, allowed, log_masses = _roughness(x, segments, samples, floor)
    share = jnp.where(rough < ROUGH, graphs.turning_share(_graph(segments, samples)[0]), np.nan)
    if changes is not None:
        misses = parameters.misses_change(changes, samples.values, allowed, log_masses)
        share = jnp.where(jnp.isnan(share) & misses, 0.5, share)
    share = jnp.where(rough <= allowed, share, 0.5)
    is_lost = ~jnp.isfinite(samples.values).any(axis=1)
    matters = (log_masses > x.table.depth) & ~is_lost
    return jnp.where(matters, share, np.nan), matters & (rough > ROUGH) & (segments.noise > ROUGH)


@glue()
def _staged(
    x: Variable,
    segments: Segments,
    samples: Samples,
    floor: Scalar,
    atoms: Atoms,
    images_of_atoms: Array,
) -> tuple[Stage, Findings, Scalar]:
    """The last is the error of the polynomials."""
    rough, allowed, log_masses = _roughness(x, segments, samples, floor)
    is_real, is_resolved = segments.right > segments.left, rough <= allowed
    used = is_real & (rough < jnp.clip(allowed, ROUGH, 1e3 * ROUGH)) & ~segments.is_sliver
    is_finite = jnp.isfinite(samples.values)
    is_undefined = is_real & ~is_finite.all(axis=1) & ~segments.is_sliver
    worst = jnp.argmax(jnp.where(is_undefined, log_masses, -np.inf))
    signs = jnp.where(used[:, None], jnp.sign(samples.slopes[:, RISING[1:-1]]), 0.0).ravel()
    on_atom = atoms.present & ~jnp.isfinite(images_of_atoms)
    at = segments.nodes()[worst, jnp.argmin(is_finite[worst])]
    misses = jnp.where(used, jnp.where(is_resolved, 0.0, rough), 1.0) * jnp.exp(log_masses)
    findings = Findings(
        images.total_of(
            append(log_masses + atoms.log_rest, atoms.log_masses), append(is_undefined, on_atom)
        ),
        jnp.where(on_atom.any(), atoms.at[jnp.argmax(on_atom)], at),
        jnp.sum(signs[1:] * signs[:-1] < 0),
        is_real.all() & (misses.sum() > MOST_MISSED),
    )
    is_rough = is_real & ~used & (log_masses > x.table.depth)
    return stage_of(x, segments, used, log_masses, is_rough), findings, misses.sum()


@glue(shared=True)
def _tracks(
    stage: Stage, samples: Samples, floor: Scalar, nudge: Scalar, *, follows: tuple | None
) -> tuple:
    """With `follows`, segments follow turning points and kinks in a derivative. It holds the named
    points, and the nudge of a kink."""
    segments, used = stage.segments, stage.used[:, None]
    samples = Samples(*(jnp.where(used, own, 0.0) for own in samples))
    graph, slopes = _graph(segments, samples)
    samples = samples._replace(values=cancellation.mended(graph, samples.values, slopes, floor))
    turns = (graph.powers == 2) & (stage.breaks()[0] >= SMOOTH)
    if follows is not None:
        stage, motion = kinks.followed(stage, _graph(segments, samples, True)[0], *follows)
        motion += graphs.turning_motion(graphs.interpolant(slopes), turns)
        stage = stage.parting(turns)
        samples = Samples(*(graphs.resampled(own, motion) for own in samples))
        segments = graphs.moved_segments(segments, motion)
    graph = jax.tree.map(lambda field: field[:, None], _graph(segments, samples, ~turns)[0])
    log_masses = stage.x.log_masses(segments, stage.nudges)[0]
    stage = stage._replace(segments=segments, log_masses=log_masses)
    return stage, Tracks(graph, used, nudge)


@glue()
def _with_still_zero(
    stage: Stage, tracks: Tracks, values: Array, changes: Array | None, width: Scalar
) -> tuple[Stage, Tracks]:
    """Zero stays if the values near it change only in proportion to themselves."""
    reach = LEAST_PARTED * width
    is_near = stage.used[:, None] & (jnp.abs(values) < reach)
    moves = jnp.any(is_near[:, -2:] & (stage.nudges != 0))
    if changes is not None:
        changes = jnp.abs(changes).reshape(values.shape)
        rate = jnp.maximum(changes[jnp.argmax(frozen(stage.log_masses))].max() / width, 1.0)
        moves |= jnp.any(is_near & (changes > MOST_RATE * rate * jnp.abs(values)))
    reach = jnp.where(moves, 0.0, reach)
    graph = graphs.pinned(tracks.graph, reach)
    return stage._replace(still_zero=reach), tracks._replace(graph=graph)


@glue(shared=True)
def _sketch(stage: Stage, tracks: Tracks, probed: Array) -> tuple[Sketch, Scalar]:
    return images.sketch_of_tracks(stage, tracks, probed[:8].reshape(4, 2))


def _centres(stage: Stage, is_flat: Array, at: Array, values: Array) -> Float[Array, " segments"]:
    """The values `at` of flat segments. If a derivative tilts one, its atom follows the mean."""
    changes = graphs.interpolant(jnp.where(is_flat[:, None], values - frozen(values), 0.0))
    own, still = images.log_integrals(frozen(stage), changes[:, None])[:, 0], frozen(at)
    are_one = is_flat & is_tied(still[:, None], still, SAME_POINT)
    return moving_like(still, logsumexp(jnp.where(are_one, own, LOG_ZERO), axis=1))


@glue("room", shared=True)
def _atoms(
    stage: Stage, tracks: Tracks, values: Array, old: Atoms, at: Array, *, room: int
) -> tuple:
    log_masses = stage.log_masses[:, None] + old.log_rest
    masses, spots = images.flat_masses(tracks, log_masses)
    spots = spots._replace(at=_centres(stage, masses > LEAST_ATOM, spots.at, values))
    lists = [
        (jnp.where(masses > LEAST_ATOM, masses, LOG_ZERO), spots),
        (old.log_masses, Spot(finite_part(at), jnp.full(at.shape, tracks.nudge))),
    ]
    return gathered(lists, images.total_of(log_masses, tracks.moves), room=room)


def _density(
    mass_on: Partial, tracks: Tracks, depth: Scalar, log_total: Scalar, z: Places
) -> Array:
    unit = log_unit(depth)
    return safe_log(mass_on(tracks, z, unit + log_total)) + unit - z.log_distance


@glue(shared=True)
def _arguments(x: Variable, atoms: Atoms) -> Array:
    """The probes, three points of the bulk, and the atoms with one of those for the absent."""
    bulk = partition.bulk_of(x.sketch)
    at = jnp.where(atoms.present, atoms.at, frozen(x.sketch.centre))
    return concatenate([partition.probes(frozen(x)).ravel(), bulk, at])


_floor = glue()(lambda probed: cancellation.floor_of(probed[8:]))


@glue(shared=True)
def _usable(used: Array, nodes: Array) -> Array:
    """Where the function is not finite, its derivatives would spoil all others."""
    return jnp.where(used[:, None], nodes, frozen(nodes)[jnp.argmax(used)])


def _searched(
    x: Variable, function: Function, closure: Closure | None, floor: Scalar
) -> tuple[partition.Search, Array]:
    """If it closes in on kinks that were not named, it starts again with those."""

    def judge(segments: Segments) -> tuple:
        nodes = _nodes(segments)
        seen = frozen((_sampled(function, nodes), parameters.changes_at(closure, nodes)))
        return _verdicts(x, segments, *seen, floor)

    def first(found: Array) -> partition.Search:
        return partition.first_search(
            kinks.with_found(x, found), None, x.sketch.marks, capacity=CAPACITY
        )

    def attempt(state: tuple) -> tuple:
        *_, found, count = state
        search = partition.refined(judge, first(found), WIDTH)
        return search, found, kinks.found_in(x, search), count + 1

    none = jnp.full(FOUND_KINKS, np.inf)
    state = first(none), none, none, jnp.zeros((), int)
    return while_loop(lambda s: (s[3] == 0) | ((s[3] == 1) & (s[2][0] < np.inf)), attempt, state)[
        :2
    ]


def _for_parameters(closure: Closure, sketch: Sketch, named: Spot, *known: Any) -> tuple:
    """The sketch with landmarks for the derivative in the function's parameters, and whether the
    segments lose that."""
    (stage, tracks, search, changes), is_moving = frozen(known), closure.order > 0
    followed = where_constant(on_host(named.nudge) != 0, on_host(named.at), np.inf)
    brackets = parameters.brackets_in(search, stage.x.sketch, followed)
    is_lost = is_moving & lost_motion.in_function(stage, tracks, changes)
    is_lost |= parameters.moves_a_jump(closure, brackets, follows_kinks=True)
    weights = jnp.where(tracks.moves[:, 0], stage.log_masses, LOG_ZERO)
    edges = parameters.heaviest(tracks.graph.values[:, 0, 0], weights, is_moving)
    return sketch._replace(landmarks=append(sketch.landmarks, edges)), is_lost


def transformed(
    law: Law, function: Function, named: Spot, reach: Reach, check: Callable[[Findings], Array]
) -> Law:
    """`function` takes a vector. `check` says whether to go on, and raises if it can."""
    x, old = partition.variable(law.outline, law.table, law.sketch(), named), law.outline.atoms
    arguments = _arguments(x, old)
    own, at = function(frozen(arguments[:11])), function(arguments[11:])
    closure, probed = parameters.closure_of(lambda: function, WIDTH * SHARES.size, own), frozen(own)
    floor = _floor(probed)
    search, found = _searched(frozen(x), function, closure, floor)
    segments = partition.moving_segments(search, x.breaks)
    nodes = _nodes(segments)
    seen = _sampled(function, frozen(nodes))
    found = kinks.with_those_on_edges(*frozen((found, x, segments, *seen, floor)))
    x = kinks.with_found(x, found)
    stage, findings, error = _staged(*frozen((x, segments, seen, floor, old, at)))
    is_valid = check(findings)

    nodes = _usable(stage.used, nodes)
    samples, changes = _sampled(function, nodes), parameters.changes_at(closure, frozen(nodes))
    # Where the function is flat on the bulk, the width comes from the next heaviest segment.
    widths = jnp.where(stage.used, jnp.ptp(frozen(samples.values), axis=1), 0.0)
    width = widths[jnp.argmax(jnp.where(widths > 0, stage.log_masses, -np.inf))]
    nudge = nudged(samples.values[0, 0], width, _NUDGE_SHARE).nudge
    sizes = samples.values[0, 0], jnp.exp(x.sketch.log_width), _KINK_SHARE
    follows = if_moving(samples, lambda: (frozen(named.at), nudged(*sizes).nudge), None)
    stage, tracks = _tracks(
        stage._replace(x=x, segments=segments), samples, floor, nudge, follows=follows
    )
    pin = partial(_with_still_zero, stage, tracks, frozen(samples.values), changes, width)
    stage, tracks = if_moving(samples, pin, (stage, tracks))
    stage = for_derivative_of(stage, samples.values)
    error += if_moving(
        x, lambda: lost_motion.error_in_variable(*frozen((stage, tracks))), constant(0.0)
    )
    sketch, unseen = _sketch(stage, tracks, probed)
    if closure is not None:
        sketch, is_hiding = _for_parameters(closure, sketch, named, stage, tracks, search, changes)
        error += jnp.where(is_hiding, CROWDED_ERROR, 0.0)
    is_hidden = is_constant([on_host(error) < 0], [False]) is None
    room = max(ROOMS[1], old.room) if is_hidden else MAX_ATOMS
    atoms, lost = _atoms(stage, tracks, samples.values, old, at, room=room)
    depth, inherited = frozen((law.table.depth, law.table.error))
    reach = reach._replace(depth=jnp.maximum(jnp.maximum(reach.depth, depth), unseen))
    # Inside a function of its own, the variable keeps its nudges when those of the images widen.
    density = Partial(
        _density,
        Partial(images.mass_on_tracks, stage),
        tracks._replace(
            graph=graphs.for_derivative(tracks.graph, stage.log_masses, stage.still_zero)
        ),
        depth,
        atoms.log_rest - old.log_rest,
    )
    is_lost = lost_in_segments(
        x.sketch, samples.values, lambda: lost_motion.have_tie(*frozen((stage, tracks)))
    )
    layout = lay_out(sketch, reach.depth, room_for_marks(1)).crowded_if(is_lost)
    tails = constant(images.ANY_TAILS)
    sound = layout._replace(is_crowded=constant(False, bool))
    new = tabulated(density, sound, tails, reach, constant(0.0), has_unit_mass=False)
    new = new.with_error(jnp.minimum(abs(frozen(new.table.log_mass)), 1.0))
    new = finished(new.outline, new.table, layout, inherited)
    new = images.with_tails_of_table(new, atoms)
    return new.with_error(lost + error, atoms.log_rest).spoiled_unless(law.valid & is_valid)
