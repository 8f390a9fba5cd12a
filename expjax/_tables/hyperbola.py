"""The curves of a sum or a product, for any piece of one operand and any piece of the other.

Let d and e be the distances of the operands from their anchors. Whatever the signs, they give one
result along a hyperbola P d + Q e + R d e = g, which for a sum is a line. All of it is held in
logarithms, so a result next to a singular point keeps its digits.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._jax.tracing import frozen
from .._math.logspace import LOG_ZERO, is_log_zero, log_difference, log_one_plus_exp, safe_log
from .chart import Chart, Places
from .curves import NEVER, by_operand
from .support import Spot

# A panel edge this close to an end of a curve, in the logarithm of its distance, is that end.
SAME_DISTANCE = 1e-12


def _log_sum(a: Array, b: Array | float) -> Array:
    first = a > b
    return jnp.where(first, a, b) + log_one_plus_exp(jnp.where(first, b - a, a - b))


def _log_excess(a: Array, b: Array) -> Array:
    return jnp.where(a - b > SAME_DISTANCE, log_difference(a, b), LOG_ZERO)


class Hyperbola(NamedTuple):
    """With S = exp(s + origin): d = (start + S) / (1 + S / stop) and e = (a + b S) / (c + f S).

    Those fields hold logarithms, and `width` is that of 1 - start / stop.
    """

    z: Array
    start: Array
    inverse_stop: Array
    width: Array
    a: Array
    b: Array
    c: Array
    f: Array
    second_grows: Bool[Array, "..."]
    # From the logarithms of the distances to the coordinates of the two tables.
    first_sign: Array
    first_offset: Array
    second_sign: Array
    second_offset: Array
    origin: Array

    def centred(self, wanted: Array) -> "Hyperbola":
        """For a sum of two like pieces: the same curves, with their middles at s = 0."""
        return self._replace(origin=jnp.where(wanted, -self.inverse_stop, 0.0))

    def at(self, s: Array) -> tuple[Array, Array, Array]:
        s = s + self.origin
        rise, top = _log_sum(self.start, s), _log_sum(self.a, self.b + s)
        log_d = rise - _log_sum(self.inverse_stop + s, 0.0)
        log_e = top - _log_sum(self.c, self.f + s)
        return (
            self.first_offset + self.first_sign * log_d,
            self.second_offset + self.second_sign * log_e,
            s + self.width - rise - top,
        )

    def where(self, both: Float[Array, "2 n"]) -> Float[Array, "2 n"]:
        log_d = self.first_sign * (both[0] - self.first_offset)
        log_e = self.second_sign * (both[1] - self.second_offset)

        def in_order(growing: Array, other: Array) -> tuple[Array, Array]:
            grows = self.second_grows
            return jnp.where(grows, growing, other), jnp.where(grows, other, growing)

        past = map(by_operand, (log_d, self.start), in_order(log_e + self.c, self.a))
        before = map(
            by_operand,
            (jnp.zeros_like(log_d), log_d + self.inverse_stop),
            in_order(self.b, log_e + self.f),
        )
        top, bottom = _log_excess(*past), _log_excess(*before)
        return jnp.where(
            is_log_zero(top),
            -NEVER,
            jnp.where(is_log_zero(bottom), NEVER, top - bottom - self.origin),
        )

    def turns(self) -> tuple:
        turns = self.start, -self.inverse_stop, self.a - self.b, self.c - self.f
        return tuple(turn - self.origin for turn in turns)

    def forward(self) -> Bool[Array, "2 n"]:
        return by_operand(self.first_sign > 0, (self.second_sign > 0) == self.second_grows)


def _signed_log(value: Array) -> tuple[Array, Array]:
    sign = jnp.sign(frozen(value))
    return sign, safe_log(sign * value)


def hyperbola(
    is_sum: Bool[Array, ""], x: Chart, y: Chart, z: Places, branch: Array
) -> tuple[Hyperbola, Bool[Array, " n"]]:
    """For one piece of each operand: the curves that give `z`, and which of them exist.

    e is N(d) / D(d), with N = g - P d and D = Q + R d. On a `branch` both have that sign.
    """
    ends = (jnp.where(is_sum, *both) for both in zip(
        x.spots.plus(y.spots), x.spots.times(y.spots), strict=True
    ))  # fmt: skip
    crossed = x.at * y.margin + (y.at + y.margin) * x.margin
    sign_g, g = z.log_minus(Spot(*ends), jnp.where(is_sum, x.margin + y.margin, crossed))
    sign_p, p = _signed_log(x.sign * jnp.where(is_sum, 1.0, y.at + y.margin))
    sign_q, q = _signed_log(y.sign * jnp.where(is_sum, 1.0, x.at + x.margin))
    sign_r, r = jnp.where(is_sum, 0.0, x.sign * y.sign), jnp.where(is_sum, LOG_ZERO, 0.0)
    # P Q + g R cancels for a product near 0, where it is plus or minus the product itself.
    sign_z, log_z = z.log_size()
    sign_det = x.sign * y.sign * jnp.where(is_sum, 1.0, sign_z)
    det = jnp.where(is_sum, 0.0, log_z)

    n0, n1, d0, d1 = (branch * sign for sign in (sign_g, -sign_p, sign_q, sign_r))
    # Whether the root of one of N and D lies where the other is positive.
    n_binds, d_binds = branch * sign_det * sign_p > 0, branch * sign_det * sign_r > 0
    n_rises, d_rises = (n0 < 0) & (n1 > 0), (d0 < 0) & (d1 > 0)
    n_falls, d_falls = (n0 > 0) & (n1 < 0), (d0 > 0) & (d1 < 0)
    from_n, from_d = n_rises & n_binds, d_rises & d_binds
    to_n, to_d = n_falls & n_binds, d_falls & d_binds
    exists = ((n0 > 0) | (n1 > 0)) & ((d0 > 0) | (d1 > 0))
    exists &= (from_n | from_d | ~(n_rises | d_rises)) & (to_n | to_d | ~(n_falls | d_falls))

    def either(
        on_n: Array, if_n: Array | float, on_d: Array, if_d: Array | float, rest: Array | float
    ) -> Array:
        return jnp.where(on_n, if_n, jnp.where(on_d, if_d, rest))

    fields = (
        either(from_n, g - p, from_d, q - r, LOG_ZERO),
        either(to_n, p - g, to_d, r - q, LOG_ZERO),
        either(from_n & to_d, det - p - q, from_d & to_n, det - g - r, 0.0),
        either(from_n, LOG_ZERO, from_d, det - r, g),
        either(to_n, LOG_ZERO, to_d, det - q, p),
        either(from_n, det - p, from_d, LOG_ZERO, q),
        either(to_n, det - g, to_d, LOG_ZERO, r),
    )
    exists &= ~is_log_zero(g) & ~is_log_zero(det)
    rest = sign_det < 0, x.sign, x.offset, y.sign, y.offset, 0.0
    curve = Hyperbola(
        z.log_distance,
        *(jnp.where(exists, field, 0.0) for field in fields),
        *(jnp.broadcast_to(field, exists.shape) for field in rest),
    )
    return curve, exists
