"""Families with a smooth density on (0, inf). Parameters are positive unless stated."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array

from .._calculus.gamma_sums import GammaTerms
from .._calculus.moments import Moments
from .._calculus.outline import TailKinds, tail_kinds
from .._checks import NON_ZERO, REAL, Domain
from .._jax.tracing import constant
from .._math.logspace import soft_cap
from .._tables.support import Scalar
from .family import Family, Parameter
from .forms import GAMMA_OR_NORMAL, MAX_EXPONENT, GammaPower, GammaRatio, exact


class Gamma(GammaPower):
    """Density proportional to `x**(concentration - 1) * exp(-rate * x)`.

    SciPy's `gamma(concentration, scale=1 / rate)`.

    Example:
        >>> print(f"{ej.Gamma(3, rate=2).mean():.6f}")
        1.500000
    """

    concentration: Parameter
    rate: Parameter = 1.0

    def _form(self) -> tuple:
        return self.concentration, 1, jnp.log(self.concentration / self.rate)

    def _gamma_terms(self) -> GammaTerms:
        return GammaTerms(self.concentration, 1 / self.rate)


class Exponential(GammaPower):
    """Density `rate * exp(-rate * x)`.

    SciPy's `expon(scale=1 / rate)`.

    Example:
        >>> print(f"{ej.Exponential(4).mean():.6f}")
        0.250000
    """

    rate: Parameter = 1.0
    _has_regular_ends: ClassVar[bool] = True

    def _form(self) -> tuple:
        return 1.0, 1, -jnp.log(self.rate)

    def _gamma_terms(self) -> GammaTerms:
        return GammaTerms(constant(np.ones(self.batch_shape)), 1 / self.rate)


class ChiSquared(GammaPower):
    """`Gamma(df / 2, 1 / 2)`; `df` need not be whole.

    SciPy's `chi2(df)`.

    Example:
        >>> print(f"{ej.ChiSquared(3).var():.6f}")
        6.000000
    """

    df: Parameter

    def _form(self) -> tuple:
        return self.df / 2, 1, jnp.log(self.df)

    def _gamma_terms(self) -> GammaTerms:
        return GammaTerms(self.df / 2, constant(np.full(self.batch_shape, 2.0)))


class Nakagami(GammaPower):
    """Density proportional to `x**(2 m - 1) * exp(-m * x**2 / spread)`; E[X**2] is `spread`.

    SciPy's `nakagami(m, scale=sqrt(spread))`.

    Example:
        >>> print(f"{ej.Nakagami(2, 5).moment(2):.6f}")
        5.000000
    """

    m: Parameter
    spread: Parameter = 1.0

    def _form(self) -> tuple:
        return self.m, 2, jnp.log(self.spread) / 2


class Weibull(GammaPower):
    """Survival function `exp(-(x / scale)**concentration)`.

    SciPy's `weibull_min(concentration, scale=scale)`.

    Example:
        >>> print(f"{ej.Weibull(2, 1).logsf(3):.6f}")
        -9.000000
    """

    concentration: Parameter
    scale: Parameter = 1.0

    def _form(self) -> tuple:
        return 1.0, self.concentration, jnp.log(self.scale)


class Rayleigh(GammaPower):
    """Survival function `exp(-x**2 / (2 * scale**2))`.

    SciPy's `rayleigh(scale=scale)`.

    Example:
        >>> print(f"{ej.Rayleigh(2).moment(2):.6f}")
        8.000000
    """

    scale: Parameter = 1.0
    _has_regular_ends: ClassVar[bool] = True

    def _form(self) -> tuple:
        return 1.0, 2, jnp.log(self.scale) + np.log(2) / 2


class HalfNormal(GammaPower):
    """The absolute value of a normal variable with mean 0 and standard deviation `scale`.

    SciPy's `halfnorm(scale=scale)`.

    Example:
        >>> print(f"{ej.HalfNormal(3).moment(2):.6f}")
        9.000000
    """

    scale: Parameter = 1.0
    _has_regular_ends: ClassVar[bool] = True

    def _form(self) -> tuple:
        return 0.5, 2, jnp.log(self.scale)


class InverseGamma(GammaPower):
    """`scale / Gamma(concentration, 1)`.

    SciPy's `invgamma(concentration, scale=scale)`.

    Example:
        >>> print(f"{ej.InverseGamma(3, 4).mean():.6f}")
        2.000000
    """

    concentration: Parameter
    scale: Parameter = 1.0

    def _form(self) -> tuple:
        return self.concentration, -1, jnp.log(self.scale / self.concentration)


class GeneralizedGamma(GammaPower):
    """`scale * Gamma(concentration, 1)**(1 / power)`; `power` is not 0.

    SciPy's `gengamma(concentration, power, scale=scale)`.

    Example:
        >>> print(f"{ej.GeneralizedGamma(3, 2, 1).moment(2):.6f}")
        3.000000
    """

    concentration: Parameter
    power: Parameter
    scale: Parameter = 1.0
    _domains: ClassVar[dict[str, Domain]] = {"power": NON_ZERO}

    def _form(self) -> tuple:
        centre = jnp.log(self.scale) + jnp.log(self.concentration) / self.power
        return self.concentration, self.power, centre


class Lomax(GammaRatio):
    """Survival function `(1 + x / scale)**-concentration`.

    SciPy's `lomax(concentration, scale=scale)`.

    Example:
        >>> print(f"{ej.Lomax(2, 1).sf(1):.6f}")
        0.250000
    """

    concentration: Parameter
    scale: Parameter = 1.0
    _has_regular_ends: ClassVar[bool] = True

    def _form(self) -> tuple:
        return 1.0, self.concentration, 1.0, jnp.log(self.scale)


class HalfCauchy(GammaRatio):
    """Density `2 / (pi * scale * (1 + (x / scale)**2))`.

    SciPy's `halfcauchy(scale=scale)`.

    Example:
        >>> print(f"{ej.HalfCauchy(2).median():.6f}")
        2.000000
    """

    scale: Parameter = 1.0
    _has_regular_ends: ClassVar[bool] = True

    def _form(self) -> tuple:
        return 0.5, 0.5, 2.0, jnp.log(self.scale)


class LogLogistic(GammaRatio):
    """Survival function `1 / (1 + (x / scale)**concentration)`.

    SciPy's `fisk(concentration, scale=scale)`.

    Example:
        >>> print(f"{ej.LogLogistic(2, 1).sf(3):.6f}")
        0.100000
    """

    concentration: Parameter
    scale: Parameter = 1.0

    def _form(self) -> tuple:
        return 1.0, 1.0, self.concentration, jnp.log(self.scale)


class LogNormal(Family):
    """log X is normal with mean `mu`, which is any real number, and standard deviation `sigma`.

    SciPy's `lognorm(sigma, scale=exp(mu))`.

    Example:
        >>> print(f"{ej.LogNormal(0, 2).median():.6f}")
        1.000000
    """

    mu: Parameter = 0.0
    sigma: Parameter = 1.0
    _domains: ClassVar[dict[str, Domain]] = {"mu": REAL}

    def _formula(self) -> Partial:
        normaliser = -jnp.log(np.sqrt(2 * np.pi) * self.sigma)
        return GAMMA_OR_NORMAL.member(self.mu, 1 / self.sigma, normaliser, 0.0, 0.5)

    def _bulk(self) -> tuple[Scalar, Scalar]:
        return self.mu, self.sigma

    def _tails(self) -> TailKinds:
        return tail_kinds(np.inf, np.inf)

    def _log_moment(self, k: Array) -> Moments:
        return exact(k * self.mu + (k * self.sigma) ** 2 / 2)


class InverseGaussian(Family):
    """Mean `mu` and variance `mu**3 / concentration`.

    SciPy's `invgauss(mu / concentration, scale=concentration)`.

    Example:
        >>> print(f"{ej.InverseGaussian(2, 4).var():.6f}")
        2.000000
    """

    mu: Parameter
    concentration: Parameter

    def _log_density(self, w: Array) -> Array:
        v, shape = w - jnp.log(self.mu), self.concentration / self.mu
        half = jnp.where(v > 0, soft_cap(v, MAX_EXPONENT), -soft_cap(-v, MAX_EXPONENT)) / 2
        return (jnp.log(shape / (2 * np.pi)) - v) / 2 - 2 * shape * jnp.sinh(half) ** 2

    def _bulk(self) -> tuple[Scalar, Scalar]:
        shape = self.concentration / self.mu
        return jnp.log(self.mu) - jnp.arcsinh(0.5 / shape), (shape**2 + 0.25) ** -0.25

    def _tails(self) -> TailKinds:
        return tail_kinds(np.inf, np.inf, 1.0, 1.0)
