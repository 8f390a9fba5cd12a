"""Moments and loss measures of one distribution: exact where known, else integrated."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._calculus import expectation, integrands, summaries
from .._calculus.expectation import Converged
from .._calculus.outline import ABOVE, AT_ZERO, BELOW, Outline
from .._calculus.probabilities import Covered
from .._checks import nan_unless, require
from .._jax.control import if_any, select
from .._jax.joining import stack
from .._jax.kernels import glue
from .._jax.tracing import constant, frozen, is_constant, on_host, where_constant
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


class _Raw(NamedTuple):
    """The moments `factors * exp(logs)`, which stand for anything where they do not exist."""

    logs: Array
    factors: Array
    exist: Bool[Array, " n"]
    converged: Bool[Array, " n"]


def _raw_moments(one: Core, k: Float[Array, " n"]) -> _Raw:
    exist = one._outline().has_moment(k)
    if not is_constant([exist], [True]):
        k = jnp.where(exist, k, 0.0)
    logs, known = one._log_moment(k)
    known, ones = on_host(known), constant(np.ones(k.shape))
    missing = ~known if is_constant([known], [True]) else ~known & exist

    def integrate() -> tuple[Array, Array, Array]:
        units, values, good = summaries.raw_moments(one._measure(), jnp.where(missing, k, 0.0))
        return jnp.where(missing, units, logs), jnp.where(missing, values, 1.0), good | ~missing

    logs, factors, converged = if_any(missing, integrate, (logs, ones, ones > 0))
    return _Raw(logs, factors, exist, converged)


def _infinity(outline: Outline, k: Array) -> Array:
    """A moment that does not exist. An odd one has the sign of the one side that lacks it."""
    k, indices = on_host(k), outline.indices
    near = (k <= -indices[AT_ZERO]) | ((k < 0) & outline.atoms.at_zero)
    above = (k >= indices[ABOVE]) | (near & (outline.highest() > 0))
    below = (k % 2 == 1) & ((k >= indices[BELOW]) | (near & (outline.lowest() < 0)))
    return where_constant(below, where_constant(above, np.nan, -np.inf), np.inf)


@glue(shared=True)
def _from_logs(raw: _Raw, k: Array, infinity: Array) -> Array:
    value = raw.factors * jnp.exp(raw.logs)
    # The zeroth moment is 1, and still changes with its order.
    return jnp.where(raw.exist, value / jnp.where(k == 0, frozen(value), 1.0), infinity)


def moment(one: Core, k: Float[Array, " n"]) -> Converged:
    orders, outline = on_host(k), one._outline()
    is_defined = (orders == orders.round()) | (outline.lowest() >= 0)
    message = (
        "A variable that can be negative has only moments of whole orders; for others take abs(X)"
    )
    require(is_defined, message, orders)
    raw = _raw_moments(one, k)
    return nan_unless(is_defined, _from_logs(raw, k, _infinity(outline, k))), raw.converged


def _central_moments(one: Core, highest: int) -> tuple[Array, Array, Array]:
    """A unit, the central moments 2 to 4 in it, and whether they converged."""
    orders, is_signed = np.arange(1.0, 5.0), one._outline().lowest() < 0
    usable = (one._outline().has_moment(constant(orders)) & (orders <= highest))[1:]
    if is_constant([is_signed], [True]):
        raw = _raw_moments(one, constant([1.0]))
        return summaries.central_moments(
            one._measure(), (raw.factors * jnp.exp(raw.logs))[0], usable
        )
    raw = _raw_moments(one, constant(orders * (orders <= highest)))
    mean = raw.factors[0] * jnp.exp(raw.logs[0])
    logs = raw.logs + jnp.log(jnp.where(is_signed, 1.0, raw.factors))
    a, b, c = jnp.expm1(jnp.where(usable & ~is_signed, logs[1:] - orders[1:] * logs[0], 1.0))
    from_raw = mean, stack([a, b - 3 * a, c - 4 * b + 6 * a]), raw.converged.all()

    def integrate() -> tuple[Array, Array, Array]:
        integrated = summaries.central_moments(one._measure(), mean, usable)
        lost_digits = RAW_ROUNDING * (1 + jnp.abs(logs[0])) > ACCEPT * jnp.abs(a) ** (highest / 2)
        return select(
            is_signed | ((a < NARROW) & (integrated[2] | lost_digits)), integrated, from_raw
        )

    return if_any(is_signed | (a < NARROW), integrate, from_raw)


def _or_infinity(outline: Outline, order: int, value: Array) -> Array:
    """`value`, if the central moment of this order exists. Without a mean it has no meaning."""
    orders = constant([1.0, order])
    exist, (mean, own) = outline.has_moment(orders), _infinity(outline, orders)
    return jnp.where(exist[1], value, jnp.where(mean == mean, own, jnp.nan))


def deviation(one: Core, power: int) -> Converged:
    """The standard deviation to the given power."""
    unit, central, converged = _central_moments(one, 2)
    exists = one._outline().has_moment(constant(2.0))
    value = (unit * jnp.sqrt(jnp.where(exists, central[0], 1.0))) ** power
    return _or_infinity(one._outline(), 2, value), converged | ~exists


def standardised(one: Core, order: int) -> Converged:
    _, central, converged = _central_moments(one, order)
    exists = one._outline().has_moment(constant(2.0))
    value = _or_infinity(one._outline(), order, central[order - 2] / central[0] ** (order / 2))
    return jnp.where(exists, value, jnp.nan), converged | ~exists


def _layer(one: Core, levels: Array, side: int) -> Converged:
    safe = jnp.where(jnp.isfinite(levels), levels, 1.0)
    return summaries.layer_means(one._measure(), safe, constant(side))


def stop_loss(one: Core, levels: Float[Array, " n"]) -> Converged:
    finite, has_mean = jnp.isfinite(levels), one._outline().indices[ABOVE] > 1
    value, converged = _layer(one, levels, 1)
    failed = ~converged & finite & has_mean

    def from_the_mean() -> Converged:
        """A tail that is too heavy to integrate holds much of the mean, so little cancels."""
        (mean, has_converged), (below, good) = moment(one, constant([1])), _layer(one, levels, 0)
        usable = failed & good & has_converged & (mean - below > LEAST_SHARE_OF_MEAN * abs(mean))
        return jnp.where(usable, mean - below, value), converged | usable

    value, converged = if_any(failed, from_the_mean, (value, converged))
    value = jnp.where(finite, jnp.where(has_mean, value, jnp.inf), larger(-levels, 0.0))
    return value, converged | ~finite | ~has_mean


def _mean_where(one: Core, wanted: Array, otherwise: Converged) -> Converged:
    def with_mean() -> Converged:
        mean, converged = moment(one, constant([1.0]))
        return jnp.where(wanted, mean, otherwise[0]), jnp.where(wanted, converged, otherwise[1])

    return if_any(wanted, with_mean, otherwise)


def limited_mean(one: Core, levels: Float[Array, " n"]) -> Converged:
    (value, converged), exists = _layer(one, levels, 0), one._outline().indices[BELOW] > 1
    value = jnp.where(jnp.isfinite(levels), jnp.where(exists, value, -jnp.inf), levels)
    return _mean_where(one, levels == np.inf, (value, converged | ~exists | ~jnp.isfinite(levels)))


def tail_value_at_risk(one: Core, p: Float[Array, " n"]) -> Converged:
    level = one._quantile(jnp.where(p == 0, 0.5, p), above=False)[0]
    excess, converged = stop_loss(one, level)
    value = level + jnp.where(p < 1, excess, 0.0) / jnp.where(p < 1, 1 - p, 1.0)
    return _mean_where(one, p == 0, (value, converged))


def hazard(one: Core, x: Float[Array, " n"]) -> Covered:
    (log_pdf, has_pdf), (log_sf, has_sf) = one._logpdf(x), one._probability(x, above=True, log=True)
    # Far out both logarithms are so large that their difference has no digits.
    far = (log_sf < HUGE_LOG) & (log_sf > -np.inf)

    def from_the_slope() -> Array:
        w, log_stretch, *_ = one._frame().chart.coordinate(x)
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
    return integrands.expect(one._measure(), u, points, level)


def laplace(one: Core, s: Array) -> Converged:
    value, converged = summaries.laplace(one._measure(), s)
    if not jnp.iscomplexobj(s):
        return value, converged

    def by_parts() -> Converged:
        other, usable = summaries.oscillating_laplace(one._measure(), jnp.where(converged, 1j, s))
        return jnp.where(converged, value, other), converged | usable

    return if_any(~converged, by_parts, (value, converged))
