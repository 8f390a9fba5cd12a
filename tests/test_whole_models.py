"""Models as users compose them, and the faults that everyday use has shown."""

import dataclasses
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special, stats

import expjax as ej

from . import compositions


@pytest.mark.parametrize("seed", range(12))
def test_a_random_model_is_right_and_quiet(seed):
    outcome, source = compositions.verdict(seed, (2, 5), may_depend=False)
    assert outcome == "right", source


@pytest.mark.parametrize("seed", range(12, 24))
@pytest.mark.slow
def test_a_random_model_with_dependence(seed):
    outcome, source = compositions.verdict(seed, (2, 5))
    assert outcome == "right", source


def test_a_narrow_product_keeps_its_digits():
    Z = ej.Normal(1e5, 0.05) * (1 + ej.Uniform(-1e-6, 1e-6))
    # To first order in 1e-6, a normal variable plus a uniform one.
    exact = (4 * stats.norm.cdf(4) + stats.norm.pdf(4) - stats.norm.pdf(0)) / 4
    assert_allclose(Z.cdf(1e5 + 0.1), exact, atol=1e-9)


def test_the_tail_of_a_narrow_law_towards_a_far_break_point():
    Z = ej.Normal(133.0, 2.0) * ej.Normal(-963.0, 1.0) + ej.Uniform(0.0, 1e-6)

    def above(y):
        return stats.norm.pdf(y, 963, 1) * stats.norm.cdf(108000 / y, 133, 2)

    exact = integrate.quad(above, 950, 976, epsabs=0, epsrel=1e-12)[0]
    assert_allclose(Z.sf(-108000.0), exact, rtol=1e-6)


def test_a_density_that_falls_to_zero_at_a_gap():
    trapezoid = ej.Uniform(210.0, 212.0) + ej.Uniform(11396.0, 11403.0)
    Z = ej.Mixture([0.3, 0.7], [trapezoid, ej.Beta(1.2, 1.9) - ej.Exponential(1.0)]) + 0.5
    rise = np.array([1e-3, 1.0])
    assert_allclose(Z.pdf(11606.5 + rise), 0.3 * rise / 14, rtol=1e-8)
    assert_allclose(Z.cdf(11606.5 + rise), 0.7 + 0.3 * rise**2 / 28, atol=1e-10, rtol=0)


@pytest.mark.parametrize(("low", "high"), [(1, 2), (3279.057, 3280.943)])
def test_a_quotient_with_a_gap(low, high):
    Z = ej.Uniform(low, high) / ej.Uniform(-4.04, 0.18)
    assert_allclose(Z.sf(10 * high), (low + high) / 2 / (10 * high) / 4.22, atol=1e-10, rtol=0)


def test_a_sum_across_a_gap():
    Z = ej.Uniform(4.236, 5.944) / (0.613 - ej.Exponential(1.87)) - ej.Uniform(13.428, 14.772)
    assert_allclose(Z.cdf(-10.0), np.exp(-1.87 * 0.613), atol=1e-10, rtol=0)


def test_a_power_makes_a_regular_end_singular():
    Z = ej.Normal(3, 0.5) * ej.Exponential(1) ** 2
    exact = integrate.quad(lambda y: stats.norm.pdf(y, 3, 0.5) * np.exp(-((0.01 / y) ** 0.5)), 0, 8)
    assert_allclose(Z.sf(0.01), exact[0], atol=1e-10)


def test_a_narrow_factor_blurs_a_jump_on_a_peak():
    M = ej.maximum(ej.Uniform(2, 3), ej.Normal(0, 2))

    def below(y):
        return stats.norm.pdf(y, 1600, 1) * min(4801 / y - 2, 1) * stats.norm.cdf(4801 / y, 0, 2)

    exact = integrate.quad(below, 1590, 1610, points=[4801 / 3], epsabs=1e-13)[0]
    assert_allclose((ej.Normal(1600, 1) * M).cdf(4801.0), exact, atol=1e-10)


