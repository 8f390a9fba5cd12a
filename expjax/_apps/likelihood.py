"""Observations, their checks, and their log-likelihood under a distribution."""

from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._calculus.probabilities import Covered
from .._checks import NON_NEGATIVE, REAL, Domain, Numbers, as_numbers, require
from .._distributions.base import Distribution
from .._distributions.core import Core, answers
from .._jax.batching import common_shape, each, spread
from .._jax.joining import stack
from .._jax.kernels import glue, padded_flat
from .._jax.tracing import constant, on_host, where_constant
from .._math.logspace import LOG_ZERO, is_log_zero, larger, log_difference

LOWER_END = Domain("finite, or -inf under an upper", lambda x: x < np.inf)


class Observations(NamedTuple):
    """Each lies between `lower` and `upper`; without `upper`, all are exact.

    With `seen_between`, each could only have been seen above the first bound and up to the second.
    """

    lower: Float[Array, "*shape"]
    upper: Float[Array, "*shape"] | None
    weights: Float[Array, "*shape"]
    seen_between: tuple[Float[Array, "*shape"], Float[Array, "*shape"]] | None = None

    @property
    def exact(self) -> Bool[Array, "*shape"]:
        return self.lower == (self.lower if self.upper is None else self.upper)

    @property
    def valid(self) -> Bool[Array, ""]:
        good = (
            REAL.contains(self.lower) | ((self.lower < 0) & ~self.exact)
        ) & NON_NEGATIVE.contains(self.weights)
        return (good & self.are_ordered & self.can_be_seen).all()

    @property
    def are_ordered(self) -> Bool[Array, "*shape"]:
        return self.lower <= (self.lower if self.upper is None else self.upper)

    @property
    def can_be_seen(self) -> Bool[Array, "*shape"]:
        if self.seen_between is None:
            return constant(True, bool)
        (low, high), upper = self.seen_between, self.lower if self.upper is None else self.upper
        # A density does not mind a point on the lower bound, as rounded data have them.
        inside = where_constant(
            self.exact, (upper >= low) & (self.lower <= high), (upper > low) & (self.lower < high)
        )
        return (inside & (low < high)) | (self.weights == 0)

    def padded(self) -> "Observations":
        """Flat and at one of few lengths, so that new data compile nothing."""
        padded = jax.tree.map(padded_flat, self)
        return padded._replace(
            weights=padded.weights * (np.arange(padded.weights.size) < self.weights.size)
        )

    def log_likelihoods(self, law: Distribution) -> Covered:
        if common_shape(law.batch_shape, self.lower.shape) != self.lower.shape:
            raise ValueError(
                f"The model has the batch shape {law.batch_shape}, which must broadcast to the "
                f"shape of data, {self.lower.shape}. To fit several data sets, use vmap."
            )
        # A zero that is not on an atom is censored, has no weight or has been refused.
        value, covered = answers(lambda one, x: one._log_prob(x, off_zero=True), law, self.lower)
        low, high = self.seen_between or (-np.inf, np.inf)
        if self.upper is not None:
            # An interval from 0 takes in the atom, which however does not exceed 0.
            below_zero = jnp.where(
                each(lambda one: one._for_any_sign()._can_be_negative(), law),
                -np.finfo(float).tiny,
                -1.0,
            )
            start = jnp.maximum(
                jnp.where((self.lower == 0) & (self.upper < np.inf), below_zero, self.lower), low
            )
            between = _log_between(law, start, jnp.minimum(self.upper, high))
            value, covered = (
                jnp.where(self.exact, *pair) for pair in zip((value, covered), between, strict=True)
            )
        if self.seen_between is not None:
            log_seen, has_digits = _log_between(law, *self.seen_between)
            on_atom = answers(is_on_atom, law, self.lower)[0] > 0
            value = jnp.where(
                self.exact & on_atom & (self.lower == low), -jnp.inf, value - log_seen
            )
            covered &= has_digits
        return _where_counted(self.weights, value, covered)


