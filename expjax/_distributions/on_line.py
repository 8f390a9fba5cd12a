"""What all distributions on the whole line share."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, ClassVar, NoReturn

import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._calculus.expectation import Converged
from .._calculus.law import Law
from .._calculus.moments import UNKNOWN
from .._calculus.probabilities import Covered, Points
from .._calculus.series import Settings
from .._calculus.sides import Part
from .._checks import nan_unless, require
from .._jax.batching import each
from .._jax.tracing import frozen, on_host
from .._math.logspace import LOG_ZERO, is_log_zero
from .._tables.recipes import Reach
from . import signed_queries, signed_statistics
from .base import Distribution
from .expsum import ExpSum
from .inheritance import inherited, made_from, reach_for
from .view import Side, View

NEEDS_NON_NEGATIVE = (
    "This needs a variable that cannot be negative; take abs(X), X.positive or truncate(X, low=0)"
)


class OnLine(Distribution):
    """A distribution that may take negative values. It supplies `_view`."""

    _summaries: ClassVar[Any] = signed_statistics

    @property
    def positive(self) -> ExpSum:
        """The variable given that it is positive. That has the probability `sf(0)`."""
        return self._given_sign(1)

    @property
    def negative(self) -> ExpSum:
        """Minus the variable, given that it is negative."""
        return self._given_sign(-1)

    def _given_sign(self, sign: int) -> ExpSum:
        message = (
            f"The variable is never {'positive' if sign > 0 else 'negative'}, or too rarely for a "
            "table; then give a smaller tail="
        )

        def side(one: OnLine) -> ExpSum:
            settings = inherited(one)
            parts = one._parts_from_zero(reach_for(settings, one))
            require(any(part.sign == sign for part in parts), message)
            law, _, log_weight, *_ = next(part for part in parts if part.sign == sign)
            exists = ~is_log_zero(on_host(log_weight) + on_host(law.outline.atoms.log_rest))
            require(exists | ~one._valid(), message)
            if not law.outline.atoms.are_absent():
                law = replace(law.with_odds_of_zero(LOG_ZERO), later_moments=UNKNOWN)
            return ExpSum._of(law.with_table_moments().spoiled_unless(exists), settings)

        result = each(side, self, heavy=True)
        result._warn_of_poor_table()
        return made_from(result, self)

    @abstractmethod
    def _view(self) -> View: ...

    def _view_from_zero(self) -> View:
        def view() -> View:
            settings = inherited(self)
            return View(sides_of(self._parts_from_zero(reach_for(settings, self)), settings))

        return self._memoised("from zero", view)

    def _can_be_negative(self) -> Bool[Array, ""]:
        return self._view().lowest() < 0

    def _law(self, reach: Reach) -> Law:
        """For an operation that takes only non-negative variables."""
        can_be_negative = self._can_be_negative()
        require(~can_be_negative, NEEDS_NON_NEGATIVE)
        return self._parts_from_zero(reach, (1,))[0].law.spoiled_unless(~can_be_negative)

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise ValueError("This needs a non-negative variable; take X.positive or X.negative.")

    _outline = _density = _far = _landmarks = _log_moment = _refuse

    def _valid(self) -> Bool[Array, ""]:
        return self._view().is_valid()

    def _logpdf(self, x: Points, *, off_zero: bool = False, log: bool = True) -> Covered:
        value, covered = signed_queries.log_density(self._view(), x)
        return (value if log else jnp.exp(value)), covered

    def _covers_density(self, x: Points) -> Bool[Array, " n"]:
        return self._logpdf(x)[1]

    def _log_mass_at(self, x: Points) -> Points | None:
        return signed_queries.log_mass_at(self._view(), x)

    def _probability(self, x: Points, *, above: bool, log: bool, mirrored: bool = False) -> Covered:
        return signed_queries.probability(self._view(), x, above=above, log=log)

    def _quantile(self, p: Points, *, above: Any) -> Covered:
        return signed_queries.quantile(self._view(), p, above=above)

    def _laplace(self, s: Array) -> Converged:
        return signed_statistics.laplace(self, s)

    def _weighted(self, error: Callable[[Any], Array]) -> Array:
        sides = self._view().sides
        total = sum(jnp.exp(frozen(side.log_weight)) * error(side.variable) for side in sides)
        return nan_unless(self._valid(), jnp.asarray(total))

    def _table_error(self) -> Array:
        return self._weighted(lambda one: one._table_error())

    def _error(self) -> Array:
        return self._weighted(lambda one: one._error())


def sides_of(parts: Sequence[Part], settings: Settings) -> tuple[Side, ...]:
    return tuple(Side(ExpSum._of(p.law, settings), p.sign, p.log_weight, p.possible) for p in parts)
