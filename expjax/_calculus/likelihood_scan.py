"""Where a prior times a likelihood has its peaks, how far it reaches, and where it has edges."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._jax.closures import Function
from .._jax.control import fold
from .._jax.joining import append, concatenate, stack
from .._jax.kernels import glue, kernel
from .._jax.tracing import constant, frozen, is_constant
from .._math.logspace import LOG_ZERO
from .._tables.chart import Places
from .._tables.support import Scalar, Spot, is_tied, spot
from .._tables.table import OUTWARD
from . import partition
from .marks import SMOOTH, Marks, marks_at
from .partition import MOST_X, NOISE
from .sketch import Whole

# The scan has this many points between two landmarks of the prior, and follows so many peaks.
BETWEEN, PEAKS = 128, 8
# Each round narrows the bracket of a peak 16 times, and that of an edge 31 times.
_ZOOM, ROUNDS = np.linspace(0.0, 1.0, 32), 12
_WIDTHS = 2.0 ** np.arange(-48.0, 16.0)
# What lies this far under the depth is left out.
PAST_DEPTH = 20.0
# The power with which the likelihood meets an edge is taken at this share of the edge's size, and
# rounded if it is within the second number of three decimals.
BESIDE_EDGE, POWER_NOISE = 2.0**-30, 1e-5
# Where the density is infinite on an edge, its bulk is taken to lie this share of the span inside.
INSIDE_EDGE = 0.0137


@kernel()
def _points(whole: Whole, u: Array) -> tuple[Array, Array]:
    """x, and the prior's log-density in the coordinate where x can be told from its ends."""
    chart = whole.outline.chart
    x, prior = chart.point(u.ravel()), whole.density(u.ravel())
    is_usable = (jnp.abs(x) < MOST_X) & (x > chart.low) & (x < chart.high) & (prior > LOG_ZERO / 2)
    is_usable &= (jnp.abs(x) > partition.LEAST_X) | (x == 0)
    return jnp.where(
        is_usable, x, x[jnp.argmax(prior * is_usable + LOG_ZERO * ~is_usable)]
    ), jnp.where(is_usable, prior, -np.inf)


@glue()
def log_product(prior: Array, likelihood: Array) -> Array:
    return jnp.where(jnp.isfinite(prior + likelihood), prior + likelihood, -np.inf)


@glue()
def _scan(whole: Whole) -> Array:
    u = jnp.sort(whole.landmarks)
    return (u[:-1, None] + jnp.diff(u)[:, None] * np.arange(BETWEEN) / BETWEEN).ravel()


@glue()
def _brackets(u: Array, values: Array) -> Float[Array, "peaks zoom"]:
    padded = jnp.pad(values, 1, constant_values=-np.inf)
    heights, best = lax.top_k(
        jnp.where((values > padded[:-2]) & (values >= padded[2:]), values, -np.inf), PEAKS
    )
    best = jnp.where(heights > -np.inf, best, best[0])
    low, high = (u[jnp.clip(best + way, 0, u.size - 1)] for way in (-1, 1))
    return low[:, None] + (high - low)[:, None] * _ZOOM


@glue()
def _closer(u: Array, values: Array) -> Array:
    best = jnp.argmax(values.reshape(u.shape), axis=1)
    low, high = (u[np.arange(PEAKS), jnp.clip(best + way, 0, _ZOOM.size - 1)] for way in (-1, 1))
    return low[:, None] + (high - low)[:, None] * _ZOOM


