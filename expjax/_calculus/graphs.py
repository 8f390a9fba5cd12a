"""Functions that are monotone on each segment, as a Taylor series from either end of it.

A value is then an end's value plus a difference that keeps all its digits, which an inverse needs
beside a turning point.
"""

from math import comb, factorial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpy.polynomial.legendre import legder, legval

from .._jax import loops
from .._jax.control import if_moving
from .._jax.derivatives import has_tangent, implicit_root
from .._jax.fusion import stored
from .._jax.joining import stack
from .._jax.kernels import glue
from .._jax.polynomials import derivative, horner
from .._jax.tracing import frozen
from .._math import legendre
from .._math.legendre import SHARES
from .._tables.chart import Places
from .._tables.support import ROUNDING, TINY_SHARE, Scalar, Spot
from .partition import NOISE, RISING, Segments

_DEGREES = np.arange(legendre.ORDER)
# From a Legendre series on a segment to the powers of the share from its left end, and its right.
_FROM_LEFT = np.array(
    [[(-1.0) ** (n + k) * comb(n, k) * comb(n + k, k) for k in _DEGREES] for n in _DEGREES]
)
_FROM_ENDS = np.stack([_FROM_LEFT, _FROM_LEFT * (-1.0) ** _DEGREES[:, None]])
# From the values at the nodes to the slopes at all `SHARES`.
_SLOPES = legendre.TO_LEGENDRE @ legval(2 * SHARES - 1, 2 * legder(np.eye(legendre.ORDER)))
# A slope under this share of the largest is 0. A turning point this near an end goes unseen.
LEVEL = 4e-9
# A segment is cut where its slope dips under this share of the largest, which may be a saddle.
DIP = 1e-2
# A cut nearer to an end than this share would only follow the rounding there.
INTERIOR = 1e-6
# The steps that find a root to rounding: by halving, and by Newton's method in logarithms.
BISECTIONS, NEWTON_STEPS = 52, 15
# The logarithm of the least share of a segment that an inverse can give.
LEAST_LOG_SHARE = -650.0
# Stands for a size of 0, where a logarithm is taken.
TINY_SIZE = 1e-300
# A function may be as flat as this power at the end of a segment.
FLATTEST = 4
# A derivative tilts a level end over the mass of a nudge, but over at most this share of a segment.
MOST_TILT = 1e-10
# A flatter end may unfold into turning points. With less slope than this, that would cancel.
SADDLE_TILT = 1e-13


def taylor(values: Float[Array, "... 18"]) -> Float[Array, "... 2 order"]:
    """The series of the interpolant less its first sample, in the share from either end."""
    series = legendre.series_of_changes(values[..., : legendre.ORDER])
    return jnp.einsum("...n,enk->...ek", series, _FROM_ENDS)


def interpolant(values: Float[Array, "... 18"]) -> Float[Array, "... order"]:
    """The series from the left end."""
    return taylor(values)[..., 0, :] + values[..., :1] * (_DEGREES == 0)


def slopes_of(values: Float[Array, "... 18"]) -> Float[Array, "... 18"]:
    """Those of the interpolant, in the share."""
    return (values - values[..., :1])[..., : legendre.ORDER] @ _SLOPES


class Graph(NamedTuple):
    """At a share s from an end, it is that end's value plus s times the polynomial `rises`."""

    values: Float[Array, "... 2"]
    rises: Float[Array, "... 2 order"]

    @property
    def size(self) -> Array:
        """Its change over the segment."""
        return jnp.abs(frozen(self.rises[..., 0, :]).sum(axis=-1))

    @property
    def end_slopes(self) -> Float[Array, "... 2"]:
        return jnp.abs(frozen(self.rises[..., 0]))

    @property
    def powers(self) -> Float[Array, "... 2"]:
        """Those with which it leaves its ends."""
        return 1.0 + jnp.argmax(frozen(self.rises)[..., :FLATTEST] != 0, axis=-1)

    def from_end(self, right: Bool[Array, "..."]) -> tuple[Array, Array]:
        value = jnp.where(right, self.values[..., 1], self.values[..., 0])
        return value, jnp.where(right[..., None], self.rises[..., 1, :], self.rises[..., 0, :])

    def at(self, share: Array) -> Array:
        value, rises = self.from_end(share > 0.5)
        share = jnp.where(share > 0.5, 1 - share, share)
        return value + share * horner(rises, share)

    def leads(self, z: Places, nudge: Array) -> Float[Array, "... 2"]:
        """z less the values at both ends."""
        return z.column().minus(Spot(self.values, nudge))

    def solve(
        self, leads: Float[Array, "n 2"], is_needed: Any = True
    ) -> tuple[Array, Array, Array]:
        """For a point between the two values: whether its inverse lies nearer to the right end,
        the share from there, and the logarithm of the slope."""
        right = frozen(jnp.abs(leads[:, 1]) < jnp.abs(leads[:, 0]))
        lead, rises = jnp.where(right, leads[:, 1], leads[:, 0]), self.from_end(right)[1]
        power = jnp.where(right, self.powers[..., 1], self.powers[..., 0])
        shifted = jnp.minimum(_DEGREES + power[:, None].astype(int) - 1, _DEGREES[-1])
        rest = jnp.take_along_axis(rises, shifted, axis=1) * (_DEGREES + power[:, None] <= 16)
        sign = jnp.where(frozen(lead) < 0, -1.0, 1.0)
        # In any other unit, the derivative of a tiny graph would underflow.
        unit = jnp.where(self.size > TINY_SIZE, self.size, 1.0)
        goal = jnp.log(jnp.where(lead == 0, TINY_SIZE, sign * lead)) - jnp.log(unit)
        args = rest * (sign / unit)[:, None], power, goal
        still = frozen(args)

        def newton(_: Array, log_share: Array) -> Array:
            new = log_share - _excess(still, log_share) / _steepness(still, log_share)
            new = jnp.where(new < 0, new, log_share / 2)
            return jnp.where(new > LEAST_LOG_SHARE, new, LEAST_LOG_SHARE)

        found = loops.repeat(NEWTON_STEPS * is_needed, newton, jnp.full(lead.shape, -1.0))
        log_share = stored(implicit_root(_excess, _steepness, args, found))
        value, slope = _rest(args[0], log_share), _steepness(args, log_share)
        log_slope = (power - 1) * log_share + jnp.log(value * slope) + jnp.log(unit)
        return right, jnp.exp(log_share), log_slope


