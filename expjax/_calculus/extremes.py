"""The law of the larger or the smaller of two independent variables."""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jax.tree_util import Partial
from jaxtyping import Array

from .._jax.joining import append, concatenate
from .._jax.kernels import kernel
from .._math.logspace import LOG_ZERO, larger, log_complement, safe_log, smaller
from .._tables.cumulative import tabulated_tail
from .._tables.recipes import Reach
from .._tables.support import FULL, Support
from .._tables.tabulation import tabulate_formula
from .atoms import MOST_LOST, NO_ATOMS, gathered, room_for_all
from .law import SEEDS, Law
from .moments import UNKNOWN
from .outline import (
    Kinks,
    Outline,
    hull,
    room_for_kinks,
    sharpest_kinks,
    tails_of_larger,
    tails_of_smaller,
)
from .pieces import Piece, all_seeds

# An edge that cuts through the other operand has a power-law tail, which these seeds reach into.
TO_THE_EDGES = np.array([8.0, 32.0, 128.0, 1024.0])


def log_sides(law: Law, whole: Support, w: Array) -> tuple[Array, Array]:
    """The log masses of the density of `law` below and above the coordinate `w` of `whole`."""
    support = law.outline.support
    own, _, inside = whole.translate(w, support)
    tail, upper = tabulated_tail(law.table, own)
    upper = jnp.where(inside, upper, whole.point(w) > support.point(law.table.seeds(3)[1]))
    tail = jnp.where(inside, tail, LOG_ZERO)
    thin, thick = (side + law.outline.atoms.log_rest for side in (tail, log_complement(tail)))
    return jnp.where(upper, thick, thin), jnp.where(upper, thin, thick)


def _log_beaten(is_max: bool, law: Law, whole: Support, w: Array, x: Array, ties: bool) -> Array:
    """The log-probability that `law` loses to the points `x`, which have the coordinate `w`."""
    atoms = law.outline.atoms
    lead = (x[:, None] - atoms.at[None, :]) * (1 if is_max else -1)
    on_atoms = atoms.log_mass_where(lead >= 0 if ties else lead > 0)
    return jnp.logaddexp(log_sides(law, whole, w)[not is_max], on_atoms)


def _density(is_max: bool, x: Law, y: Law, outline: Outline, w: Array) -> Array:
    whole = outline.support

    def wins(law: Law, other: Law) -> Array:
        piece = Piece(law.outline.atoms.log_rest - outline.atoms.log_rest, law.outline.support)
        own = piece.log_density(law.table.log_density, whole, w)
        return own + _log_beaten(is_max, other, whole, w, whole.point(w), ties=True)

    return jnp.logaddexp(wins(x, y), wins(y, x))


_DENSITIES = {is_max: partial(_density, is_max) for is_max in (False, True)}


@kernel("is_max", "room")
def _outline(is_max: bool, room: int, x: Law, y: Law) -> tuple[Outline, Array, Array]:
    """The outline, with no atoms if they have no `room`; the seeds; and the mass of lost atoms."""
    a, b = x.outline, y.outline
    atoms, lost = NO_ATOMS, jnp.zeros(())
    if room:
        masses = [
            own.log_masses + _log_beaten(is_max, other, FULL, safe_log(own.at), own.at, ties)
            for own, other, ties in ((a.atoms, y, True), (b.atoms, x, False))
        ]
        mass, at = concatenate(masses), append(a.atoms.at, b.atoms.at)
        atoms, lost = gathered(mass, at, log_complement(logsumexp(mass)), room=room)

    def range_of_wins(own: Outline, other: Outline) -> Support:
        points = Support(other.atoms.at, other.atoms.at)
        low, high = hull([other.support, points], [True, other.atoms.present])
        if is_max:
            return Support(larger(own.support.low, low), own.support.high)
        return Support(own.support.low, smaller(own.support.high, high))

    ranges = [range_of_wins(a, b), range_of_wins(b, a)]
    support = hull(ranges, [r.low < r.high for r in ranges])
    steps = [Kinks(o.atoms.at, jnp.ones(o.atoms.room)) for o in (a, b)]
    kinks = sharpest_kinks([a.corners(), b.corners(), *steps], support, room_for_kinks(atoms.room))
    tails = (tails_of_larger if is_max else tails_of_smaller)(a, b)
    seeds = all_seeds(
        [
            Piece(jnp.zeros(()), law.outline.support).seeds(law.table.seeds(SEEDS), support)
            for law in (x, y)
        ]
    )
    seeds = concatenate([seeds, seeds.min() - TO_THE_EDGES, seeds.max() + TO_THE_EDGES])
    return Outline(tails, support, atoms, kinks), seeds, lost


def extreme(is_max: bool, x: Law, y: Law) -> Law:
    x, y = x.guarded(), y.guarded()
    atoms = [x.outline.atoms, y.outline.atoms]
    room = 0 if all(own.are_absent() for own in atoms) else room_for_all(atoms)
    outline, seeds, lost = _outline(is_max, room, x, y)
    if x.outline.is_plain() and y.outline.is_plain():
        outline = outline.as_plain()
    outline = outline if room else outline._replace(atoms=NO_ATOMS)
    density = Partial(_DENSITIES[is_max], x, y, outline)
    reach = Reach(
        jnp.maximum(x.table.depth, y.table.depth), max(x.table.capacity, y.table.capacity)
    )
    error = jnp.hypot(x.table.error, y.table.error) + lost
    source = tabulate_formula(density, seeds, reach, outline.pins(), error)
    law = Law(outline, source, UNKNOWN, x.valid).spoiled_unless(y.valid & (lost < MOST_LOST))
    return law.with_table_moments()
