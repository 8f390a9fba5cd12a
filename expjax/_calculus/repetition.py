"""Sums and products of many variables, a fixed or a random number of them.

Only sums of positive terms are used, never a transform, so the tails keep relative accuracy.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, Int

from .._jax.control import fold, select
from .._jax.joining import append, concatenate, stack
from .._jax.kernels import glue
from .._jax.tracing import constant, frozen, on_host
from .._math.logspace import LOG_ZERO, larger, log_difference
from .._tables.support import Scalar
from .._tables.table import least_trusted
from .._tables.tabulation import GROWN_CAPACITY
from .arithmetic import Operation, combine
from .atoms import MAX_ATOMS, NO_ATOMS, Atoms, atom_at_zero, gathered
from .law import Law
from .outline import room_for_marks

# Counts up to 2**30 can be doubled up to.
MAX_BITS = 30
# If y is the generating function of a Poisson count less its constant term, doubling the rate gives
# 2 y + y**2. From a cell with one term at most, the first doublings weigh that square by these
# factors, which make up for the terms left out. They solve for agreement with exp(r) - 1 up to the
# seventh power of the rate r. The two of 1 are fixed, since no real solution was found without.
MAKING_UP = (
    2.4539366162865317,
    1.0,
    1.0,
    0.9195274451785647,
    1.0138790472049173,
    0.998940966583943,
    1.0000265034854317,
    0.9999997805722849,
)
# The relative error of such a block is then under this times this power of its rate.
BLOCK_ERROR, BLOCK_ORDER = 1.64e-12, 8
# Blocks are so small that all of them together change no probability by a larger share.
POISSON_ERROR = 1e-13
# Enough for a mean count of 3e9.
MAX_DOUBLINGS = 37
# A Poisson count of this mean passes the room for atoms with a probability of 2e-27.
MOST_ON_AN_ATOM = 2.0


def with_room_for_multiples(law: Law) -> Law:
    """Sums of copies have an atom and a jump at every multiple of the atoms' places."""
    return law.with_room(
        max(law.source.capacity, GROWN_CAPACITY), MAX_ATOMS, room_for_marks(MAX_ATOMS, law.outline)
    )


def repeat(op: Operation, law: Law, n: Int[Array, ""]) -> Law:
    """n copies combined, by doubling along the binary digits of n."""
    leading = n >> np.arange(MAX_BITS - 1, -1, -1)
    started = leading > 1
    active = stack([started, started & (leading % 2 == 1)], axis=1).ravel()

    def step(total: Law, doubles: Array) -> Law:
        return combine(op, total, select(doubles, total, law), doubles=doubles)

    if law.outline.atoms.room > 1:
        law = with_room_for_multiples(law)
    return op.settle(fold(step, law, np.tile([True, False], MAX_BITS), active))


@glue(shared=True)
def _poisson_steps(rate: Scalar, depth: Array, atoms: Atoms | None) -> tuple[Array, ...]:
    """The log-odds of no term before each step; which steps are taken; the atom whose multiples
    each adds, or -1 if it doubles; the rate at which atoms join; the log-odds at the end; and
    whether the steps suffice."""
    # The count whose tail is as thin as the table is trusted, by Bernstein's inequality.
    thinness, mean = -least_trusted(depth), lax.stop_gradient(rate)
    most = mean + jnp.sqrt(2 * thinness * mean) + thinness / 2
    excess = BLOCK_ORDER * jnp.log2(most) + np.log2(BLOCK_ERROR / POISSON_ERROR)
    doublings = jnp.ceil(excess / (BLOCK_ORDER - 1))
    steps, early = np.arange(MAX_DOUBLINGS), doublings
    block = rate / 2**doublings * (1.0 if atoms is None else jnp.exp(atoms.log_rest))
    if atoms is not None:
        heaviest = mean * jnp.exp(frozen(atoms.log_masses).max())
        early -= jnp.clip(jnp.ceil(jnp.log2(heaviest / MOST_ON_AN_ATOM)), 0, doublings)
    some, weighed = block / 2 ** len(MAKING_UP), []
    for factor in MAKING_UP:
        weighed.append(factor * some)
        some *= 2 + weighed[-1]
    rates = [block * 2 ** jnp.minimum(steps, early)]
    active: list = [steps < early]
    added, part = [np.full(len(MAKING_UP) + steps.size, -1)], rate * 2 ** (early - doublings)
    if atoms is not None:
        masses = jnp.exp(atoms.log_masses)
        rates += [part * (jnp.exp(atoms.log_rest) + np.tri(atoms.room, k=-1) @ masses)]
        rates += [part * 2 ** jnp.minimum(steps, doublings - early)]
        active += [atoms.present, steps < doublings - early]
        added += [np.arange(atoms.room), np.full(steps.size, -1)]
    log_odds = append(-jnp.log(stack(weighed)), -log_difference(concatenate(rates), 0.0))
    taken, last = concatenate([np.ones(len(MAKING_UP), bool), *active]), -log_difference(rate, 0.0)
    return log_odds, taken, concatenate(added), part, last, doublings <= MAX_DOUBLINGS


