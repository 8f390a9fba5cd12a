"""From samples to a table, and from a change of the samples to that of the table."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._jax.control import if_moving
from .._jax.indexing import rows_at
from .._jax.joining import concatenate
from .._jax.kernels import glue
from .._jax.reductions import at_maximum, maxima
from .._jax.tracing import frozen
from .._math import legendre
from .._math.logspace import LOG_ZERO, is_log_zero
from . import panels
from .panels import Layout
from .table import OUTWARD, Table

# One straight panel at each end falls this much further, so that a convolution meets no cliff.
APRON_DROP = 36.0
# A rougher panel holds a jump, where a polynomial would overshoot. Its mean stands in.
UNRESOLVED = 0.3
# The interpolation error is the first omitted coefficient, at most about half the roughness.
ERROR_PER_ROUGHNESS = 0.5
# Down to this far above the depth, a log error of 1e-6 counts as 1e-10 in `error`.
PROMISED_HEIGHT, TAIL_WEIGHT = 50.0, 1e-4
# A narrower panel lies on a singularity. Its error counts by the mass that it misplaces.
SINGULAR_WIDTH = 1e-9
# Rounding may read a panel this narrow from well outside it, where higher degrees would explode.
SLIVER, SLIVER_DEGREE = 1e-10, 3
# The table of a very rare part is mostly noise. It claims this depth, so that it has tails at all.
SHALLOWEST = -20.0

# More than the range of any table's values.
_FAR_BELOW = 1e4

# From a power series to its value and its outward slope at both ends.
_DEGREES = np.arange(float(legendre.ORDER))
_AT_ENDS = OUTWARD[:, None, None] ** _DEGREES * np.stack([_DEGREES**0, _DEGREES])[None]


def _mass(edges: Array, values: Array) -> Float[Array, ""]:
    return jnp.diff(edges) @ (jnp.exp(values) @ legendre.WEIGHTS) / 2


def _with_aprons(layout: Layout, powers: Array) -> tuple[Array, Array]:
    edges, outer = layout.edges, jnp.arange(2) * jnp.maximum(layout.count - 1, 0)
    level, slope = jnp.sum(rows_at(powers, outer)[:, None, :] * _AT_ENDS, axis=2).T
    # A table that stops at a cliff or in noise still falls by a power of e over its length.
    decay = jnp.maximum(-2 * slope / rows_at(jnp.diff(edges), outer), 1 / (edges[-1] - edges[0]))
    far = edges[:: edges.size - 1] + OUTWARD * APRON_DROP / decay
    aprons = jnp.where(_DEGREES[None] == 0, level[:, None] - APRON_DROP / 2, 0.0)
    aprons -= np.outer(OUTWARD, _DEGREES == 1) * APRON_DROP / 2
    place = np.arange(edges.size + 2)
    edges = jnp.where(place > layout.count + 1, far[1], concatenate([far[:1], edges, far[1:]]))
    powers = concatenate([aprons[:1], powers, aprons[1:]])
    return edges, jnp.where(place[:-1, None] > layout.count, aprons[1:], powers)


def _or_stand_in(layout: Layout, wanted: ArrayLike) -> Layout:
    """Where nothing was found, one harmless panel, so that later operations stay finite."""
    first, empty = np.arange(layout.edges.size) == 0, (layout.count == 0) & wanted
    values = jnp.where(first[:-1, None], -(legendre.NODES[None] ** 2), layout.values)
    return layout._replace(
        edges=jnp.where(empty, np.where(first, -1.0, 1.0), layout.edges),
        count=jnp.where(empty, 1, layout.count),
        values=jnp.where(empty, values, layout.values),
    )


@glue()
def finish(
    layout: Layout, inherited: ArrayLike, depth: ArrayLike, has_unit_mass: ArrayLike
) -> Table:
    """Normalise the samples and estimate their error, which adds to the `inherited` one."""
    empty, layout = layout.count == 0, _or_stand_in(layout, jnp.logical_not(has_unit_mass))
    unit = jnp.where(has_unit_mass, 0.0, jnp.max(layout.values))
    means = jnp.exp(layout.values - unit) @ legendre.WEIGHTS / 2
    widths = jnp.diff(layout.edges)
    log_mass = jnp.log(widths @ means)
    series = legendre.series_of_changes(layout.values)
    rough = legendre.roughness(series)
    first = jnp.where(rough > UNRESOLVED, jnp.log(means), series[:, 0] + layout.values[:, 0] - unit)
    first = jnp.maximum(first, depth - unit - panels.BELOW_DEPTH)
    degrees = jnp.where(rough > UNRESOLVED, 0, jnp.where(widths < SLIVER, SLIVER_DEGREE, np.inf))
    series = jnp.where(_DEGREES[None] > degrees[:, None], 0.0, series)
    powers = legendre.power_series(
        jnp.where(_DEGREES[None] == 0, first[:, None] - log_mass, series)
    )

    log_mass, top = log_mass + unit, jnp.max(layout.values, axis=1)
    rounding = panels.roughness_of_rounding(series, top, layout.edges[:-1], layout.edges[1:])
    allowed = panels.allowed_roughness(top, depth) + sum(rounding)
    in_tail = (top > depth + PROMISED_HEIGHT) & (rough > allowed)
    heights = jnp.exp(top - unit)
    misses = rough * jnp.where(widths < SINGULAR_WIDTH, widths * means, heights)
    misses_in_tail = jnp.where(in_tail & (widths >= SINGULAR_WIDTH), TAIL_WEIGHT * rough, 0.0)
    peak, worst, worst_in_tail = maxima(heights, misses, misses_in_tail)
    error = ERROR_PER_ROUGHNESS * jnp.maximum(worst / peak, worst_in_tail)
    error = jnp.maximum(error, jnp.where(has_unit_mass, jnp.abs(log_mass), jnp.exp(depth - unit)))
    error = jnp.where(empty, jnp.where(has_unit_mass, jnp.nan, 1.0), error)
    log_mass = jnp.where(has_unit_mass, 0.0, jnp.where(empty, LOG_ZERO, log_mass))
    depth = jnp.minimum(depth - log_mass, SHALLOWEST)
    edges, powers = _with_aprons(layout, powers)
    return Table(edges, powers, layout.count + 2, jnp.hypot(error, inherited), depth, log_mass)


class Samples(NamedTuple):
    """Where a table's derivative is taken: its nodes.

    Aprons, and panels that are negligible or hold a jump, are not `live`. They borrow the highest
    node, where any function is harmless.
    """

    nodes: Float[Array, "panels order"]
    values: Float[Array, "panels order"]
    live: Bool[Array, "panels 1"]
    count: Int[Array, ""]  # type: ignore[assignment]


def samples_of(table: Table) -> Samples:
    nodes, values = table.samples()
    top, place = jnp.max(frozen(values), axis=1), np.arange(len(values))
    live = (top > table.depth) & (place > 0) & (place < table.count - 1)
    live &= (table.powers[:, 1] != 0) & ~is_log_zero(table.log_mass)
    live = live[:, None]
    # A table without a live panel still lends a finite node.
    peak = at_maximum(jnp.where(live, values, values - _FAR_BELOW).ravel(), nodes.ravel())
    values, nodes = (jnp.where(live, *pair) for pair in zip((values, nodes), peak, strict=True))
    return Samples(nodes, values, live, table.count)


_samples_of = glue()(samples_of)


def log_mass_after(table: Table, changes: Float[Array, "panels order"]) -> Float[Array, ""]:
    """The log of the mass, when `changes` are added to the samples."""
    return jnp.log(_mass(table.edges, table.samples()[1] + changes))


def as_powers(changes: Float[Array, "panels order"]) -> Float[Array, "panels order"]:
    """What changes of the samples add to `powers`."""
    return legendre.power_series(changes @ legendre.TO_LEGENDRE)


@glue()
def _with_changes(table: Table, live: Array, values: Array) -> tuple[Array, Array]:
    changes = jnp.where(live & jnp.isfinite(values), values - frozen(values), 0.0)
    log_mass = log_mass_after(table, changes)
    gain = log_mass - frozen(log_mass)
    return table.powers + as_powers(changes - gain), table.log_mass + gain


def following(table: Table, function: panels.LogFunction) -> Table:
    """The table of a function that is not a pytree, now with its derivatives."""
    nodes, _, live, _ = _samples_of(table)
    values = function(nodes.ravel()).reshape(nodes.shape)
    still = table.powers, table.log_mass
    powers, log_mass = if_moving(values, lambda: _with_changes(table, live, values), still)
    return table._replace(powers=powers, log_mass=log_mass)
