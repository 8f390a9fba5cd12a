"""The Hankel operator, its SVD, and exponential fits of samples."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import expjax as ej
from expjax._expsums.hankel import symmetric_svd

X = np.linspace(0, 6, 401)
EXPONENTS = np.array([1.5, 0.3 + 4j, 0.3 - 4j, 9j])
WEIGHTS = np.array([2, 1.1, 1, 0.5j])
SIGNAL = np.exp(-np.outer(X, EXPONENTS)) @ WEIGHTS
METHODS = ["pencil", "roots"]


def dense(samples):
    rows = len(samples) // 2 + 1
    return scipy.linalg.hankel(samples[:rows], samples[rows - 1 :])


@pytest.mark.quick
@pytest.mark.parametrize("size", [3, 64, 129])
@pytest.mark.parametrize("unit", [0, 1j])
def test_fft_products_match_dense_ones(size, unit):
    rng = np.random.default_rng(size)
    samples = rng.normal(size=size) + unit * rng.normal(size=size)
    operator, matrix = ej.Hankel(samples), dense(samples)
    right, left = rng.normal(size=(matrix.shape[1], 3)), rng.normal(size=matrix.shape[0])
    assert_allclose(operator.dense(), matrix)
    assert_allclose(operator @ right, matrix @ right, atol=1e-12)
    assert_allclose(operator.adjoint_product(left), matrix.conj().T @ left, atol=1e-12)


@pytest.mark.quick
@pytest.mark.parametrize("samples", [1 / (1 + X), np.exp(-X * X + 2j * X)])
def test_randomized_svd_matches_a_dense_one(samples):
    u, s, vh = map(np.asarray, ej.randomized_svd(ej.Hankel(samples), 20))
    exact = scipy.linalg.svdvals(dense(samples))
    assert_allclose(s, exact[:20], rtol=0, atol=1e-14 * exact[0])
    assert_allclose(u * s @ vh, dense(samples), rtol=0, atol=1e-13)
    assert_allclose(u.conj().T @ u, np.eye(20), atol=1e-13)


@pytest.mark.quick
@pytest.mark.parametrize("samples", [1 / (1 + X), np.exp(-X * X) * np.cos(3 * X)])
def test_the_symmetric_svd_matches_a_dense_one(samples):
    u, s = map(np.asarray, symmetric_svd(samples, 20))
    matrix = dense(samples)
    assert_allclose(s, scipy.linalg.svdvals(matrix)[:20], rtol=0, atol=1e-14 * s[0])
    assert_allclose(u @ u.T @ matrix, matrix, rtol=0, atol=1e-13)


def test_power_iterations_sharpen_a_flat_spectrum():
    samples = SIGNAL + 0.3 * np.random.default_rng(0).normal(size=X.size)
    s = ej.randomized_svd(ej.Hankel(samples), 3, key=jax.random.key(1), power_iterations=4)[1]
    assert_allclose(s, scipy.linalg.svdvals(dense(samples))[:3], rtol=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_the_papers_nakagami_example(method):
    x, between = np.linspace(0, 6, 1001), np.linspace(0, 6, 3333)
    found = ej.fit_exponentials(2 * np.exp(-x * x), x[1], tol=1e-11, method=method)
    assert found.ok and len(found.weights) == found.num_terms <= 16
    assert np.abs(found(between) - 2 * np.exp(-between * between)).max() < 1e-11


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("noise", [0, 1e-4])
def test_known_exponents_are_recovered(method, noise):
    samples = SIGNAL + noise * np.random.default_rng(1).normal(size=X.size)
    found = ej.fit_exponentials(samples, X[1], tol=max(noise, 1e-10), method=method)
    assert found.num_terms == 4
    assert_allclose(found.exponents, EXPONENTS, atol=max(10 * noise, 1e-10))
    assert np.sqrt(np.mean(np.abs(found(X) - SIGNAL) ** 2)) < max(2 * noise, 1e-10)


def test_the_rank_doubles_until_it_is_enough():
    exponents = 0.1 + 3j * np.arange(40)
    found = ej.fit_exponentials(np.exp(-np.outer(X, exponents)).sum(axis=1), X[1])
    assert_allclose(np.sort(found.exponents.imag), exponents.imag, atol=1e-9)
    with pytest.warns(ej.AccuracyWarning, match="max_terms"):
        assert not ej.fit_exponentials(SIGNAL, X[1], max_terms=2).ok


@pytest.mark.parametrize("method", METHODS)
def test_under_jit_vmap_and_grad(method):
    def leading(rate):
        samples = 3 * jnp.exp(-rate * X[:41]) + jnp.exp(-5 * X[:41])
        return ej.fit_exponentials(samples, X[1], method=method, max_terms=4).exponents[0].real

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(leading)))(np.array([1.0, -np.inf, 2.0]))
    assert_allclose(values, [1, np.nan, 2], rtol=1e-8)
    assert_allclose(slopes[::2], 1, rtol=1e-7)


def test_bad_samples():
    with pytest.raises(ValueError, match="samples must be finite, but 1 of 3 are not, at index 1"):
        ej.fit_exponentials([1, np.inf, 2], 1)
    with pytest.raises(ValueError, match="method"):
        ej.fit_exponentials([1, 2, 4], 1, method="prony")
    assert ej.fit_exponentials(np.zeros(9), 1).num_terms == 0
