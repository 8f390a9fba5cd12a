"""Algorithms 1 and 2 of the paper for one signal, at a fixed rank."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, Inexact, Int

from .._jax import linalg
from .._jax.derivatives import remembered
from .._jax.joining import append, stack
from .._jax.kernels import kernel
from .hankel import Hankel, finite_or_zero, pencil, randomized_svd
from .weights import ridge_solve

# The paper's cut leaves an error of some times `tol`. So values down to this share of the cut
# are kept too, while they fall by this factor over two places, which those of noise do not.
EXTRA_DEPTH, STILL_FALLING = 1 / 30, 4.0
# Singular values this far under the largest are rounding.
ROUNDING = 1e-15
# A smaller node is gone by the second sample.
LEAST_NODE = 1e-17


def _count(singular: Float[Array, " rank"], tol: Array) -> Int[Array, ""]:
    cut = tol * singular[0]
    falling = singular > STILL_FALLING * append(singular[2:], jnp.full(2, jnp.inf))[: singular.size]
    keep = (singular > cut) | (falling & (singular > EXTRA_DEPTH * cut))
    return jnp.sum(jnp.cumprod(keep & (singular > ROUNDING * singular[0])))


def _vandermonde(logs: Array, keep: Array, size: int) -> tuple[Array, Array]:
    """Columns that are 1 where they are largest, and the logs of what they were divided by."""
    peak = jnp.where(logs.real > 0, size - 1, 0)
    columns = jnp.exp((jnp.arange(size)[:, None] - peak[None, :]) * logs[None, :])
    return columns * keep[None, :], peak * logs


def _node_logs(nodes: Array) -> Array:
    nodes = finite_or_zero(nodes)
    return jnp.log(jnp.where(jnp.abs(nodes) > LEAST_NODE, nodes, LEAST_NODE))


def _significant_roots(vector: Array, samples: Array, rank: int) -> Complex[Array, " rank"]:
    """The roots of the polynomial of a con-eigenvector, by their weight in the signal."""
    # Dividing by the larger end coefficient keeps the companion matrix well scaled.
    flip = jnp.abs(vector[0]) > jnp.abs(vector[-1])
    ordered = jnp.where(flip, vector, vector[::-1])
    companion = jnp.eye(vector.size - 1, k=-1, dtype=vector.dtype)
    roots = linalg.eigvals(companion.at[0].set(finite_or_zero(-ordered[1:] / ordered[0])))
    roots = jnp.where(flip, 1 / roots, roots)
    columns = _vandermonde(_node_logs(roots), jnp.ones(roots.size), samples.size)[0]
    sizes = jnp.abs(ridge_solve(columns, samples)) * jnp.linalg.norm(columns, axis=0)
    return jnp.pad(roots[jnp.argsort(-sizes)], (0, 1))[:rank]


def _linearised(args: tuple) -> Array:
    """The Gauss-Newton step in the sizes and the logs of the nodes that `samples` ask for."""
    samples, columns, sizes, shifts = args
    slopes = columns * (jnp.arange(samples.size) / samples.size)[:, None]
    change, turn = ridge_solve(jnp.hstack([columns, slopes]), samples, linear=True).reshape(2, -1)
    turn = turn / samples.size / jnp.where(sizes == 0, 1.0, sizes)
    return stack([change * jnp.exp(-shifts), turn])


@kernel("rank", "method")
def fit_signal(
    samples: Inexact[Array, " n"], tol: Array, most: Array, rank: int, method: str
) -> tuple[
    Complex[Array, " rank"], Complex[Array, " rank"], Int[Array, ""], Array, Bool[Array, ""]
]:
    """Weights and logs of nodes, largest weight first; their number; the largest residual; and
    whether the singular values reached the tolerance within `rank` and `most`."""
    scale = lax.stop_gradient(
        jnp.maximum(jnp.max(jnp.abs(finite_or_zero(samples))), np.finfo(float).tiny)
    )
    moving = finite_or_zero(samples) / scale
    unit = lax.stop_gradient(moving)
    left, singular, right = randomized_svd(Hankel(unit), rank)
    wanted = _count(singular, tol)
    count = jnp.minimum(wanted, jnp.minimum(most, rank - 1))
    if method == "pencil":
        nodes = linalg.eigvals(pencil(left, count))
        nodes = nodes[jnp.argsort(-jnp.abs(nodes))]
    else:
        nodes = _significant_roots(right[count].conj(), unit, rank)
    keep = jnp.arange(rank) < count
    logs = jnp.where(keep, _node_logs(nodes), 0.0)
    columns, shifts = _vandermonde(logs, keep, unit.size)
    sizes = ridge_solve(columns, unit) * keep
    error = jnp.max(jnp.abs(columns @ sizes - unit)) * scale
    found = stack([sizes * jnp.exp(-shifts), logs])
    weights, logs = remembered(_linearised, (moving, columns, sizes, shifts), found)
    order = jnp.argsort(jnp.where(keep, -jnp.abs(found[0]), 1.0))
    return scale * weights[order], logs[order], count, error, count == wanted
