"""Sums of many Gamma variables at once, from their cumulant function.

The density is a contour integral of exp(K(t) - t x). The contour is a hyperbola through the saddle
point, on which nothing cancels, so every node has relative accuracy at a cost linear in the terms.
It is held fixed under differentiation, which is exact, since the integral does not depend on it.
"""

from functools import reduce
from operator import itemgetter, sub
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._jax import linalg, loops
from .._jax.deferral import Deferred
from .._jax.joining import append
from .._jax.kernels import glue
from .._jax.summation import dynamic_sum
from .._jax.tracing import frozen, is_constant, joined
from .._math.logspace import log1p
from .._tables.convolution import relative_density
from .._tables.finishing import APRON_DROP, Samples
from .._tables.panels import LogFunction
from .._tables.recipes import LADDER, Job, Operands, Plan, Reach, Start
from .._tables.tabulation import tabulate
from . import moments
from .law import Law
from .moments import HIGHEST, Moments
from .outline import Outline, TailKinds, tail_kinds

# No term's factor grows between the vertical and 45 degrees from it. The hyperbola opens halfway,
# and the trapezoid rule on that strip reaches about 1e-14 with this step. The last point is where
# the slowest integrand, that of one exponential term, has fallen as far.
_OPENING, _STEP, _POINTS = np.pi / 8, 0.08, 68
_U = _STEP * (np.arange(_POINTS) + 0.5)
_PATH = np.sin(_OPENING) * (np.cosh(_U) - 1) + 1j * np.cos(_OPENING) * np.sinh(_U)
_TANGENT = np.sin(_OPENING) * np.sinh(_U) + 1j * np.cos(_OPENING) * np.cosh(_U)
# Factors of one power are multiplied in threes before their logarithm is taken. The angles of
# more could pass a full turn.
TOGETHER = 3
# Logarithms taken in one step. They lie along the last axis, where a CPU vectorises them.
LOGS_PER_STEP = 8
# The contour need only pass the saddle point within this share of its width.
NEAR_SADDLE, MAX_NEWTON_STEPS = 0.02, 200
# Outside this range of log x, in units of the largest scale, the density is a plain power or 0.
LEAST_LOG_X, MOST_LOG_X = -650.0, 60.0

_ARCTAN = [(-1) ** k / (2 * k + 1) for k in range(18, -1, -1)]


class GammaTerms(NamedTuple):
    """Each is `scale` times a Gamma variable of rate 1, whose shape is `shape` plus a Poisson count
    with mean `surplus`. That is a chi-square with the noncentrality 2 `surplus`."""

    shape: Float[Array, "*terms"]
    scale: Float[Array, "*terms"]
    surplus: Float[Array, "*terms"] | None = None


@jax.custom_jvp
def _angle(y: Array, x: Array) -> Array:
    """arctan2 from 0 to a full turn, by a polynomial, which a CPU vectorises."""
    is_past_half, y = y < 0, jnp.abs(y)
    large, small = jnp.maximum(jnp.abs(x), y), jnp.minimum(jnp.abs(x), y)
    # Past tan(pi / 8), the angle is measured from the diagonal.
    past = small > (2**0.5 - 1) * large
    t = jnp.where(past, small - large, small) / jnp.where(past, small + large, large)
    angle = t * reduce(lambda total, c: total * (t * t) + c, _ARCTAN) + jnp.where(
        past, np.pi / 4, 0.0
    )
    angle = jnp.where(y > jnp.abs(x), np.pi / 2 - angle, angle)
    angle = jnp.where(x < 0, np.pi - angle, angle)
    return jnp.where(is_past_half, 2 * np.pi - angle, angle)


@_angle.defjvp
def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (y, x), (dy, dx) = primals, tangents
    return _angle(y, x), (x * dy - y * dx) / (x * x + y * y)


def _tilted(terms: GammaTerms, y: Array, gap: Array) -> tuple[Array, Array]:
    """1 - scale * t at the point t = 1 - gap / y, and each tilted scale as a share of y."""
    scale = terms.scale[:, None]
    factor = (1 - scale) + scale * (gap / y)[None, :]
    return factor, scale / (factor * y[None, :])


