"""A normalised log-density on the whole line, as polynomials on panels."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float, Int

from .._jax.compiling import FEW_POINTS, evaluate, glue, is_traced
from .._jax.control import if_any, undifferentiated
from .._jax.polynomials import values_at
from .._math import legendre
from .._math.logspace import clamp, larger
from . import panels
from .panels import MAX_PANELS, RESOLUTION, Layout
from .tails import OUTWARD, Tails, fit_tails, least_slope

# One straight panel at each end falls this much further, so that a convolution meets no cliff.
APRON_DROP = 36.0
# A rougher panel holds a jump, where a polynomial would overshoot. Its mean stands in.
UNRESOLVED = 0.3
# The interpolation error is the first omitted coefficient, at most about half the roughness.
ERROR_PER_ROUGHNESS = 0.5
# Down to this level (a tail of 1e-20), a log error of 1e-6 counts as 1e-10 in `error`.
PROMISED_LEVEL, TAIL_WEIGHT = -50.0, 1e-4
# A share of 0 that is differentiated becomes this: under the promised tails, yet 19 powers of e
# above the start of the continuation, so that the table holds what it multiplies.
TINY_SHARE = 1e-22
# Seeds for a density with one peak, in its widths. They reach the tails of shapes down to 1e-4.
_RUNGS = np.array([1.5, 4.0, 8.0, 16.0, 64.0, 512.0, 8192.0, 131072.0])
LADDER = np.concatenate([-_RUNGS[::-1], [0.0], _RUNGS])
# Up to this many points, a comparison with every edge costs less than the steps of a bisection.
FEW_TO_LOCATE = 64
# Not a Python float, whose weak type would compile `_finish` a second time.
NO_ERROR = np.float64(0.0)


class Table(NamedTuple):
    """Panel i lies between edges i and i + 1; `powers` is its power series on [-1, 1]."""

    edges: Float[Array, " panels+1"]
    powers: Float[Array, "panels order"]
    count: Int[Array, ""]  # type: ignore[assignment]
    tails: Tails
    error: Float[Array, ""]

    def locate(self, w: Array) -> Int[Array, "..."]:
        """The panel of each point. For many, a bisection is as short as `count` allows."""
        edges, w = lax.stop_gradient((self.edges, w))
        if w.size <= FEW_TO_LOCATE:
            ends = edges[1:].reshape(*(1,) * w.ndim, -1)
            passed = (ends <= w[..., None]).astype(float) @ np.ones(ends.size)
            return jnp.minimum(passed, self.count - 1).astype(jnp.int32)
        bits = 32 - lax.clz(jnp.asarray(self.count - 1, jnp.int32))

        def halve(step: Array, index: Array) -> Array:
            higher = jnp.minimum(index + (1 << (bits - 1 - step)), self.count - 1).astype(jnp.int32)
            return jnp.where(w >= edges[higher], higher, index)

        return lax.fori_loop(jnp.int32(0), bits, halve, jnp.zeros(jnp.shape(w), jnp.int32))

    def ends(self, index: Int[Array, "..."]) -> Float[Array, "... 2"]:
        return jnp.stack([self.edges[:-1], self.edges[1:]], axis=-1)[index]

    def _local(self, index: Array, w: Array) -> tuple[Array, Array]:
        ends = self.ends(index)
        left, scale = ends[..., 0], 2 / (ends[..., 1] - ends[..., 0])
        return (w - left) * scale - 1, scale

    def on_panel(self, index: Int[Array, "..."], w: Array) -> Array:
        return legendre.horner(self.powers[index], self._local(index, w)[0])

    def across_panel(self, index: Int[Array, "*rows"], w: Float[Array, "*rows points"]) -> Array:
        """As `on_panel`, with a cheaper derivative for many points to a panel."""
        return values_at(self.powers[index], self._local(index[..., None], w)[0])

    def inner(self, w: Array) -> Array:
        """The tabulated values, held constant beyond the edges."""
        w = clamp(w, self.edges[0], self.edges[-1])
        return self.on_panel(self.locate(w), w)

    def inner_with_slope(self, w: Array) -> tuple[Array, Array]:
        index = self.locate(w)
        t, scale = self._local(index, clamp(w, self.edges[0], self.edges[-1]))
        powers = self.powers[index]
        return legendre.horner(powers, t), scale * legendre.horner(legendre.derivative(powers), t)

    def beyond(self, w: Array) -> Array:
        return (w < self.tails.start[0]) | (w > self.tails.start[1])

    def log_density(self, w: Array) -> Array:
        beyond, inner = self.beyond(w), self.inner(w)

        def continued() -> Array:
            return jnp.where(beyond, self.tails.log_density(w), inner)

        return continued() if w.size <= FEW_POINTS else if_any(beyond, continued, inner)

    def samples(self) -> tuple[Float[Array, "panels order"], Float[Array, "panels order"]]:
        """The nodes of every panel, and the log-density there."""
        values = self.powers @ np.vander(legendre.NODES, increasing=True).T
        return legendre.nodes_between(self.edges[:-1], self.edges[1:]), values

    def with_steady_mass(self) -> "Table":
        """The same table, with a derivative that leaves its mass exactly as it is."""
        log_mass = jnp.log(mass_of(Layout(self.edges, self.count, self.samples()[1])))
        return self._replace(
            powers=self.powers.at[:, 0].add(lax.stop_gradient(log_mass) - log_mass)
        )

    def seeds(self, number: int) -> Float[Array, " number"]:
        """An even choice of the edges, which crowd where the density has detail."""
        return self.edges[jnp.round(np.linspace(0, 1, number) * self.count).astype(int)]

    def affine(self, factor: ArrayLike, offset: ArrayLike) -> "Table":
        """The table of factor * w + offset."""
        return _affine(self, jnp.asarray(factor, float), jnp.asarray(offset, float))


@glue
def _affine(table: Table, factor: Array, offset: Array) -> Table:
    place = jnp.arange(table.edges.size)
    mirrored = jnp.maximum(table.count - place, 0)
    flipped = table.powers[jnp.maximum(mirrored[:-1] - 1, 0)]
    flipped *= (-1.0) ** np.arange(legendre.ORDER)[None, :]
    edges = factor * jnp.where(factor > 0, table.edges, table.edges[mirrored]) + offset
    powers = jnp.where(factor > 0, table.powers, flipped).at[:, 0].add(-jnp.log(jnp.abs(factor)))
    return table._replace(edges=edges, powers=powers, tails=table.tails.affine(factor, offset))


def _with_aprons(layout: Layout, powers: Array) -> tuple[Array, Array]:
    edges, last = layout.edges, layout.count - 1
    ends, outer = jnp.stack([edges[0], edges[-1]]), jnp.stack([powers[0], powers[last]])
    widths = jnp.stack([edges[1] - edges[0], edges[-1] - edges[last]])
    level = legendre.horner(outer, OUTWARD)
    decay = -OUTWARD * legendre.horner(legendre.derivative(outer), OUTWARD) * 2 / widths
    decay = larger(decay, least_slope(layout, ends))
    length = lax.stop_gradient(APRON_DROP / decay)
    half_drop, far = decay * length / 2, ends + OUTWARD * length
    aprons = jnp.zeros_like(outer).at[:, 0].set(level - half_drop)
    aprons = aprons.at[:, 1].set(-OUTWARD * half_drop)
    place = jnp.arange(MAX_PANELS + 3)
    edges = jnp.where(place > last + 2, far[1], jnp.concatenate([far[:1], edges, far[1:]]))
    powers = jnp.concatenate([aprons[:1], powers, aprons[1:]])
    return edges, jnp.where(place[:-1, None] > last + 1, aprons[1:], powers)


def mass_of(layout: Layout) -> Float[Array, ""]:
    return jnp.diff(layout.edges) @ (jnp.exp(layout.values) @ legendre.WEIGHTS) / 2


def finish(
    layout: Layout,
    inherited_error: ArrayLike = NO_ERROR,
    resolution: ArrayLike = RESOLUTION,
    *,
    keeps_mass: bool = False,
) -> Table:
    """Turn samples of a log-density into a table, with its error in the measure of `tol`.

    With `keeps_mass` the mass has no derivative, so a gradient involves only the panels it reads.
    """
    return _finish(layout, inherited_error, resolution, np.bool_(keeps_mass))


@glue
def _finish(
    layout: Layout, inherited_error: ArrayLike, resolution: ArrayLike, keeps_mass: ArrayLike
) -> Table:
    mass = mass_of(layout)
    mass = jnp.where(keeps_mass, lax.stop_gradient(mass), mass)
    values = layout.values - jnp.log(mass)
    series, top = legendre.legendre_series(values), jnp.max(values, axis=1)
    rough = legendre.roughness(series)
    mean = jnp.log(jnp.exp(values) @ legendre.WEIGHTS / 2)
    flat = jnp.zeros_like(series).at[:, 0].set(mean)
    powers = legendre.power_series(jnp.where(rough[:, None] > UNRESOLVED, flat, series))

    in_tail = (top > PROMISED_LEVEL) & (rough > panels.allowed_roughness(top, resolution))
    weight = jnp.maximum(jnp.exp(top - jnp.max(top)), jnp.where(in_tail, TAIL_WEIGHT, 0.0))
    own_error = jnp.maximum(ERROR_PER_ROUGHNESS * jnp.max(rough * weight), jnp.abs(mass - 1))
    error = lax.stop_gradient(jnp.hypot(own_error, inherited_error))

    edges, powers = _with_aprons(layout, powers)
    table = Table(edges, powers, layout.count + 2, Tails(*(OUTWARD,) * 5), error)
    return table._replace(tails=fit_tails(layout, edges, table.inner_with_slope))


@undifferentiated
def find_layout(log_density: Partial, seeds: Array) -> Layout:
    return panels.refine(partial(evaluate, log_density), seeds)


def tabulate(
    log_density: Partial,
    seeds: Float[Array, " seeds"],
    kinks: Float[Array, " kinks"] | None = None,
    inherited_error: ArrayLike = NO_ERROR,
) -> Table:
    """The differentiable table of a log-density that is cheap to evaluate."""
    if kinks is None:
        layout = find_layout(log_density, seeds)
    else:
        layout = panels.pinned(find_layout(log_density, panels.seeds_with(seeds, kinks)), kinks)
    if is_traced(log_density, kinks):
        layout = panels.resampled(layout, partial(evaluate, log_density))
    return finish(layout, inherited_error)
