"""Any non-negative distribution as a plain sum of exponentials."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int

from .._calculus.probabilities import Frame, probability, quantile
from .._expsums.survival import Modes, fit_survival, modes_of
from .._expsums.target import Request, Target, survey
from .._jax.joining import concatenate
from .._jax.kernels import glue
from .._jax.tracing import constant, frozen
from .._math.logspace import LOG_ZERO, larger
from .._tables.chart import AnyChart
from .._tables.table import Table
from .._tables.tails import Extended
from .core import Core

# A mean may rest on a heavy tail beyond the table, which is followed for this much more of log x.
_BEYOND = np.arange(1.0, 129.0)
# Spare exponents span these quantiles. A lower one would make a system needlessly stiff.
LADDER_ENDS = constant([1e-7, 0.999])


class Fitted(NamedTuple):
    """`error` bounds that of the survival function up to `reach`, where it is negligible."""

    modes: Modes
    count: Int[Array, ""]  # type: ignore[assignment]
    num_terms: Int[Array, ""]
    error: Float[Array, ""]
    reach: Float[Array, ""]


def _log_tail(frame: Frame, whole: Extended, u: Array) -> Array:
    return u + larger(probability(frame, whole, jnp.exp(u), above=True, log=True)[0], LOG_ZERO)


@glue()
def _target(
    function: Partial, table: Table, chart: AnyChart, tol: Array, knee: Array | None
) -> Target:
    probes = chart.log_point(table.samples()[0].ravel())
    probes = concatenate([probes[0] - _BEYOND[15::-1], probes, probes[-1] + _BEYOND])
    one, yes, everywhere = jnp.ones(()), jnp.array(True), jnp.array([-np.inf, np.inf])
    return survey(Request(function, probes, one, tol, one, everywhere, yes, ~yes, knee))


def fitted_modes(
    one: Core, tol: Array, most: int, spare: int = 0, mean: Array | None = None
) -> Fitted:
    """At most `most` terms, and `spare` more for a derivative. With a `mean`, the fit keeps it."""
    frame, whole = one._frame(), one._extended()
    knee = None if mean is None else jnp.log(frozen(mean))
    function = Partial(_log_tail, frame, whole)
    target = _target(*frozen((function, whole.table, frame.chart, tol, knee)))
    terms, error = fit_survival(target, constant(most, int))
    ladder = jnp.log(
        quantile(frame._replace(atoms=None), frozen(whole), LADDER_ENDS, above=False)[0]
    )
    modes = modes_of(
        function, target, terms, frozen(ladder), constant(most + spare, int), slots=most + spare
    )
    return Fitted(modes, terms.count, terms.num_terms, error, jnp.exp(target.span[1]))
