"""What a kind of distribution must supply, and the plumbing that its methods share."""

from abc import abstractmethod
from collections.abc import Callable
from functools import partial, reduce
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, PyTree

from .._calculus import edges, probabilities
from .._calculus.expectation import Measure
from .._calculus.gamma_sums import GammaTerms
from .._calculus.law import Law
from .._calculus.moments import Moments
from .._calculus.outline import Outline
from .._calculus.probabilities import Covered, Frame, Points, frame_of
from .._calculus.sides import SIGNS, OnWholeLine, Part, whole_line_of
from .._checks import nan_unless, require_float64, warn_if
from .._expsums.terms import Terms
from .._jax.batching import Shape, at_points, each
from .._jax.control import if_any
from .._jax.deferral import memoised
from .._jax.kernels import at_padded_points
from .._jax.pytrees import Value
from .._jax.reductions import anywhere
from .._jax.tracing import constant, is_constant, on_device, on_host
from .._math.logspace import is_log_zero
from .._tables.recipes import Reach
from .._tables.tails import Extended, Readable, with_formula
from .inheritance import inherited, reach_for
from .view import Side, View

# A second guess at the tails starts this much higher up the table.
RIVAL_LIFT = 12.0
# A formula's table serves only its probabilities, in which the noise of the density averages out.
POOR_FOR_A_FORMULA = 1e-8


