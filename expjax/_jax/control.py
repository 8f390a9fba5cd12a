"""Control flow that stays cheap in eager code, under `jit` and under `vmap`."""

from collections.abc import Callable, Sequence
from functools import partial, wraps
from operator import itemgetter
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from . import loops
from .groups import with_rows_first
from .kernels import grouped, is_one_program
from .platform import on_accelerator
from .tracing import constant, frozen, is_staged, is_traced, known_true, may_move

State = TypeVar("State")

# Up to this many points, a branch that spares rare work costs more than it saves.
FEW_POINTS = 4096
# The same, for work that takes a quadrature at each point.
FEWEST_POINTS = 256
# Points that a CPU works on at once: their 16 coefficients each fill its second-level cache.
POINT_CHUNK = 1024
# XLA shares a kernel with more exponentials than this among its threads, and on so little work
# waking them takes longer than they save.
UNSHARED_POINTS = 1000
# XLA shares more points than this among its threads. For light work that outweighs the cache.
MANY_POINTS = 32768
# This many fill an accelerator, and stay within its memory for the longest sum of terms.
ACCELERATOR_POINTS = 65536


@custom_vmap
def _batch_max(value: Array) -> Array:
    return value


@_batch_max.def_vmap
def _(size: int, batched: list[bool], value: Array) -> tuple[Array, bool]:
    return _batch_max(jnp.max(value, axis=0)), False


def batch_max(count: Int[ArrayLike, "..."]) -> Int[Array, ""]:
    """The largest entry, over enclosing `vmap`s too, so that a branch on it stays a branch."""
    count = jnp.max(jnp.asarray(count, int), initial=0)
    return _batch_max(count) if is_traced(count) else count


def if_any(needed: Bool[ArrayLike, "..."], compute: Callable[[], State], otherwise: State) -> State:
    """`compute()` if any entry of any batch element needs it. Eager code compiles it only then."""
    flag = batch_max(needed) if is_traced(needed) else np.asarray(needed).any()
    if is_traced(flag):
        return loops.either(flag > 0, compute, lambda: otherwise)
    return compute() if flag else otherwise


def recomputed(function: Callable[..., State]) -> Callable[..., State]:
    """For a cheap branch or loop body: its reverse derivative runs it again and stores nothing.

    Each stored value would be a kernel to compile, in every branch.
    """
    return jax.checkpoint(function, prevent_cse=False) if is_one_program() else function


def at_rare_points(
    needed: Bool[Array, " n"], compute: Callable[[], State], otherwise: State
) -> State:
    """`compute()`, which equals `otherwise` wherever it is not `needed`."""
    if needed.size <= FEWEST_POINTS and is_one_program():
        return compute()
    return if_any(needed, recomputed(compute), otherwise)


def while_loop(
    unfinished: Callable[[State], Any], step: Callable[[State], State], state: State
) -> State:
    """`lax.while_loop`, run by Python outside `jit` so that it reuses compiled steps."""
    while not is_staged():
        more = unfinished(state)
        anywhere = batch_max(more) if is_traced(more) else more
        if is_traced(anywhere):
            break
        if not anywhere:
            return state
        state = select(more, step(state), state) if is_traced(more) else step(state)
    return loops.while_loop(unfinished, step, state)


def if_moving(tree: PyTree, compute: Callable[[], State], otherwise: State) -> State:
    """`compute()`, which only adds derivatives to `otherwise`, unless `tree` can have none."""
    return compute() if may_move(tree) else otherwise


def unless_enough(
    quick: Callable[[], tuple[State, Array]], full: Callable[[], tuple[State, Array]], *read: PyTree
) -> tuple[State, Array]:
    """Values and flags from `full`. Eager code takes those of `quick` if all its flags are true."""
    if not (is_staged() or is_traced(frozen(read))):
        answer = quick()
        if known_true(answer[1]):
            return answer
    return full()


def grown_until(attempt: Callable[[int], tuple[State, Array]], sizes: Sequence[int]) -> State:
    """The result for the first size that does not ask for more. Under `jit`, that of the first."""
    for size in sizes:
        result, wants_more = attempt(size)
        if not known_true(wants_more):
            break
    return result


