"""Families with an edge or an atom."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._calculus.atoms import Atoms, atom_at_zero
from .._calculus.moments import Moments
from .._calculus.outline import TailKinds, tail_kinds
from .._checks import NON_NEGATIVE, Domain, require
from .._jax.derivatives import off_zero
from .._jax.tracing import constant
from .._math.logspace import expm1, log_difference, log_rising, safe_log, soft_cap
from .._tables.recipes import TINY_SHARE
from .._tables.support import FULL, Scalar, Support
from .family import Family, Parameter
from .forms import MAX_EXPONENT, GammaRatio, exact, log_poisson_gamma


class Beta(GammaRatio):
    """Density proportional to `x**(a - 1) * (1 - x)**(b - 1)` on (0, 1)."""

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


class Uniform(GammaRatio):
    """Constant density between `low` >= 0 and `high`."""

    low: Parameter = 0.0
    high: Parameter = 1.0
    _domains: ClassVar[dict[str, Domain]] = {"low": NON_NEGATIVE}

    def __check_init__(self) -> None:
        require(self.high > self.low, "Uniform's high must be above its low", self.high)

    def _valid(self) -> Bool[Array, ""]:
        return super()._valid() & (self.high > self.low)

    def _form(self) -> tuple:
        return 1.0, 1.0, 1.0, jnp.log(self.high)

    def _tails(self) -> TailKinds:
        left = jnp.where(self.low > 0, np.inf, np.array([1.0, 0.0]))
        return tail_kinds(left[0], np.inf, left[1], np.inf)

    def _support(self) -> Support:
        return Support(off_zero(self.low, lambda: TINY_SHARE * self.high), self.high)

    def _log_moment(self, k: Array) -> Moments:
        # E[X**k] = high**k (1 - r**(k + 1)) / ((k + 1) (1 - r)) with r = low / high.
        ratio, n = self._support().low / self.high, k + 1
        log_ratio, pole = safe_log(ratio), n == 0
        n = jnp.where(pole, 1.0, n)
        integral = jnp.where(pole, -log_ratio, -expm1(n * log_ratio) / n)
        return exact(k * jnp.log(self.high) + jnp.log(integral) - jnp.log1p(-ratio))


class Pareto(GammaRatio):
    """Survival function `(x / scale)**-concentration` from `scale` on."""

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
    atom at zero; `power` lies strictly between 1 and 2."""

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
