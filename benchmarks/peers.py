"""expjax beside PaCAL and two baselines: `python -m benchmarks.peers PYTHON_WITH_PACAL`."""

import itertools
import sys
from functools import partial, reduce
from pathlib import Path

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
from scipy import stats

import expjax as ej
from tests import reference as ref

from . import baselines
from .measure import (
    describe_device,
    in_turns,
    megabytes,
    once,
    serving,
    table,
    turn,
    warm,
)

PACAL_SIDE = Path(__file__).with_name("pacal_side.py")
RAYLEIGH, CAUCHY = ref.gamma(1, 0.5).affine(0.5), ref.gamma_ratio(0.5, 0.5).affine(0.5)
FUNCTIONS = {"+": ej.add, "-": ej.subtract, "*": ej.multiply, "/": ej.divide}
OPERATIONS = [
    ("Gamma(2, 2)", "*", "Gamma(3, 2)", ref.gamma(2, 2), ref.gamma(3, 2)),
    ("Rayleigh(1)", "*", "Rayleigh(1)", RAYLEIGH, RAYLEIGH),
    ("HalfCauchy(1)", "*", "HalfCauchy(1)", CAUCHY, CAUCHY),
    ("Gamma(3, 2)", "/", "Gamma(2, 1)", ref.gamma(3, 2), ref.gamma(2)),
    ("LogNormal(0, 1)", "+", "LogNormal(0, 1)", ref.lognormal(0, 1), ref.lognormal(0, 1)),
    ("Gamma(50, 1)", "+", "Gamma(50, 3)", ref.gamma(50), ref.gamma(50, 3)),
    ("Gamma(0.3, 1)", "*", "Gamma(0.4, 1)", ref.gamma(0.3), ref.gamma(0.4)),
]
SIGNED = [
    ("Exponential(1)", "-", "Exponential(1)", stats.laplace()),
    ("Normal(0.4, 0.05)", "+", "Exponential(5)", stats.exponnorm(4, 0.4, 0.05)),
    ("Normal(1, 3)", "-", "Normal(0, 4)", stats.norm(1, 5)),
    ("Normal(0, 2)", "/", "Normal(0, 1)", stats.cauchy(0, 2)),
    ("Cauchy(0, 1)", "+", "Cauchy(0, 1)", stats.cauchy(0, 2)),
]
QUANTILES = np.array([1e-6, 1e-3, 0.03, 0.1, 0.3, 0.5, 0.7, 0.9, 0.97, 0.999, 1 - 1e-6])
PARAMS = np.array([2.0, 2.0, 3.0, 2.0])
POINTS, METHODS = 1_000_000, ("pdf", "cdf", "ppf")


def product(params):
    return ej.Gamma(*params[:2]) * ej.Gamma(*params[2:])


def with_fit(function):
    """The sum is fitted only when it is read, and `error` reads it."""
    return lambda *args: function(*args).error


def operands(case):
    return [eval(source, vars(ej).copy()) for source in (case[0], case[2])]


def row(work, measured, note=""):
    return work, measured, note


def pacal_turn(pacal, work, points, part="build"):
    return lambda: pacal(work, points)[part]


def single_operations(pacal):
    rows, ratios = [], []
    for index, case in enumerate(OPERATIONS):
        function, args = FUNCTIONS[case[1]], operands(case)
        compiled = jax.jit(with_fit(function))
        cold, x = once(compiled, *args), np.asarray(function(*args).ppf(QUANTILES))
        seconds, eager, theirs = in_turns(
            turn(compiled, *args), turn(with_fit(function), *args), pacal_turn(pacal, index, x)
        )
        peer = pacal(index, x)
        exact = np.exp(ref.combined(case[1], *case[3:], x)[0])
        errors = [ref.density_error(x, got, exact) for got in (function(*args).pdf(x), peer["pdf"])]
        ratios.append(theirs / seconds)
        times = [f"{1e3 * t:.0f}" for t in (seconds, eager, theirs)]
        name = f"`{' '.join(case[:3])}`"
        rows.append(
            [name, *times, f"{ratios[-1]:.0f}", *(f"{e:.0e}" for e in errors), f"{cold:.0f}"]
        )
    header = ["Operation", "`jit`, ms", "Eager, ms", "PaCAL, ms", "Ratio", "Error", "PaCAL's error"]
    table([*header, "Compiling `jit`, s"], rows)
    mean, least = np.exp(np.mean(np.log(ratios))), min(ratios)
    measured = f"{mean:.0f} times PaCAL, at least {least:.0f}"
    yield row("One operation", measured)


