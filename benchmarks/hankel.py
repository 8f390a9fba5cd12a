"""The cost of `fit_exponentials` in the number of samples: `python -m benchmarks.hankel`."""

import jax
import jax.numpy as jnp
import numpy as np

import expjax as ej

from .measure import describe_device, megabytes, table, warm

RANK = 16


def signal(size):
    x = np.linspace(0, 6, size)
    return jnp.asarray(2 * np.exp(-x * x)), x[1]


def scaling():
    fit = jax.jit(
        lambda samples, step: ej.fit_exponentials(samples, step, tol=1e-11, max_terms=RANK)
    )
    for size in (2_001, 20_001, 200_001):
        args = signal(size)
        compiled = fit.lower(*args).compile()
        seconds, memory = warm(compiled, *args), megabytes(compiled)
        figures = (
            f"{1e3 * seconds:.1f}",
            f"{1e6 * seconds / size:.1f}",
            f"{1e6 * memory / size:.0f}",
        )
        yield f"{size:,}", *figures, f"{compiled(*args).error:.0e}"


def main():
    describe_device()
    table(["Samples", "ms", "µs a sample", "Bytes a sample", "Error"], scaling())
    matrix = ej.Hankel(signal(4001)[0])
    fast, dense = (
        warm(ej.randomized_svd, matrix, RANK),
        warm(jax.jit(jnp.linalg.svd), matrix.dense()),
    )
    print(f"\nN = 2,000: randomized {1e3 * fast:.1f} ms, dense {dense:.1f} s: {dense / fast:.0f}x")


if __name__ == "__main__":
    main()
