"""A random choice between distributions."""

from collections.abc import Callable, Sequence
from functools import reduce
from operator import and_
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from .._calculus import mixing
from .._calculus.atoms import MAX_ATOMS, MOST_LOST
from .._calculus.law import Law, finished
from .._calculus.layout import spanning_seeds
from .._calculus.mixing import Blend
from .._calculus.moments import Moments
from .._calculus.outline import Outline
from .._checks import NON_NEGATIVE, Numbers, require, warn_if
from .._jax.batching import (
    Shape,
    broadcast,
    common_shape,
    each_of_few,
    kind_of,
    spread,
    stack_leaves,
    with_fields,
)
from .._jax.control import if_moving
from .._jax.joining import concatenate, stack
from .._jax.pytrees import show
from .._jax.tracing import constant, frozen, is_constant, on_host
from .._math.logspace import safe_log
from .._tables.recipes import Reach
from .._tables.support import LINE, TINY_SHARE, off_zero
from .._tables.tabulation import tabulate_formula
from .base import Distribution
from .constant import Constant
from .family import FAR
from .inheritance import made_from

# Weights that were rounded to float32 still pass.
WEIGHT_SLACK = 1e-6
MAX_COMPONENTS = 256
# In formulas, a weight of 0 that is differentiated becomes this, whose square is still a float64.
TINY_WEIGHT = 1e-150
# A lighter component may lie wholly beyond the table, where tails are taken to fall steadily.
LEAST_SEEN_WEIGHT = 1e-25


class Kind(NamedTuple):
    """Components of one structure as a batch, so that their number does not enlarge a program."""

    places: np.ndarray
    members: Any


def kinds_of(components: Sequence[Any]) -> list[Kind]:
    places: dict[Any, list[int]] = {}
    for place, component in enumerate(components):
        places.setdefault((kind_of(component), component._is_plain()), []).append(place)
    return [
        Kind(np.array(own), stack_leaves([components[i] for i in own])) for own in places.values()
    ]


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


class Mixture(Distribution):
    """One of `components`, chosen with the probabilities `weights`.

    Args:
        weights: Non-negative numbers that add up to 1 along the last axis.
        components: A list of up to 256 distributions and numbers. A number is an atom, and there
            may be 32 atoms in all.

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
        return self._by_kind(off_zero(self.weights / self.weights.sum(), tiny))

    def _is_plain(self) -> bool:
        return all(component._is_plain() for component in self.components)

    def _is_signed(self) -> bool:
        return any(component._is_signed() for component in self.components)

    def _may_break(self) -> bool:
        """Its marks cannot tell under `jit`, since they hold its peaks too."""
        own = self._of_each(lambda one: one._outline())
        are_smooth = (is_constant(o.support, LINE) and o.marks.are_absent() for o in own)
        return super()._may_break() and not all(are_smooth)

    def _blend(self, tiny: float = TINY_WEIGHT) -> Blend:
        def mix() -> Blend:
            wholes = self._of_each(lambda one: one._whole())
            places = [kind.places for kind in self._kinds()]
            weights, shares = self._by_kind(self.weights), self._shares(tiny)
            are_numbers = [isinstance(kind.members, Constant) for kind in self._kinds()]
            blend = mixing.blend(weights, shares, wholes, places, are_numbers, self._is_plain())
            require(
                blend.lost < MOST_LOST, f"Mixture's components may have {MAX_ATOMS} atoms in all"
            )
            return blend

        # Unless a weight moves, it is never made tiny.
        return self._memoised(if_moving(self.weights, lambda: f"blend {tiny}", "blend"), mix)

    def _outline(self) -> Outline:
        return self._blend().outline

    def _density(self, lift: float | None = 0.0, tiny: float = TINY_WEIGHT) -> Partial:
        blend = self._blend()._replace(log_weights=self._blend(tiny).log_weights)
        return blend.density(self._of_each(lambda one: one._density(lift)))

    def _depth(self) -> Array | None:
        return self._blend().depth if self._results() else None

    def _operand_error(self) -> Array:
        return self._blend().error + self._blend().lost

    def _far(self) -> Array:
        if not self._is_plain():
            return frozen(self._outline().chart).beside_ends(FAR)
        far = concatenate(self._of_each(lambda one: one._far()))
        return stack([far.min(), far.max()])

    def _landmarks(self) -> Array:
        return spanning_seeds(self._blend().layout)

    def _log_limits(self) -> Array:
        return self._blend().log_limits(self._of_each(lambda one: one._log_limits()))

    def _law(self, reach: Reach) -> Law:
        warn_if(
            if_moving(self.weights, lambda: on_host(self.weights) == 0, constant(False, bool)),
            lambda: (
                "The derivative in a mixture weight that is exactly 0 is reliable only for the "
                "mixture's own pdf and moments. Keep the weights positive, as a softmax does."
            ),
        )
        (outline, layout, *_), capacity = self._blend(), reach.capacity
        outline = outline._replace(atoms=self._blend(TINY_SHARE).outline.atoms)
        error, depth = self._operand_error(), jnp.maximum(reach.depth, self._blend().depth)
        capacity = max(capacity, mixing.capacity_for(len(self.components)))
        density, reach = self._density(lift=None, tiny=TINY_SHARE), Reach(depth, capacity)
        source = tabulate_formula(density, layout.seeds, reach, outline.pins())
        law = finished(outline, source, layout, error).spoiled_unless(self._valid())
        return law.with_moments(self._fixed_moments).with_table_moments()

    def _valid(self) -> Bool[Array, ""]:
        def check() -> Bool[Array, ""]:
            own = _are_weights(self.weights) & (self._blend().lost < MOST_LOST)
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
