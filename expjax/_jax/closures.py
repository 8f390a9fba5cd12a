"""A user's function, as a function of the differentiated values that it closes over.

An adaptive search cannot read a tangent, so by itself it resolves only the values. Here the
derivative along one direction of those parameters is a plain number, which it can read.
"""

from collections.abc import Callable
from contextvars import ContextVar
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .control import if_any
from .derivatives import derivative_along, moving_like, order_of_derivative, slope_of
from .joining import concatenate
from .kernels import is_one_program, tracing_stepwise
from .tracing import constant, frozen, greatest, is_traced, may_move, on_host
from .unstable import Scope, is_reverse_only, needed_steps, with_constants

# Its multiples are spread evenly over the unit interval, and no two of them cancel.
_GOLDEN = 0.6180339887
# A difference over twice this share of the parameters keeps twelve digits.
_HALF_STEP = 1e-4
# An infinite parameter, such as a limit, takes a finite step.
_LARGEST = 1e30

Function = Callable[[Array], Array]


def _traced(function: Callable, shape: tuple[int, ...]) -> Any:
    with tracing_stepwise(not is_one_program()):
        return jax.make_jaxpr(function)(jax.ShapeDtypeStruct(shape, float))


def _can_run(derivative: Function, size: int) -> bool:
    """Some functions have no forward derivative, as `betainc` has none in its shapes."""
    try:
        return not is_reverse_only(_traced(derivative, (size,)).jaxpr)
    except (TypeError, ValueError, NotImplementedError):
        return False


def slope_or_zero(function: Function, size: int) -> Function:
    """Its derivative in x, or 0 if JAX has none."""
    slope = partial(slope_of, function)
    return slope if _can_run(slope, size) else lambda x: jnp.zeros_like(function(x))


def _is_parameter(value: Any) -> bool:
    return may_move(value) and jnp.issubdtype(value.dtype, jnp.floating)


def _direction(values: list) -> list[Array | None]:
    start, direction = 0, []
    for value in values:
        shares = 1 + (start + np.arange(np.size(value))).reshape(np.shape(value)) * _GOLDEN % 1
        start += shares.size
        direction.append(
            frozen(jnp.where(order_of_derivative(value) > 0, shares, 0).astype(value.dtype))
            if _is_parameter(value)
            else None
        )
    return direction


class Closure:
    """Of a function of a vector of points. It is traced for each length, and first for `size`."""

    def __init__(self, function: Function, size: int) -> None:
        self.function, self._traces, self._scope = function, dict[int, tuple](), Scope()
        self._size = size
        self.parameters = [own for own in self._for(size)[0].consts if _is_parameter(own)]
        orders = [on_host(order_of_derivative(own)) for own in self.parameters if own.size]
        # How many times the parameters are being differentiated.
        self.order = greatest([constant(0.0), *orders])

    @cached_property
    def _has_slopes(self) -> bool:
        return _can_run(self._exact_slopes, self._size)

    @cached_property
    def _has_bends(self) -> bool:
        return self._has_slopes and _can_run(self._bends, self._size)

    def _for(self, size: int) -> tuple:
        if size not in self._traces:
            with self._scope.entered():
                own = _traced(self.function, (size,))
                self._traces[size] = own, frozen(list(own.consts)), _direction(own.consts)
        return self._traces[size]

    def _moved(self, size: int, step: Any) -> tuple[Callable, list, list]:
        traced, values, direction = self._for(size)
        if step is not None:
            values = [
                own if way is None else own + step * way * jnp.clip(jnp.abs(own), 1, _LARGEST)
                for own, way in zip(values, direction, strict=True)
            ]
        return (lambda own, x: with_constants(traced, own)(x)[0]), values, direction

    def values(self, x: Array, step: Any = None) -> Array:
        """With each parameter moved by about `step` times its size, or times 1 if that is more."""
        run, values, _ = self._moved(x.size, step)
        return frozen(run(values, x))

    def _exact_slopes(self, x: Array, step: Any = None) -> Array:
        run, values, direction = self._moved(x.size, step)
        return frozen(derivative_along(lambda own: run(own, x), values, direction))

    def slopes(self, x: Array, step: Any = None) -> Array:
        """The derivative of those `values` along the direction, or else their difference."""
        if self._has_slopes:
            return self._exact_slopes(x, step)
        before, after = (self.values(x, (step or 0.0) + way) for way in (-_HALF_STEP, _HALF_STEP))
        return (after - before) / (2 * _HALF_STEP)

    def _bends(self, x: Array) -> Array:
        run, values, direction = self._moved(x.size, None)

        def slope(at: list) -> Array:
            return derivative_along(lambda own: run(own, x), at, direction)

        return frozen(derivative_along(slope, values, direction))

    def changes(self, x: Array) -> Array:
        """The sum of those derivatives along the direction that are being taken."""
        none = constant(np.zeros(self._for(x.size)[0].out_avals[0].shape))
        slopes = if_any(self.order > 0, lambda: self.slopes(x), none)
        bends = if_any(self.order > 1, lambda: self._bends(x) if self._has_bends else none, none)
        return slopes + bends

    def moving_zero(self) -> Float[Array, ""]:
        """It has a tangent if any parameter has."""
        return moving_like(jnp.zeros(()), sum(own.sum().astype(float) for own in self.parameters))


_listener: ContextVar[tuple[Scope, list[Array]] | None] = ContextVar("listener", default=None)


def announce(numbers: Array) -> None:
    """For `numbers_given_by`: these are an argument of a distribution or an operation."""
    if (listener := _listener.get()) and is_traced(numbers) and listener[0].has_made([numbers]):
        listener[1].append(numbers.ravel())


def numbers_given_by(model: Callable[[Array], Any]) -> Function:
    """From a vector of x to a row for each, of all that `model(x)` passes to the package.

    Those are formulas, and so cost next to nothing beside the tables that are made from them.
    """

    def numbers(x: Array) -> Array:
        heard = [x[None]]
        token = _listener.set((Scope(), heard))
        try:
            model(x)
        finally:
            _listener.reset(token)
        return concatenate(heard)

    return at_each(numbers)


def at_each(function: Function) -> Function:
    """A function of one number, for a vector. Steps that its result does not need are left out."""
    run = needed_steps(_traced(function, ()))
    return jax.vmap(lambda x: run(x)[0])
