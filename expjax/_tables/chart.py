"""The coordinate of a table: the support in pieces, each opened by the logarithm of a distance.

A logarithm turns a power law at a break point into a straight line, and a point that is held as
an anchor plus a distance keeps its digits however near it lies. The pieces follow each other along
one coordinate u, which rises with x, so one table serves them all. On (0, inf) there is one piece,
and u is log x.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.tree_util import register_static
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._jax.fusion import stored
from .._jax.indexing import rows_at
from .._jax.joining import append, stack
from .._jax.kernels import glue
from .._jax.reductions import at_maximum
from .._jax.tracing import constant, frozen, is_constant
from .._math.logspace import LOG_RANGE, LOG_ZERO, clamp, safe_log
from .support import Spot, Support, finite_part, gap, is_tied, spot

# The two ends take a piece each, and a break point between them takes two.
PIECES = 16
# Past this size of its logarithm, the square of a distance would overflow in a second derivative.
EXTREME = 150.0
# A coordinate stays this far inside its piece, relative to its size, so rounding cannot change it.
INSIDE = 2e-15
# A step off a jump is at most this long, which only a jump next to an anchor asks for.
LONGEST_STEP = 0.25
# A point this close to the start of a piece, in the coordinate, is that start.
ON_START = 1e-9
# A table ends at its depth next to a singular point. A query reads it this much further out.
READABLE = 50.0
# The derivative of a probability is read this far out, well inside what nudges hold apart.
READABLE_MASS = 25.0
# Two pieces meet at this share of the way between their anchors. Their meeting point cannot follow
# a break point, so it avoids the middle, where round parameters put one.
MEETING = 0.4871
# The margin of a family on the line, in its scale. A round one would put an anchor exactly at 0
# for round parameters, where a product needs the logarithm of the anchor.
LINE_MARGIN = 1.4711


class Places(NamedTuple):
    """The points `at + nudge + margin + sign * exp(log_distance)`."""

    at: Array
    nudge: Array
    margin: Array
    sign: Array
    log_distance: Array

    @staticmethod
    def on(spots: Spot) -> "Places":
        zeros = jnp.zeros(jnp.shape(spots.at))
        return Places(*spots, zeros, zeros + 1, zeros + LOG_ZERO)

    @property
    def spot(self) -> Spot:
        return Spot(self.at, self.nudge)

    @property
    def step(self) -> Array:
        return self.sign * jnp.exp(clamp(self.log_distance, -np.inf, LOG_RANGE))

    @property
    def x(self) -> Array:
        return self.at + (self.margin + self.nudge + self.step)

    def column(self) -> "Places":
        return Places(*(field[..., None] for field in self))

    def times(self, sign: ArrayLike) -> "Places":
        return Places._make([*(sign * field for field in self[:4]), self.log_distance])

    def _fixed(self, spots: Spot, margin: ArrayLike) -> Array:
        may_part = (self.margin != 0) | (margin != 0)
        return stored(gap(self.spot, spots, may_part) + (self.margin - margin))

    def minus(self, spots: Spot, margin: ArrayLike = 0.0) -> Array:
        """x less some break points. Its sign is right even where its size underflows."""
        least = jnp.where(self.log_distance > LOG_ZERO / 2, np.exp(-LOG_RANGE), 0.0)
        return self._fixed(spots, margin) + (self.step + self.sign * least)

    def log_minus(self, spots: Spot, margin: ArrayLike = 0.0) -> tuple[Array, Array]:
        """The sign of `minus`, and the logarithm of its size."""
        fixed, step = self._fixed(spots, margin), self.step
        alone = (jnp.abs(self.log_distance) > EXTREME) & (jnp.abs(fixed) <= 1e-18 * jnp.abs(step))
        total = jnp.where(alone, self.sign, fixed + step)
        sign = jnp.where(frozen(total) < 0, -1.0, 1.0)
        return sign, jnp.where(alone, self.log_distance, safe_log(sign * total))

    def log_size(self) -> tuple[Array, Array]:
        """The sign of x, and the logarithm of its size."""
        return self.log_minus(spot(0.0))


class Located(NamedTuple):
    """The coordinates of points, and log(du/dx). Outside the support both are harmless.

    A point too near a singular one is moved away from it. Then `moved` is its piece, and else -1.
    """

    u: Array
    log_stretch: Array
    inside: Bool[Array, "..."]
    moved: Array | None = None


def _off_jumps(places: Places, jumps: Spot, anchor: Array, u: Array, log_distance: Array) -> Array:
    """A step in the coordinate that rounding cannot undo: neither in it, nor in x, which does not
    hold a jump that is tied with the `anchor`."""
    leads, distance = places.column().minus(jumps), jnp.exp(log_distance)[..., None]
    in_x = jnp.where(is_tied(jumps.at, anchor[..., None]), 0.0, jnp.abs(jumps.at) / distance)
    steps = jnp.minimum(4 * INSIDE * (1 + jnp.abs(u)[..., None] + in_x), LONGEST_STEP)
    nearness, step = at_maximum(steps / jnp.abs(leads), jnp.where(leads < 0, -steps, steps))
    return jnp.where(nearness * distance[..., 0] > 1, step, 0.0)


class Chart(NamedTuple):
    """From `start` to the next start, x is `at + margin + sign * exp(sign * (u - offset))`.

    Pieces lead away from a break point and towards the next in turn. Where the density is singular
    the margin is 0, and the piece stops when no mass is left. Elsewhere the anchor lies a margin
    behind the break point, so the coordinate is nearly linear there. Padding repeats the last
    piece, and starts at infinity. Between two break points, the chart stretches as they move; so
    the starts have no derivative.
    """

    at: Float[Array, " pieces"]
    nudge: Float[Array, " pieces"]
    margin: Float[Array, " pieces"]
    sign: Float[Array, " pieces"]
    offset: Float[Array, " pieces"]
    start: Float[Array, " pieces"]

    @property
    def spots(self) -> Spot:
        return Spot(self.at, self.nudge)

    @property
    def anchor(self) -> Array:
        return self.at + self.nudge + self.margin

    @property
    def count(self) -> Int[Array, ""]:  # type: ignore[override]
        return jnp.sum(self.start < np.inf, axis=-1)

    @property
    def stop(self) -> Float[Array, " pieces"]:
        return append(self.start[1:], np.inf)

    @property
    def ends(self) -> Spot:
        """Those of the support."""
        outer, outward = np.array([0, -1]), np.array([-1.0, 1.0])
        is_finite = self.sign[outer] * outward < 0
        return Spot(
            jnp.where(is_finite, self.at[outer], outward * np.inf),
            jnp.where(is_finite, self.nudge[outer], 0.0),
        )

    @property
    def low(self) -> Array:
        return self.ends.at[0]

    @property
    def high(self) -> Array:
        return self.ends.at[1]

    def is_half_line(self) -> bool | None:
        """Whether u is log x, or None if tracing hides the answer."""
        if self.offset is HALF_LINE.offset and self.at is HALF_LINE.at:
            return True
        return is_constant(self[:5], (0.0, 0.0, 0.0, 1.0, 0.0))

    def simplest(self) -> "Chart | HalfLine":
        return HalfLine() if self.is_half_line() else self

    def padded(self) -> "Chart":
        missing = PIECES - self.at.shape[-1]
        if not missing:
            return self
        fields = (jnp.pad(field, (0, missing), mode="edge") for field in self[:5])
        return Chart._make([*fields, jnp.pad(self.start, (0, missing), constant_values=np.inf)])

    @staticmethod
    def of_rows(rows: Float[Array, "... 5"]) -> "Chart":
        """Some pieces, without their starts."""
        at, nudge, margin, sign, offset = jnp.unstack(rows, axis=-1)
        return Chart(at, frozen(nudge), margin, frozen(sign), offset, jnp.zeros(()))

    def piece(self, index: Int[Array, "..."]) -> "Chart":
        return Chart.of_rows(rows_at(stack(self[:5], axis=-1), index))

    def piece_at(self, u: Array) -> Int[Array, "..."]:
        return jnp.sum(frozen(u)[..., None] >= self.start[1:], axis=-1)

    def places(self, u: Array) -> Places:
        own = self.piece(self.piece_at(u))
        return Places(*own[:4], own.sign * (u - own.offset))

    def point(self, u: Array) -> Array:
        places = self.places(u)
        return jnp.where(places.log_distance > LOG_RANGE, frozen(places.sign) * np.inf, places.x)

    def log_point(self, u: Array) -> Array:
        """log |x|."""
        return self.places(u).log_size()[1]

    def log_stretch(self, u: Array) -> Array:
        """log(du/dx)."""
        return -self.places(u).log_distance

    def beside_ends(self, depth: ArrayLike) -> Float[Array, "2"]:
        """Coordinates this far beyond the outermost starts, or beyond 0 if there are none."""
        starts = jnp.where(jnp.isfinite(self.start), self.start, finite_part(self.start[1]))
        return stack([starts.min() - depth, starts.max() + depth])

    def seeds(self, u: Float[Array, " n"]) -> Array:
        """First edges for a table: `u` and the starts, whose place no other edge may take."""
        is_beside = jnp.any(jnp.abs(finite_part(u)[:, None] - self.start) < ON_START, axis=1)
        return append(jnp.where(is_beside, jnp.inf, u), self.start[1:])

    def piece_of(self, places: Places) -> Int[Array, "..."]:
        still, at = frozen((self, places))
        is_used = still.start < np.inf
        first = jnp.where(jnp.isfinite(still.start), still.sign * (still.start - still.offset), 0.0)
        # One that leads away starts exactly on its break point, whatever its margin rounds to.
        bounds, margins = (
            jnp.where(still.sign > 0, 0.0, v) for v in (-jnp.exp(first), still.margin)
        )
        passed = is_used & (at.column().minus(still.spots, margins) >= bounds)
        return jnp.max(jnp.where(passed, np.arange(is_used.size), 0), axis=-1)

    def piece_of_number(self, x: Array, sees_nudges: bool) -> Int[Array, "..."]:
        """As `piece_of`, but far cheaper. A number on an anchor lies to the right of it, unless it
        `sees_nudges`."""
        at, nudge, margin, sign, offset, start = (field[1:] for field in frozen(self))
        leads = jnp.where(sign > 0, 0.0, margin - jnp.exp(offset - finite_part(start)))
        leads = stored(jnp.where(start < np.inf, leads + nudge * sees_nudges, np.inf))
        return jnp.sum(frozen(x)[..., None] - at >= leads, axis=-1)

    @glue()
    def locate(self, places: Places, jumps: Spot | None = None) -> Located:
        """A point beside one of the `jumps` stays on its side of it, however near it lies."""
        return self.locate_in(self.piece_of(places), places, jumps)

    def locate_in(
        self, index: Array, places: Places, jumps: Spot | None = None, spare: float = 0.0
    ) -> Located:
        """`spare` is for plain numbers, which may leave any anchor. Those that are nearer to a
        singular one than that from the end of their piece are moved, as are those that a nudge
        has left behind their piece."""
        own = self.piece(index)
        start, stop = (rows_at(frozen(limit), index) for limit in (self.start, self.stop))
        side, log_distance = places.log_minus(own.spots, own.margin)
        is_behind = (side != own.sign) | (log_distance < LOG_ZERO / 2)
        near = jnp.where(own.sign > 0, start, stop)
        inside = jnp.isfinite(near) | ~is_behind
        is_cut = own.margin == 0
        least = frozen(own.sign * (finite_part(near) - own.offset)) + jnp.where(is_cut, spare, 0.0)
        moved = jnp.isfinite(near) & (is_behind | (log_distance < least))
        # The motion of a point that was moved still counts, as it does in a cdf.
        motion = places.at - own.at - own.margin if spare else places.minus(own.spots, own.margin)
        motion = jnp.where(moved, own.sign * motion, 0.0)
        motion = (motion - frozen(motion)) * jnp.exp(-jnp.maximum(least, -LOG_RANGE))
        log_distance = stored(
            jnp.where(moved, least + motion, jnp.where(inside, log_distance, 0.0))
        )
        u = own.offset + own.sign * log_distance
        slack = INSIDE * (1 + jnp.abs(frozen(u)))
        if jumps is not None:
            step = _off_jumps(*frozen((places, jumps, own.at, u, log_distance)))
            u, log_distance = u + step, log_distance + own.sign * step
        u += frozen(jnp.clip(u, start + slack, stop - slack) - u)
        return Located(u, -log_distance, inside, jnp.where(moved & is_cut, index, -1))

    def on_ends(self, x: Array) -> tuple[Bool[Array, "..."], Bool[Array, "..."]]:
        return is_tied(self.low, x), is_tied(self.high, x)

    @glue("for_mass")
    def coordinate(self, x: Array, *, for_mass: bool = False) -> Located:
        """For a user's points, which are outside if they are within rounding of an end.

        A density is read beside tied anchors, so that nudges cannot change it. A probability is
        read in its place among them, since mass may pass from one side of it to the other.
        """
        on_low, on_high = self.on_ends(x)
        inside = (x > self.low) & (x < self.high) & ~on_low & ~on_high
        x = jnp.where(inside, x, 0.0)
        index, spare = self.piece_of_number(x, for_mass), READABLE_MASS if for_mass else READABLE
        found = self.locate_in(index, Places.on(spot(x)), spare=spare)
        assert found.moved is not None
        return found._replace(inside=inside, moved=jnp.where(inside, found.moved, -1))

    def readable_ends(self) -> Float[Array, "2 pieces"]:
        """Where `coordinate` moves points to in each piece, and a power of e further out."""
        near = finite_part(jnp.where(self.sign > 0, self.start, self.stop))
        return frozen(near + self.sign * (READABLE + np.arange(2.0)[:, None]))

    def seamless(self) -> "Chart":
        """With the pieces between two anchors stretched to meet again, after a change of nudges."""

        def ahead(field: Array) -> Array:
            return jnp.roll(field, -1, axis=-1)

        leads = (self.sign > 0) & jnp.isfinite(ahead(self.start))
        meeting = jnp.where(leads, ahead(self.start), 0.0)
        own, other = (
            jnp.exp(jnp.where(leads, log_distance, 0.0))
            for log_distance in (meeting - self.offset, ahead(self.offset) - meeting)
        )
        width = gap(Spot(*map(ahead, self.spots)), self.spots)
        stretch = jnp.where(leads, width / (own + other + self.margin - ahead(self.margin)), 1.0)
        stretch *= jnp.roll(stretch, 1, axis=-1)
        return self._replace(
            margin=self.margin * stretch, offset=self.offset - self.sign * jnp.log(stretch)
        )

    def stretched(self, scale: Spot, shift: Spot) -> "Chart":
        """That of scale * x + shift, for a positive scale."""
        return self._replace(
            **self.spots.times(scale).plus(shift)._asdict(),
            margin=self.margin * scale.at,
            offset=self.offset - self.sign * jnp.log(scale.at),
        )

    def affine(self, scale: Spot, shift: Spot) -> "Chart":
        """That of scale * x + shift. A negative scale mirrors the coordinate."""
        falls, place = scale.at < 0, np.arange(self.at.size)
        opposite = jnp.maximum(self.count - 1 - place, 0)
        own, turn = self.piece(jnp.where(falls, opposite, place)), jnp.where(falls, -1.0, 1.0)
        start = jnp.where(place < self.count, -rows_at(self.stop, opposite), np.inf)
        start = frozen(jnp.where(falls, start, self.start))
        mirrored = Chart._make([*(turn * field for field in own[:5]), start])
        return mirrored.stretched(scale.times(spot(turn)), shift)


@register_static
@dataclass(frozen=True)
class HalfLine:
    """The chart of (0, inf), as a type of its own so that queries compile no pieces for it."""

    low, high = 0.0, np.inf

    def on_ends(self, x: Array) -> tuple[Bool[Array, "..."], Bool[Array, "..."]]:
        return x == 0, jnp.zeros(x.shape, bool)

    def coordinate(self, x: Array, *, for_mass: bool = False) -> Located:
        inside = (x > 0) & (x < np.inf)
        u = jnp.log(jnp.where(inside, x, 1.0))
        return Located(u, -u, inside)

    def places(self, u: Array) -> Places:
        zeros = jnp.zeros(u.shape)
        return Places(zeros, zeros, zeros, zeros + 1, u)

    def point(self, u: Array) -> Array:
        return jnp.exp(u)

    def log_point(self, u: Array) -> Array:
        return u

    def log_stretch(self, u: Array) -> Array:
        return -u


AnyChart = Chart | HalfLine
HALF_LINE = Chart._make(
    constant([value, *[rest] * (PIECES - 1)])
    for value, rest in ((0, 0), (0, 0), (0, 0), (1, 1), (0, 0), (-np.inf, np.inf))
)


def interval_chart(support: Support) -> Chart:
    """From a finite lower end, where u starts as log(x - low), and from the upper one if finite."""
    low, high = map(jnp.asarray, support)
    bounded = jnp.isfinite(high)
    log_length = jnp.log(jnp.where(bounded, finite_part(high) - low, 1.0))
    first, second = log_length + np.log(MEETING), log_length + np.log1p(-MEETING)
    middle = frozen(first)
    return Chart(
        stack([low, jnp.where(bounded, finite_part(high), low)]),
        jnp.zeros(2),
        jnp.zeros(2),
        stack([1.0, jnp.where(bounded, -1.0, 1.0)]),
        stack([middle - first, jnp.where(bounded, middle + second, 0.0)]),
        stack([-np.inf, jnp.where(bounded, middle, np.inf)]),
    )


def line_chart(centre: Array, scales: Float[Array, "2"]) -> Chart:
    """The whole line: |x - centre| is `LINE_MARGIN * expm1(|u|)` times the scale of its side."""
    sign, margins = np.array([-1.0, 1.0]), LINE_MARGIN * scales
    return Chart(
        stack([centre, centre]),
        jnp.zeros(2),
        -sign * margins,
        jnp.asarray(sign),
        -sign * jnp.log(margins),
        jnp.array([-np.inf, 0.0]),
    )
