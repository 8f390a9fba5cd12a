"""Derivatives where break points coincide and a parameter parts them."""

import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from scipy.special import exp1

import expjax as ej

NORMAL_PEAK = stats.norm.pdf(0)
EMPTY_BIN = "(Histogram([0, 1, 2, 3], array([1, t, 1])) + Uniform(0, 1)).cdf(1.5)"
TWO_BLOCKS = "Mixture([0.5, 0.5], [Uniform(0, t), Uniform(1, 2)])"
TWO_BINS = "Histogram(array([0, t, 2]), [1, 3])"
TRIANGLE = "(Uniform(0, t) + Uniform(0, 1))"
NEAR_END = "Mixture([0.5, 0.5], [Uniform(0, 3), Uniform(t, 2)])"
MODE_ON_END = "(Triangular(0, t, 1) + Normal(0, 1)).expect(square)"


def model(source):
    names = {**vars(ej), "jax": jax, "jnp": jnp, "array": jnp.array, "square": jnp.square}
    return lambda t: eval(source, {**names, "t": t})


def block(rate):
    return f"Uniform(0, 1 + {rate} * t)"


def in_units(unit):
    mixture = f"Mixture([0.5, 0.5], [{unit} * t, Exponential(1 / {unit})])"
    return f"{mixture} * Uniform(1, 2) + Uniform(0, {unit})"


def slope_of(function):
    return lambda t: jax.jvp(function, (t,), (1.0,))[1]


def slow(*case):
    return pytest.param(*case, marks=pytest.mark.slow)


def exhaustive(*case):
    return pytest.param(*case, marks=pytest.mark.exhaustive)


