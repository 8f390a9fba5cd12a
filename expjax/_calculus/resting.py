"""Break points and atoms of a law that depends on x, which are at one place for all x.

The result of `given` can move such a point only as a whole. A parameter may spread it instead, as t
does in `Laplace(t * x, 1)` at t = 0, and then the derivative is flagged.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._jax.closures import at_each
from .._jax.joining import concatenate
from .._jax.kernels import glue
from .._jax.tracing import constant, is_constant
from .._tables.support import is_tied
from . import parameters
from .kinks import ROUGH
from .law import Law
from .partition import NOISE, Segments
from .sheets import KNOTS, Course, Sheet
from .stages import Stage

# The model is looked at on so many segments, at shares that no symmetry maps onto each other.
LOOKED_AT, _SHARES = 12, np.array([0.11, 0.47, 0.93])
_NO = constant(False, bool)


@glue()
def _points(stage: Stage, made: Sheet, course: Course) -> tuple[Array, Bool[Array, ""]]:
    """On the heaviest segments over which an atom, or a knot that may move, is at rest; and whether
    there are any."""
    knots = (made.knots.size == 0) & (np.arange(KNOTS) < made.middle.count[:, None])
    knots &= made.middle.spots.nudge != 0
    atoms = course.has_atoms & (course.atoms.size == 0)
    rests = stage.used & (knots.any(axis=1) | atoms.any(axis=1))
    log_masses, chosen = lax.top_k(jnp.where(rests, stage.log_masses, -np.inf), LOOKED_AT)
    chosen = jnp.where(log_masses > -np.inf, chosen, chosen[0])
    segments = Segments(*(ends[chosen] for ends in stage.segments))
    return segments.column().at(_SHARES).ravel(), rests.any()


def _places(law: Law) -> Float[Array, " places"]:
    """In order, and padded with infinity."""
    marks, atoms = law.outline.marks, law.outline.atoms
    inner = (
        jnp.where(marks.are_breaks, marks.at, np.inf),
        jnp.where(atoms.present, atoms.at, np.inf),
    )
    return jnp.sort(concatenate([law.outline.chart.ends.at, *inner]))


@glue()
def _part(places: Float[Array, "points places"], changes: Array) -> Bool[Array, ""]:
    """Whether some that rest on one place have different `changes`."""
    rows = places.reshape(LOOKED_AT, _SHARES.size, -1)
    rests = jnp.repeat(is_tied(rows, rows[:, :1], NOISE).all(axis=1), _SHARES.size, axis=0)
    are_one = rests[:, None] & rests[None] & is_tied(places[:, None], places[None], NOISE)
    return jnp.any(are_one & ~is_tied(changes[:, None], changes[None], ROUGH))


def are_spread(
    model: Callable[[Array], Law], stage: Stage, made: Sheet, course: Course
) -> Bool[Array, ""]:
    x, any_rests = _points(stage, made, course)
    if is_constant([any_rests], [False]):
        return _NO
    closure = parameters.closure_of(lambda: at_each(lambda at: _places(model(at))), x.size, x)
    return _NO if closure is None else any_rests & _part(closure.values(x), closure.changes(x))
