"""The NumPyro class behind `to_numpyro`. Importing this module imports NumPyro."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike, PRNGKeyArray
from numpyro.distributions import constraints

from .._distributions.base import Distribution
from .._jax.batching import each
from .._jax.tracing import is_constant


class ExpjaxDistribution(dist.Distribution):
    pytree_data_fields = ("law",)

    def __init__(self, law: Distribution) -> None:
        self.law = law
        super().__init__(batch_shape=law.batch_shape)

    @constraints.dependent_property(is_discrete=False, event_dim=0)
    def support(self) -> constraints.Constraint:
        _, (low, high), atoms, _ = each(lambda one: one._outline(), self.law)
        if not atoms.are_absent():
            return constraints.nonnegative
        if is_constant([high < np.inf], [True]):
            return constraints.interval(low, high)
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
