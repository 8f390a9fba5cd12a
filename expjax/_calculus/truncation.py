"""A law on a part of its range: given that it lies there, or with the rest moved to the ends."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jax.tree_util import Partial
from jaxtyping import Array, Float

from .._jax.control import select
from .._jax.joining import append, stack
from .._jax.kernels import glue
from .._jax.tracing import frozen, is_constant
from .._math.logspace import LOG_ZERO, is_log_zero, larger, smaller
from .._tables.recipes import LADDER, Reach
from .._tables.support import FULL, Scalar, Support
from .._tables.tabulation import table_of, tabulate_formula
from .atoms import MAX_ATOMS, gathered
from .law import Law
from .moments import UNKNOWN
from .outline import Outline, sharpest_kinks
from .pieces import Piece, all_seeds

# Where to look for the peak, around the coordinate of a bound. Far out in a tail it lies at the
# distance over which the density falls by a power of e.
_AROUND_A_BOUND = np.arange(-50.0, 10.0)


class Whole(NamedTuple):
    """What is to be cut: a formula, whose `depth` is minus infinity, or a table."""

    outline: Outline
    density: Partial
    seeds: Float[Array, " seeds"]
    error: Scalar
    depth: Scalar


def _cut_density(density: Partial, piece: Piece, support: Support, w: Array) -> Array:
    return piece.log_density(density, support, w)


@glue(shared=True)
def _cut(whole: Whole, low: Scalar, high: Scalar) -> tuple[Outline, Partial, Array, Scalar]:
    """The outline without atoms; the density in units of its peak; seeds; and that unit's log."""
    old = whole.outline.support
    ends = larger(old.low, low), smaller(old.high, high)
    is_empty = ~(ends[0] < ends[1])
    support = select(is_empty, FULL, Support(*ends))
    piece = Piece(jnp.where(is_empty, LOG_ZERO, 0.0), old)
    own = piece.seeds(whole.seeds, support)
    bound = jnp.where(
        support.low > 0, support.low, jnp.where(support.high < jnp.inf, support.high, 1.0)
    )
    probes = frozen(append(jnp.where(jnp.isnan(own), 0.0, own), jnp.log(bound) + _AROUND_A_BOUND))
    values = frozen(_cut_density(whole.density, piece, support, probes))
    top = jnp.where(is_log_zero(values.max()), 0.0, values.max())
    seeds = all_seeds([own, probes[jnp.argmax(values)] + LADDER])
    density = Partial(
        _cut_density, whole.density, piece._replace(log_weight=piece.log_weight - top), support
    )
    is_cut = stack([support.low > old.low, support.high < old.high])
    tails = jnp.where(is_cut[None], jnp.inf, whole.outline.tails)
    kinks = sharpest_kinks([whole.outline.kinks], support, whole.outline.kinks.at.size)
    return Outline(tails, support, kinks=kinks), density, seeds, top


def within(
    whole: Whole, low: Scalar, high: Scalar, reach: Reach, ends: Float[Array, "2"] | None = None
) -> tuple[Law, Scalar]:
    """The law given that `low < X <= high`, and the log-probability of that.

    With `ends`, atoms of those log masses are put on the bounds. The table of a density that has
    no mass between the bounds is a stand-in, and `atoms.log_rest` then says so.
    """
    outline, density, seeds, top = _cut(whole, low, high)
    if is_constant([whole.outline.kinks.at], [0.0]):
        outline = outline._replace(kinks=whole.outline.kinks)
    if whole.outline.support.is_full() and is_constant([low <= 0, high], [True, np.inf]):
        outline = outline._replace(support=FULL)
    reach = reach._replace(depth=jnp.maximum(reach.depth, whole.depth - top))
    table = table_of(
        tabulate_formula(density, seeds, reach, outline.pins(), whole.error, has_unit_mass=False)
    )
    old = whole.outline.atoms
    log_rest = old.log_rest + top + table.log_mass
    if old.are_absent() and ends is None:
        return Law(outline, table, UNKNOWN).with_table_moments(), log_rest
    masses, at = jnp.where((old.at > low) & (old.at <= high), old.log_masses, LOG_ZERO), old.at
    room = old.room
    if ends is not None:
        masses, at = (
            append(masses, ends),
            append(at, stack([larger(low, 0.0), jnp.where(high < jnp.inf, high, 0.0)])),
        )
        room = min(2 if old.are_absent() else room + 2, MAX_ATOMS)
    total = logsumexp(append(masses, log_rest))
    unit = jnp.where(is_log_zero(total), 0.0, total)
    atoms, lost = gathered(masses - unit, at, log_rest - unit, room=room)
    outline = outline.with_room(max(room, old.room))._replace(atoms=atoms)
    table = table._replace(error=frozen(table.error * jnp.exp(atoms.log_rest) + lost))
    return Law(outline, table, UNKNOWN).with_table_moments(), total
