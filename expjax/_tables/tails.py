"""The continuation of a log-density beyond the range that is tabulated."""

from functools import reduce
from operator import mul
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._jax import loops
from .._jax.control import FEW_POINTS, if_any, recomputed
from .._jax.derivatives import by_jacobian, in_few_numbers, remembered, slope_of
from .._jax.indexing import rows_at
from .._jax.joining import append, stack
from .._jax.kernels import glue
from .._jax.polynomials import monomials
from .._jax.reductions import maxima
from .._jax.tracing import constant, frozen
from .._math import legendre
from .._math.logspace import clamp, inverse, log_of_large
from .table import OUTWARD, SPARE_DEPTH, Table, level_at, place_between

# The continuation starts where the log-density is the first of these above the depth: by default
# at a tail probability near 1e-30. The second shows how its curvature grows. Levels, unlike panel
# edges, move smoothly with the parameters.
HEIGHTS = SPARE_DEPTH + np.array([0.0, 18.0])
# From the nearest node, this many Newton steps reach rounding error.
NEWTON_STEPS = 5
# The next node may lie in the next panel, but by less than this share of this one.
MOST_OVERHANG = 0.01
# A search that converges ends far closer to its level than this.
MISSED_LEVEL = 0.1
# Curvature below this share of the squared slope is noise on a power law, and sets no growth.
CURVATURE_NOISE = 1e-8
# The growth over the distance between two levels is at least this, so that it can be divided by.
LEAST_GROWTH = 1e-7
# Past exp(600) the continuation falls only linearly, so that it stays finite.
MAX_GROWTH = 600.0
# A tail that ends at a cliff, or in an inner piece, says nothing of what lies further out. Unless
# it steepens, and is too steep already for any common moment, it falls there as a normal one does.
STEEP, NORMAL_GROWTH = 32.0, 2.0
# A short Gauss-Laguerre rule integrates a formula's tail to about 1e-10, since past the table
# the density is within a few percent of an exponential over its decay length.
_LAGUERRE_NODES, _LAGUERRE_WEIGHTS = np.polynomial.laguerre.laggauss(10)
# Below this log-density the rule's correction is under 1e-8, and so is the rounding that swamps it.
LEADING_ORDER_BELOW = -1e8


# From a power series to those of its first derivatives.
_DERIVATIVES = np.array(
    [np.linalg.matrix_power(np.diag(np.arange(1.0, legendre.ORDER), -1), k) for k in range(4)]
)


class Extended(NamedTuple):
    """A table between the two points `start`, and the log-density `far` outside them.

    `far_mass(w, upper)` gives `far(w)`, and the log of the ratio of the mass beyond w to that.
    `far_drop(w, upper)` is the log of the ratio of that mass to the one beyond `start`, or else 0.
    `is_exact` says that `far` is a formula, and not a guess from the table.
    """

    table: Table
    start: Float[Array, "2"]
    far: Partial
    far_mass: Partial
    far_drop: Partial
    is_exact: Bool[Array, ""]

    def beyond(self, w: Array) -> Bool[Array, "..."]:
        return (w < self.start[0]) | (w > self.start[1])

    def log_density(self, w: Array) -> Array:
        beyond, inner = self.beyond(w), self.table.inner(w)

        def far() -> Array:
            return jnp.where(beyond, self.far(w), inner)

        return far() if w.size <= FEW_POINTS else if_any(beyond, recomputed(far), inner)


class Unextended(NamedTuple):
    """A table within its `trusted_range`. Its readers mark all beyond as not covered."""

    table: Table
    start: Float[Array, "2"]
    is_exact: Bool[Array, ""] = constant(False, bool)

    def log_density(self, w: Array) -> Array:
        return self.table.inner(w)


Readable = Extended | Unextended


def _on_side(tails: Float[Array, "2 5"], upper: Array) -> list[Array]:
    low, high = jnp.unstack(tails)
    return [
        jnp.where(upper, *pair) for pair in zip(jnp.unstack(high), jnp.unstack(low), strict=True)
    ]


def _continuation_terms(tails: Float[Array, "2 5"], w: Array, upper: Array) -> tuple[Array, ...]:
    """The log-density, and how fast it falls and how fast that grows, going outwards.

    At the distance d past its start it is level - line * d - bend * expm1(growth * d). That is
    the form of Gamma tails, and in the limit of power and lognormal ones.
    """
    start, level, line, bend, growth = _on_side(tails, upper)
    distance = clamp(jnp.where(upper, w - start, start - w), 0.0, np.inf)
    excess = jnp.expm1(clamp(growth * distance, -np.inf, MAX_GROWTH))
    rate = bend * growth * (1 + excess)
    return level - line * distance - bend * excess, line + rate, rate * growth


@in_few_numbers
def _continuation(tails: Float[Array, "2 5"], w: Array) -> Array:
    return _continuation_terms(tails, w, w > (tails[0, 0] + tails[1, 0]) / 2)[0]


