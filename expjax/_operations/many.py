"""Operations on many distributions at once."""

from collections.abc import Iterable
from functools import partial
from operator import itemgetter
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .._calculus.arithmetic import Operation, combine, operation
from .._calculus.law import Law
from .._calculus.repetition import MAX_BITS, repeat
from .._checks import Domain, require
from .._distributions.base import Distribution
from .._distributions.core import Core
from .._distributions.expsum import ExpSum
from .._distributions.inheritance import made_from
from .._jax.batching import Shape, broadcast, common_shape, each, first_axis_last, stack_leaves
from .._jax.control import fold
from .._jax.pytrees import fingerprint
from .._jax.tracing import constant
from .._tables.recipes import Reach
from .binary import approximate
from .options import Interval, Options, build, require_distributions

COUNT = Domain(
    f"a whole number from 1 to {2**MAX_BITS - 1}",
    lambda n: (n >= 1) & (n < 2**MAX_BITS) & (n == n.round()),
)
# Fewer copies than this cost no more one by one, and then add no loop to a compiled program.
WORTH_DOUBLING = 8


def repeated(is_sum: bool, law: Law, n: Array) -> Law:
    valid = COUNT.contains(n)
    count = jnp.where(valid, jax.lax.stop_gradient(n), 1).astype(int)
    return repeat(operation(is_sum, law.outline), law, count).spoiled_unless(valid)


def _iid(is_sum: bool, X: Distribution, n: ArrayLike, options: Options) -> ExpSum:
    require_distributions(X=X)
    count = COUNT.checked("n", n)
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
) -> ExpSum:
    """The sum of `n` independent copies of `X`, in at most 2 log2(n) operations."""
    return _iid(True, X, n, Options(tol, max_terms, interval, tail))


def product_iid(
    X: Distribution,
    n: ArrayLike,
    *,
    tol: ArrayLike | None = None,
    max_terms: int | None = None,
    interval: Interval = None,
    tail: ArrayLike | None = None,
) -> ExpSum:
    """The product of `n` independent copies of `X`, in at most 2 log2(n) operations."""
    return _iid(False, X, n, Options(tol, max_terms, interval, tail))


class _Group(eqx.Module):
    """Operands of one kind along the last batch axis, which one compiled loop can combine."""

    members: Distribution
    copies: int = eqx.field(static=True)

    @property
    def batch_shape(self) -> Shape:
        return self.members.batch_shape[:-1]

    def _results(self) -> tuple:
        return self.members._results()


def _as_list(laws: Iterable[Distribution]) -> list[Distribution]:
    members = list(laws)
    require(len(members) > 0, "laws must hold at least one distribution")
    require_distributions(**{f"laws[{i}]": member for i, member in enumerate(members)})
    shape = common_shape(*{member.batch_shape for member in members})
    spread = {id(member): broadcast(member, shape) for member in members}
    return [spread[id(member)] for member in members]


def _groups(laws: Distribution | Iterable[Distribution]) -> list[_Group]:
    if isinstance(laws, Distribution):
        require(
            laws.batch_shape[:1] > (0,),
            "laws must be a list, or one distribution with array parameters along its first axis",
        )
        return [_Group(first_axis_last(laws), 1)]
    identical: dict[tuple, list[Distribution]] = {}
    for member in _as_list(laws):
        identical.setdefault(fingerprint(member), []).append(member)
    groups = []
    singles: dict[Any, list[Distribution]] = {}
    for (structure, *_), copies in identical.items():
        if len(copies) >= WORTH_DOUBLING:
            groups.append(_Group(first_axis_last(stack_leaves(copies[:1])), len(copies)))
        else:
            singles.setdefault(structure, []).extend(copies)
    return groups + [_Group(first_axis_last(stack_leaves(kind)), 1) for kind in singles.values()]


def _absorb(op: Operation, reach: Reach, total: Law, member: Core) -> Law:
    return combine(op, total, member._law(reach), steadies_mass=bool(member._results()))


def _combine_groups(is_sum: bool, reach: Reach, *groups: _Group) -> Law:
    total = None
    for group in groups:
        members, size = group.members, group.members.batch_shape[0]
        if total is None or size == 1:
            law = jax.tree.map(itemgetter(0), members)._law(reach)
            if group.copies > 1:
                law = repeated(is_sum, law, constant(group.copies))
            if total is not None:
                law = combine(operation(is_sum, total.outline, law.outline), total, law)
            total, members, size = law, jax.tree.map(itemgetter(slice(1, None)), members), size - 1
        if size:
            op = operation(is_sum, total.outline, each(lambda one: one._outline(), members))
            total = op.settle(fold(partial(_absorb, op, reach), total, members))
    assert total is not None
    return total


def _of_many(is_sum: bool, laws: Distribution | Iterable[Distribution], options: Options) -> ExpSum:
    given = [laws] if isinstance(laws, Distribution) else list(laws)
    groups = _groups(laws if isinstance(laws, Distribution) else given)
    return made_from(build(partial(_combine_groups, is_sum), groups, options), *given)


def sum_of(
    laws: Distribution | Iterable[Distribution],
    *,
    tol: ArrayLike | None = None,
    max_terms: int | None = None,
    interval: Interval = None,
    tail: ArrayLike | None = None,
) -> ExpSum:
    """The sum of independent variables, with one exponential fit at the end.

    Args:
        laws: A list, or one distribution with array parameters, summed along its first axis.
            Terms of one family share one compiled loop, and identical terms are doubled.
    """
    return _of_many(True, laws, Options(tol, max_terms, interval, tail))


def product_of(
    laws: Distribution | Iterable[Distribution],
    *,
    tol: ArrayLike | None = None,
    max_terms: int | None = None,
    interval: Interval = None,
    tail: ArrayLike | None = None,
) -> ExpSum:
    """The product of independent variables, given as for `sum_of`."""
    return _of_many(False, laws, Options(tol, max_terms, interval, tail))


def stack(laws: Iterable[Distribution]) -> Distribution:
    """One batch along a new first axis. Unless all are of one kind, they become `ExpSum`s."""
    members = _as_list(given := list(laws))
    if len({jax.tree.structure(member) for member in members}) > 1:
        members = [m if isinstance(m, ExpSum) else approximate(m) for m in members]
    return made_from(stack_leaves(members), *given)
