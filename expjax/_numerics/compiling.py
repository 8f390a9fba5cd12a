"""`jax.jit` with a short wait for the first eager call."""

from collections.abc import Callable, Sequence
from functools import cache, partial, wraps
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.tree_util import Partial
from jaxtyping import Array, PyTree

F = TypeVar("F", bound=Callable[..., Any])

# On a CPU, XLA's loop emitter compiles these kernels a third faster, and they run as fast.
_QUICK = {"xla_cpu_use_fusion_emitters": False, "xla_llvm_disable_expensive_passes": True}
_probe = jax.jit(lambda flag: ~flag)


def is_traced(*trees: PyTree) -> bool:
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(trees))


def constant(value: object, dtype: type = float) -> Array:
    """An array that stays concrete under `jit`, so that code can still branch on it."""
    return cast(Array, np.asarray(value, dtype))


def library_for(*values: PyTree) -> Any:
    """NumPy if it can do the work, which keeps constants concrete; else `jax.numpy`."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(values)) else np


def is_staged() -> bool:
    """Whether operations are being recorded, as under `jit`, and not run at once."""
    return isinstance(_probe(np.False_), Tracer)


@cache
def _known_options() -> dict[str, Any]:
    """Those of the options that this version of XLA has."""
    known = {}
    for name, value in _QUICK.items():
        try:
            jax.jit(lambda x: x, compiler_options={name: value})(np.zeros(()))
            known[name] = value
        except (jax.errors.JaxRuntimeError, ValueError):
            continue
    return known


def _jit(level: int, function: F, static: Sequence[str] = ()) -> F:
    nested = jax.jit(function, static_argnames=static)

    @cache
    def outermost() -> Callable:
        if jax.default_backend() != "cpu":
            return nested
        options = {**_known_options(), "xla_backend_optimization_level": level}
        return jax.jit(function, static_argnames=static, compiler_options=options)

    @wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        inside = is_traced(args, kwargs) or is_staged()
        return (nested if inside else outermost())(*args, **kwargs)

    return cast(F, call)


def kernel(function: F) -> F:
    """Compile a function whose running time matters."""
    return _jit(1, function)


def glue(function: F) -> F:
    """Compile a function on a few small arrays, which would never repay optimisation."""
    return _jit(0, function)


def kernel_for(*static: str) -> Callable[[F], F]:
    """As `kernel`, compiled anew for each value of the named arguments."""
    return partial(_jit, 1, static=static)


@kernel
def evaluate(function: Partial, points: Array) -> Array:
    """Call a function that is a pytree, compiling it once for all values of its leaves."""
    return function(points)
