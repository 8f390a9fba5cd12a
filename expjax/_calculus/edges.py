"""The limits of a density at the two edges of its support."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float

from .._jax.derivatives import by_jacobian
from .._jax.joining import stack
from .._jax.kernels import glue
from .._math.extrapolation import extrapolate
from .._math.logspace import clamp, is_log_zero
from .._tables.table import OUTWARD
from .outline import AT_ZERO, Outline, same_index

# Samples on the way to an edge. Wide steps separate slow powers, and short ones avoid fast powers.
SAMPLES, STEPS = 13, np.array([8.0, 5.0, 3.0, 1.5])
_INWARD = STEPS[:, None] * np.arange(SAMPLES - 1.0, -1.0, -1.0)[None, :]
# Estimates of a limit must agree this well, a tenth of what is promised for `logpdf`.
SETTLED = 1e-7
# A density that has not settled and still changes by this power of the distance goes on doing so.
PLAIN_POWER = 0.1
# A polynomial in the coordinate shows as a difference above the first, then one under the second.
CLEAR_DIFFERENCE, ROUNDED_DIFFERENCE = 1e-4, 1e-10
# Samples further than this from the last, in their logarithm, say nothing of a finite limit.
LOG_RANGE = 40.0


def _is_polynomial(values: Float[Array, " samples"]) -> Bool[Array, ""]:
    stencils = [np.diff(np.eye(SAMPLES), order)[:, -1] for order in range(1, SAMPLES)]
    sizes = jnp.abs(np.array(stencils) @ values)
    return jnp.any((sizes[:-1] > CLEAR_DIFFERENCE) & (sizes[1:] < ROUNDED_DIFFERENCE))


def _limit(logs: Float[Array, "steps samples"], no_power: Bool[Array, ""]) -> Float[Array, ""]:
    """With `no_power`, the density is known not to vanish or diverge as a power."""
    last = logs[0, -1]
    values = jnp.exp(clamp(logs - last, -LOG_RANGE, LOG_RANGE))
    limit, error = extrapolate(values)
    values = lax.stop_gradient(values)
    slope = -jnp.log(values[-1, -2]) / STEPS[-1]
    # A growing exponential also has a "limit", which lies behind the samples.
    behind = jnp.sign(slope) * (limit - 1) < -SETTLED
    finite = (error < SETTLED * limit) & (limit > SETTLED) & (no_power | ~behind)
    power = (jnp.abs(slope) > PLAIN_POWER) | ((error < SETTLED) & (behind | (limit <= SETTLED)))
    endless = (power & ~no_power) | _is_polynomial(values[-2])
    otherwise = jnp.where(endless, slope * jnp.inf, jnp.nan)
    value = jnp.where(finite, last + jnp.log(jnp.where(finite, limit, 1.0)), otherwise)
    return jnp.where(is_log_zero(last), -jnp.inf, value)


@glue(shared=True)
def log_limits(outline: Outline, density: Partial, far: Float[Array, "2"]) -> Float[Array, "2"]:
    """The limits of the log-density in x, given that the atoms are missed; NaN if not found.

    `density` must be accurate out to the coordinates `far`.
    """
    chart, index = outline.chart, outline.indices[AT_ZERO]
    w = (far[:, None, None] - OUTWARD[:, None, None] * _INWARD[None]).ravel()
    logs = (density(w) + chart.log_stretch(w)).reshape(2, *_INWARD.shape)
    # Only at zero does the outline know the power.
    known = stack(outline.support) == 0
    limits = jax.vmap(partial(by_jacobian, _limit))(logs, known)
    return jnp.where(
        known & ~same_index(index, 1.0), jnp.where(index < 1, jnp.inf, -jnp.inf), limits
    )
