"""Derivatives at ties that a nudge alone does not serve: second ones, and those with 0 in a
product.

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
from jaxtyping import Array, Bool, Float

from .._checks import warn_if
from .._jax.control import if_any, if_moving, select
from .._jax.derivatives import order_of_derivative
from .._jax.joining import append, concatenate
from .._jax.kernels import glue
from .._jax.tracing import constant, frozen, is_constant, on_host
from .._math import legendre
from .._math.logspace import clamp
from .._tables.chart import Chart
from .._tables.support import TINY_SHARE, WIDE_SHARE, Scalar, is_tied
from .._tables.table import OUTWARD, Table
from .atoms import Atoms
from .outline import Outline
from .sketch import Sketch, Whole, sketch_of

T = TypeVar("T")

WIDENING = WIDE_SHARE / TINY_SHARE
# All these are shares of a width. A nudge above the first comes from a far wider law, and one above
# the second has been widened.
WIDEST_NUDGE, WIDE_NUDGE = 1e-5 / WIDENING, 1e-14
# Points that are this near leave a second derivative under five digits: those that a nudge keeps
# apart, and those that differ by themselves.
NEAREST_TIED, NEAREST = WIDE_SHARE / 100, WIDE_SHARE
# The same for 0 and a place where two pieces meet, in a product or a power. Each piece takes the
# logarithm of that distance, and their second derivatives must cancel.
MEETING_NEAR_ZERO = 1e-6
# The same for an atom, which shrinks the other factor with all its mass.
ATOM_NEAR_ZERO = 3e-5
# The square of a larger number would leave float64.
LARGEST_ROOT = 1e150
LOST = (
    "Edges or kinks coincide here, or nearly so, in a way that leaves a second derivative no "
    "digits. Take it with a parameter moved by about 1e-5 of the law's width. First derivatives "
    "are not affected."
)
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


def _at_second_order(points: list[Array], find: Callable[[], Widening]) -> Widening:
    def found() -> Widening:
        widening = if_any(order_of_derivative(concatenate(points))[0] > 1, find, Widening())
        warn_if(on_host(widening.is_lost), lambda: LOST)
        return frozen(widening)

    return if_moving(points, found, Widening())


def _widening(has_tie: Array, is_pliable: Array, shares: Array) -> Widening:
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
    widening = _widening(has_tie, sketch.is_pliable, jnp.where(counts, nudge / widths, 0.0))
    shares = jnp.abs(lead + widening.factor * nudge_lead) / jnp.minimum(widths[1:], widths[:-1])
    is_near = moves & (shares > 0) & (shares < jnp.where(lead == 0, NEAREST_TIED, NEAREST))
    return widening._replace(is_lost=widening.is_lost | is_near.any())


def widening_for(sketch: Sketch) -> Widening:
    return _at_second_order([sketch.ends.at, sketch.marks.at], lambda: _for_ties(frozen(sketch)))


@glue()
def _for_zero(outline: Outline, log_width: Scalar) -> Widening:
    at, nudge = (
        concatenate(own) / jnp.exp(log_width) for own in zip(*outline.spots(), strict=True)
    )
    meets = jnp.pad(outline.chart.margin != 0, (0, at.size - outline.chart.at.size))
    reach = jnp.where(meets, MEETING_NEAR_ZERO, jnp.where(nudge != 0, NEAREST, 0.0))
    is_atom = np.arange(at.size) >= at.size - outline.atoms.room
    reach = jnp.where(is_atom & (nudge != 0), ATOM_NEAR_ZERO, reach)
    on_zero = jnp.where(at == 0, nudge, 0.0)
    widening = _widening(on_zero.any(), outline.is_pliable(), on_zero)
    is_near = ((at != 0) & (jnp.abs(at) < reach)).any() | (on_zero.any() & ~widening.is_wide)
    return widening._replace(is_lost=widening.is_lost | is_near)


def off_zero(whole: Whole) -> tuple[Outline, Bool[Array, ""]]:
    """For a product or a power, in which a break point at 0 ties with 0 itself. The flag says that
    a second derivative is lost."""
    widening = _at_second_order(
        [own.at for own in whole.outline.spots()],
        lambda: _for_zero(*frozen((whole.outline, sketch_of(frozen(whole)).log_width))),
    )
    outline = whole.outline.off_zero(widening.factor)
    chart = widening._replace(factor=constant(1.0)).of(outline.chart)
    return outline._replace(chart=chart), widening.is_lost


def lost_if_wide(operand: Sketch) -> Bool[Array, ""]:
    """For an operation that cuts its operand at plain numbers, and so misses what lies between
    nudged points."""

    def find() -> Widening:
        return Widening(is_lost=_for_ties(frozen(operand)).is_wide)

    return _at_second_order([operand.ends.at, operand.marks.at], find).is_lost


@glue()
def _is_too_near_zero(outline: Outline, log_width: Scalar) -> Bool[Array, ""]:
    marks, atoms, width = outline.marks, outline.atoms, jnp.exp(log_width)
    jumps = outline.inner_breaks() & (marks.order <= 1) & (marks.nudge != 0)
    is_swift = (atoms.nudge != 0) & (atoms.at != 0) & (jnp.abs(atoms.at) < NEAREST * width)
    return jnp.any(jumps & (jnp.abs(marks.at) < NEAREST_TIED * width)) | is_swift.any()


def loses_a_slope(factor: Whole) -> Bool[Array, ""]:
    """Whether a product misses even the first derivative: in a jump that passes 0 inside a piece,
    or in an atom beside 0."""
    marks, atoms = factor.outline.marks, factor.outline.atoms
    if is_constant([marks.nudge, atoms.nudge], [0.0, 0.0]):
        return constant(False, bool)
    still = frozen(factor)
    return on_host(_is_too_near_zero(still.outline, sketch_of(still).log_width))


def leaves_zero(atoms: Atoms) -> Bool[Array, ""]:
    return ((on_host(atoms.at) == 0) & (on_host(atoms.nudge) != 0)).any()


def may_leave_zero(atoms: Atoms) -> bool:
    return not (is_constant([atoms.nudge], [0.0]) or is_constant([leaves_zero(atoms)], [False]))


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
