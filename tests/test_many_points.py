"""Large arrays of points take routes of their own, and must give the same densities."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import expjax as ej

# More than one large chunk, and no multiple of any.
SIZE = 70_001


def log_product(x, a=2, b=3):
    """The log-density of Gamma(a, 1) * Gamma(b, 1)."""
    root, constant = 2 * np.sqrt(x), np.log(2) - special.gammaln(a) - special.gammaln(b)
    return constant + ((a + b) / 2 - 1) * np.log(x) + np.log(special.kve(a - b, root)) - root


@pytest.mark.parametrize(("a", "b", "low", "high"), [(2, 3, 1e-9, 700), (400, 403, 1e5, 2.6e5)])
def test_a_wide_and_a_narrow_density(a, b, low, high):
    law, x = ej.Gamma(a, 1) * ej.Gamma(b, 1), np.geomspace(low, high, SIZE)
    assert_allclose(law.pdf(x), np.exp(log_product(x, a, b)), rtol=2e-10)
    assert_allclose(law.logpdf(x), log_product(x, a, b), rtol=0, atol=1e-10)


def test_unusual_points_among_many():
    law, x = ej.Gamma(2, 1) * ej.Gamma(3, 1), np.full(SIZE, 2.0)
    x[-5:] = 1e-60, 0, -1, np.inf, np.nan
    with pytest.warns(ej.AccuracyWarning, match="x = 1e-60 lies beyond"):
        got = law.pdf(x)
    assert_allclose(got[:-4], np.exp(log_product(x[:-4])), rtol=1e-8)
    assert_array_equal(got[-4:], [0, 0, 0, np.nan])


def test_a_bounded_density():
    x = np.linspace(-0.5, 1.5, SIZE)
    assert_allclose(ej.Beta(2, 3).pdf(x), stats.beta.pdf(x, 2, 3), rtol=1e-10)


def test_a_batch_of_gradients():
    law, x = ej.Gamma(2, 1) + ej.Gamma(3, 1), np.linspace(0.1, 30, SIZE)
    scales = np.array([[1.0], [2.5]])
    got = jax.vmap(jax.grad(lambda scale: (scale * law).pdf(x).sum()))(scales[:, 0])
    exact = stats.gamma.pdf(x, 5, scale=scales) * (x / scales - 5) / scales
    assert_allclose(got, exact.sum(axis=1), rtol=0, atol=1e-9 * np.abs(exact).sum())
