"""The promises on range, tails, moments and algebraic laws."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import expjax as ej

from . import reference as ref
from . import sweep, sweep_methods

P = np.array([1e-20, 1e-12, 1e-6, 0.01, 0.2, 0.4, 0.5, 0.7, 0.99])


@pytest.mark.parametrize("seed", range(25))
def test_random_expression(seed):
    outcome = sweep.run(seed)
    assert outcome.ok and outcome.accurate and outcome.honest, outcome


def test_a_spike_on_a_heavy_tail():
    law, t = ej.Gamma(5000, 5000) + ej.Lomax(2, 1), np.geomspace(0.9, 30, 150)
    exact = np.exp(ref.combined("+", ref.gamma(5000, 5000), ref.gamma_ratio(1, 2), t)[0])
    assert law.ok
    assert ref.density_error(t, sweep.stored_sum(law, t), exact) < 1e-10


@pytest.mark.parametrize("unit", [1e-100, 1.0, 1e100])
def test_both_tails_in_any_unit(unit):
    law, exact = ej.Gamma(2.5, 1 / unit) / ej.Gamma(4, 1), stats.betaprime(2.5, 4)
    low, high = exact.ppf(P), 1 / stats.betaprime(4, 2.5).ppf(P)
    assert law.ok
    assert_allclose(law.ppf(P), unit * low, rtol=1e-9)
    assert_allclose(law.isf(P), unit * high, rtol=1e-9)
    assert_allclose(law.logcdf(unit * low), np.log(P), rtol=0, atol=1e-9)
    assert_allclose(law.logsf(unit * high), np.log(P), rtol=0, atol=1e-9)
    assert_allclose(law.logpdf(unit * high), exact.logpdf(high) - np.log(unit), rtol=0, atol=1e-9)


def test_fifty_operations_in_a_row():
    total, product = ej.Gamma(0.5, 2), ej.LogNormal(0, 0.1)
    for _ in range(50):
        total, product = total + ej.Gamma(0.5, 2), product / ej.LogNormal(0.01, 0.1)
    exacts = stats.gamma(25.5, scale=0.5), stats.lognorm(0.1 * 51**0.5, scale=np.exp(-0.5))
    for law, exact in zip((total, product), exacts, strict=True):
        assert law.ok
        for x in (exact.ppf(P), exact.isf(P)):
            assert_allclose(law.logpdf(x), exact.logpdf(x), rtol=0, atol=1e-9)


def random_family(rng):
    shape, scale = np.exp(rng.uniform([-1, -3], [3, 3]))
    return [ej.Gamma, ej.Nakagami, ej.InverseGamma, ej.Lomax][rng.integers(4)](shape, scale)


@pytest.mark.parametrize("seed", range(4))
def test_algebraic_laws(seed):
    rng = np.random.default_rng(seed)
    x, y, z = (random_family(rng) for _ in range(3))
    c = np.exp(rng.uniform(-20, 20))
    for left, right in [
        (x * y, y * x),
        (x + y, y + x),
        ((x * y) * z, x * (y * z)),
        ((x + y) + z, x + (y + z)),
        (c * (x + y), c * x + c * y),
        (1 / (x / y), y / x),
        ((x * y) ** 0.5, x**0.5 * y**0.5),
    ]:
        t = left.ppf(P)
        assert_allclose(right.cdf(t), P, rtol=1e-9)
        assert_allclose(left.cdf(t) + left.sf(t), 1, rtol=1e-15)


@pytest.mark.filterwarnings("ignore:The answer at")
@pytest.mark.parametrize(
    "source",
    ["Gamma(2, 1) + Gamma(3, 2)", "Rayleigh(1) * Rayleigh(2)", "Gamma(50, 1) / Gamma(0.7, 1)"],
)
def test_sanity_everywhere(source):
    law = eval(source, vars(ej).copy())
    x = np.sort(np.append(np.geomspace(1e-300, 1e300, 10000), np.linspace(0.01, 200, 10000)))
    logcdf, logsf, cdf = map(np.asarray, (law.logcdf(x), law.logsf(x), law.cdf(x)))
    assert np.isfinite([law.logpdf(x), logcdf, logsf]).all()
    assert (law.pdf(x) >= 0).all() and cdf.min() >= 0 and cdf.max() <= 1
    assert (
        (np.diff(cdf) >= 0).all() and (np.diff(logcdf) >= 0).all() and (np.diff(logsf) <= 0).all()
    )
    ends = np.array([-np.inf, -1, 0, np.inf, np.nan])
    assert_allclose(law.pdf(ends), [0, 0, 0, 0, np.nan])
    assert_allclose(law.cdf(ends), [0, 0, 0, 1, np.nan])
    assert_allclose(law.logsf(ends), [0, 0, 0, -np.inf, np.nan])
    assert_allclose([law.ppf(0), law.ppf(1), law.isf(0), law.isf(1)], [0, np.inf, np.inf, 0])
    assert_allclose(law.logsf(law.isf(1e-100)), np.log(1e-100), rtol=1e-9)


@pytest.mark.filterwarnings("ignore:The answer at")
def test_the_continuation_of_a_gamma_tail_is_close():
    law = ej.Gamma(2, 1) + ej.Gamma(3, 1)
    assert_allclose(law.logpdf(500.0), stats.gamma(5).logpdf(500), rtol=0.01)


@pytest.mark.quick
def test_moments_exist_exactly_when_they_should():
    law, k = ej.Gamma(2, 1) / ej.Gamma(3, 1), np.array([-2, -1.5, 0, 0.3, 1, 2.7, 3, 8])
    exact = special.gamma(2 + k) * special.gamma(3 - k) / 2
    assert_allclose(law.moment(k), np.where((k > -2) & (k < 3), exact, np.inf), rtol=1e-9)
    assert law.skewness() == np.inf
    cauchy = ej.HalfCauchy(1) + ej.Gamma(2, 1)
    assert cauchy.mean() == cauchy.var() == cauchy.std() == np.inf
    assert_allclose(
        (ej.Lomax(2.001, 1) + ej.Gamma(2, 1)).var(), stats.lomax(2.001).var() + 2, rtol=1e-9
    )
    assert_allclose(
        (ej.LogNormal(0, 3) * ej.LogNormal(0, 2)).moment(6), np.exp(18 * 13), rtol=1e-12
    )


def test_expectations():
    law = ej.Gamma(1, 2) + ej.Gamma(2, 2)
    exact = stats.gamma(3, scale=0.5)
    assert_allclose(law.expect(jnp.log), special.digamma(3) - np.log(2), rtol=1e-11)
    assert_allclose(law.expect(lambda x: jnp.cos(9 * x)), ((1 - 4.5j) ** -3).real, rtol=1e-9)
    assert_allclose(law.expect(lambda x: x ** jnp.arange(1, 3)), [1.5, 3], rtol=1e-11)
    assert_allclose(law.expect(lambda x: x > 1.234, points=[1.234]), exact.sf(1.234), rtol=1e-11)
    assert_allclose(law.expect(lambda x: x > 1.234), exact.sf(1.234), rtol=1e-8)
    assert_allclose(ej.Lomax(1.05, 1).expect(lambda x: x), 20, rtol=1e-9)
    s = np.array([-1, 0, 3, 1e6])
    assert_allclose(law.laplace(s), (1 + s / 2) ** -3, rtol=1e-9)
    s = np.array([1 + 2j, 5j, 3000j, -3000j])
    assert_allclose(law.laplace(s), (1 + s / 2) ** -3, rtol=0, atol=1e-11)


@pytest.mark.parametrize(
    ("law", "u"),
    [
        (ej.HalfCauchy(1), lambda x: x),
        (ej.Gamma(1, 1), lambda x: 1 / x),
        (ej.Gamma(0.01, 1), jnp.log),  # A thousandth of its mass lies below float64.
        (ej.LogNormal(0, 0.5), lambda x: jnp.exp(0.01 * x)),
        (ej.Gamma(2, 1), lambda x: 1 / jnp.abs(x - 1)),
        (ej.Gamma(2, 1), lambda x: jnp.sin(1e6 * x)),
        (ej.Gamma(2, 1), lambda x: jnp.log(x - 1)),
    ],
)
def test_a_failed_expectation_says_so(law, u):
    with pytest.warns(ej.AccuracyWarning, match="diverges or did not converge"):
        assert np.isnan(law.expect(u))


def test_from_terms():
    law, t = ej.ExpSum.from_terms(1, [2, -2], [1, 2]), np.geomspace(1e-3, 40, 9)
    assert_allclose(law.sf(t), 2 * np.exp(-t) - np.exp(-2 * t), rtol=1e-11, atol=1e-20)
    assert law.pdf(0) == 0
    again = ej.ExpSum.from_terms(*(ej.Gamma(2, 1) / ej.Gamma(3, 1)).terms())
    assert_allclose((again * ej.Gamma(5, 1)).mean(), 5, rtol=1e-6)
    assert_allclose(again.cdf(t), stats.betaprime(2, 3).cdf(t), rtol=0, atol=1e-9)


@pytest.mark.exhaustive
@pytest.mark.parametrize("seed", [0, 2, 10, 13, 21, 24])
def test_the_start_of_the_sweep_of_all_methods(seed):
    checks = sweep_methods.run(seed, with_derivatives=seed == 2)
    assert len(checks) > 30
    assert [check for check in checks if not check.right] == []