def _rest(series: Array, log_share: Array) -> Array:
    value = horner(series, jnp.exp(log_share))
    return jnp.where(value > 0, value, 1.0)


def _excess(args: tuple, log_share: Array) -> Array:
    """The logarithm of share**power times a series, less a goal."""
    series, power, goal = args
    return power * log_share + jnp.log(_rest(series, log_share)) - goal


def _steepness(args: tuple, log_share: Array) -> Array:
    (series, power, _), share = args, jnp.exp(log_share)
    slope = power + share * horner(derivative(series), share) / _rest(series, log_share)
    return jnp.where(slope > DIP, slope, DIP)


def _graph(samples: Array, rises: Array, slides: Any) -> Graph:
    """Where a level point `slides` past an end, the terms that vanish keep their derivatives."""
    size = jnp.abs(frozen(rises)[..., :FLATTEST]).max(axis=(-1, -2))
    scale = jnp.abs(frozen(samples)).max(axis=-1)
    is_flat = jnp.ptp(frozen(samples), axis=-1) + size <= NOISE / 4 * scale
    small = jnp.abs(frozen(rises)) < LEVEL * size[..., None, None]
    vanishes = (jnp.cumsum(~small, axis=-1) == 0) & (_DEGREES < FLATTEST - 1)
    moves = jnp.asarray(slides)[..., None]
    rises = jnp.where(vanishes, jnp.where(moves, rises - frozen(rises), 0.0), rises)
    rises = jnp.where(is_flat[..., None, None], 0.0, rises)
    values = samples[..., -2:] - SHARES[-2] * horner(rises[..., :FLATTEST], SHARES[-2])
    is_zero = jnp.abs(frozen(values)) < 4 * ROUNDING * scale[..., None]
    return Graph(values - frozen(jnp.where(is_zero, values, 0.0)), rises)


def graph_of_values(values: Float[Array, "... 18"], slides: Any = False) -> Graph:
    is_constant = jnp.ptp(frozen(values), axis=-1) <= NOISE / 4 * jnp.abs(frozen(values[..., 0]))
    rises = jnp.roll(taylor(values), -1, axis=-1) * (_DEGREES[-1] > _DEGREES)
    return _graph(values, jnp.where(is_constant[..., None, None], 0.0, rises), slides)


def graph_of_slopes(
    values: Float[Array, "... 18"], slopes: Float[Array, "... 18"], slides: Any = False
) -> Graph:
    """Slopes in the share, which keep their digits where the values hardly change."""
    series = taylor(slopes) + slopes[..., None, :1] * (_DEGREES == 0)
    # At a level end the series has only rounding, which a derivative would magnify.
    on_ends = slopes[..., -2:] - SHARES[-2] * series[..., 1]
    change = on_ends - series[..., 0]
    series += (change - frozen(change))[..., None] * (_DEGREES == 0)
    return _graph(values, series * np.array([[1.0], [-1.0]]) / (_DEGREES + 1), slides)


@glue(shared=True)
def _tilted(graph: Graph, log_masses: Array, is_moving: Array, still_zero: Scalar) -> Graph:
    following = jnp.roll(frozen(graph.rises), -1, axis=-1)
    is_last_zero = graph.powers[..., None] == _DEGREES + 2.0
    tilt = jnp.minimum(TINY_SHARE * jnp.exp(-log_masses), MOST_TILT)[:, None, None, None]
    leading = jnp.sum(jnp.where(is_last_zero, following, 0.0), axis=-1, keepdims=True)
    is_saddle = (graph.powers[..., None] > 2) & (_DEGREES == 0) & is_moving
    tilts = jnp.where(is_last_zero, tilt, jnp.where(is_saddle, SADDLE_TILT, 0.0))
    stays = jnp.abs(frozen(graph.values)) < still_zero
    return graph._replace(rises=graph.rises + jnp.where(stays[..., None], 0.0, tilts * leading))


