"""A variable in segments, the graphs over those, and the nudges that keep their ends apart."""

from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float

from .._jax.control import if_moving
from .._jax.derivatives import order_of_derivative
from .._jax.indexing import rows_at
from .._jax.joining import append, concatenate, stack
from .._jax.polynomials import horner
from .._jax.tracing import constant, frozen, on_host
from .._math.logspace import safe_log
from .._tables.support import NUDGE_RATIO, Scalar, Spot, gap
from .._tables.table import OUTWARD, Table
from .graphs import Graph
from .layout import ANCHORS
from .marks import NO_MARKS, SMOOTH, Marks, marks_at
from .partition import Segments, Variable
from .sketch import log_density_at

# A graph under this share of the size of the heaviest one could be overtaken by its own nudges.
LEAST_PARTED = 1e-8
# Under exp(this), the mass beside a turning point changes no derivative.
LEAST_TURN = -20.0


class Stage(NamedTuple):
    """A variable and its segments. Those that are not `used` have no mass that counts."""

    x: Variable
    segments: Segments
    nudges: Float[Array, "segments 2"]
    used: Bool[Array, " segments"]
    log_masses: Float[Array, " segments"]
    # Those where the function has a kink or a jump that nothing had named.
    is_rough: Bool[Array, " segments"]
    # Those whose values may part from the last segment's, though they meet them now.
    is_split: Bool[Array, " segments"] = constant(False, bool)
    # The ends on turning points whose images may part from those of others.
    turns: Bool[Array, "segments 2"] = constant(False, bool)
    # Whether nudges keep the images of different break points apart.
    parts_images: Bool[Array, ""] = constant(True, bool)
    # Smaller images get no nudge, since 0 is known to stay. One would swamp a tail towards 0.
    still_zero: Scalar = constant(0.0)

    def nudge_at(self, images: Array, nudge: Array) -> Array:
        return jnp.where(jnp.abs(frozen(images)) < self.still_zero, 0.0, nudge)

    def parting(self, turns: Bool[Array, "segments 2"]) -> "Stage":
        """With those of the turning points that matter, if there are pieces for them all."""
        matter = jnp.maximum(self.log_masses[:-1], self.log_masses[1:]) > LEAST_TURN
        inner = turns[:-1, 1] & turns[1:, 0] & matter
        inner &= inner.sum() < ANCHORS
        return self._replace(turns=stack([append(False, inner), append(inner, False)], axis=1))

    def breaks(self) -> tuple[Array, Array, Array]:
        """As `Variable.breaks_at`, at both ends of each segment."""
        order, nudge, is_singular = self.x.breaks_at(stack(self.segments, axis=1))
        return jnp.where(beside(self.is_rough, False), 1.0, order), nudge, is_singular

    def nudge_shares(self, graph: Graph) -> Float[Array, "segments tracks 2"]:
        """Factors for the nudge of these graphs, which keep the images of break points apart."""
        edges, size = np.arange(1.0, self.used.size + 1), graph.size
        shares = stack([edges + self.is_split / 2, edges + 1], axis=1) * NUDGE_RATIO % 1
        shares = jnp.where(
            ((self.breaks()[0] < SMOOTH) | self.turns) & self.parts_images, shares, 0
        )
        has_room = size > LEAST_PARTED * size[jnp.argmax(self.log_masses)]
        return self.nudge_at(graph.values, 1 + jnp.where(has_room[..., None], shares[:, None], 0.0))

    def log_density(
        self, index: Array, from_right: Array, share: Array, *, at_jumps: bool
    ) -> Array:
        """That of the share, in these segments. `at_jumps`, it is also right within rounding of an
        end."""
        own, nudges = jax.tree.map(lambda f: rows_at(f, index), (self.segments, self.nudges))
        places, log_slope = own.places(nudges, from_right, share)
        density = Partial(Table.log_density, self.x.table)
        outline = self.x.outline if at_jumps else self.x.outline._replace(marks=NO_MARKS)
        return log_density_at(outline, density, places) + log_slope


def stage_of(x: Variable, segments: Segments, *facts: Array) -> Stage:
    return Stage(x, segments, x.breaks_at(stack(segments, axis=1))[1], *facts)


def beside(values: Array, otherwise: float) -> Array:
    """Those of the neighbours on both sides, along a new last axis."""
    none = jnp.full_like(values[:1], otherwise)
    return stack([concatenate([none, values[:-1]]), concatenate([values[1:], none])], axis=-1)


class Tracks(NamedTuple):
    """Some graphs over each segment, and the series of the log-probability of being on each."""

    graph: Graph
    present: Bool[Array, "segments tracks"]
    nudge: Scalar
    log_weights: Float[Array, "segments tracks order"] | None = None

    @property
    def moves(self) -> Bool[Array, "segments tracks"]:
        return self.present & (self.graph.size > 0)

    def ends(self, stage: Stage) -> Spot:
        """The values at both ends of each graph."""
        return Spot(self.graph.values, self.nudge * stage.nudge_shares(self.graph))


class Followers(NamedTuple):
    """Break points of the variable that are tied with the leader of an edge, and so lie just inside
    a segment: at this share from one of its ends."""

    marks: Marks
    segment: Array
    from_right: Bool[Array, " marks"]
    share: Float[Array, " marks"]
    log_length: Float[Array, " marks"]

    @staticmethod
    def of(stage: Stage) -> "Followers":
        marks, edges = stage.x.outline.marks, Spot(stack(stage.segments, axis=1), stage.nudges)
        leads = gap(*frozen((marks.spots.column().column(), edges)))
        is_inside = (leads[..., 0] > 0) & (leads[..., 1] < 0)
        index = jnp.argmax(is_inside, axis=1)
        ways = gap(marks.spots.column(), edges.part(index)) * -OUTWARD
        from_right = frozen(ways[:, 1] < ways[:, 0])
        marks = marks.only(marks.are_breaks & is_inside.any(axis=1))
        length = jax.tree.map(itemgetter(index), stage.segments).step(from_right, 0.0)[2]
        length = jnp.where(marks.present, length, 1.0)
        share = (
            jnp.where(marks.present, jnp.where(from_right, ways[:, 1], ways[:, 0]), 0.0) / length
        )
        return Followers(marks, index, from_right, share, jnp.log(frozen(length)))

    def at_own_ends(self, values: Float[Array, "segments tracks 2"]) -> Array:
        own = values[self.segment]
        return jnp.where(self.from_right[:, None], own[..., 1], own[..., 0])

    def images(self, stage: Stage, tracks: Tracks, order: Array, is_singular: Array) -> Marks:
        own = jax.tree.map(itemgetter(self.segment), tracks.graph)
        (value, rises), share = own.from_end(self.from_right[:, None]), self.share[:, None]
        slope, marks = horner(rises, share), jax.tree.map(lambda field: field[:, None], self.marks)
        step, nudge = share * slope, self.at_own_ends(tracks.ends(stage).nudge)
        images = marks_at(
            Spot(value + (step - frozen(step)), nudge + frozen(step)),
            marks.order + order[self.segment],
            marks.log_scale + safe_log(jnp.abs(slope)) - self.log_length[:, None],
            marks.is_singular | is_singular[self.segment],
        )
        return images.only(marks.present & tracks.moves[self.segment])


def for_derivative_of(stage: Stage, values: Array) -> Stage:
    """Parted images would spoil a second derivative even where they move together."""
    order = if_moving(values, lambda: order_of_derivative(values.ravel())[0], constant(0.0))
    return stage._replace(parts_images=on_host(order) < 2)
