"""The NumPyro class behind `to_numpyro`. Importing this module imports NumPyro."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike, PRNGKeyArray
from numpyro.distributions import constraints, transforms

from .._distributions.base import Distribution
from .._jax.batching import conformed, each
from .._jax.tracing import is_constant

# Room for the axes that the data of a wrapper have beyond those of the batch.
_ROOM = (1,) * 6


class _Between(constraints.Constraint):
    """From `low` to `high`, where only the running program knows whether `high` is finite."""

    def __init__(self, low: Array, high: Array) -> None:
        self.low, self.high = low, high

    def __call__(self, x: Any) -> Array:
        return (x >= self.low) & (x <= self.high)

    def feasible_like(self, prototype: Any) -> Array:
        return _Opening(self)(jnp.zeros(jnp.shape(prototype)))

    def tree_flatten(self) -> tuple:
        return (self.low, self.high), (("low", "high"), {})


class _Opening(transforms.Transform):
    """NumPyro's own map from the line: a logistic curve if `high` is finite, else exp."""

    def __init__(self, between: _Between) -> None:
        self.between = between

    @property
    def codomain(self) -> constraints.Constraint:  # type: ignore[override]
        return self.between

    def _ends(self) -> tuple[Array, Array, Array]:
        low, high = self.between.low, self.between.high
        return jnp.isfinite(high), low, jnp.where(jnp.isfinite(high), high - low, 1.0)

    def __call__(self, x: Any) -> Array:
        bounded, low, width = self._ends()
        return low + width * jnp.exp(jnp.where(bounded, jax.nn.log_sigmoid(x), x))

    def _inverse(self, y: Any) -> Array:
        bounded, low, width = self._ends()
        return jnp.log((y - low) / width) - jnp.log1p(jnp.where(bounded, (low - y) / width, 0.0))

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Array:
        bounded, _, width = self._ends()
        return jnp.log(width) + x - jnp.where(bounded, 2 * jax.nn.softplus(x), 0.0)

    def tree_flatten(self) -> tuple:
        return (self.between,), (("between",), {})


transforms.biject_to.register(_Between, _Opening)


def _support_on_line(law: Distribution) -> constraints.Constraint:
    """The whole line, but for the ends that are known and do not move."""
    low, minus_high = each(lambda one: (one._outline().lowest(), -one._outline().highest()), law)
    has_low, has_high = (is_constant([end > -np.inf], [True]) for end in (low, minus_high))
    if has_low and has_high:
        return constraints.interval(low, -minus_high)
    if has_low or has_high:
        return (
            constraints.greater_than_eq(low) if has_low else constraints.less_than_eq(-minus_high)
        )
    return constraints.real


class ExpjaxDistribution(dist.Distribution):
    """NumPyro's wrappers take every leaf for a parameter, and broadcast it against their data.

    So a leaf is kept with its own axes in front, and axes of length 1 between them and the batch.
    """

    pytree_data_fields = ("_leaves",)
    pytree_aux_fields = ("_structure", "_shapes")

    def __init__(self, law: Distribution) -> None:
        batch, (leaves, self._structure) = law.batch_shape, jax.tree.flatten(conformed(law))
        self._shapes = tuple(map(np.shape, leaves))
        self._leaves = [
            leaf
            if np.shape(leaf) == batch
            else leaf.reshape(math.prod(batch), -1).T.reshape(-1, *_ROOM, *batch)
            for leaf in leaves
        ]
        super().__init__(batch_shape=batch)

    @property
    def law(self) -> Distribution:
        batch = self.batch_shape

        def restored(leaf: Array, shape: tuple[int, ...]) -> Array:
            # A `vmap` that returns this object puts its own axes in front.
            rank = len(batch) if shape == batch else 1 + len(_ROOM) + len(batch)
            is_mapped = np.size(leaf) != math.prod(shape)
            mapped = np.shape(leaf)[: np.ndim(leaf) - rank] if is_mapped else ()
            if np.shape(leaf) == mapped + shape:
                return leaf
            return (
                leaf.reshape(*mapped, -1, math.prod(batch)).swapaxes(-1, -2).reshape(mapped + shape)
            )

        leaves = list(map(restored, self._leaves, self._shapes))
        return jax.tree.unflatten(self._structure, leaves)

    @constraints.dependent_property(is_discrete=False, event_dim=0)
    def support(self) -> constraints.Constraint:
        if self.law._is_signed():
            return _support_on_line(self.law)
        _, (low, high), atoms, *_ = each(lambda one: one._outline(), self.law)
        if not (atoms.are_absent() or is_constant([atoms.exist], [True]) is None):
            return constraints.nonnegative
        if not atoms.are_absent():
            low, high = jnp.where(atoms.exist, 0.0, low), jnp.where(atoms.exist, np.inf, high)
        if is_constant([high < np.inf], [True]):
            return constraints.interval(low, high)
        if not is_constant([high], [np.inf]):
            return _Between(low, high)
        return (
            constraints.positive if is_constant([low], [0.0]) else constraints.greater_than_eq(low)
        )

    @property
    def has_rsample(self) -> bool:
        return True

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:  # type: ignore[override]
        return self.law.sample(key, sample_shape)

    def log_prob(self, value: ArrayLike) -> Array:  # type: ignore[override]
        return self.law.log_prob(value)

    def cdf(self, value: ArrayLike) -> Array:
        return self.law.cdf(value)

    def icdf(self, q: ArrayLike) -> Array:
        return self.law.ppf(q)

    def entropy(self) -> Array:
        return self.law.entropy()

    @property
    def mean(self) -> Array:
        return jnp.asarray(self.law.mean())

    @property
    def variance(self) -> Array:
        return jnp.asarray(self.law.var())
