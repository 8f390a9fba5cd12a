"""The exponential and the logarithm of a variable."""

from jaxtyping import ArrayLike

from .._calculus import exponentials
from .._calculus.sides import Part, sides_of_line
from .._checks import require
from .._distributions.base import Distribution
from .._distributions.core import Core
from .._distributions.expsum import ExpSum
from .._distributions.inheritance import inherited
from .._distributions.on_line import OnLine
from .._tables.recipes import Reach
from .limits import whole_of
from .options import Interval, Options, build, require_distributions


def exp(
    X: Distribution,
    *,
    tol: ArrayLike | None = None,
    max_terms: int | None = None,
    interval: Interval = None,
    tail: ArrayLike | None = None,
) -> ExpSum:
    """The distribution of `exp(X)`, with the options of `approximate`.

    Example:
        >>> print(f"{ej.exp(ej.Normal(0, 1)).mean():.6f}")  # exp(1 / 2)
        1.648721
    """
    require_distributions(X=X)
    options = Options(tol, max_terms, interval, tail)
    return build(lambda reach, x: exponentials.exponential(x._line(reach), reach), [X], options)


def _logarithm(reach: Reach, one: Core) -> list[Part]:
    if isinstance(one, OnLine):
        one = ExpSum._of(one._law(reach), inherited(one))
    is_positive = ~one._outline().atoms.at_zero
    require(is_positive, "X has an atom at zero, which has no logarithm; take truncate(X, low=0)")
    return sides_of_line(exponentials.logarithm(whole_of(one), one._valid() & is_positive), reach)


def log(
    X: Distribution,
    *,
    tol: ArrayLike | None = None,
    max_terms: int | None = None,
    interval: Interval = None,
    tail: ArrayLike | None = None,
) -> Distribution:
    """The distribution of `log(X)`, for a positive `X`, with the options of `approximate`.

    Example:
        >>> print(f"{ej.log(ej.Exponential(1)).mean():.6f}")  # minus Euler's constant
        -0.577216
    """
    require_distributions(X=X)
    return build(_logarithm, [X], Options(tol, max_terms, interval, tail))
