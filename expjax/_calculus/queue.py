"""The stationary wait in a single-server queue, from exponential sums for its two times.

With the transforms A and B of those times, 1 - A(-s) B(s) is a product of two factors, one for
each half-plane (Wiener and Hopf). That for the left, 1 - H(s), has the service's poles, and the
wait has the transform (1 - H(0)) / (1 - H(s)). So its exponents are the roots of 1 - H.
"""

from math import comb, factorial

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from .._expsums.survival import Modes
from .._expsums.weights import ridge_solve
from .._jax import loops
from .._jax.control import undifferentiated
from .._jax.derivatives import has_tangent
from .._jax.joining import append, concatenate, stack
from .._jax.kernels import glue, kernel
from .._jax.tracing import frozen

# Points on the imaginary axis, even in the logarithm, which reach this far past all the rates.
FREQUENCIES, MARGIN = 4096, 30.0
# The wait is fitted at this many of them and checked between them, within this smaller margin.
FITTED, FIT_MARGIN = 1536, 6.0
# Aberth's iteration ends after this many steps, or when no root moves by this share.
MOST_STEPS, SETTLED = 150, 1e-12
# Its start is a turn of the poles by this factor, which takes real ones off their axis.
_TURN = 0.9 * np.exp(0.3j)
# The columns of the least-squares problem for the wait.
COLUMNS = 512
# For a derivative, copies of the roots on both sides, this share away, stand for moving them.
NUDGE = 1e-3
# So many moments, which reach the kurtosis, also follow from the balance of the queue.
BALANCED = 4


def _frequencies(rates: Array, margin: float, count: int) -> tuple[Complex[Array, " n"], Array]:
    sizes = jnp.log(jnp.abs(rates))
    logs = jnp.linspace(sizes.min() - margin, sizes.max() + margin, count)
    return 1j * jnp.exp(logs), logs[1] - logs[0]


def _ladder_heights(arrivals: Modes, service: Modes) -> Modes:
    """The tail of the defective law of the rises to a new maximum, whose transform is H."""
    rates = service.rates
    z, step = _frequencies(append(arrivals.rates, rates), MARGIN, FREQUENCIES)
    a, b, pivot = arrivals.transform(-z), service.transform(z), frozen(1 / arrivals.mean)
    # (1 - A(-z) B(z)) / -z, with a factor that makes it tend to a constant at both ends.
    ratio = (a - b - z * a * b) * (pivot - z)
    logs = jnp.log(ratio / ratio[-1].real)
    logs = lax.complex(logs.real, jnp.unwrap(logs.imag))
    kernels = [1 / (rates[:, None] + point[None, :]) for point in (z, -z)]
    # Cauchy's integral gives the factor for the right half-plane, at -rate.
    cauchy = kernels[0] @ (logs * z.imag) + kernels[1] @ (logs.conj() * z.imag)
    right = jnp.exp(cauchy * step / (2 * np.pi)) * ratio[-1].real
    return service._replace(
        masses=service.masses
        * (1 - rates * arrivals.transform(rates))
        * (pivot + rates)
        / (rates * right)
    )


@undifferentiated
def _roots(ladder: Modes) -> tuple[Array, Array]:
    """The rates at which 1 - H vanishes, by Aberth's iteration, and which entries are real ones."""
    used = np.arange(ladder.rates.size) < ladder.count
    paired = used & (ladder.rates.imag != 0)
    residues = jnp.where(paired, 0.5, 1.0) * ladder.masses * ladder.rates
    order = jnp.argsort(~append(used, paired))[: used.size]
    live = append(used, paired)[order]
    poles, residues = (append(v, v.conj())[order] for v in (ladder.rates, residues))
    others = live[None, :] & ~np.eye(live.size, dtype=bool)

    def step(state: tuple) -> tuple:
        roots, _, number = state
        inverse = jnp.where(live[None, :], 1 / (roots[:, None] - poles[None, :]), 0.0)
        value, slope = 1 + inverse @ residues, -(inverse**2) @ residues
        repulsion = jnp.where(others, 1 / (roots[:, None] - roots[None, :]), 0.0).sum(axis=1)
        change = value / (slope + value * (inverse.sum(axis=1) - repulsion))
        change = jnp.where(live & jnp.isfinite(change), change, 0.0)
        return roots - change, jnp.max(jnp.abs(change / roots)), number + 1

    def unsettled(state: tuple) -> Array:
        return (state[1] > SETTLED) & (state[2] < MOST_STEPS)

    return loops.while_loop(unsettled, step, (poles * _TURN, jnp.ones(()), 0))[0], live


