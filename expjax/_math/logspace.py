"""Arithmetic on logarithms whose derivatives stay finite at zero."""

import math
from fractions import Fraction
from functools import partial, reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

# Stands for log(0). Unlike -inf it can be subtracted from itself and differentiated.
LOG_ZERO = -1e30
# The exponential of a larger number leaves float64.
LOG_RANGE = 700.0
# From here on the terms of Stirling's series below are exact to rounding.
STIRLING_FROM = 8
_STIRLING = np.array(
    [-3617 / 122400, 1 / 156, -691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12]
)


# a (a + 1) ... (a + STIRLING_FROM - 1), as a polynomial.
_RISING = np.poly(-np.arange(float(STIRLING_FROM)))


# Pade's fraction for log(1 + x), exact to rounding on [-0.2, 1] at this degree. Its denominator is
# a Legendre polynomial, and all its coefficients are positive.
_DEGREE = 11
_BELOW = [math.comb(_DEGREE, k) * math.comb(2 * _DEGREE - k, _DEGREE) for k in range(_DEGREE + 1)]
_ABOVE = [
    sum(Fraction((-1) ** (k - j + 1) * _BELOW[j], k - j) for j in range(k))
    for k in range(_DEGREE + 1)
]
_LOG_1P = np.array([_ABOVE[::-1], _BELOW[::-1]], float)


def is_log_zero(value: Array) -> Bool[Array, "..."]:
    return value < LOG_ZERO / 2


def safe_log(x: ArrayLike) -> Float[Array, "..."]:
    positive = jnp.asarray(x) > 0
    return jnp.where(positive, jnp.log(jnp.where(positive, x, 1.0)), LOG_ZERO)


@jax.custom_jvp
def expm1(x: Array) -> Array:
    """JAX takes the derivative as expm1(x) + 1, which has no digits left for x below -37."""
    return jnp.expm1(x)


expm1.defjvps(lambda tangent, _, x: tangent * jnp.exp(x))


@jax.custom_jvp
def inverse(x: Array) -> Array:
    """1 / x. XLA compiles a kernel for each division, and JAX's derivative has two more."""
    return 1 / x


inverse.defjvps(lambda tangent, result, _: -(tangent * result) * result)


@jax.custom_jvp
def log_of_large(x: Array) -> Array:
    """The logarithm. JAX's second derivative of it overflows once x is past 1e154."""
    return jnp.log(x)


log_of_large.defjvps(lambda tangent, _, x: tangent * inverse(x))


@partial(jax.custom_jvp, nondiff_argnums=(2,))
def log_difference(a: ArrayLike, b: ArrayLike, least: float = 0.0) -> Float[Array, "..."]:
    """log(exp(a) - exp(b)), or `LOG_ZERO` unless a - b is above `least`."""
    gap = jnp.subtract(a, b)
    return jnp.where(gap > least, a + jnp.log(-jnp.expm1(-gap)), LOG_ZERO)


