"""The options that operations share, and the building of a result."""

from collections.abc import Callable, Sequence
from typing import Any, TypedDict

from jaxtyping import Array, ArrayLike

from .._calculus.law import Law
from .._calculus.series import DEFAULT_TAIL, UNFITTED, fit_series
from .._checks import POSITIVE, Domain, as_numbers, require, whole_number
from .._distributions.base import Distribution
from .._distributions.expsum import NEEDS_NON_NEGATIVE, ExpSum
from .._distributions.inheritance import inherited, made_from, reach_for
from .._distributions.result import Result, Signed
from .._expsums.terms import MAX_TERMS
from .._jax.batching import each
from .._jax.deferral import unless_waiting
from .._jax.pytrees import is_concrete
from .._jax.reuse import made_once
from .._jax.tracing import constant, is_constant, least, on_host
from .._tables.panels import CAPACITY
from .._tables.recipes import Reach
from .._tables.tabulation import GROWN_CAPACITY, MOST_PANELS

# The tables are good to about 1e-13 of the peak, and no sum can be checked more finely.
MIN_TOL = 1e-13
# Below this a probability leaves float64.
MIN_TAIL = 1e-300
# A table for a thinner tail than this starts with all the room that eager code would give it.
DEEP_TAIL = 1e-30
TAIL = Domain(f"a probability of at least {MIN_TAIL:g}", lambda p: (p >= MIN_TAIL) & (p < 1))


class Options(TypedDict, total=False):
    """As `approximate` describes them."""

    tol: ArrayLike | None
    max_terms: int | None
    interval: tuple[ArrayLike, ArrayLike] | None
    tail: ArrayLike | None
    panels: int | None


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
    """For `build`: a variable as it is."""
    return one._law(reach)


def non_negative_law(reach: Reach, one: Distribution) -> Law:
    is_negative = one._can_be_negative()
    require(~is_negative, NEEDS_NON_NEGATIVE)
    return one._law(reach).spoiled_unless(~is_negative)


def _checked(options: Options) -> tuple[dict, Any, int]:
    """The settings that were given, whether those that are traced are valid, and the panels."""
    for name in options.keys() - Options.__annotations__.keys():
        raise TypeError(f"There is no option {name!r}, only {', '.join(Options.__annotations__)}.")
    tol, interval, tail = options.get("tol"), options.get("interval"), options.get("tail")
    given, valid, capacity = {}, constant(True, bool), CAPACITY
    if interval is not None:
        bounds = given["interval"] = as_numbers("interval", interval)
        require(bounds.shape == (2,), f"interval must be a pair (lo, hi), got {interval!r:.80}")
        valid = (bounds[0] >= 0) & (bounds[1] > bounds[0])
        require(valid, f"interval must have 0 <= lo < hi, got {interval!r:.80}")
    if tol is not None:
        given["tol"], reachable = checked_tol(tol, is_absolute=interval is not None)
        valid = valid & reachable
    if (max_terms := options.get("max_terms")) is not None:
        given["max_terms"] = constant(whole_number("max_terms", max_terms, MAX_TERMS), int)
    if tail is not None:
        value = on_host(TAIL.checked("tail", tail))
        require(value.ndim == 0, "tail must be one number")
        given["tail"], valid = least([value, constant(DEFAULT_TAIL)]), valid & TAIL.contains(value)
        capacity = capacity if is_constant([value >= DEEP_TAIL], [True]) else GROWN_CAPACITY
    if (panels := options.get("panels")) is not None:
        capacity = max(
            capacity, 1 << (whole_number("panels", panels, MOST_PANELS) - 1).bit_length()
        )
    return given, valid, capacity


def classified(result: Result, is_signed: bool) -> Result:
    """In the class that its sign asks for. Where tracing hides that, `is_signed` decides."""
    outline = result._outline()
    flags = [on_host(outline.support.low) < 0, on_host(outline.atoms.at) < 0]
    is_positive = is_constant(flags, [False, False])
    kind = ExpSum if (not is_signed if is_positive is None else is_positive) else Signed
    return result if type(result) is kind else result._as(kind)


def build(
    name: str,
    make_law: Callable[..., Law],
    operands: Sequence[Any],
    options: Options,
    *,
    scalars: Sequence[Array] = (),
    is_signed: bool | Callable[[], bool] | None = None,
    shortest: bool = False,
    closes_over_tracers: bool = False,
) -> Any:
    """For each element of the batch, the result of `make_law(reach, *operands, *scalars)`.

    `name` is that of the operation. Its result `is_signed` if an operand is, unless it says.
    """
    given, valid, capacity = _checked(options)

    def one(*args: Any) -> ExpSum:
        settings = inherited(*args)._replace(**given)
        reach = reach_for(settings, *args, capacity=capacity)
        law = make_law(reach, *(_with_room(arg, reach) for arg in args)).spoiled_unless(valid)
        return ExpSum._of(law, settings, fit_series(law, settings, True) if shortest else UNFITTED)

    is_heavy = is_concrete(given) and not closes_over_tracers
    if is_signed is None:
        is_signed = make_law is not non_negative_law and any(own._is_signed() for own in operands)
    result = made_once(lambda: each(one, *operands, scalars=scalars, heavy=is_heavy))
    result = classified(result, is_signed() if callable(is_signed) else is_signed)
    result._warn_of_poor_table(name)
    if isinstance(result, ExpSum) and (shortest or given.keys() - {"tail"}):
        unless_waiting(result._read)
    return made_from(result, *operands)


def _with_room(operand: Any, reach: Reach) -> Any:
    """A result that has less room than was asked for would hand that on."""
    if not isinstance(operand, Result) or operand._capacity() >= reach.capacity:
        return operand
    return operand._with_room(reach.capacity, *operand._room()[1:])
