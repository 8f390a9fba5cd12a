"""One distribution in the form that operations work on, and how a density becomes one."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax.tree_util import GetAttrKey, Partial, register_pytree_with_keys_class
from jaxtyping import Array, ArrayLike, Bool, Float

from .._jax.control import if_moving, select
from .._jax.deferral import Deferred, value_of
from .._jax.derivatives import has_tangent
from .._jax.joining import concatenate
from .._jax.kernels import glue
from .._jax.tracing import constant, frozen, is_constant, on_host, where_constant
from .._math.logspace import LOG_ZERO
from .._tables.chart import HALF_LINE, Chart
from .._tables.jumps import has_other_jumps
from .._tables.recipes import Reach
from .._tables.support import FULL, Scalar, Spot, Support
from .._tables.table import Table
from .._tables.tabulation import Source, tabulate_formula
from . import moments
from .atoms import NO_ATOMS, Atoms, atom_at_zero, gathered
from .layout import Layout
from .moments import UNKNOWN, Moments
from .outline import Outline, TailKinds, plain_power
from .sketch import Sketch, Whole, measured_tails, sketch_of, whole_of_table

# The error of a table that has missed a moving jump.
CROWDED_ERROR = 1e-6
# A larger error is never put down to the rounding of x, however high the density is.
MOST_EXCUSED = 1e-5
_WHOLE = constant(0.0)
# Break points are rounded, which may misplace the mass within this many roundings of them.
ROUNDINGS = 16.0


@register_pytree_with_keys_class
@dataclass(frozen=True, eq=False)
class Law:
    """`table` is the log-density of the chart's coordinate, given that the atoms are missed.

    The table and the moments may wait until they are read, or the law is flattened.
    """

    CHILDREN: ClassVar = "outline", "table", "moments", "valid"

    outline: Outline
    source: Source
    later_moments: Moments | Deferred[Moments] = UNKNOWN
    valid: Bool[ArrayLike, ""] = True

    def __post_init__(self) -> None:
        if self.valid is True:
            object.__setattr__(self, "valid", constant(True, bool))

    def tree_flatten_with_keys(self) -> tuple[list, None]:
        return [(GetAttrKey(name), getattr(self, name)) for name in self.CHILDREN], None

    @classmethod
    def tree_unflatten(cls, _: None, children: Any) -> "Law":
        law = object.__new__(cls)
        vars(law).update(
            zip(("outline", "source", "later_moments", "valid"), children, strict=True)
        )
        return law

    @property
    def table(self) -> Table:
        return value_of(self.source)

    @property
    def moments(self) -> Moments:
        return value_of(self.later_moments)

    @property
    def error(self) -> Float[Array, ""]:
        """The table's error, or NaN if this law or anything that it was made from is invalid."""
        return select(on_host(self.valid), on_host(self.table.error), constant(float("nan")))

    def whole(self) -> Whole:
        return whole_of_table(self.outline, self.table)

    def sketch(self) -> Sketch:
        return sketch_of(self.whole())

    def spoiled_unless(self, valid: Bool[ArrayLike, ""]) -> "Law":
        return replace(self, valid=on_host(self.valid) & on_host(valid))

    def with_outline(self, **fields: Any) -> "Law":
        return replace(self, outline=self.outline._replace(**fields))

    def seen_as(self, outline: Outline) -> "Law":
        """With other nudges, which the table follows."""
        source = outline.warp.moved(self.table) if outline.warp else self.source
        return replace(self, outline=outline._replace(warp=()), source=source)

    def with_error(self, error: Array, log_share: Array = _WHOLE) -> "Law":
        """The table's own counts by the density's share of the law, so a stand-in has none."""
        error = _joint_error(*frozen((self.table.error, log_share, error)))
        return replace(self, source=self.table._replace(error=error))

    def with_room(self, capacity: int, atoms: int, marks: int) -> "Law":
        """The same law, or batch of laws, in arrays that hold so many panels, atoms and marks."""
        source = self.source if capacity == self.source.capacity else self.table.padded(capacity)
        return replace(self, outline=self.outline.with_room(atoms, marks), source=source)

    @property
    def room(self) -> tuple[int, int, int]:
        return self.source.capacity, self.outline.atoms.room, self.outline.marks.room

    def with_odds_of_zero(self, log_odds: ArrayLike) -> "Law":
        """The law given that it is not 0, mixed with 0 at these odds. Its moments are stale."""
        old, zero = self.outline.atoms, atom_at_zero(log_odds)
        if old.room == 1:
            return self.with_outline(atoms=zero)
        factor = zero.log_rest - jnp.logaddexp(old.log_rest, old.log_mass_where(old.at != 0))
        masses = jnp.where(old.at != 0, old.log_masses + factor, LOG_ZERO)
        lists = [(masses, old.spots), (zero.log_masses, zero.spots)]
        atoms, lost = gathered(lists, old.log_rest + factor, room=old.room)
        return self.with_outline(atoms=atoms).with_error(lost)

    def with_moments(self, function: Callable[..., Moments], *args: Any) -> "Law":
        return replace(self, later_moments=Deferred(function, *args))

    def with_table_moments(self) -> "Law":
        return self.with_moments(moments.filled_from, self.later_moments, self.outline, self.source)

    def with_measured_tail(self, keep: Any = np.False_) -> "Law":
        """With the tail at 0 that the table shows, unless we `keep` the one that it has."""
        if is_constant([keep], [True]):
            return self
        return self.with_outline(tails=measured_tails(self.whole(), keep))


