"""Many polynomials, each at many points, with a reverse derivative that stores no monomials.

Evaluating is linear in the coefficients, and its transpose is the sums of weights times powers of
the points. The two are primitives, and every derivative of one is made of both.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from itertools import accumulate
from operator import add, mul
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from .groups import with_rows_first
from .joining import stack
from .meshes import axes_of, varying, varying_alike
from .unstable import define, instantiated, is_zero, primitive

_values_p, _sums_p = primitive("expjax_polynomial_values"), primitive("expjax_power_sums")


@jax.custom_jvp
def horner(powers: Float[Array, "... order"], t: Float[Array, "..."]) -> Float[Array, "..."]:
    """As two schemes, for the even and the odd powers, which a CPU works on at the same time."""
    coefficients, square = jnp.unstack(powers, axis=-1), t * t
    even, odd = (
        reduce(lambda value, lower: value * square + lower, coefficients[first::2][::-1])
        for first in (0, 1)
    )
    return even + odd * t


def monomials(t: Float[Array, "..."], size: int) -> Float[Array, "... size"]:
    degrees, square = np.arange(size).reshape(*(1,) * jnp.ndim(t), -1), jnp.asarray(t)[..., None]
    powers = jnp.ones_like(square)
    for bit in range((size - 1).bit_length()):
        powers, square = powers * jnp.where(degrees >> bit & 1 == 1, square, 1.0), square**2
    return powers


def _horner_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # One contraction, whose transpose compiles to a few kernels where Horner's takes fifty.
    (powers, t), (d_powers, d_t) = primals, tangents
    value, parts = horner(powers, t), []
    if not isinstance(d_powers, SymbolicZero):
        parts.append(jnp.einsum("...k,...k->...", d_powers, monomials(t, powers.shape[-1])))
    if not isinstance(d_t, SymbolicZero):
        parts.append(horner(derivative(powers), t) * d_t)
    return value, sum(parts[1:], parts[0])


horner.defjvp(_horner_jvp, symbolic_zeros=True)


def derivative(powers: Float[Array, "... order"]) -> Float[Array, "... lower"]:
    degrees = np.arange(1.0, powers.shape[-1])
    return powers[..., 1:] * jnp.broadcast_to(degrees, powers[..., 1:].shape)


def values_at(
    powers: Float[Array, "*rows order"], t: Float[Array, "*rows points"]
) -> Float[Array, "*rows points"]:
    return _values_p.bind(*varying_alike((powers, t)), size=t.shape[-1])[0]


def _lower_values(powers: Array, t: Array, *, size: int) -> Array:
    return horner(powers[..., None, :], t)


def _lower_sums(weights: Array, t: Array, *, size: int) -> Array:
    # One reduction with many results keeps every power in a register.
    terms = list(accumulate([t] * (size - 1), mul, initial=weights))
    sums = lax.reduce(
        terms, [varying(0.0, axes_of(t))] * size, lambda a, b: list(map(add, a, b)), [t.ndim - 1]
    )
    return stack(sums, axis=-1)


def _values_in_t(change: Array, powers: Array, t: Array, *, size: int) -> Array:
    return values_at(derivative(powers), t) * change


def _sums_in_t(change: Array, weights: Array, t: Array, *, size: int) -> Array:
    lower = _sums_p.bind(weights * change, t, size=size)[0]
    return jnp.roll(lower, 1, axis=-1) * lax.broadcasted_iota(float, lower.shape, t.ndim - 1)


def _define(own: Any, transposed: Any, lowering: Callable, in_t: Callable) -> None:
    def jvp(primals: Sequence, tangents: Sequence, *, size: int) -> tuple[list, list]:
        parts = [] if is_zero(tangents[0]) else own.bind(tangents[0], primals[1], size=size)
        if not is_zero(tangents[1]):
            parts = [*parts, in_t(tangents[1], *primals, size=size)]
        return own.bind(*primals, size=size), [reduce(add, parts)]

    def transpose(cotangents: Sequence, linear: Any, t: Array, *, size: int) -> list:
        return [*transposed.bind(instantiated(cotangents[0]), t, size=linear.aval.shape[-1]), None]

    define(
        own,
        run=lambda *args, size: [lowering(*args, size=size)],
        types=lambda _, t, size: [t.update(shape=(*t.shape[:-1], size))],
        jvp=jvp,
        transpose=transpose,
        batch=lambda args, axes, size: (own.bind(*with_rows_first(args, axes), size=size), [0]),
    )


_define(_values_p, _sums_p, _lower_values, _values_in_t)
_define(_sums_p, _values_p, _lower_sums, _sums_in_t)
