"""Moments of fixed orders, carried exactly through operations."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, Bool, Float

from .._jax import loops
from .._jax.control import if_moving
from .._jax.derivatives import has_tangent
from .._jax.joining import stack
from .._jax.kernels import glue, grouped, kernel
from .._jax.reductions import maxima
from .._jax.summation import dynamic_sum
from .._jax.tracing import constant, frozen, is_constant
from .._math import legendre
from .._math.logspace import LOG_ZERO, larger, safe_log
from .._tables.chart import AnyChart
from .._tables.table import Table, least_trusted
from .atoms import room_for
from .marks import NO_MARKS
from .outline import Outline

# Halves serve square roots, and negative orders serve quotients. Other orders are integrated.
HIGHEST = 12
ORDERS = constant(np.arange(-HIGHEST, HIGHEST + 0.25, 0.5))
_WHOLE = slice(2 * HIGHEST, None, 2)
_N = np.arange(HIGHEST + 1)
_LOG_FACTORIAL = np.append(0.0, np.cumsum(np.log(_N[1:])))
# A table gives a moment exactly if its integrand is this far under it where the table loses digits.
NEGLIGIBLE_END = -32.0
# Most of a table is padding, which sums in steps of this many panels leave out.
PANELS_PER_STEP = 13


class Moments(NamedTuple):
    """log E[X**k] for k in `ORDERS`, atoms included. Entries that are not `known` are finite.

    None is known of a variable that can be negative.
    """

    logs: Float[Array, " orders"]
    known: Bool[Array, " orders"]

    def at(self, k: Array) -> "Moments":
        # A stored moment says nothing of how it changes with its order.
        return _look_up(
            self, frozen(k), if_moving(k, lambda: has_tangent(k), constant(False, bool))
        )


@glue(shared=True)
def _look_up(stored: Moments, k: Array, moves: Array) -> Moments:
    slot = 2 * (k + HIGHEST)
    index = jnp.clip(jnp.round(slot), 0, ORDERS.size - 1)
    logs, known = (field[index.astype(int)] for field in stored)
    return Moments(logs, known & (slot == index) & ~moves)


UNKNOWN = Moments(constant(np.zeros(ORDERS.size)), constant(np.zeros(ORDERS.size), bool))


def of_constant(value: Array) -> Moments:
    logs = jnp.where(ORDERS > 0, larger(ORDERS * safe_log(value), LOG_ZERO), 0.0)
    return Moments(logs, jnp.asarray(ORDERS >= 0))


@glue(shared=True)
def mirrored(known: Moments) -> Moments:
    return Moments(known.logs[::-1], known.known[::-1])


def of_product(x: Moments, y: Moments) -> Moments:
    return Moments(x.logs + y.logs, x.known & y.known)


def _series_product(a: Array, b: Array) -> Array:
    lag = _N[:, None] - _N[None, :]
    return logsumexp(jnp.where(lag >= 0, a[None, :] + b[np.maximum(lag, 0)], LOG_ZERO), axis=1)


def from_series(series: Array, known: Array) -> Moments:
    logs = jnp.zeros(ORDERS.size).at[_WHOLE].set(series + _LOG_FACTORIAL)
    return Moments(logs, jnp.zeros(ORDERS.size, bool).at[_WHOLE].set(jnp.cumsum(~known) == 0))


def of_sum(x: Moments, y: Moments) -> Moments:
    series = _series_product(x.logs[_WHOLE] - _LOG_FACTORIAL, y.logs[_WHOLE] - _LOG_FACTORIAL)
    return from_series(series, (x.known & y.known)[_WHOLE])


@glue(shared=True)
def affine(base: Moments, scale: Array, shift: Array | None = None) -> Moments:
    logs = base.logs + ORDERS * jnp.log(jnp.abs(scale))
    scaled = Moments(logs, base.known & (scale > 0))
    if shift is None:
        return scaled
    # The logarithm of a shift of 0 has no derivative, so then the moments are integrated.
    return of_sum(scaled, of_constant(shift)._replace(known=(ORDERS >= 0) & (shift > 0)))


@glue()
def of_random_sum(x: Moments, log_ratios: Float[Array, " highest"]) -> Moments:
    """For a count whose factorial moment of order j + 1 is exp(log_ratios[j]) times that of j."""
    excess = (x.logs[_WHOLE] - _LOG_FACTORIAL).at[0].set(LOG_ZERO)

    def horner(series: Array, log_factor: Array) -> tuple[Array, None]:
        return (_series_product(series, excess) + log_factor).at[0].set(0.0), None

    one = jnp.where(_N == 0, 0.0, jnp.full(_N.size, LOG_ZERO, float))
    series = loops.scan(horner, one, log_ratios - np.log(_N[1:]), reverse=True)[0]
    return from_series(series, x.known[_WHOLE])


def _block_of_sums(block: Array, args: tuple) -> Float[Array, " orders"]:
    (base, log_x), orders, unit = args[0][block], *args[1:]
    return jnp.exp(base[None, :] + orders[:, None] * log_x[None, :] - unit[:, None]).sum(axis=1)


def _log_sums(base: Array, log_x: Array, orders: Array, count: Array) -> Float[Array, " orders"]:
    """Of exp(base) x**order over the nodes of the first `count` panels."""
    # A panel bends so little that every fifth node comes close to the highest.
    some = base[:, ::5].ravel()[None, :] + orders[:, None] * log_x[:, ::5].ravel()[None, :]
    (unit,), rows = maxima(some), ((0, -len(base) % PANELS_PER_STEP), (0, 0))
    both = [jnp.pad(base, rows, constant_values=LOG_ZERO), jnp.pad(log_x, rows)]
    blocks = stack([part.reshape(-1, PANELS_PER_STEP * legendre.ORDER) for part in both], axis=1)
    steps = -(-count // PANELS_PER_STEP)
    return unit + jnp.log(dynamic_sum(_block_of_sums, steps, (blocks, orders, unit), unit))


@grouped()
@kernel()
def _filled(known: Moments, outline: Outline, chart: AnyChart, table: Table) -> Moments:
    atoms, exists = outline.atoms, outline.has_moment(ORDERS) & (outline.lowest() >= 0)
    orders, (nodes, values) = jnp.where(exists, ORDERS, 0.0), table.samples()
    log_weights = safe_log(jnp.diff(table.edges)[:, None] * legendre.WEIGHTS[None, :] / 2)
    base, log_x = values + log_weights, chart.log_point(nodes)
    logs, log_x = _log_sums(base, log_x, orders, table.count), log_x.ravel()
    level = least_trusted(table.depth)
    held = values.ravel() > level
    highest, lowest = maxima(*(jnp.where(held, sign * log_x, -jnp.inf) for sign in (1, -1)))
    end = level + orders * jnp.where(orders > 0, highest, -lowest) - logs
    end = jnp.where(highest > -jnp.inf, end, jnp.nan)
    # The logarithm of an atom that moves through 0 has no derivative.
    exists &= ~jnp.any(atoms.present & (atoms.at == 0) & (atoms.nudge != 0))
    powers = larger(orders[:, None] * safe_log(atoms.at)[None, :], LOG_ZERO)
    on_atoms = jnp.where(atoms.present[None, :], powers + atoms.log_masses[None, :], LOG_ZERO)
    logs = jnp.logaddexp(logs + atoms.log_rest, logsumexp(on_atoms, axis=1))
    return Moments(
        jnp.where(known.known, known.logs, logs), known.known | ((end < NEGLIGIBLE_END) & exists)
    )


def filled_from(known: Moments, outline: Outline, table: Table) -> Moments:
    """With the further moments that the table's own Gauss rule gives to rounding."""
    if is_constant([outline.lowest() < 0], [True]):
        return known
    if not outline.is_plain():
        # Laws with a few atoms or none share a program.
        outline = outline._replace(atoms=outline.atoms.padded(max(outline.atoms.room, room_for(2))))
    return _filled(known, outline._replace(marks=NO_MARKS), outline.chart.simplest(), table)
