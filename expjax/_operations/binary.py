"""Arithmetic on two distributions."""

from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float

from .._calculus import arithmetic, expectation, maps, probabilities
from .._calculus.correlation import scores_of, tails_of_correlated_product
from .._calculus.law import Law, negated
from .._calculus.outline import Outline
from .._calculus.summaries import DEEP_FLOOR
from .._checks import Domain, require
from .._distributions.base import Distribution
from .._distributions.core import Core, integral
from .._distributions.inheritance import warn_if_shared
from .._jax.joining import concatenate, stack
from .._jax.kernels import glue, kernel
from .._jax.tracing import frozen, on_host, where_constant
from .._math.logspace import safe_log
from .._tables.copula import Copula
from .._tables.recipes import Reach
from .._tables.table import least_trusted
from .._tables.tails import Extended
from .options import Options, build, law_of, require_distributions

ZERO_DIVISOR = "The divisor has an atom at zero; divide by Y + c instead"
# The ridge of the copula's density narrows as the correlation nears 1, and the work grows with it.
MOST_CORRELATION = 0.999
CORRELATION = Domain(
    f"between -{MOST_CORRELATION} and {MOST_CORRELATION} (for a variable that is a function of the "
    "other, use transform)",
    lambda rho: abs(rho) <= MOST_CORRELATION,
)


def checked_correlation(correlation: ArrayLike | None) -> list[Array]:
    return [] if correlation is None else [CORRELATION.checked("correlation", correlation)]


def usable_correlation(correlation: Array) -> tuple[Array, Array]:
    """With 0 in place of one that is traced and invalid, and whether it is valid."""
    valid = CORRELATION.contains(on_host(correlation))
    return where_constant(valid, correlation, 0.0), valid


def laws_of(reach: Reach, x: Core, y: Core) -> tuple[Law, Law]:
    """Unless both operands are plain, nothing is gained by taking a factor for positive."""
    if not (x._is_plain() and y._is_plain()):
        x, y = x._for_any_sign(), y._for_any_sign()
    return x._law(reach), y._law(reach)


_correlated_tails = glue("power")(tails_of_correlated_product)


def _correlated(name: str, x: Law, y: Law, image: Law, correlation: Array) -> Law:
    """`image` is y as it enters the sum or the product."""
    (correlation, valid), capacity = usable_correlation(correlation), max(x.room[0], image.room[0])
    first, second, source = ((law.outline, law.table.padded(capacity)) for law in (x, image, y))
    own, error = scores_of(first, first)
    if name == "divide":
        back = Partial(maps.from_reciprocal, y.outline.chart.spots)
        other, more = scores_of(source, second, back)
    else:
        other, more = scores_of(second, second)
    copula = Copula(-correlation if name == "subtract" else correlation, (own, other))
    op = arithmetic.operation(name in ("add", "subtract"), x.outline, image.outline)
    law = arithmetic.combine(replace(op, plain=False, smooths=False), x, image, copula=copula)
    if not op.is_sum:
        args = frozen((law.outline.tails, x.outline, y.outline, correlation))
        law = law.with_outline(
            tails=_correlated_tails(*args, power=-1.0 if name == "divide" else 1.0)
        )
    return law.with_error(error + more).spoiled_unless(valid).with_table_moments()


def _combined(name: str, reach: Reach, x: Core, y: Core, *correlation: Array) -> Law:
    first, second = laws_of(reach, x, y)
    if name == "divide":
        require(~second.outline.atoms.at_zero, ZERO_DIVISOR)
    image = {"subtract": negated, "divide": maps.reciprocal}.get(name, lambda same: same)(second)
    if correlation:
        return _correlated(name, first, second, image, *correlation)
    op = arithmetic.operation(name in ("add", "subtract"), first.outline, image.outline)
    return arithmetic.combine(op, first, image, steadies_mass=bool(x._results() and y._results()))


def _binary(name: str, X: Any, Y: Any, correlation: ArrayLike | None, options: Options) -> Any:
    require_distributions(X=X, Y=Y)
    scalars, is_signed = checked_correlation(correlation), name == "subtract" or None
    return build(
        name, partial(_combined, name), [X, Y], options, scalars=scalars, is_signed=is_signed
    )


