"""The continuation of a log-density beyond the range that is tabulated."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._jax.compiling import constant
from .._math import legendre
from .._math.logspace import clamp, larger, soft_cap
from .panels import Layout

# The continuation starts where the log-density falls to the first of these levels, a tail
# probability near 1e-30. Levels, unlike panel edges, move smoothly with the parameters.
LEVELS = np.array([-70.0, -58.0, -46.0])
# From a linear interpolation between nodes, this many Newton steps reach rounding error.
NEWTON_STEPS = 4
# Before its last step, a search that converges is far closer to its level than this.
MISSED_LEVEL = 0.1
# Curvature below this share of the slope is noise on a power law, and must not set the growth.
CURVATURE_NOISE = 1e-4
# Past exp(300) the continuation grows only slowly, so that it stays finite and ordered.
MAX_GROWTH = 300.0
OUTWARD = constant([-1.0, 1.0])


class Tails(NamedTuple):
    """Left and right: at distance d past `start`, the log-density has the outward slope
    -(slope + curvature * expm1(growth * d) / growth), as power, lognormal and Gamma tails do."""

    start: Float[Array, "2"]
    level: Float[Array, "2"]
    slope: Float[Array, "2"]
    curvature: Float[Array, "2"]
    growth: Float[Array, "2"]

    def log_density(self, w: Array) -> Array:
        right = w > jnp.mean(self.start)
        start, level, slope, curvature, growth = (jnp.where(right, f[1], f[0]) for f in self)
        distance = jnp.where(right, w - start, start - w)
        distance = jnp.where(distance < 0, 0.0, distance)
        z = soft_cap(growth * distance, MAX_GROWTH)
        small = jnp.abs(z) < 1e-3
        safe = jnp.where(small, 1.0, z)
        series = 1 / 2 + z * (1 / 6 + z * (1 / 24 + z / 120))
        bend = jnp.where(small, series, (jnp.expm1(safe) - safe) / safe**2)
        return level - distance * (slope + curvature * distance * bend)

    def affine(self, factor: Array, offset: Array) -> "Tails":
        size = jnp.abs(factor)
        moved = Tails(
            factor * self.start + offset,
            self.level - jnp.log(size),
            self.slope / size,
            self.curvature / size**2,
            self.growth / size,
        )
        return Tails(*(jnp.where(factor > 0, field, field[::-1]) for field in moved))


def least_slope(layout: Layout, ends: Float[Array, "2 *n"]) -> Float[Array, "2 *n"]:
    """A floor on the decay at `ends`, for tables that stop at a cliff or in noise."""
    nodes = legendre.nodes_between(layout.edges[:-1], layout.edges[1:]).ravel()
    return lax.stop_gradient(1 / jnp.abs(ends - nodes[jnp.argmax(layout.values)]))


def fit_tails(
    layout: Layout, edges: Array, value_and_slope: Callable[[Array], tuple[Array, Array]]
) -> Tails:
    """Match the continuation to the slopes of the table at `LEVELS`."""
    nodes = lax.stop_gradient(legendre.nodes_between(layout.edges[:-1], layout.edges[1:])).ravel()
    above = layout.values.ravel()[None, :] > LEVELS[:, None]
    first, last = jnp.argmax(above, axis=1), nodes.size - 1 - jnp.argmax(above[:, ::-1], axis=1)
    inner = jnp.stack([nodes[first], nodes[last]])
    padded = jnp.concatenate([edges[:1], nodes, edges[-1:]])
    outer = lax.stop_gradient(jnp.stack([padded[first], padded[last + 2]]))
    floor, outward = least_slope(layout, outer), OUTWARD[:, None]

    def newton(state: tuple, last: Array) -> tuple[tuple, None]:
        w = state[0]
        value, slope = value_and_slope(w)
        decay = larger(-outward * slope, floor)
        step = (value - LEVELS[None, :]) / decay
        reach = jnp.abs(outer - inner)
        moved = clamp(w + outward * step, inner - 2 * reach, inner + 2 * reach)
        # No point has the level where the density jumps past it. The node beyond stands in.
        moved = jnp.where(last & (jnp.abs(value - LEVELS[None, :]) > MISSED_LEVEL), outer, moved)
        return (moved, w, value, decay), None

    middle = (inner + outer) / 2
    is_last = np.arange(NEWTON_STEPS + 1) == NEWTON_STEPS - 1
    _, w, value, decay = lax.scan(newton, (middle,) * 4, is_last)[0]
    gaps = larger(outward * (w[:, :-1] - w[:, 1:]), 1e-3 / decay[:, :1])
    curvature = larger(decay[:, :-1] - decay[:, 1:], 0.0) / gaps
    noise = CURVATURE_NOISE * decay[:, 0] / gaps[:, 0]
    ratio = (curvature[:, 0] + noise) / (curvature[:, 1] + noise)
    growth = jnp.log(ratio) / gaps.mean(axis=1)
    at_start = curvature[:, 0] * jnp.exp(growth * gaps[:, 0] / 2)
    return Tails(w[:, 0], value[:, 0], decay[:, 0], at_start, growth)
