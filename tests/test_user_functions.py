"""Derivatives through the functions that a user gives to `expect` and `from_logpdf`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import expjax as ej

from .test_ties import exhaustive, model, slope_of, slow

PDF = stats.norm.pdf
LINE = "support=(-jnp.inf, jnp.inf)"


@pytest.mark.parametrize(
    ("X", "u", "slope"),
    [
        # The law moves past a jump, a kink or a singular point of the function.
        ("Normal(t, 1)", "v > 0.3", PDF(0.3)),
        ("Normal(t, 1)", "v > 0", PDF(0)),
        exhaustive("Normal(t, 1)", "1e5 * (v > 5)", 1e5 * PDF(5)),
        exhaustive("Normal(1000 + t, 1)", "v > 1000.25", PDF(0.25)),
        exhaustive("Normal(t, 1)", "v > array([-1, 0.1, 2])", PDF([-1, 0.1, 2])),
        exhaustive("Normal(t, 1)", "1j * (v > 0.3)", 1j * PDF(0.3)),
        exhaustive("Normal(t, 1)", "abs(v - 0.3)", 1 - 2 * stats.norm.cdf(0.3)),
        exhaustive("Normal(t + 0.5, 1)", "jnp.log(abs(v))", 2**0.5 * special.dawsn(0.5 / 2**0.5)),
        exhaustive("Uniform(0, 4.5 + t)", "jnp.floor(v)", 10 / 4.5**2),
        exhaustive("Histogram(array([0, 1 + t, 3]), [1, 1])", "v < 0.5", -0.25),
        # Terms that are switched off.
        exhaustive("Exponential(1)", "t * (v > 0.3)", np.exp(-0.3)),
        exhaustive("Exponential(1)", "v + t * jnp.cos(20 * v)", 1 / 401),
    ],
)
def test_an_expectation_finds_what_its_derivative_needs(X, u, slope):
    answer = model(f"{X}.expect(lambda v: {u})")
    value, found = jax.jvp(answer, (0.0,), (1.0,))
    assert_allclose(found, slope, atol=1e-9)
    assert_allclose(value, answer(0.0), atol=1e-10)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("X", "u", "bend"),
    [
        ("Normal(t, 1)", "v > 0.3", 0.3 * PDF(0.3)),
        ("Normal(t, 1)", "abs(v)", 2 * PDF(0)),
        ("Normal(t, 1)", "jnp.maximum(v - 0.3, 0) ** 2", 2 * stats.norm.sf(0.3)),
        ("Exponential(1)", "jnp.maximum(v - 1 - t, 0)", np.exp(-1)),
        ("Normal(t, 1)", "t * (v > 0.3) + abs(v - 0.3)", 4 * PDF(0.3)),
    ],
)
def test_the_second_derivative_of_an_expectation(X, u, bend):
    answer = model(f"{X}.expect(lambda v: {u})")
    assert_allclose(slope_of(slope_of(answer))(0.0), bend, atol=1e-9)


@pytest.mark.exhaustive
def test_a_compiled_batch_finds_each_jump():
    def answer(t, level):
        return ej.Normal(t, 1).expect(lambda v: v > level)

    slopes = jax.jit(jax.vmap(jax.grad(answer), (None, 0)))(0.0, jnp.arange(3.0))
    assert_allclose(slopes, PDF(np.arange(3)), atol=1e-9)


@pytest.mark.exhaustive
def test_a_jump_that_moves_has_no_derivative_until_it_is_named():
    X = ej.Exponential(1)
    with pytest.warns(ej.AccuracyWarning, match="points"):
        value, slope = jax.value_and_grad(lambda t: X.expect(lambda v: v > t))(1.0)
    assert_allclose([value, slope], [np.exp(-1), np.nan])
    assert np.isnan(jax.jit(jax.grad(lambda t: X.expect(lambda v: v > t)))(1.0))
    assert_allclose(jax.grad(lambda t: X.expect(lambda v: v > t, t))(1.0), -np.exp(-1))


@pytest.mark.exhaustive
def test_a_function_needs_no_forward_derivative():
    square = jax.custom_vjp(lambda x: x * x)
    square.defvjp(lambda x: (x * x, x), lambda x, change: (2 * x * change,))
    assert_allclose(jax.grad(lambda t: ej.Normal(t, 1).expect(lambda v: square(t * v)))(1.0), 6)

    def mean_cdf(a):
        return ej.Uniform(0, 1).expect(lambda v: jax.scipy.special.betainc(a, 2.0, v))

    assert_allclose(jax.jit(mean_cdf)(1.0), 2 / 3)


@pytest.mark.exhaustive
def test_an_integrand_may_be_singular_at_a_break_point():
    assert_allclose(ej.Beta(2, 2).expect(lambda v: jnp.log1p(-v)), -5 / 6, rtol=1e-10)
    mean_log = -(np.euler_gamma + np.log(2)) / 2
    assert_allclose(ej.Normal(0, 1).expect(lambda v: jnp.log(abs(v))), mean_log, rtol=1e-10)
    with pytest.warns(ej.AccuracyWarning, match="did not converge"):
        assert np.isnan(ej.Beta(2, 0.45).expect(lambda v: jnp.log1p(-v)))


@pytest.mark.parametrize(
    ("log_pdf", "x", "slope"),
    [
        # Mass passes from one side of 0 to the other.
        slow(f"jax.scipy.stats.norm.logpdf(v, t + 0.3), {LINE}", 1.0, -PDF(0.7)),
        exhaustive(f"-abs(v - t) - jnp.log(2), {LINE}", 1.0, -0.5 / np.e),
        exhaustive("v - t, support=(-jnp.inf, t)", -1.0, -1 / np.e),
        exhaustive("jnp.log(v - 1 - t) - (v - 1 - t), support=(1 + t, jnp.inf)", 2.0, -1 / np.e),
        exhaustive("jnp.log(jnp.where(v > 1, 2 + t, 1) / (3 + t)), support=(0, 2)", 1.0, -1 / 9),
    ],
)
def test_the_derivative_of_a_given_density(log_pdf, x, slope):
    answer = model(f"from_logpdf(lambda v: {log_pdf}).cdf({x})")
    assert_allclose(jax.grad(answer)(0.0), slope, atol=1e-9)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "log_pdf",
    [
        "-v + t * (jnp.cos(12 * v) - 1 / 145)",
        "jnp.where(v > 1 + t, 1 + t - v, -jnp.inf)",
        "jnp.log(jnp.where(v > 1 + t, 2, 1) / (3 - t)), support=(0, 2)",
        "jnp.log(jnp.where(v > 1, 2, 1) / (3 + 2 * t)), support=(0, 2 + t)",
    ],
)
def test_a_given_density_says_that_its_derivative_is_lost(log_pdf):
    with pytest.warns(ej.AccuracyWarning, match="derivatives may not be"):
        jax.grad(model(f"from_logpdf(lambda v: {log_pdf}).cdf(1.5)"))(0.0)


@pytest.mark.parametrize(
    ("source", "slope"),
    [
        slow("truncate(STEPS + t, low=0.5).cdf(2.0)", -28 / 81),
        exhaustive("truncate(STEPS, low=0.5 + t).cdf(2.0)", -8 / 81),
        exhaustive("(STEPS ** (1 + t)).cdf(2.0)", -0.8 * np.log(2)),
    ],
)
def test_a_jump_of_a_given_density_moves_with_it(source, slope):
    steps = "from_logpdf(lambda v: jnp.log(jnp.where(v > 1, 0.4, 0.2)), support=(0, 3))"
    assert_allclose(jax.grad(model(source.replace("STEPS", steps)))(0.0), slope, atol=1e-9)


@pytest.mark.exhaustive
def test_a_compiled_sum_with_an_atom_says_that_it_cannot_move_a_jump():
    def total(t):
        claim = ej.from_logpdf(lambda v: jnp.where(v > 1, 1 - 2 * v + np.log(2), -v))
        Z = t * claim + ej.Mixture([0.5, 0.5], [0.0, ej.Gamma(4, 1)])
        return Z.cdf(2.0), Z.table_ok

    assert jax.jit(total)(1.0)[1]
    assert not jax.jit(jax.grad(total, has_aux=True))(1.0)[1]
