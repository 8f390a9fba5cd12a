"""What is known of a distribution without its density: edges, kinks, atoms and kinds of tail."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from .._jax.control import if_moving
from .._jax.derivatives import without_derivative
from .._jax.joining import append, concatenate, stack
from .._jax.kernels import glue
from .._jax.tracing import constant, frozen, is_constant, on_host
from .._tables.support import FULL, Support, keeping_infinity
from .._tables.table import Table, least_trusted
from .atoms import NO_ATOMS, SAME_POINT, Atoms

# The sharpest kinks are kept as panel edges; refinement finds the rest at some cost in panels.
# Each atom beyond the first brings room for one more.
USUAL_KINKS = 8
# Tail indices this close, relative to their size, differ only by the rounding of their sums.
INDEX_ROUNDING = 1e-14
# A logarithm outgrows any constant and no power, so an index this much lower stands for one.
LOG_FACTOR = 2e-13
# The slope of a lower power at 1e-22 is over 4e6, and magnifies rounding past 1e-9.
STEEP_ROOT = 0.7
# An index that is measured is rounded, so that a moment on the edge of existing counts as infinite.
INDEX_DECIMALS = 6

# Column 0 is the tail at 0 and column 1 that at infinity. Row 0 holds the indices: the powers with
# which the probability falls. Row 1 holds the p with which it falls like exp(-x**p), or in 1 / x.
TailKinds = Float[Array, "2 2"]


class Kinks(NamedTuple):
    """Points inside the support where the density is not smooth (0 pads the list), and how
    smooth it is there: the power with which the cdf departs, so 1 for a jump."""

    at: Float[Array, " kinks"]
    order: Float[Array, " kinks"]

    def coordinates(self, support: Support) -> Float[Array, " kinks"]:
        """Padded with infinity."""
        return jnp.where(self.at > 0, support.coordinate(self.at)[0], jnp.inf)

    def padded(self, room: int) -> "Kinks":
        widths = [(0, 0)] * (self.at.ndim - 1) + [(0, room - self.at.shape[-1])]
        if widths[-1] == (0, 0):
            return self
        return Kinks(jnp.pad(self.at, widths), jnp.pad(self.order, widths, constant_values=np.inf))


def room_for_kinks(atoms: int) -> int:
    return USUAL_KINKS + atoms - 1


def sharpest_kinks(candidates: Sequence[Kinks], support: Support, room: int) -> Kinks:
    at, order = (concatenate([jnp.ravel(k[i]) for k in candidates]) for i in (0, 1))
    rank = jnp.lexsort((frozen(at), order))
    at, order = at[rank], order[rank]
    close = jnp.abs(at[:, None] - at[None, :]) <= SAME_POINT * at[:, None]
    keep = support.contains(at) & ~jnp.any(jnp.tril(close, -1), axis=1)
    slot = jnp.where(keep, jnp.cumsum(keep) - 1, room)
    at = jnp.zeros(room).at[slot].set(jnp.where(keep, at, 0.0), mode="drop")
    return Kinks(at, jnp.full(room, jnp.inf, float).at[slot].set(order, mode="drop"))


JUMPS = constant([1.0, 1.0])
NO_KINKS = Kinks(constant(np.zeros(USUAL_KINKS)), constant(np.full(USUAL_KINKS, np.inf)))


def _mapped(points: Array, function: Callable[[Array], Array]) -> Array:
    """`function` at the positive points. Zeros stay, and stay constants."""
    if is_constant([points], [0.0]):
        return points
    return jnp.where(points > 0, function(jnp.where(points > 0, points, 1.0)), 0.0)


class Outline(NamedTuple):
    """Fields that are trivial are constants even under `jit`, so operations skip their code."""

    tails: TailKinds
    support: Support = FULL
    atoms: Atoms = NO_ATOMS
    kinks: Kinks = NO_KINKS

    @property
    def indices(self) -> Float[Array, "2"]:
        return on_host(self.tails)[0]

    def is_plain(self) -> bool | None:
        """Whether the density is smooth on (0, inf) with no atom but at 0; None if hidden."""
        if self.atoms.room > 1:
            return False
        return is_constant([*self.support, self.kinks.at, self.atoms.at], [*FULL, 0.0, 0.0])

    def has_edges(self) -> Bool[Array, ""]:
        ends = (self.support.low > 0) | jnp.isfinite(self.support.high)
        return ends | jnp.any(self.kinks.at > 0) | jnp.any(self.atoms.at > 0)

    def guarded(self, power: ArrayLike = 1.0) -> "Outline":
        """For work in a coordinate that does not move with the lower edge.

        An edge with a finite index is a differentiated 0. If the density is infinite there, or a
        root is taken, its derivative is a difference of terms that leaves no digits.
        """
        low = self.support.low

        def guard() -> Outline:
            least_index = jnp.where(jnp.less(power, STEEP_ROOT), jnp.inf, 1 - LOG_FACTOR * 100)
            edge = without_derivative(low, (low > 0) & (self.indices[0] < least_index))
            return self._replace(support=self.support._replace(low=edge))

        return if_moving(low, guard, self)

    def as_plain(self) -> "Outline":
        """For a law that is known to be plain: its one atom, if any, is the heaviest."""
        masses = self.atoms.log_masses
        masses = masses if self.atoms.room == 1 else masses[:1]
        return Outline(self.tails, atoms=Atoms(masses, NO_ATOMS.at, self.atoms.log_rest))

    def with_room(self, atoms: int) -> "Outline":
        kinks = self.kinks.padded(room_for_kinks(atoms))
        return self._replace(atoms=self.atoms.padded(atoms), kinks=kinks)

    def pins(self) -> Float[Array, " kinks"] | None:
        """The kinks in the table's coordinate, or None if there provably are none."""
        return None if is_constant([self.kinks.at], [0.0]) else self.kinks.coordinates(self.support)

    def corners(self, edge_orders: Float[Array, "2"] = JUMPS) -> Kinks:
        """The kinks together with the ends of the support."""
        orders = append(edge_orders, self.kinks.order)
        return Kinks(append(stack(self.support), self.kinks.at), orders)

    def has_moment(self, k: Array) -> Bool[Array, "..."]:
        k, indices, without_zero = on_host(k), self.indices, ~self.atoms.at_zero
        return (k == 0) | ((k > -indices[0]) & ((k > 0) | without_zero) & (k < indices[1]))

    def affine(self, scale: Array, shift: Array | None = None) -> "Outline":
        if shift is None and self.is_plain():
            return self
        offset = 0.0 if shift is None else shift

        def move(x: Array) -> Array:
            return scale * x + offset

        atoms = self.atoms
        if not atoms.are_absent():
            atoms = atoms._replace(at=jnp.where(atoms.present, move(atoms.at), 0.0))
        support = Support(move(self.support.low), keeping_infinity(move, self.support.high))
        tails = jnp.where((offset > 0) & np.array([[True, False]]), jnp.inf, self.tails)
        return Outline(tails, support, atoms, self.kinks._replace(at=_mapped(self.kinks.at, move)))

    def power(self, exponent: Array) -> "Outline":
        atoms = self.atoms._replace(at=_mapped(self.atoms.at, lambda x: x**exponent))
        kinks = self.kinks._replace(at=_mapped(self.kinks.at, lambda x: x**exponent))
        support = self.guarded(abs(frozen(exponent))).support.power(exponent)
        return Outline(_tails_of_power(self.tails, frozen(exponent)), support, atoms, kinks)


