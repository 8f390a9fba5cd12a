"""Independent answers: SciPy's formulas for log X, and a plain trapezoid rule for one operation."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special, stats


class LogLaw(NamedTuple):
    """The law of W = log X: its log-density, both tails, its range and its finest scale."""

    logpdf: Callable
    cdf: Callable
    sf: Callable
    low: float
    high: float
    scale: float

    def affine(self, power=1.0, factor=1.0):
        """The law of factor * X**power."""
        shift = np.log(factor)
        cdf, sf = (self.cdf, self.sf) if power > 0 else (self.sf, self.cdf)
        return LogLaw(
            lambda w: self.logpdf((w - shift) / power) - np.log(abs(power)),
            lambda w: cdf((w - shift) / power),
            lambda w: sf((w - shift) / power),
            *sorted([power * self.low + shift, power * self.high + shift]),
            abs(power) * self.scale,
        )


def _exp(w):
    return np.exp(np.clip(w, -740, 700))


def gamma(shape, rate=1.0):
    law = LogLaw(
        lambda w: shape * w - _exp(w) - special.gammaln(shape),
        lambda w: special.gammainc(shape, _exp(w)),
        lambda w: special.gammaincc(shape, _exp(w)),
        np.log(shape) - 80 / shape - 13 / np.sqrt(shape),
        np.log(shape + 13 * np.sqrt(shape) + 80),
        1 / np.sqrt(shape + 50),
    )
    return law.affine(factor=1 / rate)


def gamma_ratio(a, b):
    return LogLaw(
        lambda w: a * special.log_expit(w) + b * special.log_expit(-w) - special.betaln(a, b),
        lambda w: _beta_cdf(a, b, w),
        lambda w: _beta_cdf(b, a, -w),
        gamma(a).low - gamma(b).high,
        gamma(a).high - gamma(b).low,
        1 / np.sqrt(min(a, b) + 50),
    )


def _beta_cdf(a, b, w):
    return np.where(
        w < 0, special.betainc(a, b, special.expit(w)), special.betaincc(b, a, special.expit(-w))
    )


def lognormal(mu, sigma):
    normal = stats.norm(mu, sigma)
    return LogLaw(normal.logpdf, normal.cdf, normal.sf, mu - 13 * sigma, mu + 13 * sigma, sigma)


def from_scipy(law, low, high, scale):
    def logpdf(w):
        with np.errstate(all="ignore"):
            return np.nan_to_num(law.logpdf(_exp(w)) + w, nan=-np.inf, neginf=-np.inf)

    def tail(function):
        return lambda w: function(np.clip(_exp(w), low / 1e3, high * 10))

    return LogLaw(logpdf, tail(law.cdf), tail(law.sf), np.log(low), np.log(high), scale)


def _grid(low, high, step):
    return low + step * np.arange(max(int((high - low) / step), 0) + 2)


def product(x, y, z):
    """The log-density, cdf and sf of log(X Y) at the point z."""
    if x.high - x.low > y.high - y.low:
        x, y = y, x
    step = min(x.scale, y.scale) / 2.5
    v = _grid(x.low, x.high, step)
    own = x.logpdf(v) + np.log(step)
    weights = np.exp(own)
    return special.logsumexp(own + y.logpdf(z - v)), weights @ y.cdf(z - v), weights @ y.sf(z - v)


def total(x, y, z):
    """The same for log(X + Y), with X = exp(z) expit(s)."""
    step = min(x.scale, y.scale) / 2.5
    s = _grid(min(x.low - z, -40), max(z - y.low, 40), step)
    v, w = z + special.log_expit(s), z + special.log_expit(-s)
    own = x.logpdf(v) + np.log(step)
    weights = np.exp(own + special.log_expit(-s))
    used = weights > 0
    below, above = weights[used] @ y.cdf(w[used]), weights[used] @ y.sf(w[used])
    return special.logsumexp(own + y.logpdf(w)), below, above + x.sf(z)


def combined(symbol, x, y, points):
    """`logpdf`, `cdf` and `sf` of `X symbol Y` at the points."""
    rule, y = (total if symbol == "+" else product), (y.affine(-1.0) if symbol == "/" else y)
    log_g, cdf, sf = np.array([rule(x, y, z) for z in np.log(points)]).T
    return log_g - np.log(points), cdf, sf


def density_error(x, got, want):
    """The measure of `tol`."""
    return np.max(x * np.abs(np.asarray(got) - want)) / np.max(x * want)


def sum_of_terms(law, x):
    """The exponential sum, evaluated without the library."""
    alpha, weights, exponents = map(np.asarray, law.terms())
    assert (exponents.real > 0).all()
    values = x ** (alpha - 1) * (np.exp(-np.outer(x, exponents)) @ weights)
    assert np.abs(values.imag).max() <= 1e-12 * np.abs(values).max()
    return values.real


def tweedie_log_likelihoods(y, mu, dispersion, power):
    """The Poisson series of Gamma densities, and the log mass at zero."""
    rate = mu ** (2 - power) / (dispersion * (2 - power))
    shape, scale = (2 - power) / (power - 1), dispersion * (power - 1) * mu ** (power - 1)
    n = np.arange(1, 400)[:, None]
    terms = stats.poisson.logpmf(n, rate) + stats.gamma.logpdf(
        np.where(y > 0, y, 1), n * shape, scale=scale
    )
    return np.where(y > 0, special.logsumexp(terms, axis=0), -rate)
