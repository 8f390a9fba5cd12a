"""Families with an edge or an atom. Parameters are positive unless stated."""

from typing import Any, ClassVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Bool

from .._calculus.atoms import Atoms, atom_at_zero
from .._calculus.moments import Moments
from .._calculus.outline import TailKinds, tail_kinds
from .._checks import NON_NEGATIVE, REAL, Domain, require
from .._jax.derivatives import off_zero
from .._jax.tracing import constant, is_constant, on_host
from .._math.logspace import expm1, log_difference, log_rising, safe_log, soft_cap
from .._tables.recipes import TINY_SHARE
from .._tables.support import FULL, Scalar, Support
from .base import Distribution
from .core import Core
from .family import Family, Parameter
from .forms import MAX_EXPONENT, GammaRatio, exact, log_poisson_gamma
from .signed import Signed, SignedIfNegative, hides_its_sign, is_known_negative, moved
from .view import ONE, Side, View

# Below this, the few terms of a series that are used here are exact to rounding.
SMALL_ARGUMENT = 1e-4


class Beta(GammaRatio):
    """Density proportional to `x**(a - 1) * (1 - x)**(b - 1)` on (0, 1).

    SciPy's `beta(a, b)`.

    Example:
        >>> print(f"{ej.Beta(2, 6).mean():.6f}")
        0.250000
    """

    a: Parameter
    b: Parameter

    def _form(self) -> tuple:
        return self.a, self.b, 1.0, 0.0

    def _tails(self) -> TailKinds:
        return tail_kinds(self.a, np.inf, 0.0, np.inf)

    def _support(self) -> Support:
        return Support(FULL.low, constant(1.0))

    def _log_moment(self, k: Array) -> Moments:
        return exact(log_rising(self.a, k) - log_rising(self.a + self.b, k))


class _Bounded(GammaRatio, metaclass=SignedIfNegative):
    """A family from `low` to `high`. Below 0 it is a shift of the one that starts at 0."""

    low: eqx.AbstractVar[Parameter]
    high: eqx.AbstractVar[Parameter]

    @classmethod
    def _shifted(cls, **given: Any) -> Distribution | None:
        low = REAL.checked(f"{cls.__name__}'s low", given["low"])
        if not is_known_negative(low):
            return None
        rest = {
            n: REAL.checked(f"{cls.__name__}'s {n}", v) - low
            for n, v in given.items()
            if n != "low"
        }
        require(
            on_host(rest["high"]) > 0, f"{cls.__name__}'s high must be above its low", given["high"]
        )
        return moved(cls(0.0, **rest), ONE, low)

    def _view(self) -> View:
        if is_constant([self.low], [0.0]):
            return super()._view()
        from_zero = jax.tree.map(lambda value: value - self.low, self)
        vars(from_zero)["low"] = constant(np.zeros(self.batch_shape))
        return View((Side(from_zero, 1),), self.low)

    def _for_any_sign(self) -> Core:
        return Signed._of_view(self._view()) if hides_its_sign(self.low) else self

    def _support(self) -> Support:
        return Support(off_zero(self.low, lambda: TINY_SHARE * self.high), self.high)


class Uniform(_Bounded):
    """Constant density between `low` and `high`. SciPy's `uniform(low, high - low)`.

    Example:
        >>> print(f"{(ej.Uniform(-1, 1) + ej.Uniform(-1, 1)).pdf(1):.6f}")
        0.250000
    """

    low: Parameter = 0.0
    high: Parameter = 1.0
    _domains: ClassVar[dict[str, Domain]] = {"low": NON_NEGATIVE}

    @classmethod
    def _on_line(cls, low: Parameter = 0.0, high: Parameter = 1.0) -> Distribution | None:
        return cls._shifted(low=low, high=high)

    def __check_init__(self) -> None:
        require(self.high > self.low, "Uniform's high must be above its low", self.high)

    def _valid(self) -> Bool[Array, ""]:
        return super()._valid() & (self.high > self.low)

    def _form(self) -> tuple:
        return 1.0, 1.0, 1.0, jnp.log(self.high)

    def _tails(self) -> TailKinds:
        left = jnp.where(self.low > 0, np.inf, np.array([1.0, 0.0]))
        return tail_kinds(left[0], np.inf, left[1], np.inf)

    def _log_moment(self, k: Array) -> Moments:
        # E[X**k] = high**k (1 - r**(k + 1)) / ((k + 1) (1 - r)) with r = low / high.
        ratio, n = self._support().low / self.high, k + 1
        log_ratio, pole = safe_log(ratio), n == 0
        n = jnp.where(pole, 1.0, n)
        integral = jnp.where(pole, -log_ratio, -expm1(n * log_ratio) / n)
        return exact(k * jnp.log(self.high) + jnp.log(integral) - jnp.log1p(-ratio))


