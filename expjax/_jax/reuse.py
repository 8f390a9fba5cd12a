"""The parts of a model that do not depend on its argument, made once for all its calls.

A model cannot branch on a traced argument, so each call runs the same operations in the same order.
One whose result holds no traced value did not read the argument, and later calls take that result.
"""

from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, TypeVar

from .tracing import is_staged, is_traced

T = TypeVar("T")


class Reusing:
    """A model whose calls share their constant results. Under `jit` nothing is constant."""

    def __init__(self, model: Callable[[Any], Any]) -> None:
        self.model = model
        # For each operation of the last call and of this one, its result if that is constant.
        self.earlier: list[Any] = []
        self.made: list[Any] = []

    def __call__(self, x: Any) -> Any:
        self.made = []
        result = _within(self if is_traced(x) else None, lambda: self.model(x))
        if self.made and self.earlier and len(self.made) != len(self.earlier):
            # A cache of the model's own has skipped operations, so their places mean nothing.
            self.earlier = []
            return self(x)
        self.earlier = self.made or self.earlier
        return result


_running: ContextVar[Reusing | None] = ContextVar("running", default=None)


def _within(model: Reusing | None, work: Callable[[], T]) -> T:
    token = _running.set(model)
    try:
        return work()
    finally:
        _running.reset(token)


def made_once(make: Callable[[], T]) -> T:
    """`make()`, unless an earlier call of the running model has made it."""
    if (model := _running.get()) is None or is_staged():
        return make()
    place = len(model.made)
    known = model.earlier[place] if place < len(model.earlier) else None
    result = _within(None, make) if known is None else known
    model.made.append(None if is_traced(result) else result)
    return result
