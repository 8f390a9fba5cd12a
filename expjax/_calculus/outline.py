"""What is known of a distribution without its density: edges, kinks, atom and tail indices."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from .._jax.compiling import constant, frozen, is_traced, library_for
from .._jax.control import known_true
from .._jax.derivatives import without_derivative
from .._math.logspace import LOG_ZERO, is_log_zero, larger, smaller
from .._tables.support import FULL, Scalar, Support, keeping_infinity

# The sharpest kinks are kept as panel edges; refinement finds the rest at some cost in panels.
MAX_KINKS = 8
# Tail indices this close, relative to their size, differ only by the rounding of their sums.
INDEX_ROUNDING = 1e-14
# A logarithm outgrows any constant and no power, so an index this much lower stands for one.
LOG_FACTOR = 2e-13
# The slope of a lower power at 1e-22 is over 4e6, and magnifies rounding past 1e-9.
STEEP_ROOT = 0.7


class Atom(NamedTuple):
    """One point mass, with the log of its odds against the rest, which keeps both accurate."""

    log_odds: Scalar
    at: Scalar

    @property
    def log_mass(self) -> Scalar:
        return jax.nn.log_sigmoid(self.log_odds)

    @property
    def log_rest(self) -> Scalar:
        return jax.nn.log_sigmoid(-self.log_odds)

    @property
    def exists(self) -> Bool[Array, ""]:
        return ~is_log_zero(self.log_odds)

    @property
    def at_zero(self) -> Bool[Array, ""]:
        return self.exists & (self.at == 0)

    def is_absent(self) -> bool:
        return known_true(is_log_zero(self.log_odds))


def atom_of(log_mass: Array, log_rest: Array, at: Array) -> Atom:
    absent = is_log_zero(log_mass)
    return Atom(jnp.where(absent, LOG_ZERO, log_mass - log_rest), jnp.where(absent, 0.0, at))


class Kinks(NamedTuple):
    """Points inside the support where the density is not smooth (0 pads the list), and how
    smooth it is there: the power with which the cdf departs, so 1 for a jump."""

    at: Float[Array, " kinks"]
    order: Float[Array, " kinks"]

    def is_empty(self) -> bool:
        return known_true(self.at == 0)

    def mapped(self, function: Callable[[Array], Array]) -> "Kinks":
        if self.is_empty():
            return self
        real = self.at > 0
        return Kinks(jnp.where(real, function(jnp.where(real, self.at, 1.0)), 0.0), self.order)

    def coordinates(self, support: Support) -> Float[Array, " kinks"]:
        """Padded with infinity."""
        return jnp.where(self.at > 0, support.coordinate(self.at)[0], jnp.inf)


def sharpest_kinks(candidates: Sequence[Kinks], support: Support) -> Kinks:
    at, order = (jnp.concatenate([jnp.ravel(k[i]) for k in candidates]) for i in (0, 1))
    rank = jnp.argsort(order)
    at, order = at[rank], order[rank]
    close = jnp.abs(at[:, None] - at[None, :]) <= 8 * np.finfo(float).eps * at[:, None]
    keep = support.contains(at) & ~jnp.any(jnp.tril(close, -1), axis=1)
    slot = jnp.where(keep, jnp.cumsum(keep) - 1, MAX_KINKS)
    at = jnp.zeros(MAX_KINKS).at[slot].set(jnp.where(keep, at, 0.0), mode="drop")
    return Kinks(at, jnp.full(MAX_KINKS, jnp.inf, float).at[slot].set(order, mode="drop"))


JUMPS = constant([1.0, 1.0])
NO_ATOM = Atom(constant(LOG_ZERO), constant(0.0))
NO_KINKS = Kinks(constant(np.zeros(MAX_KINKS)), constant(np.full(MAX_KINKS, np.inf)))


class Outline(NamedTuple):
    """`indices` are the powers with which the cdf falls at 0 and the sf at infinity.

    Fields that are trivial are concrete even under `jit`, which lets operations skip their code.
    """

    indices: Float[Array, "2"]
    support: Support = FULL
    atom: Atom = NO_ATOM
    kinks: Kinks = NO_KINKS

    def is_plain(self) -> bool | None:
        """Whether the density is smooth on (0, inf) with no atom but at 0; None if hidden."""
        full, points = self.support.is_full(), (self.kinks.at, self.atom.at)
        if full is False or any(not is_traced(p) and np.any(np.asarray(p)) for p in points):
            return False
        return None if is_traced(self.support, points) else True

    def has_edges(self) -> Bool[Array, ""]:
        ends = (self.support.low > 0) | jnp.isfinite(self.support.high)
        return ends | jnp.any(self.kinks.at > 0) | (self.atom.at > 0)

    def guarded(self, power: ArrayLike = 1.0) -> "Outline":
        """For work in a coordinate that does not move with the lower edge.

        An edge with a finite index is a differentiated 0. If the density is infinite there, or a
        root is taken, its derivative is a difference of terms that leaves no digits.
        """
        low = self.support.low
        if not is_traced(low):
            return self
        least_index = jnp.where(jnp.less(power, STEEP_ROOT), jnp.inf, 1 - LOG_FACTOR * 100)
        low = without_derivative(low, (low > 0) & (self.indices[0] < least_index))
        return self._replace(support=self.support._replace(low=low))

    def as_plain(self) -> "Outline":
        return Outline(self.indices, atom=self.atom._replace(at=NO_ATOM.at))

    def corners(self, edge_orders: Float[Array, "2"] = JUMPS) -> Kinks:
        """The kinks together with the ends of the support."""
        orders = jnp.append(lax.stop_gradient(edge_orders), self.kinks.order)
        return Kinks(jnp.append(jnp.stack(self.support), self.kinks.at), orders)

    def has_moment(self, k: Array) -> Bool[Array, "..."]:
        left = jnp.where(self.atom.at_zero, 0.0, self.indices[0])
        return (k == 0) | ((k > -left) & (k < self.indices[1]))

    def affine(self, scale: Array, shift: Array | None = None) -> "Outline":
        if shift is None and self.is_plain():
            return self
        offset = 0.0 if shift is None else shift

        def move(x: Array) -> Array:
            return scale * x + offset

        atom = self.atom
        if not atom.is_absent():
            atom = atom._replace(at=jnp.where(atom.exists, move(atom.at), 0.0))
        support = Support(move(self.support.low), keeping_infinity(move, self.support.high))
        indices = jnp.where(offset > 0, jnp.asarray(self.indices).at[0].set(jnp.inf), self.indices)
        return Outline(indices, support, atom, self.kinks.mapped(move))

    def power(self, exponent: Array) -> "Outline":
        library, size = library_for(exponent, self.indices), abs(frozen(exponent))
        indices = library.where(exponent > 0, self.indices, self.indices[::-1]) / size
        atom = self.atom
        if not known_true(atom.at == 0):
            atom = atom._replace(at=Kinks(atom.at, atom.at).mapped(lambda x: x**exponent).at)
        kinks = self.kinks.mapped(lambda x: x**exponent)
        return Outline(indices, self.guarded(size).support.power(exponent), atom, kinks)


def hull(supports: Sequence[Support], present: Sequence[Array | bool]) -> Support:
    """The least interval that holds the supports that are `present`."""
    pairs = list(zip(supports, present, strict=True))
    low = reduce(smaller, [jnp.where(here, s.low, jnp.inf) for s, here in pairs])
    return Support(low, reduce(larger, [jnp.where(here, s.high, 0.0) for s, here in pairs]))


def same_index(a: Array, b: ArrayLike) -> Bool[Array, "..."]:
    return jnp.abs(a / b - 1) <= INDEX_ROUNDING


def indices_of_product(x: Outline, y: Outline) -> Float[Array, "2"]:
    """The heavier tail on each side. Two equal ones give a logarithmic factor."""
    least = smaller(x.indices, y.indices)
    return jnp.where(same_index(x.indices, y.indices), least * (1 - LOG_FACTOR), least)


def without_log_factors(index: Array) -> Array:
    """The round number that `index` stands for, if there is one."""
    rounded = jnp.round(index, 6)
    return jnp.where(jnp.abs(index / rounded - 1) < 100 * LOG_FACTOR, rounded, index)


def indices_of_sum(x: Outline, y: Outline) -> Float[Array, "2"]:
    return jnp.stack([left_index_of_larger(x, y), smaller(x.indices[1], y.indices[1])])


def left_index_of_larger(x: Outline, y: Outline) -> Scalar:
    """The left index of a sum or a maximum, which is small only if both operands are."""
    a, b = x.indices[0], y.indices[0]
    alone = smaller(jnp.where(y.atom.at_zero, a, jnp.inf), jnp.where(x.atom.at_zero, b, jnp.inf))
    return smaller(a + b, alone)
