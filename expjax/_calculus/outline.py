"""What is known of a distribution without its density: pieces, marks, atoms and kinds of tail."""

from collections.abc import Iterable
from functools import reduce
from typing import Any, NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from .._jax.joining import append, stack
from .._jax.kernels import glue
from .._jax.tracing import constant, frozen, is_constant, least, on_host, where_constant
from .._tables.chart import HALF_LINE, ON_START, Chart, Located, Places
from .._tables.support import (
    FULL,
    LINE,
    NEAREST,
    Spot,
    Support,
    gap,
    is_tied,
    nudged,
    outermost,
    pair,
)
from .._tables.warp import Warp
from .atoms import MAX_ATOMS, NO_ATOMS, Atoms
from .marks import NO_MARKS, USUAL_MARKS, Marks

# Tail indices this close, relative to their size, differ only by the rounding of their sums.
INDEX_ROUNDING = 1e-14
# A logarithm outgrows any constant and no power, so an index this much lower stands for one.
LOG_FACTOR = 2e-13
# An index that is measured is rounded, so that a moment on the edge of existing counts as infinite.
INDEX_DECIMALS = 6

# The nudges of a lower and an upper end.
_END_SHARES = 1.0, 0.5772

# The columns are the tails of |X| at 0, and of X at plus and minus infinity. Row 0 holds the
# indices: the powers with which the probability falls. Row 1 holds the p with which it falls like
# exp(-|x|**p), or in 1 / x. Both are infinite where there is no tail.
TailKinds = Float[Array, "2 3"]
AT_ZERO, ABOVE, BELOW = 0, 1, 2
MIRRORED = np.array([AT_ZERO, BELOW, ABOVE])


