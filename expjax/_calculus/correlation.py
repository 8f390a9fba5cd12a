"""The normal scores of a law, and what a Gaussian copula does to atoms and tails."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from .._jax.joining import stack
from .._jax.kernels import kernel
from .._jax.tracing import constant, frozen
from .._math import legendre
from .._math.logspace import LOG_ZERO
from .._tables.chart import Places
from .._tables.copula import Copula, Scores, log_joint_chance, score
from .._tables.finishing import APRON_DROP, ERROR_PER_ROUGHNESS, SINGULAR_WIDTH
from .._tables.support import Scalar
from .._tables.table import Table
from .outline import ABOVE, AT_ZERO, BELOW, INDEX_DECIMALS, Outline, TailKinds
from .sides import log_sides

# Directions in the plane of the two scores. The growth of a product peaks smoothly among them.
_ANGLES = np.linspace(0, 2 * np.pi, 2**14, endpoint=False)


def score_between(sides: tuple[Array, Array], table: Table) -> Array:
    # The mass beyond the table keeps the score smooth up to its ends.
    return score(*(jnp.logaddexp(side, table.depth - APRON_DROP) for side in sides))


def score_at(outline: Outline, table: Table, places: Places, ties_below: bool = True) -> Array:
    return score_between(log_sides(outline, table, places, ties_below), table)


def ranges_of(outline: Outline, table: Table, places: Places) -> Float[Array, "n 2"]:
    """The scores just below some places and just above them."""
    return stack([score_at(outline, table, places, ties) for ties in (False, True)], axis=1)


def _same(places: Places) -> Places:
    return places


_SAME = Partial(_same)


@kernel(shared=True)
def scores_of(
    source: tuple[Outline, Table], image: tuple[Outline, Table], back: Partial = _SAME
) -> tuple[Scores, Scalar]:
    """The scores of `source` on the panels and the atoms of its `image`, and their error.

    `back` takes the places of the image to those of the source.
    """
    (outline, table), (nodes, values) = image, image[1].samples()
    scores = score_at(*source, back(outline.chart.places(nodes.ravel()))).reshape(nodes.shape)
    series, widths = scores @ legendre.TO_LEGENDRE, jnp.diff(table.edges)
    heights = jnp.where(widths > SINGULAR_WIDTH, jnp.exp(values.max(axis=1) - values.max()), 0.0)
    # The panels were not cut to suit the scores, so their series have not yet reached rounding.
    # They are continued at their last rate to the first omitted pair of terms.
    last, before = legendre.roughness(series), legendre.roughness(series[:, :-2])
    omitted = last * jnp.where(before > last, last / before, 1.0)
    error = ERROR_PER_ROUGHNESS * jnp.max(omitted * heights)
    ranges = ranges_of(*source, back(Places.on(outline.atoms.spots)))
    return Scores(legendre.power_series(series), ranges), frozen(error)


def joint_masses(copula: Copula, present: Array) -> Float[Array, "atoms atoms"]:
    """The log masses of the pairs of atoms that are `present`."""
    with_all = jax.vmap(log_joint_chance, (None, None, 0))
    first, second = (own.ranges for own in copula.scores)
    masses = jax.lax.map(lambda own: with_all(copula.correlation, own, second), first)
    return jnp.where(present, masses, LOG_ZERO)


def _growth(outline: Outline, s: Array, power: float) -> tuple[Array, Array]:
    """log |X| ** power over half its squared score, far out; and the sign of X there."""
    indices, low, high = outline.indices, outline.lowest(), outline.highest()
    ends = jnp.where(s > 0, high, low)
    rate = jnp.where(s > 0, 1 / indices[ABOVE], 1 / indices[BELOW])
    rate = jnp.where(ends == 0, -1 / indices[AT_ZERO], rate)
    return power * rate * s**2, jnp.where(ends == 0, jnp.sign(low + high), jnp.sign(ends))


def tails_of_correlated_product(
    independent: TailKinds, x: Outline, y: Outline, correlation: Array, power: float
) -> TailKinds:
    """Those of X * Y ** power. Tails that fall as powers are large deviations of the scores."""
    s = constant(np.cos(_ANGLES))
    t = correlation * s + jnp.sqrt(1 - correlation**2) * np.sin(_ANGLES)
    (a, first), (b, second) = _growth(x, s, 1.0), _growth(y, t, power)
    rates = [-(a + b), *(jnp.where(first * second == sign, a + b, 0.0) for sign in (1, -1))]
    indices = jnp.round(1 / jnp.maximum(stack(rates).max(axis=1), 0.0), INDEX_DECIMALS - 1)
    # A factor that passes through 0 does so at an ordinary score, as if it were independent.
    crosses = [(own.lowest() < 0) & (own.highest() > 0) for own in (x, y)]
    at_zero = jnp.where(crosses[0], x.indices[AT_ZERO], np.inf)
    passing = jnp.where(crosses[1], y.indices[AT_ZERO], np.inf)
    if power > 0:
        passing = stack([jnp.minimum(at_zero, passing), np.inf, np.inf])
    else:
        passing = stack([at_zero, passing, passing])
    indices = jnp.minimum(indices, passing)
    return stack([indices, jnp.where(indices < np.inf, 0.0, independent[1])])
