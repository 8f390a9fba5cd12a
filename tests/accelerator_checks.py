"""The path for a GPU, on a CPU. `test_devices.py` runs this in a process that has selected it."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType
from numpy.testing import assert_allclose
from scipy import special, stats

import expjax as ej
from expjax._jax import batching
from expjax._jax.platform import on_accelerator

score = jax.value_and_grad(lambda a, b: (ej.Gamma(a, 1) + ej.Gamma(b, 1)).logpdf(4.0))
on_grid = jax.jit(jax.vmap(jax.vmap(score, (0, None)), (None, 0)))


def test_a_nested_batch_of_two_groups_with_a_bad_element():
    assert on_accelerator()
    a, b = np.append(np.linspace(1, 3, 16), -1), np.linspace(2, 4, 17)
    compiled = on_grid.lower(a, b).compile()
    values, slopes = compiled(a, b)
    shapes = a[:-1] + b[:, None]
    assert np.isnan(values[:, -1]).all()
    assert_allclose(values[:, :-1], stats.gamma.logpdf(4, shapes), rtol=1e-10)
    assert_allclose(slopes[:, :-1], np.log(4) - special.digamma(shapes), atol=1e-9)
    assert compiled.memory_analysis().temp_size_in_bytes < 2e9


def gamma_sum(a):
    return ej.Gamma(a, 1) + ej.Gamma(2, 1)


def test_a_large_batch_with_a_shared_parameter_and_a_bad_element():
    def total(a, scale):
        values = jax.vmap(lambda a: (scale * gamma_sum(a) + 1).logpdf(7.0))(a)
        return values[:-1].sum(), values

    a = np.array([1.0, 2.5, 4.0, -1.0])
    score = jax.jit(jax.grad(total, (0, 1), has_aux=True))
    (slopes, _), values = score(a, 2.0)
    assert np.isnan(values[-1])
    assert_allclose(score(abs(a), 2.0)[0][1], np.sum(3 - (a[:-1] + 2)) / 2, rtol=1e-8)
    assert_allclose(values[:-1], stats.gamma.logpdf(7, a[:-1] + 2, 1, 2), rtol=1e-10)
    assert_allclose(slopes[:-1], np.log(3) - special.digamma(a[:-1] + 2), atol=1e-9)


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_a_large_batch_traces_on_a_mesh(kind):
    mesh, rows = jax.make_mesh((3,), ("rows",), axis_types=(kind,)), jax.P("rows")
    slopes = jax.vmap(jax.grad(lambda a: gamma_sum(a).logpdf(4.0)))
    if kind == AxisType.Auto:
        slopes = jax.shard_map(slopes, in_specs=rows, out_specs=rows)
    with jax.set_mesh(mesh):
        assert jax.eval_shape(slopes, jax.device_put(np.ones(3000), rows)).shape == (3000,)


def test_the_fit_stays_on_the_device():
    def density(a):
        law = ej.Gamma(a, 1) * ej.Gamma(2, 1)
        return ej.terms_pdf(law, 1.0), law.ok

    a = np.array([0.5, 3.0, 40.0])
    traced = jax.jit(jax.vmap(density)).trace(a)
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert not re.search("cuhybrid|lapack|callback|geev", text)
    sides = re.findall(r"(?:gesvd|syevd).*: \(tensor<\d+x(\d+)x(\d+)xf64>\)", text)
    assert sides and np.array(sides, int).max() <= 32
    values, ok = traced.lower().compile()(a)
    assert ok.all()
    assert_allclose(values, 2 * special.kv(a - 2, 2) / special.gamma(a), atol=1e-10)


def test_an_eager_batch_is_mapped_and_stays_on_its_device(monkeypatch):
    monkeypatch.delattr(batching, "_loop")
    device, shapes = jax.devices()[1], np.array([1.0, 2.5])
    law = ej.Gamma(jax.device_put(jnp.asarray(shapes), device), 1) + ej.Gamma(2, 1)
    density = law.pdf(3.0)
    assert density.devices() == {device}
    assert_allclose(density, stats.gamma.pdf(3, shapes + 2), rtol=1e-10)


def test_a_bad_element_of_an_eager_batch_still_raises():
    with pytest.raises(ValueError, match="The range is empty"):
        ej.truncate(ej.Uniform(0, np.array([3.0, 1.0])), low=2)
