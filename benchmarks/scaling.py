"""Long sums: `python -m benchmarks.scaling PYTHON_WITH_GX2 PYTHON_WITH_AGGREGATE`."""

import sys
from functools import partial
from pathlib import Path

import jax
import mpmath
import numpy as np
from scipy import stats

import expjax as ej

from .measure import in_turns, serving, table, turn, warm

SIDE = Path(__file__).with_name("specialists_side.py")
WEIGHTS = np.logspace(0, -12, 300)
# Shevchenko (2010), arXiv:1008.1108, to the five digits that it gives.
LOSS_QUANTILE = 5853.1


def tail(weights, x):
    return ej.sum_of(weights * ej.ChiSquared(1)).sf(x)


def exact_tail(x):
    def transform(s):
        return (1 - mpmath.fprod((1 + 2 * w * s) ** -0.5 for w in WEIGHTS.tolist())) / s

    with mpmath.workdps(60):
        return float(mpmath.invertlaplace(transform, x, method="talbot"))


def capped_quantile(step=0.5, size=2**22):
    """By a fine lattice and its Fourier transform, which is good to about 1e-9 here."""
    bounds = np.arange(step / 2, 5e4, step)
    masses = np.diff(stats.lognorm.cdf(bounds, 1.2, scale=np.exp(8.5)), prepend=0, append=1)
    total = np.fft.irfft(np.exp(50 * (np.fft.rfft(masses, size) - 1)))
    return np.interp(0.999, np.cumsum(total), step * (np.arange(size) + 0.5))


def growth():
    for count in (100, 1000, 10_000):
        weights = np.logspace(0, -12, count)
        x = weights.sum() + 5 * np.linalg.norm(weights)
        seconds = [warm(work, weights, x) for work in (tail, jax.grad(tail))]
        yield f"{count:,}", *(f"{1e3 * s:.0f}" for s in seconds), f"{1e6 * seconds[1] / count:.0f}"


def specialists(with_gx2, with_aggregate):
    def row(work, peer, python, request, own, exact):
        with serving(python, SIDE) as ask:
            errors = [f"{abs(got / exact - 1):.0e}" for got in (own(), ask(*request)["answer"])]
            ours, theirs = 1e3 * in_turns(turn(own), lambda: ask(*request)["seconds"])
        return work, f"{ours:.0f}", errors[0], peer, f"{theirs:.0f}", errors[1]

    for x in (30.0, 110.0):
        exact, request = exact_tail(x), ["chi_squares", WEIGHTS.tolist(), x]
        work = f"300 chi-squares, a tail of {exact:.0e}"
        yield row(work, "gx2", with_gx2, request, lambda x=x: tail(WEIGHTS, x), exact)

    def quantile(rate):
        return ej.compound(ej.Poisson(rate), ej.LogNormal(0, 2)).ppf(0.999)

    ways = {
        "0.999 quantile of 100 lognormal claims": quantile,
        "The same under `jit`": jax.jit(quantile),
    }
    for work, own in ways.items():
        request = ["loss_quantile"]
        yield row(work, "aggregate", with_aggregate, request, partial(own, 100.0), LOSS_QUANTILE)

    def capped():
        return ej.compound(ej.Poisson(50), ej.minimum(ej.LogNormal(8.5, 1.2), 5e4)).ppf(0.999)

    work = "0.999 quantile of 50 limited claims"
    yield row(work, "aggregate", with_aggregate, ["capped_quantile"], capped, capped_quantile())


if __name__ == "__main__":
    table(["Chi-square terms", "Eager, ms", "Its gradient, ms", "µs a term"], growth())
    table(["Work", "ms", "Error", "Peer", "Its ms", "Its error"], specialists(*sys.argv[1:]))
