"""What a kind of distribution must supply, and the plumbing that its methods share."""

from abc import abstractmethod
from collections.abc import Callable
from functools import partial, reduce
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, PyTree

from .._calculus import beside, edges, probabilities
from .._calculus.expectation import Measure
from .._calculus.gamma_sums import GammaTerms
from .._calculus.law import CROWDED_ERROR, Law
from .._calculus.moments import ORDERS, Moments
from .._calculus.outline import Outline
from .._calculus.probabilities import Covered, Frame, Points, frame_of
from .._calculus.sketch import Whole, sketch_of
from .._calculus.ties import nudged_beside
from .._checks import nan_unless, require_float64, warn_if
from .._expsums.terms import Terms
from .._jax.batching import Shape, at_points, each
from .._jax.control import if_any, if_moving, unless_enough
from .._jax.deferral import memoised
from .._jax.derivatives import moving_like, order_of_derivative
from .._jax.joining import append
from .._jax.kernels import at_padded_points
from .._jax.pytrees import Value
from .._jax.reductions import anywhere
from .._jax.tracing import constant, frozen, greatest, is_constant, on_device, on_host
from .._math.logspace import is_log_zero
from .._tables.recipes import Reach
from .._tables.support import LINE, Spot, is_tied, nudged
from .._tables.table import Table
from .._tables.tabulation import MOST_PANELS
from .._tables.tails import Extended, Readable, Unextended, trusted_range, with_formula
from .inheritance import inherited, reach_for

# A second guess at the tails starts this much higher up the table.
RIVAL_LIFT = 12.0
# A formula's table serves only its probabilities, in which the noise of the density averages out.
POOR_FOR_A_FORMULA = 1e-8
# A table is poor only if it misses the promise for densities and probabilities, whatever `tol` is.
PROMISED = 1e-9
# The nudges of a factor and of a shift.
SCALE_SHARE, SHIFT_SHARE = 0.3679, 1.2021


def is_known_negative(value: Array) -> bool:
    """Whether some entry is negative, as far as can be seen without running the program."""
    return is_constant([on_host(value) < 0], [False]) is False