class Core(Value):
    """Apart from `batch_shape`, these methods see one element of a batch."""

    # Makes NumPy and pandas leave `array * X` to this class.
    __array_ufunc__ = None
    __pandas_priority__ = 5000

    @property
    @abstractmethod
    def batch_shape(self) -> Shape:
        """The shape of the batch of distributions that this object holds."""

    @abstractmethod
    def _outline(self) -> Outline: ...

    @abstractmethod
    def _density(self, lift: float | None = 0.0) -> Partial:
        """The log-density of the support's coordinate, given that the atoms are missed.

        `lift` goes to `tails.continued`, for the results that it is made from. With None, they
        give their tables down to the very ends, and nothing beyond.
        """

    @abstractmethod
    def _far(self) -> Float[Array, "2"]:
        """Coordinates near each edge, out to which `_density` is accurate."""

    @abstractmethod
    def _law(self, reach: Reach) -> Law:
        """Formulas are tabulated to `reach`. A result keeps the table that it has."""

    @abstractmethod
    def _valid(self) -> Bool[Array, ""]: ...

    @abstractmethod
    def _log_moment(self, k: Float[Array, " n"]) -> Moments:
        """Those moments that are known without integration, for orders that exist."""

    @abstractmethod
    def _landmarks(self) -> Float[Array, " seeds"]:
        """Rising coordinates from end to end of the density, with its bulk in the middle."""

    def _results(self) -> tuple[Any, ...]:
        """The `ExpSum`s that this is made from. Without any it is a formula, exact everywhere."""
        return ()

    def _exact_terms(self) -> Terms | None:
        """The density as an exponential sum with derivatives, where it is one."""
        return None

    def _gamma_terms(self) -> GammaTerms | None:
        """The same as a scaled Gamma variable, where it is one. This sees a whole batch."""
        return None

    def _as_term(self) -> tuple[Self, Bool[Array, ""]]:
        """As a term of a sum: a valid stand-in if it is 0 times a variable, and whether it is
        not."""
        return self, constant(True, bool)

    def _fitted(self) -> Self:
        """The same distribution, or batch, ready to give its `_error`."""
        return self

    def _memoised(self, key: str, compute: Callable[[], Any]) -> Any:
        return memoised(self._notes, key, self, compute)

    def _own_law(self) -> Law:
        """The law that answers queries."""
        return self._memoised("law", lambda: self._law(reach_for(inherited(self), self)))

    def _extended(self) -> Extended:
        def extend() -> Extended:
            table = self._own_law().table
            tol = inherited(self).tol if self._results() else constant(POOR_FOR_A_FORMULA)
            warn_of_poor_table(table.error, tol, self)
            return with_formula(table, self._density(), self._has_exact_tails())

        return self._memoised("extended", extend)

    def _has_exact_tails(self) -> Bool[Array, ""]:
        return constant(not self._results(), bool)

    def _measure(self) -> Measure:
        table, start, *_ = self._extended()
        rival = self._density(RIVAL_LIFT) if self._results() else None
        return Measure(self._outline(), table, start, self._density(), rival)

    def _depth(self) -> Array | None:
        """That of the shallowest table in `_density`, if there is any."""
        depths = [result._own_law().table.depth for result in self._results()]
        return reduce(jnp.maximum, depths) if depths else None

    def _frame(self) -> Frame:
        return frame_of(self._outline())

    def _log_limits(self) -> Float[Array, "2"]:
        """The log-density in x at the two edges, given that the atoms are missed."""
        return edges.log_limits(self._outline(), self._density(), self._far())

    def _logpdf(self, x: Points, *, off_zero: bool = False, log: bool = True) -> Covered:
        """`off_zero` promises that no point is 0, which spares compiling the limit there."""
        outline, limits = self._outline(), constant([0.0, 0.0])
        if not (off_zero and outline.support.is_full()):
            low, high, points = map(on_host, (*outline.support, x))
            asked = [anywhere(points == low), constant(False, bool)]
            if not outline.support.is_full():
                asked[1] = anywhere((points == high) & (points < np.inf))
            limits = if_any(asked[0] | asked[1], self._log_limits, limits)
            lost = on_host(limits) != on_host(limits)
            warn_if(
                ((lost[0] & asked[0]) | (lost[1] & asked[1])) & self._valid(),
                lambda: (
                    "The density nears its limit at an edge of the support too slowly for the "
                    "limit to be found, so it is NaN there. Points inside the support are not "
                    "affected."
                ),
            )
        may_vanish = constant(False, bool) if outline.is_plain() else outline.has_edges()
        return self._read_density(
            lambda density: probabilities.density_at(
                self._frame(), density, limits, self._depth(), may_vanish, x, log=log
            ),
            x,
        )

    def _density_reader(self) -> Partial:
        """`_logpdf` as a pytree that holds no more than it reads."""
        return Partial(type(self)._logpdf, self)

    def _read_density(self, read: Callable[[Partial], Covered], x: Points) -> Covered:
        """`read(self._density())`, for a kernel that evaluates it at `x`."""
        return read(self._density())

    def _covers_density(self, x: Points) -> Bool[Array, " n"]:
        return self._logpdf(jnp.where(x == 0, -1.0, x), off_zero=True)[1]

    def _log_mass_at(self, x: Points) -> Points | None:
        """That of the atoms at the points, or None if there are no atoms."""
        atoms = self._outline().atoms
        if atoms.are_absent():
            return None
        return atoms.log_mass_where(on_host(x)[:, None] == on_host(atoms.at)[None, :])

    def _log_prob(self, x: Points, *, off_zero: bool = False) -> Covered:
        """With `off_zero`, no point is 0 unless there is an atom at 0."""
        masses = self._log_mass_at(x)
        if masses is None:
            return self._logpdf(x, off_zero=off_zero)
        on_atom = ~is_log_zero(masses)
        # A point outside the support spares the search for a limit that nothing reads.
        value, covered = self._logpdf(jnp.where(on_atom, -np.inf, x), off_zero=off_zero)
        return jnp.where(on_atom, masses, value), covered

    def _probability(self, x: Points, *, above: bool, log: bool, mirrored: bool = False) -> Covered:
        read = partial(
            probabilities.probability, self._frame(), above=above, log=log, mirrored=mirrored
        )
        return self._read_masses(partial(read, x=x), x)

    def _quantile(self, p: Points, *, above: Any) -> Covered:
        return self._read_masses(
            partial(probabilities.quantile, self._frame(), p=p, above=above), (p, above)
        )

    def _read_masses(self, read: Callable[[Readable], Covered], points: PyTree) -> Covered:
        """`read(self._extended())`, for a query at some `points`."""
        return read(self._extended())

    def _view(self) -> View:
        """How operations on the whole line see it. This also takes a batch."""
        return View((Side(self, 1),))

    def _can_be_negative(self) -> Bool[Array, ""]:
        return constant(False, bool)

    def _parts_from_zero(self, reach: Reach, signs: tuple[int, ...] = SIGNS) -> list[Part]:
        return self._view().parts_from_zero(reach, signs)

    def _line(self, reach: Reach) -> OnWholeLine:
        return whole_line_of(self._view().parts(reach))

    def _in_same_family(self, factor: Array, shift: Array | None) -> Self | None:
        """`factor * X + shift` by a change of parameters, if there is one. It sees a batch."""
        return None

    def _for_any_sign(self) -> "Core":
        """What answers at points. It differs where a traced parameter may reach below 0."""
        return self

    def _table_error(self) -> Array:
        require_float64()
        return self._own_law().error

    def _table_ok(self) -> Bool[Array, ""]:
        return self._table_error() <= self._table_tol()

    def _error(self) -> Array:
        return self._table_error()

    def _tol(self) -> Array:
        return inherited(self).tol

    def _table_tol(self) -> Array:
        return inherited(self).tol


