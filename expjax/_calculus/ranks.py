"""The law of the k-th smallest of n independent copies."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array

from .._jax import loops
from .._jax.joining import append, stack
from .._jax.kernels import glue, kernel
from .._jax.tracing import frozen
from .._math.logspace import LOG_ZERO, log_complement, log_difference, safe_log, stirling_remainder
from .._tables.cumulative import tabulated_tail
from .._tables.recipes import LADDER, Reach
from .._tables.support import FULL, Scalar, Support
from .._tables.table import Table
from .._tables.tabulation import table_of, tabulate_formula
from .extremes import log_sides
from .law import SEEDS, Law
from .moments import UNKNOWN
from .outline import Kinks, Outline, sharpest_kinks

# Within this distance in the logarithm, the two sides' deviations are taken from one number, so
# that their roundings cancel as they themselves do.
NEAR_THE_RANK = 0.1
BISECTIONS = 50


class Rank(NamedTuple):
    """The share of the mass below the k-th of n is Beta(a, b), with a = k and b = n + 1 - k."""

    a: Scalar
    b: Scalar

    @property
    def log_shares(self) -> tuple[Scalar, Scalar]:
        return -jnp.log1p(self.b / self.a), -jnp.log1p(self.a / self.b)

    def log_density(self, below: Array, above: Array) -> Array:
        """That Beta density, at the point with these log masses on its two sides."""
        (a, b), (log_p, log_q) = self, self.log_shares
        r, s = below - log_p, above - log_q
        lead = jnp.where(a < b, r, s)
        near = jnp.abs(lead) < NEAR_THE_RANK
        other = jnp.log1p(-jnp.minimum(a / b, b / a) * jnp.expm1(jnp.where(near, lead, 0.0)))
        r, s = jnp.where(near & (a >= b), other, r), jnp.where(near & (a < b), other, s)
        top = stirling_remainder(a + b) - stirling_remainder(a) - stirling_remainder(b)
        return (a - 1) * r + (b - 1) * s + top - log_p - log_q


def _both_sides(
    law: Law, whole: Support, w: Array, x: Array, ties_below: bool = True
) -> tuple[Array, Array]:
    atoms, (below, above) = law.outline.atoms, log_sides(law, whole, w)
    is_below = atoms.at[None, :] <= x[:, None] if ties_below else atoms.at[None, :] < x[:, None]
    return jnp.logaddexp(below, atoms.log_mass_where(is_below)), jnp.logaddexp(
        above, atoms.log_mass_where(~is_below)
    )


def _density(law: Law, rank: Rank, w: Array) -> Array:
    support = law.outline.support
    sides = _both_sides(law, support, w, support.point(w))
    return law.table.log_density(w) + law.outline.atoms.log_rest + rank.log_density(*sides)


def _density_of_log_odds(rank: Rank, w: Array) -> Array:
    below, above = jax.nn.log_sigmoid(w), jax.nn.log_sigmoid(-w)
    return rank.log_density(below, above) + below + above


@glue()
def _outline_and_seeds(law: Law, rank: Rank) -> tuple[Outline, Array]:
    (tails, support, atoms, kinks), table = law.outline, frozen(law.table)
    still, (log_p, log_q) = frozen(law), rank.log_shares

    def bisect(_: Array, ends: Array) -> Array:
        middle, own = jnp.mean(ends, keepdims=True), still.outline.support
        below, above = _both_sides(still, own, middle, own.point(middle))
        return ends.at[(below - above > log_p - log_q)[0].astype(int)].set(middle[0])

    centre = loops.repeat(BISECTIONS, bisect, table.seeds(2))[0]
    spread = jnp.exp((log_p + log_q) / 2 - table.inner(centre)) / jnp.sqrt(rank.a + rank.b)
    seeds = append(
        table.seeds(SEEDS), centre + jnp.minimum(spread, jnp.ptp(table.edges) / SEEDS) * LADDER
    )
    # Beside an atom at zero, one small copy is enough.
    copies = stack([jnp.where(atoms.at_zero, 1.0, rank.a), rank.b])
    kinks = sharpest_kinks([kinks, Kinks(atoms.at, jnp.ones(atoms.room))], support, kinks.at.size)
    return Outline(tails.at[0].multiply(copies), support, atoms, kinks), seeds


@kernel()
def _log_masses_of_atoms(law: Law, log_odds: Table) -> Array:
    """The rank falls on an atom if the share below it is within the atom's step of the cdf."""
    atoms = law.outline.atoms

    def sides(ties_below: bool) -> tuple[Array, Array]:
        below, above = _both_sides(law, FULL, safe_log(atoms.at), atoms.at, ties_below)
        tail, upper = tabulated_tail(log_odds, below - above)
        return jnp.where(upper, log_complement(tail), tail), jnp.where(
            upper, tail, log_complement(tail)
        )

    (before, not_before), (through, after) = sides(False), sides(True)
    masses = jnp.where(
        through < not_before, log_difference(through, before), log_difference(not_before, after)
    )
    return jnp.where(atoms.present, masses, LOG_ZERO)


def ranked(law: Law, rank: Rank, reach: Reach) -> Law:
    """`law` should be deeper than `reach` by the log of the number of copies."""
    old, (outline, seeds) = law.outline, _outline_and_seeds(law, rank)
    outline = outline.as_plain() if old.is_plain() else outline._replace(support=old.support)
    own = Reach(
        jnp.maximum(reach.depth, law.table.depth + jnp.log(rank.a + rank.b)), law.table.capacity
    )
    density, atomless = Partial(_density, law, rank), old.atoms.are_absent()
    error = law.table.error * jnp.sqrt(jnp.minimum(rank.a, rank.b))
    source = tabulate_formula(density, seeds, own, outline.pins(), error, has_unit_mass=atomless)
    atoms = old.atoms
    if not atomless:
        seeds = jnp.log(rank.a / rank.b) + jnp.sqrt(1 / rank.a + 1 / rank.b) * LADDER
        log_odds = table_of(tabulate_formula(Partial(_density_of_log_odds, rank), seeds, reach))
        table = table_of(source)
        atoms = atoms._replace(
            log_masses=_log_masses_of_atoms(law, log_odds), log_rest=table.log_mass
        )
        source = table._replace(error=table.error * frozen(jnp.exp(table.log_mass)))
    return Law(outline._replace(atoms=atoms), source, UNKNOWN, law.valid).with_table_moments()
