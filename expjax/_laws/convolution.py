"""The integral of a product of two tables along curves.

Each curve is cut wherever it crosses a panel edge of either table. On every stretch both
log-densities are single polynomials, so a Gauss rule is exact to rounding, whatever the scales,
peaks or jumps. All terms are positive, which keeps relative accuracy in the tails.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int

from .._numerics import legendre
from .._numerics.summation import dynamic_sum
from .curves import NEVER, Curve
from .table import Table

# Stretches integrated in one step of the loop; a typical curve has two or three such groups.
GROUP = 8


class _Route(NamedTuple):
    """For each stretch and curve: the panel in either table, and the breaks passed so far."""

    places: Int[Array, "stretches 3 n"]
    length: Int[Array, " n"]


def _ends(x: Table, y: Table, curve: Curve, breaks: Array, place: Array, side: int) -> Array:
    """Where each of the three lists ends a stretch (side 1) or starts it (side 0)."""
    first, second, passed = place[..., 0, :], place[..., 1, :], place[..., 2, :]
    rows = jnp.broadcast_to(jnp.arange(breaks.shape[0]), passed.shape)
    candidates = (
        curve.where_first(x.edges[first + side]),
        curve.where_second(y.edges[second + 1 - side]),
        breaks[rows, passed + side],
    )
    return jnp.stack(candidates, axis=-2)


def _plan(x: Table, y: Table, curve: Curve, breaks: Array) -> _Route:
    """Merge the three sorted lists of cuts, for all curves at once."""
    begin = jnp.maximum(curve.where_first(x.edges[0]), curve.where_second(y.edges[-1]))
    end = jnp.minimum(curve.where_first(x.edges[-1]), curve.where_second(y.edges[0]))
    v, w, _ = curve.at(begin)
    passed = jnp.sum(breaks[:, 1:-1] <= begin[:, None], axis=1)
    start = jnp.stack([x.locate(v), y.locate(w), passed]).astype(jnp.int32)
    capacity = -(-(x.edges.size + y.edges.size + breaks.shape[1]) // GROUP) * GROUP
    direction = jnp.array([[1], [-1], [1]], jnp.int32)

    def march(state: tuple) -> tuple:
        step, place, running, route = state
        ends = _ends(x, y, curve, breaks, place, 1)
        nearest = jnp.min(ends, axis=0)
        route = _Route(route.places.at[step].set(place), route.length + running)
        moved = place + direction * (ends == nearest[None])
        running &= (nearest < end) & (moved[0] < x.count) & (moved[1] >= 0)
        return step + 1, jnp.where(running[None], moved, place), running, route

    empty = _Route(jnp.zeros((capacity, *start.shape), jnp.int32), jnp.zeros_like(start[0]))
    state = (0, start, begin < end, empty)
    return lax.while_loop(lambda s: jnp.any(s[2]) & (s[0] < capacity), march, state)[3]


def _integrate_group(group: Array, args: tuple) -> Float[Array, " n"]:
    x, y, curve, log_weight, breaks, route = args
    by_stretch = jax.tree.map(lambda field: field[None, :], curve)
    by_node = jax.tree.map(lambda field: field[None, :, None], curve)
    place = lax.dynamic_slice_in_dim(route.places, group * GROUP, GROUP)
    left = jnp.max(_ends(x, y, by_stretch, breaks, place, 0), axis=1)
    right = jnp.min(_ends(x, y, by_stretch, breaks, place, 1), axis=1)
    real = (group * GROUP + jnp.arange(GROUP))[:, None] < route.length[None, :]
    real &= (left <= right) & (right - left < NEVER / 2)
    left, right = jnp.where(real, left, 0.0), jnp.where(real, right, 0.0)
    v, w, log_jacobian = by_node.at(legendre.nodes_between(left, right))
    if log_weight is not None:
        log_jacobian += log_weight(v)
    first, second = place[:, 0, :, None], place[:, 1, :, None]
    v = jnp.where(real[..., None], v, lax.stop_gradient(x.edges)[first])
    w = jnp.where(real[..., None], w, lax.stop_gradient(y.edges)[second])
    exponent = x.on_panel(first, v) + y.on_panel(second, w) + log_jacobian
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
