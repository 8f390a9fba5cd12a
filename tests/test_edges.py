"""Edges and jumps: the limits of the density there, and derivatives in their places."""

from math import exp, gamma, inf, pi

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import expjax as ej

# With a factor X of density f(0) at zero, the product X * Y has the density f(0) E[1 / Y] there.
LIMITS = [
    ("Exponential(3) / Gamma(2, 1)", 0, 6),
    ("Exponential(1) * Gamma(1.1, 1)", 0, 10),
    ("Exponential(1) * Gamma(1.001, 1)", 0, 1000),
    ("Exponential(1) * Gamma(1.01, 1) * Gamma(1.02, 1)", 0, 5000),
    ("Exponential(1) * LogNormal(0, 5)", 0, exp(12.5)),
    ("Exponential(1) / Lomax(1.1, 1)", 0, 10),
    ("1e50 * (Exponential(1) * Gamma(1.1, 1))", 0, 1e-49),
    ("(Gamma(2, 1) * Gamma(2.1, 1)) ** 2", 0, 5 / 1.1),
    ("Exponential(1) * Gamma(1.1, 1) + 1", 1, 10),
    ("Weibull(0.1, 1) + Weibull(0.9, 1)", 0, gamma(1.1) * gamma(1.9)),
    ("Gamma(0.3, 1) + Gamma(0.6, 1) + Gamma(0.1, 1)", 0, 1),
    ("GeneralizedGamma(10, 0.1, 1)", 0, 0.1 / gamma(10)),
    ("Gamma(0.01, 1) ** 0.01", 0, 100 / gamma(0.01)),
    ("Mixture([0.5, 0.5], [Exponential(1), Gamma(1.1, 1)])", 0, 0.5),
    ("Mixture([0.5, 0.5], [Exponential(1), Gamma(1.1, 1)]) * Gamma(3, 1)", 0, 0.25),
    ("Mixture([0.5, 0.5], [Uniform(0, 1), Uniform(0.5, 2.5)])", 2.5, 0.25),
    ("Mixture([1, 0], [Exponential(2), Gamma(0.5, 1)])", 0, 2),
    ("Mixture([0.5, 0.5], [Exponential(2), Gamma(0.5, 1)])", 0, inf),
    ("Exponential(1) * Exponential(2)", 0, inf),
    ("Exponential(1) / HalfCauchy(1)", 0, inf),
    ("product_iid(Rayleigh(1), 12) ** 2", 0, inf),
    ("Beta(2, 0.999)", 1, inf),
    ("Beta(2, 1)", 1, 2),
    ("Beta(2, 1.001)", 1, 0),
]


@pytest.mark.parametrize(("source", "edge", "limit"), LIMITS)
def test_limit(source, edge, limit):
    assert_allclose(eval(source, vars(ej).copy()).pdf(edge), limit, rtol=1e-9)


@pytest.mark.parametrize(
    ("source", "edge", "limit"),
    [
        # Its density is infinite at 1, which the table says that it cannot resolve.
        pytest.param(
            "Beta(0.5, 0.5) + Beta(0.5, 0.5)",
            2,
            1 / pi,
            marks=pytest.mark.filterwarnings("ignore:POOR TABLE"),
        ),
        ("approximate(Beta(2, 0.2))", 1, inf),
        ("approximate(Exponential(1) * Exponential(1) + 1)", 1, inf),
        ("approximate(Exponential(1) * Gamma(0.99, 1) + 1)", 1, inf),
        ("approximate(Gamma(1.01, 1) * Gamma(1.02, 1) + 1)", 1, 0),
    ],
)
def test_limit_of_a_result_with_edges(source, edge, limit):
    assert_allclose(eval(source, vars(ej).copy()).pdf(edge), limit, rtol=1e-9)


def test_random_products():
    rng = np.random.default_rng(0)
    for _ in range(20):
        excess, rates = 10 ** rng.uniform(-2, 1, 2), 10 ** rng.uniform(-3, 3, 3)
        law = ej.Exponential(rates[0]) * ej.Gamma(1 + excess[0], rates[1])
        law *= ej.Gamma(1 + excess[1], rates[2])
        assert_allclose(law.pdf(0), rates.prod() / excess.prod(), rtol=1e-8)


def test_a_limit_out_of_reach_is_nan_with_a_warning():
    law = ej.multiply(ej.Exponential(1), ej.LogNormal(0, 12), tol=1e-4)
    with pytest.warns(ej.AccuracyWarning, match="limit"):
        at_zero, inside = law.pdf([0, 1])
    assert np.isnan(at_zero) and inside > 0


def test_a_logarithmic_factor_leaves_alpha_round():
    assert (ej.Rayleigh(1) * ej.Rayleigh(2)).terms()[0] == 2


