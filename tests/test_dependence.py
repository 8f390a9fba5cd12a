"""`given` and `posterior` against closed forms."""

import functools
import io

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import expjax as ej

P = np.array([1e-15, 1e-4, 0.2, 0.6, 0.999])
NAMES = {**vars(ej), "jnp": jnp}


def assert_is(Z, exact, levels=P):
    x = exact.ppf(levels)
    assert_allclose(Z.logpdf(x), exact.logpdf(x), atol=1e-8)
    assert_allclose(Z.cdf(x), levels, rtol=1e-8)


def slow(*case):
    return pytest.param(*case, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("source", "exact"),
    [
        ("given(Gamma(2.5, 2.5), lambda w: Normal(0, w**-0.5))", stats.t(5)),
        ("given(Exponential(0.5), lambda v: Normal(3, v**0.5))", stats.laplace(3)),
        ("given(Normal(1, 3), lambda m: Normal(m, 0.003))", stats.norm(1, np.hypot(3, 0.003))),
        ("given(Gamma(2, 1), lambda x: Uniform(0, x))", stats.expon()),
        pytest.param(
            "given(Gamma(2, 1), lambda x: x / (x + Gamma(3.5, 1)))",
            stats.beta(2, 3.5),
            marks=pytest.mark.exhaustive,
        ),
        slow("given(Gamma(0.7, 1), lambda x: x + Gamma(0.5, 1))", stats.gamma(1.2)),
        pytest.param(
            "given(Exponential(1), lambda x: minimum(Exponential(2), x))",
            stats.expon(0, 1 / 3),
            marks=pytest.mark.exhaustive,
        ),
        slow("given(Normal(0, 1), lambda x: x**2 + ChiSquared(1))", stats.chi2(2)),
        slow(
            "given(Normal(0, 1), lambda z: LogNormal(0.3 * z, 0.4) * LogNormal(0.3 * z, 0.4))",
            stats.lognorm(0.68**0.5),
        ),
        ("posterior(Gamma(2, 1), lambda x: 7 * jnp.log(x) - 3 * x)", stats.gamma(9, 0, 1 / 4)),
        ("posterior(Gamma(2, 1), lambda x: Gamma(3, 1).logpdf(4 - x))", stats.beta(2, 3, 0, 4)),
        (
            "posterior(Normal(0, 1), lambda x: -(30 - x) ** 2 / 2e-4)",
            stats.norm(30 / 1.0001, 0.01 / 1.0001**0.5),
        ),
    ],
)
def test_a_closed_form(source, exact):
    assert_is(eval(source, NAMES), exact)


def test_the_result_is_like_any_other():
    Z = ej.given(ej.Gamma(2.5, 2.5), lambda w: ej.Exponential(w))
    ej.save(file := io.BytesIO(), Z)
    Z, exact, x = ej.load(io.BytesIO(file.getvalue())), stats.lomax(2.5, 0, 2.5), [0.1, 5.0]
    assert_allclose(ej.terms_pdf(Z, x), exact.pdf(x), rtol=1e-8)
    assert_allclose(Z.moment([1, 3]), [exact.mean(), np.inf], rtol=1e-8)
    assert_allclose(Z.logsf(1e7), exact.logsf(1e7), atol=1e-7)
    assert_allclose(ej.minimum(Z, ej.Exponential(1)).sf(2.0), exact.sf(2) / np.e**2, rtol=1e-9)


def test_what_does_not_depend_on_x_is_made_once():
    tables = []

    def model(x):
        constant = ej.Gamma(2, 1) * ej.Beta(1, 1)  # Exponential(1)
        tables.append(constant._own_law().table.powers)
        return x * constant

    assert_allclose(ej.given(ej.Gamma(2, 1), model).sf(1.0), 2 * special.kv(2, 2), rtol=1e-9)
    assert len(tables) > 2 and all(table is tables[0] for table in tables)


def test_a_model_with_a_cache_of_its_own():
    @functools.cache
    def unused():
        return ej.Gamma(5, 1) * ej.Beta(1, 1)

    def model(x):
        unused()
        return x * (ej.Gamma(2, 1) * ej.Beta(1, 1))

    assert_allclose(ej.given(ej.Gamma(2, 1), model).sf(1.0), 2 * special.kv(2, 2), rtol=1e-9)


def test_an_edge_that_stops_where_the_variable_ends():
    Z = ej.given(ej.Uniform(1, 2), lambda x: ej.Uniform(0, x))
    z = np.array([0.5, 1.5, 2 - 1e-6])
    assert_allclose(Z.pdf(z), np.log(2 / np.maximum(z, 1)), rtol=1e-8)
    assert_allclose(Z.ppf(1), 2)


