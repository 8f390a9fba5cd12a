"""Sums of a random number of variables."""

from abc import abstractmethod
from dataclasses import replace
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._calculus import moments
from .._calculus.arithmetic import Operation, operation
from .._calculus.law import Law
from .._calculus.outline import NO_ATOM
from .._calculus.repetition import logarithmic_sum, poisson_sum
from .._checks import Domain, require
from .._distributions.base import Distribution
from .._distributions.core import Core
from .._distributions.expsum import ExpSum
from .._distributions.family import Parameter, Parametric
from .._jax.derivatives import off_zero
from .._math.logspace import safe_log
from .._tables.table import TINY_SHARE
from .many import COUNT, repeated
from .options import Interval, build, require_distributions

_STEPS = np.arange(moments.HIGHEST)


class Count(Parametric):
    """A distribution of the number of terms."""

    @abstractmethod
    def _sum(self, op: Operation, law: Law, share: Array) -> Law:
        """The sum, if each term is drawn from the atomless `law` with probability `share`."""

    @abstractmethod
    def _factorial_ratios(self) -> Float[Array, " highest"]:
        """The ratios of successive factorial moments."""


class Poisson(Count):
    """A Poisson count with mean `rate`."""

    rate: Parameter

    def _sum(self, op: Operation, law: Law, share: Array) -> Law:
        return poisson_sum(op, law, self.rate * share)

    def _factorial_ratios(self) -> Array:
        return self.rate * jnp.ones(_STEPS.size)


class NegativeBinomial(Count):
    """A count with mean `mu` and variance `mu + mu**2 / concentration`."""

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
    """The number of successes in `n` trials of probability `p`, where 0 < p <= 1."""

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
            law.with_atom_odds(safe_log(off_zero(1 - p, lambda: TINY_SHARE)) - jnp.log(p)),
            self.n,
        )

    def _factorial_ratios(self) -> Array:
        return self.p * (self.n - jnp.asarray(_STEPS))


def _compound(count: Count, severity: Core) -> Law:
    law = severity._law()
    atom = law.outline.atom
    require(atom.at == 0, "The terms of a compound sum may have an atom only at zero")
    # Terms that are zero only thin the count.
    bare = law._replace(outline=law.outline._replace(atom=NO_ATOM))
    op = replace(operation(True, bare.outline), atoms=True)
    total = count._sum(op, bare, jnp.exp(atom.log_rest))
    exact = moments.of_random_sum(law.moments, safe_log(count._factorial_ratios()))
    return total._replace(moments=exact).spoiled_unless(count._valid() & (atom.at == 0))


def compound(
    count: Count,
    X: Distribution,
    *,
    tol: ArrayLike | None = None,
    max_terms: int | None = None,
    interval: Interval = None,
) -> ExpSum:
    """The sum of `count` independent copies of `X`, such as an aggregate loss.

    The result has an atom at zero: `cdf(0)` is its mass, and `pdf` is the density of the rest.

    Args:
        count: A `Poisson`, `NegativeBinomial` or `Binomial`.
        X: The distribution of one term.
    """
    if not isinstance(count, Count):
        raise TypeError(
            f"count must be a Poisson, NegativeBinomial or Binomial, got {count!r:.80}."
        )
    require_distributions(X=X)
    return build(_compound, [count, X], tol, max_terms, interval)
