"""One distribution in the form that operations work on, and its changes of variable."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import jax.numpy as jnp
from jax.tree_util import GetAttrKey, Partial, register_pytree_with_keys_class
from jaxtyping import Array, ArrayLike, Bool, Float

from .._jax.control import select
from .._jax.deferral import Deferred, value_of
from .._jax.joining import append
from .._jax.kernels import glue
from .._jax.tracing import constant, on_host
from .._math.logspace import LOG_ZERO
from .._tables.recipes import Reach
from .._tables.support import Support
from .._tables.table import Table
from .._tables.tabulation import Source, table_of, tabulate_formula
from . import moments
from .atoms import atom_at_zero, gathered
from .moments import ORDERS, Moments
from .outline import Outline

# Seeds taken from an operand's table for the table of a result.
SEEDS = 17


@register_pytree_with_keys_class
@dataclass(frozen=True, eq=False)
class Law:
    """`table` is the log-density of the support's coordinate, given that the atoms are missed.

    The table and the moments may wait until they are read, or the law is flattened.
    """

    CHILDREN: ClassVar = "outline", "table", "moments", "valid"

    outline: Outline
    source: Source
    later_moments: Moments | Deferred[Moments]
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
        return table_of(self.source)

    @property
    def moments(self) -> Moments:
        return value_of(self.later_moments)

    @property
    def reach(self) -> Reach:
        return Reach(self.table.depth, self.source.capacity)

    @property
    def error(self) -> Float[Array, ""]:
        """The table's error, or NaN if this law or anything that it was made from is invalid."""
        return select(on_host(self.valid), on_host(self.table.error), constant(float("nan")))

    def spoiled_unless(self, valid: Bool[ArrayLike, ""]) -> "Law":
        return replace(self, valid=on_host(self.valid) & on_host(valid))

    def with_outline(self, **fields: Any) -> "Law":
        return replace(self, outline=self.outline._replace(**fields))

    def guarded(self) -> "Law":
        return replace(self, outline=self.outline.guarded())

    def with_error(self, error: Array) -> "Law":
        return replace(self, source=self.table._replace(error=jnp.hypot(self.table.error, error)))

    def with_room(self, capacity: int, atoms: int) -> "Law":
        """The same law, or batch of laws, in arrays that hold so many panels and atoms."""
        source = self.source if capacity == self.source.capacity else self.table.padded(capacity)
        return replace(self, outline=self.outline.with_room(atoms), source=source)

    def with_odds_of_zero(self, log_odds: ArrayLike) -> "Law":
        """The law given that it is not 0, mixed with 0 at these odds. Its moments are stale."""
        old, zero = self.outline.atoms, atom_at_zero(log_odds)
        if old.room == 1:
            return self.with_outline(atoms=zero)
        factor = zero.log_rest - jnp.logaddexp(old.log_rest, old.log_mass_where(old.at > 0))
        masses = jnp.where(old.at > 0, old.log_masses + factor, LOG_ZERO)
        masses, at = append(masses, zero.log_masses), append(old.at, 0.0)
        atoms, lost = gathered(masses, at, old.log_rest + factor, room=old.room)
        return self.with_outline(atoms=atoms).with_error(lost)

    def with_moments(self, function: Callable[..., Moments], *args: Any) -> "Law":
        return replace(self, later_moments=Deferred(function, *args))

    def with_table_moments(self) -> "Law":
        return self.with_moments(
            lambda: moments.filled_from(self.moments, self.outline, self.table)
        )


def affine_offset(support: Support, scale: Array, shift: Array | None) -> Array:
    """What scale * x + shift adds to the coordinate."""
    return jnp.log(scale if shift is None else scale + shift * support.inverse_high)


@glue(shared=True)
def affine_moments(base: Moments, scale: Array, shift: Array | None) -> Moments:
    scaled = base._replace(logs=base.logs + ORDERS * jnp.log(scale))
    return scaled if shift is None else moments.of_sum(scaled, moments.of_constant(shift))


def affine(law: Law, scale: Array, shift: Array | None = None) -> Law:
    source = law.source.affine(constant(1.0), affine_offset(law.outline.support, scale, shift))
    outline = law.outline.affine(scale, shift)
    return Law(
        outline, source, Deferred(affine_moments, law.later_moments, scale, shift), law.valid
    )


def _power_density(density: Partial, support: Support, exponent: Array, w: Array) -> Array:
    base, log_jacobian = support.through_power(w, 1 / exponent)
    return density(base) + log_jacobian


def power_density(density: Partial, outline: Outline, exponent: Array) -> Partial:
    return Partial(_power_density, density, outline.power(exponent).support, exponent)


def reciprocal(law: Law) -> Law:
    """Inversion mirrors the coordinate on any support, so the table needs no new samples."""
    source = law.source.affine(constant(-1.0), constant(0.0))
    inverse = Law(
        law.outline.power(constant(-1.0)),
        source,
        Deferred(moments.mirrored, law.later_moments),
        law.valid,
    )
    return inverse.spoiled_unless(~law.outline.atoms.at_zero)


def power(law: Law, exponent: Array) -> Law:
    """The moments are left to the caller, who may know them exactly."""
    outline, support = law.outline.power(exponent), law.outline.support
    source: Source
    if support.is_full():
        source = law.source.affine(exponent, constant(0.0))
    else:
        table = law.table
        seeds = support.through_power(table.seeds(SEEDS), exponent)[0]
        density = power_density(Partial(Table.log_density, table), law.outline, exponent)
        source = tabulate_formula(density, seeds, law.reach, outline.pins(), table.error)
    valid = (on_host(exponent) > 0) | ~law.outline.atoms.at_zero
    return Law(outline, source, moments.UNKNOWN, law.valid).spoiled_unless(valid)