@glue()
def _around(u: Array) -> Float[Array, "peaks 2 widths"]:
    return u[:, _ZOOM.size // 2, None, None] + OUTWARD[:, None] * _WIDTHS


@glue()
def _extent(whole: Whole, u: Array, values: Array, likelihood: Array, depth: Scalar) -> tuple:
    """From all points so far, which end with those `_around` the peaks: the highest value, the
    peaks, the last x that matters and the first that does not on each side, and whether that is
    past an edge of the likelihood."""
    size, chart, top = PEAKS * 2 * _WIDTHS.size, whole.outline.chart, values.max()
    near, sides = (own[-size:].reshape(PEAKS, 2, -1) for own in (u, values))
    heights, places = sides.max(axis=1), chart.places(near[:, 0, 0])
    log_width = jnp.log(_WIDTHS)[
        jnp.maximum(jnp.sum(heights > heights[:, :1] - 0.5, axis=1) - 1, 0)
    ]
    peaks = marks_at(spot(places.x), SMOOTH, jnp.minimum(log_width, 0) + places.log_distance)
    peaks = jax.tree.map(
        lambda own: own[jnp.argsort(-heights[:, 0])], peaks.only(heights[:, 0] > top + depth)
    )
    outward = OUTWARD[:, None] * u
    last = jnp.max(jnp.where(values > top + depth - PAST_DEPTH, outward, -np.inf), axis=1)
    first = jnp.argmin(jnp.where(outward > last[:, None], outward, np.inf), axis=1)
    x = jnp.clip(chart.point(stack([OUTWARD * last, u[first]], axis=1)), -MOST_X, MOST_X)
    is_open = outward[np.arange(2), first] > last
    is_edge = is_open & ~jnp.isfinite(likelihood[first]) & (x[:, 1] != chart.ends.at)
    x = x.at[:, 1].set(jnp.where(is_open, x[:, 1], jnp.clip(chart.ends.at, -MOST_X, MOST_X)))
    return top, peaks, x, is_edge


@glue()
def _with_edges_on_ends(
    found: Array, is_edge: Array, outer: Array, ends: Array, likelihood: Array
) -> tuple[Float[Array, "2 2"], Bool[Array, "2"]]:
    """The likelihood may have an edge just on an end of the prior. Beside one at 0, x keeps its
    digits, so segments can follow any power there."""
    is_on_end = (outer == ends) & (ends != 0) & jnp.isinf(likelihood)
    return jnp.where(is_on_end[:, None], ends[:, None], found), is_edge | is_on_end


@glue()
def _across(pairs: Float[Array, "2 2"]) -> Array:
    inner = pairs[:, :1] + (pairs[:, 1:] - pairs[:, :1]) * _ZOOM[:-1]
    return concatenate([inner, pairs[:, 1:]], axis=1).ravel()


@glue()
def _narrowed(x: Array, values: Array) -> Float[Array, "2 2"]:
    x, is_finite = x.reshape(2, -1), jnp.isfinite(values).reshape(2, -1)[:, :-1]
    last = jnp.max(is_finite * np.arange(_ZOOM.size - 1), axis=1)
    return jnp.take_along_axis(x, last[:, None] + np.arange(2), axis=1)


class Edges(NamedTuple):
    """Where the likelihood ends, if it does, and the powers with which it meets those points."""

    exist: Bool[Array, "2"]
    at: Float[Array, "2"]
    powers: Float[Array, "2"]
    nudge: Float[Array, "2"] = constant([0.0, 0.0])

    def log_factor(self, places: Places) -> Array:
        logs = places.column().log_minus(Spot(self.at, self.nudge))[1]
        return jnp.sum(
            self.powers * jnp.where(self.exist & (logs > LOG_ZERO / 2), logs, 0.0), axis=-1
        )


@glue()
def _beside_edges(pairs: Array, is_edge: Array, peaks: Marks) -> tuple[Array, Array]:
    # Of two neighbouring numbers, the one with the shorter mantissa is the one that was written.
    at = jnp.where(
        lax.bitcast_convert_type(pairs[:, 0], jnp.int64) % 2 == 0, pairs[:, 0], pairs[:, 1]
    )
    size = jnp.maximum(jnp.abs(at), jnp.exp(peaks.log_scale[0]))
    at = jnp.where(jnp.abs(at) < NOISE * size, 0.0, at)
    beside = at[:, None] - (OUTWARD * size * BESIDE_EDGE)[:, None] * np.array([1.0, 2.0, 4.0])
    return at, jnp.where(is_edge[:, None], beside, peaks.at[0]).ravel()


@glue(shared=True)
def _edges(is_edge: Array, at: Array, x: Array, values: Array) -> Edges:
    """Beside an edge that the likelihood meets as a power, its change shows how the edge moves."""
    x, values = x.reshape(2, 3), values.reshape(2, 3)
    distances = jnp.where(is_edge[:, None], jnp.abs(x - at[:, None]), np.array([1.0, 2.0, 4.0]))
    terms = stack([jnp.log(distances), distances / distances[:, :1], jnp.ones((2, 3))], axis=-1)
    a, b, c = jnp.unstack(terms, axis=1)
    weights = jnp.cross(terms[..., 1], terms[..., 2])
    powers = jnp.sum(weights * values, axis=1) / jnp.sum(a * jnp.cross(b, c), axis=1)
    rounding = frozen(jnp.round(powers, 3) - powers)
    still = frozen(powers) + jnp.where(jnp.abs(rounding) < POWER_NOISE, rounding, 0.0)
    # The change is power * motion / distance, plus that of the power times the logarithm.
    changes, inverse = values - frozen(values), distances[:, :1] / distances
    against = [jnp.cross(other, terms[..., 2]) for other in (terms[..., 0], inverse)]
    motion, growth = (
        jnp.sum(own * changes, axis=1) / jnp.sum(own * other, axis=1)
        for own, other in zip(against, (inverse, terms[..., 0]), strict=True)
    )
    has_power = is_edge & (still != 0)
    motion *= jnp.where(
        has_power, OUTWARD * distances[:, 0] / jnp.where(has_power, still, 1.0), 0.0
    )
    return Edges(is_edge, at + motion, jnp.where(is_edge, still + growth, 0.0))


@glue()
def _off_edges(peaks: Marks, edges: Edges, pairs: Array) -> Marks:
    """Where the density is infinite, the scan has found a peak that is only as wide as rounding."""
    width = INSIDE_EDGE * jnp.ptp(pairs[:, 0])
    is_on = (edges.powers < 0) & (jnp.abs(peaks.at[:, None] - edges.at) < BESIDE_EDGE * width)
    is_on |= (edges.powers < 0) & is_tied(peaks.at[:, None], edges.at, partition.SLIVER)
    inside = (edges.at - OUTWARD * width)[jnp.argmax(is_on, axis=1)]
    moves = is_on.any(axis=1) & peaks.present
    return peaks._replace(
        at=jnp.where(moves, inside, peaks.at),
        log_scale=jnp.where(moves, jnp.log(width), peaks.log_scale),
    )


class Scan(NamedTuple):
    """The highest log-product; and on each side, the last x that matters and the first that does
    not. The rest are the points that were looked at, the logarithms there, and some values of the
    likelihood that have its derivatives."""

    top: Scalar
    pairs: Float[Array, "2 2"]
    peaks: Marks
    edges: Edges
    x: Float[Array, " n"]
    prior: Float[Array, " n"]
    likelihood: Float[Array, " n"]
    sample: Array


def scan_of(whole: Whole, function: Function, depth: Scalar) -> Scan:
    """`whole` is the prior, without derivatives."""

    def look(u: Array) -> tuple[Array, Array, Array, Array]:
        x, prior = _points(whole, u)
        likelihood = frozen(function(x))
        return log_product(prior, likelihood), likelihood, x, prior

    scan = _scan(whole)
    scanned = look(scan)
    zoomed = fold(
        lambda u, _: _closer(u, look(u)[0]), _brackets(scan, scanned[0]), np.arange(ROUNDS)
    )
    around = _around(zoomed)
    values, likelihood, x, prior = map(append, scanned, look(around))
    top, peaks, pairs, is_edge = _extent(whole, append(scan, around), values, likelihood, depth)
    found = pairs
    if not is_constant([is_edge], [False]):
        narrow = lambda own, _: _narrowed(_across(own), frozen(function(_across(own))))  # noqa: E731
        found = fold(narrow, pairs, np.arange(ROUNDS))
    ends = stack(whole.outline.support), frozen(function(pairs[:, 1]))
    found, is_edge = _with_edges_on_ends(found, is_edge, pairs[:, 1], *ends)
    at, beside = _beside_edges(found, is_edge, peaks)
    near_edges = function(beside)
    edges = _edges(is_edge, at, beside, near_edges)
    peaks = _off_edges(peaks, frozen(edges), pairs)
    return Scan(top, pairs, peaks, edges, x, prior, likelihood, near_edges)
