"""The exponential sum of a law: fitting it, and its derivatives."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, Int

from .._expsums import weights
from .._expsums.approximation import fit_sum
from .._expsums.closed_forms import transform
from .._expsums.reduction import reduce_sum
from .._expsums.target import Request, Target, survey
from .._expsums.terms import MAX_TERMS, Terms
from .._jax.control import if_any, if_moving
from .._jax.derivatives import has_tangent
from .._jax.joining import stack
from .._jax.kernels import glue, kernel
from .._jax.tracing import constant, frozen
from .._tables.chart import HalfLine
from .._tables.panels import DEPTH
from .._tables.table import Table
from .law import Law
from .outline import Outline, without_log_factors
from .sketch import log_density_at

DEFAULT_TOL, DEFAULT_TAIL = 1e-10, 1e-20
# The share of `tol` left to the sum; the rest covers the table and the gaps between checks.
SUM_SHARE = 0.9
# Real terms at zero amplitude that let a derivative leave the span of the sum, as it must at
# round parameters where the sum is very short.
SPARE_TERMS = 160
# Copies of the terms, moved by this share of their width, stand for moving the exponents.
NUDGE = 0.05
# A corner of a lower order than this is beyond any number of terms that can be held.
SHARP_CORNER = 4.5


class Settings(NamedTuple):
    """What was asked of a result. `interval` is negative if none was given."""

    tol: Float[Array, ""] = constant(DEFAULT_TOL)
    max_terms: Int[Array, ""] = constant(MAX_TERMS, int)
    interval: Float[Array, "2"] = constant([-1.0, -1.0])
    tail: Float[Array, ""] = constant(DEFAULT_TAIL)

    @property
    def has_interval(self) -> Array:
        return self.interval[..., 0] >= 0


class Series(NamedTuple):
    """The terms, without derivatives, and the error of the whole result. Until the sum has been
    fitted, the count of the terms is negative.

    Amplitudes are held as real pairs, since solvers such as diffrax warn of complex leaves.
    """

    in_pairs: Terms
    error: Float[Array, ""]

    @staticmethod
    def of(terms: Terms, error: Array) -> "Series":
        return Series(terms._replace(amplitudes=_as_pairs(terms.amplitudes)), error)

    @property
    def terms(self) -> Terms:
        return self.in_pairs._replace(amplitudes=_as_complex(self.in_pairs.amplitudes))


_as_pairs = glue(shared=True)(lambda numbers: stack([numbers.real, numbers.imag], axis=-1))
_as_complex = glue(shared=True)(lambda pairs: lax.complex(pairs[..., 0], pairs[..., 1]))
_ZEROS = constant(np.zeros((MAX_TERMS, 2)))
UNFITTED = Series(
    Terms(constant(1.0), _ZEROS[:, 0], _ZEROS[:, 0], _ZEROS, constant(-1, int)), constant(0.0)
)


def _log_density(table: Table, log_rest: Array, outline: Outline | None, u: Array) -> Array:
    if outline is None:
        return table.log_density(u) + log_rest
    places = HalfLine().places(u)
    return log_density_at(outline, Partial(Table.log_density, table), places) + u + log_rest


def _function(law: Law, full: bool | None) -> Partial:
    """log(x f(x)) as a function of log x."""
    outline = None if full else Outline(law.outline.tails, chart=law.outline.chart)
    return Partial(_log_density, law.table, law.outline.atoms.log_rest, outline)


def _has_sharp_corner(law: Law) -> Bool[Array, ""]:
    at, order = stack(law.outline.support), law.table.end_slopes
    marks = law.outline.marks
    on_ends = (at > 0) & (at < jnp.inf) & (order < SHARP_CORNER)
    return on_ends.any() | jnp.any(marks.are_breaks & (marks.order < SHARP_CORNER))


@glue("full")
def _target(full: bool | None, law: Law, settings: Settings) -> Target:
    on = settings.has_interval
    probes = (HalfLine() if full else law.outline.chart).log_point(law.table.samples()[0].ravel())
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
        _has_sharp_corner(law),
    )
    return survey(request)


def target_for(law: Law, settings: Settings) -> Target:
    return _target(law.outline.chart.is_half_line(), *frozen((law, settings)))


@glue()
def series_of(terms: Terms, error: Array, target: Target, table_error: Array) -> Series:
    total = jnp.hypot(error, table_error * target.unit)
    total = jnp.where(jnp.isnan(table_error), jnp.nan, total)
    return Series.of(terms, lax.stop_gradient(total))


def fit_series(law: Law, settings: Settings, shortest: bool = False) -> Series:
    """Fit the sum. Whoever gives an interval or a limit wants few terms, so it is then reduced."""
    target = target_for(law, settings)
    fitted = fit_sum(target)

    def shorten() -> tuple[Terms, Array]:
        return reduce_sum(target, *fitted, settings.max_terms)

    wanted = shortest or settings.has_interval | (settings.max_terms < MAX_TERMS)
    return series_of(*if_any(wanted, shorten, fitted), target, law.error)


@kernel()
def _with_tangents(function: Partial, target: Target, terms: Terms) -> Terms:
    own = terms
    low, high = target.span[0] - weights.flanks(terms.alpha)[0] / 8, target.span[1]
    spare = jnp.linspace(low, high, SPARE_TERMS)
    terms = terms.with_spare(spare, jnp.zeros(SPARE_TERMS), jnp.ones(SPARE_TERMS, bool), MAX_TERMS)
    terms = terms.with_spare(
        own.peaks + NUDGE / jnp.sqrt(own.alpha), own.twists, own.used, MAX_TERMS
    )
    # Without a derivative the added terms are plain zeros, which no loop needs to visit.
    amplitudes = weights.moving_amplitudes(function, target, terms)
    count = jnp.where(has_tangent(amplitudes.real).any(), terms.count, own.count)
    return terms._replace(amplitudes=amplitudes, count=count)


def differentiable_terms(law: Law, settings: Settings, terms: Terms) -> Terms:
    """The terms, with the table's derivative projected onto their amplitudes."""

    def attach() -> Terms:
        function = _function(law, law.outline.chart.is_half_line())
        return _with_tangents(function, target_for(law, settings), lax.stop_gradient(terms))

    return if_moving(law, attach, terms)


def normalised(law: Law, fitted: Series, settings: Settings) -> Series:
    mass = transform(fitted.terms, jnp.zeros(()), jnp.zeros(())).real
    factor = lax.stop_gradient(jnp.exp(law.outline.atoms.log_rest) / mass)
    terms = fitted.terms._replace(amplitudes=fitted.terms.amplitudes * factor)
    added = jnp.abs(factor - 1) * target_for(law, settings).unit
    return Series.of(terms, fitted.error + added)


def log_tail_at(depth: Array) -> Array:
    """That of the option `tail` which gives a table this depth."""
    return depth - DEPTH + np.log(DEFAULT_TAIL)
