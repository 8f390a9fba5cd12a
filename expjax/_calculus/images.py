"""The law of a point that moves along graphs, as its variable runs through the segments.

Where a graph is flat the point makes an atom. Elsewhere its density is that of the variable over
the slope, summed over the segments that pass the point.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, ArrayLike, Float

from .._jax.fusion import stored
from .._jax.indexing import rows_at
from .._jax.joining import append, concatenate, stack
from .._jax.kernels import glue
from .._jax.polynomials import horner
from .._jax.summation import dynamic_sum
from .._jax.tracing import constant, frozen, is_constant, on_host
from .._math.logspace import LOG_ZERO, clamp, safe_log
from .._tables.chart import Chart, Places
from .._tables.support import Scalar, Spot, finite_part, spot
from .._tables.table import OUTWARD, Table
from .atoms import NO_ATOMS, Atoms, room_for
from .graphs import Graph
from .law import Law
from .marks import SMOOTH, USUAL_MARKS, Marks, marks_at, sharpest, together
from .outline import AT_ZERO, TailKinds
from .partition import Segments
from .sketch import Sketch, hull
from .stages import Followers, Stage, Tracks, beside

# Two probes that agree this well have found a limit, and one that has shrunk so much tends to 0.
SETTLED, VANISHING = 1e-12, 1e-3
# The slope of a tail is read at these depths under the peak. If it grows less between them than
# that of a lognormal law does, the tail is a power.
TAIL_LEVELS, STEADY_SLOPE = np.array([42.0, 64.0]), 1.1
# A track has come to rest if its size is exp(this) of the whole width, where the mass beyond is
# under exp of the second number.
AT_REST, FADED = -12.0, -20.0
LEAST_ORDER = 0.05
# A panel of the variable is cut in so many parts to integrate the mass of an atom.
PARTS = 4
# Such an index has about this many decimals.
INDEX_DECIMALS = 2


def _crossing(rank: Array, args: tuple) -> Array:
    stage, tracks, nudges, z, ranks, unit = args
    index = jnp.minimum(jnp.sum(ranks <= rank, axis=1), ranks.shape[1] - 1)
    exists, count = ranks[:, -1] > rank, tracks.present.shape[1]
    graph, log_weights, nudges = jax.tree.map(
        lambda field: rows_at(field.reshape(-1, *field.shape[2:]), index),
        (tracks.graph, tracks.log_weights, nudges),
    )
    leads = stored(jnp.where(exists[:, None], graph.leads(z, nudges), 1.0))
    right, share, log_slope = graph.solve(leads)
    value = stage.log_density(index // count, right, share, at_jumps=True) - log_slope
    if log_weights is not None:
        value += horner(log_weights, jnp.where(right, 1 - share, share))
    return jnp.exp(jnp.where(exists, value + z.log_distance - unit, LOG_ZERO))


def mass_on_tracks(stage: Stage, tracks: Tracks, z: Places, unit: Scalar) -> Array:
    """The density times exp(`z.log_distance`), in units of exp(`unit`)."""
    z = Places(*jnp.broadcast_arrays(*z))
    still, ends = frozen((z.column().column(), tracks.ends(stage)))
    passed = still.minus(Spot(*(field.reshape(-1, 2) for field in ends))) > 0
    ranks = jnp.cumsum(tracks.moves.ravel() & (passed[..., 0] != passed[..., 1]), axis=1)
    return dynamic_sum(
        _crossing, ranks.max(), (stage, tracks, ends.nudge, z, ranks, unit), z.log_distance
    )


def marks_of(stage: Stage, tracks: Tracks, order: Array, is_singular: Array) -> Marks:
    """Where moving break points of this order come to a turn, a stop or a break of the variable.

    That of an atom is 0.
    """
    (own, _, is_wild), graph = stage.breaks(), tracks.graph
    own, powers = own[:, None], graph.powers
    followers = Followers.of(stage).images(stage, tracks, order, is_singular)
    stops = ~beside(tracks.moves, True) & beside(stage.used, False)[:, None]
    counts = tracks.moves[..., None] & ((own < SMOOTH) | stops | (powers > 1))
    total = order[..., None] + jnp.where((own >= SMOOTH) | stops, jnp.minimum(own, 1), own) / powers
    log_scale = safe_log(graph.size)[..., None] - stage.log_masses[:, None, None] / total
    is_singular = is_singular[..., None] | is_wild[:, None] | (powers > 1)
    # Beside a rough segment, the function may be a root of the distance.
    is_singular |= beside(stage.is_rough, False)[:, None] & ~stage.is_rough[:, None, None]
    marks = marks_at(tracks.ends(stage), total, log_scale, is_singular)
    marks = marks.only(counts & (stage.log_masses > stage.x.table.depth)[:, None, None])
    return together([marks, followers])


def fading_marks(
    stage: Stage, values: Array, log_sizes: Array, nudge: Array, log_width: Array
) -> Marks:
    """Where the segments give out, a track may have come to rest, or a law shrunk to a point.

    `log_sizes` say how far it still moves or spreads there.
    """
    beyond = beside(stage.log_masses, LOG_ZERO)[:, None]
    fades = ~beside(stage.used, True)[:, None] & stage.used[:, None, None] & (beyond < FADED)
    fades &= (log_sizes < log_width + AT_REST) & (log_sizes > LOG_ZERO / 2)
    order = jnp.round(beyond / jnp.where(fades, log_sizes - log_width, 1.0), 1)
    at = values - frozen(jnp.where(jnp.abs(values) < 32 * jnp.exp(log_sizes), values, 0.0))
    spots = Spot(at, stage.nudge_at(at, nudge))
    marks = marks_at(spots, jnp.maximum(order, LEAST_ORDER), log_width, True)
    return together([marks.only(fades)])


def condensed(ends: Spot, lists: list[Marks]) -> Marks:
    """Few enough for the program that all operations share. Nothing is known of the two ends."""
    return together([sharpest(together(lists), 4 * USUAL_MARKS)[0], marks_at(ends, 1.0, 0.0, True)])


def _limits(probed: Float[Array, "... 2"]) -> Array:
    """NaN where there is none."""
    far, further = probed[..., 0], probed[..., 1]
    limit = jnp.where(jnp.abs(further - far) <= SETTLED * jnp.abs(far), further, np.nan)
    return jnp.where(jnp.abs(further) < VANISHING * jnp.abs(far), 0.0, limit).ravel()


def range_of(stage: Stage, tracks: Tracks, probed: Array) -> tuple[Spot, Scalar]:
    """That of the tracks, and the log of the mass that lies beyond what they show.

    A track that is at its furthest where the segments give out goes on, unless it turns there: to a
    limit that the `probed` values show, or else to infinity.
    """
    values, present = tracks.graph.values, tracks.present[..., None] & np.ones(2, bool)
    ends = hull(tracks.ends(stage), present)
    edges, (low, high) = frozen((stack(stage.segments, axis=1), stage.x.sketch.ends.at))
    is_open = ~beside(stage.used, False) & (edges != low) & (edges != high)
    is_open = is_open[:, None] & tracks.moves[..., None] & (tracks.graph.powers != 2)
    at_end = is_open & (frozen(values)[None] == frozen(ends.at)[:, None, None, None])
    goes_on, limits = at_end.any(axis=(1, 2, 3)), OUTWARD[:, None] * _limits(probed)
    is_beyond = frozen(limits >= (OUTWARD * ends.at - SETTLED * jnp.abs(ends.at))[:, None])
    limit = jnp.max(jnp.where(is_beyond, limits, -np.inf), axis=1)
    limit = OUTWARD * jnp.where(is_beyond.any(axis=1), limit, np.inf)
    # A limit moves as the last value does, which is close to it wherever that matters.
    moves = (limit != 0) | (ends.nudge != 0)
    limit += jnp.where(jnp.isfinite(limit) & moves, ends.at - frozen(ends.at), 0.0)
    unseen = jnp.where(at_end.any(axis=(0, 2)), beside(stage.log_masses, LOG_ZERO), LOG_ZERO)
    dropped = jnp.where(stage.used | stage.segments.is_sliver, LOG_ZERO, stage.log_masses)
    unseen = append(unseen, dropped)
    return ends._replace(at=jnp.where(goes_on, limit, ends.at)), frozen(unseen.max())


def images_of(stage: Stage, graph: Graph, present: Array, x: Array) -> tuple[Array, Array]:
    """Of some points on each track, infinite where there is none; and the log of the slope."""
    (left, right), x = stage.segments, finite_part(x)
    index = jnp.argmax((left <= x[:, None]) & (x[:, None] <= right) & stage.used, axis=1)
    own, graph, present = jax.tree.map(lambda f: f[index], (stage.segments, graph, present))
    share = own.share_of(x)[:, None]
    present &= (share >= 0) & (share <= 1)
    log_slope = safe_log(graph.size) - safe_log(own.right - own.left)[:, None]
    return jnp.where(present, graph.at(share * jnp.ones(present.shape)), np.inf), log_slope


def sketch_of_tracks(stage: Stage, tracks: Tracks, probed: Array) -> tuple[Sketch, Scalar]:
    """With the log of the mass beyond its range, as for `range_of`."""
    still, graph, moves = *frozen((stage, tracks.graph)), tracks.moves
    ends, unseen = range_of(stage, tracks._replace(present=moves), probed)
    own = still.x.sketch
    peaks = own.marks.only(~own.marks.are_breaks)
    at, log_slope = images_of(still, graph, moves, peaks.at)
    smooth = marks_at(spot(at), SMOOTH, log_slope + peaks.log_scale[:, None])
    zeros = jnp.zeros(moves.shape)
    marks = [marks_of(stage, tracks, zeros, zeros > 0), smooth.only(peaks.present[:, None])]
    weights = jnp.where(moves, still.log_masses[:, None], LOG_ZERO)
    bulk = jax.tree.map(lambda f: f.reshape(-1, *f.shape[2:])[jnp.argmax(weights)], graph)
    landmarks = images_of(still, graph, moves, own.landmarks)[0].ravel()
    log_width, log_sizes = safe_log(bulk.size), safe_log(graph.end_slopes * moves[..., None])
    marks.append(fading_marks(stage, tracks.graph.values, log_sizes, tracks.nudge, log_width))
    centre, is_pliable = bulk.at(jnp.array(0.4)), ~Followers.of(still).marks.present.any()
    sketch = Sketch(ends, condensed(ends, marks), landmarks, centre, log_width, is_pliable)
    # Without a density, any sketch gives a table that stands in.
    unit = Sketch(
        spot(np.arange(2.0)), sketch.marks.only(False), landmarks, constant(0.4), constant(0.0)
    )
    return jax.tree.map(lambda *both: jnp.where(moves.any(), *both), sketch, unit), unseen


def log_integrals(stage: Stage, log_weights: Array) -> Float[Array, "segments tracks"]:
    """Of the variable's density times these weights, over each segment."""
    (left, right), nudges = stage.segments, stage.nudges
    cuts = Places.on(Spot(append(left, right[-1]), append(nudges[:, 0], nudges[-1, 1])))
    x, weights, passed = stage.x.quadrature(cuts, PARTS)
    index = jnp.clip(passed - 1, 0, left.size - 1)
    own = Segments(left[index], right[index]).column()
    share = clamp(own.share_of(clamp(x, own.left, own.right)), 0.0, 1.0)
    logs = horner(log_weights[index][:, :, None], share[:, None])
    logs = jnp.where(stage.used[index, None, None], logs, LOG_ZERO)
    masses = jnp.sum(jnp.exp(logs) * weights[:, None], axis=-1)
    return safe_log(jnp.zeros(log_weights.shape[:2]).at[index].add(masses)) + stage.x.table.log_unit


