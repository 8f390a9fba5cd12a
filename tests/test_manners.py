"""Distributions as pytrees and as Python values."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import expjax as ej

KINDS = [
    "Gamma(a, 1)",
    "2 * Gamma(a, 1) ** 2 + 1",
    "Gamma(a, 1) + Gamma(1, 1)",
    "Mixture([0.5, 0.5], [Gamma(a, 1), Gamma(1, 1)])",
]


def made(source, a):
    return eval(source, {**vars(ej), "a": a})


@pytest.mark.parametrize("source", KINDS)
def test_equal_distributions_compare_and_hash_equal(source):
    law, twin, other = (made(source, a) for a in (2, jnp.array(2.0), 3))
    assert law.ok
    assert (law == law) is (law == twin) is (law != other) is (law != "law") is True
    assert len({law, twin, other}) == 2


@pytest.mark.parametrize("source", KINDS)
def test_repr_without_values(source):
    law = made(source, 2.0)
    for hollow in (*eqx.partition(law, eqx.is_inexact_array), jax.eval_shape(lambda: law)):
        assert ("ExpSum" if isinstance(law, ej.ExpSum) else "Gamma") in repr(hollow)


def test_repr_is_plain_about_the_sum_and_the_table():
    text = repr(ej.Uniform(0, 1) + ej.Uniform(0, 1))
    assert " ok=False" in text and "table_ok=True" in text


@pytest.mark.exhaustive
def test_tree_at_with_an_array_or_a_number():
    rates, gamma = np.array([1.0, 2.0, 4.0]), ej.Gamma(2, 1)
    exact = stats.gamma(2, scale=1 / rates)
    law = eqx.tree_at(lambda g: g.rate, gamma, jnp.asarray(rates))
    assert_allclose(
        [law.cdf(1.0), law.mean(), (law * ej.Beta(1, 1)).mean() * 2],
        [exact.cdf(1), 2 / rates, 2 / rates],
    )
    assert_allclose(eqx.tree_at(lambda g: g.rate, gamma, 4).sf(1.0), exact.sf(1)[2])
    mixture = ej.Mixture([0.5, 0.5], [gamma, ej.Exponential(1) + 1])
    assert_allclose(
        eqx.tree_at(lambda m: m.components[0].rate, mixture, rates).mean(), 1 / rates + 1
    )


@pytest.mark.slow
def test_valid_input_makes_no_nan():
    def summaries(shape):
        law = 2 * (ej.Gamma(shape, 1) + ej.Gamma(1, 1))
        return jnp.stack([law.pdf(4.0), law.cdf(4.0), law.ppf(0.5), law.var(), law.pdf(0.0)])

    with jax.debug_nans(True):
        assert_allclose(summaries(2.0)[:2], [stats.gamma(3).pdf(2) / 2, stats.gamma(3).cdf(2)])
        assert_allclose(jax.jacrev(summaries)(2.0)[3], 4)
        assert (ej.Uniform(0, 1) + ej.Tweedie(1, 1, 1.5)).table_ok
        assert (ej.Gamma(2, 1) * ej.Gamma(3, 1)).ok
        assert ej.fit(ej.Exponential, 1.0, [1.0, 2.0], positive=True).converged


def test_a_result_that_an_optimiser_has_changed_is_flagged():
    class Model(eqx.Module):
        prior: ej.ExpSum
        scale: jax.Array

    model = Model(ej.Gamma(2, 1) + ej.Gamma(1, 1), jnp.array(1.0))
    grads = eqx.filter_grad(lambda m: -(m.scale * m.prior).logpdf(2.0))(model)
    assert_allclose(grads.scale, 1)
    optimizer = optax.adam(1e-4)
    with jax.numpy_dtype_promotion("standard"):  # For optax, on complex leaves.
        trained = eqx.apply_updates(model, optimizer.update(grads, optimizer.init(grads))[0])
    assert not jax.jit(lambda law: law.table_ok)(trained.prior)
    with pytest.warns(ej.AccuracyWarning, match="changed after it was made"):
        assert np.isnan(trained.prior.cdf(1.0)) and not trained.prior.ok
    untouched = jax.tree.map(jnp.asarray, model.prior)
    assert_allclose(untouched.cdf(1.0), special.gammainc(3, 1), rtol=1e-12)


def test_a_bound_method_is_a_pytree():
    method = ej.Gamma(2, 3).pdf
    assert jax.tree.leaves(method) == [2, 3] and "density" in method.__doc__
    assert_allclose(jax.jit(lambda f, x: f(x))(method, 1.0), 9 * np.exp(-3))


def test_a_subclass_may_take_other_arguments():
    class TwoRates(ej.Mixture):
        def __init__(self, share):
            super().__init__([share, 1 - share], [ej.Exponential(1), ej.Exponential(2)])

    assert abs(TwoRates(0.5).mean() - 0.75) < 1e-14
