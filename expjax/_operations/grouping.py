"""Many operands sorted into groups of one kind, and the law of their sum or product."""

from collections.abc import Iterable, Sequence
from operator import itemgetter
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._calculus.arithmetic import Operation, combine, operation
from .._calculus.gamma_sums import GammaTerms, gamma_sum
from .._calculus.law import Law, negated
from .._calculus.repetition import MAX_BITS, repeat, with_room_for_multiples
from .._checks import Domain, require, warn_if
from .._distributions.base import Distribution
from .._distributions.core import Core
from .._distributions.mixture import kinds_of
from .._distributions.transformed import Affine
from .._jax.batching import (
    Shape,
    broadcast,
    common_shape,
    each,
    first_axis_last,
    spread,
    stack_leaves,
)
from .._jax.control import fold, if_moving, select
from .._jax.pytrees import Value, fingerprint
from .._jax.tracing import constant, is_constant, joined, on_host
from .._tables.recipes import Reach
from .options import require_distributions

COUNT = Domain(
    f"a whole number from 1 to {2**MAX_BITS - 1}",
    lambda n: (n >= 1) & (n < 2**MAX_BITS) & (n == n.round()),
)
# Fewer copies than this cost no more one by one, and then add no loop to a compiled program.
WORTH_DOUBLING = 8
# From this many Gamma terms on, one contour integral is faster than their convolutions.
WORTH_A_CONTOUR = 3
# More terms than this would take minutes, or hours if they are not Gamma variables.
MOST_TERMS = 100_000


def repeated(is_sum: bool, law: Law, n: Array) -> Law:
    valid = COUNT.contains(n)
    count = jnp.where(valid, jax.lax.stop_gradient(n), 1).astype(int)
    return repeat(operation(is_sum, law.outline), law, count).spoiled_unless(valid)


class Group(Value):
    """Operands of one kind along the last batch axis, which one compiled loop can combine."""

    members: Distribution
    copies: int = eqx.field(static=True)

    @property
    def batch_shape(self) -> Shape:
        return self.members.batch_shape[:-1]

    def _results(self) -> tuple:
        return self.members._results()

    def _is_signed(self) -> bool:
        return self.members._is_signed()


def as_list(laws: Iterable[Distribution]) -> list[Distribution]:
    members = list(laws)
    require(len(members) > 0, "laws must hold at least one distribution")
    require_distributions(**{f"laws[{i}]": member for i, member in enumerate(members)})
    shape = common_shape(*{member.batch_shape for member in members})
    spread = {id(member): broadcast(member, shape) for member in members}
    return [spread[id(member)] for member in members]


def groups_of(laws: Distribution | Iterable[Distribution]) -> list[Group]:
    if isinstance(laws, Distribution):
        require(
            laws.batch_shape[:1] > (0,),
            "laws must be a list, or one distribution with array parameters along its first axis",
        )
        return [Group(first_axis_last(laws), 1)]
    identical: dict[tuple, list[Distribution]] = {}
    for member in as_list(laws):
        identical.setdefault(fingerprint(member), []).append(member)
    groups, singles = [], []
    for copies in identical.values():
        if len(copies) >= WORTH_DOUBLING:
            groups.append(Group(first_axis_last(stack_leaves(copies[:1])), len(copies)))
        else:
            singles.extend(copies)
    return groups + [Group(first_axis_last(kind.members), 1) for kind in kinds_of(singles)]


def _joined(op: Operation, total: Law, started: Array, law: Law, steady: bool = True) -> Law:
    """`total` combined with `law`, or `law` alone if nothing has gone into `total` yet."""
    both = combine(op, total, law, steadies_mass=steady)
    if is_constant([started], [True]):
        return both
    alone = law.with_room(*map(max, both.room, law.room))
    return op.settle(select(started, both, alone))


def _terms_of(is_sum: bool, members: Core) -> tuple[Core, Array]:
    """The members, with stand-ins for those that drop out of a sum, and which do not."""
    if not is_sum:
        return members, constant(np.ones(members.batch_shape), bool)
    stand_ins, counts = members._as_term()
    warn_if(
        if_moving(members, lambda: ~counts, constant(False, bool)),
        lambda: (
            "The derivative in a weight that is exactly 0 is taken as 0, except for Gamma terms."
        ),
    )
    return stand_ins, spread(counts, members.batch_shape)


