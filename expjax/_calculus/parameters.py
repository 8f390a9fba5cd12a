"""Derivatives in the parameters that a user's function closes over.

A round parameter, such as a coefficient of 0, may hide detail from the values. So under a
derivative, each search also resolves how the function changes. And JAX gives the place of a jump no
derivative at all, so a jump that moves must be found and flagged.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._checks import warn_if
from .._jax.closures import Closure, Function
from .._jax.control import if_any
from .._jax.derivatives import has_tangent
from .._jax.joining import append, concatenate, stack
from .._jax.kernels import glue
from .._jax.tracing import constant, frozen, may_be_differentiated, on_host
from .._math.legendre import SHARES
from .partition import LEAST_X, LOST_IN_TAIL, MOST_X, NOISE, SLIVER, Search, bulk_of, misfit
from .sketch import Sketch

# A change may be this many times rougher than the values, up to the second number.
ROUGHER_CHANGE, ROUGHEST_CHANGE = 1e3, 1e-3
# So many edges of segments also become edges of a table that is differentiated.
SHOWN_EDGES = 32
# Parameters are moved by this share. A jump then leaves an interval that is narrower than the
# second share of its place plus the law's width, which is where the searches leave it.
STEP, NARROW = 1e-5, 1e-6
# A smaller jump, as a share of the function's change over the bulk and of its size, is rounding.
LEAST_JUMP, LEAST_OF_SIZE = 1e-6, 1e-9
UNTRACEABLE = (
    "JAX cannot trace this function apart from its parameters, so the derivative may miss a jump "
    "that moves, or a term with a coefficient of 0. Write it so that jit can compile it."
)


def closure_of(function: Callable[[], Function], size: int, sample: Array) -> Closure | None:
    """That of `function()`, unless it has no parameter that may be differentiated.

    `sample` is a result that the function has given, which shows that it runs.
    """
    if not may_be_differentiated():
        return None
    try:
        closure = Closure(function(), size)
    except (TypeError, ValueError, IndexError):
        # An eager derivative lets Python branch on a parameter.
        warn_if(on_host(has_tangent(sample)), lambda: UNTRACEABLE)
        return None
    return closure if closure.parameters else None


def changes_at(closure: Closure | None, x: Array) -> Array | None:
    return None if closure is None else closure.changes(x.ravel())


def misses_change(
    changes: Array, values: Array, allowed: Array, log_masses: Array
) -> Bool[Array, " segments"]:
    """Whether polynomials miss the `changes`. These and the `values` are at the nodes of the
    segments, with one row for each point."""
    changes, values = (
        jnp.moveaxis(own.reshape(log_masses.size, SHARES.size, -1), 2, 0)
        for own in (changes, values)
    )
    miss = misfit(changes) - NOISE * jnp.abs(values).max(axis=-1)
    rough = miss / jnp.abs(changes).max(axis=-1)
    allowed = jnp.minimum(ROUGHER_CHANGE * allowed, ROUGHEST_CHANGE)
    # Where a formula cancels, its rounding grows as fast as the mass shrinks.
    misses = (rough > allowed) & (rough < np.inf) & (rough * jnp.exp(log_masses) > NOISE)
    return misses.any(axis=0)


@glue()
def heaviest(points: Array, log_masses: Array, is_moving: Array) -> Float[Array, " landmarks"]:
    """Of one point for each segment, as landmarks; a table too is cut only to suit the values."""
    log_masses, chosen = lax.top_k(log_masses, SHOWN_EDGES)
    return jnp.where(is_moving & (log_masses > LOST_IN_TAIL), points[chosen], np.inf)


class Brackets(NamedTuple):
    """A point before each edge of a search; one after it, or after a narrow interval that it
    starts; and three of the bulk. Only the edges that count are looked at."""

    points: Float[Array, " 2*edges+3"]
    counts: Bool[Array, " edges"]


@glue()
def brackets_of(edges: Array, bulk: Float[Array, "3"], known: Array) -> Brackets:
    """Around rising `edges`, padded with infinity, and away from the `known` points."""
    following = append(edges[1:], np.inf)
    is_narrow = following - edges < NARROW * (jnp.abs(edges) + jnp.ptp(bulk))
    margin = 4 * (SLIVER * jnp.abs(edges) + LEAST_X)
    sides = edges - margin, jnp.where(is_narrow, following, edges) + margin
    holds = (sides[0][:, None] <= known) & (known <= sides[1][:, None])
    counts = (jnp.abs(edges) < MOST_X) & ~holds.any(axis=1)
    return Brackets(concatenate([*(jnp.where(counts, x, bulk[1]) for x in sides), bulk]), counts)


@glue()
def brackets_in(search: Search, sketch: Sketch, known: Array) -> Brackets:
    """Those of a search over the variable with this sketch."""
    return brackets_of(search.edges, bulk_of(sketch), append(sketch.ends.at, known))


@glue()
def _jumps(values: Array, counts: Array) -> tuple[Array, Bool[Array, "edges rows"]]:
    """Their sizes across the brackets, and which are real."""
    before, after, bulk = jnp.split(values.reshape(len(values), -1), counts.size * np.array([1, 2]))
    sizes = jnp.where(before == after, 0.0, jnp.abs(after - before))
    change = jnp.nan_to_num(jnp.abs(bulk - bulk[1]), posinf=0.0).max(axis=0)
    least = LEAST_JUMP * change + LEAST_OF_SIZE * jnp.minimum(jnp.abs(before), jnp.abs(after))
    return sizes, (sizes > least) & counts[:, None]


def has_jump(function: Function, brackets: Brackets) -> Bool[Array, ""]:
    return _jumps(frozen(function(brackets.points)), brackets.counts)[1].any()


def leaving(function: Callable, brackets: Brackets, is_asked: Array) -> Bool[Array, " edges"]:
    """Which jumps of a closure's values or slopes are gone when its parameters move either way."""
    (x, counts), none = brackets, constant(np.zeros(brackets.counts.shape), bool)

    def compared() -> Array:
        sizes, are_real = _jumps(function(x), counts)

        def moved() -> Array:
            after = stack([_jumps(function(x, step), counts)[0] for step in (-STEP, STEP)])
            return jnp.any(are_real & (after < sizes / 2).all(axis=0), axis=1)

        return if_any(are_real, moved, none)

    return if_any(is_asked, compared, none)


def moves_a_jump(closure: Closure, brackets: Brackets, *, follows_kinks: bool = False) -> Array:
    """To a second derivative, a kink is a jump too."""
    moves = leaving(closure.values, brackets, closure.order > 0).any()
    if follows_kinks:
        return moves
    return moves | leaving(closure.slopes, brackets, closure.order > 1).any()
