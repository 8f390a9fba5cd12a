"""The law of a log-density that a user supplies: finding its edges, its peaks and its tails.

The user's function runs as it is, at a few lengths, between compiled steps.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._checks import require
from .._jax.control import fold
from .._jax.joining import append, concatenate, stack
from .._jax.kernels import at_padded_points, glue, kernel
from .._jax.tracing import constant, frozen, is_constant
from .._math.logspace import clamp
from .._tables.chart import Chart, interval_chart
from .._tables.jumps import largest_jumps
from .._tables.recipes import LADDER, Reach
from .._tables.support import FULL, Support, finite_part, spot
from .._tables.table import Table
from .._tables.tabulation import tabulate_function
from . import density_motion
from .law import CROWDED_ERROR, Law
from .marks import NO_MARKS, USUAL_MARKS, Marks, marks_at
from .outline import TailKinds, interval_outline

# The function is called for coordinates up to this size, and continued as a power beyond.
LOG_RANGE = 700.0
_SCAN = constant(np.linspace(-LOG_RANGE, LOG_RANGE, 8192))
# A second scan, around the highest peak, sees others down to a relative width of about 1e-3.
_CLOSER_SCAN = np.linspace(-48.0, 48.0, 8192)
# The highest of the other peaks that each scan finds get seeds, at these multiples of their width.
OTHER_PEAKS, _AROUND = 8, np.array([-16.0, -4.0, 0.0, 4.0, 16.0])
# Each round narrows an interval 31 times: from the scan's step to 1e-5 of it, or to rounding.
_ZOOM, PEAK_ROUNDS, EDGE_ROUNDS = np.linspace(0.0, 1.0, 32), 4, 12
_WIDTHS = 2.0 ** np.arange(-24.0, 8.0)
# A function that ends within this share of its range from where it still matters has an edge.
EDGE_MARGIN = 0.02
# Closer to an edge than the first of these shares of it, x has too few digits to say how close.
# The power of the density is taken between the two, and rounded if it is within the third of that.
NEAR_EDGE, LESS_NEAR_EDGE, POWER_NOISE = 2.0**-36, 2.0**-30, 1e-5
# Tail indices are rounded, so that a moment on the very edge of existing counts as infinite.
INDEX_DECIMALS = 7
# A log-density this low is a stand-in for zero, not a tail whose slope means anything.
MEANINGLESS = -1e6

LogPdf = Callable[[Array], Array]
_SIDES = np.array([[-1.0], [1.0]])


def of_many(name: str, function: Any) -> Callable[[Array], Array]:
    """A user's function of one number, for a vector of them."""
    if not callable(function):
        raise TypeError(f"{name} must be a function of one number, got {function!r:.80}.")

    def checked(x: Array) -> Array:
        try:
            value = jnp.asarray(function(x), float)
        except jax.errors.JAXTypeError as error:
            raise ValueError(
                f"JAX cannot trace {name}. Write it with jax.numpy, and jnp.where in place of if."
            ) from error
        require(
            value.ndim == 0, f"{name} must return one number for each x, got shape {value.shape}"
        )
        return value

    return jax.vmap(checked)


def _call(log_pdf: LogPdf, x: Array) -> Array:
    return at_padded_points(log_pdf, x.ravel()).reshape(x.shape)


class _Frame(NamedTuple):
    """The support, and the power with which the density meets each edge other than 0 and inf."""

    support: Support
    powers: Float[Array, "2"] = constant([0.0, 0.0])


@kernel()
def _points(frame: _Frame, w: Array) -> tuple[Array, Array]:
    """Where to call the function, and what to add for the log-density of the coordinate."""
    (low, high), chart = frame.support, interval_chart(frame.support)
    bounded, w = jnp.isfinite(high), clamp(w, -LOG_RANGE, LOG_RANGE)
    top = jnp.where(bounded, high, 1.0)
    x = clamp(
        chart.point(w), low * (1 + NEAR_EDGE), jnp.where(bounded, top * (1 - NEAR_EDGE), jnp.inf)
    )
    # Rounding moved x, so the density is taken along its power to where x should be.
    places = chart.places(w)
    above = jnp.where(
        places.sign > 0, places.log_distance, jnp.log(jnp.where(low > 0, x - low, 1.0))
    )
    below = jnp.where(
        places.sign < 0, places.log_distance, jnp.log(jnp.where(bounded, top - x, 1.0))
    )
    moved = frame.powers[0] * (above - jnp.log(jnp.where(low > 0, x - low, 1.0)))
    moved += frame.powers[1] * (below - jnp.log(jnp.where(bounded, top - x, 1.0)))
    return x, moved + places.log_distance


@kernel()
def _total(values: Array, extra: Array) -> Array:
    return jnp.where(jnp.isfinite(values), values + extra, -jnp.inf)


def _look(log_pdf: LogPdf, frame: _Frame, w: Array) -> Array:
    x, extra = _points(frame, w)
    return _total(_call(log_pdf, x), extra)


