"""What is known now, and what only the running program will know."""

from collections.abc import Callable, Sequence
from functools import reduce, wraps
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, PyTree

from .unstable import Tracer, at_once, trace_state, trace_under_batches, under_batches

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])

with at_once():
    _UNTRANSFORMED, _NO_TRACE = trace_state(), trace_under_batches()
# The last state that was probed, and the answer: a probe costs as much as a small kernel.
_last_probe: tuple[Any, bool] = (_UNTRANSFORMED, False)


def is_traced(*trees: PyTree) -> bool:
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(trees))


def _may_move(leaf: Any) -> bool:
    return isinstance(under_batches(leaf), Tracer)


def may_move(tree: PyTree) -> bool:
    """Whether a derivative can reach `tree`. None reaches what is traced only by an eager
    `vmap`."""
    return any(map(_may_move, jax.tree.leaves(tree)))


def may_be_differentiated() -> bool:
    """Whether a derivative can reach anything that runs now, even through a closure."""
    return trace_under_batches() is not _NO_TRACE


def is_staged() -> bool:
    """Whether operations are being recorded, as under `jit`, and not run at once."""
    global _last_probe
    state = trace_state()
    if state == _UNTRANSFORMED:
        return False
    probed, staged = _last_probe
    if state != probed:
        staged = isinstance(lax.bitwise_not(np.False_), Tracer)
        _last_probe = state, staged
    return staged


def mixing_dtypes(function: F) -> F:
    """`function` out of reach of a user's strict promotion: real and complex numbers mix here."""

    @wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            return function(*args, **kwargs)

    return cast(F, call)


def constant(value: object, dtype: type = float) -> Array:
    """An array that stays concrete under `jit`, so that code can still branch on it."""
    return cast(Array, np.asarray(value, dtype))


def library_for(*values: PyTree) -> Any:
    """NumPy if it can do the work, which keeps constants concrete; else `jax.numpy`."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(values)) else np


def _frozen_leaf(leaf: Any) -> Any:
    if not _may_move(leaf):
        return leaf
    value = leaf.to_concrete_value()
    return lax.stop_gradient(leaf) if value is None else value


def frozen(tree: T) -> T:
    """`lax.stop_gradient`, at no cost for values that are known, as under an eager `grad`."""
    return jax.tree.map(_frozen_leaf, tree) if may_move(tree) else tree


def values_at_hand(tree: T) -> T:
    """`frozen(tree)` under an eager derivative, which knows the values; else `tree` itself."""
    leaves, structure = jax.tree.flatten(tree)
    if is_staged() or not is_traced(leaves):
        return tree
    values = [leaf.to_concrete_value() if isinstance(leaf, Tracer) else leaf for leaf in leaves]
    return tree if any(value is None for value in values) else jax.tree.unflatten(structure, values)


def on_host(value: Any) -> Array:
    """`value` without derivatives, and in NumPy if it is known, where tests on it cost nothing."""
    value = _frozen_leaf(value)
    return value if isinstance(value, Tracer) else cast(Array, np.asarray(value))


def on_device(value: Any) -> Array:
    """`jnp.asarray`, without the program that it would compile for each shape."""
    return value if isinstance(value, jax.Array) else jax.device_put(value)


def without_repeats(array: np.ndarray) -> np.ndarray:
    """The least view that broadcasts to `array`. A batch spreads its constants without copies."""
    return array[*(slice(None if stride else 1) for stride in array.strides), ...]


def known_true(flag: ArrayLike) -> bool:
    """Whether `flag` is a concrete value that is true everywhere."""
    return not isinstance(flag, Tracer) and bool(np.asarray(flag).all())


def is_constant(values: Sequence[Array], constants: Sequence[ArrayLike]) -> bool | None:
    """Whether each value is its constant, or None if that is hidden or the value may move.

    Code that handles edges or atoms is left out of a program whose inputs provably have none.
    """
    for value, wanted in zip(values, constants, strict=True):
        if not isinstance(value, Tracer) and np.any(np.asarray(value) != wanted):
            return False
    return None if is_traced(values) else True


def least(values: Sequence[Array]) -> Array:
    """The smallest entry of some settings. Like the functions below, it keeps constants
    constant."""
    library = library_for(values)
    return library.asarray(reduce(library.minimum, [value.min() for value in values]))


def greatest(values: Sequence[Array]) -> Array:
    return library_for(values).asarray(-least([-value for value in values]))


def where_constant(condition: ArrayLike, chosen: ArrayLike, other: ArrayLike) -> Array:
    return library_for(condition, chosen, other).where(condition, chosen, other)


def joined(vectors: Sequence[ArrayLike]) -> Array:
    return library_for(vectors).concatenate(vectors)


def pad_constant(array: Array, widths: Sequence[tuple[int, int]], value: float) -> Array:
    return library_for(array).pad(array, widths, constant_values=value)


def log_constant(value: Array) -> Array:
    return library_for(value).log(value)


def as_array(value: ArrayLike) -> Array:
    return library_for(value).asarray(value, float)
