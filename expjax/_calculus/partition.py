"""The range of a variable, cut into segments on which a user's function of it is a polynomial.

The function is called only at the nodes of the segments. All later work reads the polynomials, so
it is compiled once for all functions. A segment is even in x, which lets one polynomial reach all
the way to a break point; or, if its ends are far apart in size, even in log |x|.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float

from .._jax.control import while_loop
from .._jax.joining import append, concatenate, stack
from .._jax.kernels import glue
from .._jax.tracing import frozen
from .._math import legendre
from .._math.legendre import SHARES
from .._math.logspace import LOG_ZERO, clamp, expm1, larger, log_difference, safe_log
from .._tables.chart import Places
from .._tables.support import Spot, finite_part, is_tied, spot
from .._tables.table import Table
from .atoms import NO_ATOMS
from .marks import SMOOTH, Marks, together
from .outline import Outline
from .sides import log_sides
from .sketch import Sketch, log_density_at

RISING = np.argsort(SHARES)
# A segment whose ends have a larger ratio is even in the logarithm.
WIDE = 1.5
# A function is called only between these sizes of x, so that it can take a cube.
LEAST_X, MOST_X = 1e-100, 1e100
# A segment that is narrower, relative to its place, has too few digits to be cut again.
SLIVER = 1e-12
# A turning point this near to 0, as a share of its segment, is at 0.
NEAR_ZERO = 1e-11
# The first edges lie this many widths from the centre of the bulk, and of each narrow peak.
_FLANKS = np.array([-6.1, -1.9, 2.1, 5.9])
# No first edge lies nearer to a break point than this share of its own distance from the centre.
CLEARANCE = 0.2
# A mass under exp(this) of its tail has too few digits as a difference, and is taken from the
# density.
LOST_IN_TAIL = -28.0
# What a sample may be off by, relative to its size.
NOISE = 32 * np.finfo(float).eps


class Segments(NamedTuple):
    """Those that pad the list have no width."""

    left: Float[Array, " segments"]
    right: Float[Array, " segments"]

    @property
    def is_logarithmic(self) -> Bool[Array, " segments"]:
        a, b = frozen((self.left, self.right))
        return (a * b > 0) & ((a / b > WIDE) | (b / a > WIDE))

    @property
    def length(self) -> Array:
        """In x, or in log |x|, which falls where x is negative."""
        wide = self.is_logarithmic
        ratio = jnp.where(wide, self.right, 1.0) / jnp.where(wide, self.left, 1.0)
        return jnp.where(wide, jnp.log(ratio), self.right - self.left)

    @property
    def is_sliver(self) -> Bool[Array, " segments"]:
        size = jnp.maximum(jnp.abs(self.left), jnp.abs(self.right))
        return ~(self.right - self.left > SLIVER * size) | (size <= LEAST_X)

    @property
    def noise(self) -> Array:
        """The rounding of x, as a share of the segment."""
        size = jnp.where(self.is_logarithmic, 1.0, jnp.abs(self.left) + jnp.abs(self.right))
        return NOISE * size / jnp.maximum(jnp.abs(self.length), LEAST_X)

    def column(self) -> "Segments":
        return Segments(self.left[..., None], self.right[..., None])

    def step(self, from_right: Any, share: Any) -> tuple[Array, Array, Array]:
        """An end, the way from there to the point at this share, and dx over d share."""
        end, wide = jnp.where(from_right, self.right, self.left), self.is_logarithmic
        way = jnp.where(from_right, -share, share) * self.length
        step = jnp.where(wide, end * expm1(jnp.where(wide, way, 0.0)), way)
        return end, step, self.length * jnp.where(wide, end * jnp.exp(wide * way), 1.0)

    def slopes_at_ends(self) -> Float[Array, "... 2"]:
        """dx over d share."""
        return self.column().step(np.array([False, True]), 0.0)[2]

    def slopes_at_nodes(self) -> Float[Array, "... 18"]:
        return self.column().step(np.False_, SHARES)[2]

    def at(self, share: Any) -> Array:
        wide, way = self.is_logarithmic, share * self.length
        return jnp.where(wide, self.left * jnp.exp(wide * way), self.left + way)

    def share_of(self, x: Array) -> Array:
        wide = self.is_logarithmic
        way = jnp.where(wide, safe_log(x / jnp.where(wide, self.left, 1.0)), x - self.left)
        return way / jnp.where(self.length == 0, 1.0, self.length)

    def nodes(self) -> Float[Array, "segments 18"]:
        return self.column().at(SHARES)

    def places(self, nudges: Array, from_right: Array, share: Array) -> tuple[Places, Array]:
        """The points, with their distances from an end in full, and log(dx / d share)."""
        end, step, slope = self.step(from_right, share)
        sign = jnp.where(from_right, -1.0, 1.0)
        nudge = jnp.where(from_right, nudges[..., 1], nudges[..., 0])
        return Places(end, nudge, jnp.zeros(()), sign, safe_log(sign * step)), safe_log(slope)


class Variable(NamedTuple):
    """The density of the variable that is cut up. Its `breaks` include those of the function.

    An edge can follow only one break point, so tied ones all have the place of their leader.
    `loses_motion` says that one which had to lead could not.
    """

    outline: Outline
    table: Table
    sketch: Sketch
    breaks: Marks
    loses_motion: Bool[Array, ""]

    def log_masses(self, segments: Segments, nudges: Array | None = None) -> tuple[Array, Array]:
        """That of each segment, and that of the thinner tail which includes it. A derivative needs
        the `nudges` of both ends."""
        ends = spot(append(*segments))
        places = Places.on(ends if nudges is None else ends._replace(nudge=nudges.T.ravel()))
        below, above = (side.reshape(2, -1) for side in log_sides(self.outline, self.table, places))
        own = jnp.where(below[1] < above[0], log_difference(*below[::-1]), log_difference(*above))
        tail, (left, right) = jnp.minimum(below[1], above[0]), segments
        middles, density = (
            Places.on(spot((left + right) / 2)),
            Partial(Table.log_density, self.table),
        )
        thin = log_density_at(self.outline, density, middles) + safe_log(right - left)
        own = jnp.where(own < tail + LOST_IN_TAIL, thin, own)
        return jnp.where(right > left, larger(own, LOG_ZERO), LOG_ZERO), tail

    def quadrature(self, cuts: Places, parts: int) -> tuple[Array, Array, Array]:
        """A Gauss rule that also stops at these rising places, with each panel in so many parts:
        its nodes in x, their weights in the table's unit, and how many of the places lie before
        each row."""
        chart, table = self.outline.chart, self.table
        (u, _, inside, _), (low, high) = chart.locate(cuts), table.edges[:: table.edges.size - 1]
        outer = jnp.where(cuts.at < self.sketch.centre, low, high)
        u = clamp(jnp.where(inside, u, outer), low, high)
        own = table.edges[:-1, None] + jnp.diff(table.edges)[:, None] * np.arange(parts) / parts
        edges = concatenate([u, own.ravel(), high[None]])
        order = jnp.argsort(frozen(edges))
        starts, stops = edges[order[:-1]], edges[order[1:]]
        nodes, panels = legendre.nodes_between(starts, stops), table.locate((starts + stops) / 2)
        densities = jnp.exp(table.on_panel(panels[:, None], nodes) - table.log_unit)
        weights = densities * legendre.WEIGHTS * (stops - starts)[:, None] / 2
        return chart.places(nodes).x, weights, jnp.cumsum(order[:-1] < u.size)

    def breaks_at(self, x: Array) -> tuple[Array, Array, Array]:
        """The order, the nudge and the singularity of the break points among x."""
        here = self.breaks.present & (frozen(x)[..., None] == frozen(self.breaks.at))
        nudge = jnp.sum(here * self.breaks.nudge, axis=-1) / jnp.maximum(here.sum(axis=-1), 1)
        order = jnp.min(jnp.where(here, self.breaks.order, SMOOTH), axis=-1)
        return order, nudge, jnp.any(here & self.breaks.is_singular, axis=-1)


@glue(shared=True)
def with_kinks(breaks: Marks, kinks: Spot) -> Marks:
    """Those that are not finite are left out."""
    ones = jnp.ones(kinks.at.size)
    return together([breaks, Marks(*kinks, ones, ones, ones < 0).only(True)])


@glue(shared=True)
def variable(outline: Outline, table: Table, sketch: Sketch, kinks: Spot) -> Variable:
    ends, singular = sketch.ends, outline.singular_ends
    order = jnp.where(sketch.marks.present[:2], sketch.marks.order[:2], SMOOTH - 1)
    own = Marks(*ends, order, jnp.zeros(2), singular).only(True)
    breaks = with_kinks(together([own, outline.marks.only(outline.marks.are_breaks)]), kinks)
    # An end leads. So does a singular point, beside which distances need all their digits; and
    # else a kink, across which no polynomial holds.
    place, still = np.arange(breaks.room), frozen(breaks)
    is_end, is_kink = place < 2, place >= breaks.room - kinks.at.size
    is_strong = still.is_singular & (still.order <= 1) & ~is_end
    rank = jnp.select([is_end, is_strong, is_kink], [0.0, still.order, 2.0], 2 + still.order)
    are_tied = still.present & is_tied(still.at[:, None], still.at, 2 * SLIVER)
    leader = jnp.argmin(jnp.where(are_tied, rank, np.inf), axis=1)
    moves = still.nudge != 0
    must_lead = is_strong & (moves | moves[leader]) | is_kink & moves & (leader >= 2)
    breaks = breaks._replace(**breaks.spots.part(leader)._asdict()).only(still.present)
    loses_motion = jnp.any(still.present & must_lead & (leader != place))
    return Variable(outline._replace(atoms=NO_ATOMS), table, sketch, breaks, loses_motion)


class Search(NamedTuple):
    """Rising edges, padded with infinity; and how often the segment after each has been cut, or
    infinity once it is settled. `notes` are the judge's last on each."""

    edges: Float[Array, " segments+1"]
    cuts: Float[Array, " segments+1"]
    notes: Float[Array, " segments+1"]

    def segments(self) -> Segments:
        edges = jnp.minimum(
            self.edges, jnp.max(self.edges, where=self.edges < np.inf, initial=-1e308)
        )
        return Segments(edges[:-1], edges[1:])