@glue(shared=True)
def _where_counted(weights: Array, value: Array, covered: Array) -> Covered:
    return jnp.where(weights > 0, value, 0.0), covered | (weights == 0)


def _log_between(law: Distribution, lower: Array, upper: Array) -> Covered:
    """log P(lower < X <= upper), from the thinner tail."""
    ends = stack([lower, upper])
    (below, has_below), (above, has_above) = (
        answers(partial(_log_side, above=side), law, ends) for side in (False, True)
    )
    from_below = below[1] < above[0]
    value = jnp.where(
        from_below, log_difference(below[1], below[0]), log_difference(above[0], above[1])
    )
    return jnp.where(is_log_zero(value), -jnp.inf, value), jnp.where(
        from_below, has_below[1], has_above[0]
    )


def is_on_atom(one: Core, x: Array) -> Covered:
    log_mass = one._log_mass_at(x)
    on_atom = jnp.zeros(x.shape) if log_mass is None else (~is_log_zero(log_mass)).astype(float)
    return on_atom, jnp.ones(x.shape, bool)


def _log_side(one: Core, x: Array, above: bool) -> Covered:
    value, covered = one._probability(x, above=above, log=True)
    return larger(value, LOG_ZERO), covered


def _unmasked(*columns: Any) -> tuple[list, Any]:
    """The columns with an observation that is not masked in place of each that is, and the mask."""
    masks = [np.ma.getmaskarray(column) for column in columns if np.ma.is_masked(column)]
    if not masks:
        return list(columns), False
    mask = np.broadcast_to(reduce(np.logical_or, masks), np.shape(columns[0]))
    require(not mask.all(), "data must hold at least one value that is not masked")

    def filled(column: Any) -> Any:
        if np.shape(column) != mask.shape:
            return column
        values = np.ma.getdata(column)
        return np.where(mask, values[~mask][0], values)

    return list(map(filled, columns)), mask


def observations(
    data: Numbers,
    weights: Numbers | None,
    censored: Numbers | None,
    upper: Numbers | None,
    truncated: Any,
) -> Observations:
    is_pair = isinstance(truncated, tuple | list) and len(truncated) == 2
    require(
        truncated is None or is_pair, f"truncated must be a pair (low, high), got {truncated!r:.80}"
    )
    (data, weights, censored, upper, *bounds), masked = _unmasked(
        data, weights, censored, upper, *(truncated or ())
    )
    lower = (REAL if upper is None else LOWER_END).checked("data", data)
    require(lower.size > 0, "data must hold at least one value")

    def matching(name: str, array: Array) -> Array:
        require(
            array.shape in ((), lower.shape),
            f"{name} must have the shape of data, {lower.shape}, got {array.shape}",
        )
        return spread(array, lower.shape)

    counts = matching(
        "weights", NON_NEGATIVE.checked("weights", 1.0 if weights is None else weights)
    )
    counts = where_constant(masked, 0.0, counts)
    require(counts.sum() > 0, "weights must not all be zero")
    ends = None if upper is None else matching("upper", as_numbers("upper", upper))
    if censored is not None:
        flags = matching("censored", as_numbers("censored", censored))
        require((flags == 0) | (flags == 1), "censored must be True or False", flags, censored)
        ends = where_constant(flags == 1, np.inf, lower if ends is None else ends)
    if ends is not None:
        require((ends >= lower) & (ends > -np.inf), "upper must be at least data", ends, data)
    if truncated is None:
        return Observations(lower, ends, counts)
    low, high = (
        matching("truncated", as_numbers("truncated", default if bound is None else bound))
        for bound, default in zip(bounds, (-np.inf, np.inf), strict=True)
    )
    seen = Observations(lower, ends, counts, (low, high))
    require(on_host(low) < on_host(high), "truncated must have low < high", high, data)
    require(seen.can_be_seen, "data must lie within the bounds of truncated", lower, data)
    return seen
