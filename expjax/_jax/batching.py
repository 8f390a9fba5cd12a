"""Broadcasting: code for one distribution, applied to a batch.

Every leaf of a distribution starts with its batch axes. A NumPy leaf that is the same for the
whole batch stays outside `vmap`, so that code can still see that it is trivial.
"""

import math
from collections.abc import Callable, Sequence
from operator import is_, itemgetter
from typing import Any, Protocol, TypeVar, cast

import jax
import numpy as np
from jaxtyping import Array, PyTree

from .groups import works_in_groups
from .joining import stack
from .meshes import replicated, rows_alike, sharding_of, varying_alike
from .tracing import is_staged, is_traced, library_for, mixing_dtypes, on_device, without_repeats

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


def conformed(batch: B) -> B:
    """The batch with all leaves spread over it, as they may not be after `eqx.tree_at`."""
    return batch._conformed() if hasattr(batch, "_conformed") else batch


def with_fields(module: B, shape: Shape, **fields: tuple[Any, int]) -> B:
    """`module` with each field spread over `shape`. A field is a value, which may be batches, and
    the number of its own axes. It is the same object if nothing changes."""

    def spread_field(value: Any, rank: int) -> Any:
        if isinstance(value, tuple):
            items = tuple(spread_field(item, rank) for item in value)
            return value if all(map(is_, items, value)) else items
        if value is None or hasattr(value, "batch_shape"):
            return value if value is None else broadcast(value, shape)
        if getattr(value, "dtype", None) != np.float64:
            value = library_for(value).asarray(value, float)
        return spread(value, shape + value.shape[value.ndim - rank :])

    new = {name: spread_field(*field) for name, field in fields.items()}
    if all(new[name] is value for name, (value, _) in fields.items()):
        return module
    changed = object.__new__(type(module))
    vars(changed).update(vars(module), **new)
    return changed


def broadcast(batch: B, shape: Shape) -> B:
    batch = conformed(batch)
    rank = len(batch.batch_shape)
    if batch.batch_shape == shape:
        return batch
    return jax.tree.map(lambda leaf: spread(leaf, shape + leaf.shape[rank:]), batch)


def first_axis_last(batch: B) -> B:
    axis = len(batch.batch_shape) - 1
    if axis == 0:
        return batch
    return jax.tree.map(lambda leaf: library_for(leaf).moveaxis(leaf, 0, axis), conformed(batch))


def _has_room(node: Any) -> bool:
    return hasattr(node, "_with_room")


def kind_of(tree: PyTree) -> tuple:
    """Equal for the trees that `stack_leaves` can join."""
    nodes = jax.tree.leaves(tree, is_leaf=_has_room)
    return jax.tree.structure(tree), *(np.shape(node) for node in nodes if not _has_room(node))


def alike(trees: Sequence[PyTree]) -> Sequence[PyTree]:
    """Trees of one structure, in arrays of one size. A node with `_room` can be asked for more."""

    def widen(*nodes: Any) -> _Row:
        rooms = {node._room() for node in nodes} if _has_room(nodes[0]) else set()
        if len(rooms) <= 1:
            return _Row(nodes)
        return _Row([node._with_room(*map(max, *rooms)) for node in nodes])

    rows = jax.tree.map(widen, *trees, is_leaf=_has_room)
    return [jax.tree.map(itemgetter(i), rows) for i in range(len(trees))]


class _Row(list):
    """A list that is one leaf."""


def stack_leaves(trees: Sequence[PyTree]) -> PyTree:
    def join(*leaves: Array) -> Array:
        if all(leaf is leaves[0] for leaf in leaves):
            return spread(leaves[0], (len(leaves), *leaves[0].shape))
        if library_for(*leaves) is not np:
            return stack(leaves)
        least = np.broadcast_arrays(*(without_repeats(np.asarray(leaf)) for leaf in leaves))
        return spread(cast(Array, np.stack(least)), (len(leaves), *np.shape(leaves[0])))

    return jax.tree.map(join, *alike(trees))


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

    # Under `jit`, a custom derivative fails on a NumPy array that `vmap` hands to it.
    mapped = [
        None if fixed else on_device(leaf) for leaf, fixed in zip(leaves, shared, strict=True)
    ]
    results = jax.vmap(call, axis_size=size)(rows_alike(mapped)[0])
    for i, value in constants.items():
        results[i] = spread(value, (size, *value.shape))
    return jax.tree.unflatten(structures[0], results)


