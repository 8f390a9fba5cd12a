"""Derivatives that would cancel where break points coincide.

What lies between two nudged points is held by the logarithm of its mass. At their usual distance
its second derivative has no digits, and beside a singular point neither has the first. So an
operation that meets such a tie widens all its nudges, and works just beside the tie. Without a tie
nothing changes. Once one operand has wide nudges, the others get them too.

An operand's pieces and its density follow the wider nudges. Where points are near without being
tied, the result is flagged.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import GetAttrKey, Partial
from jaxtyping import Array, ArrayLike, Bool, Float

from .._checks import warn_if
from .._jax.control import if_any, if_moving, select, switch
from .._jax.derivatives import order_of_derivative
from .._jax.joining import append, concatenate
from .._jax.kernels import glue
from .._jax.tracing import constant, frozen, is_constant, on_host, where_constant
from .._math.logspace import LOG_RANGE, safe_log
from .._tables.chart import Chart
from .._tables.support import (
    NEAREST,
    TINY_SHARE,
    WIDE_SHARE,
    Scalar,
    Spot,
    factor_beside,
    gap,
    is_tied,
    nudged,
)
from .outline import Outline
from .renudging import warped
from .sketch import Operand, Sketch

T = TypeVar("T")

# For a first derivative, which must leave the values as they are, and for a second.
WIDENINGS = {1: 1e-14 / TINY_SHARE, 2: WIDE_SHARE / TINY_SHARE}
# Of a mass that cancels, a table keeps this share. A first and a second derivative may lose so
# much of their size. Nudges are widened once they come within this factor of that.
KEPT, MOST_LOSS, SAFETY = 1e-14, {1: 1e-6, 2: 1e-4}, 100.0
# So many of the strongest singular points are looked at.
SINGULAR_POINTS = 16
# All these are shares of a width. A nudge above the first comes from a far wider law, and one above
# the second has been widened.
WIDEST_NUDGE, WIDE_NUDGE = 3e-5 / WIDENINGS[2], 1e-14
# Wide nudges that differ by less than this have all but cancelled.
NEAREST_TIED = WIDE_SHARE / 100
LOST = (
    "Edges or kinks coincide here, or nearly so, in a way that may leave a second derivative "
    "no digits. Take it with a parameter moved by about 1e-5 of the law's width. First derivatives "
    "are not affected."
)
_NO_POINTS = constant([])
_NUDGE = GetAttrKey("nudge")
_WHOLES = Outline, Chart, Partial


class Widening(NamedTuple):
    """The factor for the nudges, whether some are wide after it, and whether a derivative is lost
    all the same."""

    factor: Scalar = constant(1.0)
    is_wide: Bool[Array, ""] = constant(False, bool)
    is_lost: Bool[Array, ""] = constant(False, bool)

    def of(self, tree: T) -> T:
        """With all its nudges multiplied. A function within it has coordinates of its own."""

        def widen(path: tuple, node: Any) -> Any:
            if isinstance(node, Outline):
                return warped(Outline._make(map(self.of, node)), node, self.is_wide)
            if isinstance(node, Chart):
                return _widened_chart(node, self)
            return node * self.factor if path and path[-1] == _NUDGE else node

        if is_constant([self.is_wide], [False]):
            return tree
        return jax.tree.map_with_path(widen, tree, is_leaf=lambda node: isinstance(node, _WHOLES))


@glue(shared=True)
def _widened_chart(chart: Chart, widening: Widening) -> Chart:
    def wider() -> Chart:
        own = chart._replace(nudge=chart.nudge * widening.factor).seamless()
        return select(widening.is_wide, own, chart)

    return if_any(widening.is_wide, wider, chart)


def for_derivative(points: list[Array], find: Callable[..., Widening]) -> Widening:
    """`find(order=...)` for that of the points' derivative, with a warning if a second is lost."""

    def found() -> Widening:
        order = on_host(order_of_derivative(concatenate(points)))[0].clip(max=2).astype(int)
        branches: list[Callable[[], Widening]] = [partial(find, order=k) for k in (1, 2)]
        widening = switch(order, [Widening, *branches])
        warn_if(on_host(widening.is_lost) & (order == 2), lambda: LOST)
        return frozen(widening)

    return if_moving(points, found, Widening())


