"""The curves along which two densities are integrated to give a sum or a product.

For each coordinate z of the result, a curve runs through the pairs (v, w) of coordinates of the
operands that give z. Its parameter s covers the whole line. v rises with it, and w falls unless
`second_rises`.
"""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._math.logspace import (
    LOG_ZERO,
    is_log_zero,
    log_affine,
    log_difference,
    log_one_plus_exp,
    safe_log,
)
from .support import Support

NEVER = -LOG_ZERO
IS_FIRST = np.array([[True], [False]])
# Where a curve turns, stretches are kept short. A turn has width 1 and fades like exp(-|s|); it
# still matters at s = 14 when an operand is as narrow as 1e-5, and is lost in rounding at this.
END_OF_TURN = 36.0
# A stretch that starts d past a turn ends by the larger slope * d + offset of these two lines.
_STRETCH_LINES = (1.15, 2.5), (2.7, -18.0)


def by_operand(first: Float[Array, " n"], second: Float[Array, " n"]) -> Float[Array, "2 n"]:
    """`stack`, in a form that XLA fuses and vectorises."""
    return jnp.where(IS_FIRST, first[None], second[None])


def next_break(s: Array, *turns: Array | float) -> Array:
    """How far a stretch that starts at `s` may go."""
    limit = jnp.full_like(s, NEVER)
    for turn in turns:
        d = s - turn
        near, far = (jnp.where(d < 0, (d + b) / a, a * d + b) for a, b in _STRETCH_LINES)
        end = turn + jnp.maximum(jnp.maximum(near, far), -END_OF_TURN)
        limit = jnp.where((d < END_OF_TURN) & (end > s) & (end < limit), end, limit)
    return limit


class ProductCurve(NamedTuple):
    """v + w = z, for operands on (0, inf)."""

    z: Float[Array, "..."]

    def at(self, s: Array) -> tuple[Array, Array, Array]:
        return s, self.z - s, jnp.zeros_like(s)

    def where(self, both: Array) -> Array:
        return jnp.where(IS_FIRST, both, self.z[None] - both)

    def turns(self) -> tuple:
        return ()


class SumCurve(NamedTuple):
    """exp(v) + exp(w) = exp(z) with s = v - w, for operands on (0, inf)."""

    z: Float[Array, "..."]

    def at(self, s: Array) -> tuple[Array, Array, Array]:
        larger = self.z - log_one_plus_exp(jnp.where(s < 0, s, -s))
        v, w = jnp.where(s < 0, larger + s, larger), jnp.where(s < 0, larger, larger - s)
        return v, w, jnp.zeros_like(s)

    def where(self, both: Array) -> Array:
        return log_difference(self.z[None] - both, 0.0) * np.where(IS_FIRST, -1.0, 1.0)

    def turns(self) -> tuple:
        return (0.0,)


class Rule(NamedTuple):
    """A sum or a product on any supports. With V, W, Z the exponentials of the coordinates,

    Z = (first V + second W + both V W) / (base + per_first V + per_second W).
    """

    first: Array
    second: Array
    both: Array
    base: Array
    per_first: Array
    per_second: Array

    def log_denominator(self, v: Array, w: Array) -> Array:
        varying = jnp.logaddexp(safe_log(self.per_first) + v, safe_log(self.per_second) + w)
        return jnp.logaddexp(safe_log(self.base), varying)

    def combine(self, v: Array, w: Array) -> Array:
        linear = jnp.logaddexp(safe_log(self.first) + v, safe_log(self.second) + w)
        return jnp.logaddexp(linear, safe_log(self.both) + v + w) - self.log_denominator(v, w)


def product_rule(x: Support, y: Support) -> Rule:
    a, b = x.openness, y.openness
    joint = a + b - a * b
    return Rule(y.low * a, x.low * b, joint, joint, x.inverse_high * b, y.inverse_high * a)


def sum_rule(x: Support, y: Support) -> Rule:
    a, b, i, j = x.openness, y.openness, x.inverse_high, y.inverse_high
    unbounded = i + j == 0
    share = jnp.where(unbounded, 0.5, j / jnp.where(unbounded, 1.0, i + j))
    p, q = share * a, (1 - share) * b
    return Rule(a, b, a * j + b * i, p + q, q * i, p * j)


class GeneralCurve(NamedTuple):
    """With S = exp(s): V = (start + S) / (1 + S / stop) and W = (a + b S) / (c + d S).

    The fields hold the logarithms of those numbers. `width` is 1 - start / stop.
    """

    rule: Rule
    z: Array
    start: Array
    inverse_stop: Array
    width: Array
    a: Array
    b: Array
    c: Array
    d: Array

    def at(self, s: Array) -> tuple[Array, Array, Array]:
        rise, top = jnp.logaddexp(self.start, s), jnp.logaddexp(self.a, self.b + s)
        v = rise - jnp.logaddexp(0.0, self.inverse_stop + s)
        w = top - jnp.logaddexp(self.c, self.d + s)
        return v, w, self.z + self.rule.log_denominator(v, w) + s + self.width - rise - top

    def where(self, both: Array) -> Array:
        v, w = both
        tops = by_operand(v, self.a), by_operand(self.start, self.c + w)
        bottoms = (
            by_operand(jnp.zeros_like(v), self.d + w),
            by_operand(v + self.inverse_stop, self.b),
        )
        return log_ratio(log_difference(*tops), log_difference(*bottoms))

    def turns(self) -> tuple:
        lower = jnp.where(is_log_zero(self.c), self.start, log_ratio(self.c, self.d))
        upper = jnp.where(is_log_zero(self.b), -self.inverse_stop, self.a - self.b)
        return lower, upper


def log_ratio(top: Array, bottom: Array) -> Array:
    return jnp.where(is_log_zero(top), -NEVER, jnp.where(is_log_zero(bottom), NEVER, top - bottom))


def general_curve(rule: Rule, z: Array) -> GeneralCurve:
    """Solve `rule` for W = (E + F V) / (G V + H), and keep the range of V where W > 0."""
    e, g = z + safe_log(rule.base), safe_log(rule.both)
    f, minus_f = (log_affine(-k * rule.first, k * rule.per_first, z) for k in (1, -1))
    h, minus_h = (log_affine(k * rule.second, -k * rule.per_second, z) for k in (1, -1))
    start = jnp.where(is_log_zero(minus_h), LOG_ZERO, minus_h - g)
    inverse_stop = minus_f - e
    width = log_difference(0.0, start + inverse_stop)
    a = jnp.logaddexp(e + width, f + start)
    d = jnp.logaddexp(g + width, h + inverse_stop)
    rule = Rule(*(jnp.broadcast_to(field, z.shape) for field in rule))
    return GeneralCurve(rule, z, start, inverse_stop, width, a, f, h, d)


class Curve(Protocol):
    """A pytree with one curve for each entry of `z`."""

    @property
    def z(self) -> Float[Array, "..."]: ...

    def at(self, s: Array) -> tuple[Array, Array, Array]:
        """v, w and the logarithm of the Jacobian."""

    def where(self, both: Float[Array, "2 n"]) -> Float[Array, "2 n"]:
        """The s at which v is the first row, and that at which w is the second."""

    def turns(self) -> tuple:
        """The values of s around which the curves bend."""


def second_rises(curve: Curve) -> bool | Bool[Array, " n"]:
    return getattr(curve, "is_difference", False)
