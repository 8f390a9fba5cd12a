"""Tail masses of a table with relative accuracy, and their inverse."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float

from .._numerics import legendre
from .._numerics.control import if_any, in_chunks
from .._numerics.derivatives import implicit_root
from .._numerics.panels import FLOOR
from .table import Table

# Past the tails' start the density is within a few percent of an exponential over its decay
# length, which a short Gauss-Laguerre rule integrates to about 1e-10.
_LAGUERRE_NODES, _LAGUERRE_WEIGHTS = np.polynomial.laguerre.laggauss(10)
# Below this log-density, rounding swamps the rule's correction, which is also negligible.
LEADING_ORDER_BELOW = -1e9
# Newton's method doubles the digits, so a residual this small leaves none after the last step.
LAST_RESIDUAL = 1e-7
MAX_NEWTON_STEPS = 60


def _edge_masses(table: Table) -> tuple[Array, Array]:
    """The mass below and above each edge."""
    masses = jnp.diff(table.edges) * (jnp.exp(table.samples()[1]) @ legendre.WEIGHTS) / 2
    return jnp.append(0.0, jnp.cumsum(masses)), jnp.append(lax.cumsum(masses, reverse=True), 0.0)


def _log_mass(table: Table, masses: tuple, index: Array, w: Array, upper: Array) -> Array:
    left = jnp.where(upper, w, table.edges[index])
    right = jnp.where(upper, table.edges[index + 1], w)
    density = jnp.exp(table.on_panel(index[:, None], legendre.nodes_between(left, right)))
    whole_panels = jnp.where(upper, masses[1][index + 1], masses[0][index])
    return jnp.log(whole_panels + (right - left) * (density @ legendre.WEIGHTS) / 2 + np.exp(FLOOR))


@jax.jit
def tabulated_tail(table: Table, w: Float[Array, " n"]) -> tuple[Array, Bool[Array, " n"]]:
    """The log of the mass on the thinner side of `w`, and whether that is the upper side."""
    masses = _edge_masses(table)

    def tail(w: Array) -> tuple[Array, Array]:
        w = jnp.clip(w, table.edges[0], table.edges[-1])
        index = table.locate(w)
        upper = masses[0][index] > masses[1][index + 1]
        return _log_mass(table, masses, index, w, upper), upper

    return in_chunks(tail, w)


def _laguerre(density: Partial, w: Array, upper: Array) -> Array:
    level, slope = jax.jvp(density, (w,), (jnp.ones_like(w),))
    deep = ~(level > LEADING_ORDER_BELOW)
    decay = jnp.where(jnp.isfinite(slope) & (slope != 0), jnp.abs(slope), 1.0)
    nodes = w[:, None] + (jnp.where(upper, 1.0, -1.0) / decay)[:, None] * _LAGUERRE_NODES[None, :]
    excess = density(nodes.ravel()).reshape(nodes.shape) - level[:, None] + _LAGUERRE_NODES[None]
    correction = jnp.exp(jnp.where(deep[:, None], 0.0, excess)) @ _LAGUERRE_WEIGHTS
    return level + jnp.log(correction) - jnp.log(decay)


@jax.jit
def _far_tail(table: Table, density: Partial, w: Array, upper: Array) -> Array:
    """Beyond the tails' start, shifted to meet the table there."""
    start, sides = table.tails.start, jnp.array([False, True])
    w = jnp.where(upper, jnp.maximum(w, start[1]), jnp.minimum(w, start[0]))
    far = in_chunks(Partial(_laguerre, density), jnp.append(start, w), jnp.append(sides, upper))
    offset = tabulated_tail(table, start)[0] - far[:2]
    return far[2:] + jnp.where(upper, offset[1], offset[0])


def log_tail(table: Table, density: Partial, w: Float[Array, " n"]) -> tuple[Array, Array]:
    """As `tabulated_tail`, with `density` continuing the table."""
    near, upper = tabulated_tail(table, w)
    beyond = jax.jit(Table.beyond)(table, w)
    far = if_any(beyond, lambda: jnp.where(beyond, _far_tail(table, density, w, upper), near), near)
    return far, upper


