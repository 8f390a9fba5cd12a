"""Section 5 of the paper, and the reduction of a sum."""

from typing import Unpack

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from .._calculus import expectation, series
from .._calculus.probabilities import Covered
from .._checks import (
    NON_NEGATIVE,
    REAL,
    Numbers,
    as_numbers,
    nan_unless,
    require,
    warn_if,
    whole_number,
)
from .._distributions.base import Distribution
from .._distributions.core import Core, pointwise
from .._distributions.expsum import ExpSum
from .._distributions.inheritance import made_from
from .._expsums import closed_forms
from .._expsums.terms import Terms
from .._jax.batching import each
from .._jax.tracing import constant, mixing_dtypes, on_host
from .._operations.options import Options, build, non_negative_law, require_distributions

# Local interpolation of a higher degree magnifies errors in the values near the ends.
MAX_DEGREE = 11
# More probability than this outside the nodes makes a quadrature rule a guess.
UNSEEN_MASS = 1e-6


def with_terms(X: Distribution) -> Distribution:
    """`X`, after a warning if its sum missed. A whole batch is fitted here, before it is mapped."""
    return X._read() if isinstance(X, ExpSum) else X


def terms_of(one: Distribution) -> Terms:
    terms = one._exact_terms()
    if terms is not None:
        return terms
    return build("approximate", non_negative_law, [one], {})._read()._exact_terms()


def _transforms(terms: Terms, k: Array, s: Array) -> Array:
    return lax.map(lambda pair: closed_forms.transform(terms, *pair), jnp.broadcast_arrays(k, s))


def reduce_terms(
    X: Distribution,
    **options: Unpack[Options],
) -> ExpSum:
    """`X` with close to the fewest terms for the tolerance, by balanced truncation.

    It takes the options of `approximate`; without any, a result keeps its own. Reduction about
    halves the terms, and costs about ten times the fit.

    Example:
        >>> print(ej.reduce_terms(ej.Rayleigh(1), tol=1e-6).num_terms < 12)
        True
    """
    require_distributions(X=X)
    if isinstance(X, ExpSum) and all(option is None for option in options.values()):

        def shorten(one: ExpSum) -> ExpSum:
            law = one._own_law()
            return ExpSum._of(law, one._asked, series.fit_series(law, one._asked, shortest=True))

        return made_from(each(shorten, X, heavy=True)._read(), X)
    return build("reduce_terms", non_negative_law, [X], options, shortest=True)


def normalize_terms(X: Distribution) -> ExpSum:
    """`X` with its weights scaled so that the sum, with any atom, has a mass of exactly 1.

    Example:
        >>> print(f"{ej.terms_moment(ej.normalize_terms(ej.Rayleigh(1)), 0):.13f}")
        1.0000000000000
    """
    require_distributions(X=X)

    def normalise(one: ExpSum) -> ExpSum:
        law = one._own_law()
        return ExpSum._of(law, one._asked, series.normalised(law, one._stored, one._asked))

    fitted = (
        X if isinstance(X, ExpSum) else build("normalize_terms", non_negative_law, [X], {})
    )._fitted()
    return made_from(each(normalise, fitted)._read(), X)


def terms_pdf(X: Distribution, x: Numbers) -> Float[Array, "..."]:
    """The exponential sum itself at `x`: `x**(alpha - 1) * sum(weights * exp(-exponents * x))`.

    It meets `tol`, which is an absolute measure, so in the tails it has no digits and may be
    negative. `X.pdf` reads the table, and is both faster and closer.

    Example:
        >>> Z = ej.Gamma(2, 2) * ej.Gamma(3, 2)
        >>> bool(abs(ej.terms_pdf(Z, 1.0) - Z.pdf(1.0)) < 1e-10)
        True
    """
    require_distributions(X=X)

    def compute(one: Distribution, x: Array) -> Covered:
        return closed_forms.density(terms_of(one), x), constant(np.ones(x.shape), bool)

    return pointwise(compute, with_terms(X), as_numbers("x", x))


