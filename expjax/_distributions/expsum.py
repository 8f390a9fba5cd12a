"""A result that is not negative, and so has an exponential sum."""

import copy
from operator import itemgetter

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from .._calculus import law as laws
from .._calculus import series
from .._calculus.series import UNFITTED, Series, Settings
from .._checks import POSITIVE, Numbers, nan_unless, require, require_float64, warn_if
from .._expsums import closed_forms
from .._expsums.terms import MAX_TERMS, Terms
from .._jax.batching import each
from .._jax.control import if_any, select
from .._jax.pytrees import is_concrete, show
from .._jax.tracing import frozen, is_constant, on_host, where_constant
from .given_terms import law_and_series
from .result import Result

NEEDS_NON_NEGATIVE = (
    "This needs a variable that cannot be negative; take abs(X), X.positive or truncate(X, low=0)"
)


class ExpSum(Result):
    """A density `x**(alpha - 1) * sum(weights * exp(-exponents * x))` with complex exponents.

    Operations return it. It holds a table of the log-density, which serves densities, tails,
    derivatives and further operations. The sum is fitted to the table when it is first read.

    Example:
        >>> Z = ej.Gamma(1, rate=2) + ej.Gamma(2, rate=2)
        >>> alpha, weights, exponents = Z.terms()  # 4 x**2 exp(-2 x)
        >>> float(alpha), np.round(weights.real, 8), np.round(exponents.real, 8)
        (3.0, Array([4.], dtype=float64), Array([2.], dtype=float64))
    """

    @staticmethod
    def from_terms(alpha: Numbers, weights: Numbers, exponents: Numbers) -> "ExpSum":
        """The distribution with these terms, as `terms` lists them.

        It knows only the digits of that sum, and all its positive moments are finite.

        Args:
            alpha: A positive number.
            weights: Real or complex; complex terms come in conjugate pairs. Zeros are ignored.
            exponents: As many, with positive real parts. The density must integrate to 1.

        Example:
            >>> print(f"{ej.ExpSum.from_terms(1, [2, -2], [1, 2]).mean():.6f}")
            1.500000
        """
        law, fitted = law_and_series(alpha, weights, exponents)
        result = ExpSum._of(law, Settings(), fitted)
        result._warn_of_poor_table("from_terms")
        return result

    @property
    def num_terms(self) -> Int[Array, "*batch"]:
        """The length of the lists that `terms` returns. It works under `jit`."""
        return each(lambda one: one._stored.terms.num_terms, self._fitted())

    def terms(self) -> tuple[Float[Array, ""], Complex[Array, " m"], Complex[Array, " m"]]:
        """`alpha, weights, exponents`, with both members of each conjugate pair.

        For eager code and one distribution. A narrow density far from 1 has weights beyond
        float64; that raises a `ValueError`, and the terms of `Z / Z.median()` serve instead.
        """
        if not is_concrete(self) or self.batch_shape:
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

        def listed(one: ExpSum) -> tuple[Array, Array, Array]:
            alpha, weights, exponents = closed_forms.listed(one._exact_terms())
            return alpha, nan_unless(one._valid(), weights), exponents

        return each(listed, self._read())

    def _fitted(self) -> "ExpSum":
        """The same result, or batch, with its sum. A sum that is concrete stays in this object."""
        require_float64()
        if "is fitted" in self._notes or is_constant([self._stored.in_pairs.count < 0], [False]):
            return self

        def fit(one: ExpSum) -> Series:
            law, missing = one._own_law(), one._stored.in_pairs.count < 0
            fitted = if_any(missing, lambda: series.fit_series(law, one._asked), one._stored)
            return select(missing, fitted, one._stored)

        stored = self._memoised("series", lambda: each(fit, frozen(self), heavy=True))
        result = self if is_concrete(stored) else copy.copy(self)
        # A traced count cannot tell that, and the fit would compile again.
        vars(result)["_stored"], result._notes["is fitted"] = stored, True
        return result

    def _read(self) -> "ExpSum":
        """As `_fitted`, for a user who is given the sum, and so must hear if it missed."""
        result = self._fitted()
        error, tol, most = map(on_host, (result._stored.error, *self._asked[:2]))
        missed = error > tol

        def message() -> str:
            worst = np.unravel_index(np.argmax(missed), missed.shape)
            one = jax.tree.map(itemgetter(worst), frozen(result))
            if one._outline().has_edges():
                cause = "The density has an edge or a kink, which no exponential sum can follow."
            elif most[worst] < MAX_TERMS:
                cause = f"max_terms={most[worst]} is too few; raise it."
            else:
                cause = f"{MAX_TERMS} terms are too few for so sharp a density or so small a tol."
            where = f" in {missed.sum()} of {missed.size} elements" if missed.ndim else ""
            return (
                f"The exponential sum missed tol={tol[worst]:.1e}{where}: its error is "
                f"{error[worst]:.1e}. {cause} Only the terms are affected: densities, "
                f"probabilities and further operations use the table, whose error is "
                f"{one._table_error():.1e}."
            )

        warn_if(missed, message, result)
        return result

    def _exact_terms(self) -> Terms:
        is_negative = self._can_be_negative()
        require(~is_negative, NEEDS_NON_NEGATIVE)
        terms = series.differentiable_terms(
            self._own_law(), self._asked, self._fitted()._stored.terms
        )
        return terms._replace(amplitudes=nan_unless(~is_negative, terms.amplitudes))

    def _error(self) -> Array:
        """Under `jit` a result may turn out to be negative, and then its sum does not count."""
        error = select(self._can_be_negative(), self._table_error(), self._fitted()._stored.error)
        return nan_unless(self._valid(), error)

    def _scaled(self, factor: Array) -> "ExpSum":
        """Scaling moves the terms and needs no new fit."""
        still, stored, asked = on_host(factor), self._stored, self._asked
        if self._is_plain():
            law = laws.scaled(self._own_law(), factor).spoiled_unless(POSITIVE.contains(still))
        else:
            law = self._moved(factor, None)._own_law()
        units = where_constant(asked.has_interval, still, 1.0)
        asked = asked._replace(tol=asked.tol / units, interval=asked.interval * units)
        if not is_constant([stored.in_pairs.count], [UNFITTED.in_pairs.count]):
            terms = stored.in_pairs._replace(peaks=stored.in_pairs.peaks + jnp.log(still))
            stored = Series(terms, stored.error / units)
        return ExpSum._of(law, asked, stored)

    def __repr__(self) -> str:
        if not is_concrete(self):
            return "ExpSum(<no values at hand>)"
        if self.batch_shape:
            flags = f"ok={self.ok.all()}, table_ok={self.table_ok.all()}"
            return f"ExpSum(batch_shape={self.batch_shape}, {flags})"
        terms = f"num_terms={int(self.num_terms)}, alpha={show(self._stored.in_pairs.alpha)}"
        return (
            f"ExpSum({terms}, error={float(self.error):.1e}, ok={self.ok}, "
            f"table_error={float(self.table_error):.1e}, table_ok={self.table_ok})"
        )