def _saddle(terms: GammaTerms, y: Array) -> tuple[Array, Array]:
    """The `gap` of the saddle point and its width, both times y.

    One more unit of shape at the largest scale keeps the contour a width away from that branch.
    """

    def cumulants(gap: Array) -> tuple[Array, Array]:
        factor, shares = _tilted(terms, y, gap)
        mean, variance = terms.shape @ shares + 1 / gap, terms.shape @ shares**2 + 1 / gap**2
        if terms.surplus is None:
            return mean, variance
        return mean + terms.surplus @ (shares / factor), variance + 2 * terms.surplus @ (
            shares**2 / factor
        )

    def newton(state: tuple) -> tuple:
        gap, mean, variance, steps = state
        # The inverse of the mean is concave in the gap, so this rises steadily to the root.
        gap = jnp.maximum(gap + mean * (mean - 1) / variance, gap / 2)
        return gap, *cumulants(gap), steps + 1

    def unfinished(state: tuple) -> Array:
        _, mean, variance, steps = state
        return jnp.any((mean - 1) ** 2 > NEAR_SADDLE**2 * variance) & (steps < MAX_NEWTON_STEPS)

    first = jnp.ones_like(y)
    gap, _, variance, _ = loops.while_loop(unfinished, newton, (first, *cumulants(first), 0))
    return gap, lax.rsqrt(variance)


def _along_contours(block: Array, args: tuple) -> list[Array]:
    """What a few terms add to the real and the imaginary part of K(t), less K at the saddle."""
    shape, surplus, shares = jax.tree.map(itemgetter(block), args[0])
    (x, y), *others = ([share[None] * part[..., None] for part in args[1]] for share in shares)
    for u, v in others:
        # The product is kept as its distance from 1, where small terms have their digits.
        x, y = x + u - (x * u - y * v), y + v - (x * v + y * u)
    excess = x * (x - 2) + y * y
    size, phase = log1p(excess) @ (-shape[0] / 2), _angle(y, 1 - x) @ shape[0]
    if surplus is None:
        return [size, phase]
    weight = surplus / (1 + excess)
    return [size + (weight * (x - x * x - y * y)).sum(-1), phase + (weight * y).sum(-1)]