@log_difference.defjvp
def _(least: float, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # One factor, where JAX's own rules would compile a kernel for each of four.
    gap, (da, db) = jnp.subtract(*primals), tangents
    is_usual = (gap > least) & (gap < LOG_RANGE)
    ratio = inverse(expm1(jnp.where(is_usual, gap, LOG_RANGE)))
    return log_difference(*primals, least), jnp.where(gap > least, da + (da - db) * ratio, 0.0)


def _raised(a: Array) -> tuple[Array, Array, Array]:
    """Whether `a` is too small for the series, `a` if so, and the inverse of one that is not."""
    small = a < STIRLING_FROM
    return small, jnp.where(small, a, 1.0), 1 / jnp.where(small, a + STIRLING_FROM, a)


def _polynomial(coefficients: np.ndarray, x: Array) -> Array:
    return reduce(lambda total, coefficient: total * x + coefficient, coefficients.tolist())


def _pade_log1p(x: Array) -> Array:
    return _polynomial(_LOG_1P[0], x) / _polynomial(_LOG_1P[1], x)


@jax.custom_jvp
def log1p(x: Array) -> Float[Array, "..."]:
    """For finite x above -1. A CPU vectorises this, unlike its float64 logarithm."""
    # The power of two that brings 1 + x between 0.8 and 1.6, from the bits of the exponent.
    power = (lax.bitcast_convert_type(1.25 * (1 + x), jnp.int64) >> 52) - 1023
    factor = lax.bitcast_convert_type((1023 - power) << 52, jnp.float64)
    return power.astype(float) * np.log(2) + _pade_log1p(x * factor + (factor - 1))


log1p.defjvps(lambda tangent, _, x: tangent / (1 + x))


@jax.custom_jvp
def log_one_plus_exp(s: Array) -> Float[Array, "..."]:
    """For s <= 0, as fast as `log1p`."""
    return _pade_log1p(jnp.exp(s))


log_one_plus_exp.defjvps(lambda tangent, _, s: tangent * jax.nn.sigmoid(s))


@jax.custom_jvp
def stirling_remainder(a: Array) -> Float[Array, "..."]:
    """log Gamma(a) - (a log a - a), without the cancellation that large `a` brings.

    A small `a` is raised by the recurrence. `gammaln` would compile ten times as many kernels.
    """
    small, low, inverse = _raised(a)
    factors = _polynomial(_RISING, low) * inverse**STIRLING_FROM
    recurrence = -low * jnp.log(low * inverse) - jnp.log(jnp.where(small, factors, 1.0))
    series = 0.5 * jnp.log(2 * np.pi * inverse) + _polynomial(_STIRLING, inverse**2) * inverse
    return series + jnp.where(small, recurrence - STIRLING_FROM, 0.0)


def _stirling_slope(a: Array) -> Array:
    small, low, inverse = _raised(a)
    poles = _polynomial(np.polyder(_RISING), low) / _polynomial(_RISING, low)
    powers = np.arange(2 * _STIRLING.size - 1, 0, -2)
    series = -inverse / 2 - _polynomial(powers * _STIRLING, inverse**2) * inverse**2
    return series - jnp.where(small, jnp.log(low * inverse) + poles, 0.0)


stirling_remainder.defjvps(lambda tangent, _, a: tangent * _stirling_slope(a))


def log_rising(a: Array, k: Array) -> Float[Array, "..."]:
    """log(Gamma(a + k) / Gamma(a)) for a + k > 0, accurate for large `a` too."""
    main = (a + k) * jnp.log1p(k / a) + k * (jnp.log(a) - 1)
    return main + stirling_remainder(a + k) - stirling_remainder(a)


def soft_cap(x: Array, cap: float) -> Float[Array, "..."]:
    """x up to `cap`, and from there a continuation that still rises, but only as a logarithm."""
    return jnp.where(x > cap, cap + jnp.log1p(jnp.where(x > cap, x - cap, 0.0)), x)


def tame_expm1(x: Array, cap: float) -> Float[Array, "..."]:
    """expm1 of `soft_cap`, without its logarithm."""
    return jnp.expm1(jnp.where(x > cap, cap, x)) * jnp.where(x > cap, x - cap + 1, 1.0)


def clamp(x: Array, low: ArrayLike, high: ArrayLike) -> Float[Array, "..."]:
    """`jnp.clip`, except that a point exactly on a bound keeps its whole derivative."""
    return jnp.where(x < low, low, jnp.where(x > high, high, x))


@jax.custom_jvp
def _larger(a: Array, b: Array) -> Array:
    return jnp.maximum(a, b)


@_larger.defjvp
def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (a, b), (da, db) = primals, tangents
    return _larger(a, b), jnp.where(a > b, da, jnp.where(a < b, db, (da + db) / 2))


def larger(a: ArrayLike, b: ArrayLike) -> Float[Array, "..."]:
    """`jnp.maximum` for values with derivatives.

    JAX's own rule asks which operand equals the result. XLA may compute that operand a second time
    with other rounding; then neither does, and the derivative is silently 0.
    """
    return _larger(jnp.asarray(a, float), jnp.asarray(b, float))


def smaller(a: ArrayLike, b: ArrayLike) -> Float[Array, "..."]:
    return -larger(jnp.negative(a), jnp.negative(b))


def log_complement(log_p: Array) -> Float[Array, "..."]:
    """log(1 - p), finite even where p rounds to 1."""
    large, tiny = log_p > -1, np.finfo(float).tiny
    near_one = jnp.log(-jnp.expm1(jnp.where(large, smaller(log_p, -tiny), -1.0)))
    return jnp.where(large, near_one, jnp.log1p(-jnp.exp(jnp.where(large, -1.0, log_p))))