def span_of(x: Variable) -> Float[Array, "2"]:
    """What the table holds, or else an end that it all but reaches."""
    ends = x.sketch.ends.at
    held = x.outline.chart.point(x.table.edges[np.array([1, -1])])
    reaches = jnp.abs(held - ends) < CLEARANCE * jnp.abs(x.sketch.centre - finite_part(ends))
    return jnp.clip(jnp.where(reaches, ends, held), -MOST_X, MOST_X)


def bulk_of(sketch: Sketch) -> Float[Array, "3"]:
    """The centre, and a point on either side of it."""
    own = frozen(sketch)
    return jnp.clip(own.centre + np.arange(-1.0, 2.0) * jnp.exp(own.log_width), *own.ends.at)


@glue("capacity")
def first_search(x: Variable, span: Array | None, marks: Marks, *, capacity: int) -> Search:
    """Cut at the break points, and around those `marks` that are smooth."""
    span = span_of(x) if span is None else span
    breaks = jnp.where(x.breaks.present, x.breaks.at, np.inf)
    flanks = marks.at[:, None] + jnp.exp(marks.log_scale)[:, None] * _FLANKS
    room = jnp.abs(flanks[..., None] - breaks).min(axis=-1)
    is_clear = room > CLEARANCE * jnp.abs(flanks - marks.at[:, None])
    flanks = jnp.where((marks.present & ~marks.are_breaks)[:, None] & is_clear, flanks, np.inf)
    edges = append(breaks, flanks)
    edges = jnp.sort(append(span, jnp.where((edges > span[0]) & (edges < span[1]), edges, np.inf)))
    edges = jnp.sort(jnp.where(append(False, is_tied(edges[:-1], edges[1:])), np.inf, edges))
    edges = jnp.pad(edges, (0, max(capacity + 1 - edges.size, 0)), constant_values=np.inf)
    edges = edges[: capacity + 1]
    cuts = jnp.where(append(edges[1:], np.inf) < np.inf, 0.0, np.inf)
    return Search(edges, cuts, jnp.zeros(cuts.shape))