def _log_density(terms: GammaTerms, together: int, w: Float[Array, " n"]) -> Array:
    """For terms whose largest scale is 1, and that fill whole steps."""
    y = jnp.exp(jnp.clip(w, LEAST_LOG_X, MOST_LOG_X))
    gap, width = _saddle(frozen(terms), y)
    factor, shares = _tilted(terms, y, gap)
    # One rounded number stands for the saddle point in both parts, which nearly cancel.
    minus_t = gap / y - 1
    change = terms.scale[:, None] * minus_t[None, :]
    logs = jnp.where(
        change > -0.5, jnp.log1p(jnp.where(change > -0.5, change, 0.0)), jnp.log(factor)
    )
    at_saddle, surplus = minus_t * y - terms.shape @ logs, None
    if terms.surplus is not None:
        at_saddle, surplus = (
            at_saddle - terms.surplus @ (change / factor),
            terms.surplus[:, None] / factor,
        )
    path = [part[:, None] * width[None, :] for part in (_PATH.real, _PATH.imag)]
    blocks = jax.tree.map(
        lambda a: jnp.moveaxis(a.reshape(-1, LOGS_PER_STEP, together, *a.shape[1:]), 1, -1),
        (terms.shape, surplus, shares),
    )
    # The terms that only pad the list have no shape.
    count = -(-jnp.sum(frozen(terms.shape) > 0) // (LOGS_PER_STEP * together))
    size, phase = map(sub, dynamic_sum(_along_contours, count, (blocks, path), path), path)
    integrand = jnp.exp(size) * (
        jnp.cos(phase) * _TANGENT.imag[:, None] + jnp.sin(phase) * _TANGENT.real[:, None]
    )
    power = jnp.sum(terms.shape, where=terms.scale > 0)
    return (
        at_saddle
        + jnp.log(integrand.sum(axis=0) * width * _STEP / np.pi)
        + power * jnp.minimum(w - LEAST_LOG_X, 0.0)
    )


class GammaSum(NamedTuple):
    """The recipe for a sum of `terms`, which are in units of exp(`log_unit`).

    Each row of their arrays holds terms of one shape.
    """

    terms: GammaTerms
    log_unit: Float[Array, ""]
    first: Start

    def start(self, operands: Operands) -> Start:
        return self.first

    def _at(self, w: Array) -> Array:
        return _log_density(
            jax.tree.map(jnp.ravel, self.terms), self.terms.scale.shape[1], w - self.log_unit
        )

    def log_density(self, operands: Operands, depth: Array) -> LogFunction:
        return self._at

    def variation(self, operands: Operands, samples: Samples) -> Array:
        return relative_density(lambda own, w, _: own._at(frozen(w)), self, samples)


def _power_sums(terms: GammaTerms, unit: Array) -> Float[Array, " highest"]:
    """The cumulants of the sum in this unit, each over the factorial of its order less 1."""
    orders, terms = np.arange(1.0, HIGHEST + 1), jax.tree.map(jnp.ravel, terms)
    powers = jnp.cumprod(
        jnp.broadcast_to((terms.scale / unit)[:, None], (len(terms.scale), HIGHEST)), axis=1
    )
    return terms.shape @ powers + (
        0.0 if terms.surplus is None else orders * (terms.surplus @ powers)
    )


@glue(shared=True)
def _prepare(terms: GammaTerms, depth: Array) -> tuple[GammaSum, TailKinds]:
    unit = frozen(terms.scale.max())
    terms = terms._replace(scale=terms.scale / unit)
    mean, variance = _power_sums(frozen(terms), jnp.ones(()))[:2]
    seeds = jnp.log(unit * mean) + jnp.sqrt(variance) / mean * LADDER
    # By Bernstein's inequality, which a noncentral term meets with twice its scale.
    fall = APRON_DROP - depth
    seeds = jnp.minimum(seeds, jnp.log(unit * (mean + jnp.sqrt(2 * variance * fall) + 2 * fall)))
    tails = tail_kinds(jnp.sum(terms.shape, where=terms.scale > 0), np.inf, 0.0, 1.0)
    return GammaSum(terms, jnp.log(unit), Start(seeds, jnp.zeros(()), depth)), tails


@glue(shared=True)
def _moments(terms: GammaTerms) -> Moments:
    largest = frozen(terms.scale.max())
    unit = largest * jnp.maximum(_power_sums(frozen(terms), largest)[0], 1.0)
    sums, place = _power_sums(terms, unit), np.arange(HIGHEST)
    # Newton's identities: n c[n] is the sum of sums[k] c[n - k], where c[n] is E[X**n] / n!.
    lag = place[:, None] - place[None, :] - 1
    matrix = np.diag(place + 1.0) - jnp.where(lag >= 0, sums[np.maximum(lag, 0)], 0.0)
    scaled = linalg.solve_triangular(matrix, sums, lower=True)
    series = jnp.log(scaled) + (place + 1.0) * jnp.log(unit)
    return moments.from_series(append(0.0, series), jnp.ones(HIGHEST + 1, bool))


def gamma_sum(terms: GammaTerms, reach: Reach) -> Law:
    """Terms with a scale of 0 drop out, but keep their derivative."""
    size, shape = terms.shape.size, terms.shape
    are_alike = terms.surplus is None and is_constant([shape[1:] - shape[:-1]], [0.0])
    together = TOGETHER if are_alike else 1
    # Few lengths, so that sums of about as many terms share their programs.
    step = together * max(LOGS_PER_STEP, 1 << max((size // together).bit_length() - 2, 0))
    padded = jax.tree.map(
        lambda a: joined([a, np.zeros(-size % step)]).reshape(-1, together), terms
    )
    recipe, tails = _prepare(padded, reach.depth)
    source = tabulate(Job(recipe, Plan(reach.capacity)), has_few_seeds=True)
    return Law(Outline(tails), source, Deferred(_moments, padded))
