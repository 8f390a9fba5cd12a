"""Adaptive piecewise-polynomial approximation of the logarithm of a positive function."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._jax.compiling import frozen, glue
from .._jax.control import running_total, while_loop
from .._math import legendre
from .._math.logspace import smaller

# A smooth density takes 15 to 40 panels; the rest is room for kinks and further peaks.
MAX_PANELS = 128
# Panels sampled in one step: enough to hide the cost of a step, few enough to waste little.
BATCH = 4
# Each split retires one slot and fills two.
SLOTS = 2 * MAX_PANELS + BATCH
# Below exp(-100) a density is dropped. That leaves 13 digits at exp(-70), where the tails start.
RESOLUTION = -100.0
# Values are raised to this, so that exp(-2 * value) in a second derivative cannot overflow.
FLOOR = -300.0
# The error sought in the logarithm near the peak: about 1000 roundings.
TOLERANCE = 2e-13
# The tolerance grows with the square of the depth in these units, as rounding error does.
DEPTH_UNIT = 4.0
# Roughness under this many tolerances that a split does not quarter is noise in the samples.
NOISE_BAND = 2e3
# With these bounds on the first two Legendre coefficients, the Gauss rule integrates the
# exponential of one panel, or of the sum of two, to about 1e-14.
MAX_TILT, MAX_BEND = 12.0, 1.5
# Edges closer than this, relative to their size, count as one.
MIN_WIDTH = 1e-12
# A panel's end that is this far off its polynomial lies past a jump.
LEAST_JUMP = 1e-6
# A smooth function is near the resolution where it is dropped. This far above, it ends in a cliff.
CLIFF = 10.0

LogFunction = Callable[[Float[Array, " n"]], Float[Array, " n"]]


class Layout(NamedTuple):
    """Panels in order, padded by repeating the last edge, and the function at their nodes."""

    edges: Float[Array, " panels+1"]
    count: Int[Array, ""]  # type: ignore[assignment]
    values: Float[Array, "panels order"]


class _Queue(NamedTuple):
    """Panels wait in order of depth, so that one singularity cannot starve the rest."""

    left: Float[Array, " slots"]
    right: Float[Array, " slots"]
    parent_roughness: Float[Array, " slots"]
    values: Float[Array, "slots order"]
    kept: Bool[Array, " slots"]
    head: Int[Array, ""]
    tail: Int[Array, ""]
    live: Int[Array, ""]
    nodes: Float[Array, " batch*order"]
    waiting: Bool[Array, ""]


def floored(values: Array) -> Array:
    return jnp.where(values > FLOOR, smaller(values, -FLOOR), FLOOR)


def allowed_roughness(top: Array, resolution: ArrayLike) -> Array:
    depth = jnp.minimum(top, 0) / DEPTH_UNIT
    return TOLERANCE * (1 + depth**2) + jnp.exp(resolution - top)


def _too_close(left: Array, right: Array) -> Array:
    return ~(right - left > MIN_WIDTH * (1 + jnp.abs(left)))


def _with_next_nodes(queue: _Queue) -> _Queue:
    slots = jnp.minimum(queue.head + jnp.arange(BATCH), queue.tail - 1)
    nodes = legendre.nodes_between(queue.left[slots], queue.right[slots])
    return queue._replace(nodes=nodes.ravel(), waiting=queue.head < queue.tail)


@glue
def _start(seeds: Float[Array, " seeds"]) -> _Queue:
    seeds = jnp.sort(seeds)
    distinct = jnp.append(True, ~_too_close(seeds[:-1], seeds[1:]))
    slot = jnp.where(distinct, running_total(distinct) - 1, SLOTS + 1)
    edges = jnp.zeros(SLOTS + 1).at[slot].set(seeds, mode="drop")
    count = jnp.sum(distinct) - 1
    queue = _Queue(
        left=edges[:-1],
        right=edges[1:],
        parent_roughness=jnp.full(SLOTS, jnp.inf, float),
        values=jnp.full((SLOTS, legendre.ORDER), FLOOR, float),
        kept=jnp.zeros(SLOTS, bool),
        head=jnp.zeros_like(count),
        tail=count,
        live=count,
        nodes=seeds,
        waiting=count > 0,
    )
    return _with_next_nodes(queue)


@glue
def _advance(queue: _Queue, values: Array, ends: Array | None, resolution: ArrayLike) -> _Queue:
    """Keep or split each panel that was just sampled, at its nodes and perhaps at its ends."""
    values = floored(values).reshape(BATCH, legendre.ORDER)

    def take(field: Array) -> Array:
        return lax.dynamic_slice_in_dim(field, queue.head, BATCH)

    left, right = take(queue.left), take(queue.right)
    real = queue.head + jnp.arange(BATCH) < queue.tail
    series, top = legendre.legendre_series(values), jnp.max(values, axis=1)
    rough, allowed = legendre.roughness(series), allowed_roughness(top, resolution)
    noise = (rough < NOISE_BAND * allowed) & (4 * rough > take(queue.parent_roughness))
    noise &= rough < NOISE_BAND * allowed_roughness(top, -jnp.inf)
    steep = (jnp.abs(series[:, 1]) > MAX_TILT) | (jnp.abs(series[:, 2]) > MAX_BEND)
    split = real & (top > resolution) & (steep | ((rough > allowed) & ~noise))
    if ends is not None:
        ends = floored(ends).reshape(BATCH, 2)
        jumps = jnp.abs(ends - values @ legendre.TO_ENDS) > LEAST_JUMP
        split |= real & jumps.any(axis=1) & (jnp.maximum(top, ends.max(axis=1)) > resolution / 2)
    split &= ~_too_close(left, right)
    rank = jnp.cumsum(split)
    split &= queue.live + rank <= MAX_PANELS
    first = jnp.where(split, queue.tail + 2 * rank - 2, SLOTS)
    children, middle = jnp.append(first, first + 1), (left + right) / 2

    def put(field: Array, lower: Array, upper: Array) -> Array:
        return field.at[children].set(jnp.append(lower, upper), mode="drop")

    queue = queue._replace(
        left=put(queue.left, left, middle),
        right=put(queue.right, middle, right),
        parent_roughness=put(queue.parent_roughness, rough, rough),
        values=lax.dynamic_update_slice_in_dim(queue.values, values, queue.head, 0),
        kept=lax.dynamic_update_slice_in_dim(queue.kept, real & ~split, queue.head, 0),
        head=queue.head + jnp.sum(real),
        tail=queue.tail + 2 * jnp.sum(split),
        live=queue.live + jnp.sum(split),
    )
    return _with_next_nodes(queue)


@glue
def _collect(queue: _Queue, resolution: ArrayLike) -> Layout:
    """Order the kept panels and drop the negligible ones at both ends."""
    matters = queue.kept & (jnp.max(queue.values, axis=1) > resolution)
    start = jnp.min(jnp.where(matters, queue.left, jnp.inf))
    stop = jnp.max(jnp.where(matters, queue.right, -jnp.inf))
    # Past a cliff one negligible panel stays, or the function would be continued from its top.
    high = queue.values[:, np.array([0, -1])] > resolution + CLIFF
    before = (
        queue.kept & (queue.right == start) & (matters & (queue.left == start) & high[:, 0]).any()
    )
    after = queue.kept & (queue.left == stop) & (matters & (queue.right == stop) & high[:, 1]).any()
    start = jnp.min(jnp.where(before, queue.left, start))
    stop = jnp.max(jnp.where(after, queue.right, stop))
    inside = queue.kept & (queue.left >= start) & (queue.right <= stop)
    count = jnp.sum(inside)
    order = jnp.argsort(jnp.where(inside, queue.left, jnp.inf))[:MAX_PANELS]
    used = jnp.arange(MAX_PANELS) < count
    edges = jnp.append(jnp.where(used, queue.left[order], stop), stop)
    return Layout(edges, count, jnp.where(used[:, None], queue.values[order], FLOOR))


def refine(
    function: LogFunction,
    seeds: Float[Array, " seeds"],
    resolution: ArrayLike = RESOLUTION,
    *,
    may_jump: bool = False,
) -> Layout:
    """Halve the panels between `seeds` until each resolves `function`. Not differentiated.

    With `may_jump`, a jump is found even where it falls between a panel's last node and its end.
    """
    resolution = frozen(resolution)

    def step(queue: _Queue) -> _Queue:
        ends = None
        if may_jump:
            ends = function((queue.nodes.reshape(BATCH, -1) @ legendre.TO_ENDS).ravel())
        return _advance(queue, *frozen((function(queue.nodes), ends)), resolution)

    queue = while_loop(lambda q: q.waiting, step, _start(frozen(seeds)))
    return _collect(queue, resolution)


@glue
def seeds_with(seeds: Array, kinks: Float[Array, " kinks"]) -> Array:
    """Add the finite `kinks`, and a seed past the outermost, where the function may jump to 0."""
    real = jnp.isfinite(kinks)
    past = jnp.stack([kinks.min() - 1, jnp.where(real, kinks, -jnp.inf).max() + 1])
    past = jnp.where(
        past * np.array([-1, 1]) > jnp.stack([-seeds.min(), seeds.max()]), past, seeds[0]
    )
    return jnp.concatenate([seeds, jnp.where(real, kinks, seeds[0]), past])


def following(edges: Float[Array, " edges"], kinks: Float[Array, " kinks"]) -> Array:
    """Let the edges that lie on `kinks` move with them, so that a moving jump has a derivative."""
    fixed = lax.stop_gradient(kinks)
    gaps = jnp.abs(edges[:, None] - fixed[None, :])
    on = (gaps <= MIN_WIDTH * (1 + jnp.abs(edges[:, None]))).astype(float)
    shifts = jnp.where(jnp.isfinite(kinks), kinks - fixed, 0.0)
    return edges + on @ shifts / jnp.maximum(on.sum(axis=1), 1)


@glue
def pinned(layout: Layout, kinks: Float[Array, " kinks"]) -> Layout:
    return layout._replace(edges=following(layout.edges, kinks))


@glue
def sample_points(layout: Layout) -> Float[Array, " panels*order"]:
    """The nodes. Those where the function is floored move to its peak, where it is harmless."""
    nodes = legendre.nodes_between(layout.edges[:-1], layout.edges[1:])
    peak = lax.stop_gradient(nodes.ravel()[jnp.argmax(layout.values)])
    return jnp.where(layout.values > FLOOR, nodes, peak).ravel()


@glue
def with_values(layout: Layout, values: Array) -> Layout:
    values = floored(values.reshape(layout.values.shape))
    return layout._replace(values=jnp.where(layout.values > FLOOR, values, FLOOR))


def resampled(layout: Layout, function: LogFunction) -> Layout:
    """The same layout, with values that carry the derivatives of `function`."""
    return with_values(layout, function(sample_points(layout)))
