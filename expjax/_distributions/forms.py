"""Three shapes that most families are a change of parameters away from."""

from abc import abstractmethod

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaln, logsumexp
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike

from .._calculus.moments import Moments
from .._calculus.outline import ABOVE, AT_ZERO, BELOW, TailKinds, tail_kinds
from .._expsums.terms import Terms, no_terms
from .._jax.tracing import constant
from .._math.logspace import log_rising, stirling_remainder, tame_expm1
from .._tables.formulas import LocationScale
from .._tables.support import Scalar
from .family import Family

# Past exp(650) a doubly exponential tail grows only slowly, so that a log-density stays finite.
MAX_EXPONENT = 650.0


def exact(logs: Array) -> Moments:
    return Moments(logs, constant(np.ones(logs.shape), bool))


def log_unit_gamma(shape: Array, v: Array) -> Array:
    """The log-density at v of the logarithm of a Gamma variable with mean 1."""
    return shape * (v - tame_expm1(v, MAX_EXPONENT)) - stirling_remainder(shape)


def _log_gamma_or_normal(v: Array, shape: Array, bend: Array) -> Array:
    return shape * (v - tame_expm1(jnp.where(shape > 0, v, 0.0), MAX_EXPONENT)) - bend * v * v


# The normal is the limit of these powers. As one form, the commonest families compile only once.
GAMMA_OR_NORMAL = LocationScale(_log_gamma_or_normal)


class GammaPower(Family):
    """exp(centre) * G ** (1 / power), for a Gamma variable G with mean 1."""

    @abstractmethod
    def _form(self) -> tuple[Array, Array | int, Array]:
        """The shape of G, the power, and the centre."""

    def _formula(self) -> Partial:
        shape, power, centre = self._form()
        normaliser = jnp.log(jnp.abs(power * 1.0)) - stirling_remainder(jnp.asarray(shape))
        return GAMMA_OR_NORMAL.member(centre, power, normaliser, shape, 0.0)

    def _bulk(self) -> tuple[Scalar, Scalar]:
        shape, power, centre = self._form()
        return centre, 1 / (jnp.abs(power) * jnp.sqrt(shape))

    def _tails(self) -> TailKinds:
        shape, power, _ = self._form()
        kinds = tail_kinds(abs(shape * power), np.inf, 0.0, jnp.abs(power))
        return jnp.where(power > 0, kinds, kinds[:, [ABOVE, AT_ZERO, BELOW]])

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


@LocationScale
def _gamma_ratio(v: Array, a: Array, b: Array) -> Array:
    return -a * jnp.logaddexp(0.0, -v) - b * jnp.logaddexp(0.0, v)


class GammaRatio(Family):
    """The coordinate is centre + log(A / B) / power, for Gamma variables of shapes a and b."""

    @abstractmethod
    def _form(self) -> tuple[ArrayLike, ArrayLike, ArrayLike, ArrayLike]:
        """a, b, the power, and the centre."""

    def _formula(self) -> Partial:
        a, b, power, centre = self._form()
        # Equal shapes too must each keep their own derivatives.
        small, large = (jnp.where(jnp.less(a, b), *pair) for pair in ((a, b), (b, a)))
        normaliser = jnp.log(power) + log_rising(large, small) - gammaln(small)
        return _gamma_ratio.member(centre, power, normaliser, a, b)

    def _bulk(self) -> tuple[Scalar, Scalar]:
        a, b, power, centre = map(jnp.asarray, self._form())
        return centre + jnp.log(a / b) / power, jnp.sqrt(1 / a + 1 / b) / power

    def _tails(self) -> TailKinds:
        a, b, power, _ = self._form()
        return tail_kinds(a * power, b * power)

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
