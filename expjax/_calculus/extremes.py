"""The law of the larger or the smaller of two variables."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jax.tree_util import Partial
from jaxtyping import Array, Bool

from .._jax.joining import append, concatenate, stack
from .._jax.kernels import glue, kernel
from .._jax.tracing import constant, frozen, greatest, on_host
from .._math.logspace import LOG_ZERO, log_complement
from .._math.normal import log_normal_cdf
from .._tables.chart import Places
from .._tables.copula import log_joint_chance, score
from .._tables.integrals import SEEDS
from .._tables.recipes import Reach
from .._tables.support import Scalar, Spot
from .._tables.table import Table
from .._tables.tabulation import EXACT, make_together
from .atoms import MOST_LOST, NO_ATOMS, Atoms, gathered, room_for_all
from .correlation import ranges_of, score_between
from .law import Law, tabulated
from .layout import lay_out, plain_layout
from .marks import marks_at, together
from .operands import readied_pair
from .outline import (
    ABOVE,
    AT_ZERO,
    BELOW,
    Outline,
    TailKinds,
    of_both,
    room_for_marks,
    tails_of_sum,
)
from .sides import log_density_and_sides, log_sides
from .sketch import Sketch, hull, overlap

Rival = tuple[Outline, Table]
# No score is further out than this.
_FAR_SCORE = 40.0


class _Contest(NamedTuple):
    """Two operands, which is wanted, and the correlation of their scores if they have one."""

    x: Rival
    y: Rival
    is_max: Bool[Array, ""]
    correlation: Scalar | None

    def log_masses(self, own: Rival, other: Rival, wins_ties: bool) -> Array:
        """That each atom of `own` wins."""
        atoms, ties_below = own[0].atoms, self.is_max == wins_ties
        places = Places.on(atoms.spots)
        below, above = log_sides(*other, places, ties_below)
        if self.correlation is None:
            return atoms.log_masses + jnp.where(self.is_max, below, above)
        bound = score(below, above)[:, None]
        losing = jnp.where(
            np.array([False, True]) == self.is_max, bound, _FAR_SCORE * np.array([-1, 1])
        )
        masses = jax.vmap(log_joint_chance, (None, 0, 0))(
            self.correlation, ranges_of(*own, places), losing
        )
        return jnp.where(
            atoms.present & (jnp.where(self.is_max, below, above) > LOG_ZERO / 2), masses, LOG_ZERO
        )


def _density(contest: _Contest, log_rest: Scalar, places: Places) -> Array:
    def read(own: Rival) -> tuple[Array, Array]:
        """Its log-density; and its log-probability of losing, or else its score."""
        density, sides = log_density_and_sides(*own, places)
        if contest.correlation is None:
            return density, jnp.where(contest.is_max, *sides)
        return density, score_between(sides, own[1])

    densities, standings = jax.vmap(read)(jax.tree.map(lambda *both: stack(both), *contest[:2]))
    beaten = standings[::-1]
    if contest.correlation is not None:
        lead = (beaten - contest.correlation * standings) / jnp.sqrt(1 - contest.correlation**2)
        beaten = log_normal_cdf(jnp.where(contest.is_max, lead, -lead))
    return jnp.logaddexp(*(densities + beaten)) - log_rest


@kernel("room", shared=True)
def _atoms(contest: _Contest, *, room: int) -> tuple[Atoms, Scalar]:
    x, y = contest[:2]
    masses = contest.log_masses(x, y, True), contest.log_masses(y, x, False)
    lists = list(zip(masses, (x[0].atoms.spots, y[0].atoms.spots), strict=True))
    return gathered(lists, log_complement(logsumexp(concatenate(masses))), room=room)


@glue(shared=True)
def _sketch(is_max: Array, outlines: list[Outline], sketches: list[Sketch], rough: Array) -> Sketch:
    def range_of_wins(own: Sketch, other: Outline) -> Spot:
        is_bound, rival = np.array([True, False]) == is_max, other.range()
        bounds = jnp.where(is_bound, rival.at, np.array([-np.inf, np.inf]))
        return overlap(own.ends, Spot(bounds, jnp.where(is_bound, rival.nudge, 0.0)))

    ranges = jax.tree.map(lambda *both: stack(both), *map(range_of_wins, sketches, outlines[::-1]))
    steps = [
        marks_at(own.atoms.spots, 1.0, other.log_width).weighted(own.atoms.log_masses)
        for own, other in zip(outlines, sketches[::-1], strict=True)
    ]
    x, y = sketches
    marks = together([x.marks, y.marks, *steps])
    leads = (x.centre > y.centre) == is_max
    return Sketch(
        hull(ranges, (ranges.width() > 0)[:, None]),
        marks._replace(is_singular=marks.is_singular | (rough & marks.are_breaks)),
        append(x.landmarks, y.landmarks),
        jnp.where(leads, x.centre, y.centre),
        jnp.where(leads, x.log_width, y.log_width),
        x.is_pliable & y.is_pliable,
    )


@glue()
def _tails(is_max: Array, a: Outline, b: Outline, correlation: Array) -> TailKinds:
    """That at 0 holds for non-negative operands."""

    def both(column: int) -> Array:
        # Of correlated scores, the likeliest pair that is far out may have one further than needed.
        own, roots = (
            of_both(a.tails[:, column], b.tails[:, column]),
            jnp.sqrt(stack([a.indices, b.indices])[:, column]),
        )
        joint = (own[0] - 2 * correlation * roots.prod()) / (1 - correlation**2)
        joint = jnp.where(correlation * roots.max() > roots.min(), roots.max() ** 2, joint)
        return own.at[0].set(
            jnp.where((correlation != 0) & (own[0] < np.inf), jnp.round(joint, 9), own[0])
        )

    either = jnp.minimum(a.tails, b.tails)
    larger = tails_of_sum(a, b)[:, AT_ZERO], either[:, ABOVE], both(BELOW)
    smaller = either[:, AT_ZERO], both(ABOVE), either[:, BELOW]
    return jnp.where(is_max, stack(larger, axis=1), stack(smaller, axis=1))


@glue()
def _plain_seeds(x: Table, y: Table) -> Array:
    return append(x.seeds(SEEDS), y.seeds(SEEDS))


def extreme(is_max: bool, x: Law, y: Law, correlation: Scalar | None = None) -> Law:
    make_together([x.source, y.source])
    if not (is_plain := x.outline.is_plain() and y.outline.is_plain()):
        outlines, sketches = zip(*readied_pair(x, y), strict=True)
        x, y = map(Law.seen_as, (x, y), outlines)
    a, b, capacity = x.outline, y.outline, max(x.source.capacity, y.source.capacity)
    which, is_tied = constant(is_max, bool), constant(correlation is not None, bool)
    room = max(a.atoms.room, b.atoms.room)
    marks = max(a.marks.room, b.marks.room)
    operands = [(law.outline.with_room(room, marks), law.table.padded(capacity)) for law in (x, y)]
    contest, atoms, lost = _Contest(operands[0], operands[1], which, correlation), NO_ATOMS, EXACT
    has_atoms = not (a.atoms.are_absent() and b.atoms.are_absent())
    room = max(room, room_for_all([a.atoms, b.atoms])) if has_atoms else 1
    reach = Reach(greatest([on_host(law.table.depth) for law in (x, y)]), capacity)
    if is_plain:
        layout = plain_layout(_plain_seeds(*frozen((x.table, y.table))))
    else:
        sketch = _sketch(which, [a, b], list(sketches), is_tied)
        layout = lay_out(sketch, reach.depth, room_for_marks(room, a, b))
    if has_atoms:
        atoms, lost = _atoms(layout.widening.of(contest), room=room)
        atoms = atoms._replace(at=NO_ATOMS.at, nudge=NO_ATOMS.nudge) if is_plain else atoms
    tails = _tails(*frozen((which, a, b, constant(0.0) if correlation is None else correlation)))
    error = (on_host(x.table.error) ** 2 + on_host(y.table.error) ** 2) ** 0.5 + on_host(lost)
    law = tabulated(Partial(_density, contest, atoms.log_rest), layout, tails, reach, error)
    law = law.with_outline(atoms=atoms).spoiled_unless(x.valid).spoiled_unless(y.valid)
    law = law.with_measured_tail((a.lowest() >= 0) & (b.lowest() >= 0) & ~is_tied)
    return law.spoiled_unless(lost < MOST_LOST).with_table_moments()
