"""The laws of exp(X) and of log(X)."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jax.tree_util import Partial
from jaxtyping import Array

from .._jax.joining import append, stack
from .._jax.kernels import glue
from .._jax.tracing import constant, frozen
from .._math.logspace import LOG_ZERO, is_log_zero, log_difference
from .._tables.line import Place
from .._tables.recipes import Reach
from .._tables.support import FULL, Support
from .._tables.table import OUTWARD, SPARE_DEPTH, Table, level_at
from .._tables.tabulation import table_of, tabulate_formula
from .atoms import MAX_ATOMS, gathered
from .law import Law
from .moments import UNKNOWN
from .outline import INDEX_DECIMALS, USUAL_KINKS, Kinks, Outline, same_index, sharpest_kinks
from .pieces import with_outer_seeds
from .sides import Line, Masses, OnWholeLine
from .truncation import Whole

# Below exp(this), x and log(1 + x) are the same number.
_TINY_LOG = -40.0


def _log_of_log1p(log_x: Array) -> Array:
    tiny = log_x < _TINY_LOG
    return jnp.where(tiny, log_x, jnp.log(jnp.logaddexp(0.0, jnp.where(tiny, 0.0, log_x))))


def _log_of_one_less_exp(log_x: Array) -> Array:
    """log(1 - exp(-x))."""
    tiny = log_x < _TINY_LOG
    return jnp.where(tiny, log_x, log_difference(0.0, -jnp.exp(jnp.where(tiny, 0.0, log_x))))


def _finite_map(
    function: Callable[[Array], Array], x: Array, usable: Array, otherwise: Array
) -> Array:
    return jnp.where(usable, function(jnp.where(usable, x, 1.0)), otherwise)


def _exp(x: Array) -> Array:
    return _finite_map(jnp.exp, x, jnp.isfinite(x), jnp.where(x > 0, jnp.inf, 0.0))


def _log(x: Array) -> Array:
    return _finite_map(jnp.log, x, (x > 0) & (x < jnp.inf), jnp.where(x > 0, jnp.inf, -jnp.inf))


def _density_of_exp(function: Partial, ends: Support, support: Support, w: Array) -> Array:
    own, x = Place.of(support, w), support.log_point(w)
    above = _log_of_log1p(own.log_above - jnp.where(support.low > 0, _log(support.low), 0.0))
    place = Place(x, *ends, above, _log_of_log1p(own.log_below - x))
    return function(place) - x - support.log_stretch(w)


@glue()
def _outline_of_exp(line: Line) -> tuple[Outline, Support, Array]:
    low, high = (
        jnp.where(line.possible, line.ranges.low, jnp.inf),
        jnp.where(line.possible, line.ranges.high, -jnp.inf),
    )
    ends = Support(low[jnp.argmin(low)], high[jnp.argmax(high)])
    support, (at, order) = Support(*map(_exp, ends)), line.corners
    kinks = sharpest_kinks(
        [Kinks(jnp.where(jnp.isinf(order), 0.0, _exp(at)), order)], support, USUAL_KINKS
    )
    marks = jnp.where(jnp.isfinite(line.landmarks), line.landmarks, jnp.nan)
    w, _, inside = FULL.translate(jnp.nan_to_num(marks), support)
    seeds = with_outer_seeds(jnp.where(inside & ~jnp.isnan(marks), w, jnp.nan), jnp.zeros(()))
    return Outline(line.tails, support, kinks=kinks), ends, seeds


@glue()
def _tails_of_exp(orders: Array, support: Support, table: Table) -> Array:
    """An exponential tail of X is a power of exp(X). Its rate is the slope of the table, taken at
    two levels to be rid of a power of X beside it."""
    nodes, values = (field.ravel() for field in table.samples())
    held = values[None] > level_at(table.depth, np.array([[SPARE_DEPTH], [1.5 * SPARE_DEPTH]]))
    w = OUTWARD[:, None] * jnp.max(
        jnp.where(held[None], OUTWARD[:, None, None] * nodes[None, None], -jnp.inf), axis=2
    )
    slopes = -OUTWARD[:, None] * table.slope(w)
    rates = jnp.round(jnp.diff(slopes * w) / jnp.diff(w), INDEX_DECIMALS)[:, 0]
    indices = jnp.where(same_index(orders, 1.0), rates, jnp.where(orders > 1, jnp.inf, 0.0))
    has_edge = stack([support.low > 0, support.high < jnp.inf])
    return jnp.where(has_edge[None], jnp.inf, stack([indices, jnp.zeros(2)]))


def exponential(whole: OnWholeLine, reach: Reach) -> Law:
    line, points, valid, plain = whole
    outline, ends, seeds = _outline_of_exp(line.without_function())
    outline = Outline(outline.tails) if plain else outline
    density = Partial(_density_of_exp, line.function, ends, outline.support)
    reach = reach._replace(depth=jnp.maximum(reach.depth, line.depth))
    table = table_of(tabulate_formula(density, seeds, reach, outline.pins(), has_unit_mass=False))
    outline = outline._replace(
        tails=_tails_of_exp(*frozen((line.tails[1], outline.support, table)))
    )
    log_total, error = table.log_mass, line.error_of(table.log_mass)
    if points is not None:
        room = min(max(points.at.size, 2), MAX_ATOMS)
        atoms, lost = gathered(points.log_masses, jnp.exp(points.at), table.log_mass, room=room)
        outline, error = outline.with_room(room)._replace(atoms=atoms), error + lost
        log_total = logsumexp(append(points.log_masses, log_total))
    return (
        Law(outline, table, UNKNOWN, valid)
        .with_error(error + jnp.abs(frozen(log_total)))
        .with_table_moments()
    )


def _density_of_log(density: Partial, support: Support, log_rest: Array, place: Place) -> Array:
    above, below = place.log_past(_log(support.low)), place.log_before(_log(support.high))
    inside = ~is_log_zero(above) & ~is_log_zero(below) & jnp.isfinite(place.x)
    x, above, below = (jnp.where(inside, value, 0.0) for value in (place.x, above, below))
    # log(1 - low / y) and log(1 - y / high).
    above = jnp.where(support.low > 0, _log_of_one_less_exp(above), 0.0)
    below = jnp.where(support.high < jnp.inf, _log_of_one_less_exp(below), 0.0)
    value = density(x + above - below) + jnp.log(support.openness) - above - below
    return jnp.where(inside, value + log_rest, LOG_ZERO)


def logarithm(whole: Whole, valid: Array) -> OnWholeLine:
    (indices, orders), support, atoms, _ = whole.outline
    at, order = whole.outline.corners()
    # A power of Y is an exponential tail of log Y, and a lognormal tail a normal one.
    orders = jnp.where(indices < jnp.inf, 1.0, jnp.where(orders > 0, jnp.inf, 2.0))
    line = Line(
        Partial(_density_of_log, whole.density, support, atoms.log_rest),
        Support(*(_log(jnp.asarray(end))[None] for end in support)),
        constant([True], bool),
        Kinks(_log(at), jnp.where((at > 0) & (at < jnp.inf), order, jnp.inf)),
        frozen(support.log_point(whole.seeds)),
        stack([jnp.full(2, jnp.inf), orders]),
        whole.depth,
        stack([jnp.zeros(1), jnp.atleast_1d(whole.error)]),
    )
    if atoms.are_absent():
        return OnWholeLine(line, None, valid, bool(whole.outline.is_plain()))
    places = jnp.log(jnp.where(atoms.at > 0, atoms.at, 1.0))
    return OnWholeLine(line, Masses(atoms.log_masses, places), valid)