def signed_operations(pacal):
    rows, ratios, own_times = [], [], []
    for index, case in enumerate(SIGNED, len(OPERATIONS)):
        function, args, x = FUNCTIONS[case[1]], operands(case), case[3].ppf(QUANTILES)
        seconds, theirs = in_turns(turn(jax.jit(function), *args), pacal_turn(pacal, index, x))
        densities = function(*args).pdf(x), pacal(index, x)["pdf"]
        errors = [np.abs(got - case[3].pdf(x)).max() / case[3].pdf(x).max() for got in densities]
        ratios.append(theirs / seconds)
        own_times.append(seconds)
        cells = f"{1e3 * seconds:.0f}", f"{1e3 * theirs:.0f}", f"{ratios[-1]:.0f}"
        rows.append([f"`{' '.join(case[:3])}`", *cells, *(f"{e:.0e}" for e in errors)])
    table(["Operation", "`jit`, ms", "PaCAL, ms", "Ratio", "Error", "PaCAL's error"], rows)
    yield row("Signed operations", f"at least {min(ratios):.0f} times PaCAL")
    ratio = own_times[1] / warm(jax.jit(ej.add), ej.HalfNormal(0.05), ej.Exponential(5))
    yield row("A signed sum", f"{ratio:.1f} times a non-negative one")


def chain(pacal):
    x = np.geomspace(1e-3, 100, 11)
    multiply, laws = partial(reduce, ej.multiply), [ej.Rayleigh(1)] * 8
    seconds, eager = warm(jax.jit(with_fit(multiply)), laws), warm(with_fit(multiply), laws)
    peer = pacal("chain", x)
    exact = np.array(
        [t / 128 * float(mpmath.meijerg([[], []], [[0] * 8, []], t * t / 256)) for t in x]
    )
    own, theirs = (ref.density_error(x, got, exact) for got in (multiply(laws).pdf(x), peer["pdf"]))
    ratio = peer["build"] / seconds
    note = (
        f"{1e3 * seconds:.0f} ms, eager {1e3 * eager:.0f} ms; error {own:.0e}, PaCAL's {theirs:.0e}"
    )
    yield row("Eight Rayleighs", f"{ratio:.0f} times PaCAL", note)


def gradients(pacal):
    rng = np.random.default_rng(0)
    data = rng.gamma(2, 0.5, 2000) * rng.gamma(3, 0.5, 2000)
    likelihood = jax.jit(jax.value_and_grad(lambda params: product(params).logpdf(data).sum()))
    seconds, peer_seconds = in_turns(turn(likelihood, PARAMS), pacal_turn(pacal, 0, data, "total"))
    exact = ref.combined("*", *OPERATIONS[0][3:], data)[0].sum()
    own, theirs = (
        abs(likelihood(PARAMS)[0] - exact),
        abs(np.log(pacal(0, data)["pdf"]).sum() - exact),
    )
    ratio = peer_seconds / seconds
    note = f"{1e3 * seconds:.1f} ms; error {own:.0e}, PaCAL's {theirs:.0e}"
    yield row("Log-likelihood and gradient", f"{ratio:.0f} times PaCAL", note)

    def expectation(params):
        return product(params).expect(jnp.log1p)

    value, both = in_turns(
        *(turn(jax.jit(f), PARAMS) for f in (expectation, jax.value_and_grad(expectation)))
    )
    ratio = both / value
    yield row(
        "Gradient of an expectation",
        f"{ratio:.1f} times its value",
        f"{1e3 * both:.1f} ms",
    )


