"""Moments and loss measures of one distribution: exact where known, else integrated."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float

from .._calculus import expectation, probabilities, summaries
from .._calculus.expectation import Converged
from .._calculus.law import Law
from .._jax.compiling import constant, kernel
from .._jax.control import if_any, known_true
from .._math.logspace import larger
from .core import Core

# Below this squared coefficient of variation, raw moments lose over 4 digits of the kurtosis.
NARROW = 1e-2


@kernel
def _integrated(law: Law, density: Partial, k: Array, deep: ArrayLike) -> Converged:
    return lax.map(lambda order: expectation.integrated_log_moment(law, density, order, deep), k)


def _log_moments(one: Core, k: Float[Array, " n"]) -> tuple[Array, Array, Array]:
    """The logarithms (0 where the moment is infinite), which are finite, and which converged."""
    exists = one._outline().has_moment(k)
    k = jnp.where(exists, k, 0.0)
    logs, known = one._log_moment(k)
    converged = jnp.ones(k.shape, bool)
    if not known_true(known):
        known = known | (k == 0)

        def integrate() -> Converged:
            orders = jnp.where(known, 0.0, k)
            value, good = _integrated(one._law(), one._density(), orders, one._is_exact())
            return jnp.where(known, logs, value), good | known

        logs, converged = if_any(~known, integrate, (logs, converged))
    return jnp.where(k == 0, 0.0, logs), exists, converged


def moment(one: Core, k: Float[Array, " n"]) -> Converged:
    logs, exists, converged = _log_moments(one, k)
    return jnp.where(exists, jnp.exp(logs), jnp.inf), converged


def _central(one: Core, highest: int) -> tuple[Array, Array, Array, Array]:
    """The mean, the moments 2 to 4 of X / mean - 1, which raw moments exist, and convergence."""
    wanted = np.arange(1, 5) <= highest
    logs, exists, converged = _log_moments(one, constant(wanted * np.arange(1, 5)))
    mean, usable = jnp.exp(logs[0]), (exists & wanted)[1:]
    a, b, c = jnp.expm1(jnp.where(usable, logs[1:] - np.arange(2, 5) * logs[0], 1.0))
    raw = jnp.stack([a, b - 3 * a, c - 4 * b + 6 * a])

    def integrate() -> Array:
        value, good = summaries.relative_central_moments(one._law(), one._density(), mean, usable)
        return jnp.where(good & usable & (a < NARROW), value, raw)

    return mean, if_any(a < NARROW, integrate, raw), exists, converged.all()


def spread(one: Core, power: int) -> Converged:
    """The standard deviation to the given power."""
    mean, central, exists, converged = _central(one, 2)
    return jnp.where(exists[1], (mean * jnp.sqrt(central[0])) ** power, jnp.inf), converged


def standardised(one: Core, order: int) -> Converged:
    _, central, exists, converged = _central(one, order)
    value = central[order - 2] / central[0] ** (order / 2)
    return jnp.where(exists[order - 1], value, jnp.where(exists[1], jnp.inf, jnp.nan)), converged


def stop_loss(one: Core, levels: Float[Array, " n"]) -> Converged:
    finite, has_mean = jnp.isfinite(levels), one._outline().has_moment(jnp.ones(()))
    safe = jnp.where(finite, levels, 1.0)
    value, converged = summaries.excess_mean(one._law(), one._density(), safe)
    value = jnp.where(finite, jnp.where(has_mean, value, jnp.inf), larger(-levels, 0.0))
    return value, converged | ~finite | ~has_mean


def limited_mean(one: Core, levels: Float[Array, " n"]) -> Converged:
    finite = jnp.isfinite(levels)
    safe = jnp.where(finite, levels, 1.0)
    value, converged = summaries.limited_mean(one._law(), one._density(), safe)
    mean, has_converged = moment(one, constant([1]))
    value = jnp.where(finite, value, jnp.where(levels > 0, mean, levels))
    return value, jnp.where(finite, converged, has_converged)


def tail_value_at_risk(one: Core, p: Float[Array, " n"]) -> Converged:
    level = probabilities.quantile(one._law(), one._tail_density(), p, above=False)
    excess, converged = stop_loss(one, level)
    return level + jnp.where(p < 1, excess, 0.0) / jnp.where(p < 1, 1 - p, 1.0), converged
