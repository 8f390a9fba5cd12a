"""The mass of a law on either side of some places, for operations that need its cdf."""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike

from .._math.logspace import LOG_ZERO, log_complement
from .._tables.chart import Located, Places
from .._tables.cumulative import tabulated_tail
from .._tables.table import Table
from .outline import Outline
from .sketch import log_density_in


def log_sides_by(
    tail_at: Callable[[Array], tuple],
    outline: Outline,
    places: Places,
    found: Located,
    ties_below: ArrayLike = True,
) -> tuple[Array, Array]:
    """The log masses below and above. `tail_at` gives the thinner side of the density."""
    (u, _, inside, _), atoms = found, outline.atoms
    tail, upper, *_ = tail_at(u)
    upper = jnp.where(inside, upper, outline.chart.places(u).sign < 0)
    tail = jnp.where(inside, tail, LOG_ZERO)
    thin, thick = (side + atoms.log_rest for side in (tail, log_complement(tail)))
    lead = places.column().minus(atoms.spots)
    is_below = (lead > 0) | ((lead == 0) & ties_below)
    return (
        jnp.logaddexp(jnp.where(upper, thick, thin), atoms.log_mass_where(is_below)),
        jnp.logaddexp(jnp.where(upper, thin, thick), atoms.log_mass_where(~is_below)),
    )


def log_sides(
    outline: Outline, table: Table, places: Places, ties_below: ArrayLike = True
) -> tuple[Array, Array]:
    found = outline.locate(places)
    return log_sides_by(partial(tabulated_tail, table), outline, places, found, ties_below)


def log_density_and_sides(
    outline: Outline, table: Table, places: Places
) -> tuple[Array, tuple[Array, Array]]:
    """The density has its share of the whole mass."""
    found = outline.locate(places)
    density = log_density_in(found, Partial(Table.log_density, table)) + outline.atoms.log_rest
    return density, log_sides_by(partial(tabulated_tail, table), outline, places, found)
