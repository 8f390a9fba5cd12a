"""`jax.jit` with a short wait for the first eager call, and programs that all models share."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, lru_cache, partial, wraps
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import numpy as np
from jax.sharding import get_abstract_mesh
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, PyTree

from .groups import works_in_groups
from .meshes import has_explicit_axes, naming_the_mesh, on_mesh
from .opaque import Holding, Program
from .platform import on_accelerator
from .tracing import is_staged, is_traced, library_for, mixing_dtypes, on_device
from .unstable import at_once, needed_steps

F = TypeVar("F", bound=Callable[..., Any])

# On a CPU, XLA's loop emitter compiles these kernels a third faster, and they run as fast. They
# are too small to repay splitting among threads, which adds a quarter to the work.
_QUICK = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_parallel_codegen_split_count": 1,
}
# Points are padded to one of these lengths, or else to a power of two, so that few programs serve
# all data. Up to each, a query takes about as long as the call itself.
PADDED_LENGTHS = (64, 2048)
# Models whose traced gradient `stepwise` keeps: one for each fit that threads may run at once.
KEPT_MODELS = 8

_stepwise = ContextVar("stepwise", default=False)


def is_one_program() -> bool:
    """Whether what runs now will be compiled together with the caller's own code."""
    return is_staged() and not _stepwise.get()


@contextmanager
def tracing_stepwise(on: bool) -> Iterator[None]:
    token = _stepwise.set(on)
    try:
        yield
    finally:
        _stepwise.reset(token)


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


def _outermost(level: int, function: Callable, **settings: Any) -> Callable:
    """The compiled function for eager calls. JAX allows compiler options only there."""

    @cache
    def compiled() -> Callable:
        options = None
        if jax.default_backend() == "cpu":
            options = {**_known_options(), "xla_backend_optimization_level": level}
        return jax.jit(function, compiler_options=options, **settings)

    def call(*args: Any, **kwargs: Any) -> Any:
        # Inside an eager `grad`, JAX would take its slow path even for these plain arrays.
        with at_once(), naming_the_mesh():
            return compiled()(*args, **kwargs)

    return call


def _opaque_call(
    level: int, function: Callable, static: tuple[str, ...], map_rows: Callable | None = None
) -> Callable:
    """With `map_rows`, every batch goes through that."""

    @cache
    def program_for(structure: Any, fixed: tuple) -> tuple[Program, list]:
        results_structure: list = []

        def flat(*leaves: Array) -> list[Array]:
            args, kwargs = jax.tree.unflatten(structure, leaves)
            with tracing_stepwise(False):
                results, shape = jax.tree.flatten(function(*args, **kwargs, **dict(fixed)))
            results_structure[:] = [shape]
            return results

        flat.__name__ = function.__name__
        batches = (structure.num_leaves, map_rows) if map_rows else ()
        return Program(flat, partial(_outermost, level), *batches), results_structure

    def call(*args: Any, **kwargs: Any) -> Any:
        fixed = tuple((name, kwargs.pop(name)) for name in static if name in kwargs)
        leaves, structure = jax.tree.flatten((args, kwargs))
        program, results_structure = program_for(structure, fixed)
        on_devices = works_in_groups() or get_abstract_mesh().manual_axes
        if is_staged() or (on_devices and is_traced(leaves)):
            results = program(*leaves)
        else:
            results = list(Holding.call(program, leaves))
        return jax.tree.unflatten(results_structure[0], results)

    return call


def _firmly_typed(function: Callable) -> Any:
    """A weakly typed result would compile a second copy of each program that it goes into."""

    def firm(leaf: Any) -> Any:
        return leaf.astype(leaf.dtype) if getattr(leaf, "weak_type", False) else leaf

    return wraps(function)(lambda *args, **kwargs: jax.tree.map(firm, function(*args, **kwargs)))


def _jit(level: int, function: F, static: tuple[str, ...] = (), shared: bool = False) -> F:
    function = mixing_dtypes(_firmly_typed(function))
    nested = jax.jit(function, static_argnames=static)
    # Under a mesh, only an opaque call can give each device its own rows.
    on_own_devices = _opaque_call(level, function, static)
    if shared:
        alone = on_own_devices
        is_inside = lambda _: is_one_program() and not works_in_groups()  # noqa: E731
    else:
        alone = _outermost(level, function, static_argnames=static)
        is_inside = lambda args: is_traced(args) or is_staged()  # noqa: E731

    @wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        if not shared and has_explicit_axes() and is_traced(args):
            return on_own_devices(*args, **kwargs)
        if is_inside((args, kwargs)):
            return nested(*on_mesh(args), **kwargs)
        return alone(*args, **kwargs)

    return cast(F, call)


