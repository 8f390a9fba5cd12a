"""The smallest, the largest and the k-th of several variables."""

from collections.abc import Iterable
from functools import partial, reduce
from operator import itemgetter
from typing import Any, Unpack

import jax
import numpy as np
from jaxtyping import Array, ArrayLike

from .._calculus import extremes
from .._calculus.arithmetic import operation
from .._calculus.law import Law
from .._calculus.ranks import Rank, ranked
from .._checks import Domain, require
from .._distributions.base import Distribution
from .._distributions.core import Core
from .._distributions.inheritance import made_from, warn_if_shared
from .._jax.batching import common_shape, each
from .._jax.control import fold
from .._jax.tracing import constant, log_constant, on_host, where_constant
from .._math.logspace import larger, smaller
from .._tables.recipes import Reach
from .binary import checked_correlation, laws_of, usable_correlation
from .grouping import Group, groups_of
from .limits import BOUND, limited
from .options import Options, build, require_distributions

# The rank magnifies the rounding of a table by the square root of the number of copies.
MOST_COPIES = 1_000_000
COPIES = Domain(
    f"a whole number from 1 to {MOST_COPIES}",
    lambda n: (n >= 1) & (n <= MOST_COPIES) & (n == n.round()),
)

Operand = Distribution | ArrayLike


def _of_rank(reach: Reach, one: Core, k: Array, n: Array) -> Law:
    k, n = on_host(k), on_host(n)
    valid = COPIES.contains(k) & COPIES.contains(n) & (k <= n)
    k, n = (where_constant(valid, count, 1.0) for count in (k, n))
    law = one._law(reach._replace(depth=reach.depth - log_constant(n + 1)))
    return ranked(law, Rank(k, n + 1 - k), reach).spoiled_unless(valid)


def order_statistic(
    X: Distribution,
    k: ArrayLike,
    n: ArrayLike,
    **options: Unpack[Options],
) -> Any:
    """The `k`-th smallest of `n` independent copies of `X`, with the options of `approximate`.

    `k` counts from 1, and `n` is at most a million.

    Example:
        >>> print(f"{ej.order_statistic(ej.Uniform(0, 1), 3, 9).mean():.6f}")
        0.300000
    """
    require_distributions(X=X)
    rank, size = COPIES.checked("k", k), COPIES.checked("n", n)
    common_shape(rank.shape, size.shape)
    require(on_host(rank) <= on_host(size), "k must be at most n", rank)
    return build("order_statistic", _of_rank, [X], options, scalars=[rank, size])


def _extreme_of_group(is_max: bool, reach: Reach, group: Group) -> Law:
    first, rest = (jax.tree.map(itemgetter(part), group.members) for part in (0, slice(1, None)))
    if group.copies > 1:
        return _of_rank(
            reach, first, constant(group.copies if is_max else 1), constant(group.copies)
        )

    def absorb(total: Law, member: Core) -> Law:
        return extremes.extreme(is_max, total, member._law(reach))

    total, outlines = first._law(reach), each(lambda one: one._outline(), group.members)
    if rest.batch_shape[0] < 2 or not outlines.atoms.are_absent():
        # Atoms change the size of a law, which a loop could not carry.
        members = (jax.tree.map(itemgetter(i), rest) for i in range(rest.batch_shape[0]))
        return reduce(absorb, members, total)
    op = operation(True, outlines)
    total = total.with_room(max(total.source.capacity, reach.capacity), 1, outlines.marks.room)
    return op.settle(fold(lambda total, member: absorb(op.settle(total), member), total, rest))


def _extreme_of_groups(is_max: bool, reach: Reach, *groups: Group) -> Law:
    laws = (_extreme_of_group(is_max, reach, group) for group in groups)
    return reduce(partial(extremes.extreme, is_max), laws)


def _of_pair(is_max: bool, reach: Reach, x: Core, y: Core, *correlation: Array) -> Law:
    usable, valid = usable_correlation(*correlation) if correlation else (None, np.True_)
    return extremes.extreme(is_max, *laws_of(reach, x, y), usable).spoiled_unless(valid)


def _of_laws(name: str, laws: Any, correlation: ArrayLike | None, options: Options) -> Any:
    is_max, given = name == "maximum", [laws] if isinstance(laws, Distribution) else laws
    is_signed = (all if is_max else any)(law._is_signed() for law in given)
    if correlation is None:
        warn_if_shared(name, given)
    if len(given) == 2:
        make, scalars = partial(_of_pair, is_max), checked_correlation(correlation)
        return build(name, make, given, options, scalars=scalars, is_signed=is_signed)
    make = partial(_extreme_of_groups, is_max)
    return made_from(build(name, make, groups_of(laws), options, is_signed=is_signed), *given)


def _extreme(name: str, X: Any, Y: Any, correlation: ArrayLike | None, options: Options) -> Any:
    is_max = name == "maximum"
    if correlation is not None:
        require_distributions(X=X, Y=Y)
    if Y is None and isinstance(X, Distribution):
        return _of_laws(name, X, None, options)
    if Y is None and not isinstance(X, Iterable):
        raise TypeError(f"Give two operands or one list of them, got {X!r:.80}.")
    operands = list(X) if Y is None else [X, Y]
    laws = [operand for operand in operands if isinstance(operand, Distribution)]
    if not laws:
        raise TypeError("At least one operand must be an expjax distribution.")
    numbers = [
        BOUND.checked("A constant operand", c) for c in operands if not isinstance(c, Distribution)
    ]
    if not numbers:
        return _of_laws(name, laws, correlation, options)
    inner = (
        laws[0]
        if len(laws) == 1
        else _of_laws(
            name, laws, None, Options(tail=options.get("tail"), panels=options.get("panels"))
        )
    )
    bound = reduce(larger if is_max else smaller, numbers)
    low, high = (bound, None) if is_max else (None, bound)
    return limited(name, inner, low, high, options)


def minimum(
    X: Operand | Iterable[Operand],
    Y: Operand | None = None,
    *,
    correlation: ArrayLike | None = None,
    **options: Unpack[Options],
) -> Any:
    """The smaller of two variables, with the options of `add`.

    Either may be a number. Without `Y` it is the smallest of a list, or of the first axis of a
    batch.

    Example:
        >>> print(f"{ej.minimum([ej.Exponential(1), ej.Exponential(3)]).mean():.6f}")
        0.250000
    """
    return _extreme("minimum", X, Y, correlation, options)


def maximum(
    X: Operand | Iterable[Operand],
    Y: Operand | None = None,
    *,
    correlation: ArrayLike | None = None,
    **options: Unpack[Options],
) -> Any:
    """The larger of two variables, or the largest of a list, given as for `minimum`.

    Example:
        >>> print(f"{ej.maximum(ej.Uniform(0, 1), 0.5).mean():.6f}")
        0.625000
    """
    return _extreme("maximum", X, Y, correlation, options)
