"""Densities, probabilities and quantiles in x, with the atoms and the edges accounted for."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Bool, Float

from .._jax.control import MANY_POINTS, in_chunks, in_large_chunks
from .._jax.indexing import rows_at
from .._jax.joining import append, stack
from .._jax.kernels import by_points
from .._jax.tracing import frozen, on_host
from .._math.logspace import is_log_zero, log_complement, safe_log
from .._tables.chart import AnyChart, Chart
from .._tables.cumulative import log_tail
from .._tables.inversion import MASS_ROUNDING, invert_tail
from .._tables.support import ROUNDING, gap
from .._tables.table import Table, least_trusted
from .._tables.tails import Readable, Unextended
from .atoms import Atoms
from .outline import Outline

# A guess that is under exp(this) of the answer does not matter.
NEGLIGIBLE_SHARE = -16.0

# Formulas fall more slowly than they should below this, so that they stay finite.
CAPPED_LOG = -1e280

# Next to a singular point, the log-density changes by less than the first of these over a power of
# e if it has a limit, and by more than the second if it has none.
SETTLED, ENDLESS = 1e-9, 1e-3

# A slope is taken this share of the bulk's width away from a break point, which balances its change
# against rounding.
BESIDE = 1e-7

# A point this near 0 is still on it, and yet has a side.
NEAR_ZERO = 1e-307

Points = Float[Array, " n"]
# Values, and which of them have the promised accuracy.
Covered = tuple[Points, Bool[Array, " n"]]


class Frame(NamedTuple):
    """What queries need of an outline, with nothing in place of the parts that are trivial."""

    chart: AnyChart
    atoms: Atoms | None


def frame_of(outline: Outline) -> Frame:
    return Frame(outline.chart.simplest(), None if outline.atoms.are_absent() else outline.atoms)


def _beside_singular_points(
    chart: Any, levels: Array, x: Array, moved: Array, value: Array, covered: Array
) -> Covered:
    """Points too near one were `moved` away. Their value holds if the density has settled there;
    on the point itself it is infinite or 0 if the density goes on rising or falling.

    `levels` are those at the chart's `readable_ends`.
    """
    near, far = levels.reshape(2, -1)
    # A table is level where it holds nothing.
    facts = frozen(stack([jnp.where(near == far, -1.0, near - far + 1), chart.at], axis=1))
    growth, at = jnp.unstack(rows_at(facts, jnp.maximum(moved, 0)), axis=-1)
    is_on = jnp.abs(frozen(x) - at) <= ROUNDING * jnp.abs(at) + NEAR_ZERO
    is_endless = (moved >= 0) & is_on & (jnp.abs(growth) > ENDLESS)
    value = jnp.where(is_endless, jnp.where(growth > 0, jnp.inf, -jnp.inf), value)
    return value, jnp.where(moved >= 0, is_endless | (jnp.abs(growth) < SETTLED), covered)


@by_points("log")
def density_at(
    frame: Frame,
    density: Partial,
    limits: Float[Array, "2"],
    depth: Array | None,
    may_vanish: Array,
    x: Points,
    *,
    log: bool,
) -> Covered:
    """`limits` are the values at the two edges, given that the atoms are missed.

    `depth` is that of the tables in `density`, or None for a formula.
    """

    def at_points(x: Array) -> Covered:
        (w, log_stretch, inside, moved), (on_low, on_high) = (
            frame.chart.coordinate(x),
            frame.chart.on_ends(x),
        )
        if isinstance(frame.chart, Chart):
            level, ends = jnp.split(density(append(w, frame.chart.readable_ends())), [x.size])
        else:
            level = density(w)
        outside = jnp.where(on_high, limits[1], -jnp.inf)
        outside = jnp.where(on_low, limits[0], jnp.where(jnp.isnan(x), jnp.nan, outside))
        value = jnp.where(inside & ~(is_log_zero(level) & may_vanish), level + log_stretch, outside)
        covered = (
            jnp.ones(x.shape, bool) if depth is None else ~inside | (level > least_trusted(depth))
        )
        if moved is not None:
            value, covered = _beside_singular_points(frame.chart, ends, x, moved, value, covered)
        value = value if frame.atoms is None else value + frame.atoms.log_rest
        return (
            (value, covered & ~(inside & (level < CAPPED_LOG)))
            if log
            else (jnp.exp(value), covered)
        )

    return (in_large_chunks if x.size > MANY_POINTS else in_chunks)(at_points, x)


@by_points()
def _coordinate(chart: AnyChart, start: Array, x: Array) -> tuple[Array, Array, Array]:
    """The coordinate, which points are inside, and which of the others lie above."""
    (w, _, inside, _), on_high = chart.coordinate(x, for_mass=True), chart.on_ends(x)[1]
    return jnp.where(inside, w, (start[0] + start[1]) / 2), inside, (x >= chart.high) | on_high


def _with_atoms(
    atoms: Atoms, are_above: Array, above: bool, log_side: Array, has_side: Array
) -> tuple:
    """The log of all the mass on one side of x, and whether there is any."""
    chosen = atoms.present[None, :] & (are_above == above)
    own, on_atoms = log_side + atoms.log_rest, atoms.log_mass_where(chosen)
    both = jnp.where(has_side, jnp.logaddexp(own, on_atoms), on_atoms)
    return jnp.where(chosen.any(axis=1), both, own), has_side | chosen.any(axis=1)


@by_points("above", "log", "counts_ties")
def _assemble(
    atoms: Atoms | None,
    x: Array,
    inside: Array,
    is_past: Array,
    tail: Array,
    upper: Array,
    guessed: Array,
    *,
    above: bool,
    log: bool,
    counts_ties: bool,
) -> Covered:
    """From the `tail` of the density on its thinner side, which may be `guessed`."""
    upper = jnp.where(inside, upper, is_past)
    thin, has_thin, direct = tail, inside, upper == above
    covered = ~(inside & guessed & direct)
    if atoms is not None:
        are_above = jnp.where(atoms.are_at(x), counts_ties, x[:, None] < atoms.at[None, :])
        sides = [
            _with_atoms(
                atoms,
                are_above,
                side,
                jnp.where(upper == side, tail, jnp.where(inside, log_complement(tail), 0.0)),
                inside | (upper != side),
            )
            for side in (above, not above)
        ]
        (asked, has_asked), (other, has_other) = sides
        direct = ~has_asked | (has_other & (asked < other))
        covered |= tail + atoms.log_rest < asked + NEGLIGIBLE_SHARE
        thin, has_thin = jnp.where(direct, asked, other), jnp.where(direct, has_asked, has_other)
    if log:
        thick = jnp.where(has_thin, log_complement(thin), 0.0)
        value = jnp.where(direct, jnp.where(has_thin, thin, -jnp.inf), thick)
    else:
        share = jnp.where(has_thin, jnp.exp(thin), 0.0)
        value = jnp.where(direct, share, 1 - share)
    return jnp.where(jnp.isnan(x), jnp.nan, value), covered


def probability(
    frame: Frame, whole: Readable, x: Points, *, above: bool, log: bool, counts_ties: bool = False
) -> Covered:
    """P(X > x) or P(X <= x), or its logarithm. With `counts_ties`, an atom at x is above."""
    w, inside, is_past = _coordinate(frame.chart, frozen(whole.start), x)
    tail, upper, guessed = log_tail(whole, w)
    answer = _assemble(
        frame.atoms,
        x,
        inside,
        is_past,
        tail,
        upper,
        guessed,
        above=above,
        log=log,
        counts_ties=counts_ties,
    )
    # Even the thick side has digits that come from the tails.
    return (answer[0], ~on_host(guessed)) if isinstance(whole, Unextended) else answer


class _Targets(NamedTuple):
    """The tail of the density to solve for, unless the answer is an end or an atom."""

    log_p: Points
    upper: Bool[Array, " n"]
    at_end: Bool[Array, " n"]
    on_atom: Bool[Array, " n"]
    atom: Points


@by_points(shared=False)
def _targets(above: Array, atoms: Atoms | None, shares: Array | None, p: Array) -> _Targets:
    """`shares` are those of the density below and above each atom."""
    upper, thin = (p > 0.5) != above, jnp.where(p > 0.5, 1 - p, p)
    on_atom, atom = jnp.zeros(p.shape, bool), jnp.zeros_like(p)
    if atoms is not None and shares is not None:
        masses, rest = jnp.exp(atoms.log_masses), jnp.exp(atoms.log_rest)
        lead = gap(atoms.spots.column(), atoms.spots)
        nearer = stack([lead > 0, lead < 0])
        # The mass that is met before each atom, coming from the thin side.
        before = (rest * shares + nearer.astype(float) @ masses)[upper.astype(int)]
        level = (thin * jnp.where(upper, 1 + MASS_ROUNDING, 1 - MASS_ROUNDING))[:, None]
        reached = (level > before) | ((before == 0) & atoms.present[None, :])
        passed = level >= before + masses[None, :]
        hit = reached & ~passed & atoms.present[None, :]
        on_atom, atom = hit.any(axis=1), atoms.at[jnp.argmax(hit, axis=1)]
        thin = (thin - passed.astype(float) @ masses) / rest
        upper, thin = upper != (thin > 0.5), jnp.where(thin > 0.5, 1 - thin, thin)
    at_end = ~(thin > 0)
    return _Targets(safe_log(jnp.where(at_end | on_atom, 0.5, thin)), upper, at_end, on_atom, atom)


@by_points()
def _quantile_points(
    chart: AnyChart, table: Table, targets: _Targets, w: Array, trusted: Array, p: Array
) -> Covered:
    if isinstance(chart, Chart):
        # The coordinate has no digits on a singular or tied point inside the support, but x has.
        places, bulk = frozen((chart.places(w), chart.places(table.peak())))
        is_inner = (places.at > chart.low) & (places.at < chart.high)
        trusted |= is_inner & (places.log_distance < bulk.log_distance + np.log(BESIDE))
    _, upper, at_end, on_atom, atom = targets
    x = jnp.where(at_end, jnp.where(upper, chart.high, chart.low), chart.point(w))
    x = jnp.where(on_atom, atom, x)
    return jnp.where((p >= 0) & (p <= 1), x, jnp.nan), trusted | at_end | on_atom


def quantile(frame: Frame, whole: Readable, p: Points, *, above: Bool[ArrayLike, "..."]) -> Covered:
    """The least x with P(X <= x) >= p, or with P(X > x) <= p."""
    shares = None
    if frame.atoms is not None:
        bare, still, at = frozen((frame._replace(atoms=None), whole, frame.atoms.at))
        shares = stack(
            [probability(bare, still, at, above=side, log=False)[0] for side in (False, True)]
        )
    targets = _targets(on_host(above), frame.atoms, shares, p)
    return _quantile_points(frame.chart, whole.table, targets, *invert_tail(whole, *targets[:2]), p)
