"""Distributions from a log-density that the user supplies."""

from collections.abc import Callable, Sequence
from typing import Any, Unpack

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .._calculus import given_density
from .._calculus.law import Law
from .._calculus.series import Settings
from .._checks import as_numbers, require, require_float64
from .._distributions.core import is_known_negative
from .._distributions.expsum import ExpSum
from .._distributions.mixture import Mixture
from .._distributions.normalisation import is_normalised, require_normalised
from .._jax.control import select
from .._jax.joining import stack
from .._jax.tracing import is_constant, on_host, where_constant
from .._math.logspace import LOG_ZERO
from .._tables.recipes import Reach
from .._tables.support import FULL, Support
from .options import Options, build


def _checked_support(support: Any) -> Support:
    is_pair = np.ndim(support) == 1 if hasattr(support, "shape") else isinstance(support, Sequence)
    require(
        is_pair and len(support) == 2, f"support must be a pair (low, high), got {support!r:.80}"
    )
    low, high = (as_numbers("support", end) for end in support)
    require(low.ndim == high.ndim == 0, "support must be two numbers; use vmap for a batch")
    require(high > low, f"support must have low < high, got {support!r:.80}")
    return Support(low, high)


def law_of_density(
    log_pdf: given_density.LogPdf,
    support: Support,
    reach: Reach,
    name: str,
    is_signed: bool = False,
) -> Law:
    """`log_pdf` takes a vector. It is searched in the logarithm of x, on each side of 0."""
    low, high = support
    if not (is_signed or is_known_negative(low)):
        found = given_density.from_log_pdf(log_pdf, support, reach)
        return require_normalised(found, name).spoiled_unless((low >= 0) & (high > low))

    def side(sign: float, near: Array, far: Array) -> tuple[Any, Array]:
        possible = on_host(far) > 0
        own = select(possible, Support(where_constant(on_host(near) >= 0, near, 0.0), far), FULL)
        law = given_density.from_log_pdf(lambda y: log_pdf(sign * y), own, reach)
        log_mass = jnp.where(possible, law.table.log_mass, LOG_ZERO)
        # A side's own error counts by its mass.
        table = law.table._replace(
            error=law.table.error * jnp.exp(jnp.minimum(on_host(log_mass), 0))
        )
        result = ExpSum._of(Law(law.outline, table), Settings())
        return result if sign > 0 else -result, log_mass

    sides, log_masses = zip(side(1.0, low, high), side(-1.0, -high, -low), strict=True)
    log_total = jnp.logaddexp(*log_masses)
    valid = is_normalised(log_total, name) & (high > low)
    weights = jnp.where(valid, jnp.exp(stack(log_masses) - log_total), 0.5)
    used = [k for k in (0, 1) if not is_constant([on_host(weights)[k]], [0.0])]
    law = Mixture(weights[np.array(used)], [sides[k] for k in used])._law(reach)
    return law.with_error(abs(log_total)).spoiled_unless(valid)


def from_logpdf(
    fn: Callable[[Array], ArrayLike],
    *,
    support: tuple[ArrayLike, ArrayLike] | None = None,
    **options: Unpack[Options],
) -> Any:
    """The distribution with the log-density `fn`, with the options of `approximate`.

    Args:
        fn: A JAX function of one number, normalised over the support. Parameters that it closes
            over have derivatives; one that moves a jump gets a warning. A peak narrower than about
            1e-3 of its place is found only if it is the highest.
        support: `(low, high)`, by default `(0, inf)`; `low` may be negative. Edges inside it, past
            which `fn` is `-inf` or NaN, are found; but only those that are given here have
            derivatives.

    Example:
        >>> Z = ej.from_logpdf(lambda x: jnp.log(3 / 7 * x**2), support=(1, 2))
        >>> print(f"{Z.mean():.6f}")  # 45 / 28
        1.607143
    """
    require_float64()
    log_pdf, ends = (
        given_density.of_many("fn", fn),
        FULL if support is None else _checked_support(support),
    )
    return build(
        "from_logpdf",
        lambda reach: law_of_density(log_pdf, ends, reach, "fn"),
        [],
        options,
        is_signed=is_known_negative(ends.low),
    )
