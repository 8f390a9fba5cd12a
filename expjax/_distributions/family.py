"""The machinery behind distributions that have a formula."""

import dataclasses
from abc import abstractmethod
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Bool, Float

from .._calculus.atoms import NO_ATOMS, Atoms
from .._calculus.law import Law
from .._calculus.moments import ORDERS, Moments
from .._calculus.outline import Outline, TailKinds
from .._checks import POSITIVE, Domain
from .._jax.batching import Shape, common_shape, spread, with_fields
from .._jax.deferral import Deferred
from .._jax.kernels import glue
from .._jax.pytrees import Value, show
from .._jax.tracing import constant, frozen, on_host, values_at_hand
from .._tables.recipes import LADDER, Reach
from .._tables.support import FULL, Scalar, Support
from .._tables.tabulation import moving_as, table_of, tabulate_formula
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


class Parametric(Value):
    """A module whose fields are parameters: positive, unless `_domains` says otherwise."""

    _domains: ClassVar[dict[str, Domain]] = {}
    # Arguments whose fields have another name.
    _public_names: ClassVar[dict[str, str]] = {}

    def _parameters(self) -> list[tuple[str, Any, Domain]]:
        names = [field.name for field in dataclasses.fields(self)]
        return [(name, getattr(self, name), self._domains.get(name, POSITIVE)) for name in names]

    def __post_init__(self) -> None:
        given = {name: value for name, value, _ in self._parameters()}

        def checked(name: str) -> Array:
            label = f"{type(self).__name__}'s {self._public_names.get(name, name)}"
            return self._domains.get(name, POSITIVE).checked(label, given[name])

        arrays = {name: checked(name) for name in given}
        shape = common_shape(*(array.shape for array in arrays.values()))
        for name, array in arrays.items():
            object.__setattr__(self, name, spread(array, shape))

    @property
    def batch_shape(self) -> Shape:
        """The common shape of the parameters."""
        return common_shape(*(np.shape(value) for _, value, _ in self._parameters()))

    def _conformed(self) -> Self:
        return with_fields(
            self, self.batch_shape, **{n: (value, 0) for n, value, _ in self._parameters()}
        )

    def _valid(self) -> Bool[Array, ""]:
        valid = constant(True, bool)
        for _, value, domain in self._parameters():
            valid = valid & domain.contains(on_host(value))
        return valid

    def __repr__(self) -> str:
        fields = ", ".join(
            f"{self._public_names.get(name, name)}={show(value)}"
            for name, value, _ in self._parameters()
        )
        return f"{type(self).__name__}({fields})"


class _Sketch(NamedTuple):
    density: Partial
    seeds: Float[Array, " seeds"]
    far: Float[Array, "2"]
    tails: TailKinds


class Family(Parametric, Distribution):
    """A family supplies `_log_density` or `_formula`, `_bulk`, `_tails`, maybe `_log_moment`."""

    def _log_density(self, w: Array) -> Array:
        """The log-density of the support's coordinate, which is log x on (0, inf)."""
        return self._formula()(w)

    def _formula(self) -> Partial:
        """The same as a pytree. Families that return the same function share compiled code."""
        return Partial(type(self)._log_density, self)

    @abstractmethod
    def _bulk(self) -> tuple[Scalar, Scalar]:
        """Roughly where that density peaks, and how wide the peak is."""

    @abstractmethod
    def _tails(self) -> TailKinds: ...

    def _support(self) -> Support:
        return FULL

    def _atoms(self) -> Atoms:
        return NO_ATOMS

    def _log_moment(self, k: Array) -> Moments:
        return Moments(jnp.zeros(k.shape), constant(np.zeros(k.shape), bool))

    def _sketch(self) -> _Sketch:
        return self._memoised("sketch", lambda: _sketch(self))

    def _outline(self) -> Outline:
        return Outline(self._sketch().tails, self._support(), self._atoms())

    def _density(self, lift: float | None = 0.0) -> Partial:
        return self._sketch().density

    def _far(self) -> Float[Array, "2"]:
        return self._sketch().far

    def _landmarks(self) -> Array:
        return self._sketch().seeds

    def _law(self, reach: Reach) -> Law:
        # An eager derivative pays for each step that it sees, so it sees only the last.
        still = values_at_hand(self)
        density, seeds, _, tails = still._sketch()
        source = tabulate_formula(density, seeds, reach)
        if still is not self:
            source = moving_as(Partial(type(self)._log_density, self), table_of(source))
        outline = Outline(tails, self._support(), self._atoms())
        law = Law(outline, source, Deferred(_moments, self), still._valid())
        return law.with_table_moments() if type(self)._log_moment is Family._log_moment else law


@glue(shared=True)
def _sketch(family: Family) -> _Sketch:
    centre, width = frozen(family._bulk())
    far = centre + jnp.clip(width**2, 1, MAX_DELAY) * np.array([-FAR, FAR])
    return _Sketch(family._formula(), centre + width * LADDER, far, family._tails())


@glue(shared=True)
def _moments(family: Family) -> Moments:
    exists = Outline(family._tails(), atoms=family._atoms()).has_moment(ORDERS)
    logs, known = family._log_moment(jnp.where(exists, ORDERS, 0.0))
    return Moments(logs, known & exists)
