"""Truncation and limits."""

from functools import partial
from typing import Any, Unpack

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .._calculus import truncation
from .._calculus.law import Law
from .._calculus.outline import Outline
from .._calculus.probabilities import Covered
from .._calculus.sides import log_sides_by
from .._checks import Domain, require
from .._distributions.base import Distribution
from .._distributions.core import Core
from .._jax.batching import common_shape
from .._jax.joining import stack
from .._jax.kernels import glue
from .._jax.tracing import is_constant, on_host, where_constant
from .._math.logspace import LOG_ZERO, is_log_zero, larger
from .._tables.chart import Places
from .._tables.cumulative import log_tail
from .._tables.recipes import Reach
from .._tables.support import Spot, finite_part
from .._tables.tails import Readable
from .options import Options, build, require_distributions

BOUND = Domain("a number, not NaN", lambda x: x == x)
EMPTY_RANGE = (
    "The range is empty: X has no density between low and high. If X is a result and the range "
    "lies far out in its tail, give its operations a smaller tail="
)
# The nudges of the two bounds.
_SHARES = 0.6601, 1.6180


def _bounds(low: ArrayLike | None, high: ArrayLike | None) -> list[Array]:
    ends = [
        BOUND.checked("low", -np.inf if low is None else low),
        BOUND.checked("high", np.inf if high is None else high),
    ]
    common_shape(*(end.shape for end in ends))
    require(
        on_host(ends[0]) < on_host(ends[1]), "The range is empty: high must be above low", ends[1]
    )
    return ends


@glue(shared=True)
def _beyond(outline: Outline, bounds: Spot, whole: Readable) -> Covered:
    """The log masses up to the lower bound, and above the upper one."""
    places, is_bound = (
        Places.on(bounds._replace(at=finite_part(bounds.at))),
        jnp.isfinite(bounds.at),
    )
    u, _, inside, _ = found = outline.locate(places)
    below, above = log_sides_by(partial(log_tail, whole), outline, places, found)
    masses = jnp.where(is_bound, larger(stack([below[0], above[1]]), LOG_ZERO), LOG_ZERO)
    return masses, ~(is_bound & inside) | ((u >= whole.start[0]) & (u <= whole.start[1]))


def _limited(moves_mass: bool, empty: str, reach: Reach, one: Core, *ends: Array) -> Law:
    one = one._for_any_sign()
    low, high = map(one._nudged, ends, _SHARES)
    bounds = Spot(*map(_both, low, high))

    def beyond(outline: Outline, bounds: Spot) -> Array:
        return one._read_masses(partial(_beyond, outline, bounds), bounds)[0]

    law, log_mass = truncation.within(one._whole(), bounds, reach, beyond if moves_mass else None)
    has_density = ~is_log_zero(on_host(log_mass) + on_host(law.outline.atoms.log_rest))
    require(has_density | ~one._valid(), empty)
    return law.spoiled_unless(one._valid() & has_density)


def _both(low: Array, high: Array) -> Array:
    return where_constant(np.array([True, False]), low, high)


def limited(
    name: str, X: Distribution, low: Any, high: Any, options: Options, empty: str = EMPTY_RANGE
) -> Any:
    require_distributions(X=X)
    bounds = _bounds(low, high)
    is_signed = X._is_signed() and not is_constant([on_host(bounds[0]) >= 0], [True])
    make = partial(_limited, name != "truncate", empty)
    return build(name, make, [X], options, scalars=bounds, is_signed=is_signed)


def truncate(
    X: Distribution,
    low: ArrayLike | None = None,
    high: ArrayLike | None = None,
    **options: Unpack[Options],
) -> Any:
    """`X` given that `low < X <= high`, with the options of `approximate`.

    A family can be cut however far out in its tail, and a result as far as its table goes.
    `low=0` removes an atom at zero. A range without density raises a `ValueError`.

    Example:
        >>> print(f"{ej.truncate(ej.Exponential(1), low=300).mean():.6f}")
        301.000000
    """
    return limited("truncate", X, low, high, options)


def clip(
    X: Distribution,
    low: ArrayLike | None = None,
    high: ArrayLike | None = None,
    **options: Unpack[Options],
) -> Any:
    """`min(max(X, low), high)`, which has atoms on the bounds, with the options of `approximate`.

    What a layer of insurance pays is `clip(X, d, d + limit) - d`. `X` must have some density
    between the bounds.

    Example:
        >>> layer = ej.clip(ej.Exponential(1), 1, 3) - 1
        >>> print(f"{layer.cdf(0):.6f} {layer.mean():.6f}")  # 1 - 1/e and 1/e - 1/e**3
        0.632121 0.318092
    """
    return limited("clip", X, low, high, options)