@glue()
def _last_signs_of_life(support: Support, values: Array, depth: Array) -> tuple[Array, Array]:
    """On either side, an x where the function is finite and the next where it is not; and whether
    an edge lies between them."""
    scan, alive, place = jnp.asarray(_SCAN), jnp.isfinite(values), np.arange(_SCAN.size)

    def outermost(flags: Array) -> Array:
        return stack(
            [jnp.min(place, where=flags, initial=place[-1]), jnp.max(place, where=flags, initial=0)]
        )

    last, matters = outermost(alive), outermost(values > depth)
    margin = EDGE_MARGIN * (last[1] - last[0]).astype(float)
    is_edge = (jnp.abs(last - matters).astype(float) <= margin) & (last > 0) & (last < place[-1])
    is_edge &= values[last] > MEANINGLESS  # Otherwise the function merely overflows there.
    pairs = scan[stack([last, last + np.array([-1, 1])], axis=1)]
    return interval_chart(support).point(pairs), is_edge & (values > depth).any()


@glue()
def _spread(ends: Float[Array, "2 2"]) -> Float[Array, "2 zoom"]:
    inner = ends[:, :1] + (ends[:, 1:] - ends[:, :1]) * _ZOOM[None, :-1]
    return concatenate([inner, ends[:, 1:]], axis=1)


@glue()
def _narrowed(points: Array, values: Array) -> Float[Array, "2 2"]:
    last = jnp.max(
        jnp.where(jnp.isfinite(values[:, :-1]), np.arange(_ZOOM.size - 1)[None], 0), axis=1
    )
    return jnp.take_along_axis(points, last[:, None] + np.arange(2)[None], axis=1)


@glue()
def _with_edges(support: Support, ends: Float[Array, "2 2"], is_edge: Array) -> Support:
    # Of two neighbouring numbers, the one with the shorter mantissa is the one that was written.
    is_even = lax.bitcast_convert_type(ends[:, 0], jnp.int64) % 2 == 0
    edges = jnp.where(is_even, ends[:, 0], ends[:, 1])
    return Support(*(jnp.where(is_edge[i], edges[i], support[i]) for i in (0, 1)))


def _found_support(log_pdf: LogPdf, support: Support, depth: Array) -> Support:
    """`support`, cut down to where the function is finite."""
    frame = _Frame(frozen(support))
    ends, is_edge = _last_signs_of_life(frame.support, frozen(_look(log_pdf, frame, _SCAN)), depth)
    if is_constant([is_edge], [False]):
        return support

    def narrow(ends: Array, _: Array) -> Array:
        points = _spread(ends)
        return _narrowed(points, frozen(_call(log_pdf, points)))

    return _with_edges(support, fold(narrow, ends, np.arange(EDGE_ROUNDS)), is_edge)


@glue()
def _beside_edges(support: Support) -> tuple[Float[Array, "2 2"], Array]:
    edges = stack(support)[:, None]
    is_edge = (edges > 0) & (edges < jnp.inf)
    beside = jnp.where(is_edge, edges, 1.0) * (1 - _SIDES * np.array([[NEAR_EDGE, LESS_NEAR_EDGE]]))
    return jnp.where(
        is_edge, beside, interval_chart(frozen(support)).point(jnp.zeros(()))
    ), is_edge[:, 0]


@glue()
def _powers(support: Support, x: Array, values: Array, is_edge: Array) -> Float[Array, "2"]:
    usable = is_edge & (jnp.isfinite(values) & (values > MEANINGLESS)).all(axis=1)
    distances = jnp.where(usable[:, None], jnp.abs(x - stack(support)[:, None]), _ZOOM[None, 1:3])
    powers = jnp.diff(jnp.where(usable[:, None], values, 0.0)) / frozen(
        jnp.diff(jnp.log(distances))
    )
    rounding = frozen(jnp.round(powers, 3) - powers)
    return (powers + jnp.where(jnp.abs(rounding) < POWER_NOISE, rounding, 0.0))[:, 0]


def _frame_for(log_pdf: LogPdf, support: Support) -> _Frame:
    if is_constant(support, FULL):
        return _Frame(support)
    x, is_edge = _beside_edges(support)
    return _Frame(support, _powers(support, x, _call(log_pdf, x), is_edge))


@glue()
def _tail_kinds(values: Array, depth: Array) -> TailKinds:
    """From the slopes over the last quarter of the range in which the function still has values."""
    alive, top = values > MEANINGLESS, jnp.argmax(values)
    ends = stack([jnp.argmax(alive), alive.size - 1 - jnp.argmax(alive[::-1])])
    near, far = top + 3 * (ends - top) // 4, top + 15 * (ends - top) // 16
    scan = jnp.asarray(_SCAN)
    gap = jnp.abs(scan[far] - scan[near])
    slopes, growth = (values[near] - values[far]) / gap, jnp.log(values[far] / values[near]) / gap
    # What vanishes before it has fallen far is too steep for the scan to measure.
    has_tail = (slopes > 0) & ((values[ends] < depth) | (jnp.abs(scan[ends]) > LOG_RANGE / 4))
    kinds = stack([jnp.round(slopes, INDEX_DECIMALS), jnp.round(jnp.nan_to_num(growth), 2)])
    return jnp.where(has_tail[None], kinds, jnp.inf)


