"""A batch of several groups on an accelerator, whose tables exist for one group at a time.

A `vmap` takes the whole batch through each kernel before the next, and so holds all its tables.
Hence a result notes how it was made, and a query of a large batch makes it again, within one call
that goes in groups. Nothing then reads the first tables, and the compiler drops them. The price is
that each query, and its derivative, searches for the tables anew.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

import jax
import numpy as np
from jax.custom_batching import custom_vmap
from jax.interpreters.partial_eval import dce_jaxpr
from jax.tree_util import register_dataclass
from jaxtyping import Array, PyTree

from .groups import MOST_ROWS
from .kernels import is_one_program
from .meshes import has_explicit_axes
from .opaque import Program, inverted, marked, merged
from .platform import on_accelerator
from .tracing import frozen, is_traced

T = TypeVar("T")

# A query repeats at most so many operations: one whose result is used twice is repeated twice.
MOST_REPEATED = 64


def batch_shape_of(args: tuple) -> tuple[int, ...]:
    shapes = (arg.batch_shape if hasattr(arg, "batch_shape") else np.shape(arg) for arg in args)
    return np.broadcast_shapes(*shapes)


@register_dataclass
@dataclass(frozen=True)
class Making:
    """`function(*args)`, in so many `steps`. It stands in for a batch, and has its batch axes."""

    function: Callable = field(metadata={"static": True})
    steps: int = field(metadata={"static": True})
    args: tuple

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return batch_shape_of(self.args)


def _can_remake() -> bool:
    """Only a compiler can drop the first tables. A trace under explicit axes cannot be replayed
    on each device."""
    return on_accelerator() and is_one_program() and not has_explicit_axes()


def _is_making(node: Any) -> bool:
    return isinstance(node, Making)


def _steps_in(tree: PyTree) -> int:
    return sum(node.steps for node in filter(_is_making, jax.tree.leaves(tree, _is_making)))


def _unmade(tree: PyTree) -> PyTree:
    def has_making(node: Any) -> bool:
        return "making" in getattr(node, "_notes", ())

    return jax.tree.map(
        lambda node: node._notes["making"] if has_making(node) else node, tree, is_leaf=has_making
    )


def _remade(tree: PyTree) -> PyTree:
    def make(node: Any) -> Any:
        return node.function(*_remade(node.args)) if _is_making(node) else node

    return jax.tree.map(make, tree, is_leaf=_is_making)


def noted(result: T, function: Callable, *args: Any) -> T:
    """`result`, which is `function(*args)` for arguments of its own batch shape, or any part of
    that batch for the same part of theirs."""
    if _can_remake() and hasattr(result, "_notes") and all(result is not arg for arg in args):
        args = _unmade(args)
        if (steps := 1 + _steps_in(args)) <= MOST_REPEATED:
            result._notes["making"] = Making(function, steps, args)
    return result


def rearranged(function: Callable[[Any], Any], batch: T) -> T:
    """`jax.tree.map` over a batch, for a function of the batch axes. It keeps the `Making`."""
    result = jax.tree.map(function, batch)
    if _can_remake() and _steps_in(source := _unmade(batch)):
        noted(result, lambda same: same, jax.tree.map(function, source))
    return result


def _mapped_rows(tree: PyTree) -> int:
    """How many rows the `vmap`s around this call give `tree`. A `jit` hides those outside it."""
    sizes = []

    @custom_vmap
    def probe(*leaves: Array) -> tuple:
        return leaves

    @probe.def_vmap
    def _(size: int, batched: list[bool], *leaves: Array) -> tuple:
        sizes.append(size)
        return probe(*leaves), tuple(batched)

    probe(*frozen(list(filter(is_traced, jax.tree.leaves(tree)))))
    return math.prod(sizes)


def _in_one_call(work: Callable[[], T]) -> T:
    """`work()` as a `Program` of the traced values that it reads."""
    traced, shapes = jax.make_jaxpr(work, return_shape=True)()
    needed = dce_jaxpr(traced.jaxpr, [True] * len(traced.out_avals))[0]
    is_read = list(map(is_traced, traced.consts))
    constants = marked(traced.consts, inverted(is_read))

    def remake(*values: Array) -> list[Array]:
        return jax.core.eval_jaxpr(needed, merged(is_read, values, constants))

    results = Program(remake, jax.jit)(*marked(traced.consts, is_read))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def remade_if_large(apply: Callable[..., T], function: Callable, size: int, *args: Any) -> T:
    """`apply(function, *args)`, which maps `function` over `size` elements."""
    result = apply(function, *args)
    if not _can_remake():
        return result
    if hasattr(result, "_notes"):
        # Without arguments, one number carries the batch axes that the result may be given.
        make, args = (function, args) if args else (lambda _: function(), (np.zeros(()),))
        return noted(result, partial(apply, make), *args)
    # The second test keeps one table that is read at a large batch of points.
    if not (is_traced(result) and all(size * _mapped_rows(t) > MOST_ROWS for t in (result, args))):
        return result
    again = apply(lambda *own: _in_one_call(lambda: function(*_remade(own))), *_unmade(args))
    (first, structure), second = jax.tree.flatten(result), jax.tree.leaves(again)
    # What was constant stays so.
    leaves = [new if is_traced(old) else old for old, new in zip(first, second, strict=True)]
    return jax.tree.unflatten(structure, leaves)
