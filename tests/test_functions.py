"""`transform`, NumPy's functions on a variable, and correlated pairs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import expjax as ej

P = np.array([1e-4, 0.2, 0.6, 0.999])
NAMES = {**vars(ej), "jnp": jnp, "np": np}
DECIBEL = np.log(10) / 10


def slow(*case):
    return pytest.param(*case, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("source", "exact"),
    [
        ("np.sin(Uniform(0, 2 * np.pi))", stats.arcsine(-1, 2)),
        ("transform(Normal(0, 1), lambda x: (x - 1) ** 2)", stats.ncx2(1, 1)),
        ("np.tan(Uniform(-np.pi / 2, np.pi / 2))", stats.cauchy()),
        ("transform(Gamma(2, 1), jnp.log)", stats.loggamma(2)),
        ("transform(Normal(0, 1), lambda x: 1 / x**2)", stats.levy()),
        ("transform(Normal(0, 1), lambda x: abs(x - 0.7))", stats.foldnorm(0.7)),
        ("transform(Lomax(3, 1), lambda x: x / (1 + x))", stats.beta(1, 3)),
        ("transform(Uniform(0, 2), lambda x: x % 1, points=[1])", stats.uniform()),
        ("10 ** (Normal(3, 8) / 10)", stats.lognorm(8 * DECIBEL, scale=10**0.3)),
        ("np.sqrt(Gamma(2, 2))", stats.nakagami(2)),
        ("np.log10(LogNormal(0, 1))", stats.norm(0, 1 / np.log(10))),
        ("np.maximum(Uniform(0, 1), Uniform(0, 1))", stats.beta(2, 1)),
        ("add(Normal(1, 2), Normal(-3, 1), correlation=0.6)", stats.norm(-2, 7.4**0.5)),
        ("subtract(Normal(1, 1), Normal(0, 1), correlation=0.99)", stats.norm(1, 0.02**0.5)),
        (
            "multiply(LogNormal(0, 0.5), LogNormal(0, 1), correlation=-0.7)",
            stats.lognorm(0.55**0.5),
        ),
        slow("divide(Normal(0, 1), Normal(0, 1), correlation=0.5)", stats.cauchy(0.5, 0.75**0.5)),
        slow("maximum(Normal(0, 1), Normal(0, 1), correlation=0.5)", stats.skewnorm(3**-0.5)),
    ],
)
def test_a_closed_form(source, exact):
    Z, x = eval(source, NAMES), exact.ppf(P)
    assert_allclose(Z.cdf(x), P, atol=1e-9)
    assert_allclose(Z.pdf(x), exact.pdf(x), rtol=1e-7)


def test_a_correlated_sum_of_bounded_laws():
    Z = ej.add(ej.Uniform(0, 1), ej.Uniform(0, 2), correlation=0.5)
    # The covariance of two uniform variables follows from Spearman's rank correlation.
    assert_allclose(Z.var(), 5 / 12 + 2 / np.pi * np.arcsin(0.25), rtol=1e-9)


def test_flat_parts_become_atoms():
    def power(v):
        return jnp.where(v < 3, 0, jnp.minimum(v, 12) ** 3)

    Z, wind = ej.transform(ej.Weibull(2, 8), power, points=[3, 12]), stats.weibull_min(2, scale=8)
    assert_allclose(np.exp(Z.log_prob([0.0, 1728.0])), [wind.cdf(3), wind.sf(12)], rtol=1e-10)
    assert_allclose(Z.cdf([20.0, 125.0]), wind.cdf([3, 5]), rtol=1e-10)


@pytest.mark.parametrize(
    ("X", "f", "exact"),
    [
        (ej.Normal(0, 12), lambda x: jnp.log2(1 + 10 ** (x / 10)), stats.norm(0, 12).ppf),
        (ej.Lomax(2, 1), lambda x: jnp.log(1 + 1 / x), stats.lomax(2).isf),
    ],
)
def test_a_function_whose_values_cancel_on_the_way_to_zero(X, f, exact):
    Z, p = ej.transform(X, f), np.array([1e-6, 0.01, 0.7])
    assert isinstance(Z, ej.ExpSum)
    assert_allclose(Z.cdf(f(exact(p))), p, rtol=1e-8)


def test_moments_exist_as_they_should():
    assert_allclose(ej.transform(ej.Lomax(3, 1), jnp.square).moment([1, 2]), [1, np.inf], rtol=1e-8)
    X, Y = ej.LogNormal(0, 0.5), ej.LogNormal(0, 1)
    assert_allclose(ej.multiply(X, Y, correlation=-0.7).mean(), np.exp(0.275), rtol=1e-8)


def test_arrays_still_multiply_from_the_left():
    assert_allclose((np.array([1.0, 2.0]) * ej.Gamma(2, 1)).mean(), [2, 4])
    assert_allclose((np.float64(3) - ej.Gamma(2, 1)).mean(), 1)


@pytest.mark.exhaustive
def test_a_derivative_that_moves_a_turning_point():
    def below(t):
        return ej.transform(ej.Normal(0, 1), lambda x: (x - t) ** 2 + t).cdf(2.0)

    exact = stats.norm.pdf(2) * 0.5 - stats.norm.pdf(0) * 1.5
    assert_allclose(jax.jit(jax.grad(below))(1.0), exact, rtol=1e-7)


@pytest.mark.slow
def test_a_derivative_in_a_round_exponent():
    def below(t):
        return ej.transform(ej.Exponential(1), lambda x: x**t).cdf(0.3)

    assert_allclose(jax.jvp(below, (1.0,), (1.0,))[1], -0.3 * np.log(0.3) * np.exp(-0.3), rtol=1e-7)


@pytest.mark.slow
def test_a_derivative_in_the_correlation():
    def below(correlation):
        return ej.add(ej.Normal(0, 1), ej.Normal(0, 1), correlation=correlation).cdf(1.0)

    assert_allclose(
        jax.jvp(below, (0.0,), (1.0,))[1], -stats.norm.pdf(0.5**0.5) / 8**0.5, rtol=1e-7
    )


@pytest.mark.exhaustive
def test_a_function_of_two_variables():
    Z = ej.given(ej.Normal(0, 1), lambda x: ej.transform(ej.Normal(0, 1), lambda y: x + 2 * y))
    assert_allclose(Z.cdf([-3.0, 1.0]), stats.norm.cdf([-3, 1], 0, 5**0.5), atol=1e-9)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("transform(Uniform(0, 1), lambda x: jnp.sin(1000 * x))", "100 turning points"),
        ("transform(Normal(1, 1), jnp.sqrt)", r"not finite at x = -.*0\.159"),
        ("transform(Normal(0, 1), lambda x: x if x > 0 else 0)", "cannot trace"),
        ("add(Normal(0, 1), Normal(0, 1), correlation=1)", "transform"),
    ],
)
def test_clear_errors(source, message):
    with pytest.raises(ValueError, match=message):
        eval(source, NAMES)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("source", "exact"),
    [
        ("transform(Uniform(0, 1), lambda x: jnp.cos(x + t)).cdf(0.9)", 1),
        ("transform(Uniform(0, 1), lambda x: x * x + t * x).cdf(0.09)", -0.5),
        ("transform(Uniform(0, 1), lambda x: (x + t) ** 3).cdf(0.09)", -1),
        ("transform(Uniform(0, 1), lambda x: (x + t - 0.3) ** 3).cdf(0.008)", -1),
        ("transform(Uniform(0, 1), lambda x: (x + t - 0.3) ** 4).cdf(0.0625)", -1),
    ],
)
def test_a_derivative_that_slides_a_level_point(source, exact):
    slope = jax.jvp(lambda t: eval(source, {**NAMES, "t": t}), (0.0,), (1.0,))[1]
    assert_allclose(slope, exact, rtol=1e-7)


def test_a_turning_point_beside_an_end_bounds_the_range():
    Z = ej.transform(ej.Uniform(-1, 3), lambda x: (x + 1 - 3e-8) ** 2)
    assert_allclose(Z.mean(), 4 / 3 + (2 - 3e-8) ** 2, rtol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("apply", [lambda X: ej.transform(X, jnp.sqrt), ej.log, np.sqrt])
def test_an_edge_that_leaves_a_singular_point_says_so(apply):
    with pytest.warns(ej.AccuracyWarning, match="derivatives may not be"):
        jax.jvp(lambda t: apply(ej.Uniform(t, 1)).cdf(0.3), (0.0,), (1.0,))
