"""Variables on the whole line, against SciPy and closed forms."""

import io
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import expjax as ej

P = np.array([1e-17, 1e-6, 0.02, 0.3, 0.45])


def law(source, **names):
    return eval(source, {**vars(ej), "np": np, "jnp": jnp, **names})


EXACT = {
    "Normal(1, 2)": stats.norm(1, 2),
    "Cauchy(-1, 0.5)": stats.cauchy(-1, 0.5),
    "Laplace(3, 2)": stats.laplace(3, 2),
    "Logistic(-2, 3)": stats.logistic(-2, 3),
    "Gumbel(1, 2)": stats.gumbel_r(1, 2),
    "StudentT(5.5, 1, 2)": stats.t(5.5, 1, 2),
    "-2 * Gumbel(1, 1)": stats.gumbel_l(-2, 2),
    "Normal(1, 3) - Normal(5, 4)": stats.norm(-4, 5),
    "Normal(0.4, 0.5) + Exponential(2)": stats.exponnorm(1, 0.4, 0.5),
    "Exponential(1) - Exponential(1)": stats.laplace(),
    "Gumbel(1, 2) - Gumbel(0, 2)": stats.logistic(1, 2),
    "Normal(0, 2) / Normal(0, 1)": stats.cauchy(0, 2),
    "1 / Cauchy(1, 1)": stats.cauchy(0.5, 0.5),
    "log(LogNormal(-30, 0.2))": stats.norm(-30, 0.2),
    "log(Exponential(1))": stats.gumbel_l(),
    "maximum([Gumbel(0, 1), Gumbel(0, 1), Gumbel(np.log(2), 1)])": stats.gumbel_r(np.log(4)),
    "order_statistic(Gumbel(0, 1), 50, 50)": stats.gumbel_r(np.log(50)),
    "sum_of([Normal(1, 1)] * 9 + [-Normal(1, 4)])": stats.norm(8, 5),
    "Mixture([0.5, 0.5], [Exponential(1), -Exponential(1)])": stats.laplace(),
    "from_logpdf(lambda x: -abs(x - 2) - np.log(2), support=(-np.inf, np.inf))": stats.laplace(2),
}


@pytest.mark.parametrize("source", EXACT)
def test_both_tails_and_the_moments(source):
    Z, exact = law(source), EXACT[source]
    p = P[1:] if "+ Exponential" in source else P  # SciPy's quantiles fail further out.
    low, high = exact.ppf(p), exact.isf(p)
    x = np.concatenate([low, high])
    assert_allclose(Z.logpdf(x), exact.logpdf(x), atol=1e-7)
    assert_allclose(Z.cdf(low), exact.cdf(low), rtol=1e-7)
    assert_allclose(Z.sf(high), exact.sf(high), rtol=1e-7)
    assert_allclose(np.append(Z.ppf(p), Z.isf(p)), x, rtol=1e-7)
    assert_allclose([Z.mean(), Z.var()], exact.stats("mv"), rtol=1e-8, atol=1e-9)
    assert Z.table_ok


def test_the_other_methods():
    Z, exact = ej.Normal(-1, 0.5) + ej.Exponential(1), stats.exponnorm(2, -1, 0.5)
    x = np.array([-2.0, -1.0, 0.0, 1.5])
    assert_allclose([Z.skewness(), Z.kurtosis()], exact.stats("sk"), rtol=1e-8)
    assert_allclose(Z.moment([2, 3]), [exact.moment(2), exact.moment(3)], rtol=1e-8)
    assert_allclose(Z.entropy(), exact.entropy(), rtol=1e-7)
    assert_allclose(Z.hazard(x), exact.pdf(x) / exact.sf(x), rtol=1e-8)
    assert_allclose(Z.laplace(0.7), np.exp(0.7 + 0.35**2 / 2) / 1.7, rtol=1e-8)
    assert_allclose(Z.expect(jnp.cos), (np.exp(-1j - 0.125) / (1 - 1j)).real, rtol=1e-8)
    excess = np.array([integrate.quad(exact.sf, level, 60)[0] for level in x])
    assert_allclose(Z.stop_loss(x), excess, rtol=1e-8)
    assert_allclose(Z.limited_mean(x), -excess, rtol=1e-8)
    assert_allclose(Z.tail_value_at_risk(exact.cdf(x)), x + excess / exact.sf(x), rtol=1e-8)
    assert_allclose(ej.Gumbel(-3, 2).mode(), -3, atol=1e-8)
    assert stats.kstest(Z.sample(jax.random.key(0), 2000), exact.cdf).pvalue > 0.01


