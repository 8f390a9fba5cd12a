"""A batch in groups of rows, so that working memory does not grow with the batch."""

from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .meshes import has_explicit_axes, is_one_of_many, replicated, rows_alike
from .platform import on_accelerator
from .unstable import largest_array

# A group has this many rows, which fill a device, unless its largest array would then take more
# bytes than the second. A program holds several arrays of that size at once.
MOST_ROWS, LARGEST_ARRAY = 256, 2**26


def works_in_groups() -> bool:
    """Whether batches of the coarse kernels go `in_groups`."""
    return on_accelerator() or has_explicit_axes() or is_one_of_many()


def _singly(function: Callable, *rows: Array) -> Sequence[Array]:
    return lax.map(lambda row: function(*row), rows)


def in_groups(function: Callable, *rows: Array) -> Sequence[Array]:
    """`jax.vmap(function)(*rows)`. A CPU's groups have one row."""
    if not on_accelerator():
        return _singly(function, *rows)
    size, one = len(rows[0]), jax.make_jaxpr(lambda: function(*(a[0] for a in rows)))
    fitting = LARGEST_ARRAY // largest_array(one().jaxpr) if size else 1
    count = -(-size // max(min(fitting, MOST_ROWS), 1))
    if count <= 1:
        return jax.vmap(function)(*rows)
    # The last row fills the last group, so that all share one program.
    places = np.minimum(np.arange(count * -(-size // count)), size - 1).reshape(count, -1)
    results = lax.map(lambda own: jax.vmap(function)(*(a[own] for a in rows)), jnp.asarray(places))
    return [result.reshape(places.size, *result.shape[2:])[:size] for result in results]


def singly_on_a_cpu(function: Callable, *rows: Array) -> Sequence[Array]:
    """`jax.vmap(function)(*rows)`, but row by row on a CPU, even on the accelerator's path."""
    return lax.platform_dependent(*rows, cpu=partial(_singly, function), default=jax.vmap(function))


def on_own_devices(
    map_rows: Callable, function: Callable, shared: Sequence, rows: Sequence
) -> Sequence[Array]:
    """`function(shared, *row)` by `map_rows`. Of sharded rows, each device takes its own."""

    def run(shared: Sequence, rows: Sequence) -> Sequence[Array]:
        return map_rows(partial(function, shared), *rows)

    rows, sharding = rows_alike(rows)
    if sharding is None:
        return run(shared, rows)
    on_each = jax.shard_map(run, in_specs=(jax.P(), sharding), out_specs=sharding, check_vma=False)
    return on_each(list(map(replicated, shared)), rows)


def with_rows_first(args: Sequence, axes: Sequence) -> Sequence[Array]:
    """The arguments of a batching rule, all with the batch as their first axis."""
    return jax.vmap(lambda *same: same, tuple(axes))(*args)
