"""A compiled call that stays one call under `grad` and `vmap`.

JAX differentiates an eager `jit` by splitting it in two programs with hundreds of residuals, and
compiles both anew. Here the value comes from the program that undifferentiated code uses, and the
derivative is one more program, which takes the same arguments. So it stores nothing else, and a
batch of either can go in groups.
"""

import inspect
from collections.abc import Callable, Iterable, Sequence
from functools import cache, cached_property, lru_cache, partial
from itertools import repeat
from operator import or_
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.sharding import get_abstract_mesh
from jaxtyping import Array

from .groups import in_groups, on_own_devices, with_rows_first, works_in_groups
from .meshes import axes_of, naming_the_mesh, type_on_mesh, varying, varying_alike
from .unstable import ShapedArray, Tracer, define, is_linear, is_zero, primitive, zero_tangent

Flags = tuple[bool, ...]
FlatFunction = Callable[..., Sequence[Array]]

# Eager derivatives ask for the shapes of results at every call.
KEPT_SHAPES = 1024

_call_p = primitive("expjax_call")


def marked(values: Sequence, flags: Sequence[bool]) -> list:
    return [value for value, flag in zip(values, flags, strict=True) if flag]


def merged(flags: Sequence[bool], chosen: Iterable, others: Sequence) -> list:
    """One list again, from the entries where `flags` is true and those where it is false."""
    sources = iter(others), iter(chosen)
    return [next(sources[flag]) for flag in flags]


def inverted(flags: Sequence[bool]) -> Flags:
    return tuple(not flag for flag in flags)


def _are_mapped(axes: Sequence) -> Flags:
    return tuple(axis is not None for axis in axes)


def _noting_motion(values: Sequence[Array], moves: list[bool]) -> Sequence[Array]:
    """`values`. Which of them have a derivative is written into `moves`."""
    identity: Any = jax.custom_jvp(lambda *same: same)

    def rule(primals: tuple, tangents: tuple) -> tuple:
        moves[:] = (not isinstance(tangent, SymbolicZero) for tangent in tangents)
        return primals, tangents

    identity.defjvp(rule, symbolic_zeros=True)
    moves[:] = [False] * len(values)
    return identity(*values)


class Program:
    """A function of arrays, its compiled form, and the programs derived from it.

    A batch of any of its first `adaptive` arguments goes through `map_rows` on every device.
    """

    def __init__(
        self,
        function: FlatFunction,
        compile: Callable[[Callable], Callable],
        adaptive: int = 0,
        map_rows: Callable = in_groups,
    ) -> None:
        self.function, self.compile = function, compile
        self.adaptive, self.map_rows = adaptive, map_rows
        self.nested, self.compiled = jax.jit(function), compile(function)
        # For a tangent program: which results of the original have a derivative.
        self.results_move: list[bool] = []
        self._derived: dict[tuple, Program] = {}
        self.for_rows = cache(partial(_ForRows, self))

    def __call__(self, *args: Any) -> list[Array]:
        return _call_p.bind(*varying_alike(args), program=self)

    def __repr__(self) -> str:
        return self.function.__name__

    def types(self, *args: ShapedArray) -> list:
        return _shapes(get_abstract_mesh(), *args, program=self)

    def _derive(self, function: FlatFunction, *key: Any) -> "Program":
        if key not in self._derived:
            function.__name__ = f"{function.__name__}_{self.function.__name__}"
            made = Program(function, self.compile, self.adaptive, self.map_rows)
            self._derived.setdefault(key, made)
        return self._derived[key]

    def tangent(self, moving: Flags) -> "Program":
        """From the arguments and the moving ones' tangents, to those of the results that move."""

        def jvp(*both: Array) -> Sequence[Array]:
            args, changes = both[: len(moving)], both[len(moving) :]
            moves: list[bool] = []

            def of_moving(*values: Array) -> Sequence[Array]:
                results = self.nested(*merged(moving, values, marked(args, inverted(moving))))
                return _noting_motion(results, moves)

            tangents = jax.jvp(of_moving, tuple(marked(args, moving)), changes)[1]
            # Every trace finds the same flags, so other threads see only finished ones.
            program.results_move[:] = moves
            return marked(tangents, moves)

        program = self._derive(jvp, "jvp", moving)
        return program

    def transposed(self, linear: Flags, read: Flags, like: tuple) -> Any:
        """From the fixed arguments and the cotangents that are `read`, to the linear ones'."""

        def transpose(*both: Array) -> Sequence[Array]:
            fixed, cotangents = both[: linear.count(False)], both[linear.count(False) :]

            def of_linear(*values: Array) -> list[Array]:
                return marked(self.nested(*merged(linear, values, fixed)), read)

            zeros = varying([jnp.zeros(shape, dtype) for shape, dtype in like], axes_of(both))
            return jax.linear_transpose(of_linear, *zeros)(list(cotangents))

        return self._derive(transpose, "transpose", linear, read, like)

    def mapped(self, axes: tuple) -> "Program":
        def vmap(*args: Array) -> Sequence[Array]:
            return jax.vmap(self.nested, axes)(*args)

        return self._derive(vmap, "vmap", axes)


