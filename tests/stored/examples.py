"""What the files in this folder hold. Each was written once, by the release of its format."""

import numpy as np

import expjax as ej

FAMILIES = {
    "Beta": 2, "ChiSquared": 1, "Exponential": 1, "Gamma": 2, "GeneralizedGamma": 3,
    "HalfCauchy": 1, "HalfNormal": 1, "InverseGamma": 2, "InverseGaussian": 2, "LogLogistic": 2,
    "LogNormal": 2, "Lomax": 2, "Nakagami": 2, "NoncentralChiSquared": 2, "Pareto": 2,
    "Rayleigh": 1, "Rice": 2, "Uniform": 2, "Weibull": 2,
}  # fmt: skip


def few(shape):
    """The contents of format1.pickle and format1.eqx, for a shape of 2."""
    gamma = ej.Gamma(shape, 1)
    return [
        gamma,
        2 * gamma**2 + 1,
        gamma + ej.Gamma(3, 1),
        ej.Mixture([0.5, 0.5], [gamma, 2 * gamma]),
    ]


def formulas(a):
    made = {name: getattr(ej, name)(*(a + np.arange(size))) for name, size in FAMILIES.items()}
    return made | {
        "Tweedie": ej.Tweedie(a, 1, 1.5),
        "batch of families": ej.Gamma(a + np.arange(3), 1),
        "counts": [ej.Poisson(a), ej.NegativeBinomial(a, 1), ej.Binomial(a, 0.5)],
        "Hankel": ej.Hankel(a ** np.arange(5.0)),
    }


def results(a):
    total = ej.Gamma(a, 1) + ej.Gamma(3, 1)
    return {
        "sum": total,
        "batch": ej.Gamma(a + np.arange(4).reshape(2, 2), 1) + ej.Gamma(3, 1),
        "atom": ej.compound(ej.Poisson(a), ej.Exponential(1)),
        "kinks": ej.Uniform(0, 1) + ej.Uniform(0, a),
        "heavy": ej.Gamma(a, 1) / ej.Gamma(3, 1),
        "interval": ej.approximate(ej.Rayleigh(a), tol=1e-6, interval=(0.1, 5)),
        "given terms": ej.ExpSum.from_terms(1, [a / (a - 1), -a / (a - 1)], [1, a]),
        "wrapped": ej.Mixture([0.5, 0.5], [total + 1, (total + 1) ** 2]),
    }


def fits(a):
    return {
        "likelihood": ej.fit(ej.Exponential, 1.0, [a, 3 * a], positive=True),
        "signal": ej.fit_exponentials(np.exp(-a * np.arange(9) / 8), 1 / 8),
    }


def everything(a):
    """The contents of format1-all.pickle.gz and format1-all.eqx.gz, for a = 2."""
    return formulas(a) | results(a) | fits(a)
