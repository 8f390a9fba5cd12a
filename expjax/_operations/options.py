"""The options that operations share, and the building of a result."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from jaxtyping import Array, ArrayLike

from .._calculus.law import Law
from .._calculus.series import DEFAULT_TAIL, UNFITTED, fit_series
from .._calculus.sides import Part
from .._checks import POSITIVE, Domain, as_numbers, require, whole_number
from .._distributions.base import Distribution
from .._distributions.expsum import ExpSum
from .._distributions.inheritance import inherited, made_from, reach_for
from .._distributions.signed import Signed
from .._expsums.terms import MAX_TERMS
from .._jax.batching import each
from .._jax.deferral import unless_waiting
from .._jax.pytrees import is_concrete
from .._jax.tracing import constant, is_constant, least, on_host
from .._tables.panels import CAPACITY
from .._tables.recipes import Reach
from .._tables.tabulation import GROWN_CAPACITY

# The tables are good to about 1e-13 of the peak, and no sum can be checked more finely.
MIN_TOL = 1e-13

# Below this a probability leaves float64.
MIN_TAIL = 1e-300
# A table for a thinner tail than this starts with all the room that eager code would give it.
DEEP_TAIL = 1e-30

TAIL = Domain(f"a probability of at least {MIN_TAIL:g}", lambda p: (p >= MIN_TAIL) & (p < 1))

ZERO_DIVISOR = "The divisor has an atom at zero; divide by Y + c instead"
EMPTY_RANGE = (
    "The range is empty: X has no density between low and high. If X is a result and the range "
    "lies far out in its tail, give its operations a smaller tail="
)

Interval = tuple[ArrayLike, ArrayLike] | None


class Options(NamedTuple):
    tol: ArrayLike | None = None
    max_terms: int | None = None
    interval: Interval = None
    tail: ArrayLike | None = None


def require_distributions(**operands: Any) -> None:
    for name, operand in operands.items():
        if not isinstance(operand, Distribution):
            raise TypeError(f"{name} must be an expjax distribution, got {operand!r:.80}.")


def checked_tol(tol: ArrayLike, is_absolute: bool = False) -> tuple[Array, Array]:
    """`tol`, and whether it is valid. One on an interval is in the user's units."""
    value = POSITIVE.checked("tol", tol)
    require(value.ndim == 0, "tol must be one number")
    still = on_host(value)
    reachable = (still > 0) if is_absolute else (still >= MIN_TOL) & (still < 1)
    require(reachable, f"tol must be below 1 and, in float64, at least {MIN_TOL:g}", value)
    return value, reachable


def law_of(reach: Reach, one: Distribution) -> Law:
    """For `build`: a non-negative variable as it is."""
    return one._law(reach)


def _checked(options: Options) -> tuple[dict, Any]:
    """The options that were given, and whether those that are traced are valid."""
    tol, max_terms, interval, tail = options
    given, valid = {}, constant(True, bool)
    if interval is not None:
        bounds = given["interval"] = as_numbers("interval", interval)
        require(bounds.shape == (2,), f"interval must be a pair (lo, hi), got {interval!r:.80}")
        valid = (bounds[0] >= 0) & (bounds[1] > bounds[0])
        require(valid, f"interval must have 0 <= lo < hi, got {interval!r:.80}")
    if tol is not None:
        given["tol"], reachable = checked_tol(tol, is_absolute=interval is not None)
        valid = valid & reachable
    if max_terms is not None:
        given["max_terms"] = constant(whole_number("max_terms", max_terms, MAX_TERMS), int)
    if tail is not None:
        value = on_host(TAIL.checked("tail", tail))
        require(value.ndim == 0, "tail must be one number")
        given["tail"], valid = least([value, constant(DEFAULT_TAIL)]), valid & TAIL.contains(value)
    return given, valid


def build(
    make_law: Callable[..., Law | list[Part]],
    operands: Sequence[Any],
    options: Options,
    *,
    scalars: Sequence[Array] = (),
    shortest: bool = False,
) -> Any:
    """For each element of the batch, the result of `make_law(reach, *operands, *scalars)`.

    That is a law, or the sides of a variable that can be negative.
    """
    given, valid = _checked(options)
    is_shallow = "tail" not in given or is_constant([given["tail"] >= DEEP_TAIL], [True])
    capacity = CAPACITY if is_shallow else GROWN_CAPACITY

    def one(*args: Any) -> ExpSum | Signed:
        settings = inherited(*args)._replace(**given)
        made = make_law(reach_for(settings, *args, capacity=capacity), *args)
        if not isinstance(made, Law):
            return Signed._of([p._replace(law=p.law.spoiled_unless(valid)) for p in made], settings)
        law = made.spoiled_unless(valid)
        return ExpSum._of(law, settings, fit_series(law, settings, True) if shortest else UNFITTED)

    result = each(one, *operands, scalars=scalars, heavy=is_concrete(given))
    result._warn_of_poor_table()
    if shortest or given.keys() - {"tail"}:
        unless_waiting(result._read)
    return made_from(result, *operands)
