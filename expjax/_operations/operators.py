"""What Python's operators do with distributions and numbers."""

from functools import partial
from typing import Any

from jaxtyping import Array

from .._checks import NON_ZERO, REAL, IndependenceWarning, require, warn
from .._distributions.base import Distribution
from .._distributions.expsum import ExpSum
from .._distributions.inheritance import made_from, origins
from .._distributions.on_line import OnLine
from .._distributions.signed import is_known_negative, moved
from .._distributions.transformed import Affine, Power
from .._distributions.view import ONE
from .._jax.batching import each
from .._jax.tracing import constant, is_constant, on_host
from . import signed
from .binary import add, approximate, divide, multiply, subtract
from .options import ZERO_DIVISOR, Options, build


def _warn_if_same(x: Distribution, y: Distribution, symbol: str, instead: str, name: str) -> None:
    if origins(x) & origins(y):
        start = f"X {symbol} X combines two independent copies of X, which is not {instead}"
        if x is not y:
            start = f"A variable on both sides of {symbol} counts as two independent copies"
        warn(
            f"{start}. If copies are meant, the function {name} gives the same result without "
            f"this warning.",
            IndependenceWarning,
        )


def _scaled(x: Distribution, factor: Array) -> Distribution:
    if isinstance(x, OnLine) or is_known_negative(factor):
        return made_from(moved(x, factor), x)
    has_zeros = is_constant([on_host(factor) == 0], [False]) is False

    def scale(one: Distribution, factor: Array) -> Distribution:
        return (
            one._scaled(factor)
            if isinstance(one, ExpSum) and not has_zeros
            else Affine(one, factor, None)
        )

    return made_from(each(scale, x, scalars=[factor]), x)


def plus(x: Distribution, other: Any) -> Distribution:
    if isinstance(other, Distribution):
        _warn_if_same(x, other, "+", "2 * X", "add")
        return add(x, other)
    shift = REAL.checked("The shift c in X + c", other)
    if shift.ndim == 0 and is_constant([shift], [0.0]):
        return x  # Python's sum starts from 0.
    if isinstance(x, OnLine) or is_known_negative(shift):
        return made_from(moved(x, ONE, shift), x)
    return made_from(
        each(lambda one, shift: Affine(one, constant(1), shift), x, scalars=[shift]), x
    )


def minus(x: Distribution, other: Any) -> Distribution:
    if isinstance(other, Distribution):
        _warn_if_same(x, other, "-", "0", "subtract")
        return subtract(x, other)
    return made_from(moved(x, ONE, -REAL.checked("The shift c in X - c", other)), x)


def magnitude(x: Distribution) -> Distribution:
    return build(signed.magnitude, [x], Options()) if isinstance(x, OnLine) else x


def times(x: Distribution, other: Any) -> Distribution:
    if isinstance(other, Distribution):
        _warn_if_same(x, other, "*", "X ** 2", "multiply")
        return multiply(x, other)
    return _scaled(x, REAL.checked("The factor c in c * X", other))


def over(x: Distribution, other: Any) -> Distribution:
    if isinstance(other, Distribution):
        _warn_if_same(x, other, "/", "1", "divide")
        return divide(x, other)
    return _scaled(x, 1 / NON_ZERO.checked("The divisor c in X / c", other))


def under(x: Distribution, other: Any) -> Distribution:
    numerator = NON_ZERO.checked("The numerator c in c / X", other)
    return _scaled(to_the(x, -1.0), numerator)


def _whole_power(x: Distribution, exponent: Array) -> Distribution:
    still = on_host(exponent)
    require(
        bool(is_constant([exponent % 1], [0.0])),
        "The exponent p in X ** p must be a whole number, and not traced, if X can be negative; "
        "for other powers take abs(X)",
    )
    if (still % 2 == 0).all():
        return to_the(magnitude(x), exponent)
    require(still.ndim == 0, "An odd exponent p in X ** p must be one number if X can be negative")
    return build(partial(signed.raised, still), [x], Options())


def to_the(x: Distribution, other: Any) -> Distribution:
    if isinstance(other, Distribution):
        raise TypeError("The exponent p in X ** p must be a number, not a distribution.")
    exponent = NON_ZERO.checked("The exponent p in X ** p", other)
    if signed.is_signed(x):
        return _whole_power(x, exponent)
    x = approximate(x) if isinstance(x, OnLine) else x

    def raise_one(one: Distribution, exponent: Array) -> Power:
        require((on_host(exponent) > 0) | ~one._outline().atoms.at_zero, ZERO_DIVISOR)
        return Power(one, exponent)

    power = each(raise_one, x, scalars=[exponent])
    return made_from(approximate(power) if isinstance(x, ExpSum) else power, x)
