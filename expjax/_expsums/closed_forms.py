"""What a sum gives in closed form: its values, its transforms, and the paper's form of it."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array, Complex, Float

from .._jax.control import in_large_chunks
from .._jax.derivatives import remembered
from .._jax.joining import append
from .._jax.kernels import glue, grouped, kernel
from .._jax.platform import on_accelerator
from .._jax.summation import dynamic_sum
from .._jax.tracing import constant, frozen
from .terms import MAX_TERMS, Terms, shapes

# Beyond exp(700) a weight, or the power of x that it multiplies, leaves float64.
MAX_LOG_WEIGHT = 700.0


def _one_slot(slot: Array, args: tuple[Terms, Array]) -> Array:
    terms, u = args
    peak, twist, amplitude = (field[slot] for field in terms[1:4])
    turns = constant([0.0, 0.25])
    both = shapes(terms.alpha, jnp.full(2, peak), jnp.full(2, twist), turns, u)
    return jnp.where(slot < terms.count, amplitude.real * both[0] + amplitude.imag * both[1], 0.0)


def _density_of_log(args: tuple[Terms, Array]) -> Array:
    if on_accelerator():
        return in_large_chunks(args[0].evaluate, args[1])
    return dynamic_sum(_one_slot, args[0].count, args, args[1])


@grouped()
@kernel()
def density(terms: Terms, x: Float[Array, " n"]) -> Float[Array, " n"]:
    """The sum at `x`, with its limits at 0 and at infinity."""
    inside = (x > 0) & (x < np.inf)
    points = jnp.where(inside, x, 1.0)
    value = in_large_chunks(frozen(terms).evaluate, jnp.log(frozen(points)))
    value = remembered(_density_of_log, (terms, jnp.log(points)), value) / points
    log_factors = jnp.where(terms.used & (terms.alpha <= 1), terms.log_form()[0], -jnp.inf)
    at_zero = jnp.sum(terms.amplitudes * jnp.exp(log_factors)).real
    at_zero = jnp.where(terms.alpha < 1, jnp.sign(frozen(at_zero)) * jnp.inf, at_zero)
    return jnp.where(inside, value, jnp.where(x == 0, at_zero, jnp.where(jnp.isnan(x), x, 0.0)))


@kernel()
def transform(terms: Terms, k: Array, s: Array) -> Complex[Array, ""]:
    """The integral of x**k exp(-s x) times the sum, in closed form."""
    rate = terms.alpha * lax.complex(jnp.ones_like(terms.twists), terms.twists)
    power, shift = terms.alpha + k, s * jnp.exp(terms.peaks)

    def half(amplitudes: Array, rate: Array) -> Array:
        logs = rate + gammaln(power) + k * terms.peaks - power * jnp.log(rate + shift)
        return jnp.sum(amplitudes * jnp.exp(jnp.where(terms.used, logs, -jnp.inf))) / 2

    return half(terms.amplitudes, rate) + half(terms.amplitudes.conj(), rate.conj())


@glue()
def listed(terms: Terms) -> tuple[Array, Array, Array]:
    """`alpha, weights, exponents` as in the paper. Weights beyond float64 are NaN."""
    log_factors, exponents = terms.log_form()
    paired = terms.used & (terms.twists != 0)
    # A term lives up to some times its peak, where the user computes x**alpha by itself.
    reach = jnp.abs(terms.alpha * terms.peaks) + jnp.sqrt(2 * 32 * terms.alpha)
    beyond = (jnp.abs(log_factors.real) > MAX_LOG_WEIGHT) | (reach > MAX_LOG_WEIGHT)
    weights = terms.amplitudes * jnp.exp(jnp.where(beyond, 0.0, log_factors))
    weights = jnp.where(beyond & (terms.amplitudes != 0), jnp.nan, weights)
    weights = jnp.where(paired, weights / 2, weights.real)
    width = terms.used.astype(int) + paired
    first = jnp.cumsum(width) - width
    slots = append(jnp.where(terms.used, first, MAX_TERMS), jnp.where(paired, first + 1, MAX_TERMS))

    def spelt_out(values: Array, padding: float) -> Array:
        both = append(values, values.conj())
        return jnp.full(MAX_TERMS, padding, complex).at[slots].set(both, mode="drop")

    return terms.alpha, spelt_out(weights, 0.0), spelt_out(exponents, 1.0)
