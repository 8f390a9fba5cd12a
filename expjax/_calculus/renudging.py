"""Other nudges for an operand, and the warp with which its density follows them."""

from collections.abc import Iterable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .._jax.batching import over_axes
from .._jax.control import if_any
from .._jax.derivatives import has_tangent
from .._jax.joining import append, concatenate
from .._jax.kernels import glue
from .._jax.reductions import maxima
from .._jax.tracing import constant, frozen, is_constant, on_host
from .._tables.chart import PIECES, Chart
from .._tables.support import Spot, factor_beside, is_tied, may_be_nudged
from .._tables.warp import Warp
from .marks import Marks
from .outline import Outline, pins_of

# A smaller change of a coordinate is lost in its rounding.
LEAST_DRIFT = 1e-17


@glue(shared=True)
def _warp(old: Chart, old_marks: Marks, new: Chart, marks: Marks, so_far: Warp) -> Warp:
    """The pins drift, and the starts of the pieces stay."""
    before, after = pins_of(old, old_marks), pins_of(new, marks)
    is_knot = jnp.isfinite(before) & jnp.isfinite(after)
    knots = append(jnp.where(is_knot, after, np.inf), new.start)
    drifts = append(jnp.where(is_knot, after - before, 0.0), np.zeros(PIECES))
    return Warp(knots, so_far.drifts + drifts)


def warped(new: Outline, old: Outline, is_needed: Array) -> Outline:
    """`new`, for the density of `old`, whose break points had other nudges."""
    if is_constant([is_needed], [False]) or not new.marks.room:
        return new
    batch = new.marks.at.shape[:-1]
    warp = old.warp or Warp.level((*batch, new.marks.room + PIECES))
    if not new.marks.are_absent():
        parts = frozen((old.chart, old.marks, new.chart, new.marks, warp))
        warp = if_any(is_needed, lambda: over_axes(_warp, batch, *parts), warp)
    return new._replace(warp=warp)


@glue()
def _other_nudges(outline: Outline, factor: Array) -> list[Array]:
    """Tied break points move as one, since the table holds the mass between them. An atom goes with
    a break point that it is on. A fixed one at 0 keeps its group there, for the sake of signs."""
    parts, marks = outline.spots(), outline.marks
    at, nudge = (concatenate(fields, axis=-1) for fields in zip(*parts, strict=True))
    kinds = jnp.ones(parts[0].at.shape, bool), marks.present, jnp.zeros(parts[2].at.shape, bool)
    is_break, others = concatenate(kinds, axis=-1), nudge[..., None, :]
    tied = is_tied(at[..., None], at[..., None, :]) & is_break[..., None, :]
    seen = others, -others, 1.0 * (others == 0), 1.0 * (others == nudge[..., None])
    high, low, has_fixed, has_same = maxima(*(jnp.where(tied, own, 0.0) for own in seen))
    of_group = jnp.where((at == 0) & (has_fixed > 0), 0.0, jnp.where(high >= low, high, -low))
    nudge += (factor - 1) * jnp.where(is_break | (has_same > 0) & (nudge != 0), of_group, nudge)
    return jnp.split(nudge, np.cumsum([own.at.shape[-1] for own in parts[:2]]), axis=-1)


def renudged(outline: Outline, others: Iterable[Outline], place: ArrayLike = 0.0) -> Outline:
    """For one of several operands, whose nudges must differ from those of the `others`."""
    if not may_be_nudged(*outline.spots()):
        return outline
    factor = factor_beside([own for other in others for own in other.nudges()], place)
    nudges = _other_nudges(frozen(outline), factor)
    new = outline.with_spots(map(Spot, (own.at for own in outline.spots()), nudges))
    if outline.marks.are_absent():
        return new
    moves = has_tangent(concatenate([outline.chart.at, outline.marks.at], axis=-1))
    followed = warped(new, outline, on_host(moves))
    drifts = on_host(followed.warp.drifts if followed.warp else constant(0.0))
    return new if is_constant([abs(drifts) < LEAST_DRIFT], [True]) else followed
