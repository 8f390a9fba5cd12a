"""Meshes of devices, and the path for an accelerator."""

import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from jax import P
from jax.sharding import AxisType, NamedSharding
from numpy.testing import assert_allclose
from scipy import special, stats

import expjax as ej
from expjax._expsums.eigenvalues import leading_eigenvalues

SHAPES, POINTS = np.linspace(1, 4, 6), np.linspace(0.5, 9, 6)


def log_density(shape, x):
    return (ej.Gamma(shape, 1) + ej.Gamma(2, 1)).logpdf(x)


def slope(shape, x):
    return np.log(x) - special.digamma(shape + 2)


def mesh_of(kind):
    return jax.make_mesh((3,), ("rows",), axis_types=(kind,))


def sharded(values, mesh):
    return jax.device_put(values, NamedSharding(mesh, P("rows")))


@pytest.mark.quick
@pytest.mark.slow
def test_shard_map_over_data():
    def total(shape, x):
        return jax.lax.psum(log_density(shape, x).sum(), "rows")

    mesh = mesh_of(AxisType.Auto)
    mapped = jax.shard_map(total, mesh=mesh, in_specs=(P(), P("rows")), out_specs=P())
    value, gradient = jax.jit(jax.value_and_grad(mapped))(1.5, sharded(POINTS, mesh))
    assert_allclose(value, stats.gamma.logpdf(POINTS, 3.5).sum(), rtol=1e-10)
    assert_allclose(gradient, slope(1.5, POINTS).sum(), rtol=1e-8)


@pytest.mark.exhaustive
def test_shard_map_over_parameters_with_the_fit():
    def density(shape):
        return ej.terms_pdf(ej.Gamma(shape, 1) + ej.Gamma(2, 1), 3.0)

    mesh, rows = mesh_of(AxisType.Auto), P("rows")
    mapped = jax.shard_map(jax.vmap(jax.grad(density)), mesh=mesh, in_specs=rows, out_specs=rows)
    exact = stats.gamma.pdf(3, SHAPES + 2) * slope(SHAPES, 3)
    assert_allclose(jax.jit(mapped)(sharded(SHAPES, mesh)), exact, atol=1e-7)


@pytest.mark.quick
@pytest.mark.exhaustive
def test_sharded_parameters_and_data_under_a_mesh():
    mesh = mesh_of(AxisType.Explicit)
    shapes, points = sharded(SHAPES, mesh), sharded(POINTS, mesh)
    with jax.set_mesh(mesh):
        slopes = jax.jit(jax.vmap(jax.grad(log_density)))(shapes, points)
        values = jax.jit(log_density)(1.5, points)
    assert slopes.sharding.spec == values.sharding.spec == P("rows")
    assert_allclose(slopes, slope(SHAPES, POINTS), rtol=1e-8)
    assert_allclose(values, stats.gamma.logpdf(POINTS, 3.5), rtol=1e-10)


def test_the_gradient_of_a_compound_sum_traces_over_sharded_parameters():
    mesh = mesh_of(AxisType.Explicit)
    score = jax.grad(lambda rate: ej.compound(ej.Poisson(rate), ej.Gamma(2, 1)).sf(5.0))
    with jax.set_mesh(mesh):
        traced = jax.jit(jax.vmap(score)).trace(sharded(SHAPES, mesh))
    assert traced.jaxpr.out_avals[0].sharding.spec == P("rows")


@pytest.mark.quick
def test_only_an_accelerator_batches_its_factorisations():
    traced = jax.jit(jax.vmap(lambda row: ej.fit_exponentials(row, 1.0).error)).trace(np.eye(7, 41))
    for platform, library, is_batched in (("cpu", "lapack", False), ("cuda", "cusolver", True)):
        text = traced.lower(lowering_platforms=(platform,)).as_text()
        shapes = re.findall(rf"custom_call @{library}.* : \(tensor<(\w+)>", text)
        assert {shape.startswith("7x") for shape in shapes} == {is_batched}


def test_eigenvalues_on_the_device():
    rng, solve = np.random.default_rng(0), jax.jit(leading_eigenvalues)
    for count in (0, 1, 2, 7, 20, 26):
        block = rng.normal(size=(count, count)) / np.sqrt(count + 1)
        found = np.asarray(solve(np.pad(block, (0, 26 - count)), count))
        assert not found[count:].any()
        exact = np.linalg.eigvals(block)
        assert_allclose(np.sort_complex(found[:count]), np.sort_complex(exact), atol=1e-12)
        assert (found[:count].imag == 0).sum() == (exact.imag == 0).sum()


@pytest.mark.slow
@pytest.mark.parametrize(
    "chosen", ["large_batch", pytest.param("not large_batch", marks=pytest.mark.exhaustive)]
)
def test_the_path_for_an_accelerator(chosen):
    environment = {**os.environ, "EXPJAX_ACCELERATOR_PATH": "1"}
    checks = Path(__file__).with_name("accelerator_checks.py")
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", "-k", chosen, checks]
    assert subprocess.run(command, env=environment, timeout=500).returncode == 0
