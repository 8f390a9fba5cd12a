"""The terms that peak far to the right of a window, as one power series.

Without it each window would evaluate the terms of all earlier ones.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._jax.indexing import rows_at
from .._jax.polynomials import monomials
from .._jax.tracing import mixing_dtypes
from .terms import Terms

# A term is distant once its exponent times x is under the first. So many powers then hold it to
# rounding.
SMALL_EXPONENT, POWERS = 0.5, 16
# The most terms that join in one step. The rest wait for the next.
JOINING = 16

_DEGREES = np.arange(float(POWERS))
_FACTORIALS = np.array([float(math.factorial(degree)) for degree in range(POWERS)])


def basis(x: Float[Array, " n"], power: Array) -> Float[Array, "powers n"]:
    return jnp.exp((power + _DEGREES)[:, None] * jnp.log(x)[None])


class Distant(NamedTuple):
    """The first `count` slots of a sum are `series @ basis(x, alpha - tilt)`, for x up to 1.

    x is in units of the window's right end.
    """

    series: Float[Array, " powers"]
    count: Int[Array, ""]  # type: ignore[assignment]

    @staticmethod
    def none() -> "Distant":
        return Distant(jnp.zeros(POWERS), jnp.zeros((), int))

    @mixing_dtypes
    def moved(self, terms: Terms, tilt: Array, top: Array, stride: Array) -> "Distant":
        """For the window that ends at exp(`top`), `stride` further left than the last."""
        slots, power = self.count + np.arange(JOINING), terms.alpha - tilt
        peaks, twists, amplitudes = (rows_at(field, slots) for field in terms[1:4])
        rates = terms.alpha * lax.complex(jnp.ones(JOINING), twists)
        exponents = rates * jnp.exp(top - peaks)
        waits = (slots >= terms.count) | ~(jnp.abs(exponents) < SMALL_EXPONENT)
        joined = jnp.min(jnp.where(waits, np.arange(JOINING), JOINING))
        parts = (amplitudes * jnp.exp(power * (top - peaks) + rates))[:, None] * monomials(
            -exponents, POWERS
        )
        added = jnp.where(np.arange(JOINING)[:, None] < joined, parts.real, 0.0).sum(axis=0)
        kept = self.series * jnp.exp(-stride * (power + _DEGREES))
        return Distant(kept + added / _FACTORIALS, self.count + joined)
