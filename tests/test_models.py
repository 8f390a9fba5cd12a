"""Many terms, compound sums, mixtures, edges and risk measures."""

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import expjax as ej
from expjax._calculus import repetition

from . import reference as ref

P = np.array([1e-20, 1e-12, 1e-6, 0.01, 0.2, 0.4, 0.5, 0.7, 0.99])
KINK = "edge or a kink"


def assert_same_law(law, exact, atol=1e-9):
    for x in (exact.ppf(P), exact.isf(P)):
        assert_allclose(law.logpdf(x), exact.logpdf(x), rtol=0, atol=atol)
    assert_allclose(law.logsf(exact.isf(P)), np.log(P), rtol=0, atol=atol)
    assert_allclose([law.mean(), law.var()], exact.stats("mv"), rtol=1e-9)


def quad(function, low, high, *points):
    inside = [p for p in points if low < p < high] or None
    return integrate.quad(function, low, high, points=inside, epsabs=0, epsrel=1e-11, limit=200)[0]


def gamma_series(count, shape, t):
    """The log-density and the sf of a random sum of Gamma(shape, 1) terms."""
    n = np.arange(1, 40000)[:, None]
    logpdf = special.logsumexp(count.logpmf(n) + stats.gamma.logpdf(t, n * shape), axis=0)
    return logpdf, np.sum(count.pmf(n) * special.gammaincc(n * shape, t), axis=0)


@pytest.mark.parametrize(
    ("make", "count", "shape"),
    [
        (lambda x: ej.compound(ej.Poisson(0.01), x), stats.poisson(0.01), 2.0),
        (lambda x: ej.compound(ej.Poisson(3), x), stats.poisson(3), 0.3),
        (lambda x: ej.compound(ej.Poisson(1e4), x), stats.poisson(1e4), 1.5),
        (lambda x: ej.compound(ej.NegativeBinomial(10, 0.5), x), stats.nbinom(0.5, 1 / 21), 2.0),
        (lambda x: ej.compound(ej.NegativeBinomial(1e4, 50), x), stats.nbinom(50, 1 / 201), 0.8),
        (lambda x: ej.compound(ej.Binomial(25, 0.1), x), stats.binom(25, 0.1), 3.0),
        (lambda x: ej.Tweedie(2, 2**1.5, 1.5) / 2, stats.poisson(1), 1.0),
        (lambda x: ej.Tweedie(4, 1, 1.5) + ej.Tweedie(4, 1, 1.5), stats.poisson(8), 1.0),
    ],
)
def test_compound_sums_against_their_series(make, count, shape):
    law = make(ej.Gamma(shape, 1))
    t = law.isf(P * count.sf(0))
    logpdf, sf = gamma_series(count, shape, t)
    assert law.ok
    assert_allclose(law.logpdf(t), logpdf, rtol=0, atol=1e-8)
    assert_allclose(sf, P * count.sf(0), rtol=1e-8)
    assert_allclose([law.logcdf(0), law.log_prob(0)], count.logpmf(0), rtol=1e-10)
    variance = shape * count.mean() + shape**2 * count.var()
    assert_allclose([law.mean(), law.var()], [shape * count.mean(), variance], rtol=1e-9)
    assert law.ppf(count.pmf(0) / 2) == law.cdf(-1) == 0


@pytest.mark.parametrize("rate", ["0.2", "0.5", "2"])
def test_the_first_doublings_of_a_poisson_sum_keep_their_bound(rate):
    with mpmath.workdps(40):
        rate = mpmath.mpf(rate)
        some = rate / 2 ** len(repetition.MAKING_UP)
        for factor in repetition.MAKING_UP:
            some *= 2 + factor * some
        error = abs((1 + some) / mpmath.exp(rate) - 1)
        # The factors are rounded to float64.
        assert error < repetition.BLOCK_ERROR * rate**repetition.BLOCK_ORDER + 2e-17 * rate**2


def test_published_quantile_of_an_operational_loss():
    # From Shevchenko (2010), arXiv:1008.1108.
    assert abs(ej.compound(ej.Poisson(100), ej.LogNormal(0, 2)).ppf(0.999) - 5853.1) < 0.1


