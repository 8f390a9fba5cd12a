"""Sums and products of many variables, a fixed or a random number of them.

Only sums of positive terms are used, never a transform, so the tails keep relative accuracy.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from .._jax.control import fold, select
from .._jax.joining import append, stack
from .._jax.kernels import glue
from .._jax.tracing import constant, on_host
from .._math.logspace import LOG_ZERO, log_difference
from .._tables.support import Scalar
from .._tables.table import least_trusted
from .._tables.tabulation import GROWN_CAPACITY
from .arithmetic import Operation, combine
from .atoms import MAX_ATOMS
from .law import Law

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


def with_room_for_multiples(law: Law) -> Law:
    """Sums of copies have an atom and a jump at every multiple of the atoms' places."""
    return law.with_room(max(law.source.capacity, GROWN_CAPACITY), MAX_ATOMS)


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
def _poisson_steps(rate: Scalar, depth: Array) -> tuple[Array, Array, Array, Array]:
    """The log-odds of no term before each step, which steps are taken, the log-odds at the end,
    and whether the steps suffice."""
    # The count whose tail is as thin as the table is trusted, by Bernstein's inequality.
    thinness, mean = -least_trusted(depth), lax.stop_gradient(rate)
    most = mean + jnp.sqrt(2 * thinness * mean) + thinness / 2
    excess = BLOCK_ORDER * jnp.log2(most) + np.log2(BLOCK_ERROR / POISSON_ERROR)
    doublings = jnp.ceil(excess / (BLOCK_ORDER - 1))
    block = rate / 2**doublings
    some, weighed = block / 2 ** len(MAKING_UP), []
    for factor in MAKING_UP:
        weighed.append(factor * some)
        some *= 2 + weighed[-1]
    steps = np.arange(MAX_DOUBLINGS)
    rates = block * 2 ** jnp.minimum(steps, doublings)
    log_odds = append(-jnp.log(stack(weighed)), -log_difference(rates, 0.0))
    active = append(np.ones(len(MAKING_UP), bool), steps < doublings)
    return log_odds, active, -log_difference(rate, 0.0), doublings <= MAX_DOUBLINGS


def poisson_sum(op: Operation, law: Law, rate: Scalar) -> Law:
    """A Poisson number of terms that are never 0, by doubling from a tiny rate."""
    log_odds, active, last_odds, suffice = _poisson_steps(rate, law.table.depth)

    def double(total: Law, log_odds: Array) -> Law:
        total = total.with_odds_of_zero(log_odds)
        return combine(op, total, total, doubles=constant(True, bool))

    total = op.settle(fold(double, law, log_odds, active))
    return total.with_odds_of_zero(last_odds).spoiled_unless(suffice)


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
