"""Densities, probabilities and quantiles of a variable of any sign, from those of its sides."""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array

from .._calculus import centre
from .._calculus.probabilities import NEGLIGIBLE_SHARE, Covered, Points
from .._jax.batching import each_alike
from .._jax.control import at_all_points, if_moving
from .._jax.deferral import can_wait
from .._jax.derivatives import has_tangent, off_zero
from .._jax.joining import append, stack
from .._jax.kernels import glue, kernel
from .._jax.tracing import constant, frozen, is_constant, on_host, where_constant
from .._math.logspace import LOG_ZERO, is_log_zero, larger, log_complement
from .._tables.inversion import MASS_ROUNDING
from .view import View

# A probability on the centre that is differentiated moves off it by this share.
OFF_CENTRE = 1e-14
# A point on it takes its derivatives from this share of the bulk's size away, where the second
# still has digits.
BESIDE_CENTRE = 1e-8


def _standardised(view: View, x: Points) -> Points:
    u = x if is_constant([view.centre], [0.0]) else x - view.centre
    if is_constant([view.scale], [1.0]):
        return u
    # An infinite point must not spoil the derivative in the scale.
    infinite = abs(on_host(u)) == np.inf
    return (
        u / view.scale
        if is_constant([infinite], [False])
        else jnp.where(infinite, frozen(u), jnp.where(infinite, 0.0, u) / view.scale)
    )


@glue(shared=True)
def _chosen(u: Array, sides: list[tuple]) -> Covered:
    """The log-density on the side of each point. On the centre, the larger of the limits."""
    value, covered = jnp.full(u.shape, -jnp.inf), jnp.ones(u.shape, bool)
    for sign, log_weight, possible, (own, has_digits) in sides:
        here, is_lost = sign * u >= 0, is_log_zero(log_weight)
        value = jnp.where(here & ~is_lost & ~(own + log_weight <= value), own + log_weight, value)
        covered &= ~here | jnp.where(is_lost, ~possible | jnp.isinf(u), has_digits)
    return jnp.where(jnp.isnan(u), jnp.nan, value), covered


def _log_density(view: View, u: Points) -> Covered:
    # Without a weight, a side is a stand-in, whose limit at 0 nothing should look for.
    points = [
        where_constant(is_log_zero(on_host(side.log_weight)), -1.0, side.sign * u)
        for side in view.sides
    ]
    rows = list(zip([side.variable for side in view.sides], points, strict=True))
    if can_wait():
        readers = [(variable._density_reader(), y) for variable, y in rows]
        answers = each_alike(lambda read, y: read(y), readers)
    else:
        answers = [variable._logpdf(y) for variable, y in rows]
    sides = [
        (constant(side.sign), side.log_weight, side.possible, answer)
        for side, answer in zip(view.sides, answers, strict=True)
    ]
    return _chosen(u, sides)


def log_density(view: View, x: Points) -> Covered:
    view = view.oriented()
    u = _standardised(view, x)

    def moving() -> Covered | None:
        size, still = view.bulk_size(), frozen(u)
        if is_constant([has_tangent(u) & (jnp.abs(still) < centre.REACH * size)], [False]):
            return None
        (value, covered), (held, _), (at_probes, _) = at_all_points(
            partial(_log_density, view), u, still, size * centre.PROBES
        )
        near, change = centre.change_near(at_probes, u / size)
        return jnp.where(near, held + change, value), covered

    value, covered = if_moving(u, moving, None) or _log_density(view, u)
    return (value if is_constant([view.scale], [1.0]) else value - jnp.log(view.scale)), covered


def log_mass_at(view: View, x: Points) -> Points | None:
    """That of the atoms at the points, or None if there are no atoms."""
    view = view.oriented()
    u, masses = on_host(_standardised(view, x)), []
    for side in view.sides:
        if (own := side.variable._log_mass_at(side.sign * u)) is not None:
            masses.append(side.log_weight + own)
    return logsumexp(stack(masses), axis=0) if masses else None


