"""Point masses."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp
from jaxtyping import Array, ArrayLike, Bool, Float

from .._jax.kernels import glue
from .._jax.tracing import as_array, constant, frozen, is_constant, on_host
from .._math.logspace import LOG_ZERO, is_log_zero
from .._tables.support import Scalar

# A law holds this many atoms at most. Sums of limited claims have one at each multiple of a limit.
MAX_ATOMS = 32
# A law that has to drop a larger mass of atoms is invalid.
MOST_LOST = 1e-6
# Points this close, relative to their size, differ only by the rounding of their sums.
SAME_POINT = 1e-13


class Atoms(NamedTuple):
    """Masses at distinct points, padded with `LOG_ZERO` at 0, and the mass of the density."""

    log_masses: Float[Array, " atoms"]
    at: Float[Array, " atoms"]
    log_rest: Scalar

    @property
    def room(self) -> int:
        return self.at.shape[-1]

    @property
    def present(self) -> Bool[Array, " atoms"]:
        return ~is_log_zero(on_host(self.log_masses))

    @property
    def exist(self) -> Bool[Array, ""]:
        return self.present.any(axis=-1)

    @property
    def at_zero(self) -> Bool[Array, ""]:
        return (self.present & (on_host(self.at) == 0)).any(axis=-1)

    def are_absent(self) -> bool:
        return bool(is_constant([self.log_masses], [LOG_ZERO]))

    def log_mass_where(self, chosen: Bool[Array, "... atoms"]) -> Float[Array, "..."]:
        masses = jnp.broadcast_to(self.log_masses, chosen.shape)
        return logsumexp(jnp.where(chosen, masses, LOG_ZERO), axis=-1)

    def transform(self, s: Array) -> Array:
        """Their part of E[exp(-s X)], for a vector s."""
        masses, at = (field.astype(s.dtype)[None, :] for field in self[:2])
        return jnp.exp(masses - s[:, None] * at).sum(axis=1)

    def padded(self, room: int) -> "Atoms":
        if room == self.room:
            return self
        widths = [(0, 0)] * (self.at.ndim - 1) + [(0, room - self.room)]
        masses = jnp.pad(self.log_masses, widths, constant_values=LOG_ZERO)
        return Atoms(masses, jnp.pad(self.at, widths), self.log_rest)


NO_ATOMS = Atoms(constant([LOG_ZERO]), constant([0.0]), constant(0.0))


@glue(shared=True)
def _shares_at_odds(log_odds: Array) -> tuple[Float[Array, "1"], Scalar]:
    log_mass = jnp.where(is_log_zero(log_odds), LOG_ZERO, jax.nn.log_sigmoid(log_odds))
    return log_mass[None], jax.nn.log_sigmoid(-log_odds)


def atom_at_zero(log_odds: ArrayLike) -> Atoms:
    """One atom, from its odds against the rest, which keep both masses accurate."""
    log_masses, log_rest = _shares_at_odds(as_array(log_odds))
    return Atoms(log_masses, NO_ATOMS.at, log_rest)


@glue("room")
def gathered(log_masses: Array, at: Array, log_rest: Array, room: int) -> tuple[Atoms, Scalar]:
    """The heaviest atoms, with those at one point joined; and the mass that found no room."""
    log_masses, at = jnp.ravel(log_masses), jnp.ravel(at)
    points, present = frozen(at), ~is_log_zero(log_masses)
    same = jnp.abs(points[:, None] - points[None, :]) <= SAME_POINT * jnp.abs(points[:, None])
    same &= present[None, :]
    parts = jnp.where(same, log_masses[None, :], LOG_ZERO)
    joined = logsumexp(parts, axis=1)
    leads = present & ~jnp.any(jnp.tril(same, -1), axis=1)
    # A joined atom moves as its parts do on average.
    at = points + jax.nn.softmax(parts, axis=1) @ (at - points)
    order = jnp.argsort(jnp.where(leads, -frozen(joined), jnp.inf))
    joined, at = jnp.where(leads, joined, LOG_ZERO)[order], jnp.where(leads, at, 0.0)[order]
    kept = Atoms(joined[:room], at[:room], log_rest).padded(room)
    return kept, frozen(jnp.sum(jnp.exp(joined[room:])))


def room_for_all(parts: Sequence[Atoms]) -> int:
    """Room for the atoms of all `parts`, which may be batches.

    Single atoms that may lie together get one place, so that results keep their usual shape.
    """
    parts = [atoms for atoms in parts if not atoms.are_absent()]
    places = [on_host(atoms.at) for atoms in parts]
    apart = any(is_constant([place - places[0].ravel()[0]], [0.0]) is False for place in places)
    if apart or any(atoms.room > 1 for atoms in parts):
        return min(sum(atoms.at.size for atoms in parts), MAX_ATOMS)
    return 1
