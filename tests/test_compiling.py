"""What is compiled, and how often. These count programs; the benchmarks time them."""

import subprocess
import sys

import jax
import pytest

import expjax as ej

COUNTING = """
import jax, numpy as np, expjax as ej
jax.config.update("jax_enable_x64", True)
names = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, fun_name="", **__: names.append(fun_name) if "to_mlir" in event else None
)
model = lambda a: ej.Gamma(a, 1) * ej.LogNormal(0, 1)
"""


def compiled_after(steps, name):
    """How many programs of this name a new process has compiled after each step."""
    script = COUNTING + "".join(f"{step}\nprint(names.count('jit({name})'))\n" for step in steps)
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True)
    return list(map(int, done.stdout.split()))


@pytest.mark.exhaustive
def test_a_fit_reuses_the_searches_of_plain_code():
    steps = ["model(2.0)", "ej.fit(model, 1.0, np.arange(1.0, 9.0), positive=True)"]
    # One for both families, and one for the product.
    assert compiled_after(steps, "sample") == [2, 2]


@pytest.mark.exhaustive
def test_only_a_query_beyond_the_table_compiles_its_tails():
    steps = ["model(2.0).sf(50.0), model(2.0).ppf(1e-12)", "model(2.0).logcdf(1e12)"]
    assert compiled_after(steps, "_fit_tails") == [0, 1]


def test_scales_and_powers_of_families_add_no_branch_under_jit():
    def branches(model):
        text = jax.jit(lambda a: model(a).table_error).lower(2.0).as_text()
        return text.count("stablehlo.return")

    def plain(a):
        return ej.Gamma(a, 1) * ej.Gamma(2, 1)

    assert branches(lambda a: ej.LogNormal(0, a) / (a * ej.Weibull(2, 1))) == branches(plain)


def test_all_readers_of_a_sum_share_one_fit_under_jit():
    def read(a):
        law = ej.Gamma(a, 1) * ej.Gamma(2, 1)
        return law.error, law.ok, law.num_terms

    text = jax.jit(read).lower(2.0).as_text()
    assert sum("call @fit_sum" in line for line in text.split("func.func")[1].splitlines()) == 1
