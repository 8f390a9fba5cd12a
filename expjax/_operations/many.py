"""Operations on many distributions at once."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import jax
from jaxtyping import ArrayLike

from .._checks import require
from .._distributions.base import Distribution
from .._distributions.expsum import ExpSum
from .._distributions.inheritance import made_from
from .._distributions.on_line import OnLine
from .._jax.batching import stack_leaves
from . import signed
from .binary import approximate
from .grouping import COUNT, MOST_TERMS, as_list, combine_groups, groups_of, repeated
from .options import Interval, Options, build, require_distributions


def _iid(is_sum: bool, X: Distribution, n: ArrayLike, options: Options) -> Any:
    require_distributions(X=X)
    count = COUNT.checked("n", n)
    if signed.is_signed(X):
        return build(partial(signed.repeated, is_sum), [X], options, scalars=[count])
    return build(
        lambda reach, x, n: repeated(is_sum, x._law(reach), n), [X], options, scalars=[count]
    )


def sum_iid(
    X: Distribution,
    n: ArrayLike,
    *,
    tol: ArrayLike | None = None,
    max_terms: int | None = None,
    interval: Interval = None,
    tail: ArrayLike | None = None,
) -> Any:
    """The sum of `n` independent copies of `X`, in at most 2 log2(n) operations.

    If `X` can be negative, `n` must not be traced.

    Example:
        >>> print(f"{ej.sum_iid(ej.Exponential(1), 9).std():.6f}")
        3.000000
    """
    return _iid(True, X, n, Options(tol, max_terms, interval, tail))


def product_iid(
    X: Distribution,
    n: ArrayLike,
    *,
    tol: ArrayLike | None = None,
    max_terms: int | None = None,
    interval: Interval = None,
    tail: ArrayLike | None = None,
) -> Any:
    """The product of `n` independent copies of `X`, in at most 2 log2(n) operations.

    If `X` can be negative, `n` must not be traced.

    Example:
        >>> print(f"{ej.product_iid(ej.LogNormal(0, 1), 4).logcdf(1):.6f}")
        -0.693147
    """
    return _iid(False, X, n, Options(tol, max_terms, interval, tail))


def _of_many(is_sum: bool, laws: Distribution | Iterable[Distribution], options: Options) -> Any:
    given = [laws] if isinstance(laws, Distribution) else list(laws)
    groups = groups_of(laws if isinstance(laws, Distribution) else given)
    size = sum(group.members.batch_shape[-1] for group in groups)
    require(size <= MOST_TERMS, f"laws may hold {MOST_TERMS} different terms at most, got {size}")
    make: Callable = partial(combine_groups, is_sum)
    if any(isinstance(law, OnLine) for law in given):
        make = signed.sum_of_groups if is_sum else signed.product_of_groups
    return made_from(build(make, groups, options), *given)


def sum_of(
    laws: Distribution | Iterable[Distribution],
    *,
    tol: ArrayLike | None = None,
    max_terms: int | None = None,
    interval: Interval = None,
    tail: ArrayLike | None = None,
) -> Any:
    """The sum of independent variables, with one exponential fit at the end.

    Args:
        laws: A list, or one distribution with array parameters, summed along its first axis.
            It takes up to 100,000 different terms, at a cost that is linear in their number.
            Multiples of Gamma, exponential and chi-square variables, noncentral ones too, are
            summed at once and much faster. Terms with a weight of 0 drop out.

    Example:
        >>> Z = ej.sum_of(np.array([1.0, 1.0, 0.0]) * ej.ChiSquared(1))
        >>> print(f"{Z.sf(2.0):.6f}")  # exp(-1)
        0.367879
    """
    return _of_many(True, laws, Options(tol, max_terms, interval, tail))


def product_of(
    laws: Distribution | Iterable[Distribution],
    *,
    tol: ArrayLike | None = None,
    max_terms: int | None = None,
    interval: Interval = None,
    tail: ArrayLike | None = None,
) -> Any:
    """The product of independent variables, given as for `sum_of`.

    Example:
        >>> print(f"{ej.product_of([ej.Gamma(2, 1), ej.Gamma(3, 1)]).mean():.6f}")
        6.000000
    """
    return _of_many(False, laws, Options(tol, max_terms, interval, tail))


def stack(laws: Iterable[Distribution]) -> Distribution:
    """One batch along a new first axis. Unless all are of one kind, they become results.

    Example:
        >>> print(np.round(ej.stack([ej.Gamma(2, 1), ej.Gamma(5, 1)]).mean(), 6))
        [2. 5.]
    """
    members = as_list(given := list(laws))
    differ = len({jax.tree.structure(member) for member in members}) > 1
    if differ and signed.is_signed(*members):
        members = [build(signed.tabulated, [member], Options()) for member in members]
    elif differ:
        members = [m if isinstance(m, ExpSum) else approximate(m) for m in members]
    return made_from(stack_leaves(members), *given)
