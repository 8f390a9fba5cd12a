"""The law of any function of a variable."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float

from .._jax.control import if_moving, while_loop
from .._jax.joining import append, concatenate
from .._jax.kernels import glue, kernel
from .._jax.tracing import constant, frozen, is_constant, on_host
from .._math.logspace import LOG_ZERO, safe_log
from .._tables.chart import Places
from .._tables.panels import allowed_roughness
from .._tables.recipes import Reach
from .._tables.support import Scalar, Spot, finite_part, is_tied, nudged
from .._tables.table import log_unit
from . import cancellation, graphs, images, partition
from .atoms import MAX_ATOMS, ROOMS, Atoms, gathered
from .images import Stage, Tracks, stage_of
from .law import CROWDED_ERROR, Law, finished, tabulated
from .layout import lay_out
from .marks import SMOOTH
from .outline import room_for_marks
from .partition import NOISE, RISING, SHARES, Segments, Variable
from .sketch import Sketch
from .ties import lost_in_segments

# A wave takes about two segments, a power of x at 0 a hundred, and a kink that is not named forty.
CAPACITY, WIDTH = 512, 32
MOST_TURNS = 100
# Slopes that are this rough, relative to their size, belong to a kink or a jump.
ROUGH = 1e-6
# Where rounding alone makes a function flat, the atom weighs less than exp(this).
LEAST_ATOM = -37.0
# Segments may run out where f is mere rounding. If they miss more mass than this, f is refused.
MOST_MISSED = 1e-4
# An inverse passes on the whole error of a segment's derivative, where an integral averages it. So
# on an end at 0 a segment gets this much narrower than elsewhere, while f changes by this share.
FINER_ON_END, LEAST_RISE = 1e-6, 1e-9
# So many kinks that `points` does not name are looked for, and rounded to so many decimals.
FOUND_KINKS, DECIMALS = 16, 9
_NUDGE_SHARE = 0.4343

Function = Callable[[Array], Array]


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
    slopes = samples.slopes * segments.column().step(np.False_, SHARES)[2]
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


def _towards_zero(x: Variable, segments: Segments, samples: Samples, widest: Array) -> Array:
    """Where to cut a segment on an end of X at 0, if it is too wide for a derivative."""
    (left, right), (low, high) = segments, x.sketch.ends.at
    is_on_end = ((left == 0) & (low == 0)) | ((right == 0) & (high == 0))
    has_digits = jnp.ptp(samples.values, axis=1) > LEAST_RISE * jnp.abs(samples.values).max(axis=1)
    is_wide = is_on_end & has_digits & (right - left > FINER_ON_END * widest)
    return jnp.where(is_wide, jnp.where(left == 0, 1 / 16, 15 / 16), np.nan)


@kernel()
def _verdicts(
    x: Variable, segments: Segments, samples: Samples, floor: Scalar, widest: Array
) -> tuple[Array, Array]:
    rough, allowed, log_masses = _roughness(x, segments, samples, floor)
    share = jnp.where(rough < ROUGH, graphs.turning_share(_graph(segments, samples)[0]), np.nan)
    share = jnp.where(jnp.isnan(share), _towards_zero(x, segments, samples, widest), share)
    share = jnp.where(rough <= allowed, share, 0.5)
    is_lost = ~jnp.isfinite(samples.values).any(axis=1)
    matters = (log_masses > x.table.depth) & ~is_lost
    return jnp.where(matters, share, np.nan), matters & (rough > ROUGH) & (segments.noise > ROUGH)


@glue()
def _found_kinks(x: Variable, search: partition.Search) -> Float[Array, " kinks"]:
    """The middles of the slivers that the search has closed in on, padded with infinity."""
    (left, right), is_rough = search.segments(), search.notes[:-1] > 0
    is_rough &= (right > left) & ~append(False, is_rough[:-1])
    # The number that was written is most likely a short decimal.
    middle, scale = (left + right) / 2, 10 ** (DECIMALS - jnp.floor(jnp.log10(jnp.abs(right))))
    written = jnp.round(middle * scale) / scale
    at = jnp.where(jnp.abs(written - middle) <= 2 * (right - left), written, middle)
    is_rough &= ~jnp.any(x.breaks.present & is_tied(at[:, None], x.breaks.at, ROUGH), axis=1)
    return jnp.sort(jnp.where(is_rough, at, np.inf))[:FOUND_KINKS]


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
    stage: Stage, samples: Samples, floor: Scalar, nudge: Scalar, *, follows: object
) -> tuple:
    """With `follows`, segments follow their turning points in a derivative."""
    segments, used = stage.segments, stage.used[:, None]
    samples = Samples(*(jnp.where(used, own, 0.0) for own in samples))
    graph, slopes = _graph(segments, samples)
    samples = samples._replace(values=cancellation.mended(graph, samples.values, slopes, floor))
    turns = (graph.powers == 2) & (stage.breaks()[0] >= SMOOTH)
    if follows is not None:
        motion = graphs.turning_motion(graphs.interpolant(slopes), turns)
        samples = Samples(*(graphs.resampled(own, motion) for own in samples))
        segments = graphs.moved_segments(segments, motion)
    graph = jax.tree.map(lambda field: field[:, None], _graph(segments, samples, ~turns)[0])
    stage = stage._replace(segments=segments, log_masses=stage.x.log_masses(segments)[0])
    return stage, Tracks(graph, used, nudge)


@glue(shared=True)
def _sketch(stage: Stage, tracks: Tracks, probed: Array) -> tuple[Sketch, Scalar]:
    return images.sketch_of_tracks(stage, tracks, probed[:8].reshape(4, 2))


@glue("room", shared=True)
def _atoms(stage: Stage, tracks: Tracks, old: Atoms, at: Array, *, room: int) -> tuple:
    log_masses = stage.log_masses[:, None] + old.log_rest
    masses, spots = images.flat_masses(tracks, log_masses)
    lists = [
        (jnp.where(masses > LEAST_ATOM, masses, LOG_ZERO), spots),
        (old.log_masses, Spot(finite_part(at), jnp.full(at.shape, tracks.nudge))),
    ]
    return gathered(lists, images.total_of(log_masses, tracks.moves), room=room)


def _density(stage: Stage, tracks: Tracks, log_total: Scalar, z: Places) -> Array:
    unit = log_unit(stage.x.table.depth)
    mass = images.mass_on_tracks(stage, tracks, z, unit + log_total)
    return safe_log(mass) + unit - z.log_distance


@glue(shared=True)
def _arguments(x: Variable, atoms: Atoms) -> Array:
    """The probes, three points of the bulk, and the atoms with one of those for the absent."""
    own = frozen(x.sketch)
    bulk = jnp.clip(own.centre + np.arange(-1.0, 2.0) * jnp.exp(own.log_width), *own.ends.at)
    at = jnp.where(atoms.present, atoms.at, own.centre)
    return concatenate([partition.probes(frozen(x)).ravel(), bulk, at])


_floor = glue()(lambda probed: cancellation.floor_of(probed[8:]))


@glue(shared=True)
def _usable(used: Array, nodes: Array) -> Array:
    """Where the function is not finite, its derivatives would spoil all others."""
    return jnp.where(used[:, None], nodes, frozen(nodes)[jnp.argmax(used)])


@glue()
def _has_jump(stage: Stage, tracks: Tracks, found: Array) -> Bool[Array, ""]:
    values, size = tracks.graph.values[:, 0], tracks.graph.size[:, 0]
    jumps = jnp.abs(values[1:, 0] - values[:-1, 1]) > ROUGH * (size[1:] + size[:-1])
    is_found = jnp.any(stage.segments.left[1:, None] == found, axis=1)
    return jnp.any(jumps & is_found & stage.used[1:] & stage.used[:-1])


def _with_kinks(x: Variable, found: Array) -> Variable:
    return x._replace(
        breaks=partition.with_kinks(x.breaks, Spot(found, constant(np.zeros(FOUND_KINKS))))
    )


def _searched(
    x: Variable, function: Function, widest: Array, floor: Scalar
) -> tuple[partition.Search, Array]:
    """If it closes in on kinks that were not named, it starts again with those."""

    def judge(segments: Segments) -> tuple:
        return _verdicts(x, segments, frozen(_sampled(function, _nodes(segments))), floor, widest)

    def first(found: Array) -> partition.Search:
        return partition.first_search(
            _with_kinks(x, found), None, x.sketch.marks, capacity=CAPACITY
        )

    def attempt(state: tuple) -> tuple:
        *_, found, count = state
        search = partition.refined(judge, first(found), WIDTH, widest)
        return search, found, _found_kinks(x, search), count + 1

    none = jnp.full(FOUND_KINKS, np.inf)
    state = first(none), none, none, jnp.zeros((), int)
    return while_loop(lambda s: (s[3] == 0) | ((s[3] == 1) & (s[2][0] < np.inf)), attempt, state)[
        :2
    ]


def transformed(
    law: Law, function: Function, kinks: Spot, reach: Reach, check: Callable[[Findings], Array]
) -> Law:
    """`function` takes a vector. `check` says whether to go on, and raises if it can."""
    x, old = partition.variable(law.outline, law.table, law.sketch(), kinks), law.outline.atoms
    arguments = _arguments(x, old)
    probed, at = frozen(function(arguments[:11])), function(arguments[11:])
    widest, floor = partition.widest_at_zero(at, x.sketch.log_width), _floor(probed)
    search, found = _searched(frozen(x), function, widest, floor)
    x = _with_kinks(x, found)
    segments = partition.moving_segments(search, x.breaks)
    nodes = _nodes(segments)
    seen = _sampled(function, frozen(nodes))
    stage, findings, error = _staged(*frozen((x, segments, seen, floor, old, at)))
    is_valid = check(findings)

    samples = _sampled(function, _usable(stage.used, nodes))
    width = jnp.ptp(frozen(samples.values)[jnp.argmax(stage.log_masses)])
    nudge = nudged(samples.values[0, 0], width, _NUDGE_SHARE).nudge
    follows = if_moving(samples, lambda: constant(0.0), None)
    stage, tracks = _tracks(
        stage._replace(x=x, segments=segments), samples, floor, nudge, follows=follows
    )
    stage = images.for_derivative_of(stage, samples.values)
    # The place of a jump that was not named has no derivative.
    error += if_moving(
        samples,
        lambda: CROWDED_ERROR * (nudge != 0) * _has_jump(*frozen((stage, tracks, found))),
        constant(0.0),
    )
    error += if_moving(x, lambda: images.error_of_motion(frozen(stage)), constant(0.0))
    sketch, unseen = _sketch(stage, tracks, probed)
    is_hidden = is_constant([on_host(error) < 0], [False]) is None
    atoms, lost = _atoms(
        stage, tracks, old, at, room=max(ROOMS[1], old.room) if is_hidden else MAX_ATOMS
    )
    depth, inherited = frozen((law.table.depth, law.table.error))
    reach = reach._replace(depth=jnp.maximum(jnp.maximum(reach.depth, depth), unseen))
    density = Partial(
        _density,
        stage,
        tracks._replace(graph=graphs.for_derivative(tracks.graph)),
        atoms.log_rest - old.log_rest,
    )
    is_lost = lost_in_segments(
        x.sketch, samples.values, lambda: images.have_tie(*frozen((stage, tracks)))
    )
    layout = lay_out(sketch, reach.depth, room_for_marks(1)).crowded_if(is_lost)
    tails = constant(images.ANY_TAILS)
    new = tabulated(density, layout, tails, reach, constant(0.0), has_unit_mass=False)
    new = new.with_error(jnp.minimum(abs(frozen(new.table.log_mass)), 1.0))
    new = finished(new.outline, new.table, layout, inherited)
    new = images.with_tails_of_table(new, atoms)
    return new.with_error(lost + error, atoms.log_rest).spoiled_unless(law.valid & is_valid)
