"""A law whose density and atoms are multiplied by a likelihood."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import logsumexp
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float

from .._jax.control import fold
from .._jax.joining import append, concatenate, stack
from .._jax.kernels import glue, kernel
from .._jax.polynomials import horner
from .._jax.reductions import searchsorted
from .._jax.tracing import constant, frozen, is_constant
from .._math.legendre import SHARES
from .._math.logspace import LOG_ZERO, clamp
from .._tables.chart import Places
from .._tables.panels import allowed_roughness
from .._tables.recipes import Reach
from .._tables.support import Scalar, Spot, finite_part, is_tied, nudged, spot
from .._tables.table import OUTWARD, least_trusted
from . import graphs, images, parameters, partition
from .atoms import NO_ATOMS, gathered
from .conditional import NO_KINKS
from .kinks import are_on_edges
from .law import CROWDED_ERROR, Law, tabulated
from .layout import lay_out
from .marks import SMOOTH, Marks, marks_at, together
from .partition import MOST_X, NOISE, Segments, Variable
from .sketch import Sketch, Whole, log_density_at, overlap
from .ties import lost_in_segments

CAPACITY, WIDTH = 512, 32
# The scan has this many points between two landmarks of the prior, and follows so many peaks.
BETWEEN, PEAKS = 128, 8
# Each round narrows the bracket of a peak 16 times, and that of an edge 31 times.
_ZOOM, ROUNDS = np.linspace(0.0, 1.0, 32), 12
_WIDTHS = 2.0 ** np.arange(-48.0, 16.0)
# What lies this far under the depth is left out.
PAST_DEPTH = 20.0
# The power with which the likelihood meets an edge is taken at this share of the edge's size, and
# rounded if it is within the second number of three decimals.
BESIDE_EDGE, POWER_NOISE = 2.0**-30, 1e-5
# The change of an edge's power and place is followed by itself, and no polynomial fits it. So where
# there is one, a change cuts no segment under this share of the peak's width.
FINEST_BY_EDGE = 1e-2
# A polynomial is read at most this share of its segment outside it.
OVERHANG = 1e-3
# Where the density is infinite on an edge, its bulk is taken to lie this share of the span inside.
INSIDE_EDGE = 0.0137
# That of the nudge of an edge.
_EDGE_SHARE = 0.6435

Function = Callable[[Array], Array]


class Findings(NamedTuple):
    """Whether the likelihood is NaN where the prior has mass, and one such x; whether the product
    has any mass; and whether it lies where the prior's table has no digits."""

    is_nan: Bool[Array, ""]
    nan_at: Scalar
    has_mass: Bool[Array, ""]
    is_beyond: Bool[Array, ""]


@kernel()
def _points(whole: Whole, u: Array) -> tuple[Array, Array]:
    """x, and the prior's log-density in the coordinate where x can be told from its ends."""
    chart = whole.outline.chart
    x, prior = chart.point(u.ravel()), whole.density(u.ravel())
    is_usable = (jnp.abs(x) < MOST_X) & (x > chart.low) & (x < chart.high) & (prior > LOG_ZERO / 2)
    is_usable &= (jnp.abs(x) > partition.LEAST_X) | (x == 0)
    return jnp.where(
        is_usable, x, x[jnp.argmax(prior * is_usable + LOG_ZERO * ~is_usable)]
    ), jnp.where(is_usable, prior, -np.inf)


@glue()
def _sum(prior: Array, likelihood: Array) -> Array:
    return jnp.where(jnp.isfinite(prior + likelihood), prior + likelihood, -np.inf)


@glue()
def _scan(whole: Whole) -> Array:
    u = jnp.sort(whole.landmarks)
    return (u[:-1, None] + jnp.diff(u)[:, None] * np.arange(BETWEEN) / BETWEEN).ravel()


@glue()
def _brackets(u: Array, values: Array) -> Float[Array, "peaks zoom"]:
    padded = jnp.pad(values, 1, constant_values=-np.inf)
    heights, best = lax.top_k(
        jnp.where((values > padded[:-2]) & (values >= padded[2:]), values, -np.inf), PEAKS
    )
    best = jnp.where(heights > -np.inf, best, best[0])
    low, high = (u[jnp.clip(best + way, 0, u.size - 1)] for way in (-1, 1))
    return low[:, None] + (high - low)[:, None] * _ZOOM


@glue()
def _closer(u: Array, values: Array) -> Array:
    best = jnp.argmax(values.reshape(u.shape), axis=1)
    low, high = (u[np.arange(PEAKS), jnp.clip(best + way, 0, _ZOOM.size - 1)] for way in (-1, 1))
    return low[:, None] + (high - low)[:, None] * _ZOOM


