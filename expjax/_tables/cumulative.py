"""Tail masses of a table with relative accuracy, and their inverse."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float

from .._jax.compiling import kernel
from .._jax.control import if_any, in_chunks
from .._jax.derivatives import implicit_root
from .._math import legendre
from .._math.logspace import clamp, smaller
from .panels import FLOOR
from .table import Table

# Past the tails' start the density is within a few percent of an exponential over its decay
# length, which a short Gauss-Laguerre rule integrates to about 1e-10.
_LAGUERRE_NODES, _LAGUERRE_WEIGHTS = np.polynomial.laguerre.laggauss(10)
# Below this log-density, rounding swamps the rule's correction, which is also negligible.
LEADING_ORDER_BELOW = -1e9
# Newton's method doubles the digits, so a residual this small leaves none after the last step.
LAST_RESIDUAL = 1e-7
MAX_NEWTON_STEPS = 60


def _outer_masses(table: Table) -> Float[Array, "panels 2"]:
    """The mass below each panel and above it."""
    masses = jnp.diff(table.edges) * (jnp.exp(table.samples()[1]) @ legendre.WEIGHTS) / 2
    before = np.tri(masses.size, k=-1)
    return (np.stack([before, before.T], axis=1) @ masses) + np.exp(FLOOR)


def _log_mass(table: Table, outer: Array, index: Array, w: Array, upper: Array) -> Array:
    ends = table.ends(index)
    left, right = jnp.where(upper, w, ends[:, 0]), jnp.where(upper, ends[:, 1], w)
    density = jnp.exp(table.on_panel(index[:, None], legendre.nodes_between(left, right)))
    whole_panels = jnp.where(upper, outer[:, 1], outer[:, 0])
    return jnp.log(whole_panels + (right - left) * (density @ legendre.WEIGHTS) / 2)


@kernel
def tabulated_tail(table: Table, w: Float[Array, " n"]) -> tuple[Array, Bool[Array, " n"]]:
    """The log of the mass on the thinner side of `w`, and whether that is the upper side."""
    masses = _outer_masses(table)

    def tail(w: Array) -> tuple[Array, Array]:
        w = clamp(w, table.edges[0], table.edges[-1])
        index = table.locate(w)
        outer = masses[index]
        upper = outer[:, 0] > outer[:, 1]
        return _log_mass(table, outer, index, w, upper), upper

    return in_chunks(tail, w)


def _laguerre(density: Partial, w: Array, upper: Array) -> Array:
    level, slope = jax.jvp(density, (w,), (jnp.ones_like(w),))
    deep = ~(level > LEADING_ORDER_BELOW)
    decay = jnp.where(jnp.isfinite(slope) & (slope != 0), jnp.abs(slope), 1.0)
    nodes = w[:, None] + (jnp.where(upper, 1.0, -1.0) / decay)[:, None] * _LAGUERRE_NODES[None, :]
    excess = density(nodes.ravel()).reshape(nodes.shape) - level[:, None] + _LAGUERRE_NODES[None]
    correction = jnp.exp(jnp.where(deep[:, None], 0.0, excess)) @ _LAGUERRE_WEIGHTS
    return level + jnp.log(correction) - jnp.log(decay)


@kernel
def _further_drop(start: Array, far: Partial, w: Array, upper: Array) -> Array:
    """How much less the log mass is at `w` than at the start of its tail; 0 before that."""
    beyond = jnp.where(upper, w > start[1], w < start[0])
    w = jnp.where(beyond, w, jnp.where(upper, start[1], start[0]))
    sides = jnp.append(np.array([False, True]), upper)
    masses = in_chunks(Partial(_laguerre, far), jnp.append(start, w), sides)
    return jnp.where(beyond, masses[2:] - jnp.where(upper, masses[1], masses[0]), 0.0)


@kernel
def _near_tail(table: Table, w: Array) -> tuple[Array, Array, Array]:
    return *tabulated_tail(table, clamp(w, *table.tails.start)), table.beyond(w)


def log_tail(table: Table, far: Partial, w: Float[Array, " n"]) -> tuple[Array, Array]:
    """As `tabulated_tail`, with the log-density `far` continuing the table."""
    near, upper, beyond = _near_tail(table, w)
    return if_any(
        beyond, lambda: near + _further_drop(table.tails.start, far, w, upper), near
    ), upper


def log_complement(log_p: Array) -> Array:
    """log(1 - p), finite even where p rounds to 1."""
    large, tiny = log_p > -1, np.finfo(float).tiny
    near_one = jnp.log(-jnp.expm1(jnp.where(large, smaller(log_p, -tiny), -1.0)))
    return jnp.where(large, near_one, jnp.log1p(-jnp.exp(jnp.where(large, -1.0, log_p))))


def _score(p: Array) -> Array:
    """Like the normal score, and so close to linear across a panel."""
    thin = jnp.clip(jnp.minimum(p, 1 - p), np.exp(FLOOR), 0.5)
    return jnp.sign(p - 0.5) * jnp.sqrt(-jnp.log(4 * thin * (1 - thin)))


@kernel
def _solve_in_table(table: Table, log_p: Array, upper: Array) -> tuple[Array, Array]:
    """The solution, or else the start of the tail; and the log mass that is then left to drop."""
    masses = _outer_masses(table)
    # Both rows rise: the mass below each edge, and minus the mass above it.
    levels = jnp.stack([jnp.append(masses[:, 0], 1.0), -jnp.append(1.0, masses[:, 1])])
    scores = _score(jnp.abs(levels))

    def solve(log_p: Array, upper: Array) -> tuple[Array, Array]:
        p, sign, side = jnp.exp(log_p), jnp.where(upper, -1.0, 1.0), upper.astype(int)
        index = jnp.searchsorted(levels[::-1].ravel(), sign * p) - (1 - side) * levels.shape[1]
        index = jnp.clip(index - 1, *table.locate(table.tails.start))
        ends, outer = table.ends(index), masses[index]
        a, b = scores[side, index], scores[side, index + 1]
        first = ends[:, 0] + (ends[:, 1] - ends[:, 0]) * jnp.nan_to_num((_score(p) - a) / (b - a))
        low, high = jnp.clip(ends, *table.tails.start).T

        def newton(state: tuple) -> tuple:
            w, low, high, _, _, steps = state
            mass = _log_mass(table, outer, index, w, upper)
            residual = sign * (mass - log_p)
            low, high = jnp.where(residual < 0, w, low), jnp.where(residual > 0, w, high)
            new = jnp.clip(w - residual * jnp.exp(mass - table.on_panel(index, w)), low, high)
            # Every fourth step of a slow search halves the bracket, so that it cannot cycle.
            unsettled = (jnp.abs(residual) > LAST_RESIDUAL) & (new != w)
            new = jnp.where(unsettled & (steps > 4) & (steps % 4 == 0), (low + high) / 2, new)
            return new, low, high, log_p - mass, jnp.any(unsettled), steps + 1

        state = (jnp.clip(first, low, high), low, high, log_p, True, 0)
        w, _, _, gap, *_ = lax.while_loop(lambda s: s[4] & (s[5] < MAX_NEWTON_STEPS), newton, state)
        return w, jnp.where(w == jnp.where(upper, *table.tails.start[::-1]), gap, 0.0)

    return in_chunks(solve, log_p, upper)


@kernel
def _solve_far(
    start: Array, far: Partial, log_p: Array, upper: Array, w: Array, gap: Array
) -> Array:
    """Newton's method on log(-log(mass)), which is straight or concave in every kind of tail."""

    def newton(state: tuple) -> tuple:
        w, _, steps = state
        mass = log_p - gap + _further_drop(start, far, w, upper)
        step = jnp.where(gap < 0, jnp.log(log_p / mass) * -mass * jnp.exp(mass - far(w)), 0.0)
        unfinished = jnp.any((jnp.abs(mass - log_p) > LAST_RESIDUAL) & (gap < 0))
        return w + jnp.where(upper, step, -step), unfinished, steps + 1

    return lax.while_loop(lambda s: s[1] & (s[2] < MAX_NEWTON_STEPS), newton, (w, True, 0))[0]


def _residual(args: tuple, w: Array) -> Array:
    table, far, log_p, upper = args
    mass, side = log_tail(table, far, w)
    return jnp.where(side == upper, mass, log_complement(mass)) - log_p


@kernel
def _residual_slope(args: tuple, w: Array) -> Array:
    table, far, log_p, upper = args
    level = jnp.where(table.beyond(w), far(w), table.inner(w))
    return jnp.where(upper, -1.0, 1.0) * jnp.exp(level - log_p)


def invert_tail(table: Table, far: Partial, log_p: Array, upper: Array) -> Array:
    """The coordinate that has the mass exp(log_p), at most a half, below it or above it."""
    args = (table, far, log_p, upper)
    table, far, log_p = lax.stop_gradient(args[:3])
    w, gap = _solve_in_table(table, log_p, upper)
    w = if_any(gap < 0, lambda: _solve_far(table.tails.start, far, log_p, upper, w, gap), w)
    return implicit_root(_residual, _residual_slope, args, w)
