"""Values of a function that have cancelled, as those of log(1 + exp(x)) do on their way to 0.

Its slopes mostly keep their digits there, so the values are added up from those.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._jax.joining import append
from .._jax.polynomials import horner
from .._jax.tracing import frozen
from .._math.legendre import SHARES
from .._tables.support import Scalar
from .graphs import LEVEL, Graph
from .partition import NOISE

# Values that stray from their slopes by under this share of a typical value have only cancelled.
CANCELLED = 1e-12


def floor_of(typical: Float[Array, "3"]) -> Scalar:
    """What cancellation may cost a function that has these values in the bulk."""
    sizes = jnp.abs(frozen(typical))
    return CANCELLED * jnp.sort(jnp.where(sizes < np.inf, sizes, 0.0))[1]


def _rises(graph: Graph) -> Float[Array, "segments 18"]:
    return SHARES * horner(graph.rises[:, :1], SHARES)


def straying(graph: Graph, values: Array, slopes: Array) -> Float[Array, " segments"]:
    """How much further the values are from the integral of the slopes than rounding explains."""
    size, scale = (jnp.abs(own).max(axis=1) for own in (slopes, values))
    distance = jnp.abs(graph.values[:, :1] + _rises(graph) - values).max(axis=1)
    return distance - NOISE * scale - 2 * LEVEL * size


def _from_small_end(is_lost: Bool[Array, " segments"], starts: Array, steps: Array) -> Array:
    """The first value of each segment, from that of the first in its run of lost ones."""
    is_first = ~(is_lost & append(False, is_lost[:-1]))
    run = jnp.cumsum(is_first)
    together = run[:, None] == run[None, :]
    before = together & np.tri(run.size, k=-1, dtype=bool)
    return jnp.sum(
        jnp.where(together & is_first[None], starts[None], 0.0)
        + jnp.where(before, steps[None], 0.0),
        axis=1,
    )


def mended(graph: Graph, values: Array, slopes: Array, floor: Scalar) -> Array:
    """The values, with the derivatives that they had."""
    graph, still, slopes = frozen((graph, values, slopes))
    stray, steps = straying(graph, still, slopes), graph.rises.sum(axis=-1)
    is_lost = (stray > 0) & (stray <= floor) & (graph.size > 0)
    grows = graph.end_slopes[:, 1] > graph.end_slopes[:, 0]
    left = _from_small_end(is_lost & grows, still[:, -2], steps[:, 0])
    right = _from_small_end((is_lost & ~grows)[::-1], still[::-1, -1], steps[::-1, 1])[::-1]
    from_right = right[:, None] + (1 - SHARES) * horner(graph.rises[:, 1:], 1 - SHARES)
    better = jnp.where(grows[:, None], left[:, None] + _rises(graph), from_right)
    return jnp.where(is_lost[:, None], better + (values - still), values)
