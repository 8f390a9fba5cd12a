"""Single numbers that describe a law: moments, mode, entropy, transforms and loss measures."""

from functools import partial
from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._jax import loops
from .._jax.derivatives import implicit_root, slope_of
from .._jax.joining import append, concatenate, stack
from .._jax.kernels import kernel
from .._jax.tracing import frozen
from .._math.logspace import LOG_RANGE, LOG_ZERO, clamp, larger, safe_log
from .._math.quadrature import AIM
from .._tables.support import Scalar, finite_part, is_tied
from . import oscillation
from .beside import log_limits_at
from .expectation import (
    DEEPEST_LEVEL,
    X_RANGE,
    Converged,
    Measure,
    expect,
    integrate_against,
    points_at,
    tilted_mass,
    trial_points,
)
from .outline import ABOVE, AT_ZERO, BELOW

# Integrals are asked for no digits below this, where float64 itself loses them.
DEEP_FLOOR = 1e-295
BISECTIONS = 60
# A peak must beat the density at an edge by this much in the logarithm, or the edge is the mode.
MODE_MARGIN = 1e-9
# A mode is looked for out to this coordinate, where x leaves float64.
FURTHEST_MODE = 700.0
# A tail of a lower order than this falls more slowly than any exponential.
SUBEXPONENTIAL = 1 - 1e-12


@kernel()
def raw_moments(measure: Measure, orders: Float[Array, " n"]) -> tuple[Array, Array, Array]:
    """For orders that exist: the log of a unit, E[X**k] in it, and whether that converged."""
    chart, atoms = measure.chart, measure.outline.atoms

    def one(k: Array) -> tuple[Array, Array, Array]:
        def sign(x: Array) -> Array:
            return jnp.where((x < 0) & (frozen(k) % 2 == 1), -1.0, 1.0)

        top, value, converged = tilted_mass(
            measure, lambda w: k * chart.log_point(w), lambda w: sign(chart.places(w).log_size()[0])
        )
        sizes = jnp.where((atoms.at == 0) & (k != 0), LOG_ZERO, k * safe_log(jnp.abs(atoms.at)))
        logs = append(
            jnp.where(atoms.present, atoms.log_masses + sizes, LOG_ZERO), top + atoms.log_rest
        )
        unit = jnp.maximum(frozen(logs.max()), -LOG_RANGE)
        # An atom that moves through 0 adds nothing but derivatives.
        at = jnp.where(atoms.at == 0, atoms.at, 0.0)
        moving = jnp.where(k == 1, at, jnp.where(k == 2, at * at, 0.0)) @ jnp.exp(
            atoms.log_masses - unit
        )
        return unit, jnp.exp(logs - unit) @ append(sign(atoms.at), value) + moving, converged

    return lax.map(one, orders)


@kernel()
def central_moments(measure: Measure, mean: Scalar, wanted: Array) -> tuple[Array, Array, Array]:
    """A unit, the `wanted` central moments of orders 2 to 4 in it, and whether they converged.

    They are integrated around a point near the mean, so a narrow law far from 0 loses no digits.
    """
    chart, atoms = frozen((measure.chart, measure.outline.atoms))
    ends, peak = chart.point(frozen(measure.start)), chart.places(measure.table.peak())
    places = append(ends, jnp.where(atoms.present, atoms.at, ends[0]))
    origin = jnp.clip(frozen(mean), places.min(), places.max())
    unit = jnp.maximum(jnp.abs(origin - peak.x), jnp.exp(peak.log_distance))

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
        return -jnp.exp(log_g) * (log_g + measure.chart.log_stretch(w))

    return integrate_against(measure, integrand, level=np.inf, floor=1.0)


def _mode_slope(args: tuple, w: Array) -> Array:
    chart, density = args
    return slope_of(lambda w: density(w) + chart.log_stretch(w), w)


def _mode_curvature(args: tuple, w: Array) -> Array:
    return slope_of(lambda w: _mode_slope(args, w), w)


@kernel()
def mode(measure: Measure) -> Converged:
    chart, marks, still = measure.chart, measure.outline.marks, frozen(measure)
    fixed = still.chart, still.density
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
    x = chart.point(implicit_root(_mode_slope, _mode_curvature, (chart, measure.density), w))[0]
    # The highest point may be a kink, where the slope never vanishes, a side of a jump, or a pole.
    pieces, real = still.outline.chart, marks.are_breaks
    height = jnp.maximum((still.density(w) + fixed[0].log_stretch(w))[0], heights[best])
    limits = log_limits_at(pieces, still.outline.marks, still.density)
    at_kinks = jnp.where(real, limits.max(axis=0), -jnp.inf)
    x = jnp.where(jnp.max(at_kinks) + MODE_MARGIN > height, marks.at[jnp.argmax(at_kinks)], x)
    pole = cast(Array, pieces.coordinate(frozen(x)[None]).moved)[0]
    on_mark = real & is_tied(jnp.where(pole >= 0, pieces.at[pole], frozen(x)), marks.at)
    x = jnp.where(on_mark.any(), marks.at[jnp.argmax(on_mark)], x)
    # The table may stop at a break point inside the support, where the density all but ends.
    outer = nodes[np.array([0, -1])]
    reaches = pieces.piece_at(outer) == stack([0, pieces.count - 1])
    ends = jnp.where(reaches, stack(measure.outline.support), chart.places(outer).at)
    # At zero the index knows better than the table whether the density rises all the way.
    index = jnp.where(ends == 0, measure.outline.indices[AT_ZERO], 1.0)
    is_highest = heights[np.array([0, -1])] + MODE_MARGIN > heights[best]
    wins = is_highest | (index < 1 - MODE_MARGIN)
    x = jnp.where(wins[0], ends[0], jnp.where(wins[1], ends[1], x))
    return x, jnp.all(~is_highest | (index < 1 + MODE_MARGIN))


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
    outline, ends = measure.outline, stack(measure.outline.support)
    is_heavy = outline.tails[1] < SUBEXPONENTIAL

    def one(s: Array) -> Converged:
        origin = finite_part(jnp.where(s.real < 0, ends[1], ends[0]))
        furthest = X_RANGE[1] / (1 + jnp.abs(frozen(s)))

        def exponent(w: Array) -> Array:
            return -s * clamp(points_at(measure.chart, origin, w), -furthest, furthest)

        top, value, converged = tilted_mass(measure, exponent)
        value *= jnp.exp(top + outline.atoms.log_rest - s * origin)
        diverges = jnp.where(s.real < 0, is_heavy[ABOVE], (s.real > 0) & is_heavy[BELOW])
        diverges |= jnp.isnan(value) & ~jnp.isnan(s)
        return value + outline.atoms.transform(s[None])[0], converged & ~diverges

    return lax.map(one, s)


@kernel()
def oscillating_laplace(measure: Measure, s: Array) -> Converged:
    """The same to an absolute accuracy, at any frequency, where exp(-s x) is bounded."""
    outline = measure.outline
    values, errors = lax.map(partial(oscillation.transform, measure.chart, measure.table), s)
    largest = jnp.where(s.real == 0, 0.0, -s.real * jnp.where(s.real < 0, *outline.support[::-1]))
    values = values * jnp.exp(outline.atoms.log_rest) + outline.atoms.transform(s)
    return values, (largest < np.inf) & (errors <= AIM * jnp.exp(largest))