def _log_run(decay: Array, steepening: Array) -> Array:
    """The log of the mass beyond a point over the density there."""
    # Two terms of the asymptotic series are closer than the continuation itself is.
    return -log_of_large(decay + steepening * inverse(decay))


def _continued_mass(tails: Float[Array, "2 5"], w: Array, upper: Array) -> tuple[Array, Array]:
    level, decay, steepening = _continuation_terms(tails, w, upper)
    return level, _log_run(decay, steepening)


@in_few_numbers
def _continued_drop(tails: Float[Array, "2 5"], w: Array, upper: Array) -> Array:
    start, level, line, bend, growth = _on_side(tails, upper)
    at_start = level + _log_run(line + bend * growth, bend * growth**2)
    drop = jnp.add(*_continued_mass(tails, w, upper)) - at_start
    return jnp.where(jnp.where(upper, w > start, w < start), drop, 0.0)


def _formula_drop(density: Partial, start: Float[Array, "2"], w: Array, upper: Array) -> Array:
    beyond = jnp.where(upper, w > start[1], w < start[0])
    w = jnp.where(beyond, w, jnp.where(upper, start[1], start[0]))
    sides = append(np.array([False, True]), upper)
    masses = jnp.add(*_formula_mass(density, append(start, w), sides))
    return jnp.where(beyond, masses[2:] - jnp.where(upper, masses[1], masses[0]), 0.0)


def _formula_mass(density: Partial, w: Array, upper: Array) -> tuple[Array, Array]:
    slope = slope_of(density, w)
    decay = jnp.where(jnp.isfinite(slope) & (slope != 0), jnp.abs(slope), 1.0)
    steps = (jnp.where(upper, 1.0, -1.0) / decay)[:, None] * np.append(0.0, _LAGUERRE_NODES)[None]
    values = density((w[:, None] + steps).ravel()).reshape(steps.shape)
    level, excess = values[:, 0], values[:, 1:] - values[:, :1] + _LAGUERRE_NODES[None]
    deep = ~(level > LEADING_ORDER_BELOW)
    correction = jnp.exp(jnp.where(deep[:, None], 0.0, excess)) @ _LAGUERRE_WEIGHTS
    return level, jnp.log(correction / decay)


class _Crossings(NamedTuple):
    """On either side, the outermost points with some levels of the log-density.

    No point has a level where the density jumps past it. The node beyond stands in.
    """

    w: Float[Array, "2 levels"]
    level: Float[Array, "2 levels"]
    terms: Float[Array, "2 levels 4"]
    panel: Int[Array, "2 levels"]
    found: Bool[Array, "2 levels"]


def _local_taylor(powers: Array, t: Float[Array, "2 levels"]) -> Float[Array, "2 levels 4"]:
    """Some power series, and their first derivatives."""
    rows = jnp.einsum("slk,tkj->sltj", powers, _DERIVATIVES)
    return jnp.sum(rows * monomials(t[..., None], legendre.ORDER), axis=-1)


def _taylor(table: Table, panel: Array, t: Array, half_width: Array) -> Float[Array, "2 levels 4"]:
    """The polynomial of each panel and its first derivatives, taken outwards."""
    step, order = (half_width * OUTWARD[:, None])[..., None], np.arange(4)[None, None]
    steps = reduce(mul, [jnp.where(order > k, step, 1.0) for k in range(3)])
    return _local_taylor(rows_at(table.powers, panel), t) / steps


def _crossings(table: Table, heights: ArrayLike) -> _Crossings:
    levels, outward = level_at(table.depth, heights)[None, :], np.array([[-1], [1]])
    nodes, values = (field.ravel() for field in table.samples())
    place, above = np.arange(float(nodes.size))[None], values[None] > levels.T
    ends = maxima(*(jnp.where(above, sign * place, -nodes.size) for sign in OUTWARD))
    last = outward * jnp.where(outward < 0, ends[0][None], ends[1][None]).astype(int)
    last, beyond = (jnp.clip(index, 0, nodes.size - 1) for index in (last, last + outward))
    panel, node = lax.div(last, legendre.ORDER), lax.rem(last, legendre.ORDER)
    powers, reach = rows_at(table.powers, panel), 1 + 2 * MOST_OVERHANG

    def newton(_: Array, t: Array) -> Array:
        value, slope = jnp.unstack(_local_taylor(powers, t), axis=-1)[:2]
        return jnp.clip(t - (value - levels) / slope, -reach, reach)

    t = loops.repeat(NEWTON_STEPS, newton, rows_at(legendre.NODES, node))
    left, right = jnp.unstack(table.ends(panel), axis=-1)
    terms = _taylor(table, panel, t, (right - left) / 2)
    found = jnp.abs(terms[..., 0] - levels) < MISSED_LEVEL
    node, value = jnp.unstack(rows_at(stack([nodes, values], axis=1), beyond), axis=-1)
    w = jnp.where(found, left + (right - left) * (t + 1) / 2, node)
    terms = jnp.where(found[..., None], terms, 0.0)
    return _Crossings(w, jnp.where(found, levels, value), terms, panel, found)


