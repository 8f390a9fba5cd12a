"""The recipe for the density of a law that depends on a variable: an integral over that variable.

For each point z it is cut where a knot passes z. Each region is then walked in steps that shrink
until a Gauss rule resolves the integrand, so it adapts to each z.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._jax import loops
from .._jax.control import batch_max
from .._jax.fusion import stored
from .._jax.indexing import entry, rows_at
from .._jax.joining import append, stack
from .._jax.polynomials import horner, monomials
from .._jax.summation import dynamic_map, dynamic_sum, walking_sum
from .._jax.tracing import constant, frozen
from .._math import legendre
from .._math.legendre import SHARES
from .._math.logspace import LOG_ZERO, safe_log
from .._tables.chart import Chart, Places
from .._tables.convolution import relative_density
from .._tables.finishing import Samples
from .._tables.panels import LogFunction
from .._tables.recipes import Operands, Start
from .._tables.support import Scalar, Spot
from .._tables.table import OUTWARD, log_unit
from .graphs import Graph
from .images import mass_on_tracks
from .marks import SMOOTH
from .partition import misfit
from .sheets import KNOTS, Sheet
from .stages import Stage, Tracks

# A Gauss rule's error is about the square of the roughness, which may thus be this share of a step.
# Any step may miss by the second share of the whole integral.
ROUGHNESS, NEGLIGIBLE = 1e-7, 1e-14
# Beside a singular point, a region is opened by tanh(sinh(v)), out to distances of exp(-this).
OPENING = 300.0
# A step has passed over a peak if the panels that it crosses rise this far above its samples.
HIDDEN = 4.0
# After this many steps a walk takes the rest at once. Its table then shows noise, and says so.
MOST_STEPS = 300
# A derivative takes the mass this near a break point as a whole, in the size of the point plus the
# width of the law. That is far above any nudge, and far below any promise.
BESIDE_BREAK = 1e-11
_HANKEL = np.add.outer(np.arange(legendre.ORDER), np.arange(legendre.ORDER))

# A point of a segment, by its shares from the left end and from the right one.
Share = Float[Array, "2 n"]


def _minus(a: Share, b: Share) -> Array:
    return jnp.where(a[0] + b[0] < 1, a[0] - b[0], b[1] - a[1])


class _Passage(NamedTuple):
    """z less a knot is `lead - way * quotient(share)`, where `way` is counted from the `centre`.

    That is where the knot passes z, or else the end where it comes nearest.
    """

    centre: Share
    from_right: Bool[Array, " n"]
    lead: Float[Array, " n"]
    quotient: Float[Array, "n order"]
    # For a knot at rest, the logarithm of the lead, which may be beyond float64. Else NaN.
    log_lead: Float[Array, " n"]


def _passage(graph: Graph, z: Places, nudge: Float[Array, "2"], side: Array, binds: Array) -> tuple:
    """Also the start and the stop of the part where z lies on this `side` of the knot, whether
    there is any, and whether the knot comes near."""
    leads = stored(graph.leads(z, nudge))
    holds = (side * frozen(leads) > 0) | ~binds
    passes = holds[:, 0] != holds[:, 1]
    right = frozen(jnp.abs(leads[:, 1]) < jnp.abs(leads[:, 0]))
    share = jnp.where(
        passes,
        graph.solve(jnp.where(passes[:, None], leads, 1.0), batch_max(passes))[1],
        0.0,
    )
    rises = jnp.pad(graph.from_end(right)[1], ((0, 0), (0, legendre.ORDER)))
    quotient = jnp.sum(rises[:, _HANKEL] * monomials(share, legendre.ORDER)[:, None], axis=-1)
    centre = jnp.where(right == np.array([[False], [True]]), share, 1 - share)
    lead = jnp.where(passes, 0.0, jnp.where(right, leads[:, 1], leads[:, 0]))
    start, stop = (jnp.where(holds[:, k], np.eye(2)[:, 1 - k, None], centre) for k in (0, 1))
    log_lead = jnp.where(graph.size == 0, z.log_minus(Spot(graph.values[0], nudge[0]))[1], np.nan)
    is_near = binds & (jnp.abs(frozen(lead)) < graph.size / 16)
    return (
        _Passage(centre, right, lead, quotient, log_lead),
        start,
        stop,
        holds.any(axis=1),
        is_near,
    )


class _Lumps(NamedTuple):
    """At each end of a segment: a share of it, and the log of the variable's mass there.

    Between tied break points, or beside a singular one, next to no mass may hold much of the
    derivative. A walk would pass over it, but the variable's own table does not.
    """

    shares: Float[Array, "... 2"]
    log_masses: Float[Array, "... 2"]

    @staticmethod
    def of(stage: Stage) -> "_Lumps":
        x, ends, own = stage.x, stack(stage.segments, axis=1), stage.segments.column()
        lengths = stage.segments.slopes_at_ends()
        counts = (x.breaks_at(ends)[0] < SMOOTH) & (lengths > 0)
        reach = BESIDE_BREAK * (jnp.abs(ends) + jnp.exp(x.sketch.log_width))
        shares = frozen(jnp.where(counts, jnp.minimum(reach / lengths, 0.25), 0.0))
        cuts, from_right = jnp.pad(shares, ((0, 0), (1, 1))), constant(np.arange(4) > 1, bool)
        places = own.places(stage.nudges[:, None], from_right, cuts)[0]
        _, weights, passed = x.quadrature(Places(*map(jnp.ravel, jnp.broadcast_arrays(*places))), 1)
        masses = jnp.zeros(4 * len(ends) + 1).at[passed].add(weights.sum(axis=1))
        first, last = masses[1::4], masses[3::4]
        # A segment without a sheet leaves its lumps to its neighbours.
        left, right = (jnp.where(stage.used, 0.0, side) for side in (first, last))
        masses = stack([first + append(0.0, right[:-1]), last + append(left[1:], 0.0)], axis=1)
        return _Lumps(shares, safe_log(masses) + x.table.log_unit)

    def cut_from(self, start: Share, stop: Share) -> tuple[Share, Share, Float[Array, "n 2"]]:
        """The rest of the regions that hold a lump, and the log masses that they take instead."""
        (first, last), way = self.shares, np.array([[1.0], [-1.0]])
        reaches = (start[0] == 0) & (stop[0] > 2 * first), (stop[1] == 0) & (start[1] > 2 * last)
        holds = stack(reaches, axis=1) & (self.shares > 0)
        steps = jnp.where(holds, self.shares, 0.0).T
        log_masses = jnp.where(holds, self.log_masses, LOG_ZERO)
        return start + way * steps[0], stop - way * steps[1], log_masses


class _Region(NamedTuple):
    """The part of one segment on which z lies between two knots, or beyond the last."""

    stage: Stage
    segment: Array
    sheet: Sheet
    interval: Array
    start: Share
    stop: Share
    # Of the knot below and of the one above.
    passages: _Passage
    is_opened: Bool[Array, " n"]
    log_unit: Float[Array, " n"]
    floor: Float[Array, " n"]
    log_lumps: Float[Array, "n 2"] | None

    def integrand(self, v: Float[Array, "n 18"]) -> tuple[Array, Array, Array, Array]:
        """The logarithms of the model's density, and of the variable's weight; and the value and
        the panel of the sheet."""
        reach = np.arcsinh(OPENING)
        s, opened = jnp.sinh(reach * (2 * v - 1)), self.is_opened[:, None]
        past, ahead = (
            jnp.where(opened, jax.nn.sigmoid(s), v),
            jnp.where(opened, jax.nn.sigmoid(-s), 1 - v),
        )
        slope = jnp.where(opened, 2 * reach * jnp.sqrt(1 + s * s) * past * ahead, 1.0)
        length = _minus(self.stop, self.start)[:, None]
        left, right = self.start[0, :, None] + length * past, self.stop[1, :, None] + length * ahead

        def lead(own: _Passage) -> Array:
            ways = _minus(self.start, own.centre)[:, None], _minus(self.stop, own.centre)[:, None]
            way = jnp.where(past < 0.5, ways[0] + length * past, ways[1] - length * ahead)
            turned = own.from_right[:, None]
            quotient = horner(own.quotient[:, None], jnp.where(turned, right, left))
            return own.lead[:, None] - jnp.where(turned, -way, way) * quotient

        knots, leads = self.sheet.middle, stored(jax.vmap(lead)(self.passages))
        signs, interval = jnp.where(frozen(leads) < 0, -1.0, 1.0), self.interval.reshape(1, 1)
        spreads = horner(rows_at(self.sheet.spreads, knots.beside(interval)), left[None])
        known = self.passages.log_lead[..., None]
        logs = jnp.where(jnp.isnan(known), safe_log(signs * leads), known)
        places, stretch = knots.carried(interval, signs, logs, spreads)
        inner, log_stretch, panel = self.sheet.log_density(places, left)
        from_right = frozen(right < left)
        share = jnp.where(from_right, right, left)
        outer = self.stage.log_density(self.segment, from_right, share, at_jumps=False)
        model = inner + log_stretch + stretch - self.log_unit[:, None]
        return model, outer + safe_log(slope * length), inner, panel


def _step(cursor: Array, end: Array, region: _Region) -> tuple[Array, Array]:
    at, width, total, steps = cursor
    is_running, is_last = at < end, (at + width >= 1) | (steps > MOST_STEPS)
    width = jnp.where(is_last, 1 - at, width)
    model, outer, inner, panel = region.integrand(at[:, None] + width[:, None] * SHARES)
    values = jnp.exp(jnp.where(is_running[:, None], model + outer, LOG_ZERO)) * width[:, None]
    part = values[:, : legendre.ORDER] @ legendre.WEIGHTS / 2
    if region.log_lumps is not None:
        on_end = stack([at == 0, is_last], axis=1) & is_running[:, None]
        lumps = jnp.where(on_end, model[:, legendre.ORDER :] + region.log_lumps, LOG_ZERO)
        part += jnp.exp(lumps).sum(axis=1)
    still, own, tops, inner = frozen((values, part, region.sheet.tops, inner))
    miss = misfit(still) / (ROUGHNESS * own + NEGLIGIBLE * total + region.floor)
    place = np.arange(tops.size)
    crossed = (place > panel.min(axis=1)[:, None]) & (place < panel.max(axis=1)[:, None])
    hides = jnp.max(jnp.where(crossed, tops, LOG_ZERO), axis=1) > inner.max(axis=1) + HIDDEN
    is_good = ((miss <= 1) & ~hides) | (steps > MOST_STEPS) | jnp.isnan(own)
    is_taken = is_running & is_good
    growth = jnp.where(is_good, jnp.where(miss < 1e-3, 2.0, 1.0), jnp.where(miss < 1e3, 0.5, 0.3))
    at = jnp.where(is_taken, jnp.where(is_last, 1.0, at + width), at)
    cursor = stack([at, width * growth, total + jnp.where(is_taken, own, 0.0), steps + 1])
    return jnp.where(is_taken, part, 0.0), cursor


def _over_region(rank: Array, args: tuple) -> Array:
    stage, nudges, lumps, z, unit, floor, segment, sheet = args
    knots = sheet.middle._replace(count=sheet.cuts)
    sheet = sheet._replace(middle=knots)
    interval = rank + knots.is_bounded[0]
    graphs, nudges = jax.tree.map(
        lambda field: rows_at(field, jnp.clip(interval - np.array([1, 0]), 0, KNOTS - 1)),
        (sheet.knots, entry(nudges, segment)),
    )
    binds = stack([interval > 0, interval < knots.count])
    passages, starts, stops, holds, is_near = jax.vmap(_passage, (0, None, 0, 0, 0))(
        graphs, z, nudges, -OUTWARD, binds
    )
    start = jnp.where(frozen(_minus(*starts)) > 0, starts[0], starts[1])
    stop = jnp.where(frozen(_minus(*stops)) < 0, stops[0], stops[1])
    exists = holds.all(axis=0) & (_minus(stop, start) > 0) & (unit == unit) & stage.used[segment]
    exists &= interval + knots.is_bounded[1] <= knots.count
    is_singular = stage.x.breaks_at(stack(entry(stage.segments, segment)))[2].any()
    is_opened = is_near.any(axis=0) | is_singular
    log_lumps = None
    if lumps is not None:
        start, stop, log_lumps = entry(lumps, segment).cut_from(start, stop)
    start, stop = (
        stored(jnp.where(exists, own, np.eye(2)[:, 1 - k, None]))
        for k, own in enumerate((start, stop))
    )
    region = _Region(
        stage, segment, sheet, interval, start, stop, passages, is_opened, unit, floor, log_lumps
    )
    zeros = jnp.zeros(exists.shape)
    cursor = stack([zeros, jnp.where(is_opened, 0.3, 1.0), zeros, zeros])
    return walking_sum(_step, cursor, exists.astype(float), region)


def _over_segment(args: tuple, floor: Array, index: Array, sheet: Sheet) -> Array:
    count = sheet.cuts + 1 - sheet.middle.is_bounded.sum()
    return dynamic_sum(_over_region, count, (*args, floor, index, sheet), floor)


class OverSheets(NamedTuple):
    """`log_total` is that of all the density's mass, and `chart` that of the result."""

    stage: Stage
    sheets: Sheet
    nudges: Float[Array, "segments knots 2"]
    atoms: Tracks | None
    log_total: Scalar
    chart: Chart
    first: Start

    def start(self, operands: Operands) -> Start:
        return self.first

    def _arguments(self, u: Array, unit: Array, lumps: _Lumps | None = None) -> tuple[tuple, Array]:
        """For `_over_segment`; and the density of the moving atoms, in units of exp(`unit`)."""
        z, unit = self.chart.places(u), unit + self.log_total
        args = self.stage, self.nudges, lumps, z, unit - z.log_distance
        if self.atoms is None:
            return args, jnp.zeros(u.shape)
        return args, mass_on_tracks(self.stage, self.atoms, z, unit)

    def log_density(self, operands: Operands, depth: Array) -> LogFunction:
        # The heaviest segments come first, which soon shows what is negligible.
        unit, used = log_unit(depth), self.stage.used
        order = jnp.argsort(jnp.where(used, -self.stage.log_masses, np.inf))

        def function(u: Array) -> Array:
            args, total = self._arguments(u, unit)

            def add(rank: Array, total: Array) -> Array:
                floor, index = NEGLIGIBLE * total + jnp.exp(depth - unit) / 100, order[rank]
                return total + _over_segment(args, floor, index, entry(self.sheets, index))

            return jnp.log(loops.repeat(used.sum(), add, total)) + unit

        return function

    def variation(self, operands: Operands, samples: Samples) -> Array:
        structure = jax.tree.structure(self.sheets)

        def of_row(args: tuple, floor: Array, index: Array, *own: Array) -> Array:
            return _over_segment(args, floor, index, jax.tree.unflatten(structure, own))

        def density(both: tuple[OverSheets, _Lumps], u: Array, unit: Array) -> Array:
            recipe, lumps = both
            (args, total), used = recipe._arguments(u, unit, lumps), recipe.stage.used
            floors, place = jnp.full((used.size, u.size), 100 * NEGLIGIBLE), jnp.arange(used.size)
            count, rows = jnp.max(jnp.where(used, place + 1, 0)), jax.tree.leaves(recipe.sheets)
            return total + dynamic_map(of_row, count, args, floors, place, *rows).sum(axis=0)

        return relative_density(density, (self, _Lumps.of(self.stage)), samples)
