"""Sums and products of many terms."""

import jax
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import expjax as ej

from .test_models import assert_same_law


def test_identical_terms():
    assert_same_law(ej.sum_iid(ej.Gamma(0.3, 2), 1001), stats.gamma(300.3, scale=0.5))
    assert_same_law(ej.product_iid(ej.LogNormal(0, 0.1), 49), stats.lognorm(0.7))
    assert_same_law(ej.sum_iid(ej.Gamma(3, 1), 1), stats.gamma(3))


def test_lists_and_array_parameters():
    shapes = np.linspace(0.2, 3, 30)
    assert_same_law(ej.sum_of(ej.Gamma(shapes, 1)), stats.gamma(shapes.sum()))
    assert_same_law(ej.sum_of(ej.GeneralizedGamma(shapes, 1)), stats.gamma(shapes.sum()))
    mixed = [ej.Gamma(2, 1), ej.ChiSquared(3) / 2, ej.Weibull(1), *[ej.Exponential(1)] * 500]
    assert_same_law(ej.sum_of([*mixed, *[ej.Weibull(1) * 1] * 10]), stats.gamma(514.5))
    assert_same_law(sum([ej.Gamma(1, 1), ej.Gamma(2, 1), ej.Gamma(3, 1)]), stats.gamma(6))
    assert_same_law(ej.product_of([ej.LogNormal(0, 0.3), ej.LogNormal(0, 0.4)]), stats.lognorm(0.5))
    results = [ej.Gamma(k, 1) + ej.Gamma(1, 1) for k in (1, 2, 3)]
    assert_same_law(ej.sum_of(results), stats.gamma(9))


@pytest.mark.parametrize("total", [0.1, 3.0, 1e3, 1e5])
@pytest.mark.parametrize("unit", [1e-100, 1e100])
def test_gamma_terms_of_any_shape_and_unit(total, unit):
    law, x = (
        ej.sum_of(ej.Gamma(total * np.array([0.1, 0.2, 0.7]), 1 / unit)),
        stats.gamma(total).isf([1e-20, 0.01, 0.9]),
    )
    with mpmath.workdps(30):
        exact = [
            float((total - 1) * mpmath.log(t) - t - mpmath.loggamma(total))
            for t in map(mpmath.mpf, x)
        ]
    assert law.table_ok
    assert_allclose(law.logpdf(unit * x) + np.log(unit), exact, rtol=0, atol=1e-8)
    assert_allclose(law.mean(), total * unit, rtol=1e-12)


def log_sf_of_exponentials(scales, x):
    with mpmath.workdps(400):
        s = [mpmath.mpf(float(scale)) for scale in scales]
        factors = [mpmath.fprod(a / (a - b) for b in s if b != a) for a in s]
        return [
            float(mpmath.log(sum(c * mpmath.exp(-t / a) for c, a in zip(factors, s, strict=True))))
            for t in x
        ]


@pytest.mark.parametrize("seed", range(4))
def test_random_weights_over_many_decades(seed):
    rng = np.random.default_rng(seed)
    scales = 10 ** rng.uniform(-rng.choice([1e-7, 1, 4, 12]), 0, 24)
    law = ej.sum_of(scales / 2 * ej.ChiSquared(2), tail=1e-300)
    x = np.append(law.ppf([1e-8, 0.3]), law.isf([0.1, 1e-20, 1e-300]))
    assert_allclose(law.logsf(x), log_sf_of_exponentials(scales, x), rtol=1e-10, atol=1e-13)


def test_noncentral_terms():
    law = ej.sum_of(
        [ej.NoncentralChiSquared(1, 30), ej.NoncentralChiSquared(0.5, 2), ej.ChiSquared(3)]
    )
    exact, x = stats.ncx2(4.5, 32), np.array([0.01, 10, 36, 150])
    assert_allclose([law.cdf(x), law.sf(x)], [exact.cdf(x), exact.sf(x)], rtol=1e-10)
    assert_allclose([law.mean(), law.var(), law.skewness()], exact.stats("mvs"), rtol=1e-10)


def test_gradients_in_the_weights_even_at_zero():
    weights, x = np.array([1.0, 1.0, 1.0, 0.0]), 5.0
    slopes = jax.grad(lambda w: ej.sum_of(w * ej.Exponential(1)).sf(x))(weights)
    # A larger weight adds a term of its own scale to the sum, and one of 0 only shifts it.
    assert_allclose(slopes, stats.gamma.pdf(x, [4, 4, 4, 3]), rtol=1e-8)


@pytest.mark.parametrize("family", [ej.Exponential, ej.Weibull])
def test_weights_of_zero_drop_out(family):
    weights = np.array([[0, 1, 0, 1], [1, 1, 1, 0], [0, 0, 0, 0], [1, -1, 1, np.nan]])

    def cdf(w):
        return ej.sum_of(w * family(1)).cdf(2.0)

    assert_allclose(cdf(weights[:2].T), special.gammainc([2, 3], 2), rtol=1e-11)
    assert_allclose(
        jax.jit(jax.vmap(cdf))(weights), special.gammainc([2, 3, np.nan, np.nan], 2), rtol=1e-11
    )
    with pytest.raises(ValueError, match="not all have the weight 0"):
        cdf(weights[2])


def test_a_zero_weight_in_a_list_and_alone():
    result = ej.Gamma(1, 1) + ej.Gamma(1, 1)
    assert_allclose(
        ej.sum_of([0 * result, ej.LogNormal(0, 1), 0 * ej.Uniform()]).median(), 1, rtol=1e-12
    )
    with pytest.raises(ValueError, match="Only sum_of"):
        (0 * result).cdf(1.0)


def test_too_many_terms_are_refused_at_once():
    with pytest.raises(ValueError, match="100000 different terms at most"):
        ej.sum_of(ej.LogNormal(np.zeros(100_001), 1))