class Core(Value):
    """Apart from `batch_shape`, these methods see one element of a batch."""

    # Makes pandas leave `series * X` to this class.
    __pandas_priority__ = 5000

    @property
    @abstractmethod
    def batch_shape(self) -> Shape:
        """The shape of the batch of distributions that this object holds."""

    @abstractmethod
    def _outline(self) -> Outline: ...

    @abstractmethod
    def _density(self, lift: float | None = 0.0) -> Partial:
        """The log-density of the chart's coordinate, given that the atoms are missed.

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
        """Coordinates that span the density, and crowd where it has detail."""

    def _fixed_moments(self) -> Moments:
        """The moments at `ORDERS` that are known without a table."""
        exists = self._outline().has_moment(ORDERS)
        logs, known = self._log_moment(jnp.where(exists, ORDERS, 0.0))
        return Moments(logs, exists & known)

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

    def _own_table(self) -> Table:
        """That of `_own_law`, with a warning if it is poor."""

        def checked() -> Table:
            table = self._own_law().table
            warn_of_poor_table(table.error, self._table_tol(), self)
            return table

        return self._memoised("table", checked)

    def _extended(self) -> Extended:
        return self._memoised(
            "extended",
            lambda: with_formula(self._own_table(), self._density(), self._has_exact_tails()),
        )

    def _has_exact_tails(self) -> Bool[Array, ""]:
        return constant(not self._results(), bool)

    def _measure(self) -> Measure:
        table, start, *_ = self._extended()
        rival = self._density(RIVAL_LIFT) if self._results() else None
        outline = self._outline()
        return Measure(
            outline, table, start, self._density(), rival, outline.chart.simplest(), outline.pins()
        )

    def _whole(self) -> Whole:
        """A formula is read as it is, which keeps its digits however far out."""
        depth = self._depth()
        return Whole(
            self._outline(),
            self._density(lift=None),
            self._landmarks(),
            self._operand_error(),
            constant(-np.inf) if depth is None else depth,
        )

    def _width(self) -> Array:
        """Roughly that of the bulk."""
        return jnp.exp(sketch_of(frozen(self._whole())).log_width)

    def _nudged(self, value: Array, share: float) -> Spot:
        """A parameter that moves a break point of this distribution, or cuts it."""

        def moving() -> Spot:
            return nudged_beside(self._outline(), self._width(), value, share)

        return if_moving(value, moving, nudged(frozen(value), 0, 0))

    def _affine_spots(self, scale: Array, shift: Array | None) -> tuple[Spot, Spot | None]:
        factor = nudged(scale, scale, SCALE_SHARE)
        if shift is None:
            return factor, None
        offset = self._nudged(shift, SHIFT_SHARE)
        return factor, offset._replace(nudge=offset.nudge * abs(on_host(scale)))

    def _depth(self) -> Array | None:
        """That of the tables in `_density`, if there are any."""
        return None

    def _operand_error(self) -> Array:
        """That of the tables in `_density`."""
        return constant(0.0)

    def _frame(self) -> Frame:
        return frame_of(self._outline())

    def _log_limits(self) -> Float[Array, "2"]:
        """The log-density in x at the two edges, given that the atoms are missed."""
        return edges.log_limits(self._outline(), self._density(), self._far())

    def _logpdf(self, x: Points, *, off_zero: bool = False, log: bool = True) -> Covered:
        """`off_zero` promises that no point is 0, which spares compiling the limit there."""
        outline, limits = self._outline(), constant([0.0, 0.0])
        if not (off_zero and outline.is_plain()) and not is_constant(outline.support, LINE):
            asked = [_is_asked(on_host(end), on_host(x)) for end in outline.support]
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

        def read(x: Points) -> Covered:
            at = partial(probabilities.density_at, self._frame(), log=log)
            return self._read_density(
                lambda density: at(density, limits, self._depth(), may_vanish, x), x
            )

        return self._steadied(read, self._off_jumps(x)) if self._may_break() else read(x)

    def _may_break(self) -> bool:
        """Whether there may be break points inside the support, beside which digits are lost."""
        return not self._outline().marks.are_absent()

    def _off_jumps(self, x: Points) -> Points:
        outline = self._outline()
        chart, marks, still = frozen((outline.chart, outline.marks, x))
        spread = beside.PAST_SPREAD * on_host(
            if_moving(outline.marks.at, self._width, constant(0.0))
        )

        def moved() -> Points:
            density = frozen(self._density(lift=None))
            return x + beside.steps_off_jumps(chart, marks, spread, density, still)

        return if_any(beside.is_any_on_a_jump(chart, marks, spread, still), moved, x)

    def _steadied(self, query: Callable[[Points], Covered], x: Points, order: int = 0) -> Covered:
        """Next to a break point, a density in the logarithm of the distance cannot tell its slope
        in x from rounding. There the derivatives of a query come from a little further out. The
        density is its derivative of this `order`."""
        marks, high = self._outline().marks, self._outline().support.high

        def moving() -> Covered | None:
            degree = on_host(order_of_derivative(append(x, marks.at)))[0] - order
            if is_constant([degree > 0], [False]):
                return None
            steps = beside.steps_from_breaks(*frozen((marks, high, self._width(), degree, x)))
            if is_constant([steps], [0.0]):
                return None
            value, covered = query(x)
            return moving_like(frozen(value), query(x + steps)[0]), covered

        return if_moving((x, marks.at), moving, None) or query(x)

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
        return atoms.log_mass_where(atoms.are_at(x))

    def _log_prob(self, x: Points, *, off_zero: bool = False) -> Covered:
        """With `off_zero`, no point is 0 unless there is an atom at 0."""
        masses = self._log_mass_at(x)
        if masses is None:
            return self._logpdf(x, off_zero=off_zero)
        on_atom = ~is_log_zero(masses)
        # A point outside the support spares the search for a limit that nothing reads.
        value, covered = self._logpdf(jnp.where(on_atom, -np.inf, x), off_zero=off_zero)
        return jnp.where(on_atom, masses, value), covered

    def _probability(
        self, x: Points, *, above: bool, log: bool, counts_ties: bool = False
    ) -> Covered:
        read = partial(
            probabilities.probability, self._frame(), above=above, log=log, counts_ties=counts_ties
        )

        def query(x: Points) -> Covered:
            return self._read_masses(partial(read, x=x), x)

        return self._steadied(query, x, order=1) if self._may_break() else query(x)

    def _quantile(self, p: Points, *, above: Any) -> Covered:
        return self._read_masses(
            partial(probabilities.quantile, self._frame(), p=p, above=above), (p, above)
        )

    def _read_masses(self, read: Callable[[Readable], Covered], points: PyTree) -> Covered:
        """`read(self._extended())`, for a query at some `points`. The table alone may answer it."""
        table = self._own_table()
        return unless_enough(
            lambda: read(Unextended(table, trusted_range(frozen(table)))),
            lambda: read(self._extended()),
            table,
            self._outline(),
            points,
        )

    def _is_plain(self) -> bool:
        """Whether it is known to be smooth in log x, with no atom but at 0. This sees a batch."""
        return False

    def _is_signed(self) -> bool:
        """Whether it is of a kind that can be negative, as far as `jit` can see. So does this."""
        return False

    def _can_be_negative(self) -> Bool[Array, ""]:
        return self._outline().lowest() < 0

    def _in_same_family(self, factor: Array, shift: Array | None) -> Self | None:
        """`factor * X + shift` by a change of parameters, if there is one. It sees a batch."""
        return None

    def _for_any_sign(self) -> Any:
        """The same, without taking a traced factor of a plain variable for positive."""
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
        return greatest(
            [inherited(self).tol, constant(PROMISED if self._results() else POOR_FOR_A_FORMULA)]
        )


def _is_asked(end: Array, x: Points) -> Bool[Array, ""]:
    if is_constant([abs(end)], [np.inf]):
        return constant(False, bool)
    return anywhere(x == 0 if is_constant([end], [0.0]) else is_tied(end, x))


def warn_of_poor_table(error: Array, tol: Array, source: object) -> None:
    """`error` and `tol` may be batches. An error of NaN is left to the check of the parameters."""
    error = on_host(error)
    poor = error > on_host(tol)

    def message() -> str:
        where = f" in {poor.sum()} of {poor.size} elements" if poor.ndim else ""
        worst = np.nanmax(error)
        if abs(worst / CROWDED_ERROR - 1) < 1e-3:
            return (
                f"POOR TABLE from {source}{where}: its values are right, but its derivatives may "
                "not be, since they cannot follow a jump, a pole or a tie that may move. Name the "
                "jumps of a function in points=, shift the variable in place of a pole, or move a "
                "parameter off the tie."
            )
        return (
            f"POOR TABLE from {source}: its probabilities may be off by {worst:.0e}{where}, and so "
            f"may all that is computed from it. Either its density has more peaks, jumps or spikes "
            f"than the table has room for, which panels={MOST_PANELS} mends; or an operand has "
            "too few digits there, which a smaller tail= mends if that lies in its tail. If the "
            f"error serves, pass tol={min(2 * worst, 0.9):.0e}."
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
        value, converged = function(
            *(one._for_any_sign() for one in args[: len(batches)]), *args[len(batches) :]
        )
        valid = reduce(
            lambda valid, one: valid & one._for_any_sign()._valid(), args[: len(batches)], np.True_
        )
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