@glue()
def _other_peaks(w: Array, values: Array, centre: Array, depth: Array) -> Array:
    """Seeds around the highest parabolas through the local maxima of a scan; NaN where none is."""
    step, (before, here, after) = w[1] - w[0], (values[:-2], values[1:-1], values[2:])
    bend = jnp.maximum(2 * here - before - after, step**2)
    shift = (after - before) / (2 * bend)
    heights = here + bend * shift**2 / 2
    is_peak = (
        (here > before) & (here >= after) & (heights > depth) & (jnp.abs(w[1:-1] - centre) > step)
    )
    heights, best = lax.top_k(jnp.where(is_peak, heights, -jnp.inf), OTHER_PEAKS)
    seeds = (w[1:-1] + step * shift)[best, None] + (step / jnp.sqrt(bend))[best, None] * _AROUND[
        None
    ]
    return jnp.where(heights[:, None] > depth, seeds, jnp.nan).ravel()


@glue()
def _around_best(w: Array, values: Array) -> Array:
    best, step = w[jnp.argmax(values)], w[1] - w[0]
    return best + step * np.linspace(-1.0, 1.0, 2 * _ZOOM.size)


@glue()
def _ladder(centre: Array, sides: Float[Array, "2 widths"]) -> Array:
    highest = jnp.max(sides, axis=0)
    return centre + jnp.asarray(_WIDTHS)[jnp.sum(highest > highest[0] - 0.5) - 1] * LADDER


def _seeds(look: Callable[[Array], Array], scanned: Array, depth: Array) -> Array:
    around = fold(
        lambda w, _: _around_best(w, look(w)), _around_best(_SCAN, scanned), np.arange(PEAK_ROUNDS)
    )
    centre = around[_ZOOM.size]
    scans = (_SCAN, scanned), (centre + _CLOSER_SCAN, look(centre + _CLOSER_SCAN))
    others = [_other_peaks(*scan, centre, depth) for scan in scans]
    return concatenate([_ladder(centre, look(centre + _SIDES * _WIDTHS[None])), *others])


@kernel()
def _beyond_range(values: Array, indices: Array, w: Array) -> Array:
    slope = jnp.minimum(jnp.where(w < 0, indices[0], indices[1]), -MEANINGLESS)
    return values - slope * frozen(jnp.maximum(jnp.abs(w) - LOG_RANGE, 0.0))


@glue(shared=True)
def _chart(support: Support) -> Chart:
    return interval_chart(support).padded()


@glue()
def _marks_on(chart: Chart, u: Array, sizes: Array) -> Marks:
    places = chart.places(finite_part(u))
    return marks_at(spot(places.x), 1.0, places.log_distance - jnp.log(sizes)).only(u < np.inf)


def _table_and_marks(
    log_density: LogPdf, chart: Chart, seeds: Array, reach: Reach
) -> tuple[Table, Marks]:
    """If eager code finds jumps, it starts again with those as break points. Under `jit`, marks
    that might be there would slow down every operation on the law."""
    table = tabulate_function(log_density, chart.seeds(seeds), reach, may_jump=True)
    u, sizes = largest_jumps(frozen(table), chart.start, count=USUAL_MARKS)
    if is_constant([u], [np.inf]) is not False:
        return table, NO_MARKS
    table = tabulate_function(log_density, append(chart.seeds(seeds), u), reach, may_jump=True)
    return table, _marks_on(chart, u, sizes)


def from_log_pdf(log_pdf: LogPdf, support: Support, reach: Reach) -> Law:
    """The table's `log_mass` is that which the density was found to have."""
    given, support = support, _found_support(log_pdf, support, reach.depth)
    look = partial(_look, log_pdf, _frame_for(log_pdf, support))
    scanned = frozen(look(_SCAN))
    tails = _tail_kinds(scanned, reach.depth)

    def log_density(w: Array) -> Array:
        return _beyond_range(look(w), tails[0], w)

    seeds = _seeds(lambda w: frozen(look(w)), scanned, reach.depth)
    chart = _chart(support)
    table, marks = _table_and_marks(log_density, frozen(chart), seeds, reach)
    is_lost = density_motion.is_lost(log_pdf, given, support, table)
    table = table._replace(error=table.error + CROWDED_ERROR * is_lost)
    has_edge = stack([support.low > 0, support.high < np.inf])[None]
    tails = concatenate([jnp.where(has_edge, jnp.inf, tails), np.full((2, 1), np.inf)], axis=1)
    size = jnp.where(has_edge[0, 1], support.high - support.low, support.low)
    outline = interval_outline(tails, support, chart, size)._replace(marks=marks)
    return Law(outline, table).with_table_moments()