@glue(shared=True)
def _start_of_tails(table: Table) -> Float[Array, "2"]:
    return _crossings(table, HEIGHTS[:1]).w[:, 0]


@glue(shared=True)
def trusted_range(table: Table) -> Float[Array, "2"]:
    """The outermost nodes before the tails start. It compiles far less than that start does."""
    nodes, values = table.samples()
    trusted = values > level_at(table.depth, HEIGHTS[0])
    outward = stack(maxima(*(jnp.where(trusted, s * nodes, -jnp.inf).ravel() for s in OUTWARD)))
    return jnp.where(outward > -jnp.inf, OUTWARD * outward, table.edges[:: table.edges.size - 1])


def _moved_crossings(args: tuple) -> Float[Array, "2 levels 3"]:
    """Something with the derivatives of the crossings, and of the slope and curvature there."""
    (table, crossings), known = args, args[1].terms
    t, scale = place_between(table.ends(crossings.panel), crossings.w)
    terms = _taylor(table, crossings.panel, t, 1 / scale)[..., :3]
    outwards = -terms[..., :1] / jnp.where(crossings.found[..., None], known[..., 1:2], 1.0)
    first = np.arange(3)[None, None] == 0
    moved = jnp.where(first, OUTWARD[:, None, None] * outwards, terms + known[..., 1:] * outwards)
    return jnp.where(crossings.found[..., None], moved, 0.0)


def _shape_of_tails(
    points: Float[Array, "2 levels 3"], level: Array, room: Float[Array, "2"], lift: Array
) -> Float[Array, "2 5"]:
    """The numbers for `_continuation_terms`, from the place, slope and curvature of the
    crossings. Those hold only over the `room`, past which each `lift` gives another guess."""
    (start, slope, outer), (inside, _, inner) = jnp.moveaxis(points, 0, -1)
    # A table that stops at a cliff or in noise still falls by a power of e over its length.
    decay = clamp(-slope, frozen(1 / (start[1] - start[0])), np.inf)
    outer, inner = (clamp(-curvature, 0.0, np.inf) for curvature in (outer, inner))
    noise = CURVATURE_NOISE * decay**2
    gap = OUTWARD * (start - inside)
    gap = jnp.where(gap > 0, gap, 1.0)
    per_inner, per_gap = inverse(
        jnp.where(np.array([[True], [False]]), (inner + noise)[None], gap[None])
    )
    change = jnp.log((outer + noise) * per_inner)
    change = jnp.where(jnp.abs(change) > LEAST_GROWTH, change, LEAST_GROWTH)
    length = gap * inverse(change)
    ends = (room < np.inf) & ((decay < STEEP) | (change <= LEAST_GROWTH))
    rate, room = jnp.where(ends, 0.0, outer * length), jnp.where(ends, room, 0.0)
    growth = 1 / jnp.maximum(1 / NORMAL_GROWTH, 2 * room / MAX_GROWTH)
    bend = jnp.where(ends, (1 + lift) * jnp.exp(-growth * room), rate * length)
    growth = jnp.where(ends, growth, change * per_gap)
    return stack([start, level, decay - rate, bend, growth], axis=1)


@glue(shared=True)
def _fit_tails(
    table: Table, starts: Float[Array, " pieces"], lift: Array
) -> tuple[Float[Array, "2"], Float[Array, "2 5"]]:
    crossings = _crossings(frozen(table), HEIGHTS + lift)
    is_place = np.arange(3)[None, None] == 0
    points = jnp.where(is_place, crossings.w[..., None], crossings.terms[..., :3])
    points = remembered(_moved_crossings, (table, crossings), points)
    ahead = OUTWARD[:, None] * (starts[None] - crossings.w[:, :1])
    room = jnp.min(jnp.where(ahead > 0, ahead, np.inf), axis=1)
    room = jnp.where(crossings.found[:, 0], room, 0.0)
    tails = by_jacobian(_shape_of_tails, points, crossings.level[:, 0], room, lift)
    return tails[:, 0], tails


def continued(table: Table, starts: Float[Array, " pieces"], lift: float = 0.0) -> Extended:
    """A table with tails that match its slopes, starting `lift` higher than they need to.

    `starts` are those of its pieces.
    """
    start, tails = _fit_tails(table, frozen(starts), constant(lift))
    return Extended(
        table,
        start,
        Partial(_continuation, tails),
        Partial(_continued_mass, tails),
        Partial(_continued_drop, tails),
        constant(False, bool),
    )


def with_formula(table: Table, density: Partial, is_exact: Array) -> Extended:
    """A table whose tails are those of the `density` that it was made from."""
    start = _start_of_tails(frozen(table))
    mass, drop = Partial(_formula_mass, density), Partial(_formula_drop, density, start)
    return Extended(table, start, density, mass, drop, is_exact)
