"""Minimisation of a loss that is slow to compile, and its curvature at the end.

A likelihood takes seconds to compile, so everything here goes through one compiled gradient.
Optax's line search would add two more copies of it, and an exact Hessian about five.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._jax.control import fold, select, while_loop
from .._jax.kernels import glue, stepwise
from .._jax.tracing import on_host

Vector = Float[Array, " size"]
Loss = Callable[[Vector], Float[Array, ""]]

# A search stops at this gradient, or when a step promises less than rounding error.
GRADIENT_TOLERANCE, LEAST_GAIN = 1e-9, 1e-17
# The weak Wolfe conditions, with the usual constants and room for the noise of the loss.
SUFFICIENT_DECREASE, FLATTENING, VALUE_NOISE = 1e-4, 0.9, 1e-13
MAX_TRIALS = 40
# Differences of the gradient span this share of the length over which the loss rises by 1/2.
# That balances truncation against noise at about 1e-8. Each pass learns that length better.
DIFFERENCE_STEP, PASSES = 1e-4, 3


class Point(NamedTuple):
    vector: Vector
    value: Float[Array, ""]
    gradient: Vector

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


@stepwise
def _evaluate(loss: Loss, vector: Vector) -> Point:
    return Point(vector, *jax.value_and_grad(loss)(vector))


def _accepted(search: Search, point: Point, updates: Vector, state: PyTree) -> Search:
    length, bracket = jnp.ones((), float), jnp.array([0.0, jnp.inf], float)
    steps = search.steps + 1
    return Search(point, state, updates, length, bracket, steps, 0 * steps, point.steep)


@glue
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
        bracket=jnp.stack([low, high]),
        trials=search.trials + 1,
        going=~first & (search.trials < MAX_TRIALS),
    )
    ascent, state = optax.scale_by_lbfgs().update(trial.gradient, search.state, trial.vector)
    moved = _accepted(search, trial, -ascent, state)
    moved = moved._replace(going=moved.going & (trial.gradient @ ascent > LEAST_GAIN))
    return select(too_far | too_near, retried, moved)


@eqx.filter_jit
def _optax_step(loss: Loss, optimizer: Any, search: Search, trial: Point) -> Search:
    updates, state = optax.with_extra_args_support(optimizer).update(
        trial.gradient,
        search.state,
        trial.vector,
        value=trial.value,
        grad=trial.gradient,
        value_fn=loss,
    )
    stopped = search._replace(going=jnp.array(False))
    return select(trial.usable, _accepted(search, trial, updates, state), stopped)


def minimise(
    loss: Loss, start: Vector, optimizer: Any, max_steps: int, report: Callable[[Search], None]
) -> Search:
    """L-BFGS, or the given optax optimiser. `steps` is -1 if the start itself is unusable."""
    advance = _lbfgs_step if optimizer is None else partial(_optax_step, loss, optimizer)
    state = (optax.scale_by_lbfgs() if optimizer is None else optimizer).init(start)
    # Strong types, as later steps have them, so that the step compiles once.
    state = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.asarray(leaf).dtype), state)
    nowhere = Point(start, jnp.full((), jnp.nan, float), jnp.zeros_like(start))
    zero, before = jnp.zeros(()), jnp.full((), -1, int)
    first = Search(nowhere, state, 0 * start, zero, jnp.zeros(2), before, before, jnp.array(True))

    def step(search: Search) -> Search:
        report(search)
        return advance(search, _evaluate(loss, _next_trial(search)))

    return while_loop(
        lambda search: on_host(search.going) & (on_host(search.steps) < max_steps), step, first
    )


@glue
def _next_trial(search: Search) -> Vector:
    return search.point.vector + search.length * search.direction


@glue
def _beside(vector: Vector, steps: Vector, axis: Array, sign: Array) -> Vector:
    return vector.at[axis].add(sign * steps[axis])


@glue
def _with_probe(state: tuple, row: tuple, vector: Vector, gradient: Vector) -> tuple[Array, Array]:
    (hessian, steps), (axis, sign) = state, row
    half = gradient / (2 * sign * steps[axis])
    column = jnp.where(sign > 0, half, hessian[axis] + half)
    own = jnp.abs(column[axis])
    learnt = jnp.where(own > 0, DIFFERENCE_STEP / jnp.sqrt(own), steps[axis])
    # A direction without curvature must not send the next probe far away.
    largest = 10 * DIFFERENCE_STEP * (1 + jnp.abs(vector[axis]))
    learnt = jnp.where(jnp.isfinite(own), jnp.minimum(learnt, largest), steps[axis] / 100)
    return hessian.at[axis].set(column), jnp.where(sign > 0, steps, steps.at[axis].set(learnt))


def curvature(loss: Loss, vector: Vector) -> Float[Array, "size size"]:
    """The Hessian, by central differences of the exact gradient."""
    size = vector.size

    def probe(state: tuple[Array, Array], row: tuple) -> tuple[Array, Array]:
        gradient = _evaluate(loss, _beside(vector, state[1], *row)).gradient
        return _with_probe(state, row, vector, gradient)

    steps = DIFFERENCE_STEP * jnp.where(vector == 0, 1.0, jnp.abs(vector))
    rows = (np.tile(np.repeat(np.arange(size), 2), PASSES), np.tile([1.0, -1.0], PASSES * size))
    hessian, _ = fold(probe, (jnp.zeros((size, size)), steps), rows)
    return (hessian + hessian.T) / 2
