"""The Hessian of a loss by differences of its exact gradient, and what it says of a minimum."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._jax import linalg
from .._jax.control import fold, if_any, select
from .._jax.kernels import glue
from .._jax.tracing import on_host

Vector = Float[Array, " size"]
Matrix = Float[Array, "size size"]

# Differences span this share of the length over which the loss rises by 1/2. That balances
# truncation against noise at about 1e-8. Each pass learns that length better.
DIFFERENCE_STEP, PASSES = 1e-4, 3
# Under this eigenvalue of the scaled Hessian, its own errors matter. It is then measured again
# along its eigenvectors, in these multiples of the step, and the last two must agree.
NEARLY_FLAT, FURTHER_STEPS = 1e-4, (1.0, 1.0, 3.0)
# A direction is one that the data determine if its curvature is this many times its doubt ...
CLEAR_CURVATURE = 30.0
# ... and, scaled, above this, which is rounding.
LEAST_CURVATURE = 1e-13
# A parameter with a larger share in a flat direction is not determined. Such a direction counts
# as having this scaled curvature in the distance to the minimum.
FLAT = 1e-6
# `converged` means that the minimum is within this many standard errors.
CONVERGED_DISTANCE = 0.01
# A step off a saddle changes no parameter by more than this, and gives a gradient far above noise.
OFF_SADDLE = 0.1


class Curvature(NamedTuple):
    """The Hessian in the basis of the rows of `directions`, and the same from the pass before.

    The directions are eigenvectors if `is_turned`, of the Hessian divided by `sizes` on each side.
    """

    hessian: Matrix
    earlier: Matrix
    directions: Matrix
    steps: Vector
    sizes: Vector
    is_turned: Bool[Array, ""]


class _Probe(NamedTuple):
    """One gradient to take. `stretch` multiplies the step and has its sign."""

    axis: Array
    stretch: Array


def _longest_steps(directions: Matrix, vector: Vector) -> Vector:
    """A direction without curvature must not send a probe far away."""
    return 10 * DIFFERENCE_STEP / jnp.max(jnp.abs(directions) / (1 + jnp.abs(vector))[None], axis=1)


def _scaled(hessian: Matrix) -> tuple[Matrix, Vector]:
    hessian = jnp.where(jnp.isfinite(hessian).all(), (hessian + hessian.T) / 2, 0.0)
    sizes = jnp.sqrt(jnp.abs(jnp.diag(hessian)))
    sizes = jnp.where(sizes > 0, sizes, 1.0)
    return hessian / jnp.outer(sizes, sizes), sizes


def _without(held: Array, matrix: Matrix) -> Matrix:
    return jnp.where(held[:, None] | held[None, :], np.eye(held.size), matrix)


@glue()
def _first(vector: Vector) -> Curvature:
    steps = DIFFERENCE_STEP * jnp.where(vector == 0, 1.0, jnp.abs(vector))
    zeros = jnp.zeros((vector.size,) * 2)
    return Curvature(
        zeros, zeros, jnp.eye(vector.size), steps, jnp.ones_like(steps), jnp.array(False)
    )


@glue()
def _beside(found: Curvature, probe: _Probe, vector: Vector) -> Vector:
    return vector + probe.stretch * found.steps[probe.axis] * found.directions[probe.axis]


@glue()
def _with_probe(found: Curvature, probe: _Probe, vector: Vector, gradient: Vector) -> Curvature:
    axis, opens = probe.axis, probe.stretch > 0
    half = found.directions @ gradient / (2 * probe.stretch * found.steps[axis])
    column = jnp.where(opens, half, found.hessian[axis] + half)
    own, step = jnp.abs(column[axis]), found.steps[axis]
    learnt = jnp.where(own > 0, DIFFERENCE_STEP / jnp.sqrt(own), step)
    longest = _longest_steps(found.directions, vector)[axis]
    learnt = jnp.where(jnp.isfinite(own), jnp.minimum(learnt, longest), step / 100)
    return found._replace(
        hessian=found.hessian.at[axis].set(column),
        earlier=jnp.where(opens, found.earlier.at[axis].set(found.hessian[axis]), found.earlier),
        steps=jnp.where(opens, found.steps, found.steps.at[axis].set(learnt)),
    )


@glue()
def _turned(found: Curvature, vector: Vector, held: Array) -> Curvature:
    scaled, sizes = _scaled(_without(held, found.hessian))
    values, axes = linalg.eigh(scaled)
    directions = jnp.where(held[None, :], 0.0, axes.T / sizes[None, :])
    steps = jnp.minimum(
        DIFFERENCE_STEP / jnp.sqrt(jnp.abs(values)), _longest_steps(directions, vector)
    )
    turned = Curvature(found.hessian, found.hessian, directions, steps, sizes, jnp.array(True))
    return select(jnp.abs(values).min() < NEARLY_FLAT, turned, found)


def _probes(size: int, stretches: tuple[float, ...]) -> tuple[Any, Any]:
    axes = np.tile(np.repeat(np.arange(size), 2), len(stretches))
    return axes, np.repeat(stretches, 2 * size) * np.tile([1.0, -1.0], size * len(stretches))


def measure(gradient_at: Callable[[Vector], Vector], vector: Vector, held: Array) -> Curvature:
    """The curvature at `vector`, in the parameters that are not `held`."""
    axes, stretches = _probes(vector.size, (1.0,) * PASSES + FURTHER_STEPS)
    place, first_further = np.arange(axes.size), 2 * PASSES * vector.size

    def step(found: Curvature, row: tuple) -> Curvature:
        probe, is_further, turns = row

        def probed() -> Curvature:
            return _with_probe(found, probe, vector, gradient_at(_beside(found, probe, vector)))

        wanted = ~is_further | on_host(found.is_turned)
        new = select(wanted, if_any(wanted, probed, found), found)
        return if_any(turns, lambda: _turned(new, vector, held), new)

    rows = _Probe(axes, stretches), place >= first_further, place == first_further - 1
    return fold(step, _first(vector), rows)


@glue()
def judge(
    found: Curvature, gradient: Vector, held: Array, total: Array
) -> tuple[Array, Vector, Vector]:
    """Whether a mean loss over `total` observations is at a minimum; the standard errors; and a
    step off a saddle, which is 0 if this is none."""
    hessian, gradient = found.hessian, jnp.where(held, 0.0, gradient)
    own = jnp.diag(hessian)
    # Along a bent ridge, what is left of the gradient looks like curvature.
    doubt = jnp.abs(own - jnp.diag(found.earlier)) + found.directions**2 @ jnp.abs(gradient)
    flat = found.is_turned & (jnp.abs(own) < CLEAR_CURVATURE * doubt + LEAST_CURVATURE)
    unused = jnp.where(found.is_turned, flat, held)
    scaled, sizes = _scaled(_without(unused, hessian))
    values, axes = linalg.eigh(scaled)
    concave = jnp.isfinite(hessian).all() & (values[0] > 0)
    roots = jnp.where(unused[:, None], 0.0, axes / sizes[:, None]) / jnp.sqrt(values)[None, :]
    slopes = found.directions @ gradient
    distance = total * (jnp.sum((slopes @ roots) ** 2) + jnp.sum(slopes**2, where=flat) / FLAT)
    errors = jnp.sqrt(jnp.sum((found.directions.T @ roots) ** 2, axis=1) / total)
    shares = flat.astype(float) @ (found.directions * found.sizes[None, :]) ** 2
    errors = jnp.where(concave, jnp.where(shares > FLAT, jnp.inf, errors), jnp.nan)
    way_down = found.directions.T @ jnp.where(unused, 0.0, axes[:, 0] / sizes)
    way_down *= OFF_SADDLE / jnp.maximum(jnp.abs(way_down).max(), 1.0)
    return (
        concave & (distance < CONVERGED_DISTANCE**2),
        errors,
        jnp.where(values[0] < 0, way_down, 0.0),
    )
