"""Families with a smooth density on (0, inf). Parameters are positive unless stated."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from .._calculus.gamma_sums import GammaTerms
from .._calculus.moments import Moments
from .._calculus.outline import TailKinds, tail_kinds
from .._checks import NON_NEGATIVE, NON_ZERO, REAL, Domain
from .._jax.derivatives import in_few_numbers
from .._jax.tracing import constant
from .._math.logspace import soft_cap
from .._tables.support import Scalar
from .family import Family, Parameter
from .forms import MAX_EXPONENT, GammaPower, GammaRatio, exact, log_poisson_gamma


class Gamma(GammaPower):
    """Density proportional to `x**(concentration - 1) * exp(-rate * x)`."""

    concentration: Parameter
    rate: Parameter = 1.0

    def _form(self) -> tuple:
        return self.concentration, 1, jnp.log(self.concentration / self.rate)

    def _gamma_terms(self) -> GammaTerms:
        return GammaTerms(self.concentration, 1 / self.rate)


class Exponential(GammaPower):
    """Density `rate * exp(-rate * x)`."""

    rate: Parameter = 1.0

    def _form(self) -> tuple:
        return 1.0, 1, -jnp.log(self.rate)

    def _gamma_terms(self) -> GammaTerms:
        return GammaTerms(constant(np.ones(self.batch_shape)), 1 / self.rate)


class ChiSquared(GammaPower):
    """`Gamma(df / 2, 1 / 2)`; `df` need not be whole."""

    df: Parameter

    def _form(self) -> tuple:
        return self.df / 2, 1, jnp.log(self.df)

    def _gamma_terms(self) -> GammaTerms:
        return GammaTerms(self.df / 2, constant(np.full(self.batch_shape, 2.0)))


class Nakagami(GammaPower):
    """Density proportional to `x**(2 m - 1) * exp(-m * x**2 / spread)`; E[X**2] is `spread`."""

    m: Parameter
    spread: Parameter = 1.0

    def _form(self) -> tuple:
        return self.m, 2, jnp.log(self.spread) / 2


class Weibull(GammaPower):
    """Survival function `exp(-(x / scale)**concentration)`."""

    concentration: Parameter
    scale: Parameter = 1.0

    def _form(self) -> tuple:
        return 1.0, self.concentration, jnp.log(self.scale)


class Rayleigh(GammaPower):
    """Survival function `exp(-x**2 / (2 * scale**2))`."""

    scale: Parameter = 1.0

    def _form(self) -> tuple:
        return 1.0, 2, jnp.log(self.scale) + np.log(2) / 2


class HalfNormal(GammaPower):
    """The absolute value of a normal variable with mean 0 and standard deviation `scale`."""

    scale: Parameter = 1.0

    def _form(self) -> tuple:
        return 0.5, 2, jnp.log(self.scale)


class InverseGamma(GammaPower):
    """`scale / Gamma(concentration, 1)`."""

    concentration: Parameter
    scale: Parameter = 1.0

    def _form(self) -> tuple:
        return self.concentration, -1, jnp.log(self.scale / self.concentration)


class GeneralizedGamma(GammaPower):
    """`scale * Gamma(concentration, 1)**(1 / power)`, as SciPy's `gengamma`; `power` is not 0."""

    concentration: Parameter
    power: Parameter
    scale: Parameter = 1.0
    _domains: ClassVar[dict[str, Domain]] = {"power": NON_ZERO}

    def _form(self) -> tuple:
        centre = jnp.log(self.scale) + jnp.log(self.concentration) / self.power
        return self.concentration, self.power, centre


class Lomax(GammaRatio):
    """Survival function `(1 + x / scale)**-concentration`."""

    concentration: Parameter
    scale: Parameter = 1.0

    def _form(self) -> tuple:
        return 1.0, self.concentration, 1.0, jnp.log(self.scale)


class HalfCauchy(GammaRatio):
    """Density `2 / (pi * scale * (1 + (x / scale)**2))`."""

    scale: Parameter = 1.0

    def _form(self) -> tuple:
        return 0.5, 0.5, 2.0, jnp.log(self.scale)


