"""Families on the whole line. `loc` is any real number, and the other parameters are positive."""

import copy
from abc import abstractmethod
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Bool

from .._calculus.outline import Kinks, TailKinds, tail_kinds
from .._calculus.probabilities import CAPPED_LOG, Covered, Points
from .._calculus.sides import SIGNS, Line, OnWholeLine, Part, sides_of_line
from .._checks import POSITIVE, REAL, Domain
from .._jax.joining import stack
from .._jax.kernels import kernel
from .._jax.tracing import constant, frozen, is_constant, on_host, where_constant
from .._math.logspace import LOG_ZERO, log_rising, soft_cap
from .._tables.line import Place
from .._tables.recipes import LADDER, Reach
from .._tables.support import Scalar, Support
from .family import Family, Parameter, Parametric
from .forms import MAX_EXPONENT, GammaRatio
from .on_line import OnLine
from .smooth import Exponential, HalfCauchy, HalfNormal
from .view import Side, View, known_sign

_HALF = constant(np.log(0.5))


def _log_density_at(family: "LineFamily", place: Place) -> Array:
    return _log_density(family, place.x, log=True)


@kernel("log", shared=True)
def _log_density(family: "LineFamily", x: Points, *, log: bool) -> Points:
    infinite = jnp.isinf(x)
    value = family._standard((jnp.where(infinite, 0.0, x) - family.loc) / family.scale)
    value = jnp.where(infinite, -jnp.inf, value - jnp.log(family.scale))
    return value if log else jnp.exp(value)


class LineFamily(Parametric, OnLine):
    """A family supplies the log-density for a `loc` of 0 and a `scale` of 1, and its two halves."""

    loc: eqx.AbstractVar[Parameter]
    scale: eqx.AbstractVar[Parameter]
    _domains: ClassVar[dict[str, Domain]] = {"loc": REAL}
    _is_symmetric: ClassVar[bool] = True
    # How smooth the density is at `loc`, as for `Kinks`.
    _order_at_loc: ClassVar[float] = np.inf

    @abstractmethod
    def _standard(self, u: Array) -> Array: ...

    @abstractmethod
    def _half(self) -> Family:
        """The standard variable, given that it is positive."""

    def _sides(self) -> tuple[Side, ...]:
        half = self._half()
        return Side(half, 1, _HALF), Side(half, -1, _HALF)

    def _view(self) -> View:
        return View(self._memoised("sides", self._sides), self.loc, self.scale)

    def _can_be_negative(self) -> Bool[Array, ""]:
        return constant(True, bool)

    def _in_same_family(self, factor: Array, shift: Array | None) -> Self | None:
        has_zeros = is_constant([on_host(factor) == 0], [False]) is False
        if has_zeros or not (self._is_symmetric or known_sign(factor) > 0):
            return None
        loc = View((), self.loc).moved(factor, shift).centre
        moved = copy.copy(self)
        vars(moved).update(loc=loc, scale=abs(factor) * self.scale)
        return moved

    def _logpdf(self, x: Points, *, off_zero: bool = False, log: bool = True) -> Covered:
        value = _log_density(self, x, log=log)
        return value, ~(frozen(value) < CAPPED_LOG) | (abs(on_host(x)) == np.inf)

    def _line(self, reach: Reach) -> OnWholeLine:
        above, below = (side.variable._outline().tails[:, 1] for side in self._view().sides)
        line = Line(
            Partial(_log_density_at, self),
            Support(constant([-np.inf]), constant([np.inf])),
            constant([True], bool),
            Kinks(self.loc.reshape(1), constant([self._order_at_loc])),
            frozen(self.loc + self.scale * LADDER),
            stack([below, above], axis=1),
            constant(-np.inf),
            jnp.array([[LOG_ZERO], [0.0]]),
        )
        return OnWholeLine(line, None, self._valid(), self._order_at_loc == np.inf)

    def _parts_from_zero(self, reach: Reach, signs: tuple[int, ...] = SIGNS) -> list[Part]:
        if is_constant([self.loc], [0.0]):
            return super()._parts_from_zero(reach, signs)
        return sides_of_line(self._line(reach), reach, signs)


class Normal(LineFamily):
    """Mean `loc` and standard deviation `scale`. SciPy's `norm(loc, scale)`.

    Example:
        >>> print(f"{(ej.Normal(1, 3) - ej.Normal(0, 4)).std():.6f}")
        5.000000
    """

    loc: Parameter = 0.0
    scale: Parameter = 1.0

    def _standard(self, u: Array) -> Array:
        return -(u**2 + np.log(2 * np.pi)) / 2

    def _half(self) -> Family:
        return HalfNormal()


def _log1p_of_square(u: Array) -> Array:
    large = jnp.abs(u) > 1
    big = jnp.where(large, jnp.abs(u), 1.0)
    return 2 * jnp.log(big) + jnp.log1p(jnp.where(large, 1 / big, u) ** 2)


