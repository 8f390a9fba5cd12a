"""Families between a given `low` and `high`."""

from typing import Any, ClassVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._calculus.moments import Moments
from .._calculus.outline import TailKinds, tail_kinds
from .._checks import NON_NEGATIVE, REAL, Domain, require
from .._jax.derivatives import off_zero
from .._jax.tracing import constant, is_constant, on_host
from .._math.logspace import expm1, safe_log
from .._tables.recipes import TINY_SHARE
from .._tables.support import Scalar, Support
from .base import Distribution
from .core import Core
from .edged import SMALL_ARGUMENT
from .family import Family, Parameter
from .forms import GammaRatio, exact
from .signed import Signed, SignedIfNegative, hides_its_sign, is_known_negative, moved
from .view import ONE, Side, View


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