def kernel(*static: str, shared: bool = False) -> Callable[[F], F]:
    """Compile a function whose running time matters, anew for each value of the `static` names.

    Eager derivatives and `stepwise` reuse one that is `shared`; see `opaque.py`. Its derivative
    runs it again, so it should hold no adaptive search that the derivative needs.
    """
    return partial(_jit, 1, static=static, shared=shared)


def _glue_or_kernel(is_small: Callable[[tuple], bool], function: F, **settings: Any) -> F:
    small, large = (_jit(level, function, **settings) for level in (0, 1))

    @wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        return (small if is_small(args) else large)(*args, **kwargs)

    return cast(F, call)


def glue(*static: str, shared: bool = False, only_alone: bool = False) -> Callable[[F], F]:
    """As `kernel`, for a function that would take a hundred calls to repay optimisation.

    With `only_alone` it is a `kernel` after all in a batch or a fit, which make that many.
    """
    decorate = partial(_glue_or_kernel, lambda args: not is_traced(args))
    return partial(decorate if only_alone else partial(_jit, 0), static=static, shared=shared)


def grouped(*static: str, map_rows: Callable | None = None) -> Callable[[F], F]:
    """Make a function the unit in which an accelerator takes a batch, group by group.

    With `map_rows`, every device takes the batch and its derivatives through that.
    """

    def decorate(function: F) -> F:
        unit = _opaque_call(1, mixing_dtypes(function), static, map_rows)

        @wraps(function)
        def call(*args: Any, **kwargs: Any) -> Any:
            return (unit if map_rows or works_in_groups() else function)(*args, **kwargs)

        return cast(F, call)

    return decorate


def by_points(*static: str, shared: bool = True) -> Callable[[F], F]:
    """`glue` for the fewest padded points in the last argument, and a `kernel` for more."""

    def are_few(args: tuple) -> bool:
        return args[-1].size <= PADDED_LENGTHS[0]

    return partial(_glue_or_kernel, are_few, static=static, shared=shared)


@kernel()
def evaluate(function: Partial, points: Array) -> Array:
    """Call a function that is a pytree, compiling it once for all values of its leaves."""
    return function(points)


def padded_flat(points: Array) -> Array:
    """The points, with the first repeated up to one of few lengths. Not under `jit`."""
    size, library = points.size, library_for(points)
    length = next((n for n in PADDED_LENGTHS if n >= size), 1 << (size - 1).bit_length())
    points = points if points.ndim == 1 else points.ravel()
    if length == size or is_one_program():
        return points
    return library.concatenate([points, library.full(length - size, points[0])])


def at_padded_points(function: Callable[[Array], PyTree], points: Array) -> PyTree:
    """A pointwise function, called at `padded_flat` points."""
    padded = padded_flat(points)
    results = function(padded)
    return results if padded is points else jax.tree.map(partial(_first, size=points.size), results)


@kernel("size", shared=True)
def _leading(values: Array, size: int) -> Array:
    return values[:size]


def _first(values: Array, size: int) -> ArrayLike:
    if is_traced(values) or on_accelerator():
        return _leading(values, size=size)
    # A slice on the device would compile for each length.
    first = np.asarray(values)[:size]
    return jax.device_put(first, values.sharding) if getattr(values, "committed", False) else first


@lru_cache(KEPT_MODELS)
def _traced(function: Callable, fixed: tuple, structure: Any, shapes: tuple, mesh: Any) -> tuple:
    """The `mesh` only keys the cache, since the types of a trace name it."""

    def flat(*arrays: Array) -> PyTree:
        given = iter(arrays)
        leaves = [next(given) if leaf is None else leaf for leaf in fixed]
        return function(*jax.tree.unflatten(structure, leaves))

    with tracing_stepwise(True), naming_the_mesh():
        traced, results = jax.make_jaxpr(flat, return_shape=True)(*shapes)
    return needed_steps(traced), jax.tree.structure(results)


def stepwise(function: F) -> F:
    """`eqx.filter_jit`, except that the trace is run step by step and never compiled as a whole.

    Nearly all the work of a model lies in shared kernels, so a new model compiles almost nothing.
    """
    whole = eqx.filter_jit(function)

    def call(*args: PyTree) -> PyTree:
        leaves, structure = jax.tree.flatten(args)
        if is_traced(leaves) or is_staged():
            return whole(*args)
        arrays = [on_device(leaf) for leaf in leaves if eqx.is_array(leaf)]
        fixed = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
        shapes = tuple(jax.ShapeDtypeStruct(array.shape, array.dtype) for array in arrays)
        run, results_structure = _traced(function, fixed, structure, shapes, get_abstract_mesh())
        return jax.tree.unflatten(results_structure, run(*arrays))

    return cast(F, call)
