"""Families whose density has kinks or jumps inside its support."""

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Bool

from .._calculus.marks import USUAL_MARKS, Marks, marks_at
from .._calculus.outline import Outline, TailKinds, tail_kinds
from .._calculus.probabilities import Covered, Points
from .._checks import NON_NEGATIVE, REAL, require
from .._jax.batching import Shape, common_shape, spread, with_fields
from .._jax.control import if_moving
from .._jax.joining import append, stack
from .._jax.kernels import glue, kernel
from .._jax.pytrees import show
from .._jax.reductions import searchsorted
from .._jax.tracing import constant, frozen, on_host
from .._math.logspace import LOG_ZERO, is_log_zero, larger, safe_log, smaller
from .._tables.chart import Chart, interval_chart
from .._tables.panels import CAPACITY
from .._tables.recipes import LADDER
from .._tables.support import Scalar, Spot, Support, gap, nudged, off_zero, tiny_share
from .bounded import _WithMode
from .core import is_known_negative
from .family import FAR, Drawing, Family, Parameter

MOST_BINS = 1024
# A bin's edge becomes about this many edges of panels in a sum or a product.
PANELS_PER_BIN = 4
_MODE_SHARE, _EDGE_SHARE = 0.7854, 0.8346


@glue(shared=True)
def _mark_on_mode(chart: Chart, mode: Spot, share: Array) -> Marks:
    """A mode on an end that may leave it lies this `share` inside."""
    (low, high), length = chart.ends.at, frozen(chart.high - chart.low)
    beside = chart.ends.nudge + share * length * np.array([1.0, -1.0])
    nudge = jnp.where(mode.at == low, beside[0], jnp.where(mode.at == high, beside[1], mode.nudge))
    is_inside = (gap(Spot(mode.at, nudge), chart.ends) != 0).all()
    sides = jnp.maximum(jnp.minimum(mode.at - low, high - mode.at), share * length)
    marks = marks_at(Spot(mode.at, nudge), 2.0, jnp.log(sides * length) / 2)
    return marks.only(is_inside).padded(USUAL_MARKS)


def _log_shares(weights: Array) -> Array:
    shares = off_zero(weights / weights.sum())
    return safe_log(shares / shares.sum())


def _triangle(log_length: Array, log_sides: Array, w: Array) -> Array:
    past, ahead = (jax.nn.log_sigmoid(sign * (w - log_length)) for sign in (1, -1))
    return np.log(2) + smaller(past - log_sides[0], ahead - log_sides[1]) + past + ahead


class Triangular(_WithMode):
    """A density that rises in a line from `low` to `mode`, and falls in one to `high`.

    SciPy's `triang((mode - low) / (high - low), low, high - low)`.

    Example:
        >>> print(f"{ej.Triangular(1, 2, 6).mean():.6f}")
        3.000000
    """

    low: Parameter
    likeliest: Parameter
    high: Parameter
    _has_regular_ends: ClassVar[bool] = True
    _has_pins: ClassVar[bool] = True

    def _formula(self) -> Partial:
        length, sides = self.high - self.low, jnp.diff(stack([self.low, self.likeliest, self.high]))
        return Partial(_triangle, jnp.log(length), _log_shares(sides))

    def _bulk(self) -> tuple[Scalar, Scalar]:
        return jnp.log(self.high - self.low), jnp.ones(())

    def _end_orders(self) -> tuple:
        return 1.0 + (self.likeliest > self.low), 1.0 + (self.likeliest < self.high)

    def _outline(self) -> Outline:
        outline, length = super()._outline(), on_host(self.high) - on_host(self.low)
        mode = nudged(self.likeliest, length, _MODE_SHARE)
        points = self.low, self.likeliest, self.high
        share = if_moving(points, lambda: tiny_share(stack(points))[0], constant(0.0))
        return outline._replace(marks=_mark_on_mode(outline.chart, mode, share))


def _log_heights(edges: Array, weights: Array) -> Array:
    return larger(_log_shares(weights) - jnp.log(jnp.diff(edges)), LOG_ZERO)


def _bin_of(edges: Array, x: Array) -> Array:
    """A point on an edge lies in the bin above it, as for `np.histogram`."""
    return edges.size - 2 - searchsorted(*frozen((-edges[-2::-1], -x))).clip(max=edges.size - 2)


def _in_coordinate(chart: Chart, edges: Array, log_heights: Array, u: Array) -> Array:
    places = chart.places(u)
    return log_heights[_bin_of(edges, places.x)] + places.log_distance


@kernel("log", shared=True)
def _log_density(edges: Array, weights: Array, x: Points, *, log: bool) -> Points:
    value = _log_heights(edges, weights)[_bin_of(edges, x)]
    is_empty = (x < edges[0]) | (x > edges[-1]) | (weights[_bin_of(edges, x)] == 0)
    if not log:
        value = jnp.where((x < edges[0]) | (x > edges[-1]), 0.0, jnp.exp(value))
        return jnp.where(jnp.isnan(x), jnp.nan, value - frozen(jnp.where(is_empty, value, 0.0)))
    return jnp.where(jnp.isnan(x), jnp.nan, jnp.where(is_empty, -jnp.inf, value))


