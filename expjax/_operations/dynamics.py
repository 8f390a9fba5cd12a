"""Distributions as linear systems: delays, renewals and queues."""

from collections.abc import Iterator

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._calculus import given_terms
from .._calculus.atoms import atom_at_zero
from .._calculus.law import Law
from .._calculus.moments import ORDERS, Moments
from .._calculus.outline import Outline, tail_kinds
from .._calculus.queue import BALANCED, balanced_moments, waiting_modes
from .._calculus.renewal import expected_count
from .._calculus.series import DEFAULT_TOL, Settings
from .._checks import Numbers, as_numbers, nan_unless, require, warn_if, whole_number
from .._distributions import statistics
from .._distributions.base import Distribution
from .._distributions.core import Core
from .._distributions.expsum import ExpSum
from .._distributions.inheritance import made_from
from .._distributions.survival_modes import Fitted, fitted_modes
from .._expsums.survival import real_system
from .._jax.batching import at_points, each
from .._jax.control import sizes_to_try
from .._jax.derivatives import has_tangent
from .._jax.pytrees import is_concrete
from .._jax.tracing import constant, frozen, on_host
from .options import build, checked_tol, non_negative_law, require_distributions

# The most states: in eager code, where padding is cut off, and by default under `jit`.
MOST_STATES, TRACED_STATES = 256, 64
# The sums behind renewals and queues: their tolerance, terms, and spare terms for derivatives.
INNER_TOL, INNER_TERMS, INNER_SPARE = constant(1e-12), 192, 192
# What `renewal_function` and `waiting_time` promise.
PROMISED = 1e-7


class StateSpace(eqx.Module):
    """A linear system that unpacks as `A, b, c`, with the density `c @ expm(A * t) @ b`.

    Attributes:
        error: The largest error of its cdf, which is its response to a unit step.
        ok: Whether the parameters are valid and `error` meets the tolerance. Under a derivative,
            there must also be room for twice the states.
        num_states: How many of the states are in use. The rest is padding that stays at 0.

    Example:
        >>> system = ej.state_space(ej.Exponential(2))
        >>> print(np.round(system.A, 8), system.num_states, system.ok)
        [[-2.]] 1 True
    """

    A: Float[Array, "*batch n n"]
    b: Float[Array, "*batch n"]
    c: Float[Array, "*batch n"]
    error: Float[Array, "*batch"]
    ok: Bool[Array, "*batch"]
    num_states: Int[Array, "*batch"]

    def __iter__(self) -> Iterator[Array]:
        return iter((self.A, self.b, self.c))


def _non_negative(**operands: Distribution) -> list[Distribution]:
    require_distributions(**operands)
    return [
        build("approximate", non_negative_law, [X], {}) if X._is_signed() else X
        for X in operands.values()
    ]


def _why_it_missed(X: Distribution) -> str:
    outline = each(lambda one: one._outline(), frozen(X))
    if np.any(outline.atoms.exist):
        return "X has an atom, which no such system has."
    if np.any(each(lambda one: one._outline().has_edges(), frozen(X))):
        return "The density has an edge or a kink, which no sum of exponentials can follow."
    return "Either max_terms is too small, or the law is so narrow that its terms cancel."


