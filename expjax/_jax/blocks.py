"""A costly function of rows, which is called on a few of them at a time."""

from collections.abc import Callable
from functools import partial
from operator import itemgetter

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from .control import batch_max, if_any
from .joining import concatenate
from .kernels import glue
from .tracing import constant, is_staged, is_traced, on_device


@glue("width", shared=True)
def _block(rows: PyTree, start: Array, *, width: int) -> PyTree:
    return jax.tree.map(lambda leaf: lax.dynamic_slice_in_dim(leaf, start, width), rows)


@glue(shared=True)
def _end_to_end(parts: list) -> PyTree:
    return jax.tree.map(lambda *leaves: concatenate(leaves), *parts)


def _keys(rows: PyTree) -> list[tuple]:
    return list(zip(*(np.asarray(leaf).tolist() for leaf in jax.tree.leaves(rows)), strict=True))


class InBlocks:
    """`function` takes `width` rows of single numbers. Eager code runs it once for each row."""

    def __init__(self, function: Callable[[PyTree], PyTree], width: int) -> None:
        self.function, self.width = function, width
        self._known: dict[tuple, PyTree] = {}

    def __call__(self, rows: PyTree) -> PyTree:
        results = self.function(rows)
        if not is_traced(rows, results):
            arrays = jax.tree.map(np.asarray, results)
            for place, key in enumerate(_keys(rows)):
                self._known[key] = jax.tree.map(itemgetter(place), arrays)
        return results

    def of_all(self, rows: PyTree, count: Array) -> PyTree:
        """The results past the first `count` rows mean nothing."""
        size, count, width = len(jax.tree.leaves(rows)[0]), batch_max(count), self.width
        if not is_traced(rows) and self._known.keys() >= set(keys := _keys(rows)):
            return jax.tree.map(lambda *own: on_device(np.stack(own)), *map(self._known.get, keys))
        if not is_staged() and not is_traced(count):
            starts = [constant(start, int) for start in range(0, max(int(count), 1), width)]
            parts = [self.function(_block(rows, start, width=width)) for start in starts]
            return _end_to_end(parts + parts[-1:] * (size // width - len(parts)))
        blocks = jax.tree.map(lambda leaf: leaf.reshape(-1, width), rows)
        shapes = jax.eval_shape(self.function, jax.tree.map(itemgetter(0), blocks))

        @partial(jax.checkpoint, prevent_cse=False)
        def guarded(item: tuple) -> PyTree:
            zeros = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), shapes)
            return if_any(item[1] < count, lambda: self.function(item[0]), zeros)

        results = lax.map(guarded, (blocks, np.arange(0, size, width)))
        return jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2), results)
