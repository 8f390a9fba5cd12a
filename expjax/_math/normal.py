"""The logarithm of the normal cdf, with all its digits in both tails."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc
from jaxtyping import Array

# Below this, erfc nears underflow, and these terms of its asymptotic series reach rounding.
_FAR, _SERIES = -30.0, np.cumprod([1.0, *(-(2.0 * np.arange(1, 8) - 1))])[::-1]


@jax.custom_jvp
def log_normal_cdf(s: Array) -> Array:
    """JAX's own `log_ndtr` has only eight digits in the lower tail."""
    far = jnp.minimum(s, _FAR)
    series = jnp.log(jnp.polyval(_SERIES, 1 / far**2) / -far) - (far**2 + np.log(2 * np.pi)) / 2
    thin = erfc(jnp.abs(jnp.maximum(s, _FAR)) / np.sqrt(2)) / 2
    return jnp.where(s < _FAR, series, jnp.where(s < 0, jnp.log(thin), jnp.log1p(-thin)))


log_normal_cdf.defjvps(
    lambda tangent, value, s: tangent * jnp.exp(-(s * s + np.log(2 * np.pi)) / 2 - value)
)
