"""The recipes for a sum and a product: an integral, and each operand moved by the other's atoms."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial, register_static
from jaxtyping import Array, Bool, Float, Int

from .._jax.control import select
from .._jax.indexing import entry, rows_at
from .._jax.joining import append, concatenate, stack
from .._jax.summation import dynamic_sum
from .._jax.tracing import frozen
from .._math.logspace import LOG_ZERO, is_log_zero, safe_log
from .chart import ON_START, PIECES, Chart, Places
from .convolution import Pair, convolve, convolve_pieces, pair_of, relative_density
from .copula import Copula
from .curves import ProductCurve, SumCurve
from .finishing import Samples
from .hyperbola import hyperbola
from .panels import LogFunction
from .recipes import Operands, Start
from .support import Spot
from .table import Table, log_unit

# Seeds taken from an operand's table for the table of a result.
SEEDS = 17


@register_static
class IsSum(int):
    """A flag that is compiled into its program."""


def _first_share(chart: Chart | None, log_sum: Array, v: Array, *_: Array) -> Array:
    return (v if chart is None else chart.log_point(v)) - log_sum[:, None]


class OnHalfLine(NamedTuple):
    """For operands that are smooth in log x.

    With atoms at 0, `log_weights` are those of the integral and of each operand alone. With
    `log_share`, exp(log_share) and the first operand's share of the sum weigh it all. `doubles`
    says whether both operands are one table, so that half of each curve gives half of the integral.
    """

    is_sum: IsSum
    log_weights: Float[Array, "3"] | None = None
    log_share: Array | None = None
    doubles: Array | None = None

    def start(self, operands: Operands) -> Start:
        (x, y), (v, w) = operands, (table.seeds(SEEDS) for table in operands)
        seeds, error = jnp.logaddexp(v, w) if self.is_sum else v + w, jnp.hypot(x.error, y.error)
        if self.log_weights is not None:
            # Every second seed of the integral makes room for a few of each operand.
            own = [concatenate([t.seeds(SEEDS // 4), t.peak()[None]]) for t in operands]
            lists = zip([seeds[::2], *own], self.log_weights, strict=True)
            seeds = concatenate([jnp.where(is_log_zero(w), jnp.nan, s) for s, w in lists])
            error = jnp.exp(self.log_weights) @ stack([error, x.error, y.error])
        return Start(seeds, error, jnp.maximum(x.depth, y.depth))

    def _density(self, operands: Operands, pair: Pair, z: Float[Array, " n"], unit: Array) -> Array:
        """In units of exp(`unit`)."""
        unit = jnp.broadcast_to(unit if self.log_share is None else unit - self.log_share, z.shape)
        curve, own = (SumCurve if self.is_sum else ProductCurve)(z), unit
        if self.log_weights is not None:
            own = unit - self.log_weights[0]
        if self.log_share is not None:
            total = convolve(pair, curve, own, Partial(_first_share, None, z))
        elif self.doubles is None:
            total = convolve(pair, curve, own)
        else:
            middle = jnp.where(self.doubles, 0.0 if self.is_sum else z / 2, -np.inf)
            total = convolve(pair, curve, own, earliest=middle) * jnp.where(self.doubles, 2.0, 1.0)
        if self.log_weights is not None:
            alone = operands if self.log_share is None else operands[:1]
            for table, log_weight in zip(alone, self.log_weights[1:], strict=False):
                total += jnp.exp(table.log_density(z) + log_weight - unit)
        return total

    def log_density(self, operands: Operands, depth: Array) -> LogFunction:
        pair, unit = pair_of(*operands), log_unit(depth)
        return lambda w: jnp.log(self._density(operands, pair, w, unit)) + unit

    def variation(self, operands: Operands, samples: Samples) -> Array:
        args = self, operands, pair_of(*operands)
        return relative_density(lambda args, *at: OnHalfLine._density(*args, *at), args, samples)


class Copies(NamedTuple):
    """The atoms that move one operand, and the weight of each such copy. Those with one lead.

    `jumps` are those of the operand, as for `Chart.locate`.
    """

    spots: Spot
    log_weights: Float[Array, " atoms"]
    jumps: Spot | None = None

    @property
    def count(self) -> Int[Array, ""]:  # type: ignore[override]
        places = 1 + np.arange(self.log_weights.size)
        return jnp.max(jnp.where(is_log_zero(self.log_weights), 0, places))


def _pieces(table: Table, chart: Chart) -> Float[Array, "pieces 9"]:
    """The chart's fields; the numbers of the edges at which each starts and stops; those edges."""
    edges, limits = frozen(table.edges), stack([chart.start, chart.stop], axis=1) + ON_START
    spans = jnp.minimum(jnp.sum(edges[1:] <= limits[..., None], axis=-1), table.count)
    return concatenate(
        [stack(chart[:5], axis=1), spans.astype(float), rows_at(edges, spans)], axis=1
    )


class _Prepared(NamedTuple):
    """The `_pieces` of both operands in one list, and the first of each that has panels.

    `numbers` are those of each operand's pieces, of the branches, and of the parts of a stretch.
    """

    pair: Pair
    pieces: Float[Array, "pieces 9"]
    firsts: Int[Array, "2"]
    numbers: Int[Array, "4"]


