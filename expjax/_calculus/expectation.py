"""Integrals against a law."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Bool, Float

from .._jax.control import if_moving
from .._jax.derivatives import has_tangent, order_of_derivative
from .._jax.joining import append, concatenate, stack
from .._jax.kernels import evaluate, glue, kernel
from .._jax.reductions import at_maximum, searchsorted
from .._jax.tracing import constant, frozen
from .._math import legendre
from .._math.logspace import clamp, is_log_zero
from .._math.quadrature import ACCEPT, ON_KINK, Mesh, integrate, mesh_for
from .._tables.chart import INSIDE, LONGEST_STEP, AnyChart, Places
from .._tables.support import finite_part
from .._tables.table import OUTWARD, Table
from .law import Law
from .outline import Outline

# Past the table, integrals go on until the density is exp(-300), or else leaves float64.
DEEP_LEVEL, DEEPEST_LEVEL = -300.0, -750.0
# ... but not past x = exp(300), so that x**2 inside an integrand stays finite.
DEEP_LOG_X = 300.0
# Points to look at past the table, in the lengths over which the density falls by a power of e.
_TRIALS = 2.0 ** (np.arange(32) / 2)
# A known integrand is followed until it has fallen this far under its peak.
NEGLIGIBLE_DROP = 60.0
# The tails are extrapolated from steps over which the density falls by exp(-this).
STEP_DROP = 4.0
# x stays a normal number, so that log(x) and 1 / x are finite.
X_RANGE = (1e-305, 1e305)
# A smaller mass beyond that range is no more than the tails that are extrapolated anyway.
UNSEEN = 1e-25
# Over the last few roundings before a break point, only a function that is singular there grows by
# this factor. A logarithm grows by 1.06.
SINGULAR_GROWTH = 1.001
MAX_POINTS = 128
# Edges this far apart, relative to their size, are two; and no value changes by more.
ASIDE = 2e-11

Converged = tuple[Array, Bool[Array, ""]]


class Measure(NamedTuple):
    """A distribution to integrate against. `density` holds between the points `start`.

    If it is a guess beyond them, `rival` is a second guess, and an integral must suit both.
    """

    outline: Outline
    table: Table
    start: Float[Array, "2"]
    density: Partial
    rival: Partial | None
    chart: AnyChart
    pins: Float[Array, " marks"] | None


def _decay_lengths(measure: Measure) -> Float[Array, "2"]:
    low, high = measure.start
    return 1 / jnp.maximum(-OUTWARD * measure.table.slope(measure.start), 1 / (high - low))


def trial_points(measure: Measure) -> Float[Array, "2 trials"]:
    """Coordinates ever further beyond either end of the table."""
    measure = frozen(measure)
    return measure.start[:, None] + (OUTWARD * _decay_lengths(measure))[:, None] * _TRIALS[None, :]


def _on_edges(measure: Measure, pins: Array) -> Array:
    """A shift rounds the break points, while the density keeps them where its table has them."""
    (outline, table, *_), still = frozen(measure), finite_part(frozen(pins))
    reach = 4 * INSIDE * jnp.abs(outline.marks.at) * jnp.exp(outline.chart.log_stretch(still))
    leads = table.edges - still[:, None]
    lead = at_maximum(-jnp.abs(leads), leads)[1]
    return pins + jnp.where(jnp.abs(lead) < jnp.minimum(reach, LONGEST_STEP), lead, 0.0)


def _mesh(measure: Measure, points: Array, outside: Float[Array, "2 trials"]) -> tuple[Array, ...]:
    low, high = outside[0].min(), outside[1].max()
    breaks = concatenate(
        [clamp(measure.table.edges, low, high), outside[:, ::4].ravel(), stack([low, high])]
    )
    w, _, inside, _ = measure.chart.coordinate(points)
    w = jnp.where(inside, w, jnp.inf)
    w = w if measure.pins is None else append(w, _on_edges(measure, measure.pins))
    movable = jnp.where((w > low) & (w < high), w, low)
    return (
        breaks,
        movable,
        jnp.minimum(STEP_DROP * _decay_lengths(frozen(measure)), (high - low) / 8),
    )


@glue()
def _mesh_down_to(measure: Measure, points: Array, level: Array) -> tuple[Array, ...]:
    still, trials = frozen(measure), trial_points(measure)
    usable = still.density(trials.ravel()).reshape(trials.shape) > level
    # The first trial under the level is taken too, since the one before may be far above it.
    usable = jnp.column_stack([jnp.full(2, level < 0), usable[:, :-1]])
    usable &= jnp.abs(still.chart.log_point(trials)) < DEEP_LOG_X
    return _mesh(measure, points, jnp.where(usable, trials, still.start[:, None]))


def integrate_against(
    measure: Measure,
    integrand: Callable[[Array, Array], Array],
    points: Float[Array, " points"] | None = None,
    *,
    level: float = DEEP_LEVEL,
    floor: ArrayLike = 0.0,
    guide: Callable[[Array, Array], Array] | None = None,
) -> Converged:
    """The integral of `integrand(w, log_density)`, with breaks at x = `points`.

    It runs until the density falls to `level`, or for a `level` of infinity only over the table.
    """
    mesh = _mesh_down_to(measure, jnp.zeros(0) if points is None else points, constant(level))
    measure = measure._replace(rival=None) if level > 0 else measure
    return _against(measure, integrand, mesh, floor, guide)


def _using(density: Partial | None, integrand: Callable | None) -> Any:
    if density is None or integrand is None:
        return None
    return lambda w: integrand(w, evaluate(density, w))


def _against(
    measure: Measure, integrand: Callable, mesh: tuple, floor: ArrayLike, guide: Any = None
) -> Converged:
    (breaks, movable, steps), density = mesh, measure.density
    others = _using(measure.rival, integrand), _using(frozen(density), guide)
    return integrate(_using(density, integrand), breaks, movable, steps, floor, *others)


@kernel()
def points_at(chart: AnyChart, origin: ArrayLike, w: Array) -> Array:
    """x - origin."""
    places = chart.places(w)
    step = places.sign * jnp.exp(clamp(places.log_distance, *np.log(X_RANGE)))
    # Only a second derivative has nudges that are wide enough to count.
    nudge = jnp.where(order_of_derivative(places.at) > 1, places.nudge, 0.0)
    at = places.at - origin
    x = at + (places.margin + nudge + step)
    # Rounded onto its break point, x would be on neither side of it, and log(x - at) infinite.
    rounding = np.finfo(float).eps * (jnp.abs(at) + jnp.abs(places.margin))
    return x + frozen(jnp.where(x == at, places.sign * rounding, 0.0))


@kernel()
def _weighted(values: Array, log_density: Array) -> Array:
    values = values.astype(complex if jnp.iscomplexobj(values) else float)
    weight = jnp.expand_dims(jnp.exp(log_density), range(1, values.ndim))
    return jnp.where(weight > 0, values, 0) * weight.astype(values.dtype)


@glue()
def _out_of_range(
    chart: AnyChart, table: Table, origin: Array
) -> tuple[Float[Array, "3"], Float[Array, "6"]]:
    """The mass beyond either end of `X_RANGE`, and that within rounding of a break point; and
    x - origin at two points near each of those places that has any."""
    nodes, values = table.samples()
    mass = jnp.diff(table.edges)[:, None] * jnp.exp(values) * legendre.WEIGHTS[None] / 2
    places, ends = chart.places(nodes), np.log(X_RANGE)
    signs, log_x = places.log_size()
    masses = stack([jnp.sum(mass, where=log_x < ends[0]), jnp.sum(mass, where=log_x > ends[1])])
    near_ends = ends[:, None] * np.array([[1.0, 0.5]])
    ordinary = jnp.clip(log_x.ravel()[jnp.argmax(values)], *ends)
    sizes = jnp.exp(jnp.where(masses[:, None] > UNSEEN, near_ends, ordinary)).ravel()
    probes, at = signs.ravel()[jnp.argmax(values)] * sizes - origin, places.at - origin
    rounding = places.sign * np.finfo(float).eps * jnp.abs(at)
    rounded = jnp.where(jnp.abs(places.margin + places.step) < jnp.abs(rounding), mass, 0.0).ravel()
    at, step = (own.ravel()[jnp.argmax(rounded)] for own in (at, rounding))
    beside = jnp.where(rounded.max() > UNSEEN, at + step * np.array([1.0, 8.0]), probes[0])
    return append(masses, rounded.sum()), append(probes, beside)


@glue()
def _is_settled(masses: Array, values: Array, total: Array) -> Bool[Array, ""]:
    """Whether `u` has stopped changing before x leaves the range or the digits of float64."""
    last, before = jnp.unstack(values.astype(total.dtype).reshape(3, 2, -1), axis=1)
    counts = (np.arange(3) < 2)[:, None] | (jnp.abs(last) > SINGULAR_GROWTH * jnp.abs(before))
    doubt = masses @ jnp.where(counts, jnp.abs(last - before), 0.0)
    return jnp.all(doubt <= ACCEPT * jnp.abs(total).ravel())


@glue()
def _steps_aside(outline: Outline, points: Float[Array, " points"]) -> Float[Array, " points"]:
    """An edge could not move with both a kink of the integrand and a break point that it lies on.
    So under a derivative, the integrand is taken to have it this much earlier."""
    is_moving = has_tangent(append(points, outline.marks.at)).any()
    marks, points = frozen((outline.marks, points))
    scale = jnp.where(marks.at == 0, jnp.exp(jnp.minimum(marks.log_scale, 0.0)), 0.0)
    # Beyond other ties the coordinate is large, and tells less apart.
    u, log_stretch, *_ = frozen(outline.chart).locate(Places.on(marks.spots))
    blur = ON_KINK * (1 + jnp.abs(u)) * jnp.exp(-log_stretch)
    steps = jnp.maximum(ASIDE * (jnp.abs(marks.at) + scale), 3 * blur)
    is_tie = marks.are_breaks & (jnp.abs(points[:, None] - marks.at) < steps / 2) & is_moving
    return jnp.max(jnp.where(is_tie, steps, 0.0), axis=1)


@kernel()
def _past_steps(x: Array, points: Array, steps: Array) -> Array:
    return x + jnp.max(jnp.where(jnp.abs(x[:, None] - points) < steps, steps, 0.0), axis=1)


def _times_density(chart: AnyChart, function: Callable[[Array], Array] | None) -> Any:
    if function is None:
        return None
    return lambda w, log_density: _weighted(function(points_at(chart, 0.0, w)), log_density)


def mesh_against(
    measure: Measure, function: Callable, guide: Callable | None, points: Array, level: float
) -> Mesh:
    """That on which `expect` would integrate, for functions of a vector of x."""
    still = frozen(measure)
    breaks, movable, _ = _mesh_down_to(still, frozen(points), constant(level))
    own, other = (_using(still.density, _times_density(still.chart, f)) for f in (function, guide))
    return mesh_for(own, append(breaks, movable), guide=other)


def expect(
    measure: Measure,
    u: Callable[[Array], Array],
    points: Float[Array, " points"] | None = None,
    *,
    origin: Array | None = None,
    level: float = DEEP_LEVEL,
    floor: ArrayLike = 0.0,
    guide: Callable[[Array], Array] | None = None,
) -> Converged:
    """E[u(X - origin)] for a function `u` of one number. The subtraction costs no digits.

    The panels also resolve `guide`, a function of a vector of x.
    """
    chart, atoms = measure.chart, measure.outline.atoms
    shift = constant(0.0) if origin is None else origin

    def of_many(x: Array) -> Array:
        return jax.vmap(lambda one: jnp.asarray(u(one)))(x)

    points, steps = constant([]) if points is None else points, None
    if points.size and measure.pins is not None:
        find = partial(_steps_aside, measure.outline, points)
        steps = if_moving((points, measure.pins), find, None)

    def integrand(w: Array, log_density: Array) -> Array:
        x = points_at(chart, shift, w)
        x = x if steps is None else _past_steps(x, points - shift, steps)
        return _weighted(of_many(x), log_density)

    cuts = points if steps is None else points - steps
    guide = _times_density(frozen(chart), guide)
    value, converged = integrate_against(
        measure, integrand, cuts, level=level, floor=floor, guide=guide
    )
    masses, probes = _out_of_range(*frozen((chart, measure.table, shift)))
    converged &= _is_settled(masses, *frozen((of_many(probes), value)))
    if atoms.are_absent():
        return value, converged
    ordinary = points_at(chart, shift, measure.table.peak())
    at = jnp.where(atoms.present, atoms.at - shift, ordinary)
    on_atoms = _weighted(of_many(at), atoms.log_masses).sum(axis=0)
    rest = jnp.exp(atoms.log_rest).astype(value.dtype)
    return rest * value + on_atoms, converged & ~jnp.isnan(on_atoms).any()


def tilted_mass(
    measure: Measure, log_u: Callable[[Array], Array], sign: Callable[[Array], Any] = lambda _: 1.0
) -> tuple[Array, Array, Array]:
    """The integral of `sign(w)` exp(`log_u(w)`) against the density, wherever that product peaks.

    Returns a log scale, the integral in that scale, and whether it converged.
    """
    still, trials = frozen(measure), trial_points(measure)
    nodes, values = (field.ravel() for field in still.table.samples())
    inside = jnp.where((nodes > still.start[0]) & (nodes < still.start[1]), values, -jnp.inf)
    far = still.density(trials.ravel())
    # A steep tilt would lift the finite stand-in for zero.
    outside = jnp.where(is_log_zero(far), -jnp.inf, far + log_u(trials.ravel()).real)
    outside = frozen(outside).reshape(2, -1)
    in_range = jnp.abs(still.chart.log_point(trials)) < 2 * DEEP_LOG_X
    outside = jnp.where(in_range, outside, -jnp.inf)
    top = jnp.maximum(jnp.max(inside + frozen(log_u(nodes).real)), jnp.max(outside))
    place = np.arange(_TRIALS.size)[None, :]
    last = jnp.max(jnp.where(outside > top - NEGLIGIBLE_DROP, place + 1, 0), axis=1, keepdims=True)
    mesh = _mesh(
        measure, jnp.zeros(0), jnp.where((place <= last) & in_range, trials, still.start[:, None])
    )

    def integrand(w: Array, log_density: Array) -> Array:
        logs = jnp.where(is_log_zero(log_density), 0.0, log_u(w))
        return sign(w) * jnp.exp(logs + (log_density - top).astype(logs.dtype))

    return top, *_against(measure, integrand, mesh, 0.0)


@kernel("order")
def interpolation_weights(law: Law, nodes: Float[Array, " n"], order: int) -> tuple[Array, Array]:
    """The expectations of the local Lagrange polynomials, and the mass outside the nodes."""
    chart, atoms, table = law.outline.chart, law.outline.atoms, law.table
    cuts, _, inside, _ = chart.coordinate(nodes)
    cuts = jnp.where(inside, cuts, table.edges[0])
    edges = jnp.sort(append(table.edges, clamp(cuts, table.edges[0], table.edges[-1])))
    w = legendre.nodes_between(edges[:-1], edges[1:]).ravel()
    mass = (jnp.diff(edges)[:, None] * legendre.WEIGHTS[None] / 2).ravel() * jnp.exp(table.inner(w))
    mass = append(mass * jnp.exp(atoms.log_rest), jnp.exp(atoms.log_masses))
    x = append(points_at(chart, 0.0, w), atoms.at)
    outside, x = (x < nodes[0]) | (x > nodes[-1]), clamp(x, nodes[0], nodes[-1])
    first = jnp.clip(searchsorted(nodes, x) - (order + 1) // 2, 0, nodes.size - order)
    stencil = first.astype(int)[:, None] + np.arange(order)[None, :]
    near, same = nodes[stencil], np.eye(order, dtype=bool)[None]
    gaps = jnp.where(same, 1.0, near[:, :, None] - near[:, None, :])
    lagrange = jnp.where(same, 1.0, (x[:, None] - near)[:, None, :] / gaps).prod(axis=2)
    return jnp.zeros_like(nodes).at[stencil].add(mass[:, None] * lagrange), mass.sum(where=outside)
