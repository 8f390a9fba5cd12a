"""The interval on which a density lives, and the coordinate that opens it to the whole line."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import register_static
from jaxtyping import Array, Bool, Float

from .._jax.tracing import constant, is_constant
from .._math.logspace import is_log_zero, log_affine, log_difference, safe_log

Scalar = Float[Array, ""]


def keeping_infinity(function: Callable[..., Array], *bounds: Array) -> Array:
    """`function(*bounds)`, or infinity if a bound is infinite, with finite derivatives."""
    infinite = jnp.isinf(sum(bounds))
    return jnp.where(infinite, jnp.inf, function(*(jnp.where(infinite, 1.0, b) for b in bounds)))


def reciprocal(bound: Array) -> Array:
    ordinary = (bound > 0) & jnp.isfinite(bound)
    limit = jnp.where(bound == 0, jnp.inf, 0.0)
    return jnp.where(ordinary, 1 / jnp.where(ordinary, bound, 1.0), limit)


@jax.custom_jvp
def _share_left(x: Array, high: Array) -> Array:
    """1 - x / high. This form keeps its digits near `high`, and its derivative's far below it."""
    return (high - x) / high


@_share_left.defjvp
def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (x, high), (dx, dhigh) = primals, tangents
    return _share_left(x, high), (x / high * dhigh - dx) / high


class Support(NamedTuple):
    """The interval (low, high), with the coordinate w = log(x - low) - log(1 - x / high).

    On (0, inf) that is log x. Elsewhere it turns a power law at an edge into a straight tail.
    """

    low: Scalar
    high: Scalar

    def is_full(self) -> bool | None:
        """Whether this is (0, inf), or None if tracing hides the answer."""
        return is_constant(self, (0.0, np.inf))

    def simplest(self) -> "Support | HalfLine":
        return HalfLine() if self.is_full() else self

    @property
    def inverse_high(self) -> Scalar:
        return reciprocal(self.high)

    @property
    def openness(self) -> Scalar:
        """1 - low / high."""
        finite = jnp.isfinite(self.high)
        high = jnp.where(finite, self.high, 1.0)
        return _share_left(jnp.where(finite, self.low, 0.0), high)

    def contains(self, x: Array) -> Bool[Array, "..."]:
        return (x > self.low) & (x < self.high)

    def coordinate(self, x: Array) -> tuple[Array, Array]:
        """w and log(dw/dx) inside the interval; harmless finite values outside."""
        inside, finite = self.contains(x), jnp.isfinite(self.high)
        high = jnp.where(finite, self.high, 1.0)
        below = _share_left(jnp.where(inside & finite, x, 0.0), high)
        log_above = jnp.log(jnp.where(inside, x - self.low, 1.0))
        log_below = jnp.log(below)
        return log_above - log_below, jnp.log(self.openness) - log_above - log_below

    def _log_squeeze(self, w: Array) -> Array:
        return jnp.logaddexp(0.0, w + safe_log(self.inverse_high))

    def distance(self, w: Array) -> Array:
        """x - low."""
        return self.openness * jnp.exp(w - self._log_squeeze(w))

    def log_distance(self, w: Array) -> Array:
        return jnp.log(self.openness) + w - self._log_squeeze(w)

    def point(self, w: Array) -> Array:
        return self.low + self.distance(w)

    def log_point(self, w: Array) -> Array:
        return jnp.logaddexp(safe_log(self.low), w) - self._log_squeeze(w)

    def log_stretch(self, w: Array) -> Array:
        """log(dw/dx)."""
        return 2 * self._log_squeeze(w) - w - jnp.log(self.openness)

    def translate(self, w: Array, other: "Support") -> tuple[Array, Array, Bool[Array, "..."]]:
        """The same points in `other`'s coordinate, the log-Jacobian, and which lie inside it."""
        mine, theirs = self.inverse_high, other.inverse_high
        above = log_affine(self.low - other.low, 1 - other.low * mine, w)
        below = log_affine(1 - self.low * theirs, mine - theirs, w)
        inside = ~is_log_zero(above) & ~is_log_zero(below)
        above, below = jnp.where(inside, above, 0.0), jnp.where(inside, below, 0.0)
        jacobian = w + jnp.log(self.openness * other.openness) - above - below
        return above - below, jacobian, inside

    def power(self, exponent: Array) -> "Support":
        if self.is_full():
            return self

        def raised(bound: Array) -> Array:
            ordinary = (bound > 0) & jnp.isfinite(bound)
            limit = jnp.where((bound == 0) == (exponent > 0), 0.0, jnp.inf)
            return jnp.where(ordinary, jnp.where(ordinary, bound, 1.0) ** exponent, limit)

        ends = raised(self.low), raised(self.high)
        return Support(jnp.where(exponent > 0, *ends), jnp.where(exponent > 0, *ends[::-1]))

    def through_power(self, w: Array, exponent: Array) -> tuple[Array, Array]:
        """The coordinate of x ** exponent on `self.power(exponent)`, and the log-Jacobian."""
        if self.is_full():
            return exponent * w, jnp.log(jnp.abs(exponent)) + jnp.zeros_like(w)
        log_x, size, target = self.log_point(w), jnp.abs(exponent), self.power(exponent)

        def log_gap(log_odds: Array, has_edge: Array) -> Array:
            # With d = softplus(log_odds), the distance in log x to the edge: log(1 - exp(-size d)).
            tiny = log_odds < np.log(np.finfo(float).eps) * 2
            distance = jnp.logaddexp(0.0, jnp.where(tiny | ~has_edge, 0.0, log_odds))
            gap = jnp.where(tiny, log_odds + jnp.log(size), log_difference(0.0, -size * distance))
            return jnp.where(has_edge, gap, 0.0)

        spread = jnp.log(self.openness) - self._log_squeeze(w)
        lower = log_gap(w + spread - safe_log(self.low), self.low > 0)
        upper = log_gap(spread - log_x - safe_log(self.inverse_high), jnp.isfinite(self.high))
        slope = jnp.log(size * target.openness) - lower - upper - log_x - self.log_stretch(w)
        return exponent * log_x + jnp.sign(exponent) * (lower - upper), slope


@register_static
@dataclass(frozen=True)
class HalfLine:
    """The support (0, inf), as a type of its own so that queries compile no edges for it."""

    low, high = 0.0, np.inf

    def contains(self, x: Array) -> Bool[Array, "..."]:
        return (x > 0) & (x < np.inf)

    def coordinate(self, x: Array) -> tuple[Array, Array]:
        w = jnp.log(jnp.where(self.contains(x), x, 1.0))
        return w, -w

    def point(self, w: Array) -> Array:
        return jnp.exp(w)

    distance = point

    def log_point(self, w: Array) -> Array:
        return w


FULL = Support(constant(0.0), constant(np.inf))