@pytest.mark.parametrize(
    ("source", "t", "slope"),
    [
        ("clip(Exponential(1), t, None).mean()", 0.0, 0),
        slow("clip(Normal(0, 1), t, None).mean()", 0.0, 0.5),
        slow("(Uniform(0, t) - Uniform(0, 1)).mean()", 1.0, 0.5),
        slow("minimum(Uniform(t, 2), Uniform(1, 3)).mean()", 1.0, 5 / 12),
        slow("truncate(Normal(t, 1), -1, 2).mode()", 0.0, 1),
        exhaustive("(Uniform(0, t) - Uniform(0, 1)).median()", 1.0, 0.5),
        exhaustive(
            "Mixture([0.5, 0.5], [Normal(0, 1), Exponential(1) - t]).cdf(1.0)", 0.0, 0.5 / np.e
        ),
        # Twice the slope of an exponentially modified normal density at 0.
        slow(
            "abs(Normal(0, 1) - Exponential(1) + t).pdf(0.0)",
            0.0,
            2 * (NORMAL_PEAK - np.exp(0.5) * stats.norm.sf(1)),
        ),
        # Three and four operands that are alike but for their motion.
        slow(f"maximum(maximum({block(1)}, {block(-1)}), {block(2)}).mean()", 0.0, 0.5),
        exhaustive(
            f"minimum(minimum({block(1)}, {block(-1)}), minimum({block(2)}, {block(0)})).mean()",
            0.0,
            0.1,
        ),
        exhaustive(
            f"Mixture([0.5, 0.5], [maximum({block(1)}, {block(-1)}), {block(1)}]).mean()",
            0.0,
            0.25,
        ),
        # A second operand that has a tie of its own.
        exhaustive("minimum(Exponential(1), abs(Uniform(-1, t))).mean()", 1.0, 0.5 - 1 / np.e),
        # Jumps that only an edge of a table holds.
        exhaustive(
            "minimum(Histogram(array([0, t, 3]), [1, 1]), Uniform(1, 3)).mean()", 1.0, 5 / 12
        ),
        exhaustive("abs(Histogram(array([-2, -t, 1, 3]), [1, 5, 1])).mean()", 1.0, 1 / 4),
        exhaustive(
            "(clip(Exponential(1), 0.5, t) + Histogram([0, 1, 1.5, 3], [1, 4, 1])).expect(square)",
            1.0,
            2 * (1 + 7.75 / 6) / np.e,
        ),
        exhaustive("transform(Uniform(-1, t), square).mean()", 1.0, 1 / 3),
        exhaustive("(clip(Normal(0, 1), t, None) * Gamma(2, 1)).mean()", 0.0, 1),
        exhaustive(
            "(Mixture([0.5, 0.5], [Normal(0, 1), Exponential(1) - t]) * Uniform(1, 2)).mean()",
            0.0,
            -0.75,
        ),
        exhaustive(
            "(clip(Normal(0, 1), t, None) * clip(Exponential(1), None, 1)).mean()",
            0.0,
            (1 - 1 / np.e) / 2,
        ),
        # Such a point, read again beside a singular one.
        exhaustive(
            "minimum(Beta(0.7, 2), Pareto(3, 1) * Laplace(t, 1) - Uniform(0, 2)).cdf(-2.0)",
            0.0,
            -0.25 * integrate.quad(lambda x: 3 * -np.expm1(-2 / x) / x**3, 1, np.inf)[0],
        ),
        # A point that leaves 0 in a product, and a query or an operation that cuts there.
        slow("(Laplace(t, 1) * Normal(1, 1)).cdf(0.0)", 0.0, 0.5 - stats.norm.cdf(1)),
        exhaustive("abs(Uniform(t, 1) * Normal(1, 1)).mean()", 0.0, stats.foldnorm.mean(1) / 2),
        exhaustive(
            "(Laplace(t, 1) * Uniform(1, 2) + Uniform(0, 2)).pdf(0.0)",
            0.0,
            (integrate.quad(lambda x: np.exp(-2 / x), 1, 2)[0] - 1) / 4,
        ),
        # Close to the pole that it makes, the slope is the density itself.
        exhaustive("(Uniform(t, 1) * Normal(0, 1)).pdf(1e-9)", 0.0, NORMAL_PEAK * exp1(5e-19) / 2),
        # A kink on the upper end of the support.
        exhaustive(f"minimum(2 - {TRIANGLE}, Uniform(0, 1)).pdf(1.0)", 1.0, -0.5),
        # Two points that leave 0 in a quotient, whose law is even in t.
        exhaustive("(Laplace(t, 1) / Laplace(2 * t, 1)).cdf(0.4)", 0.0, 0),
        # A kink that a root sends off at great speed.
        exhaustive("(abs(Laplace(t, 1)) ** 0.5).pdf(0.4)", 0.0, 0),
        slow(EMPTY_BIN, 0.0, -5 / 32),
        exhaustive(MODE_ON_END, 0.0, 1 / 6),
        # Points that were on 0 in a product, and are then shifted.
        exhaustive(
            "minimum(Uniform(t, 1) * Uniform(1, 2) + 1, Uniform(0, 3)).mean()", 0.0, 10 / 27
        ),
        # An end that an exponent moves.
        exhaustive(
            "maximum(Uniform(0, 2) ** t, Uniform(0, 2)).mean()", 1.0, np.log(2) * 2 / 3 - 2 / 9
        ),
        exhaustive(
            "maximum(posterior(Uniform(0, 2), lambda v: jnp.log(jnp.maximum(t - v, 0))),"
            " Uniform(0, 1)).mean()",
            1.0,
            1 / 6,
        ),
        # Singular points.
        exhaustive("maximum(t * Beta(0.5, 0.5), Beta(0.5, 0.5)).cdf(0.5)", 1.0, -0.5 / np.pi),
        exhaustive("clip(Gamma(0.5, 1), t, None).expect(square)", 0.0, 0),
        exhaustive("(Uniform(t, 1) * Gamma(0.5, 1)).expect(square)", 0.0, 1 / 4),
        # Ties that are read again by a later operation.
        exhaustive(
            f"maximum(maximum({block(1)}, {block(-1)}), maximum({block(2)}, {block(3)})).mean()",
            0.0,
            1,
        ),
        exhaustive(
            "order_statistic(Mixture([0.5, 0.5], [Exponential(1) + t, Beta(2, 1)]) ** 2, 1, 2)"
            ".sf(4.0)",
            0.0,
            0.5 * np.exp(-4),
        ),
        # An atom on a jump.
        exhaustive(
            "order_statistic(Mixture([0.5, 0.5], [t, Histogram([0, 1, 2], [1, 3])]), 1, 2).mean()",
            1.0,
            5 / 8,
        ),
        # A limit on a jump.
        exhaustive(f"clip({TWO_BINS}, 1, None).mean()", 1.0, 3 / 8),
        exhaustive(f"clip({TWO_BINS}, None, 1).mean()", 1.0, 1 / 8),
        # A kink of an integrand on a jump.
        exhaustive(f"{TWO_BINS}.expect(lambda x: abs(x - 1) + 1, points=[1])", 1.0, 1 / 4),
        exhaustive(
            "Mixture([0.9, 0.1], [Histogram(array([0, t / 2, 1.5]), [9, 1]),"
            " Histogram(array([0, 1, t, 3]), [1, 1, 2])]).limited_mean(2.0)",
            2.0,
            0.9 / 4 + 0.1 / 8,
        ),
        exhaustive(f"probability_greater({TWO_BINS}, Histogram([0, 1, 3], [1, 3]))", 1.0, 11 / 64),
        exhaustive(
            "probability_greater(abs(Triangular(-1, t, 2)) ** 0.5, Uniform(0, 2))",
            0.0,
            4 * (2**0.5 - 1) / 45,
        ),
        # A jump whose place a shift rounds, and some that are all but on an end.
        slow(f"({TWO_BINS} + 1e5).var()", 0.3, -1 / 5),
        exhaustive(f"({NEAR_END} + 7).expect(lambda x: x - 7)", 1e-17, 1 / 4),
        exhaustive(f"truncate(approximate({NEAR_END}) + 7.3, 0, 11).cdf(8.3)", 1e-13, -1 / 8),
        exhaustive(f"log({NEAR_END} + 1).cdf(jnp.log(2))", 1e-13, -1 / 8),
        # A number in a mixture, in other units.
        exhaustive(f"({in_units(1e30)}).cdf(0.4e30)", 0.0, -3 / 4),
        exhaustive(f"({in_units(1e-30)}).cdf(0.4e-30)", 0.0, -3 / 4),
        # Ties in a variable that a function cuts into segments.
        exhaustive(f"transform({TWO_BLOCKS}, square).mean()", 1.0, 1 / 3),
        exhaustive(
            f"transform({TWO_BINS}, lambda v: jnp.minimum(2 * v, 1 + v)).mean()", 1.0, 5 / 8
        ),
        exhaustive(
            f"transform({TWO_BINS}, lambda v: jnp.minimum(2 * v, 1 + v), points=[1]).mean()",
            1.0,
            5 / 8,
        ),
        exhaustive(
            "transform(Mixture([0.5, 0.5], [Uniform(0, 2), Uniform(0, t)]),"
            " lambda v: jnp.minimum(v, 1)).mean()",
            2.0,
            1 / 16,
        ),
        exhaustive(f"given({TWO_BLOCKS}, lambda v: Normal(v, 1)).mean()", 1.0, 1 / 4),
        exhaustive("given(Uniform(t, 1) ** 2, lambda v: Normal(v, 1)).mean()", 0.0, 1 / 3),
    ],
)
def test_a_derivative_at_a_tie(source, t, slope):
    found, gradient = jax.value_and_grad(model(source))(t)
    assert_allclose(gradient, slope, atol=1e-7)
    assert_allclose(found, model(source)(t), atol=1e-12)