def approximate(X: Distribution, **options: Unpack[Options]) -> Any:
    """`X` as a result, with an exponential sum if it is not negative.

    Every operation takes these options.

    Other Parameters:
        tol (float): The bound on `x * abs(error of the sum)`, relative to the peak of `x * pdf(x)`.
            It is 1e-10 unless an operand has its own, and at least 1e-13.
        max_terms (int): The most terms to keep, up to 1024.
        interval (tuple): `(lo, hi)`. With it, `tol` bounds the plain error of the sum there.
            With `interval` or `max_terms`, the sum is also reduced as by `reduce_terms`.
        tail (float): The tail probability down to which the promises hold: 1e-20 unless an operand
            has a smaller one, and at least 1e-300. An operand that is a result must have been given
            it too, since its table is not made again.
        panels (int): The room in the table, up to 8192. It is 128 unless an operand has more. Eager
            code takes 1024 when it needs them, but `jit` must be told.

    Example:
        >>> Z = ej.approximate(ej.Rayleigh(1), tol=1e-6)
        >>> bool(Z.ok), bool(Z.num_terms < 20)
        (True, True)
    """
    require_distributions(X=X)
    return build("approximate", law_of, [X], options)


def add(
    X: Distribution,
    Y: Distribution,
    *,
    correlation: ArrayLike | None = None,
    **options: Unpack[Options],
) -> Any:
    """`X + Y`, with the options of `approximate`.

    Args:
        correlation: That of the normal scores of `X` and `Y`, which a Gaussian copula then ties
            together; up to 0.999 in size. For normal margins it is their own correlation. Without
            it they are independent.

    Example:
        >>> print(f"{ej.add(ej.Gamma(2, 1), ej.Gamma(3, 1)).median():.6f}")
        4.670909
    """
    return _binary("add", X, Y, correlation, options)


def subtract(
    X: Distribution,
    Y: Distribution,
    *,
    correlation: ArrayLike | None = None,
    **options: Unpack[Options],
) -> Any:
    """`X - Y`, with the options of `add`.

    Like every result that can be negative, it has the exponential sums `positive` and `negative`.

    Example:
        >>> Z = ej.subtract(ej.Exponential(1), ej.Exponential(3))
        >>> print(f"{Z.sf(0):.6f} {Z.negative.mean():.6f}")
        0.750000 0.333333
    """
    return _binary("subtract", X, Y, correlation, options)


def multiply(
    X: Distribution,
    Y: Distribution,
    *,
    correlation: ArrayLike | None = None,
    **options: Unpack[Options],
) -> Any:
    """`X * Y`, with the options of `add`.

    Example:
        >>> print(f"{ej.multiply(ej.LogNormal(1, 1), ej.LogNormal(-1, 2)).median():.6f}")
        1.000000
    """
    return _binary("multiply", X, Y, correlation, options)


def divide(
    X: Distribution,
    Y: Distribution,
    *,
    correlation: ArrayLike | None = None,
    **options: Unpack[Options],
) -> Any:
    """`X / Y`, with the options of `add`.

    Example:
        >>> print(f"{ej.divide(ej.Exponential(1), ej.Exponential(1)).cdf(3):.6f}")
        0.750000
    """
    return _binary("divide", X, Y, correlation, options)


@kernel()
def _greater(x: Outline, extended: Extended, y: expectation.Measure) -> expectation.Converged:
    def survival(level: Array) -> Array:
        frame = probabilities.Frame(x.chart, x.atoms)
        return probabilities.probability(frame, extended, level[None], above=True, log=False)[0][0]

    # Edges need not follow a mere kink of the density, whose speed could swamp the derivative.
    at = jnp.where((x.marks.order > 1) & ~x.marks.is_singular, frozen(x.marks.at), x.marks.at)
    points = concatenate([stack(x.support), at, x.atoms.at])
    deepest = expectation.DEEPEST_LEVEL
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
    warn_if_shared("probability_greater", [X, Y])

    def compute(x: Core, y: Core) -> expectation.Converged:
        value, converged = _greater(x._outline(), x._extended(), y._measure())
        return jnp.where(value > 1, 1.0, value), converged

    return integral("P(X > Y)", compute, X, Y)
