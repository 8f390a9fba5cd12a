"""Reading and writing rows at indices that are never negative.

`array[index]` allows for negative ones, with a test that XLA copies into each kernel that reads it.
"""

from functools import partial
from operator import itemgetter

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Int, PyTree


def rows_at(array: ArrayLike, index: Int[ArrayLike, "..."]) -> Array:
    return jnp.asarray(array).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def entry(tree: PyTree, index: ArrayLike) -> PyTree:
    """One row of every leaf. An index that is known may be negative."""
    if isinstance(index, int | np.integer):
        return jax.tree.map(itemgetter(index), tree)
    take = partial(
        lax.dynamic_index_in_dim, index=index, keepdims=False, allow_negative_indices=False
    )
    return jax.tree.map(take, tree)


def with_entry(tree: PyTree, new: PyTree, index: ArrayLike) -> PyTree:
    """Every leaf with one new row, or with several from `index` on."""
    put = partial(
        lax.dynamic_update_index_in_dim, index=index, axis=0, allow_negative_indices=False
    )
    return jax.tree.map(put, tree, new)
