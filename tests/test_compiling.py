"""What is compiled, and how often. These count programs; the benchmarks time them."""

import subprocess
import sys

import jax
import pytest

import expjax as ej

COUNT_SEARCHES = """
import jax, numpy as np, expjax as ej
jax.config.update("jax_enable_x64", True)
names = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, fun_name="", **__: names.append(fun_name) if "to_mlir" in event else None
)
model = lambda a: ej.Gamma(a, 1) * ej.Gamma(2, 1)
model(2.0)
print(names.count("jit(sample)"))
ej.fit(model, 1.0, np.arange(1.0, 9.0), positive=True)
print(names.count("jit(sample)"))
"""


@pytest.mark.slow
def test_a_fit_reuses_the_searches_of_plain_code():
    done = subprocess.run([sys.executable, "-c", COUNT_SEARCHES], capture_output=True, check=True)
    # One for the family, and one for the product.
    assert done.stdout.split() == [b"2", b"2"]


def test_all_readers_of_a_sum_share_one_fit_under_jit():
    def read(a):
        law = ej.Gamma(a, 1) * ej.Gamma(2, 1)
        return law.error, law.ok, law.num_terms

    text = jax.jit(read).lower(2.0).as_text()
    assert sum("call @fit_sum" in line for line in text.split("func.func")[1].splitlines()) == 1
