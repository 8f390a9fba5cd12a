import json
import os
import subprocess
import time

import jax
import numpy as np

jax.config.update("jax_enable_x64", True)

# Each timing is the median of as many calls as fit in this time, and of at least three.
SECONDS = 1.0


def once(function, *args):
    start = time.perf_counter()
    jax.block_until_ready(function(*args))
    return time.perf_counter() - start


def warm(function, *args, least=3):
    once(function, *args)
    times = []
    while len(times) < least or sum(times) < SECONDS:
        times.append(once(function, *args))
    return float(np.median(times))


def megabytes(compiled):
    """What a compiled program allocates: its temporaries and its results."""
    memory = compiled.memory_analysis()
    return (memory.temp_size_in_bytes + memory.output_size_in_bytes) / 1e6


def in_new_process(python, *args):
    """The JSON that a script prints last."""
    environment = {**os.environ, "MPLBACKEND": "Agg", "JAX_ENABLE_COMPILATION_CACHE": "false"}
    done = subprocess.run([python, *args], env=environment, stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def table(header, rows):
    print(f"\n| {' | '.join(header)} |\n{'|---' * len(header)}|")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def describe_device():
    print(f"jax {jax.__version__} on {jax.devices()[0].device_kind}, {os.cpu_count()} cores")
