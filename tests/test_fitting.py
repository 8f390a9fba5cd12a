"""Maximum likelihood against SciPy's optima."""

import warnings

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


def weibull(params):
    return ej.Weibull(*params)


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


@pytest.mark.exhaustive
def test_twenty_random_starts_reach_the_optimum_of_quadrature():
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


@pytest.mark.parametrize("positive", [True, False])
@pytest.mark.parametrize(
    ("shape", "scale", "first"), [(1.5, 5e3, 1), (4, 5e3, 3), (8, 1e6, 1), (0.7, 1e-5, 2)]
)
def test_a_start_far_from_the_scale(shape, scale, first, positive):
    data = scale * np.random.default_rng(2).weibull(shape, 300)
    result = ej.fit(weibull, (first, 1), data, positive=positive)
    best, _, unit = stats.weibull_min.fit(data / scale, floc=0)
    assert result.converged
    assert_allclose(result.params, [best, unit * scale], rtol=1e-3)


@pytest.mark.parametrize("mean", [100, 1000, 30000])
def test_standard_errors_where_the_parameters_are_nearly_dependent(mean):
    data = np.random.default_rng(3).normal(mean, 1, 500)
    result = ej.fit(gamma, (mean**2 / 2, mean / 2), data, positive=True)
    # For a large shape a, the information gives the variance 2 a**2 / n.
    assert result.converged
    assert_allclose(result.standard_errors[0], result.params[0] * np.sqrt(2 / 500), rtol=0.01)


def test_masked_entries_are_left_out():
    data = np.ma.masked_array([1.0, -9, 3, np.nan, 8], [0, 1, 0, 1, 0])
    assert_allclose(ej.fit(exponential, 1, data, positive=True).params, 1 / 4, rtol=1e-8)
    weights = np.ma.masked_array(np.ones(5), [0, 0, 0, 0, 1])
    assert_allclose(ej.fit(exponential, 1, data, weights=weights).params, 1 / 2, rtol=1e-8)
    assert list(np.isnan(ej.Exponential(1).cdf(data))) == list(data.mask)


def test_pandas_input_is_explained():
    import pandas as pd

    frame = pd.DataFrame({"a": [1.0, 3.0], "b": [4.0, 8.0]}, index=["oak", "elm"])
    with pytest.warns(UserWarning, match=r"columns of data \(a, b\) are pooled"):
        assert_allclose(ej.fit(exponential, 1, frame).params, 1 / 4, rtol=1e-8)
    with warnings.catch_warnings(action="error"):
        assert_allclose(ej.fit(exponential, np.ones(2), frame).params, [1 / 2, 1 / 6], rtol=1e-7)
    with pytest.raises(ValueError, match="at label elm"):
        ej.fit(exponential, 1, 2 - frame["a"])
    with pytest.raises(ValueError, match=r"no atom at zero.* at label oak"):
        ej.fit(exponential, 1, frame["a"] - 1)
    with pytest.warns(UserWarning, match="read as numbers of ms"):
        result = ej.fit(exponential, 1, pd.Series([1, 3], dtype="timedelta64[ms]"), positive=True)
    assert_allclose(result.params, 1 / 2, rtol=1e-8)


def test_an_optimiser_sees_the_users_pytree():
    parts = {"move": optax.adam(0.05), "hold": optax.set_to_zero()}
    optimizer = optax.multi_transform(parts, {"shape": "hold", "rate": "move"})
    init = {"shape": 2.0, "rate": 1.0}
    result = ej.fit(
        lambda p: ej.Gamma(p["shape"], p["rate"]), init, DATA, positive=True, optimizer=optimizer
    )
    rate = 2 / DATA.mean()
    assert result.converged
    assert_allclose([result.params[name] for name in init], [2, rate], rtol=1e-6)
    assert_allclose([result.standard_errors[name] for name in init], [0, rate / 20], rtol=1e-5)


def test_an_observation_beyond_the_table_is_reported():
    def model(shape):
        return ej.Gamma(shape, 1) + ej.Gamma(1, 1)

    with pytest.warns(ej.AccuracyWarning, match="only an estimate"):
        ej.fit(model, 2.0, np.append(DATA, 400), positive=True)


def test_a_bad_start():
    with pytest.raises(ValueError, match="rate must be positive"):
        ej.fit(exponential, -1, DATA)


@pytest.mark.exhaustive
def test_tweedie_for_seattle_rainfall():
    from vega_datasets import local_data

    rain = local_data.seattle_weather()["precipitation"]
    result = ej.fit(lambda p: ej.Tweedie(*p), (2, 3, 1.5), rain, positive=True)
    values, counts = np.unique(rain, return_counts=True)
    best, top = nelder_mead(lambda p: counts @ ref.tweedie_log_likelihoods(values, *p), [3, 5, 1.6])
    assert result.converged
    assert_allclose(result.log_likelihood, top, rtol=1e-11)
    assert_allclose(result.params, best, rtol=1e-5)


def test_an_optimiser_whose_state_is_none():
    descent = optax.GradientTransformation(lambda _: None, lambda slope, *_: (-slope / 2, None))
    result = ej.fit(ej.Exponential, 1.0, [1.0, 2.0, 3.0], positive=True, optimizer=descent)
    assert_allclose(result.params, 0.5, rtol=1e-8)