def widening_if(has_tie: Array, shares: Array, order: int) -> Widening:
    """`shares` are the nudges, each over the width there."""
    widest = jnp.abs(shares).max()
    widens = has_tie & (widest <= WIDEST_NUDGE)
    is_wide = widens | (widest > WIDE_NUDGE) if order == 2 else widens
    return Widening(jnp.where(widens, WIDENINGS[order], 1.0), is_wide)


def log_loss(log_mass: Array, log_share: Array, order: int) -> Array:
    """What a derivative loses over what it may, for a mass that lies on this share of the width."""
    return log_mass - order * log_share + np.log(KEPT / MOST_LOSS[order])


def _beside_singular_points(sketch: Sketch, order: int) -> Callable[[ArrayLike], Scalar]:
    """From a factor for the nudges to the worst `log_loss` between such a point and another."""
    marks, (low, high) = sketch.marks, sketch.ends.at
    counts = marks.are_breaks & (marks.at >= low) & (marks.at <= high)
    strength = jnp.where(counts & marks.is_singular, 1 - marks.order, 0.0)
    strength, chosen = lax.top_k(strength, SINGULAR_POINTS)
    own, others = marks.spots.part(chosen).column(), Spot(*map(append, marks.spots, sketch.ends))
    gaps = jnp.abs(gap(own, others))
    counts = append(counts, np.ones(2, bool)) & (gaps > 0) & (own.nudge != others.nudge)
    nearest = safe_log(jnp.min(gaps, axis=1, where=counts, initial=np.exp(LOG_RANGE)))
    is_tie = nearest < sketch.log_width + np.log(WIDEST_NUDGE)

    def worst(factor: ArrayLike) -> Scalar:
        log_gap = nearest + jnp.where(is_tie, jnp.log(factor), 0.0)
        log_mass = (1 - strength) * jnp.minimum(log_gap - marks.log_scale[chosen], 0.0)
        losses = log_loss(log_mass, log_gap - sketch.log_width, order)
        return jnp.max(losses, where=(strength > 0) & (log_gap < sketch.log_width), initial=-np.inf)

    return worst


@glue()
def _for_singular_ties(sketch: Sketch) -> Widening:
    worst, shares = (
        _beside_singular_points(sketch, 1),
        append(sketch.marks.nudge, sketch.ends.nudge),
    )
    has_tie = worst(1.0) > -np.log(SAFETY)
    widening = widening_if(has_tie & sketch.is_pliable, shares / jnp.exp(sketch.log_width), 1)
    return widening._replace(is_lost=worst(widening.factor) > 0)


@glue()
def _for_ties(sketch: Sketch) -> Widening:
    marks, (low, high) = sketch.marks, sketch.ends.at
    at, nudge = map(append, marks.spots, sketch.ends)
    widths = jnp.exp(jnp.minimum(append(marks.log_scale, np.full(2, np.inf)), sketch.log_width))
    counts = append(marks.are_breaks, jnp.isfinite(sketch.ends.at))
    counts &= jnp.abs(at - jnp.clip(at, low, high)) <= WIDE_SHARE * widths
    order = jnp.lexsort((nudge, jnp.where(counts, at, np.inf)))
    at, nudge, widths, counts = (field[order] for field in (at, nudge, widths, counts))
    # Neighbours of which one at least moves. Where wide and tiny nudges were added, only their last
    # digits differ.
    moves = counts[1:] & ((nudge[1:] != 0) | (nudge[:-1] != 0))
    lead, nudge_lead = (jnp.where(is_tied(v[1:], v[:-1]), 0.0, jnp.diff(v)) for v in (at, nudge))
    has_tie = jnp.any(moves & (lead == 0) & (nudge_lead != 0))
    widening = widening_if(has_tie & sketch.is_pliable, jnp.where(counts, nudge / widths, 0.0), 2)
    shares = jnp.abs(lead + widening.factor * nudge_lead) / jnp.minimum(widths[1:], widths[:-1])
    # What lies between two points of one operand is stretched as their nudges change.
    nearest = jnp.where(widening.is_wide, WIDE_SHARE / MOST_LOSS[2], NEAREST)
    is_near = moves & (shares > 0) & (shares < jnp.where(lead == 0, NEAREST_TIED, nearest))
    cancels = _beside_singular_points(sketch, 2)(widening.factor) > 0
    return widening._replace(is_lost=is_near.any() | cancels)


