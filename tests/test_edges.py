"""The limit of a density at an edge of its support."""

from math import exp, gamma, inf, pi

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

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


@pytest.mark.filterwarnings("ignore:The exponential sum missed")
@pytest.mark.parametrize(
    ("source", "edge", "limit"),
    [
        ("Beta(0.5, 0.5) + Beta(0.5, 0.5)", 2, 1 / pi),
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