def test_moments_that_do_not_exist():
    assert np.isnan((ej.Cauchy(0, 1) + ej.Normal(0, 1)).mean())
    assert (ej.Normal(0, 1) - ej.Lomax(0.8, 1)).mean() == -np.inf
    assert ej.StudentT(2, 0, 1).var() == np.inf


def test_densities_at_zero():
    product = ej.Normal(0, 1) * ej.Normal(0, 1)
    x = np.array([-1e-9, 1e-12, 0.0])
    assert_allclose(product.pdf(x), special.k0(abs(x)) / np.pi, rtol=1e-8)
    assert (ej.Gamma(0.4, 1) - ej.Gamma(0.4, 1)).pdf(0) == np.inf
    assert_allclose((ej.Gamma(2, 1) - ej.Gamma(2, 1)).pdf(0), 0.25, rtol=1e-9)


def test_each_side_is_an_exponential_sum():
    Z = ej.Exponential(1) - ej.Exponential(3)
    for side, rate in ((Z.positive, 1), (Z.negative, 3)):
        assert isinstance(side, ej.ExpSum)
        assert_allclose(ej.terms_pdf(side, 0.7), rate * np.exp(-0.7 * rate), rtol=1e-9)
    assert_allclose(ej.Normal(1, 1).positive.mean(), stats.truncnorm.mean(-1, np.inf, 1), 1e-9)
    assert Z.ok


def test_edges():
    x = np.array([-2.5, -1.5, -0.3, 0.0, 0.4, 1.7])
    triangle = ej.Uniform(-1, 1) - ej.Uniform(-1, 1)
    assert_allclose(triangle.cdf(x), stats.triang.cdf(x, 0.5, -2, 4), atol=1e-10)
    assert_allclose((ej.Uniform(0, 2) - ej.Uniform(1, 2)).ppf([0, 1]), [-2, 1])
    for low, high in ((-1, 2), (40, np.inf), (-np.inf, -40)):
        exact = stats.truncnorm(low, high)
        inside = exact.ppf([0.01, 0.5, 0.99])
        assert_allclose(ej.truncate(ej.Normal(0, 1), low, high).cdf(inside), [0.01, 0.5, 0.99])
    assert_allclose(ej.PERT(-2, -1, 4).mean(), -1 / 3)
    assert_allclose((ej.Normal(0, 1) ** 3).cdf(x), stats.norm.cdf(np.cbrt(x)), atol=1e-10)


@pytest.mark.slow
def test_atoms():
    Z = ej.clip(ej.Normal(0, 1), -1, 2)
    assert_allclose(Z.cdf([-1.001, -1, 0, 2]), [0, stats.norm.cdf(-1), 0.5, 1], atol=1e-10)
    assert_allclose(Z.ppf([0.1, 0.99]), [-1, 2])
    assert_allclose(Z.log_prob(-1.0), stats.norm.logcdf(-1))
    x, noisy = np.array([-3.0, 0.5]), ej.Mixture([0.4, 0.6], [-2.0, ej.Normal(0, 4)])
    exact = 0.4 * stats.norm.cdf(x, -2, 3) + 0.6 * stats.norm.cdf(x, 0, 5)
    assert_allclose((noisy + ej.Normal(0, 3)).cdf(x), exact, atol=1e-10)
    assert_allclose(ej.maximum(ej.Normal(0, 1), 0).mean(), stats.norm.pdf(0), rtol=1e-9)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("source", "exact"),
    [
        ("Normal(t, 3) + Normal(0, 4)", lambda t, x: jax.scipy.stats.norm.logpdf(x, t, 5)),
        (
            "1 / Cauchy(t, 1)",
            lambda t, x: jax.scipy.stats.cauchy.logpdf(x * (1 + t**2), t) + jnp.log(1 + t**2),
        ),
        (
            "(2 * t + 0.1) * Normal(1, 1)",
            lambda t, x: (
                jax.scipy.stats.norm.logpdf(x / (2 * t + 0.1), 1) - jnp.log(abs(2 * t + 0.1))
            ),
        ),
    ],
)
def test_derivatives_at_zero_and_through_a_change_of_sign(source, exact):
    x = np.array([-0.7, 0.0, 0.4]) + 0.1 * ("/" in source)
    for t in (0.0, -0.5):
        got = jax.grad(lambda t: law(source, t=t).logpdf(x).sum())(t)
        assert_allclose(got, jax.grad(lambda t: exact(t, x).sum())(t), rtol=1e-6)


