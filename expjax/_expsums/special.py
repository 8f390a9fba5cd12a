"""Bessel K and 1F1 at complex arguments, as trapezoid sums on contours through a saddle point.

On such a contour the integrand hardly oscillates, so nothing cancels. The contour is held fixed
under differentiation, which is exact, since the integral does not depend on it.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array, Complex, Float

from .._jax.summation import dynamic_sum

# The integrands are analytic within about pi / 4 of the contour, which allows this step at 1e-15.
MAX_STEP = 0.13
# A peak of width 1 / sqrt(order) needs this many steps for each width.
STEPS_PER_WIDTH = 2.5
# The tails are followed until they have fallen by exp(-this).
DEPTH = 40.0
# A tail is a pure power from this far past the last feature, and is then compressed.
MARGIN = 3.0
NODES_PER_TERM = 32
# Enough for arguments from 1e-300 to 1e300; it also bounds the work on invalid input.
MAX_NODES = 16384

LogIntegrand = Callable[[tuple, Array], Array]


def _log_trapezoid(log_integrand: LogIntegrand, args: tuple, span: tuple, top: Array) -> Array:
    """The log of the integral over `span`, which is (start, stop, largest step)."""
    start, stop, step, top = lax.stop_gradient((*span, top))
    needed = jnp.max(jnp.clip(jnp.nan_to_num((stop - start) / step), 1, MAX_NODES), initial=1)
    blocks = jnp.ceil(needed / NODES_PER_TERM).astype(int)
    step = (stop - start) / (blocks * NODES_PER_TERM)

    def block(index: Array, held: tuple) -> Array:
        args, start, step, top, blocks = held
        nodes = jnp.minimum(index, blocks - 1) * NODES_PER_TERM + np.arange(NODES_PER_TERM)
        s = start[None] + step[None] * jnp.expand_dims(nodes, range(1, start.ndim + 1))
        values = jnp.exp(log_integrand(tuple(arg[None] for arg in args), s) - top[None])
        return jnp.where(index < blocks, jnp.sum(values, axis=0), 0.0)

    return top + jnp.log(step * dynamic_sum(block, blocks, (args, start, step, top, blocks), top))


def _bessel_integrand(args: tuple, s: Array) -> Array:
    order, z, log_saddle, onset = args
    squeeze = jnp.exp(onset - s)
    log_t = log_saddle + s - squeeze
    t = jnp.exp(log_t)
    return (order + 0.5) * log_t + (order - 0.5) * jnp.log(t + 2 * z) - t + jnp.log1p(squeeze)


def log_bessel_k(order: Float[Array, "..."], z: Complex[Array, "..."]) -> Complex[Array, "..."]:
    """A logarithm of K_order(z) for Re z >= 0, from the integral in DLMF 10.32.8."""
    order, z = jnp.broadcast_arrays(jnp.where(order < 0, -order, order), z.astype(complex))
    v, w = lax.stop_gradient((order, z))
    a, root = v + 0.5, jnp.sqrt(v + 1j * w) * jnp.sqrt(v - 1j * w)
    # Close to the saddle for a large order, and of size 1 for a small one.
    saddle = a + v * v / (root + w) * (v > 0)
    saddle = jnp.where(jnp.isfinite(saddle), saddle, a)
    flank = jnp.sqrt(4 * DEPTH / a)
    onset = -MARGIN - jnp.maximum(jnp.log(jnp.abs(saddle / (2 * w))), 0.0)
    start = jnp.maximum(onset - jnp.log(DEPTH / a + 1), -flank - DEPTH / v)
    step = jnp.minimum(MAX_STEP, 1 / (STEPS_PER_WIDTH * jnp.sqrt(2 * a)))
    span = (start, jnp.log1p(flank + 2 * DEPTH / a), step)
    args = (order, z, jnp.log(saddle), onset)
    integral = _log_trapezoid(_bessel_integrand, args, span, _bessel_integrand(args, 0 * v))
    return np.log(np.pi) / 2 - order * jnp.log(2 * z) - z - gammaln(order + 0.5) + integral


def _euler_integrand(args: tuple, s: Array) -> Array:
    a, c, z, angle, onset = args
    outward = jnp.exp(s - onset), jnp.exp(-s - onset)
    logit = s + outward[0] - outward[1] + 1j * angle
    right = logit.real > 0
    correction = jnp.log1p(jnp.exp(jnp.where(right, -logit, logit)))
    log_t, log_rest = (
        jnp.where(right, 0, logit) - correction,
        jnp.where(right, -logit, 0) - correction,
    )
    return z * jnp.exp(log_t) + a * log_t + c * log_rest + jnp.log1p(outward[0] + outward[1])


def log_euler_integral(
    a: Float[Array, "..."],
    c: Float[Array, "..."],
    z: Complex[Array, "..."],
    w: Complex[Array, "..."],
) -> Complex[Array, "..."]:
    """A logarithm of the integral of t**(a-1) (1-t)**(c-1) exp(z t + w (1-t)) over (0, 1).

    That is B(a, c) exp(w) 1F1(a; a + c; z - w), by DLMF 13.4.1. The contour is a circular arc.
    """
    a, c, z, w = jnp.broadcast_arrays(a, c, z.astype(complex), w.astype(complex))
    swap = z.real > w.real
    a, c = jnp.where(swap, c, a), jnp.where(swap, a, c)
    z, w = jnp.where(swap, w - z, z - w), jnp.where(swap, z, w)
    p, q, y = lax.stop_gradient((a, c, z))
    b, size = p + q, p + q + jnp.abs(y)
    # The odds t / (1 - t) at the saddle solve q r**2 + (q - p - y) r - p = 0.
    half, turn = (q - p - y) / (2 * size), 1j * jnp.sqrt(p * q) / size
    root = jnp.sqrt(half + turn) * jnp.sqrt(half - turn)
    root = jnp.where(root.real < 0, -root, root)
    odds = jnp.where(half.real > 0, p / size / (root + half), (root - half) * size / q)
    angle = jnp.clip(jnp.angle(odds), -np.pi / 2, np.pi / 2)
    onset = MARGIN + jnp.log1p(size)
    step = jnp.minimum(MAX_STEP, 1 / (STEPS_PER_WIDTH * jnp.sqrt(b)))
    span = (-onset - jnp.log(DEPTH / p + 1), onset + jnp.log(DEPTH / q + 1), step)
    args = (a, c, z, angle, onset)
    top = _euler_integrand(args, jnp.clip(jnp.log(jnp.abs(odds)), -onset, onset))
    return w + _log_trapezoid(_euler_integrand, args, span, top)
