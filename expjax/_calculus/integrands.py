"""The expectation of a user's function, whose jumps and kinks a derivative must know.

The panels of a quadrature move with the law and not with the function. So under a derivative the
function's break points are found first, and then treated as if the user had named them.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._checks import warn_if
from .._jax.closures import Closure, Function, slope_or_zero
from .._jax.control import if_any, while_loop
from .._jax.derivatives import moving_like, order_of_derivative, without_derivative
from .._jax.joining import append, concatenate, stack
from .._jax.kernels import evaluate, glue
from .._jax.tracing import constant, frozen, may_be_differentiated, may_move, on_host
from .._math.quadrature import ACCEPT
from .._tables.support import ROUNDING
from . import expectation, parameters
from .expectation import Converged, Measure, points_at

# A quadrature has room to close in on about this many kinks.
FOUND_POINTS = 16
_BRACKETED = 2 * FOUND_POINTS + 3
# Brackets end this share inside their panel. The narrow ones between hold a jump on an edge.
INSET = 1e-7
# A smaller jump, times the density of the coordinate and relative to the function, is ignored.
LEAST_FLOW = 1e-8
# These many halvings take any bracket to rounding. A jump keeps the second number of its size.
HALVINGS, KEPT = 60, 0.25
# A jump is no larger across this share of its place, as a step of rounding on a steep slope is.
WIDER = 1e-12
# The panels may miss this share of the function's change with its parameters.
MOST_MISSED = 1e-6
LOST = (
    "The derivative of E[u(X)] is NaN. Either a parameter moves a jump of u, which needs "
    "expect(u, points=...), or the derivative of u is singular or oscillates too fast."
)


class _Bisection(NamedTuple):
    """Brackets in x, the function's signs at their ends, and the sizes by which those count."""

    ends: Float[Array, "2 n"]
    signs: Float[Array, "2 n columns"]
    units: Float[Array, " columns"]
    least: Float[Array, " n"]
    rounds: Array

    def gaps(self, low: Array, high: Array) -> Float[Array, " n"]:
        return jnp.max(jnp.nan_to_num(jnp.abs(high - low) / self.units), axis=-1)

    @property
    def is_open(self) -> Bool[Array, " n"]:
        return self.gaps(*self.signs) > self.least


def _columns(u: Callable, x: Array) -> Float[Array, "n columns"]:
    values = jax.vmap(lambda one: jnp.asarray(u(one)))(x).reshape(x.size, -1)
    parts = [values.real, values.imag] if jnp.iscomplexobj(values) else [values]
    return concatenate(parts, axis=1).astype(float)


@glue()
def _cuts(edges: Array) -> Array:
    return (edges[:-1, None] + jnp.diff(edges)[:, None] * np.array([[INSET, 1 - INSET]])).ravel()


@glue()
def _first_brackets(w: Array, x: Array, signs: Array, log_density: Array) -> tuple:
    """From each cut to the next, and the middles."""
    ends, signs = (stack([own, concatenate([own[1:], own[-1:]])]) for own in (x, signs))
    masses = jnp.exp(log_density) * jnp.diff(w, append=w[-1])
    units = masses @ jnp.nan_to_num(jnp.abs(signs), posinf=0.0).min(axis=0)
    state = _Bisection(ends, signs, jnp.maximum(units, 1e-150), w, jnp.zeros((), int))
    least = jnp.maximum(KEPT * state.gaps(*signs), LEAST_FLOW * jnp.exp(-log_density))
    return state._replace(least=least), ends.mean(axis=0), np.True_


@glue()
def _halved(state: _Bisection, middle: Array, signs: Array) -> tuple:
    """With the new middles, and whether to go on. A bracket whose middle is a pole stays."""
    is_left = state.gaps(state.signs[0], signs) > state.gaps(signs, state.signs[1])
    is_wide = jnp.ptp(state.ends, axis=0) > 8 * ROUNDING * jnp.abs(middle)
    is_cut = state.is_open & is_wide & jnp.isfinite(signs).all(axis=1)
    moves = stack([~is_left, is_left]) & is_cut
    state = state._replace(
        ends=jnp.where(moves, middle, state.ends),
        signs=jnp.where(moves[..., None], signs, state.signs),
        rounds=state.rounds + 1,
    )
    return state, state.ends.mean(axis=0), is_cut.any() & (state.rounds < HALVINGS)


@glue()
def _widened(state: _Bisection) -> Float[Array, "2 n"]:
    return state.ends + np.array([[-WIDER], [WIDER]]) * jnp.abs(state.ends)


