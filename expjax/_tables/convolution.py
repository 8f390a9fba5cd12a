"""The integral of a product of two tables along curves.

Each curve is cut wherever it crosses a panel edge of either table. On every stretch both
log-densities are single polynomials, so a Gauss rule is exact to rounding, whatever the scales,
peaks or jumps. All terms are positive, which keeps relative accuracy in the tails.

A walk and its derivative share the steps that are `glue`. Those come out alike in both, and XLA
compiles equal kernels once.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, PyTree

from .._jax.derivatives import derivative_along, remembered, without_zeros
from .._jax.fusion import stored
from .._jax.indexing import rows_at
from .._jax.joining import concatenate, stack
from .._jax.kernels import glue
from .._jax.polynomials import horner, values_at
from .._jax.summation import dynamic_map, walking_sum
from .._jax.tracing import frozen
from .._math import legendre
from .._math.logspace import inverse
from .curves import IS_FIRST, NEVER, Curve, PlainCurve, by_operand, next_break
from .finishing import Samples
from .panels import batch_size
from .table import Table, locate

# What ends a stretch: an edge of the table with this number, or neither.
_TABLES, _NEITHER = np.array([[0.0], [1.0]]), -1.0
# A walk looks for its first panels this far back. It passes an edge that lies behind it at no cost,
# but could not return to one that rounding had put there.
RUN_UP = 1e-12


@jax.custom_jvp
def _sum_of_pair(powers: Float[Array, "2 n order"], t: Float[Array, "2 n nodes"]) -> Array:
    """Of two polynomials. XLA vectorises this sum, and the transpose of its derivative, but not the
    other way round."""
    return horner(powers[0, :, None], t[0]) + horner(powers[1, :, None], t[1])


def _sum_of_pair_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # Without these stores, the kernels would be large enough for XLA to wake its threads for each.
    (powers, t), moved = primals, without_zeros(tangents)
    both = derivative_along(lambda args: values_at(args[0], stored(args[1])), primals, moved)
    return _sum_of_pair(powers, stored(t)), both.sum(axis=0)


_sum_of_pair.defjvp(_sum_of_pair_jvp, symbolic_zeros=True)


class Pair(NamedTuple):
    """Two tables, and the panels of both in one list."""

    edges: Float[Array, "2 edges"]
    # The last panel of each table, by its place in the list.
    lasts: Float[Array, "2 1"]
    # The edge before a panel, its own two, the one after it, and 2 over its width.
    frames: Float[Array, "panels 5"]
    powers: Float[Array, "panels order"]

    @property
    def firsts(self) -> np.ndarray:
        return _TABLES * (len(self.powers) // 2)


@glue()
def pair_of(x: Table, y: Table) -> Pair:
    x, y = (table.padded(max(x.capacity, y.capacity)) for table in (x, y))
    edges = stack([x.edges, y.edges])
    size = len(x.powers)
    places = np.clip(np.arange(size)[:, None] + np.array([-1, 0, 1, 2, 1]), 0, size)
    frames, low = edges[:, places].reshape(-1, 5), edges[:, :-1].reshape(-1, 1)
    frames = jnp.where(
        np.arange(5)[None] < 4, frames, 2 * inverse(jnp.where(frames > low, frames - low, 1.0))
    )
    lasts = stack([x.count - 1, y.count - 1 + size])[:, None].astype(float)
    return Pair(edges, lasts, frames, concatenate([x.powers, y.powers]))


class _Stretch(NamedTuple):
    """The present stretch of each curve, which a walk carries as the rows of one array.

    It is found a step ahead. So its integral waits for no cuts, and a step has few kernels.
    """

    left: Float[Array, " n"]
    right: Float[Array, " n"]
    left_source: Float[Array, " n"]
    right_source: Float[Array, " n"]
    first_panel: Float[Array, " n"]
    second_panel: Float[Array, " n"]

    def packed(self) -> Float[Array, "6 n"]:
        rows, place = self[0][None], np.arange(len(self))[:, None]
        for number, row in enumerate(self[1:], 1):
            rows = jnp.where(place == number, row[None], rows)
        return rows


class _Route(NamedTuple):
    """The panels of a `Pair`, and the curves through them."""

    frames: Float[Array, "panels 5"]
    powers: Float[Array, "panels order"]
    last_panels: Float[Array, "2 n"]
    curve: Curve
    turns: tuple
    log_weight: Partial | None
    log_unit: Float[Array, " n"]
    # The table whose edge ends each curve, where that end matters.
    end_source: Float[Array, " n"] | None = None
    # The shares of each stretch between which it is integrated.
    part: Float[Array, "2"] | None = None


def _cuts(curve: Curve, low: Array, high: Array) -> Float[Array, "2 2 n"]:
    """Where the curves enter an interval of each table, and where they leave it."""
    is_entry = IS_FIRST[..., None] == curve.forward()[None]
    return jax.vmap(curve.where)(jnp.where(is_entry, low[None], high[None]))


def _ends_of_stretch(args: tuple) -> Float[Array, "2 n"]:
    curve, frames, sources = args
    cuts = _cuts(curve, frames[..., 1], frames[..., 2])
    return jnp.where(sources == 0, cuts[:, 0], jnp.where(sources == 1, cuts[:, 1], 0.0))


@glue()
def _following(now: _Stretch, end: Array, frames: Float[Array, "2 n 5"], route: _Route) -> Array:
    # One table moves at a time, so that each of two equal cuts moves the ends next to it.
    moves, forward = now.right_source[None] == _TABLES, route.curve.forward()
    panels = by_operand(*now[4:]) + jnp.where(moves, jnp.where(forward, 1.0, -1.0), 0.0)
    before, low, high, after, _ = jnp.unstack(frames, axis=-1)
    exits = jnp.where(forward, jnp.where(moves, after, high), jnp.where(moves, before, low))
    cuts = list(jnp.where(panels == route.last_panels, NEVER, route.curve.where(exits)))
    if route.turns:
        cuts.append(next_break(now.right, *route.turns))
    running, right, source = now.right < end, end, jnp.full_like(end, _NEITHER)
    if route.end_source is not None:
        source = jnp.where(running, route.end_source, source)
    for number, cut in enumerate(cuts):
        is_nearer = running & (cut < right)
        right, source = jnp.where(is_nearer, cut, right), jnp.where(is_nearer, number, source)
    # An edge within rounding of where a curve starts may be met before it.
    left = jnp.where(running, now.right, end)
    right = jnp.where(right < left, left, right)
    return _Stretch(left, right, now.right_source, source, *panels).packed()


def _integrate_stretch(cursor: Array, end: Array, route: _Route) -> tuple[Array, Array]:
    now, panels, curve = _Stretch(*cursor), cursor[4:].astype(jnp.int32), route.curve
    frames = rows_at(route.frames, panels)
    real = (now.left < end) & (jnp.abs(now.right - now.left) < NEVER / 2)
    ends = remembered(_ends_of_stretch, (curve, frames, cursor[2:4]), cursor[:2])
    start, stop = jnp.where(real[None], ends, 0.0)
    if route.part is not None:
        start, stop = (start + (stop - start) * share for share in route.part)
    by_node = jax.tree.map(lambda field: field[..., None], curve)
    v, w, log_jacobian = by_node.at(legendre.nodes_between(start, stop))
    low, scale = frames[..., 1:2], jnp.where(real[None, :, None], frames[..., 4:], 0.0)
    local = (jnp.where(IS_FIRST[..., None], v[None], w[None]) - low) * scale - 1
    if route.log_weight is not None:
        log_jacobian += route.log_weight(v, panels, local)
    exponent = (
        _sum_of_pair(rows_at(route.powers, panels), local) + log_jacobian - route.log_unit[:, None]
    )
    weights = (stop - start)[:, None] * (legendre.WEIGHTS[None] / 2)
    integral = jnp.sum(jnp.exp(jnp.where(real[:, None], exponent, 0.0)) * weights, axis=1)
    return integral, _following(*frozen((now, end, frames, route)))


@glue()
def _first_stretch(pair: Pair, curve: PlainCurve, earliest: Array | None) -> tuple[_Stretch, Array]:
    """An empty one where the curves enter both tables; and where they leave one."""
    low, high = (jnp.broadcast_to(pair.edges[:, k, None], (2, curve.z.size)) for k in (0, -1))
    entries, exits = _cuts(curve, low, high)
    begin = jnp.maximum(*entries)
    begin = begin if earliest is None else jnp.maximum(begin, earliest)
    counts = (pair.lasts - pair.firsts + 1).astype(int)[:, 0]
    panels = jax.vmap(locate)(pair.edges, counts, by_operand(*curve.at(begin)[:2]))
    first, second = panels.astype(float) + pair.firsts
    neither = jnp.full_like(begin, _NEITHER)
    return _Stretch(begin, begin, neither, neither, first, second), jnp.minimum(*exits)


def convolve(
    pair: Pair,
    curve: PlainCurve,
    log_unit: Array,
    log_weight: Partial | None = None,
    earliest: Array | None = None,
) -> Float[Array, " n"]:
    """The density of the result at `curve.z`, in units of exp(`log_unit`).

    `log_weight(v, panels, places in them)` adds to the log of the integrand, and nothing before s =
    `earliest` counts.
    """
    first, end = _first_stretch(*frozen((pair, curve, earliest)))
    route = _Route(
        pair.frames,
        pair.powers,
        jnp.where(curve.forward(), pair.lasts, pair.firsts),
        curve,
        frozen(curve).turns(),
        log_weight,
        jnp.broadcast_to(log_unit, curve.z.shape),
    )
    return walking_sum(_integrate_stretch, stack(first), end, route)


def convolve_pieces(
    pair: Pair,
    curve: Curve,
    exists: Bool[Array, " n"],
    spans: Float[Array, "2 2 2"],
    log_unit: Float[Array, " n"],
    log_weight: Partial | None = None,
    part: Float[Array, "2"] | None = None,
    earliest: Array | float = -np.inf,
) -> Float[Array, " n"]:
    """As `convolve`, over a piece of each table. `spans` holds the numbers of the edges at which
    each starts and stops, and then those edges.

    The density does not vanish where a piece ends, so that end moves in a derivative.
    """
    still, (spans, limits) = frozen(curve), spans
    shape, forward = (2, exists.size), curve.forward()
    entries, exits = stored(
        _cuts(still, *(jnp.broadcast_to(limits[:, k, None], shape) for k in (0, 1)))
    )
    begin, end = jnp.maximum(jnp.maximum(*entries), earliest), jnp.minimum(*exits)
    exists &= (begin < end) & (begin > -NEVER / 2) & (end < NEVER / 2)
    begin, end = stored(jnp.where(exists[None], by_operand(begin, end), 0.0))
    first, last = (spans[:, k, None] - k + pair.firsts for k in (0, 1))
    begin_source = jnp.where(begin == earliest, _NEITHER, 1.0 * (entries[1] > entries[0]))
    is_left = exits[1] < exits[0]
    counts = (pair.lasts - pair.firsts + 1).astype(int)[:, 0]
    behind = by_operand(*still.at(begin)[:2]) - jnp.where(forward, RUN_UP, -RUN_UP)
    panels = jax.vmap(locate)(pair.edges, counts, behind) + pair.firsts
    panels = stored(
        jnp.where(
            begin_source[None] == _TABLES,
            jnp.where(forward, first, last),
            jnp.clip(panels, first, last),
        )
    )
    last_panels = jnp.where(forward, last, first)
    is_apron = last_panels == jnp.where(forward, pair.lasts, pair.firsts)
    end_source = jnp.where(jnp.where(is_left, is_apron[1], is_apron[0]), _NEITHER, 1.0 * is_left)
    route = _Route(
        pair.frames,
        pair.powers,
        last_panels,
        curve,
        still.turns(),
        log_weight,
        log_unit,
        end_source,
        part,
    )
    neither = jnp.full_like(begin, _NEITHER)
    empty = _Stretch(begin, begin, neither, neither, *panels)
    frames = rows_at(pair.frames, panels.astype(jnp.int32))
    cursor = _following(*frozen((empty, end, frames, route))).at[2].set(begin_source)
    return walking_sum(_integrate_stretch, cursor, end, route)


def relative_density(
    density: Callable[[PyTree, Array, Array], Array], args: PyTree, samples: Samples
) -> Float[Array, "panels order"]:
    """`density(args, nodes, log_unit)` in units of its known values, a few panels at a time.

    Its derivative is that of the log-density. A reverse one skips panels that nothing has read.
    """
    # The two aprons are left out.
    nodes, values = (
        field[1:-1].reshape(-1, batch_size() * legendre.ORDER) for field in samples[:2]
    )
    blocks = lax.div(samples.count - 2 + (batch_size() - 1), batch_size())
    inner = dynamic_map(density, blocks, args, nodes, values).reshape(-1, legendre.ORDER)
    return jnp.pad(inner, ((1, 1), (0, 0)))
