"""Second derivatives where break points coincide.

What lies between two nudged points is held by the logarithm of its mass, whose second derivative
cancels to nothing at their usual distance. So an operation that meets a tie under a second
derivative widens all its nudges, and works just beside the tie. Without a tie nothing changes.

An operand's pieces can follow wider nudges, but the edges of its table cannot. Where that matters,
or where points are near without being tied, the result is flagged.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import GetAttrKey, Partial
from jaxtyping import Array, Bool

from .._checks import warn_if
from .._jax.control import if_any, if_moving, select
from .._jax.derivatives import order_of_derivative
from .._jax.joining import append, concatenate
from .._jax.kernels import glue
from .._jax.tracing import constant, frozen, is_constant, on_host
from .._tables.chart import Chart
from .._tables.support import TINY_SHARE, WIDE_SHARE, Scalar, is_tied
from .sketch import Sketch

T = TypeVar("T")

WIDENING = WIDE_SHARE / TINY_SHARE
# All these are shares of a width. A nudge above the first comes from a far wider law, and one above
# the second has been widened.
WIDEST_NUDGE, WIDE_NUDGE = 1e-5 / WIDENING, 1e-14
# Points that are this near leave a second derivative under five digits: those that a nudge keeps
# apart, and those that differ by themselves.
NEAREST_TIED, NEAREST = WIDE_SHARE / 100, WIDE_SHARE
LOST = (
    "Edges or kinks coincide here, or nearly so, in a way that may leave a second derivative "
    "no digits. Take it with a parameter moved by about 1e-5 of the law's width. First derivatives "
    "are not affected."
)
_NO_POINTS = constant([])
_NUDGE = GetAttrKey("nudge")


class Widening(NamedTuple):
    """The factor for the nudges, whether some are wide after it, and whether a second derivative is
    lost all the same."""

    factor: Scalar = constant(1.0)
    is_wide: Bool[Array, ""] = constant(False, bool)
    is_lost: Bool[Array, ""] = constant(False, bool)

    def of(self, tree: T) -> T:
        """With all its nudges multiplied. A function within it has coordinates of its own."""

        def widen(path: tuple, node: Any) -> Any:
            if isinstance(node, Chart):
                return _widened_chart(node, self)
            return node * self.factor if path and path[-1] == _NUDGE else node

        if is_constant([self.is_wide], [False]):
            return tree
        return jax.tree.map_with_path(widen, tree, is_leaf=lambda n: isinstance(n, Chart | Partial))


@glue(shared=True)
def _widened_chart(chart: Chart, widening: Widening) -> Chart:
    def wider() -> Chart:
        own = chart._replace(nudge=chart.nudge * widening.factor).seamless()
        return select(widening.is_wide, own, chart)

    return if_any(widening.is_wide, wider, chart)


def at_second_order(points: list[Array], find: Callable[[], Widening]) -> Widening:
    """`find()` if some of the points are differentiated twice, with a warning if that is lost."""

    def found() -> Widening:
        widening = if_any(order_of_derivative(concatenate(points))[0] > 1, find, Widening())
        warn_if(on_host(widening.is_lost), lambda: LOST)
        return frozen(widening)

    return if_moving(points, found, Widening())


def widening_if(has_tie: Array, is_pliable: Array, shares: Array) -> Widening:
    """`shares` are the nudges, each over the width there."""
    widens = has_tie & is_pliable & jnp.all(jnp.abs(shares) <= WIDEST_NUDGE)
    is_wide = widens | jnp.any(jnp.abs(shares) > WIDE_NUDGE)
    return Widening(jnp.where(widens, WIDENING, 1.0), is_wide)


@glue()
def _for_ties(sketch: Sketch) -> Widening:
    marks, (low, high) = sketch.marks, sketch.ends.at
    at, nudge = map(append, marks.spots, sketch.ends)
    widths = jnp.exp(jnp.minimum(append(marks.log_scale, np.full(2, np.inf)), sketch.log_width))
    counts = append(marks.are_breaks, jnp.isfinite(sketch.ends.at))
    counts &= jnp.abs(at - jnp.clip(at, low, high)) <= NEAREST * widths
    order = jnp.lexsort((nudge, jnp.where(counts, at, np.inf)))
    at, nudge, widths, counts = (field[order] for field in (at, nudge, widths, counts))
    # Neighbours of which one at least moves. Where wide and tiny nudges were added, only their last
    # digits differ.
    moves = counts[1:] & ((nudge[1:] != 0) | (nudge[:-1] != 0))
    lead, nudge_lead = (jnp.where(is_tied(v[1:], v[:-1]), 0.0, jnp.diff(v)) for v in (at, nudge))
    has_tie = jnp.any(moves & (lead == 0) & (nudge_lead != 0))
    widening = widening_if(has_tie, sketch.is_pliable, jnp.where(counts, nudge / widths, 0.0))
    shares = jnp.abs(lead + widening.factor * nudge_lead) / jnp.minimum(widths[1:], widths[:-1])
    is_near = moves & (shares > 0) & (shares < jnp.where(lead == 0, NEAREST_TIED, NEAREST))
    return widening._replace(is_lost=is_near.any())


def widening_for(sketch: Sketch) -> Widening:
    return at_second_order([sketch.ends.at, sketch.marks.at], lambda: _for_ties(frozen(sketch)))


def lost_in_segments(
    operand: Sketch, images: Array = _NO_POINTS, have_tie: Callable[[], Any] = bool
) -> Bool[Array, ""]:
    """For an operation that cuts its operand at plain numbers. It misses what lies between wide
    nudges, and cannot widen those of its own `images` if they `have_tie`."""

    def find() -> Widening:
        return Widening(is_lost=_for_ties(frozen(operand)).is_wide | have_tie())

    return at_second_order([operand.ends.at, operand.marks.at, images.ravel()], find).is_lost
