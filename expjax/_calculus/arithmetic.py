"""The law of the sum or the product of two independent variables."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jax.tree_util import Partial, register_static
from jaxtyping import Array, Float

from .._jax import loops
from .._jax.control import batch_max
from .._jax.deferral import Deferred
from .._jax.joining import append, stack
from .._jax.kernels import glue
from .._jax.tracing import constant
from .._math.logspace import LOG_ZERO, log_complement, safe_log
from .._tables import curves
from .._tables.convolution import Pair, convolve, pair_of, relative_density
from .._tables.finishing import Samples
from .._tables.panels import LogFunction
from .._tables.recipes import Job, Operands, Plan, Start
from .._tables.support import FULL, Support, keeping_infinity
from .._tables.table import Table, log_unit
from .._tables.tabulation import tabulate
from . import moments
from .atoms import MAX_ATOMS, NO_ATOMS, Atoms, gathered
from .law import SEEDS, Law, affine_offset
from .moments import UNKNOWN, Moments
from .outline import (
    Kinks,
    Outline,
    TailKinds,
    room_for_kinks,
    tails_of_larger,
    tails_of_product,
)
from .pieces import Piece, all_seeds, join


@register_static
@dataclass(frozen=True)
class Operation:
    """What to compile. `plain` is None where only the running program can tell.

    A product with one plain factor `smooths` away the edges of the other.
    """

    is_sum: bool
    plain: bool | None
    atoms: bool
    smooths: bool = False

    @property
    def gives_plain(self) -> bool:
        return bool(self.plain) or self.smooths

    def settle(self, law: Law) -> Law:
        """Make constant again what is known of the result."""
        outline = law.outline.as_plain() if self.gives_plain else law.outline
        return replace(law, outline=outline if self.atoms else outline._replace(atoms=NO_ATOMS))


def operation(is_sum: bool, *outlines: Outline) -> Operation:
    plain = [outline.is_plain() for outline in outlines]
    atoms = not all(outline.atoms.are_absent() for outline in outlines)
    together = False if False in plain else None if None in plain else True
    return Operation(is_sum, together, atoms, smooths=not is_sum and True in plain)


class _Copies(NamedTuple):
    """One operand, moved by each atom of the other. `offsets` are added to its coordinate."""

    pieces: Piece
    offsets: Float[Array, " atoms"]
    at: Float[Array, " atoms"]


def _log_share(support: Support, log_sum: Array, v: Array) -> Array:
    return support.log_point(v) - log_sum


class Convolution(NamedTuple):
    """The recipe for the result: an integral, and each operand moved by the other's atoms.

    With `log_share`, exp(log_share) and the first operand's share of the sum weigh it all.
    """

    op: Operation
    # Those of the operands and of the result; None if all are (0, inf).
    supports: tuple[Support, Support, Support] | None = None
    integral: Piece | None = None
    copies: tuple[_Copies, ...] = ()
    log_share: Array | None = None
    # Whether both operands are one table, so that half of each curve gives half of the integral.
    doubles: Array | None = None

    def _rule(self) -> curves.Rule:
        assert self.supports is not None
        return (curves.sum_rule if self.op.is_sum else curves.product_rule)(*self.supports[:2])

    def _seeds(self, operands: Operands) -> Array:
        v, w = (table.seeds(SEEDS) for table in operands)
        if self.supports is None:
            seeds = jnp.logaddexp(v, w) if self.op.is_sum else v + w
        else:
            seeds = self._rule().combine(v, w)
        if not self.copies:
            return seeds
        assert self.integral is not None
        whole = FULL if self.supports is None else self.supports[2]
        # Every second seed of the integral makes room for a few of each copy.
        lists = [self.integral.seeds(seeds[::2], whole)]
        for table, (pieces, offsets, _) in zip(operands, self.copies, strict=True):
            own = append(table.seeds(SEEDS // 4 if offsets.size == 1 else 2), table.peak())
            lists.append(
                jax.vmap(Piece.seeds, (0, 0, None))(pieces, own[None] + offsets[:, None], whole)
            )
        return all_seeds(lists)

    def start(self, operands: Operands) -> Start:
        x, y = operands
        error = jnp.hypot(x.error, y.error)
        if self.copies:
            assert self.integral is not None
            error *= jnp.exp(self.integral.log_weight)
            for table, copies in zip(operands, self.copies, strict=True):
                error += table.error * jnp.exp(copies.pieces.log_weight).sum()
        return Start(self._seeds(operands), error, jnp.maximum(x.depth, y.depth))

    def _integral(self, pair: Pair, z: Array, unit: Array) -> Array:
        def along(curve: curves.Curve, support: Support, unit: Array) -> Array:
            if self.log_share is None:
                return convolve(pair, curve, unit)
            first = FULL if self.supports is None else self.supports[0]
            weight = Partial(_log_share, first, support.log_point(curve.z)[:, None])
            return convolve(pair, curve, unit, weight)

        if self.copies:
            assert self.integral is not None
            unit = unit - jnp.where(self.integral.present, self.integral.log_weight, 0.0)

        def plain() -> Array:
            curve = (curves.SumCurve if self.op.is_sum else curves.ProductCurve)(z)
            if self.doubles is None:
                return along(curve, FULL, unit)
            middle = jnp.where(self.doubles, 0.0 if self.op.is_sum else z / 2, -np.inf)
            return convolve(pair, curve, unit, earliest=middle) * jnp.where(self.doubles, 2.0, 1.0)

        def general() -> Array:
            assert self.supports is not None
            whole = self.supports[2]
            if not self.copies or self.integral is None:
                return along(curves.general_curve(self._rule(), z), whole, unit)
            own, log_jacobian, inside = whole.translate(z, self.integral.support)
            curve = curves.general_curve(self._rule(), own)
            value = along(curve, self.integral.support, jnp.where(inside, unit - log_jacobian, 0.0))
            return jnp.where(inside, value, 0.0)

        if self.op.plain is not None:
            return plain() if self.op.plain else general()
        assert self.supports is not None
        edged = jnp.array([(s.low > 0) | jnp.isfinite(s.high) for s in self.supports])
        return loops.either(batch_max(edged) > 0, general, plain)

    def _copy(self, side: int, table: Table, z: Array, copy: _Copies) -> Array:
        if self.supports is None:
            shares = (0.0, LOG_ZERO)[side] if self.log_share is not None else 0.0
            return copy.pieces.log_weight + table.log_density(z) + shares
        whole = self.supports[2]

        def own(v: Array) -> Array:
            if self.log_share is None:
                return table.log_density(v - copy.offsets)
            assert self.supports is not None
            first = safe_log(copy.at) if side else self.supports[0].log_point(v - copy.offsets)
            return table.log_density(v - copy.offsets) + first - whole.log_point(z)

        return copy.pieces.log_density(own, whole, z)

    def _density(self, operands: Operands, pair: Pair, z: Float[Array, " n"], unit: Array) -> Array:
        """In units of exp(`unit`)."""
        unit = jnp.broadcast_to(unit if self.log_share is None else unit - self.log_share, z.shape)
        total = self._integral(pair, z, unit)
        for side, (table, copies) in enumerate(zip(operands, self.copies, strict=False)):
            logs = jax.vmap(partial(self._copy, side, table, z))(copies)
            total += jnp.exp(logs - unit[None]).sum(axis=0)
        return total

    def log_density(self, operands: Operands, depth: Array) -> LogFunction:
        pair, unit = pair_of(*operands), log_unit(depth)
        return lambda w: jnp.log(self._density(operands, pair, w, unit)) + unit

    def variation(self, operands: Operands, samples: Samples) -> Array:
        args = self, operands, pair_of(*operands)
        return relative_density(lambda args, *at: Convolution._density(*args, *at), args, samples)


def _split_by_atoms(
    op: Operation, x: Atoms, y: Atoms, log_share: Array | None
) -> tuple[Atoms, list[Array], Array]:
    """The result's atoms; the log shares of its density: neither operand on an atom, y on each of
    its own, and x on each of its own; and the mass of the atoms that were dropped."""
    masses = x.log_masses[:, None] + y.log_masses[None, :]
    at = (jnp.add if op.is_sum else jnp.multiply)(x.at[:, None], y.at[None, :])
    shares = [x.log_rest + y.log_rest, x.log_rest + y.log_masses, x.log_masses + y.log_rest]
    if not op.is_sum:
        on_zero = append(y.at, x.at) == 0
        masses = append(masses, logsumexp(jnp.where(on_zero, jnp.hstack(shares[1:]), LOG_ZERO)))
        at = append(at, 0.0)
        shares[1:] = [
            jnp.where(a.at > 0, share, LOG_ZERO)
            for a, share in zip((y, x), shares[1:], strict=True)
        ]
    log_rest = logsumexp(jnp.hstack(shares))
    if log_share is not None:
        masses += log_share + safe_log(x.at[:, None] / jnp.where(at > 0, at, 1.0))
        log_rest = log_complement(logsumexp(masses))
    room = 1 if op.gives_plain else min(x.room * y.room, MAX_ATOMS)
    atoms, lost = gathered(masses, at, log_rest, room=room)
    return atoms, [share - log_rest for share in shares], lost


def _copies(op: Operation, outline: Outline, at: Array, log_weights: Array, orders: Array) -> tuple:
    def move(at: Array, log_weight: Array) -> tuple[_Copies, Kinks]:
        scale, shift = (jnp.ones(()), at) if op.is_sum else (jnp.where(at > 0, at, 1.0), None)
        moved = outline.affine(scale, shift)
        offset = affine_offset(outline.support, scale, shift)
        return _Copies(Piece(log_weight, moved.support), offset, at), moved.corners(orders)

    return jax.vmap(move)(at, log_weights)


def _convolved_corners(
    op: Operation, x: Outline, y: Outline, orders: Array
) -> tuple[Support, Kinks]:
    combine = jnp.add if op.is_sum else jnp.multiply
    high = keeping_infinity(combine, x.support.high, y.support.high)
    a, b = x.corners(orders[0]), y.corners(orders[1])
    order = a.order[:, None] + b.order[None, :]
    at = keeping_infinity(combine, a.at[:, None], b.at[None, :])
    kinks = Kinks(jnp.where(jnp.isinf(order), 0.0, at).ravel(), order.ravel())
    return Support(combine(x.support.low, y.support.low), high), kinks


@glue(shared=True)
def _prepare(
    op: Operation, x: Outline, y: Outline, orders: Array, log_share: Array | None
) -> tuple[Outline, Convolution, Array]:
    """All of the result but its table and moments; the recipe; and the mass of dropped atoms."""
    outline = Outline((tails_of_larger if op.is_sum else tails_of_product)(x, y))
    recipe, lost = Convolution(op, log_share=log_share), jnp.zeros(())
    pieces, corners = [Piece(jnp.zeros(()), FULL)], []
    if not op.gives_plain:
        support, kinks = _convolved_corners(op, x, y, orders)
        pieces, corners = [Piece(jnp.zeros(()), support)], [kinks]
    if op.atoms:
        atoms, shares, lost = _split_by_atoms(op, x.atoms, y.atoms, log_share)
        outline, pieces = outline.with_room(atoms.room), [pieces[0]._replace(log_weight=shares[0])]
        outline = outline._replace(atoms=atoms)
        if op.is_sum or not op.plain:
            first, second = (
                _copies(op, own, other.atoms.at, share, order)
                for own, other, share, order in zip((x, y), (y, x), shares[1:], orders, strict=True)
            )
            recipe = recipe._replace(integral=pieces[0], copies=(first[0], second[0]))
            pieces, corners = (
                [*pieces, first[0].pieces, second[0].pieces],
                [*corners, first[1], second[1]],
            )
    if not op.gives_plain:
        support, kinks = join(pieces, corners, room_for_kinks(outline.atoms.room))
        outline = outline._replace(support=support, kinks=kinks)
    if not op.plain:
        recipe = recipe._replace(supports=(x.support, y.support, outline.support))
    return outline, recipe, lost


@glue(shared=True)
def plain_tails(op: Operation, x: TailKinds, y: TailKinds) -> TailKinds:
    return (tails_of_larger if op.is_sum else tails_of_product)(Outline(x), Outline(y))


@glue(shared=True)
def _joint_moments(op: Operation, x: Moments, y: Moments) -> Moments:
    return (moments.of_sum if op.is_sum else moments.of_product)(x, y)


def combine(
    op: Operation,
    x: Law,
    y: Law,
    log_share: Array | None = None,
    *,
    steadies_mass: bool = True,
    doubles: Array | None = None,
) -> Law:
    """Without `steadies_mass`, no table may have gone into both operands; see `Plan`.

    `doubles` may say that they are the same law.
    """
    plan = Plan(max(x.source.capacity, y.source.capacity), steadies_mass=steadies_mass)
    if op.plain and not op.atoms:
        outline = Outline(plain_tails(op, x.outline.tails, y.outline.tails))
        job = Job(Convolution(op, log_share=log_share, doubles=doubles), plan)
    else:
        if op.atoms or not op.is_sum:
            x, y = x.guarded(), y.guarded()
        orders = (
            constant(np.ones((2, 2)))
            if op.gives_plain
            else stack([x.table.end_slopes, y.table.end_slopes])
        )
        outline, recipe, lost = _prepare(op, x.outline, y.outline, orders, log_share)
        job = Job(
            recipe._replace(doubles=doubles), plan, None if op.gives_plain else outline.pins()
        )
    has_few_seeds = x.outline.atoms.room == y.outline.atoms.room == 1
    source = tabulate(job, x.source, y.source, has_few_seeds=has_few_seeds)
    own = x.later_moments, y.later_moments
    is_lost = any(known is UNKNOWN for known in own)
    law = Law(outline, source, UNKNOWN if is_lost else Deferred(_joint_moments, op, *own), x.valid)
    law = law.with_error(lost) if outline.atoms.room == MAX_ATOMS else law
    return op.settle(law.spoiled_unless(y.valid))
