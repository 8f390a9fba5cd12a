"""Many polynomials, each at many points, with a reverse derivative that stores no monomials.

Evaluating is linear in the coefficients, and its transpose is the sums of weights times powers of
the points. The two are primitives, and every derivative of one is made of both.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import accumulate
from operator import add, mul
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float

from .._math.legendre import derivative, horner

_values_p, _sums_p = Primitive("expjax_polynomial_values"), Primitive("expjax_power_sums")


def values_at(
    powers: Float[Array, "*rows order"], t: Float[Array, "*rows points"]
) -> Float[Array, "*rows points"]:
    return _values_p.bind(powers, t, size=t.shape[-1])


def _lower_values(powers: Array, t: Array, *, size: int) -> Array:
    return horner(powers[..., None, :], t)


def _lower_sums(weights: Array, t: Array, *, size: int) -> Array:
    # One reduction with many results keeps every power in a register.
    terms = list(accumulate([t] * (size - 1), mul, initial=weights))
    sums = lax.reduce(terms, [0.0] * size, lambda a, b: list(map(add, a, b)), [t.ndim - 1])
    return jnp.stack(sums, axis=-1)


def _values_in_t(change: Array, powers: Array, t: Array, *, size: int) -> Array:
    return values_at(derivative(powers), t) * change


def _sums_in_t(change: Array, weights: Array, t: Array, *, size: int) -> Array:
    lower = _sums_p.bind(weights * change, t, size=size)
    return jnp.roll(lower, 1, axis=-1) * lax.broadcasted_iota(float, lower.shape, t.ndim - 1)


def _batch(primitive: Primitive, args: Sequence, axes: Sequence, *, size: int) -> tuple[Array, int]:
    count = next(arg.shape[axis] for arg, axis in zip(args, axes, strict=True) if axis is not None)
    leading = jax.vmap(lambda *both: both, tuple(axes), axis_size=count)(*args)
    return primitive.bind(*leading, size=size), 0


def _define(
    primitive: Primitive, transposed: Primitive, lowering: Callable, in_t: Callable
) -> None:
    def transpose(cotangent: Array, linear: Any, t: Array, *, size: int) -> list:
        given = ad.instantiate_zeros(cotangent)
        return [transposed.bind(given, t, size=linear.aval.shape[-1]), None]

    primitive.def_impl(lowering)
    primitive.def_abstract_eval(
        lambda _, t, size: jax.core.ShapedArray((*t.shape[:-1], size), t.dtype)
    )
    mlir.register_lowering(primitive, mlir.lower_fun(lowering, multiple_results=False))
    ad.defjvp(primitive, lambda change, _, t, size: primitive.bind(change, t, size=size), in_t)
    ad.primitive_transposes[primitive] = transpose
    batching.primitive_batchers[primitive] = partial(_batch, primitive)


_define(_values_p, _sums_p, _lower_values, _values_in_t)
_define(_sums_p, _values_p, _lower_sums, _sums_in_t)
