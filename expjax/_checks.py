"""Validation of what users pass in, and warnings about what they get back."""

import importlib
import inspect
import operator
import warnings
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool

from ._jax.closures import announce
from ._jax.platform import on_accelerator
from ._jax.tracing import frozen, is_staged, is_traced, known_true, on_host

# A larger JAX array stays on its device.
LARGE_ARRAY = 4096
# What the public functions accept wherever they want an array.
Numbers = ArrayLike | Sequence[Any]


class AccuracyWarning(UserWarning):
    """A number that was asked for may miss its promise. The message names the cause."""


class IndependenceWarning(UserWarning):
    """One object occurs on both sides of an operator, which treats them as independent copies."""


def require_float64() -> None:
    if jax.dtypes.canonicalize_dtype(float) != np.float64:
        raise RuntimeError(
            "expjax needs float64, which JAX has switched off. At the start of your program, call "
            'expjax.setup(), or else jax.config.update("jax_enable_x64", True).'
        )


def warn(message: str, category: type[Warning] = AccuracyWarning) -> None:
    """Warn at the line of the user's code that led here."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in (
        "expjax",
        "jax",
        "equinox",
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def warn_if(flag: Bool[ArrayLike, "..."], message: Callable[[], str], *shown: Any) -> None:
    """Warn if any flag is known to be true, and the values that the message shows are known."""
    if not is_traced(flag) and np.any(flag) and not is_traced(frozen(shown)):
        warn(message())


def _as_plain_array(name: str, value: Any) -> np.ndarray:
    """What is missing, by a mask or as NaT, becomes NaN."""
    array = np.asarray(value)
    if array.dtype.kind == "m":
        unit, count = np.datetime_data(array.dtype)
        warn(
            f"The durations in {name} are read as numbers of {count if count > 1 else ''}{unit}. "
            "To choose the unit, divide them by one, such as np.timedelta64(1, 's').",
            UserWarning,
        )
        array = np.where(np.isnat(array), np.nan, array.astype(float))
    return np.where(np.ma.getmaskarray(value), np.nan, array) if np.ma.is_masked(value) else array


def _stays_on_device(value: Any) -> bool:
    """Results follow an array that the user has placed on an accelerator."""
    if not isinstance(value, jax.Array):
        return False
    return value.size > LARGE_ARRAY or (on_accelerator() and value.committed)


def as_numbers(name: str, value: Any, *, allow_complex: bool = False) -> Array:
    """`value` in double precision. Constants stay in NumPy, where `jit` cannot hide them."""
    require_float64()
    wanted = "numbers" if allow_complex else "real numbers"
    array: Any
    if is_traced(value) or _stays_on_device(value):
        array = value if isinstance(value, jax.Array) else jnp.asarray(value)
    else:
        try:
            array = _as_plain_array(name, value)
            if array.dtype == object and value is not None:
                array = array.astype(float)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name} must be {wanted}, got {value!r:.80}.") from error
    is_complex = jnp.issubdtype(array.dtype, jnp.complexfloating)
    numeric = jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool
    if not numeric or (is_complex and not allow_complex):
        raise ValueError(f"{name} must be {wanted}, got {value!r:.80}.")
    wide = np.dtype(complex if is_complex else float)
    if isinstance(array, np.ndarray) or array.dtype != wide or array.weak_type:
        return array.astype(wide)
    return array


def describe_entries(values: ArrayLike, bad: ArrayLike, source: Any = None) -> str:
    """How many entries are bad and where: by their labels, if `source` is from pandas."""
    values, bad = np.broadcast_arrays(np.asarray(values), np.asarray(bad))
    if bad.ndim == 0:
        return f"got {values}"
    found, kind = np.argwhere(bad)[:5].tolist(), "index"
    if hasattr(source, "iloc") and source.shape == bad.shape:
        found, kind = (
            [[axis[i] for axis, i in zip(source.axes, at, strict=True)] for at in found],
            "label",
        )
    where = [str(at[0]) if len(at) == 1 else f"({', '.join(map(str, at))})" for at in found]
    places = ", ".join(where) + (", ..." if bad.sum() > len(where) else "")
    return f"but {bad.sum()} of {bad.size} are not, at {kind} {places} (first: {values[bad][0]})"


def require(
    good: Bool[ArrayLike, "..."],
    message: str | Callable[[], str],
    values: ArrayLike | None = None,
    source: Any = None,
) -> None:
    """Raise if `good` is known to be false. Traced callers turn the result into NaN instead."""
    if not is_traced(good) and not np.all(good):
        message, values = message if isinstance(message, str) else message(), frozen(values)
        if values is not None and not is_traced(values):
            message += f", {describe_entries(values, np.logical_not(good), source)}"
        raise ValueError(f"{message}.")


def require_outside_jit(message: str, *values: Any) -> None:
    """Raise under `jit`, or if any of `values` is being mapped or differentiated."""
    require(not (is_traced(values) or is_staged()), message)


class Domain(NamedTuple):
    """The values that an argument may take."""

    description: str
    contains: Callable[[Any], Any]

    def checked(self, name: str, value: Any) -> Array:
        array = as_numbers(name, value)
        require(self.contains(on_host(array)), f"{name} must be {self.description}", array, value)
        announce(array)
        return array


REAL = Domain("finite", lambda x: abs(x) < np.inf)
POSITIVE = Domain("positive and finite", lambda x: (x > 0) & (x < np.inf))
NON_NEGATIVE = Domain("non-negative and finite", lambda x: (x >= 0) & (x < np.inf))
NON_ZERO = Domain("non-zero and finite", lambda x: (x != 0) & (abs(x) < np.inf))
PROBABILITY = Domain("a probability in [0, 1]", lambda x: (x >= 0) & (x <= 1))


def whole_number(name: str, value: Any, most: int) -> int:
    """A Python integer, as an argument that sets a shape or a loop must be."""
    try:
        count = operator.index(value)
    except TypeError:
        count = 0
    require(1 <= count <= most, f"{name} must be an integer from 1 to {most}, got {value!r}")
    return count


def nan_unless(valid: Bool[ArrayLike, "..."], value: Array) -> Array:
    """A product, so that the derivative is NaN as well."""
    return value if known_true(valid) else value * jnp.where(valid, 1.0, jnp.nan)


def import_extra(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.split('.')[0]}, which comes with the '{extra}' extra: "
            f'pip install "expjax[{extra}]"'
        ) from error
