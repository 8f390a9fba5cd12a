"""The law of the larger or the smaller of two independent variables."""

from functools import partial

import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array

from .._jax.compiling import kernel_for
from .._jax.control import select
from .._math.logspace import LOG_ZERO, is_log_zero, larger, safe_log, smaller
from .._tables.cumulative import log_complement, tabulated_tail
from .._tables.support import FULL, Support
from .._tables.table import tabulate
from .law import SEEDS, Law
from .moments import of_table
from .outline import NO_ATOM, Kinks, Outline, atom_of, hull, left_index_of_larger, sharpest_kinks
from .pieces import Piece


def _log_beaten(is_max: bool, law: Law, whole: Support, w: Array) -> Array:
    """The log-probability that `law` loses to the points at the coordinate `w` of `whole`."""
    support, atom, x = law.outline.support, law.outline.atom, whole.point(w)
    own, _, inside = whole.translate(w, support)
    tail, upper = tabulated_tail(law.table, own)
    side = jnp.where(upper == is_max, log_complement(tail), tail)
    past = x > support.point(law.table.seeds(3)[1])
    side = jnp.where(inside, side, jnp.where(past == is_max, 0.0, LOG_ZERO))
    on_atom = jnp.where((x >= atom.at) == is_max, atom.log_mass, LOG_ZERO)
    return jnp.logaddexp(side + atom.log_rest, on_atom)


def _density(is_max: bool, x: Law, y: Law, outline: Outline, w: Array) -> Array:
    def wins(law: Law, other: Law) -> Array:
        piece = Piece(law.outline.atom.log_rest - outline.atom.log_rest, law.outline)
        own = piece.log_density(law.table.log_density, outline.support, w)
        return own + _log_beaten(is_max, other, outline.support, w)

    return jnp.logaddexp(wins(x, y), wins(y, x))


_DENSITIES = {is_max: partial(_density, is_max) for is_max in (False, True)}


def _atom_wins(is_max: bool, law: Law, other: Law) -> Array:
    """The log mass that the atom of `law` keeps against the continuous part of `other`."""
    atom, bare = law.outline.atom, other.with_atom_odds(NO_ATOM.log_odds)
    beaten = _log_beaten(is_max, bare, FULL, safe_log(jnp.where(atom.at > 0, atom.at, 1.0))[None])[
        0
    ]
    beaten = jnp.where(atom.at > 0, beaten, LOG_ZERO if is_max else 0.0)
    return atom.log_mass + other.outline.atom.log_rest + beaten


@kernel_for("is_max", "atoms")
def _outline(is_max: bool, atoms: bool, x: Law, y: Law) -> tuple[Outline, Array, Array]:
    a, b = x.outline, y.outline
    atom, valid = NO_ATOM, jnp.array(True)
    if atoms:
        both, first = a.atom.log_mass + b.atom.log_mass, (a.atom.at >= b.atom.at) == is_max
        on_a = jnp.logaddexp(_atom_wins(is_max, x, y), jnp.where(first, both, LOG_ZERO))
        on_b = jnp.logaddexp(_atom_wins(is_max, y, x), jnp.where(first, LOG_ZERO, both))
        valid = is_log_zero(on_a) | is_log_zero(on_b) | (a.atom.at == b.atom.at)
        mass = jnp.logaddexp(on_a, on_b)
        atom = atom_of(mass, log_complement(mass), jnp.where(on_a > on_b, a.atom.at, b.atom.at))

    def range_of_wins(own: Outline, other: Outline) -> Support:
        low, high = hull([other.support, Support(*(other.atom.at,) * 2)], [True, other.atom.exists])
        if is_max:
            return Support(larger(own.support.low, low), own.support.high)
        return Support(own.support.low, smaller(own.support.high, high))

    ranges = [range_of_wins(a, b), range_of_wins(b, a)]
    support = hull(ranges, [r.low < r.high for r in ranges])
    steps = Kinks(jnp.stack([a.atom.at, b.atom.at]), jnp.ones(2))
    kinks = sharpest_kinks([a.corners(), b.corners(), steps], support)
    least = smaller(a.indices, b.indices)
    indices = select(
        is_max,
        least.at[0].set(left_index_of_larger(a, b)),
        least.at[1].set(a.indices[1] + b.indices[1]),
    )
    own = [law.outline.support.translate(law.table.seeds(SEEDS), support) for law in (x, y)]
    seeds, inside = (jnp.concatenate([part[i] for part in own]) for i in (0, 2))
    seeds = jnp.where(inside, seeds, seeds[jnp.argmax(inside)])
    return Outline(indices, support, atom, kinks), _to_the_edges(seeds), valid


def _to_the_edges(seeds: Array) -> Array:
    """An edge that cuts through the other operand has a power-law tail that no seed reaches."""
    reach = jnp.array([8.0, 32.0, 128.0, 1024.0])
    return jnp.concatenate([seeds, seeds.min() - reach, seeds.max() + reach])


def extreme(is_max: bool, x: Law, y: Law) -> Law:
    x, y = x.guarded(), y.guarded()
    atoms = not (x.outline.atom.is_absent() and y.outline.atom.is_absent())
    outline, seeds, valid = _outline(is_max, atoms, x, y)
    if x.outline.is_plain() and y.outline.is_plain():
        outline = outline.as_plain()
    outline = outline if atoms else outline._replace(atom=NO_ATOM)
    density = Partial(_DENSITIES[is_max], x, y, outline)
    kinks = outline.kinks.coordinates(outline.support)
    table = tabulate(density, seeds, kinks, jnp.hypot(x.table.error, y.table.error))
    return Law(outline, table, of_table(outline, table)).spoiled_unless(valid)
