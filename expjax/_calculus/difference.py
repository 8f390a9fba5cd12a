"""The part of X - Y that is positive, for independent non-negative variables without atoms."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._jax.control import select
from .._jax.joining import append, stack
from .._jax.kernels import glue
from .._jax.reductions import maxima
from .._jax.tracing import constant
from .._math.logspace import LOG_ZERO, is_log_zero, log_difference
from .._tables.convolution import Pair, convolve, pair_of, relative_density
from .._tables.difference_curves import SumOrDifference, difference, general_difference
from .._tables.finishing import APRON_DROP, Samples
from .._tables.panels import LogFunction
from .._tables.recipes import Job, Operands, Plan, Start
from .._tables.rows import MOST_SEEDS
from .._tables.support import FULL, Support
from .._tables.table import Table, log_unit
from .._tables.tabulation import table_of, tabulate
from .arithmetic import operation, plain_tails
from .law import Law
from .moments import UNKNOWN
from .outline import (
    LOG_FACTOR,
    Kinks,
    Outline,
    TailKinds,
    same_index,
    sharpest_kinks,
    with_measured_index,
)
from .pieces import with_outer_seeds

# As many of an operand's edges as a row has room for beside two more; odd, so one is the middle.
SEEDS = MOST_SEEDS - 3
# Under the bulk, a difference bends much as X does. The lowest edges of X lie in its own tail.
_ABOVE_OWN_TAIL = np.arange(SEEDS) >= 3


def _lower_end(x: Table) -> Array:
    """The density of X - Y is nowhere above the largest of X, which tells where it has died."""
    # The middle of a panel is under its top by less than an apron falls.
    (highest,) = maxima(x.powers[:, 0] - (x.edges[:-1] + x.edges[1:]) / 2)
    return x.depth - APRON_DROP - highest


class Difference(NamedTuple):
    """The recipe. `supports` are those of the operands and the result, unless all are (0, inf).

    Only then can it also be the recipe of a sum.
    """

    supports: tuple[Support, Support, Support] | None
    is_difference: Bool[Array, ""] = constant(True, bool)

    def start(self, operands: Operands) -> Start:
        x, y = operands
        if self.supports is None:
            v, w = x.seeds(SEEDS), y.seeds(SEEDS)
            bulk = jnp.where(self.is_difference, log_difference(v, w[::-1]), jnp.logaddexp(v, w))
            bulk = jnp.where(is_log_zero(bulk), jnp.where(_ABOVE_OWN_TAIL, v, np.nan), bulk)
            more = stack([_lower_end(x), v[SEEDS // 2]])
            seeds = append(jnp.where(self.is_difference, more, np.nan), bulk)
        else:
            (first, second, whole), v, w = self.supports, x.landmarks(), y.landmarks()
            # The bulk of the difference, and that of X alone, which is what a small Y leaves.
            bulk = first.point(v) - second.point(w[::-1])
            points = append(bulk, first.point(v[::2]) - second.low)
            seeds = jnp.where(whole.contains(points), whole.coordinate(points)[0], jnp.nan)
            seeds = with_outer_seeds(seeds, first.log_distance(x.peak()))
        return Start(seeds, jnp.hypot(x.error, y.error), jnp.maximum(x.depth, y.depth))

    def _density(self, pair: Pair, z: Array, unit: Array) -> Array:
        curve = (
            SumOrDifference(z, jnp.broadcast_to(self.is_difference, z.shape))
            if self.supports is None
            else general_difference(*self.supports, z)
        )
        return convolve(pair, curve, unit)

    def log_density(self, operands: Operands, depth: Array) -> LogFunction:
        pair = pair_of(*operands)
        return lambda w: jnp.log(self._density(pair, w, log_unit(depth))) + log_unit(depth)

    def variation(self, operands: Operands, samples: Samples) -> Array:
        return relative_density(
            lambda args, *at: Difference._density(*args, *at), (self, pair_of(*operands)), samples
        )


@glue(shared=True)
def _tails(x: TailKinds, y: TailKinds) -> TailKinds:
    """For operands that reach down to 0. Unless both crowd there, the density at 0 is finite."""
    total = x[0, 0] + y[0, 0]
    index = jnp.where(same_index(total, 1.0), 1 - LOG_FACTOR, jnp.minimum(total, 1.0))
    return stack([stack([index, 0.0]), x[:, 1]], axis=1)


@glue(shared=True)
def _edges(x: Law, y: Law) -> tuple[Support, Kinks, Array]:
    a, b = x.outline.corners(x.table.end_slopes), y.outline.corners(y.table.end_slopes)
    low, high = difference(a.at[0], b.at[1]), difference(a.at[1], b.at[0])
    support = select(high > 0, Support(jnp.where(low > 0, low, 0.0), high), FULL)
    order, at = a.order[:, None] + b.order[None, :], difference(a.at[:, None], b.at[None, :])
    kinks = Kinks(jnp.where(jnp.isinf(order) | jnp.isinf(at), 0.0, at), order)
    return support, sharpest_kinks([kinks], support, max(a.at.size, b.at.size) - 2), high > 0


def positive_part(x: Law, y: Law) -> tuple[Law, Array]:
    """The law of X - Y given that it is positive, and whether it can be.

    The probability of that is the `log_mass` of its table.
    """
    plan = Plan(max(x.source.capacity, y.source.capacity), has_unit_mass=False)
    outline, possible = Outline(_tails(x.outline.tails, y.outline.tails)), constant(True, bool)
    if x.outline.is_plain() and y.outline.is_plain():
        source = tabulate(Job(Difference(None), plan), x.source, y.source, has_few_seeds=True)
    else:
        support, kinks, possible = _edges(x, y)
        outline = outline._replace(support=support, kinks=kinks)
        job = Job(Difference((x.outline.support, y.outline.support, support)), plan, outline.pins())
        table = table_of(tabulate(job, x.table, y.table, has_few_seeds=False))
        source = table = table._replace(log_mass=jnp.where(possible, table.log_mass, LOG_ZERO))
        from_zero = (x.outline.support.low == 0) & (y.outline.support.low == 0)
        outline = with_measured_index(outline, table, unless=from_zero & (outline.indices[0] < 1))
    return Law(outline, source, UNKNOWN, x.valid).spoiled_unless(y.valid), possible


def sum_beside_differences(x: Law, y: Law) -> Law:
    """X + Y for plain laws, in the program that their differences take, and without moments."""
    plan = Plan(max(x.source.capacity, y.source.capacity), steadies_mass=True)
    job = Job(Difference(None, constant(False, bool)), plan)
    outline = Outline(
        plain_tails(operation(True, x.outline, y.outline), x.outline.tails, y.outline.tails)
    )
    source = tabulate(job, x.source, y.source, has_few_seeds=True)
    return Law(outline, source, UNKNOWN, x.valid).spoiled_unless(y.valid)
