"""State spaces beside Erlang chains, and a queue beside a simulation."""

import time

import numpy as np
from scipy import linalg, optimize, stats

import expjax as ej

from .measure import table, warm

DELAYS = {
    "Gamma(2.5, 1)": stats.gamma(2.5),
    "LogNormal(0, 0.5)": stats.lognorm(0.5),
    "Weibull(3, 1)": stats.weibull_min(3),
}
CUSTOMERS, LOAD = 10_000_000, 0.9


def states():
    for source, exact in DELAYS.items():
        x = exact.ppf(np.linspace(0.001, 0.999, 99))
        stages = round(exact.mean() ** 2 / exact.var())
        chain = stats.erlang(stages, scale=exact.mean() / stages)
        cells = [f"{stages}: {np.abs(chain.cdf(x) - exact.cdf(x)).max():.0e}"]
        for tol in (1e-3, 1e-6, 1e-10):
            A, b, c = map(np.asarray, ej.state_space(eval(source, vars(ej).copy()), tol=tol))
            cdf = [c @ np.linalg.solve(A, linalg.expm(A * t) @ b - b) for t in x]
            cells.append(f"{len(b)}: {np.abs(cdf - exact.cdf(x)).max():.0e}")
        yield f"`{source}`", *cells


def queue():
    # With exponential service, the wait is exponential but for its atom.
    busy = optimize.brentq(lambda z: (1 + (1 - z) / LOAD / 2.5) ** -2.5 - z, 0, 0.999, xtol=1e-15)
    x = np.array([0.0, 5.0, 20.0])
    exact = busy * np.exp(-(1 - busy) / LOAD * x)

    def survival():
        return ej.waiting_time(ej.Gamma(2.5, 2.5), ej.Exponential(1 / LOAD)).sf(x)

    yield "`waiting_time`", f"{1e3 * warm(survival):.0f}", f"{np.abs(survival() - exact).max():.0e}"
    rng, start = np.random.default_rng(0), time.perf_counter()
    walk = np.cumsum(rng.exponential(LOAD, CUSTOMERS) - rng.gamma(2.5, 0.4, CUSTOMERS))
    waits = walk - np.minimum.accumulate(np.minimum(walk, 0))
    error = np.abs([np.mean(waits > level) for level in x] - exact).max()
    yield (
        "Simulation of 1e7 customers",
        f"{1e3 * (time.perf_counter() - start):.0f}",
        f"{error:.0e}",
    )


if __name__ == "__main__":
    table(["Delay", "Erlang chain", "`tol=1e-3`", "`tol=1e-6`", "`tol=1e-10`"], states())
    table(["A queue at a load of 0.9", "ms", "Error of `sf`"], queue())
