"""Random expressions against independent references: `python -m tests.sweep [count]`.

Each expression has one to three operations. Inner operations are those with a closed form, which
expjax computes like any other and the reference does not have to.
"""

import sys
from typing import NamedTuple

import jax
import numpy as np
from scipy import special, stats

import expjax as ej

from . import reference as ref

TAILS = np.array([1e-20, 1e-12, 1e-6])
BULK = special.expit(np.linspace(-9, 9, 25))
# The references themselves are good to about this, at shapes in the thousands.
REFERENCE_ERROR = 2e-11


def _operand(rng):
    """The source of an expression, and its reference."""

    def draw(low, high):
        return float(f"{np.exp(rng.uniform(np.log(low), np.log(high))):.3g}")

    a, b, k, s, t, m = (
        *(draw(0.1, 5000) for _ in range(2)),
        draw(0.3, 20),
        *(draw(0.02, 2) for _ in range(2)),
        draw(0.5, 30),
    )
    choices = [
        (f"Gamma({a}, {a})", ref.gamma(a, a)),
        (f"ChiSquared({2 * a})", ref.gamma(a, 0.5)),
        (f"Nakagami({a}, 1)", ref.gamma(a, a).affine(0.5)),
        (f"InverseGamma({a}, {a})", ref.gamma(a, a).affine(-1)),
        (f"Weibull({k}, 1)", ref.gamma(1).affine(1 / k)),
        (f"GeneralizedGamma({m}, {k}, 1)", ref.gamma(m).affine(1 / k)),
        (f"Gamma({m}, {m}) ** {-s}", ref.gamma(m, m).affine(-s)),
        (f"LogNormal(0, {s})", ref.lognormal(0, s)),
        (f"Lomax({k}, 1)", ref.gamma_ratio(1, k)),
        (f"LogLogistic({k}, 1)", ref.gamma_ratio(1, 1).affine(1 / k)),
        ("HalfCauchy(1)", ref.gamma_ratio(0.5, 0.5).affine(0.5)),
        (
            f"Rice({k}, 1)",
            ref.from_scipy(stats.ncx2(2, k * k), 1e-35, (k + 14) ** 2, 0.04).affine(0.5),
        ),
        (
            f"InverseGaussian(1, {k})",
            ref.from_scipy(stats.invgauss(1 / k, scale=k), k / 400, 3 + 200 / k, 0.1),
        ),
        (f"(Gamma({a}, {a}) + Gamma({b}, {a}))", ref.gamma(a + b, a)),
        (f"(Gamma({a}, 1) / Gamma({b}, 1))", ref.gamma_ratio(a, b)),
        (f"(LogNormal(0, {s}) * LogNormal(0, {t}))", ref.lognormal(0, np.hypot(s, t))),
    ]
    source, law = choices[rng.integers(len(choices))]
    factor = draw(0.03, 30)
    return f"({factor} * {source})", law.affine(factor=factor)


class Outcome(NamedTuple):
    source: str
    ok: bool
    error: float
    terms: int
    sum_error: float
    pdf_error: float
    cdf_error: float
    tail_error: float

    @property
    def accurate(self):
        return (
            max(self.sum_error, self.pdf_error, self.cdf_error) <= 1e-9 and self.tail_error <= 1e-6
        )

    @property
    def honest(self):
        covered = max(self.sum_error, self.pdf_error) <= 10 * self.error + REFERENCE_ERROR
        return covered and (self.accurate or not self.ok)


def stored_sum(law, x):
    # The raw weights of narrow densities overflow, so this reads the stored form.
    alpha, peaks, twists, amplitudes, count = map(np.asarray, law._fitted()._stored.terms)
    v = np.minimum(np.log(x)[:, None] - peaks[:count], 50)
    return (
        np.exp(alpha * (v - (1 + 1j * twists[:count]) * np.expm1(v))) @ amplitudes[:count]
    ).real / x


def run(seed):
    rng = np.random.default_rng(seed)
    (left, x), (right, y), symbol = _operand(rng), _operand(rng), "+*/"[rng.integers(3)]
    unit = 10.0 ** int(rng.integers(-100, 101)) if rng.random() < 0.25 else 1.0
    other = unit if symbol == "+" else 1.0
    source = f"({unit} * {left}) {symbol} ({other} * {right})"
    law = eval(source, vars(ej).copy())
    points = np.concatenate([law.ppf(np.append(TAILS, BULK)), law.isf(TAILS)])
    points = np.clip(points, 1e-290, 1e290)
    logpdf, cdf, sf = ref.combined(symbol, x, y, points / unit)
    logpdf -= np.log(unit)
    logs = [
        law.logpdf(points) - logpdf,
        law.logcdf(points) - np.log(cdf),
        law.logsf(points) - np.log(sf),
    ]
    return Outcome(
        source,
        bool(law.ok),
        float(law.error),
        int(law.num_terms),
        ref.density_error(points, stored_sum(law, points), np.exp(logpdf)),
        ref.density_error(points, law.pdf(points), np.exp(logpdf)),
        np.max(np.abs(law.cdf(points) - cdf)),
        np.max(np.abs(logs)),
    )


def main(count=500):
    jax.config.update("jax_enable_x64", True)
    outcomes = []
    for seed in range(count):
        outcomes.append(outcome := run(seed))
        if not (outcome.accurate and outcome.honest and outcome.ok):
            print(seed, outcome, flush=True)
    accurate, dishonest = sum(o.accurate for o in outcomes), sum(not o.honest for o in outcomes)
    print(f"{accurate} of {count} meet 1e-9 (1e-6 in tails); {sum(o.ok for o in outcomes)} say ok")
    print(f"{dishonest} are wrong while ok, or understate their error tenfold")
    for name in ("terms", "sum_error", "pdf_error", "cdf_error", "tail_error"):
        values = [getattr(o, name) for o in outcomes]
        print(f"{name:>10}: median {np.median(values):.2g}, worst {np.max(values):.3g}")
    return int(accurate < 0.98 * count or dishonest > 0)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
