"""The tables of an expression as rows of arrays, and the recipe that serves any row."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import register_static
from jaxtyping import Array, Float, PyTree

from .._jax import loops
from .._jax.indexing import entry
from .._jax.joining import append, concatenate, stack
from .._jax.tracing import frozen
from .finishing import Samples
from .panels import LogFunction
from .recipes import Operands, Plan, Recipe, Start
from .table import Table

# The seeds of all kinds of recipe are padded to this number. One with more runs alone.
MOST_SEEDS = 24


@register_static
@dataclass(frozen=True)
class Schedule:
    """For each row: its kind, its place among that kind's recipes, and its operands' places.

    The rows without operands come first, kind by kind, and so do their kinds. `plan` serves all
    rows, and `plans` are their own.
    """

    plan: Plan
    arities: tuple[int, ...]
    rows: tuple[tuple[int, ...], ...]
    plans: tuple[Plan, ...]

    def formulas(self) -> list[range]:
        """The rows of each kind that has no operands."""
        kinds = [row[0] for row in self.rows]
        starts = [sum(own < kind for own in kinds) for kind in range(self.arities.count(0) + 1)]
        return list(map(range, starts, starts[1:]))


@register_static
@dataclass(frozen=True)
class Kinds:
    first: int
    stop: int


class Packed(NamedTuple):
    """Tables in few arrays, since a loop compiles a kernel for each that it reads or writes.

    As a tangent, any may be None.
    """

    powers: Any
    # The edges, then the count, the error and the depth.
    rest: Any

    @staticmethod
    def of(table: Table) -> "Packed":
        rest = append(table.edges, stack([table.count.astype(float), table.error, table.depth]))
        return Packed(table.powers, rest)

    def unpacked(self) -> Table:
        count, error, depth = frozen(self.rest[-3:])
        return Table(self.rest[:-3], self.powers, count.astype(int), error, depth, jnp.zeros(()))


class Inputs(NamedTuple):
    schedule: Schedule
    recipes: list[Recipe]
    maps: Float[Array, "rows operands 2"] | None
    given: Packed | None


class Row(NamedTuple):
    """The recipe of one row, whose kind is among `kinds`.

    `number` is None if there is only one row with operands, and this is it.
    """

    inputs: Inputs
    tables: Packed
    number: Any
    kinds: Kinds

    def _own(self, tree: PyTree) -> PyTree:
        return entry(tree, -1 if self.number is None else self.number)

    def operands(self) -> tuple:
        """As many as any of the kinds takes. Unless they are mapped, each branch unpacks them."""
        schedule = self.inputs.schedule
        arity = max(schedule.arities[self.kinds.first : self.kinds.stop])
        places = self._own(np.array(schedule.rows))[2 : 2 + arity]
        tables = tuple(entry(self.tables, place) for place in places)
        if self.inputs.maps is None:
            return tables
        maps = self._own(self.inputs.maps)
        return tuple(table.unpacked().affine(*maps[i]) for i, table in enumerate(tables))

    def _kind_and_slot(self) -> tuple[Array, Array]:
        """The first counts from the first of `kinds`."""
        kind, slot, *_ = self._own(np.array(self.inputs.schedule.rows, np.int32))
        return kind - self.kinds.first, slot

    def _for_each_kind(self, method: Callable) -> list[Callable]:
        def apply(kind: int, recipes: list, slot: Array, operands: Operands, *args: Any) -> Any:
            own = operands[: self.inputs.schedule.arities[kind]]
            tables = tuple(t.unpacked() if isinstance(t, Packed) else t for t in own)
            return method(entry(recipes[kind], slot), tables, *args)

        return [partial(apply, kind) for kind in range(self.kinds.first, self.kinds.stop)]

    def _switch(self, method: Callable, operands: Operands, *args: Any) -> Any:
        (kind, slot), branches = self._kind_and_slot(), self._for_each_kind(method)
        if len(branches) == 1:
            return branches[0](self.inputs.recipes, slot, operands, *args)
        if self.kinds.first:
            # With a checkpoint, no branch has to make room for the residuals of the others.
            branches = [jax.checkpoint(branch, prevent_cse=False) for branch in branches]
        return loops.branch(kind, branches, self.inputs.recipes, slot, operands, *args)

    def start(self, operands: Operands) -> Start:
        def packed(recipe: Recipe, operands: Operands) -> Array:
            seeds, *facts = recipe.start(operands)
            return concatenate([seeds, jnp.full(MOST_SEEDS - seeds.size, np.nan), stack(facts)])

        numbers = self._switch(packed, operands)
        return Start(numbers[:-2], *numbers[-2:])

    def log_density(self, operands: Operands, depth: Array) -> LogFunction:
        """Every kind is prepared, since XLA moves nothing out of a branch in a loop."""
        kind, slot = self._kind_and_slot()
        prepare = self._for_each_kind(lambda recipe, tables: recipe.log_density(tables, depth))
        functions = [one(self.inputs.recipes, slot, operands) for one in prepare]
        return functions[0] if len(functions) == 1 else partial(loops.branch, kind, functions)

    def variation(self, _: Operands, samples: Samples) -> Array:
        """It reads the operands itself, so that what does not move in them has no derivative."""
        return self._switch(lambda recipe, *args: recipe.variation(*args), self.operands(), samples)
