"""A normalised log-density on the whole line, as polynomials on panels."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._jax import loops
from .._jax.indexing import rows_at
from .._jax.joining import concatenate, stack
from .._jax.kernels import glue
from .._jax.platform import on_accelerator
from .._jax.polynomials import derivative, horner
from .._jax.reductions import at_maximum
from .._jax.tracing import constant, frozen, on_host
from .._math import legendre
from .._math.logspace import LOG_ZERO, clamp, inverse
from .panels import DEPTH

OUTWARD = constant([-1.0, 1.0])
# Up to this many points, a comparison with every edge costs less than the steps of a bisection.
FEW_TO_LOCATE = 128
# The density has digits to spare until its logarithm is this close to the depth.
SPARE_DEPTH = 30.0
# This close to the depth, it has just the promised 1e-6.
LEAST_SPARE_DEPTH = 14.0


class Table(NamedTuple):
    """Panel i lies between edges i and i + 1; `powers` is its power series on [-1, 1].

    The first and the last of the `count` panels are aprons; the rest of the rows is padding.
    The density has an absolute error of exp(`depth`), and `error` in the measure of `tol`.
    `log_mass` is what was subtracted to normalise it.
    """

    edges: Float[Array, " panels+1"]
    powers: Float[Array, "panels order"]
    count: Int[Array, ""]  # type: ignore[assignment]
    error: Float[Array, ""]
    depth: Float[Array, ""]
    log_mass: Float[Array, ""]

    @property
    def capacity(self) -> int:
        return self.powers.shape[-2] - 2

    @property
    def was_found(self) -> Bool[Array, ""]:
        """False for a density that is NaN or out of range, and for all that is made from one."""
        return on_host(self.count) > 2

    @property
    def log_unit(self) -> Float[Array, ""]:
        """Masses are summed in this unit, which keeps those of deep tails within float64."""
        return log_unit(self.depth)

    @property
    def end_slopes(self) -> Float[Array, "2"]:
        """How fast the log-density falls at either end."""
        ends = stack([0, self.count - 1])
        return frozen(2 * jnp.abs(self.powers[ends, 1]) / jnp.diff(self.edges)[ends])

    def locate(self, w: Array) -> Int[Array, "..."]:
        return locate(self.edges, self.count, w)

    def ends(self, index: Int[Array, "..."]) -> Float[Array, "... 2"]:
        return rows_at(stack([self.edges[:-1], self.edges[1:]], axis=-1), index)

    def on_panel(self, index: Int[Array, "..."], w: Array) -> Array:
        return horner(rows_at(self.powers, index), place_between(self.ends(index), w)[0])

    def inner(self, w: Array) -> Array:
        """The tabulated values, held constant beyond the edges."""
        w = clamp(w, self.edges[0], self.edges[-1])
        return self.on_panel(self.locate(w), w)

    def log_density(self, w: Array) -> Array:
        """The tabulated values, and nothing beyond the edges."""
        return jnp.where((w >= self.edges[0]) & (w <= self.edges[-1]), self.inner(w), LOG_ZERO)

    def slope(self, w: Array) -> Array:
        index = self.locate(w)
        t, scale = place_between(self.ends(index), clamp(w, self.edges[0], self.edges[-1]))
        return horner(derivative(rows_at(self.powers, index)), t) * scale

    def samples(self) -> tuple[Float[Array, "panels order"], Float[Array, "panels order"]]:
        """The nodes of every panel, and the log-density there."""
        values = self.powers @ np.vander(legendre.NODES, increasing=True).T
        return legendre.nodes_between(self.edges[:-1], self.edges[1:]), values

    def peak(self) -> Float[Array, ""]:
        """The node with the highest density."""
        nodes, values = frozen(self).samples()
        return at_maximum(values.ravel(), nodes.ravel())[1]

    def seeds(self, number: int) -> Float[Array, " number"]:
        """An even choice of the edges, which crowd where the density has detail."""
        shares = np.linspace(0, 1, number)
        return rows_at(self.edges, jnp.round(shares * self.count.astype(float)).astype(int))

    def landmarks(self) -> Float[Array, " 17"]:
        """Edges on both sides of the peak, and the peak in the middle."""
        peak, shares = self.peak(), np.linspace(0, 1, 8)
        panel, count = self.locate(peak).astype(float), self.count.astype(float)
        places = jnp.round(stack([shares * panel, panel + 1 + shares * (count - panel - 1)]))
        left, right = self.edges[places.astype(int)]
        return concatenate([left, peak[None], right])

    def affine(self, factor: Array, offset: Array) -> "Table":
        """The table of factor * w + offset."""
        edges, powers = _affine(self.edges, self.powers, self.count, factor, offset)
        return self._replace(edges=edges, powers=powers)

    def padded(self, capacity: int) -> "Table":
        """The same table, or batch of tables, with room for `capacity` panels."""
        if capacity == self.capacity:
            return self
        rows = [(0, 0)] * (self.edges.ndim - 1) + [(0, capacity - self.capacity)]
        return self._replace(
            edges=jnp.pad(self.edges, rows, mode="edge"),
            powers=jnp.pad(self.powers, [*rows, (0, 0)], mode="edge"),
        )


def place_between(ends: Float[Array, "... 2"], w: Array) -> tuple[Array, Array]:
    """The place of `w` in its panel, from -1 to 1, and the derivative of that."""
    left, scale = ends[..., 0], 2 * inverse(ends[..., 1] - ends[..., 0])
    return (w - left) * scale - 1, scale


def locate(edges: Float[Array, " panels+1"], count: Array, w: Array) -> Int[Array, "..."]:
    """The panel of each point. On a CPU, a bisection is as short as `count` allows."""
    edges, w = frozen((edges, w))
    if w.size <= FEW_TO_LOCATE:
        is_passed = edges.reshape(*(1,) * w.ndim, -1) <= w[..., None]
        passed = is_passed.astype(float) @ (np.arange(edges.size) > 0).astype(float)
        return jnp.minimum(passed.astype(int), count - 1).astype(jnp.int32)
    last = jnp.asarray(count - 1, jnp.int32)
    steps, first = (
        2 ** np.arange(len(edges).bit_length(), dtype=np.int32),
        jnp.zeros(w.shape, jnp.int32),
    )

    def halve(step: Array, index: Array) -> tuple[Array, Array]:
        higher = jnp.minimum(index + step, last)
        return step >> 1, jnp.where(w >= rows_at(edges, higher), higher, index)

    if on_accelerator():
        return loops.repeat(steps.size, lambda _, state: halve(*state), (steps[-1], first))[1]
    longest = 1 << (jnp.sum(last >= steps, dtype=jnp.int32) - 1)
    return loops.while_loop(lambda s: s[0] > 0, lambda s: halve(*s), (longest, first))[1]


def level_at(depth: Array, height: ArrayLike) -> Array:
    """The level `height` above the depth. A shallow table has less to spare."""
    return depth + height * jnp.minimum(depth / DEPTH, 1.0) ** 2


def least_trusted(depth: Array) -> Array:
    """The lowest log-density for which the promises hold."""
    return jnp.maximum(level_at(depth, SPARE_DEPTH), depth + LEAST_SPARE_DEPTH)


def log_unit(depth: ArrayLike) -> Float[Array, ""]:
    return jnp.minimum((depth - DEPTH) / 2, 0.0)


@glue(shared=True)
def _affine(
    edges: Array, powers: Array, count: Array, factor: Array, offset: Array
) -> tuple[Array, Array]:
    place, degree = np.arange(edges.size), np.arange(legendre.ORDER)[None, :]
    rises, mirrored = factor > 0, jnp.maximum(count - place, 0)
    edges = factor * rows_at(edges, jnp.where(rises, place, mirrored)) + offset
    powers = rows_at(powers, jnp.where(rises, place[:-1], jnp.maximum(mirrored[:-1] - 1, 0)))
    signs = jnp.where(rises, 1.0, (-1.0) ** degree)
    return edges, powers * signs - jnp.where(degree == 0, jnp.log(jnp.abs(factor)), 0.0)
