"""A real exponential sum, stored so that no scale or power overflows."""

import math
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Float, Int

from .._jax import loops
from .._jax.control import UNSHARED_POINTS, switch
from .._jax.indexing import rows_at
from .._jax.joining import append, stack
from .._jax.kernels import grouped
from .._jax.platform import on_accelerator

# Shapes near 0.1 spread over 200 powers of e and take about 600 terms.
MAX_TERMS = 1024
# Dense work is compiled for these sizes, and takes the smallest that holds the terms.
TIERS = (56, 96, 192, 448, MAX_TERMS)
# Where a term has long since vanished, x / peak is held here so that its phase stays finite.
_FAR = 1e10
# Within this distance in log x, six terms of the exponential series are exact to rounding.
_NEAR = 0.01
_SINE = [(-1) ** k * (2 * math.pi) ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(11)]


def cosine_of_turns(turns: Array) -> Array:
    """cos(2 pi turns) by a polynomial, which a CPU vectorises, unlike its float64 cosine."""
    t = 0.25 - jnp.abs(turns - jnp.round(turns))
    value = _SINE[-1]
    for coefficient in _SINE[-2::-1]:
        value = value * (t * t) + coefficient
    return value * t


def _roots(peaks: Array, u: Array, origin: Array) -> tuple[Array, Array]:
    """Factors of sqrt(x / peak). They save an exponential for each entry, and cannot overflow."""
    return jnp.exp((origin - peaks) / 2), jnp.exp((u - origin) / 2)


def _shape(
    alpha: Array,
    v: Array,
    root: Array,
    tilt: ArrayLike,
    twist: Array | None = None,
    turn: ArrayLike = 0.0,
) -> Array:
    # A large alpha magnifies rounding near the peak, where a short series is exact.
    series = v + v * v * (1 / 2 + v * (1 / 6 + v * (1 / 24 + v * (1 / 120 + v * (1 / 720)))))
    excess = jnp.where(jnp.abs(v) < _NEAR, series, jnp.minimum(root * root, _FAR) - 1)
    envelope = jnp.exp(alpha * (v - excess) - tilt * v)
    if twist is None:
        return envelope
    return envelope * cosine_of_turns(alpha / (2 * np.pi) * twist * excess - turn)


def shapes(
    alpha: Array,
    peaks: Float[Array, " slots"],
    twists: Float[Array, " slots"],
    turns: Float[Array, " slots"],
    u: Float[Array, " n"],
    tilt: ArrayLike = 0.0,
) -> Float[Array, "slots n"]:
    """Each term at unit amplitude and the phase `turns`, times (x / peak) ** -tilt."""
    v, root = u[None, :] - peaks[:, None], jnp.outer(*_roots(peaks, u, peaks[0]))
    return _shape(alpha, v, root, tilt, twists[:, None], turns[:, None])


