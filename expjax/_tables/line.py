"""Points on the whole line that keep their digits next to the ends of an interval."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._math.logspace import is_log_zero, safe_log
from .support import Scalar, Support


class Place(NamedTuple):
    """Points `x` between `low` and `high`, with the logs of their distances from both."""

    x: Array
    low: Scalar
    high: Scalar
    log_above: Array
    log_below: Array

    @staticmethod
    def of(support: Support, w: Array) -> "Place":
        log_above = support.log_distance(w)
        log_high = jnp.log(jnp.where(jnp.isfinite(support.high), support.high, 1.0))
        return Place(support.point(w), *support, log_above, log_above - w + log_high)

    def signed(self, sign: Array) -> "Place":
        """These points times a sign."""
        rises, (x, low, high, above, below) = sign > 0, self
        pairs = (low, -high), (high, -low), (above, below), (below, above)
        return Place(jnp.where(rises, x, -x), *(jnp.where(rises, *pair) for pair in pairs))

    def log_past(self, edge: Array) -> Array:
        """log(x - edge), or `LOG_ZERO`; and 0 for an edge at infinity."""
        finite = jnp.isfinite(edge)
        gap = safe_log(
            jnp.where(finite & (edge != self.low), self.x - jnp.where(finite, edge, 0.0), 1.0)
        )
        return jnp.where(finite & (edge == self.low), self.log_above, gap)

    def log_before(self, edge: Array) -> Array:
        return self.signed(jnp.array(-1.0)).log_past(-edge)

    def coordinate(self, support: Support, shift: Array) -> tuple[Array, Bool[Array, "..."]]:
        """The coordinate of x - shift on `support`, and which points lie inside it."""
        above, below = self.log_past(shift + support.low), self.log_before(shift + support.high)
        inside, finite = ~is_log_zero(above) & ~is_log_zero(below), jnp.isfinite(support.high)
        w = above - below + jnp.log(jnp.where(finite, support.high, 1.0))
        return jnp.where(inside, w, 0.0), inside
