import json
import os
import subprocess
import time
from contextlib import contextmanager

import jax
import numpy as np

jax.config.update("jax_enable_x64", True)

# Each timing is the median of as many calls as fit in this time, and of at least three.
SECONDS = 1.0
# A shared machine's speed drifts by half within a minute, so the two sides of a ratio take turns.
TURNS = 5
ENVIRONMENT = {**os.environ, "MPLBACKEND": "Agg", "JAX_ENABLE_COMPILATION_CACHE": "false"}


def once(function, *args):
    start = time.perf_counter()
    jax.block_until_ready(function(*args))
    return time.perf_counter() - start


def warm(function, *args, least=3, seconds=SECONDS):
    once(function, *args)
    times = []
    while len(times) < least or sum(times) < seconds:
        times.append(once(function, *args))
    return float(np.median(times))


def turn(function, *args):
    """A short warm timing, to be taken later."""
    return lambda: warm(function, *args, seconds=SECONDS / TURNS)


def in_turns(*timings):
    """The median of each timing, when they are taken one after another `TURNS` times."""
    return np.median([[timing() for timing in timings] for _ in range(TURNS)], axis=0)


def megabytes(compiled):
    """What a compiled program allocates: its temporaries and its results."""
    memory = compiled.memory_analysis()
    return (memory.temp_size_in_bytes + memory.output_size_in_bytes) / 1e6


def in_new_process(python, *args):
    """The JSON that a script prints last."""
    done = subprocess.run([python, *args], env=ENVIRONMENT, stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout.splitlines()[-1])


@contextmanager
def serving(python, *args):
    """A function that sends its arguments to a script as JSON, and returns the object it prints."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([python, *args], env=ENVIRONMENT, **pipes) as process:

        def ask(*request):
            print(json.dumps(request, default=np.ndarray.tolist), file=process.stdin, flush=True)
            return json.loads(next(line for line in process.stdout if line.startswith("{")))

        yield ask


def table(header, rows):
    print(f"\n| {' | '.join(header)} |\n{'|---' * len(header)}|")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def describe_device():
    print(f"jax {jax.__version__} on {jax.devices()[0].device_kind}, {os.cpu_count()} cores")
