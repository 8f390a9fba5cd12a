"""Operations on many distributions at once."""

from collections.abc import Iterable
from functools import partial
from typing import Any, Unpack

import jax
from jaxtyping import Array, ArrayLike

from .._calculus.law import Law
from .._checks import require
from .._distributions.base import Distribution
from .._distributions.core import Core
from .._distributions.inheritance import made_from, warn_if_shared
from .._distributions.result import Result, Signed
from .._jax.batching import stack_leaves
from .._tables.recipes import Reach
from .binary import approximate
from .grouping import COUNT, MOST_TERMS, as_list, combine_groups, groups_of, repeated
from .options import Options, build, require_distributions


def _iid(is_sum: bool, X: Distribution, n: ArrayLike, options: Options) -> Any:
    require_distributions(X=X)
    count = COUNT.checked("n", n)

    def make(reach: Reach, one: Core, n: Array) -> Law:
        return repeated(is_sum, one._law(reach), n)

    return build("sum_iid" if is_sum else "product_iid", make, [X], options, scalars=[count])


def sum_iid(
    X: Distribution,
    n: ArrayLike,
    **options: Unpack[Options],
) -> Any:
    """The sum of `n` independent copies of `X`, in at most 2 log2(n) operations.

    Example:
        >>> print(f"{ej.sum_iid(ej.Exponential(1), 9).std():.6f}")
        3.000000
    """
    return _iid(True, X, n, options)


def product_iid(
    X: Distribution,
    n: ArrayLike,
    **options: Unpack[Options],
) -> Any:
    """The product of `n` independent copies of `X`, in at most 2 log2(n) operations.

    Example:
        >>> print(f"{ej.product_iid(ej.LogNormal(0, 1), 4).logcdf(1):.6f}")
        -0.693147
    """
    return _iid(False, X, n, options)


def _of_many(is_sum: bool, laws: Distribution | Iterable[Distribution], options: Options) -> Any:
    given = [laws] if isinstance(laws, Distribution) else list(laws)
    groups = groups_of(laws if isinstance(laws, Distribution) else given)
    size = sum(group.members.batch_shape[-1] for group in groups)
    require(size <= MOST_TERMS, f"laws may hold {MOST_TERMS} different terms at most, got {size}")
    name = "sum_of" if is_sum else "product_of"
    warn_if_shared(name, given)
    return made_from(build(name, partial(combine_groups, is_sum), groups, options), *given)


def sum_of(
    laws: Distribution | Iterable[Distribution],
    **options: Unpack[Options],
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
    return _of_many(True, laws, options)


def product_of(
    laws: Distribution | Iterable[Distribution],
    **options: Unpack[Options],
) -> Any:
    """The product of independent variables, given as for `sum_of`.

    Example:
        >>> print(f"{ej.product_of([ej.Gamma(2, 1), ej.Gamma(3, 1)]).mean():.6f}")
        6.000000
    """
    return _of_many(False, laws, options)


def stack(laws: Iterable[Distribution]) -> Distribution:
    """One batch along a new first axis. Unless all are of one kind, they become results.

    Example:
        >>> print(np.round(ej.stack([ej.Gamma(2, 1), ej.Gamma(5, 1)]).mean(), 6))
        [2. 5.]
    """
    members = as_list(given := list(laws))
    differ = len({jax.tree.structure(member) for member in members}) > 1
    if differ:
        members = [m if isinstance(m, Result) else approximate(m) for m in members]
    if differ and any(isinstance(member, Signed) for member in members):
        members = [member._as(Signed) for member in members]
    return made_from(stack_leaves(members), *given)
