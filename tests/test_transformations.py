"""Batches, loops, devices and lowering."""

import re
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import expjax as ej


@pytest.mark.exhaustive
def test_array_parameters_broadcast_as_in_scipy():
    a, b = np.array([[1.0], [2.5]]), np.array([0.5, 2.0, 7.0])
    law, exact = ej.Gamma(a, 2) + ej.Gamma(b, 2), stats.gamma(a + b, scale=0.5)
    x = np.array([0.5, 1, 2, 4]).reshape(4, 1, 1)
    assert law.batch_shape == law.ok.shape == (2, 3) and law.ok.all()
    assert_allclose(law.pdf(x), exact.pdf(x), rtol=1e-9)
    assert_allclose(law.sf(b), exact.sf(b), rtol=1e-10)
    assert_allclose((law * b).mean(), exact.mean() * b, rtol=1e-12)
    assert_allclose(law.expect(jnp.log), special.digamma(a + b) - np.log(2), rtol=1e-9)
    assert_allclose(ej.Gamma(a, 2).pdf(b), stats.gamma(a, scale=0.5).pdf(b), rtol=1e-12)
    assert ej.Gamma(b, 1).sample(jax.random.key(0), 5).shape == (5, 3)


@pytest.mark.slow
def test_different_results_stack_and_pass_through_scan():
    parts = [ej.Gamma(1, 1) + ej.Gamma(2, 1), ej.Beta(2, 3) * ej.Gamma(5, 1), ej.Gamma(4, 1)]
    stacked = ej.stack(parts)
    by_hand = jax.tree.map(lambda *leaves: jnp.stack(leaves), *parts[:2])
    assert_allclose(by_hand.mean(), [3, 2], rtol=1e-12)

    def step(total, part):
        total = total + part
        return total, total.cdf(6.0)

    final, history = jax.lax.scan(step, ej.approximate(ej.Gamma(1, 1)), stacked)
    assert final.ok
    assert_allclose(history, stats.gamma.cdf(6, [4, 6, 10]), rtol=1e-10)


def test_a_compiled_sum_does_not_grow_with_its_terms():
    def likelihood(shapes):
        return ej.sum_of(ej.Gamma(shapes, 1)).logpdf(5.0)

    small, large = (jax.jit(jax.grad(likelihood)).lower(np.ones(n)) for n in (4, 1000))
    assert len(large.as_text().splitlines()) < 1.05 * len(small.as_text().splitlines())
    assert_allclose(small.compile()(np.ones(4)), np.log(5) - special.digamma(4), rtol=1e-8)


# With a cuSOLVER before 11.7.1, this call runs on the host. The fit has it only on a CPU's path.
EIGENVALUES = "cuhybrid_eig_real"


def host_calls(text):
    """All calls out of XLA that are not known to stay on the device."""
    targets = set(re.findall(r"custom_call @(\w+)", text))
    return {t for t in targets if not t.startswith(("cusolver", "cublas", "cu_", "Sharding"))}


@pytest.mark.quick
def test_a_likelihood_lowers_for_cuda_with_no_call_to_the_host():
    def likelihood(t):
        return (ej.Gamma(t, 1) * ej.LogNormal(0, 1) - ej.Gamma(2, 1)).logcdf(1.0)

    traced = jax.jit(jax.grad(likelihood)).trace(2.0)
    assert host_calls(traced.lower(lowering_platforms=("cuda",)).as_text()) == set()


@pytest.mark.quick
@pytest.mark.parametrize("operation", [ej.add, ej.multiply, ej.divide])
def test_operations_and_gradients_lower_for_cuda(operation):
    def density(shape):
        return ej.terms_pdf(operation(ej.Gamma(shape, 1), ej.Gamma(3, 2)), 1.0)

    traced = jax.jit(jax.vmap(jax.value_and_grad(density))).trace(np.ones(2))
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.fft" in text and "cusolver" in text
    assert host_calls(text) <= {EIGENVALUES}


@pytest.mark.slow
def test_the_tools_lower_for_cuda():
    def everything(t):
        law = ej.reduce_terms(ej.compound(ej.Poisson(t), ej.Pareto(3, 1)))
        signal = ej.fit_exponentials(t * jnp.ones(21), 0.1, method="roots")
        lemma = ej.sum_pdf(ej.Gamma(t, 1), ej.Gamma(2, 1), 1.0)
        wait = ej.waiting_time(ej.Gamma(t, 1), ej.Exponential(1))
        return law.num_terms, law.tail_value_at_risk(0.9), signal.weights, lemma, wait.sf(1.0)

    text = jax.jit(everything).trace(2.0).lower(lowering_platforms=("cuda",)).as_text()
    assert host_calls(text) <= {EIGENVALUES, "cuhybrid_eig_comp"}


def test_an_eager_pullback_can_be_compiled_and_mapped():
    x = np.array([0.5, 3.0])

    def pullback(shape):
        return jax.vjp(lambda a: (ej.Gamma(a, 1) + ej.Gamma(1, 1)).logpdf(x), shape)[1]

    first, second = pullback(2.0), pullback(4.0)
    got = jax.jit(jax.vmap(lambda row: (first(row)[0], second(row)[0])))(np.eye(2))
    assert_allclose(got, np.log(x) - special.digamma([[3], [5]]), rtol=1e-8)


def shape_score(shape):
    return jax.grad(lambda a: ej.Gamma(a, 1).logpdf(2.0))(shape)


@pytest.mark.exhaustive
def test_chunks_on_several_devices(capsys):
    shapes = np.linspace(1, 4, 11)

    def work(x):
        law = x + ej.Gamma(3, 1)
        return law.pdf(4.0), law.ok

    assert jax.device_count() == 3
    density, ok = ej.map_in_chunks(work, ej.Gamma(shapes, 1), chunk_size=2, progress=True)
    assert "2/2" in capsys.readouterr().err
    assert ok.all()
    assert_allclose(density, stats.gamma.pdf(4, shapes + 3), rtol=1e-9)
    alone = ej.map_in_chunks(shape_score, shapes, devices=jax.devices()[:1])
    assert_allclose(ej.map_in_chunks(shape_score, shapes, chunk_size=1), alone, rtol=1e-14)
    with pytest.raises(ValueError, match="share a first axis"):
        ej.map_in_chunks(jnp.add, np.ones(2), np.ones(3))


WORKER = """
import sys, jax, numpy as np
jax.config.update("jax_enable_x64", True)
address, rank, path = sys.argv[1:]
jax.distributed.initialize(address, 2, int(rank), coordinator_bind_address=address)
import expjax as ej
assert jax.device_count() == 2 * jax.local_device_count()
def work(a):
    return (ej.Gamma(a, 1) + ej.Gamma(3, 1)).logpdf(4.0)
np.save(path, ej.map_in_chunks(work, np.linspace(1, 4, 15), chunk_size=2))
"""


@pytest.mark.exhaustive
def test_chunks_on_two_processes(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    paths = [tmp_path / f"{rank}.npy" for rank in range(2)]
    workers = [
        subprocess.Popen([sys.executable, "-c", WORKER, address, str(rank), path])
        for rank, path in enumerate(paths)
    ]
    try:
        assert [worker.wait(timeout=300) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()
    shapes = np.linspace(1, 4, 15)
    alone = [(ej.Gamma(a, 1) + ej.Gamma(3, 1)).logpdf(4.0) for a in shapes]
    for path in paths:
        assert_allclose(np.load(path), alone, rtol=1e-12)
        assert_allclose(np.load(path), stats.gamma.logpdf(4, shapes + 3), rtol=1e-11)
