"""Adaptive piecewise-polynomial approximation of the logarithm of a positive function."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._jax.control import while_loop
from .._jax.fusion import stored
from .._jax.indexing import entry, rows_at, with_entry
from .._jax.joining import append, stack
from .._jax.kernels import glue
from .._jax.platform import on_accelerator
from .._jax.reductions import maxima
from .._jax.tracing import frozen
from .._math import legendre

# A smooth density takes 15 to 40 panels; the rest is room for kinks and further peaks.
CAPACITY = 128
# Panels sampled in one step. On a CPU, XLA would share any more among its threads, which then spin
# for as long as they work. An accelerator wants all that are waiting.
CPU_BATCH, ACCELERATOR_BATCH = 1, 32
# Steps that Python runs cost more than their samples do.
PYTHON_BATCH = 4
# Below exp(-100) a density is dropped. That leaves 13 digits at exp(-70), where the tails start.
DEPTH = -100.0
# Values are held within this of the depth, so that a zero or a NaN is merely negligible.
BELOW_DEPTH = 200.0
# No density that float64 can resolve is higher.
CEILING = 300.0
# The error sought in the logarithm near the peak: about 1000 roundings.
TOLERANCE = 2e-13
# The tolerance grows with the square of the depth in these units, as rounding error does.
DEPTH_UNIT = 4.0
# Roughness under this many tolerances that a split does not quarter is noise in the samples.
NOISE_BAND = 2e3
# Rounding its nodes makes a panel rough by under this many roundings of its slope.
NODE_ROUNDINGS = 4.0
# Rounding in narrow operands jitters the coordinate. Roughness is put down to a jitter of up to
# this, half the promise for a pdf, as long as that misplaces no more than this mass.
MOST_JITTER, JITTERED_MASS = 5e-10, 2e-12
# A rougher panel may hold the edge of a gap itself, so only the least jitter excuses it.
FAINT_NOISE = 1e-3
# With these bounds on the first two Legendre coefficients, the Gauss rule integrates the
# exponential of one panel, or of the sum of two, to about 1e-14.
MAX_TILT, MAX_BEND = 12.0, 1.5
# In a tail the tilt may grow by this share of the depth, up to where the rule's error is 4e-11.
TILT_PER_DEPTH, MAX_TILT_IN_TAIL = 0.2, 17.0
# A panel that is only too steep, and no rougher than rounding makes it, gives its halves their
# values. That spares a tenth of the samples.
ROUNDING_ROUGHNESS = 5e-14
# Edges closer than this, relative to their size, count as one.
MIN_WIDTH = 1e-12
# A panel's end that is this far off its polynomial, and further than noise explains, lies past a
# jump. It is sampled at least the second number inside, relative to its size.
LEAST_JUMP, LEAST_INSET = 1e-6, 1e-13
# A smooth function is near the depth where it is dropped. This far above, it ends in a cliff.
CLIFF = 10.0

LogFunction = Callable[[Float[Array, " n"]], Float[Array, " n"]]


class Layout(NamedTuple):
    """Panels in order, padded by repeating the last edge, and the function at their nodes.

    `is_full` says that refinement stopped for lack of room.
    """

    edges: Float[Array, " panels+1"]
    count: Int[Array, ""]  # type: ignore[assignment]
    values: Float[Array, "panels order"]
    is_full: Bool[Array, ""]


class Queue(NamedTuple):
    """Panels wait in the order of their halvings, so that one singularity cannot starve the rest.

    Few arrays hold it all, since each is one more kernel to compile.
    """

    # The two ends of each panel, and the roughness of the panel that it was cut from. If it takes
    # its values from that, then -1 - (2 * that slot + which half it is) instead.
    panels: Float[Array, "slots 3"]
    # The values at its nodes, then its left end if it was kept and infinity if not.
    sampled: Float[Array, "slots order+1"]
    # The first slot that waits, the first that is free, and how many panels may yet be split.
    marks: Int[Array, "3"]


def batch_size() -> int:
    return ACCELERATOR_BATCH if on_accelerator() else CPU_BATCH


def widest_batch() -> int:
    return max(batch_size(), PYTHON_BATCH)


def _tolerance_at(top: Array) -> Array:
    return TOLERANCE * (1 + (jnp.minimum(top, 0) / DEPTH_UNIT) ** 2)


def allowed_roughness(top: Array, depth: ArrayLike) -> Array:
    return _tolerance_at(top) + jnp.exp(depth - top)


def roughness_of_rounding(
    series: Array, top: Array, left: Array, right: Array
) -> tuple[Array, Array]:
    """That which the nodes bring, and the most that the operands' rounding adds.

    No split cures these. They matter where a density falls to 0 at the edge of a gap.
    """
    slope = 2 * jnp.abs(series[:, 1]) / jnp.maximum(right - left, MIN_WIDTH)
    jitter = jnp.minimum(JITTERED_MASS * jnp.exp(-jnp.minimum(top, 0)), MOST_JITTER)
    of_operands = jnp.maximum(jnp.minimum(slope * jitter, FAINT_NOISE), slope * JITTERED_MASS)
    return slope * NODE_ROUNDINGS * np.finfo(float).eps * (1 + jnp.abs(left)), of_operands


def _bounded(values: Array, depth: ArrayLike) -> Array:
    floor = depth - BELOW_DEPTH
    return jnp.where(values > floor, jnp.minimum(values, CEILING), floor)


def _too_close(left: Array, right: Array) -> Array:
    return ~(right - left > MIN_WIDTH * (1 + jnp.abs(left)))


@glue("capacity")
def queue_for(seeds: Float[Array, " seeds"], capacity: int) -> Queue:
    """The panels between `seeds`, leaving out those that are NaN or infinity."""
    seeds = jnp.sort(seeds)
    distinct = append(True, ~_too_close(seeds[:-1], seeds[1:]))
    edges = jnp.sort(jnp.where(distinct, seeds, jnp.inf))[: capacity + 1]
    count = jnp.sum(edges < jnp.inf) - 1
    # Each split retires one slot and fills two, and a step writes a whole batch of halves.
    slots = 2 * capacity + 2 * widest_batch()
    panels = stack([edges[:-1], edges[1:], jnp.full(edges.size - 1, jnp.inf)], axis=1)
    return Queue(
        jnp.pad(panels, ((0, slots - len(panels)), (0, 0))),
        jnp.full((slots, legendre.ORDER + 1), jnp.inf, float),
        count * np.array([0, 1, -1]) + np.array([0, 0, capacity]),
    )


def _next_panels(queue: Queue, width: int) -> tuple[Float[Array, "batch 3"], Bool[Array, " batch"]]:
    """The panels at the head, with the last repeated to fill the batch, and which are real."""
    slots, tail = queue.marks[0] + np.arange(width), queue.marks[1]
    return rows_at(queue.panels, jnp.minimum(slots, tail - 1)), slots < tail


@glue("width", "with_ends")
def _next_nodes(queue: Queue, width: int, with_ends: bool) -> Float[Array, " batch*nodes"]:
    left, right, _ = _next_panels(queue, width)[0].T
    if not with_ends:
        return legendre.nodes_between(left, right).ravel()
    # Rounding must not put an end past a jump that lies on the edge.
    least = jnp.minimum(LEAST_INSET * (1 + jnp.abs(left)) / (right - left), legendre.SHARES[0])
    shares = jnp.clip(legendre.SHARES[None], least[:, None], 1 - least[:, None])
    return (left[:, None] + (right - left)[:, None] * shares).ravel()


def _inherited_or(queue: Queue, function: LogFunction, nodes: Array) -> Float[Array, " order"]:
    """The values of the one panel at the head. At NaN a convolution returns at once."""
    origin = _next_panels(queue, 1)[0][0, 2]
    code = jnp.maximum(-1 - origin, 0.0).astype(int)
    lower, upper = legendre.TO_HALVES
    parent, half = entry(queue.sampled, code >> 1)[:-1], jnp.where(code & 1 == 1, upper, lower)
    inherited = parent[0] + jnp.sum(half * (parent - parent[0])[None], axis=1)
    return jnp.where(origin < 0, inherited, function(jnp.where(origin < 0, jnp.nan, nodes)))


@glue("width")
def _advance(queue: Queue, values: Array, depth: ArrayLike, width: int) -> Queue:
    """Keep or split each panel that was just sampled, at its nodes and perhaps at its ends."""
    values = stored(_bounded(values, depth)).reshape(width, -1)
    values, ends = values[:, : legendre.ORDER], values[:, legendre.ORDER :]
    (panels, real), (head, tail, room) = _next_panels(queue, len(values)), queue.marks
    left, right, parent_roughness = panels.T
    series, top = legendre.series_of_changes(values), jnp.max(values, axis=1)
    rough = legendre.roughness(series)
    rounding, jitter = roughness_of_rounding(series, top, left, right)
    allowed = allowed_roughness(top, depth) + rounding
    noise = (rough < NOISE_BAND * _tolerance_at(top) + jitter) & (4 * rough > parent_roughness)
    tilt = jnp.clip(MAX_TILT - TILT_PER_DEPTH * top, MAX_TILT, MAX_TILT_IN_TAIL)
    steep = (jnp.abs(series[:, 1]) > tilt) | (jnp.abs(series[:, 2]) > MAX_BEND)
    split = (top > depth) & (steep | ((rough > allowed) & ~noise))
    if ends.size:
        least = jnp.maximum(LEAST_JUMP, legendre.ORDER * (rough + rounding + jitter))[:, None]
        jumps = jnp.abs(ends - values @ legendre.TO_ENDS) > least
        split |= jumps.any(axis=1) & (jnp.maximum(top, ends.max(axis=1)) > depth / 2)
    split &= real & ~_too_close(left, right)
    wanted = stored(split.astype(float))
    rank = np.tri(split.size) @ wanted
    split = (wanted > 0) & (rank <= room.astype(float))
    splits = jnp.minimum(rank[-1].astype(int), room)

    middle = (left + right) / 2
    bequeaths = (rough < ROUNDING_ROUGHNESS) & (width == 1 and not ends.size)
    lower, upper = (jnp.where(bequeaths, -2.0 * head.astype(float) - k, rough) for k in (1, 2))
    halves = stack([left, middle, lower, middle, right, upper], axis=1)
    halves = rows_at(
        halves, jnp.sum(rank[None, :] <= np.arange(float(split.size))[:, None], axis=1)
    )
    sampled = jnp.column_stack([values, jnp.where(real & ~split, left, jnp.inf)])
    return Queue(
        with_entry(queue.panels, halves.reshape(-1, 3), tail),
        with_entry(queue.sampled, sampled, head),
        stack([jnp.minimum(head + split.size, tail), tail + 2 * splits, room - splits]),
    )


@glue()
def collect(queue: Queue, depth: ArrayLike) -> Layout:
    """Order the kept panels and drop the negligible ones at both ends."""
    capacity = len(queue.panels) // 2 - widest_batch()
    order = jnp.argsort(queue.sampled[:, -1])[:capacity]
    rows = rows_at(jnp.column_stack([queue.sampled, queue.panels[:, 1]]), order)
    values, kept, place = rows[:, :-2], rows[:, -2] < jnp.inf, np.arange(capacity)
    matters = kept & (jnp.max(values, axis=1) > depth)
    # Past a cliff one negligible panel stays, or the function would be continued from its top.
    outer = values[:, :: legendre.ORDER - 1]
    outer = jnp.where(outer > depth - BELOW_DEPTH / 2, outer, outer[:, ::-1])  # One may lie inside.
    cliffs = matters[:, None] & (outer > depth + CLIFF)
    stays = kept & (matters | append(cliffs[1:, 0], False) | append(False, cliffs[:-1, 1]))
    ends = maxima(*(jnp.where(stays, sign * place, -capacity) for sign in (-1.0, 1.0)))
    first, last = (end.astype(int) for end in ends)
    first, count = -first, jnp.maximum(last + first + 1, 0)
    rows, used = rows_at(rows, jnp.minimum(first + place, last)), place < count
    edges = append(jnp.where(used, rows[:, -2], rows[:, -1]), rows[-1, -1])
    values = jnp.where(used[:, None], rows[:, :-2], depth - BELOW_DEPTH)
    return Layout(edges, count, values, queue.marks[2] == 0)


def work_off(
    queue: Queue,
    function: LogFunction,
    depth: ArrayLike,
    width: int,
    *,
    may_jump: bool = False,
    is_costly: bool = False,
) -> Queue:
    """Halve the panels, `width` at a time, until each resolves `function`.

    With `may_jump`, a jump is found even where it falls between a panel's last node and its end.
    A function that `is_costly` is not sampled where the panels inherit their values.
    """

    def step(queue: Queue) -> Queue:
        nodes = _next_nodes(queue, width=width, with_ends=may_jump)
        values = (
            _inherited_or(queue, function, nodes) if is_costly and width == 1 else function(nodes)
        )
        return _advance(queue, frozen(values), depth, width=width)

    return while_loop(lambda queue: queue.marks[0] < queue.marks[1], step, queue)