@pytest.mark.exhaustive
def test_second_derivatives_on_the_centre():
    def answers(p):
        Z = ej.Normal(p[0], p[1]) + ej.Normal(0, 4)
        return jnp.stack([Z.logpdf(0.0), Z.logpdf(1e-5), Z.cdf(0.0)])

    def exact(p):
        normal, scale = jax.scipy.stats.norm, jnp.hypot(p[1], 4)
        return jnp.append(
            normal.logpdf(np.array([0, 1e-5]), p[0], scale), normal.cdf(-p[0] / scale)
        )

    p = np.array([0.0, 3.0])
    assert_allclose(jax.jacfwd(jax.jacfwd(answers))(p), jax.hessian(exact)(p), 1e-4, 1e-6)


def test_traced_bounds_and_shifts_may_be_negative():
    def answers(t):
        return ej.Uniform(t, 1).cdf(0.0), (ej.Exponential(1) + t).logpdf(0.0)

    assert_allclose(jax.jit(answers)(-3.0), [0.75, -3])


@pytest.mark.slow
def test_batches():
    weights, x = np.array([2.0, -1.0]), np.array([[-1.0], [0.5]])
    Z = weights * ej.Exponential(1) + ej.Normal(0, 1)
    exact = stats.exponnorm.pdf(x * np.sign(weights), abs(weights))
    assert_allclose(Z.pdf(x), exact, rtol=1e-9)
    assert_allclose(ej.stack([ej.Normal(1, 1), ej.Gamma(2, 1)]).cdf(1.0), [0.5, 1 - 2 / np.e])


def test_a_difference_that_nearly_cancels():
    Z = ej.Gamma(1e6, 1) - ej.Gamma(1e6, 1)
    assert_allclose([Z.var(), Z.cdf(0)], [2e6, 0.5], rtol=1e-9)


@pytest.mark.slow
def test_a_difference_that_rounding_swamps_says_so():
    with pytest.warns(ej.AccuracyWarning, match="POOR TABLE"):
        assert not (ej.LogNormal(20, 1e-9) - ej.LogNormal(20, 1e-9)).table_ok


def test_a_side_that_is_too_rare_for_a_table():
    Z = ej.Gamma(900, 1) - ej.Exponential(1)
    assert_allclose(Z.mean(), 899)
    assert Z.ppf(0) == -np.inf
    with pytest.warns(ej.AccuracyWarning, match="beyond what the table holds"):
        Z.logcdf(-1.0)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("Normal(0, 1) ** 0.5", "whole number"),
        ("log(Normal(5, 1))", "cannot be negative"),
        ("log(Tweedie(1, 1, 1.5))", "atom at zero"),
        ("compound(NegativeBinomial(900, 1), Normal(0, 1))", "must stay under"),
        ("Normal(0, 1).moment(0.5)", "whole orders"),
        ("terms_pdf(Normal(0, 1), 1.0)", "cannot be negative"),
        ("Normal(0, -1)", "scale"),
        ("Uniform(-1, -2)", "above its low"),
        ("(0 * Normal(0, 1)).pdf(0)", "is 0"),
        ("truncate(-Gamma(2, 1), low=1)", "range is empty"),
        ("(-Gamma(2, 1)).positive", "never positive"),
    ],
)
def test_clear_errors(source, message):
    with pytest.raises(ValueError, match=message):
        law(source)


@pytest.mark.exhaustive
def test_fit_takes_negative_data():
    data = stats.exponnorm.rvs(2, -1, 0.5, size=300, random_state=0)
    K, loc, scale = stats.exponnorm.fit(data)
    result = ej.fit(
        lambda p: ej.Normal(p[0], p[1]) + ej.Exponential(p[2]),
        (0.0, 1.0, 1.0),
        data,
        positive=(False, True, True),
    )
    assert_allclose(result.params, [loc, scale, 1 / (K * scale)], rtol=1e-3)


def test_storage():
    laws = [ej.Normal(1, 3) - ej.Normal(0, 4), ej.Normal(1, 5), 1 - ej.Gamma(2, 1)]
    ej.save(file := io.BytesIO(), laws)
    file.seek(0)
    for copies in (ej.load(file), pickle.loads(pickle.dumps(laws))):
        assert_allclose([Z.cdf(1.0) for Z in copies], [0.5, 0.5, 1.0])


def test_probability_greater():
    got = ej.probability_greater(ej.Normal(0, 3), ej.Normal(30, 4))
    assert_allclose(got, stats.norm.sf(6), rtol=1e-8)