class _ForRows(Program):
    """A program for each row of the arguments that have rows. Its derivatives go row by row."""

    def __init__(self, one: Program, has_rows: Flags) -> None:
        def row(shared: Sequence[Array], *own: Array) -> Sequence[Array]:
            return one.nested(*merged(has_rows, own, shared))

        def rows(*args: Array) -> Sequence[Array]:
            shared = marked(args, inverted(has_rows))
            return on_own_devices(one.map_rows, row, shared, marked(args, has_rows))

        super().__init__(rows, one.compile)
        self.one, self.has_rows, self.results_move = one, has_rows, one.results_move

    def tangent(self, moving: Flags) -> Program:
        return self.one.tangent(moving).for_rows((*self.has_rows, *marked(self.has_rows, moving)))

    def transposed(self, linear: Flags, read: Flags, like: tuple) -> FlatFunction:
        own = marked(self.has_rows, linear)
        like = tuple((s[1:] if rows else s, d) for (s, d), rows in zip(like, own, strict=True))
        given = *marked(self.has_rows, inverted(linear)), *(True,) * sum(read)
        program = self.one.transposed(linear, read, like).for_rows(given)
        return lambda *args: [
            result if rows else result.sum(axis=0)
            for result, rows in zip(program(*args), own, strict=True)
        ]

    def nested_in(self, args: Sequence, axes: Sequence) -> list[Array]:
        """Nested batches become one, so that a group's size bounds them all."""
        has_rows = tuple(map(or_, self.has_rows, _are_mapped(axes)))
        inner = [0 if own else None for own in marked(self.has_rows, has_rows)]
        spread = jax.vmap(lambda *own: with_rows_first(own, inner), tuple(marked(axes, has_rows)))
        rows = spread(*marked(args, has_rows))
        flat = [lax.collapse(array, 0, 2) for array in rows]
        args = merged(has_rows, flat, marked(args, inverted(has_rows)))
        results = self.one.for_rows(has_rows)(*args)
        return [array.reshape(rows[0].shape[:2] + array.shape[1:]) for array in results]


class Holding:
    """A program with its concrete arguments filled in, for an eager transformation.

    JAX spends longer on each argument of a primitive than most of these programs take to run.
    """

    def __init__(self, program: Program, is_held: Flags, held: Sequence) -> None:
        self.program, self.is_held, self.held = program, is_held, held
        self.results_move = program.results_move

    @staticmethod
    def call(program: Program, args: Sequence) -> Sequence[Array]:
        is_held = tuple(not isinstance(arg, Tracer) for arg in args)
        if all(is_held):
            return program.compiled(*args)
        holding = Holding(program, is_held, marked(args, is_held))
        return _call_p.bind(*marked(args, inverted(is_held)), program=holding)

    def __call__(self, *args: Any) -> Sequence[Array]:
        return Holding.call(self.program, self._all(args))

    def _all(self, given: Sequence, held: Iterable | None = None) -> tuple:
        return tuple(merged(self.is_held, self.held if held is None else held, given))

    def compiled(self, *args: Array) -> Sequence[Array]:
        return self.program.compiled(*self._all(args))

    def nested(self, *args: Array) -> Sequence[Array]:
        return self.program.nested(*self._all(args))

    @cached_property
    def _held_types(self) -> list:
        return list(map(jax.typeof, self.held))

    def types(self, *args: ShapedArray) -> list:
        return self.program.types(*self._all(args, self._held_types))

    def tangent(self, moving: Flags) -> "Holding":
        program = self.program.tangent(self._all(moving, repeat(False)))
        return Holding(program, self.is_held + (False,) * sum(moving), self.held)

    def transposed(self, linear: Flags, read: Flags, like: tuple) -> "Holding":
        linear = self._all(linear, repeat(False))
        is_held = *marked(self.is_held, inverted(linear)), *(False,) * sum(read)
        return Holding(self.program.transposed(linear, read, like), is_held, self.held)

    def mapped(self, axes: tuple) -> "Holding":
        return Holding(self.program.mapped(self._all(axes, repeat(None))), self.is_held, self.held)


@lru_cache(KEPT_SHAPES)
def _shapes(mesh: Any, *args: ShapedArray, program: Program) -> list:
    """They name the `mesh` in whose context they were found."""
    with naming_the_mesh():
        return list(map(type_on_mesh, program.nested.trace(*args).jaxpr.out_avals))


def _jvp(primals: Sequence, tangents: Sequence, *, program: Program) -> tuple[list, list]:
    moving = tuple(not is_zero(tangent) for tangent in tangents)
    results, tangent = program(*primals), program.tangent(moving)
    changes = tangent(*primals, *marked(tangents, moving))
    still = marked(results, inverted(tangent.results_move))
    return results, merged(tangent.results_move, changes, list(map(zero_tangent, still)))


def _transpose(cotangents: Sequence, *args: Any, program: Program) -> list:
    linear = tuple(map(is_linear, args))
    read = tuple(not is_zero(cotangent) for cotangent in cotangents)
    if not any(read):
        return [None] * len(args)
    like = tuple((a.aval.shape, a.aval.dtype) for a in marked(args, linear))
    given = *marked(args, inverted(linear)), *marked(cotangents, read)
    return merged(linear, program.transposed(linear, read, like)(*given), [None] * len(args))


def _batch(args: Sequence, axes: Sequence, *, program: Program) -> tuple[list, list]:
    if isinstance(program, _ForRows):
        results = program.nested_in(args, axes)
    elif isinstance(program, Program) and (
        works_in_groups() or any(_are_mapped(axes[: program.adaptive]))
    ):
        rows = [jnp.moveaxis(a, i, 0) if i else a for a, i in zip(args, axes, strict=True)]
        results = program.for_rows(_are_mapped(axes))(*rows)
    else:
        results = program.mapped(tuple(axes))(*args)
    return results, [0] * len(results)


def _inline(*args: Array, program: Program) -> Sequence[Array]:
    return program.nested(*map(jnp.asarray, args))


# JAX inspects the rule at every call of an eager derivative, unless it has its signature ready.
_jvp.__signature__ = inspect.signature(_jvp)  # type: ignore[attr-defined]
define(
    _call_p,
    run=lambda *args, program: program.compiled(*args),
    types=lambda *args, program: program.types(*args),
    jvp=_jvp,
    transpose=_transpose,
    batch=_batch,
    inline=_inline,
)
