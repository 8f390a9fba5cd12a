"""Adaptive Gauss quadrature over the whole line that knows when it has failed."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact, Int

from .._jax.control import while_loop
from .._jax.joining import append, concatenate
from .._jax.kernels import glue, kernel
from .._jax.reductions import running_total
from .._jax.tracing import frozen
from . import legendre

# Panels beyond those given: room for some jumps (40 halvings each) or about 120 more waves.
SPARE_PANELS = 242
MAX_ROUNDS = 60
# Both are relative to the integral of the absolute value. The estimate is the roughness of the
# integrand, which is far above the error of a Gauss rule wherever the integrand is smooth.
AIM, ACCEPT = 1e-10, 1e-8
# A guide under this share of the integrand may be mere rounding, and is not asked for all digits.
LEAST_GUIDE = 1e-4
_UNSEEN_SHARE = (1 - legendre.NODES[-1]) / 2
# Steps beyond each end: three to extrapolate the tail from, and the rest to see it rise again.
_OUTSIDE = np.concatenate([[-2.0, -1.0, 0.0], 2.0 ** np.arange(1, 12)])
# Looking further than this invites overflow inside a harmless integrand.
MAX_LOOKOUT = 69.0

# An edge this close to a kink, relative to its size, lies on it.
ON_KINK = 1e-12

Integrand = Callable[[Float[Array, " n"]], Inexact[Array, "n ..."]]


class Mesh(NamedTuple):
    edges: Float[Array, " panels+1"]
    nodes: Float[Array, " nodes"]
    error: Float[Array, ""]
    error_of_guide: Float[Array, ""]
    rounds: Int[Array, ""]
    again: Bool[Array, ""]


def motion_of_edges(edges: Array, kinks: Array, shifts: Array, reach: ArrayLike = 0.0) -> Array:
    """The `shifts` of the kinks, for the edges on them or within `reach`; so a jump has a
    derivative."""
    edges, kinks = lax.stop_gradient((edges[:, None], kinks[None, :]))
    on = (jnp.abs(edges - kinks) <= jnp.maximum(ON_KINK * (1 + jnp.abs(edges)), reach)).astype(
        float
    )
    return on @ jnp.where(jnp.isfinite(kinks[0]), shifts, 0.0) / jnp.maximum(on.sum(axis=1), 1)


@kernel()
def _nodes(edges: Array) -> Array:
    return (edges[:-1, None] + jnp.diff(edges)[:, None] * legendre.SHARES[None, :]).ravel()


def _by_panel(edges: Array, values: Array) -> tuple[Array, Array]:
    """Widths, and values as (component, panel, node), without those of empty panels."""
    widths = jnp.diff(edges)[None, :]
    values = jnp.moveaxis(values.reshape(widths.size, legendre.SHARES.size, -1), -1, 0)
    return widths, jnp.where(widths[..., None] > 0, values, 0)


def _gauss(widths: Array, values: Array) -> Array:
    return jnp.sum(widths * (values[..., : legendre.ORDER] @ legendre.WEIGHTS), axis=1) / 2


@glue()
def _start(breaks: Array) -> Mesh:
    edges = jnp.pad(jnp.sort(breaks), (0, SPARE_PANELS), mode="edge")
    error = jnp.ones((), float)
    return Mesh(edges, _nodes(edges), error, error, jnp.zeros((), int), jnp.array(True))


def _errors(edges: Array, values: Array, floor: ArrayLike) -> tuple[Array, Array]:
    """The relative error of each panel, and the integrals of the absolute values."""
    widths, values = _by_panel(edges, values)
    inner, probes = values[..., : legendre.ORDER], values[..., legendre.ORDER :]
    # A probe may round onto an integrable singularity at the edge.
    misses = jnp.where(jnp.isinf(probes), 0.0, jnp.abs(inner @ legendre.TO_ENDS - probes))
    unseen = _UNSEEN_SHARE * jnp.sum(misses, axis=-1)
    errors = widths * (legendre.roughness(inner @ legendre.TO_LEGENDRE) + unseen)
    sizes = _gauss(widths, jnp.abs(values)) + floor
    return jnp.max(errors / sizes[:, None], axis=0), sizes


@kernel()
def _split(mesh: Mesh, values: Array, guide: Array | None, floor: ArrayLike) -> Mesh:
    (errors, sizes), widths = _errors(mesh.edges, values, floor), jnp.diff(mesh.edges)
    error, of_guide, real, rounds = jnp.sum(errors), jnp.zeros(()), widths > 0, MAX_ROUNDS
    if guide is not None:
        others = _errors(mesh.edges, jnp.nan_to_num(guide), LEAST_GUIDE * sizes.min())[0]
        # The guide only gets the panels that the integrand leaves.
        is_its_turn = (error <= AIM) | (mesh.rounds >= MAX_ROUNDS)
        errors, of_guide, rounds = jnp.where(is_its_turn, others, errors), others.sum(), 2 * rounds
    split = errors > jnp.maximum(AIM / errors.size, jnp.max(errors) * 1e-4)
    split &= jnp.sum(real) + running_total(split) <= errors.size
    again = (errors.sum() > AIM) & split.any() & (mesh.rounds < rounds)
    split &= again
    taken = real.astype(int) + split
    slot = running_total(taken) - taken
    slots = append(jnp.where(real, slot, -1), jnp.where(split, slot + 1, -1))
    starts = append(mesh.edges[:-1], mesh.edges[:-1] + widths / 2)
    edges = jnp.full_like(mesh.edges, mesh.edges[-1])
    edges = edges.at[jnp.where(slots < 0, edges.size, slots)].set(starts, mode="drop")
    return Mesh(edges, _nodes(edges), error, of_guide, mesh.rounds + 1, again)


@glue()
def _final_points(edges: Array, breaks: Array, movable: Array, steps: Array) -> tuple[Array, Array]:
    # Edges that closed in on a singular point move with it, or rounding would swamp the derivative.
    gaps = jnp.abs(frozen(movable)[:, None] - breaks)
    reach = jnp.min(gaps, axis=1, where=gaps > ON_KINK * (1 + jnp.abs(breaks)), initial=1.0) / 3
    edges += motion_of_edges(edges, movable, movable - lax.stop_gradient(movable), reach)
    distances = jnp.minimum(steps[:, None] * _OUTSIDE[None, :], MAX_LOOKOUT)
    return edges, concatenate([_nodes(edges), edges[0] - distances[0], edges[-1] + distances[1]])


@kernel()
def _total(
    edges: Array, values: Array, steps: Array, error: Array, floor: ArrayLike
) -> tuple[Array, Array, Array]:
    """The integral, that of the absolute value, and whether they converged."""
    shape, count = values.shape[1:], (edges.size - 1) * legendre.SHARES.size
    widths, inside = _by_panel(edges, values[:count])
    outside = values[count:].reshape(2, _OUTSIDE.size, -1)
    size = lax.stop_gradient(_gauss(widths, jnp.abs(inside)) + floor)[None, :]
    # A tail that still matters is a power law, which is geometric on this axis.
    end, step = outside[:, 2], steps[:, None]
    matters = jnp.abs(end) * step > np.finfo(float).eps * size
    logs = jnp.log(jnp.abs(jnp.where(matters[:, None], outside[:, :3], 1.0)))
    earlier, rate = (logs[:, 0] - logs[:, 1]) / step, (logs[:, 1] - logs[:, 2]) / step
    decays = matters & (rate > 0) & jnp.isfinite(rate)
    rate = jnp.where(decays, rate, 1.0)
    remainder = jnp.where(decays, end / rate, 0.0)
    drift = jnp.abs(earlier - rate) / rate * (1 + 1 / (rate * step))
    doubt = jnp.where(decays, jnp.abs(remainder) * jnp.minimum(drift, 10.0), jnp.abs(end) * step)
    beyond = jnp.max(jnp.nan_to_num(jnp.abs(outside[:, 3:])), axis=1)
    rises = (beyond > jnp.abs(end)) & (beyond * step > ACCEPT * size)
    value = _gauss(widths, inside) + jnp.sum(remainder, axis=0)
    converged = (error + jnp.max(doubt / size) <= ACCEPT) & ~rises.any() & jnp.isfinite(value).all()
    return value.reshape(shape), size.reshape(shape), converged


def mesh_for(
    integrand: Integrand,
    breaks: Float[Array, " breaks"],
    floor: ArrayLike = 0.0,
    guide: Integrand | None = None,
) -> Mesh:
    """Panels that resolve the integrand, and then the `guide` as far as there is room."""
    floor = lax.stop_gradient(floor) + np.finfo(float).tiny

    def step(mesh: Mesh) -> Mesh:
        seen = integrand(mesh.nodes), guide and guide(mesh.nodes)
        return _split(mesh, *lax.stop_gradient(seen), floor)

    return while_loop(lambda mesh: mesh.again, step, _start(lax.stop_gradient(breaks)))


def integrate(
    integrand: Integrand,
    breaks: Float[Array, " breaks"],
    movable: Float[Array, " movable"],
    steps: Float[Array, "2"],
    floor: ArrayLike = 0.0,
    rival: Integrand | None = None,
    guide: Integrand | None = None,
) -> tuple[Inexact[Array, "..."], Bool[Array, ""]]:
    """The integral over the whole line, and whether it converged.

    `breaks` span the part that is sampled; `movable` are further breaks, with derivatives.
    `steps` are lengths over which the integrand falls visibly at either end.
    An integral smaller than `floor` is asked for an absolute accuracy only.
    `rival` is another estimate of the integrand, whose integral must agree.
    """
    breaks = append(*frozen((breaks, movable)))
    mesh = mesh_for(integrand, breaks, floor, guide)
    steps, floor = lax.stop_gradient(steps), lax.stop_gradient(floor) + np.finfo(float).tiny
    edges, points = _final_points(mesh.edges, breaks, movable, steps)
    value, size, converged = _total(edges, integrand(points), steps, mesh.error, floor)
    if rival is not None:
        other = _total(*frozen((edges, rival(points))), steps, mesh.error, floor)[0]
        converged &= jnp.all(jnp.abs(frozen(value) - other) <= ACCEPT * size)
    return value, converged
