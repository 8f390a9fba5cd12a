"""Work that waits until something reads it, and answers that are kept."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, Generic, TypeVar

import jax
from jaxtyping import PyTree

from .kernels import is_one_program
from .tracing import is_traced
from .unstable import Scope, at_once

T = TypeVar("T")

# Deferred work that waits for more than this much would overflow Python's stack when it is read.
LONGEST_CHAIN = 32


def can_wait() -> bool:
    """Eager code gains nothing by waiting, and should warn at the line that has the fault."""
    return is_one_program()


def unless_waiting(check: Callable[[], object]) -> None:
    """Run a check that could learn nothing under `jit`, where it would only start pending work."""
    if not can_wait():
        check()


class Deferred(Generic[T]):
    """`function(*args)`, which waits until `value` is first read.

    An argument that is itself deferred stands for its value. This is the only record of how
    something is made, and it is dropped once the value is known.
    """

    def __init__(self, function: Callable[..., T], *args: Any) -> None:
        self._call: tuple | None = function, args
        self._chain: int = 1 + max((a._chain for a in args if isinstance(a, Deferred)), default=0)
        self.scope = Scope()
        if self._chain > LONGEST_CHAIN:
            self.settle(self._compute(function, args))

    @property
    def waits(self) -> bool:
        return self._call is not None

    @property
    def args(self) -> tuple:
        return self._call[1] if self._call else ()

    def settle(self, value: T) -> None:
        self._value = value
        self._call, self._chain = None, 0

    def _compute(self, function: Callable[..., T], args: tuple) -> T:
        return function(*map(value_of, args))

    @property
    def value(self) -> T:
        if call := self._call:
            with self.scope.entered():
                self.settle(self._compute(*call))
        return self._value


def value_of(value: Deferred[T] | T) -> T:
    return value.value if isinstance(value, Deferred) else value


def memoised(notes: dict[str, Any], key: str, inputs: PyTree, compute: Callable[[], T]) -> T:
    """`compute()`, kept in `notes`. It may read only `inputs`, which must never change.

    An answer from constants holds for ever. One from tracers is kept only in the transformation
    that made them: `notes` may outlive an inner one, whose tracers would then leak.
    """
    tracers = list(filter(is_traced, jax.tree.leaves(inputs)))
    if tracers and not Scope().has_made(tracers):
        return notes[key] if key in notes else compute()
    if key not in notes:
        with nullcontext() if tracers else at_once():
            notes.setdefault(key, compute())
    return notes[key]