class PERT(_Bounded):
    """A Beta law from `low` to `high` with its peak at `mode`, and the mean
    `(low + 4 mode + high) / 6`. SciPy's `beta(1 + 4 t, 5 - 4 t, low, high - low)`, where t is the
    share of the range below `mode`.

    Example:
        >>> print(f"{ej.PERT(1, 2, 9).mean():.6f}")
        3.000000
    """

    low: Parameter
    # `mode` is the name of a method.
    likeliest: Parameter
    high: Parameter
    _domains: ClassVar[dict[str, Domain]] = {"low": NON_NEGATIVE, "likeliest": NON_NEGATIVE}
    _public_names: ClassVar[dict[str, str]] = {"likeliest": "mode"}

    @classmethod
    def _on_line(cls, low: Parameter, mode: Parameter, high: Parameter) -> Distribution:
        return cls._shifted(low=low, mode=mode, high=high) or SignedIfNegative._made(
            cast(Any, cls), low, mode, high
        )

    def __check_init__(self) -> None:
        require(
            self._is_ordered(), "PERT must have low <= mode <= high and low < high", self.likeliest
        )

    def _is_ordered(self) -> Bool[Array, ""]:
        low, mode, high = map(on_host, (self.low, self.likeliest, self.high))
        return (low <= mode) & (mode <= high) & (low < high)

    def _valid(self) -> Bool[Array, ""]:
        return super()._valid() & self._is_ordered()

    def _form(self) -> tuple:
        share = (self.likeliest - self.low) / (self.high - self.low)
        return 1 + 4 * share, 5 - 4 * share, 1.0, jnp.log(self.high)

    def _tails(self) -> TailKinds:
        has_edge = self.low > 0
        return tail_kinds(
            jnp.where(has_edge, np.inf, self._form()[0]),
            np.inf,
            jnp.where(has_edge, np.inf, 0.0),
            np.inf,
        )

    _log_moment = Family._log_moment


class LogUniform(Family):
    """log X is uniform between the logs of `low` > 0 and `high`. SciPy's `loguniform(low, high)`.

    Example:
        >>> print(f"{ej.LogUniform(1, 100).median():.6f}")
        10.000000
    """

    low: Parameter
    high: Parameter

    def __check_init__(self) -> None:
        require(self.high > self.low, "LogUniform's high must be above its low", self.high)

    def _valid(self) -> Bool[Array, ""]:
        return super()._valid() & (self.high > self.low)

    def _length(self) -> Array:
        narrow = self.high < 2 * self.low
        excess = jnp.where(narrow, self.high - self.low, 0.0) / self.low
        return jnp.where(narrow, jnp.log1p(excess), jnp.log(self.high) - jnp.log(self.low))

    def _log_density(self, w: Array) -> Array:
        support = self._support()
        return -support.log_point(w) - support.log_stretch(w) - jnp.log(self._length())

    def _bulk(self) -> tuple[Scalar, Scalar]:
        return jnp.log(self.low) + self._length() / 2, 1 + self._length() / 3

    def _tails(self) -> TailKinds:
        return tail_kinds(np.inf, np.inf, np.inf, np.inf)

    def _support(self) -> Support:
        return Support(self.low, self.high)

    def _log_moment(self, k: Array) -> Moments:
        half = k * self._length() / 2
        small = jnp.abs(half) < SMALL_ARGUMENT
        size = jnp.abs(jnp.where(small, 1.0, half))
        log_sinhc = jnp.where(small, half**2 / 6, size + jnp.log(-expm1(-2 * size) / (2 * size)))
        return exact(k * jnp.log(self.low) + half + log_sinhc)


