"""A random choice between distributions."""

from collections.abc import Sequence
from functools import reduce
from operator import and_

import jax
import jax.numpy as jnp
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float

from .._calculus.law import Law
from .._calculus.moments import Moments
from .._calculus.outline import NO_ATOM, Outline, atom_of
from .._calculus.pieces import Piece, join
from .._checks import NON_NEGATIVE, Numbers, require, warn
from .._jax.batching import Shape, broadcast, common_shape, spread
from .._jax.compiling import constant, frozen, glue, is_traced
from .._jax.derivatives import off_zero
from .._math.logspace import LOG_ZERO, safe_log
from .._tables.support import Support
from .._tables.table import TINY_SHARE, tabulate
from .base import Distribution
from .core import Settings, inherited
from .family import show, warn_if_poor
from .transformed import fixed_moments

# Weights that were rounded to float32 still pass.
WEIGHT_SLACK = 1e-6
# Seeds shared out among the components. Each gets its two ends and its middle at least.
SEED_BUDGET = 48
MAX_COMPONENTS = 32
# In formulas, a weight of 0 that is differentiated becomes this, whose square is still a float64.
TINY_WEIGHT = 1e-150


@glue
def _mix(
    weights: Array, shares: Array, outlines: list[Outline]
) -> tuple[Outline, list[Piece], Array]:
    log_weights, atoms = safe_log(shares), [o.atom for o in outlines]
    rests = log_weights + jnp.stack([atom.log_rest for atom in atoms])
    masses = log_weights + jnp.stack([atom.log_mass for atom in atoms])
    log_rest, places = jax.nn.logsumexp(rests), jnp.stack([atom.at for atom in atoms])
    atom = atom_of(jax.nn.logsumexp(masses), log_rest, places[jnp.argmax(masses)])
    has_atom = jnp.stack([atom.exists for atom in atoms]) & (weights > 0)
    pieces = [Piece(rests[i] - log_rest, outline) for i, outline in enumerate(outlines)]
    indices = jnp.where(weights[:, None] > 0, jnp.stack([o.indices for o in outlines]), jnp.inf)
    support, kinks = join(pieces)
    outline = Outline(jnp.min(indices, axis=0), support, atom, kinks)
    return outline, pieces, jnp.all(~has_atom | (places == atom.at))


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
    reaches = [p.present & (jnp.stack(p.outline.support) == jnp.stack(whole)) for p in pieces]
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
        components: A list of up to 32 distributions. Any atoms must lie at the same point.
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

    @property
    def batch_shape(self) -> Shape:
        return self.weights.shape[:-1]

    def _shares(self, tiny: float) -> Array:
        return off_zero(self.weights / self.weights.sum(), lambda: tiny)

    def _parts(self, tiny: float = TINY_WEIGHT) -> tuple[Outline, list[Piece], Array]:
        outlines = [component._outline().guarded() for component in self.components]
        outline, pieces, one_atom = _mix(self.weights, self._shares(tiny), outlines)
        if all(o.is_plain() for o in outlines):
            outline = outline.as_plain()
        if all(o.atom.is_absent() for o in outlines):
            outline, one_atom = outline._replace(atom=NO_ATOM), constant(True, bool)
        require(one_atom, "Mixture's components have atoms at different points; only one is held")
        return outline, pieces, one_atom

    def _outline(self) -> Outline:
        return self._parts()[0]

    def _density(self, tiny: float = TINY_WEIGHT) -> Partial:
        outline, pieces, _ = self._parts(tiny)
        own = [component._density() for component in self.components]
        return Partial(_mixed_density, pieces, own, None if outline.is_plain() else outline.support)

    def _far(self) -> Array:
        far = jnp.stack([component._far() for component in self.components])
        return jnp.stack([far.min(), far.max()])

    def _log_limits(self) -> Array:
        outline, pieces, _ = self._parts()
        return _mixed_limits(pieces, [c._log_limits() for c in self.components], outline.support)

    def _law(self) -> Law:
        values = frozen(self.weights)
        if is_traced(self.weights) and not is_traced(values) and (values == 0).any():
            warn(
                "The derivative in a mixture weight that is exactly 0 is reliable only for the "
                "mixture's own pdf and moments. Keep the weights positive, as a softmax does."
            )
        outline, pieces, _ = self._parts(TINY_SHARE)
        tables = [component._law().table for component in self.components]
        own = [table.seeds(max(3, min(17, SEED_BUDGET // len(tables)))) for table in tables]
        pairs = zip(pieces, own, strict=True)
        seeds = jnp.concatenate([p.seeds(s, outline.support, own[0][1]) for p, s in pairs])
        kinks = None if outline.is_plain() else outline.kinks.coordinates(outline.support)
        error = jnp.max(jnp.stack([table.error for table in tables]))
        table = tabulate(self._density(TINY_SHARE), seeds, kinks, error)
        if self._is_exact():
            warn_if_poor(table, self)
        law = Law(outline, table, fixed_moments(self))
        return law.with_table_moments().spoiled_unless(self._valid())

    def _valid(self) -> Bool[Array, ""]:
        own = NON_NEGATIVE.contains(self.weights).all() & (
            abs(self.weights.sum() - 1) <= WEIGHT_SLACK
        )
        return reduce(and_, [c._valid() for c in self.components], own & self._parts()[2])

    def _log_moment(self, k: Array) -> Moments:
        shares = self._shares(TINY_WEIGHT)
        parts = [
            c._log_moment(jnp.where((shares[i] > 0) & c._outline().has_moment(k), k, 0.0))
            for i, c in enumerate(self.components)
        ]
        log_weights = safe_log(shares)[:, None]
        logs = jax.nn.logsumexp(log_weights + jnp.stack([part.logs for part in parts]), axis=0)
        return Moments(logs, reduce(and_, [part.known for part in parts]))

    def _is_exact(self) -> bool:
        return all(component._is_exact() for component in self.components)

    def _settings(self) -> Settings | None:
        return inherited(*self.components)

    def __repr__(self) -> str:
        return f"Mixture({show(self.weights)}, {list(self.components)!r})"