@kernel()
def waiting_modes(arrivals: Modes, service: Modes, own: Array) -> tuple[Modes, Float[Array, ""]]:
    """The survival function of the wait, and the error of this step.

    `own` counts the terms of `service` that are not spare ones for a derivative.
    """
    ladder = _ladder_heights(arrivals, service)
    roots, live = _roots(ladder._replace(count=own))
    roots = lax.complex(
        jnp.abs(roots.real), jnp.where(jnp.abs(roots.imag) < 1e-7 * jnp.abs(roots), 0.0, roots.imag)
    )
    live &= roots.imag >= 0
    slots = np.arange(service.rates.size)
    is_moving = has_tangent(ladder.masses.real).any()
    rates = concatenate([roots, roots * (1 - NUDGE), roots * (1 + NUDGE), service.rates])
    wanted = concatenate(
        [live, live & is_moving, live & is_moving, (slots >= own) & (slots < service.count)]
    )
    # A pair has a column for each part of its mass.
    wanted, rates = append(wanted, wanted & (rates.imag != 0)), jnp.tile(rates, 2)
    order = jnp.argsort(jnp.where(wanted, np.arange(rates.size) % (rates.size // 2), rates.size))[
        :COLUMNS
    ]
    units = jnp.where(order < rates.size // 2, 1.0, 1j) * wanted[order]
    rates = jnp.where(wanted[order], rates[order], rates[order[0]])
    s, _ = _frequencies(rates, FIT_MARGIN, FITTED)
    columns = (
        s[:, None]
        * sum(
            u[None] / (s[:, None] + r[None])
            for u, r in ((units, rates), (units.conj(), rates.conj()))
        )
        / 2
    )
    # 1 - W(s), where 1 - H(s) is the chance of no rise plus s times the transform of the tail.
    never, rest = 1 - ladder.masses.real.sum(), s * ladder.transform(s)
    values = rest / (never + rest)
    matrix, wanted_values = (concatenate([v[::2].real, v[::2].imag]) for v in (columns, values))
    sizes = ridge_solve(matrix, wanted_values, linear=True)
    error = jnp.max(jnp.abs(columns @ sizes - values))
    return Modes(units * sizes, rates, jnp.minimum(wanted.sum(), COLUMNS)), frozen(error)


@glue()
def balanced_moments(arrivals: Modes, service: Modes, wait: Modes, own: Array) -> tuple:
    """The first moments of the wait, and the sizes of the terms that cancel in each.

    The next wait less the idle time is this wait plus a service less a gap. So they follow from the
    service's `own` moments, however heavy its tail, and those of the idle time.
    """
    rates, orders = arrivals.rates, np.arange(1, BALANCED + 2)
    powers = [factorial(n) * arrivals.masses / rates**n for n in orders.tolist()]
    is_over = (1 - rates * wait.transform(rates)) * (1 - rates * service.transform(rates))
    gaps = [1.0, *((-1) ** n * own.real.sum() for n, own in enumerate(powers, 1))]
    work = [1.0, *own]
    steps = [
        sum(comb(n, j) * work[j] * gaps[n - j] for j in range(n + 1)) for n in range(len(work))
    ]
    idle = [(power * is_over).real.sum() for power in powers]
    moments, sizes = [1.0], []
    for n in orders[1:].tolist():
        # The mean idle time is known exactly.
        terms = [(-1) ** n * idle[n - 1] * -steps[1] / idle[0]]
        terms += [-comb(n, j) * moments[j] * steps[n - j] for j in range(n - 1)]
        moments.append(sum(terms) / (n * steps[1]))
        sizes.append(jnp.abs(terms[0] / (n * steps[1])))
    return stack(moments[1:]), frozen(stack(sizes))
