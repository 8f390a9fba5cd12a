"""Three-point estimates, error bars, histograms, other libraries' laws, and intervals."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import expjax as ej

P = np.array([1e-4, 0.2, 0.6, 0.999])
NAMES = {**vars(ej), "np": np, "stats": stats}


@pytest.mark.parametrize(
    ("source", "exact"),
    [
        ("Triangular(1, mode=2, high=5)", stats.triang(0.25, 1, 4)),
        ("Triangular(-1, -1, 1)", stats.triang(0, -1, 2)),
        (
            "Histogram([-1, 1, 2, 4, 8], [3, 0, 6, 2])",
            stats.rv_histogram(([3, 0, 6, 2], [-1, 1, 2, 4, 8]), density=False),
        ),
        ("from_scipy(stats.skewnorm(4, 1, 2))", stats.skewnorm(4, 1, 2)),
        ("from_scipy(stats.beta(0.5, 2, loc=3))", stats.beta(0.5, 2, loc=3)),
        ("from_scipy(stats.gumbel_r())", stats.gumbel_r()),
        ("from_scipy(stats.genextreme(-0.1))", stats.genextreme(-0.1)),
        ("from_scipy(stats.Normal(mu=1e4, sigma=3))", stats.norm(1e4, 3)),
    ],
)
def test_against_scipy(source, exact):
    Z, x = eval(source, NAMES), exact.ppf(P)
    assert_allclose(Z.cdf(x), P, atol=1e-10)
    assert_allclose(Z.pdf(x), exact.pdf(x), rtol=1e-8)
    assert_allclose(Z.mean(), exact.mean(), rtol=1e-9)


def test_a_split_normal():
    Z = ej.SplitNormal(5, 1, 2)
    assert_allclose(Z.cdf(4.0), 2 / 3 * stats.norm.cdf(-1), rtol=1e-10)
    assert_allclose(Z.logsf(21.0), np.log(4 / 3) + stats.norm.logsf(8), rtol=1e-10)
    assert_allclose(Z.mean(), 5 + (2 / np.pi) ** 0.5, rtol=1e-10)


@pytest.mark.parametrize("bins", [pytest.param(n, marks=pytest.mark.slow) for n in (100, 1000)])
def test_many_bins_in_a_sum(bins):
    counts, edges = np.histogram(np.random.default_rng(0).gamma(3, 1, 5000), bins)
    Z = ej.Histogram((counts, edges)) + ej.Normal(0, 0.3)
    exact = -np.diff(stats.norm.cdf(2.0, edges, 0.3)) / np.diff(edges) @ counts / 5000
    assert_allclose(Z.pdf(2.0), exact, rtol=1e-9)


@pytest.mark.parametrize(
    ("mean", "numbers", "slopes"),
    [
        (lambda p: ej.Triangular(*p), [0.0, 0.0, 1.0], [1 / 3] * 3),
        (
            lambda p: ej.SplitNormal(*p),
            [0.0, 1.0, 1.0],
            [1, *(2 / np.pi) ** 0.5 * np.array([-1, 1])],
        ),
        (
            lambda p: ej.Histogram(p[:3], p[3:]),
            [0.0, 1, 3, 1, 1],
            [1 / 4, 1 / 2, 1 / 4, -3 / 8, 3 / 8],
        ),
    ],
)
@pytest.mark.slow
def test_derivatives_in_all_parameters(mean, numbers, slopes):
    found = jax.grad(lambda p: mean(p).expect(lambda x: x))(jnp.array(numbers))
    assert_allclose(found, slopes, atol=1e-7)


@pytest.mark.slow
def test_a_numpyro_law_keeps_its_derivatives():
    dist = pytest.importorskip("numpyro.distributions")
    slope = jax.grad(lambda a: ej.from_numpyro(dist.Kumaraswamy(a, 1.0)).mean())(2.0)
    assert_allclose(slope, 1 / 9, rtol=1e-7)
    for law in (dist.Poisson(1.0), dist.Dirichlet(np.ones(2))):
        with pytest.raises(ValueError, match=r"continuous|one number"):
            ej.from_numpyro(law)


def shortest(law, p):
    def imbalance(below):
        return np.diff(law.logpdf(law.ppf([below, below + p])))[0]

    below = optimize.brentq(imbalance, 1e-9, 1 - p - 1e-9, xtol=1e-16)
    return law.ppf([below, below + p])


def test_intervals():
    Z, exact = ej.Gamma(4.5, 1), stats.gamma(4.5)
    assert_allclose(Z.interval([0.5, 0.95]), exact.interval([0.5, 0.95]), rtol=1e-10)
    assert_allclose(Z.interval(0.95, shortest=True), shortest(exact, 0.95), rtol=1e-9)
    assert_allclose(ej.Exponential(1).interval(0.9, shortest=True), [0, np.log(10)], atol=1e-10)


@pytest.mark.slow
def test_the_derivative_of_a_shortest_interval():
    found = jax.jacfwd(lambda a: ej.Gamma(a, 1).interval(0.9, shortest=True))(3.0)
    above, below = (shortest(stats.gamma(3 + step), 0.9) for step in (1e-5, -1e-5))
    assert_allclose(found, (above - below) / 2e-5, rtol=1e-6)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("Triangular(0, 2, 1)", "low <= mode <= high"),
        ("Histogram([0, 2, 1], [1, 1])", "rising"),
        ("Histogram([0, 1, 2], [1, -1])", "non-negative"),
        ("Histogram([0, 1], [1, 1])", "one more edge"),
        ("Histogram(*np.histogram([1, 2, 3]))", r"Histogram\(np.histogram"),
        ("Histogram(np.arange(2000), np.ones(1999))", "1024 bins"),
        ("from_scipy(stats.poisson(3))", "continuous"),
        ("from_scipy(stats.multivariate_normal([0, 0]))", "multivariate"),
        ("from_scipy(stats.norm([0, 1]))", "shape"),
        ("Gamma(2, 1).interval(1.5)", "probability"),
    ],
)
def test_clear_errors(source, message):
    with pytest.raises(ValueError, match=message):
        eval(source, NAMES)
