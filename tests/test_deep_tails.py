"""`tail=`, `covers`, and the warning for what lies beyond a table."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import expjax as ej


def log_gamma_sf(shape, x):
    return [float(mpmath.log(mpmath.gammainc(shape, t, regularized=True))) for t in x]


def f_ratio(**options):
    return ej.divide(ej.ChiSquared(5) / 5, ej.ChiSquared(1000) / 1000, **options)


@pytest.mark.quick
@pytest.mark.parametrize(
    "query", ["sf(122)", "logpdf(122)", "pdf(122)", "isf(1e-100)", "hazard(122)", "cdf(1e-30)"]
)
def test_a_query_beyond_the_table_warns(query):
    with pytest.warns(ej.AccuracyWarning, match="beyond what the table holds") as record:
        eval(f"law.{query}", {"law": f_ratio()})
    assert len(record) == 1


def test_the_thick_side_and_formulas_do_not_warn():
    assert f_ratio().cdf(122) == 1 == f_ratio().sf(1e-30)
    assert_allclose((2 * ej.Gamma(3, 1)).logsf([1300.0]), log_gamma_sf(3, [650]), rtol=1e-10)


@pytest.mark.exhaustive
def test_covers_works_under_jit_and_in_a_valley():
    peaks = ej.Mixture([0.5, 0.5], [ej.LogNormal(0, 0.1), ej.LogNormal(5, 0.1)])
    x = np.array([-1, 0, 0.1, 1, 12, 150, 1e4, np.nan])
    law, covered = (
        peaks * ej.LogNormal(0, 0.1),
        [True, True, False, True, False, True, False, False],
    )
    assert list(jax.jit(ej.Distribution.covers)(law, x)) == list(law.covers(x)) == covered
    with pytest.warns(ej.AccuracyWarning, match="x = 12 lies"):
        law.logpdf([1, 12])
    deep = ej.multiply(peaks, ej.LogNormal(0, 0.1), tail=1e-100)
    exact = special.logsumexp(stats.lognorm.logpdf(12, 0.02**0.5, scale=np.exp([0, 5])), b=0.5)
    assert_allclose(deep.logpdf(12), exact, rtol=0, atol=1e-9)


def test_both_tails_down_to_1e_300():
    law, x = ej.add(ej.Gamma(0.5, 1), ej.Gamma(2, 1), tail=1e-300), np.array([5.0, 200, 695])
    assert_allclose(law.logsf(x), log_gamma_sf(2.5, x), rtol=0, atol=1e-8)
    assert_allclose(law.cdf(1e-119), special.gammainc(2.5, 1e-119), rtol=1e-8)
    assert_allclose(law.isf(1e-300), special.gammainccinv(2.5, 1e-300), rtol=1e-10)
    assert_allclose(f_ratio(tail=1e-300).sf(122), stats.f(5, 1000).sf(122), rtol=1e-8)


def test_operators_inherit_the_tail_and_a_shallow_operand_limits_it():
    deep, x = ej.approximate(ej.Gamma(1, 1), tail=1e-200), np.array([400.0])
    law = (2 * deep) / 2 + ej.Gamma(2, 1)
    assert_allclose(law.logsf(x), log_gamma_sf(3, x), rtol=0, atol=1e-8)
    shallow = ej.Gamma(1, 1) + ej.Gamma(1, 1)
    assert not ej.add(shallow, ej.Gamma(1, 1), tail=1e-200).covers(400.0)
    assert_allclose(ej.stack([law, shallow]).cdf(2.0), special.gammainc([3, 2], 2), rtol=1e-12)


def test_a_derivative_deep_in_the_tail():
    def log_density(shape):
        return ej.add(ej.Gamma(shape, 1), ej.Gamma(2, 1), tail=1e-300).logpdf(650.0)

    assert_allclose(jax.grad(log_density)(1.0), jnp.log(650) - special.digamma(3), rtol=1e-8)


@pytest.mark.parametrize("tail", [0, 1e-310, 1, np.nan, [1e-30, 1e-40]])
def test_a_bad_tail(tail):
    with pytest.raises(ValueError, match="tail must be"):
        ej.approximate(ej.Gamma(2, 1), tail=tail)
