"""The result of an operation."""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Complex, Float, Int, PyTree

from .._calculus import edges, series
from .._calculus import law as laws
from .._calculus.expectation import Converged
from .._calculus.moments import UNKNOWN, Moments
from .._calculus.outline import Outline
from .._calculus.probabilities import Covered
from .._calculus.series import DEFAULT_TOL, UNFITTED, Series, Settings
from .._checks import POSITIVE, Numbers, nan_unless, require, require_float64, warn_if
from .._expsums import closed_forms
from .._expsums.terms import MAX_TERMS, Terms
from .._jax.batching import Shape, each
from .._jax.control import if_any, select, unless_enough
from .._jax.deferral import memoised, unless_waiting
from .._jax.pytrees import Sealed, is_concrete, show
from .._jax.tracing import frozen, is_constant, on_host, where_constant
from .._tables.recipes import Reach
from .._tables.table import Table
from .._tables.tails import Extended, Readable, Unextended, continued, trusted_range
from .base import Distribution
from .core import warn_of_poor_table
from .given_terms import law_and_series


def _logpdf_of_law(law: laws.Law, x: Array) -> Covered:
    return ExpSum._of(law, Settings())._logpdf(x)


class ExpSum(Distribution):
    """A density `x**(alpha - 1) * sum(weights * exp(-exponents * x))` with complex exponents.

    Operations return it. It holds a table of the log-density, which serves densities, tails,
    derivatives and further operations. The sum is fitted to the table when it is first read.

    Example:
        >>> Z = ej.Gamma(1, rate=2) + ej.Gamma(2, rate=2)
        >>> alpha, weights, exponents = Z.terms()  # 4 x**2 exp(-2 x)
        >>> float(alpha), np.round(weights.real, 8), np.round(exponents.real, 8)
        (3.0, Array([4.], dtype=float64), Array([2.], dtype=float64))
    """

    _sealed: Sealed
    _stored: Series
    _asked: Settings

    @staticmethod
    def _of(law: laws.Law, asked: Settings, stored: Series = UNFITTED) -> "ExpSum":
        # Equinox's constructor flattens its arguments, which would make a pending table.
        result = object.__new__(ExpSum)
        vars(result).update(_sealed=Sealed(law), _stored=stored, _asked=asked)
        return result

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
        result._warn_of_poor_table()
        return result

    @property
    def batch_shape(self) -> Shape:
        return np.shape(self._asked.tol)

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
        if "is fitted" in self._notes or is_constant([self._stored.terms.count < 0], [False]):
            return self

        def fit(one: ExpSum) -> Series:
            law, missing = one._own_law(), one._stored.terms.count < 0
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

    def _warn_of_poor_table(self) -> None:
        def check() -> None:
            law = self._sealed.content
            warn_of_poor_table(law.table.error, self._table_tol())
            warn_if(
                law.valid & ~law.table.was_found,
                lambda: "An operand is beyond the range of float64, so the result is NaN.",
            )

        unless_waiting(check)

    def _exact_terms(self) -> Terms:
        return series.differentiable_terms(
            self._own_law(), self._asked, self._fitted()._stored.terms
        )

    def _own_law(self) -> laws.Law:
        require_float64()
        broken = self._sealed.is_broken()
        warn_if(
            broken,
            lambda: (
                "The arrays of this result were changed after it was made, so it is invalid "
                "and gives NaN. A result is no set of parameters: train the families' parameters "
                "and rebuild it inside the loss, or keep it from the optimiser with eqx.partition."
            ),
        )
        return self._sealed.content.spoiled_unless(~broken)

    def _law(self, reach: Reach) -> laws.Law:
        return self._own_law()

    def _outline(self) -> Outline:
        return self._sealed.content.outline

    def _continued(self, lift: float) -> Extended:
        table = self._sealed.content.table
        return memoised(self._notes, f"tails {lift}", table, lambda: continued(table, lift))

    def _extended(self) -> Extended:
        return self._continued(0.0)

    def _density(self, lift: float | None = 0.0) -> Partial:
        if lift is None:
            return Partial(Table.log_density, self._sealed.content.table)
        return Partial(Extended.log_density, self._continued(lift))

    def _read_density(self, read: Callable[[Partial], Covered], x: Array) -> Covered:
        """The tails are fitted in the same kernel, and only if a point is not covered."""
        table = self._sealed.content.table
        quick, full = (partial(read, Partial(f, table)) for f in (Table.inner, _continued_density))
        return unless_enough(quick, full, table, x)

    def _read_masses(self, read: Callable[[Readable], Covered], points: PyTree) -> Covered:
        law = self._sealed.content
        return unless_enough(
            lambda: read(Unextended(law.table, self._far())),
            lambda: read(self._extended()),
            law.table,
            law.outline,
            points,
        )

    def _far(self) -> Array:
        return trusted_range(frozen(self._sealed.content.table))

    def _log_limits(self) -> Array:
        """The samples lie within the table, which spares compiling its tails again."""
        inner = Partial(Table.inner, self._sealed.content.table)
        return edges.log_limits(self._outline(), inner, self._far())

    def _density_reader(self) -> Partial:
        law = self._sealed.content
        return Partial(_logpdf_of_law, replace(law, later_moments=UNKNOWN))

    def _landmarks(self) -> Array:
        return frozen(self._sealed.content.table).landmarks()

    def _depth(self) -> Array:
        return self._sealed.content.table.depth

    def _valid(self) -> Bool[Array, ""]:
        law = self._own_law()
        return law.table.was_found & law.valid

    def _log_moment(self, k: Array) -> Moments:
        return self._sealed.content.moments.at(k)

    def _results(self) -> tuple["ExpSum"]:
        return (self,)

    def _capacity(self) -> int:
        return self._sealed.content.source.capacity

    def _room(self) -> tuple[int, int]:
        return self._capacity(), self._outline().atoms.room

    def _with_room(self, capacity: int, atoms: int) -> "ExpSum":
        def widen(one: ExpSum) -> ExpSum:
            return ExpSum._of(one._own_law().with_room(capacity, atoms), one._asked, one._stored)

        return self if (capacity, atoms) == self._room() else each(widen, self)

    def _compared(self) -> Any:
        return self._sealed.content, self._asked

    def _error(self) -> Array:
        return nan_unless(self._valid(), self._fitted()._stored.error)

    def _tol(self) -> Array:
        return self._asked.tol

    def _table_tol(self) -> Array:
        return where_constant(self._asked.has_interval, DEFAULT_TOL, on_host(self._asked.tol))

    def _laplace(self, s: Array) -> Converged:
        """The sum's closed form takes over where the integrand oscillates too fast."""
        value, converged = super()._laplace(s)
        if not jnp.iscomplexobj(s):
            return value, converged
        wanted, atoms = (
            ~converged & (s.real >= 0) & ~self._asked.has_interval,
            self._outline().atoms,
        )

        def closed_form() -> Converged:
            law, (terms, error) = self._own_law(), self._fitted()._stored
            terms, safe = (
                series.differentiable_terms(law, self._asked, terms),
                jnp.where(wanted, s, 1.0),
            )
            rest = lax.map(lambda s: closed_forms.transform(terms, jnp.zeros(()), s), safe)
            usable = wanted & (error <= self._asked.tol)
            return jnp.where(usable, rest + atoms.transform(safe), value), converged | usable

        return if_any(wanted, closed_form, (value, converged))

    def _scaled(self, factor: Array) -> "ExpSum":
        """Scaling moves the terms and needs no new fit."""
        still, stored, asked = on_host(factor), self._stored, self._asked
        law = laws.affine(self._own_law(), factor).spoiled_unless(POSITIVE.contains(still))
        units = where_constant(asked.has_interval, still, 1.0)
        asked = asked._replace(tol=asked.tol / units, interval=asked.interval * units)
        if not is_constant([stored.terms.count], [UNFITTED.terms.count]):
            terms = stored.terms._replace(peaks=stored.terms.peaks + jnp.log(still))
            stored = Series(terms, stored.error / units)
        return ExpSum._of(law, asked, stored)

    def __repr__(self) -> str:
        if not is_concrete(self):
            return "ExpSum(<no values at hand>)"
        if self.batch_shape:
            flags = f"ok={self.ok.all()}, table_ok={self.table_ok.all()}"
            return f"ExpSum(batch_shape={self.batch_shape}, {flags})"
        terms = f"num_terms={int(self.num_terms)}, alpha={show(self._stored.terms.alpha)}"
        return (
            f"ExpSum({terms}, error={float(self.error):.1e}, ok={self.ok}, "
            f"table_error={float(self.table_error):.1e}, table_ok={self.table_ok})"
        )


def _continued_density(table: Table, w: Array) -> Array:
    return continued(table).log_density(w)
