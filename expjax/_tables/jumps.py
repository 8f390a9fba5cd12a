"""The jumps that refinement has found in a table, where no break point was known."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._jax.joining import append, concatenate
from .._jax.kernels import glue
from .._math import legendre
from .._math.quadrature import ON_KINK
from .chart import Chart
from .finishing import SLIVER
from .table import OUTWARD, Table, least_trusted

# A smaller step in the density of the coordinate may be noise, and is too small for a derivative to
# miss its promise by.
LEAST_STEP = 1e-6
# No noise makes a step of this share of the density.
CLEAR_STEP = 1e-3
_AT_ENDS = OUTWARD[None] ** np.arange(legendre.ORDER)[:, None]


def _steps(table: Table, known: Float[Array, " n"]) -> Float[Array, " panels-1"]:
    """The sizes of those at the inner edges, but for edges on the `known` coordinates."""
    ends, edges = jnp.exp(table.powers @ _AT_ENDS), table.edges[1:-1]
    is_known = jnp.abs(edges[:, None] - known) <= ON_KINK * (1 + jnp.abs(edges))[:, None]
    counts = (np.arange(edges.size) < table.count - 1) & ~is_known.any(axis=1)
    return jnp.where(counts, jnp.abs(ends[1:, 0] - ends[:-1, 1]), 0.0)


@glue()
def has_other_jumps(table: Table, chart: Chart, *known: Float[Array, " n"]) -> Bool[Array, ""]:
    """One beside an anchor has little mass, but moves faster in the coordinate by as much."""
    steps, edges = _steps(table, concatenate([chart.start, *known])), table.edges[1:-1]
    levels = (table.powers @ _AT_ENDS)[1:, 0]
    is_clear = (steps > CLEAR_STEP * jnp.exp(levels)) & (
        steps > jnp.exp(least_trusted(table.depth))
    )
    log_stretch = chart.log_stretch(append(edges, table.peak()))
    log_speeds = jnp.where(is_clear, jnp.maximum(log_stretch[:-1] - log_stretch[-1], 0.0), 0.0)
    return jnp.any(steps > LEAST_STEP * jnp.exp(-log_speeds))


@glue("count")
def largest_jumps(table: Table, known: Array, *, count: int) -> tuple[Array, Array]:
    """Their coordinates, padded with infinity, and their sizes."""
    steps = _steps(table, known)
    # A sliver that holds a jump has a step at both its edges.
    is_second = append(False, (steps[:-1] > LEAST_STEP) & (jnp.diff(table.edges)[1:-1] < SLIVER))
    sizes, chosen = lax.top_k(jnp.where(is_second, 0.0, steps), count)
    return jnp.where(sizes > LEAST_STEP, table.edges[1:-1][chosen], np.inf), sizes