def warn_of_poor_table(error: Array, tol: Array, owner: object = None) -> None:
    """`error` and `tol` may be batches. An error of NaN is left to the check of the parameters."""
    error = on_host(error)
    poor = error > on_host(tol)

    def message() -> str:
        where = f" in {poor.sum()} of {poor.size} elements" if poor.ndim else ""
        return (
            f"POOR TABLE: the probabilities of {'this result' if owner is None else repr(owner)} "
            f"may be off by {np.nanmax(error):.0e}{where}, and so may all that is computed from "
            f"it. Its density has more peaks, jumps or spikes than a table can resolve, or lies "
            f"where an operand's table has few digits. If that error serves, pass it as tol."
        )

    warn_if(poor, message)


def answers(function: Callable[[Any, Array], Covered], batch: Core, x: Array) -> Covered:
    """A query of each element of a batch, and which of the answers are covered."""

    def answer(one: Core, points: Array) -> tuple[Array, Array]:
        one = one._for_any_sign()
        (value, covered), valid = at_padded_points(lambda x: function(one, x), points), one._valid()
        return nan_unless(valid, value), on_host(covered) | ~valid

    return at_points(answer, batch, x)


def pointwise(
    function: Callable[[Any, Array], Covered], batch: Core, x: Array, name: str = "x"
) -> Array:
    """The values of `answers`, with a warning of those that are not covered."""
    value, covered = answers(function, batch, x)
    missed = ~on_host(covered)

    def message() -> str:
        first = np.broadcast_to(on_host(x), missed.shape)[missed][0]
        many = f" and {missed.sum() - 1} more" if missed.sum() > 1 else ""
        return (
            f"The answer at {name} = {first:.6g}{many} lies beyond what the table holds, far out "
            f"in a tail or deep in a valley, and is only an estimate. Give a smaller tail=, down "
            f"to 1e-300, to every operation on the way. covers(x) shows where the promises hold."
        )

    warn_if(missed, message, x)
    return on_device(value)


def integral(what: str, function: Callable, *batches: Core, x: Array | None = None) -> Array:
    """Apply a function that returns a value and whether it converged. NaN marks failure."""

    def checked(*args: Any) -> tuple[Array, Array]:
        value, converged = function(*args)
        valid = reduce(lambda valid, one: valid & one._valid(), args[: len(batches)], np.True_)
        converged = on_host(converged)
        value = value if is_constant([converged], [True]) else jnp.where(converged, value, 1.0)
        return nan_unless(converged & valid, value), ~converged & valid

    value, failed = each(checked, *batches) if x is None else at_points(checked, batches[0], x)
    warn_if(
        failed,
        lambda: (
            f"{what} diverges or did not converge, so it is NaN. Either it rests on a tail "
            "beyond the table (give a smaller tail=), or the integrand grows as fast as a tail "
            "falls, is not finite somewhere, or oscillates too fast. If it has kinks or jumps, "
            "name them with expect(u, points=...)."
        ),
    )
    return on_device(value)