def test_derivatives_at_the_edge_and_beside_it():
    def both(shape):
        law = ej.Exponential(1) * ej.Gamma(shape, 1)
        # An infinite limit that is not read must not spoil the other entries.
        mixed = ej.Mixture([0.5, 0.5], [ej.Gamma(0.5, 1), ej.Exponential(shape)])
        return jnp.stack([law.pdf(0.0), mixed.pdf([0.0, 1.0])[1]])

    assert_allclose(jax.jacrev(both)(1.1), [-100, -0.05 * exp(-1.1)], rtol=1e-6)


@pytest.mark.parametrize("scale", [0.01, 1e-4], ids=["cliff on the left", "cliff on the right"])
def test_a_jump_to_nothing_inside_the_support(scale):
    law = ej.Mixture([0.5, 0.5], [ej.Uniform(1, 2), ej.Gamma(500, 1 / scale)])
    parts, x = (stats.uniform(1, 1), stats.gamma(500, scale=scale)), [0.9, 0.999, 1.5, 2.001, 2.2]
    result = ej.approximate(law)
    for method in ("cdf", "sf"):
        exact = sum(getattr(part, method)(x) for part in parts) / 2
        assert_allclose(getattr(law, method)(x), exact, atol=1e-12)
    with pytest.warns(ej.AccuracyWarning, match="deep in a valley"):
        assert_allclose(result.pdf(x), sum(part.pdf(x) for part in parts) / 2, atol=1e-12)
    assert_allclose(result.expect(lambda x: x), (1.5 + 500 * scale) / 2, rtol=1e-10)


X = 0.7
# The derivative of P(Z <= X) in c.
SLOPES = [
    ("Mixture([0.5, 0.5], [Uniform(c, 1), Gamma(5, 3)])", lambda c: (X - 1) / (1 - c) ** 2 / 2),
    ("minimum(Exponential(1) + c, Exponential(1))", lambda c: -exp(c - 2 * X)),
    ("minimum(Gamma(2, 1) + c, Exponential(1))", lambda c: (c - X) * exp(c - 2 * X)),
    ("Gamma(0.3, 1) + c", lambda c: -stats.gamma.pdf(X - c, 0.3)),
    ("(Exponential(1) + c) / Exponential(1)", lambda c: -exp(-c / X) / (1 + X)),
    ("Uniform(c, 1) ** 2", lambda c: (X**0.5 - 1) / (1 - c) ** 2),
    ("1 / (Gamma(3, 1) + c)", lambda c: stats.gamma.pdf(1 / X - c, 3)),
]


@pytest.mark.exhaustive
@pytest.mark.parametrize(("source", "slope"), SLOPES)
def test_derivative_in_a_lower_edge(source, slope):
    gradient = jax.grad(lambda c: eval(source, {**vars(ej), "c": c}).cdf(X))
    for c in (0.0, 1e-13, 0.1):
        assert_allclose(gradient(c), slope(c), rtol=1e-7)


@pytest.mark.exhaustive
def test_an_expectation_follows_a_moving_jump():
    def mean(c):
        return ej.minimum(ej.Uniform(c, 2), ej.Uniform(0, 2)).expect(lambda x: x)

    # The mean is c - c**2 / 4 + (2 - c)**2 / 6.
    for c in (0.3, 0.947, 1.5):
        assert_allclose(jax.grad(mean)(c), 1 - c / 2 - (2 - c) / 3, rtol=1e-8)


@pytest.mark.parametrize(("shape", "power"), [(0.3, 2), (3, 0.1)])
def test_derivative_in_a_shift_of_zero_under_a_power(shape, power):
    slope = jax.grad(lambda c: ((ej.Gamma(shape, 1) + c) ** power).logpdf(X))(0.0)
    assert_allclose(slope, 1 + (1 - shape) / X ** (1 / power), rtol=1e-7)


def test_derivative_in_a_weight_of_zero():
    def mixture(w):
        return ej.Mixture(jnp.stack([1 - w, w]), [ej.Gamma(2, 1), ej.Gamma(5, 3)])

    got = jax.jit(jax.jacrev(lambda w: jnp.stack([mixture(w).pdf(X), mixture(w).mean()])))(0.0)
    exact = stats.gamma.pdf(X, 5, scale=1 / 3) - stats.gamma.pdf(X, 2)
    assert_allclose(got, [exact, 5 / 3 - 2], rtol=1e-9)
    with pytest.warns(ej.AccuracyWarning, match="weight that is exactly 0"):
        got = jax.grad(lambda w: mixture(w).cdf(X))(0.0)
    assert_allclose(got, special.gammainc(5, 3 * X) - special.gammainc(2, X), rtol=1e-7)
