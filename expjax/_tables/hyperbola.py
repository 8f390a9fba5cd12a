"""The curves of a sum or a product, for any piece of one operand and any piece of the other.

Let d and e be the distances of the operands from their anchors. Whatever the signs, they give one
result along a hyperbola P d + Q e + R d e = g, which for a sum is a line. All of it is held in
logarithms, so a result next to a singular point keeps its digits.

The coefficients lie in one array and come from a table of cases. As separate arrays chosen by
tests, XLA would compile all those tests again for each.
"""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._jax.fusion import stored
from .._jax.indexing import rows_at
from .._jax.joining import append, concatenate, stack
from .._jax.tracing import frozen
from .._math.logspace import LOG_ZERO, is_log_zero, log_difference, log_one_plus_exp, safe_log
from .chart import Chart, Places
from .curves import IS_FIRST, NEVER
from .support import Spot

# A panel edge this close to an end of a curve, in the logarithm of its distance, is that end.
SAME_DISTANCE = 1e-12


@jax.custom_jvp
def _log_sum(a: Array, b: Array) -> Array:
    first = a > b
    return jnp.where(first, a, b) + log_one_plus_exp(jnp.where(first, b - a, a - b))


@_log_sum.defjvp
def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (a, b), total = primals, _log_sum(*primals)
    lesser = jnp.exp(jnp.where(a > b, b, a) - total)
    shares = jnp.where(a > b, 1 - lesser, lesser), jnp.where(a > b, lesser, 1 - lesser)
    return total, tangents[0] * shares[0] + tangents[1] * shares[1]


class Hyperbola(NamedTuple):
    """For each operand, exp(sign * coordinate) is (a + b exp(s)) / (c + f exp(s)).

    The rows of `logs` are the logarithms of a for both operands, then of c, b and f; and last that
    of the constant in the Jacobian.
    """

    logs: Float[Array, "9 n"]
    signs: Float[Array, "2 1"]
    grows: Bool[Array, "2 n"]

    def centred(self, wanted: Array) -> "Hyperbola":
        """For a sum of two like pieces: the same curves, with their middles at s = 0."""
        origin = jnp.where(wanted, -self.logs[6], 0.0)
        return self._replace(logs=self.logs + (np.arange(9.0)[:, None] >= 4) * origin[None])

    def at(self, s: Array) -> tuple[Array, Array, Array]:
        # As one array, the sums would make kernels so large that XLA wakes its threads for them.
        top, bottom = (
            _log_sum(self.logs[k : k + 2], self.logs[k + 4 : k + 6] + s[None]) for k in (0, 2)
        )
        v, w = self.signs * (top - bottom)
        return v, w, s + self.logs[8] - top[0] - top[1]

    def where(self, both: Float[Array, "2 n"]) -> Float[Array, "2 n"]:
        fractions = self.logs[:8].reshape(2, 2, *both.shape)
        above, below = fractions[:, 0], fractions[:, 1] + (self.signs * both)[None]
        is_past = self.grows[None] == IS_FIRST[..., None]
        top, bottom = log_difference(
            jnp.where(is_past, below, above), jnp.where(is_past, above, below), SAME_DISTANCE
        )
        # Near a product of 0, an edge at 0 is within rounding of both ends. It is the one at which
        # the other factor is infinite.
        is_last = is_log_zero(bottom) & (~is_log_zero(top) | is_log_zero(fractions[1, 1, ::-1]))
        return jnp.where(is_last, NEVER, jnp.where(is_log_zero(top), -NEVER, top - bottom))

    def turns(self) -> tuple:
        return tuple(self.logs[:4] - self.logs[4:8])

    def forward(self) -> Bool[Array, "2 n"]:
        return (self.signs > 0) == self.grows


