"""Families on the whole line. `loc` is any real number, and the other parameters are positive."""

import copy
from abc import abstractmethod
from collections.abc import Callable
from functools import cache
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array

from .._calculus.marks import NO_MARKS, USUAL_MARKS, Marks, marks_at
from .._calculus.outline import Outline, TailKinds
from .._calculus.probabilities import CAPPED_LOG, Covered, Points
from .._checks import REAL, Domain
from .._jax.joining import stack
from .._jax.kernels import glue, kernel
from .._jax.tracing import constant, frozen, is_constant, on_host
from .._math.logspace import clamp, log_rising, soft_cap
from .._tables.chart import LINE_MARGIN, line_chart
from .._tables.support import LINE, Scalar, Spot, Support, nudged
from .family import FAR, Drawing, Family, Parameter, WithPublicNames
from .forms import MAX_EXPONENT

# First edges in the chart's coordinate, which reach the tails of an index down to 1e-3.
_RUNGS = np.array([0.5, 1.0, 1.5, 2.0, 2.5, 4.0, 16.0, 64.0, 512.0, 131072.0])
_SEEDS = np.concatenate([-_RUNGS[::-1], [0.0], _RUNGS])
# A tail that falls faster than any power falls at this rate past the range of float64.
_STEEPEST = 1e280
_LOC_SHARE = 0.8813


@cache
def _in_coordinate(standard: Callable[..., Array]) -> Callable[..., Array]:
    """The log-density of the chart's coordinate, which neither `loc` nor `scale` changes."""

    def log_density(shapes: tuple, log_shares: Array, index: Array, u: Array) -> Array:
        sign = jnp.where(u < 0, -1.0, 1.0)
        held = clamp(sign * u, -np.inf, MAX_EXPONENT)
        value = standard(sign * LINE_MARGIN * jnp.expm1(held), *shapes) + held + np.log(LINE_MARGIN)
        # As a difference, the excess would swamp the rest of a reverse derivative.
        excess = jnp.where(sign * u > MAX_EXPONENT, sign * u - MAX_EXPONENT, 0.0)
        return value + jnp.where(u < 0, *log_shares) - index * excess

    return log_density


@kernel("log", shared=True)
def _log_density(family: "LineFamily", x: Points, *, log: bool) -> Points:
    infinite, (left, right) = jnp.isinf(x), family._scales()
    offset = jnp.where(infinite, 0.0, x) - family.loc
    value = family._standard(offset / jnp.where(offset < 0, left, right), *family._shapes())
    value = jnp.where(infinite, -jnp.inf, value - jnp.log(left / 2 + right / 2))
    return value if log else jnp.exp(value)


@glue(shared=True)
def _mark_on_centre(centre: Spot, order: Array, scales: Array) -> Marks:
    return marks_at(centre, order, jnp.log(scales.min())).padded(USUAL_MARKS)


class LineFamily(Family):
    """A family supplies the log-density for a `loc` of 0 and a scale of 1, and its kinds of
    tail."""

    loc: eqx.AbstractVar[Parameter]
    _domains: ClassVar[dict[str, Domain]] = {"loc": REAL}
    # The orders of the tails above and below, as in `TailKinds`.
    _decays: ClassVar[tuple[float, float]] = (1.0, 1.0)
    # That of the break point at `loc`, if there is one.
    _order_at_loc: ClassVar[float | None] = None

    @staticmethod
    @abstractmethod
    def _standard(u: Array, *shapes: Array) -> Array: ...

    def _shapes(self) -> tuple[Array, ...]:
        return ()

    def _scales(self) -> tuple[Array, Array]:
        """Those below `loc` and above it."""
        return vars(self)["scale"], vars(self)["scale"]

    def _index(self) -> Array | float:
        return np.inf

    def _tails(self) -> TailKinds:
        return frozen(jnp.array([[1.0, self._index(), self._index()], [0.0, *self._decays]]))

    def _support(self) -> Support:
        return LINE

    def _is_signed(self) -> bool:
        return True

    def _drawn(self) -> Drawing:
        scales, index = stack(self._scales()), jnp.minimum(self._index(), _STEEPEST)
        is_split = self._scales()[0] is not self._scales()[1]
        log_shares = jnp.log(scales / scales.mean()) if is_split else jnp.zeros(2)
        density = Partial(_in_coordinate(type(self)._standard), self._shapes(), log_shares, index)
        chart, seeds = line_chart(self.loc, scales).padded(), jnp.asarray(_SEEDS)
        return Drawing(density, seeds, jnp.array([-FAR, FAR]), self._tails(), chart)

    def _bulk(self) -> tuple[Scalar, Scalar]:
        return jnp.zeros(()), jnp.ones(())

    def _outline(self) -> Outline:
        (*_, tails, chart), marks = self._drawing(), NO_MARKS
        if self._order_at_loc is not None:
            centre = nudged(self.loc, self._scales()[0], _LOC_SHARE)
            marks = _mark_on_centre(centre, constant(self._order_at_loc), stack(self._scales()))
            chart = chart._replace(nudge=chart.nudge + centre.nudge)
        return Outline(tails, LINE, marks=marks, chart=chart)

    def _in_same_family(self, factor: Array, shift: Array | None) -> Self | None:
        is_symmetric = self._decays[0] == self._decays[1]
        has_zeros = is_constant([on_host(factor) == 0], [False]) is False
        if has_zeros or not (is_symmetric or is_constant([on_host(factor) > 0], [True])):
            return None
        loc = self.loc if is_constant([self.loc], [0.0]) else factor * self.loc
        moved = copy.copy(self)
        scale = abs(factor) * vars(self)["scale"]
        vars(moved).update(loc=loc if shift is None else loc + shift, scale=scale)
        return moved._conformed()

    def _logpdf(self, x: Points, *, off_zero: bool = False, log: bool = True) -> Covered:
        value = _log_density(self, x, log=log)
        return value, ~(frozen(value) < CAPPED_LOG) | (abs(on_host(x)) == np.inf)


