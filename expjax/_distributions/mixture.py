"""A random choice between distributions."""

from collections.abc import Sequence
from functools import reduce
from operator import and_
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import logsumexp
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float

from .._calculus.atoms import MAX_ATOMS, MOST_LOST, NO_ATOMS, gathered, room_for_all
from .._calculus.law import SEEDS, Law
from .._calculus.moments import Moments
from .._calculus.outline import Outline, room_for_kinks
from .._calculus.pieces import Piece, all_seeds, join
from .._checks import NON_NEGATIVE, Numbers, require, warn_if
from .._jax.batching import Shape, broadcast, common_shape, spread, with_fields
from .._jax.control import if_moving
from .._jax.deferral import Deferred
from .._jax.derivatives import off_zero
from .._jax.kernels import glue, glue_for
from .._jax.pytrees import show
from .._jax.tracing import constant, on_host
from .._math.logspace import LOG_ZERO, safe_log
from .._tables.recipes import TINY_SHARE, Reach
from .._tables.support import Support
from .._tables.tabulation import tabulate_formula
from .base import Distribution
from .inheritance import made_from
from .transformed import fixed_moments

# Weights that were rounded to float32 still pass.
WEIGHT_SLACK = 1e-6
# Seeds shared out among the components. Each gets its two ends and its peak at least.
SEED_BUDGET = 48
MAX_COMPONENTS = 32
# In formulas, a weight of 0 that is differentiated becomes this, whose square is still a float64.
TINY_WEIGHT = 1e-150
# A lighter component may lie wholly beyond the table, where tails are taken to fall steadily.
LEAST_SEEN_WEIGHT = 1e-25


@glue_for("room")
def _mix(weights: Array, shares: Array, outlines: list[Outline], room: int) -> tuple:
    """The outline, the pieces of the density, and the mass of the atoms that found no room."""
    log_weights, own = safe_log(shares), [outline.atoms for outline in outlines]
    rests = log_weights + jnp.stack([atoms.log_rest for atoms in own])
    log_rest = logsumexp(rests)
    masses = [
        jnp.where(weights[i] > 0, log_weights[i] + atoms.log_masses, LOG_ZERO)
        for i, atoms in enumerate(own)
    ]
    places = jnp.concatenate([atoms.at for atoms in own])
    atoms, lost = gathered(jnp.concatenate(masses), places, log_rest, room=room)
    pieces = [Piece(rests[i] - log_rest, outline.support) for i, outline in enumerate(outlines)]
    tails = jnp.where(weights[:, None, None] > 0, jnp.stack([o.tails for o in outlines]), jnp.inf)
    support, kinks = join(pieces, [o.corners() for o in outlines], room_for_kinks(room))
    return Outline(jnp.min(tails, axis=0), support, atoms, kinks), pieces, lost


def _mixed_density(
    pieces: list[Piece], own: list[Partial], whole: Support | None, w: Array
) -> Array:
    parts = [
        piece.log_weight + density(w) if whole is None else piece.log_density(density, whole, w)
        for piece, density in zip(pieces, own, strict=True)
    ]
    return jax.nn.logsumexp(jnp.stack(parts), axis=0)


@glue
def _mixed_limits(pieces: list[Piece], own: list[Array], whole: Support) -> Float[Array, "2"]:
    reaches = [p.present & (jnp.stack(p.support) == jnp.stack(whole)) for p in pieces]
    limits = jnp.where(jnp.stack(reaches), jnp.stack(own), -jnp.inf)
    # Infinities stay out of the sum, whose derivative they would spoil.
    finite = jnp.isfinite(limits)
    shares = (
        jnp.where(finite, limits, LOG_ZERO) + jnp.stack([p.log_weight for p in pieces])[:, None]
    )
    extreme = jnp.where(
        (limits == jnp.inf).any(axis=0), jnp.inf, lax.stop_gradient(limits).max(axis=0)
    )
    return jnp.where(jnp.isfinite(extreme), jax.nn.logsumexp(shares, axis=0), extreme)


