"""Tables on (0, inf) added up with weights, as the parts of one side of a signed result are."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float

from .._jax.batching import stack_leaves
from .._jax.joining import stack
from .._math.logspace import is_log_zero
from .._tables.convolution import relative_density
from .._tables.finishing import Samples
from .._tables.panels import LogFunction
from .._tables.recipes import Job, Operands, Plan, Start
from .._tables.rows import MOST_SEEDS
from .._tables.table import Table
from .._tables.tabulation import Source, tabulate


def _log_sum(stacked: tuple[Table, Array], w: Array) -> Array:
    tables, log_masses = stacked
    values = jax.vmap(Table.log_density, (0, None))(tables, w)
    return logsumexp(values + log_masses[:, None], axis=0)


class Blend(NamedTuple):
    """The recipe. Each table counts with its weight and with its own mass."""

    log_weights: Float[Array, " tables"]

    def _stacked(self, operands: Operands) -> tuple[Table, Array]:
        capacity = max(table.capacity for table in operands)
        tables = stack_leaves([table.padded(capacity) for table in operands])
        return tables, self.log_weights + tables.log_mass

    def start(self, operands: Operands) -> Start:
        tables, log_masses = self._stacked(operands)
        seeds = jax.vmap(lambda table: table.seeds(MOST_SEEDS // len(operands)))(tables)
        seeds = jnp.where(is_log_zero(log_masses)[:, None], jnp.nan, seeds)
        error = jax.nn.softmax(log_masses) @ tables.error
        return Start(seeds.ravel(), error, jnp.max(tables.depth + log_masses))

    def log_density(self, operands: Operands, depth: Array) -> LogFunction:
        return partial(_log_sum, self._stacked(operands))

    def variation(self, operands: Operands, samples: Samples) -> Array:
        def density(stacked: tuple, w: Array, unit: Array) -> Array:
            return jnp.exp(_log_sum(stacked, w) - unit)

        return relative_density(density, self._stacked(operands), samples)


def blended(sources: Sequence[Source], log_weights: Sequence[Array]) -> Source:
    """The table of the sum. Its `log_mass` is that of all the parts."""
    plan = Plan(max(source.capacity for source in sources), has_unit_mass=False)
    return tabulate(Job(Blend(stack(log_weights)), plan), *sources, has_few_seeds=True)
