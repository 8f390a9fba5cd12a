"""Every method of every construction, against closed forms: `python -m tests.sweep_methods [n]`.

It makes at least n checks, each of one number against its promise.
"""

import sys
import warnings
from collections import Counter
from itertools import count
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

import expjax as ej

from .constructions import CONSTRUCTIONS, STUDENT

RANGES = np.log([[0.3, 1.2, 0.05, 0.1], [300, 12, 1.2, 10]])
SHARES = np.array([1e-20, 1e-13, 1e-6, 0.003, 0.1, 0.4])
# The step of the references' differences in the logarithms of the parameters.
STEP = 1e-4
NODES, WEIGHTS = np.polynomial.legendre.leggauss(24)


class Check(NamedTuple):
    source: str
    method: str
    right: bool
    warned: bool
    detail: str


def build(source, params):
    return eval(source, {**vars(ej), "jnp": jnp, **dict(zip("absc", params, strict=True))})


def expectation(exact, breaks, function, slope):
    """By parts around the middle break, which needs no density and takes atoms as they come."""
    middle, half = breaks[breaks.size // 2], np.diff(breaks)[:, None] / 2
    x = (breaks[:-1, None] + half * (1 + NODES)).ravel()
    tail = np.where(x > middle, exact.sf(x), -exact.cdf(x))
    return function(middle) + np.sum((half * WEIGHTS).ravel() * slope(x) * tail)


def at_points(Z, exact, x):
    """Rows of a name, a call, its reference, and its tolerance."""
    pdf, cdf, sf = (function(np.array([x]))[0] for function in exact[:3])
    side, thin = ("cdf", cdf) if cdf < sf else ("sf", sf)
    yield "logpdf", lambda: Z.logpdf(x), np.log(pdf), 1e-6
    yield f"log{side}", lambda: getattr(Z, f"log{side}")(x), np.log(thin), 1e-6
    yield "hazard", lambda: Z.hazard(x), pdf / sf, 2e-6 * pdf / sf
    inverse = Z.ppf if side == "cdf" else Z.isf
    if not exact.has_atoms or thin > 1e-3 + exact.cdf(np.zeros(1))[0]:
        yield "quantile", lambda: inverse(thin), x, 1e-8 * abs(x) + 1e-7 * thin / pdf
    if thin > 1e-4:
        yield "pdf", lambda: Z.pdf(x), pdf, 1e-9 * pdf / thin
        yield "cdf", lambda: Z.cdf(x), cdf, 1e-9


def summaries(Z, exact, breaks, level, has_transform):
    # Quantiles skip the valley between two peaks.
    inner = breaks[[breaks.size // 4, -breaks.size // 4]]
    breaks = np.union1d(breaks, np.append(np.linspace(*inner, 200), level))
    mean = expectation(exact, breaks, lambda x: x, np.ones_like)
    var, third, fourth = (
        expectation(
            exact, breaks, lambda x, k=k: (x - mean) ** k, lambda x, k=k: k * (x - mean) ** (k - 1)
        )
        for k in (2, 3, 4)
    )
    std, share = np.sqrt(var), exact.cdf(np.array([level]))[0]
    excess = expectation(exact, breaks, lambda x: max(x - level, 0), lambda x: x > level)
    yield "mean", Z.mean, mean, 1e-8 * (abs(mean) + std)
    yield "var", Z.var, var, 1e-8 * var
    yield "skewness", Z.skewness, third / std**3, 1e-7 * (1 + abs(third) / std**3)
    yield "kurtosis", Z.kurtosis, fourth / var**2 - 3, 1e-6 * fourth / var**2
    yield "moment", lambda: Z.moment(2), var + mean**2, 1e-8 * (var + mean**2)
    yield "stop_loss", lambda: Z.stop_loss(level), excess, 1e-8 * excess
    yield "limited_mean", lambda: Z.limited_mean(level), mean - excess, 1e-8 * (abs(mean) + std)
    tail_mean = level + excess / (1 - share)
    yield (
        "tail_value_at_risk",
        lambda: Z.tail_value_at_risk(share),
        tail_mean,
        1e-8 * (abs(level) + std),
    )
    rate = 0.2 / max(abs(mean), std)
    if has_transform and breaks[0] * rate > -25:
        want = expectation(
            exact, breaks, lambda x: np.exp(-rate * x), lambda x: -rate * np.exp(-rate * x)
        )
        yield "laplace", lambda: Z.laplace(rate), want, 1e-8 * want
    want = expectation(
        exact, breaks, lambda x: np.tanh(rate * x), lambda x: rate * (1 - np.tanh(rate * x) ** 2)
    )
    yield "expect", lambda: Z.expect(jax.tree_util.Partial(_squashed, rate)), want, 1e-9


def _squashed(rate, x):
    return jnp.tanh(rate * x)


def derivatives(source, params, x, rng):
    """Along a random direction in the logarithms of the parameters."""
    direction = rng.normal(size=4) * params

    def exact(t):
        law, points = CONSTRUCTIONS[source](*(params + t * direction)), np.array([x])
        return np.log([law.pdf(points)[0], law.sf(points)[0]])

    def differences(h):
        return (8 * (exact(h) - exact(-h)) - exact(2 * h) + exact(-2 * h)) / (12 * h)

    fine, coarse = differences(STEP / 4), differences(STEP)
    for method, want, other in zip(("logpdf", "logsf"), fine, coarse, strict=True):
        if abs(want - other) < 1e-7 * (1 + abs(want)):
            gradient = jax.grad(lambda p, name=method: getattr(build(source, p), name)(x))
            yield (
                f"grad {method}",
                lambda g=gradient: g(params) @ direction,
                want,
                1e-6 * (1 + abs(want)),
            )


def run(seed, with_derivatives=True):
    rng, source = np.random.default_rng(seed), list(CONSTRUCTIONS)[seed % len(CONSTRUCTIONS)]
    params = np.exp(rng.uniform(*RANGES))
    with warnings.catch_warnings(record=True) as caught, np.errstate(all="ignore"):
        warnings.simplefilter("always", ej.AccuracyWarning)
        Z, exact = build(source, params), CONSTRUCTIONS[source](*params)
        warned_at_once = any(w.category is ej.AccuracyWarning for w in caught)
        # The law's own quantiles only say where to look.
        shares = special.expit(np.linspace(-60, 0, 64))
        breaks = np.union1d(np.append(Z.ppf(shares), Z.isf(shares)), exact.corners)
        points = np.append(Z.ppf(SHARES), Z.isf(SHARES))
        # Next to a corner, the rounding of x leaves the references no digits.
        corners = np.array([*exact.corners, np.inf])
        points = points[np.abs(points[:, None] / corners - 1).min(axis=1) > 1e-7]
        points = [x for x in points if x != 0 and exact.pdf(np.array([x]))[0] > 0]
        rows = [row for x in points for row in at_points(Z, exact, x)]
        if points:
            middle = points[np.argmin(np.abs(exact.cdf(np.array(points)) - 0.6))]
            rows += summaries(Z, exact, breaks, middle, source != STUDENT)
            rows += derivatives(source, params, middle, rng) if with_derivatives else []
        checks = []
        for method, call, want, tolerance in rows:
            caught.clear()
            got = float(call())
            warned = warned_at_once or any(w.category is ej.AccuracyWarning for w in caught)
            detail = f"seed {seed}: {got!r} for {want!r}"
            checks.append(Check(source, method, abs(got - want) <= tolerance, warned, detail))
    return checks


def main(wanted=10_000):
    ej.setup()
    tally = Counter()
    for seed in count():
        for check in run(seed):
            tally[check.right, check.warned] += 1
            if not check.right or check.warned:
                print(check, flush=True)
        if tally.total() >= wanted and seed + 1 >= len(CONSTRUCTIONS):
            break
    print(f"{tally.total()} checks of {seed + 1} distributions")
    print(f"{tally[False, False]} are wrong and silent, {tally[False, True]} wrong with a warning")
    print(f"{tally[True, True]} warn though they are right")
    return int(tally[False, False] > 0 or tally[True, True] > 0.02 * tally.total())


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
