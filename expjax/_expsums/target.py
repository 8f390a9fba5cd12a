"""What an exponential sum is asked to match, and in which measure."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float

from .._jax.joining import append, stack
from .._jax.reductions import maxima

# The fit aims this far under `tol`, since errors of neighbouring windows add up.
SAFETY = 0.2
# The samples are good to about this, relative to the peak; aiming lower fits their noise.
NOISE = 2e-14


class Request(NamedTuple):
    """A positive function g of u = log x, and the tolerance for its sum.

    With `tilt` 0 the error of g is held against its peak. With `tilt` 1 the error of g / x is
    held against 1, for u within `bounds`. Beyond a `knee`, errors count in proportion to x, which
    keeps the mean of a heavy tail.
    """

    log_function: Partial
    probes: Float[Array, " probes"]
    power_at_zero: Float[Array, ""]
    tol: Float[Array, ""]
    tilt: Float[Array, ""]
    bounds: Float[Array, "2"]
    smooth: Bool[Array, ""]
    has_corner: Bool[Array, ""]
    knee: Float[Array, ""] | None = None


def emphasised(values: Array, knee: Array | None, u: Array, power: float = 1.0) -> Array:
    """`values` times the weight that errors have at u, to the given power."""
    return values if knee is None else values * jnp.exp(power * jnp.logaddexp(0.0, u - knee))


class Target(NamedTuple):
    """The weighted function at unit size. It exceeds `accuracy` only within `span`."""

    request: Request
    log_scale: Float[Array, ""]
    unit: Float[Array, ""]
    accuracy: Float[Array, ""]
    span: Float[Array, "2"]
    alpha: Float[Array, ""]
    sharpness: Float[Array, ""]
    sharpest: Float[Array, ""]

    def values(self, u: Array) -> Array:
        return jnp.exp(self.request.log_function(u) - self.request.tilt * u - self.log_scale)


# Terms are wider than the peak they build, but below 2 their left flanks need cancelling.
LEAST_ALPHA = 2.0
# The true power at zero makes the left tail free, which pays unless it is this much larger.
TRUE_POWER_RANGE = 2.5


def survey(request: Request) -> Target:
    """Measure the function at the probes, which must be in order and resolve it."""
    u = request.probes
    start = jnp.where(jnp.isfinite(request.bounds[0]), request.bounds[0], u[0])
    u = append(start, u)
    log_g = request.log_function(u)
    weighted = jnp.where(u >= start, log_g - request.tilt * u, -jnp.inf)
    log_scale, peak = maxima(weighted, log_g)
    unit = jnp.exp(request.tilt * log_scale)
    accuracy = jnp.clip(SAFETY * request.tol / unit, NOISE, 1e-3)

    def extent(inside: Array) -> Array:
        left, right = maxima(*(jnp.where(inside, sign * u, -jnp.inf) for sign in (-1, 1)))
        return stack([-left, right])

    matters = weighted - log_scale > jnp.log(emphasised(accuracy, request.knee, u, -1))
    half_width = jnp.diff(extent(log_g > peak - 0.5))[0] / 2
    natural = jnp.maximum(LEAST_ALPHA, 0.5 / jnp.maximum(half_width, 1e-8) ** 2)
    power = request.power_at_zero
    alpha = jnp.where(power <= TRUE_POWER_RANGE * natural, power, natural)

    steps = jnp.diff(u[1:])
    slopes = jnp.diff(log_g[1:]) / steps
    curvature = jnp.abs(jnp.diff(slopes)) * 2 / (steps[1:] + steps[:-1])
    curvature = jnp.where(matters[2:-1] & jnp.isfinite(curvature), curvature, 0.0)
    # Damped by the height, the curvature is largest on the flank of a spike, not at its foot.
    sharpest = u[2:-1][jnp.argmax(curvature * jnp.exp((log_g[2:-1] - peak) / 4))]
    span = extent(matters)
    return Target(request, log_scale, unit, accuracy, span, alpha, curvature.max(), sharpest)