def _standard_normal(u: Array) -> Array:
    # Past this, the square would overflow.
    return -(clamp(u, -1e145, 1e145) ** 2 + np.log(2 * np.pi)) / 2


class Normal(LineFamily):
    """Mean `loc` and standard deviation `scale`. SciPy's `norm(loc, scale)`.

    Example:
        >>> print(f"{(ej.Normal(1, 3) - ej.Normal(0, 4)).std():.6f}")
        5.000000
    """

    loc: Parameter = 0.0
    scale: Parameter = 1.0
    _decays: ClassVar[tuple[float, float]] = (2.0, 2.0)
    _standard = staticmethod(_standard_normal)  # type: ignore[assignment]


class SplitNormal(LineFamily, metaclass=WithPublicNames):
    """Half a normal curve of the scale `left` below `mode`, and one of the scale `right` above it.

    The density is continuous. This is the usual reading of an error bar such as 5 (+2, -1). SciPy
    has no equivalent.

    Example:
        >>> print(f"{ej.SplitNormal(5, 1, 3).cdf(5):.6f}")
        0.250000
    """

    loc: Parameter
    left: Parameter
    right: Parameter
    _public_names: ClassVar[dict[str, str]] = {"loc": "mode"}
    _decays: ClassVar[tuple[float, float]] = (2.0, 2.0)
    _order_at_loc: ClassVar[float | None] = 3.0
    _standard = staticmethod(_standard_normal)  # type: ignore[assignment]

    def _scales(self) -> tuple[Array, Array]:
        return self.left, self.right

    def _in_same_family(self, factor: Array, shift: Array | None) -> None:
        return None


def _log1p_of_square(u: Array) -> Array:
    large = jnp.abs(u) > 1
    big = jnp.where(large, jnp.abs(u), 1.0)
    return 2 * jnp.log(big) + jnp.log1p(jnp.where(large, 1 / big, u) ** 2)


def _standard_student(u: Array, df: Array) -> Array:
    top = log_rising(df / 2, jnp.asarray(0.5)) - jnp.log(np.pi * df) / 2
    return top - (df + 1) / 2 * _log1p_of_square(u / jnp.sqrt(df))


class Cauchy(LineFamily):
    """Density `1 / (pi * scale * (1 + ((x - loc) / scale)**2))`. SciPy's `cauchy(loc, scale)`.

    Example:
        >>> print(f"{ej.Cauchy(0, 1).cdf(1):.6f} {ej.Cauchy(0, 1).mean()}")
        0.750000 nan
    """

    loc: Parameter = 0.0
    scale: Parameter = 1.0
    _decays: ClassVar[tuple[float, float]] = (0.0, 0.0)
    _standard = staticmethod(_standard_student)  # type: ignore[assignment]

    def _shapes(self) -> tuple[Array, ...]:
        return (jnp.ones(()),)

    def _index(self) -> float:
        return 1.0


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
    _decays: ClassVar[tuple[float, float]] = (0.0, 0.0)
    _standard = staticmethod(_standard_student)  # type: ignore[assignment]

    def _shapes(self) -> tuple[Array, ...]:
        return (self.df,)

    def _index(self) -> Array:
        return self.df


class Laplace(LineFamily):
    """Density `exp(-abs(x - loc) / scale) / (2 * scale)`. SciPy's `laplace(loc, scale)`.

    Example:
        >>> print(f"{ej.Laplace(1, 2).var():.6f}")
        8.000000
    """

    loc: Parameter = 0.0
    scale: Parameter = 1.0
    _order_at_loc: ClassVar[float | None] = 2.0

    @staticmethod
    def _standard(u: Array, *_: Array) -> Array:
        return -u * jnp.sign(u) - np.log(2)


class Logistic(LineFamily):
    """Distribution function `1 / (1 + exp(-(x - loc) / scale))`. SciPy's `logistic(loc, scale)`.

    Example:
        >>> print(f"{ej.Logistic(0, 1).cdf(np.log(3)):.6f}")
        0.750000
    """

    loc: Parameter = 0.0
    scale: Parameter = 1.0

    @staticmethod
    def _standard(u: Array, *_: Array) -> Array:
        return jax.nn.log_sigmoid(u) + jax.nn.log_sigmoid(-u)


class Gumbel(LineFamily):
    """Distribution function `exp(-exp(-(x - loc) / scale))`. SciPy's `gumbel_r(loc, scale)`.

    Example:
        >>> print(f"{ej.Gumbel(0, 1).mean():.6f}")
        0.577216
    """

    loc: Parameter = 0.0
    scale: Parameter = 1.0
    _decays: ClassVar[tuple[float, float]] = (1.0, np.inf)

    @staticmethod
    def _standard(u: Array, *_: Array) -> Array:
        return -u - jnp.exp(soft_cap(-u, MAX_EXPONENT))
