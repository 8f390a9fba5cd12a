"""Exponents from Hankel matrices on windows, coarse to fine, each fitting the last's residual."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._jax import linalg, loops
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
# Most have fewer than this, so a CPU first tries this rank, whose factorisations cost less.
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


class _Window(NamedTuple):
    """What is left to fit at the points exp(`top`) * `x`, of which `x[-1]` is 1.

    Dividing it by `envelope`, which is x**power exp(-damping x), leaves an error weight that is
    equal at both ends. Singular values under `cut` plus `noise` are dropped.
    """

    alpha: Float[Array, ""]
    tilt: Float[Array, ""]
    x: Float[Array, " samples"]
    damping: Float[Array, ""]
    envelope: Float[Array, " samples"]
    top: Float[Array, ""]
    residual: Float[Array, " samples"]
    cut: Float[Array, ""]
    noise: Float[ArrayLike, ""]

    def range(self, rank: int) -> tuple[Float[Array, "rows rank"], Int[Array, ""]]:
        """The leading singular vectors of the Hankel matrix, and how many of them matter."""
        vectors, singular = symmetric_svd(self.residual / self.envelope, rank)
        return vectors, jnp.sum(
            singular > jnp.maximum(self.cut, ROUNDING * singular[0]) + self.noise
        )

    def _columns(self, *terms: Float[Array, " rank"]) -> Float[Array, "rank samples"]:
        """`shapes` for peaks, twists and turns; on a CPU, a few at a time."""
        rank, u = terms[0].size, self.top + jnp.log(self.x)
        width = rank if on_accelerator() else UNSHARED_POINTS // SAMPLES
        blocks = [jnp.pad(field, (0, -rank % width)).reshape(-1, width) for field in terms]
        columns = lax.map(
            lambda own: shapes(self.alpha, own[0], own[1], own[2], u, self.tilt), blocks
        )
        return columns.reshape(-1, SAMPLES)[:rank]

    def terms_in(self, vectors: Array, count: Array) -> list[Array]:
        """`RANK` peaks, twists and amplitudes, and which of them are kept."""
        shift = pencil(vectors, count)
        nodes = leading_eigenvalues(shift, count) if on_accelerator() else linalg.eigvals(shift)
        # XLA would work out `abs` again for each entry of the columns.
        keep = nodes.real**2 + nodes.imag**2 > ROUNDING
        nodes = jnp.where(keep, nodes, 1.0)
        exponents = self.damping - jnp.log(nodes) / (self.x[1] - self.x[0])
        exponents = jnp.where(nodes.imag == 0, exponents.real, exponents)
        peaks, twists = place_exponents(self.alpha, exponents, self.alpha / MAX_REACH)
        # One member of a pair supplies the cosine and the other the sine.
        columns = self._columns(self.top + peaks, twists, jnp.where(twists < 0, 0.25, 0.0))
        sizes = ridge_solve((columns * keep[:, None]).T, self.residual)
        fields = self.top + peaks, twists, jnp.where(twists < 0, 1j, 1) * sizes, keep
        return [jnp.pad(field, (0, RANK - field.size)) for field in fields]

    def terms(self) -> list[Array]:
        def at_full_rank() -> list[Array]:
            return self.terms_in(*self.range(RANK))

        if on_accelerator():
            return at_full_rank()
        vectors, count = self.range(USUAL_RANK)
        return loops.either(
            count < USUAL_RANK, partial(self.terms_in, vectors, count), at_full_rank
        )


@glue()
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
    centre = (1 - x[0]) / log_ratio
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
        new = _Window(
            alpha, tilt, x, power / centre, envelope, top, residual, cut, RANK_THRESHOLD * noise
        ).terms()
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
