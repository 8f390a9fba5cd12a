"""Families between a given `low` and `high`."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._calculus.moments import Moments
from .._calculus.outline import TailKinds, tail_kinds
from .._checks import REAL, Domain, require
from .._jax.tracing import on_host
from .._math.logspace import expm1, safe_log
from .._tables.support import Scalar, Support
from .core import is_known_negative
from .edged import SMALL_ARGUMENT
from .family import Family, Parameter, WithPublicNames
from .forms import GammaRatio, exact


class _Bounded(Family):
    """A family from `low` to `high`, which are any real numbers."""

    low: eqx.AbstractVar[Parameter]
    high: eqx.AbstractVar[Parameter]
    _domains: ClassVar[dict[str, Domain]] = dict.fromkeys(("low", "likeliest", "high"), REAL)
    _public_names: ClassVar[dict[str, str]] = {"likeliest": "mode"}

    def __check_init__(self) -> None:
        message = f"{type(self).__name__}'s high must be above its low"
        require(on_host(self.high) > on_host(self.low), message, self.high)

    def _valid(self) -> Bool[Array, ""]:
        return super()._valid() & (on_host(self.high) > on_host(self.low))

    def _support(self) -> Support:
        return Support(self.low, self.high)

    def _is_signed(self) -> bool:
        return is_known_negative(self.low)

    def _end_orders(self) -> tuple:
        """The powers with which the cdf leaves the two ends."""
        return 1.0, 1.0

    def _tails(self) -> TailKinds:
        inside = jnp.where((self.low < 0) & (self.high > 0), 1.0, np.inf)
        first, last = self._end_orders()
        index = jnp.where(self.low == 0, first, jnp.where(self.high == 0, last, inside))
        return tail_kinds(index, np.inf, jnp.where(index < np.inf, 0.0, np.inf), np.inf)


class _WithMode(_Bounded, metaclass=WithPublicNames):
    likeliest: eqx.AbstractVar[Parameter]

    def __check_init__(self) -> None:
        message = f"{type(self).__name__} must have low <= mode <= high"
        require(self._holds_its_mode(), message, self.likeliest)

    def _holds_its_mode(self) -> Bool[Array, ""]:
        low, mode, high = map(on_host, (self.low, self.likeliest, self.high))
        return (low <= mode) & (mode <= high)

    def _valid(self) -> Bool[Array, ""]:
        return super()._valid() & self._holds_its_mode()


class Uniform(_Bounded, GammaRatio):
    """Constant density between `low` and `high`. SciPy's `uniform(low, high - low)`.

    Example:
        >>> print(f"{(ej.Uniform(-1, 1) + ej.Uniform(-1, 1)).pdf(1):.6f}")
        0.250000
    """

    low: Parameter = 0.0
    high: Parameter = 1.0
    _has_regular_ends: ClassVar[bool] = True

    def _form(self) -> tuple:
        return 1.0, 1.0, 1.0, jnp.log(self.high - self.low)

    def _log_moment(self, k: Array) -> Moments:
        # E[X**k] = high**k (1 - r**(k + 1)) / ((k + 1) (1 - r)) with r = low / high.
        is_known = self.low >= 0
        high, n = jnp.where(is_known, self.high, 1.0), k + 1
        ratio, pole = jnp.where(is_known, self.low / high, 0.5), n == 0
        log_ratio, n = safe_log(ratio), jnp.where(pole, 1.0, n)
        # At 0 the logarithm has no derivative, and only the first powers of r count.
        power = jnp.where(n == 1, ratio, jnp.where(n == 2, ratio**2, 0.0))
        integral = jnp.where(ratio == 0, 1 - power, -expm1(n * log_ratio)) / n
        logs = (
            k * jnp.log(high) + jnp.log(jnp.where(pole, -log_ratio, integral)) - jnp.log1p(-ratio)
        )
        return Moments(logs, jnp.broadcast_to(is_known, k.shape))


class PERT(_WithMode, GammaRatio):
    """A Beta law from `low` to `high` with its peak at `mode`, and the mean
    `(low + 4 mode + high) / 6`. SciPy's `beta(1 + 4 t, 5 - 4 t, low, high - low)`, where t is the
    share of the range below `mode`.

    Example:
        >>> print(f"{ej.PERT(1, 2, 9).mean():.6f}")
        3.000000
    """

    low: Parameter
    likeliest: Parameter
    high: Parameter

    def _end_orders(self) -> tuple:
        share = (self.likeliest - self.low) / (self.high - self.low)
        return 1 + 4 * share, 5 - 4 * share

    def _form(self) -> tuple:
        return *self._end_orders(), 1.0, jnp.log(self.high - self.low)

    _log_moment = Family._log_moment


class LogUniform(_Bounded):
    """log X is uniform between the logs of `low` > 0 and `high`. SciPy's `loguniform(low, high)`.

    Example:
        >>> print(f"{ej.LogUniform(1, 100).median():.6f}")
        10.000000
    """

    low: Parameter
    high: Parameter
    _domains: ClassVar[dict[str, Domain]] = {}
    _has_regular_ends: ClassVar[bool] = True

    def _length(self) -> Array:
        narrow = self.high < 2 * self.low
        excess = jnp.where(narrow, self.high - self.low, 0.0) / self.low
        return jnp.where(narrow, jnp.log1p(excess), jnp.log(self.high) - jnp.log(self.low))

    def _log_density(self, w: Array) -> Array:
        log_width = jnp.log(self.high - self.low)
        above, below = (jax.nn.log_sigmoid(sign * (w - log_width)) for sign in (1, -1))
        log_x = jnp.logaddexp(jnp.log(self.low), log_width + above)
        return log_width + above + below - log_x - jnp.log(self._length())

    def _bulk(self) -> tuple[Scalar, Scalar]:
        return jnp.log(self.high - self.low) - self._length() / 2, 1 + self._length() / 3

    def _log_moment(self, k: Array) -> Moments:
        half = k * self._length() / 2
        small = jnp.abs(half) < SMALL_ARGUMENT
        size = jnp.abs(jnp.where(small, 1.0, half))
        log_sinhc = jnp.where(small, half**2 / 6, size + jnp.log(-expm1(-2 * size) / (2 * size)))
        return exact(k * jnp.log(self.low) + half + log_sinhc)
