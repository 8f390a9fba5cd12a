"""Dependent models beside OpenTURNS and NumPy: `python -m benchmarks.dependence PYTHON_WITH_IT`."""

import sys
from pathlib import Path

import numpy as np
from scipy import integrate, special, stats

import expjax as ej

from .measure import in_turns, serving, table, turn

SIDE = Path(__file__).with_name("specialists_side.py")
DRAWS = 1_000_000
rng = np.random.default_rng(0)


def lognormal_sum_cdf(x, means, width, correlation):
    """By quadrature over the first normal score."""

    def given_score(s, x):
        rest = np.log(x - np.exp(means[0] + width * s)) - means[1] - correlation * width * s
        return stats.norm.pdf(s) * special.ndtr(rest / (width * (1 - correlation**2) ** 0.5))

    tops = (np.log(x) - means[0]) / width
    pairs = zip(x, tops, strict=True)
    return [integrate.quad(given_score, -12, top, (at,), epsabs=1e-14)[0] for at, top in pairs]


def lognormal_sum_draws(means, width, correlation):
    a, b = rng.standard_normal((2, DRAWS))
    b = correlation * a + (1 - correlation**2) ** 0.5 * b
    return np.exp(means[0] + width * a) + np.exp(means[1] + width * b)


def shares():
    x = rng.standard_gamma(2, DRAWS)
    return x / (x + rng.standard_gamma(3.5, DRAWS))


# For each: the points, their exact cdf, the model, and its draws.
MODELS = {
    "A random parameter": (
        x := np.array([-30.0, -2.0, 0.5, 4.0]),
        stats.t.cdf(x, 5),
        lambda: ej.given(ej.Gamma(2.5, 2.5), lambda w: ej.Normal(0, w**-0.5)),
        lambda: rng.standard_normal(DRAWS) / np.sqrt(rng.standard_gamma(2.5, DRAWS) / 2.5),
    ),
    "A shared variable": (
        x := np.array([0.01, 0.2, 0.5, 0.95]),
        stats.beta.cdf(x, 2, 3.5),
        lambda: ej.given(ej.Gamma(2, 1), lambda x: x / (x + ej.Gamma(3.5, 1))),
        shares,
    ),
    "A common factor": (
        x := np.array([1.2, 3.0, 6.0, 12.0]),
        lognormal_sum_cdf(x, (0, 1), 0.5, 0.36),
        lambda: ej.given(
            ej.Normal(0, 1), lambda z: ej.LogNormal(0.3 * z, 0.4) + ej.LogNormal(1 + 0.3 * z, 0.4)
        ),
        lambda: lognormal_sum_draws((0, 1), 0.5, 0.36),
    ),
}


def simulated(draw, x):
    draws = draw()
    return np.array([np.count_nonzero(draws <= at) for at in x]) / DRAWS


def cells(seconds, found, exact):
    return f"{1e3 * seconds:.0f}", f"{np.abs(np.subtract(found, exact)).max():.0e}"


def with_given(ask):
    for name, (x, exact, model, draw) in MODELS.items():
        works = (lambda x=x, model=model: model().cdf(x)), lambda x=x, draw=draw: simulated(draw, x)
        product = turn(lambda x=x: (ej.Gamma(2, 2) * ej.Gamma(3, 2)).cdf(x))
        own, numpy, plain = in_turns(*map(turn, works), product)
        peer = ask("conditional_cdf", name, x)
        yield (
            name,
            *cells(own, works[0](), exact),
            f"{own / plain:.0f}",
            *cells(peer["seconds"], peer["answers"], exact),
            *cells(numpy, works[1](), exact),
        )


def with_correlation():
    x, pair = np.array([0.3, 4.0, 30.0, 150.0]), (ej.LogNormal(0, 1.4), ej.LogNormal(1, 1.4))
    works = {
        "Independent": (0.0, lambda: ej.add(*pair).cdf(x)),
        "`correlation=0.5`": (0.5, lambda: ej.add(*pair, correlation=0.5).cdf(x)),
        "NumPy, 1e6 draws": (
            0.5,
            lambda: simulated(lambda: lognormal_sum_draws((0, 1), 1.4, 0.5), x),
        ),
    }
    times = in_turns(*(turn(work) for _, work in works.values()))
    for seconds, (name, (correlation, work)) in zip(times, works.items(), strict=True):
        exact = lognormal_sum_cdf(x, (0, 1), 1.4, correlation)
        yield name, *cells(seconds, work(), exact), f"{seconds / times[0]:.1f}"


if __name__ == "__main__":
    with serving(sys.argv[1], SIDE) as ask:
        header = ["Model", "ms", "Error", "Plain products", "OpenTURNS, ms", "Error"]
        table([*header, "NumPy, ms", "Error"], with_given(ask))
    table(["A sum of lognormals", "ms", "Error", "Times the first"], with_correlation())
