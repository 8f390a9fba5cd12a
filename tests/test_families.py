"""Every family against SciPy. A new family is one row here."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import expjax as ej

FAMILIES = {
    "Gamma(2.5, 3)": stats.gamma(2.5, scale=1 / 3),
    "Gamma(0.1, 1e6)": stats.gamma(0.1, scale=1e-6),
    "Gamma(5000, 2)": stats.gamma(5000, scale=0.5),
    "Exponential(4)": stats.expon(scale=0.25),
    "ChiSquared(3)": stats.chi2(3),
    "Nakagami(1.5, 4)": stats.nakagami(1.5, scale=2),
    "Weibull(1.7, 3)": stats.weibull_min(1.7, scale=3),
    "Lomax(5.5, 2)": stats.lomax(5.5, scale=2),
    "HalfCauchy(3)": stats.halfcauchy(scale=3),
    "LogNormal(1, 0.4)": stats.lognorm(0.4, scale=np.e),
    "InverseGamma(6, 2)": stats.invgamma(6, scale=2),
    "GeneralizedGamma(2, 1.5, 3)": stats.gengamma(2, 1.5, scale=3),
    "GeneralizedGamma(4, -2, 3)": stats.gengamma(4, -2, scale=3),
    "Rayleigh(2)": stats.rayleigh(scale=2),
    "HalfNormal(2)": stats.halfnorm(scale=2),
    "Rice(3, 2)": stats.rice(1.5, scale=2),
    "Rice(0, 2)": stats.rayleigh(scale=2),
    "InverseGaussian(2, 5)": stats.invgauss(0.4, scale=5),
    "LogLogistic(6, 2)": stats.fisk(6, scale=2),
    "NoncentralChiSquared(3, 700)": stats.ncx2(3, 700),
    "Beta(2, 0.7)": stats.beta(2, 0.7),
    "Uniform(1, 3)": stats.uniform(1, 2),
    "Pareto(5.5, 2)": stats.pareto(5.5, scale=2),
    "LogUniform(0.01, 300)": stats.loguniform(0.01, 300),
    "PERT(1, mode=2, high=5)": stats.beta(2, 4, 1, 4),
    "PERT(0, 0, 5)": stats.beta(1, 5, 0, 5),
    "GeneralizedPareto(0.2, 3)": stats.genpareto(0.2, scale=3),
    "GeneralizedPareto(0, 3)": stats.expon(scale=3),
    "GeneralizedPareto(-2e-5, 3)": stats.genpareto(-2e-5, scale=3),
    "GeneralizedPareto(-0.7, 3)": stats.genpareto(-0.7, scale=3),
    "3 * Gamma(2, 1) + 1": stats.gamma(2, loc=1, scale=3),
    "2 / Gamma(6, 1)": stats.invgamma(6, scale=2),
    "Exponential(1) ** 0.25": stats.weibull_min(4),
    "Uniform(0, 1) ** 0.5": stats.beta(2, 1),
    "2 * Uniform(0, 1) ** -0.2": stats.pareto(5, scale=2),
    "Pareto(11, 2) ** 2": stats.pareto(5.5, scale=4),
}
P = np.array([1e-4, 0.01, 0.2, 0.4, 0.5, 0.6, 0.8, 0.99, 0.9999])


@pytest.mark.parametrize("source", FAMILIES)
def test_family_matches_scipy(source):
    law, exact = eval(source, vars(ej).copy()), FAMILIES[source]
    x = exact.ppf(P)
    assert law.ok
    assert_allclose(law.logpdf(x), exact.logpdf(x), rtol=0, atol=1e-9)
    assert_allclose(law.cdf(x), exact.cdf(x), rtol=1e-9)
    assert_allclose(law.sf(x), exact.sf(x), rtol=1e-9)
    assert_allclose(law.ppf(P), x, rtol=1e-9)
    assert_allclose([law.mean(), law.var()], exact.stats("mv"), rtol=1e-9)


@pytest.mark.parametrize(
    "source", ["Gamma(2.5, 3)", "Gamma(5000, 2)", "Lomax(5.5, 2)", "Beta(2, 0.7)"]
)
def test_shape_summaries_match_scipy(source):
    law, exact = eval(source, vars(ej).copy()), FAMILIES[source]
    assert_allclose([law.skewness(), law.kurtosis()], exact.stats("sk"), rtol=1e-7)
    assert_allclose([law.entropy(), law.median()], [exact.entropy(), exact.median()], rtol=1e-9)


@pytest.mark.quick
def test_tails_of_a_formula_stay_exact_beyond_the_table():
    law, x = ej.Exponential(2), np.array([10.0, 100.0, 1e4, 1e12])
    assert_allclose(law.logsf(x), -2 * x, rtol=1e-10)
    p = np.array([1e-20, 1e-35, 1e-100, 1e-300])
    assert_allclose(law.isf(p), -np.log(p) / 2, rtol=1e-9)
    assert_allclose(law.ppf(p), p / 2, rtol=1e-8)
    assert_allclose(law.hazard(x[:3]), 2, rtol=1e-8)


@pytest.mark.parametrize(
    ("law", "x", "density"),
    [
        (ej.Gamma(0.5, 1), 0, np.inf),
        (ej.Gamma(1, 3), 0, 3),
        (ej.Gamma(2, 1), 0, 0),
        (ej.HalfCauchy(1), 0, 2 / np.pi),
        (ej.Uniform(1, 3), 1, 0.5),
        (ej.Uniform(1, 3), 3, 0.5),
        (ej.Beta(2, 0.7), 1, np.inf),
        (ej.Pareto(3, 2), 2, 1.5),
        (ej.Pareto(3, 2), 1.9, 0),
    ],
)
def test_density_at_an_edge(law, x, density):
    assert_allclose(law.pdf(x), density, rtol=1e-12)


@pytest.mark.parametrize(
    ("law", "mode"),
    [(ej.Gamma(3, 2), 1), (ej.Gamma(1, 2), 0), (ej.Beta(2, 3), 1 / 3), (ej.Beta(2, 0.7), 1)],
)
def test_mode(law, mode):
    assert_allclose(law.mode(), mode, rtol=1e-10)


def test_samples_follow_the_law():
    draws = (ej.Gamma(2, 3) + ej.Gamma(1.5, 3)).sample(jax.random.key(0), (100, 200))
    assert draws.shape == (100, 200)
    assert stats.kstest(draws.ravel(), stats.gamma(3.5, scale=1 / 3).cdf).pvalue > 0.01
