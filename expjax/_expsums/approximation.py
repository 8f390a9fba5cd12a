"""An exponential sum for a positive function: find exponents, solve, verify, and retry."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._jax.control import select, undifferentiated, while_loop
from .._jax.joining import concatenate
from .._jax.kernels import glue
from .target import NOISE, Target
from .terms import MAX_TERMS, Terms, no_terms
from .weights import fit_amplitudes
from .windows import find_exponents

# A miss means detail that the windows did not resolve, and a larger alpha narrows both the terms
# and the windows. These are the multiples of the second guess that are tried in turn.
RETRIES = np.array([1.0, 3.0, 9.0])
# The second guess is the larger of this multiple of the first and this share of the curvature.
ALPHA_STEP, ALPHA_PER_CURVATURE = 4.0, 0.1
# A kink has infinite curvature, which must not set alpha.
MAX_ALPHA_STEP = 500.0
# A spike on a long tail needs too many such narrow terms. The last attempts take these moderate
# alphas for the tail, and fill the free slots with a Fourier series under one term at the spike.
COMB_ALPHAS = np.array([64.0, 20.0, 256.0])
# The period of that series in widths of the term, so that its repeats are damped to about 1e-12.
COMB_PERIOD = 10.5
FIRST_COMB = 1 + RETRIES.size
# When the first guess runs out of slots, it is tried again at this much less accuracy.
LOOSENING = 6.0
# In a very long sum one stray exponent can spoil the weights. So the last attempt is the first
# again, at this much less accuracy, which gives other exponents.
LAST, LAST_LOOSENING = FIRST_COMB + COMB_ALPHAS.size, 1.5
# Within this many times the noise of the samples, another attempt cannot do better.
NOISE_MARGIN = 25.0
# With a corner, only an attempt that came within this many tolerances is worth another.
WITHIN_REACH = 1e3


class Attempt(NamedTuple):
    """The best sum so far, and the settings to try next."""

    terms: Terms
    error: Float[Array, ""]
    alpha: Float[Array, ""]
    accuracy: Float[Array, ""]
    number: Int[Array, ""]
    again: Bool[Array, ""]


@glue()
def _first(target: Target) -> Attempt:
    sound = jnp.isfinite(target.log_scale + target.alpha + target.span.sum()) & (target.alpha > 0)
    nothing = no_terms(target.alpha, target.span[1])
    return Attempt(
        nothing, jnp.full((), jnp.inf, float), target.alpha, target.accuracy, nothing.count, sound
    )


@glue()
def _candidates(target: Target, last: Attempt, found: Terms, complete: Array) -> Terms:
    harmonics = jnp.arange(1, MAX_TERMS // 2 + 1)
    is_comb = (last.number >= FIRST_COMB) & (last.number < LAST)
    keep = is_comb & (found.count + 2 * harmonics <= MAX_TERMS)
    twists = 2 * np.pi * harmonics / (COMB_PERIOD * jnp.sqrt(found.alpha))
    zeros = jnp.zeros(harmonics.size)
    terms = found.appended(zeros + target.sharpest, twists, zeros.astype(complex), keep)
    # Windows that ran out of slots are not worth the largest solve.
    return terms._replace(count=jnp.where(complete, terms.count, 0))


@glue()
def _next(target: Target, last: Attempt, terms: Terms, error: Array, complete: Array) -> Attempt:
    terms, error = select(error < last.error, (terms, error), (last.terms, last.error))
    step = ALPHA_PER_CURVATURE * target.sharpness / target.alpha
    second = target.alpha * jnp.clip(step, ALPHA_STEP, MAX_ALPHA_STEP)
    alphas = concatenate([target.alpha[None], second * RETRIES, COMB_ALPHAS, target.alpha[None]])
    loosen = ~complete & (last.number == 0)
    number = jnp.where(complete, last.number + 1, jnp.maximum(last.number + 1, FIRST_COMB))
    number = jnp.where(loosen, 0, number)
    again = (number < jnp.where(target.request.smooth, alphas.size, FIRST_COMB - 1)) & (
        error > jnp.maximum(target.request.tol, NOISE_MARGIN * NOISE * target.unit)
    )
    again &= jnp.where(loosen, last.accuracy < 1 / LOOSENING, last.accuracy == target.accuracy)
    again &= ~target.request.has_corner | (error < WITHIN_REACH * target.request.tol)
    accuracy = last.accuracy * jnp.where(
        loosen, LOOSENING, jnp.where(number == LAST, LAST_LOOSENING, 1)
    )
    return Attempt(terms, error, alphas[number], accuracy, number, again)


@undifferentiated
def fit_sum(target: Target) -> tuple[Terms, Float[Array, ""]]:
    """The sum, and its measured error in the measure of the request."""

    def attempt(last: Attempt) -> Attempt:
        found, complete = find_exponents(target, last.alpha, last.accuracy)
        candidates = _candidates(target, last, found, complete)
        return _next(target, last, *fit_amplitudes(target, candidates), complete)

    best = while_loop(lambda state: state.again, attempt, _first(target))
    return best.terms, best.error
