"""Every way to build a distribution, each with its closed form from SciPy.

A construction takes a shape `a` from 0.3 to 300, a shape `b` from 1.2 to 12, a width `s` from 0.05
to 1.2 and a number `c` from 0.1 to 10.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special, stats


class Exact(NamedTuple):
    pdf: Callable
    cdf: Callable
    sf: Callable
    # Where the density or the cdf is not smooth.
    corners: tuple = ()
    has_atoms: bool = False


def of(law, *corners):
    return Exact(law.pdf, law.cdf, law.sf, (*filter(np.isfinite, law.support()), *corners))


def lognormal(mu, sigma):
    return of(stats.lognorm(sigma, scale=np.exp(mu)))


def atom(at):
    return Exact(np.zeros_like, lambda x: 1.0 * (x >= at), lambda x: 1.0 * (x < at), (at,), True)


def mixed(weights, laws):
    def total(i):
        return lambda x: sum(w * law[i](x) for w, law in zip(weights, laws, strict=True))

    corners = tuple({corner for law in laws for corner in law.corners})
    return Exact(*map(total, range(3)), corners, any(law.has_atoms for law in laws))


def gamma_series(masses, shape, scale):
    """A number of Gamma terms with these probabilities, from none on."""
    n = np.arange(1, masses.size)[:, None]
    parts = stats.gamma(n * shape, scale=scale)
    rest = [lambda x, f=f: masses[1:] @ f(x[None]) for f in (parts.pdf, parts.cdf, parts.sf)]
    return mixed([masses[0], 1], [atom(0.0), Exact(*rest)])


def between(law, low, high):
    def mass(start, stop):
        from_below = law.cdf(stop) < law.sf(start)
        return np.where(from_below, law.cdf(stop) - law.cdf(start), law.sf(start) - law.sf(stop))

    total = mass(low, high)
    return Exact(
        lambda x: law.pdf(x) * (x > low) * (x < high) / total,
        lambda x: mass(low, np.clip(x, low, high)) / total,
        lambda x: mass(np.clip(x, low, high), high) / total,
        (low, high),
    )


def clipped(law, low, high):
    weights = [law.cdf(low), law.sf(high), law.cdf(high) - law.cdf(low)]
    return mixed(weights, [atom(low), atom(high), between(law, low, high)])


def larger(x, y):
    return Exact(
        lambda t: x.pdf(t) * y.cdf(t) + x.cdf(t) * y.pdf(t),
        lambda t: x.cdf(t) * y.cdf(t),
        lambda t: x.sf(t) + x.cdf(t) * y.sf(t),
        (*x.corners, *y.corners),
    )


def ranked(law, k, n):
    return Exact(
        lambda x: law.pdf(x) * stats.beta.pdf(law.sf(x), n + 1 - k, k),
        lambda x: special.betainc(k, n + 1 - k, law.cdf(x)),
        lambda x: special.betainc(n + 1 - k, k, law.sf(x)),
        law.corners,
    )


def exponnorm(mu, sigma, mean):
    def excess(x):
        z, r = (x - mu) / sigma, sigma / mean
        return np.exp(r * r / 2 - r * z + special.log_ndtr(z - r))

    normal = stats.norm(mu, sigma)
    return Exact(
        lambda x: excess(x) / mean,
        lambda x: normal.cdf(x) - excess(x),
        lambda x: normal.sf(x) + excess(x),
    )


def trapezoid(low, narrow, wide):
    """SciPy takes its upper tail as 1 - cdf, so this takes it from the symmetry."""
    width = narrow + wide
    law = stats.trapezoid(narrow / width, wide / width, low, width)
    return of(law, low + narrow, low + wide)._replace(sf=lambda x: law.cdf(2 * low + width - x))


def mirrored(law):
    return Exact(lambda x: law.pdf(-x), lambda x: law.sf(-x), lambda x: law.cdf(-x), (0.0,))


N = np.arange(260)
# The one whose Laplace transform diverges.
STUDENT = "Normal(0, c) / Nakagami(b + 5, 1)"
CONSTRUCTIONS = {
    "Gamma(b, a) + c": lambda a, b, s, c: of(stats.gamma(b, c, 1 / a)),
    "(Gamma(a, 1) + Gamma(b, 1)) ** s": lambda a, b, s, c: of(stats.gengamma(a + b, 1 / s)),
    "Beta(a, b) * Gamma(a + b, c)": lambda a, b, s, c: of(stats.gamma(a, scale=1 / c)),
    "Gamma(a, 1) / Gamma(b + 9, 1)": lambda a, b, s, c: of(stats.betaprime(a, b + 9)),
    "Beta(a, b) * Beta(a + b, 1 + c)": lambda a, b, s, c: of(stats.beta(a, b + 1 + c)),
    "Uniform(0, s) + Uniform(c, c + b)": lambda a, b, s, c: trapezoid(c, s, b),
    "GeneralizedPareto(0.1 - 0.4 * s, c)": lambda a, b, s, c: of(
        stats.genpareto(0.1 - 0.4 * s, 0, c)
    ),
    "PERT(c, c + s, c + b)": lambda a, b, s, c: of(stats.beta(1 + 4 * s / b, 5 - 4 * s / b, c, b)),
    "Mixture([0.3, 0.7], [LogNormal(0, s), LogNormal(c / 3, 0.3)]) * LogNormal(0, 0.4)": (
        lambda a, b, s, c: mixed(
            [0.3, 0.7], [lognormal(0, np.hypot(s, 0.4)), lognormal(c / 3, 0.5)]
        )
    ),
    "Mixture([0.4, 0.6], [c, Gamma(a, 1)]) + Gamma(b, 1)": lambda a, b, s, c: mixed(
        [0.4, 0.6], [of(stats.gamma(b, c)), of(stats.gamma(a + b))]
    ),
    "minimum(Weibull(b, c), Weibull(b, s))": lambda a, b, s, c: of(
        stats.weibull_min(b, scale=(c**-b + s**-b) ** (-1 / b))
    ),
    "maximum(Gamma(a, a), LogNormal(0, s))": lambda a, b, s, c: larger(
        of(stats.gamma(a, scale=1 / a)), lognormal(0, s)
    ),
    "order_statistic(LogNormal(c, s), 30, 40)": lambda a, b, s, c: ranked(lognormal(c, s), 30, 40),
    "truncate(Gamma(b, 1) + Gamma(s, 1), c, c + 3)": lambda a, b, s, c: between(
        of(stats.gamma(b + s)), c, c + 3
    ),
    "clip(LogNormal(0, 1 + s), c, c + b)": lambda a, b, s, c: clipped(
        lognormal(0, 1 + s), c, c + b
    ),
    "compound(Poisson(c), Gamma(b, s))": lambda a, b, s, c: gamma_series(
        stats.poisson.pmf(N, c), b, 1 / s
    ),
    "compound(Binomial(6, s / 2), Gamma(b, c))": lambda a, b, s, c: gamma_series(
        stats.binom.pmf(N[:7], 6, s / 2), b, 1 / c
    ),
    "sum_iid(Gamma(a, c), 11)": lambda a, b, s, c: of(stats.gamma(11 * a, scale=1 / c)),
    "sum_of([Gamma(a, c), Gamma(b, c), Gamma(s, c)])": lambda a, b, s, c: of(
        stats.gamma(a + b + s, scale=1 / c)
    ),
    "product_iid(LogNormal(c, s / 3), 9)": lambda a, b, s, c: lognormal(9 * c, s),
    "from_logpdf(lambda x: jnp.log(b / c * (x / c) ** (b - 1)) - (x / c) ** b)": (
        lambda a, b, s, c: of(stats.weibull_min(b, scale=c))
    ),
    "Normal(a, s) - Normal(b, c)": lambda a, b, s, c: of(stats.norm(a - b, np.hypot(s, c))),
    "Normal(-b, s) + Exponential(1 / c)": lambda a, b, s, c: exponnorm(-b, s, c),
    "Exponential(s) - Exponential(c)": lambda a, b, s, c: mixed(
        np.array([c, s]) / (s + c), [of(stats.expon(0, 1 / s)), mirrored(stats.expon(0, 1 / c))]
    ),
    "log(Gamma(a, c))": lambda a, b, s, c: of(stats.loggamma(a, -np.log(c))),
    "exp(Normal(c, s) + Normal(-b, 0.3))": lambda a, b, s, c: lognormal(c - b, np.hypot(s, 0.3)),
    "Normal(s, c) ** 2": lambda a, b, s, c: of(stats.ncx2(1, (s / c) ** 2, scale=c * c)),
    STUDENT: lambda a, b, s, c: of(stats.t(2 * b + 10, 0, c)),
    "truncate(Normal(s, 1), -c, b)": lambda a, b, s, c: between(of(stats.norm(s)), -c, b),
    "Mixture([0.2, 0.8], [Normal(-c, s), Laplace(b, 1)])": lambda a, b, s, c: mixed(
        [0.2, 0.8], [of(stats.norm(-c, s)), of(stats.laplace(b), b)]
    ),
    "maximum(Gumbel(-c, s), Logistic(-b, 1))": lambda a, b, s, c: larger(
        of(stats.gumbel_r(-c, s)), of(stats.logistic(-b))
    ),
    "1 - c * Beta(b, b + s)": lambda a, b, s, c: of(stats.beta(b + s, b, 1 - c, c)),
}
