"""Making a table: at once in eager code, and under `jit` together with those that it needs."""

from collections.abc import Callable, Sequence
from functools import partial

import jax
from jax.tree_util import Partial
from jaxtyping import Array, Float

from .._jax.control import grown_until, if_moving, undifferentiated
from .._jax.deferral import Deferred, can_wait, value_of
from .._jax.derivatives import without_zeros
from .._jax.kernels import glue, kernel
from .._jax.tracing import constant, frozen, is_constant, on_host
from . import one_loop, panels, recipes
from .finishing import following, samples_of
from .formulas import Formula, LocationScale
from .panels import LogFunction, Queue
from .recipes import Job, Operands, Plan, Reach, Start
from .rows import MOST_SEEDS
from .table import Table

# Eager code gives a table that ran out of room this many panels, if its error is above the second.
GROWN_CAPACITY, WORTH_GROWING = 1024, 1e-10
# The most that can be asked for. A convolution costs the square of the panels in use.
MOST_PANELS = 8192
# The derivative of a loop costs the square of its rows, so a longer expression takes several.
MOST_ROWS = 64

EXACT = constant(0.0)

_search = undifferentiated(recipes.sample)
_sample, _conclude = kernel(shared=True)(_search), kernel(shared=True)(recipes.conclude)
# A formula that reads other laws in pieces is long to compile, and takes a few milliseconds to run.
_sample_pieces = glue(shared=True, only_alone=True)(_search)


@jax.custom_jvp
def _fields(inputs: tuple[Job, Operands], table: Table) -> dict[str, Array]:
    """The moving fields of `table`, as a function of what it was made from."""
    return {name: getattr(table, name) for name in recipes.moving_fields(inputs[0])}


def _fields_jvp(primals: tuple, tangents: tuple) -> tuple[dict, dict]:
    (inputs, table), fields = primals, _fields(*primals)
    table = table._replace(**fields)
    return fields, recipes.change(table, samples_of(table), inputs, without_zeros(tangents[0]))


_fields.defjvp(_fields_jvp, symbolic_zeros=True)


@kernel(shared=True)
def _moving(inputs: tuple[Job, Operands], table: Table) -> dict[str, Array]:
    return _fields(inputs, table)


def _with_enough_room(sample: Callable[[int], tuple[Queue, Array, Array]], plan: Plan) -> Table:
    """`sample` takes a capacity, and answers as `recipes.sample` does."""

    def attempt(capacity: int) -> tuple[Table, Array]:
        table, crowding = _conclude(*sample(capacity), constant(plan.has_unit_mass, bool))
        return table, on_host(crowding) > WORTH_GROWING

    return grown_until(attempt, sorted({plan.capacity, max(plan.capacity, GROWN_CAPACITY)}))


def _run_alone(job: Job, *operands: Table) -> Table:
    sample = _sample if operands or job.pins is None else _sample_pieces
    inputs = job, operands
    table = _with_enough_room(
        lambda capacity: sample(*frozen((job._replace(plan=Plan(capacity)), operands))), job.plan
    )
    return if_moving(inputs, lambda: table._replace(**_moving(inputs, table)), table)


def tabulate_function(
    function: LogFunction, seeds: Array, reach: Reach, *, may_jump: bool = False
) -> Table:
    """For a log-density that is not a pytree, and whose mass is to be found."""
    seeds, depth = frozen((seeds, reach.depth))

    def sample(capacity: int) -> tuple:
        queue = panels.queue_for(seeds, capacity=capacity)
        queue = panels.work_off(queue, function, depth, panels.widest_batch(), may_jump=may_jump)
        return queue, EXACT, depth

    return following(_with_enough_room(sample, Plan(reach.capacity, False)), function)


class Pending(Deferred[Table]):
    """The table of a job. It is made in one loop with those of its operands that still wait."""

    def __init__(self, job: Job, *operands: "Source") -> None:
        self.job, self.capacity = job, job.plan.capacity
        super().__init__(partial(_run_alone, job), *operands)

    def _compute(self, function: Callable, args: tuple) -> Table:
        return _run_together(self)

    def affine(self, factor: Array, offset: Array) -> "Source":
        recipe = self.job.recipe
        # Edges that move would bring far more derivatives to compile than a formula does.
        # A location-scale formula takes any map into its numbers, unless its table is made already.
        if isinstance(recipe, Formula) and (
            is_constant([offset], [0.0]) is None
            or (isinstance(recipe.function.func, LocationScale) and self.waits)
        ):
            return Pending(self.job._replace(recipe=recipe.affine(factor, offset)))
        return Mapped(self, factor, offset)


