"""A random choice between distributions."""

from collections.abc import Callable, Sequence
from functools import reduce
from operator import and_
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import logsumexp
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from .._calculus.atoms import MAX_ATOMS, MOST_LOST, NO_ATOMS, gathered, room_for_all
from .._calculus.law import Law
from .._calculus.moments import Moments
from .._calculus.outline import Outline, room_for_kinks
from .._calculus.pieces import Piece, all_seeds, join, peak_and_flanks
from .._checks import NON_NEGATIVE, REAL, Numbers, require, warn_if
from .._jax.batching import (
    Shape,
    broadcast,
    common_shape,
    each_of_few,
    over_axes,
    spread,
    with_fields,
)
from .._jax.control import if_moving
from .._jax.deferral import Deferred
from .._jax.derivatives import off_zero
from .._jax.joining import append, concatenate, stack
from .._jax.kernels import glue
from .._jax.pytrees import show
from .._jax.tracing import constant, frozen, on_host
from .._math.logspace import LOG_ZERO, safe_log
from .._tables.recipes import TINY_SHARE, Reach
from .._tables.support import Support
from .._tables.tabulation import tabulate_formula
from .base import Distribution
from .constant import Constant
from .inheritance import made_from
from .line_mixture import LARGE_CAPACITY, MANY_COMPONENTS, Kind, kinds_of, mixture_on_line
from .on_line import OnLine
from .signed import SignedIfNegative, is_known_negative
from .transformed import fixed_moments

# Weights that were rounded to float32 still pass.
WEIGHT_SLACK = 1e-6
# Up to this many components each bring all their seeds. More bring their peak and its two flanks.
FEW_COMPONENTS = 3
MAX_COMPONENTS = 256
# In formulas, a weight of 0 that is differentiated becomes this, whose square is still a float64.
TINY_WEIGHT = 1e-150
# A lighter component may lie wholly beyond the table, where tails are taken to fall steadily.
LEAST_SEEN_WEIGHT = 1e-25


@glue("room")
def _mix(weights: list, shares: list, outlines: list[Outline], room: int) -> tuple:
    """The outline, the pieces of the density, and the mass of the atoms that found no room.

    Each entry of the lists holds all components of one kind.
    """
    rests = [safe_log(share) + o.atoms.log_rest for share, o in zip(shares, outlines, strict=True)]
    log_rest = logsumexp(concatenate(rests))
    masses, places, tails = [], [], []
    for weight, share, (own_tails, _, atoms, _) in zip(weights, shares, outlines, strict=True):
        counts = weight[:, None] > 0
        masses.append(
            jnp.where(counts, safe_log(share)[:, None] + atoms.log_masses, LOG_ZERO).ravel()
        )
        places.append(atoms.at.ravel())
        tails.append(jnp.where(counts[..., None], own_tails, jnp.inf))
    atoms, lost = gathered(concatenate(masses), concatenate(places), log_rest, room=room)
    pieces = [Piece(rest - log_rest, o.support) for rest, o in zip(rests, outlines, strict=True)]
    corners = [jax.vmap(Outline.corners)(outline) for outline in outlines]
    support, kinks = join(pieces, corners, room_for_kinks(room))
    return Outline(concatenate(tails).min(axis=0), support, atoms, kinks), pieces, lost


def _mixed_density(
    pieces: list[Piece], own: list[Partial], whole: Support | None, w: Array
) -> Array:
    def part(piece: Piece, density: Partial) -> Array:
        return (
            piece.log_weight + density(w) if whole is None else piece.log_density(density, whole, w)
        )

    return logsumexp(concatenate(list(map(jax.vmap(part), pieces, own))), axis=0)


@glue()
def _mixed_limits(pieces: list[Piece], own: list[Array], whole: Support) -> Float[Array, "2"]:
    piece = jax.tree.map(lambda *parts: concatenate(parts), *pieces)
    reaches = piece.present[:, None] & (stack(piece.support, axis=1) == stack(whole)[None])
    limits = jnp.where(reaches, concatenate(own), -jnp.inf)
    # Infinities stay out of the sum, whose derivative they would spoil.
    shares = jnp.where(jnp.isfinite(limits), limits, LOG_ZERO) + piece.log_weight[:, None]
    extreme = jnp.where(
        (limits == jnp.inf).any(axis=0), jnp.inf, lax.stop_gradient(limits).max(axis=0)
    )
    return jnp.where(jnp.isfinite(extreme), logsumexp(shares, axis=0), extreme)


