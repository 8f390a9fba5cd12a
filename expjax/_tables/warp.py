"""A slight distortion of a coordinate, which takes a density along when its break points are given
other nudges. It has no derivative."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._jax.control import if_any
from .._jax.kernels import glue
from .._jax.reductions import at_maximum
from .._jax.tracing import constant, frozen, on_host
from .._math import legendre
from .chart import Located
from .finishing import as_powers
from .table import Table

# A drift fades over this length of the coordinate, since a lasting one would scale the whole piece.
_REACH = 4.0
# Stands for the distance to a knot that is not there.
_FAR = 1e6


class Warp(NamedTuple):
    """What the density has at `knots - drifts` belongs at the `knots`.

    These are in no order, and are padded with infinity. The drift is level around each, so a break
    point that moves away from its knot keeps its first two derivatives.
    """

    knots: Float[Array, " knots"]
    drifts: Float[Array, " knots"]

    @staticmethod
    def level(shape: tuple[int, ...]) -> "Warp":
        return Warp(constant(np.full(shape, np.inf)), constant(np.zeros(shape)))

    def back(self, found: Located) -> Located:
        """Where to read the density. It keeps its mass."""
        drifts, slopes = _between(self.knots, self.drifts, found.u)
        return found._replace(
            u=found.u - drifts, log_stretch=found.log_stretch + jnp.log1p(-slopes)
        )

    def moved(self, table: Table) -> Table:
        """The table that can be read as it is."""
        fields = table.edges, table.powers
        edges, powers = if_any(on_host(self.drifts) != 0, lambda: _resampled(self, table), fields)
        return table._replace(edges=edges, powers=powers)


def _between(knots: Array, values: Array, u: Array) -> tuple[Array, Array]:
    """A smooth step from the knot before each point to the next, and its slope."""
    lead = frozen(u)[..., None] - knots
    (behind, left), (ahead, right) = (
        at_maximum(jnp.where(is_on_side, -jnp.abs(lead), -np.inf).clip(min=-_FAR), values)
        for is_on_side in (lead >= 0, lead < 0)
    )

    def blend(step: Array) -> Array:
        t = (behind - step) / (behind + ahead)
        share = t**3 * (10 - 15 * t + 6 * t * t)
        near = [jnp.exp(-((way / _REACH) ** 4)) for way in (behind - step, ahead + step)]
        return left * (1 - share) * near[0] + right * share * near[1]

    return jax.jvp(blend, (u - frozen(u),), (jnp.ones_like(u),))


@glue(shared=True)
def _resampled(warp: Warp, table: Table) -> tuple[Array, Array]:
    edges = table.edges + _between(warp.knots - warp.drifts, warp.drifts, table.edges)[0]
    nodes, panels = legendre.nodes_between(edges[:-1], edges[1:]), np.arange(len(table.powers))
    drifts, slopes = _between(warp.knots, warp.drifts, nodes)
    is_used = (panels < table.count)[:, None]
    values = table.on_panel(jnp.minimum(panels, table.count - 1)[:, None], nodes - drifts)
    change = jnp.where(is_used, values + jnp.log1p(-slopes) - table.samples()[1], 0.0)
    return edges, table.powers + as_powers(change)