class Outline(NamedTuple):
    """Fields that are trivial are constants even under `jit`, so operations skip their code.

    `marks` lie inside the support, and `singular_ends` says the same as they do of its two ends.
    Only an operand has a `warp`, and only while an operation reads it with other nudges.
    """

    tails: TailKinds
    support: Support = FULL
    atoms: Atoms = NO_ATOMS
    marks: Marks = NO_MARKS
    chart: Chart = HALF_LINE
    singular_ends: Bool[Array, "2"] = constant([True, True], bool)
    # Not None, which in a result marks what a filter has taken out.
    warp: Warp | tuple[()] = ()

    @property
    def indices(self) -> Float[Array, "3"]:
        return on_host(self.tails)[0]

    @property
    def ends(self) -> Spot:
        """Those of the support. Unlike the chart's, one that is a constant has no derivative."""
        return self.chart.ends._replace(at=stack(self.support))

    def is_plain(self) -> bool:
        """Whether the density is known to be smooth in log x, with no atom but at 0."""
        is_smooth = self.chart.is_half_line() and self.marks.are_absent()
        return bool(is_smooth and self.atoms.room == 1 and is_constant([self.atoms.at], [0.0]))

    def as_plain(self) -> "Outline":
        """For a law that is known to be plain: its one atom, if any, is the heaviest."""
        masses = self.atoms.log_masses
        masses = masses if self.atoms.room == 1 else masses[:1]
        atoms = NO_ATOMS._replace(log_masses=masses, log_rest=self.atoms.log_rest)
        return Outline(self.tails, atoms=atoms)

    def lowest(self) -> Float[Array, ""]:
        """The least value, atoms included, without derivatives."""
        return self._outermost(on_host(self.support.low), on_host(self.atoms.at))

    def highest(self) -> Float[Array, ""]:
        return -self._outermost(-on_host(self.support.high), -on_host(self.atoms.at))

    def _outermost(self, end: Array, atoms: Array) -> Array:
        if self.atoms.are_absent():
            return end
        if self.atoms.room == 1 and is_constant([end, atoms], [0.0, 0.0]):
            return end
        return least([end, where_constant(self.atoms.present, atoms, np.inf)])

    def range(self) -> Spot:
        """The two outermost values, atoms included."""
        spots = Spot(*map(append, self.chart.ends, self.atoms.spots))
        present = append(np.ones(2, bool), self.atoms.present)
        return pair(outermost(spots, present, -1), outermost(spots, present, 1))

    def has_edges(self) -> Bool[Array, ""]:
        """Whether it is anything but smooth on (0, inf), with an atom at 0 at most."""
        ends = (self.support.low != 0) | (self.support.high < np.inf)
        return ends | jnp.any(self.marks.are_breaks) | jnp.any(self.atoms.at != 0)

    def has_moment(self, k: Array) -> Bool[Array, "..."]:
        """Whether E|X|**k is finite."""
        k, indices, without_zero = on_host(k), self.indices, ~self.atoms.at_zero
        at_zero = (k > -indices[AT_ZERO]) & ((k > 0) | without_zero)
        return (k == 0) | (at_zero & (k < indices[ABOVE]) & (k < indices[BELOW]))

    def with_room(self, atoms: int, marks: int) -> "Outline":
        return self._replace(atoms=self.atoms.padded(atoms), marks=self.marks.padded(marks))

    def pins(self, always: bool = False) -> Float[Array, " marks"] | None:
        """The break points inside pieces, in the coordinate and padded with infinity.

        None if there provably are none, unless they are `always` wanted, to share a program.
        """
        return None if not always and self.marks.are_absent() else pins_of(self.chart, self.marks)

    def gaps_to_anchors(self) -> Float[Array, " marks"]:
        """0 for all but the break points that only an edge of the table holds."""
        marks, anchors = frozen((self.marks.spots, self.chart.spots))
        gaps = jnp.abs(gap(marks.column(), anchors.part(np.s_[..., None, :]))).min(axis=-1)
        return jnp.where(self.marks.are_breaks, gaps, 0.0)

    def is_pliable(self, width: Array) -> Bool[Array, ""]:
        """Whether no pin lies so near an anchor that wider nudges would change all between them."""
        gaps = self.gaps_to_anchors()
        return ~jnp.any((gaps > 0) & (gaps < NEAREST * width))

    def jumps(self) -> Spot | None:
        """The jumps inside pieces, for `Chart.locate`; or None if there provably are none."""
        return None if self.marks.are_absent() else _jumps(frozen(self._replace(atoms=NO_ATOMS)))

    def locate(self, places: Places) -> Located:
        """Where to read the density and its cdf, on the right side of a jump that ties."""
        found = self.chart.locate(places, self.jumps())
        return self.warp.back(found) if self.warp else found

    def with_spots(self, spots: Iterable[Spot]) -> "Outline":
        """New places for the chart, the marks and the atoms."""
        parts = zip((self.chart, self.marks, self.atoms), spots, strict=True)
        chart, marks, atoms = (cast(Any, own)._replace(**new._asdict()) for own, new in parts)
        return self._replace(chart=chart, marks=marks, atoms=atoms)

    def spots(self) -> tuple[Spot, Spot, Spot]:
        return self.chart.spots, self.marks.spots, self.atoms.spots

    def nudges(self) -> list[Array]:
        return [frozen(own.nudge) for own in self.spots()]

    def affine(self, scale: Spot, shift: Spot | None) -> "Outline":
        """The tail at 0 is left as it is, which is right only without a shift."""
        moved = _affine(self, scale, Spot(FULL.low, FULL.low) if shift is None else shift)
        sign = 1 if is_constant([on_host(scale.at) > 0], [True]) else 0
        sign = -1 if is_constant([on_host(scale.at) < 0], [True]) else sign

        def end(old: Array, new: Array) -> Array:
            stays = any(
                is_constant([old], [e]) for e in (-np.inf, np.inf, *[0.0] * (shift is None))
            )
            return constant(sign * np.asarray(old) + 0.0) if sign and stays else new

        ends = map(end, self.support[:: sign or 1], moved.support)
        return moved._replace(
            support=self.support if is_constant(self.support, LINE) else Support(*ends),
            atoms=NO_ATOMS if self.atoms.are_absent() else moved.atoms,
            marks=self.marks if self.marks.are_absent() else moved.marks,
        )


@glue()
def _jumps(outline: Outline) -> Spot:
    is_jump = (outline.gaps_to_anchors() > 0) & outline.marks.are_jumps
    return Spot(jnp.where(is_jump, outline.marks.at, np.inf), outline.marks.nudge)


@glue(shared=True)
def pins_of(chart: Chart, marks: Marks) -> Float[Array, " marks"]:
    found = chart.locate(Places.on(marks.spots))
    on_start = jnp.any(jnp.abs(frozen(found.u)[:, None] - chart.start) < ON_START, axis=1)
    return jnp.where(marks.are_breaks & found.inside & ~on_start, found.u, jnp.inf)


def _rounded_away(outline: Outline, scale: Spot, shift: Spot) -> Float[Array, " marks"]:
    """What a moving break point loses of its distance from an anchor that it is all but on."""
    marks, anchors = outline.marks, outline.chart.spots
    own = anchors.part(jnp.argmin(jnp.abs(gap(marks.spots.column(), anchors)), axis=1))
    before = gap(marks.spots, own)
    after = gap(marks.spots.times(scale).plus(shift), own.times(scale).plus(shift))
    is_near = marks.are_breaks & (jnp.abs(before) < NEAREST * jnp.exp(marks.log_scale))
    is_near &= (marks.nudge != own.nudge) & ~is_tied(marks.at, own.at)
    return jnp.where(is_near, scale.at * before - after, 0.0)


