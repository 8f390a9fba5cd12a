"""The law of an exponential sum whose terms a user supplies."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Float

from .._expsums.terms import Terms, no_terms
from .._expsums.weights import flanks
from .._jax.joining import append, stack
from .._jax.kernels import kernel
from .._jax.tracing import frozen
from .._math.logspace import LOG_RANGE, safe_log, smaller
from .._tables import panels
from .._tables.recipes import LADDER, Reach
from .._tables.support import Scalar
from .._tables.tabulation import tabulate_function
from .law import Law
from .outline import Outline, tail_kinds

# Points that look for the range, the rounding error and the negative lobes of a given sum.
SUM_PROBES = 2048
# Rounding in a sum matters where it exceeds this share of the value.
SUM_NOISE = 1e-13
# Enough of the exponential series for arguments up to 1, after a dozen powers have cancelled.
SERIES_TERMS = 32


def _summands(
    alpha: Array, weights: Array, exponents: Array, u: Array
) -> Complex[Array, "n terms"]:
    # The weight joins the exponent, since either alone may overflow.
    size = lax.stop_gradient(jnp.where(weights == 0, 1.0, jnp.abs(weights)))
    x = jnp.exp(smaller(u[:, None], LOG_RANGE - jnp.log(1 + jnp.abs(exponents))[None, :]))
    logs = alpha * u[:, None] + jnp.log(size)[None, :] - exponents[None, :] * x
    return (weights / size)[None, :] * jnp.exp(jnp.where(logs.real < -LOG_RANGE, -LOG_RANGE, logs))


@kernel()
def from_terms(
    alpha: Scalar,
    weights: Complex[Array, " m"],
    exponents: Complex[Array, " m"],
    error: ArrayLike = 0.0,
) -> tuple[Law, Terms, Float[Array, "2"]]:
    """The law, the stored terms, and the largest negative and imaginary parts of
    x f(x) relative to its peak. The table goes no deeper than the `error` of x f(x)."""
    power, factors, rates = lax.stop_gradient((alpha, weights, exponents))
    used, peaks = factors != 0, jnp.log(power / rates.real)
    left, right = flanks(power)
    low = jnp.min(jnp.where(used, jnp.log(power / jnp.abs(rates)), jnp.inf)) - left
    probes = jnp.linspace(low, jnp.max(jnp.where(used, peaks, -jnp.inf)) + right, SUM_PROBES)
    summands = _summands(power, factors, rates, probes)
    values, noise = summands.sum(axis=1), np.finfo(float).eps * jnp.abs(summands).sum(axis=1)
    lobe, peak = jnp.maximum(-values.real.min(), 0.0), values.real.max()
    # Near zero the sum is its power series, without the powers whose coefficients cancel.
    fastest, degrees = jnp.abs(rates).max(), np.arange(SERIES_TERMS)
    scaled = jnp.cumprod(
        jnp.vstack([weights, -exponents[None, :] / (fastest * degrees[1:, None])]), 0
    )
    cancels = jnp.abs(frozen(scaled).sum(axis=1)) < SUM_NOISE * jnp.abs(frozen(scaled)).sum(axis=1)
    missing = jnp.cumprod(cancels).sum()
    series = jnp.where(
        degrees < SERIES_TERMS - missing, jnp.roll(scaled.real.sum(axis=1), -missing), 0.0
    )
    in_doubt = (noise > SUM_NOISE * jnp.abs(values.real)) & (probes + jnp.log(fastest) > 0)
    unsure = jnp.maximum(jnp.max(jnp.where(in_doubt, noise, 0.0)), lobe)
    depth = jnp.maximum(safe_log(2 * unsure + error), panels.DEPTH)

    def log_density(u: Array) -> Array:
        v = u + jnp.log(fastest)
        near = safe_log(jnp.polyval(series[::-1], jnp.exp(smaller(v, 0.0))))
        near += alpha * u + missing.astype(float) * v
        return jnp.where(
            v < 0, near, safe_log(_summands(alpha, weights, exponents, u).real.sum(axis=1))
        )

    centre = probes[jnp.argmax(values.real)]
    seeds = append(centre + LADDER / jnp.sqrt(power), probes[:: SUM_PROBES // 16])
    tails = tail_kinds(power + missing.astype(float), np.inf, 0.0, 1.0)
    law = Law(Outline(tails), tabulate_function(log_density, seeds, Reach(depth)))

    twists = rates.imag / rates.real
    log_factors = power * lax.complex(1 - peaks, twists)
    amplitudes = jnp.exp(jnp.log(jnp.where(used, factors, 1.0)) - log_factors)
    amplitudes = jnp.where(twists > 0, 2 * amplitudes, amplitudes.real)
    terms = no_terms(power, centre).appended(peaks, twists, amplitudes, used & (twists >= 0))
    return law.with_table_moments(), terms, stack([lobe, jnp.abs(values.imag).max()]) / peak