def _gamma_part(groups: Sequence[Group], reach: Reach) -> tuple[Law, Array]:
    """The sum of groups of Gamma variables, and whether any of them counts."""
    parts, valid = [], constant(True, bool)
    for group in groups:
        stand_ins, counts = group.members._as_term()
        shape, scale, surplus = cast(GammaTerms, group.members._gamma_terms())
        surplus = None if surplus is None else surplus * group.copies
        parts.append(GammaTerms(shape * group.copies, scale, surplus))
        valid = valid & stand_ins._valid().all()
    surpluses = [np.zeros(p.shape.shape) if p.surplus is None else p.surplus for p in parts]
    is_central = all(part.surplus is None for part in parts)
    shape, scale = joined([p.shape for p in parts]), joined([p.scale for p in parts])
    counts = (on_host(scale) != 0).any()
    scale = scale if is_constant([counts], [True]) else jnp.where(counts, scale, 1.0)
    law = gamma_sum(GammaTerms(shape, scale, None if is_central else joined(surpluses)), reach)
    return law.spoiled_unless(valid), counts


def _by_sign(group: Group) -> list[tuple[int, Group]]:
    """Multiples of plain variables with weights of known signs, as a plain group for each sign."""
    members: Any = group.members
    if not (isinstance(members, Affine) and members.base._is_plain()) or members._is_plain():
        return [(1, group)]
    signs = on_host(members.scale)
    if members._true_shift() is not None or is_constant([signs < 0], [False]) is None:
        return [(1, group)]
    sizes = Affine(members.base, abs(members.scale), None)
    places = {1: np.flatnonzero(~(signs < 0)), -1: np.flatnonzero(signs < 0)}
    return [
        (sign, Group(jax.tree.map(itemgetter(own), sizes), group.copies))
        for sign, own in places.items()
        if own.size
    ]


def combine_groups(is_sum: bool, reach: Reach, *groups: Group) -> Law:
    """In a sum, all negative multiples are added up first, which leaves one difference."""
    signed = [pair for group in groups for pair in (_by_sign(group) if is_sum else [(1, group)])]
    above, below = ([group for sign, group in signed if sign == wanted] for wanted in (1, -1))
    start: tuple[Law | None, Array] = None, constant(False, bool)
    if below:
        start = negated(_combined(True, reach, below, *start)[0]), constant(True, bool)
    total, started = _combined(is_sum, reach, above, *start)
    require(started, "laws must not all have the weight 0")
    return total.spoiled_unless(started)


def _combined(
    is_sum: bool, reach: Reach, groups: list[Group], total: Law | None, started: Array
) -> tuple[Law, Array]:
    """With the `total` so far, and whether any term of it counts."""
    gammas = [group for group in groups if is_sum and group.members._gamma_terms() is not None]
    if sum(group.members.batch_shape[0] * group.copies for group in gammas) >= WORTH_A_CONTOUR:
        law, counts = _gamma_part(gammas, reach)
        total, started = _with_one(True, total, started, law, counts), started | counts
        groups = [group for group in groups if not any(group is other for other in gammas)]
    # Plain terms come first, while their sum is still plain and cheap.
    for group in sorted(groups, key=lambda group: not group.members._is_plain()):
        members, counts = _terms_of(is_sum, group.members)
        if total is None or len(counts) == 1:
            law = jax.tree.map(itemgetter(0), members)._law(reach)
            if group.copies > 1:
                law = repeated(is_sum, law, constant(group.copies))
            total = _with_one(is_sum, total, started, law, counts[0])
            started = started | counts[0]
            members, counts = jax.tree.map(itemgetter(slice(1, None)), (members, counts))
        if len(counts):
            total, started = _absorbed(is_sum, reach, total, started, members, counts)
    assert total is not None
    return total, started


def _with_one(is_sum: bool, total: Law | None, started: Array, law: Law, counts: Array) -> Law:
    if total is None:
        return law
    op = operation(is_sum, total.outline, law.outline)
    both = _joined(op, total, started, law)
    if is_constant([counts], [True]):
        return both
    return op.settle(select(counts, both, total.with_room(*both.room)))


def _absorbed(
    is_sum: bool, reach: Reach, total: Law, started: Array, members: Core, counts: Array
) -> tuple[Law, Array]:
    """`total` and all the members that count, in one loop."""
    outlines = each(lambda one: one._outline(), members)
    if max(outlines.atoms.room, total.outline.atoms.room) > 1:
        total = with_room_for_multiples(total)
    capacity, atoms, marks = total.room
    total = total.with_room(max(capacity, reach.capacity), atoms, max(marks, outlines.marks.room))
    op, is_under_way = operation(is_sum, total.outline, outlines), is_constant([started], [True])

    def absorb(state: tuple[Law, Array], member: Core) -> tuple[Law, Array]:
        total, going = state[0], started if is_under_way else on_host(state[1])
        law = _joined(op, total, going, member._law(reach), bool(member._results()))
        return law, constant(True, bool)

    total, started = fold(absorb, (total, started), members, counts)
    return op.settle(total), on_host(started)
