"""Many tables as the rows of one loop.

XLA compiles a copy of the code at every call, and only a loop shares it. So the tables of a whole
expression have one search, which branches on the kind of recipe. Their derivative is one batch
for each kind of formula, then one loop over the rows that have operands.
"""

from collections.abc import Sequence
from functools import partial
from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from .._jax import loops
from .._jax.control import undifferentiated
from .._jax.derivatives import without_zeros
from .._jax.groups import in_groups
from .._jax.indexing import entry, with_entry
from .._jax.joining import concatenate, stack
from .._jax.kernels import grouped
from .._jax.platform import on_accelerator
from .._math import legendre
from . import recipes
from .finishing import Samples, samples_of
from .recipes import Job, Plan, Recipe
from .rows import Inputs, Kinds, Packed, Row, Schedule
from .table import Table


class Step(NamedTuple):
    """A job of unit mass, without pins. Each operand is a place among all tables, and perhaps an
    affine map."""

    job: Job
    places: tuple[int, ...]
    maps: tuple[tuple[Array, Array] | None, ...]


def _after(given: PyTree, rows: PyTree) -> PyTree:
    return rows if given is None else jax.tree.map(lambda *both: concatenate(both), given, rows)


@undifferentiated
def _search(inputs: Inputs) -> Packed:
    """All tables: those given, then those of the rows."""
    schedule, plan = inputs.schedule, inputs.schedule.plan
    size, panels = len(schedule.rows), plan.capacity + 2
    empty = Packed(
        jnp.zeros((size, panels, legendre.ORDER)),
        jnp.zeros((size, panels + 4)),
    )
    tables = _after(inputs.given, empty)

    def search(kinds: Kinds, tables: Packed, index: Array) -> Packed:
        row = Row(inputs, tables, index, kinds)
        sampled = recipes.sample(Job(row, plan), row.operands())
        return Packed.of(recipes.conclude(*sampled)[0])

    # An accelerator waits at every branch, so there each kind of formula is one batch.
    batches = schedule.formulas() if on_accelerator() else []
    done, first_row = sum(map(len, batches)), len(tables.rest) - size
    for kind, rows in enumerate(batches):
        new = jax.vmap(partial(search, Kinds(kind, kind + 1), tables))(jnp.array(rows))
        put = partial(lax.dynamic_update_slice_in_dim, start_index=first_row + rows.start, axis=0)
        tables = jax.tree.map(put, tables, new)

    def add_row(row: Array, tables: Packed) -> Packed:
        new = search(Kinds(len(batches), len(inputs.recipes)), tables, done + row)
        return with_entry(tables, new, first_row + done + row)

    return tables if done == size else loops.repeat(size - done, add_row, tables)


@jax.custom_jvp
def _moving(inputs: Inputs, found: Packed) -> Packed:
    """The powers of all tables, as a function of `inputs`."""
    return found._replace(rest=None)


def _changes_of_formulas(
    inputs: Inputs, moved: Inputs, tables: Packed, samples: Samples
) -> list[Array]:
    """The tangents of the powers of the first rows, which have no operands."""
    changes, plan = [], Plan(inputs.schedule.plan.capacity)

    def change(own: Packed, samples: Samples, recipe: Recipe, tangent: Recipe) -> Array:
        job, d_job = Job(recipe, plan), Job(tangent, plan)
        return recipes.change(own.unpacked(), samples, (job, ()), (d_job, ()))["powers"]

    for kind, rows in enumerate(inputs.schedule.formulas()):
        own = jax.tree.map(itemgetter(slice(rows.start, rows.stop)), (tables, samples))
        changes.append(jax.vmap(change)(own[0], own[1], inputs.recipes[kind], moved.recipes[kind]))
    return changes


