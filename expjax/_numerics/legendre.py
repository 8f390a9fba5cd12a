"""Polynomials on panels: the Gauss rule and the changes of basis, built once at import."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import legendre

# Sixteen nodes fill whole vector registers and reach rounding error on about twenty panels.
ORDER = 16

NODES, WEIGHTS = legendre.leggauss(ORDER)
TO_LEGENDRE = np.linalg.inv(legendre.legvander(NODES, ORDER - 1)).T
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


def horner(powers: Float[Array, "... order"], t: Float[Array, "..."]) -> Float[Array, "..."]:
    value = powers[..., -1]
    for k in range(powers.shape[-1] - 2, -1, -1):
        value = value * t + powers[..., k]
    return value


def derivative(powers: Float[Array, "... order"]) -> Float[Array, "... lower"]:
    return powers[..., 1:] * jnp.broadcast_to(np.arange(1.0, ORDER), powers[..., 1:].shape)