@glue()
def _chosen(state: _Bisection, wider: list, log_density: Array, named: Array) -> tuple:
    """The brackets of the weightiest jumps that are not named, and whether more remain."""
    gaps, at, best = state.gaps(*state.signs), state.ends.mean(axis=0), jnp.argmax(log_density)
    width = jnp.abs(at - at[best]) @ jax.nn.softmax(log_density)
    is_named = jnp.abs(at[:, None] - named) < expectation.ASIDE * (jnp.abs(at)[:, None] + width)
    is_jump = state.is_open & (state.gaps(*wider) < 2 * gaps) & ~is_named.any(axis=1)
    flows, chosen = lax.top_k(jnp.where(is_jump, gaps * jnp.exp(log_density), 0.0), FOUND_POINTS)
    ends = _widened(state)[:, chosen] + np.array([[-WIDER], [WIDER]]) * width
    ends = jnp.where(flows > 0, ends, at[best])
    bulk = at[best] + np.arange(-1.0, 2.0) * width
    brackets = parameters.Brackets(append(ends.ravel(), bulk), flows > 0)
    return jnp.where(flows > 0, at[chosen], np.inf), brackets, is_jump.sum() > FOUND_POINTS


def _jumps_of(signs: Function, still: Measure, edges: Array, named: Array) -> tuple:
    """Bisection between the `edges`, for as long as any bracket keeps the size of its step."""
    w = _cuts(edges)
    x, log_density = points_at(still.chart, 0.0, w), evaluate(still.density, w)
    first = _first_brackets(w, x, signs(x), log_density)
    state = while_loop(lambda s: s[2], lambda s: _halved(s[0], s[1], signs(s[1])), first)[0]
    return _chosen(state, [signs(own) for own in _widened(state)], log_density, named)


@glue()
def _kink_motion(values: Array, slopes: Array, moves: Array) -> tuple[Array, Array]:
    """Zeros that keep the branches on both sides of each kink equal, and which have no kink."""
    (before, after), (low, high) = (jnp.split(own, 2) for own in (values, slopes))
    shares = jnp.nan_to_num(jnp.abs(high - low) / (jnp.abs(high) + jnp.abs(low)))
    column = jnp.argmax(shares, axis=1, keepdims=True)
    gap, bend = (jnp.take_along_axis(own, column, 1)[:, 0] for own in (after - before, high - low))
    follows = moves & (shares.max(axis=1) > parameters.LEAST_JUMP)
    return jnp.where(follows, frozen(gap) - gap, 0.0) / jnp.where(follows, bend, 1.0), ~follows


def _found_points(
    still: Measure,
    function: Function,
    closure: Closure | None,
    order: Array,
    named: Array,
    level: float,
) -> tuple[Array, Array, Array]:
    """Also whether the values converge without them, and whether the derivative is lost."""
    values, changes = (closure.values, closure.changes) if closure else (function, None)
    mesh = expectation.mesh_against(still, values, changes, named, level)
    slope = slope_or_zero(function, _BRACKETED)

    def signs(x: Array) -> Array:
        own = [function(x), slope(x), *([closure.changes(x)] if closure else [])]
        bends = if_any(
            order > 1, lambda: frozen(slope_or_zero(slope, _BRACKETED)(x)), jnp.zeros(own[0].shape)
        )
        return concatenate(frozen([*own, bends]), axis=1)

    at, brackets, is_lost = _jumps_of(signs, still, mesh.edges, named)
    if closure:
        is_lost |= parameters.leaving(closure.values, brackets, closure.order > 0).any()
        moves = parameters.leaving(closure.slopes, brackets, closure.order > 1)
        x = brackets.points[: 2 * FOUND_POINTS]
        motion, stays = _kink_motion(function(x), frozen(slope(x)), moves)
        at, is_lost = at + motion, is_lost | jnp.any(moves & stays)
    return at, mesh.error <= ACCEPT, is_lost | (mesh.error_of_guide > MOST_MISSED)


def expect(measure: Measure, u: Callable[[Array], Any], points: Array, level: float) -> Converged:
    """E[u(X)]. Its derivative is NaN if it needs the motion of a jump that `points` lacks."""
    function, closure = partial(_columns, u), None
    moving = [own for own in jax.tree.leaves(measure.chart) if may_move(own)]
    if may_be_differentiated():
        x = points_at(*frozen((measure.chart, 0.0, measure.start)))
        closure = parameters.closure_of(lambda: function, _BRACKETED, function(x))
    moving += [closure.moving_zero()] if closure else []
    if not moving:
        return expectation.expect(measure, u, points, level=level)
    mover = stack([own.sum() for own in moving]).sum()
    order = on_host(order_of_derivative(mover))
    find = partial(_found_points, frozen(measure), function, closure, order, frozen(points), level)
    none = constant(np.full(FOUND_POINTS, np.inf)), constant(True, bool), constant(False, bool)
    found, converges, is_lost = if_any(order > 0, find, none)
    value, converged = expectation.expect(
        measure, u, append(points, found), level=level, guide=closure.changes if closure else None
    )
    warn_if(on_host(is_lost & converges & converged), lambda: LOST)
    zero = jnp.expm1(moving_like(jnp.zeros(()), mover))  # It has derivatives of every order.
    void = jnp.where(is_lost, without_derivative(zero, is_lost), 0.0)
    return value + void.astype(value.dtype), converged & converges
