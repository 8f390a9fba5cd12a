"""Operations on one or two distributions."""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float

from .._calculus import arithmetic, expectation, extremes, given, probabilities
from .._calculus.law import Law, reciprocal
from .._calculus.summaries import DEEP_FLOOR
from .._checks import require, require_float64
from .._distributions.base import Distribution
from .._distributions.core import Core, integral
from .._distributions.expsum import ExpSum, require_normalised
from .._jax.compiling import is_traced, kernel
from .options import Interval, build, require_distributions


def _combined(is_sum: bool, x: Law, y: Law) -> Law:
    return arithmetic.combine(arithmetic.operation(is_sum, x.outline, y.outline), x, y)


def approximate(
    X: Distribution,
    *,
    tol: ArrayLike | None = None,
    max_terms: int | None = None,
    interval: Interval = None,
) -> ExpSum:
    """The exponential sum of `X`. Every operation takes these three options.

    Args:
        X: Any distribution.
        tol: The bound on `x * abs(error of the sum)`, relative to the peak of `x * pdf(x)`.
            It is 1e-10 unless an operand has its own, and at least 1e-13.
        max_terms: The most terms to keep, up to 1024.
        interval: `(lo, hi)`. With it, `tol` bounds the plain error of the sum on that interval.
            With `interval` or `max_terms`, the sum is also reduced as by `reduce_terms`.
    """
    require_distributions(X=X)
    return build(lambda x: x._law(), [X], tol, max_terms, interval)


def add(
    X: Distribution,
    Y: Distribution,
    *,
    tol: ArrayLike | None = None,
    max_terms: int | None = None,
    interval: Interval = None,
) -> ExpSum:
    """`X + Y` for independent operands, with the options of `approximate`."""
    require_distributions(X=X, Y=Y)
    return build(lambda x, y: _combined(True, x._law(), y._law()), [X, Y], tol, max_terms, interval)


def multiply(
    X: Distribution,
    Y: Distribution,
    *,
    tol: ArrayLike | None = None,
    max_terms: int | None = None,
    interval: Interval = None,
) -> ExpSum:
    """`X * Y` for independent operands, with the options of `approximate`."""
    require_distributions(X=X, Y=Y)
    return build(
        lambda x, y: _combined(False, x._law(), y._law()), [X, Y], tol, max_terms, interval
    )


def require_no_atom_at_zero(divisor: Core) -> None:
    atom = divisor._outline().atom
    if not atom.is_absent():
        require(~atom.at_zero, "The divisor has an atom at zero; divide by Y + c instead")


def divide(
    X: Distribution,
    Y: Distribution,
    *,
    tol: ArrayLike | None = None,
    max_terms: int | None = None,
    interval: Interval = None,
) -> ExpSum:
    """`X / Y` for independent operands, with the options of `approximate`."""
    require_distributions(X=X, Y=Y)

    def quotient(x: Core, y: Core) -> Law:
        require_no_atom_at_zero(y)
        return _combined(False, x._law(), reciprocal(y._law()))

    return build(quotient, [X, Y], tol, max_terms, interval)


def _extreme(is_max: bool, x: Core, y: Core) -> Law:
    first, second = x._law(), y._law()
    law = extremes.extreme(is_max, first, second)
    if not is_traced(law.table.error) and x._valid() & y._valid():
        require(law.table.error >= 0, "The result would have atoms at two points; only one is held")
    return law


def minimum(
    X: Distribution,
    Y: Distribution,
    *,
    tol: ArrayLike | None = None,
    max_terms: int | None = None,
    interval: Interval = None,
) -> ExpSum:
    """The smaller of two independent variables, with the options of `approximate`."""
    require_distributions(X=X, Y=Y)
    return build(partial(_extreme, False), [X, Y], tol, max_terms, interval)


def maximum(
    X: Distribution,
    Y: Distribution,
    *,
    tol: ArrayLike | None = None,
    max_terms: int | None = None,
    interval: Interval = None,
) -> ExpSum:
    """The larger of two independent variables, with the options of `approximate`."""
    require_distributions(X=X, Y=Y)
    return build(partial(_extreme, True), [X, Y], tol, max_terms, interval)


@kernel
def _greater(x: Law, x_density: Partial, y: Law, y_density: Partial) -> expectation.Converged:
    def survival(level: Array) -> Array:
        return probabilities.probability(x, x_density, level[None], above=True, log=False)[0]

    points = jnp.append(x.outline.corners().at, x.outline.atom.at)
    return expectation.expect(y, y_density, survival, points, deep=True, floor=DEEP_FLOOR)


def probability_greater(X: Distribution, Y: Distribution) -> Float[Array, "*batch"]:
    """P(X > Y) for independent variables, with relative accuracy where it is small."""
    require_distributions(X=X, Y=Y)

    def compute(x: Core, y: Core) -> expectation.Converged:
        value, converged = _greater(x._law(), x._tail_density(), y._law(), y._density())
        return jnp.where(value > 1, 1.0, value), converged

    return integral("P(X > Y)", compute, X, Y)


def from_logpdf(
    fn: Callable[[Array], ArrayLike],
    *,
    tol: ArrayLike | None = None,
    max_terms: int | None = None,
    interval: Interval = None,
) -> ExpSum:
    """The distribution with the log-density `fn`, with the options of `approximate`.

    Args:
        fn: A JAX function of one positive number, normalised over (0, inf). Parameters that it
            closes over have derivatives, unless they move a jump.
    """
    require_float64()
    if not callable(fn):
        raise TypeError(f"fn must be a function of one number, got {fn!r:.80}.")

    def log_pdf(x: Array) -> Array:
        value = jnp.asarray(fn(x), float)
        require(value.ndim == 0, f"fn must return one number for each x, got shape {value.shape}")
        return value

    return build(
        lambda: require_normalised(*given.from_log_pdf(log_pdf), "fn"), [], tol, max_terms, interval
    )
