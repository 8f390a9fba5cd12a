"""Derivatives of a product or a power, where a break point or an atom moves through 0.

These take the logarithm of a point's distance from 0, so 0 ties with any point that lies on it.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._jax.joining import concatenate
from .._jax.kernels import glue
from .._jax.tracing import constant, frozen, is_constant, on_host
from .._math import legendre
from .._math.logspace import clamp
from .._tables.chart import Chart
from .._tables.support import Scalar, may_be_nudged
from .._tables.table import OUTWARD, Table
from .atoms import Atoms
from .outline import Outline
from .sketch import Whole, sketch_of
from .ties import NEAREST, NEAREST_TIED, Widening, at_second_order, widening_if

# A second derivative has under five digits if two pieces meet within this share of a width from 0,
# since those of both must cancel.
MEETING_NEAR_ZERO = 1e-6
# The same for an atom, which shrinks the other factor with all its mass.
ATOM_NEAR_ZERO = 3e-5
# The square of a larger number would leave float64.
LARGEST_ROOT = 1e150


@glue()
def _for_zero(outline: Outline, log_width: Scalar) -> Widening:
    at, nudge = (
        concatenate(own) / jnp.exp(log_width) for own in zip(*outline.spots(), strict=True)
    )
    meets = jnp.pad(outline.chart.margin != 0, (0, at.size - outline.chart.at.size))
    reach = jnp.where(meets, MEETING_NEAR_ZERO, jnp.where(nudge != 0, NEAREST, 0.0))
    is_atom = np.arange(at.size) >= at.size - outline.atoms.room
    reach = jnp.where(is_atom & (nudge != 0), ATOM_NEAR_ZERO, reach)
    on_zero = jnp.where(at == 0, nudge, 0.0)
    widening = widening_if(on_zero.any(), outline.is_pliable(), on_zero)
    is_near = ((at != 0) & (jnp.abs(at) < reach)).any() | (on_zero.any() & ~widening.is_wide)
    return widening._replace(is_lost=is_near)


def off_zero(whole: Whole) -> tuple[Outline, Bool[Array, ""]]:
    """For a product or a power, in which a break point at 0 ties with 0 itself. The flag says that
    a second derivative is lost."""
    widening = at_second_order(
        [own.at for own in whole.outline.spots()],
        lambda: _for_zero(*frozen((whole.outline, sketch_of(frozen(whole)).log_width))),
    )
    outline = whole.outline.off_zero(widening.factor)
    chart = widening._replace(factor=constant(1.0)).of(outline.chart)
    return outline._replace(chart=chart), widening.is_lost


@glue()
def _is_too_near_zero(outline: Outline, log_width: Scalar) -> Bool[Array, ""]:
    marks, atoms, width = outline.marks, outline.atoms, jnp.exp(log_width)
    jumps = outline.inner_breaks() & (marks.order <= 1) & (marks.nudge != 0)
    is_swift = (atoms.nudge != 0) & (atoms.at != 0) & (jnp.abs(atoms.at) < NEAREST * width)
    return jnp.any(jumps & (jnp.abs(marks.at) < NEAREST_TIED * width)) | is_swift.any()


def loses_a_slope(factor: Whole) -> Bool[Array, ""]:
    """Whether a product misses even the first derivative: in a jump that passes 0 inside a piece,
    or in an atom beside 0."""
    marks, atoms = factor.outline.marks, factor.outline.atoms
    if not may_be_nudged(marks.spots, atoms.spots):
        return constant(False, bool)
    still = frozen(factor)
    return on_host(_is_too_near_zero(still.outline, sketch_of(still).log_width))


def leaves_zero(atoms: Atoms) -> Bool[Array, ""]:
    return ((on_host(atoms.at) == 0) & (on_host(atoms.nudge) != 0)).any()


def may_leave_zero(atoms: Atoms) -> bool:
    return may_be_nudged(atoms.spots) and not is_constant([leaves_zero(atoms)], [False])


@glue(shared=True)
def two_points(chart: Chart, table: Table, order: Array) -> Float[Array, "2"]:
    """With equal weights, they have the density's mean; and for a second derivative its
    variance."""
    nodes, values = table.samples()
    weights = jnp.diff(table.edges)[:, None] * legendre.WEIGHTS[None] / 2 * jnp.exp(values)
    x = clamp(chart.places(nodes).x, -LARGEST_ROOT, LARGEST_ROOT)
    mean = jnp.sum(weights * x)
    deviation = jnp.sqrt(frozen(jnp.sum(weights * (x - mean) ** 2)))
    return mean + jnp.where(order > 1, deviation, 0.0) * OUTWARD