@glue()
def _around(u: Array) -> Float[Array, "peaks 2 widths"]:
    return u[:, _ZOOM.size // 2, None, None] + OUTWARD[:, None] * _WIDTHS


@glue()
def _extent(whole: Whole, u: Array, values: Array, likelihood: Array, depth: Scalar) -> tuple:
    """From all points so far, which end with those `_around` the peaks: the highest value, the
    peaks, the last x that matters and the first that does not on each side, and whether that is
    past an edge of the likelihood."""
    size, chart, top = PEAKS * 2 * _WIDTHS.size, whole.outline.chart, values.max()
    near, sides = (own[-size:].reshape(PEAKS, 2, -1) for own in (u, values))
    heights, places = sides.max(axis=1), chart.places(near[:, 0, 0])
    log_width = jnp.log(_WIDTHS)[
        jnp.maximum(jnp.sum(heights > heights[:, :1] - 0.5, axis=1) - 1, 0)
    ]
    peaks = marks_at(spot(places.x), SMOOTH, jnp.minimum(log_width, 0) + places.log_distance)
    peaks = jax.tree.map(
        lambda own: own[jnp.argsort(-heights[:, 0])], peaks.only(heights[:, 0] > top + depth)
    )
    outward = OUTWARD[:, None] * u
    last = jnp.max(jnp.where(values > top + depth - PAST_DEPTH, outward, -np.inf), axis=1)
    first = jnp.argmin(jnp.where(outward > last[:, None], outward, np.inf), axis=1)
    x = jnp.clip(chart.point(stack([OUTWARD * last, u[first]], axis=1)), -MOST_X, MOST_X)
    is_open = outward[np.arange(2), first] > last
    is_edge = is_open & ~jnp.isfinite(likelihood[first]) & (x[:, 1] != chart.ends.at)
    x = x.at[:, 1].set(jnp.where(is_open, x[:, 1], jnp.clip(chart.ends.at, -MOST_X, MOST_X)))
    return top, peaks, x, is_edge


@glue()
def _with_edges_on_ends(
    found: Array, is_edge: Array, outer: Array, ends: Array, likelihood: Array
) -> tuple[Float[Array, "2 2"], Bool[Array, "2"]]:
    """The likelihood may have an edge just on an end of the prior. Beside one at 0, x keeps its
    digits, so segments can follow any power there."""
    is_on_end = (outer == ends) & (ends != 0) & jnp.isinf(likelihood)
    return jnp.where(is_on_end[:, None], ends[:, None], found), is_edge | is_on_end


@glue()
def _across(pairs: Float[Array, "2 2"]) -> Array:
    inner = pairs[:, :1] + (pairs[:, 1:] - pairs[:, :1]) * _ZOOM[:-1]
    return concatenate([inner, pairs[:, 1:]], axis=1).ravel()


@glue()
def _narrowed(x: Array, values: Array) -> Float[Array, "2 2"]:
    x, is_finite = x.reshape(2, -1), jnp.isfinite(values).reshape(2, -1)[:, :-1]
    last = jnp.max(is_finite * np.arange(_ZOOM.size - 1), axis=1)
    return jnp.take_along_axis(x, last[:, None] + np.arange(2), axis=1)


class _Edges(NamedTuple):
    """Where the likelihood ends, if it does, and the powers with which it meets those points."""

    exist: Bool[Array, "2"]
    at: Float[Array, "2"]
    powers: Float[Array, "2"]
    nudge: Float[Array, "2"] = constant([0.0, 0.0])

    def log_factor(self, places: Places) -> Array:
        logs = places.column().log_minus(Spot(self.at, self.nudge))[1]
        return jnp.sum(
            self.powers * jnp.where(self.exist & (logs > LOG_ZERO / 2), logs, 0.0), axis=-1
        )


@glue()
def _beside_edges(pairs: Array, is_edge: Array, peaks: Marks) -> tuple[Array, Array]:
    # Of two neighbouring numbers, the one with the shorter mantissa is the one that was written.
    at = jnp.where(
        lax.bitcast_convert_type(pairs[:, 0], jnp.int64) % 2 == 0, pairs[:, 0], pairs[:, 1]
    )
    size = jnp.maximum(jnp.abs(at), jnp.exp(peaks.log_scale[0]))
    at = jnp.where(jnp.abs(at) < NOISE * size, 0.0, at)
    beside = at[:, None] - (OUTWARD * size * BESIDE_EDGE)[:, None] * np.array([1.0, 2.0, 4.0])
    return at, jnp.where(is_edge[:, None], beside, peaks.at[0]).ravel()


@glue(shared=True)
def _edges(is_edge: Array, at: Array, x: Array, values: Array) -> _Edges:
    """Beside an edge that the likelihood meets as a power, its change shows how the edge moves."""
    x, values = x.reshape(2, 3), values.reshape(2, 3)
    distances = jnp.where(is_edge[:, None], jnp.abs(x - at[:, None]), np.array([1.0, 2.0, 4.0]))
    terms = stack([jnp.log(distances), distances / distances[:, :1], jnp.ones((2, 3))], axis=-1)
    a, b, c = jnp.unstack(terms, axis=1)
    weights = jnp.cross(terms[..., 1], terms[..., 2])
    powers = jnp.sum(weights * values, axis=1) / jnp.sum(a * jnp.cross(b, c), axis=1)
    rounding = frozen(jnp.round(powers, 3) - powers)
    still = frozen(powers) + jnp.where(jnp.abs(rounding) < POWER_NOISE, rounding, 0.0)
    # The change is power * motion / distance, plus that of the power times the logarithm.
    changes, inverse = values - frozen(values), distances[:, :1] / distances
    against = [jnp.cross(other, terms[..., 2]) for other in (terms[..., 0], inverse)]
    motion, growth = (
        jnp.sum(own * changes, axis=1) / jnp.sum(own * other, axis=1)
        for own, other in zip(against, (inverse, terms[..., 0]), strict=True)
    )
    has_power = is_edge & (still != 0)
    motion *= jnp.where(
        has_power, OUTWARD * distances[:, 0] / jnp.where(has_power, still, 1.0), 0.0
    )
    return _Edges(is_edge, at + motion, jnp.where(is_edge, still + growth, 0.0))


@glue()
def _off_edges(peaks: Marks, edges: _Edges, pairs: Array) -> Marks:
    """Where the density is infinite, the scan has found a peak that is only as wide as rounding."""
    width = INSIDE_EDGE * jnp.ptp(pairs[:, 0])
    is_on = (edges.powers < 0) & (jnp.abs(peaks.at[:, None] - edges.at) < BESIDE_EDGE * width)
    is_on |= (edges.powers < 0) & is_tied(peaks.at[:, None], edges.at, partition.SLIVER)
    inside = (edges.at - OUTWARD * width)[jnp.argmax(is_on, axis=1)]
    moves = is_on.any(axis=1) & peaks.present
    return peaks._replace(
        at=jnp.where(moves, inside, peaks.at),
        log_scale=jnp.where(moves, jnp.log(width), peaks.log_scale),
    )


@glue(shared=True)
def _bounded(x: Variable, edges: _Edges, pairs: Array) -> tuple[Variable, Array]:
    """With the edges among its break points; and the span that matters."""
    own = Marks(edges.at, jnp.zeros(2), edges.powers + 1, jnp.zeros(2), edges.powers % 1 != 0)
    ends, outer = frozen(x.sketch.ends.at), pairs[:, 1]
    span = jnp.where(
        jnp.abs(outer - ends) < partition.CLEARANCE * jnp.abs(outer - outer[::-1]), ends, outer
    )
    span = jnp.where(edges.exist, frozen(edges.at), span)
    return x._replace(breaks=together([x.breaks, own.only(edges.exist)])), span


_nodes = glue(shared=True)(lambda segments: segments.nodes().ravel())


_log_masses = glue()(lambda x, segments: x.log_masses(segments)[0])


def _remainder(edges: _Edges, segments: Segments, values: Array) -> Array:
    return values.reshape(-1, SHARES.size) - edges.log_factor(Places.on(spot(segments.nodes())))


@kernel()
def _verdicts(
    whole: Whole,
    edges: _Edges,
    segments: Segments,
    values: Array,
    changes: Array | None,
    levels: Array,
) -> tuple:
    """The note is the roughness, which is infinite for a segment that is of no use."""
    (top, depth, log_width), nodes = levels, segments.nodes()
    prior = whole.density(whole.outline.chart.locate(Places.on(spot(nodes.ravel()))).u)
    height = jnp.nanmax(_sum(prior, values).reshape(nodes.shape), axis=1) - top
    rest = _remainder(edges, segments, values)
    rough, slope = partition.misfit(rest), jnp.ptp(rest, axis=1) + jnp.abs(edges.powers).sum()
    allowed = allowed_roughness(height, depth) + NOISE * jnp.abs(rest).min(axis=1)
    is_resolved = (rough <= allowed + segments.noise * slope) & (rough < 0.1)
    is_done = is_resolved
    if changes is not None:
        misses = parameters.misses_change(changes, rest, allowed + segments.noise, height)
        is_fine = segments.right - segments.left < FINEST_BY_EDGE * jnp.exp(log_width)
        is_done &= ~misses | is_fine & (edges.powers != 0).any()
    share = jnp.where(is_done | ~(height > depth - PAST_DEPTH), np.nan, 0.5)
    return share, jnp.where(is_resolved, rough * jnp.exp(jnp.minimum(height, 0)), np.inf)


class _Product(NamedTuple):
    prior: Whole
    edges: _Edges
    segments: Segments
    used: Bool[Array, " segments"]
    series: Float[Array, "segments order"]


def _density(product: _Product, z: Places) -> Array:
    prior, (left, right), used, x = product.prior, product.segments, product.used, z.x
    # The outermost segments reach over slivers, in which a singular edge may have much mass.
    first, last = jnp.argmax(used), used.size - 1 - jnp.argmax(used[::-1])
    index = jnp.clip(searchsorted(frozen(right), frozen(x)), first, last)
    own, reach = Segments(left[index], right[index]), partition.SLIVER * jnp.abs(x)
    is_inside = used[index] & (x >= own.left - reach) & (x <= own.right + reach)
    share = clamp(own.share_of(jnp.where(is_inside, x, own.left)), -OVERHANG, 1 + OVERHANG)
    weight = horner(product.series[index], share) + product.edges.log_factor(z)
    return jnp.where(is_inside, log_density_at(prior.outline, prior.density, z) + weight, LOG_ZERO)


@glue(shared=True)
def _sound(search: partition.Search, breaks: Marks) -> tuple[Segments, Array, Array]:
    """The segments, which are used, and nodes that are all harmless."""
    segments = partition.moving_segments(search, breaks)
    used = (search.notes[:-1] < np.inf) & (segments.right > segments.left)
    nodes = segments.nodes()
    return segments, used, jnp.where(used[:, None], nodes, frozen(nodes)[jnp.argmax(used)]).ravel()


def _kinks(x: Variable, segments: Segments, used: Array, values: Array, log_scale: Scalar) -> Marks:
    """A kink or a jump has been narrowed down to a sliver, unless a cut fell just on it."""
    values = jnp.where(used[:, None], values, np.nan)
    slopes = graphs.slopes_of(values) / segments.slopes_at_nodes()
    is_sliver = segments.is_sliver & (segments.right > segments.left)
    is_kink = is_sliver | append(False, are_on_edges(x, segments, values, slopes, 0.0))
    return marks_at(spot(segments.left), 1.0, log_scale).only(is_kink)


@glue(shared=True)
def _product(
    prior: Whole,
    edges: _Edges,
    segments: Segments,
    used: Array,
    values: Array,
    nudges: Array,
    top: Scalar,
    x: Variable,
    peaks: Marks,
) -> tuple[_Product, Sketch]:
    rest = jnp.where(used[:, None], _remainder(edges, segments, values) - top, 0.0)
    # Inwards, the edges stay within the segments.
    edges = edges._replace(nudge=jnp.where(edges.powers != 0, -OUTWARD * nudges, 0.0))
    product = _Product(prior, edges, segments, used, graphs.interpolant(rest))
    bounds = Spot(jnp.where(edges.exist, edges.at, OUTWARD * np.inf), edges.nudge)
    sketch, kinks = x.sketch, _kinks(*frozen((x, segments, used, rest)), peaks.log_scale[0])
    own = marks_at(bounds, 1.0, 0.0, True)
    flanks = peaks.at[:, None] + jnp.exp(jnp.where(peaks.present, peaks.log_scale, 0.0))[
        :, None
    ] * np.array([-12.0, -3.0, 3.0, 12.0])
    landmarks = append(jnp.where(peaks.present[:, None], flanks, np.inf), sketch.landmarks)
    marks = together(
        [sketch.marks.only(sketch.marks.are_breaks), peaks, own, images.condensed(bounds, [kinks])]
    )
    return product, Sketch(
        overlap(sketch.ends, bounds), marks, landmarks, peaks.at[0], peaks.log_scale[0]
    )


def reweighted(whole: Whole, law: Law, function: Function, reach: Reach) -> tuple[Law, Findings]:
    """`whole` and `law` are the prior. `function` gives the log-likelihood of a vector."""
    still, old = frozen(whole), whole.outline.atoms

    def look(u: Array) -> tuple[Array, Array, Array, Array]:
        x, prior = _points(still, u)
        likelihood = frozen(function(x))
        return _sum(prior, likelihood), likelihood, x, prior

    scan = _scan(still)
    scanned = look(scan)
    zoomed = fold(
        lambda u, _: _closer(u, look(u)[0]), _brackets(scan, scanned[0]), np.arange(ROUNDS)
    )
    around = _around(zoomed)
    values, likelihood, x, prior = map(append, scanned, look(around))
    top, peaks, pairs, is_edge = _extent(
        still, append(scan, around), values, likelihood, reach.depth
    )
    found = pairs
    if not is_constant([is_edge], [False]):
        narrow = lambda own, _: _narrowed(_across(own), frozen(function(_across(own))))  # noqa: E731
        found = fold(narrow, pairs, np.arange(ROUNDS))
    ends = stack(still.outline.support), frozen(function(pairs[:, 1]))
    found, is_edge = _with_edges_on_ends(found, is_edge, pairs[:, 1], *ends)
    at, beside = _beside_edges(found, is_edge, peaks)
    near_edges = function(beside)
    edges = _edges(is_edge, at, beside, near_edges)
    peaks = _off_edges(peaks, frozen(edges), pairs)
    variable, span = _bounded(
        partition.variable(law.outline, law.table, law.sketch(), NO_KINKS), edges, pairs
    )
    levels = stack([top, reach.depth, peaks.log_scale[0]])
    closure = parameters.closure_of(lambda: function, WIDTH * SHARES.size, near_edges)

    def judge(segments: Segments) -> tuple:
        nodes = _nodes(segments)
        seen = frozen((function(nodes), parameters.changes_at(closure, nodes)))
        return _verdicts(still, frozen(edges), segments, *seen, levels)

    search = partition.first_search(frozen(variable), span, peaks, capacity=CAPACITY)
    search = partition.refined(judge, search, WIDTH)
    segments, used, nodes = _sound(search, variable.breaks)
    sampled = function(nodes)
    nudges = nudged(edges.at, jnp.exp(peaks.log_scale[0]), _EDGE_SHARE).nudge
    product, sketch = _product(
        whole, edges, segments, used, sampled, nudges, finite_part(top), variable, peaks
    )
    is_lost = search.edges[-1] < np.inf
    if closure is not None:
        weights = _log_masses(*frozen((variable, segments))) + frozen(product.series)[:, 0]
        weights = jnp.where(used, weights - weights.max(where=used, initial=LOG_ZERO), LOG_ZERO)
        more = parameters.heaviest(frozen(segments.left), weights, closure.order > 0)
        sketch = sketch._replace(landmarks=append(sketch.landmarks, more))
        followed = frozen(jnp.where(edges.powers != 0, edges.at, np.inf))
        around_peak = frozen(sketch._replace(ends=variable.sketch.ends))
        brackets = parameters.brackets_in(search, around_peak, followed)
        is_lost |= parameters.moves_a_jump(closure, brackets)
    best = jnp.argmax(values)
    reach = reach._replace(depth=jnp.maximum(reach.depth, still.depth - prior[best]))
    layout = lay_out(sketch, reach.depth, whole.outline.marks.room)
    layout = layout.crowded_if(lost_in_segments(variable.sketch))
    error = still.error + CROWDED_ERROR * is_lost
    tails = constant(images.ANY_TAILS)
    new = tabulated(Partial(_density, product), layout, tails, reach, error, has_unit_mass=False)
    log_total = jnp.where(
        top > -np.inf, finite_part(top) + new.table.log_mass + old.log_rest, LOG_ZERO
    )
    atoms, is_nan = NO_ATOMS, jnp.isnan(likelihood) & (prior > least_trusted(reach.depth))
    nan_at = x[jnp.argmax(jnp.where(is_nan, prior, -np.inf))]
    is_nan = is_nan.any()
    if not old.are_absent():
        first = frozen(function(frozen(old.at)))
        counts = old.present & jnp.isfinite(first)
        masses = jnp.where(
            counts, old.log_masses + function(jnp.where(counts, old.at, peaks.at[0])), LOG_ZERO
        )
        log_rest, log_total = log_total, logsumexp(append(masses, log_total))
        atoms = gathered([(masses - log_total, old.spots)], log_rest - log_total, room=old.room)[0]
        is_nan |= jnp.any(old.present & jnp.isnan(first))
        new = new.with_error(constant(0.0), atoms.log_rest)
    is_beyond = (
        (prior[best] < least_trusted(still.depth) - 10) & (still.depth > -np.inf) & (top > -np.inf)
    )
    findings = Findings(is_nan, nan_at, frozen(log_total) > LOG_ZERO / 2, is_beyond)
    return images.with_tails_of_table(new, atoms), findings