def state_space(
    X: Distribution, *, tol: ArrayLike | None = None, max_terms: int | None = None
) -> StateSpace:
    """Real and stable `A, b, c` with the density `c @ expm(A * t) @ b`, in few states.

    So `z' = A @ z + b * u(t)` has the output `c @ z`, which is the input delayed by `X`. A fixed
    delay is refused. A law with an edge or an atom, or a narrow one, misses `tol`: then eager code
    warns, and `ok` is false.

    Args:
        X: A non-negative distribution.
        tol: The bound on the error of the cdf; 1e-10 by default. A larger one gives fewer states,
            and a system that is less stiff.
        max_terms: The most states, up to 256. Under `jit` and `vmap` it is their number, 64 by
            default, and the padding is as slow as the slowest state. Derivatives are in `c`. They
            use the padding, and need room for twice the states that `tol` needs.

    Example:
        >>> A, b, c = ej.state_space(ej.Gamma(2.5, 1), tol=1e-6)
        >>> print(f"{c @ jnp.linalg.matrix_power(jnp.linalg.inv(A), 2) @ b:.4f}")  # The mean.
        2.5000
    """
    (X,) = _non_negative(X=X)
    goal, is_reachable = checked_tol(DEFAULT_TOL if tol is None else tol)
    size = sizes_to_try(MOST_STATES, MOST_STATES, TRACED_STATES, frozen((X, goal)))[0]
    size = size if max_terms is None else whole_number("max_terms", max_terms, MOST_STATES)

    def system(one: Core) -> StateSpace:
        delay = one._outline().lowest()
        require(
            ~(delay > 0),
            lambda: (
                f"X is never under {delay:g}, and no such system has a fixed delay. Take "
                f"state_space(X - {delay:g}), and delay its input by {delay:g}"
            ),
        )
        fitted, valid = fitted_modes(one, goal, size), one._valid() & is_reachable & ~(delay > 0)
        A, b, c, count = real_system(fitted.modes, size=size)
        error = jnp.hypot(fitted.error, one._table_error()) + jnp.exp(
            one._outline().atoms.log_mass_where(one._outline().atoms.at == 0)
        )
        error = frozen(nan_unless(valid, error))
        is_cramped = has_tangent(c).any() & (2 * fitted.num_terms > size)
        return StateSpace(A, b, nan_unless(valid, c), error, (error <= goal) & ~is_cramped, count)

    result = each(system, X, heavy=is_concrete(goal))
    warn_if(
        on_host(result.error) > on_host(goal),
        lambda: (
            f"The state space missed tol={on_host(goal):.1e}: the error of its cdf is "
            f"{np.nanmax(result.error):.1e}. {_why_it_missed(X)}"
        ),
        X,
    )
    warn_if(
        ~on_host(result.ok) & (on_host(result.error) <= on_host(goal)),
        lambda: (
            f"The derivative of this state space lacks digits: max_terms={size} leaves no room for "
            "twice the states that tol needs. Raise one of the two."
        ),
    )
    count = on_host(result.num_states)
    if not is_concrete(count) or not count.size:
        return result
    n = max(int(count.max()), 1)
    return StateSpace(
        result.A[..., :n, :n],
        result.b[..., :n],
        result.c[..., :n],
        result.error,
        result.ok,
        result.num_states,
    )


def _keeping_the_mean(one: Core) -> tuple[Fitted, Array]:
    """The sum for a renewal or a queue, and the mean, which may be infinite."""
    mean = frozen(statistics.moment(one, constant([1.0]))[0][0])
    fitted = fitted_modes(one, INNER_TOL, INNER_TERMS, INNER_SPARE, mean)
    return fitted._replace(error=jnp.hypot(fitted.error, frozen(one._table_error()))), mean


def renewal_function(X: Distribution, t: Numbers) -> Float[Array, "..."]:
    """The expected number of renewals up to the time `t`, with independent gaps like `X`.

    The error is under 1e-7 of `1 + result`. Where that cannot be vouched for, as for a gap with an
    edge or a very narrow one, the result is NaN and eager code warns.

    Example:
        >>> print(f"{ej.renewal_function(ej.Gamma(2, 2), 10.0):.6f}")  # t - 1/4 for large t
        9.750000
    """
    (X,), times = _non_negative(X=X), as_numbers("t", t)

    def count(one: Core, t: Array) -> tuple[Array, Array]:
        (fitted, mean), inside = _keeping_the_mean(one), (t > 0) & (t < np.inf)
        value, error = expected_count(fitted.modes, jnp.where(inside, t, 1.0))
        # An error in S counts for each renewal; only in a finite mean does it stop adding up.
        error = error / (1 + value) + fitted.error * jnp.minimum(
            1 + value, jnp.where(mean < np.inf, 1 + jnp.log(2 + value), np.inf)
        )
        at_zero = jnp.expm1(-one._probability(constant([0.0]), above=True, log=True)[0])
        value = jnp.where(inside, value, jnp.where(t == 0, at_zero, jnp.maximum(frozen(t), 0.0)))
        missed = inside & ~(frozen(error) <= PROMISED) & one._valid()
        return nan_unless(one._valid() & ~missed, value), missed

    value, missed = at_points(count, X, times)
    warn_if(
        missed,
        lambda: (
            f"The renewal function is NaN where its error may pass {PROMISED:g}. No sum of "
            f"exponentials follows a gap that has an edge or an atom off zero, or is very narrow."
        ),
    )
    return value


