"""Tail masses of a table, with relative accuracy."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float

from .._jax.control import at_rare_points, in_chunks
from .._jax.derivatives import derivative_along, without_zeros
from .._jax.indexing import rows_at
from .._jax.joining import append, stack
from .._jax.kernels import by_points, kernel
from .._jax.polynomials import horner, values_at
from .._math import legendre
from .._math.logspace import clamp
from .panels import BELOW_DEPTH, CAPACITY
from .table import LEAST_SPARE_DEPTH, Table, place_between
from .tails import Extended, Readable, Unextended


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


def _part_of_panel(panel: tuple, w: Array, upper: Array) -> tuple[Array, Array]:
    """The mass of the panel beyond `w`, and its derivative in `w`."""
    powers, ends, log_unit = panel
    (low, high), (t, _) = ends.T, place_between(ends, w)
    local = legendre.nodes_between(jnp.where(upper, t, -1.0), jnp.where(upper, 1.0, t))
    mean = jnp.exp(values_at(powers, local) - log_unit) @ legendre.WEIGHTS / 2
    at_w = jnp.exp(horner(powers, t) - log_unit)
    return jnp.where(upper, high - w, w - low) * mean, jnp.where(upper, -at_w, at_w)


@jax.custom_jvp
def _part(panel: tuple, w: Array, upper: Array) -> Array:
    """Its derivative in `w` takes one density, where JAX's own would move every node."""
    return _part_of_panel(panel, w, upper)[0]


def _part_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (panel, w, upper), (d_panel, dw, _) = primals, without_zeros(tangents)
    change = derivative_along(lambda moved: _part_of_panel(moved, w, upper)[0], panel, d_panel)
    part, slope = _part_of_panel(*primals)
    return part, change if dw is None else change + slope * dw


_part.defjvp(_part_jvp, symbolic_zeros=True)


def log_mass_at(table: Table, outer: Array, index: Array, w: Array, upper: Array) -> Array:
    part = _part((rows_at(table.powers, index), table.ends(index), table.log_unit), w, upper)
    return jnp.log(jnp.where(upper, outer[:, 1], outer[:, 0]) + part) + table.log_unit


def tabulated_tail(table: Table, w: Float[Array, " n"]) -> tuple[Array, Bool[Array, " n"]]:
    """The log of the mass on the thinner side of `w`, and whether that is the upper side."""
    masses = outer_masses(table)

    def tail(w: Array) -> tuple[Array, Array]:
        w = clamp(w, table.edges[0], table.edges[-1])
        index = table.locate(w)
        outer = rows_at(masses, index)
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


def log_tail(whole: Readable, w: Float[Array, " n"]) -> tuple[Array, Array, Array]:
    """As `tabulated_tail`, on the whole line, and which of the masses are guessed."""
    near, upper, beyond, guessed = _near_tail(whole.table, whole.start, whole.is_exact, w)
    if isinstance(whole, Unextended):
        return near, upper, guessed
    further = at_rare_points(beyond, lambda: near + further_drop(whole.far_drop, w, upper), near)
    return further, upper, guessed


@kernel()
def far_log_hazard(whole: Extended, w: Float[Array, " n"]) -> Array:
    """The density over the mass above `w`, past the table, where both logs may be huge."""
    w = jnp.where(w > whole.start[1], w, whole.start[1])
    return -whole.far_mass(w, jnp.ones(w.shape, bool))[1]