def sizes_to_try(first: int, eager_most: int, traced_most: int, *inputs: PyTree) -> list[int]:
    """Doubling sizes for `grown_until`; or one size, where the result cannot be looked at."""
    if is_traced(inputs) or is_staged():
        return [traced_most]
    return sorted({min(first << k, eager_most) for k in range(eager_most.bit_length())})


def select(condition: Bool[ArrayLike, ""], chosen: State, other: State) -> State:
    if not is_traced(condition):
        return chosen if condition else other
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


def switch(index: Int[ArrayLike, ""], branches: Sequence[Callable[[], State]]) -> State:
    """The branch with the largest index in the batch. Eager code compiles only that one."""
    index = batch_max(index) if is_traced(index) else index
    if is_traced(index):
        return loops.branch(index, branches)
    return branches[np.asarray(index).max()]()


def undifferentiated(function: Callable[..., State]) -> Callable[..., State]:
    """For an adaptive search: step by step on concrete values, and compiled whole on tracers.

    In a batch, a CPU gains nothing from lockstep and loses its cache, so there it is a plain loop.
    """
    once = jax.jit(function)  # So that it is traced once.
    looped = custom_vmap(once)

    @looped.def_vmap
    def _(_: int, batched: list[PyTree], *args: PyTree) -> tuple[State, PyTree]:
        rows = with_rows_first(args, jax.tree.map(lambda b: 0 if b else None, batched))
        result = lax.map(lambda row: looped(*row), rows)
        return result, jax.tree.map(lambda _: True, result)

    batched = wraps(function)(lambda *args: (once if on_accelerator() else looped)(*args))
    compiled = jax.jit(grouped()(batched))

    @wraps(function)
    def run(*args: PyTree) -> State:
        args = frozen(args)
        return compiled(*args) if is_traced(args) or is_staged() else function(*args)

    return run


def _chunked(function: Callable[..., State], points: Sequence[Array], cpu_width: int) -> State:
    size = points[0].size
    width = min(size, ACCELERATOR_POINTS) if on_accelerator() else cpu_width
    padded = [jnp.pad(p, (0, -size % width), mode="edge").reshape(-1, width) for p in points]
    result = lax.map(lambda row: function(*row), padded)
    return jax.tree.map(lambda leaf: leaf.ravel()[:size], result)


def in_chunks(function: Callable[..., State], *points: Float[Array, " n"]) -> State:
    """Apply a pointwise function in pieces, so that its intermediates stay in the cache."""
    if points[0].size <= 4 * POINT_CHUNK:
        return function(*points)
    return _chunked(function, points, POINT_CHUNK)


def in_large_chunks(function: Callable[[Array], State], points: Float[Array, " n"]) -> State:
    """As `in_chunks`, in equal pieces of between one and two times `MANY_POINTS`."""
    pieces = -(-points.size // (2 * MANY_POINTS))
    return (
        function(points) if pieces <= 1 else _chunked(function, [points], -(-points.size // pieces))
    )


def fold(
    step: Callable[[State, Any], State],
    state: State,
    rows: PyTree,
    active: Bool[Array, " steps"] | None = None,
) -> State:
    """Apply `step` for each active row: in Python outside `jit`, else compiled once."""
    if active is None:
        active = constant(np.ones(len(jax.tree.leaves(rows)[0])), bool)
    anywhere = _batch_max(active) if is_traced(active) else active
    if not is_staged() and not is_traced(anywhere):
        rows = jax.tree.map(lambda leaf: leaf if is_traced(leaf) else np.asarray(leaf), rows)
        for index in np.flatnonzero(anywhere):
            new = step(state, jax.tree.map(itemgetter(index), rows))
            state = select(active[index], new, state) if is_traced(active) else new
        return state

    @partial(jax.checkpoint, prevent_cse=False)
    def guarded(state: State, item: tuple) -> tuple[State, None]:
        row, wanted = item
        return if_any(wanted, lambda: select(wanted, step(state, row), state), state), None

    return loops.scan(guarded, state, (rows, active))[0]
