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
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, ArrayLike, Int, PyTree

FlatTerm = Callable[..., Sequence[Array]]

_sum_p = Primitive("expjax_dynamic_sum")
_sum_p.multiple_results = True


class _Sparsity(NamedTuple):
    """What is known of where the terms are 0.

    With `by_row`, term i fills only row i, so its transpose reads only row i of the cotangent.
    `gates` are the places of such arguments: where row i is 0 in all of them, so is term i.
    """

    by_row: bool = False
    gates: tuple[int, ...] = ()


def _like(value: Any) -> jax.core.ShapedArray:
    return jax.core.ShapedArray(value.shape, value.dtype)


def _bind(
    term: FlatTerm, like: Sequence, sparsity: _Sparsity, count: ArrayLike, *args: ArrayLike
) -> list[Array]:
    return _sum_p.bind(count, *args, term=term, results=tuple(map(_like, like)), sparsity=sparsity)


def _loop(
    count: Array, *args: Array, term: FlatTerm, results: tuple, sparsity: _Sparsity
) -> list[Array]:
    def add(index: Array, totals: list[Array]) -> list[Array]:
        return [total + part for total, part in zip(totals, term(index, *args), strict=True)]

    def add_if_open(index: Array, totals: list[Array]) -> list[Array]:
        is_open = jnp.stack([args[i][..., index, :].any() for i in sparsity.gates]).any()
        return lax.cond(is_open, partial(add, index), lambda same: same, totals)

    zeros = [jnp.zeros(r.shape, r.dtype) for r in results]
    return lax.fori_loop(0, count, add_if_open if sparsity.gates else add, zeros)


def _of_some(term: FlatTerm, index: Array, args: Sequence, places: Sequence[int]) -> FlatTerm:
    """`term` as a function of the arguments at `places`."""

    def restricted(*values: Array) -> list[Array]:
        given = dict(zip(places, values, strict=True))
        return list(term(index, *(given.get(i, arg) for i, arg in enumerate(args))))

    return restricted


def _jvp(
    primals: Sequence, tangents: Sequence, *, term: FlatTerm, results: tuple, sparsity: _Sparsity
) -> tuple:
    count, *args = primals
    moving = [i for i, tangent in enumerate(tangents[1:]) if not isinstance(tangent, ad.Zero)]
    size = len(args)

    def tangent_term(index: Array, *both: Array) -> list[Array]:
        at = tuple(both[i] for i in moving)
        return jax.jvp(_of_some(term, index, both[:size], moving), at, both[size:])[1]

    changes = [tangents[1 + i] for i in moving]
    # A gate that is 0 but moving still gives a derivative.
    opening = tuple(size + k for k, i in enumerate(moving) if i in sparsity.gates)
    wider = sparsity._replace(gates=sparsity.gates + opening)
    value = _bind(term, results, sparsity, *primals)
    return value, _bind(tangent_term, results, wider, count, *args, *changes)


def _transpose(
    cotangents: Sequence, count: Array, *args: Any, term: FlatTerm, sparsity: _Sparsity, **_: Any
) -> list:
    linear = [i for i, arg in enumerate(args) if ad.is_undefined_primal(arg)]
    fixed = [i for i in range(len(args)) if i not in linear]
    like, size = [_like(args[i].aval) for i in linear], len(args)

    def transposed_term(index: Array, *both: Array) -> Sequence[Array]:
        known = dict(zip(fixed, both, strict=False))
        restricted = _of_some(term, index, [known.get(i) for i in range(size)], linear)
        pullback = jax.vjp(restricted, *(jnp.zeros(a.shape, a.dtype) for a in like))[1]
        return pullback(list(both[len(fixed) :]))

    given = [args[i] for i in fixed] + [ad.instantiate_zeros(c) for c in cotangents]
    gated = _Sparsity(gates=(len(fixed),) if sparsity.by_row else ())
    sums = dict(zip(linear, _bind(transposed_term, like, gated, count, *given), strict=True))
    return [None, *(sums.get(i) for i in range(size))]


def _batch(
    args: Sequence, axes: Sequence, *, term: FlatTerm, results: tuple, sparsity: _Sparsity
) -> tuple:
    size = next(arg.shape[axis] for arg, axis in zip(args, axes, strict=True) if axis is not None)
    (count, *rest), axes = args, list(axes[1:])
    for i in sparsity.gates:
        if axes[i] is not None:
            rest[i], axes[i] = jnp.moveaxis(rest[i], axes[i], 0), 0
    batched = jax.vmap(term, (None, *axes), axis_size=size)
    like = [jax.core.ShapedArray((size, *r.shape), r.dtype) for r in results]
    return _bind(batched, like, sparsity, jnp.max(count, initial=0), *rest), [0] * len(like)


_sum_p.def_impl(_loop)
_sum_p.def_abstract_eval(lambda *_, results, **__: results)
mlir.register_lowering(_sum_p, mlir.lower_fun(_loop, multiple_results=True))
ad.primitive_jvps[_sum_p] = _jvp
ad.primitive_transposes[_sum_p] = _transpose
batching.primitive_batchers[_sum_p] = _batch


def dynamic_sum(
    term: Callable[[Array, PyTree], Array],
    count: Int[ArrayLike, ""],
    args: PyTree,
    like: Array,
    *,
    by_row: bool = False,
) -> Array:
    """The sum of `term(index, args)`, shaped as `like`, for index from 0 to below `count`.

    `term` must close over no traced value. Under `vmap` every element takes as many terms as the
    longest, so the terms past an element's own count must be zero or unused.

    With `by_row`, term i must fill only row i of a matrix. A reverse derivative then skips the
    rows that nothing has read.
    """
    leaves, structure = jax.tree.flatten(args)

    def flat_term(index: Array, *values: Array) -> list[Array]:
        return [term(index, jax.tree.unflatten(structure, values))]

    arrays = map(jnp.asarray, leaves)
    return _bind(flat_term, [like], _Sparsity(by_row), jnp.asarray(count, int), *arrays)[0]
