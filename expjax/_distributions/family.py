"""The machinery behind distributions that have a formula."""

import dataclasses
import inspect
from abc import abstractmethod
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Bool, Float

from .._calculus.atoms import NO_ATOMS, Atoms
from .._calculus.law import Law
from .._calculus.moments import ORDERS, Moments
from .._calculus.outline import Outline, TailKinds, interval_outline
from .._checks import POSITIVE, Domain
from .._jax.batching import Shape, common_shape, spread, with_fields
from .._jax.deferral import Deferred, value_of
from .._jax.kernels import glue
from .._jax.pytrees import Value, show
from .._jax.tracing import constant, frozen, is_constant, on_host, values_at_hand, where_constant
from .._tables.chart import MEETING, Chart, interval_chart
from .._tables.recipes import LADDER, Reach
from .._tables.support import FULL, Scalar, Support
from .._tables.tabulation import moving_as, tabulate_formula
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


class WithPublicNames(type(eqx.Module)):  # type: ignore[misc]
    """For a class with an argument whose field has another name, as `mode` is that of a method."""

    def __call__(cls, *args: Any, **kwargs: Any) -> Any:
        fields = {public: name for name, public in cls._public_names.items()}
        return super().__call__(*args, **{fields.get(key, key): kwargs[key] for key in kwargs})

    @property
    def __signature__(cls) -> inspect.Signature:
        own = super().__signature__
        names = (p.replace(name=cls._public_names.get(n, n)) for n, p in own.parameters.items())
        return own.replace(parameters=list(names))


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


class Drawing(NamedTuple):
    """A formula in the coordinate of its chart, which is None on (0, inf)."""

    density: Partial
    seeds: Float[Array, " seeds"]
    far: Float[Array, "2"]
    tails: TailKinds
    chart: Any = None


def on_interval(formula: Partial, chart: Chart, u: Array) -> Array:
    """From a formula in the log-odds of x along the interval, plus the log of its length."""
    places, is_bounded = chart.places(u), chart.sign[1] < 0
    log_length = jnp.log(jnp.where(is_bounded, chart.at[1] - chart.at[0], 1.0))
    log_rest = jnp.log1p(-jnp.exp(jnp.where(is_bounded, places.log_distance - log_length, -np.inf)))
    return (
        formula(log_length + places.sign * (places.log_distance - log_rest - log_length)) - log_rest
    )


def from_log_odds(chart: Chart, w: Array) -> Array:
    """The coordinates of the points that `on_interval` gives these to."""
    log_length = chart.start[1] - np.log(MEETING)
    squeeze = jnp.logaddexp(0.0, w - log_length)
    return jnp.where(
        w - squeeze < chart.start[1], w - squeeze, chart.offset[1] - log_length + squeeze
    )


class Family(Parametric, Distribution):
    """A family supplies `_log_density` or `_formula`, `_bulk`, `_tails`, maybe `_log_moment`."""

    # Whether the density is analytic at the ends of its support, whatever the parameters.
    _has_regular_ends: ClassVar[bool] = False
    # Whether its outline has break points inside the pieces, which its table must follow.
    _has_pins: ClassVar[bool] = False

    def _log_density(self, w: Array) -> Array:
        """The log-density of w = log(x - low) - log((high - x) / (high - low))."""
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

    def _fixed_moments(self) -> Moments:
        return _moments(self)

    def _is_plain(self) -> bool:
        return bool(is_constant(self._support(), FULL))

    def _may_break(self) -> bool:
        """Its coordinate is nearly linear at a kink, and its formula has the digits there."""
        return False

    def _drawn(self) -> Drawing:
        (centre, width), support, formula = frozen(self._bulk()), self._support(), self._formula()
        seeds = centre + width * LADDER
        far = centre + jnp.clip(width**2, 1, MAX_DELAY) * np.array([-FAR, FAR])
        if support is FULL:
            return Drawing(formula, seeds, far, self._tails())
        chart = interval_chart(support)
        if support.high is not FULL.high:
            formula, still = Partial(on_interval, formula, chart), frozen(chart)
            seeds, far = still.seeds(from_log_odds(still, seeds)), from_log_odds(still, far)
            seeds = jnp.where(seeds < np.inf, seeds, seeds[0])
        return Drawing(formula, seeds, far, self._tails(), chart.padded())

    def _drawing(self) -> Drawing:
        return self._memoised("drawing", partial(_drawn_anew if self._has_pins else _drawn, self))

    def _outline(self) -> Outline:
        drawing, support = self._drawing(), self._support()
        low, high = map(on_host, support)
        size = where_constant(high < np.inf, high - low, abs(low))
        outline = interval_outline(drawing.tails, support, drawing.chart, size)
        if self._has_regular_ends:
            outline = outline._replace(singular_ends=constant([False, False], bool))
        return outline._replace(atoms=self._atoms())

    def _density(self, lift: float | None = 0.0) -> Partial:
        return self._drawing().density

    def _far(self) -> Float[Array, "2"]:
        return self._drawing().far

    def _landmarks(self) -> Array:
        return self._drawing().seeds

    def _law(self, reach: Reach) -> Law:
        # An eager derivative pays for each step that it sees, so it sees only the last.
        still = self if self._has_pins else values_at_hand(self)
        density, seeds, *_ = still._drawing()
        source = tabulate_formula(
            density, seeds, reach, self._outline().pins() if self._has_pins else None
        )
        if still is not self:
            source = moving_as(Partial(_own_density, self), value_of(source))
        outline = (
            still._outline()._replace(atoms=self._atoms()) if self._is_plain() else self._outline()
        )
        law = Law(outline, source, Deferred(_moments, self), still._valid())
        return law.with_table_moments() if type(self)._log_moment is Family._log_moment else law


def _own_density(family: Family, u: Array) -> Array:
    return family._drawn().density(u)


@glue(shared=True)
def _drawn(family: Family) -> Drawing:
    return family._drawn()


# A shared kernel cannot see that it is differentiated, as an empty bin or side must.
_drawn_anew = glue()(lambda family: family._drawn())


@glue(shared=True)
def _moments(family: Family) -> Moments:
    exists = Outline(family._tails(), atoms=family._atoms()).has_moment(ORDERS)
    logs, known = family._log_moment(jnp.where(exists, ORDERS, 0.0))
    return Moments(logs, known & exists)
