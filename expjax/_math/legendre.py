"""Polynomials on panels: the Gauss rule and the changes of basis, built once at import."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float
from numpy.polynomial import legendre

# Sixteen nodes fill whole vector registers and reach rounding error on about twenty panels.
ORDER = 16

NODES, WEIGHTS = legendre.leggauss(ORDER)
TO_LEGENDRE = np.linalg.inv(legendre.legvander(NODES, ORDER - 1)).T
# Points just inside both ends of a panel, which catch a jump that falls past the last node.
ENDS = np.array([-1.0, 1.0]) * (1 - 1e-9)
TO_ENDS = TO_LEGENDRE @ legendre.legvander(ENDS, ORDER - 1).T
_TO_POWERS = np.array(
    [np.pad(legendre.leg2poly(np.eye(ORDER)[k]), (0, ORDER - 1 - k)) for k in range(ORDER)]
)


def nodes_between(
    left: Float[Array, "*panels"], right: Float[Array, "*panels"]
) -> Float[Array, "*panels order"]:
    offsets = jnp.broadcast_to((NODES + 1) / 2, (*left.shape, ORDER))
    return left[..., None] + (right - left)[..., None] * offsets


def legendre_series(values: Float[Array, "*panels order"]) -> Float[Array, "*panels order"]:
    # Without its mean, a large value leaves no rounding error in the high coefficients.
    mean = jnp.mean(values, axis=-1, keepdims=True)
    return ((values - mean) @ TO_LEGENDRE).at[..., :1].add(mean)


def power_series(series: Float[Array, "*panels order"]) -> Float[Array, "*panels order"]:
    return series @ _TO_POWERS


def roughness(series: Float[Array, "*panels order"]) -> Float[Array, "*panels"]:
    """The size of the last two coefficients, since symmetry can silence either one."""
    return jnp.abs(series[..., -1]) + jnp.abs(series[..., -2])


@jax.custom_jvp
def horner(powers: Float[Array, "... order"], t: Float[Array, "..."]) -> Float[Array, "..."]:
    value = powers[..., -1] + jnp.zeros_like(t)
    for k in range(powers.shape[-1] - 2, -1, -1):
        value = value * t + powers[..., k]
    return value


def _horner_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # One contraction, whose transpose compiles to a few kernels where Horner's takes fifty.
    (powers, t), (d_powers, d_t) = primals, tangents
    value, parts = horner(powers, t), []
    if not isinstance(d_powers, SymbolicZero):
        degrees, square = np.arange(powers.shape[-1]), jnp.asarray(t)[..., None]
        monomials = jnp.ones_like(square)
        for bit in range(int(degrees[-1]).bit_length()):
            monomials, square = monomials * jnp.where(degrees >> bit & 1, square, 1.0), square**2
        parts.append(jnp.einsum("...k,...k->...", d_powers, monomials))
    if not isinstance(d_t, SymbolicZero):
        parts.append(horner(derivative(powers), t) * d_t)
    return value, sum(parts[1:], parts[0])


horner.defjvp(_horner_jvp, symbolic_zeros=True)


def derivative(powers: Float[Array, "... order"]) -> Float[Array, "... lower"]:
    degrees = np.arange(1.0, powers.shape[-1])
    return powers[..., 1:] * jnp.broadcast_to(degrees, powers[..., 1:].shape)
