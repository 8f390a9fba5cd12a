"""Broadcasting: code for one distribution, applied to a batch.

Every leaf of a distribution starts with its batch axes. A NumPy leaf that is the same for the
whole batch stays outside `vmap`, so that code can still see that it is trivial.
"""

import math
from collections.abc import Callable, Sequence
from operator import itemgetter
from typing import Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .compiling import is_staged, is_traced, library_for

Shape = tuple[int, ...]
# Up to this size, looping over the kernels for one element beats compiling them for a batch.
LONGEST_LOOP = 1000


class Batched(Protocol):
    @property
    def batch_shape(self) -> Shape: ...


B = TypeVar("B", bound=Batched)


def spread(leaf: Array, shape: Shape) -> Array:
    return leaf if leaf.shape == shape else library_for(leaf).broadcast_to(leaf, shape)


def common_shape(*shapes: Shape) -> Shape:
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError as error:
        raise ValueError(f"The shapes {', '.join(map(str, shapes))} do not broadcast.") from error


def broadcast(batch: B, shape: Shape) -> B:
    rank = len(batch.batch_shape)
    if batch.batch_shape == shape:
        return batch
    return jax.tree.map(lambda leaf: spread(leaf, shape + leaf.shape[rank:]), batch)


def stack_leaves(trees: Sequence[PyTree]) -> PyTree:
    def stack(*leaves: Array) -> Array:
        if all(leaf is leaves[0] for leaf in leaves):
            return spread(leaves[0], (len(leaves), *leaves[0].shape))
        return library_for(*leaves).stack(leaves)

    return jax.tree.map(stack, *trees)


def _vmap_once(function: Callable, size: int, *args: PyTree) -> PyTree:
    leaves, structure = jax.tree.flatten(args)
    shared = [isinstance(leaf, np.ndarray) and size > 0 and leaf.strides[0] == 0 for leaf in leaves]
    constants: dict[int, Array] = {}
    structures = []

    def call(mapped: list) -> list:
        rows = zip(leaves, mapped, shared, strict=True)
        own = [leaf[0, ...] if fixed else row for leaf, row, fixed in rows]
        results, result_structure = jax.tree.flatten(function(*jax.tree.unflatten(structure, own)))
        structures.append(result_structure)
        constants.update({i: r for i, r in enumerate(results) if library_for(r) is np})
        return [None if i in constants else r for i, r in enumerate(results)]

    mapped = [None if fixed else leaf for leaf, fixed in zip(leaves, shared, strict=True)]
    results = jax.vmap(call, axis_size=size)(mapped)
    for i, value in constants.items():
        results[i] = spread(value, (size, *value.shape))
    return jax.tree.unflatten(structures[0], results)


def _loop(function: Callable, size: int, *args: PyTree) -> PyTree:
    rows = jax.tree.map(np.asarray, args)
    results = [function(*jax.tree.map(itemgetter((i, ...)), rows)) for i in range(size)]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *results)


def over_axes(function: Callable, shape: Shape, *args: PyTree, heavy: bool = False) -> PyTree:
    """Map over the leading axes `shape`, which all leaves of `args` have."""
    if not shape:
        return function(*args)
    size, rank = math.prod(shape), len(shape)
    if rank > 1:
        flat = jax.tree.map(lambda leaf: leaf.reshape(size, *leaf.shape[rank:]), args)
        result = over_axes(function, (size,), *flat, heavy=heavy)
        return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), result)
    eager = heavy and 0 < size <= LONGEST_LOOP and not (is_traced(args) or is_staged())
    return (_loop if eager else _vmap_once)(function, size, *args)


def each(
    function: Callable, *batches: Batched, scalars: Sequence[Array] = (), heavy: bool = False
) -> PyTree:
    """`function(*batches, *scalars)` for each element of their common batch.

    A `heavy` function is slow to compile for a batch, and must close over no traced value.
    """
    shape = common_shape(*(b.batch_shape for b in batches), *(s.shape for s in scalars))
    args = [broadcast(b, shape) for b in batches] + [spread(s, shape) for s in scalars]
    return over_axes(function, shape, *args, heavy=heavy)


def at_points(function: Callable, batch: Batched, x: Array) -> PyTree:
    """`function(element, flat_points)`, with `x` broadcast against the batch as in SciPy."""
    shape = common_shape(batch.batch_shape, x.shape)
    padded = (1,) * (len(shape) - len(batch.batch_shape)) + batch.batch_shape
    axes = [axis for axis, size in enumerate(padded) if size != 1]
    front, sizes = range(len(axes)), tuple(padded[axis] for axis in axes)
    rank = len(batch.batch_shape)
    if rank != len(sizes):
        batch = jax.tree.map(lambda leaf: leaf.reshape(sizes + leaf.shape[rank:]), batch)
    moved = library_for(x).moveaxis(spread(x, shape), axes, front)
    count = math.prod(moved.shape[len(axes) :])
    # An empty request still runs on one harmless point, to learn the structure of the answer.
    flat = moved.reshape((*sizes, count)) if count else np.full((*sizes, 1), 0.5)

    def restore(leaf: Array) -> Array:
        leaf = (leaf if count else leaf[..., :0]).reshape(moved.shape)
        return jnp.moveaxis(leaf, front, axes) if axes else jnp.asarray(leaf)

    return jax.tree.map(restore, over_axes(function, sizes, batch, flat))
