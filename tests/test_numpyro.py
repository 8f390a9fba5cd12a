"""The NumPyro adapter."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import expjax as ej

from . import reference as ref

DATA = np.random.default_rng(0).gamma(3, 2, 5)


def run(sampler):
    # NumPyro's own code mixes integers and floats.
    with jax.numpy_dtype_promotion("standard"):
        sampler.run(jax.random.key(0))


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
        numpyro.sample("y", ej.to_numpyro(ej.Exponential(rate)), obs=DATA)

    sampler = MCMC(NUTS(model), num_warmup=300, num_samples=3000, progress_bar=False)
    run(sampler)
    exact = stats.gamma(7, scale=1 / (1 + DATA.sum()))
    assert stats.kstest(sampler.get_samples()["rate"][::10], exact.cdf).pvalue > 0.01


@pytest.mark.parametrize(
    ("source", "middle"),
    [
        ("Uniform(0, h)", 1.5),
        ("Uniform(1, h) * Beta(2, 2)", 1.5),
        ("Uniform(1, h) + Gamma(2, 1)", 2),
    ],
)
def test_the_support_follows_a_traced_bound(source, middle):
    from numpyro.distributions import biject_to

    def probe(h):
        support = ej.to_numpyro(eval(source, {**vars(ej), "h": h})).support
        transform = biject_to(support)
        x = transform(np.array([0.0, 30.0]))
        slopes = jax.vmap(jax.grad(transform))(np.array([0.0, 1.0]))
        return (
            x,
            support(x),
            transform.inv(x[0]),
            slopes,
            transform.log_abs_det_jacobian(np.array([0.0, 1.0]), x),
        )

    x, inside, back, slopes, log_slopes = jax.jit(probe)(3.0)
    assert inside.all() and (x[1] < 3) == (middle < 2)
    assert_allclose([x[0], back + 1], [middle, 1], rtol=1e-12)
    assert_allclose(np.log(slopes), log_slopes, atol=1e-12)


@pytest.mark.exhaustive
def test_nuts_under_a_bound_that_is_sampled():
    import numpyro
    from numpyro.infer import MCMC, NUTS

    def model():
        high = numpyro.sample("high", numpyro.distributions.LogNormal(0, 0.3))
        numpyro.deterministic(
            "share", numpyro.sample("x", ej.to_numpyro(ej.Uniform(0, high))) / high
        )

    sampler = MCMC(NUTS(model), num_warmup=300, num_samples=2000, progress_bar=False)
    run(sampler)
    assert not sampler.get_extra_fields()["diverging"].any()
    assert stats.kstest(sampler.get_samples()["share"][::10], "uniform").pvalue > 0.01


def test_the_censoring_wrappers_take_a_result():
    import numpyro.distributions as dist

    base, exact = ej.to_numpyro(ej.Gamma(2, 1) + ej.Gamma(1, 1)), stats.gamma(3)
    flags = np.arange(DATA.size) % 2 == 0
    for wrapper, side in (
        (dist.RightCensoredDistribution, exact.logsf),
        (dist.LeftCensoredDistribution, exact.logcdf),
    ):
        got = wrapper(base, censored=flags).log_prob(DATA)
        assert_allclose(got, np.where(flags, side(DATA), exact.logpdf(DATA)), rtol=1e-9)
