"""The outline and the density of a mixture.

Each entry of the lists here holds all components of one kind, as a batch.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jax.tree_util import Partial
from jaxtyping import Array, Float

from .._jax.batching import over_axes
from .._jax.joining import concatenate, stack
from .._jax.kernels import glue
from .._jax.tracing import constant, frozen, on_host
from .._math.logspace import LOG_ZERO, is_log_zero, safe_log
from .._tables.chart import Places
from .._tables.panels import DEPTH
from .._tables.recipes import Reach
from .._tables.support import Scalar, Support, is_tied, may_be_nudged
from .._tables.tabulation import tabulate_formula
from .atoms import NO_ATOMS, Atoms, gathered, room_for_all
from .law import Law, finished, in_coordinate, outline_of
from .layout import Layout, lay_out, plain_layout
from .operands import readied
from .outline import Outline, TailKinds, room_for_marks
from .sketch import Operand, Sketch, Whole, log_density_at, mixed

# Up to this many components each bring all their landmarks. More bring their peak and its flanks.
FEW_COMPONENTS, _PEAK_AND_FLANKS = 3, np.array([0.33, 0.5, 0.67])
# A peak takes about eight panels. More components than the first number get a table of the second.
MANY_COMPONENTS, LARGE_CAPACITY = 32, 2048


def capacity_for(components: int) -> int:
    return (
        0
        if components <= MANY_COMPONENTS
        else max(LARGE_CAPACITY, 1 << (4 * components - 5).bit_length())
    )


def _plain_density(log_weights: list[Array], own: list[Partial], u: Array) -> Array:
    part = jax.vmap(lambda log_weight, density: log_weight + density(u))
    return logsumexp(concatenate(list(map(part, log_weights, own))), axis=0)


def _density(
    log_weights: list[Array], outlines: list[Outline], own: list[Partial], x: Places
) -> Array:
    parts = map(
        jax.vmap(lambda outline, density: log_density_at(outline, density, x)), outlines, own
    )
    return logsumexp(concatenate(list(parts)) + concatenate(log_weights)[:, None], axis=0)


@glue()
def _limits(
    log_weights: list[Array], supports: list[Support], own: list[Array], whole: Support
) -> Array:
    weights, ends = (
        concatenate(log_weights)[:, None],
        concatenate([stack(s, axis=1) for s in supports]),
    )
    reaches = ~is_log_zero(weights) & is_tied(stack(whole)[None], ends)
    limits = jnp.where(reaches, concatenate(own), -jnp.inf)
    # Infinities stay out of the sum, whose derivative they would spoil.
    shares = jnp.where(jnp.isfinite(limits), limits, LOG_ZERO) + weights
    extreme = jnp.where((limits == jnp.inf).any(axis=0), jnp.inf, frozen(limits).max(axis=0))
    return jnp.where(jnp.isfinite(extreme), logsumexp(shares, axis=0), extreme)


class Blend(NamedTuple):
    """`log_weights` are the shares of the density, and `lost` is the mass of dropped atoms.

    `outlines` is None if all components are plain.
    """

    outline: Outline
    layout: Layout
    log_weights: list[Array]
    outlines: list[Outline] | None
    supports: list[Support]
    lost: Scalar
    # Those that the components' tables bring.
    error: Scalar
    depth: Scalar

    def density(self, own: list[Partial]) -> Partial:
        if self.outlines is None:
            return Partial(_plain_density, self.log_weights, own)
        return in_coordinate(Partial(_density, self.log_weights, self.outlines, own), self.layout)

    def log_limits(self, own: list[Array]) -> Float[Array, "2"]:
        return _limits(self.log_weights, self.supports, own, self.outline.support)


@glue("room", shared=True)
def _shared_out(
    weights: list[Array],
    shares: list[Array],
    atoms: list[Atoms],
    tails: list[TailKinds],
    *,
    room: int,
) -> tuple[Atoms, list[Array], TailKinds, Scalar]:
    rests = [safe_log(share) + own.log_rest for share, own in zip(shares, atoms, strict=True)]
    log_rest, counts = logsumexp(concatenate(rests)), concatenate(weights) > 0
    lists = [
        (safe_log(share)[:, None] + own.log_masses, own.spots)
        for share, own in zip(shares, atoms, strict=True)
    ]
    kinds = jnp.where(counts[:, None, None], concatenate(tails), jnp.inf).min(axis=0)
    joined, lost = gathered(lists, log_rest, room=room)
    return joined, [rest - log_rest for rest in rests], kinds, lost


@glue()
def _inherited(log_weights: list[Array], errors: list[Array], depths: list[Array]) -> tuple:
    weights = concatenate(log_weights)
    return jnp.exp(weights) @ concatenate(errors), jnp.max(weights + concatenate(depths))


def _thinned(landmarks: Array, are_few: bool) -> Array:
    return (
        landmarks if are_few else landmarks[:, (landmarks.shape[1] * _PEAK_AND_FLANKS).astype(int)]
    )


@glue("are_few")
def _plain_seeds(landmarks: list[Array], log_weights: list[Array], *, are_few: bool) -> Array:
    kept = [
        jnp.where(is_log_zero(w)[:, None], np.inf, _thinned(own, are_few)).ravel()
        for own, w in zip(landmarks, log_weights, strict=True)
    ]
    every = concatenate([own.ravel() for own in landmarks])
    return concatenate([*kept, stack([every.min(), every.max()])])


@glue("are_few", shared=True)
def _sketch(sketches: list[Sketch], log_weights: list[Array], *, are_few: bool) -> Sketch:
    thinned = [own._replace(landmarks=_thinned(own.landmarks, are_few)) for own in sketches]
    return mixed(thinned, log_weights)


@glue()
def _widest(sketches: list[Sketch]) -> Scalar:
    return jnp.exp(concatenate([own.log_width for own in sketches]).max())


def _with_numbers_sized(operands: list[Operand], are_numbers: list[bool]) -> list[Outline]:
    """The nudges of numbers become those for the width of the other components."""
    kinds = list(zip(operands, are_numbers, strict=True))

    def sized(own: Outline) -> Outline:
        width = _widest(frozen([other.sketch for other, is_number in kinds if not is_number]))
        return own._replace(atoms=own.atoms._replace(nudge=own.atoms.nudge * width))

    return [
        sized(own) if is_number and may_be_nudged(own.atoms.spots) else own
        for (own, _), is_number in kinds
    ]


def blend(
    weights: list[Array],
    shares: list[Array],
    wholes: list[Whole],
    places: list[np.ndarray],
    are_numbers: list[bool],
    is_plain: bool,
) -> Blend:
    """`shares` are the `weights`, but never 0 under a derivative. `places` number the
    components."""
    outlines, are_few = [whole.outline for whole in wholes], sum(map(len, places)) <= FEW_COMPONENTS
    if not is_plain:
        operands = readied(wholes, [own[:, None] for own in places])
        outlines = _with_numbers_sized(operands, are_numbers)
    own = [outline.atoms for outline in outlines]
    room = 1 if is_plain else room_for_all(own)
    atoms, log_weights, tails, lost = _shared_out(
        weights, shares, own, [o.tails for o in outlines], room=room
    )
    if all(part.are_absent() for part in own):
        atoms, lost = NO_ATOMS, constant(0.0)
    if is_plain:
        seeds = _plain_seeds(
            *frozen(([whole.landmarks for whole in wholes], log_weights)), are_few=are_few
        )
        layout, atoms = plain_layout(seeds), atoms._replace(at=NO_ATOMS.at, nudge=NO_ATOMS.nudge)
    else:
        sketch = _sketch([own.sketch for own in operands], log_weights, are_few=are_few)
        layout = lay_out(sketch, constant(DEPTH), room_for_marks(room, *outlines))
    outline = outline_of(layout, tails, atoms)
    return Blend(
        outline,
        layout,
        log_weights,
        None if is_plain else outlines,
        [o.support for o in outlines],
        on_host(lost),
        *_inherited(*frozen((log_weights, [w.error for w in wholes], [w.depth for w in wholes]))),
    )


def mixed_law(weights: list[Array], laws: list[Law], reach: Reach) -> Law:
    """Each of the `laws` is a batch, with a vector of weights."""
    sizes = [len(own) for own in weights]
    places = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
    wholes = [over_axes(Law.whole, (size,), law) for size, law in zip(sizes, laws, strict=True)]
    is_plain = all(whole.outline.is_plain() for whole in wholes)
    mix = blend(weights, weights, wholes, places, [False] * len(laws), is_plain)
    capacity = max(reach.capacity, capacity_for(sum(sizes)))
    reach = Reach(jnp.maximum(reach.depth, mix.depth), capacity)
    density = mix.density([whole.density for whole in wholes])
    source = tabulate_formula(density, mix.layout.seeds, reach, mix.outline.pins())
    return finished(mix.outline, source, mix.layout, mix.error + mix.lost).with_table_moments()
