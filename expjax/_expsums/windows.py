"""Exponents from Hankel matrices on windows, coarse to fine, each fitting the last's residual."""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from .._jax import loops
from .._jax.control import UNSHARED_POINTS
from .._jax.kernels import glue
from .._jax.platform import on_accelerator
from .distant import Distant, basis
from .eigenvalues import leading_eigenvalues
from .hankel import finite_or_zero, pencil, symmetric_svd
from .target import Target, emphasised
from .terms import MAX_TERMS, Terms, no_terms, place_exponents, shapes
from .weights import flanks, ridge_solve

# A window yields 10 to 20 exponents; 129 samples resolve them and RANK leaves room to spare.
# With the oversampling it makes the 32 columns up to which CUDA batches an SVD.
SAMPLES, RANK = 129, 26
# Most have fewer than this, so a CPU first tries a sketch that takes under half the time.
USUAL_RANK = 14
# The ratio of a window's ends. Wider ones leave too few samples at the left end.
MAX_LOG_RATIO = np.log(24.0)
# The log ratio is at most sqrt(this / alpha), so that the error weight falls by about exp(-6).
WEIGHT_RANGE = 48.0
# The share of a window that the next one moves on. The overlap makes fine terms die out in time.
STRIDE = 0.75
# The first window starts this share of its width past the support, to see the function vanish.
OVERSHOOT = 0.35
# A sample error of e shows as singular values of about this many e.
RANK_THRESHOLD = 5.0
# Singular values this far under the largest are rounding.
ROUNDING = 2e-15
# A term may peak at most this many window lengths to the right; slower ones act alike.
MAX_REACH = 20.0
# Points that watch the residual to the left of the windows, to tell when to stop.
WATCHERS = 256
MAX_WINDOWS = 400


def _columns(alpha: Array, terms: list[Float[Array, " rank"]], u: Array, tilt: Array) -> Array:
    """`shapes` for peaks, twists and turns; on a CPU, a few at a time."""
    width = RANK if on_accelerator() else UNSHARED_POINTS // SAMPLES
    blocks = [jnp.pad(field, (0, -RANK % width)).reshape(-1, width) for field in terms]
    columns = lax.map(lambda own: shapes(alpha, own[0], own[1], own[2], u, tilt), blocks)
    return columns.reshape(-1, SAMPLES)[:RANK]


def _range_of(
    samples: Array, cut: Array, noise: ArrayLike
) -> tuple[Float[Array, "rows rank"], Array]:
    """The leading singular vectors of a window's Hankel matrix, and how many of them matter."""

    def up_to(rank: int) -> tuple[Array, Array]:
        vectors, singular = symmetric_svd(samples, rank)
        count = jnp.sum(singular > jnp.maximum(cut, ROUNDING * singular[0]) + noise)
        return jnp.pad(vectors, ((0, 0), (0, RANK - rank))), count

    if on_accelerator():
        return up_to(RANK)
    usual = up_to(USUAL_RANK)
    return loops.either(usual[1] < USUAL_RANK, lambda: usual, partial(up_to, RANK))


@glue
def find_exponents(
    target: Target,
    alpha: Float[Array, ""],
    accuracy: Float[Array, ""],
    rounding: Array | None = None,
) -> tuple[Terms, Bool[Array, ""]]:
    """Candidate terms, with both members of each pair, and whether they reached the left end.

    `rounding` times the sizes so far is not fitted. It matters where terms do not fade to the left.
    """
    tilt, power = target.request.tilt, alpha - target.request.tilt
    log_ratio = jnp.minimum(MAX_LOG_RATIO, jnp.sqrt(WEIGHT_RANGE / alpha))
    x = jnp.linspace(jnp.exp(-log_ratio), 1.0, SAMPLES)
    # Dividing by x**power exp(-damping x) leaves an error weight that is equal at both ends.
    centre = (1 - x[0]) / log_ratio
    damping = power / centre
    envelope = jnp.exp(power * (jnp.log(x / centre) + 1 - x / centre))
    start = jnp.maximum(target.span[0] - flanks(alpha)[0] / 8, target.request.bounds[0])
    watchers = jnp.linspace(start, target.span[1], WATCHERS)
    stride, powers = STRIDE * log_ratio, basis(x, power)

    def fit_window(state: tuple) -> tuple:
        terms, distant, missing, top, windows, _ = state
        u = top + jnp.log(x)
        known = distant.series @ powers + terms.evaluate(u, tilt, distant.count)
        residual = finite_or_zero(target.values(u) - known)
        noise = 0.0 if rounding is None else rounding * jnp.abs(terms.amplitudes).sum()
        cut = RANK_THRESHOLD * emphasised(accuracy, target.request.knee, top, -1)
        vectors, count = _range_of(residual / envelope, cut, RANK_THRESHOLD * noise)
        shift = pencil(vectors, count)
        nodes = leading_eigenvalues(shift, count) if on_accelerator() else jnp.linalg.eigvals(shift)
        # XLA would work out `abs` again for each entry of the columns.
        keep = nodes.real**2 + nodes.imag**2 > ROUNDING
        nodes = jnp.where(keep, nodes, 1.0)
        exponents = damping - jnp.log(nodes) / (x[1] - x[0])
        exponents = jnp.where(nodes.imag == 0, exponents.real, exponents)
        peaks, twists = place_exponents(alpha, exponents, alpha / MAX_REACH)
        # One member of a pair supplies the cosine and the other the sine.
        turns = jnp.where(twists < 0, 0.25, 0.0)
        columns = _columns(alpha, [top + peaks, twists, turns], u, tilt) * keep[:, None]
        amplitudes = jnp.where(twists < 0, 1j, 1) * ridge_solve(columns.T, residual)
        new = top + peaks, twists, amplitudes, keep
        missing -= no_terms(alpha, top, RANK).appended(*new).evaluate(watchers, tilt)
        left = jnp.where(watchers < u[0], jnp.abs(finite_or_zero(missing)), 0.0)
        done = ~(
            jnp.max(emphasised(left - 2 * noise, target.request.knee, watchers)) > 2 * accuracy
        )
        terms, top = terms.appended(*new), top - stride
        return terms, distant.moved(terms, tilt, top, stride), missing, top, windows + 1, done

    def unfinished(state: tuple) -> Array:
        terms, *_, windows, done = state
        return ~done & (terms.count <= MAX_TERMS - RANK) & (windows < MAX_WINDOWS)

    first: tuple = (
        no_terms(alpha, target.span[1]),
        Distant.none(),
        finite_or_zero(target.values(watchers)),
        target.span[1] + OVERSHOOT * log_ratio,
        0,
        False,
    )
    terms, *_, done = loops.while_loop(unfinished, fit_window, first)
    return terms, done