def test_a_reciprocal_that_ends_at_a_gap():
    Z = ej.LogNormal(0, 0.4) / ej.truncate(ej.Uniform(38, 39) / ej.Uniform(-0.4, 0.4), low=-480)
    negative = 0.4 - 38.5 / 480
    assert_allclose(Z.cdf(0.0), negative / (negative + 0.4), atol=1e-10)


@pytest.mark.parametrize("p", [0.9, 0.98, 0.9999, 1 - 1e-11])
def test_a_quantile_before_a_cliff_with_a_thin_tail_beyond(p):
    Z = ej.maximum(ej.Uniform(0, 10), ej.LogNormal(0, 0.2))
    assert_allclose(Z.ppf(p), 10 * p, rtol=1e-11)


def test_negligible_mass_on_the_wrong_side():
    X = ej.Normal(100, 1)
    assert_allclose(
        [(X**0.5).cdf(101**0.5), ej.log(X).cdf(np.log(101))], special.ndtr(1), rtol=1e-9
    )
    with pytest.raises(ValueError, match=r"probability 0\.00135"):
        ej.log(ej.Normal(3, 1))


def test_a_jump_diffusion():
    Z, n = ej.Normal(0.05, 0.2) + ej.compound(ej.Poisson(1), ej.Normal(-0.1, 0.15)), np.arange(40)
    exact = stats.poisson.pmf(n, 1) @ stats.norm.cdf(
        -0.5, 0.05 - 0.1 * n, (0.04 + 0.0225 * n) ** 0.5
    )
    assert_allclose(Z.cdf(-0.5), exact, rtol=1e-9)


def test_a_transform_at_a_high_frequency():
    # From mpmath, along a ray on which the integrand decays.
    assert_allclose(ej.LogNormal(0, 1).laplace(10j), -0.04818645491 - 0.01361687867j, atol=1e-10)


@pytest.mark.slow
def test_the_room_that_a_warning_names_serves_under_jit():
    def peaks(shape, **options):
        parts = [ej.Gamma(shape * k * k, shape * k) for k in range(1, 25)]
        return ej.approximate(ej.Mixture(np.full(24, 1 / 24), parts), **options)

    assert not jax.jit(lambda shape: peaks(shape).table_ok)(400.0)
    assert jax.jit(lambda shape: peaks(shape, panels=1024).table_ok)(400.0)


def test_a_poor_table_names_its_operation_and_a_remedy():
    far = ej.Normal(0, 1) + ej.Normal(0, 1)
    with pytest.warns(ej.AccuracyWarning, match=r"POOR TABLE from truncate.*tail="):
        ej.truncate(far, low=18.5)
    deep = ej.add(ej.Normal(0, 1), ej.Normal(0, 1), tail=1e-60)
    exact = stats.norm.sf(19, 0, 2**0.5) / stats.norm.sf(18.5, 0, 2**0.5)
    assert_allclose(ej.truncate(deep, low=18.5).sf(19.0), exact, rtol=1e-8)


@pytest.mark.parametrize(
    "use",
    [
        lambda X: ej.maximum(X + ej.Exponential(1), X + ej.Exponential(1)),
        lambda X: ej.sum_of([X, 2 * X]),
        lambda X: ej.probability_greater(X + ej.Exponential(1), X),
    ],
)
def test_a_shared_variable_is_noticed_outside_the_operators(use):
    with pytest.warns(ej.IndependenceWarning, match=r"given\(X"):
        use(ej.Exponential(1))


def test_the_same_object_twice_means_copies():
    X = ej.Exponential(1)
    assert_allclose([ej.maximum(X, X).mean(), ej.add(X, 2 * X).var()], [1.5, 5], rtol=1e-9)


def test_a_fit_and_a_map_see_a_changed_closure():
    def model(rate):
        return ej.Gamma(shape, rate)

    def scaled(x):
        return shape * x

    for shape in (2.0, 5.0):
        assert_allclose(ej.fit(model, 1.0, [1.0, 3.0], positive=True).params, shape / 2, rtol=1e-6)
        assert_allclose(ej.map_in_chunks(scaled, jnp.ones(3)), shape)