def _checked_weights(weights: Numbers, components: Sequence[Any]) -> Array:
    if not isinstance(components, Sequence) or not any(
        isinstance(c, Distribution) for c in components
    ):
        raise TypeError(
            "Mixture's components must be a list of expjax distributions, and perhaps numbers."
        )
    count, array = len(components), NON_NEGATIVE.checked("Mixture's weights", weights)
    require(count <= MAX_COMPONENTS, f"Mixture takes 1 to {MAX_COMPONENTS} components")
    require(
        array.shape[-1:] == (count,),
        f"Mixture's weights need a last axis of length {count}, got shape {array.shape}",
    )
    total = on_host(array).sum(axis=-1)
    require(abs(total - 1) <= WEIGHT_SLACK, "Mixture's weights must add up to 1", total)
    return array


def _are_weights(weights: Array) -> Bool[Array, ""]:
    weights = on_host(weights)
    return NON_NEGATIVE.contains(weights).all() & (abs(weights.sum() - 1) <= WEIGHT_SLACK)


class Mixture(Distribution, metaclass=SignedIfNegative):
    """One of `components`, chosen with the probabilities `weights`.

    Args:
        weights: Non-negative numbers that add up to 1 along the last axis.
        components: A list of up to 256 distributions and numbers. A number is an atom, and there
            may be 32 atoms in all. If one can be negative, the mixture is a result as of
            `X - Y`, with tables in place of its components.

    Example:
        >>> print(f"{ej.Mixture([0.3, 0.7], [0.0, ej.Gamma(2, 1)]).cdf(0):.6f}")
        0.300000
    """

    weights: Float[Array, "*batch components"]
    components: tuple[Distribution, ...]

    def __init__(self, weights: Numbers, components: Sequence[Distribution | ArrayLike]) -> None:
        array = _checked_weights(weights, components)
        parts = [c if isinstance(c, Distribution) else Constant(c) for c in components]
        shape = common_shape(array.shape[:-1], *(part.batch_shape for part in parts))
        self.weights = spread(array, (*shape, len(parts)))
        self.components = tuple(broadcast(part, shape) for part in parts)
        made_from(self, *components)

    @staticmethod
    def _on_line(weights: Numbers, components: Sequence[Any]) -> Distribution | None:
        array = _checked_weights(weights, components)
        laws = [c for c in components if isinstance(c, Distribution)]
        is_law = np.array([isinstance(c, Distribution) for c in components])
        numbers = [
            REAL.checked("A number in Mixture", components[i])
            for i in np.flatnonzero(~is_law).tolist()
        ]
        if not any(isinstance(c, OnLine) for c in laws) and not any(
            map(is_known_negative, numbers)
        ):
            return None
        order = np.argsort(~is_law, kind="stable")
        shape = common_shape(
            array.shape[:-1], *(c.batch_shape for c in laws), *map(np.shape, numbers)
        )
        parts = [broadcast(c, shape) for c in laws] + [spread(c, shape) for c in numbers]
        result = over_axes(
            lambda own, parts: mixture_on_line(own, _are_weights(own), parts),
            shape,
            spread(array[..., order], (*shape, order.size)),
            parts,
            heavy=True,
        )
        result._warn_of_poor_table()
        return made_from(result, *laws)

    @property
    def batch_shape(self) -> Shape:
        return common_shape(np.shape(self.weights)[:-1], *{c.batch_shape for c in self.components})

    def _conformed(self) -> Self:
        fields = {"weights": (self.weights, 1), "components": (self.components, 0)}
        return with_fields(self, self.batch_shape, **fields)

    def _kinds(self) -> list[Kind]:
        return self._memoised("kinds", lambda: kinds_of(self.components))

    def _of_each(self, function: Callable[[Any], PyTree]) -> list[PyTree]:
        return [each_of_few(function, kind.members) for kind in self._kinds()]

    def _by_kind(self, values: Array) -> list[Array]:
        return [values[kind.places] for kind in self._kinds()]

    def _shares(self, tiny: float) -> list[Array]:
        return self._by_kind(off_zero(self.weights / self.weights.sum(), lambda: tiny))

    def _parts(self, tiny: float = TINY_WEIGHT) -> tuple[Outline, list[Piece], Array]:
        def mix() -> tuple[Outline, list[Piece], Array]:
            outlines = self._of_each(lambda one: one._outline().guarded())
            room = room_for_all([outline.atoms for outline in outlines])
            outline, pieces, lost = _mix(
                self._by_kind(self.weights), self._shares(tiny), outlines, room
            )
            if all(o.is_plain() for o in outlines):
                outline = outline.as_plain()
            if all(o.atoms.are_absent() for o in outlines):
                outline, lost = outline._replace(atoms=NO_ATOMS), constant(0.0)
            require(lost < MOST_LOST, f"Mixture's components may have {MAX_ATOMS} atoms in all")
            return outline, pieces, on_host(lost)

        return self._memoised(f"parts {tiny}", mix)

    def _outline(self) -> Outline:
        return self._parts()[0]

    def _density(self, lift: float | None = 0.0, tiny: float = TINY_WEIGHT) -> Partial:
        outline, pieces, _ = self._parts(tiny)
        own = self._of_each(lambda one: one._density(lift))
        return Partial(_mixed_density, pieces, own, None if outline.is_plain() else outline.support)

    def _far(self) -> Array:
        far = concatenate(self._of_each(lambda one: one._far()))
        return stack([far.min(), far.max()])

    def _landmarks(self) -> Array:
        outline, pieces, _ = frozen(self._parts(TINY_SHARE))
        own = self._of_each(lambda one: one._landmarks())
        return _seeds(pieces, own, outline.support, few=len(self.components) <= FEW_COMPONENTS)

    def _log_limits(self) -> Array:
        outline, pieces, _ = self._parts()
        return _mixed_limits(pieces, self._of_each(lambda one: one._log_limits()), outline.support)

    def _law(self, reach: Reach) -> Law:
        warn_if(
            if_moving(self.weights, lambda: on_host(self.weights) == 0, constant(False, bool)),
            lambda: (
                "The derivative in a mixture weight that is exactly 0 is reliable only for the "
                "mixture's own pdf and moments. Keep the weights positive, as a softmax does."
            ),
        )
        outline, _, error = self._parts(TINY_SHARE)
        depth, capacity = reach
        for result in self._results():
            table = result._own_law().table
            error, depth = jnp.maximum(error, table.error), jnp.maximum(depth, table.depth)
        if len(self.components) > MANY_COMPONENTS:
            capacity = max(capacity, LARGE_CAPACITY)
        density, reach = self._density(lift=None, tiny=TINY_SHARE), Reach(depth, capacity)
        seeds, pins = self._landmarks(), outline.pins()
        seeds = seeds if pins is None else _past_lowest_kink(seeds, frozen(pins))
        source = tabulate_formula(density, seeds, reach, pins, error)
        return Law(
            outline, source, Deferred(fixed_moments, self), self._valid()
        ).with_table_moments()

    def _valid(self) -> Bool[Array, ""]:
        def check() -> Bool[Array, ""]:
            own = _are_weights(self.weights) & (self._parts()[2] < MOST_LOST)
            return reduce(
                and_, [on_host(v).all() for v in self._of_each(lambda one: one._valid())], own
            )

        return self._memoised("valid", check)

    def _log_moment(self, k: Array) -> Moments:
        def part(one: Any, share: Array) -> Moments:
            logs, known = one._log_moment(
                jnp.where((share > 0) & one._outline().has_moment(k), k, 0.0)
            )
            return Moments(logs + safe_log(share), known)

        pairs = zip(self._kinds(), self._shares(TINY_WEIGHT), strict=True)
        parts = [each_of_few(part, kind.members, share) for kind, share in pairs]
        logs = logsumexp(concatenate([part.logs for part in parts]), axis=0)
        return Moments(logs, reduce(and_, [part.known.all(axis=0) for part in parts]))

    def _results(self) -> tuple:
        return tuple(result for component in self.components for result in component._results())

    def _has_exact_tails(self) -> Bool[Array, ""]:
        weights = on_host(self.weights)
        own = ((weights == 0) | (weights > LEAST_SEEN_WEIGHT)).all()
        return reduce(and_, [component._has_exact_tails() for component in self.components], own)

    def __repr__(self) -> str:
        return f"Mixture({show(self.weights)}, {list(self.components)!r})"


@glue("few")
def _seeds(pieces: list[Piece], own: list[Array], whole: Support, few: bool) -> Array:
    seeds = [
        jax.vmap(Piece.seeds, (0, 0, None))(*pair, whole) for pair in zip(pieces, own, strict=True)
    ]
    everything = all_seeds(seeds)
    if few:
        return everything
    chosen = map(peak_and_flanks, seeds)
    return all_seeds([*chosen, everything.min(), everything.max()])


@glue()
def _past_lowest_kink(seeds: Array, pins: Array) -> Array:
    """An edge next to 0 holds no mass worth a panel, but its derivative rests on that mass."""
    return append(seeds, jnp.minimum(pins.min() + np.array([3.0, 9.0, 18.0]), seeds.max()))
