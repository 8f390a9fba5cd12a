"""The amplitudes of given exponents by least squares, and their check at unused points."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float, Inexact, Int

from .._jax import linalg, loops
from .._jax.control import switch
from .._jax.derivatives import remembered
from .._jax.joining import concatenate
from .._jax.kernels import glue, grouped, kernel
from .._jax.platform import on_accelerator
from .hankel import finite_or_zero
from .target import Request, Target, emphasised
from .terms import MAX_TERMS, TIERS, Terms, no_terms, shapes, tier_for

# Keeps amplitudes from growing where terms are nearly dependent, at the cost of rounding error.
RIDGE = 1e-15
# The points of a fit in each tier: three to a term in a long sum. A short one over a wide range
# needs more, or it misses between them, and a reduction then keeps more terms than it needs.
ROWS = dict(zip(TIERS, (320, 384, 576, 1344, 3072), strict=True))
# The check takes the grid in pieces that each span it all, twice as many for each further tier.
# That makes eight points or more to a term, and they lie between those of the fit.
PIECE, PIECES = 512, 2 ** np.arange(len(TIERS))
_PIECE_STARTS = [int(f"{piece:04b}"[::-1], 2) for piece in range(PIECES[-1])]
_CHECKED = (np.arange(PIECE)[None] + (np.array(_PIECE_STARTS)[:, None] + 0.5) / PIECES[-1]) / PIECE
# A term is followed until it has fallen by exp(-this), which is the noise of the samples.
DEPTH = 32.0
# The rate at which terms vary is watched at this many points, for so many slots in a step.
_MONITOR, CPU_BLOCK, ACCELERATOR_BLOCK = 1024, 1, 128


class Grid(NamedTuple):
    """Points in log x that follow the detail of some terms: even in the running `total` of it."""

    monitor: Float[Array, " monitor"]
    total: Float[Array, " monitor"]

    def at(self, shares: Float[ArrayLike, " n"]) -> Float[Array, " n"]:
        first, last = self.total[0], self.total[-1]
        return jnp.interp(first + shares * (last - first), self.total, self.monitor)


class Problem(NamedTuple):
    """Terms with one slot for each pair, their grid, and the tier that holds them.

    The target is fitted at the first `points`, as many as that tier takes.
    """

    terms: Terms
    grid: Grid
    tier: Int[Array, ""]
    points: Float[Array, " rows"]
    values: Float[Array, " rows"]


def flanks(alpha: Array) -> tuple[Array, Array]:
    """How far in log x a term reaches to the left and to the right of its peak."""
    reach = DEPTH / alpha + jnp.sqrt(2 * DEPTH / alpha)
    return reach, jnp.log1p(reach)


def _ridged(padded: Float[Array, "m+n n+1"], values: Float[Array, " m+n"]) -> Array:
    """A matrix with the ridge in its spare rows, and the values in its spare column."""
    row, column = (lax.broadcasted_iota(jnp.int32, padded.shape, axis) for axis in (0, 1))
    size = padded.shape[1] - 1
    rows = len(padded) - size
    ridge = jnp.where(row - rows == column, RIDGE, 0.0)
    return jnp.where(row < rows, jnp.where(column == size, values[:, None], padded), ridge)


def _solve_padded(padded: Array, values: Array, linear: bool) -> Array:
    """Large matrices come padded, since a copy costs as much as making them."""
    size = padded.shape[1] - 1
    if linear:
        q, r = linalg.qr(_ridged(padded, jnp.zeros_like(values))[:, :size])
        return linalg.solve_triangular(r, values[:-size] @ q[:-size].conj())
    r = linalg.qr(_ridged(padded, values), mode="r")
    return linalg.solve_triangular(r[:size, :size], r[:size, size])


def ridge_solve(
    matrix: Inexact[Array, "m n"], values: Inexact[Array, " m"], linear: bool = False
) -> Inexact[Array, " n"]:
    """With `linear`, it costs twice as much, but is visibly linear in `values`."""
    spare = 0, matrix.shape[1]
    return _solve_padded(jnp.pad(matrix, (spare, (0, 1))), jnp.pad(values, spare), linear)


def _samples(target: Target, grid: Grid, tier: Array) -> tuple[Array, Array]:
    """The points of a fit in this tier, and the target there. A CPU leaves out the padding."""
    rows, most = jnp.array(list(ROWS.values()), float)[tier], ROWS[MAX_TERMS] + MAX_TERMS

    def at(row: Array) -> tuple[Array, Array]:
        u = grid.at(jnp.minimum(row / (rows - 1), 1.0))
        return u, target.values(u)

    def add_piece(piece: Array, both: tuple) -> tuple:
        put = partial(lax.dynamic_update_slice, start_indices=[piece * PIECE])
        return tuple(map(put, both, at((piece * PIECE + np.arange(PIECE)).astype(float))))

    if on_accelerator():
        return at(jnp.arange(most, dtype=float))
    padding = jnp.full(most, grid.monitor[-1]), jnp.zeros(most)
    return loops.repeat(jnp.ceil(rows / PIECE).astype(int), add_piece, padding)


@glue()
def prepare(target: Target, candidates: Terms) -> Problem:
    """Set up the least-squares problem for the weights."""
    alpha = candidates.alpha
    terms, zeros = no_terms(alpha, target.span[1]), jnp.zeros_like(candidates.amplitudes)
    for keep in (candidates.twists == 0, candidates.twists > 0):
        terms = terms.appended(candidates.peaks, candidates.twists, zeros, candidates.used & keep)
    (left, right), (low, high) = flanks(alpha), target.request.bounds
    start = jnp.maximum(jnp.minimum(target.span[0], jnp.min(terms.peaks)) - left, low)
    stop = jnp.minimum(jnp.max(terms.peaks) + right, high)
    u = jnp.linspace(start, jnp.maximum(start, stop), _MONITOR)

    width = ACCELERATOR_BLOCK if on_accelerator() else CPU_BLOCK

    def raise_to_block(block: Array, logs: tuple) -> tuple:
        peaks, twists = (
            lax.dynamic_slice_in_dim(f, block * width, width)[:, None] for f in terms[1:3]
        )
        v = jnp.minimum(u[None, :] - peaks, DEPTH)
        level = alpha * (v + 1 - jnp.exp(v))
        own = 0.15 * jnp.minimum(v, 0), jnp.log(twists) + v + 0.08 * level
        return tuple(
            jnp.maximum(old, jnp.where(level > -DEPTH, new, -jnp.inf).max(axis=0))
            for old, new in zip(logs, own, strict=True)
        )

    fading, waves = loops.repeat(-(-terms.count // width), raise_to_block, (u - jnp.inf,) * 2)
    # Empirical: the envelope's bandwidth, fading on its left flank, plus the frequency.
    rate = 2 * (2 + jnp.sqrt(alpha)) * jnp.exp(fading) + alpha * jnp.exp(waves)
    rate += 0.05 * jnp.mean(rate) + np.finfo(float).eps
    grid, tier = Grid(u, jnp.cumsum(rate) - rate / 2), tier_for(terms.num_terms)
    return Problem(terms, grid, tier, *_samples(target, grid, tier))


@grouped("size", "linear")
@glue("size", "linear")
def _solve_tier(
    problem: Problem, tilt: Array, knee: Array | None, size: int, linear: bool
) -> Array:
    terms, rows = problem.terms, ROWS[size] + size
    u, values = problem.points[:rows], problem.values[:rows]
    used, paired = terms.used[:size], (terms.used & (terms.twists > 0))[:size]
    # Cosines fill the first columns, and the sines of the pairs follow them.
    sine_column = jnp.where(paired, terms.count + jnp.cumsum(paired) - 1, size + 1)
    column = jnp.arange(size + 1)
    slot = jnp.minimum(column, size - 1).at[sine_column].set(column[:size], mode="drop")
    peaks, turns = terms.peaks[slot], jnp.where(column < terms.count, 0.0, 0.25)
    columns = shapes(terms.alpha, peaks, terms.twists[slot], turns, u, tilt)
    columns = jnp.where(column[:, None] < terms.num_terms, finite_or_zero(columns), 0.0)
    columns = emphasised(emphasised(columns, knee, u[None, :]), knee, peaks[:, None], -1)
    sizes = _solve_padded(columns.T, emphasised(values, knee, u), linear)
    sizes = emphasised(sizes, knee, peaks[:size], -1)
    sines = sizes.at[sine_column].get(mode="fill", fill_value=0.0)
    return jnp.pad(lax.complex(jnp.where(used, sizes, 0.0), sines), (0, MAX_TERMS - size))


def _solve(request: Request, problem: Problem, linear: bool = False) -> Array:
    solve = partial(_solve_tier, problem, request.tilt, request.knee, linear=linear)
    return switch(problem.tier, [partial(solve, size=size) for size in TIERS])


def unweighted(target: Target, terms: Terms, amplitudes: Array) -> Array:
    return amplitudes * jnp.exp(target.log_scale + target.request.tilt * terms.peaks)


def _worst_miss(target: Target, terms: Terms, u: Array) -> Float[Array, ""]:
    misfit = terms.evaluate(u, target.request.tilt) - target.values(u)
    misses = jnp.abs(emphasised(misfit, target.request.knee, u))
    return jnp.max(jnp.where(jnp.isnan(misses), jnp.inf, misses))


@kernel()
def _verify(target: Target, problem: Problem, amplitudes: Array) -> tuple[Terms, Array]:
    """The terms, and their error on the grid and at the probes."""
    terms, grid, tier, *_ = problem
    probes = jnp.clip(target.request.probes, *target.request.bounds)
    miss = partial(_worst_miss, target, terms._replace(amplitudes=amplitudes))
    if on_accelerator():
        error = miss(concatenate([probes, grid.at(_CHECKED.ravel())]))
    else:
        probes = jnp.pad(probes, (0, -probes.size % PIECE), mode="edge").reshape(-1, PIECE)
        # Most probes are a table's padding, which repeats the last.
        used = len(probes) - jnp.sum((probes[1:] == probes[-1, -1]).all(axis=1)[::-1].cumprod())

        def check(piece: Array, worst: Array) -> Array:
            shares = jnp.asarray(_CHECKED)[piece - used]
            u = loops.either(piece < used, lambda: probes[piece], partial(grid.at, shares))
            return jnp.maximum(worst, miss(u))

        error = loops.repeat(used + jnp.asarray(PIECES)[tier], check, jnp.zeros(()))
    return terms._replace(amplitudes=unweighted(target, terms, amplitudes)), error * target.unit


def fit_amplitudes(target: Target, candidates: Terms) -> tuple[Terms, Float[Array, ""]]:
    """The best sum with the exponents of `candidates`, and its error in the measure of `tol`."""
    problem = prepare(target, candidates)
    return _verify(target, problem, _solve(target.request, problem))


def _amplitudes(args: tuple) -> Array:
    function, target, problem = args
    moving = target._replace(request=target.request._replace(log_function=function))
    problem = problem._replace(values=moving.values(problem.points))
    return unweighted(target, problem.terms, _solve(target.request, problem, linear=True))


@grouped()
def moving_amplitudes(function: Partial, target: Target, terms: Terms) -> Array:
    """Those of `terms`, with the derivative of the target's `function` projected onto them."""
    problem = prepare(target, terms)._replace(terms=terms)
    return remembered(_amplitudes, (function, target, problem), terms.amplitudes)
