"""The result of an operation."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Complex, Float, Int

from .._calculus import given, series
from .._calculus import law as laws
from .._calculus.expectation import Converged
from .._calculus.moments import Moments
from .._calculus.outline import Outline
from .._calculus.series import DEFAULT_TOL, Series, Settings
from .._checks import POSITIVE, Numbers, as_numbers, nan_unless, require, warn
from .._expsums.terms import MAX_TERMS, Terms
from .._jax.batching import Shape, each
from .._jax.compiling import constant, glue, is_traced, library_for
from .._jax.control import if_any
from .._tables.tails import Tails
from .base import Distribution
from .family import show

# A given density may miss being real, positive and normalised by this much, which then counts
# towards `error`. More is a mistake in the input.
GIVEN_SLACK = 1e-6
# Beyond exp(700) a weight, or the power of x that it multiplies, leaves float64.
MAX_LOG_WEIGHT = 700.0


class ExpSum(Distribution):
    """A density `x**(alpha - 1) * sum(weights * exp(-exponents * x))` with complex exponents.

    Operations return it. Beside the sum it holds a table of the log-density, which serves the
    tails, the derivatives and further operations. All results have the same pytree structure.
    """

    _tabulated: laws.Law
    _series: Series
    _asked: Settings

    @staticmethod
    def from_terms(alpha: Numbers, weights: Numbers, exponents: Numbers) -> "ExpSum":
        """The distribution with these terms, as `terms` lists them.

        Args:
            alpha: A positive number.
            weights: Real or complex; complex terms come in conjugate pairs. Zeros are ignored.
            exponents: As many, with positive real parts. The density must integrate to 1.
        """
        power = POSITIVE.checked("alpha", alpha)
        factors, rates = (
            as_numbers(name, value, allow_complex=True).astype(complex)
            for name, value in (("weights", weights), ("exponents", exponents))
        )
        require(
            power.ndim == 0 and factors.ndim == 1 and factors.shape == rates.shape,
            "from_terms takes one alpha and two vectors of equal length; use vmap for a batch",
        )
        require(1 <= factors.size <= MAX_TERMS, f"from_terms takes 1 to {MAX_TERMS} terms")
        finite, decays = abs(factors) < np.inf, (rates.real > 0) & (abs(rates) < np.inf)
        require(finite, "weights must be finite", factors)
        require(decays, "exponents must be finite with a positive real part", rates)
        law, terms, mass, (lobe, imaginary) = given.from_terms(power, factors, rates)
        real, positive = ~(imaginary > GIVEN_SLACK), ~(lobe > GIVEN_SLACK)
        require(real, "weights and exponents must come in conjugate pairs: the sum is not real")
        require(positive, "weights must give a density, but the sum is negative in places")
        law = require_normalised(law, mass, "weights")
        law = law.spoiled_unless(
            POSITIVE.contains(power) & (finite & decays).all() & real & positive
        )
        law = law._replace(outline=Outline(law.outline.indices))
        target = series.target_for(law, Settings())
        fitted = series.series_of(terms, jnp.maximum(lobe, imaginary), target, law.table.error)
        return reported(ExpSum(law, fitted, Settings()))

    @property
    def batch_shape(self) -> Shape:
        return self._series.error.shape

    @property
    def num_terms(self) -> Int[Array, "*batch"]:
        """The length of the lists that `terms` returns. It works under `jit`."""
        return each(lambda one: one._series.terms.num_terms, self)

    def terms(self) -> tuple[Float[Array, ""], Complex[Array, " m"], Complex[Array, " m"]]:
        """`alpha, weights, exponents`, with both members of each conjugate pair.

        For eager code and one distribution. A narrow density far from 1 has weights beyond
        float64; that raises a `ValueError`, and the terms of `Z / Z.median()` serve instead.
        """
        if is_traced(self) or self.batch_shape:
            raise ValueError(
                "terms() has a length that depends on the values, so it needs one distribution "
                "outside jit, vmap and grad. Use padded_terms()."
            )
        alpha, weights, exponents = map(np.asarray, self.padded_terms())
        count = int(self.num_terms)
        require(
            not np.isnan(weights).any() or not self._valid(),
            f"The weights of this sum, with alpha = {alpha:.4g}, are beyond float64. Take the "
            "terms of a rescaled variable: those of Z / Z.median() are smallest",
        )
        return jax.device_put((alpha, weights[:count], exponents[:count]))

    def padded_terms(
        self,
    ) -> tuple[
        Float[Array, "*batch"], Complex[Array, "*batch 1024"], Complex[Array, "*batch 1024"]
    ]:
        """As `terms`, padded with zero weights to a fixed length, for `jit`, `vmap` and `grad`.

        The weights, padding included, carry the derivative of the density; `alpha` and the
        exponents are held fixed. Weights beyond float64 are NaN.
        """
        return each(lambda one: _listed(one._exact_terms(), one._valid()), self)

    def _exact_terms(self) -> Terms:
        return series.differentiable_terms(self._tabulated, self._asked, self._series.terms)

    def _outline(self) -> Outline:
        return self._tabulated.outline

    def _density(self) -> Partial:
        return self._tabulated.density

    def _tail_density(self) -> Partial:
        return Partial(Tails.log_density, self._tabulated.table.tails)

    def _far(self) -> Array:
        return lax.stop_gradient(self._tabulated.table.tails.start)

    def _law(self) -> laws.Law:
        return self._tabulated

    def _valid(self) -> Bool[Array, ""]:
        error = self._tabulated.table.error
        return (error if is_traced(error) else constant(error)) >= 0

    def _log_moment(self, k: Array) -> Moments:
        return self._tabulated.moments.at(k)

    def _is_exact(self) -> bool:
        return False

    def _settings(self) -> Settings:
        asked = self._asked
        # A tolerance on an interval is in other units, and does not carry over.
        return Settings(
            library_for(asked).where(asked.has_interval, DEFAULT_TOL, asked.tol), asked.max_terms
        )

    def _pdf(self, x: Array) -> Array:
        support, log_pdf = self._outline().support, self._logpdf_for(x)
        return series.density_from_series(self._series, self._asked, support, log_pdf, x)

    def _error_and_tol(self) -> tuple[Array, Array]:
        return self._series.error, self._asked.tol

    def _laplace(self, s: Array) -> Converged:
        """The sum's closed form takes over where the integrand oscillates too fast."""
        value, converged = super()._laplace(s)
        if not jnp.iscomplexobj(s):
            return value, converged
        usable = ~converged & (s.real >= 0) & self.ok & ~self._asked.has_interval
        atom, safe = self._outline().atom, jnp.where(usable, s, 1.0)

        def closed_form() -> Array:
            terms = self._exact_terms()
            rest = lax.map(lambda s: series.transform(terms, jnp.zeros(()), s), safe)
            return jnp.where(usable, rest + jnp.exp(atom.log_mass - safe * atom.at), value)

        return if_any(usable, closed_form, value), converged | usable

    def _scaled(self, factor: Array) -> "ExpSum":
        """Scaling moves the terms and needs no new fit."""
        valid, frozen = POSITIVE.contains(factor), lax.stop_gradient(factor)
        law = laws.affine(self._tabulated, factor).spoiled_unless(valid)
        (terms, error, peak), asked = self._series, self._asked
        if is_traced(asked) or asked.has_interval:
            units = jnp.where(asked.has_interval, frozen, 1.0)
            asked = asked._replace(tol=asked.tol / units, interval=asked.interval * frozen)
            error = error / units
        terms = terms._replace(peaks=terms.peaks + jnp.log(frozen))
        return ExpSum(law, Series(terms, nan_unless(valid, error), peak), asked)

    def __repr__(self) -> str:
        if is_traced(self):
            return "ExpSum(<traced>)"
        if self.batch_shape:
            return f"ExpSum(batch_shape={self.batch_shape}, ok={bool(self.ok.all())})"
        terms = f"num_terms={int(self.num_terms)}, alpha={show(self._series.terms.alpha)}"
        return f"ExpSum({terms}, error={float(self.error):.1e}, ok={self.ok})"