def _cases() -> tuple[np.ndarray, np.ndarray]:
    """For all signs: `Hyperbola.logs` as sums of the logarithms below; whether it exists, and
    whether e grows.

    e is N(d) / D(d), with N = g - P d and D = Q + R d, and both positive. The signs are those of
    their four coefficients and of P Q + g R. With S = exp(s), d is (start + S) / (1 + S / stop).
    """
    n0, n1, d0, d1, sign_det = np.indices((3,) * 5).reshape(5, -1, 1) - 1
    g, det, p, q, r, first, second, zero = np.eye(8)
    # Whether the root of one of N and D lies where the other is positive.
    n_binds, d_binds = sign_det * n1 < 0, sign_det * d1 > 0
    n_rises, d_rises = (n0 < 0) & (n1 > 0), (d0 < 0) & (d1 > 0)
    n_falls, d_falls = (n0 > 0) & (n1 < 0), (d0 > 0) & (d1 < 0)
    from_n, from_d = n_rises & n_binds, d_rises & d_binds
    to_n, to_d = n_falls & n_binds, d_falls & d_binds
    exists = ((n0 > 0) | (n1 > 0)) & ((d0 > 0) | (d1 > 0)) & (n0 * sign_det != 0)
    exists &= (from_n | from_d | ~(n_rises | d_rises)) & (to_n | to_d | ~(n_falls | d_falls))
    starts, stops, one = [from_n, from_d], [to_n, to_d], 0 * g
    # The logarithm of 1 - start / stop.
    width = np.select([from_n & to_d, from_d & to_n], [det - p - q, det - g - r], one)
    rows = np.broadcast_arrays(
        np.select(starts, [g - p, q - r], zero) + first,
        np.select(starts, [zero, det - r], g) + second,
        one,
        np.select(starts, [det - p, zero], q),
        first,
        np.select(stops, [zero, det - q], p) + second,
        np.select(stops, [p - g, r - q], zero),
        np.select(stops, [det - g, zero], r),
        width + first + second,
    )
    return np.stack(rows, axis=1) * exists[..., None], np.hstack([exists, sign_det < 0])


_SUMS, _FLAGS = _cases()


def _varying(is_sum: Array, x: Chart, y: Chart, z: Places) -> tuple[Array, Array]:
    """The signs and the logarithms of g, and of P Q + g R over the sign of R.

    The second would cancel for a product near 0. It is the product itself, or 1 for a sum.
    """
    ends = (jnp.where(is_sum, *both) for both in zip(
        x.spots.plus(y.spots), x.spots.times(y.spots), strict=True
    ))  # fmt: skip
    crossed = (x.at + x.nudge) * y.margin + y.anchor * x.margin
    margin = jnp.where(is_sum, x.margin + y.margin, crossed)
    at, nudge, margin = (jnp.where(IS_FIRST, field, 0.0) for field in (*ends, margin))
    (signs, logs), is_one = z.log_minus(Spot(at, nudge), margin), is_sum & ~IS_FIRST
    signs = jnp.where(is_log_zero(logs), 0.0, signs)
    return jnp.where(is_one, 1.0, signs), jnp.where(is_one, 0.0, logs)


def hyperbola(
    is_sum: Bool[Array, ""], x: Chart, y: Chart, z: Places, branch: Array
) -> tuple[Hyperbola, Bool[Array, " n"]]:
    """For one piece of each operand: the curves that give `z`, and which of them exist.

    On a `branch`, the N and D of `_cases` both have that sign.
    """
    (sign_g, sign_det), varying = _varying(is_sum, x, y, z)
    signs, anchors = stack([x.sign, y.sign]), stack([y.anchor, x.anchor, 1.0])
    pqr = append(signs, x.sign * y.sign) * jnp.where(is_sum, np.array([1.0, 1.0, 0.0]), anchors)
    offsets = signs * stack([x.offset, y.offset])
    fixed = concatenate([safe_log(jnp.abs(pqr)), offsets, np.array([LOG_ZERO])])

    sign_p, sign_q, sign_r = branch * jnp.sign(frozen(pqr))
    digits = branch * sign_g, -sign_p, sign_q, sign_r, x.sign * y.sign * sign_det
    case = stored(reduce(lambda high, low: 3 * high + low, digits) + len(_SUMS) // 2).astype(int)
    sums, (exists, grows) = rows_at(_SUMS, case), rows_at(_FLAGS, case).T
    logs = jnp.einsum("nrk,kn->rn", sums[..., :2], varying) + (sums[..., 2:] @ fixed).T
    return Hyperbola(logs, signs[:, None], IS_FIRST | grows[None]), exists
