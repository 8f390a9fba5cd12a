"""The coordinate that has a given mass below or above it."""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._jax import loops
from .._jax.control import if_any, in_chunks
from .._jax.derivatives import implicit_root
from .._jax.indexing import rows_at
from .._jax.joining import append, stack
from .._jax.kernels import by_points, kernel
from .._jax.reductions import searchsorted
from .._jax.tracing import frozen
from .._math.logspace import log_complement
from .cumulative import further_drop, log_mass_at, log_tail, outer_masses
from .table import Table
from .tails import Extended, Readable

# Newton's method doubles the digits, so a step of this share of a panel leaves no error after it.
LAST_STEP = 1e-8
# The same for the residual in the log of the mass, beyond the table.
LAST_RESIDUAL = 1e-7
MAX_NEWTON_STEPS = 60
# Its exponential is still finite.
LARGEST_LOG = 700.0
# A mass this close to that before a gap, relative to its size, is reached where the gap begins.
MASS_ROUNDING = 2e-13
# Where the density is under this share of the mass, rounding moves a quantile by over 1e-6.
FLAT_CDF = 1e-9


def _score(log_p: Array) -> Array:
    """Like the normal score, and so close to linear across a panel."""
    log_thin = jnp.minimum(log_p, log_complement(log_p))
    size = jnp.sqrt(jnp.abs(np.log(4) + log_thin + jnp.log1p(-jnp.exp(log_thin))))
    return jnp.where(log_p > -np.log(2), size, -size)


@by_points(shared=False)
def _solve_in_table(
    table: Table, start: Array, is_exact: Array, log_p: Array, upper: Array
) -> tuple[Array, ...]:
    """The solution, or else the start of the tail; the log mass that is then left to drop; which
    solutions lie beyond the table; and which can be trusted."""
    masses = outer_masses(table)
    logs = jnp.log(masses) + table.log_unit
    # The log mass below each edge, and that above it.
    levels = stack([append(logs[:, 0], 0.0), append(0.0, logs[:, 1])])
    # One rising list serves both sides.
    rising, scores = append(levels[0] - 1, 1 - levels[1]), _score(levels.ravel())

    def solve(log_p: Array, upper: Array) -> tuple[Array, ...]:
        sign, side = jnp.where(upper, -1.0, 1.0), upper.astype(int)
        index = searchsorted(rising, sign * (log_p - 1) - MASS_ROUNDING) - side * levels.shape[1]
        index = jnp.clip(index - 1, *table.locate(start).astype(int))
        ends, outer = table.ends(index), rows_at(masses, index)
        a, b = (rows_at(scores, side * levels.shape[1] + index + k) for k in (0, 1))
        width = ends[:, 1] - ends[:, 0]
        first = ends[:, 0] + width * jnp.nan_to_num((_score(log_p) - a) / (b - a))
        low, high = jnp.clip(ends, *start).T

        def newton(state: tuple) -> tuple:
            w, low, high, *_, steps = state
            mass = log_mass_at(table, outer, index, w, upper)
            residual, run = sign * (mass - log_p), jnp.exp(mass - table.on_panel(index, w))
            low, high = jnp.where(residual < 0, w, low), jnp.where(residual > 0, w, high)
            # At a cliff the log of the mass is so steep that its steps stall, however far the root.
            stalls = (mass < log_p - 1) & (jnp.abs(residual) * run <= LAST_STEP * width)
            lack = jnp.exp(jnp.minimum(log_p - mass, LARGEST_LOG)) - 1
            new = jnp.clip(w + jnp.where(stalls, sign * lack, -residual) * run, low, high)
            # Every fourth step of a slow search halves the bracket, so that it cannot cycle.
            unsettled = jnp.abs(new - w) > LAST_STEP * width
            new = jnp.where(unsettled & (steps > 4) & (steps % 4 == 0), (low + high) / 2, new)
            return new, low, high, log_p - mass, run, jnp.any(unsettled), steps + 1

        state = (jnp.clip(first, low, high), low, high, log_p, log_p, True, 0)
        state = loops.while_loop(lambda s: s[5] & (s[6] < MAX_NEWTON_STEPS), newton, state)
        w, _, _, gap, run, *_ = state
        gap = jnp.where(w == jnp.where(upper, *start[::-1]), gap, 0.0)
        return w, gap, gap < 0, jnp.where(gap < 0, is_exact, run < 1 / FLAT_CDF)

    return in_chunks(solve, log_p, upper)


@by_points(shared=False)
def _solve_far(whole: Extended, log_p: Array, upper: Array, w: Array, gap: Array) -> Array:
    """Newton's method on log(-log(mass)), which is straight or concave in every kind of tail."""

    def newton(state: tuple) -> tuple:
        w, _, steps = state
        mass = log_p - gap + further_drop(whole.far_drop, w, upper)
        step = jnp.where(gap < 0, jnp.log(log_p / mass) * -mass * jnp.exp(mass - whole.far(w)), 0.0)
        unfinished = jnp.any((jnp.abs(mass - log_p) > LAST_RESIDUAL) & (gap < 0))
        return w + jnp.where(upper, step, -step), unfinished, steps + 1

    return loops.while_loop(lambda s: s[1] & (s[2] < MAX_NEWTON_STEPS), newton, (w, True, 0))[0]


def _residual(args: tuple, w: Array) -> Array:
    whole, log_p, upper = args
    mass, side, _ = log_tail(whole, w)
    return jnp.where(side == upper, mass, log_complement(mass)) - log_p


@kernel()
def _residual_slope(args: tuple, w: Array) -> Array:
    whole, log_p, upper = args
    return jnp.where(upper, -1.0, 1.0) * jnp.exp(whole.log_density(w) - log_p)


def invert_tail(whole: Readable, log_p: Array, upper: Array) -> tuple[Array, Bool[Array, " n"]]:
    """The least coordinate with the mass exp(log_p), at most a half, below it or above it; and
    whether it can be trusted."""
    args = (whole, log_p, upper)
    whole, log_p = frozen(args[:2])
    w, gap, beyond, trusted = _solve_in_table(
        whole.table, whole.start, whole.is_exact, log_p, upper
    )
    if isinstance(whole, Extended):
        w = if_any(beyond, partial(_solve_far, whole, log_p, upper, w, gap), w)
    return implicit_root(_residual, _residual_slope, args, w), trusted