class LogLogistic(GammaRatio):
    """Survival function `1 / (1 + (x / scale)**concentration)`, as SciPy's `fisk`."""

    concentration: Parameter
    scale: Parameter = 1.0

    def _form(self) -> tuple:
        return 1.0, 1.0, self.concentration, jnp.log(self.scale)


@in_few_numbers
def _log_normal(numbers: Float[Array, "3"], w: Array) -> Array:
    centre, steepness, normaliser = numbers
    return normaliser - ((w - centre) * steepness) ** 2 / 2


class LogNormal(Family):
    """log X is normal with mean `mu`, which is any real number, and standard deviation `sigma`."""

    mu: Parameter = 0.0
    sigma: Parameter = 1.0
    _domains: ClassVar[dict[str, Domain]] = {"mu": REAL}

    def _formula(self) -> Partial:
        normaliser = -jnp.log(np.sqrt(2 * np.pi) * self.sigma)
        return Partial(_log_normal, jnp.stack([self.mu, 1 / self.sigma, normaliser]))

    def _bulk(self) -> tuple[Scalar, Scalar]:
        return self.mu, self.sigma

    def _tails(self) -> TailKinds:
        return tail_kinds(np.inf, np.inf)

    def _log_moment(self, k: Array) -> Moments:
        return exact(k * self.mu + (k * self.sigma) ** 2 / 2)


class InverseGaussian(Family):
    """Mean `mu` and variance `mu**3 / concentration`."""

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


# Keeps the logarithm of a zero noncentrality, and so the derivative there, finite.
_LEAST_RATE = 1e-100


def _log_noncentral(df: Array | float, noncentrality: Array, w: Array) -> Array:
    rate, base, log_y = noncentrality / 2 + _LEAST_RATE, df / 2, w - np.log(2)
    root = jnp.exp(soft_cap(log_y + jnp.log(rate), MAX_EXPONENT) / 2)
    return log_poisson_gamma(rate, base, 1.0, 0, jnp.hypot(base / 2, root) - base / 2, log_y)


def _noncentral_bulk(df: Array | float, noncentrality: Array) -> tuple[Scalar, Scalar]:
    mean = df + noncentrality
    return jnp.log(mean), jnp.sqrt(2 * (mean + noncentrality)) / mean


class NoncentralChiSquared(Family):
    """The sum of `df` squared unit normals whose squared means add up to `noncentrality` >= 0."""

    df: Parameter
    noncentrality: Parameter
    _domains: ClassVar[dict[str, Domain]] = {"noncentrality": NON_NEGATIVE}

    def _log_density(self, w: Array) -> Array:
        return _log_noncentral(self.df, self.noncentrality, w)

    def _bulk(self) -> tuple[Scalar, Scalar]:
        return _noncentral_bulk(self.df, self.noncentrality)

    def _tails(self) -> TailKinds:
        return tail_kinds(self.df / 2, np.inf, 0.0, 1.0)

    def _gamma_terms(self) -> GammaTerms:
        scale = constant(np.full(self.batch_shape, 2.0))
        return GammaTerms(self.df / 2, scale, self.noncentrality / 2)


class Rice(Family):
    """The length of a plane normal vector whose mean has length `nu` >= 0 and whose components
    have standard deviation `sigma`. The K-factor is `nu**2 / (2 * sigma**2)`."""

    nu: Parameter
    sigma: Parameter = 1.0
    _domains: ClassVar[dict[str, Domain]] = {"nu": NON_NEGATIVE}

    def _log_density(self, w: Array) -> Array:
        squared = 2 * (w - jnp.log(self.sigma))
        return _log_noncentral(2.0, (self.nu / self.sigma) ** 2, squared) + np.log(2)

    def _bulk(self) -> tuple[Scalar, Scalar]:
        centre, width = _noncentral_bulk(2.0, (self.nu / self.sigma) ** 2)
        return centre / 2 + jnp.log(self.sigma), width / 2

    def _tails(self) -> TailKinds:
        return tail_kinds(2.0, np.inf, 0.0, 2.0)