@glue(shared=True)
def _affine(outline: Outline, scale: Spot, shift: Spot) -> Outline:
    tails, _, atoms, marks, chart, singular_ends, _ = outline
    falls, chart, marks = scale.at < 0, chart.affine(scale, shift), marks.affine(scale, shift)
    return Outline(
        jnp.where(falls, tails[:, MIRRORED], tails),
        Support(chart.low, chart.high),
        atoms.moved(atoms.spots.times(scale).plus(shift)),
        marks._replace(nudge=marks.nudge + _rounded_away(*frozen((outline, scale, shift)))),
        chart,
        jnp.where(falls, singular_ends[::-1], singular_ends),
    )


def room_for_marks(atoms: int, *operands: Outline) -> int:
    """Sums of copies have a jump at every atom."""
    own = USUAL_MARKS + (MAX_ATOMS if atoms == MAX_ATOMS else 0)
    return max([own, *(outline.marks.room for outline in operands)])


def tail_kinds(
    left: ArrayLike, right: ArrayLike, left_decay: ArrayLike = 0.0, right_decay: ArrayLike = 0.0
) -> TailKinds:
    """Those of a non-negative variable."""
    return frozen(jnp.array([[left, right, np.inf], [left_decay, right_decay, np.inf]], float))


@glue()
def _tails_of_power(tails: TailKinds, exponent: Array) -> TailKinds:
    return jnp.where(exponent > 0, tails, tails[:, [ABOVE, AT_ZERO, BELOW]]) / jnp.abs(exponent)


def plain_power(outline: Outline, exponent: Array) -> Outline:
    """Its end at 0 is singular, even if that of the base is not."""
    return Outline(_tails_of_power(outline.tails, frozen(exponent)), atoms=outline.atoms)


def same_index(a: Array, b: ArrayLike) -> Bool[Array, "..."]:
    return jnp.abs(a / b - 1) <= INDEX_ROUNDING


def without_log_factors(index: Array) -> Array:
    """The round number that `index` stands for, if there is one."""
    rounded = jnp.round(index, 6)
    return jnp.where(jnp.abs(index / rounded - 1) < 100 * LOG_FACTOR, rounded, index)


def heavier(a: Array, b: Array) -> Array:
    """The tails of a product, from those of its factors. Equal indices give a logarithm."""
    least = jnp.minimum(a[0], b[0])
    index = jnp.where(same_index(a[0], b[0]), least * (1 - LOG_FACTOR), least)
    return stack([index, 1 / (1 / a[1] + 1 / b[1])])


def tails_of_product(x: Outline, y: Outline) -> TailKinds:
    def can_be(outline: Outline, side: int) -> Array:
        return outline.highest() > 0 if side == ABOVE else outline.lowest() < 0

    def of_sides(i: int, j: int) -> Array:
        return jnp.where(can_be(x, i) & can_be(y, j), heavier(x.tails[:, i], y.tails[:, j]), np.inf)

    columns = [
        heavier(x.tails[:, AT_ZERO], y.tails[:, AT_ZERO]),
        jnp.minimum(of_sides(ABOVE, ABOVE), of_sides(BELOW, BELOW)),
        jnp.minimum(of_sides(ABOVE, BELOW), of_sides(BELOW, ABOVE)),
    ]
    return stack(columns, axis=1)


def of_both(a: Array, b: Array) -> Array:
    """The tail of the event that two variables are both far out."""
    return stack([a[0] + b[0], jnp.maximum(a[1], b[1])])


def tails_of_sum(x: Outline, y: Outline) -> TailKinds:
    """That at 0 holds for non-negative operands, whose sum is small only if both are."""
    a, b = x.tails[:, AT_ZERO], y.tails[:, AT_ZERO]
    alone = [jnp.where(other.atoms.at_zero, own, jnp.inf) for own, other in ((a, y), (b, x))]
    near = reduce(jnp.minimum, alone, of_both(a, b))
    return jnp.where(np.arange(3) == AT_ZERO, near[:, None], jnp.minimum(x.tails, y.tails))


def interval_outline(tails: TailKinds, support: Support, chart: Chart, size: Array) -> Outline:
    """For a density that is smooth between two ends, which may be parameters."""
    if is_constant(support, FULL):
        return Outline(tails)
    low, high = (
        nudged(end, size, share).nudge for end, share in zip(support, _END_SHARES, strict=True)
    )
    if not is_constant([low, high], [0.0, 0.0]):
        chart = chart._replace(nudge=jnp.where(chart.sign > 0, low, high))
    return Outline(tails, support, chart=chart)
