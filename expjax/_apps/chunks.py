"""Batches that outgrow one device."""

from collections.abc import Callable, Sequence
from typing import Any, cast

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from .._checks import import_extra, require, require_float64, require_outside_jit, whole_number

_ROWS = PartitionSpec("rows")
MAX_CHUNK = 2**30


def _sharded(function: Callable, mesh: Mesh) -> Callable:
    """Made anew for each call, since what `function` closes over may have changed."""
    # The devices never talk until the end, where every process receives all of the chunk.
    mapped = jax.shard_map(
        lambda args: jax.vmap(function)(*args),
        mesh=mesh,
        in_specs=_ROWS,
        out_specs=_ROWS,
        check_vma=False,
    )
    return jax.jit(mapped, out_shardings=NamedSharding(mesh, PartitionSpec()))


def map_in_chunks(
    function: Callable[..., PyTree],
    *batches: PyTree,
    chunk_size: int = 64,
    devices: Sequence[Any] | None = None,
    progress: bool = False,
) -> PyTree:
    """`jax.vmap(function)(*batches)` in bounded memory, shared among devices, as NumPy arrays.

    Under `jax.distributed`, every process makes the same call and gets the whole result.

    Args:
        function: A JAX function of one row of each batch. Put `jax.grad` inside it.
        batches: Pytrees of arrays, distributions included, with a common first axis.
        chunk_size: The rows that one device holds at a time.
        devices: By default, all of `jax.devices()`.
        progress: Show a bar. It needs the `progress` extra.

    Example:
        >>> print(np.round(ej.map_in_chunks(lambda a: ej.Gamma(a, 1).mean(), np.ones(3)), 6))
        [1. 1. 1.]
    """
    require_float64()
    require_outside_jit(
        "map_in_chunks compiles by itself: move jit, vmap and grad inside the function", batches
    )
    rows = jax.tree.map(np.asarray, batches)
    lengths = {leaf.shape[:1] for leaf in jax.tree.leaves(rows)}
    require(
        len(lengths) == 1 and min(lengths) > (0,),
        f"batches must be arrays that share a first axis that is not empty, got {sorted(lengths)}",
    )
    (size,) = lengths.pop()
    mesh = Mesh(np.array(jax.devices() if devices is None else devices), ("rows",))
    width = mesh.size * min(
        whole_number("chunk_size", chunk_size, MAX_CHUNK), -(-size // mesh.size)
    )
    run, sharding = _sharded(function, mesh), NamedSharding(mesh, _ROWS)

    def compute(start: int) -> PyTree:
        # The last chunk repeats its last row, so that all chunks share one compiled program.
        index = np.minimum(np.arange(start, start + width), size - 1)

        def place(leaf: np.ndarray) -> jax.Array:
            shape = (width, *leaf.shape[1:])
            return jax.make_array_from_callback(
                shape, sharding, lambda part: leaf[index[cast(tuple, part)[0]]]
            )

        result = run(jax.tree.map(place, rows))
        return jax.tree.map(lambda leaf: np.array(leaf.addressable_data(0))[: size - start], result)

    starts: Any = range(0, size, width)
    if progress:
        starts = import_extra("tqdm.auto", "progress").tqdm(starts, desc="chunks")
    return jax.tree.map(lambda *parts: np.concatenate(parts), *map(compute, starts))
