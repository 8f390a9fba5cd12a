"""Tail masses of a table, with relative accuracy."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float

from .._jax.control import at_rare_points, in_chunks
from .._jax.joining import append, stack
from .._jax.kernels import by_points, kernel
from .._jax.polynomials import values_at
from .._math import legendre
from .._math.logspace import clamp, inverse
from .panels import BELOW_DEPTH, CAPACITY
from .table import LEAST_SPARE_DEPTH, Table
from .tails import Extended


def outer_masses(table: Table) -> Float[Array, "panels 2"]:
    """The mass below each panel and above it, in the table's unit."""
    # Flat, since a compiler would unroll the exponentials of each row.
    densities = jnp.exp(table.samples()[1].ravel() - table.log_unit).reshape(table.powers.shape)
    masses, place = (
        jnp.diff(table.edges) * (densities @ legendre.WEIGHTS) / 2,
        jnp.arange(len(densities)),
    )
    least = jnp.exp(table.depth - BELOW_DEPTH - table.log_unit)
    if table.capacity > CAPACITY:
        below, above = lax.cumsum(masses)[:-1], lax.cumsum(masses, reverse=True)[1:]
        return stack([append(0.0, below), append(above, 0.0)], axis=1) + least
    # For few panels, one product compiles much faster than running totals do.
    sides = jnp.sign(place[None, None] - place[:, None, None]) == np.array([-1, 1])[None, :, None]
    return sides.astype(float) @ masses + least


def log_mass_at(table: Table, outer: Array, index: Array, w: Array, upper: Array) -> Array:
    low, high = table.ends(index).T
    t = 2 * (w - low) * inverse(high - low) - 1
    local = legendre.nodes_between(jnp.where(upper, t, -1.0), jnp.where(upper, 1.0, t))
    density = jnp.exp(values_at(table.powers[index], local) - table.log_unit)
    part = jnp.where(upper, high - w, w - low) * (density @ legendre.WEIGHTS) / 2
    return jnp.log(jnp.where(upper, outer[:, 1], outer[:, 0]) + part) + table.log_unit


def tabulated_tail(table: Table, w: Float[Array, " n"]) -> tuple[Array, Bool[Array, " n"]]:
    """The log of the mass on the thinner side of `w`, and whether that is the upper side."""
    masses = outer_masses(table)

    def tail(w: Array) -> tuple[Array, Array]:
        w = clamp(w, table.edges[0], table.edges[-1])
        index = table.locate(w)
        outer = masses[index]
        upper = outer[:, 0] > outer[:, 1]
        return log_mass_at(table, outer, index, w, upper), upper

    return in_chunks(tail, w)


@by_points()
def further_drop(far_drop: Partial, w: Array, upper: Array) -> Array:
    return in_chunks(far_drop, w, upper)


@by_points()
def _near_tail(table: Table, start: Array, is_exact: Array, w: Array) -> tuple[Array, ...]:
    tail, upper = tabulated_tail(table, clamp(w, *start))
    beyond = (w < start[0]) | (w > start[1])
    return tail, upper, beyond, ~is_exact & (beyond | (tail < table.depth + LEAST_SPARE_DEPTH))


def log_tail(whole: Extended, w: Float[Array, " n"]) -> tuple[Array, Array, Array]:
    """As `tabulated_tail`, on the whole line, and which of the masses are guessed."""
    near, upper, beyond, guessed = _near_tail(whole.table, whole.start, whole.is_exact, w)
    further = at_rare_points(beyond, lambda: near + further_drop(whole.far_drop, w, upper), near)
    return further, upper, guessed


@kernel
def far_log_hazard(whole: Extended, w: Float[Array, " n"]) -> Array:
    """The density over the mass above `w`, past the table, where both logs may be huge."""
    w = jnp.where(w > whole.start[1], w, whole.start[1])
    return -whole.far_mass(w, jnp.ones(w.shape, bool))[1]