@glue()
def _joint_error(own: Array, log_share: Array, other: Array) -> Array:
    return jnp.hypot(own * jnp.exp(log_share), other)


@glue()
def _errors(table: Table, chart: Chart, inherited: Array, is_crowded: Array) -> Scalar:
    """What float64 cannot resolve in x is no fault of the table."""
    nodes, values = table.samples()
    places = chart.places(nodes.ravel()[jnp.argmax(values)])
    peak = jnp.exp(values.max() - places.log_distance)
    unresolved = ROUNDINGS * np.finfo(float).eps * jnp.abs(places.at) * peak
    own = jnp.where(
        table.error < jnp.minimum(unresolved, MOST_EXCUSED),
        jnp.minimum(table.error, 1e-12),
        table.error,
    )
    return jnp.hypot(own, inherited) + jnp.where(is_crowded, CROWDED_ERROR, 0.0)


def outline_of(layout: Layout, tails: TailKinds, atoms: Atoms = NO_ATOMS) -> Outline:
    support = FULL if layout.chart is HALF_LINE else Support(*_ends(layout.chart))
    atoms = atoms if atoms.are_absent() else layout.widening.of(atoms)
    return Outline(tails, support, atoms, layout.marks, layout.chart, layout.singular_ends)


@glue(shared=True)
def _ends(chart: Chart) -> tuple[Array, Array]:
    return chart.low, chart.high


def _misses_a_jump(outline: Outline, table: Table, *movers: Array) -> Bool[Array, ""]:
    """Whether the `movers` may move a jump that is no mark, which no edge would follow."""

    def found() -> Array:
        moves, pins = on_host(has_tangent(concatenate(movers)))[0], frozen(outline).pins()
        known = [] if pins is None else [pins]
        return moves & on_host(has_other_jumps(frozen(table), frozen(outline.chart), *known))

    return if_moving(movers, found, constant(False, bool))


def for_copying(law: Law) -> Law:
    """A plain law that goes into another table as it is, jumps and all. One that is still pending
    comes from smooth ones, or has been through here."""
    if not isinstance(law.source, Table):
        return law
    is_lost = _misses_a_jump(law.outline, law.table, law.table.edges)
    return law if is_constant([is_lost], [False]) else law.with_error(CROWDED_ERROR * is_lost)


def finished(outline: Outline, source: Source, layout: Layout, inherited: Array) -> Law:
    """The law of a new table, which has only its own error so far."""
    table = value_of(source)
    # In log x, a change of scale moves jumps and no break point.
    movers = [table.powers[0]] if outline.is_plain() else [outline.chart.at, outline.marks.at]
    is_crowded = layout.crowded_if(_misses_a_jump(outline, table, *movers)).is_crowded
    error = _errors(*frozen((table, outline.chart, inherited, is_crowded)))
    return Law(outline, table._replace(error=error))


def _in_coordinate(density: Partial, chart: Chart, u: Array) -> Array:
    places = chart.places(u)
    return density(places) + places.log_distance


def in_coordinate(density: Partial, layout: Layout) -> Partial:
    density = Partial(density.func, *layout.widening.of(density.args))
    return Partial(_in_coordinate, density, layout.chart)


def tabulated(
    density: Partial,
    layout: Layout,
    tails: TailKinds,
    reach: Reach,
    error: Scalar,
    *,
    has_unit_mass: bool = True,
) -> Law:
    """The law with a log-density in x, which takes `Places` and has `error` already."""
    outline = outline_of(layout, tails)
    function, pins = in_coordinate(density, layout), outline.pins(always=True)
    source = tabulate_formula(function, layout.seeds, reach, pins, has_unit_mass=has_unit_mass)
    return finished(outline, source, layout, error)


def scaled(law: Law, scale: Array) -> Law:
    """A plain law times a positive number is plain: only its table moves."""
    source = law.source.affine(constant(1.0), jnp.log(scale))
    return Law(law.outline, source, Deferred(moments.affine, law.later_moments, scale), law.valid)


def raised(law: Law, exponent: Array) -> Law:
    """So is its power. The moments are left to the caller, who may know them exactly."""
    outline = plain_power(law.outline, exponent)
    known: Any = UNKNOWN
    if is_constant([exponent], [-1.0]):
        known = Deferred(moments.mirrored, law.later_moments)
    power = Law(outline, law.source.affine(exponent, constant(0.0)), known, law.valid)
    return power.spoiled_unless((on_host(exponent) > 0) | ~law.outline.atoms.at_zero)


def moved(law: Law, outline: Outline, scale: Array, shift: Array | None) -> Law:
    """scale * X + shift, which has this outline. Its table is that of X or its mirror image, so a
    narrow law keeps its digits wherever it goes."""
    source = law.source
    if not is_constant([on_host(scale) > 0], [True]):
        source = source.affine(where_constant(on_host(scale) < 0, -1.0, 1.0), constant(0.0))
    return Law(
        outline, source, Deferred(moments.affine, law.later_moments, scale, shift), law.valid
    )


def negated(law: Law) -> Law:
    minus = constant(-1.0)
    return moved(law, law.outline.affine(Spot(minus, constant(0.0)), None), minus, None)
