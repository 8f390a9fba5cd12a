"""The break points of a density, and the other places where it changes fast."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from .._jax import loops
from .._jax.fusion import stored
from .._jax.indexing import entry, with_entry
from .._jax.joining import concatenate, stack
from .._jax.tracing import constant, frozen, is_constant
from .._math.logspace import safe_log
from .._tables.support import Spot, finite_part, gap, is_tied

# A law keeps this many marks. Refinement finds the others, at some cost in panels.
USUAL_MARKS = 16
# The order of a mark where the density is smooth, and the scale of one that only pads a list.
SMOOTH, ABSENT = 99.0, 1e30
# From this order on, less rounding, the density has a slope at a break point.
KINK = 1.999
# A break point of a higher order than this is lost in the tolerance of a table.
FAINT = 12.0
# Above this order, a break point is worth less room than a narrow feature, and does not make
# a sharper one at its place singular.
MILD = 4.0
# From this order on, a singular term is under rounding where its mass has faded.
COVERABLE = 2.5
# A smooth mark serves for another that is within this share of its own width from it, unless that
# is narrower by this factor.
OVERLAP, MUCH_NARROWER = 0.25, 4.0
# A peak that is narrower than this many of its nudges has no width of its own.
SPREAD = 1e3


class Marks(NamedTuple):
    """At a break point, the cdf departs from a smooth function by about (distance / scale)**order.

    So a jump has the order 1. Unless the point `is_singular`, the density is analytic on either
    side. A mark of the order `SMOOTH` is a peak that is about a scale wide, and one of the order
    `SMOOTH + k` is a break point of the order k that such a peak has blurred.
    """

    at: Float[Array, " marks"]
    nudge: Float[Array, " marks"]
    order: Float[Array, " marks"]
    log_scale: Float[Array, " marks"]
    is_singular: Bool[Array, " marks"]

    @property
    def spots(self) -> Spot:
        return Spot(self.at, self.nudge)

    @property
    def room(self) -> int:
        return self.at.shape[-1]

    @property
    def present(self) -> Bool[Array, " marks"]:
        return self.log_scale < ABSENT / 2

    @property
    def are_breaks(self) -> Bool[Array, " marks"]:
        return self.present & (self.order < SMOOTH)

    @property
    def are_jumps(self) -> Bool[Array, " marks"]:
        """Poles count too."""
        return self.order <= 1

    @property
    def are_spread(self) -> Bool[Array, " marks"]:
        """Those where a product has spread a break point that a nudge took off 0. The scales there
        come from the nudge, and not from the law."""
        is_fine = self.log_scale < safe_log(SPREAD * jnp.abs(self.nudge))
        is_here = is_tied(self.at[:, None], self.at) & (self.order >= SMOOTH)
        return self.present & jnp.any(is_here & is_fine, axis=1)

    @property
    def log_sizes(self) -> Float[Array, " marks"]:
        """Beside 0, the width of a smooth mark is all of its size."""
        size = safe_log(jnp.abs(self.at))
        return jnp.where(self.are_breaks, size, jnp.logaddexp(size, self.log_scale))

    @property
    def is_cut(self) -> Bool[Array, " marks"]:
        """Points that no margin can cover, so that their pieces stop short of them: singular ones,
        and jumps at 0, beside which x has any number of digits."""
        return self.is_singular & (self.order < COVERABLE) | self.are_jumps & (self.at == 0)

    @property
    def may_hide(self) -> Bool[Array, " marks"]:
        """Peaks and blurred jumps. A blurred kink bends a whole panel, so refinement finds it."""
        return self.present & (self.order >= SMOOTH) & (self.order <= SMOOTH + 1)

    def are_absent(self) -> bool | None:
        if self.log_scale is NO_MARKS.log_scale or not self.room:
            return True
        return is_constant([self.log_scale], [ABSENT])

    def only(self, wanted: ArrayLike) -> "Marks":
        wanted = stored(jnp.where(wanted & self.present & jnp.isfinite(self.at), 1.0, 0.0)) > 0
        return jax.tree.map(lambda own, none: jnp.where(wanted, own, none[0]), self, NO_MARKS)

    def padded(self, room: int) -> "Marks":
        if room == self.room:
            return self
        widths = [(0, 0)] * (self.at.ndim - 1) + [(0, room - self.room)]
        return jax.tree.map(
            lambda own, none: jnp.pad(own, widths, constant_values=none[0]), self, NO_MARKS
        )

    def moved(self, spots: Spot, log_slope: ArrayLike) -> "Marks":
        """Under a map that takes them to `spots`, and is smooth there."""
        moved = Marks(*spots, self.order, self.log_scale + frozen(log_slope), self.is_singular)
        return Marks(*jnp.broadcast_arrays(*moved)).only(self.present)

    def affine(self, scale: Spot, shift: Spot) -> "Marks":
        return self.moved(self.spots.times(scale).plus(shift), safe_log(jnp.abs(scale.at)))

    def weighted(self, log_weight: Array) -> "Marks":
        """As those of a part of a density."""
        log_weight = frozen(log_weight)
        lighter = jnp.where(self.are_breaks, log_weight / self.order, 0.0)
        return self.moved(self.spots, -lighter).only(log_weight > -ABSENT / 2)

    def order_at(self, point: Spot) -> Float[Array, ""]:
        here = self.are_breaks & is_tied(point.at, self.at)
        return jnp.min(jnp.where(here, self.order, SMOOTH))


NO_MARKS = Marks._make(
    constant(np.full(USUAL_MARKS, value), type(value))
    for value in (0.0, 0.0, SMOOTH, ABSENT, False)
)


def sharpness(order: Array) -> Array:
    """The order of a break point, whether or not it has been blurred."""
    return jnp.where(order < SMOOTH, order, order - SMOOTH)


def marks_at(
    spots: Spot, order: ArrayLike, log_scale: ArrayLike, is_singular: ArrayLike = False
) -> Marks:
    """Those at infinity, and break points that are too faint, are left out."""
    order, log_scale = frozen((jnp.asarray(order, float), jnp.asarray(log_scale, float)))
    fields = jnp.broadcast_arrays(finite_part(spots.at), spots.nudge, order, log_scale, is_singular)
    marks = Marks(*map(jnp.atleast_1d, fields))
    return marks.only(jnp.isfinite(spots.at) & (sharpness(order) <= FAINT))


def together(lists: Sequence[Marks]) -> Marks:
    return jax.tree.map(lambda *fields: concatenate(list(map(jnp.ravel, fields))), *lists)


def convolved(x: Marks, y: Marks, spots: Spot) -> Marks:
    """Those at `spots` of a sum of variables with these marks, which broadcast."""
    a, b = (jnp.where(own.present, own.log_scale, 0.0) for own in (x, y))
    both = x.are_breaks & y.are_breaks
    order = sharpness(x.order) + sharpness(y.order) + jnp.where(both, 0.0, SMOOTH)
    widths = (jnp.where(own.are_breaks, -ABSENT, 2 * scale) for own, scale in ((x, a), (y, b)))
    log_scale = jnp.where(both, (x.order * a + y.order * b) / order, jnp.logaddexp(*widths) / 2)
    marks = marks_at(spots, order, log_scale, both & (x.is_singular | y.is_singular))
    return marks.only(x.present & y.present)


def sharpest(marks: Marks, room: int) -> tuple[Marks, Bool[Array, " candidates"]]:
    """The marks that matter most, each point once; and which of the others found no room."""
    still = frozen(marks)
    size = jnp.tanh(still.log_scale / 100) / 1000
    blurred = MILD + 0.5 + sharpness(still.order) / (4 * FAINT)
    rank = jnp.where(still.are_breaks, still.order, blurred) + size

    counts = still.is_singular & (still.order <= MILD)

    def take(state: tuple) -> tuple:
        waiting, count, rows = state
        index = jnp.argmin(jnp.where(waiting, rank, jnp.inf))
        best = entry(still, index)
        same = (gap(best.spots, still.spots) == 0) & still.are_breaks
        covered = jnp.abs(still.at - best.at) <= OVERLAP * jnp.exp(still.log_scale)
        covered &= still.log_scale > best.log_scale - np.log(MUCH_NARROWER)
        joins = jnp.where(best.are_breaks, same, covered & ~still.are_breaks)
        # A singular point is as strong as the strongest there, whatever its order.
        log_scale = jnp.min(jnp.where(joins & waiting & counts, still.log_scale, ABSENT))
        row = stack([index.astype(float), log_scale])
        return waiting & ~joins, count + 1, with_entry(rows, row[None], count)

    first = still.present, 0, jnp.zeros((room, 2))
    left, count, rows = loops.while_loop(lambda s: s[0].any() & (s[1] < room), take, first)
    taken, log_scale = jax.tree.map(lambda f: f[rows[:, 0].astype(int)], marks), rows[:, 1]
    taken = taken._replace(
        log_scale=jnp.minimum(taken.log_scale, log_scale),
        is_singular=taken.is_singular | (log_scale < ABSENT),
    )
    return taken.only(np.arange(room) < count), left