class Mixture(Distribution):
    """One of `components`, chosen with the probabilities `weights`.

    Args:
        weights: Non-negative numbers that add up to 1 along the last axis.
        components: A list of up to 32 distributions.
    """

    weights: Float[Array, "*batch components"]
    components: tuple[Distribution, ...]

    def __init__(self, weights: Numbers, components: Sequence[Distribution]) -> None:
        if not isinstance(components, Sequence) or not all(
            isinstance(component, Distribution) for component in components
        ):
            raise TypeError("Mixture's components must be a list of expjax distributions.")
        count, array = len(components), NON_NEGATIVE.checked("Mixture's weights", weights)
        require(1 <= count <= MAX_COMPONENTS, f"Mixture takes 1 to {MAX_COMPONENTS} components")
        require(
            array.shape[-1:] == (count,),
            f"Mixture's weights need a last axis of length {count}, got shape {array.shape}",
        )
        total = array.sum(axis=-1)
        require(abs(total - 1) <= WEIGHT_SLACK, "Mixture's weights must add up to 1", total)
        shape = common_shape(array.shape[:-1], *(c.batch_shape for c in components))
        self.weights = spread(array, (*shape, count))
        self.components = tuple(broadcast(component, shape) for component in components)
        made_from(self, *components)

    @property
    def batch_shape(self) -> Shape:
        return common_shape(np.shape(self.weights)[:-1], *(c.batch_shape for c in self.components))

    def _conformed(self) -> Self:
        fields = {"weights": (self.weights, 1), "components": (self.components, 0)}
        return with_fields(self, self.batch_shape, **fields)

    def _shares(self, tiny: float) -> Array:
        return off_zero(self.weights / self.weights.sum(), lambda: tiny)

    def _parts(self, tiny: float = TINY_WEIGHT) -> tuple[Outline, list[Piece], Array]:
        def mix() -> tuple[Outline, list[Piece], Array]:
            outlines = [component._outline().guarded() for component in self.components]
            room = room_for_all([outline.atoms for outline in outlines])
            outline, pieces, lost = _mix(self.weights, self._shares(tiny), outlines, room)
            if all(o.is_plain() for o in outlines):
                outline = outline.as_plain()
            if all(o.atoms.are_absent() for o in outlines):
                outline, lost = outline._replace(atoms=NO_ATOMS), constant(0.0)
            require(lost < MOST_LOST, f"Mixture's components may have {MAX_ATOMS} atoms in all")
            return outline, pieces, on_host(lost)

        return self._memoised(f"parts {tiny}", mix)

    def _outline(self) -> Outline:
        return self._parts()[0]

    def _density(self, lift: float = 0.0, tiny: float = TINY_WEIGHT) -> Partial:
        outline, pieces, _ = self._parts(tiny)
        own = [component._density(lift) for component in self.components]
        return Partial(_mixed_density, pieces, own, None if outline.is_plain() else outline.support)

    def _far(self) -> Array:
        far = jnp.stack([component._far() for component in self.components])
        return jnp.stack([far.min(), far.max()])

    def _log_limits(self) -> Array:
        outline, pieces, _ = self._parts()
        return _mixed_limits(pieces, [c._log_limits() for c in self.components], outline.support)

    def _law(self, reach: Reach) -> Law:
        warn_if(
            if_moving(self.weights, lambda: on_host(self.weights) == 0, constant(False, bool)),
            lambda: (
                "The derivative in a mixture weight that is exactly 0 is reliable only for the "
                "mixture's own pdf and moments. Keep the weights positive, as a softmax does."
            ),
        )
        outline, pieces, lost = self._parts(TINY_SHARE)
        tables = [component._law(reach).table for component in self.components]
        each_gets = max(2, min(SEEDS, SEED_BUDGET // len(tables)))
        own = [jnp.append(table.seeds(each_gets), table.peak()) for table in tables]
        seeds = all_seeds([p.seeds(s, outline.support) for p, s in zip(pieces, own, strict=True)])
        error = jnp.max(jnp.stack([table.error for table in tables])) + lost
        depths = jnp.stack([p.log_weight + t.depth for p, t in zip(pieces, tables, strict=True)])
        reach = reach._replace(depth=jnp.maximum(depths.max(), reach.depth))
        source = tabulate_formula(
            self._density(tiny=TINY_SHARE), seeds, reach, outline.pins(), error
        )
        return Law(
            outline, source, Deferred(fixed_moments, self), self._valid()
        ).with_table_moments()

    def _valid(self) -> Bool[Array, ""]:
        weights = on_host(self.weights)
        own = NON_NEGATIVE.contains(weights).all() & (abs(weights.sum() - 1) <= WEIGHT_SLACK)
        return reduce(
            and_, [c._valid() for c in self.components], own & (self._parts()[2] < MOST_LOST)
        )

    def _log_moment(self, k: Array) -> Moments:
        shares = self._shares(TINY_WEIGHT)
        parts = [
            c._log_moment(jnp.where((shares[i] > 0) & c._outline().has_moment(k), k, 0.0))
            for i, c in enumerate(self.components)
        ]
        log_weights = safe_log(shares)[:, None]
        logs = jax.nn.logsumexp(log_weights + jnp.stack([part.logs for part in parts]), axis=0)
        return Moments(logs, reduce(and_, [part.known for part in parts]))

    def _results(self) -> tuple:
        return tuple(result for component in self.components for result in component._results())

    def _has_exact_tails(self) -> Bool[Array, ""]:
        weights = on_host(self.weights)
        own = ((weights == 0) | (weights > LEAST_SEEN_WEIGHT)).all()
        return reduce(and_, [component._has_exact_tails() for component in self.components], own)

    def __repr__(self) -> str:
        return f"Mixture({show(self.weights)}, {list(self.components)!r})"