@glue("room", shared=True)
def _jumps(edges: Spot, weights: Array, *, room: int) -> Marks:
    heights = frozen(jnp.exp(_log_heights(edges.at, weights)))
    size = jnp.maximum(jnp.abs(jnp.diff(heights)), 1e-3 * (heights[1:] + heights[:-1]))
    nudge = edges.nudge * jnp.linspace(1, 1.37, edges.at.size)
    marks = marks_at(Spot(edges.at[1:-1], nudge[1:-1]), 1.0, -safe_log(size))
    return marks.only(~is_log_zero(safe_log(size))).padded(room)


def _checked(edges: Any, weights: Any) -> tuple[Array, Array]:
    if weights is None:
        message = "Histogram takes edges and weights, or the pair that np.histogram returns"
        require(isinstance(edges, tuple) and len(edges) == 2, message)
        weights, edges = edges
    edges = REAL.checked("Histogram's edges", edges)
    weights = NON_NEGATIVE.checked("Histogram's weights", weights)
    require(min(edges.ndim, weights.ndim) > 0, "Histogram's edges and weights must be lists")
    bins, count = weights.shape[-1], edges.shape[-1]
    advice = "; for np.histogram, write Histogram(np.histogram(data))" * (bins == count + 1)
    require(
        count == bins + 1,
        f"Histogram needs one more edge than weights, got {count} edges and {bins} weights{advice}",
    )
    require(1 <= bins <= MOST_BINS, f"Histogram takes 1 to {MOST_BINS} bins, got {bins}")
    still = on_host(edges)
    require(still[..., 1:] > still[..., :-1], "Histogram's edges must be rising", still[..., 1:])
    require(on_host(weights).sum(axis=-1) > 0, "Histogram's weights must not all be 0")
    return edges, weights


class Histogram(Family):
    """A density that is constant within each bin. SciPy's `rv_histogram` with `density=False`.

    Attributes:
        edges: Rising numbers, one more than the bins, of which there may be 1024. Or else the pair
            that `np.histogram` returns, without `density=True`.
        weights: The masses or counts of the bins, which may be 0. They are normalised.

    Example:
        >>> print(f"{ej.Histogram([0, 1, 3], [3, 1]).cdf(2):.6f}")
        0.875000
    """

    edges: Parameter
    weights: Parameter = None
    _has_regular_ends: ClassVar[bool] = True
    _has_pins: ClassVar[bool] = True

    def __post_init__(self) -> None:
        arrays = _checked(self.edges, self.weights)
        shape = common_shape(*(array.shape[:-1] for array in arrays))
        self.edges, self.weights = (spread(array, (*shape, array.shape[-1])) for array in arrays)

    @property
    def batch_shape(self) -> Shape:
        return common_shape(np.shape(self.edges)[:-1], np.shape(self.weights)[:-1])

    def _conformed(self) -> Self:
        return with_fields(self, self.batch_shape, edges=(self.edges, 1), weights=(self.weights, 1))

    def _valid(self) -> Bool[Array, ""]:
        edges, weights = on_host(self.edges), on_host(self.weights)
        are_edges = REAL.contains(edges).all() & (edges[1:] > edges[:-1]).all()
        return are_edges & NON_NEGATIVE.contains(weights).all() & (weights.sum() > 0)

    def _support(self) -> Support:
        return Support(self.edges[..., 0], self.edges[..., -1])

    def _is_signed(self) -> bool:
        return is_known_negative(self.edges)

    def _capacity(self) -> int:
        bins = self.weights.shape[-1]
        return (
            CAPACITY
            if bins <= USUAL_MARKS
            else max(1024, PANELS_PER_BIN << (bins - 1).bit_length())
        )

    def _tails(self) -> TailKinds:
        touches = (self.edges[:-1] <= 0) & (self.edges[1:] >= 0) & (self.weights > 0)
        index = jnp.where(touches.any(), 1.0, np.inf)
        return tail_kinds(index, np.inf, jnp.where(touches.any(), 0.0, np.inf), np.inf)

    def _bulk(self) -> tuple[Scalar, Scalar]:
        heaviest = jnp.argmax(self.weights)
        middle = (self.edges[heaviest] + self.edges[heaviest + 1]) / 2
        return frozen(interval_chart(self._support()).coordinate(middle[None]).u[0]), jnp.ones(())

    def _drawn(self) -> Drawing:
        chart = interval_chart(self._support())
        still, heights = frozen(chart), _log_heights(self.edges, self.weights)
        middle = still.start[1]
        seeds = jnp.sort(append(middle + LADDER[1:], self._bulk()[0]))
        density = Partial(_in_coordinate, chart, self.edges, heights)
        return Drawing(
            density, seeds, middle + np.array([-FAR, FAR]), self._tails(), chart.padded()
        )

    def _outline(self) -> Outline:
        outline, inner = super()._outline(), self.weights.shape[-1] - 1
        if not inner:
            return outline
        edges = nudged(self.edges, on_host(self.edges)[-1] - on_host(self.edges)[0], _EDGE_SHARE)
        room = max(USUAL_MARKS, 1 << inner.bit_length())
        return outline._replace(marks=_jumps(edges, self.weights, room=room))

    def _logpdf(self, x: Points, *, off_zero: bool = False, log: bool = True) -> Covered:
        return _log_density(self.edges, self.weights, x, log=log), jnp.ones(x.shape, bool)

    def __repr__(self) -> str:
        return f"Histogram({show(self.edges)}, {show(self.weights)})"
