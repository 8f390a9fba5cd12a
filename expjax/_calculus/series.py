"""The exponential sum of a law: fitting it, its derivatives, and its closed forms."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaln
from jax.tree_util import Partial
from jaxtyping import Array, Complex, Float, Int

from .._expsums import weights
from .._expsums.approximation import fit_sum
from .._expsums.reduction import reduce_sum
from .._expsums.target import Request, Target, survey
from .._expsums.terms import MAX_TERMS, Terms
from .._jax.compiling import (
    FEW_POINTS,
    constant,
    frozen,
    glue,
    glue_for,
    is_traced,
    kernel,
    kernel_of_points,
)
from .._jax.control import if_any, in_large_chunks
from .._jax.derivatives import has_tangent, remembered
from .._math.logspace import LOG_ZERO
from .._tables.support import FULL, Support
from .._tables.table import Table
from .law import Law
from .outline import Atom, without_log_factors

DEFAULT_TOL = 1e-10
# The share of `tol` left to the sum; the rest covers the table and the gaps between checks.
SUM_SHARE = 0.9
# The sum stands in for the table where its relative error is at most this.
TRUSTED_ERROR = 1e-10
# Real terms at zero amplitude that let a derivative leave the span of the sum, as it must at
# round parameters where the sum is very short.
SPARE_TERMS = 160
# Copies of the terms, moved by this share of their width, stand for moving the exponents.
NUDGE = 0.05


class Settings(NamedTuple):
    """What was asked of an exponential sum. `interval` is NaN if none was given."""

    tol: Float[Array, ""] = constant(DEFAULT_TOL)
    max_terms: Int[Array, ""] = constant(MAX_TERMS, int)
    interval: Float[Array, "2"] = constant([np.nan, np.nan])

    @property
    def has_interval(self) -> Array:
        return self.interval[0] >= 0


class Series(NamedTuple):
    """The terms, without derivatives; the error of the whole result; and the peak of x f(x)."""

    terms: Terms
    error: Float[Array, ""]
    peak: Float[Array, ""]


def _log_density(table: Table, atom: Atom, u: Array) -> Array:
    return table.log_density(u) + atom.log_rest


def _log_density_with_edges(table: Table, atom: Atom, support: Support, u: Array) -> Array:
    w, log_jacobian, inside = FULL.translate(u, support)
    return jnp.where(inside, table.log_density(w) + log_jacobian + atom.log_rest, LOG_ZERO)


def _function(law: Law, full: bool | None) -> Partial:
    """log(x f(x)) as a function of log x."""
    if full:
        return Partial(_log_density, law.table, law.outline.atom)
    return Partial(_log_density_with_edges, law.table, law.outline.atom, law.outline.support)


@glue_for("full")
def _target(full: bool | None, law: Law, settings: Settings) -> Target:
    on = settings.has_interval
    probes = law.outline.support.log_point(law.table.samples()[0].ravel())
    bounds = jnp.where(on, jnp.log(settings.interval), jnp.array([-jnp.inf, jnp.inf]))
    # Digits that the table lacks are not worth terms.
    tol = jnp.maximum(SUM_SHARE * settings.tol, jnp.where(on, 0.0, law.table.error))
    request = Request(
        _function(law, full),
        probes,
        without_log_factors(law.outline.indices[0]),
        tol,
        on.astype(float),
        bounds,
        ~law.outline.has_edges(),
    )
    return survey(request)


def target_for(law: Law, settings: Settings) -> Target:
    return _target(law.outline.support.is_full(), *frozen((law, settings)))


@glue
def series_of(terms: Terms, error: Array, target: Target, table_error: Array) -> Series:
    total = jnp.hypot(error, table_error * target.unit)
    total = jnp.where(jnp.isnan(table_error), jnp.nan, total)
    return Series(terms, lax.stop_gradient(total), target.peak)


def fit_series(law: Law, settings: Settings, shortest: bool = False) -> Series:
    """Fit the sum. Whoever gives an interval or a limit wants few terms, so it is then reduced."""
    target = target_for(law, settings)
    fitted = fit_sum(target)

    def shorten() -> tuple[Terms, Array]:
        return reduce_sum(target, *fitted, settings.max_terms)

    wanted = shortest or settings.has_interval | (settings.max_terms < MAX_TERMS)
    return series_of(*if_any(wanted, shorten, fitted), target, law.table.error)


def _density(
    series: Series, settings: Settings, support: Support, log_pdf: Partial, x: Array
) -> Array:
    table_value = jnp.exp(log_pdf(x))
    series, support, points, plain = lax.stop_gradient((series, support, x, table_value))
    trusted = points * plain * TRUSTED_ERROR > series.error * series.peak
    trusted &= (
        (plain < jnp.inf) & ~settings.has_interval & (support.low == 0) & support.contains(points)
    )
    terms = series.terms
    if x.size > FEW_POINTS:
        # Many terms only shape a tail, where the table answers anyway.
        low, high = points.min(initial=jnp.inf, where=trusted), points.max(initial=0, where=trusted)
        terms = terms.within(jnp.log(low), jnp.log(high), series.error * series.peak / MAX_TERMS)
    # The table takes the same logarithm, so XLA computes it once.
    own = terms.evaluate(support.log_above(points)) / points
    return table_value + jnp.where(trusted, own - plain, 0.0)


@kernel_of_points
def density_from_series(
    series: Series, settings: Settings, support: Support, log_pdf: Partial, x: Array
) -> Array:
    """The density: from the sum where it has enough digits, else from the table's `log_pdf`."""
    return in_large_chunks(partial(_density, series, settings, support, log_pdf), x)


