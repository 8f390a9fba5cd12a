"""Powers, the exponential and the logarithm of a variable: the maps whose inverses are known.

A point is taken back to the operand by its distance from the image of the nearest anchor, so it
keeps its digits next to a break point and in a narrow law.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jax.tree_util import Partial
from jaxtyping import Array, Bool

from .._jax.control import if_moving, select
from .._jax.derivatives import has_tangent
from .._jax.fusion import stored
from .._jax.joining import append, concatenate, stack
from .._jax.kernels import glue
from .._jax.tracing import constant, frozen, greatest, on_host, where_constant
from .._math.logspace import LOG_ZERO, expm1, safe_log
from .._tables.chart import Places
from .._tables.recipes import Reach
from .._tables.support import Scalar, Spot, finite_part, nudged, spot
from .._tables.table import OUTWARD, SPARE_DEPTH, Table, level_at
from .atoms import NO_ATOMS, Atoms, gathered
from .law import Law, outline_of, raised, tabulated
from .layout import Layout, lay_out
from .marks import NO_MARKS, SMOOTH, Marks, marks_at, together
from .outline import ABOVE, AT_ZERO, BELOW, INDEX_DECIMALS, Outline, TailKinds, same_index
from .sketch import Operand, Sketch, Whole, hull, log_density_at, overlap, sketch_of
from .zero import Departure, off_zero

# Below exp(this), x, log(1 + x) and exp(x) - 1 are the same number.
_TINY_LOG = -40.0
# A point within this share of an anchor's image is taken back from there.
_NEAR = np.log(0.5)
# That of the nudge of an exponent.
_EXPONENT_SHARE = 0.5671


def _bent(function: Callable[[Array], Array], sign: Array, log_size: Array) -> Array:
    """log |function(v)| for the small v of this sign and size, where function(v) starts as v."""
    is_tiny = log_size < _TINY_LOG
    v = sign * jnp.exp(jnp.where(is_tiny, -1.0, log_size))
    return jnp.where(is_tiny, log_size, jnp.log(sign * function(v)))


def _nearest(
    z: Places, anchors: Spot, images: Spot, usable: Array, log_unit: Array
) -> tuple[Spot, Array, Array, Bool[Array, " n"]]:
    """The anchor whose image is nearest; the sign and the log size of z's distance from that
    image, in its unit; and whether it is near at all."""
    distances = jnp.abs(frozen(z.column().minus(images)))
    best = jnp.argmin(jnp.where(usable, distances, jnp.inf), axis=1)
    anchor, image = (Spot(own.at[best], own.nudge[best]) for own in (anchors, images))
    sign, log_size = z.log_minus(image)
    log_size -= log_unit[best]
    is_near = usable[best] & (log_size < _NEAR)
    return anchor, sign, jnp.where(is_near, log_size, -1.0), is_near


def _either(is_near: Array, near: Places, far: Places) -> Places:
    return Places(*(stored(jnp.where(is_near, *both)) for both in zip(near, far, strict=True)))


def _from_zero(log_size: Array) -> Places:
    return Places(*(jnp.zeros(()),) * 3, jnp.ones(()), log_size)


def _mapped(spots: Spot, usable: Array, function: Callable, limit: Array) -> tuple[Spot, Array]:
    """The images of points, or else the `limit`; and the logarithm of the slope."""
    x = jnp.where(usable, spots.at, 1.0)
    slope = jax.jvp(function, (frozen(x),), (jnp.ones_like(x),))[1]
    nudge = jnp.where(usable, finite_part(slope) * spots.nudge, 0.0)
    return Spot(jnp.where(usable, function(x), limit), nudge), safe_log(jnp.abs(slope))


def _is_ordinary(x: Array) -> Bool[Array, "..."]:
    return (x > 0) & (x < np.inf)


class Map(Protocol):
    """A function that is monotone on each of its `sides` of 0, or else on the whole line."""

    def sides(self) -> Array: ...

    def image(self, spots: Spot, side: Array) -> tuple[Spot, Array]:
        """Of points on one side, and the logarithm of the slope there."""

    def preimage(self, z: Places, anchors: Spot, side: Array) -> tuple[Places, Array]:
        """On one side, and log |dx/dz|, which is `LOG_ZERO` where there is none."""

    def extra_marks(self, sketch: Sketch, tails: TailKinds) -> Marks:
        """The images of 0 and of infinity."""

    def tails(self, outline: Outline) -> TailKinds: ...


class Power(NamedTuple):
    """|x| ** exponent, times `below` where x is negative. If that is 0, such x are left out.

    An exponent that is differentiated moves the images of break points, so it has a `nudge`.
    """

    exponent: Scalar
    below: Scalar
    nudge: Scalar = constant(0.0)

    def sides(self) -> Array:
        return constant([1.0, -1.0])

    def _sign(self, side: Array) -> Array:
        return jnp.where(side > 0, 1.0, frozen(self.below))

    def _of_size(self, sizes: Spot) -> tuple[Spot, Array]:
        limit = jnp.where((sizes.at > 0) == (self.exponent > 0), np.inf, 0.0)
        images, log_slope = _mapped(
            sizes, _is_ordinary(sizes.at), lambda x: x**self.exponent, limit
        )
        rates = frozen(jnp.where(_is_ordinary(images.at), images.at * safe_log(sizes.at), 0.0))
        return images._replace(nudge=images.nudge + rates * self.nudge), log_slope

    def image(self, spots: Spot, side: Array) -> tuple[Spot, Array]:
        sizes, log_slope = self._of_size(spots.times(spot(side)))
        return sizes.times(spot(self._sign(side))), log_slope

    def preimage(self, z: Places, anchors: Spot, side: Array) -> tuple[Places, Array]:
        z, anchors = z.times(self._sign(side)), anchors.times(spot(side))
        p = self.exponent + self.nudge
        images, (sign, log_z) = self._of_size(anchors)[0], z.log_size()
        usable, exists = _is_ordinary(images.at), (sign > 0) & (log_z > LOG_ZERO / 2)
        images = Spot(jnp.where(usable, images.at, 1.0), images.nudge)
        anchor, way, log_share, is_near = _nearest(z, anchors, images, usable, jnp.log(images.x))
        log_ratio = _bent(jnp.log1p, way, log_share) - jnp.log(jnp.abs(p))
        is_near &= log_ratio < 0
        way, log_z = way * jnp.sign(frozen(p)), jnp.where(exists, log_z, 0.0)
        log_step = _bent(expm1, way, jnp.where(is_near, log_ratio, -1.0)) + safe_log(anchor.x)
        x = _either(is_near, Places(*anchor, jnp.zeros(()), way, log_step), _from_zero(log_z / p))
        log_slope = log_z * (1 / p - 1) - jnp.log(jnp.abs(p))
        return x.times(side), jnp.where(exists & (self._sign(side) != 0), log_slope, LOG_ZERO)

    def extra_marks(self, sketch: Sketch, tails: TailKinds) -> Marks:
        p, own = frozen(self.exponent), sketch.marks
        passes = sketch.passes_zero & (self.below != 0) & (p > 0)
        here = own.are_breaks & (own.at == 0) & (p > 0)
        orders = concatenate([own.order, stack([1.0, tails[0, 1:].min()])]) / jnp.abs(p)
        scales = concatenate([own.log_scale, stack([sketch.log_size] * 2)]) * p
        # The derivative in an exponent of 1 is singular, although the density is not.
        is_singular = (
            (p != 1) | (self.nudge != 0) | append(own.is_singular, np.array([False, True]))
        )
        marks = marks_at(
            spot(jnp.zeros(orders.size)), jnp.minimum(orders, SMOOTH - 1), scales, is_singular
        )
        return marks.only(concatenate([here, stack([passes, p < 0])]))

    def tails(self, outline: Outline) -> TailKinds:
        (near, above, below), (low, high) = outline.tails.T, outline.support
        below = jnp.where(self.below == 0, np.inf, below)
        far = jnp.minimum(above, below)
        touches = (low <= 0) & (high > 0), (low < 0) & (high >= 0) & (self.below != 0)
        inverse = [jnp.where(touch, near, np.inf) for touch in touches]
        near, above, below = (
            jnp.where(self.exponent > 0, *both)
            for both in zip((near, above, below), (far, *inverse), strict=True)
        )
        above = jnp.where(self.below > 0, jnp.minimum(above, below), above)
        columns = near, above, jnp.where(self.below < 0, below, np.inf)
        return stack(columns, axis=1) / jnp.abs(self.exponent)


RECIPROCAL, MAGNITUDE = Power(constant(-1.0), constant(-1.0)), Power(constant(1.0), constant(1.0))


class Exponential(NamedTuple):
    def sides(self) -> Array:
        return constant([0.0])

    def image(self, spots: Spot, side: Array) -> tuple[Spot, Array]:
        usable = _is_ordinary(jnp.exp(frozen(spots.at)))
        return _mapped(spots, usable, jnp.exp, jnp.where(spots.at > 0, np.inf, 0.0))

    def preimage(self, z: Places, anchors: Spot, side: Array) -> tuple[Places, Array]:
        images, log_z = self.image(anchors, side)[0], z.log_size()[1]
        usable = _is_ordinary(images.at)
        images = Spot(jnp.where(usable, images.at, 1.0), images.nudge)
        anchor, way, log_share, is_near = _nearest(z, anchors, images, usable, anchors.x)
        near = Places(*anchor, jnp.zeros(()), way, _bent(jnp.log1p, way, log_share))
        return _either(is_near, near, Places.on(spot(log_z))), -log_z

    def extra_marks(self, sketch: Sketch, tails: TailKinds) -> Marks:
        return marks_at(spot(0.0), 1.0, sketch.centre, True).only(sketch.ends.at[0] == -np.inf)

    def tails(self, outline: Outline) -> TailKinds:
        """Where X has an exponential tail, `_with_rates` finds the index."""
        orders = outline.tails[1, [BELOW, ABOVE]]
        indices = jnp.where(same_index(orders, 1.0), 1.0, jnp.where(orders > 1, np.inf, 0.0))
        kinds = jnp.where(jnp.isinf(stack(outline.support)), stack([indices, np.zeros(2)]), np.inf)
        return concatenate([kinds, np.full((2, 1), np.inf)], axis=1)


@glue()
def _with_rates(tails: TailKinds, table: Table) -> TailKinds:
    """An exponential tail of X is a power of exp(X). Its rate is the slope of the table, taken at
    two levels to be rid of a power of X beside it."""
    nodes, values = (field.ravel() for field in table.samples())
    held = values[None] > level_at(table.depth, np.array([[SPARE_DEPTH], [1.5 * SPARE_DEPTH]]))
    outward = jnp.where(held[None], OUTWARD[:, None, None] * nodes[None, None], -jnp.inf)
    u = OUTWARD[:, None] * jnp.max(outward, axis=2)
    slopes = -OUTWARD[:, None] * table.slope(u)
    rates = jnp.round(jnp.diff(slopes * u) / jnp.diff(u), INDEX_DECIMALS)[:, 0]
    return tails.at[0, :2].set(jnp.where(tails[0, :2] == 1, rates, tails[0, :2]))


class Logarithm(NamedTuple):
    def sides(self) -> Array:
        return constant([1.0])

    def image(self, spots: Spot, side: Array) -> tuple[Spot, Array]:
        limit = jnp.where(spots.at > 0, np.inf, -np.inf)
        return _mapped(spots, _is_ordinary(spots.at), jnp.log, limit)

    def preimage(self, z: Places, anchors: Spot, side: Array) -> tuple[Places, Array]:
        images, usable = self.image(anchors, side)[0], _is_ordinary(anchors.at)
        images = images._replace(at=finite_part(images.at))
        anchor, way, log_step, is_near = _nearest(
            z, anchors, images, usable, jnp.zeros(usable.size)
        )
        near = Places(*anchor, jnp.zeros(()), way, _bent(expm1, way, log_step) + safe_log(anchor.x))
        return _either(is_near, near, _from_zero(z.x)), z.x

    def extra_marks(self, sketch: Sketch, tails: TailKinds) -> Marks:
        return NO_MARKS

    def tails(self, outline: Outline) -> TailKinds:
        # A power of X is an exponential tail of log X, and a lognormal tail a normal one.
        indices, orders = outline.tails[:, [ABOVE, AT_ZERO]]
        orders = jnp.where(indices < np.inf, 1.0, jnp.where(orders > 0, np.inf, 2.0))
        return stack([np.full(3, np.inf), concatenate([np.full(1, np.inf), orders])])


def _density(function: Map, whole: Whole, z: Places) -> Array:
    # A point beside the image of a break point is taken back from there, and so keeps its side.
    chart, marks = whole.outline.chart, whole.outline.marks
    anchors = Spot(*(
        append(own, jnp.where(marks.are_breaks, other, own[0]))
        for own, other in zip(chart.spots, marks.spots, strict=True)
    ))  # fmt: skip

    def on(side: Array) -> Array:
        x, log_slope = function.preimage(z, anchors, side)
        value = log_density_at(whole.outline, whole.density, x)
        return jnp.where(value > LOG_ZERO / 2, value + log_slope, LOG_ZERO)

    return logsumexp(jax.vmap(on)(function.sides()), axis=0)


def _half_line(side: Array) -> Spot:
    return spot(jnp.where(side < 0, np.array([-np.inf, 0.0]), np.array([0.0, np.inf])))


@glue(shared=True)
def _sketch(function: Map, sketch: Sketch, outline: Outline) -> tuple[Sketch, TailKinds]:
    def on(side: Array) -> tuple:
        ends = select(side == 0, sketch.ends, overlap(sketch.ends, _half_line(side)))
        is_used = (ends.width() > 0) & ((side >= 0) | (getattr(function, "below", 0.0) != 0))
        typical = jnp.where(side == 0, sketch.centre, side * jnp.exp(sketch.log_size))
        others = spot(append(sketch.landmarks, typical))
        points = Spot(*map(concatenate, zip(ends, sketch.marks.spots, others, strict=True)))
        holds = is_used & ((side == 0) | (side * points.at > 0))
        return *function.image(points, side), holds, is_used

    images, log_slopes, holds, is_used = jax.vmap(on)(function.sides())
    of_marks, of_landmarks = np.s_[:, 2 : 2 + sketch.marks.room], np.s_[:, 2 + sketch.marks.room :]
    ends = images.part(np.s_[:, :2])
    marks = sketch.marks.moved(images.part(of_marks), log_slopes[of_marks]).only(holds[of_marks])
    landmarks = frozen(jnp.where(holds, images.at, np.inf)[of_landmarks])
    centre, log_slope = (
        frozen(jnp.where((sketch.centre < 0) & is_used[-1], own[-1, -1], own[0, -1]))
        for own in (images.at, log_slopes)
    )
    # Where the map is singular within the bulk, the image of its peak misses that of its mass.
    centre, log_width = finite_part(centre), sketch.log_width + log_slope
    bulk = marks_at(spot(centre), SMOOTH, log_width)
    marks = together([marks, bulk, function.extra_marks(sketch, outline.tails)])
    ends = hull(ends, is_used[:, None])
    image = Sketch(ends, marks, landmarks.ravel(), centre, log_width, sketch.is_pliable)
    return image, frozen(function.tails(outline))


@glue(shared=True)
def _atoms(function: Map, atoms: Atoms) -> Atoms:
    side = jnp.where(atoms.at < 0, function.sides()[-1], function.sides()[0])
    at, nudge = function.image(atoms.spots, side)[0]
    return gathered(
        [(atoms.log_masses, Spot(finite_part(at), nudge))], atoms.log_rest, room=atoms.room
    )[0]


class Image(NamedTuple):
    """A map of a variable, with all that a table of it needs."""

    function: Map
    operand: Whole
    layout: Layout
    outline: Outline

    @property
    def density(self) -> Partial:
        return Partial(_density, self.function, self.operand.leanest())

    def with_operand(self, density: Partial) -> "Image":
        return self._replace(operand=self.operand._replace(density=density))

    def law(self, reach: Reach) -> Law:
        reach = reach._replace(depth=greatest([on_host(reach.depth), on_host(self.operand.depth)]))
        law = tabulated(self.density, self.layout, self.outline.tails, reach, self.operand.error)
        return replace(law, outline=self.outline)


def power(exponent: Array) -> Power:
    """Only a whole power, and one that stays whole, takes negative numbers."""
    parity = if_moving(
        exponent, lambda: jnp.where(has_tangent(exponent), 0.5, frozen(exponent) % 2), None
    )
    parity = on_host(exponent) % 2 if parity is None else on_host(parity)
    below = where_constant(parity == 0, 1.0, where_constant(parity == 1, -1.0, 0.0))
    return Power(exponent, below, nudged(exponent, exponent, _EXPONENT_SHARE).nudge)


def image_of(function: Map, whole: Whole, depth: Scalar) -> Image:
    outline, before, departure = whole.outline, sketch_of(whole), Departure()
    if not isinstance(function, Exponential):
        exponent = frozen(getattr(function, "exponent", constant(0.0)))
        [(outline, before)], departure = off_zero(Operand(outline, before), exponent=exponent)
    sketch, tails = _sketch(function, before, outline)
    layout = lay_out(sketch, depth, outline.marks.room).crowded_if(departure.is_lost)
    atoms = NO_ATOMS if outline.atoms.are_absent() else _atoms(function, outline.atoms)
    result = departure.undone_in(outline_of(layout, tails, atoms), sketch.log_width)
    return Image(function, whole._replace(outline=outline), layout, result)


def mapped(function: Map, law: Law) -> Law:
    reach = Reach(law.table.depth, law.source.capacity)
    image = image_of(function, law.whole(), reach.depth).law(reach).spoiled_unless(law.valid)
    if isinstance(function, Exponential):
        image = image.with_outline(tails=_with_rates(*frozen((image.outline.tails, image.table))))
    if isinstance(function, Logarithm):
        image = image.with_measured_tail()
    return image.with_table_moments()


def reciprocal(law: Law) -> Law:
    if law.outline.is_plain():
        return raised(law, constant(-1.0))
    return mapped(RECIPROCAL, law).spoiled_unless(~law.outline.atoms.at_zero)


def from_reciprocal(anchors: Spot, z: Places) -> Places:
    """The places whose reciprocals are z."""
    sides = [RECIPROCAL.preimage(z, anchors, constant(side))[0] for side in (1.0, -1.0)]
    return _either(z.log_size()[0] > 0, *sides)
