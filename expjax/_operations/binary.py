"""Operations on one or two distributions."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._calculus import arithmetic, expectation, given_density, lines, probabilities
from .._calculus.law import Law, reciprocal
from .._calculus.outline import Outline
from .._calculus.sides import Part, completed
from .._calculus.summaries import DEEP_FLOOR
from .._checks import as_numbers, require, require_float64
from .._distributions.base import Distribution
from .._distributions.core import Core, integral
from .._distributions.normalisation import is_normalised, require_normalised
from .._distributions.on_line import OnLine
from .._distributions.signed import is_known_negative
from .._jax.joining import append
from .._jax.kernels import kernel
from .._math.logspace import safe_log
from .._tables.recipes import Reach
from .._tables.support import FULL, Support
from .._tables.table import least_trusted
from .._tables.tails import Extended
from . import signed
from .options import Interval, Options, build, law_of, require_distributions


def _combined(is_sum: bool, reach: Reach, x: Core, y: Core, inverse: bool = False) -> Law:
    first, second = x._law(reach), reciprocal(y._law(reach)) if inverse else y._law(reach)
    op = arithmetic.operation(is_sum, first.outline, second.outline)
    return arithmetic.combine(op, first, second, steadies_mass=bool(x._results() and y._results()))


def approximate(
    X: Distribution,
    *,
    tol: ArrayLike | None = None,
    max_terms: int | None = None,
    interval: Interval = None,
    tail: ArrayLike | None = None,
) -> Any:
    """The exponential sum of `X`. Every operation takes these four options.

    Args:
        X: Any distribution.
        tol: The bound on `x * abs(error of the sum)`, relative to the peak of `x * pdf(x)`.
            It is 1e-10 unless an operand has its own, and at least 1e-13.
        max_terms: The most terms to keep, up to 1024.
        interval: `(lo, hi)`. With it, `tol` bounds the plain error of the sum on that interval.
            With `interval` or `max_terms`, the sum is also reduced as by `reduce_terms`.
        tail: The tail probability down to which the promises hold: 1e-20 unless an operand has
            a smaller one, and at least 1e-300. An operand that is a result must have been given
            it too, since its table is not made again.

    Example:
        >>> Z = ej.approximate(ej.Rayleigh(1), tol=1e-6)
        >>> bool(Z.ok), bool(Z.num_terms < 20)
        (True, True)
    """
    require_distributions(X=X)
    make = signed.tabulated if signed.is_signed(X) else law_of
    return build(make, [X], Options(tol, max_terms, interval, tail))


def add(
    X: Distribution,
    Y: Distribution,
    *,
    tol: ArrayLike | None = None,
    max_terms: int | None = None,
    interval: Interval = None,
    tail: ArrayLike | None = None,
) -> Any:
    """`X + Y` for independent operands, with the options of `approximate`.

    Example:
        >>> print(f"{ej.add(ej.Gamma(2, 1), ej.Gamma(3, 1)).median():.6f}")
        4.670909
    """
    require_distributions(X=X, Y=Y)
    make = signed.combined if signed.is_signed(X, Y) else _combined
    return build(partial(make, True), [X, Y], Options(tol, max_terms, interval, tail))


def subtract(
    X: Distribution,
    Y: Distribution,
    *,
    tol: ArrayLike | None = None,
    max_terms: int | None = None,
    interval: Interval = None,
    tail: ArrayLike | None = None,
) -> Any:
    """`X - Y` for independent operands, with the options of `approximate`.

    Like every result that can be negative, it has the exponential sums `positive` and `negative`.

    Example:
        >>> Z = ej.subtract(ej.Exponential(1), ej.Exponential(3))
        >>> print(f"{Z.sf(0):.6f} {Z.negative.mean():.6f}")
        0.750000 0.333333
    """
    require_distributions(X=X, Y=Y)
    return build(signed.difference, [X, Y], Options(tol, max_terms, interval, tail))


def multiply(
    X: Distribution,
    Y: Distribution,
    *,
    tol: ArrayLike | None = None,
    max_terms: int | None = None,
    interval: Interval = None,
    tail: ArrayLike | None = None,
) -> Any:
    """`X * Y` for independent operands, with the options of `approximate`.

    Example:
        >>> print(f"{ej.multiply(ej.LogNormal(1, 1), ej.LogNormal(-1, 2)).median():.6f}")
        1.000000
    """
    require_distributions(X=X, Y=Y)
    make = signed.combined if signed.is_signed(X, Y) else _combined
    return build(partial(make, False), [X, Y], Options(tol, max_terms, interval, tail))


def divide(
    X: Distribution,
    Y: Distribution,
    *,
    tol: ArrayLike | None = None,
    max_terms: int | None = None,
    interval: Interval = None,
    tail: ArrayLike | None = None,
) -> Any:
    """`X / Y` for independent operands, with the options of `approximate`.

    Example:
        >>> print(f"{ej.divide(ej.Exponential(1), ej.Exponential(1)).cdf(3):.6f}")
        0.750000
    """
    require_distributions(X=X, Y=Y)

    def quotient(reach: Reach, x: Core, y: Core) -> Law:
        signed.require_no_mass_at_zero(y)
        return _combined(False, reach, x, y, inverse=True)

    make = signed.quotient if signed.is_signed(X, Y) else quotient
    return build(make, [X, Y], Options(tol, max_terms, interval, tail))


@kernel()
def _greater(x: Outline, extended: Extended, y: expectation.Measure) -> expectation.Converged:
    def survival(level: Array) -> Array:
        frame = probabilities.Frame(x.support, x.atoms)
        return probabilities.probability(frame, extended, level[None], above=True, log=False)[0][0]

    points, deepest = append(x.corners().at, x.atoms.at), expectation.DEEPEST_LEVEL
    value, converged = expectation.expect(y, survival, points, level=deepest, floor=DEEP_FLOOR)
    # The guesses beyond the table of X are all under the last tail that it holds.
    held = safe_log(value) > least_trusted(extended.table.depth) - probabilities.NEGLIGIBLE_SHARE
    return value, converged & (held | extended.is_exact | (x.support.high <= y.outline.support.low))


def probability_greater(X: Distribution, Y: Distribution) -> Float[Array, "*batch"]:
    """P(X > Y) for independent variables, with relative accuracy where it is small.

    Example:
        >>> print(f"{ej.probability_greater(ej.Exponential(1), ej.Exponential(3)):.6f}")
        0.750000
    """
    require_distributions(X=X, Y=Y)

    if isinstance(X, OnLine) or isinstance(Y, OnLine):
        return subtract(X, Y).sf(0.0)

    def compute(x: Core, y: Core) -> expectation.Converged:
        value, converged = _greater(x._outline(), x._extended(), y._measure())
        return jnp.where(value > 1, 1.0, value), converged

    return integral("P(X > Y)", compute, X, Y)


def _checked_support(support: Any) -> tuple[Array, Array]:
    is_pair = np.ndim(support) == 1 if hasattr(support, "shape") else isinstance(support, Sequence)
    require(
        is_pair and len(support) == 2, f"support must be a pair (low, high), got {support!r:.80}"
    )
    low, high = (as_numbers("support", end) for end in support)
    require(low.ndim == high.ndim == 0, "support must be two numbers; use vmap for a batch")
    require(high > low, f"support must have low < high, got {support!r:.80}")
    return low, high


def from_logpdf(
    fn: Callable[[Array], ArrayLike],
    *,
    support: tuple[ArrayLike, ArrayLike] | None = None,
    tol: ArrayLike | None = None,
    max_terms: int | None = None,
    interval: Interval = None,
    tail: ArrayLike | None = None,
) -> Any:
    """The distribution with the log-density `fn`, with the options of `approximate`.

    Args:
        fn: A JAX function of one number, normalised over the support. Parameters that it closes
            over have derivatives, unless they move a jump. A peak narrower than about 1e-3 of its
            place is found only if it is the highest.
        support: `(low, high)`, by default `(0, inf)`; `low` may be negative. Edges inside it, past
            which `fn` is `-inf` or NaN, are found; but only those that are given here have
            derivatives.

    Example:
        >>> Z = ej.from_logpdf(lambda x: jnp.log(3 / 7 * x**2), support=(1, 2))
        >>> print(f"{Z.mean():.6f}")  # 45 / 28
        1.607143
    """
    require_float64()
    if not callable(fn):
        raise TypeError(f"fn must be a function of one number, got {fn!r:.80}.")

    def log_pdf(x: Array) -> Array:
        value = jnp.asarray(fn(x), float)
        require(value.ndim == 0, f"fn must return one number for each x, got shape {value.shape}")
        return value

    low, high = FULL if support is None else _checked_support(support)

    def law(reach: Reach) -> Law:
        found = given_density.from_log_pdf(log_pdf, Support(low, high), reach)
        return require_normalised(found, "fn").spoiled_unless((low >= 0) & (high > low))

    def sides(reach: Reach) -> list[Part]:
        found = lines.given_sides(log_pdf, low, high, reach)
        log_mass = jnp.logaddexp(*(side.log_weight for side in found))
        return completed(found, None, is_normalised(log_mass, "fn") & (high > low))

    return build(
        sides if is_known_negative(low) else law, [], Options(tol, max_terms, interval, tail)
    )
