"""Inputs on which a plain formula gives a plausible and wrong number."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import expjax as ej

APART = "Mixture([0.5, 0.5], [LogNormal(0, 0.1), LogNormal(5, 0.1)])"


@pytest.mark.parametrize(
    ("source", "exact"),
    [
        ("(Gamma(2, 1) + 1e8).var()", 2),
        ("Uniform(1e9, 1e9 + 1).var()", 1 / 12),
        ("Weibull(5, 1).hazard(1e4)", 5e16),
        ("(Lomax(1.01) + Lomax(1.06)).stop_loss(0)", 100 + 1 / 0.06),
        ("Mixture([0.5, 0.5], [Uniform(0, 1), Uniform(2, 3)]).median()", 1),
        (f"{APART}.ppf(0.5 + 1e-8)", np.exp(5 + 0.1 * special.ndtri(2e-8))),
        ("(Gamma(2, 1) + Gamma(3, 1)).moment(-4.5)", special.gamma(0.5) / 24),
    ],
)
def test_it_is_right(source, exact):
    assert_allclose(eval(source, vars(ej).copy()), exact, rtol=1e-8)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("Weibull(0.9, 1).laplace(-0.1)", "diverges"),
        (f"({APART} * LogNormal(0, 0.1)).logpdf(12)", "beyond what the table holds"),
    ],
)
def test_it_says_so(source, message):
    with pytest.warns(ej.AccuracyWarning, match=message):
        eval(source, vars(ej).copy())
