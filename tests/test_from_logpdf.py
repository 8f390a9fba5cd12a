"""Densities that users write: their edges, their peaks and their derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from numpy.testing import assert_allclose
from scipy import special, stats

import expjax as ej

from . import reference as ref


def test_a_heavy_tail_in_a_product():
    law = ej.from_logpdf(lambda x: jnp.log(3.0) - 4 * jnp.log1p(x)) * ej.Gamma(2, 1)
    t = np.geomspace(1e-9, 1e6, 9)
    logpdf, _, sf = ref.combined("*", ref.gamma_ratio(1, 3), ref.gamma(2), t)
    assert_allclose(law.logpdf(t), logpdf, rtol=0, atol=1e-9)
    assert_allclose(law.sf(t), sf, rtol=1e-9)
    assert_allclose(law.moment([2, 3]), [6, np.inf], rtol=1e-9)


def test_a_narrow_density():
    narrow = ej.from_logpdf(lambda x: -0.5 * (x - 5e4) ** 2 / 100 - np.log(200 * np.pi) / 2)
    assert_allclose([narrow.mean(), narrow.std()], [5e4, 10], rtol=1e-8)


def beta(a, b):
    return lambda x: (a - 1) * jnp.log(x) + (b - 1) * jnp.log(1 - x) - special.betaln(a, b)


@pytest.mark.parametrize(
    ("fn", "exact"),
    [
        (lambda x: jnp.where(x < 2, -np.log(2), -np.inf), stats.uniform(0, 2)),
        (lambda x: jnp.where((x >= 1) & (x <= 3), -np.log(2), -np.inf), stats.uniform(1, 2)),
        (lambda x: jnp.where(x < 1, -x - np.log1p(-np.exp(-1)), -np.inf), stats.truncexpon(1)),
        (
            lambda x: jnp.where(x > 0.3, np.log(3 * 0.3**3) - 4 * jnp.log(x), -np.inf),
            stats.pareto(3, 0, 0.3),
        ),
        (beta(2, 3), stats.beta(2, 3)),
        (beta(0.5, 0.4), stats.beta(0.5, 0.4)),
    ],
)
def test_edges_are_found(fn, exact):
    law, x = ej.from_logpdf(fn), exact.ppf([1e-3, 0.3, 0.9, 0.999])
    assert law.table_ok
    assert_allclose(law.ppf([0, 1]), exact.support(), rtol=1e-15)
    assert_allclose([law.cdf(x), law.pdf(x)], [exact.cdf(x), exact.pdf(x)], rtol=1e-9)
    assert_allclose([law.mean(), law.var()], exact.stats("mv"), rtol=1e-9)


@pytest.mark.parametrize(
    ("centre", "width", "weight"), [(20, 0.05, 1e-12), (-30, 0.004, 1e-15), (300, 0.1, 1e-9)]
)
def test_a_second_peak_is_not_lost(centre, width, weight):
    def fn(x):
        main, far = norm.logpdf(jnp.log(x), 0, 0.3), norm.logpdf(jnp.log(x), centre, width)
        return jnp.logaddexp(main + np.log1p(-weight), far + np.log(weight)) - jnp.log(x)

    law = ej.from_logpdf(fn)
    assert_allclose((law.sf if centre > 0 else law.cdf)(np.exp(centre / 2)), weight, rtol=1e-8)


@pytest.mark.slow
def test_derivatives_in_a_parameter_and_in_the_support():
    def survival(rate):
        return ej.from_logpdf(lambda x: jnp.log(rate) - rate * x).sf(2.0)

    def cdf(high):
        return ej.from_logpdf(lambda x: jnp.log(2 * x / (high**2 - 1)), support=(1, high)).cdf(1.5)

    assert_allclose(jax.grad(survival)(1.5), -2 * np.exp(-3), rtol=1e-9)
    assert_allclose(jax.jit(jax.grad(cdf))(2.0), -1.25 * 4 / 9, rtol=1e-8)


@pytest.mark.parametrize("support", [(2, 1), (1,), 3, (np.nan, 1), ([1, 2], 3)])
def test_a_bad_support(support):
    with pytest.raises(ValueError, match="support must"):
        ej.from_logpdf(jnp.log, support=support)


@pytest.mark.slow
def test_a_density_with_many_steps_gets_the_room_that_it_needs():
    edges = np.append(-0.5, np.sqrt(np.arange(2.0, 12.0)))
    heights = 1.0 + np.arange(10) % 3
    masses = np.cumsum(np.append(0, heights * np.diff(edges)))
    logs = jnp.log(heights / masses[-1])
    X = ej.from_logpdf(lambda x: logs[jnp.searchsorted(edges[1:-1], x)], support=edges[[0, -1]])
    assert_allclose(X.cdf(edges), masses / masses[-1], atol=1e-10)
