"""Keeping XLA from compiling one long formula many times."""

import jax.numpy as jnp
from jaxtyping import Array, Float


def stored(value: Float[Array, "..."]) -> Float[Array, "..."]:
    """`value` exactly, for one that takes many cheap steps and has many readers.

    XLA copies all cheap steps into each kernel that reads their result, and on a CPU it drops
    `lax.optimization_barrier` before that. It never copies a division.
    """
    return value / jnp.where(value == value, 1.0, 2.0)
