"""What a table is made from, and the two steps that every table takes.

The search finds the panels and sees no derivative. The derivative holds the panels fixed, but for
those that end on a moving kink, and is only the change of the values at their nodes.
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax.tree_util import register_static
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._jax.derivatives import derivative_along
from .._jax.joining import append
from .._jax.tracing import constant
from .._math import legendre
from .._math.logspace import is_log_zero
from .._math.quadrature import motion_of_edges
from . import finishing, panels
from .finishing import Samples
from .panels import CAPACITY, DEPTH, LogFunction, Queue
from .table import Table

# Seeds for a density with one peak, in its widths. They reach the tails of shapes down to 1e-4.
_RUNGS = np.array([1.5, 4.0, 8.0, 16.0, 64.0, 512.0, 8192.0, 131072.0])
LADDER = np.concatenate([-_RUNGS[::-1], [0.0], _RUNGS])
Operands = tuple[Table, ...]


class Reach(NamedTuple):
    """How deep a table goes, and how many panels it has room for."""

    depth: Float[Array, ""] = constant(DEPTH)
    capacity: int = CAPACITY


class Start(NamedTuple):
    """First edges that span all that is not negligible, the error so far, and the depth.

    Seeds that are NaN or infinity are left out.
    """

    seeds: Float[Array, " seeds"]
    error: Float[Array, ""]
    depth: Float[Array, ""]


class Recipe(Protocol):
    """A pytree that gives a log-density, perhaps from the tables of some operands."""

    def start(self, operands: Operands) -> Start: ...

    def log_density(self, operands: Operands, depth: Array) -> LogFunction:
        """What does not depend on the points is worked out here, once for all panels."""

    def variation(self, operands: Operands, samples: Samples) -> Float[Array, "panels order"]:
        """Anything with the derivative of the log-density, which is `samples.values`."""


@register_static
@dataclass(frozen=True)
class Plan:
    """What a table's programs are compiled for.

    With `steadies_mass` the derivative leaves the mass exactly as it is. That reads every panel,
    but without it rounding would double with each `Z + Z`.
    """

    capacity: int = CAPACITY
    has_unit_mass: bool = True
    steadies_mass: bool = False


class Job(NamedTuple):
    """A table to be made. `pins` are its kinks, padded with infinity."""

    recipe: Recipe
    plan: Plan
    pins: Float[Array, " kinks"] | None = None


def sample(job: Job, operands: Operands) -> tuple[Queue, Array, Array]:
    """The part of a search that depends on the recipe: the panels, the error so far, the depth."""
    seeds, error, depth = job.recipe.start(operands)
    seeds = seeds if job.pins is None else append(seeds, job.pins)
    queue = panels.queue_for(seeds, capacity=job.plan.capacity)
    function = job.recipe.log_density(operands, depth)
    # A formula that reads other laws has all their jumps, and the pins may hold only some.
    kind = {"is_costly": bool(operands), "may_jump": job.pins is not None and not operands}
    queue = panels.work_off(queue, function, depth, panels.batch_size(), **kind)
    return queue, jnp.asarray(error), jnp.asarray(depth)


def conclude(
    queue: Queue, error: Array, depth: Array, has_unit_mass: ArrayLike = True
) -> tuple[Table, Array]:
    """The table, and its error if it ran out of room."""
    layout = panels.collect(queue, depth)
    table = finishing.finish(layout, error, depth, has_unit_mass=has_unit_mass)
    return table, jnp.where(layout.is_full, table.error, 0.0)


def moving_fields(job: Job) -> tuple[str, ...]:
    """The fields of the table that can have a derivative."""
    edges = () if job.pins is None else ("edges",)
    return "powers", *edges, *(() if job.plan.has_unit_mass else ("log_mass",))


def change(
    table: Table,
    samples: Samples,
    inputs: tuple[Job, Operands],
    tangents: PyTree,
    steady: ArrayLike = 1.0,
) -> dict[str, Array]:
    """The tangents of the `moving_fields` of a job's table. Those of `inputs` may be None."""
    (job, operands), (moved_job, moved_operands) = inputs, tangents
    shifts = None
    if job.pins is not None and moved_job.pins is not None:
        shifts = motion_of_edges(table.edges, job.pins, moved_job.pins)

    if not job.plan.has_unit_mass:
        log_mass = jnp.where(is_log_zero(table.log_mass), 0.0, table.log_mass)
        samples = samples._replace(values=samples.values + log_mass)
    moved_nodes = None if shifts is None else legendre.nodes_between(shifts[:-1], shifts[1:])

    def at_nodes(args: tuple) -> Array:
        recipe, operands, nodes = args
        return jnp.where(
            samples.live, recipe.variation(operands, samples._replace(nodes=nodes)), 0.0
        )

    args = job.recipe, operands, samples.nodes
    values = derivative_along(at_nodes, args, (moved_job.recipe, moved_operands, moved_nodes))
    changes = {"edges": jnp.zeros_like(table.edges) if shifts is None else shifts}
    if job.plan.steadies_mass or job.pins is not None or not job.plan.has_unit_mass:
        changes["log_mass"] = derivative_along(
            lambda moved: finishing.log_mass_after(table._replace(edges=moved[0]), moved[1]),
            (table.edges, jnp.zeros(values.shape)),
            (shifts, values),
        )
        values -= steady * changes["log_mass"]
    changes["powers"] = finishing.as_powers(values)
    return {name: changes[name] for name in moving_fields(job)}
