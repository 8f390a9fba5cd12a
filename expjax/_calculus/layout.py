"""From the sketch of a density to its pieces, and to the first edges of its table.

A logarithmic coordinate resolves whatever is not much narrower than its distance from the anchor.
So only singular points and narrow, far-apart features get pieces of their own. Other break points
become panel edges.
"""

from functools import reduce
from operator import or_
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._jax import loops
from .._jax.fusion import stored
from .._jax.joining import append, concatenate
from .._jax.kernels import glue
from .._jax.reductions import running_total
from .._jax.tracing import constant, frozen, on_host
from .._math.logspace import LOG_RANGE, LOG_ZERO, safe_log
from .._tables.chart import HALF_LINE, MEETING, ON_START, PIECES, READABLE, Chart, Places
from .._tables.panels import DEPTH
from .._tables.support import Scalar, Spot, finite_part, gap, is_tied, spot
from .marks import ABSENT, NO_MARKS, SMOOTH, Marks, sharpest
from .sketch import Sketch
from .ties import Widening, widening_for

ANCHORS = PIECES // 2 - 1
# A feature this many times narrower than its distance from an anchor would lose three digits.
TOO_NARROW = 256.0
# One that is this many times narrower may fall between the nodes of a first panel.
NARROW = 16.0
# Its edges, in widths. Past the outer ones even an exponential flank is under the depth, so a wide
# panel there misses nothing.
_FLANKS = np.array([[-128.0], [-3.0], [3.0], [128.0]])
# A break point this many times nearer to an anchor than its scale moves so fast in the coordinate
# that the rounding of a wide panel beside it would swamp the derivative. It gets flanks too.
SWIFT = 1e6
# From there to the bulk, the error of a derivative falls as the mass grows, and a wide panel would
# carry it along. So that way gets up to this many edges, at least this far apart.
RUNGS, RUNG = 6, 9.0
# A panel between two break points keeps its nodes apart if it is this share of its piece's margin.
THINNEST = 1e-6
# A landmark keeps this far from the centre and from a break point, in the coordinate. Nodes much
# nearer would read an operand so close to its end that rounding would swamp a second derivative.
CLEARANCE = 0.03
# A singular term matters until the mass that it holds has fallen this far, in its logarithm.
FADED = 50.0
# A piece towards a singular point goes on this far below the depth of its table, or below the
# usual depth if that is lower, since queries keep away from where it stops.
PAST_DEPTH = 5.0
# A margin takes at most this share of the way to the next anchor. It is not round, so that no
# anchor lands exactly on 0.
WIDEST_MARGIN = 0.2371
# For the same reason as `MEETING`, a smooth mark lies this share of its width beside its place.
ASIDE = 0.0173
# A jump of a scale this much larger than the bulk, in its logarithm, changes no derivative.
UNSEEN_JUMP = 25.0
# Seeds this far beyond those that are known reach the end of any tail.
_OUTER = np.array([1.0, 4.0, 16.0, 64.0, 512.0, 131072.0])
# Lists are padded to these lengths, so that all operations share one program.
LEAST_CANDIDATES, LEAST_LANDMARKS = 512, 64


class Layout(NamedTuple):
    """`is_crowded` says that derivatives will be wrong, as where a moving jump found no room.

    The operands must be given the `widening`, as the marks here have been.
    """

    chart: Chart
    marks: Marks
    singular_ends: Bool[Array, "2"]
    seeds: Float[Array, " seeds"]
    is_crowded: Bool[Array, ""]
    widening: Widening = Widening()

    def crowded_if(self, flag: Bool[Array, ""]) -> "Layout":
        return self._replace(is_crowded=on_host(self.is_crowded) | on_host(flag))


def _log_gaps(a: Spot, b: Spot) -> Array:
    return safe_log(jnp.minimum(jnp.abs(gap(a, b)), np.exp(LOG_RANGE)))


