"""Break points anywhere: singular ones, and atoms within rounding."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import expjax as ej


@pytest.mark.parametrize(
    ("source", "exact"),
    [
        ("(Beta(0.5, 0.5) + Beta(0.5, 0.5)).pdf(0.5)", 2 * special.ellipk(0.75) / np.pi**2),
        ("(1 + Normal(0, 1) * Normal(0, 1)).pdf(1 + 2**-40)", special.k0(2.0**-40) / np.pi),
        ("(Uniform(-1, 1) * Uniform(-1, 1)).pdf(1e-20)", 20 * np.log(10) / 2),
        ("(Laplace(0, 1) * Uniform(1, 2)).pdf(0.0)", np.log(2) / 2),
        ("(Normal(-1e5, 1) * Laplace(0, 1)).pdf(1e-20)", 0.5e-5),
        ("(Exponential(1) * Laplace(0, 1)).pdf(-1e-20)", special.k0(2e-10)),
        (
            "(Mixture([0.5, 0.5], [Exponential(1), Normal(1, 0.5)]) * Uniform(1, 2)).pdf(1e-14)",
            np.log(2) * (1 + stats.norm.pdf(0, 1, 0.5)) / 2,
        ),
        (
            "approximate(1 / Laplace(1e-9, 1)).sf(2.0)",
            np.diff(stats.laplace.cdf([0, 0.5], 1e-9))[0],
        ),
        ("abs(Histogram([-1, 0, 1, 2], [1, 2, 4])).pdf(0.0)", 3 / 7),
        (
            "Mixture([0.2, 0.8], [Normal(-1, 0.5), Laplace(2, 1)]).laplace(0.1)",
            0.2 * np.exp(0.10125) + 0.8 * np.exp(-0.2) / 0.99,
        ),
        ("truncate(Gamma(2, 1) - 0, low=300).sf(301.0)", 302 / 301 / np.e),
        (
            "maximum(maximum(Exponential(1), Normal(0, 1)), Gamma(2, 1)).cdf(1.0)",
            stats.expon.cdf(1) * stats.norm.cdf(1) * stats.gamma.cdf(1, 2),
        ),
        ("order_statistic(StudentT(3, 0, 1), 1, 1).logsf(1e6)", stats.t.logsf(1e6, 3)),
        ("order_statistic(Cauchy(0, 1), 3, 10).cdf(0.0)", special.betainc(3, 8, 0.5)),
        (
            "Mixture([0.5, 0.5], [Histogram([0, 2], [1]), Histogram([0, 1, 2], [3, 1])]).sf(1)",
            3 / 8,
        ),
        ("sum_of([Histogram([0, 2], [1]), Histogram([0, 1, 2], [3, 1])]).mean()", 1.75),
        ("Mixture([0.5, 0.5], [-1.0, Exponential(0.5)]).mean()", 0.5),
        ("Mixture([0.5, 0.5], [2 - Gamma(0.5, 1), Histogram([0, 1, 3], [3, 1])]).mode()", 2),
        ("(clip(Exponential(1), None, 3) / 10).cdf(0.3)", 1),
        ("maximum(Normal(1e8, 1), Normal(1e8, 1)).var()", 1 - 1 / np.pi),
    ],
)
def test_a_closed_form(source, exact):
    assert_allclose(eval(source, vars(ej).copy()), exact, rtol=1e-8)


@pytest.mark.parametrize(
    ("source", "exact"),
    [
        ("(Normal(10, 0.1) * Gamma(0.5, 1)).mean()", 5),
        ("(Normal(10, 0.1) * Gamma(0.5, 1)).var()", 100.01 * 0.75 - 25),
        ("(3 - Normal(10, 0.1) * Gamma(0.5, 1)).mode()", 3),
        ("(minimum(Uniform(1, 2), Normal(10, 0.1))).mean()", 1.5),
        ("(minimum(Uniform(1, 2), Normal(10, 0.1))).laplace(1.0)", np.exp(-1) - np.exp(-2)),
        ("minimum(Exponential(1), Normal(20, 1)).cdf(1e-18)", 1e-18),
        ("minimum(Normal(-1, 1), abs(Normal(21, 1))).laplace(-0.1)", np.exp(-0.095)),
    ],
)
def test_a_density_that_all_but_ends_inside_its_support(source, exact):
    assert_allclose(eval(source, vars(ej).copy()), exact, rtol=1e-8)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("form", [lambda same: same, ej.approximate])
def test_a_point_on_a_jump_has_the_higher_density(form, sign):
    lows = np.array([-3.0, 0.0, 2.5])
    blocks = [ej.Uniform(*sorted([sign * low, sign * (low + 1)])) for low in lows]
    Z = form(ej.Mixture([0.2, 0.3, 0.5], blocks))
    points = sign * np.array([lows, lows + 1, lows + 1e-14, lows + 1 - 1e-14])
    assert_allclose(Z.pdf(points), [[0.2, 0.3, 0.5]] * 4, rtol=1e-9)


def test_a_point_beside_a_jump_at_zero_keeps_its_side():
    Z = ej.Mixture([0.5, 0.5], [ej.Exponential(1), ej.Normal(10, 1)])
    exact = np.log([0.5, 0.5, stats.norm.pdf(10) / 2])
    assert_allclose(Z.logpdf([0.0, 1e-200, -1e-200]), exact, rtol=1e-9)


@pytest.mark.slow
def test_derivatives_in_a_point_that_lies_on_a_break_point():
    jump = ej.Mixture([0.5, 0.5], [ej.Exponential(1), ej.Normal(20, 1)])
    assert_allclose(jax.grad(jump.logpdf)(0.0), -1, rtol=1e-6)
    assert_allclose(jax.grad(jump.logcdf)(1e-12), 1e12, rtol=1e-6)
    assert_allclose(jax.hessian(jump.pdf)(0.0), 0.5, rtol=1e-4)
    kink = ej.Laplace(0, 1) * ej.Uniform(1, 2)
    assert_allclose(jax.grad(kink.cdf)(0.0), np.log(2) / 2, rtol=1e-8)


def test_the_density_on_a_break_point_with_nothing_beyond_it():
    Z = 1 / ej.minimum(ej.Cauchy(0, 1), ej.Uniform(1, 2))
    assert_allclose(Z.pdf(0.0), 1 / np.pi, rtol=1e-8)


def test_a_shortest_interval_that_ends_on_an_atom():
    Z = ej.Mixture([0.2, 0.2, 0.6], [2, ej.Triangular(0, 1, 2), ej.Uniform(0, 3)])
    assert_allclose(Z.interval(0.8, shortest=True), [0, 2], atol=1e-6)


def test_a_factor_that_is_infinite_inside_its_support():
    Z = (1 + 0.1 * ej.Normal(0, 1) * ej.Normal(0, 1)) * ej.Normal(10, 1)

    def given_factor(w):
        both = sum(stats.norm.cdf(11, 10 * f, abs(f)) for f in (1 + w / 10, 1 - w / 10))
        return both * special.k0(w) / np.pi

    exact = integrate.quad(given_factor, 0, 40, points=[1, 10], epsabs=1e-12, limit=200)[0]
    assert_allclose(Z.cdf(11.0), exact, atol=1e-10)


def test_a_quantile_on_an_atom_has_its_mass():
    Z, p = ej.clip(ej.Exponential(1), 0.7, 3) / 10 + 0.1, np.linspace(0.01, 0.99, 50)
    assert np.all(Z.cdf(Z.ppf(p)) >= p - 1e-12)


@pytest.mark.slow
def test_a_cut_finds_more_jumps_than_a_law_has_marks():
    lows = np.random.default_rng(0).uniform(0, 2.5, 15)
    X = ej.Mixture(np.full(15, 1 / 15), [ej.Uniform(low, low + 1) for low in lows])
    for low in np.linspace(0.1, 0.9, 6):
        above = stats.uniform.sf([[low], [1.2], [2.0], [2.9]], lows).mean(axis=1)
        assert_allclose(ej.truncate(X, low).sf([1.2, 2.0, 2.9]), above[1:] / above[0], rtol=1e-10)
