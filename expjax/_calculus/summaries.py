"""Single numbers that describe a law: moments, mode, entropy, transforms and loss measures."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float

from .._jax import loops
from .._jax.derivatives import implicit_root, slope_of
from .._jax.joining import append, concatenate, stack
from .._jax.kernels import kernel
from .._jax.tracing import frozen
from .._math.logspace import LOG_ZERO, larger, safe_log, smaller
from .._tables.support import Scalar
from .expectation import (
    DEEPEST_LEVEL,
    X_RANGE,
    Converged,
    Measure,
    expect,
    integrate_against,
    tilted_mass,
    trial_points,
)

# Integrals are asked for no digits below this, where float64 itself loses them.
DEEP_FLOOR = 1e-295
BISECTIONS = 60
# A peak must beat the density at an edge by this much in the logarithm, or the edge is the mode.
MODE_MARGIN = 1e-9
# Far enough from a kink to be on one side of it for certain.
BESIDE_KINK = 1e-11
# A mode is looked for out to this coordinate, where x leaves float64.
FURTHEST_MODE = 700.0
# A tail of a lower order than this falls more slowly than any exponential.
SUBEXPONENTIAL = 1 - 1e-12


@kernel()
def log_moments(measure: Measure, orders: Float[Array, " n"]) -> Converged:
    """log E[X**k], for orders that exist."""
    support, atoms = measure.outline.support, measure.outline.atoms

    def one(k: Array) -> Converged:
        top, value, converged = tilted_mass(measure, lambda w: k * support.log_point(w))
        on_atoms = jnp.where(atoms.present, atoms.log_masses + k * safe_log(atoms.at), LOG_ZERO)
        return logsumexp(append(on_atoms, jnp.log(value) + top + atoms.log_rest)), converged

    return lax.map(one, orders)


@kernel()
def central_moments(measure: Measure, mean: Scalar, wanted: Array) -> tuple[Array, Array, Array]:
    """A unit, the `wanted` central moments of orders 2 to 4 in it, and whether they converged.

    They are integrated around a point near the mean, so a narrow law far from 0 loses no digits.
    """
    support, atoms = frozen((measure.outline.support, measure.outline.atoms))
    ends = support.point(frozen(measure.start))
    places = append(ends, jnp.where(atoms.present, atoms.at, ends[0]))
    origin = jnp.clip(frozen(mean), places.min(), places.max())
    unit = jnp.maximum(jnp.abs(origin - support.low), support.distance(measure.table.peak()))

    def powers(d: Array) -> Array:
        d = jnp.where(append(True, wanted), d / unit, 0.0)
        return stack([d[k] ** (k + 1) for k in range(4)])

    (a, b, c, d), converged = expect(measure, powers, origin=origin)
    central = [b - a**2, c - 3 * a * b + 2 * a**3, d - 4 * a * c + 6 * a**2 * b - 3 * a**4]
    return unit, stack(central), converged


@kernel()
def entropy(measure: Measure) -> Converged:
    def integrand(w: Array, log_g: Array) -> Array:
        log_g = larger(log_g, DEEPEST_LEVEL)
        return -jnp.exp(log_g) * (log_g + measure.outline.support.log_stretch(w))

    return integrate_against(measure, integrand, level=np.inf, floor=1.0)


def _mode_slope(args: tuple, w: Array) -> Array:
    support, density = args
    return slope_of(lambda w: density(w) + support.log_stretch(w), w)


def _mode_curvature(args: tuple, w: Array) -> Array:
    return slope_of(lambda w: _mode_slope(args, w), w)


@kernel()
def mode(measure: Measure) -> Converged:
    (_, support, _, kinks), still = measure.outline, frozen(measure)
    fixed = still.outline.support, still.density
    nodes = jnp.clip(still.table.samples()[0].ravel(), *still.start)
    if measure.rival is None:
        trials, start = trial_points(measure), still.start[:, None]
        trials = jnp.where(jnp.abs(trials) < FURTHEST_MODE, trials, start)
        nodes = concatenate([jnp.sort(trials[0]), nodes, jnp.sort(trials[1])])
    heights = still.density(nodes) + fixed[0].log_stretch(nodes)
    best = jnp.argmax(heights)

    def bisect(_: Array, ends: Float[Array, "2"]) -> Array:
        middle = jnp.mean(ends, keepdims=True)
        rising = _mode_slope(fixed, middle)[0] > 0
        return ends.at[jnp.where(rising, 0, 1)].set(middle[0])

    before = jnp.max(nodes, where=nodes < nodes[best], initial=nodes[0])
    after = jnp.min(nodes, where=nodes > nodes[best], initial=nodes[-1])
    w = jnp.mean(loops.repeat(BISECTIONS, bisect, stack([before, after])), keepdims=True)
    x = support.point(implicit_root(_mode_slope, _mode_curvature, (support, measure.density), w))[0]
    # The highest point may be a kink, where the slope never vanishes, or one side of a jump.
    real = kinks.at > 0
    places = frozen(jnp.where(real, kinks.coordinates(support), nodes[0]))
    points = concatenate([w, places - BESIDE_KINK, places + BESIDE_KINK])
    found = still.density(points) + fixed[0].log_stretch(points)
    at_kinks = jnp.where(real, found[1:].reshape(2, -1).max(axis=0), -jnp.inf)
    x = jnp.where(jnp.max(at_kinks) + MODE_MARGIN > found[0], kinks.at[jnp.argmax(at_kinks)], x)
    x = jnp.where(heights[-1] + MODE_MARGIN > heights[best], support.high, x)
    # At zero the index knows better than the table whether the density rises all the way.
    index = jnp.where(support.low == 0, measure.outline.indices[0], 1.0)
    at_low = heights[0] + MODE_MARGIN > heights[best]
    return jnp.where(at_low | (index < 1 - MODE_MARGIN), support.low, x), ~at_low | (
        index < 1 + MODE_MARGIN
    )


@kernel()
def layer_means(measure: Measure, levels: Float[Array, " n"], side: Array) -> Converged:
    """E[max(side * (X - level), 0)], or E[min(X, level)] for a `side` of 0, at finite levels."""

    def one(level: Array) -> Converged:
        origin = jnp.where(side != 0, level, 0.0)

        def layer(x: Array) -> Array:
            excess = jnp.where(side * x > 0, side * x, 0.0)
            return jnp.where(side != 0, excess, jnp.where(x > level, level, x))

        return expect(
            measure, layer, level[None], origin=origin, level=DEEPEST_LEVEL, floor=DEEP_FLOOR
        )

    return lax.map(one, levels)


@kernel()
def laplace(measure: Measure, s: Array) -> Converged:
    """E[exp(-s X)]."""
    support, atoms = measure.outline.support, measure.outline.atoms
    has_heavy_tail = measure.outline.tails[1, 1] < SUBEXPONENTIAL

    def one(s: Array) -> Converged:
        def exponent(x: Array) -> Array:
            return -s * x.astype(s.dtype)

        top, value, converged = tilted_mass(
            measure, lambda w: exponent(smaller(support.distance(w), X_RANGE[1] / (1 + jnp.abs(s))))
        )
        value *= jnp.exp((top + atoms.log_rest).astype(s.dtype) + exponent(support.low))
        value += atoms.transform(s[None])[0]
        return value, converged & ~((s.real < 0) & has_heavy_tail)

    return lax.map(one, s)
