"""Derivatives of a signed log-density next to its centre.

A side's table is in log x, so there it cannot tell the slope in x from rounding. A polynomial
through points further out takes over. All distances are shares of the size of the bulk.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._jax.kernels import PADDED_LENGTHS, glue
from .._jax.polynomials import horner
from .._jax.tracing import frozen

# A quartic serves this far out, if it misses none of its six points by more than the second.
REACH, SMOOTH = 4e-3, 1e-12
# Otherwise a secant serves this far out, unless the logarithm changes by more than the second.
SECANT_REACH, SINGULAR = 1e-6, 1e-3

_POINTS = np.array([0.05, 0.2, 0.4, 0.6, 0.8, 1.0])
_POWERS = np.vander(_POINTS, 5)
_FIT = np.linalg.pinv(_POWERS)
_ONE_SIDE = np.append(REACH * _POINTS, SECANT_REACH * np.array([0.125, 1.0]))
PROBES = np.resize(np.append(_ONE_SIDE, -_ONE_SIDE), PADDED_LENGTHS[0])


@glue(shared=True)
def change_near(values: Array, u: Float[Array, " n"]) -> tuple[Bool[Array, " n"], Array]:
    """From the log-density at `PROBES`: which points need this, and zeros with its derivatives."""
    values = values[: 2 * _ONE_SIDE.size].reshape(2, -1)
    is_finite = jnp.isfinite(values).all()
    values = jnp.where(is_finite, values, 0.0)
    far, rise = values[:, :-2] - values[:, :1], values[:, -1] - values[:, -2]
    quartics = far @ _FIT.T
    is_smooth = jnp.abs(quartics @ _POWERS.T - far).max() < SMOOTH
    lines = (rise * REACH / (_ONE_SIDE[-1] - _ONE_SIDE[-2]))[:, None] * np.eye(5)[None, 3]
    above, below = jnp.where(is_smooth, quartics, lines)
    reach = jnp.where(is_smooth, REACH, jnp.where(jnp.abs(rise).max() < SINGULAR, SECANT_REACH, 0))
    near = is_finite & (jnp.abs(u) < reach)
    t = jnp.where(near, u, 0.0) / REACH
    share = (1 + jnp.sign(frozen(t))) / 2

    signs = np.where(np.arange(5) % 2, -1.0, 1.0)
    powers = share[:, None] * above[None, ::-1] + (1 - share[:, None]) * (below[::-1] * signs)[None]
    return near, jnp.where(near, horner(powers, t) - horner(powers, frozen(t)), 0.0)
