"""The law of the sum or the product of two independent variables."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.tree_util import Partial, register_static
from jaxtyping import Array, Float

from .._jax.compiling import glue, is_traced, kernel
from .._jax.control import batch_max
from .._jax.derivatives import remembered
from .._jax.summation import dynamic_sum
from .._math import legendre
from .._math.logspace import LOG_ZERO
from .._tables import curves, panels
from .._tables.convolution import convolve
from .._tables.support import FULL, Support, keeping_infinity
from .._tables.table import Table, find_layout, finish
from . import moments
from .law import SEEDS, Law, affine
from .outline import (
    NO_ATOM,
    Atom,
    Kinks,
    Outline,
    atom_of,
    indices_of_product,
    indices_of_sum,
    sharpest_kinks,
)
from .pieces import Piece, join

# Nodes whose derivatives are taken in one step; it bounds the memory of a gradient.
NODES_PER_STEP = 4 * legendre.ORDER


@register_static
@dataclass(frozen=True)
class Operation:
    """What to compile. `plain` is None where only the running program can tell."""

    is_sum: bool
    plain: bool | None
    atoms: bool
    smooths: bool = False

    def settle(self, law: Law) -> Law:
        """Make concrete again what is known of the result."""
        outline = law.outline.as_plain() if self.plain or self.smooths else law.outline
        return law._replace(outline=outline if self.atoms else outline._replace(atom=NO_ATOM))


def operation(is_sum: bool, *outlines: Outline) -> Operation:
    plain = [outline.is_plain() for outline in outlines]
    atoms = not all(outline.atom.is_absent() for outline in outlines)
    together = False if False in plain else None if None in plain else True
    return Operation(is_sum, together, atoms, smooths=not is_sum and True in plain)


class _Parts(NamedTuple):
    """The density of the result: the convolution, then each operand moved by the other's atom.

    With `log_share`, the first operand's share of the sum and exp(log_share) weigh the integrand.
    """

    x: Law
    y: Law
    whole: Support
    pieces: tuple[Piece, ...]
    moved: tuple[Table, ...]
    log_share: Array | None


def _convolved_outline(op: Operation, first: Law, second: Law) -> Outline:
    x, y = first.outline, second.outline
    indices = (indices_of_sum if op.is_sum else indices_of_product)(x, y)
    if op.plain or op.smooths:
        return Outline(indices)
    combine = jnp.add if op.is_sum else jnp.multiply
    high = keeping_infinity(combine, x.support.high, y.support.high)
    support = Support(combine(x.support.low, y.support.low), high)
    a, b = x.corners(first.table.tails.slope), y.corners(second.table.tails.slope)
    order = a.order[:, None] + b.order[None, :]
    at = keeping_infinity(combine, a.at[:, None], b.at[None, :])
    kinks = sharpest_kinks([Kinks(jnp.where(jnp.isinf(order), 0.0, at), order)], support)
    return Outline(indices, support, kinks=kinks)


def _split_by_atoms(op: Operation, x: Atom, y: Atom) -> tuple[Atom, Float[Array, "3"]]:
    """The result's atom, and the log shares of the rest: neither on its atom, y on it, x on it."""
    alone = jnp.stack([x.log_rest + y.log_mass, x.log_mass + y.log_rest])
    absorbed = jnp.stack([y.at == 0, x.at == 0]) & (not op.is_sum)
    shares = jnp.append(x.log_rest + y.log_rest, jnp.where(absorbed, LOG_ZERO, alone))
    on_atom = jnp.append(x.log_mass + y.log_mass, jnp.where(absorbed, alone, LOG_ZERO))
    log_rest = jax.nn.logsumexp(shares)
    at = x.at + y.at if op.is_sum else x.at * y.at
    return atom_of(jax.nn.logsumexp(on_atom), log_rest, at), shares - log_rest


def _moved(op: Operation, law: Law, atom: Atom) -> Law:
    if op.plain:
        return law
    if op.is_sum:
        return affine(law, jnp.ones(()), atom.at)
    return affine(law, jnp.where(atom.at > 0, atom.at, 1.0))


def _rule(op: Operation, x: Law, y: Law) -> curves.Rule:
    rule = curves.sum_rule if op.is_sum else curves.product_rule
    return rule(x.outline.support, y.outline.support)


def _log_share(support: Support, log_sum: Array, v: Array) -> Array:
    return support.log_point(v) - log_sum


def _density(op: Operation, parts: _Parts, z: Float[Array, " n"]) -> Float[Array, " n"]:
    x, y, first = parts.x, parts.y, parts.pieces[0]

    def along(curve: curves.Curve, z: Array) -> Array:
        if parts.log_share is None:
            return convolve(x.table, y.table, curve)
        log_sum = first.outline.support.log_point(z)[None, :, None]
        return convolve(x.table, y.table, curve, Partial(_log_share, x.outline.support, log_sum))

    def plain() -> Array:
        curve = curves.SumCurve(z) if op.is_sum else curves.ProductCurve(z)
        total = jnp.exp(first.log_weight) * along(curve, z)
        for piece, table in zip(parts.pieces[1:], parts.moved, strict=True):
            total += jnp.exp(piece.log_weight + table.log_density(z))
        return total

    def general() -> Array:
        own, factor = z, jnp.ones(())
        if parts.moved:
            own, log_jacobian, inside = parts.whole.translate(z, first.outline.support)
            factor = jnp.where(inside, jnp.exp(first.log_weight + log_jacobian), 0.0)
        total = factor * along(curves.general_curve(_rule(op, x, y), own), own)
        for piece, table in zip(parts.pieces[1:], parts.moved, strict=True):
            total += jnp.exp(piece.log_density(table.log_density, parts.whole, z))
        return total

    if op.plain is None:
        edged = x.outline.has_edges() | y.outline.has_edges()
        total = lax.cond(batch_max(edged) > 0, general, plain)
    else:
        total = plain() if op.plain else general()
    return total if parts.log_share is None else total * jnp.exp(parts.log_share)