def _wait(arrival: Core, service: Core) -> ExpSum:
    (gaps, gap), (work, mean) = _keeping_the_mean(arrival), _keeping_the_mean(service)
    load = on_host(mean / gap)
    require(
        ~(load >= 1),
        "The load, which is the mean service over the mean interarrival time, must be below 1",
        load,
    )
    modes, error = waiting_modes(gaps.modes, work.modes, work.count)
    error += jnp.hypot(gaps.error, work.error) / (1 - load)
    busy = modes.masses.real.sum()
    weights = modes.masses * modes.rates / busy
    law = given_terms.from_terms(constant(1.0), weights, modes.rates, frozen(error / busy))[0]
    # The wait's tail is the integral of the service's, or else exponential.
    index, order = service._outline().tails[:, 1]
    outline = Outline(
        tail_kinds(1.0, index - 1, 0.0, jnp.minimum(order, 1.0)),
        atoms=atom_at_zero(jnp.log1p(-busy) - jnp.log(busy)),
    )
    table = law.table._replace(error=frozen(jnp.hypot(busy * law.table.error, error)))
    k = jnp.where((ORDERS > 0) & (ORDERS % 1 == 0), ORDERS, 1.0)
    raw = (
        modes.masses[None]
        * jnp.exp(gammaln(k + 1)[:, None] - k[:, None] * jnp.log(modes.rates)[None])
    ).real.sum(axis=1)
    known = (k == ORDERS) & (
        error * jnp.maximum(work.reach, jnp.exp(frozen(table.edges[-1]))) ** k < PROMISED * raw
    )
    orders = constant(np.arange(1.0, BALANCED + 2))
    own, converged = statistics.moment(service, orders)
    exist = converged & (frozen(own) < np.inf)
    balanced, sizes = balanced_moments(gaps.modes, work.modes, modes, jnp.where(exist, own, 1.0))
    place = np.clip(ORDERS.astype(int) - 1, 0, BALANCED - 1)
    is_good = (jnp.cumsum(~exist)[1:] == 0) & (error * sizes < PROMISED * frozen(balanced))
    is_good = is_good[place] & (place + 1 == ORDERS)
    raw, known = jnp.where(is_good, balanced[place], raw), known | is_good
    moments = Moments(jnp.log(jnp.where(known, raw, 1.0)), known | (ORDERS == 0))
    valid = arrival._valid() & service._valid() & (load < 1)
    return ExpSum._of(Law(outline, table, moments, valid), Settings(tol=constant(PROMISED)))


def waiting_time(interarrival: Distribution, service: Distribution) -> ExpSum:
    """The stationary wait before service in a queue with one server, with its atom at zero.

    Its `sf` is also the probability of ruin, at that initial capital, of an insurer with the claims
    `service` and the premiums `interarrival` between them. Probabilities have an absolute error
    under 1e-7, or else `table_ok` is false; `covers` says how far the tail has digits.

    Example:
        >>> W = ej.waiting_time(ej.Exponential(0.8), ej.Exponential(1))
        >>> print(f"{W.cdf(0):.6f} {W.mean():.5f}")
        0.200000 4.00000
    """
    operands = _non_negative(interarrival=interarrival, service=service)
    result = each(_wait, *operands, heavy=True)
    result._warn_of_poor_table("waiting_time")
    return made_from(result, interarrival, service)
