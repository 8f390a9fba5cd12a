"""Densities, probabilities and quantiles in x, with the atom and the edges accounted for."""

import jax.numpy as jnp
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Float

from .._jax.compiling import kernel, kernel_for, kernel_of_points
from .._jax.control import MANY_POINTS, in_chunks, in_large_chunks
from .._math.logspace import LOG_ZERO, is_log_zero, safe_log, smaller
from .._tables.cumulative import invert_tail, log_complement, log_tail
from .._tables.support import Support
from .law import Law
from .outline import Outline

Points = Float[Array, " n"]


@kernel_of_points
def log_pdf(outline: Outline, density: Partial, limits: Float[Array, "2"], x: Points) -> Points:
    """`limits` are the values at the two edges, given that the atom is missed."""
    support = outline.support

    def at_points(x: Array) -> Array:
        w, log_stretch = support.coordinate(x)
        value = density(w)
        value = jnp.where(is_log_zero(value) & outline.has_edges(), -jnp.inf, value)
        value = jnp.where(support.contains(x), value + log_stretch, -jnp.inf)
        value = jnp.where(x == support.low, limits[0], value)
        value = jnp.where((x == support.high) & jnp.isfinite(x), limits[1], value)
        return jnp.where(jnp.isnan(x), jnp.nan, value + outline.atom.log_rest)

    return (in_large_chunks if x.size > MANY_POINTS else in_chunks)(at_points, x)


@kernel
def _coordinate(support: Support, inside: Array, x: Array) -> Array:
    return jnp.where(support.contains(x), support.coordinate(x)[0], inside)


@kernel_for("above", "log")
def _assemble(
    above: bool, log: bool, outline: Outline, x: Array, tail: Array, upper: Array
) -> Array:
    support, atom = outline.support, outline.atom
    inside = support.contains(x)
    upper = jnp.where(inside, upper, x >= support.high)
    thin = tail + atom.log_rest
    # Where the asked side is the thick one, the answer is one minus the thin side.
    direct, atom_in_thin = upper == above, atom.exists & ((x < atom.at) == upper)
    if log:
        empty = ~inside & ~atom_in_thin
        thin_side = jnp.where(inside, jnp.logaddexp(thin, atom.log_mass), atom.log_mass)
        thin_side = jnp.where(atom_in_thin, thin_side, thin)
        rest_only = atom.log_rest + jnp.where(inside, log_complement(tail), 0.0)
        thick_side = jnp.where(
            atom_in_thin, rest_only, jnp.where(inside, log_complement(thin), 0.0)
        )
        value = smaller(jnp.where(direct, jnp.where(empty, -jnp.inf, thin_side), thick_side), 0)
    else:
        share, rest = jnp.where(inside, jnp.exp(tail), 0.0), jnp.exp(atom.log_rest)
        thin_side = rest * share + jnp.where(atom_in_thin, jnp.exp(atom.log_mass), 0.0)
        thick_side = jnp.where(atom_in_thin, rest * (1 - share), 1 - rest * share)
        value = jnp.where(direct, thin_side, thick_side)
        value = jnp.where(value > 1, 1.0, value)
    return jnp.where(jnp.isnan(x), jnp.nan, value)


def probability(law: Law, far: Partial, x: Points, *, above: bool, log: bool) -> Points:
    """P(X > x) or P(X <= x), or its logarithm."""
    w = _coordinate(law.outline.support, law.table.tails.start[0], x)
    return _assemble(above, log, law.outline, x, *log_tail(law.table, far, w))


@kernel_for("above")
def _targets(above: bool, law: Law, p: Array, atom_tail: tuple | None) -> tuple:
    """The tail of the continuous part to solve for, and the points that fall on the atom."""
    below, beyond = (1 - p, p) if above else (p, 1 - p)
    on_atom = jnp.zeros(p.shape, bool)
    if atom_tail is not None:
        atom = law.outline.atom
        mass, rest = jnp.exp(atom.log_mass), jnp.exp(atom.log_rest)
        under, over = atom_tail
        before = (below < under) & atom.exists
        after = (beyond < over) if above else (below > under + mass)
        on_atom = atom.exists & ~before & ~after
        below, beyond = (
            jnp.where(before, below, below - mass),
            jnp.where(before, beyond - mass, beyond),
        )
        below, beyond = below / rest, beyond / rest
    upper = beyond < below
    thin = jnp.where(upper, beyond, below)
    at_end = ~(thin > 0)
    return safe_log(jnp.where(at_end | on_atom, 0.5, thin)), upper, at_end, on_atom


@kernel
def _quantile_points(outline: Outline, p: Array, w: Array, flags: list) -> Array:
    upper, at_end, on_atom = flags
    support = outline.support
    x = jnp.where(at_end, jnp.where(upper, support.high, support.low), support.point(w))
    x = jnp.where(on_atom, outline.atom.at, jnp.where(x > support.high, support.high, x))
    return jnp.where((p >= 0) & (p <= 1), x, jnp.nan)


def quantile(law: Law, far: Partial, p: Points, *, above: bool) -> Points:
    """The least x with P(X <= x) >= p, or with P(X > x) <= p."""
    atom, atom_tail = law.outline.atom, None
    if not atom.is_absent():
        at, rest = jnp.reshape(atom.at, 1), jnp.exp(atom.log_rest)
        bare = law.with_atom_odds(jnp.full((), LOG_ZERO, float))
        under = rest * probability(bare, far, at, above=False, log=False)
        atom_tail = lax.stop_gradient((under, rest - under))
    log_p, *flags = _targets(above, law, p, atom_tail)
    return _quantile_points(law.outline, p, invert_tail(law.table, far, log_p, flags[0]), flags)