def _density_at_nodes(op: Operation, args: tuple[_Parts, Array, Array]) -> Array:
    def one_block(block: Array, args: tuple[_Parts, Array]) -> Array:
        parts, blocks = args
        return jnp.zeros_like(blocks).at[block].set(_density(op, parts, blocks[block]))

    parts, nodes, count = args
    blocks, needed = nodes.reshape(-1, NODES_PER_STEP), -(-count * legendre.ORDER // NODES_PER_STEP)
    return dynamic_sum(one_block, needed, (parts, blocks), blocks, by_row=True).ravel()


def _seeds(op: Operation, parts: _Parts) -> Array:
    v, w = parts.x.table.seeds(SEEDS), parts.y.table.seeds(SEEDS)
    if op.plain:
        seeds = jnp.logaddexp(v, w) if op.is_sum else v + w
    else:
        seeds = _rule(op, parts.x, parts.y).combine(v, w)
    if not parts.moved:
        return seeds
    # Every second seed of the convolution makes room for a few of each moved operand.
    own = [seeds[::2], *(table.seeds(SEEDS // 3) for table in parts.moved)]
    first = parts.pieces[0].seeds(own[0], parts.whole, own[0])
    rest = zip(parts.pieces[1:], own[1:], strict=True)
    return jnp.concatenate([first, *(p.seeds(s, parts.whole, first[0]) for p, s in rest)])


@glue
def _prepare(op: Operation, x: Law, y: Law, log_share: Array | None) -> tuple:
    """All of the result that needs no integral, and the seeds and kinks of its table."""
    outline = _convolved_outline(op, x, y)
    pieces: tuple[Piece, ...] = (Piece(jnp.zeros(()), outline),)
    moved = []
    inherited = jnp.hypot(x.table.error, y.table.error)
    if op.atoms:
        atom, shares = _split_by_atoms(op, x.outline.atom, y.outline.atom)
        if op.is_sum or not op.plain:
            moved = [_moved(op, x, y.outline.atom), _moved(op, y, x.outline.atom)]
            outlines = [outline, *(law.outline for law in moved)]
            a, b = x.table.tails.slope, y.table.tails.slope
            pieces = tuple(map(Piece, shares, outlines, (a + b, a, b)))
            inherited = jnp.exp(shares) @ jnp.stack([inherited, x.table.error, y.table.error])
        support, kinks = (FULL, outline.kinks) if op.plain else join(pieces)
        outline = Outline(outline.indices, support, atom, kinks)
    parts = _Parts(x, y, outline.support, pieces, tuple(law.table for law in moved), log_share)
    seeds, pins = _seeds(op, parts), None
    if not op.plain:
        pins = outline.kinks.coordinates(outline.support)
        seeds = panels.seeds_with(seeds, pins)
    joint = (moments.of_sum if op.is_sum else moments.of_product)(x.moments, y.moments)
    return outline, joint, inherited, parts, seeds, pins


def _log_density(op: Operation, parts: _Parts, z: Float[Array, " n"]) -> Float[Array, " n"]:
    return jnp.log(_density(op, parts, z))


def _keeps_mass(op: Operation, parts: _Parts) -> bool:
    """Whether the result is a bare convolution, whose mass is that of its operands."""
    return bool(op.plain) and not op.atoms and parts.log_share is None


@kernel
def _with_derivatives(
    op: Operation, parts: _Parts, layout: panels.Layout, pins: Array | None
) -> panels.Layout:
    layout = layout if pins is None else panels.pinned(layout, pins)
    if _keeps_mass(op, parts):
        # Rounding in the derivative of an operand's mass would double with each `Z + Z`.
        x, y = (law._replace(table=law.table.with_steady_mass()) for law in (parts.x, parts.y))
        parts = parts._replace(x=x, y=y)
    args = (parts, panels.sample_points(layout), layout.count)
    values = remembered(partial(_density_at_nodes, op), args, jnp.exp(layout.values).ravel())
    return panels.with_values(layout, jnp.log(values))


def combine(op: Operation, x: Law, y: Law, log_share: Array | None = None) -> Law:
    if op.atoms or not op.is_sum:
        x, y = x.guarded(), y.guarded()
    outline, joint, inherited, parts, seeds, pins = _prepare(op, x, y, log_share)
    layout = find_layout(Partial(_log_density, op, parts), seeds)
    if is_traced(parts, pins):
        layout = _with_derivatives(op, parts, layout, pins)
    table = finish(layout, inherited, keeps_mass=_keeps_mass(op, parts))
    return op.settle(Law(outline, table, joint))