def _loop(function: Callable, size: int, *args: PyTree) -> PyTree:
    rows = jax.tree.map(np.asarray, args)
    results = [function(*jax.tree.map(itemgetter((i, ...)), rows)) for i in range(size)]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *alike(results))


@mixing_dtypes
def over_axes(function: Callable, shape: Shape, *args: PyTree, heavy: bool = False) -> PyTree:
    """Map over the leading axes `shape`, which all leaves of `args` have."""
    args = varying_alike(args, constants=False)
    if not shape:
        return function(*args)
    size, rank = math.prod(shape), len(shape)
    if rank > 1:
        flat = jax.tree.map(lambda leaf: leaf.reshape(size, *leaf.shape[rank:]), args)
        result = over_axes(function, (size,), *flat, heavy=heavy)
        return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), result)
    if not heavy or size == 0 or is_traced(args) or is_staged():
        return _vmap_once(function, size, *args)
    if size <= LONGEST_LOOP and not works_in_groups():
        return _loop(function, size, *args)
    result = _vmap_once(function, size, *args)
    if hasattr(result, "_valid"):
        # A mapped check cannot raise, so the first invalid element runs again by itself.
        valid = np.asarray(each(lambda one: one._valid(), result))
        if not valid.all():
            function(*jax.tree.map(lambda leaf: np.asarray(leaf)[valid.argmin(), ...], args))
    return result


def each(
    function: Callable, *batches: Batched, scalars: Sequence[Array] = (), heavy: bool = False
) -> PyTree:
    """`function(*batches, *scalars)` for each element of their common batch.

    A `heavy` function is slow to compile for a batch, and must close over no traced value.
    """
    shape = common_shape(*(b.batch_shape for b in batches), *(s.shape for s in scalars))
    args = [broadcast(b, shape) for b in batches] + [spread(s, shape) for s in scalars]

    return over_axes(function, shape, *args, heavy=heavy)


def each_of_few(function: Callable, batch: Batched, *scalars: Array) -> PyTree:
    """`each` for a batch with one axis. One element alone uses the programs of no batch."""
    if batch.batch_shape != (1,):
        return each(function, batch, scalars=scalars)
    result = function(*jax.tree.map(itemgetter((0, ...)), (batch, *scalars)))
    return jax.tree.map(lambda leaf: leaf[None], result)


def at_points(function: Callable, batch: Batched, x: Array) -> PyTree:
    """`function(element, flat_points)`, with `x` broadcast against the batch as in SciPy."""
    batch, shape = conformed(batch), common_shape(batch.batch_shape, x.shape)
    if (sharding := sharding_of(x)) is not None:
        # Reading a table costs little beside making it, which every device does.
        spec = jax.P(*(None,) * (len(shape) - x.ndim), *sharding)
        whole = at_points(function, batch, replicated(x))
        return jax.tree.map(lambda leaf: jax.sharding.reshard(leaf, spec), whole)
    padded = (1,) * (len(shape) - len(batch.batch_shape)) + batch.batch_shape
    axes = [axis for axis, size in enumerate(padded) if size != 1]
    front, sizes = range(len(axes)), tuple(padded[axis] for axis in axes)
    rank = len(batch.batch_shape)
    if rank != len(sizes):
        batch = jax.tree.map(lambda leaf: leaf.reshape(sizes + leaf.shape[rank:]), batch)
    moved = library_for(x).moveaxis(spread(x, shape), axes, front) if axes else spread(x, shape)
    count = math.prod(moved.shape[len(axes) :])
    # An empty request still runs on one harmless point, to learn the structure of the answer.
    flat = moved.reshape((*sizes, count)) if count else np.full((*sizes, 1), 0.5)

    def restore(leaf: Array) -> Array:
        leaf = leaf if count else leaf[..., :0]
        leaf = leaf if leaf.shape == moved.shape else leaf.reshape(moved.shape)
        return library_for(leaf).moveaxis(leaf, front, axes) if axes else leaf

    return jax.tree.map(restore, over_axes(function, sizes, batch, flat))
