"""What an operation knows of its operands and of its result before any table is made.

It maps the ends, the marks and a few landmarks of the operands to those of the result. `layout.py`
then chooses the pieces.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Bool, Float

from .._jax.fusion import stored
from .._jax.joining import append, concatenate, stack
from .._jax.kernels import glue
from .._jax.reductions import at_maximum
from .._jax.tracing import constant, frozen
from .._math.logspace import LOG_ZERO, larger, safe_log
from .._tables.chart import Chart, Located, Places
from .._tables.support import Scalar, Spot, outermost, pair, spot
from .._tables.table import OUTWARD, Table
from .atoms import NO_ATOMS
from .marks import FAINT, NO_MARKS, SMOOTH, Marks, marks_at, together
from .outline import AT_ZERO, INDEX_DECIMALS, Outline, TailKinds

# The power of the density at an end is measured this far under its peak, where a table still has
# all its digits, over a step of this length.
END_LEVEL, END_STEP = 60.0, 0.01
# Of the landmarks further under the peak than this, only those beside a higher one are worth room.
LOWEST_LANDMARK = 110.0
# Between two landmarks, the density is probed at these shares.
_BETWEEN = np.arange(8) / 8


class Whole(NamedTuple):
    """A formula or a table, as an operand that is read point by point.

    `density` is that of the chart's coordinate, given that the atoms are missed. `landmarks` are
    coordinates that span it. A formula has a `depth` of minus infinity.
    """

    outline: Outline
    density: Partial
    landmarks: Float[Array, " landmarks"]
    error: Scalar
    depth: Scalar

    def leanest(self) -> "Whole":
        """With no room for marks if it has none, so that a kernel which reads it can see that."""
        if not self.outline.marks.are_absent():
            return self
        marks = Marks._make(field[:0] for field in NO_MARKS)
        return self._replace(outline=self.outline._replace(marks=marks, warp=()))


def log_density_in(found: Located, density: Partial) -> Array:
    """In x, from that of the coordinate."""
    u, log_stretch, inside, _ = found
    return jnp.where(inside, larger(density(u) + log_stretch, LOG_ZERO), LOG_ZERO)


def log_density_at(outline: Outline, density: Partial, places: Places) -> Array:
    return log_density_in(outline.locate(places), density)


class Sketch(NamedTuple):
    """The ends of a density; its marks, with those on the ends; rising points that span it, which
    need not be finite; and the place and the width of its bulk.

    It `is_pliable` if the density is known to follow a change of its nudges; see `ties.py`.
    """

    ends: Spot
    marks: Marks
    landmarks: Float[Array, " landmarks"]
    centre: Scalar
    log_width: Scalar
    is_pliable: Bool[Array, ""] = constant(False, bool)

    @property
    def low(self) -> Spot:
        return Spot(self.ends.at[0], self.ends.nudge[0])

    @property
    def high(self) -> Spot:
        return Spot(self.ends.at[1], self.ends.nudge[1])

    @property
    def passes_zero(self) -> Bool[Array, ""]:
        return (self.ends.at[0] < 0) & (self.ends.at[1] > 0)

    @property
    def log_size(self) -> Scalar:
        """That of a typical value."""
        return jnp.logaddexp(safe_log(jnp.abs(self.centre)), self.log_width)

    def affine(self, scale: Spot, shift: Spot) -> "Sketch":
        ends, factor = self.ends.times(scale).plus(shift), frozen(scale.at)
        return Sketch(
            Spot(*(jnp.where(factor < 0, field[::-1], field) for field in ends)),
            self.marks.affine(scale, shift),
            self.landmarks * factor + frozen(shift.at),
            self.centre * factor + frozen(shift.at),
            self.log_width + safe_log(jnp.abs(factor)),
            self.is_pliable,
        )


class Operand(NamedTuple):
    """All that an operation knows of a law before it reads the density."""

    outline: Outline
    sketch: Sketch


def hull(spots: Spot, present: ArrayLike) -> Spot:
    """The two ends of the least interval that holds those `spots` that are present."""
    return pair(outermost(spots, present, -1), outermost(spots, present, 1))


def overlap(a: Spot, b: Spot) -> Spot:
    """The two ends of the common part of two intervals. If it is empty, they are not in order."""
    low, high = (Spot(stack([a.at[k], b.at[k]]), stack([a.nudge[k], b.nudge[k]])) for k in (0, 1))
    return pair(outermost(low, True, 1), outermost(high, True, -1))


def mixed(sketches: Sequence[Sketch], log_weights: Sequence[Array]) -> Sketch:
    """That of a weighted sum. Each of the `sketches` is a batch, with a vector of weights."""
    weights = frozen(concatenate(log_weights))
    present = weights > LOG_ZERO / 2
    ends = Spot(*(concatenate([s.ends[k] for s in sketches]) for k in (0, 1)))
    marks = [s.marks.weighted(w[:, None]) for s, w in zip(sketches, log_weights, strict=True)]
    landmarks = [
        jnp.where(w[:, None] > LOG_ZERO / 2, s.landmarks, jnp.inf).ravel()
        for s, w in zip(sketches, log_weights, strict=True)
    ]
    bulks = concatenate([stack([s.centre, s.log_width], axis=1) for s in sketches])
    centre, log_width = bulks[jnp.argmax(weights)]
    ends, is_pliable = hull(ends, present[:, None]), concatenate([s.is_pliable for s in sketches])
    return Sketch(
        ends, together(marks), concatenate(landmarks), centre, log_width, is_pliable.all()
    )


def _ends_of(outline: Outline, u: Array, values: Array, slopes: Array, top: Scalar) -> Marks:
    chart, outward = frozen(outline.chart), OUTWARD[:, None] * u[None]
    outer, level, slope = at_maximum(
        jnp.where(values > top - END_LEVEL, outward, -jnp.inf), values, slopes
    )
    outer, order = OUTWARD * outer, jnp.round(-OUTWARD * slope, INDEX_DECIMALS - 1)
    order = jnp.where(outline.singular_ends, order, jnp.round(order))
    # The density may die out before it has come to the piece at the end.
    reaches = (chart.piece_at(outer) == stack([0, chart.count - 1])) & (order > 0)
    order = jnp.where(reaches, jnp.minimum(order, 2 * FAINT), 2 * FAINT)
    log_scale = chart.places(outer).log_distance - level / order
    order, log_scale = stored(stack([order, log_scale]))
    return marks_at(outline.ends, order, log_scale, outline.singular_ends)


def _bulk(chart: Chart, u: Array, values: Array) -> tuple[Scalar, Scalar, Scalar]:
    """The highest of the values, its place, and the log of a width that for a normal peak is about
    its standard deviation."""
    top, u = at_maximum(values, u)
    peak = chart.places(u)
    place, log_width = stored(stack([peak.x, peak.log_distance - top - 1]))
    return top, place, log_width


@glue()
def width_of_table(chart: Chart, table: Table) -> Scalar:
    return jnp.exp(_bulk(chart, *map(jnp.ravel, table.samples()))[2])


def _without_atoms(whole: Whole) -> Whole:
    """So that laws with any number of atoms share a program."""
    return whole._replace(outline=whole.outline._replace(atoms=NO_ATOMS, warp=()))


def sketch_of(whole: Whole) -> Sketch:
    """Its marks begin with the two ends and the bulk."""
    return _sketch_of(_without_atoms(whole))


@glue(shared=True)
def _sketch_of(whole: Whole) -> Sketch:
    outline, density, u, *_ = frozen(whole)
    chart, u = outline.chart, jnp.sort(u)
    probes = (u[:, None] + append(jnp.diff(u), 0.0)[:, None] * _BETWEEN).ravel()
    both = density((probes + np.array([[0.0], [END_STEP]])).ravel()).reshape(2, -1)
    values, ahead = stored(jnp.where(both > LOG_ZERO, both, LOG_ZERO))
    top, centre, log_width = _bulk(chart, probes, values)
    ends = _ends_of(whole.outline, probes, values, (ahead - values) / END_STEP, top)
    marks = together([ends, marks_at(spot(centre), SMOOTH, log_width), whole.outline.marks])
    is_high = jnp.pad(values[:: _BETWEEN.size] > top - LOWEST_LANDMARK, 1)
    landmarks = jnp.where(is_high[:-2] | is_high[1:-1] | is_high[2:], chart.point(u), jnp.inf)
    is_pliable = outline.is_pliable(jnp.exp(log_width))
    return Sketch(whole.outline.ends, marks, stored(landmarks), centre, log_width, is_pliable)


@glue()
def _measured_tails(whole: Whole, marks: Marks, keep: Any) -> TailKinds:
    (tails, (low, high), _, _, chart, *_), order = whole.outline, marks.order_at(spot(0.0))
    found = chart.coordinate(jnp.zeros(1))
    is_spanned = (found.u[0] > whole.landmarks.min()) & (found.u[0] < whole.landmarks.max())
    in_gap = is_spanned & (whole.density(found.u)[0] < jnp.maximum(whole.depth, LOG_ZERO / 2))
    index = jnp.where(found.inside[0], jnp.minimum(order, 1.0), order)
    is_apart = (low > 0) | (high < 0) | (index >= SMOOTH) | (in_gap & (order >= SMOOTH))
    own = jnp.where(is_apart, jnp.inf, stack([index, 0.0]))
    return jnp.where((np.arange(3) == AT_ZERO) & ~keep, own[:, None], tails)


def measured_tails(whole: Whole, keep: Any = np.False_) -> TailKinds:
    """Those of the outline, with the tail at 0 that the density shows unless we `keep` that."""
    whole = frozen(_without_atoms(whole))
    return _measured_tails(whole, sketch_of(whole).marks, keep)


def whole_of_table(outline: Outline, table: Table) -> Whole:
    density = Partial(Table.log_density, table)
    return Whole(outline, density, _landmarks(frozen(table)), table.error, table.depth)


_landmarks = glue(shared=True)(Table.landmarks)
