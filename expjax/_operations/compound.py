"""Sums of a random number of variables."""

from abc import abstractmethod
from dataclasses import replace
from typing import Any, ClassVar, Unpack

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

from .._calculus import moments
from .._calculus.arithmetic import Operation, operation
from .._calculus.atoms import NO_ATOMS
from .._calculus.law import Law
from .._calculus.repetition import (
    counted_sum,
    logarithmic_sum,
    poisson_sum,
    with_room_for_multiples,
)
from .._checks import Domain, require
from .._distributions.base import Distribution
from .._distributions.core import Core
from .._distributions.family import Parameter, Parametric
from .._distributions.forms import log_unit_gamma
from .._jax.tracing import frozen, is_constant, on_host
from .._math.logspace import LOG_ZERO, larger, log_rising, safe_log
from .._tables.recipes import Reach
from .._tables.support import off_zero
from .grouping import COUNT, repeated
from .options import Options, build, require_distributions

_STEPS = np.arange(moments.HIGHEST)
_AT_MOST_EXPONENTIAL = np.array([[np.inf] * 3, [np.inf, 1.0, 1.0]])
# A sum that has to be taken term by term goes up to this count.
MOST_COUNTED = 1024


class Count(Parametric):
    """A distribution of the number of terms."""

    @abstractmethod
    def _sum(self, op: Operation, law: Law, share: Array) -> Law:
        """The sum, if each term is drawn from `law`, which is never 0, with probability `share`."""

    @abstractmethod
    def _log_masses(self, n: Array) -> Array:
        """The log-probabilities of some whole numbers."""

    def _is_signed(self) -> bool:
        return False

    def _likeliest(self, size: int) -> tuple[Array, Array]:
        """So many whole numbers around the mean, and their log-probabilities."""
        first = jnp.maximum(jnp.round(frozen(self._factorial_ratios())[0]) - size // 2, 0)
        return first + np.arange(size), self._log_masses(first + np.arange(size))

    @abstractmethod
    def _factorial_ratios(self) -> Float[Array, " highest"]:
        """The ratios of successive factorial moments."""


class Poisson(Count):
    """A Poisson count with mean `rate`.

    SciPy's `poisson(rate)`.

    Example:
        >>> print(f"{ej.compound(ej.Poisson(3), ej.Exponential(1)).logcdf(0):.6f}")
        -3.000000
    """

    rate: Parameter

    def _sum(self, op: Operation, law: Law, share: Array) -> Law:
        return poisson_sum(op, law, self.rate * share)

    def _log_masses(self, n: Array) -> Array:
        some = jnp.maximum(n, 1.0)
        return jnp.where(
            n > 0, log_unit_gamma(some, jnp.log(self.rate / some)) - jnp.log(some), -self.rate
        )

    def _factorial_ratios(self) -> Array:
        return self.rate * jnp.ones(_STEPS.size)


class NegativeBinomial(Count):
    """A count with mean `mu` and variance `mu + mu**2 / concentration`.

    SciPy's `nbinom(concentration, concentration / (concentration + mu))`.

    Example:
        >>> print(f"{ej.compound(ej.NegativeBinomial(3, 1), ej.Exponential(1)).cdf(0):.6f}")
        0.250000
    """

    mu: Parameter
    concentration: Parameter

    def _sum(self, op: Operation, law: Law, share: Array) -> Law:
        # It is a Poisson number of clusters of logarithmic size.
        odds = self.mu * share / self.concentration
        cluster = logarithmic_sum(op, law, -jnp.log1p(1 / odds))
        return poisson_sum(op, cluster, self.concentration * jnp.log1p(odds))

    def _log_masses(self, n: Array) -> Array:
        odds, size = self.mu / self.concentration, jnp.asarray(self.concentration)
        return (
            log_rising(size, n) - gammaln(n + 1) - size * jnp.log1p(odds) - n * jnp.log1p(1 / odds)
        )

    def _factorial_ratios(self) -> Array:
        return self.mu * (1 + jnp.asarray(_STEPS) / self.concentration)


class Binomial(Count):
    """The number of successes in `n` trials of probability `p`, where 0 < p <= 1.

    SciPy's `binom(n, p)`.

    Example:
        >>> print(f"{ej.compound(ej.Binomial(2, 0.5), ej.Exponential(1)).cdf(0):.6f}")
        0.250000
    """

    n: Parameter
    p: Parameter
    _domains: ClassVar[dict[str, Domain]] = {
        "n": COUNT,
        "p": Domain("a probability in (0, 1]", lambda p: (p > 0) & (p <= 1)),
    }

    def _sum(self, op: Operation, law: Law, share: Array) -> Law:
        p = self.p * share
        return repeated(
            True,
            law.with_odds_of_zero(safe_log(off_zero(1 - p)) - jnp.log(p)),
            self.n,
        )

    def _log_masses(self, n: Array) -> Array:
        k, trials = jnp.minimum(n, frozen(self.n)), frozen(self.n)
        log_miss = safe_log(off_zero(1 - self.p))
        ways = log_rising(trials - k + 1, k) - gammaln(k + 1)
        return jnp.where(
            n == k, larger(ways + k * jnp.log(self.p) + (trials - k) * log_miss, LOG_ZERO), LOG_ZERO
        )

    def _factorial_ratios(self) -> Array:
        return self.p * (self.n - jnp.asarray(_STEPS))


def _by_doubling(count: Count, law: Law) -> Law:
    atoms = law.outline.atoms
    if atoms.room > 1 or is_constant([on_host(atoms.at)], [0.0]) is False:
        terms = with_room_for_multiples(law).with_odds_of_zero(LOG_ZERO)
        share = jnp.exp(jnp.logaddexp(atoms.log_rest, atoms.log_mass_where(atoms.at != 0)))
    else:
        terms = law.with_outline(atoms=NO_ATOMS).spoiled_unless(on_host(atoms.at)[0] == 0)
        share = jnp.exp(atoms.log_rest)
    # Terms that are zero only thin the count.
    return count._sum(replace(operation(True, terms.outline), atoms=True), terms, share)


def _term_by_term(count: Count, law: Law) -> Law:
    log_masses = count._log_masses(jnp.arange(float(MOST_COUNTED)))
    require(
        ~(on_host(log_masses)[-1] > on_host(law.table.depth))
        & (on_host(log_masses).argmax() < MOST_COUNTED - 1),
        f"For terms that can be negative, this count must stay under {MOST_COUNTED}, even far out "
        "in its tail",
    )
    law = law if law.outline.atoms.are_absent() else with_room_for_multiples(law)
    return counted_sum(replace(operation(True, law.outline), atoms=True), law, log_masses)


def _compound(reach: Reach, count: Count, severity: Core) -> Law:
    law = severity._law(reach)
    terms, (low, high) = (
        replace(law, later_moments=moments.UNKNOWN),
        (law.outline.lowest(), law.outline.highest()),
    )
    # Doubling takes a sum of 0 for one of no terms, and a cluster needs each term's share of it.
    places = on_host(law.outline.atoms.at)
    can_double = (
        low >= 0
        if isinstance(count, NegativeBinomial)
        else ~((places < 0).any() & (places > 0).any())
    )
    if is_constant([can_double], [False]) or (
        severity._is_signed() and not is_constant([can_double], [True])
    ):
        total = _term_by_term(count, terms)
    else:
        total = _by_doubling(count, terms).spoiled_unless(can_double)
    total = total.with_moments(
        moments.of_random_sum, law.later_moments, safe_log(count._factorial_ratios())
    )
    # Even bounded terms give a sum whose tail is only about exponential, if their count is not.
    tails = total.outline.tails
    if not isinstance(count, Binomial):
        reaches = jnp.array([False, high > 0, low < 0])
        tails = jnp.where(reaches, jnp.minimum(tails, _AT_MOST_EXPONENTIAL), tails)
    return total.with_outline(tails=tails).spoiled_unless(count._valid())


def compound(
    count: Count,
    X: Distribution,
    **options: Unpack[Options],
) -> Any:
    """The sum of `count` independent copies of `X`, such as an aggregate loss.

    The result has an atom at zero: `cdf(0)` is its mass, and `pdf` is the density of the rest.

    Args:
        count: A `Poisson`, `NegativeBinomial` or `Binomial`.
        X: The distribution of one term, of any sign.

    Example:
        >>> print(f"{ej.compound(ej.Poisson(3), ej.Gamma(2, 1)).var():.6f}")
        18.000000
    """
    if not isinstance(count, Count):
        raise TypeError(
            f"count must be a Poisson, NegativeBinomial or Binomial, got {count!r:.80}."
        )
    require_distributions(X=X)
    return build("compound", _compound, [count, X], options)
