"""State spaces, renewals and queues, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize, special

import expjax as ej

T = np.array([0.01, 0.5, 2.0, 9.0])


def step_response(system, t):
    A, b, c = system
    return jnp.stack(
        [c @ jnp.linalg.solve(A, (linalg.expm(A * s) - np.eye(len(b))) @ b) for s in t]
    )


@pytest.mark.parametrize(("shape", "most"), [(1, 1), (3, 6), (2.5, 20), (40, 30)])
def test_a_state_space_is_short_real_and_stable(shape, most):
    system = ej.state_space(ej.Gamma(shape, shape / 2))
    assert system.ok and len(system.b) <= most and np.linalg.eigvals(system.A).real.max() < 0
    assert_allclose(step_response(system, T), special.gammainc(shape, shape / 2 * T), atol=1e-9)


@pytest.mark.parametrize("shape", [3.0, 2.4])
@pytest.mark.slow
def test_the_derivative_in_a_shape(shape):
    def transform(shape):
        A, b, c = ej.state_space(ej.Gamma(shape, 1), max_terms=64)
        return c @ jnp.linalg.solve(0.7 * np.eye(len(b)) - A, b)

    assert_allclose(jax.grad(transform)(shape), -np.log(1.7) * 1.7**-shape, rtol=1e-6)


@pytest.mark.exhaustive
def test_a_derivative_without_room_says_so():
    with pytest.warns(ej.AccuracyWarning, match="lacks digits"):
        jax.grad(lambda a: ej.state_space(ej.Gamma(a, 1), max_terms=20).c[0])(2.5)


@pytest.mark.exhaustive
def test_padding_is_not_stiff():
    build = jax.jit(jax.vmap(lambda rate: ej.state_space(ej.Exponential(rate), max_terms=8)))
    system = build(np.array([1.0, 2.0, -1.0]))
    assert_allclose(system.A[:2], [-np.eye(8), -2 * np.eye(8)], atol=1e-9)
    assert system.ok.tolist() == [True, True, False] and np.isnan(system.c[2]).all()


@pytest.mark.parametrize(
    ("X", "cause"), [(lambda: ej.Uniform(0, 1), "edge"), (lambda: ej.Tweedie(1, 1, 1.5), "atom")]
)
@pytest.mark.exhaustive
def test_a_miss_names_its_cause(X, cause):
    with pytest.warns(ej.AccuracyWarning, match=cause):
        assert not ej.state_space(X(), tol=1e-4).ok


@pytest.mark.parametrize("shape", [0.6, 2.0, 30.0])
@pytest.mark.exhaustive
def test_the_renewal_function_and_its_derivative(shape):
    def exact(shape):
        return special.gammainc(shape * np.arange(1, 400)[:, None], 10 * T).sum(axis=0)

    got, slope = jax.jvp(lambda a: ej.renewal_function(ej.Gamma(a, 10), T), (shape,), (1.0,))
    assert_allclose(got, exact(shape), atol=1e-7)
    assert_allclose(slope, (exact(shape + 1e-5) - exact(shape - 1e-5)) / 2e-5, 1e-6, 1e-6)
    assert_allclose(ej.renewal_function(ej.Gamma(shape, 1), [-1, 0, np.inf]), [0, 0, np.inf])


@pytest.mark.parametrize("load", [0.2, 0.99])
@pytest.mark.exhaustive
def test_a_queue_with_exponential_service(load):
    def root(rate):
        return optimize.brentq(
            lambda z: (1 + rate * (1 - z) / 2.5) ** -2.5 - z, 0, 1 - 1e-6, xtol=1e-15
        )

    def exact(rate):
        return root(rate) * np.exp(-rate * (1 - root(rate)) * x)

    def survival(rate):
        return ej.waiting_time(ej.Gamma(2.5, 2.5), ej.Exponential(rate)).sf(x)

    rate, x = 1 / load, np.array([0.0, 0.3, 1.0]) * load / (1 - load)
    got, slope = jax.jvp(survival, (rate,), (1.0,))
    assert_allclose(got, exact(rate), atol=1e-8)
    assert_allclose(slope, (exact(rate + 1e-6) - exact(rate - 1e-6)) / 2e-6, rtol=1e-5)


@pytest.mark.exhaustive
def test_a_queue_with_heavy_tailed_service():
    # By Pollaczek and Khinchine, the wait is a geometric sum of Lomax(0.6, 0.6) variables.
    W, s = ej.waiting_time(ej.Exponential(0.9), ej.Lomax(1.6, 0.6)), np.array([1e-3, 0.1, 2.0])
    rise = 0.6 * special.hyperu(1, 0.4, 0.6 * s)
    assert_allclose(W.laplace(s), 0.1 / (1 - 0.9 * rise), atol=1e-7)
    assert W.mean() == np.inf and W.table_ok
    assert W.covers([10.0, 1e30]).tolist() == [True, False]


def test_the_mean_wait():
    W = ej.waiting_time(ej.Exponential(0.5), ej.LogNormal(0, 0.5))
    assert_allclose(W.mean(), 0.25 * np.exp(0.5) / (1 - 0.5 * np.exp(0.125)), rtol=1e-7)


def test_an_overloaded_queue_is_refused():
    with pytest.raises(ValueError, match="load"):
        ej.waiting_time(ej.Exponential(1), ej.Gamma(2, 2))