def evaluation():
    law, p = product(PARAMS), jax.random.uniform(jax.random.key(0), (POINTS,))
    x, rates = law.ppf(p), jnp.linspace(0.1, 5, int(law.num_terms))

    @jax.jit
    def exponentials(x, rates):
        return jax.lax.scan(lambda total, rate: (total + jnp.exp(-rate * x), None), 0 * x, rates)[0]

    terms, pdf, cdf, ppf = map(
        jax.jit, (ej.terms_pdf, *(getattr(ej.Distribution, name) for name in METHODS))
    )
    seconds, bare, *others = in_turns(
        turn(terms, law, x),
        turn(exponentials, x, rates),
        turn(pdf, law, x),
        turn(cdf, law, x),
        turn(ppf, law, p),
    )
    ratio = seconds / bare
    small, large = (megabytes(terms.lower(law, x[:n]).compile()) for n in (POINTS // 10, POINTS))
    note = f"{1e3 * seconds:.0f} ms, {rates.size} terms; {large:.0f} MB, {small:.1f} MB at a tenth"
    yield row("`terms_pdf` at 1e6 points", f"{ratio:.1f} times the `exp` calls", note)
    for name, ratio in zip(METHODS, others / seconds, strict=True):
        yield row(f"`{name}` at 1e6 points", f"{ratio:.1f} times `terms_pdf`")


def batches():
    params = PARAMS * np.random.default_rng(0).uniform(0.9, 1.1, (10_000, 4))
    single = jax.jit(with_fit(product))
    batched = jax.jit(jax.vmap(with_fit(product))).lower(params[:1000]).compile()
    one = warm(lambda: [single(p) for p in params[:100]]) / 100
    seconds, memory = warm(batched, params[:1000], least=1) / 1000, megabytes(batched)
    measured, note = (
        f"{seconds / one:.2f} of one pair; {memory:.0f} MB",
        f"{1e3 * seconds:.1f} ms a pair",
    )
    yield row("`vmap` over 1,000 pairs", measured, note)

    gradient = jax.value_and_grad(lambda p: product(p).logpdf(1.0))
    mapped = partial(ej.map_in_chunks, gradient, chunk_size=16)
    once(mapped, params[: 16 * jax.device_count()])
    small, large = once(mapped, params[:1000]), once(mapped, params)
    memory = megabytes(jax.jit(jax.vmap(gradient)).lower(params[:16]).compile())
    ratio, note = large / small, f"{large / 10:.1f} ms a pair; {memory:.0f} MB for a chunk of 16"
    yield row("10,000 pairs with gradients", f"{ratio:.1f} times 1,000", note)


def by_hand():
    x = np.asarray(product(PARAMS).ppf(QUANTILES))
    got = baselines.monte_carlo_cdf(np.random.default_rng(0), x)
    error = np.abs(got - ref.combined("*", *OPERATIONS[0][3:], x)[1]).max()
    seconds = warm(baselines.monte_carlo_cdf, np.random.default_rng(0), x)
    yield "Monte Carlo cdf, 1e6 draws", "2, 3", f"{1e3 * seconds:.0f}", f"{error:.0e}"
    for a, b in ((2.0, 3.0), (0.3, 0.4), (900.0, 400.0)):
        x = np.asarray(product([a, 2, b, 2]).ppf(QUANTILES))
        exact = np.exp(ref.combined("*", ref.gamma(a, 2), ref.gamma(b, 2), x)[0])
        error = ref.density_error(x, baselines.grid_pdf(a, b, 2.0, x), exact)
        seconds = warm(baselines.grid_pdf, a, b, 2.0, x)
        yield "Fixed grid pdf, 400 nodes", f"{a:g}, {b:g}", f"{1e3 * seconds:.2f}", f"{error:.0e}"


def main(python):
    describe_device()
    with serving(python, PACAL_SIDE) as pacal:
        first = [*single_operations(pacal), *signed_operations(pacal)]
        rows = itertools.chain(first, chain(pacal), gradients(pacal), evaluation(), batches())
        table(["Work", "Measured", "Detail"], rows)
    table(["Baseline at 11 points", "Gamma shapes", "ms", "Error"], by_hand())


if __name__ == "__main__":
    main(sys.argv[1])