def widening_for(sketch: Sketch) -> Widening:
    def find(order: int) -> Widening:
        return (_for_singular_ties if order == 1 else _for_ties)(frozen(sketch))

    return for_derivative([sketch.ends.at, sketch.marks.at], find)


def _widest(outline: Outline, width: Array) -> Float[Array, "... 1"]:
    nudges = concatenate(outline.nudges(), axis=-1)
    return jnp.abs(nudges).max(axis=-1, keepdims=True) / width[..., None]


@glue()
def _evenings(operands: Sequence[Operand]) -> tuple[Array, list[Array]]:
    shares = [_widest(outline, jnp.exp(sketch.log_width)) for outline, sketch in operands]
    is_wide, factors = jnp.any(concatenate([own.ravel() for own in shares]) > WIDE_NUDGE), []
    for share, (_, (_, marks, *_)) in zip(shares, operands, strict=True):
        is_tiny = safe_log(jnp.abs(marks.nudge)) - marks.log_scale <= np.log(WIDEST_NUDGE)
        is_tiny = is_tiny.all(axis=-1, keepdims=True) & (share <= WIDEST_NUDGE)
        factors.append(jnp.where(is_wide & is_tiny, WIDENINGS[2], 1.0))
    return is_wide, factors


def evened(*operands: Operand) -> list[Operand]:
    """These operands, or batches of them, with wide nudges if any has them."""
    points = [part.at for own in operands for part in own.outline.spots()]

    def found() -> list[Operand]:
        order = on_host(order_of_derivative(concatenate([own.ravel() for own in points])))[0]
        ones = [constant(np.ones((*own.sketch.centre.shape, 1))) for own in operands]
        unchanged = constant(False, bool), ones
        is_wide, factors = if_any(order > 1, lambda: _evenings(frozen(operands)), unchanged)
        return [Widening(f, is_wide).of(own) for f, own in zip(factors, operands, strict=True)]

    return if_moving(points, found, list(operands))


def nudged_beside(outline: Outline, width: Scalar, value: Array, share: float) -> Spot:
    """A parameter that moves or cuts a law. Its nudge is as wide as the law's, but unlike them."""
    order, no = on_host(order_of_derivative(value)), constant(False, bool)
    is_wide = if_any(order > 1, lambda: _widest(frozen(outline), width)[0] > WIDE_NUDGE, no)
    factor = where_constant(is_wide, WIDENINGS[2], 1.0) * on_host(factor_beside(outline.nudges()))
    return nudged(value, on_host(width) * factor, share)


def lost_in_segments(
    operand: Sketch, images: Array = _NO_POINTS, have_tie: Callable[[], Any] = bool
) -> Bool[Array, ""]:
    """For an operation that cuts its operand at plain numbers. It misses what lies between wide
    nudges, and cannot widen those of its own `images` if they `have_tie`."""

    def find(order: int) -> Widening:
        if order == 1:
            return Widening()
        return Widening(is_lost=_for_ties(frozen(operand)).is_wide | have_tie())

    return for_derivative([operand.ends.at, operand.marks.at, images.ravel()], find).is_lost
