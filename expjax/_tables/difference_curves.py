"""The curves for a difference X - Y that is positive. Both coordinates rise along them."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._math.logspace import LOG_ZERO, is_log_zero, log_difference, log_one_plus_exp
from .curves import IS_FIRST, NEVER, by_operand, log_ratio
from .line import Place
from .support import Support


class SumOrDifference(NamedTuple):
    """exp(v) - exp(w) = exp(z) with s = w - z, for operands on (0, inf); or else a `SumCurve`.

    A signed sum needs both, and so compiles only one walk.
    """

    z: Float[Array, "..."]
    is_difference: Bool[Array, "..."]

    def at(self, s: Array) -> tuple[Array, Array, Array]:
        bend = log_one_plus_exp(jnp.where(s < 0, s, -s))
        above, below = jnp.where(s < 0, 0.0, s) + bend, jnp.where(s < 0, -s, 0.0) + bend
        return (
            self.z + jnp.where(self.is_difference, above, -below),
            self.z + jnp.where(self.is_difference, s, -above),
            jnp.where(self.is_difference, -above, 0.0),
        )

    def where(self, both: Array) -> Array:
        excess, is_difference = both - self.z[None], self.is_difference[None]
        root = log_difference(jnp.where(is_difference, excess, -excess), 0.0)
        first, second = (
            jnp.where(is_difference, root, -root),
            jnp.where(is_difference, excess, root),
        )
        return jnp.where(IS_FIRST, first, second)

    def turns(self) -> tuple:
        return (0.0,)


class _Ratio(NamedTuple):
    """The logs of the numbers in (a + b S) / (c + d S), the exponential of a coordinate."""

    a: Array
    b: Array
    c: Array
    d: Array

    def at(self, s: Array) -> tuple[Array, Array]:
        """The coordinate, and the log of its derivative but for a constant."""
        top, bottom = jnp.logaddexp(self.a, self.b + s), jnp.logaddexp(self.c, self.d + s)
        return top - bottom, s - top - bottom

    def where(self, w: Array) -> Array:
        return log_ratio(log_difference(w + self.c, self.a), log_difference(self.b, w + self.d))


class GeneralDifference(NamedTuple):
    """On any supports. Both operands advance by S / (1 + S / length), where S = exp(s)."""

    z: Array
    first: _Ratio
    second: _Ratio
    log_inverse_length: Array
    log_factor: Array

    @property
    def is_difference(self) -> bool:
        return True

    def at(self, s: Array) -> tuple[Array, Array, Array]:
        (v, log_dv), (w, log_dw) = self.first.at(s), self.second.at(s)
        log_advance = s - 2 * jnp.logaddexp(0.0, s + self.log_inverse_length)
        return v, w, log_dv + log_dw - log_advance + self.log_factor

    def where(self, both: Array) -> Array:
        return _Ratio(*map(by_operand, self.first, self.second)).where(both)

    def turns(self) -> tuple:
        ratios = self.first, self.second
        return (
            jnp.maximum(*(ratio.a - ratio.b for ratio in ratios)),
            jnp.minimum(*(jnp.where(is_log_zero(r.d), NEVER, r.c - r.d) for r in ratios)),
            -self.log_inverse_length,
        )


def difference(a: Array, b: Array) -> Array:
    """a - b for ends of supports, with finite derivatives; 0 if both are infinite."""
    finite = jnp.where(jnp.isinf(a), 0.0, a) - jnp.where(jnp.isinf(b), 0.0, b)
    return jnp.where(
        jnp.isinf(a) == jnp.isinf(b), finite, jnp.where(jnp.isinf(a), jnp.inf, -jnp.inf)
    )


def general_difference(x: Support, y: Support, whole: Support, z: Array) -> GeneralDifference:
    place, lows, highs = Place.of(whole, z), x.low - y.low, difference(x.high, y.high)
    bounded = jnp.isfinite(x.high), jnp.isfinite(y.high)
    # How far each operand starts above its lower end, and how much room it then has.
    starts = place.log_past(lows), place.log_before(lows)
    reached = place.log_before(difference(x.high, y.low)), place.log_past(difference(x.low, y.high))
    log_highs = [jnp.log(jnp.where(b, s.high, 1.0)) for b, s in zip(bounded, (x, y), strict=True)]
    rooms = [
        jnp.where(is_log_zero(starts[i]), jnp.log(s.openness) + log_highs[i], reached[i])
        for i, s in enumerate((x, y))
    ]
    inverses = [jnp.where(bounded[i] & ~is_log_zero(rooms[i]), -rooms[i], LOG_ZERO) for i in (0, 1)]
    inverse = jnp.where(inverses[0] > inverses[1], inverses[0], inverses[1])
    spare = place.log_before(highs), place.log_past(highs)

    def ratio(i: int) -> _Ratio:
        left_over = jnp.where(bounded[1 - i], spare[i] - log_highs[i], LOG_ZERO)
        c, d = (
            jnp.where(bounded[i], rooms[i] - log_highs[i], 0.0),
            jnp.where(bounded[i], left_over, 0.0),
        )
        return _Ratio(starts[i], jnp.logaddexp(0.0, starts[i] + inverse), c, d + inverse)

    factor = jnp.log(x.openness * y.openness) - whole.log_stretch(z)
    return GeneralDifference(z, ratio(0), ratio(1), inverse, factor)
