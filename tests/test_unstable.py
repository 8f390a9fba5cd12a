"""What the package relies on in JAX's unstable interfaces. A failure here names what has changed.

The rules of its primitives are held against plain `jax.numpy` in `test_primitives.py`.
"""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import expjax as ej
from expjax._jax import unstable
from expjax._jax.unstable import Scope, Tracer

pytestmark = pytest.mark.quick


def test_one_file_holds_them_all():
    names = re.compile(r"jax\.(core|extend|interpreters|_src)|from jax import .*\b(core|extend)\b")
    sources = Path(ej.__file__).parent.rglob("*.py")
    assert {path.name for path in sources if names.search(path.read_text())} == {"unstable.py"}


def test_work_on_constants_can_run_at_once_under_jit():
    outside = unstable.trace_state()

    def probe(x):
        assert unstable.trace_state() != outside
        assert isinstance(jnp.sin(1.0), Tracer)
        with unstable.at_once():
            assert unstable.trace_state() == outside
            sine = float(jnp.sin(1.0))
        return x + sine

    assert jax.jit(probe)(0.0) == pytest.approx(np.sin(1))


def test_a_loop_can_record_work_in_the_trace_around_it():
    def outer(x):
        scope = Scope()

        def step(total, _):
            with scope.entered():
                sine = jnp.sin(x)
            assert scope != Scope()
            assert scope.has_made([sine]) and not scope.has_made([total])
            return total + sine, None

        return jax.lax.scan(step, x, length=2)[0]

    assert [step.primitive.name for step in jax.make_jaxpr(outer)(1.0).eqns][:1] == ["sin"]


def test_a_scope_that_has_ended_runs_its_work_at_once():
    scopes = []
    jax.grad(lambda x: scopes.append(Scope()) or x)(1.0)
    with scopes[0].entered():
        assert not isinstance(jnp.sin(1.0), Tracer)


def test_the_tracer_of_a_batch_shows_what_lies_under_it():
    is_traced = []

    def note(x):
        is_traced.append(isinstance(unstable.under_batches(x), Tracer))
        return x

    jax.vmap(jax.vmap(note))(jnp.ones((2, 2)))
    jax.grad(lambda x: jax.vmap(note)(x).sum())(jnp.ones(2))
    assert is_traced == [False, True]


def test_a_batch_alone_is_no_transformation_that_differentiates():
    outside, found = unstable.trace_under_batches(), []

    def note(x):
        found.append(unstable.trace_under_batches() is outside)
        return x

    jax.vmap(jax.vmap(note))(jnp.ones((2, 2)))
    jax.grad(lambda x: jax.vmap(note)(x).sum())(jnp.ones(2))
    jax.jit(note)(1.0)
    assert found == [True, False, False]


def test_a_forward_derivative_shows_a_reverse_rule():
    own = jax.custom_vjp(lambda x: jnp.sin(x))
    own.defvjp(lambda x: (jnp.sin(x), x), lambda x, change: (change * jnp.cos(x),))
    traces = [
        jax.make_jaxpr(lambda x, f=f: jax.jvp(jax.jit(f), (x,), (1.0,)))(1.0)
        for f in (own, jnp.sin)
    ]
    assert [unstable.is_reverse_only(traced.jaxpr) for traced in traces] == [True, False]


def test_a_trace_can_run_without_the_steps_that_nothing_reads():
    run = unstable.needed_steps(jax.make_jaxpr(lambda x, y: (jnp.sin(y), x * x)[1])(1.0, 1.0))
    assert run(3.0, 0.0) == [9.0]
    assert "sin" not in str(jax.make_jaxpr(run)(3.0, 0.0))


def test_a_trace_can_run_on_other_values_than_it_closed_over():
    factor = jnp.array([2.0, 3.0])
    traced = jax.make_jaxpr(lambda x: factor @ x)(np.ones(2))
    assert unstable.with_constants(traced, [10 * own for own in traced.consts])(np.ones(2)) == [50]


def test_the_arrays_inside_a_loop_have_known_sizes():
    def total(x):
        return jax.lax.map(lambda _: jnp.outer(x, x).sum(), x)

    assert unstable.largest_array(jax.make_jaxpr(total)(np.ones(10)).jaxpr) == 800
