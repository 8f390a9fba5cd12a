"""Minimisation of a loss that is slow to compile.

A likelihood takes seconds to compile, so everything here goes through one compiled gradient.
Optax's line search would add two more copies of it, and an exact Hessian about five.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._jax.control import select, while_loop
from .._jax.joining import stack
from .._jax.kernels import glue, stepwise
from .._jax.tracing import on_host
from .curvature import Vector

# A search stops at this gradient, or when a step promises less than rounding error.
GRADIENT_TOLERANCE, LEAST_GAIN = 1e-9, 1e-17
# The weak Wolfe conditions, with the usual constants and room for the noise of the loss.
SUFFICIENT_DECREASE, FLATTENING, VALUE_NOISE = 1e-4, 0.9, 1e-13
MAX_TRIALS = 40
# A relative gain since the last fresh start that is worth another.
WORTH_RESTARTING = 1e-10
# A first trial changes no entry by more than this share of the largest, or of 1. A far step can
# land where the likelihood is finite but its gradient says nothing of the way back.
LONGEST_STEP = 3.0


class Loss(Protocol):
    def __call__(self, vector: Vector) -> tuple[Float[Array, ""], Bool[Array, ""]]:
        """The loss, and whether it has all its digits."""

    def unflatten(self, vector: Vector) -> PyTree: ...


class Point(NamedTuple):
    vector: Vector
    value: Float[Array, ""]
    gradient: Vector
    is_exact: Bool[Array, ""]

    @property
    def usable(self) -> Bool[Array, ""]:
        return jnp.isfinite(self.value) & jnp.isfinite(self.gradient).all()

    @property
    def steep(self) -> Bool[Array, ""]:
        return jnp.max(jnp.abs(self.gradient)) > GRADIENT_TOLERANCE


class Search(NamedTuple):
    """The last accepted point, and a trial `length` along `direction` within `bracket`."""

    point: Point
    state: PyTree
    direction: Vector
    length: Float[Array, ""]
    bracket: Float[Array, "2"]
    steps: Int[Array, ""]
    trials: Int[Array, ""]
    going: Bool[Array, ""]
    restarted_at: Float[Array, ""]


@stepwise
def evaluate_loss(loss: Loss, vector: Vector) -> Point:
    (value, is_exact), gradient = jax.value_and_grad(loss, has_aux=True)(vector)
    return Point(vector, value, gradient, is_exact)


def _accepted(search: Search, point: Point, updates: Vector, state: PyTree) -> Search:
    length, bracket = jnp.ones((), float), jnp.array([0.0, jnp.inf], float)
    steps = search.steps + 1
    return Search(
        point, state, updates, length, bracket, steps, 0 * steps, point.steep, search.restarted_at
    )


@glue()
def _lbfgs_step(search: Search, trial: Point) -> Search:
    old, first = search.point, search.steps < 0
    slope = old.gradient @ search.direction
    allowed = SUFFICIENT_DECREASE * search.length * slope + VALUE_NOISE * (1 + jnp.abs(old.value))
    too_far = ~(trial.usable & (first | (trial.value <= old.value + allowed)))
    too_near = ~too_far & ~first & (trial.gradient @ search.direction < FLATTENING * slope)
    low = jnp.where(too_near, search.length, search.bracket[0])
    high = jnp.where(too_far, search.length, search.bracket[1])
    retried = search._replace(
        length=jnp.where(jnp.isinf(high), 2 * low, (low + high) / 2),
        bracket=stack([low, high]),
        trials=search.trials + 1,
        going=~first & (search.trials < MAX_TRIALS),
    )
    ascent, state = optax.scale_by_lbfgs().update(trial.gradient, search.state, trial.vector)
    moved = _accepted(search, trial, -ascent, state)
    longest = LONGEST_STEP * jnp.maximum(jnp.max(jnp.abs(trial.vector)), 1.0)
    moved = moved._replace(length=jnp.minimum(longest / jnp.max(jnp.abs(ascent)), 1.0))
    promising = trial.gradient @ ascent > LEAST_GAIN
    new = select(too_far | too_near, retried, moved._replace(going=moved.going & promising))
    # What was learnt of the curvature far away can stall the search. It then starts afresh, for
    # as long as that gains something.
    stalled = ~new.going & new.point.steep & (new.steps >= 0)
    stalled &= new.point.value < search.restarted_at - WORTH_RESTARTING * (
        1 + jnp.abs(new.point.value)
    )
    fresh = optax.scale_by_lbfgs().init(trial.vector)
    ascent, state = optax.scale_by_lbfgs().update(new.point.gradient, fresh, new.point.vector)
    again = _accepted(new, new.point, -ascent, state)._replace(
        steps=new.steps, restarted_at=new.point.value
    )
    return select(stalled, again, new)


@eqx.filter_jit
def _optax_step(loss: Loss, optimizer: Any, search: Search, trial: Point) -> Search:
    gradient = loss.unflatten(trial.gradient)
    updates, state = optax.with_extra_args_support(optimizer).update(
        gradient,
        search.state,
        loss.unflatten(trial.vector),
        value=trial.value,
        grad=gradient,
        value_fn=lambda params: loss(ravel_pytree(params)[0])[0],
    )
    updates = ravel_pytree(updates)[0]
    stopped = search._replace(going=jnp.array(False))
    return select(trial.usable, _accepted(search, trial, updates, state), stopped)


@glue()
def _unstarted(start: Vector, state: PyTree) -> Search:
    # Strong types, as later steps have them, so that the step compiles once.
    state = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.asarray(leaf).dtype), state)
    worst, before, yes = jnp.full((), jnp.inf, float), jnp.full((), -1, int), jnp.array(True)
    nowhere = Point(start, worst, jnp.zeros_like(start), yes)
    return Search(
        nowhere, state, 0 * start, jnp.zeros(()), jnp.zeros(2), before, before, yes, worst
    )


@glue()
def _unstarted_lbfgs(start: Vector) -> Search:
    return _unstarted(start, optax.scale_by_lbfgs().init(start))


def minimise(
    loss: Loss, start: Vector, optimizer: Any, max_steps: Any, report: Callable[[Search], None]
) -> Search:
    """L-BFGS, or the given optax optimiser. `steps` is -1 if the start itself is unusable."""
    advance = _lbfgs_step if optimizer is None else partial(_optax_step, loss, optimizer)
    first = (
        _unstarted_lbfgs(start)
        if optimizer is None
        else _unstarted(start, optimizer.init(loss.unflatten(start)))
    )

    def step(search: Search) -> Search:
        report(search)
        return advance(search, evaluate_loss(loss, _next_trial(search)))

    return while_loop(
        lambda search: on_host(search.going) & (on_host(search.steps) < max_steps), step, first
    )


@glue()
def _next_trial(search: Search) -> Vector:
    return search.point.vector + search.length * search.direction
