"""Derivatives against closed forms and against differences of the references."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import expjax as ej

from . import reference as ref

X = np.array([1e-3, 0.7, 3.0, 25.0])


def difference(function, t, step=2e-3):
    """A sixth-order central difference."""
    weights = {1: 3 / 4, 2: -3 / 20, 3: 1 / 60}
    changes = (
        w * np.subtract(function(t + k * step), function(t - k * step)) for k, w in weights.items()
    )
    return sum(changes) / step


def forward(function, t):
    return jax.jvp(function, (float(t),), (1.0,))[1]


def measures(law):
    return jnp.stack([law.logpdf(X), law.logcdf(X), law.logsf(X)])


@pytest.mark.parametrize(
    ("source", "t", "reference"),
    [
        ("Gamma(t, 2) * Gamma(3, 2)", 3, lambda t: ("*", ref.gamma(t, 2), ref.gamma(3, 2))),
        ("Gamma(2, t) + Gamma(3, 1)", 1, lambda t: ("+", ref.gamma(2, t), ref.gamma(3))),
        (
            "Weibull(t, 1) + Exponential(1)",
            1,
            lambda t: ("+", ref.gamma(1).affine(1 / t), ref.gamma(1)),
        ),
        ("Gamma(3, 1) / Lomax(t, 1)", 2, lambda t: ("/", ref.gamma(3), ref.gamma_ratio(1, t))),
        (
            "t * (Gamma(1, 1) + Gamma(1, 1)) ** t * Gamma(3, 1)",
            1,
            lambda t: ("*", ref.gamma(2).affine(t, t), ref.gamma(3)),
        ),
    ],
)
def test_round_parameters(source, t, reference):
    def exact(t):
        logpdf, cdf, sf = ref.combined(*reference(t), X)
        return [logpdf, np.log(cdf), np.log(sf)]

    got = forward(lambda t: measures(eval(source, {**vars(ej), "t": t})), t)
    assert_allclose(got, difference(exact, t), rtol=1e-7, atol=1e-10)


@pytest.mark.exhaustive
def test_scaled_and_inverted_families_in_a_jitted_batch():
    def own(t):
        divisor = t * ej.LogNormal(0.3, t / 2) ** (1 + t)
        return measures(t * ej.Lomax(2 * t, 1) ** -t / divisor)

    def exact(t):
        first = ref.gamma_ratio(2 * t, 1).affine(t, t)
        second = ref.lognormal(np.log(t) + 0.3 * (1 + t), t / 2 * (1 + t))
        logpdf, cdf, sf = ref.combined("/", first, second, X)
        return [logpdf, np.log(cdf), np.log(sf)]

    places = np.array([0.8, 1.0, 1.3])
    values, slopes = jax.jit(jax.vmap(lambda t: (own(t), jax.jacrev(own)(t))))(places)
    assert_allclose(values, list(map(exact, places)), rtol=1e-9, atol=1e-11)
    assert_allclose(slopes, [difference(exact, t) for t in places], rtol=1e-7, atol=1e-10)


def everything(law):
    return jnp.stack(
        [
            *(law.pdf(3.0), law.logsf(25.0), law.cdf(0.7), law.ppf(0.3), law.isf(1e-12)),
            *(law.moment(1.3), law.var(), law.skewness(), law.mode(), law.entropy()),
            *(law.laplace(0.5), law.stop_loss(4.0), law.tail_value_at_risk(0.9)),
        ]
    )


@pytest.mark.exhaustive
def test_every_method_in_reverse_mode():
    def exact(t):
        law, above = stats.gamma(t + 1), stats.gamma(t + 2)
        values = [law.pdf(3), law.logsf(25), law.cdf(0.7), law.ppf(0.3), law.isf(1e-12)]
        values += [special.poch(t + 1, 1.3), t + 1, 2 / np.sqrt(t + 1), t, law.entropy()]
        excess = (t + 1) * above.sf(4) - 4 * law.sf(4)
        return [*values, 1.5 ** -(t + 1), excess, (t + 1) * above.sf(law.ppf(0.9)) * 10]

    pullback = jax.vjp(lambda t: everything(ej.Gamma(t, 1) + ej.Gamma(1, 1)), 2.0)[1]
    got = [pullback(row)[0] for row in np.eye(13)]
    assert_allclose(got, difference(exact, 2.0), rtol=1e-7)


@pytest.mark.slow
def test_hessians_of_a_likelihood_an_expectation_and_a_quantile():
    def values(t):
        law = ej.Gamma(t, 1) + ej.Gamma(1, 1)
        return jnp.stack([law.logpdf(X).sum(), law.expect(lambda x: jnp.log(t * x)), law.ppf(0.9)])

    quantile = difference(
        lambda t: difference(lambda s: stats.gamma.ppf(0.9, s), t, 0.02), 3.0, 0.02
    )
    exact = [-4 * special.polygamma(1, 3), special.polygamma(2, 3) - 1 / 4, quantile]
    assert_allclose(jax.jit(jax.jacfwd(jax.jacrev(values)))(2.0), exact, rtol=1e-7)


@pytest.mark.quick
def test_the_hessian_of_a_squared_residual_of_zero():
    def loss(rate):
        value = (ej.Gamma(2, rate) + ej.Gamma(3, rate)).logpdf(X)
        return ((value - jax.lax.stop_gradient(value)) ** 2).sum()

    assert_allclose(forward(jax.grad(loss), 2), 2 * ((5 / 2 - X) ** 2).sum(), rtol=1e-9)


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore::expjax.AccuracyWarning")
def test_a_point_far_beyond_the_table_spoils_no_other_second_derivative():
    def near(rate):
        return (ej.Gamma(2, rate) + ej.Gamma(3, rate)).logsf(np.array([4.0, 1e100, 1e300]))[0]

    exact = difference(
        lambda t: difference(lambda r: stats.gamma.logsf(4 * r, 5), t, 0.02), 2, 0.02
    )
    assert_allclose(jax.hessian(near)(2.0), exact, rtol=1e-7)


def test_a_derivative_after_many_doublings():
    def log_density(shape):
        law = ej.Gamma(shape, 1)
        for _ in range(20):
            law = ej.add(law, law)
        return law.logpdf(2**21 + 100.0)

    exact = 2**20 * (np.log(2**21 + 100) - special.digamma(2**21))
    assert_allclose(forward(log_density, 2), exact, rtol=1e-8)


@pytest.mark.quick
@pytest.mark.slow
def test_jit_of_vmap_of_grad_with_one_bad_element():
    def log_mean(shape):
        law = ej.Gamma(shape, 2) * ej.Gamma(3, 2)
        return law.expect(jnp.log), law.ok

    shapes = np.array([0.4, -1.0, 3.0, np.nan, np.inf, 200.0])
    (value, ok), slope = jax.jit(jax.vmap(jax.value_and_grad(log_mean, has_aux=True)))(shapes)
    good = np.where((shapes > 0) & (shapes < np.inf), shapes, np.nan)
    assert list(ok) == list(np.isfinite(good))
    assert_allclose(value, special.digamma(good) + special.digamma(3) - np.log(4), rtol=1e-10)
    assert_allclose(slope, special.polygamma(1, good), rtol=1e-8)


def test_a_moving_jump_in_an_expectation():
    law = ej.Gamma(2, 1)
    slope = jax.grad(lambda c: law.expect(lambda x: x > c, points=c))(1.5)
    assert_allclose(slope, -stats.gamma(2).pdf(1.5), rtol=1e-9)


def test_a_moment_in_its_order():
    law = ej.Gamma(1, 1) + ej.Gamma(2, 1)
    assert_allclose(forward(law.moment, 1), 3 * special.digamma(4), rtol=1e-8)


def test_the_terms_carry_derivatives_where_the_sum_is_one_term():
    def density(k):
        alpha, weights, exponents = ej.approximate(ej.Weibull(k, 1)).padded_terms()
        return X ** (alpha - 1) * (jnp.exp(-jnp.outer(X.astype(complex), exponents)) @ weights).real

    exact = difference(lambda k: stats.weibull_min.pdf(X, k), 1.0)
    assert_allclose(X * forward(density, 1), X * exact, rtol=0, atol=1e-7)


@pytest.mark.filterwarnings("ignore:The answer at")
def test_the_likelihood_is_smooth_and_copes_with_an_outlier():
    def likelihood(rate, x):
        return (ej.Gamma(2, rate) + ej.Gamma(3, 1)).logpdf(x)

    # Fourth differences of a smooth function vanish at this step, and a jump would show.
    values = np.array([likelihood(rate, X).sum() for rate in np.linspace(0.8, 0.9, 101)])
    assert np.abs(np.diff(values, 4)).max() < 1e-8
    slope = forward(lambda rate: likelihood(rate, np.full(4, 5e6))[0], 0.5)
    change = difference(lambda rate: likelihood(rate, 5e6), 0.5)
    assert slope < -1e5
    assert_allclose(slope, change, rtol=1e-3)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("source", "t", "exact"),
    [
        (
            "Uniform(0, t) * Gamma(2, 1)",
            1.5,
            lambda t: stats.expon.logpdf(X, scale=t),
        ),
        (
            "Exponential(1) / (t + Gamma(2, 1))",
            1.0,
            lambda t: -t * X - 2 * np.log1p(X) + np.log(t + 2 / (1 + X)),
        ),
        (
            "Mixture([t, 1 - t], [Gamma(1, 1), Gamma(5, 1)]) + Gamma(1, 1)",
            0.5,
            lambda t: np.log(t * stats.gamma.pdf(X, 2) + (1 - t) * stats.gamma.pdf(X, 6)),
        ),
        (
            "minimum(Exponential(t), Exponential(1))",
            1.0,
            lambda t: stats.expon.logpdf(X, scale=1 / (1 + t)),
        ),
        (
            "compound(Poisson(t), Exponential(1))",
            3.0,
            lambda t: -t - X + np.log(np.sqrt(t / X) * special.i1(2 * np.sqrt(t * X))),
        ),
        (
            "compound(NegativeBinomial(t, 1), Exponential(1))",
            2.0,
            lambda t: np.log(t / (1 + t) ** 2) - X / (1 + t),
        ),
        ("sum_iid(Gamma(t, 1), 5)", 1.0, lambda t: stats.gamma.logpdf(X, 5 * t)),
        ("Tweedie(2, 1.5, t)", 1.5, lambda t: ref.tweedie_log_likelihoods(X, 2, 1.5, t)),
    ],
)
def test_constructions_in_reverse_mode(source, t, exact):
    pullback = jax.vjp(lambda t: eval(source, {**vars(ej), "t": t}).logpdf(X), t)[1]
    got = [pullback(row)[0] for row in np.eye(X.size)]
    assert_allclose(got, difference(exact, t), rtol=1e-7, atol=1e-9)