def test_a_model_may_be_a_dataclass():
    @dataclasses.dataclass
    class Model:
        shape: float

        def __call__(self, rate):
            return ej.Gamma(self.shape, rate)

    assert_allclose(ej.fit(Model(3.0), 1.0, [1.0, 3.0], positive=True).params, 1.5, rtol=1e-6)


@pytest.mark.slow
def test_censoring_at_an_atom():
    def log_likelihood(mean):
        rate, scale = 2 * mean**0.5, mean**0.5 / 2
        n, x = np.arange(1, 60)[:, None], np.array([1.0, 2.0])
        density = (stats.poisson.pmf(n, rate) * stats.gamma.pdf(x, n, scale=scale)).sum(axis=0)
        return -rate + np.log(-np.expm1(-rate)) + np.log(density).sum()

    exact = optimize.minimize_scalar(lambda mean: -log_likelihood(mean), (0.5, 2)).x
    data, censored = [0.0, 0.0, 1.0, 2.0], [False, True, False, False]
    found = ej.fit(lambda p: ej.Tweedie(p, 1, 1.5), 1.0, data, censored=censored, positive=True)
    assert_allclose(found.params, exact, rtol=1e-5)


@pytest.mark.slow
def test_a_fit_leaves_a_saddle():
    data = np.random.default_rng(0).exponential([[1.0], [0.2]], (2, 2000)).sum(axis=0)

    def model(rates):
        return ej.Exponential(rates[0]) + ej.Exponential(rates[1])

    found = ej.fit(model, np.ones(2), data, positive=True)
    assert found.converged
    assert_allclose(np.sort(found.params), [1, 5], rtol=0.2)


@pytest.mark.slow
def test_moments_of_a_wait_and_their_derivative():
    # Pollaczek and Khinchine's formulas.
    a, b, c = np.exp(np.arange(1, 4) ** 2 / 2)
    mean = 0.3 * b / (2 - 0.6 * a)
    wait = ej.waiting_time(ej.Exponential(0.3), ej.LogNormal(0, 1))
    assert_allclose(wait.moment([1, 2]), [mean, 2 * mean**2 + 0.1 * c / (1 - 0.3 * a)], rtol=1e-8)
    slope = jax.grad(lambda t: ej.waiting_time(ej.Exponential(0.5), ej.Gamma(t, 1)).mean())(1.0)
    assert_allclose(slope, 2.5, rtol=1e-7)


def test_a_fixed_delay_is_refused():
    with pytest.raises(ValueError, match=r"state_space\(X - 2\)"):
        ej.state_space(2 + ej.Gamma(2, 1))


@pytest.mark.slow
def test_a_result_among_the_arguments_of_a_solver():
    diffrax = pytest.importorskip("diffrax")
    term = diffrax.ODETerm(lambda t, y, Z: Z.pdf(t))
    with warnings.catch_warnings(), jax.numpy_dtype_promotion("standard"):
        warnings.filterwarnings("error", message=".*[Cc]omplex")
        Z = ej.Gamma(2, 1) + ej.Gamma(3, 1)
        solution = diffrax.diffeqsolve(term, diffrax.Tsit5(), 1.0, 4.0, 0.05, 0.0, args=Z)
    assert_allclose(solution.ys[0], np.diff(stats.gamma.cdf([1, 4], 5))[0], rtol=1e-7)


def test_a_numpyro_distribution_comes_out_of_vmap():
    pytest.importorskip("numpyro")
    shapes = np.array([2.0, 3.0])
    batch = jax.vmap(lambda a: ej.to_numpyro(ej.Gamma(a, 1.0)))(shapes)
    assert_allclose(batch.log_prob(1.5), stats.gamma.logpdf(1.5, shapes), rtol=1e-12)