@pytest.mark.exhaustive
def test_atoms_of_the_variable_and_of_the_model():
    X = ej.Mixture([0.25, 0.75], [1.0, ej.Exponential(1)])
    Z = ej.given(X, lambda x: ej.minimum(ej.Exponential(x), 2.0))
    assert_allclose(np.exp(Z.log_prob(2.0)), 0.25 * np.exp(-2) + 0.75 / 3, rtol=1e-9)
    assert_allclose(Z.sf(0.5), 0.25 * np.exp(-0.5) + 0.75 / 1.5, rtol=1e-9)


@pytest.mark.slow
def test_a_count():
    Z, n, x = ej.given(ej.Poisson(3), lambda n: ej.Normal(n, 0.3)), np.arange(60), [[0.5], [14.2]]
    assert_allclose(
        Z.sf(np.ravel(x)), stats.norm.sf(x, n, 0.3) @ stats.poisson.pmf(n, 3), rtol=1e-9
    )


@pytest.mark.exhaustive
def test_a_fit_recovers_a_random_parameter():
    rng = np.random.default_rng(0)
    data = rng.exponential(1 / rng.gamma(3, 1 / 2, 3000))

    def model(params):
        return ej.given(ej.Gamma(*params), lambda rate: ej.Exponential(rate))

    found = ej.fit(model, jnp.array([2.5, 1.5]), data, positive=True)
    shape, _, scale = stats.lomax.fit(data, 3, floc=0, scale=2)
    assert found.converged and np.all(
        abs(found.params - np.array([3.0, 2.0])) < 3 * found.standard_errors
    )
    assert_allclose(found.params, [shape, scale], rtol=1e-3)


@pytest.mark.exhaustive
def test_jit_of_vmap_with_one_bad_element():
    def below(t):
        return ej.given(ej.Gamma(2, 1), lambda x: ej.Uniform(0, t * x)).cdf(1.0)

    found = jax.jit(jax.vmap(below))(np.array([1.0, 2.0, -1.0]))
    assert_allclose(found, [*-np.expm1([-1, -0.5]), np.nan], rtol=1e-9)


@pytest.mark.exhaustive
def test_the_derivative_of_a_posterior_in_its_data():
    def mean(total, shape):
        return ej.posterior(ej.Gamma(2, 1), lambda x: ej.Gamma(shape, 1).logpdf(total - x)).mean()

    for direction, slope in (((1.0, 0.0), 0.4), ((0.0, 1.0), -8 / 25)):
        assert_allclose(jax.jvp(mean, (4.0, 3.0), direction), [1.6, slope], rtol=1e-6)


@pytest.mark.parametrize("mean", [1e-5, 3e-3])
def test_a_likelihood_that_jumps_at_a_round_number_beside_the_peak(mean):
    Z = ej.posterior(ej.Normal(mean, 1), lambda x: jnp.where(x > 0, 0.0, -1.0))
    below = stats.norm.cdf(-mean)
    assert_allclose(Z.cdf(0.0), below / (below + np.e * (1 - below)), atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(("b", "power"), [(1, 1), (0.5, 0.3), (0.3, -0.2)])
def test_a_likelihood_with_an_edge_on_the_end_of_the_prior(b, power):
    Z, x = ej.posterior(ej.Beta(3, b), lambda x: power * jnp.log1p(-x)), np.array([0.5, 0.999])
    assert_allclose(Z.sf(x), stats.beta.sf(x, 3, b + power), rtol=1e-9)


def test_a_posterior_with_an_atom():
    Z = ej.posterior(ej.Mixture([0.5, 0.5], [0.0, ej.Exponential(1)]), lambda x: -x)
    assert_allclose(Z.cdf([0.0, 1.0]), [2 / 3, 1 - special.exp2(-2 / np.log(2)) / 3], rtol=1e-9)


def test_the_variable_inside_its_own_model():
    X = ej.Gamma(3, 1)
    with pytest.warns(ej.IndependenceWarning, match="uses X itself"):
        ej.given(X, lambda x: x * X)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("given(Gamma(2, 1), lambda x: 2 * x)", "must return an expjax distribution"),
        ("given(Normal(2, 1), lambda s: Normal(0, s))", r"at x = -.*0\.0228.*scale"),
        ("given(Gamma(2, 1), lambda x: Normal(0, 1 if x > 1 else 2))", "cannot trace"),
        ("posterior(Normal(0, 1), jnp.log)", "NaN at x = -"),
        ("posterior(Gamma(2, 1), lambda x: -jnp.inf)", "zero wherever"),
        (
            "posterior(Gamma(2, 1) + Gamma(3, 1), lambda x: -((x - 500) ** 2))",
            "beyond the table",
        ),
    ],
)
def test_clear_errors(source, message):
    with pytest.raises(ValueError, match=message):
        eval(source, NAMES)
