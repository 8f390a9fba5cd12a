"""A sum with a run-time number of terms that JAX can differentiate in both modes.

A loop of dynamic length has no reverse derivative in general, but a sum does: its tangent and its
transpose are sums of the same length. So this is a primitive whose every rule binds itself again.
It stores nothing between terms, and costs nothing for the terms that a static bound would add.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from . import loops
from .indexing import entry, with_entry
from .joining import stack
from .meshes import axes_of, varying, varying_alike, with_axes_of
from .platform import on_accelerator
from .tracing import mixing_dtypes
from .unstable import ShapedArray, define, instantiated, is_linear, is_zero, needed_steps, primitive

# From an index and the arguments, to the parts of a term and the next values of the cursor.
FlatTerm = Callable[..., tuple[Sequence[Array], Sequence[Array]]]

# An accelerator takes this many steps of a walk before it asks whether the walk has ended.
STEPS_PER_TEST = 32

_sum_p = primitive("expjax_dynamic_sum")


class _Form(NamedTuple):
    """The first `cursor` arguments change from term to term; a walk goes on while the first row of
    the first is somewhere below the second.

    Term i reads only row i of the arguments at `rows_in`, and is row i of the results at
    `rows_out`. `gates` are some of those arguments: where row i is 0 in all of them, so is term i.
    """

    cursor: int = 0
    rows_in: tuple[int, ...] = ()
    rows_out: tuple[int, ...] = ()
    gates: tuple[int, ...] = ()


def _ranks(chosen: Sequence[int], places: Sequence[int], first: int = 0) -> tuple[int, ...]:
    """Where the `chosen` places are among `places`, counting from `first`."""
    return tuple(rank for rank, place in enumerate(places, first) if place in chosen)


def _like(value: Any) -> ShapedArray:
    return ShapedArray(value.shape, value.dtype)


def _bind(
    term: FlatTerm, like: Sequence, form: _Form, count: ArrayLike, *args: ArrayLike
) -> list[Array]:
    args = varying_alike((count, *args))
    return _sum_p.bind(*args, term=mixing_dtypes(term), results=tuple(map(_like, like)), form=form)


def _types(count: Any, *_: Any, results: tuple, **__: Any) -> list:
    return [with_axes_of(count, result) for result in results]


def _without_dead_steps(term: FlatTerm, *args: Array) -> Any:
    """A derivative brings the inner sums' values along, and JAX would lower those loops too."""
    traced, results = jax.make_jaxpr(term, return_shape=True)(*args)
    return jax.tree.unflatten(jax.tree.structure(results), needed_steps(traced)(*args))


def _loop(count: Array, *args: Array, term: FlatTerm, results: tuple, form: _Form) -> list[Array]:
    def add(index: Array, given: Sequence, cursor: Sequence, totals: list) -> tuple[list, list]:
        parts, cursor = _without_dead_steps(term, index, *cursor, *given[form.cursor :])
        return list(cursor), [
            with_entry(total, part, index) if k in form.rows_out else total + part
            for k, (total, part) in enumerate(zip(totals, parts, strict=True))
        ]

    def step(state: tuple) -> tuple:
        index, *rest = state
        given = [entry(arg, index) if i in form.rows_in else arg for i, arg in enumerate(args)]
        advance = partial(add, index, given)
        if not form.gates:
            return index if form.cursor else index + 1, *advance(*rest)
        is_open = stack([given[i].any() for i in form.gates]).any()
        return index + 1, *loops.either(is_open, advance, lambda *same: same, *rest)

    def many_steps(state: tuple) -> tuple:
        return loops.repeat(STEPS_PER_TEST, lambda _, state: step(state), state)

    def unfinished(state: tuple) -> Array:
        index, cursor, _ = state
        return (cursor[0][..., 0, :] < cursor[1]).any() if cursor else index < count

    first = 0, list(args[: form.cursor]), [jnp.zeros(r.shape, r.dtype) for r in results]
    body = many_steps if form.cursor and on_accelerator() else step
    return loops.while_loop(unfinished, body, first)[2]


def _of_some(term: FlatTerm, index: Array, args: Sequence, places: Sequence[int]) -> FlatTerm:
    """`term` as a function of the arguments at `places`."""

    def restricted(*values: Array) -> tuple[list[Array], Sequence[Array]]:
        given = dict(zip(places, values, strict=True))
        parts, cursor = term(index, *(given.get(i, arg) for i, arg in enumerate(args)))
        return list(parts), cursor

    return restricted


def _jvp(
    primals: Sequence, tangents: Sequence, *, term: FlatTerm, results: tuple, form: _Form
) -> tuple:
    count, *args = primals
    moving = [i for i, tangent in enumerate(tangents[1:]) if not is_zero(tangent)]
    size = len(args)

    def tangent_term(index: Array, *both: Array) -> tuple:
        at, restricted = tuple(both[i] for i in moving), _of_some(term, index, both[:size], moving)
        return jax.jvp(restricted, at, both[size:], has_aux=True)[1:]

    changes = [tangents[1 + i] for i in moving]
    # A gate that is 0 but moving still gives a derivative.
    gates = form.gates + _ranks(form.gates, moving, size)
    wider = form._replace(rows_in=form.rows_in + _ranks(form.rows_in, moving, size), gates=gates)
    value = _bind(term, results, form, *primals)
    return value, _bind(tangent_term, results, wider, count, *args, *changes)


