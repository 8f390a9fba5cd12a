"""A law that depends on x, as a polynomial in x over one segment.

The laws at the segment's nodes are laid over the one in the middle, so that their break points, the
knots, coincide, and their widths agree. What is left of their log-densities changes smoothly with
x, even where an edge moves or the law shrinks to a point.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._jax.fusion import stored
from .._jax.indexing import entry, rows_at
from .._jax.joining import append, concatenate, stack
from .._jax.polynomials import horner
from .._jax.summation import dynamic_map
from .._jax.tracing import frozen
from .._math import legendre
from .._math.legendre import SHARES
from .._math.logspace import LOG_ZERO, is_log_zero, larger, safe_log
from .._tables.chart import Chart, Places
from .._tables.inversion import invert_tail
from .._tables.panels import DEPTH_UNIT
from .._tables.support import Scalar, Spot, finite_part, gap, spot
from .._tables.table import Table, locate, place_between
from .._tables.tails import Unextended
from . import graphs
from .graphs import Graph
from .law import Law
from .outline import TailKinds
from .partition import NOISE, RISING, misfit

# The knots of a law, with its ends, and its atoms that are followed.
KNOTS, ATOMS = 8, 4
# A break point of a higher order needs no knot.
ROUGHEST = 8.0
# A segment with less than exp(-this) of its tail's mass is allowed no more roughness.
MOST_SLACK = 25.0
# The roughness allowed near the peak: a hundred times that of the tables that are sampled.
TOLERANCE = 2e-11
# A table ends in a kink at its depth, which spoils the panel around it. A sheet ends this far
# above.
LOST_DEPTH = 22.0
# Samples are held within this of the depth, and a rougher cell than the second number is dropped.
BELOW_DEPTH, UNRESOLVED = 60.0, 0.3
# The tables of a law that is narrow for its place may be this rough.
MOST_BLUR = 1e-7
# A median that moves by this many widths of its law is followed as a knot is.
FAST = 16.0
# A panel this wide resolves the exponential of its coordinate, which matters above this level.
WIDEST_CELL, FINE_LEVEL = 3.0, -30.0
# From samples to those of the nearest cubic.
_SMOOTHING = np.vander(SHARES, 4) @ np.linalg.pinv(np.vander(SHARES, 4))
_MIDDLE, _PANELS_PER_STEP = legendre.ORDER // 2, 2


class Knots(NamedTuple):
    """Rising break points. A law without any has its median in the first place instead.

    `log_spreads` are those of the typical distances of the law from each. The last is that of
    its width in the logarithm of the distance, if it lies on one side of a single knot.
    """

    spots: Spot
    log_spreads: Float[Array, " knots+1"]
    count: Int[Array, ""]  # type: ignore[assignment]
    is_bounded: Bool[Array, "2"]
    orders: Float[Array, " knots"]
    is_singular: Bool[Array, " knots"]

    def beside(self, interval: Array) -> Int[Array, "3 ..."]:
        """The knots below and above an interval, where it has them; then the last spread."""
        knots = jnp.clip(stack([interval - 1, interval]), 0, KNOTS - 1)
        return concatenate([knots, jnp.full_like(knots[:1], KNOTS)])

    def carried(
        self, interval: Array, signs: Array, log_leads: Array, log_spreads: Array
    ) -> tuple[Places, Array]:
        """A point of another law as one of this law, and the logarithm of the slope of that map.

        The arrays hold its leads over the two knots `beside` it there, and their spreads. Beyond
        the last knot the map is a power, and between two it scales the odds. There the slope leaves
        out the ratio of the lengths, so that it stays smooth where two knots cross.
        """
        beside, has_lower, has_upper = self.beside(interval), interval > 0, interval < self.count
        low, high = (Spot(*(rows_at(field, k) for field in self.spots)) for k in beside[:2])
        ratios = rows_at(self.log_spreads, beside) - log_spreads
        log_power, ratios = ratios[2], ratios[:2]
        ratios += jnp.expm1(log_power) * jnp.where(
            is_log_zero(log_leads), 0.0, log_leads - log_spreads[:2]
        )
        scaled, is_between = stored(log_leads + ratios), has_lower & has_upper
        length = safe_log(gap(high, low))
        shrinking = jnp.where(is_between, length - jnp.logaddexp(*scaled), 0.0)
        is_lower = has_lower & (~has_upper | (scaled[0] < scaled[1]))
        at, nudge = (jnp.where(is_lower, a, b) for a, b in zip(low, high, strict=True))
        sign, log_lead, ratio = (jnp.where(is_lower, a, b) for a, b in (signs, scaled, ratios))
        inner = ratios.sum(axis=0) + 2 * (shrinking + jnp.logaddexp(*log_leads) - length)
        places = Places(at, nudge, jnp.zeros(()), sign, log_lead + shrinking)
        return places, jnp.where(is_between, inner, ratio + log_power)


class Section(NamedTuple):
    """The law at one x. `error` is NaN if it is invalid."""

    chart: Chart
    table: Table
    knots: Knots
    centre: Scalar
    log_width: Scalar
    log_rest: Scalar
    atoms: Float[Array, " atoms"]
    log_masses: Float[Array, " atoms"]
    tails: TailKinds
    error: Scalar


def section_of(law: Law) -> Section:
    (tails, _, atoms, marks, chart, singular_ends, _), table = law.outline, law.table
    whole = frozen(Unextended(table, table.edges[np.array([0, -1])]))
    u = invert_tail(whole, jnp.log(np.array([0.25, 0.5, 0.25])), jnp.arange(3) == 2)[0]
    low, middle, high = (entry(frozen(chart).places(u), k) for k in range(3))
    centre, log_width = middle.x, safe_log(high.minus(low.spot, low.margin) - low.step)

    is_knot = marks.are_breaks & (marks.order <= ROUGHEST)
    is_knot = append(jnp.isfinite(chart.ends.at), is_knot & (jnp.cumsum(is_knot) <= KNOTS - 2))
    at, nudge = map(append, chart.ends, marks.spots)
    rising = jnp.lexsort(frozen((nudge, jnp.where(is_knot, at, np.inf))))[:KNOTS]
    count, place = is_knot.sum(), np.arange(KNOTS)
    rising = rising[jnp.clip(place, 0, jnp.maximum(count - 1, 0))]
    spots = Spot(
        jnp.where(count > 0, finite_part(at)[rising], centre),
        jnp.where(count > 0, nudge[rising], middle.minus(spot(centre))),
    )
    leads = jnp.where(count > 0, middle.log_minus(frozen(spots))[1], LOG_ZERO)
    is_one_sided = (count == 1) & is_knot[:2].any()
    log_spreads = jnp.where(is_one_sided, leads, jnp.logaddexp(2 * log_width, 2 * leads) / 2)
    first, third = (own.log_minus(frozen(entry(spots, 0)))[1] for own in (low, high))
    log_spreads = append(
        log_spreads, jnp.where(is_one_sided, safe_log(jnp.abs(third - first)), 0.0)
    )
    orders, is_singular = append(np.ones(2), marks.order), append(singular_ends, marks.is_singular)
    knots = Knots(spots, log_spreads, count, is_knot[:2], orders[rising], is_singular[rising])

    atoms = atoms.padded(max(atoms.room, ATOMS))
    rising = jnp.argsort(jnp.where(atoms.present, frozen(atoms.at), np.inf)[:ATOMS])
    error = law.error + frozen(jnp.exp(atoms.log_masses[ATOMS:]).sum())
    own = atoms.log_rest, atoms.at[rising], atoms.log_masses[rising]
    return Section(chart, table, knots, centre, log_width, *own, tails, error)


class Sheet(NamedTuple):
    """`cells` are the power series of the log-density in the coordinate of the middle law and in
    the share of the segment, each from -1 to 1. `spreads` are the series of the knots'
    `log_spreads`."""

    chart: Chart
    edges: Float[Array, " panels+1"]
    count: Int[Array, ""]  # type: ignore[assignment]
    middle: Knots
    cells: Float[Array, "panels order order"]
    tops: Float[Array, " panels"]
    knots: Graph
    spreads: Float[Array, "knots+1 order"]
    # How many of the knots cut an integral over the segment.
    cuts: Int[Array, ""]

    def log_density(self, places: Places, share: Array) -> tuple[Array, Array, Array]:
        """At places of the middle law: that of the coordinate, log(du/dx), and the panel."""
        u, log_stretch, inside, _ = self.chart.locate(places)
        index = locate(self.edges, self.count, u)
        inside &= (u > self.edges[0]) & (u < self.edges[-1])
        ends = rows_at(stack([self.edges[:-1], self.edges[1:]], axis=-1), index)
        t = jnp.where(inside, place_between(ends, u)[0], 0.0)
        powers = horner(jnp.swapaxes(rows_at(self.cells, index), -1, -2), t[..., None])
        return jnp.where(inside, horner(powers, 2 * share - 1), LOG_ZERO), log_stretch, index


class Course(NamedTuple):
    """The rest of what is known of a segment. `share` says where to cut it, as for `refined`."""

    centre: Graph
    log_widths: Float[Array, "2"]
    atoms: Graph
    has_atoms: Bool[Array, " atoms"]
    log_masses: Float[Array, "atoms order"]
    tails: TailKinds
    motion: Float[Array, "2"]
    depth: Scalar
    error: Scalar
    miss: Scalar
    share: Scalar


def _laid_over(args: tuple, _: Array, nodes: Array) -> Float[Array, "nodes 18"]:
    """The log-densities of all sections, at some coordinates of the middle one."""
    (chart, knots), sections = args
    z = chart.places(nodes)
    signs, log_distances = z.column().log_minus(knots.spots)
    is_real = np.arange(KNOTS) < knots.count
    interval = jnp.sum(is_real & (signs > 0), axis=1)
    beside = knots.beside(interval)
    signs, leads = (jnp.take_along_axis(a.T, beside[:2], axis=0) for a in (signs, log_distances))

    def on(own: Section) -> Array:
        places, log_slope = own.knots.carried(
            interval, signs, leads, rows_at(knots.log_spreads, beside)
        )
        u, log_stretch, *_ = own.chart.locate(places)
        return own.table.inner(u) + log_stretch + log_slope + z.log_distance + own.log_rest

    return jax.vmap(on, out_axes=1)(sections)


def _with_finer_panels(table: Table) -> Table:
    """Only its edges and its count mean anything. The other laws need panels that it does not."""
    widths, place = jnp.diff(table.edges), np.arange(len(table.powers))
    matters = (
        (table.samples()[1].max(axis=1) > FINE_LEVEL) & (place > 0) & (place < table.count - 1)
    )
    cuts = matters[:, None] & (widths[:, None] > WIDEST_CELL * np.array([2, 1, 2]))
    cuts &= table.count + cuts.sum() <= place.size
    inner = table.edges[:-1, None] + widths[:, None] * np.array([0.25, 0.5, 0.75])
    edges = jnp.sort(append(table.edges, jnp.where(cuts, inner, table.edges[-1])))
    return table._replace(edges=edges[: place.size + 1], count=table.count + cuts.sum())


def _samples(sections: Section, middle: Section) -> Float[Array, "panels order 18"]:
    nodes = middle.table.samples()[0].reshape(-1, _PANELS_PER_STEP * legendre.ORDER)
    steps, shape = -(-middle.table.count // _PANELS_PER_STEP), sections.error.shape
    args, like = ((middle.chart, middle.knots), sections), jnp.zeros((*nodes.shape, *shape))
    return dynamic_map(_laid_over, steps, args, like, nodes).reshape(-1, legendre.ORDER, *shape)


def _allowed(top: Array, depth: Array, slack: Array) -> Array:
    own = (TOLERANCE * (1 + (jnp.minimum(top, 0) / DEPTH_UNIT) ** 2)) * slack[0]
    own += slack[1] * (1 + jnp.abs(top))
    return own + jnp.exp(jnp.minimum(depth - top, 100.0))


def _crossing(knots: Float[Array, "knots 18"], count: Array) -> Scalar:
    """The share at which two knots seem to cross, or else 0.5."""
    gaps, shares = jnp.diff(knots[:, RISING], axis=0), jnp.asarray(SHARES[RISING])
    depths = gaps.min(axis=1) / jnp.where(np.arange(1, KNOTS) < count, gaps.max(axis=1), np.nan)
    gaps = gaps[jnp.nanargmin(depths)]
    least = jnp.argmin(gaps)
    line = least + jnp.where(least < SHARES.size // 2, 1, -1) * np.array([1, 2])
    (a, b), (f, g) = shares[line], gaps[line]
    share = a - f * (b - a) / (g - f)
    is_near = (jnp.abs(share - shares[least]) < jnp.abs(a - shares[least])) & (
        jnp.nanmin(depths) < 0.2
    )
    return jnp.where(is_near & (least > 0) & (least < SHARES.size - 1), share, 0.5)


def _to_powers(values: Array) -> Array:
    values = values[..., : legendre.ORDER]
    series = legendre.series_of_changes(values)
    return legendre.power_series(series + values[..., :1] * (np.arange(legendre.ORDER) == 0))


def sheet_of(
    sections: Section, log_masses: tuple, noise: Scalar, is_free: Bool[Array, "2"], depth: Scalar
) -> tuple[Sheet, Course]:
    """From the sections at the nodes of a segment, its `Variable.log_masses`, and its `noise`.

    In a derivative, ends that are free follow the turning points on them.
    """
    spreads = frozen(sections.knots.log_spreads).T
    # Quartiles that pass a knot have kinks of their own, and any smooth spreads serve.
    has_kinks = jnp.any(sections.knots.count > sections.knots.is_bounded.sum(axis=1))
    is_kinked = has_kinks & (misfit(spreads)[:, None] > TOLERANCE / 100)
    spreads = jnp.where(is_kinked, spreads @ _SMOOTHING, spreads)
    sections = sections._replace(knots=sections.knots._replace(log_spreads=spreads.T))
    still, (log_mass, log_tail) = frozen((sections, log_masses))
    depth = jnp.maximum(depth, still.table.depth.max() + LOST_DEPTH + log_mass)
    middle, place = entry(still, _MIDDLE), np.arange(KNOTS)
    middle = middle._replace(table=_with_finer_panels(middle.table))
    values = larger(_samples(sections, middle), depth - BELOW_DEPTH)
    paths = concatenate([sections.knots.spots.at.T, sections.atoms.T])
    weights = larger(sections.log_masses.T, depth - BELOW_DEPTH)
    has_atoms = (still.log_masses > LOG_ZERO / 2).all(axis=0)
    is_real = append(place < middle.knots.count, has_atoms)

    # A segment that holds a small share of its tail may be rougher by as much, unless its law
    # shrinks towards a point, where it alone gives the density.
    blur = NOISE * jnp.exp(jnp.max(safe_log(jnp.abs(still.centre)) - still.log_width))
    at = still.knots.spots.at
    gaps = jnp.where(place[1:] < still.knots.count[:, None], jnp.diff(at), np.inf)
    blurs = jnp.maximum(blur, NOISE * jnp.max(jnp.abs(at[:, 1:]) / (gaps + 1e-300), axis=1))
    blur = jnp.minimum(blurs[: legendre.ORDER].max(), MOST_BLUR)
    slack = stack(
        [
            jnp.exp(jnp.clip(log_tail - log_mass, 0, MOST_SLACK) * (jnp.ptp(still.log_width) < 1)),
            noise + blur,
        ]
    )
    samples, own_paths, own_weights = frozen((values, paths, weights))
    # Where two knots all but meet at an end, the samples there say nothing.
    ends = samples[..., : legendre.ORDER] @ legendre.TO_ENDS
    samples = samples.at[..., -2:].set(jnp.where(blurs[-2:] > MOST_BLUR, ends, samples[..., -2:]))
    tops, panel = samples.max(axis=(1, 2)), np.arange(len(values))
    across = legendre.roughness(legendre.series_of_changes(jnp.swapaxes(samples, 1, 2)))
    rough = jnp.maximum(misfit(samples).max(axis=1), across.max(axis=1) - across[:, _MIDDLE])
    rough = jnp.where((panel == 0) | (panel == middle.table.count - 1), 1.0, rough)
    allowed = _allowed(log_mass, depth, slack)
    # A path must be right on the scale of its own motion, and on that of the law's width.
    scale = jnp.where(is_real, jnp.ptp(own_paths, axis=1), np.inf)
    scale = jnp.minimum(
        scale, append(np.zeros(KNOTS), np.full(ATOMS, np.inf)) + jnp.exp(still.log_width.min())
    )
    rounding = NOISE * jnp.abs(own_paths).max(axis=1)
    misses = [
        jnp.where(panel < middle.table.count, rough / _allowed(tops + log_mass, depth, slack), 0.0),
        (is_real | (np.arange(is_real.size) == 0))
        * misfit(own_paths)
        / (allowed * scale / 10 + rounding + 1e-300),
        misfit(spreads) / allowed,
        misfit(own_weights) / _allowed(own_weights.max(axis=1) + log_mass, depth, slack),
    ]
    is_alike = (still.knots.count == middle.knots.count).all()
    is_alike &= (still.knots.is_bounded == middle.knots.is_bounded).all()
    miss = jnp.max(stack([jnp.where(own == own, own, np.inf).max() for own in misses]))
    miss = jnp.where(is_alike & ~jnp.isnan(still.error).any(), miss, np.inf)
    first = graphs.graph_of_values(paths, slides=True)
    turning, is_fast = (
        graphs.turning_share(frozen(first)),
        first.size[0] > FAST * jnp.exp(still.log_width.min()),
    )
    cuts = jnp.where(is_real | (is_fast & (np.arange(is_real.size) == 0)), turning, np.nan)
    share = jnp.where(
        miss <= 1,
        jnp.where(slack[0] < 1e6, jnp.nanmin(cuts), np.nan),
        _crossing(own_paths[:KNOTS], still.knots.count.max()),
    )

    turns = is_real[:, None] & (first.powers == 2) & is_free
    turns &= jnp.cumsum(turns, axis=0) == 1
    motion = graphs.turning_motion(graphs.slope_series(first), turns).sum(axis=0)
    values, paths, weights, spreads = (
        graphs.resampled(own, motion) for own in (values, paths, weights, spreads)
    )
    cells = jnp.swapaxes(_to_powers(jnp.swapaxes(_to_powers(values), 1, 2)), 1, 2)
    is_live = (rough < UNRESOLVED) & (panel < middle.table.count)
    nothing = (depth - BELOW_DEPTH) * np.outer(*[np.arange(legendre.ORDER) == 0] * 2)
    graph = graphs.graph_of_values(paths, ~turns)
    sheet = Sheet(
        middle.chart,
        middle.table.edges,
        middle.table.count,
        middle.knots,
        jnp.where(is_live[:, None, None], cells, nothing),
        jnp.where(is_live, samples[..., _MIDDLE].max(axis=1), LOG_ZERO),
        jax.tree.map(lambda field: field[:KNOTS], graph),
        graphs.interpolant(spreads),
        jnp.where(
            is_fast & jnp.isnan(turning[0]), jnp.maximum(middle.knots.count, 1), middle.knots.count
        ),
    )
    course = Course(
        graphs.graph_of_values(still.centre),
        still.log_width[np.array([-2, -1])],
        jax.tree.map(lambda field: field[KNOTS:], graph),
        has_atoms,
        graphs.interpolant(weights),
        still.tails.min(axis=0),
        motion,
        depth,
        still.error.max(),
        miss,
        share,
    )
    return sheet, course
