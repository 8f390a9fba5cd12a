"""Three shapes that most families are a change of parameters away from."""

from abc import abstractmethod

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaln, logsumexp
from jaxtyping import Array, ArrayLike

from .._calculus.moments import Moments
from .._calculus.outline import Outline
from .._expsums.terms import Terms, no_terms
from .._jax.compiling import constant, frozen, library_for
from .._math.logspace import larger, log_rising, smaller, soft_cap, stirling_remainder
from .._tables.support import Scalar
from .family import Family

# Past exp(650) a doubly exponential tail grows only slowly, so that a log-density stays finite.
MAX_EXPONENT = 650.0


def exact(logs: Array) -> Moments:
    return Moments(logs, constant(np.ones(logs.shape), bool))


def indices(left: ArrayLike, right: ArrayLike) -> Array:
    return frozen(library_for(left, right).array([left, right], float))


def log_unit_gamma(shape: Array, v: Array) -> Array:
    """The log-density at v of the logarithm of a Gamma variable with mean 1."""
    return shape * (v - jnp.expm1(soft_cap(v, MAX_EXPONENT))) - stirling_remainder(shape)


class GammaPower(Family):
    """exp(centre) * G ** (1 / power), for a Gamma variable G with mean 1."""

    @abstractmethod
    def _form(self) -> tuple[Array, ArrayLike, Array]:
        """The shape of G, the power, and the centre."""

    def _log_density(self, w: Array) -> Array:
        shape, power, centre = self._form()
        return log_unit_gamma(jnp.asarray(shape), (w - centre) * power) + jnp.log(jnp.abs(power))

    def _bulk(self) -> tuple[Scalar, Scalar]:
        shape, power, centre = self._form()
        return centre, 1 / (jnp.abs(power) * jnp.sqrt(shape))

    def _outline(self) -> Outline:
        shape, power, _ = self._form()
        signed = shape * power
        index = indices(abs(signed), np.inf)
        return Outline(library_for(index).where(signed > 0, index, index[::-1]))

    def _log_moment(self, k: Array) -> Moments:
        shape, power, centre = self._form()
        return exact(k * (centre - jnp.log(shape) / power) + log_rising(shape, k / power))

    def _exact_terms(self) -> Terms | None:
        shape, power, centre = self._form()
        if not isinstance(power, int) or power != 1:
            return None
        amplitude = jnp.exp(-stirling_remainder(jnp.asarray(shape))).astype(complex)
        one = no_terms(jnp.asarray(shape), centre, slots=1)
        return one._replace(amplitudes=amplitude[None], count=one.count + 1)


class GammaRatio(Family):
    """The coordinate is centre + log(A / B) / power, for Gamma variables of shapes a and b."""

    @abstractmethod
    def _form(self) -> tuple[ArrayLike, ArrayLike, ArrayLike, ArrayLike]:
        """a, b, the power, and the centre."""

    def _log_density(self, w: Array) -> Array:
        a, b, power, centre = self._form()
        v, small, large = power * (w - centre), smaller(a, b), larger(a, b)
        normaliser = jnp.log(power) + log_rising(large, small) - gammaln(small)
        return normaliser - a * jnp.logaddexp(0.0, -v) - b * jnp.logaddexp(0.0, v)

    def _bulk(self) -> tuple[Scalar, Scalar]:
        a, b, power, centre = map(jnp.asarray, self._form())
        return centre + jnp.log(a / b) / power, jnp.sqrt(1 / a + 1 / b) / power

    def _outline(self) -> Outline:
        a, b, power, _ = self._form()
        return Outline(indices(a * power, b * power))

    def _log_moment(self, k: Array) -> Moments:
        a, b, power, centre = map(jnp.asarray, self._form())
        return exact(k * centre + log_rising(a, k / power) + log_rising(b, -k / power))


# Counts summed at each point. With a stride of at most a third of their spread they span ten
# spreads on either side, and skipping counts costs a smooth summand nothing.
_COUNTS = np.arange(128.0)
STRIDES_PER_SPREAD = 3.0


def log_poisson_gamma(
    rate: Array, base: ArrayLike, step: ArrayLike, first: int, likeliest: Array, log_y: Array
) -> Array:
    """The log-density of log Y, where Y is Gamma(base + N step, 1) and N >= `first` is Poisson.

    `likeliest` estimates the count that contributes most at each point.
    """
    peak = jnp.maximum(likeliest, 1.0)
    spread = lax.rsqrt(1 / peak + step * step / (base + peak * step))
    stride = jnp.maximum(jnp.floor(spread / STRIDES_PER_SPREAD), 1.0)
    start = jnp.maximum(jnp.round(peak) - stride * (_COUNTS.size // 2), first)
    start, stride = lax.stop_gradient((start, stride))
    counts = start[..., None] + stride[..., None] * jnp.broadcast_to(_COUNTS, (*start.shape, 128))
    some = jnp.maximum(counts, 1.0)
    log_mass = jnp.where(
        counts > 0, log_unit_gamma(some, jnp.log(rate / some)) - jnp.log(some), -rate
    )
    shapes = counts * step + base
    summands = log_mass + log_unit_gamma(shapes, log_y[..., None] - jnp.log(shapes))
    return logsumexp(summands, axis=-1) + jnp.log(stride)