def test_published_quantiles_of_the_anderson_darling_law():
    # From Marsaglia and Marsaglia (2004). One Gamma matches two moments of the terms past 400.
    terms = [ej.ChiSquared(1) / (j * (j + 1)) for j in range(1, 401)]
    law = ej.sum_of([*terms, ej.Gamma(601.5, 601.5 * 401)])
    assert law.ok
    assert_allclose(law.ppf([0.9, 0.95, 0.99]), [1.9329578, 2.4923672, 3.8781250], atol=1e-6)


@pytest.mark.exhaustive
def test_arithmetic_carries_the_atom():
    claims, t = ej.Tweedie(1, 2, 1.5), np.array([0.5, 2.0, 9.0])
    none = np.exp(-1)

    def sf(x):
        return gamma_series(stats.poisson(1), 1.0, np.atleast_1d(x))[1]

    assert_allclose((claims * ej.Gamma(2, 1)).cdf(0), none, rtol=1e-12)
    assert (claims + ej.Gamma(2, 1)).cdf(0) == 0
    assert_allclose(ej.compound(ej.Poisson(2), claims).cdf(0), np.exp(2 * (none - 1)), rtol=1e-12)
    assert_allclose(ej.minimum(claims, ej.Exponential(1)).sf(t), sf(t) * np.exp(-t), rtol=1e-10)
    larger = ej.maximum(claims, claims)
    assert_allclose(larger.cdf([0, *t]), (1 - sf([0, *t])) ** 2, rtol=1e-10)
    # An exponential signal over 1 + interference: its sf is a Laplace transform.
    ratio = ej.Exponential(1) / (1 + claims)
    assert_allclose(ratio.sf(t), np.exp(-t - t / (1 + t)), rtol=1e-10)
    assert_allclose((claims + 1).ppf([0.1, none]), 1, rtol=1e-12)
    assert_allclose(
        claims.expect(lambda x: 2.0 ** (-x)), np.exp(1 / (1 + np.log(2)) - 1), rtol=1e-10
    )
    with pytest.raises(ValueError, match="atom at zero"):
        ej.Gamma(2, 1) / claims
    assert_allclose(ej.Mixture([0.5, 0.5], [claims, claims + 1]).cdf(1), (1 - sf(1) + none) / 2)


def test_mixture():
    mixture, t = (
        ej.Mixture([0.7, 0.3], [ej.Gamma(2, 1), ej.Gamma(90, 1)]),
        np.geomspace(0.1, 200, 9),
    )
    law = mixture + ej.Gamma(1, 1)
    assert_allclose(
        mixture.cdf(t), 0.7 * special.gammainc(2, t) + 0.3 * special.gammainc(90, t), rtol=1e-10
    )
    assert_allclose(
        law.pdf(t), 0.7 * stats.gamma.pdf(t, 3) + 0.3 * stats.gamma.pdf(t, 91), rtol=1e-9
    )
    assert_allclose(law.mean(), 29.4, rtol=1e-12)
    gapped = ej.Mixture([0.5, 0.5], [ej.Uniform(0, 1), ej.Uniform(2, 4)])
    assert_allclose(gapped.cdf([0.5, 1.5, 3]), [0.25, 0.5, 0.75], rtol=1e-10)
    assert_allclose(gapped.pdf([0.5, 1.5, 3]), [0.5, 0, 0.25], rtol=1e-12)


def test_minimum_and_maximum():
    assert_same_law(ej.minimum(ej.Exponential(1), ej.Exponential(2)), stats.expon(scale=1 / 3))
    law, t = ej.maximum(ej.Gamma(2, 1), ej.Lomax(3, 1)), np.geomspace(1e-5, 1e3, 9)
    assert_allclose(law.cdf(t), stats.gamma(2).cdf(t) * stats.lomax(3).cdf(t), rtol=1e-10)
    assert law.moment(3) == np.inf
    capped = ej.minimum(ej.Uniform(1, 3), ej.Exponential(1))
    assert capped.mode() == 0
    assert_allclose(ej.Mixture([0.5, 0.5], [ej.Beta(2, 1), ej.Uniform(0, 3)]).mode(), 1, rtol=1e-12)
    t = np.array([0.5, 1.5, 2.9, 3.5])
    assert_allclose(capped.sf(t), stats.uniform(1, 2).sf(t) * np.exp(-t), rtol=1e-9)


