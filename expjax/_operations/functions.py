"""Any function of a variable, and NumPy's functions on one."""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any, Unpack

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .._calculus import functions
from .._calculus.given_density import of_many
from .._calculus.law import Law
from .._calculus.series import log_tail_at
from .._checks import Numbers, as_numbers, require
from .._distributions.base import Distribution
from .._distributions.core import Core
from .._jax.tracing import constant, joined, on_host
from .._tables.recipes import Reach
from . import operators
from .exponentials import exp, log
from .options import Options, build, require_distributions
from .ranks import maximum, minimum

MOST_POINTS = 32
_POINT_SHARE = 1.3247


def _is_usable(reach: Reach, one: Core, found: functions.Findings) -> Array:
    (log_undefined, at, turns, is_full), is_excused = map(on_host, found), ~on_host(one._valid())
    is_defined = ~(log_undefined > log_tail_at(on_host(reach.depth)))
    require(
        is_defined | is_excused,
        lambda: (
            f"f is not finite at x = {at:.6g}, nor on a part of X with the probability "
            f"{np.exp(log_undefined):.3g}. Mend f there, or truncate X"
        ),
    )
    is_tame = (turns <= functions.MOST_TURNS) & ~is_full
    require(
        is_tame | is_excused,
        f"f has more than {functions.MOST_TURNS} turning points where X has mass, too many "
        "kinks and jumps that points does not name, or slopes that cancel to mere rounding. Name "
        "those kinks, rewrite f, or truncate X",
    )
    return is_defined & is_tame


def transform(
    X: Distribution,
    f: Callable[[Array], ArrayLike],
    points: Numbers = (),
    **options: Unpack[Options],
) -> Any:
    """The distribution of `f(X)`, with the options of `approximate`.

    `f` need not be monotone. Its turning points are found, and a flat part becomes an atom.

    Args:
        f: A JAX function of one number, differentiable piecewise, with up to 100 turning points
            where `X` has mass. Parameters that it closes over have derivatives.
        points: Up to 32 places where `f` has kinks or jumps. Others are found at some cost, but
            the derivative in the place of a jump needs it here.

    Example:
        >>> print(f"{ej.transform(ej.Uniform(0, 2 * np.pi), jnp.sin).var():.6f}")
        0.500000
    """
    require_distributions(X=X)
    function, kinks = of_many("f", f), as_numbers("points", points).ravel()
    require(kinks.size <= MOST_POINTS, f"points takes at most {MOST_POINTS}, got {kinks.size}")
    require(on_host(kinks) == on_host(kinks), "points must be numbers, not NaN")
    kinks = joined([kinks, constant(np.full(MOST_POINTS - kinks.size, np.inf))])

    def make(reach: Reach, one: Core) -> Law:
        one = one._for_any_sign()
        check, named = partial(_is_usable, reach, one), one._nudged(kinks, _POINT_SHARE)
        return functions.transformed(one._law(reach), function, named, reach, check)

    return build("transform", make, [X], options, is_signed=False, closes_over_tracers=True)


def _binary(forward: Callable, backward: Callable) -> Callable:
    return lambda a, b: forward(a, b) if isinstance(a, Distribution) else backward(b, a)


# Those that are operations in their own right keep what is known of their tails and moments.
_OPERATIONS: dict[str, Callable] = {
    "add": _binary(operators.plus, operators.plus),
    "subtract": _binary(operators.minus, lambda x, c: operators.plus(-x, c)),
    "multiply": _binary(operators.times, operators.times),
    "divide": _binary(operators.over, operators.under),
    "power": _binary(operators.to_the, operators.as_exponent),
    "float_power": _binary(operators.to_the, operators.as_exponent),
    "maximum": maximum,
    "minimum": minimum,
    "fmax": maximum,
    "fmin": minimum,
    "negative": operator.neg,
    "positive": lambda x: x,
    "absolute": abs,
    "fabs": abs,
    "sqrt": lambda x: x**0.5,
    "square": lambda x: x**2,
    "reciprocal": lambda x: 1 / x,
    "exp": exp,
    "exp2": lambda x: 2**x,
    "log": log,
    "log2": lambda x: log(x) / np.log(2),
    "log10": lambda x: log(x) / np.log(10),
    "hypot": lambda x, y: (x**2 + y**2) ** 0.5,
    "deg2rad": lambda x: x * (np.pi / 180),
    "radians": lambda x: x * (np.pi / 180),
    "rad2deg": lambda x: x * (180 / np.pi),
    "degrees": lambda x: x * (180 / np.pi),
}
_COMPARISONS = {"equal": operator.eq, "not_equal": operator.ne}
_SMOOTH = {
    *("sin", "cos", "tan", "sinh", "cosh", "tanh", "expm1", "log1p", "cbrt"),
    *("arcsin", "arccos", "arctan", "arcsinh", "arccosh", "arctanh"),
}


def apply_ufunc(ufunc: np.ufunc, method: str, *inputs: Any, **kwargs: Any) -> Any:
    name = ufunc.__name__
    if method == "__call__" and not kwargs:
        if name in _OPERATIONS:
            return _OPERATIONS[name](*inputs)
        if name in _SMOOTH:
            return transform(inputs[0], getattr(jnp, name))
        if name in _COMPARISONS:
            return _COMPARISONS[name](*(x if isinstance(x, Distribution) else None for x in inputs))
    raise TypeError(
        f"np.{name} cannot take a distribution in this way. For a function of one variable, write "
        "transform(X, f); for one of two, given(X, lambda x: transform(Y, f))."
    )