class Mapped(Deferred[Table]):
    """The table of factor * w + offset, for a pending table of w."""

    def __init__(self, base: Pending, factor: Array, offset: Array) -> None:
        self.capacity = base.capacity
        super().__init__(Table.affine, base, factor, offset)

    def affine(self, factor: Array, offset: Array) -> "Source":
        if not self.waits:
            return self.value.affine(factor, offset)
        base, own_factor, own_offset = self.args
        return Mapped(base, factor * own_factor, factor * own_offset + offset)


Source = Table | Pending | Mapped


def _base(source: Source) -> Source:
    return source.args[0] if isinstance(source, Mapped) and source.waits else source


def _waiting_in(source: Source, root: Pending) -> Pending | None:
    """The pending table behind `source`, if it can be a row of the loop that makes `root`."""
    base = _base(source)
    if not isinstance(base, Pending) or not base.waits:
        return None
    return base if base.scope == root.scope and base.capacity == root.capacity else None


def _rows_for(root: Pending, *others: Source) -> list[Pending]:
    """`root` and the tables that wait with it, each after its operands: formulas first."""
    rows: list[Pending] = []

    def visit(node: Pending | None) -> None:
        if node is not None and node not in rows:
            for operand in node.args:
                visit(_waiting_in(operand, root))
            rows.append(node)

    for source in (root, *others):
        visit(_waiting_in(source, root))
    kinds = [one_loop.kind_of(node.job, 0) for node in rows if not node.args]
    return sorted(
        rows, key=lambda n: len(kinds) if n.args else kinds.index(one_loop.kind_of(n.job, 0))
    )


def _run_together(root: Pending, *others: Source) -> Table:
    """The table of `root`. The others that can share its loop are settled too."""
    for node in _rows_for(root, *others):
        for operand in node.args:
            if _waiting_in(operand, root) is None:
                value_of(_base(operand))
    rows = _rows_for(root, *others)
    if len(rows) == 1:
        return _run_alone(root.job, *map(value_of, root.args))
    ready = {id(s): s for node in rows for s in node.args if _waiting_in(s, root) is None}
    places = {key: place for place, key in enumerate([*ready, *map(id, rows)])}

    def step(node: Pending) -> one_loop.Step:
        pairs = [(source, _waiting_in(source, root) or source) for source in node.args]
        maps = tuple(None if source is base else source.args[1:] for source, base in pairs)
        return one_loop.Step(node.job, tuple(places[id(base)] for _, base in pairs), maps)

    tables = one_loop.run(list(map(step, rows)), list(map(value_of, ready.values())))
    for node, table in zip(rows, tables, strict=True):
        node.settle(table)
    return root.value


def make_together(sources: Sequence[Source]) -> None:
    """Make tables that will all be read, in one loop."""
    waiting = [base for base in map(_base, sources) if isinstance(base, Pending) and base.waits]
    if waiting:
        with waiting[0].scope.entered():
            waiting[0].settle(_run_together(*waiting))


def tabulate(job: Job, *operands: Source, has_few_seeds: bool) -> Source:
    """The table of a job, which may wait to share a loop with those that come after it."""
    fits_a_row = has_few_seeds and job.pins is None and job.plan.has_unit_mass
    if not (can_wait() and fits_a_row):
        return _run_alone(job, *map(value_of, operands))
    pending = Pending(job, *operands)
    return pending if len(_rows_for(pending)) < MOST_ROWS else pending.value


def moving_as(function: Partial, table: Table) -> Table:
    """The table of a formula, with the derivatives of `function`, which has the same values."""
    job = Job(Formula(function, Start(constant([]), EXACT, EXACT)), Plan(table.capacity))
    return table._replace(**_moving((job, ()), table))


def tabulate_formula(
    function: Partial,
    seeds: Float[Array, " seeds"],
    reach: Reach,
    kinks: Float[Array, " kinks"] | None = None,
    error: Float[Array, ""] = EXACT,
    *,
    has_unit_mass: bool = True,
) -> Source:
    """The table of a log-density that is cheap to evaluate, and has `error` already."""
    recipe = Formula(function, frozen(Start(seeds, error, reach.depth)))
    return tabulate(
        Job(recipe, Plan(reach.capacity, has_unit_mass), kinks),
        has_few_seeds=seeds.size <= MOST_SEEDS,
    )