class Terms(NamedTuple):
    """With r = x / exp(peak), the sum over the first `count` slots of

        Re(amplitude * r**alpha * exp(-alpha * (1 + 1j * twist) * (r - 1))),

    which stands for x f(x). A slot with a twist is a conjugate pair, and counts as two terms.
    """

    alpha: Float[Array, ""]
    peaks: Float[Array, " slots"]
    twists: Float[Array, " slots"]
    amplitudes: Complex[Array, " slots"]
    count: Int[Array, ""]  # type: ignore[assignment]

    @property
    def used(self) -> Array:
        return jnp.arange(self.peaks.size) < self.count

    @property
    def num_terms(self) -> Int[Array, ""]:
        return self.count + jnp.sum(self.used & (self.twists != 0))

    def evaluate(
        self, u: Float[Array, " n"], tilt: ArrayLike = 0.0, first: ArrayLike = 0
    ) -> Float[Array, " n"]:
        """The sum at x = exp(u), from the slot `first` on.

        A CPU visits only the slots in use, with no reverse derivative.
        """
        if on_accelerator():
            sizes = sorted({min(size, self.peaks.size) for size in TIERS})
            tiers = [partial(_all_at_once, self, u, tilt, first, size=size) for size in sizes]
            return switch(tier_for(self.count), tiers) if len(tiers) > 1 else tiers[0]()
        slot_roots, point_roots = _roots(self.peaks, u, self.peaks[0])
        parts = self.amplitudes.real, self.amplitudes.imag, self.peaks, slot_roots, self.twists
        rows, width = stack(parts, axis=1), max(UNSHARED_POINTS // u.size, 1)

        def add_block(waves: bool, first: ArrayLike, block: Array, total: Array) -> Array:
            slots = first + block * width + np.arange(width)
            own = rows_at(rows, jnp.minimum(slots, self.count - 1))
            size, imaginary, peak, root, twist = own.T[..., None]
            shape = partial(_shape, self.alpha, u[None] - peak, root * point_roots[None], tilt)
            wave = (twist, jnp.arctan2(imaginary, size) / (2 * np.pi)) if waves else ()
            size = jnp.hypot(size, imaginary) if waves else size
            return total + jnp.where(slots < self.count, size[:, 0], 0.0) @ shape(*wave)

        total, real = jnp.zeros_like(u), first
        if width == 1:
            # A fitted sum has its real terms first, and they need no cosine.
            real = jnp.maximum(jnp.argmax(append(~self.used | (self.twists != 0), True)), first)
            total = loops.repeat(real - first, partial(add_block, False, first), total)
        return loops.repeat(-((real - self.count) // width), partial(add_block, True, real), total)

    def appended(self, peaks: Array, twists: Array, amplitudes: Array, keep: Array) -> "Terms":
        """With the slots marked `keep` added, as far as there is room."""
        size = self.peaks.size
        slots = jnp.where(keep, self.count + jnp.cumsum(keep) - 1, size)
        fields = zip(self[1:4], (peaks, twists, amplitudes), strict=True)
        peaks, twists, amplitudes = (old.at[slots].set(new, mode="drop") for old, new in fields)
        count = jnp.minimum(self.count + jnp.sum(keep), size)
        return Terms(self.alpha, peaks, twists, amplitudes, count)

    def with_spare(self, peaks: Array, twists: Array, keep: Array, most: ArrayLike) -> "Terms":
        """With the slots marked `keep` added at zero amplitude, up to `most` terms in all."""
        room = self.num_terms + jnp.cumsum(keep * (1 + (twists != 0))) <= most
        return self.appended(peaks, twists, jnp.zeros(peaks.size, complex), keep & room)

    def log_form(self) -> tuple[Complex[Array, " slots"], Complex[Array, " slots"]]:
        """`log_factors` and `exponents` with f(x) = x**(alpha - 1) times
        Re(sum(amplitudes * exp(log_factors - exponents * x)))."""
        rate = self.alpha * lax.complex(jnp.ones_like(self.twists), self.twists)
        return rate - self.alpha * self.peaks, rate * jnp.exp(-self.peaks)


def tier_for(count: Int[Array, ""]) -> Int[Array, ""]:
    return jnp.sum(count > np.array(TIERS[:-1]))


@grouped("size")
def _all_at_once(
    terms: Terms, u: Float[Array, " n"], tilt: ArrayLike, first: ArrayLike, size: int
) -> Array:
    peaks, twists, amplitudes, used = (field[:size] for field in (*terms[1:4], terms.used))
    cosines, sines = (
        shapes(terms.alpha, peaks, twists, jnp.full_like(peaks, turn), u, tilt)
        for turn in (0, 0.25)
    )
    values = amplitudes.real[:, None] * cosines + amplitudes.imag[:, None] * sines
    return jnp.where((used & (np.arange(size) >= first))[:, None], values, 0.0).sum(axis=0)


def no_terms(alpha: Array, near: Array, slots: int = MAX_TERMS) -> Terms:
    """An empty sum whose padding peaks at `near`, where it is harmless."""
    zeros = jnp.zeros(slots)
    return Terms(alpha, zeros + near, zeros, zeros.astype(complex), jnp.zeros((), int))


def place_exponents(alpha: Array, exponents: Array, least: ArrayLike) -> tuple[Array, Array]:
    """Peaks and twists for `exponents`, with real parts reflected and raised to `least`."""
    decay = jnp.maximum(jnp.abs(exponents.real), least)
    return jnp.log(alpha / decay), exponents.imag / decay
