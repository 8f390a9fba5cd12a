"""Polynomials on panels: the Gauss rule and the changes of basis, built once at import."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import legendre

# Sixteen nodes fill whole vector registers and reach rounding error on about twenty panels.
ORDER = 16

NODES, WEIGHTS = legendre.leggauss(ORDER)
TO_LEGENDRE = np.linalg.inv(legendre.legvander(NODES, ORDER - 1)).T
# Points just inside both ends of a panel, which catch a jump that falls past the last node.
ENDS = np.array([-1.0, 1.0]) * (1 - 1e-9)
# The nodes and then those points, as shares of the panel.
SHARES = (np.append(NODES, ENDS) + 1) / 2
TO_ENDS = TO_LEGENDRE @ legendre.legvander(ENDS, ORDER - 1).T
# From the values at the nodes, on the right, to those at the nodes of either half.
TO_HALVES = np.array(
    [legendre.legvander((NODES + side) / 2, ORDER - 1) @ TO_LEGENDRE.T for side in (-1, 1)]
)
_TO_POWERS = np.array(
    [np.pad(legendre.leg2poly(np.eye(ORDER)[k]), (0, ORDER - 1 - k)) for k in range(ORDER)]
)


def nodes_between(
    left: Float[Array, "*panels"], right: Float[Array, "*panels"]
) -> Float[Array, "*panels order"]:
    offsets = jnp.broadcast_to((NODES + 1) / 2, (*left.shape, ORDER))
    return left[..., None] + (right - left)[..., None] * offsets


def series_of_changes(values: Float[Array, "*panels order"]) -> Float[Array, "*panels order"]:
    """The Legendre series of the values less the first, whose size would bring rounding error."""
    return (values - values[..., :1]) @ TO_LEGENDRE


def power_series(series: Float[Array, "*panels order"]) -> Float[Array, "*panels order"]:
    return series @ _TO_POWERS


def roughness(series: Float[Array, "*panels order"]) -> Float[Array, "*panels"]:
    """The size of the last two coefficients, since symmetry can silence either one."""
    return jnp.abs(series[..., -1]) + jnp.abs(series[..., -2])