@glue(shared=True)
def _multiples(atoms: Atoms, index: Array, rate: Scalar) -> Atoms:
    """The sum of those terms of a Poisson sum that lie on one atom."""
    counts, log_mean = np.arange(float(MAX_ATOMS)), jnp.log(rate) + atoms.log_masses[index]
    masses = larger(counts * log_mean - jnp.exp(log_mean) - gammaln(counts + 1), LOG_ZERO)
    return Atoms(masses, counts * atoms.at[index], counts * atoms.nudge[index], constant(LOG_ZERO))


def poisson_sum(op: Operation, law: Law, rate: Scalar) -> Law:
    """A Poisson number of terms that are never 0, by doubling from a tiny rate.

    The terms on each atom are a Poisson sum of their own. They join as late as their multiples
    have room, which spares the steps before that a jump at every multiple.
    """
    atoms = law.outline.atoms if law.outline.atoms.room > 1 else None
    log_odds, active, added, part, last, suffice = _poisson_steps(rate, law.table.depth, atoms)

    def step(total: Law, row: tuple) -> Law:
        other = total = total.with_odds_of_zero(row[0])
        doubles = constant(True, bool)
        if atoms is not None:
            doubles, own = on_host(row[1]) < 0, _multiples(atoms, jnp.maximum(row[1], 0), part)
            other = total.with_outline(atoms=select(doubles, total.outline.atoms, own))
        return combine(op, total, other, doubles=doubles)

    first = law if atoms is None else law.with_outline(atoms=NO_ATOMS.padded(atoms.room))
    total = op.settle(fold(step, first, (log_odds, added), active))
    return total.with_odds_of_zero(last).spoiled_unless(suffice)


def logarithmic_sum(op: Operation, law: Law, log_q: Scalar) -> Law:
    """k >= 1 copies of a law that is never zero, with probabilities in proportion to q**k / k.

    Among k equal copies the first has the share 1 / k of the sum on average. So this is one copy
    plus a geometric number more, weighted by that share; and the geometric series is the product
    of 1 + (q z)**(2**j).
    """
    log_odds = -log_q * np.repeat(2.0 ** np.arange(1, MAX_BITS + 1), 2)

    def step(state: tuple[Law, Law], row: tuple) -> tuple[Law, Law]:
        (block, total), (odds, doubles) = state, row
        pair = select(doubles, (block, block), (total, block.with_odds_of_zero(odds)))
        new = combine(op, pair[0], pair[1], doubles=doubles)
        return select(doubles, (new, total), (block, new))

    depth = on_host(law.table.depth)
    rows = (log_odds, np.tile([True, False], MAX_BITS))
    _, geometric = fold(step, (law, law.with_odds_of_zero(-log_q)), rows, log_odds < -depth)
    log_rest = log_difference(0.0, log_q)
    total = combine(op, law, op.settle(geometric), log_q - log_rest - jnp.log(-log_rest))
    return total.with_odds_of_zero(jnp.full((), LOG_ZERO, float)).spoiled_unless(
        log_odds[-1] > -depth
    )


def counted_sum(op: Operation, law: Law, log_masses: Float[Array, " counts"]) -> Law:
    """Any count with these masses, by Horner's scheme: after each term, the sum stops or goes on.

    It takes an operation for each count, but asks nothing of the terms.
    """
    log_tails = lax.cumlogsumexp(log_masses, reverse=True)
    log_odds, wanted = log_masses[:-1] - log_tails[1:], on_host(log_tails[1:] > law.table.depth)

    def with_none(total: Law, log_odds: Array) -> Law:
        old, zero = total.outline.atoms, atom_at_zero(log_odds)
        lists = [(old.log_masses + zero.log_rest, old.spots), (zero.log_masses, zero.spots)]
        atoms, lost = gathered(lists, old.log_rest + zero.log_rest, room=old.room)
        return total.with_outline(atoms=atoms).with_error(lost)

    def step(total: Law, log_odds: Array) -> Law:
        return with_none(combine(op, law, total), log_odds)

    # The last count that matters starts the scheme, and the others follow in falling order.
    last = wanted.sum() - 1
    active = wanted & (np.arange(wanted.size) < last)
    total = fold(step, with_none(law, log_odds[jnp.maximum(last, 0)]), log_odds[::-1], active[::-1])
    return op.settle(total).spoiled_unless(~wanted[-1])
