"""A law whose density and atoms are multiplied by a likelihood."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float

from .._jax.closures import Function
from .._jax.joining import append, stack
from .._jax.kernels import glue, kernel
from .._jax.polynomials import horner
from .._jax.reductions import searchsorted
from .._jax.tracing import constant, frozen
from .._math.legendre import SHARES
from .._math.logspace import LOG_ZERO, clamp
from .._tables.chart import Places
from .._tables.panels import allowed_roughness
from .._tables.recipes import Reach
from .._tables.support import Scalar, Spot, finite_part, nudged, spot
from .._tables.table import OUTWARD, least_trusted
from . import graphs, images, parameters, partition
from .atoms import NO_ATOMS, gathered
from .conditional import NO_KINKS
from .kinks import are_on_edges
from .law import CROWDED_ERROR, Law, tabulated
from .layout import lay_out
from .likelihood_scan import PAST_DEPTH, Edges, log_product, scan_of
from .marks import Marks, marks_at, together
from .partition import NOISE, Segments, Variable
from .sketch import Sketch, Whole, log_density_at, overlap
from .ties import lost_in_segments

CAPACITY, WIDTH = 512, 32
# The change of an edge's power and place is followed by itself, and no polynomial fits it. So where
# there is one, a change cuts no segment under this share of the peak's width.
FINEST_BY_EDGE = 1e-2
# A polynomial is read at most this share of its segment outside it.
OVERHANG = 1e-3
# That of the nudge of an edge.
_EDGE_SHARE = 0.6435


class Findings(NamedTuple):
    """Whether the likelihood is NaN where the prior has mass, and one such x; whether the product
    has any mass; and whether it lies where the prior's table has no digits."""

    is_nan: Bool[Array, ""]
    nan_at: Scalar
    has_mass: Bool[Array, ""]
    is_beyond: Bool[Array, ""]


@glue(shared=True)
def _bounded(x: Variable, edges: Edges, pairs: Array) -> tuple[Variable, Array]:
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


def _remainder(edges: Edges, segments: Segments, values: Array) -> Array:
    return values.reshape(-1, SHARES.size) - edges.log_factor(Places.on(spot(segments.nodes())))


@kernel()
def _verdicts(
    whole: Whole,
    edges: Edges,
    segments: Segments,
    values: Array,
    changes: Array | None,
    levels: Array,
) -> tuple:
    """The note is the roughness, which is infinite for a segment that is of no use."""
    (top, depth, log_width), nodes = levels, segments.nodes()
    prior = whole.density(whole.outline.chart.locate(Places.on(spot(nodes.ravel()))).u)
    height = jnp.nanmax(log_product(prior, values).reshape(nodes.shape), axis=1) - top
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
    edges: Edges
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
    edges: Edges,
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
    ends = overlap(sketch.ends, bounds)
    return product, Sketch(ends, marks, landmarks, peaks.at[0], peaks.log_scale[0])


def reweighted(whole: Whole, law: Law, function: Function, reach: Reach) -> tuple[Law, Findings]:
    """`whole` and `law` are the prior. `function` gives the log-likelihood of a vector."""
    still, old = frozen(whole), whole.outline.atoms
    top, pairs, peaks, edges, x, prior, likelihood, sample = scan_of(still, function, reach.depth)
    variable, span = _bounded(
        partition.variable(law.outline, law.table, law.sketch(), NO_KINKS), edges, pairs
    )
    levels = stack([top, reach.depth, peaks.log_scale[0]])
    closure = parameters.closure_of(lambda: function, WIDTH * SHARES.size, sample)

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
    best = jnp.argmax(log_product(prior, likelihood))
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
