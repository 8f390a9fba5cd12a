"""Intervals, and break points that can be told apart even where they coincide.

Two break points may be equal now and part as a parameter moves. What then lies between them has no
width, and yet a derivative of its mass. So a break point that is being differentiated carries a
nudge: a distance far below rounding, which puts equal ones in an order and changes no value.
`_calculus/ties.py` says when that distance must be larger.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from .._jax.control import if_moving
from .._jax.derivatives import has_tangent, order_of_derivative
from .._jax.joining import concatenate, stack
from .._jax.kernels import glue
from .._jax.tracing import constant, frozen, is_constant
from .._math.logspace import safe_log

Scalar = Float[Array, ""]
# Points this close, relative to their size, differ only by the rounding of a few operations.
ROUNDING = 1e-15
# A nudge is about this share of a law's width: under the promised tails, yet 19 powers of e above
# the start of the continuation, so that a table holds the mass between two nudged points.
TINY_SHARE = 1e-22
# A second derivative loses up to 1e-12 over the share to rounding, and the share itself to being
# taken beside the tie. This keeps both under the promise.
WIDE_SHARE = 1e-7
# Break points that are nearer than this share, but not tied, leave it under five digits.
NEAREST = 1e-8
# Nudges that agree this well come from one parameter, so their points never part.
SAME_NUDGE = 1e-11
# No small sums of its powers or multiples are equal, nor equal to 1.
NUDGE_RATIO = 0.7390851332
# The nudges of a further operand are multiplied by a factor in this range, which runs through it
# this often for each power of e in the nudges that are there already.
FACTORS, TURNS = (0.55, 0.9), 37.3


class Support(NamedTuple):
    """The interval outside which a density is 0. Either end may be infinite."""

    low: Scalar
    high: Scalar


FULL = Support(constant(0.0), constant(np.inf))
LINE = Support(constant(-np.inf), constant(np.inf))


class Spot(NamedTuple):
    """The break points `at + nudge`. The nudge has no derivative."""

    at: Array
    nudge: Array

    @property
    def x(self) -> Array:
        return self.at + self.nudge

    def off_zero(self, widening: ArrayLike) -> "Spot":
        """At 0 a nudge fits into the number itself, where powers and products need it."""
        moves = self.at == 0
        step = jnp.where(moves, widening * self.nudge, 0.0)
        return Spot(self.at + step, jnp.where(moves, 0.0, self.nudge))

    def onto_zero(self, reach: ArrayLike) -> "Spot":
        """The way back, for points within `reach` of 0. A later shift would round them away."""
        step = frozen(jnp.where(jnp.abs(self.at) < reach, self.at, 0.0))
        return Spot(self.at - step, self.nudge + step)

    def plus(self, other: "Spot") -> "Spot":
        total = self.at + other.at
        cancels = jnp.isfinite(total) & (jnp.abs(total) <= ROUNDING * jnp.abs(self.at))
        return Spot(total - frozen(jnp.where(cancels, total, 0.0)), self.nudge + other.nudge)

    def times(self, other: "Spot") -> "Spot":
        """0 times infinity is 0, as it is for the ends of a support."""
        a, b = finite_part(self.at), finite_part(other.at)
        sign = jnp.sign(frozen(self.at)) * jnp.sign(frozen(other.at))
        endless = (jnp.isinf(self.at) | jnp.isinf(other.at)) & (sign != 0)
        at = jnp.where(endless, jnp.where(sign > 0, jnp.inf, -jnp.inf), a * b)
        return Spot(at, frozen(a * other.nudge + b * self.nudge))

    def part(self, index: Any) -> "Spot":
        return Spot(self.at[index], self.nudge[index])

    def width(self) -> Array:
        """Of the intervals whose two ends lie along the last axis."""
        return gap(self.part((..., 1)), self.part((..., 0)))

    def column(self) -> "Spot":
        return Spot(self.at[..., None], self.nudge[..., None])


def spot(at: ArrayLike) -> Spot:
    return Spot(jnp.asarray(at, float), jnp.zeros(jnp.shape(at)))


def finite_part(x: ArrayLike) -> Array:
    return jnp.where(jnp.isfinite(x), x, 0.0)


def is_tied(finite: Array, other: Array, rounding: float = ROUNDING) -> Bool[Array, "..."]:
    return (jnp.abs(finite - other) <= rounding * jnp.abs(finite)) & jnp.isfinite(finite)


def have_one_nudge(a: Spot, b: Spot) -> Bool[Array, "..."]:
    return jnp.abs(a.nudge - b.nudge) <= SAME_NUDGE * jnp.abs(a.nudge)


def gap(a: Spot, b: Spot, may_part: ArrayLike = False) -> Array:
    """a - b. For points that are one, it is exactly 0 and so is its derivative, whose rounding a
    singular density would magnify without bound. Those that `may_part` keep theirs."""
    difference, alike = a.at - b.at, have_one_nudge(a, b)
    tied, apart = is_tied(a.at, b.at), jnp.where(alike, 0.0, a.nudge - b.nudge)
    motion = jnp.where(tied & (~alike | may_part), difference, 0.0)
    return jnp.where(tied, motion - frozen(motion), difference) + apart


def outermost(spots: Spot, present: ArrayLike, sign: float) -> Spot:
    """The highest of the spots that are `present`, or for a negative `sign` the lowest."""
    at, nudge = (jnp.ravel(field) for field in jnp.broadcast_arrays(*spots, present)[:2])
    heights = jnp.where(jnp.broadcast_to(present, spots.at.shape).ravel(), sign * at, -jnp.inf)
    heights = frozen(heights)
    rivals = (heights == heights.max()) | is_tied(heights.max(), heights)
    best = jnp.argmax(jnp.where(rivals, sign * nudge, -jnp.inf))
    return Spot(at[best], nudge[best])


def pair(first: Spot, second: Spot) -> Spot:
    return Spot(*(stack(both) for both in zip(first, second, strict=True)))


def tiny_share(value: Array, first: float = TINY_SHARE) -> Array:
    """The share that stands for 0 where `value` is differentiated: `first`, if only once."""
    order = order_of_derivative(value)
    return jnp.where(order > 1, WIDE_SHARE, first * order)


def off_zero(share: Array, first: float = TINY_SHARE) -> Array:
    """`share`, but tiny where it is 0 and differentiated: its logarithm has no derivative."""
    return if_moving(
        share, lambda: share + jnp.where(share == 0, tiny_share(share, first), 0.0), share
    )


def nudged(value: Array, size: ArrayLike, share: float) -> Spot:
    """A parameter that places a break point, in a law about `size` wide.

    Each kind of parameter has its own `share`, so that no two nudges are equal by accident.
    """

    def nudge() -> Array:
        return jnp.where(has_tangent(value), TINY_SHARE * share * finite_part(frozen(size)), 0.0)

    return Spot(value, if_moving(value, nudge, constant(np.zeros(np.shape(value)))))


@glue()
def factor_beside(nudges: Sequence[Array], place: ArrayLike = 0.0) -> Array:
    """For new nudges, in this place of a list, that must differ from some that are there already.

    It is a scrambled function of those, since any fixed factor would come up again in a model.
    """
    size = jnp.abs(concatenate([own.ravel() for own in nudges])).sum()
    return FACTORS[0] + np.ptp(FACTORS) * ((TURNS * safe_log(size) + NUDGE_RATIO * place) % 1)


def may_be_nudged(*parts: Spot) -> bool:
    """False also where a batch hides the nudges, if no derivative can have made any."""
    are_zero = is_constant([part.nudge for part in parts], [0.0] * len(parts))
    return if_moving(parts, lambda: True, False) if are_zero is None else not are_zero
