"""The integral of a product of two tables along curves.

Each curve is cut wherever it crosses a panel edge of either table. On every stretch both
log-densities are single polynomials, so a Gauss rule is exact to rounding, whatever the scales,
peaks or jumps. All terms are positive, which keeps relative accuracy in the tails.
"""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float, Int

from .._jax.summation import dynamic_sum
from .._math import legendre
from .curves import NEVER, Curve
from .table import Table

# Stretches integrated in one step of the loop; a typical curve has two or three such groups.
GROUP = 8


class _Route(NamedTuple):
    """For each stretch and curve: the panel in either table, and any breaks passed so far."""

    places: Int[Array, "stretches lists n"]
    length: Int[Array, " n"]


def _cuts(
    x: Table, y: Table, curve: Curve, breaks: Array, place: Array, ahead: ArrayLike
) -> list[Float[Array, "stretches n"]]:
    """Where each list cuts the curves: at the start of `place` for 0 ahead, at its end for 1."""
    curve = jax.tree.map(lambda field: field[None, :], curve)
    cuts = [
        curve.where_first(x.edges[place[:, 0] + ahead]),
        curve.where_second(y.edges[jnp.maximum(place[:, 1] + 1 - ahead, 0)]),
    ]
    if place.shape[1] > 2:
        cuts.append(breaks[jnp.arange(breaks.shape[0])[None, :], place[:, 2] + ahead])
    return cuts


def _passed(cuts: Float[Array, "lists group n"]) -> Int[Array, "group+1 lists n"]:
    """How many finite cuts of each sorted list are among the first 0, 1, ... GROUP of them all."""
    steps, counts = np.arange(GROUP + 1, dtype=np.int32), []
    for i, own in enumerate(cuts):
        rank = jnp.where(own < jnp.inf, steps[:-1, None], GROUP)
        for j, other in enumerate(cuts):
            if j != i:
                # Of equal cuts, that of the earlier list comes first.
                precedes = (jnp.less_equal if j < i else jnp.less)(other[:, None], own[None])
                rank += precedes.sum(axis=0, dtype=jnp.int32)
        counts.append((rank[:, None] < steps[None, :, None]).sum(axis=0, dtype=jnp.int32))
    return jnp.stack(counts, axis=1)


def _plan(x: Table, y: Table, curve: Curve, breaks: Array) -> _Route:
    """Merge the sorted lists of cuts, a group at a time and for all curves at once."""
    begin = jnp.maximum(curve.where_first(x.edges[0]), curve.where_second(y.edges[-1]))
    end = jnp.minimum(curve.where_first(x.edges[-1]), curve.where_second(y.edges[0]))
    v, w, _ = curve.at(begin)
    lists = 3 if breaks.shape[1] > 2 else 2
    passed = jnp.sum(breaks[:, 1:-1] <= begin[:, None], axis=1)
    start = jnp.stack([x.locate(v), y.locate(w), passed][:lists]).astype(jnp.int32)
    direction = np.array([1, -1, 1][:lists], np.int32)[None, :, None]
    last = jnp.array([x.count - 1, 0, breaks.shape[1] - 2][:lists], jnp.int32)[None, :, None]
    ahead = np.arange(1, GROUP + 1, dtype=np.int32)[:, None]
    capacity = -(-(x.edges.size + y.edges.size + breaks.shape[1]) // GROUP) * GROUP

    def march(state: tuple) -> tuple:
        step, place, running, route = state
        cuts = jnp.stack(_cuts(x, y, curve, breaks, place, ahead))
        room = (direction * (last - place)).swapaxes(0, 1)
        inside = (cuts < end[None, None]) & (ahead[None] <= room)
        # The barrier keeps XLA from finding each cut anew for each comparison.
        cuts = lax.optimization_barrier(jnp.where(inside, cuts, jnp.inf))
        places = place + direction * _passed(cuts)
        count = jnp.sum(cuts < jnp.inf, axis=(0, 1), dtype=jnp.int32)
        route = _Route(
            lax.dynamic_update_slice_in_dim(route.places, places[:-1], step, 0),
            route.length + running * jnp.minimum(count + 1, GROUP),
        )
        return step + GROUP, places[-1:], running & (count >= GROUP), route

    empty = _Route(jnp.zeros((capacity, *start.shape), jnp.int32), jnp.zeros_like(start[0]))
    state = (0, start[None], begin < end, empty)
    return lax.while_loop(lambda s: jnp.any(s[2]) & (s[0] < capacity), march, state)[3]


def _integrate_group(group: Array, args: tuple) -> Float[Array, " n"]:
    x, y, curve, log_weight, breaks, route = args
    by_node = jax.tree.map(lambda field: field[None, :, None], curve)
    place = lax.dynamic_slice_in_dim(route.places, group * GROUP, GROUP)
    starts, stops = (_cuts(x, y, curve, breaks, place, ahead) for ahead in (0, 1))
    # Equal cuts are taken in the order of the route, so that each moves the ends next to it.
    left = reduce(lambda a, b: jnp.where(b >= a, b, a), starts)
    right = reduce(lambda a, b: jnp.where(b < a, b, a), stops)
    real = (group * GROUP + jnp.arange(GROUP))[:, None] < route.length[None, :]
    real &= (left <= right) & (right - left < NEVER / 2)
    left, right = jnp.where(real, left, 0.0), jnp.where(real, right, 0.0)
    v, w, log_jacobian = by_node.at(legendre.nodes_between(left, right))
    if log_weight is not None:
        log_jacobian += log_weight(v)
    first, second = place[:, 0, :, None], place[:, 1, :, None]
    v = jnp.where(real[..., None], v, lax.stop_gradient(x.edges)[first])
    w = jnp.where(real[..., None], w, lax.stop_gradient(y.edges)[second])
    exponent = x.across_panel(place[:, 0], v) + y.across_panel(place[:, 1], w) + log_jacobian
    integrand = jnp.exp(jnp.where(real[..., None], exponent, 0.0))
    return jnp.sum((right - left) / 2 * (integrand @ legendre.WEIGHTS), axis=0)


def convolve(
    x: Table, y: Table, curve: Curve, log_weight: Partial | None = None
) -> Float[Array, " n"]:
    """The density of the result at `curve.z`. `log_weight(v)` multiplies the integrand."""
    breaks = lax.stop_gradient(curve).breaks()
    breaks = jnp.pad(breaks, ((0, 0), (1, 1)), constant_values=((0, 0), (-NEVER, NEVER)))
    route = _plan(*lax.stop_gradient((x, y, curve)), breaks)
    groups = -(-jnp.max(route.length) // GROUP)
    return dynamic_sum(_integrate_group, groups, (x, y, curve, log_weight, breaks, route), curve.z)