@pytest.mark.parametrize(
    ("X", "f", "query", "t", "slope"),
    [
        # Kinks that are not named: on a round number, and just where the search makes a cut.
        exhaustive("Uniform(0, 2)", "jnp.minimum(2 * v, t + v)", "mean()", 1.0, 0.5),
        exhaustive("Normal(0, 1)", "abs(v - t)", "cdf(1.0)", 0.0, 0),
        exhaustive("Normal(0, 1)", "jnp.maximum(v, t)", "cdf(t)", 1.0, stats.norm.pdf(1)),
        # Features that the function does not have yet.
        exhaustive("Normal(0, 1)", "jnp.where(v < 1, v, v + t)", "mean()", 0.0, stats.norm.sf(1)),
        exhaustive("Normal(0, 1)", "jnp.where(v < 0, t * v, v)", "mean()", 0.0, -NORMAL_PEAK),
        exhaustive("Normal(0, 1)", "v + t * jnp.sin(12 * v)", "pdf(0.0)", 0.0, -12 * NORMAL_PEAK),
        exhaustive("Normal(0, 1)", "v**3 + t * v", "cdf(1.0)", 0.0, -stats.norm.pdf(1) / 3),
        # Turning points with one image, and one on an end.
        exhaustive("Normal(0, 1)", "(v * v - 1) ** 2 + t * v", "cdf(0.5)", 0.0, 0),
        exhaustive("Uniform(0, 1)", "(v - t) ** 2", "expect(jnp.cos)", 0.0, 1 - np.cos(1)),
        # A limit of 0 that moves.
        exhaustive("Exponential(1)", "jnp.exp(-v) + t", "cdf(0.5)", 0.0, -1),
        # Far tails towards a 0 that stays.
        exhaustive("Uniform(0, 1)", "t * v**4", "logcdf(1e-25)", 1.0, -0.25),
        exhaustive("Exponential(1)", "jnp.exp(-t * v)", "logcdf(1e-25)", 1.0, 25 * np.log(10)),
        exhaustive("Uniform(0, t)", "v * v", "logcdf(1e-30)", 1.0, -1),
        exhaustive("Uniform(0, 1)", "v**t", "cdf(0.5)", 6.0, 0.5 ** (1 / 6) * np.log(2) / 36),
    ],
)
def test_a_derivative_in_a_function_at_a_round_parameter(X, f, query, t, slope):
    answer = model(f"transform({X}, lambda v: {f}).{query}")
    found, gradient = jax.value_and_grad(answer)(t)
    assert_allclose(gradient, slope, atol=1e-6)
    assert_allclose(found, answer(t), atol=1e-11)


