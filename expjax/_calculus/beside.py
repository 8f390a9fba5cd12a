"""Points that lie on a break point, or so near that the coordinate cannot tell their side."""

import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Bool, Float

from .._jax.fusion import stored
from .._jax.joining import append
from .._jax.kernels import by_points
from .._jax.reductions import at_maximum, maxima
from .._tables.chart import INSIDE, Chart
from .._tables.support import ROUNDING, gap, is_tied, spot
from .._tables.table import OUTWARD
from .marks import KINK, Marks
from .probabilities import BESIDE, NEAR_ZERO, Points
from .sketch import log_density_in

# As `BESIDE`, for a second derivative, which loses digits with the square of the distance.
BESIDE_FOR_A_BEND = 2e-5
# A spread jump has ended this share of the width away, while a cusp has changed by only 1e-8.
PAST_SPREAD = 1e-16
# A step this short, relative to its place, leaves a point on a pole.
NEAR_ROUNDING = 0.8 * ROUNDING


@by_points()
def steps_from_breaks(marks: Marks, high: Array, width: Array, degree: Array, x: Points) -> Points:
    """How far to move points that lie on a break point, or beside one with a finite slope, for
    the derivative of the density of this `degree`. No step passes the end `high`."""
    share = jnp.where(degree > 1, BESIDE_FOR_A_BEND, BESIDE)
    has_slope = ~marks.is_singular | (marks.order > KINK)
    lead, least = stored(gap(spot(x).column(), marks.spots)), 8 * ROUNDING * jnp.abs(marks.at)
    # Past a spread point the density changes on the scale of the law, unless a pole lies there.
    has_no_pole = jnp.all(has_slope | ~is_tied(marks.at[:, None], marks.at), axis=1)
    is_level = marks.are_spread & (has_no_pole | (jnp.abs(lead) < least + 2 * PAST_SPREAD * width))
    scales = jnp.where(is_level, width, jnp.minimum(jnp.exp(marks.log_scale), width))
    reach = jnp.maximum(share * scales, least)
    is_on = jnp.abs(lead) <= 2 * (NEAR_ZERO + jnp.abs(marks.nudge))
    is_near = marks.are_breaks & (is_on | has_slope) | is_level
    is_near &= jnp.abs(lead) < reach
    step = jnp.max(jnp.where(is_near & (degree > 0), reach, 0.0), axis=1)
    is_left = (lead < -reach * BESIDE) | (x[:, None] < marks.at)
    would_leave = (x <= high) & (x + step >= high)
    return jnp.where(jnp.any(is_near & is_left, axis=1) | would_leave, -step, step)


def _are_spread_jumps(marks: Marks) -> Bool[Array, " marks"]:
    return marks.are_spread & (marks.are_jumps | marks.may_hide)


def _blur(chart: Chart, marks: Marks, spread: ArrayLike) -> Float[Array, " marks"]:
    """How far the rounding of the coordinate may move a point beside each mark, and for a spread
    jump the `spread` on top."""
    way = jnp.min(jnp.abs(marks.at[:, None] - chart.at) + jnp.abs(chart.margin), axis=1)
    size = 1 + jnp.abs(chart.offset).max() + jnp.abs(jnp.log(way + NEAR_ZERO))
    blur = 4 * INSIDE * size * way + NEAR_ROUNDING * jnp.abs(marks.at) + NEAR_ZERO
    # What lies between tied points has no width, so the blur covers them all.
    at, nudge = map(append, marks.spots, chart.spots)
    nudges = jnp.where(is_tied(marks.at[:, None], at), nudge, marks.nudge[:, None])
    widest, lead = maxima(jnp.abs(nudges), jnp.abs(nudges - marks.nudge[:, None]))
    blur += jnp.where((lead > 0) | (way > 0), 2 * (widest + ROUNDING * jnp.abs(marks.at)), 0.0)
    return stored(blur + jnp.where(_are_spread_jumps(marks), spread, 0.0))


def log_limits_at(
    chart: Chart, marks: Marks, density: Partial, spread: ArrayLike = 0.0
) -> Float[Array, "2 marks"]:
    """The log-density in x, just left and just right of each mark."""
    sides = marks.at + OUTWARD[:, None] * _blur(chart, marks, spread)
    return log_density_in(chart.coordinate(sides.ravel()), density).reshape(2, -1)


def _are_near(chart: Chart, marks: Marks, spread: Array, x: Points) -> Bool[Array, "n marks"]:
    is_near = jnp.abs(x[:, None] - marks.at) < _blur(chart, marks, spread)
    return is_near & (marks.are_jumps | _are_spread_jumps(marks))


@by_points()
def is_any_on_a_jump(chart: Chart, marks: Marks, spread: Array, x: Points) -> Bool[Array, ""]:
    return _are_near(chart, marks, spread, x).any()


@by_points()
def steps_off_jumps(
    chart: Chart, marks: Marks, spread: Array, density: Partial, x: Points
) -> Points:
    """So that a point beside a jump keeps its side, and one on it takes the higher side."""
    blur, lead = _blur(chart, marks, spread), x[:, None] - marks.at
    left, right = log_limits_at(chart, marks, density, spread)
    is_left = jnp.where(is_tied(marks.at, x[:, None]), left > right, lead < 0)
    is_near = _are_near(chart, marks, spread, x)
    steps = jnp.where(is_near, jnp.where(is_left, -blur, blur) - lead, 0.0)
    return at_maximum(jnp.abs(steps), steps)[1]