def _transpose(
    cotangents: Sequence, count: Array, *args: Any, term: FlatTerm, form: _Form, **_: Any
) -> list:
    linear = [i for i, arg in enumerate(args) if is_linear(arg)]
    fixed = [i for i in range(len(args)) if i not in linear]
    like, size = [_like(args[i].aval) for i in linear], len(args)

    def transposed_term(index: Array, *both: Array) -> tuple:
        known = dict(zip(fixed, both, strict=False))
        restricted = _of_some(term, index, [known.get(i) for i in range(size)], linear)
        shapes = [args[i].aval.shape[i in form.rows_in :] for i in linear]
        zeros = [jnp.zeros(shape, a.dtype) for shape, a in zip(shapes, like, strict=True)]
        _, pullback, cursor = jax.vjp(restricted, *varying(zeros, axes_of(both)), has_aux=True)
        return pullback(list(both[len(fixed) :])), cursor

    given = [args[i] for i in fixed] + [instantiated(c) for c in cotangents]
    read = tuple(len(fixed) + k for k in form.rows_out)
    gated = _Form(
        form.cursor,
        _ranks(form.rows_in, fixed) + read,
        _ranks(form.rows_in, linear),
        read if len(read) == len(cotangents) else (),
    )
    sums = dict(zip(linear, _bind(transposed_term, like, gated, count, *given), strict=True))
    return [None, *(sums.get(i) for i in range(size))]


def _batch(args: Sequence, axes: Sequence, *, term: FlatTerm, results: tuple, form: _Form) -> tuple:
    size = next(arg.shape[axis] for arg, axis in zip(args, axes, strict=True) if axis is not None)
    (count, *rest), axes = args, list(axes[1:])
    if form.cursor:
        spread = jax.vmap(lambda *same: same, tuple(axes[: form.cursor]), axis_size=size)
        rest[: form.cursor], axes[: form.cursor] = spread(*rest[: form.cursor]), [0] * form.cursor
    for i in form.rows_in:
        if axes[i] is not None:
            rest[i], axes[i] = jnp.moveaxis(rest[i], axes[i], 1), 0
    batched = jax.vmap(term, (None, *axes), axis_size=size)
    places = [int(k in form.rows_out) for k in range(len(results))]
    like = [
        r.update(shape=(*r.shape[:k], size, *r.shape[k:]))
        for r, k in zip(results, places, strict=True)
    ]
    return _bind(batched, like, form, jnp.max(count, initial=0), *rest), places


define(_sum_p, run=_loop, types=_types, jvp=_jvp, transpose=_transpose, batch=_batch)


def dynamic_sum(
    term: Callable[[Array, PyTree], PyTree], count: Int[ArrayLike, ""], args: PyTree, like: PyTree
) -> PyTree:
    """The sum of `term(index, args)`, shaped as `like`, for index from 0 to below `count`.

    `term` must close over no traced value. Under `vmap` every element takes as many terms as the
    longest, so the terms past an element's own count must be zero or unused.
    """
    leaves, structure = jax.tree.flatten(args)

    def flat_term(index: Array, *values: Array) -> tuple:
        return jax.tree.leaves(term(index, jax.tree.unflatten(structure, values))), []

    arrays = map(jnp.asarray, leaves)
    results, shape = jax.tree.flatten(like)
    sums = _bind(flat_term, results, _Form(), jnp.asarray(count, int), *arrays)
    return jax.tree.unflatten(shape, sums)


def dynamic_map(
    function: Callable[..., Array], count: Int[ArrayLike, ""], args: PyTree, *matrices: Array
) -> Array:
    """As `dynamic_sum`, where `function(args, *rows)` gives one row, shaped as those that it takes.

    Rows from `count` on are zero or unused. A reverse derivative skips those that nothing has read.
    """
    leaves, structure = jax.tree.flatten(args)
    size = len(matrices)

    def flat_term(_: Array, *values: Array) -> tuple:
        return [function(jax.tree.unflatten(structure, values[size:]), *values[:size])], []

    form, arrays = _Form(rows_in=tuple(range(size)), rows_out=(0,)), map(jnp.asarray, leaves)
    return _bind(flat_term, matrices[:1], form, jnp.asarray(count, int), *matrices, *arrays)[0]


def walking_sum(
    step: Callable[[Array, Array, PyTree], tuple[Array, Array]],
    cursor: Float[Array, "rows n"],
    end: Float[Array, " n"],
    args: PyTree,
) -> Float[Array, " n"]:
    """As `dynamic_sum`, for `term, cursor = step(cursor, end, args)`.

    The cursor has no derivative. Its first row says where each entry of the sum has got to; from
    `end` on its terms must be zero. `step` must see to it that all get there, or become NaN.
    """
    leaves, structure = jax.tree.flatten(args)

    def flat_term(_: Array, cursor: Array, end: Array, *values: Array) -> tuple:
        term, cursor = step(cursor, end, jax.tree.unflatten(structure, values))
        return [term], lax.stop_gradient([cursor, end])

    arrays = map(jnp.asarray, [*lax.stop_gradient([cursor, end]), *leaves])
    return _bind(flat_term, [end], _Form(cursor=2), jnp.zeros((), int), *arrays)[0]