def _moving_jvp(primals: tuple, tangents: tuple) -> tuple[Packed, Packed]:
    (inputs, found), moved, result = primals, without_zeros(tangents[0]), _moving(*primals)
    schedule, given, d_rest = inputs.schedule, moved.given or Packed(None, None), None
    size, first = len(schedule.rows), sum(map(len, schedule.formulas()))
    tables, first_row = result._replace(rest=found.rest), len(found.rest) - size
    own = jax.tree.map(itemgetter(slice(first_row, None)), tables)
    if given.rest is not None:
        tables = tables._replace(rest=_after(inputs.given.rest, own.rest))
        d_rest = _after(given.rest, jnp.zeros_like(own.rest))
    samples = jax.vmap(lambda table: samples_of(table.unpacked()))(own)
    known = [jnp.zeros_like(tables.powers[:first_row]) if given.powers is None else given.powers]
    known += _changes_of_formulas(inputs, moved, own, samples)
    changes = Packed(
        concatenate([*known, jnp.zeros_like(own.powers[first:])]),
        None,
    )
    inputs, moved = inputs._replace(given=None), moved._replace(given=None)
    kinds = Kinds(schedule.arities.count(0), len(inputs.recipes))
    steadies = np.array([plan.steadies_mass for plan in schedule.plans], float)

    def change(changes: Packed, index: Array | None) -> Packed:
        job = Job(Row(inputs, tables, index, kinds), schedule.plan)
        d_job = job._replace(recipe=Row(moved, changes._replace(rest=d_rest), None, kinds))
        table, at_nodes, steady = entry((own, samples, steadies), -1 if index is None else index)
        new = recipes.change(table.unpacked(), at_nodes, (job, ()), (d_job, ()), steady)
        return Packed(new["powers"], None)

    if size == first:
        return result, changes
    if size - first == 1:
        earlier = Packed(concatenate(known), None)
        return result, _after(earlier, jax.tree.map(itemgetter(None), change(changes, None)))

    @partial(jax.checkpoint, prevent_cse=False)
    def add_row(changes: Packed, index: Array) -> tuple[Packed, None]:
        return with_entry(changes, change(changes, index), index + first_row), None

    return result, loops.scan(add_row, changes, np.arange(first, size))[0]


_moving.defjvp(_moving_jvp, symbolic_zeros=True)


@grouped(map_rows=in_groups)
def _with_derivatives(inputs: Inputs, found: Packed) -> Packed:
    return _moving(inputs, found)


@jax.jit
def _tables(inputs: Inputs) -> Packed:
    found = _search(inputs)
    return _with_derivatives(inputs, found)._replace(rest=found.rest)


def _stacked(trees: Sequence[PyTree]) -> PyTree:
    return jax.tree.map(lambda *leaves: stack(leaves), *trees)


def kind_of(job: Job, arity: int) -> tuple:
    """Recipes of one kind share a branch."""
    leaves, structure = jax.tree.flatten(job.recipe)
    return arity, structure, *map(np.shape, leaves)


def run(steps: Sequence[Step], given: Sequence[Table]) -> list[Table]:
    """The tables of `steps`, whose operands count `given` first and then the steps themselves.

    Steps without operands must come first, kind by kind.
    """
    arity = max(len(step.places) for step in steps)
    kinds: dict[tuple, list[Recipe]] = {}
    rows = []
    for job, places, _ in steps:
        same = kinds.setdefault(kind := kind_of(job, len(places)), [])
        rows.append((list(kinds).index(kind), len(same), *places, *(0,) * (arity - len(places))))
        same.append(job.recipe)
    maps = None
    if any(affine_map is not None for step in steps for affine_map in step.maps):
        padded = [[*step.maps, *(None,) * (arity - len(step.maps))] for step in steps]
        maps = jnp.array([[affine_map or (1.0, 0.0) for affine_map in row] for row in padded])
    plans = tuple(step.job.plan for step in steps)
    plan = Plan(plans[-1].capacity, steadies_mass=any(own.steadies_mass for own in plans))
    schedule = Schedule(plan, tuple(kind[0] for kind in kinds), tuple(rows), plans)
    stacked = _stacked([Packed.of(t.padded(plan.capacity)) for t in given]) if given else None
    tables = _tables(Inputs(schedule, list(map(_stacked, kinds.values())), maps, stacked))
    return [entry(tables, len(given) + i).unpacked() for i in range(len(steps))]