@glue()
def _tails_of_power(tails: TailKinds, exponent: Array) -> TailKinds:
    return jnp.where(exponent > 0, tails, tails[:, ::-1]) / jnp.abs(exponent)


def tail_kinds(
    left: ArrayLike, right: ArrayLike, left_decay: ArrayLike = 0.0, right_decay: ArrayLike = 0.0
) -> TailKinds:
    return frozen(jnp.array([[left, right], [left_decay, right_decay]], float))


@glue(shared=True)
def _measured_tails(tails: TailKinds, low: Array, table: Table, unless: Array) -> TailKinds:
    nodes, values = table.samples()
    held = jnp.min(nodes, where=values > least_trusted(table.depth), initial=table.peak())
    index = jnp.round(table.slope(held), INDEX_DECIMALS)
    own = jnp.where(low > 0, jnp.inf, stack([jnp.where(index > 0, index, 1.0), 0.0]))
    return tails.at[:, 0].set(jnp.where(unless, tails[:, 0], own))


def with_measured_index(outline: Outline, table: Table, unless: Any = np.False_) -> Outline:
    """With the tail at 0 that the table shows, where no rule gives it."""
    args = frozen((outline.tails, outline.support.low, table, unless))
    return outline._replace(tails=_measured_tails(*args))


def hull(supports: Sequence[Support], present: Sequence[Array | bool]) -> Support:
    """The least interval that holds the supports, or vectors of them, that are `present`."""
    lows, highs = [], []
    for (low, high), here in zip(supports, present, strict=True):
        lows.append(jnp.ravel(jnp.where(here, low, jnp.inf)))
        highs.append(jnp.ravel(jnp.where(here, high, 0.0)))
    low, high = concatenate(lows), concatenate(highs)
    return Support(_shared_extreme(low, jnp.argmin(low)), _shared_extreme(high, jnp.argmax(high)))


def _shared_extreme(values: Array, place: Array) -> Array:
    """`values[place]`, with the mean derivative of the entries that equal it."""
    still = frozen(values)
    ties = (still == still[place]) & jnp.isfinite(still)
    return still[place] + jnp.sum(jnp.where(ties, values - still, 0.0)) / jnp.maximum(
        ties.sum(dtype=float), 1
    )


def same_index(a: Array, b: ArrayLike) -> Bool[Array, "..."]:
    return jnp.abs(a / b - 1) <= INDEX_ROUNDING


def without_log_factors(index: Array) -> Array:
    """The round number that `index` stands for, if there is one."""
    rounded = jnp.round(index, 6)
    return jnp.where(jnp.abs(index / rounded - 1) < 100 * LOG_FACTOR, rounded, index)


def tails_of_product(x: Outline, y: Outline) -> TailKinds:
    """The heavier tail on each side. Two equal indices give a logarithmic factor."""
    least = jnp.minimum(x.indices, y.indices)
    indices = jnp.where(same_index(x.indices, y.indices), least * (1 - LOG_FACTOR), least)
    return stack([indices, 1 / (1 / x.tails[1] + 1 / y.tails[1])])


def _of_both(a: Array, b: Array) -> Array:
    """The tail of the event that two variables are both far out."""
    return stack([a[0] + b[0], jnp.maximum(a[1], b[1])])


def tails_of_larger(x: Outline, y: Outline) -> TailKinds:
    """Those of a sum or a maximum, which is small only if both operands are."""
    a, b = x.tails[:, 0], y.tails[:, 0]
    alone = [jnp.where(other.atoms.at_zero, own, jnp.inf) for own, other in ((a, y), (b, x))]
    left = reduce(jnp.minimum, alone, _of_both(a, b))
    return stack([left, jnp.minimum(x.tails, y.tails)[:, 1]], axis=1)


def tails_of_smaller(x: Outline, y: Outline) -> TailKinds:
    left = jnp.minimum(x.tails, y.tails)[:, 0]
    return stack([left, _of_both(x.tails[:, 1], y.tails[:, 1])], axis=1)
