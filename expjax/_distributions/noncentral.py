"""Families that are Poisson mixtures of Gamma variables."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array

from .._calculus.gamma_sums import GammaTerms
from .._calculus.outline import TailKinds, tail_kinds
from .._checks import NON_NEGATIVE, Domain
from .._jax.control import if_moving
from .._jax.tracing import constant, where_constant
from .._math.logspace import soft_cap
from .._tables.support import Scalar, tiny_share
from .family import Family, Parameter
from .forms import MAX_EXPONENT, log_poisson_gamma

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
    """The sum of `df` squared unit normals whose squared means add up to `noncentrality` >= 0.

    SciPy's `ncx2(df, noncentrality)`.

    Example:
        >>> print(f"{ej.NoncentralChiSquared(2, 3).mean():.6f}")
        5.000000
    """

    df: Parameter
    noncentrality: Parameter
    _domains: ClassVar[dict[str, Domain]] = {"noncentrality": NON_NEGATIVE}

    def _formula(self) -> Partial:
        """A second derivative would cancel so near 0, and is taken a little further out."""
        own = self.noncentrality
        least = if_moving(own, lambda: tiny_share(own, first=0.0), constant(0.0))
        return Partial(_log_noncentral, self.df, own + where_constant(own < least, least, 0.0))

    def _bulk(self) -> tuple[Scalar, Scalar]:
        return _noncentral_bulk(self.df, self.noncentrality)

    def _tails(self) -> TailKinds:
        return tail_kinds(self.df / 2, np.inf, 0.0, 1.0)

    def _gamma_terms(self) -> GammaTerms:
        scale = constant(np.full(self.batch_shape, 2.0))
        return GammaTerms(self.df / 2, scale, self.noncentrality / 2)


class Rice(Family):
    """The length of a plane normal vector whose mean has length `nu` >= 0 and whose components
    have standard deviation `sigma`. The K-factor is `nu**2 / (2 * sigma**2)`.

    SciPy's `rice(nu / sigma, scale=sigma)`.

    Example:
        >>> print(f"{ej.Rice(3, 1).moment(2):.6f}")
        11.000000
    """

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
