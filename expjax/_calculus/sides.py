"""A law on the whole line as two non-negative ones, and how any parts are sorted into those."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from operator import and_
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float

from .._jax.control import select
from .._jax.joining import append, concatenate, stack
from .._jax.kernels import glue
from .._jax.tracing import constant, frozen, is_constant, on_host
from .._math.logspace import LOG_ZERO, is_log_zero
from .._tables.line import Place
from .._tables.recipes import Reach
from .._tables.support import FULL, Scalar, Support
from .._tables.table import Table
from .._tables.tabulation import table_of, tabulate_formula
from .atoms import MAX_ATOMS, NO_ATOMS, gathered
from .law import Law
from .moments import UNKNOWN
from .outline import (
    USUAL_KINKS,
    Kinks,
    Outline,
    TailKinds,
    hull,
    sharpest_kinks,
    with_measured_index,
)
from .pieces import with_outer_seeds

SIGNS = (1, -1)
ZERO, YES = constant(0.0), constant(True, bool)


class Part(NamedTuple):
    """With the probability exp(`log_weight`), the variable is `shift + sign * X` for X of `law`.

    A part that is too rare for any table has no weight, and is still `possible`. The weight, the
    shift and that flag may be vectors, for several copies of one law.
    """

    law: Law
    sign: int
    log_weight: Array
    shift: Array = ZERO
    possible: Bool[Array, "..."] = YES

    def is_unshifted(self) -> bool:
        return self.shift.ndim == 0 and bool(is_constant([self.shift], [0.0]))


class Masses(NamedTuple):
    """Atoms anywhere on the line."""

    log_masses: Float[Array, " points"]
    at: Float[Array, " points"]


class Line(NamedTuple):
    """A density on the line. `function` takes a `Place`, and the columns of `tails` are for the
    two infinities. The density lies in the `ranges` that are `possible`."""

    function: Partial
    ranges: Support
    possible: Bool[Array, " ranges"]
    corners: Kinks
    landmarks: Float[Array, " landmarks"]
    tails: TailKinds
    depth: Scalar
    # The log weights and the errors of the tables in it.
    errors: Float[Array, "2 tables"]

    def without_function(self) -> "Line":
        """For a kernel that all densities share."""
        return Line._make([None, *self[1:]])

    def error_of(self, log_mass: Array) -> Scalar:
        """The error that it brings to a piece with this mass."""
        return frozen(jnp.exp(jnp.minimum(self.errors[0] - log_mass, 0.0)) @ self.errors[1])


class OnWholeLine(NamedTuple):
    """All of a law. It `is_smooth` if its density has no edge or corner anywhere."""

    line: Line
    atoms: Masses | None
    valid: Bool[Array, ""]
    is_smooth: Any = False


class _Copies(NamedTuple):
    table: Table
    outline: Outline
    sign: Scalar
    log_weights: Float[Array, " copies"]
    shifts: Float[Array, " copies"]
    possible: Bool[Array, " copies"]


def _density_of_copies(parts: list[_Copies], place: Place) -> Array:
    def one(part: _Copies, log_weight: Array, shift: Array) -> Array:
        support = part.outline.support
        w, inside = place.signed(part.sign).coordinate(support, part.sign * shift)
        value = part.table.log_density(w) + support.log_stretch(w) + log_weight
        return jnp.where(inside & ~is_log_zero(log_weight), value, LOG_ZERO)

    rows = [jax.vmap(one, (None, 0, 0))(part, part.log_weights, part.shifts) for part in parts]
    return logsumexp(concatenate(rows), axis=0)


@glue(shared=True)
def _line_of(parts: list[_Copies]) -> Line:
    def describe(part: _Copies) -> tuple:
        (tails, support, *_), table, rises = part.outline, frozen(part.table), part.sign > 0

        def placed(y: Array) -> Array:
            return part.sign * (part.sign * part.shifts[:, None] + y[None, :])

        at, order = part.outline.corners(table.end_slopes)
        ends, counts = placed(at[:2]), ~is_log_zero(part.log_weights)
        order = jnp.where(counts[:, None] & jnp.isfinite(at)[None], order[None], jnp.inf)
        marks = support.point(table.landmarks()[:: 2 if part.shifts.size == 1 else 8])
        own = jnp.where(stack([~rises, rises])[None] & part.possible.any(), tails[:, 1:], jnp.inf)
        log_weight = frozen(logsumexp(part.log_weights))
        return (
            Support(
                jnp.where(rises, ends[:, 0], ends[:, 1]), jnp.where(rises, ends[:, 1], ends[:, 0])
            ),
            part.possible,
            Kinks(placed(at).ravel(), order.ravel()),
            frozen(jnp.where(counts[:, None], placed(marks), jnp.nan)).ravel(),
            own[None],
            (table.depth + log_weight)[None],
            stack([log_weight, table.error])[None],
        )

    *lists, tails, depths, errors = jax.tree.map(
        lambda *rows: concatenate(rows), *map(describe, parts)
    )
    return Line._make([None, *lists, tails.min(axis=0), depths.max(), errors.T])


def line_of(parts: Sequence[Part]) -> Line:
    """The density of the parts, without their atoms."""
    copies = []
    for law, sign, log_weight, shift, possible in parts:
        vectors = jnp.broadcast_arrays(
            *map(jnp.atleast_1d, (log_weight + law.outline.atoms.log_rest, shift, possible))
        )
        outline = law.outline._replace(atoms=NO_ATOMS)
        copies.append(
            _Copies(law.table, outline, constant(sign), vectors[0], vectors[1], vectors[2])
        )
    return _line_of(copies)._replace(function=Partial(_density_of_copies, copies))


def masses_of(parts: Sequence[Part], more: Sequence[Masses] = ()) -> Masses | None:
    found = list(more)
    for law, sign, log_weight, shift, _ in parts:
        if not law.outline.atoms.are_absent():
            masses, at, _ = law.outline.atoms
            found.append(Masses(log_weight + masses, shift + sign * at))
    return jax.tree.map(lambda *rows: concatenate(rows), *found) if found else None


def are_valid(parts: Sequence[Part]) -> Bool[Array, ""]:
    return reduce(and_, [on_host(part.law.valid) & part.law.table.was_found for part in parts])


def whole_line_of(parts: Sequence[Part]) -> OnWholeLine:
    return OnWholeLine(line_of(parts), masses_of(parts), are_valid(parts))


def _side_density(function: Partial, support: Support, sign: Array, w: Array) -> Array:
    return function(Place.of(support, w).signed(sign)) - support.log_stretch(w)


def _cut_to(line: Line, sign: Array) -> tuple[Support, Bool[Array, ""]]:
    """The support of sign * X where that is positive, and whether there is any."""
    low, high = (jnp.where(sign > 0, a, -b) for a, b in (line.ranges, line.ranges[::-1]))
    reaches = line.possible & (high > 0)
    support = hull([Support(jnp.where(low > 0, low, 0.0), high)], [reaches])
    return select(reaches.any(), support, FULL), reaches.any()


@glue(shared=True)
def _outline_of_side(line: Line, sign: Array) -> tuple[Outline, Array, Array]:
    (support, possible), (at, order), marks = (
        _cut_to(line, sign),
        line.corners,
        sign * line.landmarks,
    )
    corners = Kinks(jnp.where(jnp.isinf(order), 0.0, sign * at), order)
    kinks = sharpest_kinks([corners], support, USUAL_KINKS)
    seeds = jnp.where(support.contains(marks), support.coordinate(marks)[0], jnp.nan)
    typical = jnp.nanmedian(
        jnp.where((marks != 0) & jnp.isfinite(marks), jnp.log(jnp.abs(marks)), jnp.nan)
    )
    far = jnp.where(sign > 0, line.tails[:, 1], line.tails[:, 0])
    tails = stack([np.array([1.0, 0.0]), far], axis=1)
    return Outline(tails, support, kinks=kinks), with_outer_seeds(seeds, typical), possible


def side_of(line: Line, sign: int, reach: Reach, near_zero: Array | None, plain: bool) -> Part:
    """The side of a density that has this sign. Its weight is the mass that was found.

    `near_zero` is its column of tail kinds at 0, if that is known. A `plain` one has no corners.
    """
    outline, seeds, possible = _outline_of_side(line.without_function(), constant(sign))
    if plain:
        outline = Outline(outline.tails)
    density = Partial(_side_density, line.function, outline.support, constant(sign))
    reach = reach._replace(depth=jnp.maximum(reach.depth, line.depth))
    table = table_of(tabulate_formula(density, seeds, reach, outline.pins(), has_unit_mass=False))
    if near_zero is None:
        outline = with_measured_index(outline, table)
    else:
        outline = outline._replace(tails=jnp.asarray(outline.tails).at[:, 0].set(near_zero))
    law = Law(
        outline,
        table._replace(error=jnp.hypot(table.error, line.error_of(table.log_mass))),
        UNKNOWN,
    )
    return Part(law, sign, jnp.where(possible, table.log_mass, LOG_ZERO), ZERO, possible)


def _with_points(part: Part, points: Masses) -> Part:
    """The side with the atoms that lie on it. One at 0 counts as positive."""
    own = points.at >= 0 if part.sign > 0 else points.at < 0
    masses = jnp.where(own, points.log_masses, LOG_ZERO)
    total = logsumexp(append(masses, part.log_weight))
    unit, room = jnp.where(is_log_zero(total), 0.0, total), min(max(points.at.size, 2), MAX_ATOMS)
    log_rest = jnp.where(is_log_zero(total), 0.0, part.log_weight - unit)
    atoms, lost = gathered(masses - unit, part.sign * points.at, log_rest, room=room)
    table = part.law.table._replace(error=part.law.table.error * frozen(jnp.exp(log_rest)) + lost)
    law = replace(
        part.law, outline=part.law.outline.with_room(room)._replace(atoms=atoms), source=table
    )
    return Part(law, part.sign, total, ZERO, part.possible | atoms.exist)


def completed(
    sides: Sequence[Part], points: Masses | None, valid: Array, has_unit_mass: bool = True
) -> list[Part]:
    """The sides with their atoms and moments, and with weights that add up to 1 exactly."""
    sides = [side if points is None else _with_points(side, points) for side in sides]
    log_total = logsumexp(stack([side.log_weight for side in sides]))
    miss = jnp.abs(frozen(log_total)) * has_unit_mass
    log_total = jnp.where(is_log_zero(log_total), 0.0, log_total)
    return [
        side._replace(
            law=side.law.with_error(miss)
            .with_table_moments()
            .spoiled_unless(valid & (on_host(miss) < np.inf)),
            log_weight=side.log_weight - log_total,
        )
        for side in sides
    ]


def sides_of_line(
    whole: OnWholeLine, reach: Reach, signs: Sequence[int] = SIGNS, has_unit_mass: bool = True
) -> list[Part]:
    near_zero = constant([1.0, 0.0]) if whole.is_smooth else None
    sides = [side_of(whole.line, sign, reach, near_zero, whole.is_smooth) for sign in signs]
    return completed(sides, whole.atoms, whole.valid, has_unit_mass)


def sorted_by_sign(
    parts: Sequence[Part], reach: Reach, more: Sequence[Masses] = (), signs: Sequence[int] = SIGNS
) -> list[Part]:
    """One unshifted part for each of the `signs` that the variable can have."""
    points, sides = masses_of(parts, more), []
    reach = reach._replace(
        capacity=max(reach.capacity, *(part.law.source.capacity for part in parts))
    )
    for sign in signs:
        own = [part for part in parts if part.sign == sign or not part.is_unshifted()]
        if not own and points is None:
            continue
        unshifted = all(part.is_unshifted() for part in own)
        if len(own) == 1 and unshifted and points is None:
            sides.append(own[0])
            continue
        near_zero = None
        if own and unshifted:
            kinds = [
                jnp.where(part.possible, part.law.outline.tails[:, 0], jnp.inf) for part in own
            ]
            near_zero = stack(kinds).min(axis=0)
        plain = bool(own) and unshifted and all(part.law.outline.is_plain() for part in own)
        sides.append(side_of(line_of(own or parts), sign, reach, near_zero, plain))
    return completed(sides, points, are_valid(parts))