@pytest.mark.parametrize(
    ("X", "inner", "query", "t", "slope"),
    [
        # An edge with a turning point that moves, and two of them with one image.
        exhaustive("Uniform(-1, 2)", "Uniform(v * v + t * v, 9)", "mean()", 0.0, 0.25),
        exhaustive("Uniform(-3, 6)", "Uniform(jnp.sin(v) + t * v, 2)", "mean()", 0.0, 0.75),
        exhaustive("Uniform(0, 1)", "Uniform(v**3 + t * v, 2)", "mean()", 0.0, 0.25),
        exhaustive("Exponential(1)", "Uniform(jnp.exp(-v) + t, 2)", "mean()", 0.0, 0.5),
        exhaustive("Uniform(0, 1)", "Uniform(t, 2 + v)", "mean()", 0.0, 0.5),
        exhaustive("Gamma(3, 1)", "Uniform(0, t * v)", "logcdf(1e-25)", 1.0, -1),
        exhaustive(
            "Uniform(0, 1)",
            "Normal(v + t * jnp.sin(40 * v), 1)",
            "mean()",
            0.0,
            (1 - np.cos(40)) / 40,
        ),
    ],
)
def test_a_derivative_in_a_model_at_a_round_parameter(X, inner, query, t, slope):
    answer = model(f"given({X}, lambda v: {inner}).{query}")
    found, gradient = jax.value_and_grad(answer)(t)
    assert_allclose(gradient, slope, atol=1e-7)
    assert_allclose(found, answer(t), atol=1e-11)


@pytest.mark.exhaustive
def test_a_likelihood_that_is_switched_off_has_its_derivative():
    answer = model("posterior(Normal(0, 1), lambda v: t * jnp.cos(12 * v)).pdf(0.0)")
    assert_allclose(jax.grad(answer)(0.0), NORMAL_PEAK, rtol=1e-6)


