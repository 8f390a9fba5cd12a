"""Bad input, convenient input, storage and printing."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import expjax as ej


@pytest.mark.quick
@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("Gamma(-1, 1)", "concentration must be positive"),
        ("Gamma(1, 0)", "rate must be positive"),
        ("Weibull(float('nan'), 1)", "concentration"),
        ("LogNormal(float('inf'), 1)", "mu must be finite"),
        ("Gamma([1, -2, 3], 1)", "1 of 3 are not, at index 1"),
        ("Gamma([1, 2], [1, 2, 3])", "do not broadcast"),
        ("Gamma('two', 1)", "real numbers"),
        ("Gamma(1j, 1)", "real numbers"),
        ("Uniform(2, 1)", "high must be above"),
        ("Tweedie(1, 1, 2)", "between 1 and 2"),
        ("Binomial(2.5, 0.5)", "whole number"),
        ("Mixture([0.5, 0.6], [X, Y])", "add up to 1"),
        ("Mixture([1.0], [X, Y])", "last axis of length 2"),
        ("X.ppf(1.5)", r"p must be a probability in \[0, 1\]"),
        ("X.isf([0.5, -0.1])", "p must be a probability"),
        ("multiply(X, Y, tol=1e-20)", "at least 1e-13"),
        ("multiply(X, Y, tol=-1)", "tol must be positive"),
        ("add(X, Y, max_terms=10**9)", "from 1 to 1024"),
        ("add(X, Y, max_terms=0)", "from 1 to 1024"),
        ("approximate(X, interval=(2, 1))", "lo < hi"),
        ("float('inf') * X", "factor c"),
        ("X / 0", "divisor c"),
        ("X + float('nan')", "shift c"),
        ("X ** 0", "exponent p"),
        ("sum_of([])", "at least one"),
        ("sum_of(X)", "array parameters"),
        ("sum_iid(X, 0)", "n must be a whole number"),
        ("from_logpdf(lambda x: -2 * x)", "not normalised: it integrates to 0.5"),
        ("from_logpdf(lambda x: 0 * x)", "not normalised"),
        ("from_logpdf(lambda x: float('nan') * x)", "not normalised"),
        ("ExpSum.from_terms(1, [1, 1], [1, -1])", "positive real part"),
        ("ExpSum.from_terms(1, [1, 1], [1, 2])", "not normalised"),
        ("ExpSum.from_terms(1, [-1, 4], [1, 2])", "negative"),
        ("ExpSum.from_terms(1, [1, 1], [1 + 1j, 2])", "conjugate pairs"),
        ("(Gamma(900, 1) + Gamma(400, 1)).terms()", "beyond float64"),
    ],
)
def test_bad_input_names_its_cause(source, message):
    with pytest.raises(ValueError, match=message):
        eval(source, {**vars(ej), "X": ej.Gamma(2, 1), "Y": ej.Gamma(3, 1)})


def test_wrong_kinds_of_operand():
    with pytest.raises(TypeError, match="Y must be an expjax distribution"):
        ej.add(ej.Gamma(2, 1), 3)
    with pytest.raises(TypeError, match="count must be a Poisson"):
        ej.compound(3, ej.Gamma(2, 1))


def test_the_same_operand_twice_warns():
    x = ej.Gamma(2, 1)
    with pytest.warns(ej.IndependenceWarning, match=r"X \*\* 2") as record:
        assert_allclose((x * x).mean(), 4)
    assert record[0].filename == __file__


@pytest.mark.parametrize(
    "source",
    [
        "X / (X + Y)",
        "X + 2 * X",
        "(X * Y) + X ** 2",
        "(1 + X) * sum_of([Y, X])",
        "Mixture([0.5, 0.5], [X, Y]) * Y",
    ],
)
def test_a_variable_anywhere_on_both_sides_warns(source):
    def mean(shape):
        return eval(source, {**vars(ej), "X": ej.Gamma(shape, 1), "Y": ej.Gamma(3, 1)}).mean()

    for run in (mean, jax.jit(mean).trace):
        with pytest.warns(ej.IndependenceWarning, match="both sides") as record:
            run(2.0)
        assert len(record) == 1


def test_named_functions_and_equal_objects_are_silent():
    x = ej.Gamma(2, 1)
    assert_allclose([ej.add(x, 2 * x).var(), (x + ej.Gamma(2, 1)).var()], [10, 4], rtol=1e-12)


def test_an_unreachable_tolerance_warns():
    with pytest.warns(ej.AccuracyWarning, match="missed tol=1.0e-18"):
        assert not ej.approximate(ej.Rayleigh(1), tol=1e-18, interval=(0.1, 5)).ok


def test_ordinary_containers_just_work():
    x, exact = [1, 2, 3], stats.gamma(2).cdf([1, 2, 3])
    for given in (x, tuple(x), np.array(x), np.float32(x), jnp.array(x, jnp.float32)):
        value = ej.Gamma(np.float32(2), 1).cdf(given)
        assert value.dtype == np.float64
        assert_allclose(value, exact, rtol=1e-12)
    assert ej.Gamma(2, 1).pdf([]).shape == (0,)
    assert_allclose((np.array([1.0, 2.0]) * ej.Gamma(2, 1)).mean(), [2, 4])


def test_pandas_series():
    import pandas as pd

    series = pd.Series([1.0, 2.0], index=[7, 9])
    assert_allclose((series * ej.Exponential(1)).pdf(series), np.exp(-1) / series)


@pytest.mark.quick
def test_import_is_light_and_float64_is_required():
    program = """
import sys, jax, expjax
assert not jax.config.jax_enable_x64
assert not {"matplotlib", "numpyro", "tqdm", "pandas", "optax"} & set(sys.modules)
expjax.Gamma(2, 1)
"""
    stderr = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stderr
    assert 'jax.config.update("jax_enable_x64", True)' in stderr


@pytest.mark.parametrize(
    ("module", "call", "extra"),
    [("numpyro", ej.to_numpyro, "numpyro"), ("matplotlib.pyplot", ej.plot_pdf, "plot")],
)
def test_a_missing_extra_is_named(monkeypatch, module, call, extra):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf"expjax\[{extra}\]"):
        call(ej.Gamma(2, 1))


def test_repr():
    assert repr(2 * ej.Gamma(2, 0.5)) == "(2 * Gamma(concentration=2, rate=0.5))"
    assert repr(ej.approximate(ej.Gamma(3, 1))).startswith("ExpSum(num_terms=1, alpha=3, error=")


def test_a_method_can_be_compiled_directly():
    assert_allclose(jax.jit(ej.Gamma(2, 1).pdf)(1.0), np.exp(-1))