def _log_fineness(marks: Marks, ends: Spot) -> Array:
    """The length that a coordinate must resolve at each mark."""
    others = Spot(*map(append, marks.spots, ends))
    counts = append(marks.are_breaks, np.ones(2, bool)) & ~np.eye(
        marks.room, marks.room + 2, dtype=bool
    )
    nearest = jnp.min(jnp.where(counts, _log_gaps(marks.spots.column(), others), ABSENT), axis=1)
    # What passes between tied points has a derivative far above its mass.
    own = jnp.minimum(marks.log_scale, jnp.where(marks.is_cut, nearest, ABSENT))
    own -= jnp.where(marks.is_singular | marks.is_cut, FADED / marks.order, 0.0)
    return jnp.where(marks.are_breaks, jnp.minimum(own, nearest - np.log(THINNEST)), own)


def _anchors(marks: Marks, ends: Spot, fineness: Array) -> tuple[Array, Array]:
    """The places of the marks that need pieces, from left to right; and how many they are."""

    def choose(distances: Array, _: None) -> tuple[Array, tuple]:
        need = jnp.where(marks.present, distances - fineness, -ABSENT)
        is_needed = need > np.log(TOO_NARROW)
        # The pieces of a singular point also serve a peak that is as wide as it is far from it.
        best = jnp.argmax(need + jnp.where(is_needed & marks.is_cut, LOG_RANGE, 0.0))
        new = _log_gaps(marks.spots, marks.spots.part(best))
        return jnp.minimum(distances, new), (best, is_needed[best])

    first = _log_gaps(marks.spots.column(), ends).min(axis=1)
    chosen, needed = loops.scan(choose, first, length=ANCHORS)[1]
    spots = marks.spots.part(chosen)
    ranks = jnp.sum(needed[None, :] & (gap(spots.column(), spots) > 0), axis=1)
    in_order = needed[None, :] & (ranks[None, :] == np.arange(ANCHORS)[:, None])
    return jnp.sum(jnp.where(in_order, chosen[None, :], 0), axis=1), needed.sum()


