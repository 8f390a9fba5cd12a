"""Integrals against a law."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Bool, Float

from .._jax.compiling import evaluate, glue, kernel, kernel_for
from .._math import legendre
from .._math.logspace import clamp, safe_log, smaller
from .._math.quadrature import ACCEPT, integrate
from .._tables.support import Support
from .._tables.tails import OUTWARD
from .law import Law

# Where the density is exact, or the integrand is harmless, integrals go on to about exp(-300).
DEEP_LEVEL = -300.0
# ... but not past x = exp(300), so that x**2 inside an integrand stays finite.
DEEP_LOG_X = 300.0
_DEEP_TRIALS = 2.0 ** (np.arange(24) / 3)
# The tails are extrapolated from steps over which the density falls by exp(-this).
STEP_DROP = 4.0
# x stays a normal number, so that log(x) and 1 / x are finite.
X_RANGE = (1e-305, 1e305)
# A smaller mass beyond that range is no more than the tails that are extrapolated anyway.
UNSEEN = 1e-25
MAX_POINTS = 128

Converged = tuple[Array, Bool[Array, ""]]


@glue
def _mesh(law: Law, points: Array, deep: ArrayLike) -> tuple[Array, Array, Array]:
    table, support, tails = law.table, law.outline.support, law.table.tails
    trials = tails.start[:, None] + (OUTWARD / tails.slope)[:, None] * _DEEP_TRIALS[None, :]
    usable = deep & (tails.log_density(trials) > DEEP_LEVEL)
    usable &= jnp.abs(support.log_point(trials)) < DEEP_LOG_X
    trials = jnp.where(usable, trials, tails.start[:, None])
    low, high = lax.stop_gradient((trials[0].min(), trials[1].max()))
    breaks = jnp.append(clamp(table.edges, low, high), jnp.stack([low, high]))
    points = jnp.append(points, law.outline.kinks.at)
    w = support.coordinate(points)[0]
    movable = jnp.where(support.contains(points) & (w > low) & (w < high), w, low)
    return breaks, movable, smaller(STEP_DROP / tails.slope, (high - low) / 8)


def integrate_law(
    law: Law,
    integrand: Callable[[Array], Array],
    points: Float[Array, " points"] | None = None,
    *,
    deep: bool,
    floor: ArrayLike = 0.0,
) -> Converged:
    """The integral of `integrand(w)`, which includes the density, with breaks at x = `points`."""
    points = jnp.zeros(0) if points is None else points
    return integrate(integrand, *_mesh(law, points, jnp.asarray(deep)), floor)


@kernel
def _points(support: Support, w: Array) -> Array:
    return clamp(support.point(w), *X_RANGE)


@kernel
def _weighted(values: Array, log_density: Array) -> Array:
    weight = jnp.expand_dims(jnp.exp(log_density), range(1, values.ndim))
    values = values.astype(jnp.result_type(values, weight))
    return jnp.where(weight > 0, values, 0) * weight


@glue
def _out_of_range(law: Law) -> tuple[Float[Array, "2"], Float[Array, "4"]]:
    """The mass beyond either end of `X_RANGE`, and two points near each end that has any."""
    nodes, values = law.table.samples()
    mass = jnp.diff(law.table.edges)[:, None] * jnp.exp(values) * legendre.WEIGHTS[None] / 2
    log_x, ends = law.outline.support.log_point(nodes), np.log(X_RANGE)
    masses = jnp.stack([jnp.sum(mass * (log_x < ends[0])), jnp.sum(mass * (log_x > ends[1]))])
    near_ends = ends[:, None] * np.array([[1.0, 0.5]])
    ordinary = jnp.clip(log_x.ravel()[jnp.argmax(values)], *ends)
    return masses, jnp.exp(jnp.where(masses[:, None] > UNSEEN, near_ends, ordinary)).ravel()


@glue
def _is_settled(masses: Array, values: Array, total: Array) -> Bool[Array, ""]:
    """Whether `u` has stopped changing before x leaves the range of float64."""
    ends = values.astype(total.dtype).reshape(2, 2, -1)
    doubt = masses @ jnp.abs(ends[:, 0] - ends[:, 1])
    return jnp.all(doubt <= ACCEPT * jnp.abs(total).ravel())


def expect(
    law: Law,
    density: Partial,
    u: Callable[[Array], Array],
    points: Float[Array, " points"] | None = None,
    *,
    deep: bool,
    floor: ArrayLike = 0.0,
) -> Converged:
    """E[u(X)] for a function `u` of one number."""

    def of_many(x: Array) -> Array:
        return jax.vmap(lambda one: jnp.asarray(u(one)))(x)

    def integrand(w: Array) -> Array:
        return _weighted(of_many(_points(law.outline.support, w)), evaluate(density, w))

    value, converged = integrate_law(law, integrand, points, deep=deep, floor=floor)
    masses, probes = _out_of_range(lax.stop_gradient(law))
    converged &= _is_settled(masses, *lax.stop_gradient((of_many(probes), value)))
    atom = law.outline.atom
    if atom.is_absent():
        return value, converged
    ordinary = _points(law.outline.support, lax.stop_gradient(law.table.seeds(3)[1]))
    at = jnp.where(atom.exists, atom.at, ordinary)
    on_atom = _weighted(of_many(at[None]), atom.log_mass[None])[0]
    return jnp.exp(atom.log_rest) * value + on_atom, converged & ~jnp.isnan(on_atom).any()


@kernel
def integrated_log_moment(
    law: Law, density: Partial, k: Float[Array, ""], deep: ArrayLike
) -> Converged:
    """log E[X**k], for an order that exists."""
    support, atom = law.outline.support, law.outline.atom
    nodes, values = law.table.samples()
    top = lax.stop_gradient(jnp.max(values + k * support.log_point(nodes)))

    def integrand(w: Array) -> Array:
        return jnp.exp(density(w) + k * support.log_point(w) - top)

    value, converged = integrate(integrand, *_mesh(law, jnp.zeros(0), deep))
    on_atom = jnp.where(atom.exists, atom.log_mass + k * safe_log(atom.at), atom.log_mass)
    return jnp.logaddexp(jnp.log(value) + top + atom.log_rest, on_atom), converged


@kernel_for("order")
def interpolation_weights(law: Law, nodes: Float[Array, " n"], order: int) -> tuple[Array, Array]:
    """The expectations of the local Lagrange polynomials, and the mass outside the nodes."""
    (_, support, atom, _), table = law.outline, law.table
    cuts = jnp.where(support.contains(nodes), support.coordinate(nodes)[0], table.edges[0])
    edges = jnp.sort(jnp.append(table.edges, clamp(cuts, table.edges[0], table.edges[-1])))
    w = legendre.nodes_between(edges[:-1], edges[1:]).ravel()
    mass = (jnp.diff(edges)[:, None] * legendre.WEIGHTS[None] / 2).ravel() * jnp.exp(table.inner(w))
    mass = jnp.append(mass * jnp.exp(atom.log_rest), jnp.exp(atom.log_mass))
    x = jnp.append(_points(support, w), atom.at)
    outside, x = (x < nodes[0]) | (x > nodes[-1]), clamp(x, nodes[0], nodes[-1])
    first = jnp.clip(jnp.searchsorted(nodes, x) - (order + 1) // 2, 0, nodes.size - order)
    stencil = first[:, None] + np.arange(order)[None, :]
    near, same = nodes[stencil], np.eye(order, dtype=bool)[None]
    gaps = jnp.where(same, 1.0, near[:, :, None] - near[:, None, :])
    lagrange = jnp.where(same, 1.0, (x[:, None] - near)[:, None, :] / gaps).prod(axis=2)
    return jnp.zeros_like(nodes).at[stencil].add(mass[:, None] * lagrange), mass @ outside