def test_edges_vanish_in_a_product_with_a_smooth_partner():
    assert_same_law(ej.Beta(0.4, 2.1) * ej.Gamma(2.5, 1), stats.gamma(0.4))
    assert_same_law(ej.Gamma(2, 1) * ej.Uniform(0, 1), stats.expon())
    assert_same_law(ej.Gamma(3.5, 1) / ej.Pareto(2.5, 1), stats.gamma(2.5))
    t = np.geomspace(1e-3, 30, 9)
    ratio = ej.Exponential(1) / (1 + ej.Gamma(2, 3))
    assert_allclose(ratio.sf(t), np.exp(-t) * (1 + t / 3) ** -2, rtol=1e-10)


@pytest.mark.parametrize(
    ("source", "cdf"),
    [
        ("Uniform(0, 1) + Gamma(0.5, 1)", lambda t: quad(stats.gamma(0.5).cdf, max(t - 1, 0), t)),
        ("Beta(0.5, 0.7) * Beta(1.2, 0.2)", stats.beta(0.5, 0.9).cdf),
        ("Uniform(0, 1) + Uniform(0, 3)", stats.trapezoid(0.25, 0.75, scale=4).cdf),
        ("sum_iid(Uniform(0, 1), 5)", stats.irwinhall(5).cdf),
        (
            "Uniform(1, 2) / Pareto(2, 1)",
            lambda t: quad(lambda x: min(t / x, 1) ** 2, 1, 2, t),
        ),
        (
            "compound(Poisson(2), Uniform(0, 1))",
            lambda t: (
                np.exp(-2)
                + sum(stats.poisson.pmf(n, 2) * stats.irwinhall.cdf(t, n) for n in range(1, 30))
            ),
        ),
    ],
)
def test_kinks_keep_their_probabilities_and_admit_the_miss(source, cdf):
    law = eval(source, vars(ej).copy())
    t = np.array([0.01, 0.5, 0.99, 1.0, 1.001, 1.5, 2.0, 3.2, 4.5])
    assert not law.ok and law.table_ok
    with pytest.warns(ej.AccuracyWarning, match=KINK):
        ej.terms_pdf(law, 1.0)
    assert_allclose(law.cdf(t), [cdf(x) for x in t], rtol=0, atol=1e-8)


def test_risk_measures():
    law, exact = ej.Gamma(2, 1) / ej.Gamma(3, 1), stats.betaprime(2, 3)
    levels, p = np.array([0.0, 0.5, 30.0]), np.array([0.0, 0.9, 0.999])

    def excess(level):
        return quad(exact.sf, level, np.inf)

    premiums = np.array([excess(level) for level in levels])
    assert_allclose(law.stop_loss(levels), premiums, rtol=1e-9)
    assert_allclose(law.limited_mean(levels), 1 - premiums, rtol=1e-9, atol=1e-11)
    shortfall = [q + excess(q) / exact.sf(q) for q in exact.ppf(p)]
    assert_allclose(law.tail_value_at_risk(p), shortfall, rtol=1e-9)
    assert_allclose([law.mode(), law.entropy()], [0.25, exact.entropy()], rtol=1e-9)
    assert_allclose(law.hazard(2.0), exact.pdf(2) / exact.sf(2), rtol=1e-10)
    heavy = ej.Gamma(2, 1) / ej.Gamma(0.8, 1)
    assert (heavy.tail_value_at_risk(p) == np.inf).all()


def test_probability_greater():
    assert_allclose(ej.probability_greater(ej.Gamma(2, 1), ej.Gamma(3, 1)), 5 / 16, rtol=1e-10)
    tiny = ej.probability_greater(ej.Gamma(1, 1), ej.Gamma(60, 1))
    assert_allclose(tiny, 2.0**-60, rtol=1e-8)


def test_the_reference_rule_reproduces_a_closed_form():
    t = np.array([1e-3, 2.0, 60.0])
    logpdf, cdf, sf = ref.combined("+", ref.gamma(0.3), ref.gamma(2), t)
    exact = stats.gamma(2.3)
    assert_allclose(
        [np.exp(logpdf), cdf, sf], [exact.pdf(t), exact.cdf(t), exact.sf(t)], rtol=1e-12
    )
