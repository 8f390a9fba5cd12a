"""Differentiable arithmetic on random variables, in JAX."""

from ._apps.chunks import map_in_chunks
from ._apps.fitting import FitResult, fit
from ._apps.imports import from_numpyro, from_scipy
from ._apps.numpyro_adapter import to_numpyro
from ._apps.plotting import plot_cdf, plot_exponents, plot_fit, plot_pdf, plot_tail
from ._checks import AccuracyWarning, IndependenceWarning
from ._distributions.base import Distribution
from ._distributions.bounded import PERT, LogUniform, Uniform
from ._distributions.edged import (
    Beta,
    GeneralizedPareto,
    Pareto,
    Tweedie,
)
from ._distributions.expsum import ExpSum
from ._distributions.line_families import (
    Cauchy,
    Gumbel,
    Laplace,
    Logistic,
    Normal,
    SplitNormal,
    StudentT,
)
from ._distributions.mixture import Mixture
from ._distributions.noncentral import NoncentralChiSquared, Rice
from ._distributions.piecewise import Histogram, Triangular
from ._distributions.smooth import (
    ChiSquared,
    Exponential,
    Gamma,
    GeneralizedGamma,
    HalfCauchy,
    HalfNormal,
    InverseGamma,
    InverseGaussian,
    LogLogistic,
    LogNormal,
    Lomax,
    Nakagami,
    Rayleigh,
    Weibull,
)
from ._expsums.hankel import Hankel, randomized_svd
from ._jax.platform import setup
from ._operations.binary import (
    add,
    approximate,
    divide,
    multiply,
    probability_greater,
    subtract,
)
from ._operations.compound import Binomial, NegativeBinomial, Poisson, compound
from ._operations.densities import from_logpdf
from ._operations.dependence import given, posterior
from ._operations.dynamics import StateSpace, renewal_function, state_space, waiting_time
from ._operations.exponentials import exp, log
from ._operations.functions import transform
from ._operations.limits import clip, truncate
from ._operations.many import product_iid, product_of, stack, sum_iid, sum_of
from ._operations.ranks import maximum, minimum, order_statistic
from ._storage import format1 as _format1
from ._storage import pickles as _pickles
from ._storage.files import load, save
from ._tools.closed_forms import (
    expect_exponentials,
    normalize_terms,
    quadrature_weights,
    reduce_terms,
    terms_moment,
    terms_pdf,
)
from ._tools.functions import bessel_k, hyp1f1
from ._tools.lemmas import product_pdf, quotient_pdf, sum_pdf
from ._tools.signal import ExponentialFit, fit_exponentials

_pickles.register()
_format1.register()

__version__ = "0.3.0"

__all__ = [
    "PERT",
    "AccuracyWarning",
    "Beta",
    "Binomial",
    "Cauchy",
    "ChiSquared",
    "Distribution",
    "ExpSum",
    "Exponential",
    "ExponentialFit",
    "FitResult",
    "Gamma",
    "GeneralizedGamma",
    "GeneralizedPareto",
    "Gumbel",
    "HalfCauchy",
    "HalfNormal",
    "Hankel",
    "Histogram",
    "IndependenceWarning",
    "InverseGamma",
    "InverseGaussian",
    "Laplace",
    "LogLogistic",
    "LogNormal",
    "LogUniform",
    "Logistic",
    "Lomax",
    "Mixture",
    "Nakagami",
    "NegativeBinomial",
    "NoncentralChiSquared",
    "Normal",
    "Pareto",
    "Poisson",
    "Rayleigh",
    "Rice",
    "SplitNormal",
    "StateSpace",
    "StudentT",
    "Triangular",
    "Tweedie",
    "Uniform",
    "Weibull",
    "add",
    "approximate",
    "bessel_k",
    "clip",
    "compound",
    "divide",
    "exp",
    "expect_exponentials",
    "fit",
    "fit_exponentials",
    "from_logpdf",
    "from_numpyro",
    "from_scipy",
    "given",
    "hyp1f1",
    "load",
    "log",
    "map_in_chunks",
    "maximum",
    "minimum",
    "multiply",
    "normalize_terms",
    "order_statistic",
    "plot_cdf",
    "plot_exponents",
    "plot_fit",
    "plot_pdf",
    "plot_tail",
    "posterior",
    "probability_greater",
    "product_iid",
    "product_of",
    "product_pdf",
    "quadrature_weights",
    "quotient_pdf",
    "randomized_svd",
    "reduce_terms",
    "renewal_function",
    "save",
    "setup",
    "stack",
    "state_space",
    "subtract",
    "sum_iid",
    "sum_of",
    "sum_pdf",
    "terms_moment",
    "terms_pdf",
    "to_numpyro",
    "transform",
    "truncate",
    "waiting_time",
]
