"""A survival function as a plain sum of exponentials, which is a small linear system.

It is the fit of x S(x) with alpha = 1, in the measure of the absolute error of S.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Complex, Float, Int

from .._jax.control import if_any, select, undifferentiated, while_loop
from .._jax.derivatives import has_tangent
from .._jax.kernels import glue, kernel
from .._jax.tracing import constant
from . import weights
from .reduction import CUTS, SAFE_BAND, reduce_sum, truncated
from .target import NOISE, Target
from .terms import MAX_TERMS, Terms, no_terms, place_exponents
from .windows import find_exponents

# Exponents this close, relative to their size, are one repeated pole that rounding has split.
CLUSTER = 0.1
# The attempts of the reduction that spread a repeated pole on a ring, with its own number of
# points and with twice as many. The second has far smaller weights, and so reaches a smaller tol.
SINGLE_RING, DOUBLE_RING = 3, 4
# A ring's radius is set for an error of this share of the tolerance.
RING_SHARE = 0.05
# The windows aim at this share of the usual error, which leaves the reduction its share of tol.
TIGHTENING, ROOM_TO_REDUCE = 0.1, 0.3
# The windows' exponents are tried as they are, then on rings; the further attempts polish the best.
ATTEMPTS = 4
# A polish aims at this share of the error so far; below that, it would keep the noise.
POLISH_GAIN = 0.1
# It doubles the exponents, with the copies this far away in log x.
POLISH_STEP = 0.05
# The error of a sum for each unit of its terms' sizes.
ROUNDING = 1e-14
# For a derivative, copies of the exponents that are moved by this share stand for moving them.
# It is the error of that, and its inverse magnifies rounding.
NUDGE = 1e-5
# So many real exponents let a derivative leave the span of a short sum, as at a whole shape.
LADDER_TERMS = 40


class Modes(NamedTuple):
    """S(x) is the sum of Re(mass * exp(-rate * x)). A complex rate stands for a conjugate pair.

    The padding has no mass.
    """

    masses: Complex[Array, " slots"]
    rates: Complex[Array, " slots"]
    count: Int[Array, ""]  # type: ignore[assignment]

    def transform(self, s: Complex[Array, " n"]) -> Complex[Array, " n"]:
        """The Laplace transform of S."""
        own, mirrored = (1 / (s[:, None] + r[None, :]) for r in (self.rates, self.rates.conj()))
        return (own @ self.masses + mirrored @ self.masses.conj()) / 2

    @property
    def mean(self) -> Float[Array, ""]:
        return jnp.sum(self.masses / self.rates).real


@glue()
def _on_rings(tol: Array, terms: Terms, attempt: Array) -> Terms:
    """The candidates of a reduction, with each repeated pole spread if this is the attempt."""
    copies = jnp.where(attempt == DOUBLE_RING, 2, 1)
    is_wanted = (attempt == SINGLE_RING) | (attempt == DOUBLE_RING) | (attempt >= CUTS.size)
    rates, used = terms.log_form()[1], terms.used
    near = (jnp.abs(rates[:, None] - rates[None, :]) < CLUSTER * jnp.abs(rates)[:, None]) & used[
        None
    ]
    size, place = near.sum(axis=1), jnp.tril(near, -1).sum(axis=1)
    spreads, points = is_wanted & (size > 1), jnp.maximum(size * copies, 1)
    centre, radius = (
        near.astype(complex) @ rates / jnp.maximum(size, 1),
        (RING_SHARE * tol) ** (1 / points),
    )
    result = no_terms(terms.alpha, terms.peaks[0])
    for copy in (0, 1):
        ring = centre * (1 + radius * jnp.exp(2j * np.pi * (place + copy * size + 0.5) / points))
        ring = jnp.where(jnp.abs(ring.imag) < 1e-3 * radius * ring.real, ring.real, ring)
        keep = used & (spreads & (copies == 2) if copy else True)
        placed = place_exponents(terms.alpha, jnp.where(spreads, ring, rates), 0.0)
        result = result.appended(*placed, terms.amplitudes, keep)
    return result


@glue()
def _doubled(terms: Terms) -> Terms:
    return terms.appended(terms.peaks + POLISH_STEP, terms.twists, terms.amplitudes, terms.used)


@undifferentiated
def fit_survival(target: Target, most: Array) -> tuple[Terms, Float[Array, ""]]:
    """The shortest sum found, and its error."""
    tol = target.request.tol

    accuracy = jnp.maximum(TIGHTENING * target.accuracy, NOISE)
    windows, _ = find_exponents(target, target.alpha, accuracy, constant(ROUNDING))

    def attempt(state: tuple) -> tuple:
        best, number = state

        def polished() -> Terms:
            """Balanced exponents cancel less than those of the windows."""
            cut = jnp.maximum(accuracy, POLISH_GAIN * best[1])
            return _doubled(
                truncated(target, best[0], cut, constant(SAFE_BAND), constant(MAX_TERMS, int))
            )

        found = if_any(number > 1, polished, windows)
        found = _on_rings(
            tol, select(number > 1, found, windows), jnp.where(number == 1, DOUBLE_RING, 0)
        )
        new = weights.fit_amplitudes(target, found)
        return select(new[1] < best[1], new, best), number + 1

    def misses(state: tuple) -> Array:
        return (state[0][1] > ROOM_TO_REDUCE * tol) & (state[1] < ATTEMPTS)

    nothing = no_terms(target.alpha, target.span[1]), jnp.full((), jnp.inf, float)
    fitted, _ = while_loop(misses, attempt, (nothing, jnp.zeros((), int)))
    return reduce_sum(target, *fitted, most, Partial(_on_rings, tol))


@glue()
def _with_spare_terms(terms: Terms, ladder: Float[Array, "2"], most: Array) -> Terms:
    terms = terms.with_spare(terms.peaks + NUDGE, terms.twists, terms.used, most)
    rungs, count = jnp.arange(LADDER_TERMS), jnp.minimum(most - terms.num_terms, LADDER_TERMS)
    peaks = ladder[0] + (ladder[1] - ladder[0]) * (rungs + 0.5) / jnp.maximum(count, 1)
    return terms.with_spare(peaks, jnp.zeros(LADDER_TERMS), rungs < count, most)


@kernel("slots")
def modes_of(
    function: Partial, target: Target, terms: Terms, ladder: Array, most: Array, slots: int
) -> Modes:
    """The terms, with the derivative of `function` in their masses.

    Only if it is differentiated are there spare terms: `most` terms in all, with real ones whose
    peaks span the `ladder`.
    """
    own, terms = terms, _with_spare_terms(terms, ladder, most)
    amplitudes = weights.moving_amplitudes(function, target, terms)
    count = jnp.where(has_tangent(amplitudes.real).any(), terms.count, own.count)
    log_factors, rates = terms.log_form()
    used = np.arange(MAX_TERMS) < count
    masses = jnp.where(used, amplitudes * jnp.exp(jnp.where(used, log_factors, 0.0)), 0.0)
    slowest = jnp.min(rates.real, where=own.used, initial=jnp.exp(-ladder[0]))
    return Modes(masses[:slots], jnp.where(used, rates, slowest)[:slots], count)


@glue("size")
def real_system(modes: Modes, size: int) -> tuple[Array, Array, Array, Int[Array, ""]]:
    """`A, b, c` with the density c exp(A t) b, and the number of states that are not padding.

    A constant input of 1 brings each state to a size of about 1.
    """
    masses, rates, count = modes
    used = np.arange(rates.size) < count
    paired = used & (rates.imag != 0)
    width = used.astype(int) + paired
    first = jnp.where(used, jnp.cumsum(width) - width, size)
    second = jnp.where(paired, first + 1, size)
    A = -jnp.min(rates.real) * jnp.eye(size)
    b, c = jnp.zeros(size), jnp.zeros(size)
    for row, column, value in (
        (first, first, -rates.real), (second, second, -rates.real),
        (first, second, rates.imag), (second, first, -rates.imag),
    ):  # fmt: skip
        A = A.at[row, column].set(value, mode="drop")
    # The two states are the real and the imaginary part of z, where z' = rate * (input - z).
    b = b.at[first].set(rates.real, mode="drop").at[second].set(rates.imag, mode="drop")
    c = c.at[first].set(masses.real, mode="drop").at[second].set(-masses.imag, mode="drop")
    return A, b, c, width.sum()