class GeneralizedPareto(Family):
    """Survival function `(1 + concentration * x / scale)**(-1 / concentration)`.

    `concentration` is any real number: at 0 this is exponential, and below 0 it ends at
    `-scale / concentration`. SciPy's `genpareto(concentration, scale=scale)`.

    Example:
        >>> print(f"{ej.GeneralizedPareto(0.5, 2).mean():.6f}")
        4.000000
    """

    concentration: Parameter
    scale: Parameter = 1.0
    _domains: ClassVar[dict[str, Domain]] = {"concentration": REAL}

    def _size(self) -> Array:
        # In the coordinate of the support, the density depends only on this.
        return jnp.where(self.concentration < 0, -self.concentration, self.concentration)

    def _log_density(self, w: Array) -> Array:
        size, v = self._size(), w - jnp.log(self.scale)
        small = safe_log(size) + v < np.log(SMALL_ARGUMENT)
        y, safe = (
            jnp.exp(soft_cap(jnp.where(small, v, 0.0), MAX_EXPONENT)),
            jnp.where(small, 1.0, size),
        )
        z = size * y
        series = y * (1 - z * (1 / 2 - z * (1 / 3 - z / 4)))
        return v - (1 + size) * jnp.where(
            small, series, jnp.logaddexp(0.0, jnp.log(safe) + v) / safe
        )

    def _bulk(self) -> tuple[Scalar, Scalar]:
        return jnp.log(self.scale), jnp.sqrt(1 + self._size())

    def _tails(self) -> TailKinds:
        xi = jnp.asarray(self.concentration)
        return tail_kinds(
            1.0,
            jnp.where(xi > 0, 1 / xi, np.inf),
            0.0,
            jnp.where(xi < 0, np.inf, jnp.where(xi == 0, 1.0, 0.0)),
        )

    def _support(self) -> Support:
        bounded = on_host(self.concentration) < 0
        if is_constant([bounded], [False]):
            return FULL
        return Support(
            FULL.low,
            jnp.where(bounded, -self.scale / jnp.where(bounded, self.concentration, -1.0), np.inf),
        )

    def _log_moment(self, k: Array) -> Moments:
        xi, pairs = self.concentration, k * (k + 1) / 2
        small = self._size() * (1 + jnp.abs(k)) < 10 * SMALL_ARGUMENT
        series = xi * pairs * (1 + xi * ((2 * k + 1) / 6 + xi * pairs / 3))
        order, inverse = jnp.where(small, 0.0, k), 1 / jnp.where(small, 1.0, self._size())
        heavy = log_rising(inverse, -jnp.where(xi > 0, order, 0.0))
        ratio = order * jnp.log(inverse) + jnp.where(xi > 0, heavy, -log_rising(inverse + 1, order))
        return exact(k * jnp.log(self.scale) + gammaln(k + 1) + jnp.where(small, series, ratio))


class Pareto(GammaRatio):
    """Survival function `(x / scale)**-concentration` from `scale` on.

    SciPy's `pareto(concentration, scale=scale)`.

    Example:
        >>> print(f"{ej.Pareto(2, 1).sf(2):.6f}")
        0.250000
    """

    concentration: Parameter
    scale: Parameter = 1.0

    def _form(self) -> tuple:
        return 1.0, self.concentration, 1.0, jnp.log(self.scale)

    def _tails(self) -> TailKinds:
        return tail_kinds(np.inf, self.concentration, np.inf, 0.0)

    def _support(self) -> Support:
        return Support(self.scale, FULL.high)

    def _log_moment(self, k: Array) -> Moments:
        return exact(k * jnp.log(self.scale) - jnp.log1p(-k / self.concentration))


class Tweedie(Family):
    """A Poisson sum of Gamma variables with mean `mu`, variance `dispersion * mu**power` and an
    atom at zero; `power` lies strictly between 1 and 2.

    SciPy has no equivalent.

    Example:
        >>> print(f"{ej.Tweedie(1, 1, 1.5).logcdf(0):.6f}")
        -2.000000
    """

    mu: Parameter
    dispersion: Parameter
    power: Parameter
    _domains: ClassVar[dict[str, Domain]] = {
        "power": Domain("strictly between 1 and 2", lambda p: (p > 1) & (p < 2))
    }

    def _claims(self) -> tuple[Scalar, Scalar, Scalar]:
        """The Poisson rate, and the shape and log scale of each Gamma variable."""
        p = jnp.asarray(self.power)
        log_scale = jnp.log(self.dispersion * (p - 1)) + (p - 1) * jnp.log(self.mu)
        return self.mu ** (2 - p) / (self.dispersion * (2 - p)), (2 - p) / (p - 1), log_scale

    def _log_density(self, w: Array) -> Array:
        rate, shape, log_scale = self._claims()
        log_y = w - log_scale
        log_count = (jnp.log(rate) + shape * (log_y - jnp.log(shape))) / (1 + shape)
        likeliest = jnp.exp(soft_cap(log_count, MAX_EXPONENT))
        return log_poisson_gamma(rate, 0.0, shape, 1, likeliest, log_y) - log_difference(0.0, -rate)

    def _bulk(self) -> tuple[Scalar, Scalar]:
        rate, shape, log_scale = self._claims()
        count = rate / -jnp.expm1(-rate)
        return log_scale + jnp.log(count * shape), jnp.sqrt((1 + 1 / shape) / count)

    def _tails(self) -> TailKinds:
        return tail_kinds(self._claims()[1], np.inf, 0.0, 1.0)

    def _atoms(self) -> Atoms:
        return atom_at_zero(-log_difference(self._claims()[0], 0.0))