def terms_moment(X: Distribution, k: Numbers) -> Float[Array, "..."]:
    """The moment of the exponential sum itself: Gamma(alpha + k) sum(a / xi**(alpha + k)).

    A sum has every moment above `-alpha`, and high ones weigh its error in the tail. For the
    moments of the variable, use `X.moment`.

    Example:
        >>> print(f"{ej.terms_moment(ej.Gamma(2, 1), 2):.6f}")
        6.000000
    """
    require_distributions(X=X)

    def compute(one: Distribution, k: Array) -> Covered:
        terms = terms_of(one)
        exists = terms.alpha + k > 0
        value = _transforms(terms, jnp.where(exists, k, 0.0), jnp.zeros(1)).real
        return jnp.where(exists, value, jnp.inf), constant(np.ones(k.shape), bool)

    return pointwise(compute, with_terms(X), REAL.checked("k", k))


@mixing_dtypes
def expect_exponentials(
    X: Distribution, weights: Numbers, exponents: Numbers
) -> Complex[Array, "*batch"]:
    """E[u(X)] in closed form for `u(x) = sum(weights * exp(-exponents * x))`.

    `u` may come from `fit_exponentials`. No exponent may have a negative real part. The result is
    complex; its imaginary part vanishes for a real `u`.

    Example:
        >>> print(f"{ej.expect_exponentials(ej.Gamma(2, 1), [1.0], [1.0]).real:.6f}")
        0.250000
    """
    require_distributions(X=X)
    factors = as_numbers("weights", weights, allow_complex=True)
    rates = as_numbers("exponents", exponents, allow_complex=True)
    require(
        factors.ndim == 1 and factors.shape == rates.shape,
        "weights and exponents must be vectors of equal length",
    )
    bounded = rates.real >= 0
    require(bounded, "exponents must have real parts of at least 0; for others use expect", rates)

    def compute(one: Distribution) -> Array:
        values = _transforms(terms_of(one), jnp.zeros(1), rates)
        values += one._outline().atoms.transform(rates.astype(complex))
        return nan_unless(one._valid() & bounded.all(), values @ factors.astype(complex))

    return each(compute, with_terms(X))


@mixing_dtypes
def quadrature_weights(
    X: Distribution, nodes: Numbers, *, degree: int = 5
) -> Float[Array, "*batch nodes"]:
    """Weights with `weights @ u(nodes)` close to E[u(X)], for `u` known only at `nodes`.

    Args:
        X: Any distribution.
        nodes: Increasing points. Outside them `u` is taken as constant, and eager code warns if
            more than 1e-6 of the probability lies there.
        degree: `u` is interpolated by polynomials of this degree through the nearest nodes.

    Example:
        >>> nodes = np.linspace(0, 1, 21)
        >>> print(f"{ej.quadrature_weights(ej.Uniform(0, 1), nodes) @ nodes**2:.6f}")
        0.333333
    """
    require_distributions(X=X)
    points = NON_NEGATIVE.checked("nodes", nodes)
    require(points.ndim == 1 and points.size >= 2, "nodes must be a vector of at least 2 points")
    increasing = points[1:] > points[:-1]
    require(increasing, "nodes must be strictly increasing", points[1:])
    order = min(whole_number("degree", degree, MAX_DEGREE) + 1, points.size)

    def compute(one: Core) -> tuple[Array, Array]:
        weights, outside = expectation.interpolation_weights(one._own_law(), points, order)
        return nan_unless(one._valid() & increasing.all(), weights), outside

    weights, outside = each(compute, X)
    warn_if(
        outside > UNSEEN_MASS,
        lambda: (
            f"A probability of {np.max(on_host(outside)):.1e} lies outside the nodes, where u is "
            "taken as constant. Add nodes there."
        ),
    )
    return weights
