"""What Python's operators do with distributions and numbers."""

from typing import Any

from jaxtyping import Array

from .._checks import NON_ZERO, POSITIVE, REAL, IndependenceWarning, require, warn
from .._distributions.base import Distribution
from .._distributions.core import is_known_negative
from .._distributions.expsum import ExpSum
from .._distributions.inheritance import HOW_TO_SHARE, made_from, origins
from .._distributions.result import Result
from .._distributions.transformed import Affine, Power
from .._jax.batching import each
from .._jax.tracing import constant, is_constant, log_constant, on_host
from . import exponentials
from .binary import ZERO_DIVISOR, add, approximate, divide, multiply, subtract
from .limits import limited
from .options import build, classified

ONE = constant(1.0)


def _warn_if_same(x: Distribution, y: Distribution, symbol: str, instead: str, name: str) -> None:
    if origins(x) & origins(y):
        start = f"X {symbol} X combines two independent copies of X, which is not {instead}"
        if x is not y:
            start = f"A variable on both sides of {symbol} counts as two independent copies"
        warn(
            f"{start}. {HOW_TO_SHARE} If copies are meant, the function {name} gives the same "
            "result without this warning.",
            IndependenceWarning,
        )


def _moved(
    x: Distribution, factor: Array, shift: Array | None = None, may_fall: bool = False
) -> Any:
    """`factor * x + shift`. A result that may become negative stays a result."""
    has_zeros = is_constant([on_host(factor) == 0], [False]) is False
    may_fall = may_fall or x._is_signed() or is_known_negative(factor)
    is_result = isinstance(x, Result) and not has_zeros and (may_fall or shift is None)

    def move(one: Any, factor: Array, shift: Array | None = None) -> Distribution:
        if is_result:
            return one._moved(factor, shift) if may_fall else one._scaled(factor)
        if not has_zeros and (same := one._in_same_family(factor, shift)) is not None:
            return same
        return Affine(one, factor, constant(0.0) if may_fall and shift is None else shift)

    moved = each(move, x, scalars=[factor] if shift is None else [factor, shift])
    return made_from(classified(moved, may_fall) if is_result else moved, x)


def plus(x: Distribution, other: Any) -> Distribution:
    if isinstance(other, Distribution):
        _warn_if_same(x, other, "+", "2 * X", "add")
        return add(x, other)
    shift = REAL.checked("The shift c in X + c", other)
    if shift.ndim == 0 and is_constant([shift], [0.0]):
        return x  # Python's sum starts from 0.
    return _moved(x, ONE, shift, is_known_negative(shift))


def minus(x: Distribution, other: Any) -> Distribution:
    if isinstance(other, Distribution):
        _warn_if_same(x, other, "-", "0", "subtract")
        return subtract(x, other)
    shift = -REAL.checked("The shift c in X - c", other)
    # A result that has a shift of 0 would be plain again, and take a traced factor for positive.
    return _moved(x, ONE, shift, may_fall=not is_constant([shift], [0.0]))


def magnitude(x: Distribution) -> Distribution:
    is_positive = is_constant(
        [each(lambda one: one._for_any_sign()._can_be_negative(), x)], [False]
    )
    return x if is_positive else build("abs", exponentials.magnitude, [x], {}, is_signed=False)


def given_sign(x: Distribution, sign: int) -> ExpSum:
    message = (
        f"The variable is never {'positive' if sign > 0 else 'negative'}, or too rarely for a "
        "table; then give a smaller tail="
    )
    return limited("truncate", x if sign > 0 else -x, 0.0, None, {}, message)


def times(x: Distribution, other: Any) -> Distribution:
    if isinstance(other, Distribution):
        _warn_if_same(x, other, "*", "X ** 2", "multiply")
        return multiply(x, other)
    return _moved(x, REAL.checked("The factor c in c * X", other))


def over(x: Distribution, other: Any) -> Distribution:
    if isinstance(other, Distribution):
        _warn_if_same(x, other, "/", "1", "divide")
        return divide(x, other)
    return _moved(x, 1 / NON_ZERO.checked("The divisor c in X / c", other))


def under(x: Distribution, other: Any) -> Distribution:
    numerator = NON_ZERO.checked("The numerator c in c / X", other)
    return _moved(to_the(x, -1.0), numerator)


def to_the(x: Distribution, other: Any) -> Distribution:
    if isinstance(other, Distribution):
        raise TypeError(
            "The exponent p in X ** p must be a number, not a distribution; write exp(Y * log(X))."
        )
    exponent = NON_ZERO.checked("The exponent p in X ** p", other)
    if x._is_signed() or (isinstance(x, Result) and not x._is_plain()):
        is_signed = x._is_signed() and not is_constant([on_host(exponent) % 2 != 1], [True])
        return build(
            "X ** p", exponentials.raised, [x], {}, scalars=[exponent], is_signed=is_signed
        )

    def raise_one(one: Distribution, exponent: Array) -> Power:
        require((on_host(exponent) > 0) | ~one._outline().atoms.at_zero, ZERO_DIVISOR)
        return Power(one, exponent)

    power = each(raise_one, x, scalars=[exponent])
    return made_from(approximate(power) if isinstance(x, ExpSum) else power, x)


def as_exponent(x: Distribution, other: Any) -> Distribution:
    base = POSITIVE.checked("The base c in c ** X", other)
    require(on_host(base) != 1, "The base c in c ** X must not be 1, which makes a constant")
    return exponentials.exp(_moved(x, log_constant(base))._for_any_sign())
