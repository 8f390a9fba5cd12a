"""The result of an operation that can give negative values."""

import copy
import inspect
from collections.abc import Callable, Sequence
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._calculus.series import Settings
from .._calculus.sides import SIGNS, Part
from .._jax.batching import Shape, broadcast, common_shape, each, spread
from .._jax.deferral import unless_waiting
from .._jax.pytrees import is_concrete, show
from .._jax.tracing import constant, frozen, is_constant, on_host
from .._math.logspace import LOG_ZERO
from .base import Distribution
from .core import warn_of_poor_table
from .on_line import OnLine, sides_of
from .view import Side, View

# Weights that miss a total of 1 by more than this have been changed since they were made.
WEIGHT_ROUNDING = 1e-12


class Signed(OnLine):
    """A `View` as a pytree: `centre + scale * U`, where U is plus or minus one of `variables`.

    The centre is kept apart, so that a narrow law far from 0 keeps its digits.
    """

    centre: Float[Array, "*batch"]
    scale: Float[Array, "*batch"]
    variables: tuple[Distribution, ...]
    log_weights: tuple[Float[Array, "*batch"], ...]
    possible: tuple[Bool[Array, "*batch"], ...]
    signs: tuple[int, ...] = eqx.field(static=True)
    is_oriented: bool = eqx.field(static=True)

    @staticmethod
    def _of_view(view: View) -> "Signed":
        """The view may be that of a batch."""
        variables, signs, log_weights, possible = zip(*view.sides, strict=True)
        centre, scale = (constant(v) if np.isscalar(v) else v for v in (view.centre, view.scale))
        shape = common_shape(centre.shape, scale.shape, *(one.batch_shape for one in variables))
        # Equinox's constructor flattens its arguments, which would make pending tables.
        result = object.__new__(Signed)
        vars(result).update(
            centre=spread(centre, shape),
            scale=spread(scale, shape),
            variables=tuple(broadcast(one, shape) for one in variables),
            log_weights=tuple(spread(value, shape) for value in log_weights),
            possible=tuple(spread(on_host(flag), shape) for flag in possible),
            signs=signs,
            is_oriented=view.is_oriented,
        )
        return result

    @staticmethod
    def _of(parts: Sequence[Part], settings: Settings) -> "Signed":
        """From at most one part for each sign, with one shift. All results get one structure."""
        absent = parts[0]._replace(log_weight=constant(LOG_ZERO), possible=constant(False, bool))
        both = [next((p for p in parts if p.sign == s), absent._replace(sign=s)) for s in SIGNS]
        return Signed._of_view(View(sides_of(both, settings), parts[0].shift))

    @property
    def batch_shape(self) -> Shape:
        return np.shape(self.centre)

    def _view(self) -> View:
        sides = list(map(Side, self.variables, self.signs, self.log_weights, self.possible))
        sides = [side for side in sides if not is_constant([side.possible], [False])] or sides
        if len(sides) == 1:
            sides = [Side(sides[0].variable, sides[0].sign)]
        return View(tuple(sides), self.centre, self.scale, self.is_oriented)

    def _valid(self) -> Bool[Array, ""]:
        if len(self.signs) == 1:
            return super()._valid()
        log_total = on_host(jnp.logaddexp(*frozen(self.log_weights)))
        return super()._valid() & (abs(log_total) < WEIGHT_ROUNDING)

    def _results(self) -> tuple:
        return tuple(result for one in self.variables for result in one._results())

    def _with_each(self, function: Callable[[Any], Distribution]) -> Self:
        changed = copy.copy(self)
        vars(changed)["variables"] = tuple(map(function, self.variables))
        return changed

    def _fitted(self) -> Self:
        return self._with_each(lambda one: one._fitted())

    def _read(self) -> Self:
        return self._with_each(lambda one: one._read())

    def _tables_are_ok(self) -> Bool[Array, ""]:
        """A side counts by its weight."""
        return self.table_ok.all() if self._results() else constant(True, bool)

    def _table_tol(self) -> Array:
        return self.variables[0]._table_tol()

    def _warn_of_poor_table(self) -> None:
        def check() -> None:
            errors = each(lambda one: one._table_error(), frozen(self), heavy=True)
            warn_of_poor_table(errors, self._table_tol())

        unless_waiting(check)

    def __repr__(self) -> str:
        if len(self.signs) == 1:
            symbol = "+" if self.signs[0] > 0 else "-"
            return f"({show(self.centre)} {symbol} {show(self.scale)} * {self.variables[0]!r})"
        if not is_concrete(self):
            return "Signed(<no values at hand>)"
        if self.batch_shape:
            return f"Signed(batch_shape={self.batch_shape}, table_ok={self.table_ok.all()})"
        return (
            f"Signed(median={float(self.median()):.6g}, "
            f"table_error={float(self.table_error):.1e}, table_ok={self.table_ok})"
        )


def moved(X: Any, factor: Array, shift: Array | None = None) -> Distribution:
    """`factor * X + shift`, for numbers of any sign."""
    shape = common_shape(X.batch_shape, factor.shape, np.shape(0.0 if shift is None else shift))
    X = broadcast(X, shape)
    return X._in_same_family(factor, shift) or Signed._of_view(X._view().moved(factor, shift))


def is_known_negative(value: Array) -> bool:
    """Whether some entry is negative, as far as can be seen without running the program."""
    return is_constant([on_host(value) < 0], [False]) is False


def hides_its_sign(value: Array) -> bool:
    return is_constant([on_host(value) < 0], [False]) is None


class SignedIfNegative(type(eqx.Module)):  # type: ignore[misc]
    """For a non-negative class whose `_on_line` takes over if the arguments reach below 0."""

    def __call__(cls, *args: Any, **kwargs: Any) -> Any:
        # A user's subclass may take other arguments.
        signed = cls._on_line(*args, **kwargs) if "_on_line" in vars(cls) else None
        return signed or cls._made(*args, **kwargs)

    @property
    def __signature__(cls) -> inspect.Signature:
        if "_on_line" not in vars(cls):
            return super().__signature__
        return inspect.signature(cls._on_line).replace(return_annotation=None)

    def _made(cls, *args: Any, **kwargs: Any) -> Any:
        return super().__call__(*args, **kwargs)
