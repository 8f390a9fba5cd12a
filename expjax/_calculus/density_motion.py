"""Whether the table of a user's log-density can follow its derivative."""

from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._jax.closures import Function, slope_or_zero
from .._jax.control import if_any
from .._jax.derivatives import has_tangent, order_of_derivative
from .._jax.joining import append, stack
from .._jax.kernels import glue
from .._jax.tracing import constant, frozen, greatest, may_be_differentiated, may_move, on_host
from .._math import legendre
from .._tables.chart import interval_chart
from .._tables.finishing import samples_of
from .._tables.support import Support, finite_part
from .._tables.table import Table
from . import parameters
from .partition import NOISE

# The panels may miss this share of the change that the parameters make.
MOST_MISSED = 1e-7
# At a fixed x, that change is singular beside an edge that moves. It counts less within this share
# of the way from an edge to the peak.
BESIDE_EDGE = 1e-2
_NO = constant(False, bool)


@glue()
def _looked_at(table: Table, support: Support) -> tuple[Array, Array, Array, Array]:
    """The x of the nodes and their weights, that of the edges, and three points of the bulk."""
    chart, (nodes, values, live, _) = interval_chart(support), samples_of(table)
    places, peak = chart.places(nodes), chart.places(table.peak())
    nearness = jnp.exp(jnp.minimum(peak.log_distance - places.log_distance, 100.0))
    weights = jnp.where(live, jnp.exp(values), 0.0) / (1 + BESIDE_EDGE * nearness) ** 2
    edges = chart.places(table.edges)
    is_inner = append(live[:, 0], False) | append(False, live[:, 0])
    is_inner &= edges.log_distance > peak.log_distance + np.log(parameters.NARROW)
    bulk = chart.point(table.peak() + np.arange(-1.0, 2.0))
    weights *= jnp.diff(table.edges)[:, None]
    return places.x, weights, jnp.sort(jnp.where(is_inner, edges.x, np.inf)), bulk


@glue()
def _misses_change(changes: Array, weights: Float[Array, "panels order"]) -> Bool[Array, ""]:
    changes = changes.reshape(weights.shape)
    changes = jnp.where(jnp.isfinite(changes), changes, 0.0)
    missed = legendre.roughness(changes @ legendre.TO_LEGENDRE) @ weights.min(axis=1)
    return missed > MOST_MISSED * jnp.sum(weights * jnp.abs(changes)) + NOISE


@glue()
def _bare_ends(given: Support, moves: Array, support: Support) -> Float[Array, "2"]:
    """Those that were found, or were given without a motion."""
    return jnp.where(~moves | (stack(given) != stack(support)), stack(support), np.inf)


def _has_kink(function: Function, brackets: parameters.Brackets) -> Bool[Array, ""]:
    return parameters.has_jump(slope_or_zero(function, brackets.points.size), brackets)


def is_lost(log_pdf: Function, given: Support, support: Support, table: Table) -> Bool[Array, ""]:
    """For a jump that moves among the panels, or detail that only the derivative has. `support` is
    the `given` one, cut down to the edges that were found."""
    if not may_be_differentiated():
        return _NO

    def function(x: Array) -> Array:
        values = log_pdf(x)
        return jnp.where(jnp.isnan(values), -np.inf, values)

    sample = log_pdf(stack([frozen(support.low) + 1]))
    closure = parameters.closure_of(lambda: function, table.powers.size, sample)
    if closure is None and not may_move(support):
        return _NO
    of_support = on_host(order_of_derivative(finite_part(stack(support)).sum()))

    def checked() -> Any:
        x, weights, edges, bulk = _looked_at(*frozen((table, support)))
        inner = parameters.brackets_of(edges, bulk, constant([]))
        # The panels move with the support, and so past any jump.
        lost = if_any(of_support > 0, partial(parameters.has_jump, function, inner), _NO)
        lost |= if_any(of_support > 1, partial(_has_kink, function, inner), _NO)
        if closure is None:
            return lost
        moves = stack([has_tangent(end) for end in given])
        ends = _bare_ends(*frozen((given, moves, support)))
        brackets = parameters.brackets_of(jnp.sort(append(edges, ends)), bulk, constant([]))
        lost |= parameters.moves_a_jump(closure, brackets)
        return lost | _misses_change(closure.changes(x.ravel()), weights)

    return if_any(greatest([of_support, *([closure.order] if closure else [])]) > 0, checked, _NO)
