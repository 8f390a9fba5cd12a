"""The machinery behind distributions that have a formula."""

import dataclasses
from abc import abstractmethod
from typing import TYPE_CHECKING, Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Bool, Float

from .._calculus.law import Law
from .._calculus.moments import ORDERS, Moments
from .._checks import POSITIVE, Domain, warn
from .._jax.batching import Shape, common_shape, spread
from .._jax.compiling import constant, glue, is_staged, is_traced
from .._tables.support import Scalar
from .._tables.table import LADDER, Table, tabulate
from .base import Distribution

# Whatever converts to an array goes in, and a float64 array is stored.
if TYPE_CHECKING:
    Parameter = Any
else:
    Parameter = Float[ArrayLike, "*batch"]
# This far from its peak, in the coordinate, a density is a pure power or has vanished.
FAR = 60.0
# A wide density gets there later, by its squared width; past this, rounding would cost digits.
MAX_DELAY = 200.0
# A table this poor makes the probabilities of a formula worse than users would assume.
POOR_TABLE = 1e-8


def show(value: Any) -> str:
    if is_traced(value) or not hasattr(value, "shape"):
        return "<traced>" if is_traced(value) else repr(value)
    if value.size > 4:
        return f"<array of shape {value.shape}>"
    return np.array2string(np.asarray(value), separator=", ", formatter={"all": "{:.6g}".format})


class Parametric(eqx.Module):
    """A module whose fields are parameters: positive, unless `_domains` says otherwise."""

    _domains: ClassVar[dict[str, Domain]] = {}

    def _parameters(self) -> list[tuple[str, Any, Domain]]:
        names = [field.name for field in dataclasses.fields(self)]
        return [(name, getattr(self, name), self._domains.get(name, POSITIVE)) for name in names]

    def __post_init__(self) -> None:
        owner = type(self).__name__
        arrays = {n: domain.checked(f"{owner}'s {n}", v) for n, v, domain in self._parameters()}
        shape = common_shape(*(array.shape for array in arrays.values()))
        for name, array in arrays.items():
            setattr(self, name, spread(array, shape))

    @property
    def batch_shape(self) -> Shape:
        """The common shape of the parameters."""
        return common_shape(*(jnp.shape(value) for _, value, _ in self._parameters()))

    def _valid(self) -> Bool[Array, ""]:
        valid = constant(True, bool)
        for _, value, domain in self._parameters():
            valid = valid & domain.contains(value)
        return valid

    def __repr__(self) -> str:
        fields = ", ".join(f"{name}={show(value)}" for name, value, _ in self._parameters())
        return f"{type(self).__name__}({fields})"


def warn_if_poor(table: Table, owner: Distribution) -> None:
    if not is_traced(table.error) and not float(table.error) <= POOR_TABLE:
        warn(
            f"Probabilities of {owner!r} may be off by {float(table.error):.0e}: its density has "
            "too many peaks or too sharp a spike to tabulate. pdf and logpdf are still exact."
        )


class Family(Parametric, Distribution):
    """A family supplies `_log_density`, `_bulk`, `_outline` and, if it has one, `_log_moment`."""

    @abstractmethod
    def _log_density(self, w: Array) -> Array:
        """The log-density of the support's coordinate, which is log x on (0, inf)."""

    @abstractmethod
    def _bulk(self) -> tuple[Scalar, Scalar]:
        """Roughly where that density peaks, and how wide the peak is."""

    def _log_moment(self, k: Array) -> Moments:
        return Moments(jnp.zeros(k.shape), constant(np.zeros(k.shape), bool))

    def _density(self) -> Partial:
        return Partial(type(self)._log_density, self)

    def _far(self) -> Float[Array, "2"]:
        return _far(self)

    def _is_exact(self) -> bool:
        return True

    def _law(self) -> Law:
        if is_staged() and not is_traced(self):
            # A constant table costs a compiled program nothing.
            with jax.core.eval_context():
                return self._tabulated()
        return self._tabulated()

    def _tabulated(self) -> Law:
        seeds, moments = _seeds_and_moments(self)
        law = Law(self._outline(), tabulate(self._density(), seeds), moments)
        warn_if_poor(law.table, self)
        if type(self)._log_moment is Family._log_moment:
            law = law.with_table_moments()
        return law.spoiled_unless(self._valid())


@glue
def _far(family: Family) -> Array:
    centre, width = lax.stop_gradient(family._bulk())
    return centre + jnp.clip(width**2, 1, MAX_DELAY) * np.array([-FAR, FAR])


@glue
def _seeds_and_moments(family: Family) -> tuple[Array, Moments]:
    centre, width = lax.stop_gradient(family._bulk())
    exists = family._outline().has_moment(ORDERS)
    logs, known = family._log_moment(jnp.where(exists, ORDERS, 0.0))
    return centre + width * LADDER, Moments(logs, known & exists)
