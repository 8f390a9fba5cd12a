"""The law of the sum or the product of two variables."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jax.tree_util import register_static
from jaxtyping import Array

from .._jax.derivatives import order_of_derivative
from .._jax.joining import append, concatenate, stack
from .._jax.kernels import glue, is_one_program
from .._jax.tracing import constant, frozen, is_constant, may_move
from .._math.logspace import LOG_ZERO, log_complement, log_difference, safe_log
from .._tables.copula import Copula
from .._tables.integrals import SEEDS, Copies, InPieces, IsSum, OnHalfLine
from .._tables.recipes import Job, Plan, Start
from .._tables.support import FULL, LINE, Spot, Support, spot
from .._tables.table import Table
from .._tables.tabulation import EXACT, make_together, tabulate
from . import moments
from .atoms import MAX_ATOMS, NO_ATOMS, Atoms, gathered, room_for_pairs
from .correlation import joint_masses
from .law import Law, finished, for_copying, outline_of
from .layout import lay_out, plain_layout
from .marks import KINK, Marks, convolved, marks_at, sharpness, together
from .moments import UNKNOWN, Moments
from .operands import readied_pair
from .outline import Outline, TailKinds, room_for_marks, tails_of_product, tails_of_sum
from .sketch import Sketch, hull
from .zero import (
    WAS_ON_ZERO,
    Departure,
    atoms_at_zero,
    leaves_zero,
    may_leave_zero,
    off_zero,
    two_points,
)

NO = constant(False, bool)
# Of two large histograms, refinement is left to find the kinks past this many pairs of marks.
MOST_PAIRS = 32768


@register_static
@dataclass(frozen=True)
class Operation:
    """What to compile. A product with one plain factor `smooths` away the edges of the other.

    It is `of_copies` if both operands are made of copies of one variable.
    """

    is_sum: bool
    plain: bool
    atoms: bool
    smooths: bool = False
    of_copies: bool = False

    @property
    def gives_plain(self) -> bool:
        return self.plain or self.smooths

    def settle(self, law: Law) -> Law:
        """Make constant again what is known of the result."""
        outline = law.outline.as_plain() if self.gives_plain else law.outline
        return replace(law, outline=outline if self.atoms else outline._replace(atoms=NO_ATOMS))


def operation(is_sum: bool, *outlines: Outline) -> Operation:
    """For two variables, or else for the copies of one."""
    plain = [outline.is_plain() for outline in outlines]
    atoms = not all(outline.atoms.are_absent() for outline in outlines)
    smooths = not is_sum and any(plain) and not all(plain)
    smooths = smooths and all(is_constant([own.lowest() >= 0], [True]) for own in outlines)
    smooths = smooths and not any(may_leave_zero(own.atoms) for own in outlines)
    return Operation(is_sum, all(plain), atoms, smooths, len(outlines) == 1)


@glue("is_sum", "room", shared=True)
def _split_by_atoms(
    x: Atoms,
    y: Atoms,
    log_share: Array | None,
    copula: Copula | None,
    typical: Array | None = None,
    *,
    is_sum: bool,
    room: int,
) -> tuple[Atoms, list[Array], Array]:
    """The result's atoms; the log shares of its density: neither operand on an atom, y on each of
    its own, and x on each of its own; and the mass of the atoms that were dropped.

    `typical` holds the `two_points` of x and of y, for a product in which an atom at 0 may move.
    """
    masses = x.log_masses[:, None] + y.log_masses[None, :]
    shares = [x.log_rest + y.log_rest, x.log_rest + y.log_masses, x.log_masses + y.log_rest]
    alone = jnp.hstack(shares[1:])
    if copula is not None:
        masses = joint_masses(copula, x.present[:, None] & y.present[None, :])
        paired = append(logsumexp(masses, axis=0), logsumexp(masses, axis=1))
        alone = log_difference(append(y.log_masses, x.log_masses), paired)
    spots = (Spot.plus if is_sum else Spot.times)(x.spots.column(), y.spots)
    if log_share is not None:
        masses += log_share + safe_log(x.at[:, None] / jnp.where(spots.at > 0, spots.at, 1.0))
    lists = [(masses, spots)]
    if not is_sum:
        lists.append(atoms_at_zero(y, x, alone, typical))
        pairs = zip((y, x), shares[1:], strict=True)
        shares[1:] = [jnp.where(atoms.at != 0, share, LOG_ZERO) for atoms, share in pairs]
    log_rest = logsumexp(jnp.hstack(shares))
    if log_share is not None or copula is not None:
        log_rest = log_complement(logsumexp(concatenate([own.ravel() for own, _ in lists])))
    atoms, lost = gathered(lists, log_rest, room=room)
    return atoms, [share - log_rest for share in shares], lost


def _in_pairs(x: Marks, y: Marks) -> tuple[Marks, Marks]:
    y = jax.tree.map(lambda field: field[: MOST_PAIRS // x.room], y)
    return jax.tree.map(lambda field: field[:, None], x), jax.tree.map(lambda field: field[None], y)


def _sketch_of_sum(x: Sketch, y: Sketch) -> Sketch:
    a, b = _in_pairs(x.marks, y.marks)
    return Sketch(
        x.ends.plus(y.ends),
        together([convolved(a, b, a.spots.plus(b.spots))]),
        x.landmarks + y.landmarks,
        x.centre + y.centre,
        jnp.logaddexp(2 * x.log_width, 2 * y.log_width) / 2,
        x.is_pliable & y.is_pliable,
    )


def _mark_at_zero(x: Sketch, y: Sketch) -> Marks:
    """A product is singular there if a factor is, or if both pass through it.

    A break point that a nudge took off 0 still counts, so that the pieces there do not move with
    it. Whatever reads them later would multiply their errors by that speed.
    """
    candidates = []
    for own, other in ((x, y), (y, x)):
        at, reach = own.marks.at, WAS_ON_ZERO * jnp.exp(own.log_width)
        has_left = own.marks.are_breaks & other.passes_zero & (at != 0) & (jnp.abs(at) < reach)
        at = jnp.where(has_left, 0.0, at)
        marks = own.marks._replace(at=at, is_singular=own.marks.are_breaks)
        candidates.append(marks.moved(marks.spots, other.log_size).only(at == 0))
    crossing = marks_at(spot(0.0), 1.0, x.log_size + y.log_size, True)
    return together([*candidates, crossing.only(x.passes_zero & y.passes_zero)])


def _sketch_of_product(x: Sketch, y: Sketch) -> Sketch:
    a, b = _in_pairs(x.marks, y.marks)

    def stretched(own: Marks, other: Marks) -> Marks:
        return own.moved(own.spots, jnp.where(other.present, other.log_sizes, 0.0))

    marks = convolved(stretched(a, b), stretched(b, a), a.spots.times(b.spots))
    marks = marks.only(~(a.are_breaks & (a.at == 0)) & ~(b.are_breaks & (b.at == 0)))
    # A point just off 0 over another is anywhere, and races under a derivative. A kink there is far
    # too faint to count, but its speed would magnify the rounding beside it.
    shares, least = (a.log_sizes - x.log_size, b.log_sizes - y.log_size), np.log(WAS_ON_ZERO)
    races = (jnp.minimum(*shares) < least) & (jnp.maximum(*shares) > -least)
    marks = marks.only(~(races & (sharpness(marks.order) >= KINK)))
    corners = jax.tree.map(jnp.ravel, x.ends.column().times(y.ends))
    return Sketch(
        hull(corners, True),
        together([marks, _mark_at_zero(x, y)]),
        append(x.landmarks * y.landmarks, x.landmarks[::2] * y.landmarks[::-2]),
        x.centre * y.centre,
        jnp.logaddexp(x.log_width + y.log_size, y.log_width + x.log_size),
        x.is_pliable & y.is_pliable,
    )


@glue("is_sum", shared=True)
def _sketch_of_result(
    sketches: list[Sketch], log_weight: Array, copies: tuple[Copies, ...], *, is_sum: bool
) -> Sketch:
    whole = (_sketch_of_sum if is_sum else _sketch_of_product)(*sketches)
    if not copies:
        return whole

    def moved(own: Sketch, atom: Spot, log_weight: Array) -> Sketch:
        own = own.affine(spot(1.0), atom) if is_sum else own.affine(atom, spot(0.0))
        # The peak and its flanks serve, as there may be many copies.
        landmarks = jnp.where(log_weight > LOG_ZERO / 2, own.landmarks[5:12:3], jnp.inf)
        return own._replace(marks=own.marks.weighted(log_weight), landmarks=landmarks)

    a, b = (
        jax.vmap(moved, (None, 0, 0))(own, *its[:2])
        for own, its in zip(sketches, copies, strict=True)
    )
    ends = Spot(
        *(concatenate([w[None], p, q]) for w, p, q in zip(whole.ends, a.ends, b.ends, strict=True))
    )
    present = concatenate([log_weight[None], *(own.log_weights for own in copies)]) > LOG_ZERO / 2
    return whole._replace(
        ends=hull(ends, present[:, None]),
        marks=together([whole.marks.weighted(log_weight), a.marks, b.marks]),
        landmarks=concatenate([whole.landmarks, a.landmarks.ravel(), b.landmarks.ravel()]),
    )


@glue("is_sum", shared=True)
def _tails(x: Outline, y: Outline, *, is_sum: bool) -> TailKinds:
    return (tails_of_sum if is_sum else tails_of_product)(x, y)


@glue("is_sum", shared=True)
def _plain_tails(x: tuple, y: tuple, *, is_sum: bool) -> TailKinds:
    a, b = (Outline(tails, atoms=atoms or NO_ATOMS) for tails, atoms in (x, y))
    return (tails_of_sum if is_sum else tails_of_product)(a, b)


@glue("is_sum", shared=True)
def _joint_moments(x: Moments, y: Moments, *, is_sum: bool) -> Moments:
    return (moments.of_sum if is_sum else moments.of_product)(x, y)


@glue()
def _seeds_of_smooth_product(x: tuple, y: tuple) -> Array:
    own = [outline.chart.log_point(table.seeds(SEEDS)) for outline, table in (x, y)]
    copies = [
        jnp.where(other.atoms.present, seeds[::4, None] + jnp.log(other.atoms.at), np.nan).ravel()
        for seeds, other in zip(own, (y[0], x[0]), strict=True)
    ]
    seeds = concatenate([own[0] + own[1], *copies])
    return jnp.where(jnp.isfinite(seeds), seeds, np.inf)


@glue()
def _inherited(x: Table, y: Table, shares: list[Array], lost: Array) -> tuple[Array, Array]:
    """The error and the depth that the operands bring."""
    weights = stack([jnp.exp(share).sum() for share in shares])
    errors = stack([jnp.hypot(x.error, y.error), x.error, y.error])[: len(shares)]
    return weights @ errors + lost, jnp.maximum(x.depth, y.depth)


def _on_half_line(op: Operation, x: Law, y: Law, log_share: Any, plan: Plan, doubles: Any) -> Law:
    atoms, log_weights, own = NO_ATOMS, None, (x.outline.atoms, y.outline.atoms)
    if op.atoms:
        atoms, shares, _ = _split_by_atoms(*own, log_share, None, is_sum=op.is_sum, room=1)
        log_weights = jnp.hstack(shares) if op.is_sum else None
    if log_weights is not None:
        x, y = for_copying(x), for_copying(y)
    kinds = ((law.outline.tails, law.outline.atoms if op.atoms else None) for law in (x, y))
    recipe = OnHalfLine(IsSum(op.is_sum), log_weights, log_share, doubles)
    source = tabulate(Job(recipe, plan), x.source, y.source, has_few_seeds=True)
    return Law(Outline(_plain_tails(*kinds, is_sum=op.is_sum), atoms=atoms), source)


def _prepared(op: Operation, laws: tuple[Law, Law]) -> tuple[list[Law], list[Sketch], Departure]:
    """The break points of factors leave 0. Their atoms stay, for `atoms_at_zero`."""
    moves, departure = may_move([law.outline.spots() for law in laws]), Departure()
    if op.smooths and not moves:
        return list(laws), [], departure
    operands = even = readied_pair(*laws, are_copies=op.of_copies)
    if moves and not op.is_sum:
        operands, departure = off_zero(*even)
    outlines = (
        new._replace(atoms=old.atoms) for (new, _), (old, _) in zip(operands, even, strict=True)
    )
    return list(map(Law.seen_as, laws, outlines)), [own.sketch for own in operands], departure


def _in_pieces(
    op: Operation, x: Law, y: Law, log_share: Any, plan: Plan, doubles: Any, copula: Copula | None
) -> Law:
    make_together([x.source, y.source])
    x, y = (law.with_room(plan.capacity, *law.room[1:]) for law in (x, y))
    (x, y), sketches, departure = _prepared(op, (x, y))
    a, b = x.outline, y.outline
    atoms, shares, lost, copies = NO_ATOMS, [constant(0.0)], EXACT, []
    if op.atoms:
        room = 1 if op.smooths else room_for_pairs(a.atoms, b.atoms)
        typical = None
        if not op.is_sum and (may_leave_zero(a.atoms) or may_leave_zero(b.atoms)):
            order = order_of_derivative(append(a.atoms.at, b.atoms.at))[0]
            typical = stack([two_points(law.outline.chart, law.table, order) for law in (x, y)])
        atoms, shares, lost = _split_by_atoms(
            a.atoms, b.atoms, log_share, copula, typical, is_sum=op.is_sum, room=room
        )
        copies = [Copies(b.atoms.spots, shares[1]), Copies(a.atoms.spots, shares[2])]
    error, depth = _inherited(*frozen((x.table, y.table, shares, lost)))
    if op.smooths:
        layout = plain_layout(_seeds_of_smooth_product(*frozen(((a, x.table), (b, y.table)))))
    else:
        sketch = _sketch_of_result(sketches, shares[0], tuple(copies), is_sum=op.is_sum)
        if copula is not None:
            # The copula's density is singular wherever a score is infinite.
            sketch = sketch._replace(
                marks=sketch.marks._replace(is_singular=sketch.marks.are_breaks)
            )
        layout = lay_out(sketch, depth, room_for_marks(atoms.room, a, b))
    outline = outline_of(layout, _tails(a, b, is_sum=op.is_sum), atoms)
    x, y = (law.seen_as(layout.widening.of(law.outline)) for law in (x, y))
    recipe = InPieces(
        constant(op.is_sum, bool),
        (x.outline.chart, y.outline.chart, layout.chart),
        Start(layout.seeds, EXACT, depth),
        shares[0],
        NO if doubles is None else doubles,
        layout.widening.of(_padded(copies, a, b)),
        log_share,
        copula,
    )
    job = Job(recipe, plan, outline.pins(always=True))
    source = tabulate(job, x.table, y.table, has_few_seeds=False)
    if copula is not None and not op.is_sum:
        layout = layout.crowded_if(leaves_zero(a.atoms) | leaves_zero(b.atoms))
    if not op.smooths:
        outline = departure.undone_in(outline, sketch.log_width)
    law = finished(outline, source, layout.crowded_if(departure.is_lost), error)
    law = law.with_outline(support=_known_support(op, a, b, outline.support))
    are_positive = (a.lowest() >= 0) & (b.lowest() >= 0) & (copula is None)
    return law.with_measured_tail(are_positive) if op.is_sum else law


def _known_support(op: Operation, a: Outline, b: Outline, found: Support) -> Support:
    """With constants for the ends that no parameter can move, which spares later code."""

    def are(end: int, value: float) -> list:
        return [is_constant([own.support[end]], [value]) for own in (a, b)]

    low, high = found
    if is_constant([a.lowest(), b.lowest()], [0.0, 0.0]) and all(are(0, 0.0)):
        low = FULL.low
    if op.is_sum:
        low, high = (
            LINE.low if any(are(0, -np.inf)) else low,
            LINE.high if any(are(1, np.inf)) else high,
        )
    elif any(is_constant(own.support, LINE) for own in (a, b)):
        low, high = LINE
    return Support(low, high)


def _padded(copies: list[Copies], *outlines: Outline) -> tuple[Copies, ...]:
    """To one length, so that all laws share a program. Under `jit` there is none to share."""
    if not copies and not is_one_program():
        copies = [Copies(NO_ATOMS.spots, NO_ATOMS.log_masses)] * 2
    padded = (Atoms(own.log_weights, *own.spots, EXACT).padded(MAX_ATOMS) for own in copies)
    room = max(outline.marks.room for outline in outlines)
    jumps = (own.with_room(own.atoms.room, room).jumps() or _no_jumps(room) for own in outlines)
    return tuple(Copies(own.spots, own.log_masses, next(jumps)) for own in padded)


def _no_jumps(room: int) -> Spot:
    return Spot(constant(np.full(room, np.inf)), constant(np.zeros(room)))


def combine(
    op: Operation,
    x: Law,
    y: Law,
    log_share: Array | None = None,
    *,
    steadies_mass: bool = True,
    doubles: Array | None = None,
    copula: Copula | None = None,
) -> Law:
    """Without `steadies_mass`, no table may have gone into both operands; see `Plan`.

    `doubles` may say that they are the same law.
    """
    capacity = max(x.source.capacity, y.source.capacity)
    if op.plain:
        law = _on_half_line(
            op, x, y, log_share, Plan(capacity, steadies_mass=steadies_mass), doubles
        )
    else:
        law = _in_pieces(op, x, y, log_share, Plan(capacity), doubles, copula)
    own = x.later_moments, y.later_moments
    if copula is None and not any(known is UNKNOWN for known in own):
        law = law.with_moments(lambda *both: _joint_moments(*both, is_sum=op.is_sum), *own)
    return op.settle(law.spoiled_unless(x.valid).spoiled_unless(y.valid))
