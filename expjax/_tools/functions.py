"""The two special functions of the lemmas, with their domains checked."""

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Inexact

from .._checks import POSITIVE, REAL, Numbers, as_numbers, nan_unless, require
from .._expsums.special import log_bessel_k, log_euler_integral
from .._jax.kernels import kernel
from .._jax.tracing import mixing_dtypes


def _like(z: Array, log_value: Array) -> Array:
    return jnp.exp(log_value) if jnp.iscomplexobj(z) else jnp.exp(log_value).real


@kernel()
def _bessel_k(order: Array, z: Array) -> Array:
    return _like(z, log_bessel_k(order, z))


@kernel()
def _hyp1f1(a: Array, b: Array, z: Array) -> Array:
    a, b, z = jnp.broadcast_arrays(a, b, z)
    log_beta = gammaln(a) + gammaln(b - a) - gammaln(b)
    return _like(z, log_euler_integral(a, b - a, z, jnp.zeros_like(z)) - log_beta)


@mixing_dtypes
def bessel_k(order: Numbers, z: Numbers) -> Inexact[Array, "..."]:
    """The modified Bessel function K, for a real order and z != 0 with `Re z >= 0`.

    It is differentiable in both arguments. The relative error is under 1e-11 for
    `abs(order) <= 100` and `1e-12 <= abs(z) <= 1e4`, where the value fits in float64.

    Example:
        >>> print(f"{ej.bessel_k(0.5, 1.0).real:.6f}")
        0.461069
    """
    nu, x = REAL.checked("order", order), as_numbers("z", z, allow_complex=True)
    inside = (x.real >= 0) & (x != 0) & (abs(x) < np.inf)
    require(inside, "z must be finite and not 0, with a real part of at least 0", x)
    return nan_unless(inside, _bessel_k(nu, x))


@mixing_dtypes
def hyp1f1(a: Numbers, b: Numbers, z: Numbers) -> Inexact[Array, "..."]:
    """Kummer's function 1F1(a; b; z), for real `0 < a < b` and any complex z.

    It is differentiable in all arguments. The relative error is under 1e-11 for `a` and `b - a`
    from 0.05 to 50 and `abs(z) <= 1e4`, away from its zeros and where the value fits in float64.

    Example:
        >>> print(f"{ej.hyp1f1(1.0, 2.0, 1.0).real:.6f}")
        1.718282
    """
    first, second = POSITIVE.checked("a", a), POSITIVE.checked("b", b)
    x = as_numbers("z", z, allow_complex=True)
    require(second > first, "b must be above a", second)
    require(abs(x) < np.inf, "z must be finite", x)
    return nan_unless((first > 0) & (second > first), _hyp1f1(first, second, x))
