"""One distribution in the form that operations work on, and its changes of variable."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Bool

from .._jax.compiling import constant, glue
from .._jax.control import known_true
from .._tables.support import Support
from .._tables.table import Table, tabulate
from . import moments
from .moments import ORDERS, Moments
from .outline import NO_ATOM, Outline

# Seeds taken from an operand's table for the table of a result.
SEEDS = 17


class Law(NamedTuple):
    """`table` is the log-density of the support's coordinate, given that the atom is missed."""

    outline: Outline
    table: Table
    moments: Moments

    @property
    def density(self) -> Partial:
        return Partial(Table.log_density, self.table)

    def spoiled_unless(self, valid: Bool[ArrayLike, ""]) -> "Law":
        """A NaN error marks a law as invalid, and every result made from it."""
        if known_true(valid):
            return self
        error = jnp.where(valid, self.table.error, jnp.nan)
        return self._replace(table=self.table._replace(error=error))

    def guarded(self) -> "Law":
        return self._replace(outline=self.outline.guarded())

    def with_atom_odds(self, log_odds: Array) -> "Law":
        atom = NO_ATOM._replace(log_odds=log_odds)
        return self._replace(outline=self.outline._replace(atom=atom))

    def with_table_moments(self) -> "Law":
        filled = self.moments.otherwise(moments.of_table(self.outline, self.table))
        return self._replace(moments=filled)


def affine_offset(support: Support, scale: Array, shift: Array | None) -> Array:
    """What scale * x + shift adds to the coordinate."""
    return jnp.log(scale if shift is None else scale + shift * support.inverse_high)


@glue
def affine_moments(base: Moments, scale: Array, shift: Array | None) -> Moments:
    scaled = base._replace(logs=base.logs + ORDERS * jnp.log(scale))
    return scaled if shift is None else moments.of_sum(scaled, moments.of_constant(shift))


def affine(law: Law, scale: Array, shift: Array | None = None) -> Law:
    table = law.table.affine(1.0, affine_offset(law.outline.support, scale, shift))
    return Law(law.outline.affine(scale, shift), table, affine_moments(law.moments, scale, shift))


def _power_density(density: Partial, support: Support, exponent: Array, w: Array) -> Array:
    base, log_jacobian = support.through_power(w, 1 / exponent)
    return density(base) + log_jacobian


def power_density(density: Partial, outline: Outline, exponent: Array) -> Partial:
    return Partial(_power_density, density, outline.power(exponent).support, exponent)


@glue
def _mirrored(table: Table, known: Moments) -> tuple[Table, Moments]:
    return table.affine(-1.0, 0.0), Moments(known.logs[::-1], known.known[::-1])


def reciprocal(law: Law) -> Law:
    """Inversion mirrors the coordinate on any support, so the table needs no new samples."""
    inverse = Law(law.outline.power(constant(-1.0)), *_mirrored(law.table, law.moments))
    return inverse.spoiled_unless(~law.outline.atom.at_zero)


def power(law: Law, exponent: Array) -> Law:
    """The moments are left to the caller, who may know them exactly."""
    outline, support = law.outline.power(exponent), law.outline.support
    if support.is_full():
        table = law.table.affine(exponent, 0.0)
    else:
        seeds = lax.stop_gradient(support.through_power(law.table.seeds(SEEDS), exponent)[0])
        density = power_density(law.density, law.outline, exponent)
        kinks = outline.kinks.coordinates(outline.support)
        table = tabulate(density, seeds, kinks, law.table.error)
    valid = (exponent > 0) | ~law.outline.atom.at_zero
    return Law(outline, table, moments.UNKNOWN).spoiled_unless(valid)