def pinned(graph: Graph, still_zero: Scalar) -> Graph:
    """Ends that stay on 0 lose the rounding in their derivatives, which a tail would magnify."""
    stays = (frozen(graph.values) == 0) & (still_zero > 0)
    vanishes = stays[..., None] & (graph.powers[..., None] > _DEGREES + 1.0)
    return Graph(jnp.where(stays, 0.0, graph.values), jnp.where(vanishes, 0.0, graph.rises))


def for_derivative(
    graph: Graph, log_masses: Float[Array, " segments"], still_zero: Scalar
) -> Graph:
    """Under a derivative, no longer quite level at its ends, unless they are under `still_zero`.

    If a level point slides past an end, mass crosses its image although that stands still. A table
    shows this only where the density is finite.
    """

    def tilted() -> Graph:
        return _tilted(graph, frozen(log_masses), has_tangent(graph.rises.ravel()[0]), still_zero)

    return if_moving(graph, tilted, graph)


def slope_series(graph: Graph) -> Float[Array, "... order"]:
    return graph.rises[..., 0, :] * (_DEGREES + 1)


def _root_between(series: Array, chosen: Array) -> Array:
    """The root between the `chosen` node and the next."""
    shares = jnp.asarray(SHARES[RISING])
    sign = jnp.sign(horner(series, shares[chosen]))

    def halve(_: Array, ends: tuple) -> tuple:
        middle = (ends[0] + ends[1]) / 2
        stays = sign * horner(series, middle) > 0
        return jnp.where(stays, middle, ends[0]), jnp.where(stays, ends[1], middle)

    return loops.repeat(BISECTIONS, halve, (shares[chosen], shares[chosen + 1]))[0]


def _padded_derivative(series: Array) -> Array:
    return jnp.pad(derivative(series), [(0, 0)] * (series.ndim - 1) + [(0, 1)])


def turning_share(graph: Graph) -> Array:
    """Where a segment must be cut so that its slope keeps its sign: NaN for nowhere, and 0.5 if
    it is flatter at an end than a series can tell."""
    series = slope_series(graph)
    bends = _padded_derivative(series)
    orders = stack([series, bends, _padded_derivative(bends)])
    sampled = horner(orders[..., None, :], SHARES[RISING])
    size = jnp.abs(sampled[0]).max(axis=-1, keepdims=True)
    signs = jnp.where(jnp.abs(sampled) > LEVEL * size / 100, jnp.sign(sampled), 0.0)
    # A node that lies on a root has no sign, so that of the node before it stands in.
    signs = jnp.where(signs == 0, jnp.roll(signs, 1, axis=-1) * (np.arange(SHARES.size) > 0), signs)
    turns = signs[..., 1:] * signs[..., :-1] < 0
    chosen = jnp.argmin(jnp.where(turns, jnp.abs(sampled[0, ..., 1:]), np.inf), axis=-1)
    root, dip, twist = jnp.where(turns.any(axis=-1), _root_between(orders, chosen), np.nan)
    is_dip = (jnp.abs(horner(series, dip)) < DIP * size[..., 0]) & (dip > INTERIOR)
    share = jnp.where(jnp.isnan(root) & is_dip & (dip < 1 - INTERIOR), dip, root)
    # A triple root of the slope is lost in rounding, but its second derivative has a simple one.
    is_triple = jnp.abs(horner(orders[:2], twist)).max(axis=0) < LEVEL * size[..., 0]
    share = jnp.where(is_triple & (twist > INTERIOR) & (twist < 1 - INTERIOR), twist, share)
    is_too_flat = jnp.abs(graph.rises[..., :FLATTEST]).max(axis=-1).min(axis=-1) < 1e-6 * graph.size
    share = jnp.where(share == 0.5, np.nextafter(0.5, 1), share)
    return jnp.where(is_too_flat, 0.5, share)


def turning_motion(slopes: Float[Array, "... order"], turns: Bool[Array, "... 2"]) -> Array:
    """Zeros with the derivatives of the shares at which these series of slopes have their roots."""
    ends, series = np.array([0.0, 1.0]), slopes[..., None, :]
    bend, motion = frozen(horner(derivative(series), ends)), jnp.zeros(turns.shape)
    for _ in range(2):
        slope = horner(series, ends + motion)
        motion -= jnp.where(turns, slope - frozen(slope), 0.0) / jnp.where(turns, bend, 1.0)
    return motion


def resampled(values: Float[Array, "... 18"], motion: Float[Array, "... 2"]) -> Array:
    """The samples at nodes that follow the `motion` of both ends, to second order."""
    shift, inner = motion[..., :1] * (1 - SHARES) + motion[..., 1:] * SHARES, values
    for order in (1, 2):
        inner = slopes_of(inner)
        values += inner * shift**order / factorial(order)
    return values


def moved_segments(segments: Segments, motion: Float[Array, "segments 2"]) -> Segments:
    ends = (segments.step(np.False_, motion[:, 0]), segments.step(np.True_, -motion[:, 1]))
    return Segments(*(end + step for end, step, _ in ends))
