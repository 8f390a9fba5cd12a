"""What one would write by hand for the product of two Gammas."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import gamma

DRAWS, GRID = 1_000_000, 400


def monte_carlo_cdf(rng, x):
    """NumPy's Gamma sampler is many times faster on a CPU than JAX's."""
    draws = rng.standard_gamma(2.0, DRAWS) * rng.standard_gamma(3.0, DRAWS)
    return np.array([np.count_nonzero(draws <= 4 * at) for at in x]) / DRAWS


@jax.jit
def grid_pdf(a, b, rate, x):
    """The trapezoid rule in log y, on a grid chosen for shapes and rates of order one."""
    log_y, step = jnp.linspace(-25.0, 5.0, GRID, retstep=True)
    y = jnp.exp(log_y)
    logs = gamma.logpdf(x[:, None] / y, a, scale=1 / rate) + gamma.logpdf(y, b, scale=1 / rate)
    return step * jnp.exp(logs).sum(axis=1)