@pytest.mark.parametrize(
    "source",
    [
        "transform(Normal(0, 1), lambda v: 1 / (v - t))",
        "transform(Exponential(1), lambda v: jnp.log(v + t))",
        "transform(Normal(0.3, 1), lambda v: v**6 + t * v)",
        "transform(Normal(0.3, 1), lambda v: v**4 + t * v)",
        "transform(Uniform(-30, 30), lambda v: 2 * jnp.sin(v) + t * v)",
        "transform(Normal(0, 1), lambda v: v + (v > 0.3 + t))",
        "transform(Normal(0, 1), lambda v: 2 * jnp.exp(-v * v) + t * (v > 1))",
        "posterior(Normal(0, 1), lambda v: jnp.where(v > 0.3 + t, 1.0, 0.0))",
        "given(Normal(0, 1), lambda v: Normal(jnp.where(v > 0.3 + t, 1.0, 0.0), 1))",
        "given(Uniform(1, 2), lambda v: Laplace(t * v, 1))",
        "given(Uniform(-1, 2), lambda v: Uniform(t * (v > 0), 2))",
        "given(Uniform(1, 2), lambda v: minimum(Exponential(1), 1 + t * v))",
        "clip(Gamma(0.2, 1), t, None)",
        "((Gamma(0.7, 1) + t) / Uniform(t, 1))",
        "exp(Mixture([0.5, 0.5], [Uniform(0, 3), Uniform(t + 1e-17, 2)]))",
        "truncate(Mixture([0.1] * 10, [Uniform(k**0.5, k + 1.1) for k in range(10)]) + t, 0.5)",
        "Mixture([0.1] * 10, [Uniform(k + t * (k % 3), k + 1) for k in range(10)])",
    ],
)
@pytest.mark.exhaustive
def test_a_first_derivative_that_is_lost_says_so(source):
    with pytest.warns(ej.AccuracyWarning, match="POOR TABLE"):
        jax.grad(model(f"{source}.cdf(1.5)"))(0.0)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("other", "below_zero"), [("Normal(1, 1)", stats.norm.sf(1)), ("Uniform(-1, 3)", 0.25)]
)
def test_the_sign_of_a_product_has_a_slope_between_its_two_sides(other, below_zero):
    slope = jax.grad(model(f"(Uniform(t, 1) * {other}).cdf(0.0)"))(0.0)
    assert 2 * below_zero - 1 - 1e-8 < slope < 1e-8


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("parts", "density"),
    [
        ("Triangular(-1, t, 1) + 1, Laplace(1 + 2 * t, 1)", 0.75),
        ("Uniform(t, 1) * Pareto(3, 1) + 1, Uniform(0, 2)", 0.625),
    ],
)
def test_a_derivative_changes_no_density_on_tied_kinks_or_a_spread_jump(parts, density):
    found = jax.value_and_grad(model(f"Mixture([0.5, 0.5], [{parts}]).pdf(1.0)"))(0.0)[0]
    assert_allclose(found, density, rtol=1e-9)


def test_a_derivative_changes_no_value():
    found = jax.value_and_grad(model("Uniform(t, 1).logpdf(0.0)"))(0.0)
    assert_allclose(found, [0, 1], atol=1e-9)


@pytest.mark.slow
def test_a_derivative_changes_no_density_on_a_tie():
    X = "Mixture([0.5, 0.5], [Uniform(1, 3), Uniform(0, 2)])"
    for sign in "+-":
        found = jax.jvp(model(f"clip({X}, None, 1 {sign} t).pdf(1.0)"), (0.0,), (1.0,))[0]
        assert_allclose(found, 0.25, rtol=1e-9)


