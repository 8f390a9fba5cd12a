"""Lemmas 1 to 3: densities of a sum, a product and a quotient of exponential sums."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

from .._checks import Numbers, as_numbers, nan_unless, require
from .._distributions.base import Distribution
from .._expsums.special import log_bessel_k, log_euler_integral
from .._expsums.terms import Terms
from .._jax.batching import Shape, at_points, broadcast, common_shape
from .._jax.joining import stack
from .._jax.kernels import kernel
from .._jax.summation import dynamic_sum
from .._operations.options import require_distributions
from .closed_forms import terms_of, with_terms

# A density with a finite limit at zero has reached it this far under its shortest scale, in log x.
NEAR_ZERO = -40.0


class _Term(NamedTuple):
    """exp(log_factor) x**(alpha - 1) exp(-exp(log_rate) x)."""

    alpha: Array
    log_factor: Array
    log_rate: Array


def _sum_kernel(x: _Term, y: _Term, log_t: Array) -> Array:
    z, w = (-jnp.exp(term.log_rate + log_t) for term in (x, y))
    return (x.alpha + y.alpha - 1) * log_t + log_euler_integral(x.alpha, y.alpha, z, w)


def _product_kernel(x: _Term, y: _Term, log_t: Array) -> Array:
    order, z = x.alpha - y.alpha, 2 * jnp.exp((log_t + x.log_rate + y.log_rate) / 2)
    powers = (x.alpha + y.alpha - 2) * log_t + order * (y.log_rate - x.log_rate)
    return jnp.log(2.0) + powers / 2 + log_bessel_k(order, z)


def _quotient_kernel(x: _Term, y: _Term, log_t: Array) -> Array:
    power, log_rate = x.alpha + y.alpha, jnp.log(jnp.exp(x.log_rate + log_t) + jnp.exp(y.log_rate))
    return (x.alpha - 1) * log_t + gammaln(power) - power * log_rate


def _term(terms: Terms, slot: Array) -> _Term:
    log_factors, exponents = terms.log_form()
    return _Term(terms.alpha, log_factors[slot], jnp.log(exponents[slot]))


def _one_pair(lemma: Callable, index: Array, args: tuple) -> Array:
    x, y, log_t = args
    m, n = jnp.divmod(index, jnp.maximum(y.count, 1))
    first, second = _term(x, m), _term(y, n)
    # A slot is the real part of one term, so one of the two needs its conjugate beside it.
    both = _Term(second.alpha, *(stack([f, f.conj()])[:, None] for f in second[1:]))
    amplitudes = x.amplitudes[m] * stack([y.amplitudes[n], y.amplitudes[n].conj()])
    values = jnp.exp(first.log_factor + both.log_factor + lemma(first, both, log_t[None, :]))
    return jnp.where(m < x.count, (amplitudes @ values).real / 2, 0.0)


@kernel("lemma")
def _density(lemma: Callable, x: Terms, y: Terms, t: Float[Array, " n"]) -> Float[Array, " n"]:
    low = [jnp.min(jnp.where(s.used, s.peaks, jnp.inf)) for s in (x, y)]
    if lemma is _sum_kernel:
        power, scale = x.alpha + y.alpha, jnp.minimum(*low)
    elif lemma is _product_kernel:
        # Equal powers bring a logarithm, which diverges at the power 1.
        power = jnp.where((x.alpha == 1) & (y.alpha == 1), 0.0, jnp.minimum(x.alpha, y.alpha))
        scale = low[0] + low[1]
    else:
        power, scale = x.alpha, low[0] - jnp.max(jnp.where(y.used, y.peaks, -jnp.inf))
    ordinary = (t > 0) & jnp.isfinite(t)
    tiny = lax.stop_gradient(scale) + NEAR_ZERO
    log_t = jnp.where(ordinary, jnp.log(jnp.where(ordinary, t, 1.0)), tiny)
    value = dynamic_sum(partial(_one_pair, lemma), x.count * y.count, (x, y, log_t), log_t)
    at_zero = jnp.where(power == 1, value, jnp.where(power < 1, jnp.inf, 0.0))
    return jnp.where(ordinary, value, jnp.where(t == 0, at_zero, jnp.where(jnp.isnan(t), t, 0.0)))


class _Pair(eqx.Module):
    x: Distribution
    y: Distribution

    @property
    def batch_shape(self) -> Shape:
        return self.x.batch_shape


def _apply(lemma: Callable, X: Distribution, Y: Distribution, t: Numbers) -> Array:
    require_distributions(X=X, Y=Y)

    def compute(pair: _Pair, t: Array) -> Array:
        atomless = ~pair.x._outline().atoms.exist & ~pair.y._outline().atoms.exist
        require(atomless, "The lemmas hold for operands without an atom; use the operators")
        value = _density(lemma, terms_of(pair.x), terms_of(pair.y), t)
        return nan_unless(atomless & pair.x._valid() & pair.y._valid(), value)

    shape = common_shape(X.batch_shape, Y.batch_shape)
    return at_points(
        compute, _Pair(*(broadcast(with_terms(one), shape) for one in (X, Y))), as_numbers("t", t)
    )


def sum_pdf(X: Distribution, Y: Distribution, t: Numbers) -> Float[Array, "..."]:
    """The density of `X + Y` at `t` by Lemma 1, with one 1F1 for each pair of terms.

    The three lemmas use only the exponential sums of their operands, so they check the operators
    independently, with the absolute accuracy of those sums. A Gamma is one exact term; other
    families are approximated first.

    Example:
        >>> print(f"{ej.sum_pdf(ej.Exponential(1), ej.Exponential(1), 1.0):.6f}")
        0.367879
    """
    return _apply(_sum_kernel, X, Y, t)


def product_pdf(X: Distribution, Y: Distribution, t: Numbers) -> Float[Array, "..."]:
    """The density of `X * Y` at `t` by Lemma 2, with one Bessel K for each pair of terms.

    Example:
        >>> print(f"{ej.product_pdf(ej.Exponential(1), ej.Exponential(1), 1.0):.6f}")
        0.227788
    """
    return _apply(_product_kernel, X, Y, t)


def quotient_pdf(X: Distribution, Y: Distribution, t: Numbers) -> Float[Array, "..."]:
    """The density of `X / Y` at `t` by Lemma 3, with one power for each pair of terms.

    Example:
        >>> print(f"{ej.quotient_pdf(ej.Exponential(1), ej.Exponential(1), 1.0):.6f}")
        0.250000
    """
    return _apply(_quotient_kernel, X, Y, t)
