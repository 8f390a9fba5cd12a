"""What an accelerator would wait for and hold: `python -m benchmarks.accelerator`.

The CPU runs the accelerator's path, so these are counts and planned bytes, and no timings.
"""

import os
import re
import tempfile
from collections import Counter
from pathlib import Path

import jax
import numpy as np

import expjax as ej
from expjax._jax.platform import ACCELERATOR_VARIABLE

from .measure import megabytes, table

DATA = np.random.default_rng(0).gamma(2, 1, 2000)
# The CPU's compiler would turn a small loop into one step, and so hide its tests.
KEEP_LOOPS = {"xla_disable_hlo_passes": "small-while-loop-hoisting"}


def waiting_steps(program):
    """The names of its branches, and of the tests of loops whose length only the data give."""
    names = re.findall(r"%(\S+) = .* conditional\(", program)
    for loop in re.findall(r".* while\(.*", program):
        if "known_trip_count" not in loop:
            test = re.escape(re.search(r"condition=(%[\w.-]+)", loop)[1])
            names.append(re.search(rf"^{test} .*?ROOT %(\S+)", program, re.M | re.S)[1])
    return names


def executed_steps(compiled, *args):
    options = jax.profiler.ProfileOptions()
    options.python_tracer_level = 0
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder, profiler_options=options):
            jax.block_until_ready(compiled(*args))
        trace = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb"))))
        return Counter(
            e.name for plane in trace.planes for line in plane.lines for e in line.events
        )


def waits(function, *args):
    compiled = jax.jit(function, compiler_options=KEEP_LOOPS).lower(*args).compile()
    counts, names = executed_steps(compiled, *args), waiting_steps(compiled.as_text())
    total = sum(counts[name] for name in names)
    assert total > 0, "the profile does not name the program's steps"
    return total, megabytes(compiled)


def product(a, b):
    return ej.Gamma(a, 2) * ej.Gamma(b, 2)


def score(model):
    return jax.value_and_grad(lambda a, b: model(a, b).logpdf(DATA).sum(), (0, 1))


def rows():
    pairs = np.random.default_rng(0).uniform(1, 5, (2, 256))
    for name, function in {
        "likelihood gradients of a product": score(product),
        "likelihood gradients of a sum": score(
            lambda a, b: ej.Gamma(a, 2) + ej.LogNormal(0, 1 / b)
        ),
        "products with their fits": lambda a, b: product(a, b).error,
    }.items():
        count, memory = waits(jax.vmap(function), *pairs)
        yield f"256 {name}", count, f"{memory:.0f}"
    grid = jax.vmap(jax.vmap(score(product), (0, None)), (None, 0))
    count, memory = waits(grid, np.linspace(1, 5, 16), np.linspace(1, 5, 32))
    yield "Those of a product on a grid of 16 by 32", count, f"{memory:.0f}"
    slopes = jax.jit(jax.vmap(lambda a, b: score(product)(a, b)[1]))
    memory = megabytes(slopes.lower(*np.ones((2, 10_000))).compile())
    yield "10,000 gradients of a product", "", f"{memory:.0f}"


if __name__ == "__main__":
    os.environ[ACCELERATOR_VARIABLE] = "1"
    table(["Batch", "Loop tests and branches", "Planned MB"], rows())
