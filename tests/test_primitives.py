"""The package's own JAX primitives, against the same sums written in plain `jax.numpy`."""

import time
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import expjax as ej
from expjax._jax.kernels import kernel
from expjax._jax.polynomials import values_at
from expjax._jax.summation import dynamic_map
from expjax._math.logspace import log1p, log_one_plus_exp, tame_expm1

pytestmark = pytest.mark.quick

START = np.array([0.3, -0.7, 0.5])
ROWS = np.random.default_rng(0).uniform(-1, 1, (4, 3))
DERIVATIVES = {
    "reverse": jax.grad,
    "forward over reverse": jax.hessian,
    "reverse over reverse": lambda f: jax.jacrev(jax.grad(f)),
    "reverse over forward": lambda f: jax.jacrev(jax.jacfwd(f)),
    "third": lambda f: jax.jacrev(jax.hessian(f)),
    "batched": lambda f: lambda p: jax.vmap(jax.grad(f), 1)(jnp.stack([p, 2 * p], axis=1)),
}


def by_rows(p, rows=ROWS):
    return dynamic_map(lambda p, row: jnp.sin(p * row), len(rows), p, jnp.asarray(rows))


@pytest.mark.parametrize("name", DERIVATIVES)
@pytest.mark.slow
def test_a_row_whose_cotangent_is_zero_but_moving(name):
    def derivative(matrix):
        def loss(p):
            values = matrix(p)
            residual = values[1] - jax.lax.stop_gradient(values[1])
            return (residual**2).sum() + values[3].prod()

        return DERIVATIVES[name](loss)(START)

    assert_allclose(derivative(by_rows), derivative(lambda p: jnp.sin(p * ROWS)), atol=1e-14)


@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.jacrev])
def test_a_batch_of_rows_that_move(derivative):
    def batched(matrix):
        return jax.vmap(derivative(matrix, (0, 1)), (None, 2))(START, np.dstack([ROWS, -2 * ROWS]))

    plain = batched(lambda p, rows: jnp.sin(p[None] * rows))
    for got, want in zip(batched(by_rows), plain, strict=True):
        assert_allclose(got, want, atol=1e-15)


def test_a_reverse_derivative_leaves_unread_rows_alone():
    spoiled = np.vstack([ROWS, np.full(3, np.nan)])
    got = jax.grad(lambda p: by_rows(p, spoiled)[2].sum())(START)
    assert_allclose(got, ROWS[2] * np.cos(START * ROWS[2]), rtol=1e-14)


@pytest.mark.parametrize("name", DERIVATIVES)
def test_polynomials_in_coefficients_and_points(name):
    def derivative(evaluate):
        def loss(p):
            powers = jnp.cos(ROWS @ p)[:, None] ** np.arange(6.0)[None, :]
            return jnp.sin(evaluate(powers, ROWS * p[None, :])).sum()

        return jax.jit(DERIVATIVES[name](loss))(START)

    plain = jax.vmap(lambda powers, t: jnp.polyval(powers[::-1], t))
    assert_allclose(derivative(values_at), derivative(plain), rtol=1e-12)


def test_the_vectorised_logarithms():
    rng = np.random.default_rng(0)
    x = np.concatenate([10 ** rng.uniform(-300, 300, 500), -(10 ** rng.uniform(-20, -1e-9, 500))])
    assert_allclose(log1p(jnp.asarray(x)), np.log1p(x), rtol=2e-15)
    s = -(10 ** rng.uniform(-9, 2.5, 500))
    assert_allclose(log_one_plus_exp(jnp.asarray(s)), np.logaddexp(0, s), rtol=2e-15)


def test_the_tame_exponential_is_exact_up_to_its_cap_and_then_a_line():
    x = np.array([-800, -1e-20, 0.5, 600, 601, 1e6])
    want = [*np.expm1(x[:4]), 2 * np.exp(600), (1e6 - 599) * np.exp(600)]
    assert_allclose(tame_expm1(jnp.asarray(x), 600.0), want, rtol=2e-15)


@pytest.mark.parametrize(
    "transform", [pytest.param(jax.grad, marks=pytest.mark.exhaustive), jax.jit]
)
def test_no_tracer_leaks_from_an_inner_loop(transform):
    """This relies on a tracer knowing the trace that made it."""

    def total(shape):
        law = ej.Gamma(shape, 1.0)
        return jax.lax.map(law.logpdf, jnp.ones(2)).sum() + law.logpdf(1.0)

    with jax.checking_leaks():
        got = transform(total)(1.0)
    assert_allclose(got, 3 * np.euler_gamma if transform is jax.grad else -3)


def test_threads_that_trace_one_kernel_all_get_its_gradient():
    @kernel(shared=True)
    def slow_square(x):
        time.sleep(0.01)
        return x * x

    def slope(size):
        return jax.grad(lambda x: slow_square(x).sum())(np.ones(size))

    with ThreadPoolExecutor(4) as pool:
        assert_allclose(np.concatenate(list(pool.map(slope, range(1, 9)))), 2)
