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


def with_signs(a):
    """The contents of the files format2-signed.*, for a = 2. Each has the mean `SIGNED_MEANS`."""
    normal = ej.Normal(a, 3) + ej.Normal(1, 4)
    return {
        "sum": normal,
        "batch": ej.Normal(a + np.arange(2), 3) - ej.Exponential(1),
        "mirrored": 1 - (ej.Gamma(a, 1) + ej.Gamma(3, 1)),
        "shifted family": ej.Gamma(a, 1) - 5,
        "bounded family": ej.Uniform(-a, 4),
        "on the line": [ej.Normal(a, 1), ej.StudentT(5, a, 1), ej.Gumbel(a, 1), ej.Logistic(a, 1)],
        "mixture": ej.Mixture([0.5, 0.5], [ej.Normal(-a, 1), ej.Exponential(1)]),
        "atoms": ej.clip(ej.Laplace(0, a), -1, 1),
        "bounded": ej.Beta(a, 1) * ej.Beta(1, 1),
    }


SIGNED_MEANS = {
    "sum": 3, "batch": [1, 2], "mirrored": -4, "shifted family": -3, "bounded family": 1,
    "on the line": [2, 2, 2 + np.euler_gamma, 2], "mixture": -0.5, "atoms": 0, "bounded": 1 / 3,
}  # fmt: skip


def since_format_3(a):
    """With `with_signs`, the contents of format3.expjax."""
    return {
        "pieces": [ej.Triangular(0, 1, a), ej.SplitNormal(a, 1, 1), ej.Histogram([0, a], [1])],
        "singular": 1 + ej.Normal(0, a) * ej.Normal(0, 1),
        "fitted": ej.add(ej.Gamma(a, 1), ej.Gamma(3, 1), tol=1e-10),
    }