@glue
def _listed(terms: Terms, valid: Array) -> tuple[Array, Array, Array]:
    log_factors, exponents = terms.log_form()
    paired = terms.used & (terms.twists != 0)
    # A term lives up to some times its peak, where the user computes x**alpha by itself.
    reach = jnp.abs(terms.alpha * terms.peaks) + jnp.sqrt(2 * 32 * terms.alpha)
    beyond = (jnp.abs(log_factors.real) > MAX_LOG_WEIGHT) | (reach > MAX_LOG_WEIGHT)
    weights = terms.amplitudes * jnp.exp(jnp.where(beyond, 0.0, log_factors))
    weights = jnp.where(beyond & (terms.amplitudes != 0), jnp.nan, weights)
    weights = jnp.where(paired, weights / 2, weights.real)
    width = terms.used.astype(int) + paired
    first = jnp.cumsum(width) - width
    slots = jnp.append(
        jnp.where(terms.used, first, MAX_TERMS), jnp.where(paired, first + 1, MAX_TERMS)
    )

    def listed(values: Array, padding: float) -> Array:
        both = jnp.append(values, values.conj())
        return jnp.full(MAX_TERMS, padding, complex).at[slots].set(both, mode="drop")

    return terms.alpha, nan_unless(valid, listed(weights, 0.0)), listed(exponents, 1.0)