@glue("width")
def _waiting(search: Search, *, width: int) -> tuple[Array, Segments]:
    """Those that have been cut least, so that one singular point cannot starve the rest."""
    order = jnp.argsort(search.cuts)[:width]
    order = jnp.where(search.cuts[order] < np.inf, order, order[0])
    return order, Segments(search.edges[order], search.edges[order + 1])


@glue()
def _advance(
    search: Search,
    order: Array,
    segments: Segments,
    shares: Array,
    notes: Array,
    haste: float,
) -> tuple:
    (left, right), cuts = segments, search.cuts[order]
    inner = jnp.where(left == 0, right, left) * 0.25 ** jnp.minimum(haste**cuts, 64)
    inner = jnp.sign(inner) * jnp.maximum(jnp.abs(inner), LEAST_X)
    middle = jnp.where(left * right == 0, inner, jnp.where(left * right < 0, 0.0, segments.at(0.5)))
    new = jnp.where(shares == 0.5, middle, segments.at(shares))
    new = jnp.where((left * right < 0) & (jnp.abs(new) < NEAR_ZERO * (right - left)), 0.0, new)
    is_first = append(True, order[1:] != order[0])
    splits = is_first & (new > left) & (new < right) & ~segments.is_sliver
    splits &= jnp.cumsum(splits) <= jnp.sum(search.edges == np.inf)
    cuts = jnp.where(splits, cuts + 1, np.inf)
    places = jnp.where(is_first, order, search.cuts.size)
    edges = append(search.edges, jnp.where(splits, new, np.inf))
    rising = jnp.argsort(edges)[: search.edges.size]
    rest = (
        append(old.at[places].set(own.astype(float), mode="drop"), own)[rising]
        for old, own in zip(search[1:], (cuts, notes), strict=True)
    )
    search = Search(edges[rising], *rest)
    return search, jnp.any(search.cuts < np.inf)


