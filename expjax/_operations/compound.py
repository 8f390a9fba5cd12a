"""Sums of a random number of variables."""

from abc import abstractmethod
from dataclasses import replace
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._calculus import moments
from .._calculus.arithmetic import Operation, operation
from .._calculus.atoms import NO_ATOMS
from .._calculus.law import Law
from .._calculus.repetition import logarithmic_sum, poisson_sum, with_room_for_multiples
from .._checks import Domain
from .._distributions.base import Distribution
from .._distributions.core import Core
from .._distributions.expsum import ExpSum
from .._distributions.family import Parameter, Parametric
from .._jax.derivatives import off_zero
from .._jax.tracing import is_constant, on_host
from .._math.logspace import LOG_ZERO, safe_log
from .._tables.recipes import TINY_SHARE, Reach
from .grouping import COUNT, repeated
from .options import Interval, Options, build, require_distributions

_STEPS = np.arange(moments.HIGHEST)
_AT_MOST_EXPONENTIAL = np.array([[np.inf, np.inf], [np.inf, 1.0]])


class Count(Parametric):
    """A distribution of the number of terms."""

    @abstractmethod
    def _sum(self, op: Operation, law: Law, share: Array) -> Law:
        """The sum, if each term is drawn from `law`, which is never 0, with probability `share`."""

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
            law.with_odds_of_zero(safe_log(off_zero(1 - p, lambda: TINY_SHARE)) - jnp.log(p)),
            self.n,
        )

    def _factorial_ratios(self) -> Array:
        return self.p * (self.n - jnp.asarray(_STEPS))


def _compound(reach: Reach, count: Count, severity: Core) -> Law:
    law = severity._law(reach)
    atoms = law.outline.atoms
    if atoms.room > 1 or is_constant([on_host(atoms.at)], [0.0]) is False:
        terms = with_room_for_multiples(law).with_odds_of_zero(LOG_ZERO)
        share = jnp.exp(jnp.logaddexp(atoms.log_rest, atoms.log_mass_where(atoms.at > 0)))
    else:
        terms = law.with_outline(atoms=NO_ATOMS).spoiled_unless(on_host(atoms.at)[0] == 0)
        share = jnp.exp(atoms.log_rest)
    terms = replace(terms, later_moments=moments.UNKNOWN)
    # Terms that are zero only thin the count.
    total = count._sum(replace(operation(True, terms.outline), atoms=True), terms, share)
    total = total.with_moments(
        moments.of_random_sum, law.later_moments, safe_log(count._factorial_ratios())
    )
    # Even bounded terms give a sum whose tail is only about exponential, if their count is not.
    tails = total.outline.tails
    tails = tails if isinstance(count, Binomial) else jnp.minimum(tails, _AT_MOST_EXPONENTIAL)
    return total.with_outline(tails=tails).spoiled_unless(count._valid())


def compound(
    count: Count,
    X: Distribution,
    *,
    tol: ArrayLike | None = None,
    max_terms: int | None = None,
    interval: Interval = None,
    tail: ArrayLike | None = None,
) -> ExpSum:
    """The sum of `count` independent copies of `X`, such as an aggregate loss.

    The result has an atom at zero: `cdf(0)` is its mass, and `pdf` is the density of the rest.

    Args:
        count: A `Poisson`, `NegativeBinomial` or `Binomial`.
        X: The distribution of one term.

    Example:
        >>> print(f"{ej.compound(ej.Poisson(3), ej.Gamma(2, 1)).var():.6f}")
        18.000000
    """
    if not isinstance(count, Count):
        raise TypeError(
            f"count must be a Poisson, NegativeBinomial or Binomial, got {count!r:.80}."
        )
    require_distributions(X=X)
    return build(_compound, [count, X], Options(tol, max_terms, interval, tail))
