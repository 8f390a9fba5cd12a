"""Single numbers that describe a law: central moments, mode, entropy and loss measures."""

import jax.numpy as jnp
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Float

from .._jax.compiling import kernel
from .._jax.derivatives import implicit_root, slope_of
from .._math.logspace import larger
from .._tables.panels import FLOOR
from .._tables.support import Scalar
from .expectation import Converged, expect, integrate_law
from .law import Law

# Integrals of a bounded function are asked for no digits below this share of its size.
DEEP_FLOOR = 1e-110
BISECTIONS = 60
# A peak must beat the density at an edge by this much in the logarithm, or the edge is the mode.
MODE_MARGIN = 1e-9
# Far enough from a kink to be on one side of it for certain.
BESIDE_KINK = 1e-11


@kernel
def relative_central_moments(law: Law, density: Partial, mean: Scalar, orders: Array) -> Converged:
    """E[(X / mean - 1)**k], without the cancellation that raw moments bring to a narrow law."""

    def powers(x: Array) -> Array:
        d = x / mean - 1
        return jnp.where(orders, jnp.stack([d**2, d**3, d**4]), 0.0)

    return expect(law, density, powers, deep=False)


@kernel
def entropy(law: Law, density: Partial) -> Converged:
    def integrand(w: Array) -> Array:
        log_g = larger(density(w), 2 * FLOOR)
        return -jnp.exp(log_g) * (log_g + law.outline.support.log_stretch(w))

    return integrate_law(law, integrand, deep=False, floor=1.0)


def _mode_slope(args: tuple, w: Array) -> Array:
    support, density = args
    return slope_of(lambda w: density(w) + support.log_stretch(w), w)


def _mode_curvature(args: tuple, w: Array) -> Array:
    return slope_of(lambda w: _mode_slope(args, w), w)


@kernel
def mode(law: Law, density: Partial) -> Scalar:
    support, table = law.outline.support, law.table
    frozen = lax.stop_gradient((support, density))
    nodes = lax.stop_gradient(jnp.clip(table.samples()[0].ravel(), *table.tails.start))
    heights = frozen[1](nodes) + frozen[0].log_stretch(nodes)
    best = jnp.argmax(heights)

    def bisect(_: Array, ends: Float[Array, "2"]) -> Array:
        middle = jnp.mean(ends, keepdims=True)
        rising = _mode_slope(frozen, middle)[0] > 0
        return ends.at[jnp.where(rising, 0, 1)].set(middle[0])

    around = nodes[jnp.clip(best + jnp.array([-1, 1]), 0, nodes.size - 1)]
    w = jnp.mean(lax.fori_loop(0, BISECTIONS, bisect, around), keepdims=True)
    x = support.point(implicit_root(_mode_slope, _mode_curvature, (support, density), w))[0]
    # The highest point may be a kink, where the slope never vanishes, or one side of a jump.
    real = law.outline.kinks.at > 0
    kinks = lax.stop_gradient(jnp.where(real, law.outline.kinks.coordinates(support), nodes[0]))
    points = jnp.concatenate([w, kinks - BESIDE_KINK, kinks + BESIDE_KINK])
    found = frozen[1](points) + frozen[0].log_stretch(points)
    at_kinks = jnp.where(real, found[1:].reshape(2, -1).max(axis=0), -jnp.inf)
    on_kink = jnp.max(at_kinks) + MODE_MARGIN > found[0]
    x = jnp.where(on_kink, law.outline.kinks.at[jnp.argmax(at_kinks)], x)
    x = jnp.where(heights[-1] + MODE_MARGIN > heights[best], support.high, x)
    return jnp.where(heights[0] + MODE_MARGIN > heights[best], support.low, x)


@kernel
def excess_mean(law: Law, density: Partial, levels: Float[Array, " n"]) -> Converged:
    """E[max(X - level, 0)], for finite levels and a finite mean."""

    def one(level: Array) -> Converged:
        def excess(x: Array) -> Array:
            return jnp.where(x > level, x - level, 0.0)

        floor = DEEP_FLOOR * jnp.abs(level)
        return expect(law, density, excess, level[None], deep=True, floor=floor)

    return lax.map(one, levels)


@kernel
def limited_mean(law: Law, density: Partial, levels: Float[Array, " n"]) -> Converged:
    """E[min(X, level)], for finite levels."""

    def one(level: Array) -> Converged:
        return expect(
            law, density, lambda x: jnp.where(x > level, level, x), level[None], deep=True
        )

    return lax.map(one, levels)


@kernel
def laplace(law: Law, density: Partial, s: Array) -> Converged:
    """E[exp(-s X)]."""

    def one(s: Array) -> Converged:
        return expect(law, density, lambda x: jnp.exp(-s * x), deep=True, floor=DEEP_FLOOR)

    return lax.map(one, s)