def refined(
    judge: Callable[[Segments], tuple],
    search: Search,
    width: int,
    haste: float = 1.25,
) -> Search:
    """`judge` says at which share to cut each of `width` segments: NaN for not at all, and 0.5 for
    wherever is best. It adds a note on each. Not differentiated.

    On the way to a singular point at 0, each step in the logarithm is `haste` times the last.
    """

    def step(state: tuple) -> tuple:
        order, segments = _waiting(state[0], width=width)
        shares, notes = frozen(judge(segments))
        return _advance(state[0], order, segments, shares, notes, haste)

    return while_loop(lambda state: state[1], step, (search, jnp.array(True)))[0]


@glue(shared=True)
def moving_segments(search: Search, breaks: Marks) -> Segments:
    """Edges on a break point follow it."""
    on = breaks.present & (search.edges[:, None] == frozen(breaks.at))
    motion = on.astype(float) @ (breaks.at - frozen(breaks.at)) / jnp.maximum(on.sum(axis=1), 1)
    left, right = search.segments()
    return Segments(left + motion[:-1] * (right > left), right + motion[1:] * (right > left))


def misfit(values: Float[Array, "... 18"]) -> Float[Array, "..."]:
    """How far the polynomial through the nodes is from the function. Infinite if that is."""
    changes = values - values[..., :1]
    inner, ends = changes[..., : legendre.ORDER], changes[..., legendre.ORDER :]
    unseen = jnp.abs(inner @ legendre.TO_ENDS - ends).max(axis=-1) / legendre.ORDER
    own = jnp.maximum(legendre.roughness(inner @ legendre.TO_LEGENDRE), unseen)
    return jnp.where(jnp.isfinite(values).all(axis=-1), own, np.inf)


def probes(x: Variable) -> Float[Array, "4 2"]:
    """Two points on the way to each end, and to 0 from either side, to see a function's limits."""
    near, (low, high) = np.array([LEAST_X**0.5, LEAST_X]), x.sketch.ends.at
    ends = [
        jnp.where(jnp.isinf(end), -inward / near, end + inward * near * (end == 0))
        for end, inward in ((low, 1.0), (high, -1.0))
    ]
    zero = jnp.where((low < 0) & (high > 0), stack([-near, near]), stack(ends))
    return concatenate([stack(ends), zero])