def log_complement(log_p: Array) -> Array:
    """log(1 - p), finite even where p rounds to 1."""
    large, tiny = log_p > -1, np.finfo(float).tiny
    near_one = jnp.log(-jnp.expm1(jnp.where(large, jnp.minimum(log_p, -tiny), -1.0)))
    return jnp.where(large, near_one, jnp.log1p(-jnp.exp(jnp.where(large, -1.0, log_p))))


@jax.jit
def _solve_in_table(table: Table, log_p: Array, upper: Array) -> tuple[Array, Array]:
    masses = _edge_masses(table)
    at_start = tabulated_tail(table, table.tails.start)[0]

    def solve(log_p: Array, upper: Array) -> tuple[Array, Array]:
        least = jnp.where(upper, at_start[1], at_start[0])
        beyond, log_p = log_p < least, jnp.maximum(log_p, least)
        p, sign = jnp.exp(log_p), jnp.where(upper, -1.0, 1.0)
        index = jnp.where(upper, jnp.searchsorted(-masses[1], -p), jnp.searchsorted(masses[0], p))
        index = jnp.clip(index - 1, 0, table.count - 1)
        low, high = table.edges[index], table.edges[index + 1]
        # The normal score, near sqrt(-log p) in the tails, is close to linear across a panel.
        ends = [jnp.where(upper, masses[1][i], masses[0][i]) for i in (index, index + 1)]
        a, b, goal = (_score(mass) for mass in (*ends, p))
        first = low + (high - low) * jnp.clip(jnp.nan_to_num((goal - a) / (b - a)), 0.0, 1.0)

        def newton(state: tuple) -> tuple:
            w, low, high, _, steps = state
            mass = _log_mass(table, masses, index, w, upper)
            residual = sign * (mass - log_p)
            low, high = jnp.where(residual < 0, w, low), jnp.where(residual > 0, w, high)
            new = w - residual * jnp.exp(mass - table.on_panel(index, w))
            new = jnp.where((new >= low) & (new <= high), new, (low + high) / 2)
            return (
                new,
                low,
                high,
                jnp.any((jnp.abs(residual) > LAST_RESIDUAL) & (new != w)),
                steps + 1,
            )

        state = (first, low, high, True, 0)
        return lax.while_loop(lambda s: s[3] & (s[4] < MAX_NEWTON_STEPS), newton, state)[0], beyond

    return in_chunks(solve, log_p, upper)


def _score(p: Array) -> Array:
    thin = jnp.clip(jnp.minimum(p, 1 - p), np.exp(FLOOR), 0.5)
    return jnp.sign(p - 0.5) * jnp.sqrt(-jnp.log(4 * thin * (1 - thin)))


@jax.jit
def _solve_far(table: Table, density: Partial, log_p: Array, upper: Array, w: Array) -> Array:
    """Newton's method on log(-log(mass)), which is straight or concave in every kind of tail."""

    def newton(state: tuple) -> tuple:
        w, _, steps = state
        mass = _far_tail(table, density, w, upper)
        step = jnp.log(log_p / mass) * -mass * jnp.exp(mass - density(w))
        step = jnp.where(table.beyond(w) | (log_p < mass), step, 0.0)
        unfinished = jnp.any((jnp.abs(mass - log_p) > LAST_RESIDUAL) & (step != 0))
        return w + jnp.where(upper, step, -step), unfinished, steps + 1

    return lax.while_loop(lambda s: s[1] & (s[2] < MAX_NEWTON_STEPS), newton, (w, True, 0))[0]


def _residual(args: tuple, w: Array) -> Array:
    table, density, log_p, upper = args
    mass, side = log_tail(table, density, w)
    return jnp.where(side == upper, mass, log_complement(mass)) - log_p


def invert_tail(table: Table, density: Partial, log_p: Array, upper: Array) -> Array:
    """The coordinate that has the mass exp(log_p), at most a half, below it or above it."""
    args = (table, density, log_p, upper)
    table, density, log_p = lax.stop_gradient(args[:3])
    w, beyond = _solve_in_table(table, log_p, upper)
    w = if_any(beyond, lambda: jnp.where(beyond, _solve_far(table, density, log_p, upper, w), w), w)
    return implicit_root(_residual, args, w)
