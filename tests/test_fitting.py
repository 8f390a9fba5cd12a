"""Maximum likelihood against SciPy's optima, and the NumPyro adapter."""

import jax
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import expjax as ej

from . import reference as ref

DATA = np.random.default_rng(0).gamma(3, 2, 200)


def gamma(params):
    return ej.Gamma(*params)


def exponential(rate):
    return ej.Exponential(rate)


def product(params):
    return ej.Gamma(params["shape"], 1) * ej.LogNormal(params["mu"], params["sigma"])


def nelder_mead(log_likelihood, start):
    options = {"xatol": 1e-7, "fatol": 1e-9}
    found = optimize.minimize(
        lambda p: -log_likelihood(p), start, method="Nelder-Mead", options=options
    )
    return found.x, -found.fun


def test_estimates_and_standard_errors_of_a_gamma(capsys):
    result = ej.fit(gamma, (1, 1), DATA, positive=True, progress=True)
    shape, _, scale = stats.gamma.fit(DATA, floc=0)
    information = DATA.size * np.array(
        [[special.polygamma(1, shape), -scale], [-scale, shape * scale**2]]
    )
    assert result.converged and "fit" in capsys.readouterr().err
    assert_allclose(result.params, [shape, 1 / scale], rtol=1e-7)
    assert_allclose(
        result.log_likelihood, stats.gamma.logpdf(DATA, shape, scale=scale).sum(), rtol=1e-12
    )
    assert_allclose(result.standard_errors, np.sqrt(np.diag(np.linalg.inv(information))), rtol=1e-6)
    # Without `positive`, the search has to back away from invalid parameters.
    assert_allclose(ej.fit(gamma, (20, 0.01), DATA).params, [shape, 1 / scale], rtol=1e-6)


@pytest.fixture
def optimised():
    """For a program that runs often enough to repay XLA's optimisation."""
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)


def test_twenty_random_starts_reach_the_optimum_of_quadrature(optimised):
    rng = np.random.default_rng(1)
    data = rng.gamma(3, 1, 5000) * rng.lognormal(0.5, 0.6, 5000)
    nodes, weights = special.roots_hermitenorm(100)

    def by_quadrature(params):
        log_y = np.log(data)[:, None] - params[1] - params[2] * nodes
        terms = np.exp(params[0] * log_y - np.exp(log_y) - special.gammaln(params[0]))
        return np.sum(np.log(terms @ weights / np.sqrt(2 * np.pi) / data))

    best, top = nelder_mead(by_quadrature, [3, 0.5, 0.6])
    for _ in range(20):
        init = {
            "shape": np.exp(rng.uniform(-1, 3)),
            "mu": rng.normal(),
            "sigma": rng.uniform(0.1, 2),
        }
        result = ej.fit(product, init, data, positive={"shape": True, "mu": False, "sigma": True})
        assert result.converged
        assert_allclose(result.log_likelihood, top, rtol=0, atol=1e-6)
        assert_allclose([result.params[name] for name in init], best, rtol=1e-4)


def test_weights_count_observations():
    weights = np.arange(DATA.size) % 3
    result = ej.fit(exponential, 1, DATA, positive=True, weights=weights)
    rate = weights.sum() / (weights @ DATA)
    assert_allclose(
        [result.params, result.standard_errors], [rate, rate / weights.sum() ** 0.5], rtol=1e-7
    )


def test_censoring():
    seen, censored = np.minimum(DATA, 7), DATA > 7
    result = ej.fit(exponential, 1, seen, positive=True, censored=censored)
    assert_allclose(result.params, np.sum(~censored) / seen.sum(), rtol=1e-8)
    # Whole parts of an exponential variable are geometric.
    floors = np.floor(DATA)
    result = ej.fit(exponential, 1, floors, positive=True, upper=floors + 1)
    assert_allclose(result.params, np.log1p(1 / floors.mean()), rtol=1e-8)


def test_another_optimiser_and_a_truthful_converged():
    result = ej.fit(exponential, 1, DATA, positive=True, optimizer=optax.adam(0.05))
    assert result.converged
    assert_allclose(result.params, 1 / DATA.mean(), rtol=1e-6)
    with pytest.warns(ej.AccuracyWarning, match="without reaching a maximum"):
        assert not ej.fit(gamma, (1, 1), DATA, positive=True, max_steps=2).converged


def test_parameters_that_the_data_do_not_determine():
    result = ej.fit(lambda p: ej.Gamma(p[0], p[1] * p[2]), np.ones(3), DATA, positive=True)
    assert result.converged
    assert list(np.isinf(result.standard_errors)) == [False, True, True]


def test_many_data_sets_under_vmap():
    data = DATA.reshape(4, 50).copy()
    data[1, 7], data[2, 3] = -1, 0
    result = jax.jit(jax.vmap(lambda row: ej.fit(exponential, 1.0, row, positive=True)))(data)
    assert list(result.converged) == [True, False, False, True]
    assert_allclose(result.params, [1, np.nan, np.nan, 1] / data.mean(axis=1), rtol=1e-8)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ([1, np.nan, 2, np.nan], "2 of 4 are not, at index 1, 3"),
        ([1, -2, 3], "non-negative and finite, but 1 of 3 are not, at index 1"),
        ([0, 1, 2], "no atom at zero, but 1 of 3 are not, at index 0"),
        ([], "at least one"),
    ],
)
def test_bad_data(data, message):
    with pytest.raises(ValueError, match=message):
        ej.fit(exponential, 1, data)


def test_a_bad_start():
    with pytest.raises(ValueError, match="rate must be positive"):
        ej.fit(exponential, -1, DATA)


def test_tweedie_for_seattle_rainfall():
    from vega_datasets import local_data

    rain = local_data.seattle_weather()["precipitation"]
    result = ej.fit(lambda p: ej.Tweedie(*p), (2, 3, 1.5), rain, positive=True)
    values, counts = np.unique(rain, return_counts=True)
    best, top = nelder_mead(lambda p: counts @ ref.tweedie_log_likelihoods(values, *p), [3, 5, 1.6])
    assert result.converged
    assert_allclose(result.log_likelihood, top, rtol=1e-11)
    assert_allclose(result.params, best, rtol=1e-5)


def test_numpyro_scores_samples_and_knows_the_support():
    from numpyro.distributions import biject_to

    claims, y = ej.to_numpyro(ej.Tweedie(2, 1.5, 1.7)), np.array([0, 0.5, 4])
    assert_allclose(claims.log_prob(y), ref.tweedie_log_likelihoods(y, 2, 1.5, 1.7), rtol=1e-11)
    assert claims.support(y).all()
    batch = ej.to_numpyro(ej.Uniform([1, 2], 3))
    assert batch.expand((5, 2)).sample(jax.random.key(0), (7,)).shape == (7, 5, 2)
    assert_allclose(biject_to(batch.support)(0.0), [2, 2.5])


def test_nuts_finds_a_conjugate_posterior():
    import numpyro
    from numpyro.infer import MCMC, NUTS

    def model():
        rate = numpyro.sample("rate", ej.to_numpyro(ej.Gamma(2, 1)))
        numpyro.sample("y", ej.to_numpyro(ej.Exponential(rate)), obs=DATA[:5])

    sampler = MCMC(NUTS(model), num_warmup=300, num_samples=3000, progress_bar=False)
    sampler.run(jax.random.key(0))
    exact = stats.gamma(7, scale=1 / (1 + DATA[:5].sum()))
    assert stats.kstest(sampler.get_samples()["rate"][::10], exact.cdf).pvalue > 0.01
