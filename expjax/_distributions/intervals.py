"""The shortest interval with a given probability."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._calculus.probabilities import Covered, Points
from .._jax.control import fold
from .._jax.derivatives import slope_of
from .._jax.joining import concatenate
from .._jax.tracing import frozen
from .core import Core

# Each round tries these shares of its range, and keeps the two steps around the best.
_TRIALS, ROUNDS = np.linspace(0.0, 1.0, 33), 13
# Among intervals that are this close in length, the most central one is taken.
SAME_LENGTH = 1e-14
# At a smooth optimum the log-densities at both ends are equal, and the search gets this close.
LEVEL = 1e-4


def _ends(one: Core, p: Points, below: Points) -> Array:
    above = jnp.where(below < 1 - p, 1 - p - below, 0.0)
    sides = np.repeat([False, True], p.size)
    return one._quantile(concatenate([below, above]), above=sides)[0].reshape(2, -1)


def _searched(one: Core, p: Points) -> Points:
    def narrow(bracket: Array, _: Array) -> Array:
        trials = bracket[:, :1] + (bracket[:, 2:] - bracket[:, :1]) * _TRIALS
        low, high = _ends(one, jnp.repeat(p, _TRIALS.size), trials.ravel())
        lengths = jnp.nan_to_num(high - low, nan=np.inf).reshape(trials.shape)
        is_best = lengths <= lengths.min(axis=1, keepdims=True) * (1 + SAME_LENGTH)
        best = jnp.argmin(jnp.where(is_best, jnp.abs(2 * trials + p[:, None] - 1), np.inf), axis=1)
        around = jnp.clip(best[:, None] + np.arange(-1, 2), 0, _TRIALS.size - 1)
        return jnp.take_along_axis(trials, around, axis=1)

    return fold(narrow, (1 - p)[:, None] * np.array([0.0, 0.5, 1.0]), np.arange(ROUNDS))[:, 1]


def mass_below_shortest(one: Core, p: Points) -> Covered:
    """Its derivative keeps the densities at both ends equal, or else one end on its break point."""
    still = frozen(one)
    found = _searched(still, frozen(p))
    is_inner = (found > 0) & (found < 1 - frozen(p))
    safe_p, start = jnp.where(is_inner, p, 0.5), jnp.where(is_inner, found, 0.25)

    def imbalance(law: Core, p: Points, below: Points) -> Points:
        logs = law._logpdf(_ends(law, p, below).ravel(), off_zero=True)[0].reshape(2, -1)
        return jnp.where(jnp.isfinite(logs).all(axis=0), logs[0] - logs[1], 1.0)

    first = imbalance(still, frozen(safe_p), start)
    slope = slope_of(lambda below: imbalance(still, frozen(safe_p), below), start)
    is_level = is_inner & (jnp.abs(first) < LEVEL) & (slope > LEVEL)
    # An optimum at which an end all but meets a break point is no root to polish.
    is_level &= 2 * jnp.abs(first) < slope * jnp.minimum(start, 1 - frozen(safe_p) - start)

    def newton(below: Points, _: Array) -> Points:
        step = imbalance(one, safe_p, below) / jnp.where(is_level, slope, 1.0)
        return below - jnp.where(is_level, step, 0.0)

    # The first step gains the digits, and the second a second derivative.
    below, outline = fold(newton, start, np.arange(2)), one._outline()
    if not (outline.marks.are_absent() and outline.atoms.are_absent()):
        breaks = concatenate([outline.marks.at, outline.atoms.at])
        exist = concatenate([outline.marks.are_jumps, outline.atoms.present])
        ends = _ends(still, frozen(safe_p), start)
        gaps = jnp.where(exist, jnp.abs(ends[..., None] - frozen(breaks)), np.inf)
        at, is_on = breaks[jnp.argmin(gaps, axis=2)], gaps.min(axis=2) < 1e-9 * (ends[1] - ends[0])
        low = one._probability(at[0], above=False, log=False, counts_ties=True)[0]
        high = one._probability(at[1], above=False, log=False)[0] - safe_p
        pinned = jnp.where(is_on[0], low, high)
        below += jnp.where(is_on.any(axis=0) & ~is_level, pinned - frozen(pinned), 0.0)
    return jnp.where(is_inner, below, jnp.where(found > 0, 1 - p, 0.0)), jnp.ones(p.shape, bool)