def _chart(marks: Marks, ends: Spot, centre: Scalar, depth: Scalar) -> Chart:
    still = frozen(marks)
    fineness = _log_fineness(still, frozen(ends))
    chosen, count = _anchors(still, frozen(ends), fineness)
    place, piece = np.arange(ANCHORS + 2), np.arange(PIECES)
    is_end, index = (place == 0) | (place > count), chosen[np.clip(place - 1, 0, ANCHORS - 1)]
    points = Spot(*(
        jnp.where(is_end, end[np.minimum(place, 1)], own[index])
        for end, own in zip(ends, marks.spots, strict=True)
    ))  # fmt: skip
    finite = jnp.isfinite(points.at)
    points = points._replace(at=finite_part(points.at))
    widths = gap(points.part(np.s_[1:]), points.part(np.s_[:-1]))
    bounded = finite[1:] & finite[:-1] & (widths > 0)

    # Piece 2 j leads away from point j, and piece 2 j + 1 towards point j + 1.
    own, sign, bounded = (piece + 1) // 2, 1.0 - 2 * (piece % 2), bounded[piece // 2]
    width = jnp.where(bounded, widths[piece // 2], 1.0)
    room = jnp.where(bounded, jnp.log(WIDEST_MARGIN * frozen(width)), LOG_RANGE)
    mark, is_end = Marks(*(field[index[own]] for field in still)), is_end[own]
    is_cut = mark.is_cut
    cut = jnp.minimum(mark.log_scale, room) + (depth - PAST_DEPTH) / jnp.minimum(mark.order, 1.0)
    near = jnp.where(is_cut, cut, jnp.minimum(fineness[index[own]], room))
    margin = jnp.where(is_end | is_cut, 0.0, jnp.exp(near))
    far = jnp.log(
        (frozen(width) + margin + margin[piece ^ 1]) * np.where(sign > 0, MEETING, 1 - MEETING)
    )
    # A piece without end counts as having no length, so that sums of lengths stay finite.
    near = jnp.where(is_end, jnp.where(bounded, far, 0.0), near)
    far = jnp.where(bounded, far, near)
    # The piece that is further from the bulk takes up all change of the width.
    distance = jnp.abs(frozen(points.at[own]) - centre)
    yields = bounded & (
        (distance > distance[piece ^ 1]) | (distance == distance[piece ^ 1]) & (sign < 0)
    )
    change = jnp.where(yields, width - frozen(width), 0.0)
    stretch = 1 + change / jnp.where(yields, jnp.exp(far) - margin, 1.0)
    start = running_total(far - near) - (far - near)
    offset = start - sign * (jnp.where(sign > 0, near, far) + jnp.log(stretch))
    chart = Chart(*points.part(own), -sign * margin * stretch, constant(sign), offset, start)

    wanted, last = piece + ~finite[0], 2 * count + finite[-1]
    start = jnp.where(wanted > last, jnp.inf, start[jnp.minimum(wanted, last)])
    return chart.piece(jnp.minimum(wanted, last))._replace(start=start.at[0].set(-jnp.inf))


def _rungs(chart: Chart, marks: Marks, log_width: Scalar) -> Float[Array, "pieces rungs"]:
    """Edges for the pieces that have a swift mark beside their anchor."""
    gaps = _log_gaps(chart.spots.column(), Spot(*map(append, marks.spots, chart.spots)))
    counts = append(marks.present, np.ones(PIECES, bool)) & (gaps > LOG_ZERO / 2)
    way = jnp.max(log_width - gaps, axis=1, where=counts, initial=0.0, keepdims=True)
    left = way - jnp.maximum(RUNG, way / (RUNGS + 1)) * np.arange(1, RUNGS + 1)
    own = jax.tree.map(lambda field: field[:, None], chart)
    u = own.offset + own.sign * (log_width - left)
    is_inside = (u > own.start) & (u < chart.stop[:, None])
    return jnp.where((way > np.log(SWIFT)) & (left > RUNG / 2) & is_inside, u, np.inf)


def _seeds(chart: Chart, marks: Marks, sketch: Sketch) -> tuple[Array, Array]:
    """The first edges, and which of the smooth marks are narrow."""
    x = append(sketch.centre, sketch.landmarks)
    inside = (x > chart.low) & (x < chart.high) & ~reduce(or_, chart.on_ends(x))
    places = Places.on(Spot(*map(append, spot(jnp.where(inside, x, 0.0)), marks.spots)))
    found = chart.locate_in(chart.piece_of(places), places, spare=READABLE)
    own, log_width = found.u[x.size :], marks.log_scale + found.log_stretch[x.size :]
    is_narrow = marks.may_hide & (log_width < -np.log(NARROW))
    is_swift = marks.are_breaks & (log_width > np.log(SWIFT))
    flanks = own + _FLANKS * jnp.exp(jnp.minimum(log_width, 0.0))
    seeds = append(
        jnp.where(append(inside, is_narrow), found.u, jnp.inf),
        jnp.where(is_narrow | is_swift & (np.abs(_FLANKS) < NARROW), flanks, jnp.inf),
    )
    seeds = append(seeds, _rungs(chart, marks, sketch.log_width))
    clearance = np.where(np.arange(seeds.size) < x.size, CLEARANCE, ON_START)[:, None]
    # A seed beside a start or a break point could take its place.
    fixed = append(chart.start[1:], jnp.where(marks.are_breaks, own, jnp.inf))
    is_beside = jnp.any(jnp.abs(finite_part(seeds)[:, None] - fixed) < clearance, axis=1)
    is_landmark = (np.arange(seeds.size) > 0) & (np.arange(seeds.size) < x.size)
    is_beside |= is_landmark & (jnp.abs(seeds - seeds[0]) < CLEARANCE)
    known = concatenate([seeds, fixed])
    known = jnp.where(jnp.isfinite(known).any(), known, 0.0)
    outer = known.min() - _OUTER, jnp.max(jnp.where(known < jnp.inf, known, -jnp.inf)) + _OUTER
    return concatenate([jnp.where(is_beside, jnp.inf, seeds), chart.start[1:], *outer]), is_narrow


@glue("room", shared=True)
def _lay_out(sketch: Sketch, depth: Scalar, *, room: int) -> Layout:
    still = frozen(sketch)
    leads = stored(gap(still.marks.spots, still.ends.column()))
    singular_ends = jnp.any((leads == 0) & still.marks.is_singular, axis=1)
    moving = still.marks.are_jumps & (still.marks.nudge != 0)
    marks, left = sharpest(sketch.marks.only((leads[0] > 0) & (leads[1] < 0)), room)
    is_crowded = jnp.any(left & moving & (still.marks.log_scale < still.log_width + UNSEEN_JUMP))
    # The whole line needs one anchor, whatever its marks are.
    spare: tuple = (*spot(still.centre), SMOOTH, still.log_width, False)
    lacks = ~marks.present.any() & (np.arange(room) == 0) & jnp.isinf(still.ends.at).all()
    marks = Marks(*(jnp.where(lacks, *both) for both in zip(spare, marks, strict=True)))
    aside = jnp.where(marks.present & ~marks.are_breaks, ASIDE * jnp.exp(marks.log_scale), 0.0)
    # A mark as fine as its nudge must stay tied with its neighbours.
    marks = marks._replace(at=marks.at + frozen(aside * (ASIDE * aside > jnp.abs(marks.nudge))))
    chart = _chart(marks, sketch.ends, still.centre, jnp.minimum(frozen(depth), DEPTH))
    # Rounding grows with the coordinate, so that of the bulk is the plain logarithm.
    origin = frozen(chart.offset)[chart.piece_of(Places.on(spot(still.centre)))]
    chart = chart._replace(offset=chart.offset - origin, start=frozen(chart.start) - origin)
    seeds, is_narrow = _seeds(*frozen((chart, marks)), still)
    is_anchor = jnp.any(is_tied(marks.at[:, None], chart.at), axis=1)
    # Far from an anchor, two tied break points become one edge, which cannot move with both.
    way = jnp.abs(frozen(marks.at[:, None] - chart.at)).min(axis=1)
    least, apart = way * THINNEST / TOO_NARROW, jnp.abs(marks.nudge[:, None] - marks.nudge)
    are_tied = is_tied(marks.at[:, None], marks.at) & (apart > 0) & (apart < least)
    is_jump = marks.are_jumps & ~is_anchor
    is_crowded |= jnp.any(are_tied & marks.are_breaks & is_jump[:, None])
    is_swift = way * SWIFT < jnp.exp(still.log_width)
    marks = marks.only(marks.are_breaks | is_narrow | is_anchor | is_swift)
    return Layout(chart, marks, singular_ends, seeds, is_crowded)


def _size_for(count: int, least: int) -> int:
    return max(least, 1 << (count - 1).bit_length())


@glue(shared=True)
def _with_usual_sizes(sketch: Sketch) -> Sketch:
    missing = _size_for(sketch.landmarks.size, LEAST_LANDMARKS) - sketch.landmarks.size
    return sketch._replace(
        marks=sketch.marks.padded(_size_for(sketch.marks.room, LEAST_CANDIDATES)),
        landmarks=jnp.pad(sketch.landmarks, (0, missing), constant_values=np.inf),
    )


def lay_out(sketch: Sketch, depth: Scalar, room: int) -> Layout:
    sketch = _with_usual_sizes(sketch)
    widening = widening_for(sketch)
    layout = _lay_out(widening.of(sketch), depth, room=room)
    return layout._replace(widening=widening).crowded_if(widening.is_lost)


def plain_layout(seeds: Array) -> Layout:
    """For a density that is known to be smooth in log x."""
    ends, no = constant([True, True], bool), constant(False, bool)
    return Layout(HALF_LINE, NO_MARKS, ends, seeds, no)


@glue()
def _finite(seeds: Array) -> Array:
    return jnp.where(seeds < jnp.inf, seeds, seeds.min())


def spanning_seeds(layout: Layout) -> Array:
    """The seeds without their padding, to serve as landmarks."""
    return _finite(frozen(layout.seeds))
