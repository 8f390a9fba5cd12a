"""Powers, the exponential and the logarithm of a variable."""

from typing import Any, Unpack

import numpy as np
from jaxtyping import Array, Bool

from .._calculus import maps
from .._calculus.law import Law
from .._calculus.series import log_tail_at
from .._checks import NON_ZERO, require
from .._distributions.base import Distribution
from .._distributions.core import Core
from .._distributions.expsum import ExpSum
from .._jax.control import if_any
from .._jax.tracing import constant, frozen, on_host
from .._tables.recipes import Reach
from .binary import ZERO_DIVISOR
from .options import Options, build, require_distributions


def _is_hardly_negative(reach: Reach, one: Core, matters: Any, advice: str) -> Bool[Array, ""]:
    """Whether the mass below 0 is under `tail`, so that it can be left out. It raises if it can."""
    matters, still = matters & one._can_be_negative(), frozen(one)

    def measure() -> Array:
        return still._probability(constant([0.0]), above=False, log=True, counts_ties=True)[0]

    log_mass = on_host(if_any(matters, measure, constant([-np.inf])))[0]
    is_small = ~matters | ~(log_mass > log_tail_at(on_host(reach.depth)))
    require(
        is_small, lambda: f"X is negative with the probability {np.exp(log_mass):.3g}. {advice}"
    )
    return is_small


def raised(reach: Reach, one: Core, exponent: Array) -> Law:
    function, one = maps.power(exponent), one._for_any_sign()
    is_finite = (on_host(exponent) > 0) | ~one._outline().atoms.at_zero
    require(is_finite, ZERO_DIVISOR)
    advice = (
        "Then the exponent p in X ** p must be a whole number; or take abs(X) or truncate(X, low=0)"
    )
    is_real = _is_hardly_negative(reach, one, function.below == 0, advice)
    valid = is_finite & is_real & NON_ZERO.contains(on_host(exponent))
    return maps.mapped(function, one._law(reach)).spoiled_unless(valid)


def magnitude(reach: Reach, one: Core) -> Law:
    return maps.mapped(maps.MAGNITUDE, one._for_any_sign()._law(reach))


def exp(X: Distribution, **options: Unpack[Options]) -> ExpSum:
    """The distribution of `exp(X)`, with the options of `approximate`.

    Example:
        >>> print(f"{ej.exp(ej.Normal(0, 1)).mean():.6f}")  # exp(1 / 2)
        1.648721
    """
    require_distributions(X=X)

    def exponential(reach: Reach, one: Core) -> Law:
        return maps.mapped(maps.Exponential(), one._for_any_sign()._law(reach))

    return build("exp", exponential, [X], options, is_signed=False)


def _logarithm(reach: Reach, one: Core) -> Law:
    is_finite = ~one._outline().atoms.at_zero
    require(is_finite, "X has an atom at zero, which has no logarithm; take truncate(X, low=0)")
    advice = "The argument of log cannot be negative; take abs(X) or truncate(X, low=0)"
    is_real = _is_hardly_negative(reach, one, np.True_, advice)
    return maps.mapped(maps.Logarithm(), one._law(reach)).spoiled_unless(is_finite & is_real)


def log(X: Distribution, **options: Unpack[Options]) -> Any:
    """The distribution of `log(X)`, with the options of `approximate`.

    `X` may be negative only with a probability under `tail`, which is left out.

    Example:
        >>> print(f"{ej.log(ej.Exponential(1)).mean():.6f}")  # minus Euler's constant
        -0.577216
    """
    require_distributions(X=X)
    return build("log", _logarithm, [X], options, is_signed=True)