@kernel("log", shared=True)
def _from_both_tails(
    x: Array, weights: list[tuple], asked: list[Covered], other: list[Covered], *, log: bool
) -> Covered:
    def total(tails: list[Covered]) -> tuple[Array, Array]:
        terms = stack(
            [larger(own, LOG_ZERO) + w for (own, _), (w, _) in zip(tails, weights, strict=True)]
        )
        return logsumexp(terms, axis=0), terms

    (thin, terms), (rest, _) = total(asked), total(other)
    direct, covered = thin < rest, jnp.ones(x.shape, bool)
    for (_, has_digits), (log_weight, possible), term in zip(asked, weights, terms, strict=True):
        # A side that is too rare for a table matters only where nothing else has mass.
        is_lost = is_log_zero(log_weight)
        good = jnp.where(
            is_lost,
            ~possible | ~is_log_zero(thin) | jnp.isinf(x),
            has_digits | (term < thin + NEGLIGIBLE_SHARE),
        )
        covered &= good | ~direct
    if log:
        value = jnp.where(
            direct,
            jnp.where(is_log_zero(thin), -jnp.inf, thin),
            jnp.where(is_log_zero(rest), 0.0, log_complement(rest)),
        )
    else:
        value = jnp.where(direct, jnp.exp(thin), 1 - jnp.exp(rest))
    return jnp.where(jnp.isnan(x), jnp.nan, value), covered


def probability(view: View, x: Points, *, above: bool, log: bool) -> Covered:
    view = view.oriented()
    u = _standardised(view, x)

    def at(u: Points) -> Covered:
        def tails(above: bool) -> list[Covered]:
            return [
                side.variable._probability(
                    side.sign * u, above=above == (side.sign > 0), log=True, mirrored=side.sign < 0
                )
                for side in view.sides
            ]

        weights = [(side.log_weight, side.possible) for side in view.sides]
        return _from_both_tails(u, weights, tails(above), tails(not above), log=log)

    def moving() -> Covered:
        moved = off_zero(u, lambda: BESIDE_CENTRE * view.bulk_size())
        value, covered = at(append(moved, 0.0))
        is_moved, own, exact = frozen((moved != u, value[:-1], value[-1]))
        error = jnp.where(jnp.isfinite(own) & is_moved, own - exact, 0.0)
        return value[:-1] - error, jnp.where(is_moved, covered[-1], covered[:-1])

    return if_moving(u, moving, None) or at(u)


def quantile(view: View, p: Points, *, above: bool) -> Covered:
    view = view.oriented()
    upper, thin = (p > 0.5) != above, jnp.where(p > 0.5, 1 - p, p)
    weights = {
        sign: sum(jnp.exp(side.log_weight) for side in view.sides if side.sign == sign)
        for sign in (1, -1)
    }
    outer, inner = (
        jnp.where(upper, weights[1], weights[-1]),
        jnp.where(upper, weights[-1], weights[1]),
    )
    # The least x is wanted, so where a side is just used up, the lower side has the answer.
    stays = ((thin < outer) | ((thin == outer) & ~upper) | (inner == 0)) & (outer > 0)
    share = jnp.where(stays, thin, thin - outer) / jnp.where(stays, outer, inner)
    # On the centre itself a side gives the end of its support, which has no derivative.
    limits = jnp.where(has_tangent(share) & (inner > 0) & (outer > 0), OFF_CENTRE, 0.0)
    share += jnp.clip(
        frozen(share), jnp.where(stays, 0.0, limits), 1 - jnp.where(stays, limits, 0.0)
    ) - frozen(share)
    sign, u, covered = (
        jnp.where(upper == stays, 1, -1),
        jnp.full(p.shape, jnp.nan),
        jnp.ones(p.shape, bool),
    )
    # A side gives the near end of a gap, and on the negative side the far one is the least x.
    nudge = jnp.where(stays, -2.0, 2.0) * MASS_ROUNDING * frozen(jnp.minimum(share, 1 - share))
    for side in view.sides:
        here = (sign == side.sign) & ~is_log_zero(side.log_weight)
        own = share + nudge if side.sign < 0 else share
        y, has_digits = side.variable._quantile(jnp.where(here, own, 0.5), above=stays)
        u, covered = jnp.where(here, side.sign * y, u), covered & (has_digits | ~here)
        # The end of a side that is too rare for a table is still the end.
        is_end = (
            (thin == 0) & (upper == (side.sign > 0)) & side.possible & is_log_zero(side.log_weight)
        )
        end = side.sign * side.variable._outline().support.high
        u = jnp.where(is_end, end, u)
    infinite = jnp.isinf(u)
    x = jnp.where(infinite, frozen(u), view.centre + view.scale * jnp.where(infinite, 0.0, u))
    return jnp.where((p >= 0) & (p <= 1), x, jnp.nan), covered
