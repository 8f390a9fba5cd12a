"""The curves along which two densities are integrated to give a sum or a product.

For each coordinate z of the result, a curve runs through the pairs (v, w) of coordinates of the
operands that give z. Its parameter s covers the whole line. These two are for operands on (0, inf),
where they are much cheaper than the curve in `hyperbola.py`.
"""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._math.logspace import (
    LOG_ZERO,
    log_difference,
    log_one_plus_exp,
)

NEVER = -LOG_ZERO
IS_FIRST = np.array([[True], [False]])
# Where a curve turns, stretches are kept short. A turn has width 1 and fades like exp(-|s|); it
# still matters at s = 14 when an operand is as narrow as 1e-5, and is lost in rounding at this.
END_OF_TURN = 36.0
# A stretch that starts d past a turn ends by the larger slope * d + offset of these two lines.
_STRETCH_LINES = (1.15, 2.5), (2.7, -18.0)


def by_operand(first: Float[Array, " n"], second: Float[Array, " n"]) -> Float[Array, "2 n"]:
    """`stack`, in a form that XLA fuses and vectorises."""
    return jnp.where(IS_FIRST, first[None], second[None])


def next_break(s: Array, *turns: Array | float) -> Array:
    """How far a stretch that starts at `s` may go."""
    limit = jnp.full_like(s, NEVER)
    for turn in turns:
        d = s - turn
        near, far = (jnp.where(d < 0, (d + b) / a, a * d + b) for a, b in _STRETCH_LINES)
        end = turn + jnp.maximum(jnp.maximum(near, far), -END_OF_TURN)
        limit = jnp.where((d < END_OF_TURN) & (end > s) & (end < limit), end, limit)
    return limit


class ProductCurve(NamedTuple):
    """v + w = z, for operands on (0, inf)."""

    z: Float[Array, "..."]

    def at(self, s: Array) -> tuple[Array, Array, Array]:
        return s, self.z - s, jnp.zeros_like(s)

    def where(self, both: Array) -> Array:
        return jnp.where(IS_FIRST, both, self.z[None] - both)

    def turns(self) -> tuple:
        return ()

    def forward(self) -> np.ndarray:
        return IS_FIRST


class SumCurve(NamedTuple):
    """exp(v) + exp(w) = exp(z) with s = v - w, for operands on (0, inf)."""

    z: Float[Array, "..."]

    def at(self, s: Array) -> tuple[Array, Array, Array]:
        larger = self.z - log_one_plus_exp(jnp.where(s < 0, s, -s))
        v, w = jnp.where(s < 0, larger + s, larger), jnp.where(s < 0, larger, larger - s)
        return v, w, jnp.zeros_like(s)

    def where(self, both: Array) -> Array:
        return log_difference(self.z[None] - both, 0.0) * np.where(IS_FIRST, -1.0, 1.0)

    def turns(self) -> tuple:
        return (0.0,)

    def forward(self) -> np.ndarray:
        return IS_FIRST


PlainCurve = ProductCurve | SumCurve


class Curve(Protocol):
    """A pytree of curves, one for each point of the result."""

    def at(self, s: Array) -> tuple[Array, Array, Array]:
        """v, w and the logarithm of the Jacobian."""

    def where(self, both: Float[Array, "2 n"]) -> Float[Array, "2 n"]:
        """The s at which v is the first row, and that at which w is the second."""

    def turns(self) -> tuple:
        """The values of s around which the curves bend."""

    def forward(self) -> Bool[Array | np.ndarray, "2 n"]:
        """Whether the curves pass the panels of each table in their order."""
