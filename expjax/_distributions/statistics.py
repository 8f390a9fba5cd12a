"""Moments and loss measures of one distribution: exact where known, else integrated."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._calculus import expectation, summaries
from .._calculus.expectation import Converged
from .._calculus.probabilities import Covered
from .._checks import nan_unless, require
from .._jax.control import if_any, select
from .._jax.joining import stack
from .._jax.kernels import glue
from .._jax.tracing import constant, frozen, is_constant, on_host
from .._math.logspace import larger
from .._math.quadrature import ACCEPT
from .._tables.cumulative import far_log_hazard
from .core import Core

# Below this squared coefficient of variation, raw moments lose over 4 digits of the kurtosis.
NARROW = 1e-2
# The error of a central moment from raw ones, for each unit of their logarithm.
RAW_ROUNDING = 1e-14
# A premium that is found as a difference keeps eight digits down to this share of the mean.
LEAST_SHARE_OF_MEAN = 1e-5
# Below this log-probability no table is in use, and rounding in a difference of logs passes 1e-13.
HUGE_LOG = -1e3


def _log_moments(one: Core, k: Float[Array, " n"]) -> tuple[Array, Array, Array]:
    """The logarithms (0 where the moment is infinite), which are finite, and which converged."""
    exists = one._outline().has_moment(k)
    if not is_constant([exists], [True]):
        k = jnp.where(exists, k, 0.0)
    logs, known = one._log_moment(k)
    known = on_host(known)
    missing = ~known if is_constant([known], [True]) else ~known & exists

    def integrate() -> Converged:
        value, good = summaries.log_moments(one._measure(), jnp.where(missing, k, 0.0))
        return jnp.where(missing, value, logs), good | ~missing

    logs, converged = if_any(missing, integrate, (logs, constant(np.ones(k.shape), bool)))
    return logs, exists, converged


@glue(shared=True)
def _from_logs(logs: Array, k: Array, exists: Array) -> Array:
    # The zeroth moment is 1, and still changes with its order.
    return jnp.where(exists, jnp.exp(logs - jnp.where(k == 0, frozen(logs), 0.0)), jnp.inf)


def moment(one: Core, k: Float[Array, " n"]) -> Converged:
    logs, exists, converged = _log_moments(one, k)
    return _from_logs(logs, k, exists), converged


def central_moments(one: Core, highest: int) -> tuple[Array, Array, Array, Array]:
    """A unit, the central moments 2 to 4 in it, which raw moments exist, and convergence."""
    wanted = np.arange(1, 5) <= highest
    logs, exists, converged = _log_moments(one, constant(wanted * np.arange(1, 5)))
    mean, usable = jnp.exp(logs[0]), (exists & wanted)[1:]
    a, b, c = jnp.expm1(jnp.where(usable, logs[1:] - np.arange(2.0, 5.0) * logs[0], 1.0))
    raw = mean, stack([a, b - 3 * a, c - 4 * b + 6 * a]), converged.all()

    def integrate() -> tuple[Array, Array, Array]:
        integrated = summaries.central_moments(one._measure(), mean, usable)
        lost_digits = RAW_ROUNDING * (1 + jnp.abs(logs[0])) > ACCEPT * jnp.abs(a) ** (highest / 2)
        return select((a < NARROW) & (integrated[2] | lost_digits), integrated, raw)

    unit, central, converged = if_any(a < NARROW, integrate, raw)
    return unit, central, exists, converged


def deviation(one: Core, power: int) -> Converged:
    """The standard deviation to the given power."""
    unit, central, exists, converged = central_moments(one, 2)
    return jnp.where(exists[1], (unit * jnp.sqrt(central[0])) ** power, jnp.inf), converged


def standardised(one: Core, order: int) -> Converged:
    _, central, exists, converged = central_moments(one, order)
    value = central[order - 2] / central[0] ** (order / 2)
    return jnp.where(exists[order - 1], value, jnp.where(exists[1], jnp.inf, jnp.nan)), converged


def _layer(one: Core, levels: Array, side: int) -> Converged:
    safe = jnp.where(jnp.isfinite(levels), levels, 1.0)
    return summaries.layer_means(one._measure(), safe, constant(side))


def stop_loss(one: Core, levels: Float[Array, " n"]) -> Converged:
    finite, has_mean = jnp.isfinite(levels), one._outline().has_moment(jnp.ones(()))
    value, converged = _layer(one, levels, 1)
    failed = ~converged & finite & has_mean

    def from_the_mean() -> Converged:
        """A tail that is too heavy to integrate holds much of the mean, so little cancels."""
        (mean, has_converged), (below, good) = (
            moment(one, constant([1])),
            _layer(one, levels, 0),
        )
        usable = failed & good & has_converged & (mean - below > LEAST_SHARE_OF_MEAN * mean)
        return jnp.where(usable, mean - below, value), converged | usable

    value, converged = if_any(failed, from_the_mean, (value, converged))
    value = jnp.where(finite, jnp.where(has_mean, value, jnp.inf), larger(-levels, 0.0))
    return value, converged | ~finite | ~has_mean


def shortfall(one: Core, levels: Float[Array, " n"]) -> Converged:
    """E[max(level - X, 0)]."""
    finite, (value, converged) = jnp.isfinite(levels), _layer(one, levels, -1)
    return jnp.where(finite, value, larger(levels, 0.0)), converged | ~finite


def limited_mean(one: Core, levels: Float[Array, " n"]) -> Converged:
    finite, (value, converged) = jnp.isfinite(levels), _layer(one, levels, 0)
    mean, has_converged = moment(one, constant([1]))
    value = jnp.where(finite, value, jnp.where(levels > 0, mean, levels))
    return value, jnp.where(finite, converged, has_converged)


def tail_value_at_risk(one: Core, p: Float[Array, " n"]) -> Converged:
    level = one._quantile(p, above=False)[0]
    excess, converged = stop_loss(one, level)
    return level + jnp.where(p < 1, excess, 0.0) / jnp.where(p < 1, 1 - p, 1.0), converged


def hazard(one: Core, x: Float[Array, " n"]) -> Covered:
    (log_pdf, has_pdf), (log_sf, has_sf) = one._logpdf(x), one._probability(x, above=True, log=True)
    # Far out both logarithms are so large that their difference has no digits.
    far = (log_sf < HUGE_LOG) & one._frame().support.contains(x)

    def from_the_slope() -> Array:
        w, log_stretch = one._frame().support.coordinate(x)
        return jnp.where(far, far_log_hazard(one._extended(), w) + log_stretch, log_pdf - log_sf)

    return jnp.exp(if_any(far, from_the_slope, log_pdf - log_sf)), has_pdf & has_sf


def mode(one: Core) -> Converged:
    return summaries.mode(one._measure())


def entropy(one: Core) -> Converged:
    atomless = ~one._outline().atoms.exist
    require(atomless, "A distribution with an atom has no entropy")
    value, converged = summaries.entropy(one._measure())
    return nan_unless(atomless, value), converged


def expect(one: Core, u: Callable[[Array], Any], points: Array) -> Converged:
    # The tail of a result is extrapolated from the integrand, which knows its own error.
    level = np.inf if one._results() else expectation.DEEP_LEVEL
    return expectation.expect(one._measure(), u, points, level=level)
