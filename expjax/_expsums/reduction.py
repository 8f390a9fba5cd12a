"""Fewer terms for the same tolerance, by balanced truncation in the measure of that tolerance.

The Hankel operator with the kernel w(x) h(x + y) w(y), for the sum h and a power weight w, has
singular values that fall like the best error for each number of terms. Projecting the generator
of the shift on its leading singular vectors gives the exponents.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int

from .._jax import linalg, loops
from .._jax.control import select, undifferentiated, while_loop
from .._jax.kernels import kernel
from .hankel import finite_or_zero
from .target import NOISE, Target, emphasised
from .terms import Terms, no_terms, place_exponents
from .weights import fit_amplitudes, flanks

# The operator is sampled at this many points in log x, and keeps at most RANK terms in a band.
POINTS, RANK = 256, 112
# A band is at most this many widths of one term, so that the points resolve the terms.
WIDTHS_PER_BAND = 56.0
# Left of its peaks a band is a plain power, which this much more of log x shows.
MAX_MARGIN = 8.0
# Cuts of the singular values, as multiples of the tolerance, tried from the boldest.
CUTS = np.array([2.0, 1.0, 0.5, 0.3, 0.2, 0.14, 0.1, 0.17, 0.06, 0.02, 0.005])
# Eigenvalues of very different sizes lose the smallest, so wide sums go band by band in log x.
# Wide bands save a few terms; the last attempts use safer ones.
WIDE_BAND, SAFE_BAND = 40.0, 18.0
BANDS = np.where(np.arange(CUTS.size) < 7, WIDE_BAND, SAFE_BAND)
# A reduced exponent may turn at most this much faster than it decays.
MAX_TWIST = 1e3


@kernel()
def truncated(target: Target, terms: Terms, cut: Array, band_limit: Array, most: Array) -> Terms:
    alpha, tilt, (low, high) = terms.alpha, target.request.tilt, target.request.bounds
    peaks = jnp.clip(terms.peaks, low, high)
    first = jnp.min(jnp.where(terms.used, peaks, jnp.inf))
    width = jnp.max(jnp.where(terms.used, peaks, first)) - first
    widest = jnp.minimum(band_limit, WIDTHS_PER_BAND / jnp.sqrt(alpha))
    bands = jnp.clip(jnp.ceil(finite_or_zero(width / widest)), 1, RANK).astype(int)
    band_of = jnp.minimum(finite_or_zero((peaks - first) / width) * bands, bands - 1).astype(int)
    left, right = flanks(alpha)
    rates = alpha * lax.complex(jnp.ones_like(peaks), terms.twists)
    amplitudes = terms.amplitudes * jnp.exp(-target.log_scale - tilt * terms.peaks)

    def reduce_band(band: Array, reduced: Terms) -> Terms:
        start, stop = first + width * band / bands, first + width * (band + 1) / bands
        start = jnp.maximum(start - jnp.minimum(left, MAX_MARGIN), low - np.log(2))
        u = jnp.linspace(start, jnp.minimum(stop + right, high), POINTS)
        centre, mine = jnp.mean(u), terms.used & (band_of == band)
        # With x = exp(u) / 2, two of these factors multiply to a term at x + y.
        v = jnp.minimum(u[:, None] - terms.peaks[None, :], WIDE_BAND)
        factors = jnp.exp(((alpha - tilt) * v - rates[None, :] * jnp.expm1(v)) / 2)
        sizes = jnp.where(mine, amplitudes, 0.0) * (u[1] - u[0])
        speeds = jnp.where(mine, rates * jnp.exp(centre - terms.peaks), 0.0)
        factors = jnp.where(
            mine[None, :], emphasised(factors, target.request.knee, u[:, None], 0.5), 0.0
        )
        kernel, generator = (
            finite_or_zero(((factors * scale[None, :]) @ factors.T).real)
            for scale in (sizes, sizes * speeds)
        )
        values, vectors = linalg.eigh(kernel)
        order = jnp.argsort(-jnp.abs(values))[:RANK]
        values, vectors = values[order], vectors[:, order]
        quota = (most - reduced.count) // (bands - band)
        keep = (jnp.abs(values) > cut) & (jnp.arange(RANK) < quota)
        vectors *= jnp.where(keep, lax.rsqrt(jnp.abs(values)), 0.0)[None, :]
        projected = jnp.sign(values)[:, None] * (vectors.T @ generator @ vectors)
        exponents = linalg.eigvals(finite_or_zero(projected))
        keep = jnp.argsort(jnp.argsort(-jnp.abs(exponents))) < jnp.sum(keep)
        keep &= exponents != 0
        exponents = jnp.where(keep, exponents, 1.0)
        new_peaks, twists = place_exponents(alpha, exponents, jnp.abs(exponents) / MAX_TWIST)
        return reduced.appended(centre + new_peaks, twists, jnp.zeros(RANK, complex), keep)

    return loops.repeat(bands, reduce_band, no_terms(alpha, target.span[1]))


@undifferentiated
def reduce_sum(
    target: Target,
    terms: Terms,
    error: Float[Array, ""],
    max_terms: Int[Array, ""],
    adjust: Partial | None = None,
) -> tuple[Terms, Float[Array, ""]]:
    """The shortest sum found that meets the tolerance, or else the best within `max_terms`.

    `adjust` may change the candidates of each attempt, given its number.
    """
    goal = jnp.maximum(target.request.tol, error)
    cuts = jnp.maximum(CUTS * goal / target.unit, NOISE)

    def attempt(state: tuple) -> tuple:
        best, number, _ = state
        forced = number >= CUTS.size
        most = jnp.where(forced, max_terms, terms.peaks.size)
        band_limit = jnp.where(forced, WIDE_BAND, jnp.asarray(BANDS)[number])
        found = truncated(target, terms, cuts[number], band_limit, most)
        new = fit_amplitudes(target, found if adjust is None else adjust(found, number))
        met = new[1] <= goal
        best = select(forced | (met & (new[0].num_terms < terms.num_terms)), new, best)
        number = jnp.where(met, CUTS.size, number + 1)
        return best, number, ~forced & ((number < CUTS.size) | (best[0].num_terms > max_terms))

    start = ((terms, error), jnp.zeros((), int), jnp.asarray(terms.count > 0))
    return while_loop(lambda state: state[2], attempt, start)[0]
