"""First calls in a new process, printed as JSON."""

import json
import time

START = time.perf_counter()

import jax  # noqa: E402

import expjax as ej  # noqa: E402

jax.config.update("jax_enable_x64", True)
times = {"import": time.perf_counter() - START}


def record(name, make):
    start = time.perf_counter()
    law = jax.block_until_ready(make())
    times[name] = time.perf_counter() - start
    return law


record("product", lambda: ej.Gamma(2, 2) * ej.Gamma(3, 2)).pdf(1.0).block_until_ready()
times["density"] = time.perf_counter() - START
record("other families", lambda: ej.Weibull(2, 1) * ej.LogNormal(0, 1))
record("quotient", lambda: ej.Gamma(3, 2) / ej.Gamma(2, 1))
record("sum", lambda: ej.Gamma(2, 1) + ej.Gamma(3.5, 4))
print(json.dumps(times))
