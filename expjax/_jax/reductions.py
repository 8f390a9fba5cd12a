"""Reductions and searches, in the forms that compile fastest and that hold on a mesh."""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .kernels import grouped
from .meshes import axes_of, varying, varying_alike
from .tracing import frozen, is_staged, is_traced


def running_total(values: Array) -> Array:
    """`jnp.cumsum` of a short vector as one product, which compiles several times faster."""
    return (values.astype(float) @ np.tri(values.size).T).astype(jnp.result_type(values, int))


@grouped()
def searchsorted(levels: Float[Array, " levels"], values: Array) -> Int[Array, "..."]:
    """That of `jax.numpy`, which by itself fails under a `vmap` over a sharded axis."""
    return jnp.searchsorted(levels, values)


def _reduced(combine: Callable, arrays: Sequence[Array]) -> Sequence[Array]:
    arrays = varying_alike(frozen(list(arrays)))
    lowest = [varying(-np.inf, axes_of(arrays))] * len(arrays)
    return lax.reduce(arrays, lowest, combine, [arrays[0].ndim - 1])


def maxima(*arrays: Array) -> Sequence[Array]:
    """Of floats along the last axis. Two or more take one kernel, and a long one alone three."""
    return _reduced(lambda a, b: list(map(lax.max, a, b)), arrays)


def at_maximum(key: Array, *others: Array) -> Sequence[Array]:
    """The largest `key` along the last axis, and the entries of the `others` there, as one
    kernel."""

    def larger(a: Sequence[Array], b: Sequence[Array]) -> list[Array]:
        wins = (a[0] > b[0]) | ((a[0] == b[0]) & (a[1] > b[1]))
        return [lax.select(wins, *pair) for pair in zip(a, b, strict=True)]

    return _reduced(larger, jnp.broadcast_arrays(key, *others))


def anywhere(flags: Bool[Array, " n"]) -> Bool[Array, ""]:
    """`flags.any()`, as one kernel."""
    if not (is_staged() and is_traced(flags)):
        return flags.any()
    numbers = flags.astype(float)
    return maxima(numbers, numbers)[0] > 0
