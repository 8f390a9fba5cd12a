"""The Laplace transform of a table where its integrand oscillates too fast for a quadrature.

On a short enough stretch the density is a polynomial in x, and a polynomial times an exponential
has an integral in closed form, by parts. So the cost does not grow with the frequency.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from .._jax.tracing import frozen
from .._math import legendre
from .._math.logspace import LOG_RANGE, clamp
from .._tables.chart import AnyChart
from .._tables.table import Table

# A panel is cut into this many stretches, on each of which x changes by a small factor.
_CUTS = np.linspace(0.0, 1.0, 33)
# Up to this phase over half a stretch the Gauss rule has 12 digits, and from there on the sum by
# parts has.
GAUSS_PHASE = 9.0
# Further out than this, the exponent of a decaying factor could overflow.
FURTHEST = 1e150
# From the values at the nodes to all the derivatives at both ends.
_AT_ENDS = np.array(
    [
        [
            np.polynomial.legendre.legval(
                end, np.polynomial.legendre.legder(legendre.TO_LEGENDRE.T, k)
            )
            for k in range(legendre.ORDER)
        ]
        for end in (-1.0, 1.0)
    ]
)


def transform(chart: AnyChart, table: Table, s: Complex[Array, ""]) -> tuple[Array, Array]:
    """The integral of exp(-s x) against the table, and its absolute error."""
    edges = table.edges[:-1, None] + jnp.diff(table.edges)[:, None] * _CUTS
    left, right = edges[:, :-1].ravel(), edges[:, 1:].ravel()
    middle = (left + right) / 2
    own = chart.places(middle).column()

    def distances(u: Array) -> Array:
        logs = own.log_distance + own.sign * (u - middle[:, None])
        return jnp.exp(clamp(logs, -LOG_RANGE, np.log(FURTHEST)))

    def factor(d: Array) -> Array:
        exponent = -s * (own.at + (own.margin + own.nudge + own.sign * d))
        return jnp.exp(jnp.where(exponent.real < LOG_RANGE, exponent, LOG_RANGE))

    u = legendre.nodes_between(left, right)
    terms = jnp.exp(table.inner(u.ravel()).reshape(u.shape)) * factor(distances(u))
    slow = (right - left) / 2 * (terms @ legendre.WEIGHTS)

    ends = distances(jnp.column_stack([left, right]))
    half = own.sign[:, 0] * (ends[:, 1] - ends[:, 0]) / 2
    is_fast = jnp.abs(frozen(s * half)) > GAUSS_PHASE
    d = legendre.nodes_between(*ends.T)
    u = middle[:, None] + own.sign * (jnp.log(d) - own.log_distance)
    values = jnp.where(is_fast[:, None], jnp.exp(table.inner(u.ravel()).reshape(u.shape)), 0.0)
    values *= half[:, None] / d
    inverse = 1 / jnp.where(is_fast, s * half, 1.0)
    powers = jnp.cumprod(jnp.broadcast_to(inverse[:, None], values.shape), axis=1)
    sums = jnp.einsum("ekj,nj,nk->ne", _AT_ENDS, values, powers) * factor(ends)
    doubts = legendre.roughness(values @ legendre.TO_LEGENDRE) * jnp.abs(factor(ends)).max(axis=1)
    return jnp.where(is_fast, sums[:, 0] - sums[:, 1], slow).sum(), frozen(doubts.sum())
