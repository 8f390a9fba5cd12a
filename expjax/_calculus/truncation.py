"""A law on a part of its range: given that it lies there, or with the rest moved to the ends."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jax.tree_util import Partial
from jaxtyping import Array

from .._jax.control import select
from .._jax.joining import append, concatenate, stack
from .._jax.kernels import glue
from .._jax.tracing import constant, frozen, is_constant, on_host
from .._math.logspace import LOG_ZERO, is_log_zero
from .._tables.chart import Places
from .._tables.recipes import LADDER, Reach
from .._tables.support import Scalar, Spot, finite_part, gap, is_tied
from .atoms import Atoms, gathered, room_for_all
from .law import Law, in_coordinate, tabulated
from .layout import Layout, lay_out
from .outline import Outline, TailKinds, room_for_marks
from .sketch import Sketch, Whole, log_density_at, overlap, sketch_of

# Where to look for the peak, in the logarithm of the distance from a bound over its size. Far out
# in a tail it lies at the distance over which the density falls by a power of e.
_AROUND_A_BOUND = np.arange(-50.0, 10.0)


def _cut_density(whole: Whole, log_unit: Scalar, places: Places) -> Array:
    return log_density_at(whole.outline, whole.density, places) - log_unit


@glue(shared=True)
def _cut(sketch: Sketch, tails: TailKinds, bounds: Spot) -> tuple[Sketch, TailKinds, Array]:
    """The last says that nothing is left; then the sketch stays, and gives a stand-in."""
    cut = sketch._replace(ends=overlap(sketch.ends, bounds))
    is_empty = ~(cut.ends.at[1] > cut.ends.at[0]) | is_tied(*cut.ends.at)
    cut = select(is_empty, sketch, cut)
    is_cut = stack([False, *jnp.isfinite(cut.ends.at[::-1])])
    centre = jnp.clip(cut.centre, *frozen(cut.ends.at))
    return cut._replace(centre=centre), jnp.where(is_cut, jnp.inf, tails), is_empty


@glue()
def _peak(
    whole: Whole, layout: Layout, sketch: Sketch, depth: Scalar
) -> tuple[Array, Scalar, Scalar]:
    """Seeds that include a ladder around the highest point, the log-density there, and the depth
    under it."""
    chart, log_size = layout.chart, sketch.log_size
    around = [chart.offset[k] + chart.sign[k] * (log_size + _AROUND_A_BOUND) for k in (0, -1)]
    probes = concatenate([finite_part(layout.seeds), *around])
    values = in_coordinate(Partial(_cut_density, whole, 0.0), layout)(probes)
    values = jnp.where(values > LOG_ZERO / 2, values, LOG_ZERO)
    ladder = probes[jnp.argmax(values)] + 0.01 + LADDER
    top = jnp.where(is_log_zero(values.max()), 0.0, values.max())
    return append(layout.seeds, ladder), top, jnp.maximum(depth, whole.depth - top)


@glue(shared=True)
def _log_rest(parts: tuple[Scalar, ...], is_empty: Array) -> Scalar:
    return jnp.where(is_empty, LOG_ZERO, sum(parts))


@glue("room", shared=True)
def _atoms(
    old: Atoms, bounds: Spot, ends: Array | None, log_rest: Scalar, *, room: int
) -> tuple[Atoms, Scalar, Scalar]:
    """Those that are left, the mass that found no room, and the log of all the mass."""
    past = gap(old.spots, bounds.column())
    # Only a clip keeps what crosses a bound, so a truncation need not know which way that is.
    is_past = past > 0 if ends is not None else (past > 0) & ~old.are_at(bounds.at)
    lists = [(jnp.where(is_past[0] & ~is_past[1], old.log_masses, LOG_ZERO), old.spots)]
    if ends is not None:
        lists.append((ends, bounds._replace(at=finite_part(bounds.at))))
    total = logsumexp(concatenate([*(masses for masses, _ in lists), log_rest[None]]))
    unit = jnp.where(is_log_zero(total), 0.0, total)
    lists = [(masses - unit, spots) for masses, spots in lists]
    return *gathered(lists, log_rest - unit, room=room), total


def within(
    whole: Whole, bounds: Spot, reach: Reach, beyond: Callable[[Outline, Spot], Array] | None = None
) -> tuple[Law, Scalar]:
    """The law given that `low < X <= high`, and the log-probability of that.

    With `beyond`, which gives the log masses outside the bounds, atoms are put on them.
    The table of a density that has no mass between the bounds is a stand-in, and
    `atoms.log_rest` then says so.
    """
    old = whole.outline
    sketch, tails, is_empty = _cut(sketch_of(whole), old.tails, bounds)
    room = old.atoms.room
    if beyond is not None:
        room = room_for_all([old.atoms, Atoms(constant([0.0, 0.0]), *bounds, constant(0.0))])
    layout = lay_out(sketch, reach.depth, room_for_marks(room, old))
    seeds, top, depth = _peak(*frozen((whole, layout, sketch, reach.depth)))
    reach = reach._replace(depth=depth)
    density, layout = Partial(_cut_density, whole.leanest(), top), layout._replace(seeds=seeds)
    law = tabulated(density, layout, tails, reach, whole.error, has_unit_mass=False)
    log_rest = _log_rest((old.atoms.log_rest, top, law.table.log_mass), is_empty)
    low, bound = on_host(old.support.low), on_host(bounds.at)[0]
    if is_constant([old.support.low, bound + on_host(bounds.nudge)[0] <= 0], [0.0, True]):
        law = law.with_outline(support=law.outline.support._replace(low=constant(0.0)))
    law = law.with_measured_tail((low == 0) & (bound <= 0))
    if old.atoms.are_absent() and beyond is None:
        return law.with_table_moments(), log_rest
    old, bounds = layout.widening.of((old, bounds))
    ends = None if beyond is None else beyond(old, bounds)
    atoms, lost, total = _atoms(old.atoms, bounds, ends, log_rest, room=room)
    law = law.with_outline(atoms=atoms).with_error(lost, atoms.log_rest)
    return law.with_table_moments(), total
