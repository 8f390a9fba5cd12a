"""Random whole models, each with a simulation of itself: `python -m tests.compositions [count]`.

A simulation finds only gross errors. What this measures is how often an ordinary model gets a
quiet answer at all.
"""

import collections
import sys
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import special

import expjax as ej

DRAWS = 200_000
LEVELS = np.array([0.03, 0.3, 0.6, 0.97])
# Six standard deviations of a simulated probability.
GROSS = 3 / DRAWS**0.5
NAMES = {**vars(ej), "np": np, "jnp": jnp}


class Drawn(NamedTuple):
    source: str
    values: np.ndarray


def _family(rng):
    a, b, scale = (float(f"{np.exp(rng.uniform(-0.7, 2.3)):.3g}") for _ in range(3))
    place = float(rng.choice([0, 1, -2.5, round(300 * scale)]))
    top = round(place + scale, 6)
    kinds: dict[str, Callable] = {
        f"Gamma({a}, {b})": lambda: rng.standard_gamma(a, DRAWS) / b,
        f"LogNormal(0, {a / 10:.3g})": lambda: rng.lognormal(0, float(f"{a / 10:.3g}"), DRAWS),
        f"Beta({a}, {b})": lambda: rng.beta(a, b, DRAWS),
        f"Normal({place}, {scale})": lambda: rng.normal(place, scale, DRAWS),
        f"Laplace({place}, {scale})": lambda: rng.laplace(place, scale, DRAWS),
        f"Uniform({place}, {top})": lambda: rng.uniform(place, top, DRAWS),
        f"Triangular({place}, {place}, {top})": lambda: rng.triangular(place, place, top, DRAWS),
    }
    source = list(kinds)[rng.integers(len(kinds))]
    return Drawn(source, kinds[source]())


def _altered(rng, X, may_depend):
    source, x = X
    low, middle, high = (float(f"{q:.7g}") for q in np.quantile(x, [0.15, 0.5, 0.85]))
    width = float(f"{high - low:.3g}")
    if np.unique(x).size < DRAWS * 0.99:
        return Drawn(f"(2 - {source})", 2 - x)
    wave = f"lambda x: jnp.sin(2 * jnp.arctan((x - {middle}) / {width}))"
    kinds = [
        (f"abs({source})", lambda: abs(x)),
        (f"({source} ** 2)", lambda: x**2),
        (f"clip({source}, {low}, {high})", lambda: np.clip(x, low, high)),
        (f"transform({source}, {wave})", lambda: np.sin(2 * np.arctan((x - middle) / width))),
        (f"given({source}, lambda x: Normal(x, {width}))", lambda: rng.normal(x, width)),
    ]
    source, draw = kinds[rng.integers(len(kinds) - (not may_depend))]
    return Drawn(source, draw())


def _correlated(rng, x, y, correlation):
    """`y`, in an order that gives the normal scores this correlation."""
    scores = special.ndtri((np.argsort(np.argsort(x + 0.0, kind="stable")) + 0.5) / DRAWS)
    other = correlation * scores + (1 - correlation**2) ** 0.5 * rng.standard_normal(DRAWS)
    return np.sort(y)[np.argsort(np.argsort(other))]


def model(rng, size, may_depend=True):
    if size == 1:
        X = _family(rng)
    else:
        first = rng.integers(1, size)
        (a, x), (b, y) = (model(rng, own, may_depend) for own in (first, size - first))
        name = rng.choice(["add", "add", "subtract", "multiply", "multiply", "divide", "maximum"])
        option = ""
        if may_depend and rng.random() < 0.15:
            correlation = round(rng.uniform(-0.9, 0.9), 2)
            y, option = _correlated(rng, x, y, correlation), f", correlation={correlation}"
        X = Drawn(f"{name}({a}, {b}{option})", getattr(np, name)(x, y))
    return _altered(rng, X, may_depend) if rng.random() < 0.2 else X


def verdict(seed, sizes=(3, 7), may_depend=True):
    """Right, warned, refused or wrong; and the model."""
    rng = np.random.default_rng(seed)
    with np.errstate(all="ignore"):
        source, values = model(rng, rng.integers(*sizes), may_depend)
    x = np.quantile(values, LEVELS)
    x += 1e-10 * abs(x)  # A quantile may be an atom.
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        try:
            found = eval(source, NAMES).cdf(x)
        except ValueError as error:
            return "refused", f"{source}: {error}"
    if any(issubclass(warning.category, ej.AccuracyWarning) for warning in said):
        return "warned", source
    gap = abs(found - (values[:, None] <= x).mean(axis=0)).max()
    return "right" if gap < GROSS else "wrong", source


def main(count=200):
    ej.setup()
    tally = collections.Counter()
    for seed in range(count):
        outcome, source = verdict(seed)
        tally[outcome] += 1
        if outcome != "right":
            print(seed, outcome, source, flush=True)
    print(dict(tally))
    return tally["wrong"] > 0 or tally["right"] < 0.95 * count


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