def require_normalised(law: laws.Law, mass: Array, name: str) -> laws.Law:
    normalised = abs(mass - 1) <= GIVEN_SLACK
    if not is_traced(mass) and not normalised:
        found = f"{float(mass):.9g}" if mass > 0 else "nothing that could be found"
        raise ValueError(
            f"The density that {name} gives is not normalised: it integrates to {found}. "
            "Divide it by its integral over (0, inf)."
        )
    return law.spoiled_unless(normalised)


def from_law(law: laws.Law, settings: Settings, shortest: bool) -> ExpSum:
    return ExpSum(law, series.fit_series(law, settings, shortest), settings)


def reported(result: ExpSum) -> ExpSum:
    """Warn, in eager code, of a missed tolerance with its cause and its remedy."""
    error, asked, law = result._series.error, result._asked, result._tabulated
    if is_traced(error, asked.tol) or np.all(good := np.asarray(error) <= asked.tol):
        return result
    worst = np.unravel_index(np.argmin(good), good.shape)
    table_error, tol = np.asarray(law.table.error)[worst], np.asarray(asked.tol)[worst]
    limit, outline = np.asarray(asked.max_terms)[worst], lax.stop_gradient(law.outline)
    edged = not is_traced(outline) and not jax.tree.map(lambda a: a[worst], outline).is_plain()
    if np.isnan(table_error):
        cause = "An operand is invalid or beyond the range of float64, and the result is NaN."
    elif edged:
        cause = "The density has an edge or a kink, which no exponential sum can follow."
    elif limit < MAX_TERMS:
        cause = f"max_terms={limit} is too few; raise it."
    elif table_error > tol:
        cause = "The density has too many peaks or too sharp a spike to tabulate this well."
    else:
        cause = f"The density is too sharp for its range, or tol too small, for {MAX_TERMS} terms."
    where = f" in {np.sum(~good)} of {good.size} elements" if good.ndim else ""
    warn(
        f"The exponential sum missed tol={tol:.1e}{where}: its error is "
        f"{np.asarray(error)[worst]:.1e}. {cause} Probabilities and logpdf come from a table "
        f"whose error is {table_error:.1e}. If that serves, pass a larger tol."
    )
    return result
