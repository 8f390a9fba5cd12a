"""What one would write in JAX by hand for the product of two Gammas."""

import jax
import jax.numpy as jnp
from jax.scipy.stats import gamma

DRAWS, GRID = 1_000_000, 400


@jax.jit
def monte_carlo_cdf(key, x):
    first, second = jax.random.split(key)
    draws = jax.random.gamma(first, 2.0, (DRAWS,)) * jax.random.gamma(second, 3.0, (DRAWS,)) / 4
    return jnp.mean(draws[:, None] <= x, axis=0)


@jax.jit
def grid_pdf(a, b, rate, x):
    """The trapezoid rule in log y, on a grid chosen for shapes and rates of order one."""
    log_y, step = jnp.linspace(-25.0, 5.0, GRID, retstep=True)
    y = jnp.exp(log_y)
    logs = gamma.logpdf(x[:, None] / y, a, scale=1 / rate) + gamma.logpdf(y, b, scale=1 / rate)
    return step * jnp.exp(logs).sum(axis=1)