@pytest.mark.parametrize(
    ("source", "t", "bend"),
    [
        exhaustive("clip(Normal(0, 1), t, None).mean()", 0.0, NORMAL_PEAK),
        exhaustive("minimum(Uniform(t, 2), Uniform(1, 3)).mean()", 1.0, -1 / 6),
        exhaustive("(Uniform(0, t) - Uniform(0, 1)).expect(square)", 1.0, 2 / 3),
        exhaustive("(Uniform(0, t) + Uniform(0, 1) + Exponential(1)).expect(square)", 1.0, 2 / 3),
        exhaustive("(t * Beta(0.5, 0.5) + Beta(0.5, 0.5)).expect(lambda x: x**3)", 1.0, 3),
        exhaustive("minimum(Exponential(1), abs(Uniform(-1, t))).mean()", 1.0, 1.5 / np.e - 0.5),
        exhaustive("(Uniform(t, 1) * Uniform(1, 2)).cdf(0.5)", 0.0, np.log(2) - 2),
        exhaustive(
            "(Uniform(0, 2) ** t - Uniform(0, 2)).expect(lambda x: x)",
            1.0,
            np.log(2) ** 2 - np.log(2) + 0.5,
        ),
        exhaustive(
            "(Uniform(1, 2) * Laplace(t, 1)).cdf(0.4)",
            0.0,
            -integrate.quad(lambda x: np.exp(-0.4 / x) / 2, 1, 2)[0],
        ),
        exhaustive("(Laplace(t, 1) ** 2).cdf(1.0)", 0.0, -1 / np.e),
        exhaustive("(clip(Normal(0, 1), t, None) * Gamma(2, 1)).expect(square)", 0.0, 6),
        exhaustive(EMPTY_BIN, 0.0, 5 / 32),
        exhaustive(MODE_ON_END, 0.0, 1 / 3),
        # Families at round parameters. The first cdf is (1 + t / 2) / 2**t.
        slow("Beta(t, 2).cdf(0.5)", 2.0, np.log(2) * (np.log(2) / 2 - 1 / 4)),
        slow(
            "NoncentralChiSquared(3, t).cdf(2.0)",
            0.0,
            stats.chi2.cdf(2, [3, 5, 7]) @ np.array([1, -2, 1]) / 4,
        ),
        # Operands with further jumps or kinks inside.
        slow(f"({TWO_BINS} + Uniform(0, 1)).expect(lambda x: x**3)", 1.0, 3.25),
        exhaustive("minimum(Uniform(1, 3), Triangular(0, t, 2)).cdf(1.5)", 1.0, -3 / 16),
        exhaustive(f"Mixture([0.5, 0.5], [{TWO_BINS}, Uniform(1, 3)]).cdf(1.5)", 1.0, -3 / 8),
        # A tie in an operand, and another with it.
        exhaustive(f"({TRIANGLE} + Uniform(0, t)).expect(lambda x: x**4)", 1.0, 712 / 15),
        exhaustive(f"clip({TRIANGLE}, None, t).mean()", 1.0, -1 / 3),
        exhaustive(f"abs({TRIANGLE} - t).cdf(0.4)", 1.0, -0.52),
        exhaustive(f"maximum({TRIANGLE}, Uniform(-1, 2 * t)).cdf(1.5)", 1.0, 185 / 216),
    ],
)
def test_a_second_derivative_at_a_tie(source, t, bend):
    assert_allclose(jax.hessian(model(source))(t), bend, rtol=1e-4)


@pytest.mark.exhaustive
def test_a_second_derivative_with_two_sides_lies_between_them():
    bend = jax.hessian(model("clip(Exponential(1), t, None).mean()"))(0.0)
    assert -1e-4 < bend < 1 + 1e-4


@pytest.mark.exhaustive
def test_a_compiled_second_derivative_at_a_tie():
    bends = jax.jit(jax.vmap(jax.hessian(model("abs(Uniform(-1, t)).cdf(0.5)"))))
    t = np.array([1.0, 2.0])
    assert_allclose(bends(t), 2 / (1 + t) ** 3, rtol=1e-4)


@pytest.mark.parametrize(
    ("source", "t"),
    [
        exhaustive("minimum(Uniform(t, 2), Uniform(1, 3)).mean()", 1 + 1e-12),
        exhaustive("(Normal(t, 1) * Normal(1, 1)).cdf(1.0)", 1e-9),
        exhaustive(f"abs(t * {TRIANGLE} - 1).cdf(0.4)", 1.0),
        exhaustive("(abs(Uniform(t, 3)) ** 0.5).pdf(1.0)", 0.0),
        exhaustive("transform(Uniform(-1, t), square).mean()", 1.0),
        exhaustive("posterior(abs(Uniform(-1, t)), lambda x: -x).mean()", 1.0),
    ],
)
def test_a_second_derivative_that_is_lost_says_so(source, t):
    with pytest.warns(ej.AccuracyWarning) as said:
        jax.hessian(model(source))(t)
    assert any("second derivative" in str(warning.message) for warning in said)


