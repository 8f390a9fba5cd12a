"""Weighted parts of a density that live on different supports."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._math.logspace import LOG_ZERO, is_log_zero
from .._tables.panels import LogFunction
from .._tables.support import Scalar, Support
from .outline import JUMPS, Kinks, Outline, hull, sharpest_kinks


class Piece(NamedTuple):
    log_weight: Scalar
    outline: Outline
    edge_orders: Float[Array, "2"] = JUMPS

    @property
    def present(self) -> Bool[Array, ""]:
        return ~is_log_zero(self.log_weight)

    def log_density(self, own: LogFunction, whole: Support, w: Array) -> Array:
        """Its weighted share at the coordinate `w` of `whole`, from `own` in its coordinate."""
        v, log_jacobian, inside = whole.translate(w, self.outline.support)
        return jnp.where(inside & self.present, own(v) + log_jacobian + self.log_weight, LOG_ZERO)

    def seeds(self, own: Float[Array, " n"], whole: Support, otherwise: Array) -> Array:
        w, _, inside = self.outline.support.translate(own, whole)
        return jnp.where(inside & self.present, w, otherwise)


def join(pieces: Sequence[Piece]) -> tuple[Support, Kinks]:
    """The support of the whole, and its kinks: those of the pieces, and their edges."""
    support = hull([p.outline.support for p in pieces], [p.present for p in pieces])
    corners = [(p.outline.corners(p.edge_orders), p.present) for p in pieces]
    kinks = [Kinks(jnp.where(present, c.at, 0.0), c.order) for c, present in corners]
    return support, sharpest_kinks(kinks, support)
