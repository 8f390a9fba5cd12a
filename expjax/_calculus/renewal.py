"""The renewal function, by inverting the transform that an exponential sum gives in closed form.

The inversion is a Fourier series with Euler summation.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._expsums.survival import Modes
from .._jax.kernels import kernel

# The series adds exp(-DAMPING) of the function at 5 t, and magnifies rounding by exp(DAMPING / 4).
DAMPING = 26.0
# Its terms follow about a hundred oscillations; those of a law that a sum can fit fade before that.
TERMS, AVERAGED = 384, 16
_K = np.arange(TERMS)
_POINTS = DAMPING / 4 + 0.5j * np.pi * _K


def _weights(dropped: int) -> np.ndarray:
    """Terms alternate in pairs, and the last partial sums are averaged with binomial weights."""
    shares = np.cumsum([math.comb(AVERAGED, j) for j in range(AVERAGED + 1)])[::-1] / 2**AVERAGED
    pairs = np.concatenate(
        [np.ones(TERMS // 2 - AVERAGED - 1 - dropped), shares, np.zeros(dropped)]
    )
    return np.repeat(pairs, 2) * np.where(_K == 0, 0.5, 1.0) * np.exp(_POINTS) / 2


# A second, shorter sum tells the error of the first.
_WEIGHTS = np.stack([_weights(0), _weights(AVERAGED)])


@kernel()
def expected_count(modes: Modes, t: Float[Array, " n"]) -> tuple[Array, Array]:
    """At positive times, with the error of the inversion."""

    @jax.checkpoint
    def at(t: Array) -> Array:
        return (
            _WEIGHTS @ (t / (_POINTS**2 * modes.transform(jnp.asarray(_POINTS) / t)) - 1 / _POINTS)
        ).real

    values = lax.map(at, t)
    return values[:, 0], jnp.abs(values[:, 0] - values[:, 1])
