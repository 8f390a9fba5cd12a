"""The result of an operation: a table, and what was asked of it."""

from collections.abc import Callable
from functools import partial
from typing import Any, Self

import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Bool

from .._calculus import edges
from .._calculus import law as laws
from .._calculus.moments import Moments
from .._calculus.outline import Outline
from .._calculus.probabilities import Covered
from .._calculus.series import UNFITTED, Series, Settings
from .._calculus.sketch import width_of_table
from .._checks import NON_ZERO, REAL, nan_unless, require_float64, warn_if
from .._jax.batching import Shape, each
from .._jax.control import unless_enough
from .._jax.deferral import memoised, unless_waiting
from .._jax.pytrees import Sealed, is_concrete
from .._jax.tracing import frozen, on_host, where_constant
from .._tables.recipes import Reach
from .._tables.table import Table
from .._tables.tails import Extended, continued, trusted_range
from .base import Distribution
from .core import PROMISED, warn_of_poor_table


def _continued_density(table: Table, starts: Array, w: Array) -> Array:
    return continued(table, starts).log_density(w)


class Result(Distribution):
    """What all results share. `_stored` is the exponential sum, where there is one."""

    _sealed: Sealed
    _stored: Series
    _asked: Settings

    @classmethod
    def _of(cls, law: laws.Law, asked: Settings, stored: Series = UNFITTED) -> Self:
        # Equinox's constructor flattens its arguments, which would make a pending table.
        result = object.__new__(cls)
        vars(result).update(_sealed=Sealed(law), _stored=stored, _asked=asked)
        return result

    @property
    def batch_shape(self) -> Shape:
        return np.shape(self._asked.tol)

    def _warn_of_poor_table(self, operation: str) -> None:
        def check() -> None:
            law = self._sealed.content
            warn_of_poor_table(law.table.error, self._table_tol(), operation)
            warn_if(
                law.valid & ~law.table.was_found,
                lambda: "An operand is beyond the range of float64, so the result is NaN.",
            )

        unless_waiting(check)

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

    def _own_table(self) -> Table:
        """Its operation has warned of it already."""
        return self._sealed.content.table

    def _continued(self, lift: float) -> Extended:
        table, starts = self._sealed.content.table, self._outline().chart.start
        return memoised(self._notes, f"tails {lift}", table, lambda: continued(table, starts, lift))

    def _extended(self) -> Extended:
        return self._continued(0.0)

    def _density(self, lift: float | None = 0.0) -> Partial:
        if lift is None:
            return Partial(Table.log_density, self._sealed.content.table)
        return Partial(Extended.log_density, self._continued(lift))

    def _read_density(self, read: Callable[[Partial], Covered], x: Array) -> Covered:
        """The tails are fitted in the same kernel, and only if a point is not covered."""
        table, starts = self._sealed.content.table, self._outline().chart.start
        quick, full = Partial(Table.inner, table), Partial(_continued_density, table, starts)
        return unless_enough(partial(read, quick), partial(read, full), table, x)

    def _far(self) -> Array:
        return trusted_range(frozen(self._sealed.content.table))

    def _log_limits(self) -> Array:
        """The samples lie within the table, which spares compiling its tails again."""
        inner = Partial(Table.inner, self._sealed.content.table)
        return edges.log_limits(self._outline(), inner, self._far())

    def _landmarks(self) -> Array:
        return self._sealed.content.whole().landmarks

    def _width(self) -> Array:
        law = self._sealed.content
        return width_of_table(*frozen((law.outline.chart, law.table)))

    def _depth(self) -> Array:
        return self._sealed.content.table.depth

    def _operand_error(self) -> Array:
        return self._sealed.content.table.error

    def _valid(self) -> Bool[Array, ""]:
        law = self._own_law()
        return law.table.was_found & law.valid

    def _log_moment(self, k: Array) -> Moments:
        return self._sealed.content.moments.at(k)

    def _results(self) -> tuple[Self]:
        return (self,)

    def _capacity(self) -> int:
        return self._sealed.content.source.capacity

    def _room(self) -> tuple[int, int, int]:
        return self._sealed.content.room

    def _with_room(self, *room: int) -> Self:
        def widen(one: Result) -> Result:
            return one._of(one._own_law().with_room(*room), one._asked, one._stored)

        return self if room == self._room() else each(widen, self)

    def _as(self, kind: type) -> Any:
        """The same result, or batch, in another class."""
        result: Any = object.__new__(kind)
        vars(result).update(vars(self))
        return result

    def _is_plain(self) -> bool:
        return self._outline().is_plain()

    def _moved(self, scale: Array, shift: Array | None) -> "Result":
        law, spots = self._own_law(), self._affine_spots(scale, shift)
        law = laws.moved(law, law.outline.affine(*spots), scale, shift)
        valid = NON_ZERO.contains(on_host(scale))
        if shift is not None:
            law = law.with_measured_tail(on_host(shift) == 0)
            valid &= REAL.contains(on_host(shift))
        return self._of(law.spoiled_unless(valid), self._asked)

    def _compared(self) -> Any:
        return self._sealed.content, self._asked

    def _tol(self) -> Array:
        return self._asked.tol

    def _table_tol(self) -> Array:
        tol = on_host(self._asked.tol)
        return where_constant(self._asked.has_interval | (tol < PROMISED), PROMISED, tol)


class Signed(Result):
    """A result that can be negative. It has no exponential sum, but `positive` and `negative`
    do."""

    def _is_signed(self) -> bool:
        return True

    def _error(self) -> Array:
        return nan_unless(self._valid(), self._table_error())

    def _tol(self) -> Array:
        return self._table_tol()

    def __repr__(self) -> str:
        if not is_concrete(self):
            return "Signed(<no values at hand>)"
        if self.batch_shape:
            return f"Signed(batch_shape={self.batch_shape}, table_ok={self.table_ok.all()})"
        return (
            f"Signed(median={float(self.median()):.6g}, "
            f"table_error={float(self.table_error):.1e}, table_ok={self.table_ok})"
        )
