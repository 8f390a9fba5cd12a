"""Hankel matrices that are never formed: FFT products, a randomized SVD and the matrix pencil."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact, Int, PRNGKeyArray

from .._jax import linalg
from .._jax.tracing import mixing_dtypes

# Columns drawn beyond the rank, which make a miss of the range unlikely.
OVERSAMPLING = 6


class Hankel(NamedTuple):
    """The matrix `H[i, j] = samples[i + j]`, with products in O(N log N) time and O(N) memory.

    2N + 1 samples, real or complex, give an (N + 1) by (N + 1) matrix. An even number gives one
    more row than columns. `H @ v` takes a vector or a matrix.

    Example:
        >>> print(np.round(ej.Hankel(jnp.arange(3.0)) @ jnp.ones(2), 6))
        [1. 3.]
    """

    samples: Inexact[Array, " n"]

    @property
    def shape(self) -> tuple[int, int]:
        """Rows and columns."""
        size = len(self.samples)
        return size // 2 + 1, (size + 1) // 2

    def __matmul__(self, vectors: Inexact[ArrayLike, "columns *k"]) -> Inexact[Array, "rows *k"]:
        return _correlate(jnp.asarray(self.samples), jnp.asarray(vectors), self.shape[1])

    def adjoint_product(self, vectors: Inexact[ArrayLike, "rows *k"]) -> Inexact[Array, "..."]:
        """The conjugate transpose times `vectors`."""
        return _correlate(jnp.conj(jnp.asarray(self.samples)), jnp.asarray(vectors), self.shape[0])

    def dense(self) -> Inexact[Array, "rows columns"]:
        """The matrix itself."""
        rows, columns = self.shape
        return jnp.asarray(self.samples)[np.arange(rows)[:, None] + np.arange(columns)]


def _fast_length(size: int) -> int:
    return min(odd << max(-(-size // odd) - 1, 0).bit_length() for odd in (1, 3, 5, 9, 15))


@mixing_dtypes
def _correlate(samples: Array, vectors: Array, width: int) -> Array:
    if vectors.ndim not in (1, 2) or vectors.shape[0] != width:
        raise ValueError(f"Expected a vector or matrix with {width} rows, got {vectors.shape}.")
    real = not (jnp.iscomplexobj(samples) or jnp.iscomplexobj(vectors))
    forward, back = (jnp.fft.rfft, jnp.fft.irfft) if real else (jnp.fft.fft, jnp.fft.ifft)
    # The circular product wraps around only into the first width - 1 entries, which are dropped.
    length = _fast_length(samples.size)
    spectra = forward(jnp.atleast_2d(vectors[::-1].T), length) * forward(samples, length)[None]
    product = back(spectra, length)[:, width - 1 : samples.size].T
    return product if vectors.ndim == 2 else product[:, 0]


def finite_or_zero(values: Array) -> Array:
    """LAPACK's iterations can hang on infinities."""
    return jnp.where(jnp.isfinite(values), values, 0)


def _sketched(samples: Array, rank: int, key: PRNGKeyArray | None) -> tuple[Hankel, Array, Array]:
    """The matrix at unit size, where products cannot overflow; that size; a basis of its range."""
    size = jnp.maximum(jnp.max(jnp.abs(finite_or_zero(samples))), np.finfo(float).tiny)
    matrix = Hankel(finite_or_zero(samples) / size)
    shape = matrix.shape[1], min(rank + OVERSAMPLING, matrix.shape[1])
    return matrix, size, linalg.qr(matrix @ _test_vectors(shape, key))[0]


def symmetric_svd(
    samples: Float[Array, " odd"], rank: int
) -> tuple[Float[Array, "rows rank"], Float[Array, " rank"]]:
    """`U` and `s` of `randomized_svd` for a real square matrix, with one QR step fewer.

    It is symmetric, so one basis serves both sides, and its eigenvalues are plus or minus `s`.
    """
    matrix, size, basis = _sketched(samples, rank, None)
    values, vectors = linalg.eigh(basis.T @ (matrix @ basis))
    order = jnp.argsort(-jnp.abs(values))[:rank]
    return basis @ vectors[:, order], jnp.abs(values[order]) * size


@partial(jax.jit, static_argnames=("rank", "power_iterations"))
@mixing_dtypes
def randomized_svd(
    matrix: Hankel, rank: int, *, key: PRNGKeyArray | None = None, power_iterations: int = 0
) -> tuple[Inexact[Array, "rows rank"], Float[Array, " rank"], Inexact[Array, "rank columns"]]:
    """The leading singular triplets `U, s, Vh` of a Hankel matrix (the paper's Algorithm 3).

    Args:
        matrix: The operator. A non-finite sample makes all of the result NaN.
        rank: How many triplets to return; a Python integer.
        key: The source of the random test vectors. Without it they are a fixed draw.
        power_iterations: Extra passes, which help when the singular values fall slowly.

    Example:
        >>> _, values, _ = ej.randomized_svd(ej.Hankel(jnp.ones(9)), 2)
        >>> print(f"{values.max():.6f}")
        5.000000
    """
    columns = matrix.shape[1]
    if not 1 <= rank <= columns:
        raise ValueError(f"rank must be between 1 and {columns}, got {rank}.")
    samples = jnp.asarray(matrix.samples)
    samples = samples.astype(complex if jnp.iscomplexobj(samples) else float)
    matrix, size, basis = _sketched(samples, rank, key)
    for _ in range(power_iterations):
        basis = linalg.qr(matrix @ linalg.qr(matrix.adjoint_product(basis))[0])[0]
    # CUDA batches only small SVDs, so the tall matrix is made square first.
    right, square = linalg.qr(matrix.adjoint_product(basis))
    v, s, uh = linalg.svd(square)
    spoiled = jnp.where(jnp.isfinite(samples).all(), 1.0, jnp.nan)
    u = basis @ uh[:rank].conj().T
    return u * spoiled, s[:rank] * size * spoiled, (right @ v[:, :rank]).conj().T * spoiled


# Up to this many entries, the fixed draw is a constant, which compiles faster than a generator.
_CONSTANT_DRAW = 1 << 14


def _test_vectors(shape: tuple[int, int], key: PRNGKeyArray | None) -> ArrayLike:
    if key is None and shape[0] * shape[1] <= _CONSTANT_DRAW:
        return np.random.default_rng(0).standard_normal(shape)
    return jax.random.normal(jax.random.key(0) if key is None else key, shape)


def pencil(vectors: Inexact[Array, "rows rank"], count: Int[Array, ""]) -> Array:
    """The matrix whose eigenvalues are the nodes of Algorithm 1, from the first `count` left
    singular vectors. Its other rows and columns are zero."""
    vectors = jnp.where(jnp.arange(vectors.shape[1])[None] < count, finite_or_zero(vectors), 0)
    shifted, last = vectors[:-1].conj().T @ vectors[1:], vectors[-1]
    # The vectors are orthonormal, so the pseudoinverse differs from the adjoint by rank one.
    slack = jnp.maximum(1 - jnp.vdot(last, last).real, np.finfo(float).eps)
    return shifted + jnp.outer(last.conj(), last @ shifted) / slack
