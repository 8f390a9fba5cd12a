"""The one place that registers primitives with JAX, whose interface for that is not stable."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

is_linear = ad.is_undefined_primal
instantiated = ad.instantiate_zeros


def is_zero(tangent: Any) -> bool:
    return isinstance(tangent, ad.Zero)


def zero_tangent(value: Array) -> Any:
    return ad.Zero(jax.typeof(value).to_tangent_aval())


def primitive(name: str) -> Primitive:
    """One with a list of results, and as yet no rules."""
    made = Primitive(name)
    made.multiple_results = True
    return made


def define(
    made: Primitive,
    *,
    run: Callable,
    types: Callable,
    jvp: Callable,
    transpose: Callable,
    batch: Callable,
    inline: Callable | None = None,
) -> None:
    """`inline` is what a compiled program holds in place of `run`."""

    def batch_if_mapped(_: Any, args: Sequence, axes: Sequence, **params: Any) -> tuple:
        if any(axis is not None for axis in axes):
            return batch(args, axes, **params)
        results = made.bind(*args, **params)
        return results, [None] * len(results)

    made.def_impl(run)
    made.def_abstract_eval(types)
    mlir.register_lowering(made, mlir.lower_fun(inline or run, multiple_results=True))
    ad.primitive_jvps[made] = jvp
    ad.primitive_transposes[made] = transpose
    batching.fancy_primitive_batchers[made] = batch_if_mapped
