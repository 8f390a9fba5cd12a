"""Differentiable arithmetic on non-negative random variables, in JAX."""

from ._checks import AccuracyWarning, IndependenceWarning
from ._distributions.base import Distribution
from ._distributions.edged import Beta, Pareto, Tweedie, Uniform
from ._distributions.expsum import ExpSum
from ._distributions.mixture import Mixture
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
    NoncentralChiSquared,
    Rayleigh,
    Rice,
    Weibull,
)
from ._operations.binary import (
    add,
    approximate,
    divide,
    from_logpdf,
    maximum,
    minimum,
    multiply,
    probability_greater,
)
from ._operations.compound import Binomial, NegativeBinomial, Poisson, compound
from ._operations.many import product_iid, product_of, stack, sum_iid, sum_of
