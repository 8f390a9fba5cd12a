"""A variable of any sign, seen as a centre and the non-negative variables on its two sides."""

from functools import reduce
from operator import and_
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._calculus import law as laws
from .._calculus.sides import SIGNS, YES, ZERO, Part, sorted_by_sign
from .._checks import require
from .._jax.derivatives import off_zero
from .._jax.tracing import constant, frozen, is_constant, least, on_host, where_constant
from .._math.logspace import LOG_ZERO, is_log_zero
from .._tables.recipes import TINY_SHARE, Reach
from .._tables.support import Scalar

ONE = constant(1.0)
ZERO_FACTOR = "The factor c in c * X is 0, which makes a constant. Only sum_of takes such terms"


def known_sign(value: Array) -> int:
    """The sign of all entries; 0 if they differ, or if tracing hides it."""
    return next((s for s in SIGNS if is_constant([s * on_host(value) > 0], [True])), 0)


class Side(NamedTuple):
    """`variable` is a non-negative distribution; the rest is as in `Part`."""

    variable: Any
    sign: int
    log_weight: Scalar = ZERO
    possible: Bool[Array, ""] = YES


class View(NamedTuple):
    """`centre + scale * U`, where U is `sign * variable` for one of the sides.

    The scale is positive if the view `is_oriented`.
    """

    sides: tuple[Side, ...]
    centre: Scalar = ZERO
    scale: Scalar = ONE
    is_oriented: bool = True

    def moved(self, factor: Array, shift: Array | None = None) -> "View":
        """That of `factor * X + shift`. This also takes batches."""
        centre = self.centre if is_constant([self.centre], [0.0]) else factor * self.centre
        centre, sign = centre if shift is None else centre + shift, known_sign(factor)
        sides = self._mirrored_sides() if sign < 0 else self.sides
        scale = (-factor if sign < 0 else factor) * self.scale
        return View(sides, centre, scale, self.is_oriented and sign != 0)

    def _mirrored_sides(self) -> tuple[Side, ...]:
        return tuple(side._replace(sign=-side.sign) for side in self.sides)

    def _is_valid_itself(self) -> Bool[Array, ""]:
        centre, scale = on_host(self.centre), on_host(self.scale)
        require(scale != 0, ZERO_FACTOR)
        size = scale if self.is_oriented else abs(scale)
        return (abs(centre) < np.inf) & (size > 0) & (size < np.inf)

    def is_valid(self) -> Bool[Array, ""]:
        return reduce(and_, [s.variable._valid() for s in self.sides], self._is_valid_itself())

    def oriented(self) -> "View":
        """The same with a positive scale. If its sign is hidden, each side stands for both."""
        sign = 1 if self.is_oriented else known_sign(self.scale)
        if sign > 0:
            return self._replace(is_oriented=True)
        if sign < 0:
            return View(self._mirrored_sides(), self.centre, -self.scale)

        def only_if(wanted: Array, side: Side) -> Side:
            log_weight = jnp.where(wanted, side.log_weight, LOG_ZERO)
            return side._replace(log_weight=log_weight, possible=side.possible & wanted)

        falls = on_host(self.scale) < 0
        sides = [only_if(~falls, side) for side in self.sides]
        sides += [only_if(falls, side) for side in self._mirrored_sides()]
        return View(tuple(sides), self.centre, jnp.where(falls, -self.scale, self.scale))

    def lowest(self) -> Scalar:
        """The least value, without derivatives."""
        view, ends = self.oriented(), []
        for side in view.sides:
            _, support, atoms, _ = side.variable._outline()
            places = where_constant(atoms.present, side.sign * on_host(atoms.at), np.inf)
            edge = on_host(support.low) if side.sign > 0 else -on_host(support.high)
            ends.append(where_constant(on_host(side.possible), least([edge, places]), np.inf))
        return on_host(view.centre) + on_host(view.scale) * least(ends)

    def bulk_size(self) -> Scalar:
        """How far from the centre the nearer side has its bulk, in units of the scale."""

        def size(side: Side) -> Array:
            marks = side.variable._landmarks()
            distance = side.variable._outline().support.simplest().distance(marks[marks.size // 2])
            return jnp.where(is_log_zero(side.log_weight), jnp.inf, distance)

        return frozen(reduce(jnp.minimum, map(size, self.sides)))

    def negligible(self) -> Scalar:
        """A distance that changes no answer, for moving a differentiated 0 off itself."""
        return TINY_SHARE * abs(frozen(self.scale)) * self.bulk_size()

    def parts(self, reach: Reach) -> list[Part]:
        """The laws of the sides, each shifted by the centre."""
        (sides, centre, scale, _), valid, made = self.oriented(), self._is_valid_itself(), {}
        for variable in {id(side.variable): side.variable for side in sides}.values():
            law = variable._law(reach).spoiled_unless(valid)
            made[id(variable)] = law if is_constant([scale], [1.0]) else laws.affine(law, scale)
        return [Part(made[id(s.variable)], s.sign, s.log_weight, centre, s.possible) for s in sides]

    def parts_from_zero(self, reach: Reach, signs: tuple[int, ...]) -> list[Part]:
        """The laws of the variable's positive and negative sides."""
        parts = self._replace(centre=off_zero(self.centre, self.negligible)).parts(reach)
        own = [part.sign for part in parts]
        if len(set(own)) == len(own) and set(own) <= set(signs) and parts[0].is_unshifted():
            return parts
        return sorted_by_sign(parts, reach, signs=signs)