class InPieces(NamedTuple):
    """For any operands, whose `charts` are followed by that of the result.

    `log_weight` is that of the integral. The rest is as for `OnHalfLine`.
    """

    is_sum: Bool[Array, ""]
    charts: tuple[Chart, Chart, Chart]
    first: Start
    log_weight: Array
    doubles: Bool[Array, ""]
    copies: tuple[Copies, ...] = ()
    log_share: Array | None = None
    copula: Copula | None = None

    def start(self, operands: Operands) -> Start:
        return self.first

    def _prepared(self, operands: Operands) -> _Prepared:
        pieces = stack(list(map(_pieces, operands, self.charts)))
        is_used = pieces[..., 6] > pieces[..., 5]
        parts = 1 if self.copula is None else self.copula.parts()
        return _Prepared(
            pair_of(*operands),
            pieces.reshape(2 * PIECES, -1),
            jnp.argmax(is_used, axis=1) + np.array([0, PIECES]),
            append(is_used.sum(axis=1), stack([jnp.where(self.is_sum, 1, 2), parts])),
        )

    def _one_curve(self, prepared: _Prepared, z: Places, unit: Array, index: Array) -> Array:
        numbers = jnp.maximum(prepared.numbers, 1)
        strides = jnp.prod(jnp.where(np.tri(4, k=-1, dtype=bool), numbers[None], 1), axis=1)
        digits = lax.rem(lax.div(index, strides), numbers)
        pieces = rows_at(prepared.pieces, prepared.firsts + digits[:2])
        x, y = map(Chart.of_rows, pieces[:, :5])
        curve, exists = hyperbola(self.is_sum, x, y, z, y.sign * (1 - 2 * digits[2]))
        # Equal operands give the same integral in either order.
        lead = jnp.sign(digits[1] - digits[0])
        halves = self.doubles & self.is_sum & (lead == 0)
        factor = jnp.where(self.doubles, 1 + lead, 1) * (index < numbers.prod())
        factor, curve = jnp.where(halves, 2 * factor, factor), curve.centred(halves)
        weight = part = None
        if self.log_share is not None:
            weight = Partial(_first_share, self.charts[0], z.log_size()[1])
        if self.copula is not None:
            weight, part = self.copula.log_weight(), (digits[3] + np.arange(2.0)) / numbers[3]
        spans = frozen(stack([pieces[:, 5:7], pieces[:, 7:]]))
        exists &= factor > 0
        return factor * convolve_pieces(
            prepared.pair, curve, exists, spans, unit, weight, part, jnp.where(halves, 0.0, -np.inf)
        )

    def _one_copy(self, operands: Operands, z: Places, unit: Array, index: Array) -> Array:
        """Those of the first operand, then those of the second."""
        side = index >= self.copies[0].count
        index -= jnp.where(side, self.copies[0].count, 0)
        own: list = [
            (entry(c[:2], index), c.jumps, *rest)
            for c, *rest in zip(self.copies, self.charts, operands, strict=False)
        ]
        (atom, log_weight), jumps, chart, table = select(side, own[1], own[0])
        # The chart is moved to the points, since only that way do its anchors meet theirs.
        sign = jnp.where(self.is_sum | (atom.at > 0), 1.0, -1.0)
        is_neutral = self.is_sum | (atom.at == 0)
        scale = Spot(
            *(jnp.where(is_neutral, a, sign * b) for a, b in zip((1.0, 0.0), atom, strict=True))
        )
        shift = Spot(*(jnp.where(self.is_sum, field, 0.0) for field in atom))
        chart, jumps = chart.stretched(scale, shift), jumps.times(scale).plus(shift)
        u, log_stretch, inside, _ = chart.locate(z.times(sign), frozen(jumps))
        log_weight += table.log_density(u) + log_stretch - unit
        if self.log_share is not None:
            log_weight += jnp.where(side, safe_log(atom.at), chart.log_point(u)) - z.log_size()[1]
        if self.copula is not None:
            log_weight += self.copula.log_tilt(side, table, u, index)
        return jnp.exp(jnp.where(inside, log_weight, LOG_ZERO))

    def _density(self, operands: Operands, prepared: _Prepared, u: Array, unit: Array) -> Array:
        """In units of exp(`unit`)."""
        z = self.charts[2].places(u)
        unit = unit - z.log_distance - (0.0 if self.log_share is None else self.log_share)
        total = dynamic_sum(
            lambda index, args: args[0]._one_curve(*args[1:], index),
            jnp.where(is_log_zero(self.log_weight), 0, prepared.numbers.prod()),
            (self, prepared, z, unit - self.log_weight),
            u,
        )
        if self.copies:
            total += dynamic_sum(
                lambda index, args: args[0]._one_copy(*args[1:], index),
                self.copies[0].count + self.copies[1].count,
                (self, operands, z, unit),
                u,
            )
        return total

    def log_density(self, operands: Operands, depth: Array) -> LogFunction:
        prepared, unit = self._prepared(operands), log_unit(depth)
        return lambda u: jnp.log(self._density(operands, prepared, u, unit)) + unit

    def variation(self, operands: Operands, samples: Samples) -> Array:
        args = self, operands, self._prepared(operands)
        return relative_density(lambda args, *at: InPieces._density(*args, *at), args, samples)
