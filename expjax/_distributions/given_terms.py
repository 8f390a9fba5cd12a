"""The checks of an exponential sum that a user supplies."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np

from .._calculus import given_terms, series
from .._calculus.law import Law
from .._calculus.outline import Outline
from .._calculus.series import Series, Settings
from .._checks import POSITIVE, Numbers, as_numbers, require
from .._expsums.terms import MAX_TERMS
from .._jax.tracing import mixing_dtypes
from .normalisation import GIVEN_SLACK, require_normalised


@mixing_dtypes
def law_and_series(alpha: Numbers, weights: Numbers, exponents: Numbers) -> tuple[Law, Series]:
    power = POSITIVE.checked("alpha", alpha)
    factors, rates = (
        as_numbers(name, value, allow_complex=True).astype(complex)
        for name, value in (("weights", weights), ("exponents", exponents))
    )
    require(
        power.ndim == 0 and factors.ndim == 1 and factors.shape == rates.shape,
        "from_terms takes one alpha and two vectors of equal length; use vmap for a batch",
    )
    require(1 <= factors.size <= MAX_TERMS, f"from_terms takes 1 to {MAX_TERMS} terms")
    finite, decays = abs(factors) < np.inf, (rates.real > 0) & (abs(rates) < np.inf)
    require(finite, "weights must be finite", factors)
    require(decays, "exponents must be finite with a positive real part", rates)
    law, terms, (lobe, imaginary) = given_terms.from_terms(power, factors, rates)
    real, positive = ~(imaginary > GIVEN_SLACK), ~(lobe > GIVEN_SLACK)
    require(real, "weights and exponents must come in conjugate pairs: the sum is not real")
    require(positive, "weights must give a density, but the sum is negative in places")
    law = require_normalised(replace(law, outline=Outline(law.outline.tails)), "weights")
    law = law.spoiled_unless(POSITIVE.contains(power) & (finite & decays).all() & real & positive)
    target = series.target_for(law, Settings())
    return law, series.series_of(terms, jnp.maximum(lobe, imaginary), target, law.error)
