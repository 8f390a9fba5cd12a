"""Truncation, limits, ranks and laws with many peaks."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special, stats

import expjax as ej


def test_truncation_far_out_in_a_tail():
    x = np.array([300.001, 301.0, 340.0])
    exact = np.log((1 + x) / 301) + 300 - x
    assert_allclose(ej.truncate(ej.Gamma(2, 1), low=300).logsf(x), exact, atol=1e-9)


def test_truncation_removes_an_atom_at_zero():
    Z = ej.truncate(ej.Mixture([0.3, 0.7], [0.0, ej.Exponential(2)]), low=0)
    assert_allclose(Z.cdf([0.0, 1.0]), [0, 1 - np.exp(-2)], atol=1e-12)


@pytest.mark.parametrize("bounds", [(2, 1), (3, 4)])
def test_an_empty_range_is_refused(bounds):
    with pytest.raises(ValueError, match="range is empty"):
        ej.truncate(ej.Uniform(0, 1), *bounds)


def test_a_layer_and_its_sensitivities():
    def layer(p):
        return ej.clip(ej.Exponential(p[0]), p[1], p[1] + p[2]) - p[1]

    def exact(p):
        return jnp.exp(-p[0] * p[1]) * -jnp.expm1(-p[0] * p[2]) / p[0]

    p = np.array([0.5, 1.0, 2.0])
    assert_allclose(np.exp(layer(p).log_prob([0, 2])), [1 - np.exp(-0.5), np.exp(-1.5)])
    assert_allclose(jax.grad(lambda p: layer(p).mean())(p), jax.grad(exact)(p), rtol=1e-8)


def test_one_less_a_beta_variable_is_non_negative():
    Z = (1 - ej.Beta(3, 2)) * ej.Gamma(5, 1)
    assert isinstance(Z, ej.ExpSum)
    assert_allclose(Z.pdf(1.5), stats.gamma.pdf(1.5, 2), rtol=1e-10)


@pytest.mark.slow
def test_a_compound_sum_of_limited_claims():
    # Below the limit no claim was capped, so the law is that of unlimited ones.
    Z, x, n = ej.compound(ej.Poisson(2), ej.minimum(ej.Exponential(1), 3.0)), 2.5, np.arange(1, 60)
    assert_allclose(Z.cdf(x), np.exp(-2) + stats.poisson.pmf(n, 2) @ special.gammainc(n, x), 1e-9)
    assert_allclose(Z.log_prob(6.0), stats.poisson.logpmf(2, 2) - 6, rtol=1e-9)


@pytest.mark.exhaustive
def test_many_peaks():
    x, n = np.array([395.0, 1000.0, 2010.0, 4000.0]), np.arange(1, 60)[:, None]
    exact = np.exp(-5) + (stats.poisson.pmf(n, 5) * special.gammainc(400 * n, x)).sum(axis=0)
    assert_allclose(ej.compound(ej.Poisson(5), ej.Gamma(400, 1)).cdf(x), exact, atol=1e-9)
    Z = jax.jit(lambda shape: ej.compound(ej.Poisson(5), ej.Gamma(shape, 1), tail=1e-31))(400.0)
    assert Z.table_ok
    assert_allclose(Z.cdf(x), exact, atol=1e-9)


def test_a_mixture_of_200_components():
    places, x = np.linspace(0, 5, 200), np.array([1.5, 20.0, 140.0])
    Z = ej.Mixture(np.full(200, 0.005), [ej.LogNormal(place, 0.01) for place in places])
    assert_allclose(Z.cdf(x), stats.norm.cdf(np.log(x)[:, None], places, 0.01).mean(1), atol=1e-9)


@pytest.mark.parametrize(("k", "n"), [(1, 7), (3, 10), (500_000, 10**6), (10**6, 10**6)])
def test_order_statistics(k, n):
    p, Z = np.array([1e-12, 0.3, 0.9]), ej.order_statistic(ej.Exponential(1), k, n)
    assert_allclose(Z.sf(-np.log(stats.beta.ppf(p, n + 1 - k, k))), p, rtol=1e-6)


@pytest.mark.exhaustive
def test_daily_counts_that_were_seen_only_up_to_day_10():
    rng = np.random.default_rng(0)
    delays = rng.lognormal(1.8, 0.6, 2000) + rng.uniform(size=2000)
    days = np.arange(10.0)
    counts = np.histogram(delays, np.arange(11))[0]

    def loss(p):
        cdf = stats.lognorm(p[1], scale=np.exp(p[0])).cdf
        below = np.array([0.0] + [integrate.fixed_quad(cdf, d, d + 1, n=40)[0] for d in days])
        return -counts @ np.log(np.diff(below) / below[-1])

    exact = optimize.minimize(loss, [1.5, 0.5], method="Nelder-Mead", tol=1e-9)
    result = ej.fit(
        lambda p: ej.LogNormal(*p) + ej.Uniform(0, 1),
        (1.5, 0.5),
        days,
        upper=days + 1,
        weights=counts,
        truncated=(None, 10),
        positive=(False, True),
    )
    assert_allclose(result.params, exact.x, rtol=1e-5)
    assert_allclose(result.log_likelihood, -exact.fun, rtol=1e-10)
