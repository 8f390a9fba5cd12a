"""A Gaussian copula, which ties two variables by the correlation of their normal scores.

The score of a value is the normal quantile of its cdf. An atom covers a whole range of scores.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp, ndtri
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int

from .._jax.indexing import entry, rows_at
from .._jax.joining import concatenate
from .._jax.polynomials import values_at
from .._jax.tracing import frozen
from .._math import legendre
from .._math.logspace import clamp, log_difference, safe_log
from .._math.normal import log_normal_cdf
from .table import Table

# The normal quantile of exp(this) is the lowest that float64 can give.
LEAST_LOG = -700.0
# A copula this weak needs no stretch cut in two.
_WEAK = 0.1
# The scores of an atom are integrated in so many panels, which resolve a correlation of 0.999.
_PANELS = np.linspace(0.0, 1.0, 257)


@jax.custom_jvp
def _lower_score(log_p: Array) -> Array:
    return ndtri(jnp.exp(log_p))


_lower_score.defjvps(lambda tangent, s, log_p: tangent * jnp.exp(log_p - _log_normal(s)))


def _log_normal(s: Array) -> Array:
    return -(s * s + np.log(2 * np.pi)) / 2


def score(below: Array, above: Array) -> Array:
    """From the log masses on both sides of a point."""
    is_low = below < above
    thin = _lower_score(clamp(jnp.where(is_low, below, above), LEAST_LOG, 0.0))
    return jnp.where(is_low, thin, -thin)


def log_chance(correlation: Array, s: Array, low: Array, high: Array) -> Array:
    """That one score lies between `low` and `high`, given that the other is s."""
    a, b = ((bound - correlation * s) / jnp.sqrt(1 - correlation**2) for bound in (low, high))
    is_upper = a + b > 0
    return log_difference(
        *(log_normal_cdf(jnp.where(is_upper, -p, q)) for p, q in ((a, b), (b, a)))
    )


def log_joint_chance(correlation: Array, own: Float[Array, "2"], other: Float[Array, "2"]) -> Array:
    """That both scores lie between their bounds."""
    width, edges = own[1] - own[0], own[0] + (own[1] - own[0]) * _PANELS
    s = legendre.nodes_between(edges[:-1], edges[1:])
    terms = _log_normal(s) + log_chance(correlation, s, *other) + np.log(legendre.WEIGHTS / 2)
    return logsumexp(terms) + safe_log(width / (_PANELS.size - 1))


class Scores(NamedTuple):
    """Those of one variable: a polynomial on each panel of its table, and a range for each atom."""

    powers: Float[Array, "panels order"]
    ranges: Float[Array, "atoms 2"]


def _log_density(correlation: Array, powers: Array, _: Array, panels: Array, local: Array) -> Array:
    s, t = values_at(rows_at(powers, panels), local)
    spare = 1 - correlation**2
    return (t * t - (t - correlation * s) ** 2 / spare - jnp.log(spare)) / 2


class Copula(NamedTuple):
    correlation: Float[Array, ""]
    scores: tuple[Scores, Scores]

    def parts(self) -> Int[Array, ""]:
        """Into how many parts a stretch is cut, so that each resolves the ridge of the density."""
        return jnp.ceil((1 - jnp.abs(frozen(self.correlation))) ** -0.5 - _WEAK).astype(int)

    def log_weight(self) -> Partial:
        """The copula's log-density, for `convolve_pieces`."""
        return Partial(_log_density, self.correlation, concatenate([s.powers for s in self.scores]))

    def log_tilt(self, side: Array, table: Table, u: Array, atom: Array) -> Array:
        """How much likelier an atom of the other variable is, given that this one lies at u."""
        first, second = self.scores
        s = table._replace(powers=jnp.where(side, second.powers, first.powers)).inner(u)
        low, high = jnp.where(side, entry(first.ranges, atom), entry(second.ranges, atom))
        alone = log_chance(jnp.zeros(()), jnp.zeros(()), low, high)
        return log_chance(self.correlation, s, low, high) - jnp.maximum(alone, LEAST_LOG)
