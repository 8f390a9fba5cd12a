"""Derivatives of a product or a power, where a break point or an atom moves through 0.

These take the logarithm of a point's distance from 0, so 0 ties with any point that lies on it.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, Bool, Float

from .._jax.joining import append, concatenate, stack
from .._jax.kernels import glue
from .._jax.tracing import constant, frozen, is_constant, on_host
from .._math import legendre
from .._math.logspace import LOG_ZERO, clamp, safe_log
from .._tables.chart import Chart
from .._tables.support import (
    NEAREST,
    NUDGE_RATIO,
    Scalar,
    Spot,
    Support,
    may_be_nudged,
    spot,
)
from .._tables.table import OUTWARD, Table
from .atoms import Atoms, Masses
from .marks import KINK, SMOOTH
from .outline import Outline
from .renudging import warped
from .sketch import Operand, Sketch
from .ties import NEAREST_TIED, SAFETY, Widening, for_derivative, log_loss, widening_if

# A second derivative has under five digits if two pieces meet within this share of a width from 0,
# since those of both must cancel.
MEETING_NEAR_ZERO = 1e-6
# So in a product, a kink on 0 at which they meet is moved this far.
MEETING_ASIDE = 2 * MEETING_NEAR_ZERO
# The same for an atom, which shrinks the other factor with all its mass.
ATOM_NEAR_ZERO = 3e-5
# The derivative in an edge under a logarithm has eight digits at 1e-14 of a law's size from 0, and
# two at 1e-20. Nearer than this it is flagged.
BESIDE_ZERO = 1e-15
# The square of a larger number would leave float64.
LARGEST_ROOT = 1e150
# A point of the result within this share of its width from 0 is taken for a nudge.
WAS_ON_ZERO = 1e-12


class Departure(NamedTuple):
    """Whether some break point has been moved off 0, and whether a derivative is lost."""

    has_left: Bool[Array, ""] = constant(False, bool)
    is_lost: Bool[Array, ""] = constant(False, bool)

    def undone_in(self, result: Outline, log_width: Scalar) -> Outline:
        if is_constant([self.has_left], [False]):
            return result
        moved = _onto_zero(result, self.has_left, frozen(log_width))
        return moved._replace(atoms=result.atoms) if result.atoms.are_absent() else moved


@glue(shared=True)
def _onto_zero(outline: Outline, has_left: Array, log_width: Scalar) -> Outline:
    reach = jnp.where(has_left, WAS_ON_ZERO * jnp.exp(log_width), 0.0)
    # What lies beside such a point is as fine as its distance from 0 was. An end serves for all.
    ends, marks = (jnp.abs(own.at) < reach for own in (outline.chart.ends, outline.marks))
    outline = outline.with_spots(own.onto_zero(reach) for own in outline.spots())
    is_singular = outline.marks.is_singular | marks & outline.marks.are_breaks & ~ends.any()
    return outline._replace(
        support=Support(*outline.chart.ends.at),
        marks=outline.marks._replace(is_singular=is_singular),
        singular_ends=outline.singular_ends | ends,
    )


def _on_zero(spots: Spot) -> Array:
    """The nudges of the points that lie on 0."""
    return jnp.where(spots.at == 0, spots.nudge, 0.0)


def _loses_a_bend(outline: Outline, width: Scalar) -> Bool[Array, ""]:
    """Whether a point is too near 0 without being on it."""
    parts, shares = outline.spots(), (NEAREST, NEAREST, ATOM_NEAR_ZERO)
    reach = [jnp.where(own.nudge != 0, k, 0.0) for own, k in zip(parts, shares, strict=True)]
    reach[0] = jnp.where(outline.chart.margin != 0, MEETING_NEAR_ZERO, reach[0])
    at = concatenate([own.at for own in parts])
    return jnp.any((at != 0) & (jnp.abs(at) < concatenate(reach) * width))


def _to_leave_zero(operand: Operand, sketches: Sequence[Sketch], order: int) -> Widening:
    """`sketches` are those of all that is multiplied."""
    outline, width = operand.outline, jnp.exp(operand.sketch.log_width)
    on_zero = concatenate(list(map(_on_zero, outline.spots()))) / width
    # The mass that passes 0 with a break point is that of the strongest singular point there.
    power = stack([own.marks.order_at(spot(0.0)) for own in sketches]).min()
    log_share = safe_log(jnp.abs(on_zero[: -outline.atoms.room]).max())

    def loss(log_share: Scalar) -> Scalar:
        matters = (power < 1) & (log_share > LOG_ZERO / 2)
        return jnp.where(matters, log_loss(power * log_share, log_share, order), -np.inf)

    has_tie = loss(log_share) > -np.log(SAFETY) if order == 1 else on_zero.any()
    wider, is_wide, _ = widening_if(has_tie & operand.sketch.is_pliable, on_zero, order)
    is_lost = loss(log_share + jnp.log(wider)) > 0
    if order == 2:
        is_tiny = (on_zero != 0) & (jnp.abs(on_zero) * wider < NEAREST_TIED)
        is_lost |= is_tiny.any() | _loses_a_bend(outline, width)
    return Widening(wider, is_wide, is_lost)


def _meets_a_reciprocal(own: Sketch, factors: Sequence[Sketch]) -> Bool[Array, ""]:
    """A point that leaves 0 over another races. A product can leave out a kink there, but nothing
    stronger."""
    orders = [jnp.min(own.marks.order, where=_on_zero(own.marks.spots) != 0, initial=SMOOTH)]
    for other in factors:
        is_huge = other.marks.log_sizes - other.log_size > -np.log(WAS_ON_ZERO)
        orders.append(jnp.min(other.marks.order, where=is_huge, initial=SMOOTH))
    return orders[0] + stack(orders[1:]).min() < KINK


@glue("order")
def _for_factor(factor: Operand, all_factors: Sequence[Sketch], *, order: int) -> Widening:
    (_, _, atoms, marks, chart, *_), width = factor.outline, jnp.exp(factor.sketch.log_width)
    wider, is_wide, is_lost = _to_leave_zero(factor, all_factors, order)
    if order == 2:
        kink = jnp.max(jnp.abs(_on_zero(chart.spots)), where=chart.margin != 0, initial=0.0) / width
        is_lost |= (kink > 0) & (wider == 1)
        wider = jnp.where((kink > 0) & (wider > 1), MEETING_ASIDE / kink, wider)
    # Even a slope is lost for a jump that passes 0 inside a piece, and for an atom beside 0.
    jumps = (factor.outline.gaps_to_anchors() > 0) & marks.are_jumps & (marks.nudge != 0)
    is_lost |= jnp.any(jumps & (jnp.abs(marks.at) < NEAREST_TIED * width))
    is_lost |= jnp.any((atoms.nudge != 0) & (atoms.at != 0) & (jnp.abs(atoms.at) < NEAREST * width))
    return Widening(wider, is_wide, is_lost | _meets_a_reciprocal(factor.sketch, all_factors))


@glue("order")
def _for_base(base: Operand, exponent: Scalar, *, order: int) -> Widening:
    """A root, or a logarithm for the exponent 0, may move an anchor beside 0 so fast that rounding
    swamps all derivatives."""
    marks, widening = base.sketch.marks, _to_leave_zero(base, [base.sketch], order)
    is_anchor = marks.is_singular | marks.are_jumps | (np.arange(marks.room) < 2)
    at = marks.spots.off_zero(widening.factor).at
    log_share = safe_log(jnp.abs(at)) - base.sketch.log_size
    is_fast = log_share < np.log(BESIDE_ZERO)
    if order == 2:
        is_fast |= log_loss(exponent * log_share, log_share, order) > 0
    is_root = (exponent >= 0) & (exponent < 1)
    races = is_root & jnp.any(is_anchor & is_fast & (at > 0) & (marks.nudge != 0))
    return widening._replace(is_lost=widening.is_lost | races)


@glue(shared=True)
def _moved(factor: Operand, widening: Scalar) -> tuple[Operand, Bool[Array, ""]]:
    outline, sketch = factor
    has_left = stack([jnp.any((own.at == 0) & (own.nudge != 0)) for own in outline.spots()]).any()
    # A jump keeps the pieces that it has on 0.
    marks = sketch.marks._replace(is_singular=sketch.marks.is_singular | sketch.marks.is_cut)
    marks = marks._replace(**marks.spots.off_zero(widening)._asdict())
    sketch = sketch._replace(ends=sketch.ends.off_zero(widening), marks=marks)
    outline = outline.with_spots(own.off_zero(widening) for own in outline.spots())
    return Operand(outline, sketch), has_left


def off_zero(*factors: Operand, exponent: Scalar | None = None) -> tuple[list[Operand], Departure]:
    """With their nudged points on 0 moved beside it, where they have a logarithm.

    They are those of a product, or else the one base of a power with this `exponent`.
    """
    moved, departure = list(factors), Departure()
    beside: Any = frozen([own.sketch for own in factors]) if exponent is None else exponent
    for place, own in enumerate(factors):
        old = own.outline
        find = partial(_for_factor if exponent is None else _for_base, frozen(own), beside)
        widening = for_derivative([part.at for part in old.spots()], find)
        departure = departure._replace(is_lost=departure.is_lost | on_host(widening.is_lost))
        if not may_be_nudged(*old.spots()):
            continue
        (new, sketch), has_left = _moved(own, widening.factor)
        outline = old._replace(
            chart=widening._replace(factor=constant(1.0)).of(new.chart),
            marks=old.marks if old.marks.are_absent() else new.marks,
            atoms=old.atoms if old.atoms.are_absent() else new.atoms,
        )
        moved[place] = Operand(warped(outline, old, widening.is_wide), sketch)
        departure = departure._replace(has_left=departure.has_left | on_host(has_left))
    return moved, departure


def leaves_zero(atoms: Atoms) -> Bool[Array, ""]:
    return ((on_host(atoms.at) == 0) & (on_host(atoms.nudge) != 0)).any()


def may_leave_zero(atoms: Atoms) -> bool:
    return may_be_nudged(atoms.spots) and not is_constant([leaves_zero(atoms)], [False])


@glue(shared=True)
def two_points(chart: Chart, table: Table, order: Array) -> Float[Array, "2"]:
    """With equal weights, they have the density's mean; and for a second derivative its
    variance."""
    nodes, values = table.samples()
    weights = jnp.diff(table.edges)[:, None] * legendre.WEIGHTS[None] / 2 * jnp.exp(values)
    x = clamp(chart.places(nodes).x, -LARGEST_ROOT, LARGEST_ROOT)
    mean = jnp.sum(weights * x)
    deviation = jnp.sqrt(frozen(jnp.sum(weights * (x - mean) ** 2)))
    return mean + jnp.where(order > 1, deviation, 0.0) * OUTWARD


def atoms_at_zero(y: Atoms, x: Atoms, log_masses: Array, typical: Array | None) -> Masses:
    """An atom at 0 times a density is an atom at 0. As it moves it spreads, which the `two_points`
    of x and of y in `typical` follow to second order."""
    at, nudge = map(append, y.spots, x.spots)
    log_masses = jnp.where(at == 0, log_masses, LOG_ZERO)
    if typical is None:
        return logsumexp(log_masses), spot(0.0)
    factors = jnp.repeat(typical, np.array([y.room, x.room]), axis=0)
    # These must differ from each other, from 0, and from the other factor's atoms.
    shares = NUDGE_RATIO * jnp.where(factors == 0, 1.0, frozen(factors))
    spots = Spot(jnp.where(at == 0, at, 0.0)[:, None] * factors, nudge[:, None] * shares)
    return log_masses[:, None] + np.log([[0.5, 0.5]]), spots
