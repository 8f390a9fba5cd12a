"""The law of the k-th smallest of n independent copies."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array

from .._jax import loops
from .._jax.deferral import value_of
from .._jax.joining import append, stack
from .._jax.kernels import glue, kernel
from .._jax.tracing import frozen
from .._math.logspace import LOG_ZERO, log_complement, log_difference, stirling_remainder
from .._tables.chart import Chart, Places
from .._tables.cumulative import tabulated_tail
from .._tables.integrals import SEEDS
from .._tables.recipes import LADDER, Reach
from .._tables.support import Scalar, finite_part
from .._tables.table import Table
from .._tables.tabulation import EXACT, tabulate_formula
from .atoms import Atoms
from .law import Law, tabulated
from .layout import Layout, lay_out, plain_layout
from .marks import marks_at, together
from .outline import Outline, TailKinds, room_for_marks
from .sides import log_density_and_sides, log_sides
from .sketch import Sketch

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


def _density(outline: Outline, table: Table, rank: Rank, x: Places) -> Array:
    own, sides = log_density_and_sides(outline, table, x)
    return own + rank.log_density(*sides)


def _density_of_log_odds(rank: Rank, w: Array) -> Array:
    below, above = jax.nn.log_sigmoid(w), jax.nn.log_sigmoid(-w)
    return rank.log_density(below, above) + below + above


@glue()
def _seeds_and_tails(outline: Outline, table: Table, rank: Rank) -> tuple[Array, TailKinds]:
    log_p, log_q = rank.log_shares

    def bisect(_: Array, ends: Array) -> Array:
        middle = jnp.mean(ends, keepdims=True)
        below, above = log_sides(outline, table, outline.chart.places(middle))
        return ends.at[(below - above > log_p - log_q)[0].astype(int)].set(middle[0])

    centre = loops.repeat(BISECTIONS, bisect, table.seeds(2))[0]
    spread = jnp.exp((log_p + log_q) / 2 - table.inner(centre)) / jnp.sqrt(rank.a + rank.b)
    ladder = centre + jnp.minimum(spread, jnp.ptp(table.edges) / SEEDS) * LADDER
    # Beside an atom at zero, one small copy is enough.
    copies = stack([jnp.where(outline.atoms.at_zero, 1.0, rank.a), rank.b, rank.a])
    return outline.chart.seeds(append(table.seeds(SEEDS), ladder)), outline.tails.at[0].multiply(
        copies
    )


@glue(shared=True)
def _with_jumps(sketch: Sketch, atoms: Atoms) -> Sketch:
    """The cdf jumps at each atom, and so does the density of a rank."""
    jumps = marks_at(atoms.spots, 1.0, sketch.log_width).only(atoms.present)
    return sketch._replace(marks=together([sketch.marks, jumps]))


@glue()
def _with_seeds(layout: Layout, old: Chart, seeds: Array) -> Array:
    u, _, inside, _ = layout.chart.locate(old.places(finite_part(seeds)))
    return append(layout.seeds, layout.chart.seeds(jnp.where(inside, u, np.inf)))


@kernel(shared=True)
def _log_masses_of_atoms(outline: Outline, table: Table, log_odds: Table) -> Array:
    """The rank falls on an atom if the share below it is within the atom's step of the cdf."""
    atoms = outline.atoms

    def sides(ties_below: bool) -> tuple[Array, Array]:
        below, above = log_sides(outline, table, Places.on(atoms.spots), ties_below)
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
    old, (seeds, tails) = law.outline, _seeds_and_tails(*frozen((law.outline, law.table, rank)))
    atomless, error = old.atoms.are_absent(), law.table.error * jnp.sqrt(jnp.minimum(*rank))
    depth = jnp.maximum(reach.depth, law.table.depth + jnp.log(rank.a + rank.b))
    if old.is_plain():
        layout = plain_layout(seeds)
    else:
        room = room_for_marks(old.atoms.room, old)
        layout = lay_out(_with_jumps(law.sketch(), old.atoms), depth, room)
        layout = layout._replace(seeds=_with_seeds(*frozen((layout, old.chart, seeds))))
    density, own = Partial(_density, old, law.table, rank), Reach(depth, law.table.capacity)
    new = tabulated(density, layout, tails, own, error, has_unit_mass=bool(atomless))
    if not atomless:
        seeds = jnp.log(rank.a / rank.b) + jnp.sqrt(1 / rank.a + 1 / rank.b) * LADDER
        log_odds = value_of(tabulate_formula(Partial(_density_of_log_odds, rank), seeds, reach))
        old, log_rest = layout.widening.of(old), new.table.log_mass
        masses = _log_masses_of_atoms(old, law.table, log_odds)
        new = new.with_outline(atoms=old.atoms._replace(log_masses=masses, log_rest=log_rest))
        new = new.with_error(EXACT, log_rest)
    new = new.spoiled_unless(law.valid)
    return new.with_measured_tail(old.lowest() >= 0).with_table_moments()
