"""Point masses."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, ArrayLike, Bool, Float

from .._jax.joining import concatenate
from .._jax.kernels import glue
from .._jax.tracing import as_array, constant, frozen, is_constant, on_host, pad_constant
from .._math.logspace import LOG_ZERO, is_log_zero, safe_log
from .._tables.support import Scalar, Spot, have_one_nudge, is_tied

# A law has room for one of these numbers of atoms, so that few programs serve all laws. Sums of
# limited claims have one at each multiple of a limit.
ROOMS = (1, 4, 32)
MAX_ATOMS = ROOMS[-1]
# A law that has to drop a larger mass of atoms is invalid.
MOST_LOST = 1e-6
# A point this close to an atom, relative to its size, differs only by the rounding of its sum.
SAME_POINT = 1e-14


class Atoms(NamedTuple):
    """Masses, the heaviest first and padded with `LOG_ZERO` at 0; and the mass of the density."""

    log_masses: Float[Array, " atoms"]
    at: Float[Array, " atoms"]
    nudge: Float[Array, " atoms"]
    log_rest: Scalar

    @property
    def spots(self) -> Spot:
        return Spot(self.at, self.nudge)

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

    def are_at(self, x: Float[Array, " n"]) -> Bool[Array, "n atoms"]:
        return is_tied(*frozen((x[:, None], self.at[None, :])), SAME_POINT)

    def log_mass_where(self, chosen: Bool[Array, "... atoms"]) -> Float[Array, "..."]:
        masses = jnp.broadcast_to(self.log_masses, chosen.shape)
        return logsumexp(jnp.where(chosen, masses, LOG_ZERO), axis=-1)

    def transform(self, s: Array) -> Array:
        """Their part of E[exp(-s X)], for a vector s."""
        masses, at = (field.astype(s.dtype)[None, :] for field in self[:2])
        return jnp.exp(masses - s[:, None] * at).sum(axis=1)

    def moved(self, spots: Spot) -> "Atoms":
        at, nudge = (jnp.where(self.present, field, 0.0) for field in spots)
        return self._replace(at=at, nudge=nudge)

    def padded(self, room: int) -> "Atoms":
        if room == self.room:
            return self
        widths = [(0, 0)] * (self.at.ndim - 1) + [(0, room - self.room)]
        at, nudge = (pad_constant(field, widths, 0.0) for field in self.spots)
        return Atoms(pad_constant(self.log_masses, widths, LOG_ZERO), at, nudge, self.log_rest)


NO_ATOMS = Atoms(constant([LOG_ZERO]), constant([0.0]), constant([0.0]), constant(0.0))
Masses = tuple[Array, Spot]


@glue(shared=True)
def _shares_at_odds(log_odds: Array) -> tuple[Float[Array, "1"], Scalar]:
    log_mass = jnp.where(is_log_zero(log_odds), LOG_ZERO, jax.nn.log_sigmoid(log_odds))
    return log_mass[None], jax.nn.log_sigmoid(-log_odds)


def atom_at_zero(log_odds: ArrayLike) -> Atoms:
    """One atom, from its odds against the rest, which keep both masses accurate."""
    log_masses, log_rest = _shares_at_odds(as_array(log_odds))
    return NO_ATOMS._replace(log_masses=log_masses, log_rest=log_rest)


@glue("room", shared=True)
def gathered(lists: Sequence[Masses], log_rest: Array, *, room: int) -> tuple[Atoms, Scalar]:
    """The heaviest atoms, with those at one point joined; and the mass that found no room."""
    log_masses, spots = jax.tree.map(lambda *all: concatenate(list(map(jnp.ravel, all))), *lists)
    still, present = frozen(spots), ~is_log_zero(log_masses)
    same = is_tied(still.at[:, None], still.at[None, :], SAME_POINT) & present[None, :]
    same &= have_one_nudge(still.column(), still)
    own = np.arange(present.size)
    leader = jnp.where(present, jnp.min(jnp.where(same, own[None, :], own[:, None]), axis=1), own)
    top = jnp.full(own.size, LOG_ZERO).at[leader].max(frozen(log_masses))
    shares = jnp.zeros(own.size).at[leader].add(jnp.exp(log_masses - top[leader]))
    joined, leads = top + safe_log(shares), ~is_log_zero(top)
    order = jnp.argsort(jnp.where(leads, -frozen(joined), jnp.inf))
    joined = jnp.where(leads, joined, LOG_ZERO)[order]
    at, nudge = (jnp.where(leads, field, 0.0)[order[:room]] for field in spots)
    kept = Atoms(joined[:room], at, nudge, log_rest).padded(room)
    return kept, frozen(jnp.sum(jnp.exp(joined[room:])))


def room_for(count: int) -> int:
    return next((room for room in ROOMS if room >= count), MAX_ATOMS)


def room_for_all(parts: Sequence[Atoms]) -> int:
    """Room for the atoms of all `parts`, which may be batches.

    Single atoms at 0 share one place, so that results keep their usual shape.
    """
    parts = [atoms for atoms in parts if not atoms.are_absent()]
    if all(atoms.room == 1 and is_constant([atoms.at], [0.0]) is not False for atoms in parts):
        return 1
    return room_for(sum(_count(atoms) for atoms in parts))


def _count(atoms: Atoms) -> int:
    """At most how many there are."""
    absent = on_host(atoms.log_masses).ravel() < LOG_ZERO / 2
    return atoms.at.size if is_constant([absent], [True]) is None else int((~absent).sum())


def room_for_pairs(x: Atoms, y: Atoms) -> int:
    """Under `jit`, a partner without atoms leaves the room as it is."""
    return max(room_for(_count(x) * _count(y)), x.room, y.room)
