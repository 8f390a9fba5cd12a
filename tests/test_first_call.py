"""What a new process compiles for its first operation."""

import json
import subprocess
import sys

import pytest
from numpy.testing import assert_allclose
from scipy import special

SCRIPT = """
import gc, json, threading
import jax
import expjax as ej

compiled = []

def record(event, duration, fun_name=None, **_):
    if event.endswith("backend_compile_duration"):
        compiled.append(fun_name)

jax.monitoring.register_event_duration_secs_listener(record)
{switch_on}
with jax.enable_x64(True):
    {before}
    count = len(compiled)
    value = float((ej.Gamma(2, 2) * ej.Gamma(3, 2)).pdf(1.0))
    first, count = compiled[count:], len(compiled)
    threads = threading.active_count()
    assert gc.isenabled()
    ej.Weibull(2, 1) * ej.Gamma(3, 1)
print(json.dumps([value, first, compiled[count:], threads]))
"""
FIT = {"jit(find_exponents)", "jit(prepare)", "jit(_verify)"}


def first_operation(switch_on="", before="pass"):
    script = SCRIPT.format(switch_on=switch_on, before=before)
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True)
    value, first, second, threads = json.loads(done.stdout)
    assert_allclose(value, 32 * special.k1(4), rtol=1e-9)
    assert b"Traceback" not in done.stderr and threads == 1
    assert not FIT & set(second)
    return set(first)


@pytest.mark.quick
def test_the_rehearsal_compiles_what_a_real_fit_needs():
    rehearse = "with ej._laws.rehearsal.rehearsing_the_fit(): pass"
    assert not FIT & first_operation('jax.config.update("jax_enable_x64", True)', rehearse)


def test_the_fit_compiles_itself_where_the_rehearsal_cannot():
    assert first_operation() >= FIT
