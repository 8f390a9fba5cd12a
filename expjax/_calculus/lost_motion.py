"""The motions that segments cannot follow, for which a derivative is flagged."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from .._jax.joining import stack
from .._jax.kernels import glue
from .._jax.tracing import constant
from .._tables.support import Scalar, is_tied
from . import graphs
from .kinks import ROUGH
from .law import CROWDED_ERROR
from .marks import SMOOTH
from .partition import NOISE, misfit
from .stages import LEAST_PARTED, LEAST_TURN, Followers, Stage, Tracks, beside

# Where segments give out at this many times the slope of the bulk, the function is singular.
STEEP = 1e3
# A root that stands still loses 1e-6 of the flow where its segments give out, but harmlessly.
MOST_LOST_FLOW = 1e-5
# Such light segments may have this share of the change that a heavier one has in its density.
MOST_LIGHT_GAIN = 1e-2


@glue()
def error_in_variable(stage: Stage, tracks: Tracks) -> Scalar:
    """For a moving jump that the segments miss: where they stop short of a singular point at 0, or
    where it follows another break point into a gap or a turning point."""
    ends = stack(stage.segments, axis=1)
    order, nudges, _ = stage.x.breaks_at(ends)
    is_missed = ~stage.used & (ends[:, 1] > ends[:, 0])
    stops_short = jnp.any(is_missed[:, None] & (ends == 0) & (nudges != 0) & (order <= 1))
    own = Followers.of(stage)
    turns = jnp.any((own.at_own_ends(tracks.graph.powers) > 1) & tracks.moves[own.segment], axis=1)
    moves = (own.marks.nudge != 0) | (own.at_own_ends(stage.nudges[:, None])[:, 0] != 0)
    strays = own.marks.present & (own.marks.order <= 1) & moves & (turns | is_missed[own.segment])
    return CROWDED_ERROR * (stops_short | strays.any() | stage.x.loses_motion)


@glue()
def have_tie(stage: Stage, tracks: Tracks) -> Bool[Array, ""]:
    """Whether two break points of the variable have one image."""
    shares = stage._replace(parts_images=constant(True, bool)).nudge_shares(tracks.graph)
    counts = tracks.moves[..., None] & (shares > 1)
    at, shares = (jnp.where(counts, own, np.inf).ravel() for own in (tracks.graph.values, shares))
    at, shares = lax.sort((at, shares), num_keys=2)
    return jnp.any(is_tied(at[1:], at[:-1]) & (shares[1:] != shares[:-1]))


def _moves_a_pole(stage: Stage, tracks: Tracks, changes: Array) -> Bool[Array, ""]:
    """Or a cusp, or any other point at which the segments give out."""
    graph, (left, right) = tracks.graph, stage.segments
    bulk = jnp.argmax(jnp.where(tracks.moves[:, 0], stage.log_masses, -np.inf))
    slopes = graph.end_slopes[:, 0] / stage.segments.slopes_at_ends()
    is_steep = slopes > STEEP * graph.size[bulk, 0] / (right - left)[bulk]
    gives_out = jnp.any(is_steep & beside(~stage.used & (right > left), False), axis=1)
    # The mass that a change of the values carries past a point of each segment.
    density = jnp.where(tracks.moves[:, 0], jnp.exp(stage.log_masses) / graph.size[:, 0], 0.0)
    flows = jnp.where(density > 0, density * jnp.abs(changes).max(axis=1), 0.0)
    misses = jnp.where(density > 0, density * misfit(changes), 0.0)
    return (
        jnp.maximum(misses, jnp.where(gives_out, flows, 0.0)).max() > MOST_LOST_FLOW * flows.max()
    )


def _breaks_up_turns(stage: Stage, tracks: Tracks, changes: Array) -> Bool[Array, ""]:
    """Whether turning points with one image part although no nudge keeps them apart, or one that is
    as flat as x**4 is tilted, which moves it infinitely fast."""
    powers, change = tracks.graph.powers[:, 0], graphs.graph_of_values(changes)
    counts = tracks.moves & (stage.log_masses > LEAST_TURN)[:, None]
    is_tilted = (powers >= graphs.FLATTEST) & (change.powers == 1) & (change.size > 0)[:, None]
    is_bare = counts & (powers == 2) & ~stage.turns & (stage.breaks()[0] >= SMOOTH)
    # Two tails that tend to one limit are alike in this. A sliver ends no tail.
    goes_on = stage.used | stage.segments.is_sliver & (stage.segments.right > stage.segments.left)
    width, values = tracks.graph.size[jnp.argmax(stage.log_masses), 0], tracks.graph.values[:, 0]
    is_bare |= tracks.moves & ~beside(goes_on, False) & (stage.log_masses < LEAST_TURN)[:, None]
    values = jnp.where(jnp.abs(values) < LEAST_PARTED * width, 0.0, values)
    at, motion = (jnp.where(is_bare, own, np.inf).ravel() for own in (values, change.values))
    at, motion = lax.sort((at, motion), num_keys=1)
    least = ROUGH * jnp.max(jnp.abs(changes), where=counts, initial=0.0)
    parts = is_tied(at[1:], at[:-1], ROUGH) & (jnp.abs(jnp.diff(motion)) > least)
    return parts.any() | jnp.any(counts & is_tilted)


@glue()
def have_tied_turns(stage: Stage, tracks: Tracks) -> Bool[Array, ""]:
    """Whether turning points have one image, and are too many for nudges to part them."""
    turns = tracks.moves & (tracks.graph.powers[..., 0] == 2)
    turns &= (stage.log_masses > LEAST_TURN)[:, None]
    at = jnp.sort(jnp.where(turns, tracks.graph.values[..., 0], np.inf), axis=0)
    return is_tied(at[1:], at[:-1], ROUGH).any() & ~stage.turns.any()


def _tilts_a_plateau(stage: Stage, tracks: Tracks, changes: Array) -> Bool[Array, ""]:
    """Whether segments with next to no mass are so level that their density changes the most."""
    tilts = jnp.ptp(changes, axis=1) - NOISE * jnp.abs(changes).max(axis=1)
    gains = jnp.exp(stage.log_masses) * tilts / tracks.graph.size[:, 0]
    light, heavy = (
        jnp.max(gains, where=tracks.moves[:, 0] & own, initial=0.0)
        for own in (stage.log_masses < LEAST_TURN, stage.log_masses >= LEAST_TURN)
    )
    return light > MOST_LIGHT_GAIN * heavy


@glue()
def in_function(stage: Stage, tracks: Tracks, changes: Array) -> Bool[Array, ""]:
    """`changes` are those of the samples with the function's parameters."""
    changes = changes.reshape(stage.used.size, -1)
    kinds = _moves_a_pole, _breaks_up_turns, _tilts_a_plateau
    return stack([kind(stage, tracks, changes) for kind in kinds]).any()
