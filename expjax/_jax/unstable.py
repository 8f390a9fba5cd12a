"""All that is taken from JAX's unstable interfaces: traces, jaxprs and primitives.

`tests/test_unstable.py` says what each of them is relied on for.
"""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any

import jax
from jax.core import ShapedArray as ShapedArray
from jax.core import Tracer as Tracer
from jax.extend import core
from jax.interpreters import ad, batching, mlir, partial_eval
from jaxtyping import Array

trace_state = core.get_opaque_trace_state
is_linear = ad.is_undefined_primal
instantiated = ad.instantiate_zeros


def at_once() -> AbstractContextManager:
    """Within it, work on constants runs now, even under `jit`."""
    return jax.core.eval_context()


class Scope:
    """The transformation in which this object was made.

    Work that was put off is recorded there, so a loop that first reads it does not repeat it.
    """

    def __init__(self) -> None:
        with core.take_current_trace() as trace:
            self._trace = trace

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Scope) and self._trace is other._trace

    def has_made(self, tracers: list) -> bool:
        return any(tracer._trace is self._trace for tracer in tracers)

    def entered(self) -> AbstractContextManager:
        # Constants may outlive an eager transformation, in a cache of the user's.
        return core.set_current_trace(self._trace) if self._trace.is_valid() else at_once()


def under_batches(value: Any) -> Any:
    """What the tracers of `vmap` stand for."""
    while hasattr(type(value), "batch_dim"):
        value = value.val
    return value


def trace_under_batches() -> Any:
    """The innermost transformation that is not a `vmap`."""
    with core.take_current_trace() as trace:
        while hasattr(trace, "axis_data"):
            trace = trace.parent_trace
        return trace


def needed_steps(traced: core.ClosedJaxpr) -> Callable:
    """A function that runs, one by one, the steps on which the results depend."""
    wanted = [True] * len(traced.out_avals)
    needed = partial_eval.dce_jaxpr(traced.jaxpr, wanted, instantiate=True)[0]
    return core.jaxpr_as_fun(core.ClosedJaxpr(needed, traced.consts))


def with_constants(traced: core.ClosedJaxpr, constants: Sequence) -> Callable:
    """A function that runs the steps on other values than those that they closed over."""
    return core.jaxpr_as_fun(core.ClosedJaxpr(traced.jaxpr, constants))


def largest_array(jaxpr: core.Jaxpr) -> int:
    """In bytes, among the results of all its steps."""
    kinds: list[Any] = [result.aval for step in jaxpr.eqns for result in step.outvars]
    own = [kind.size * kind.dtype.itemsize for kind in kinds if hasattr(kind, "dtype")]
    return max([1, *own, *map(largest_array, core.subjaxprs(jaxpr))])


def is_reverse_only(jaxpr: core.Jaxpr) -> bool:
    """Whether this forward derivative has met a `custom_vjp`, so that it traces but cannot run."""
    own = any(step.primitive.name == "custom_lin" for step in jaxpr.eqns)
    return own or any(map(is_reverse_only, core.subjaxprs(jaxpr)))


def is_zero(tangent: Any) -> bool:
    return isinstance(tangent, ad.Zero)


def zero_tangent(value: Array) -> Any:
    return ad.Zero(jax.typeof(value).to_tangent_aval())


def primitive(name: str) -> core.Primitive:
    """One with a list of results, and as yet no rules."""
    made = core.Primitive(name)
    made.multiple_results = True
    return made


def define(
    made: core.Primitive,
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