def _amplitudes(args: tuple) -> Array:
    function, target, terms, grid, tier = args
    values = target._replace(request=target.request._replace(log_function=function)).values(grid)
    solved = weights.solve(terms, grid, values, tier, target.request.tilt, linear=True)
    return weights.unweighted(target, terms, solved)


@kernel
def _with_tangents(function: Partial, target: Target, terms: Terms) -> Terms:
    own = terms
    low, high = target.span[0] - weights.flanks(terms.alpha)[0] / 8, target.span[1]
    nudged = (own.peaks + NUDGE / jnp.sqrt(own.alpha), own.twists, own.used)
    spare = (
        jnp.linspace(low, high, SPARE_TERMS),
        jnp.zeros(SPARE_TERMS),
        jnp.ones(SPARE_TERMS, bool),
    )
    for peaks, twists, keep in (spare, nudged):
        room = terms.num_terms + jnp.cumsum(keep * (1 + (twists != 0))) <= MAX_TERMS
        terms = terms.appended(peaks, twists, jnp.zeros(peaks.size, complex), keep & room)
    _, grid, _, tier = weights.prepare(target, terms)
    args = (function, target, terms, grid, tier)
    # Without a derivative the added terms are plain zeros, which no loop needs to visit.
    amplitudes = remembered(_amplitudes, args, terms.amplitudes)
    count = jnp.where(has_tangent(amplitudes.real).any(), terms.count, own.count)
    return terms._replace(amplitudes=amplitudes, count=count)


def differentiable_terms(law: Law, settings: Settings, terms: Terms) -> Terms:
    """The terms, with the table's derivative projected onto their amplitudes."""
    if not is_traced(law):
        return terms
    function = _function(law, law.outline.support.is_full())
    return _with_tangents(function, target_for(law, settings), lax.stop_gradient(terms))


@kernel
def transform(terms: Terms, k: Array, s: Array) -> Complex[Array, ""]:
    """The integral of x**k exp(-s x) times the sum, in closed form."""
    rate = terms.alpha * lax.complex(jnp.ones_like(terms.twists), terms.twists)
    power, shift = terms.alpha + k, s * jnp.exp(terms.peaks)

    def half(amplitudes: Array, rate: Array) -> Array:
        logs = rate + gammaln(power) + k * terms.peaks - power * jnp.log(rate + shift)
        return jnp.sum(amplitudes * jnp.exp(jnp.where(terms.used, logs, -jnp.inf))) / 2

    return half(terms.amplitudes, rate) + half(terms.amplitudes.conj(), rate.conj())


def normalised(law: Law, fitted: Series, settings: Settings) -> Series:
    mass = transform(fitted.terms, jnp.zeros(()), jnp.zeros(())).real
    factor = lax.stop_gradient(jnp.exp(law.outline.atom.log_rest) / mass)
    terms = fitted.terms._replace(amplitudes=fitted.terms.amplitudes * factor)
    added = jnp.abs(factor - 1) * target_for(law, settings).unit
    return Series(terms, fitted.error + added, fitted.peak)