class Cauchy(LineFamily):
    """Density `1 / (pi * scale * (1 + ((x - loc) / scale)**2))`. SciPy's `cauchy(loc, scale)`.

    Example:
        >>> print(f"{ej.Cauchy(0, 1).cdf(1):.6f} {ej.Cauchy(0, 1).mean()}")
        0.750000 nan
    """

    loc: Parameter = 0.0
    scale: Parameter = 1.0

    def _standard(self, u: Array) -> Array:
        return -_log1p_of_square(u) - np.log(np.pi)

    def _half(self) -> Family:
        return HalfCauchy()


class Laplace(LineFamily):
    """Density `exp(-abs(x - loc) / scale) / (2 * scale)`. SciPy's `laplace(loc, scale)`.

    Example:
        >>> print(f"{ej.Laplace(1, 2).var():.6f}")
        8.000000
    """

    loc: Parameter = 0.0
    scale: Parameter = 1.0
    _order_at_loc: ClassVar[float] = 2.0

    def _standard(self, u: Array) -> Array:
        return -u * jnp.sign(u) - np.log(2)

    def _half(self) -> Family:
        return Exponential()


class HalfStudent(GammaRatio):
    df: Parameter

    def _form(self) -> tuple:
        return 0.5, self.df / 2, 2.0, jnp.log(self.df) / 2


class StudentT(LineFamily):
    """Density proportional to `(1 + ((x - loc) / scale)**2 / df)**(-(df + 1) / 2)`.
    SciPy's `t(df, loc, scale)`.

    Example:
        >>> print(f"{ej.StudentT(4, 0, 1).var():.6f}")
        2.000000
    """

    df: Parameter  # type: ignore[misc]
    loc: Parameter = 0.0
    scale: Parameter = 1.0

    def _standard(self, u: Array) -> Array:
        top = log_rising(self.df / 2, jnp.asarray(0.5)) - jnp.log(np.pi * self.df) / 2
        return top - (self.df + 1) / 2 * _log1p_of_square(u / jnp.sqrt(self.df))

    def _half(self) -> Family:
        # An invalid `df` is reported by the family itself.
        return HalfStudent(where_constant(POSITIVE.contains(on_host(self.df)), self.df, 1.0))


class _StandardHalf(Family):
    """A half that has no parameters, and no simpler formula than that of its family."""

    _decay: ClassVar[float] = 1.0

    @abstractmethod
    def _log_pdf(self, y: Array) -> Array: ...

    def _log_density(self, w: Array) -> Array:
        return self._log_pdf(jnp.exp(soft_cap(w, MAX_EXPONENT))) + w

    def _bulk(self) -> tuple[Scalar, Scalar]:
        return jnp.zeros(()), jnp.ones(())

    def _tails(self) -> TailKinds:
        return tail_kinds(1.0, np.inf, 0.0, self._decay)


def _standard_logistic(u: Array) -> Array:
    return jax.nn.log_sigmoid(u) + jax.nn.log_sigmoid(-u)


class HalfLogistic(_StandardHalf):
    def _log_pdf(self, y: Array) -> Array:
        return _standard_logistic(y) - _HALF


class Logistic(LineFamily):
    """Distribution function `1 / (1 + exp(-(x - loc) / scale))`. SciPy's `logistic(loc, scale)`.

    Example:
        >>> print(f"{ej.Logistic(0, 1).cdf(np.log(3)):.6f}")
        0.750000
    """

    loc: Parameter = 0.0
    scale: Parameter = 1.0

    def _standard(self, u: Array) -> Array:
        return _standard_logistic(u)

    def _half(self) -> Family:
        return HalfLogistic()


_GUMBEL_ABOVE, _GUMBEL_BELOW = constant(np.log1p(-np.exp(-1))), constant(-1.0)


def _standard_gumbel(u: Array) -> Array:
    return -u - jnp.exp(soft_cap(-u, MAX_EXPONENT))


class GumbelAbove(_StandardHalf):
    def _log_pdf(self, y: Array) -> Array:
        return _standard_gumbel(y) - _GUMBEL_ABOVE


class GumbelBelow(_StandardHalf):
    _decay: ClassVar[float] = np.inf

    def _log_pdf(self, y: Array) -> Array:
        return _standard_gumbel(-y) - _GUMBEL_BELOW


class Gumbel(LineFamily):
    """Distribution function `exp(-exp(-(x - loc) / scale))`. SciPy's `gumbel_r(loc, scale)`.

    Example:
        >>> print(f"{ej.Gumbel(0, 1).mean():.6f}")
        0.577216
    """

    loc: Parameter = 0.0
    scale: Parameter = 1.0
    _is_symmetric: ClassVar[bool] = False

    def _standard(self, u: Array) -> Array:
        return _standard_gumbel(u)

    def _half(self) -> Family:
        return GumbelAbove()

    def _sides(self) -> tuple[Side, ...]:
        return Side(self._half(), 1, _GUMBEL_ABOVE), Side(GumbelBelow(), -1, _GUMBEL_BELOW)
