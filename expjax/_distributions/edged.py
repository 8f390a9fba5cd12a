"""Families with an edge or an atom. Parameters are positive unless stated."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array

from .._calculus.atoms import Atoms, atom_at_zero
from .._calculus.moments import Moments
from .._calculus.outline import TailKinds, tail_kinds
from .._checks import REAL, Domain
from .._jax.tracing import constant, is_constant, on_host
from .._math.logspace import log_difference, log_rising, safe_log, soft_cap
from .._tables.support import FULL, Scalar, Support
from .family import Family, Parameter
from .forms import MAX_EXPONENT, GammaRatio, exact, log_poisson_gamma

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
    _has_regular_ends: ClassVar[bool] = True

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
