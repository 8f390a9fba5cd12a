"""The kinks of a user's function: those that were not named, and how they move in a derivative."""

from collections.abc import Callable
from operator import itemgetter

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from .._jax.derivatives import slope_of
from .._jax.joining import append, stack
from .._jax.kernels import glue
from .._jax.tracing import constant, frozen
from .._tables.support import Scalar, Spot, is_tied
from . import partition
from .graphs import Graph
from .marks import SMOOTH
from .partition import Segments, Variable
from .stages import Stage

# Slopes that are this rough, relative to their size, belong to a kink or a jump.
ROUGH = 1e-6
# So many kinks that `points` does not name are looked for, and rounded to so many decimals.
FOUND_KINKS, DECIMALS = 16, 9
# Two branches are one function if they agree this well, this share of a segment past their edge.
SAME_BRANCH, PAST_EDGE = 1e-9, 0.05

_BEFORE, _AFTER = itemgetter(np.s_[:-1]), itemgetter(np.s_[1:])


@glue()
def found_in(x: Variable, search: partition.Search) -> Float[Array, " kinks"]:
    """The middles of the slivers that the search has closed in on, padded with infinity."""
    (left, right), is_rough = search.segments(), search.notes[:-1] > 0
    is_rough &= (right > left) & ~append(False, is_rough[:-1])
    # The number that was written is most likely a short decimal.
    middle, scale = (left + right) / 2, 10 ** (DECIMALS - jnp.floor(jnp.log10(jnp.abs(right))))
    written = jnp.round(middle * scale) / scale
    at = jnp.where(jnp.abs(written - middle) <= 2 * (right - left), written, middle)
    is_rough &= ~jnp.any(x.breaks.present & is_tied(at[:, None], x.breaks.at, ROUGH), axis=1)
    return jnp.sort(jnp.where(is_rough, at, np.inf))[:FOUND_KINKS]


def are_on_edges(
    x: Variable, segments: Segments, values: Array, slopes: Array, floor: ArrayLike
) -> Bool[Array, " segments-1"]:
    """A cut may fall just on a round kink or jump, and then no segment shows it."""

    def changes(samples: Array, noise: Array) -> Array:
        size = jnp.abs(samples).max(axis=1)
        noise += partition.NOISE * size + partition.misfit(samples) / ROUGH**0.5
        return jnp.abs(samples[1:, -2] - samples[:-1, -1]) > noise[1:] + noise[:-1]

    is_kink = changes(slopes, ROUGH * jnp.abs(slopes).max(axis=1))
    is_kink |= changes(values, ROUGH * jnp.ptp(values, axis=1) + floor)
    is_kink &= ~segments.is_sliver[1:] & ~segments.is_sliver[:-1]
    return is_kink & (x.breaks_at(segments.left[1:])[0] >= SMOOTH)


@glue()
def with_those_on_edges(found: Array, x: Variable, segments: Segments, *samples: Array) -> Array:
    edge = segments.left[1:]
    is_kink = are_on_edges(x, segments, *samples) & ~jnp.any(edge[:, None] == found, axis=1)
    return jnp.sort(append(found, jnp.where(is_kink, edge, np.inf)))[:FOUND_KINKS]


def with_found(x: Variable, found: Array) -> Variable:
    return x._replace(
        breaks=partition.with_kinks(x.breaks, Spot(found, constant(np.zeros(FOUND_KINKS))))
    )


def _rise(segments: Segments, graph: Graph) -> Callable[[Array], Array]:
    """From a point near each inner edge, to the branch after the edge less the one before."""
    sides = [jax.tree.map(side, (segments, graph)) for side in (_AFTER, _BEFORE)]
    return lambda x: jnp.subtract(*(branch.at(own.share_of(x)) for own, branch in sides))


def followed(stage: Stage, graph: Graph, named: Array, nudge: Scalar) -> tuple[Stage, Array]:
    """With the motion, in shares, that keeps the ends of segments where two branches meet.

    A branch is sampled only on its own side, so otherwise their images would part. Where there is
    no meeting to follow, they are allowed to.
    """
    segments, edge, size = stage.segments, stage.segments.left[1:], graph.size
    rise, still = _rise(segments, graph), _rise(*frozen((segments, graph)))
    order, _, is_singular = stage.x.breaks_at(edge)
    at, lengths = frozen((edge, segments.slopes_at_ends()))
    length, scale = jnp.minimum(lengths[:-1, 1], lengths[1:, 0]), size[:-1] + size[1:]
    meets = (order < SMOOTH) & stage.used[:-1] & stage.used[1:]
    meets &= jnp.abs(still(at)) <= ROUGH * scale
    turn = slope_of(still, at)
    slopes = jnp.where(meets, size[:-1] / lengths[:-1, 1] + size[1:] / lengths[1:, 0], 0.0)
    is_kink = meets & (jnp.abs(turn) > ROUGH * slopes)
    is_named = jnp.any(is_tied(at[:, None], named, 2 * partition.SLIVER), axis=1)
    # Beside a flat branch the place decides the mass of an atom, so one that was named holds.
    follows = is_kink & ~(is_singular & (order <= 1))
    follows &= ~is_named | (size[:-1] > 0) & (size[1:] > 0)
    is_smooth = jnp.abs(still(at + PAST_EDGE * length)) <= SAME_BRANCH * scale
    is_split = is_kink & is_singular & ~follows | meets & is_named & is_smooth

    x = edge
    for _ in range(2):
        x -= jnp.where(follows, (own := rise(x)) - frozen(own), 0.0) / jnp.where(follows, turn, 1.0)
    before, after = (jax.tree.map(side, segments) for side in (_BEFORE, _AFTER))

    def at_ends(of_before: Array, of_after: Array) -> Float[Array, "segments 2"]:
        return stack([append(0.0, of_after), append(of_before, 0.0)], axis=1)

    motion = at_ends(*(own.share_of(x) - own.share_of(edge) for own in (before, after)))
    nudges = stage.nudges + nudge * at_ends(follows, follows)
    return stage._replace(nudges=nudges, is_split=append(False, is_split)), motion
