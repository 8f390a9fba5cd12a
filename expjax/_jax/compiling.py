"""`jax.jit` with a short wait for the first eager call."""

from collections.abc import Callable, Sequence
from functools import cache, partial, wraps
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import Tracer
from jax.extend.core import get_opaque_trace_state
from jax.tree_util import Partial
from jaxtyping import Array, PyTree

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])

# On a CPU, XLA's loop emitter compiles these kernels a third faster, and they run as fast. They
# are too small to repay splitting among threads, which adds a quarter to the work.
_QUICK = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_parallel_codegen_split_count": 1,
}
# Up to this many points, unoptimised code runs in less time than it takes to call it.
FEW_POINTS = 256

_probe = jax.jit(lambda flag: ~flag)
with jax.core.eval_context():
    _UNTRANSFORMED = get_opaque_trace_state()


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
    return get_opaque_trace_state() != _UNTRANSFORMED and isinstance(_probe(np.False_), Tracer)


def _accepts(options: dict[str, Any]) -> bool:
    try:
        jax.jit(lambda: None, compiler_options=options).lower().compile()
    except (jax.errors.JaxRuntimeError, ValueError):
        return False
    return True


@cache
def _known_options() -> dict[str, Any]:
    """Those of the options that this version of XLA has."""
    if _accepts(_QUICK):
        return _QUICK
    return {name: value for name, value in _QUICK.items() if _accepts({name: value})}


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
    """Compile a function that would take a hundred calls or more to repay optimisation."""
    return _jit(0, function)


def glue_for(*static: str) -> Callable[[F], F]:
    """As `glue`, compiled anew for each value of the named arguments."""
    return partial(_jit, 0, static=static)


def kernel_for(*static: str) -> Callable[[F], F]:
    """As `kernel`, compiled anew for each value of the named arguments."""
    return partial(_jit, 1, static=static)


def kernel_of_points(function: F) -> F:
    """`glue` or `kernel`, by the number of points in the last argument."""
    few, many = glue(function), kernel(function)
    return cast(F, lambda *args: (few if args[-1].size <= FEW_POINTS else many)(*args))


def frozen(tree: T) -> T:
    """`lax.stop_gradient`, at no cost for a tree that has no derivatives."""
    return lax.stop_gradient(tree) if is_traced(tree) else tree


@kernel
def evaluate(function: Partial, points: Array) -> Array:
    """Call a function that is a pytree, compiling it once for all values of its leaves."""
    return function(points)