@pytest.mark.exhaustive
def test_images_that_move_together_keep_their_second_derivative():
    with pytest.warns(ej.AccuracyWarning):
        bend = jax.hessian(lambda t: ej.transform(ej.Uniform(-1, 1), lambda x: t * x * x).cdf(0.25))
        assert_allclose(bend(1.0), 3 / 8, rtol=1e-6)


@pytest.mark.exhaustive
def test_a_product_says_that_it_cannot_follow_an_edge_of_a_bin_through_zero():
    with pytest.warns(ej.AccuracyWarning, match="derivatives may not be"):
        jax.grad(model("(Histogram(array([-1, t, 2]), [1, 1]) * Gamma(2, 1)).mean()"))(0.0)


@pytest.mark.exhaustive
def test_a_product_keeps_the_atom_of_a_layer_under_a_derivative():
    source = "((clip(Exponential(1), t, None) - t) * Gamma(2, 1)).cdf(0.0)"
    assert_allclose(jax.value_and_grad(model(source))(1.0), [1 - 1 / np.e, 1 / np.e], atol=1e-9)


# Each letter becomes a round number that moves, or that stays.
FAMILIES = [
    "Uniform({a}, {b})",
    "(Exponential(1) - -{a})",
    "Laplace({a}, 1)",
    "clip(Normal(0, 1), {a}, {b})",
    "Triangular({a}, {m}, {b})",
    "Histogram(array([{a}, {m}, {b}]), [1, 3])",
    "abs(Uniform(-{b}, 2))",
    "Mixture([0.4, 0.6], [Uniform({a}, 3), Uniform(-1, {b})])",
]
OPERATIONS = [
    *(f"{name}({{X}}, {{Y}})" for name in ("add", "subtract", "multiply", "minimum", "maximum")),
    "Mixture([0.4, 0.6], [{X}, {Y}])",
]
CHANGES = ["abs({X})", "({X} + {a})", "order_statistic({X}, 2, 3)", "clip({X}, None, {b})"]
POINTS = "array([-0.63, 0.41, 1.37, 2.2])"


def random_source(rng):
    """Half of these have operands that differ only in how they move."""
    are_alike = rng.random() < 0.5
    families, rounds = rng.choice(FAMILIES, 4), rng.integers([-1, 1, 2], [1, 2, 4], (4, 3))

    def filled(form, **operands):
        row = 0 if are_alike else rng.integers(4)
        numbers = {
            key: f"({value} + {rng.normal():.2f} * t)" if rng.random() < 0.7 else value
            for key, value in zip("amb", rounds[row], strict=True)
        }
        return (form or families[row]).format(**numbers, **operands)

    def composed(size):
        if size == 1:
            return filled(None)
        left = rng.integers(1, size)
        whole = filled(rng.choice(OPERATIONS), X=composed(left), Y=composed(size - left))
        return filled(rng.choice(CHANGES), X=whole) if rng.random() < 0.3 else whole

    return composed(rng.integers(2, 5))


def verdict(seed, order):
    """Right, warned or wrong: whether a derivative lies between the differences on both sides."""
    rng = np.random.default_rng(seed)
    source = f"{random_source(rng)}.cdf({POINTS})"
    lower, step, slack = model(source), 1e-7, 2e-5
    if order == 2:
        lower, step, slack = slope_of(lower), 1e-5, 5e-4
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        found = slope_of(lower)(0.0)
    if any(warning.category is ej.AccuracyWarning for warning in said):
        return "warned", source
    left, right = ((lower(2 * h) - lower(h)) / h for h in (-step, step))
    is_between = (np.minimum(left, right) - slack < found) & (
        found < np.maximum(left, right) + slack
    )
    return "right" if is_between.all() else "wrong", f"{source}: {left}, {found}, {right}"


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.exhaustive
def test_derivatives_of_a_random_model_with_ties(seed):
    (first, source), (second, _) = (verdict(seed, order) for order in (1, 2))
    assert first == "right", source
    assert second != "wrong", source


if __name__ == "__main__":
    ej.setup()
    for seed in range(*map(int, sys.argv[2:])):
        print(seed, *verdict(seed, int(sys.argv[1])), flush=True)
