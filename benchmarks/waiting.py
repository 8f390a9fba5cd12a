"""What a user waits for: `python -m benchmarks.waiting [PYTHON_WITH_ANOTHER_RELEASE]`.

Each piece of work runs in a new process with an empty cache, and is timed in CPU seconds.
"""

import json
import os
import subprocess
import sys
import tempfile
import time

SHAPES = [2.0, 2.0, 3.0, 0.5]


def pieces(ej, jax, np):
    """For each name: what runs first and is not timed, and the work."""
    draws = np.random.default_rng(0).gamma(2, 1, (2, 2000)).prod(axis=0)

    def queries():
        Z = ej.Gamma(2, 2) * ej.Gamma(3, 2) + ej.LogNormal(0, 0.5)
        return Z.pdf(1.0), Z.sf(50.0), Z.ppf(0.99), Z.mean()

    def whole_model():
        margin = ej.Normal(3, 1) * ej.Uniform(1, 2) - ej.clip(ej.Weibull(2, 1), 0.5, 2)
        return ej.minimum(margin / ej.Gamma(9, 9), ej.Gumbel(4, 1) + ej.Beta(2, 2)).cdf(1.0)

    def fit():
        return ej.fit(lambda p: product(p[:2]), np.ones(2), draws, positive=True)

    def another_fit():
        return ej.fit(
            lambda p: ej.Weibull(*p) / ej.Gamma(3, 3), np.ones(2), draws[:1500], positive=True
        )

    def product(p):
        return ej.Gamma(p[0], p[1]) * ej.Gamma(3.0, 2.0)

    def gradient(model):
        score = jax.jit(jax.grad(lambda p: model(p).logpdf(draws).sum()))
        return None, lambda: score(np.array(SHAPES))

    def gradient_for_any_data(model):
        score = jax.jit(jax.grad(lambda p, x: model(p).logpdf(x).sum()))
        return None, lambda: score(np.array(SHAPES), draws)

    def alone(model):
        return None, lambda: jax.jit(model)(np.array(SHAPES))

    def added(p):
        return ej.Gamma(*p[:2]) + ej.LogNormal(0, p[3])

    def signed(p):
        return ej.Gamma(*p[:2]) + ej.Normal(p[2], p[3])

    return {
        "A product, a sum and four queries": (None, queries),
        "A model with signs, limits and seven variables": (None, whole_model),
        "`fit` of a product": (None, fit),
        "Then another model, on other data": (fit, another_fit),
        LATER: (getattr(ej, "setup", None), lambda: (queries(), fit())),
        "The first terms of a result": (lambda: product(SHAPES), lambda: product(SHAPES).terms()),
        "`jit` of a `pdf`": (None, lambda: jax.jit(lambda p: product(p).pdf(draws))(SHAPES)),
        "`jit` of a gradient, one product": gradient(product),
        "The same, four operations": gradient(
            lambda p: (product(p) + ej.LogNormal(0, p[3])) / ej.Weibull(p[2], 1) + ej.Gamma(1, p[1])
        ),
        "The same, a sum": gradient(added),
        "The same, a signed sum": gradient(signed),
        "With the data as an argument, a sum": gradient_for_any_data(added),
        "The same, a signed sum with its data": gradient_for_any_data(signed),
        "`jit` of a sum alone": alone(added),
        "`jit` of a signed sum alone": alone(signed),
    }


LATER = "The first two in a later process, with `setup()`"


def time_here(name):
    import jax
    import numpy as np

    import expjax as ej

    jax.config.update("jax_enable_x64", True)
    known = pieces(ej, jax, np)
    if name is None:
        return list(known)
    before, work = known[name]
    if before is not None:
        jax.block_until_ready(before())
    start = time.process_time()
    jax.block_until_ready(work())
    return time.process_time() - start


def time_elsewhere(python, name):
    with tempfile.TemporaryDirectory() as cache:
        environment = {k: v for k, v in os.environ.items() if not k.startswith(("JAX_", "XLA_"))}
        for _ in range(1 + (name == LATER)):
            done = subprocess.run(
                [os.path.abspath(python), os.path.abspath(__file__), "--here", json.dumps(name)],
                env={**environment, "XDG_CACHE_HOME": cache},
                capture_output=True,
                cwd=cache,
            )
    return float(done.stdout) if done.returncode == 0 else float("nan")


def main(*others):
    from .measure import table

    def row(name):
        own, *theirs = (time_elsewhere(python, name) for python in (sys.executable, *others))
        return name, f"{own:.1f}", *(f"{seconds / own:.1f}" for seconds in theirs)

    table(
        ["First call", "CPU seconds", *(f"Times faster than {p}" for p in others)],
        map(row, time_here(None)),
    )


if __name__ == "__main__":
    if sys.argv[1:2] == ["--here"]:
        print(time_here(json.loads(sys.argv[2])))
    else:
        main(*sys.argv[1:])