def flat_masses(tracks: Tracks, log_masses: Array) -> tuple[Array, Spot]:
    """The atoms, from the log masses of the tracks."""
    at, flat = tracks.graph.values[..., 0], tracks.present & ~tracks.moves
    return jnp.where(flat, log_masses, LOG_ZERO).ravel(), Spot(
        at.ravel(), flat.ravel() * tracks.nudge
    )


def total_of(log_masses: Array, chosen: ArrayLike) -> Scalar:
    return logsumexp(jnp.where(chosen, log_masses, LOG_ZERO))


@glue()
def far_tails(chart: Chart, table: Table, known: TailKinds) -> TailKinds:
    """The heavier of the `known` tails at infinity and those that the table shows."""
    nodes, values = (field.ravel() for field in table.samples())
    floor = jnp.maximum(values.max() - TAIL_LEVELS, table.depth + TAIL_LEVELS[::-1] / 4)
    outward = jnp.where(values > floor[:, None], OUTWARD[:, None, None] * nodes, -np.inf)
    u = OUTWARD[:, None] * outward.max(axis=2)
    bulk = chart.places(table.peak())

    def from_bulk(u: Array) -> tuple[Array, Array]:
        """The logarithm of the distance, and its log-density."""
        places = chart.places(u)
        log_x = places.log_minus(bulk.spot, bulk.margin + bulk.step)[1]
        return log_x, table.inner(u) + log_x - places.log_distance

    (log_x, levels), (run, rise) = jax.jvp(from_bulk, (u,), (jnp.ones(u.shape),))
    slopes = -rise / run
    # Two slopes tell a power from a power of the logarithm beside it.
    index = jnp.round(jnp.diff(slopes * log_x) / jnp.diff(log_x), INDEX_DECIMALS)[:, 0]
    decay = jnp.nan_to_num(jnp.round(-jnp.diff(slopes) / jnp.diff(levels), 1)[:, 0])
    is_power = (slopes[:, 1] < STEADY_SLOPE * slopes[:, 0]) & (index >= 0)
    kinds = stack([jnp.where(is_power, index, np.inf), jnp.where(is_power, 0.0, jnp.abs(decay))])
    kinds = jnp.where(jnp.isinf(chart.ends.at), kinds, np.inf)
    kinds = concatenate([known[:, AT_ZERO, None], kinds[:, ::-1]], axis=1)
    return jnp.minimum(kinds, known)


ANY_TAILS = np.full((2, 3), np.inf)


def with_tails_of_table(law: Law, atoms: Atoms) -> Law:
    """With the tails and the moments that only the table can tell, and with the atoms in as little
    room as they are known to need."""
    count = on_host(atoms.present).sum()
    if is_constant([count], [0]) is False:
        room = room_for(int(count) + int(count == 1 and on_host(atoms.at)[0] != 0))
        atoms = Atoms(atoms.log_masses[:room], *atoms.spots.part(np.s_[:room]), atoms.log_rest)
    law = law.with_outline(atoms=NO_ATOMS if is_constant([count], [0]) else atoms)
    law = law.with_measured_tail()
    tails = far_tails(*frozen((law.outline.chart, law.table, law.outline.tails)))
    return law.with_outline(tails=tails).with_table_moments()
