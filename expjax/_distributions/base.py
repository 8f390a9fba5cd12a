"""The methods and operators that every distribution has."""

from collections.abc import Callable
from functools import partial, reduce
from operator import and_
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, PRNGKeyArray

from .._calculus import expectation
from .._checks import PROBABILITY, REAL, Numbers, as_numbers, nan_unless, require
from .._jax.batching import at_points, each
from .._jax.kernels import at_padded_points
from .._jax.tracing import constant, on_device, on_host, where_constant
from . import statistics
from .core import Core, integral, pointwise
from .intervals import mass_below_shortest

Values = Float[Array, "..."]
PerElement = Float[Array, "*batch"]


def _operators() -> ModuleType:
    # This import points upwards: operators build results, which are distributions.
    from .._operations import operators

    return operators


class Distribution(Core):
    """The distribution of a random variable, or a batch of them, as a pytree.

    Arguments take any array shape and broadcast against `batch_shape`. The operators `+`, `-`,
    `*` and `/` take numbers, arrays and distributions, which they treat as independent. There are
    also `-X`, `abs(X)`, `X ** p` and `c ** X`, and NumPy's functions such as `np.sin(X)`.

    Example:
        >>> Z = ej.Exponential(1) - ej.Exponential(1)  # A Laplace variable.
        >>> print(f"{Z.pdf(0):.6f} {Z.var():.6f}")
        0.500000 2.000000
    """

    @property
    def positive(self) -> Any:
        """The `ExpSum` of the variable given that it is positive, which has the chance `sf(0)`."""
        return _operators().given_sign(self, 1)

    @property
    def negative(self) -> Any:
        """That of minus the variable, given that it is negative."""
        return _operators().given_sign(self, -1)

    @property
    def error(self) -> PerElement:
        """The estimated error, in the measure of `tol`. NaN for invalid parameters."""
        return on_device(each(lambda one: one._error(), self._fitted()))

    @property
    def table_error(self) -> PerElement:
        """The part of `error` that reaches probabilities, likelihoods and further operations.

        It stays small where only the exponential sum misses, as at a kink, and needs no fit.
        """
        return on_device(each(lambda one: one._for_any_sign()._table_error(), self))

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        """Whether the parameters are valid and `error` meets the tolerance."""
        return on_device(each(lambda one: one._error() <= one._tol(), self._fitted()))

    @property
    def table_ok(self) -> Bool[Array, "*batch"]:
        """Whether the parameters are valid and `table_error` meets the tolerance. It needs no fit.

        This is the flag for everything but the terms of the sum.
        """
        return on_device(each(lambda one: one._for_any_sign()._table_ok(), self))

    def _tables_are_ok(self) -> Bool[Array, ""]:
        """Those of all the results in a batch. It makes no table for a formula."""
        return reduce(and_, [one.table_ok.all() for one in self._results()], constant(True, bool))

    def covers(self, x: Numbers) -> Bool[Array, "..."]:
        """Whether the promises hold at `x`, for the density and for both tails.

        It is false far out in a tail, deep in a valley between peaks, and where `table_ok` is.
        Eager queries warn there; under `jit` this is the way to know.
        """

        def covered(one: Core, x: Array) -> Array:
            sides = [one._probability(x, above=above, log=True)[1] for above in (False, True)]
            return sides[0] & sides[1] & one._covers_density(x) & one._table_ok() & ~jnp.isnan(x)

        def padded(one: Core, x: Array) -> Array:
            return at_padded_points(partial(covered, one._for_any_sign()), x)

        return on_device(at_points(padded, self, as_numbers("x", x)))

    def pdf(self, x: Numbers) -> Values:
        """The density. It leaves out an atom, and so integrates to one minus the atom's mass."""
        return pointwise(lambda one, x: one._logpdf(x, log=False), self, as_numbers("x", x))

    def logpdf(self, x: Numbers) -> Values:
        """The logarithm of `pdf`, accurate in both tails."""
        return pointwise(lambda one, x: one._logpdf(x), self, as_numbers("x", x))

    def log_prob(self, x: Numbers) -> Values:
        """The log-likelihood of an observation: `logpdf`, but the log of its mass on an atom."""

        return pointwise(lambda one, x: one._log_prob(x), self, as_numbers("x", x))

    def _side(self, x: Numbers, **kind: bool) -> Values:
        return pointwise(lambda one, x: one._probability(x, **kind), self, as_numbers("x", x))

    def cdf(self, x: Numbers) -> Values:
        """P(X <= x)."""
        return self._side(x, above=False, log=False)

    def logcdf(self, x: Numbers) -> Values:
        """log P(X <= x)."""
        return self._side(x, above=False, log=True)

    def sf(self, x: Numbers) -> Values:
        """P(X > x), with relative accuracy where it is small."""
        return self._side(x, above=True, log=False)

    def logsf(self, x: Numbers) -> Values:
        """log P(X > x)."""
        return self._side(x, above=True, log=True)

    def _inverse(self, p: Numbers, *, above: bool) -> Values:
        p = PROBABILITY.checked("p", p)
        return pointwise(lambda one, p: one._quantile(p, above=above), self, p, "p")

    def ppf(self, p: Numbers) -> Values:
        """The quantile, or value at risk: the least x with `cdf(x) >= p`."""
        return self._inverse(p, above=False)

    def isf(self, p: Numbers) -> Values:
        """The least x with `sf(x) <= p`."""
        return self._inverse(p, above=True)

    def interval(self, p: Numbers, shortest: bool = False) -> tuple[Values, Values]:
        """The two ends of an interval with the probability `p`.

        It leaves equal masses on both sides, as in SciPy, or else is the `shortest` of all.
        """
        p = PROBABILITY.checked("p", p)
        below = pointwise(mass_below_shortest, self, p, "p") if shortest else (1 - p) / 2
        above = where_constant(on_host(below) > 1 - on_host(p), 0.0, 1 - p - below)
        return self.ppf(below), self.isf(above)

    def hazard(self, x: Numbers) -> Values:
        """`pdf(x) / sf(x)`."""
        return pointwise(statistics.hazard, self, as_numbers("x", x))

    def sample(self, key: PRNGKeyArray, shape: int | tuple[int, ...] = ()) -> Values:
        """Draws of shape `shape + batch_shape`, by inversion, so that they have derivatives."""
        shape = (*np.atleast_1d(shape).astype(int).tolist(), *self.batch_shape)
        return self.ppf(jax.random.uniform(key, shape, float, minval=np.finfo(float).eps / 4))

    def moment(self, k: Numbers) -> Values:
        """E[X**k]; `inf` if it does not exist, or NaN if infinities of both signs meet.

        `k` is any real number, or a whole one if X can be negative.
        """
        k = REAL.checked("k", k)
        value = integral("The moment", statistics.moment, self, x=k)
        return nan_unless(REAL.contains(on_host(k)), value)

    def mean(self) -> PerElement:
        """E[X]."""
        return self.moment(1)

    def var(self) -> PerElement:
        """The variance."""
        return integral("The variance", partial(statistics.deviation, power=2), self)

    def std(self) -> PerElement:
        """The standard deviation."""
        return integral("The variance", partial(statistics.deviation, power=1), self)

    def skewness(self) -> PerElement:
        """The third standardised moment: `inf` without a third moment, NaN without a variance."""
        return integral("The skewness", partial(statistics.standardised, order=3), self)

    def kurtosis(self) -> PerElement:
        """The excess kurtosis, as in SciPy: 0 for a normal law. `inf` and NaN as for `skewness`."""
        return integral("The kurtosis", partial(statistics.standardised, order=4), self) - 3

    def median(self) -> PerElement:
        """`ppf(0.5)`."""
        return self.ppf(0.5)

    def mode(self) -> PerElement:
        """Where `pdf` is highest, which may be an edge of the support. An atom does not count."""
        return integral("The mode", statistics.mode, self)

    def entropy(self) -> PerElement:
        """The differential entropy in nats. A distribution with an atom has none."""
        return integral("The entropy", statistics.entropy, self)

    def expect(self, u: Callable[[Array], Any], points: Numbers = ()) -> Inexact[Array, "..."]:
        """E[u(X)], by adaptive quadrature to about 1e-10 of E|u(X)|.

        Args:
            u: A JAX function of one number. It may return an array, and close over parameters.
            points: Where `u` has kinks or jumps. Without it, a derivative that moves a jump is NaN.

        Returns:
            NaN, with a warning in eager code, if the integral diverges or does not converge.
        """
        if not callable(u):
            raise TypeError(f"u must be a function of one number, got {u!r:.80}.")
        breaks = as_numbers("points", points).ravel()
        most = expectation.MAX_POINTS
        require(breaks.size <= most, f"points takes at most {most} entries, got {breaks.size}")
        return integral("E[u(X)]", lambda one: statistics.expect(one, u, breaks), self)

    def laplace(self, s: Numbers) -> Inexact[Array, "..."]:
        """E[exp(-s X)] for real or complex `s`; NaN and a warning where it diverges."""
        s = as_numbers("s", s, allow_complex=True)
        return integral("The Laplace transform", statistics.laplace, self, x=s)

    def stop_loss(self, retention: Numbers) -> Values:
        """The stop-loss premium E[max(X - retention, 0)]."""
        levels = as_numbers("retention", retention)
        return integral("The stop-loss premium", statistics.stop_loss, self, x=levels)

    def limited_mean(self, limit: Numbers) -> Values:
        """The limited expected value E[min(X, limit)]."""
        levels = as_numbers("limit", limit)
        return integral("The limited mean", statistics.limited_mean, self, x=levels)

    def tail_value_at_risk(self, p: Numbers) -> Values:
        """The mean of the worst share `1 - p` of outcomes, also called expected shortfall."""
        p = PROBABILITY.checked("p", p)
        return integral("The tail value at risk", statistics.tail_value_at_risk, self, x=p)

    def _repr_png_(self) -> bytes | None:
        """What a notebook shows, if Matplotlib is present."""
        from .._apps.plotting import thumbnail

        return thumbnail(self)

    def __array_ufunc__(self, *args: Any, **kwargs: Any) -> Any:
        from .._operations.functions import apply_ufunc

        return apply_ufunc(*args, **kwargs)

    def __add__(self, other: Any) -> Any:
        return _operators().plus(self, other)

    def __mul__(self, other: Any) -> Any:
        return _operators().times(self, other)

    def __truediv__(self, other: Any) -> Any:
        return _operators().over(self, other)

    def __rtruediv__(self, other: Any) -> Any:
        return _operators().under(self, other)

    def __pow__(self, exponent: Numbers) -> Any:
        return _operators().to_the(self, exponent)

    def __rpow__(self, base: Numbers) -> Any:
        return _operators().as_exponent(self, base)

    def __sub__(self, other: Any) -> Any:
        return _operators().minus(self, other)

    def __rsub__(self, other: Any) -> Any:
        return _operators().plus(-self, other)

    def __neg__(self) -> Any:
        return _operators().times(self, -1.0)

    def __abs__(self) -> Any:
        return _operators().magnitude(self)

    __radd__ = __add__
    __rmul__ = __mul__
