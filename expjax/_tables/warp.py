"""A slight distortion of a coordinate, which takes a density along when its break points are given
other nudges. It has no derivative."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._jax.kernels import glue
from .._jax.reductions import at_maximum
from .._jax.tracing import constant, frozen
from .chart import Located
from .table import Table

# Further than any coordinate, so that the drift stays level beyond the outermost knots.
_FAR = 1e30


class Warp(NamedTuple):
    """What the density has at `knots - drifts` belongs at the `knots`, with straight lines between.

    The knots are in no order, and are padded with infinity.
    """

    knots: Float[Array, " knots"]
    drifts: Float[Array, " knots"]

    @staticmethod
    def level(shape: tuple[int, ...]) -> "Warp":
        return Warp(constant(np.full(shape, np.inf)), constant(np.zeros(shape)))

    def back(self, found: Located) -> Located:
        """Where to read the density. It keeps its mass."""
        drifts, slopes = _between(self.knots, self.drifts, frozen(found.u))
        return found._replace(
            u=found.u - drifts, log_stretch=found.log_stretch + jnp.log1p(-slopes)
        )

    @glue(shared=True)
    def moved(self, table: Table) -> Table:
        """The table that can be read as it is."""
        knots, edges = self.knots - self.drifts, frozen(table.edges)
        slopes = _between(knots, self.drifts, (edges[1:] + edges[:-1]) / 2)[1]
        return table._replace(
            edges=table.edges + _between(knots, self.drifts, edges)[0],
            powers=table.powers.at[:, 0].add(-jnp.log1p(slopes)),
        )


def _between(knots: Array, values: Array, u: Array) -> tuple[Array, Array]:
    """The line through the knots on either side of each point, and its slope."""
    lead = u[..., None] - knots
    (behind, left), (ahead, right) = (
        at_maximum(jnp.where(is_on_side, -jnp.abs(lead), -np.inf).clip(min=-_FAR), values)
        for is_on_side in (lead >= 0, lead < 0)
    )
    length = behind + ahead
    return (left * ahead + right * behind) / length, (left - right) / length
