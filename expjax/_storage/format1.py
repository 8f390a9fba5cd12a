"""Format 1: the pickles and equinox leaves of release 0.1.0.

Its pickles name private modules. The classes of users' objects still answer to those; the rest
are records here, which stand in for the modules that are gone.
"""

import io
import sys
from collections import namedtuple
from types import ModuleType
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._checks import require_float64
from .._distributions import bounded, edged, noncentral, smooth
from .._distributions.expsum import ExpSum
from .._expsums import hankel
from .._math.logspace import LOG_ZERO, is_log_zero
from . import format2, tree

Law = namedtuple("Law", "outline table moments")
Outline = namedtuple("Outline", "indices support atom kinks")
Support = namedtuple("Support", "low high")
Atom = namedtuple("Atom", "log_odds at")
Kinks = namedtuple("Kinks", "at order")
Table = namedtuple("Table", "edges powers count tails error")  # type: ignore[misc]
Tails = namedtuple("Tails", "start level slope curvature growth")
Moments = namedtuple("Moments", "logs known")
Series = namedtuple("Series", "terms error peak")
Terms = namedtuple("Terms", "alpha peaks twists amplitudes count")  # type: ignore[misc]
Settings = namedtuple("Settings", "tol max_terms interval")
Result = namedtuple("Result", "law series settings")

# The order of a tail was not stored. A growth of the curvature this close to 1 is taken for 1.
GROWTH_DOUBT = 0.05
# All its tables had this depth, for this tail probability.
DEPTH, TAIL = -100.0, 1e-20


def _require_all_digits(content: Any) -> None:
    """JAX has already rebuilt its arrays, and has rounded them if float64 is off."""
    if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(content)):
        require_float64()


class _Hankel:
    def __new__(cls, samples: Any) -> Any:
        _require_all_digits(samples)
        return hankel.Hankel(samples)


_MODULES: dict[str, dict] = {
    "_laws": {},
    "_laws.law": {"Law": Law},
    "_laws.moments": {"Moments": Moments},
    "_laws.outline": {"Outline": Outline, "Atom": Atom, "Kinks": Kinks},
    "_laws.series": {"Series": Series, "Settings": Settings},
    "_laws.support": {"Support": Support},
    "_laws.table": {"Table": Table},
    "_laws.tails": {"Tails": Tails},
    "_numerics": {},
    "_numerics.hankel": {"Hankel": _Hankel},
    "_numerics.terms": {"Terms": Terms},
}


def _migrated(old: Result) -> ExpSum:
    """By way of format 2. It keeps its moments, its terms and its error as they are."""
    old = jax.tree.map(np.asarray, old)
    (indices, ends, atom, kinks), table, moments = old.law
    decay = np.where(np.abs(table.tails.growth - 1) < GROWTH_DOUBT, 1.0, table.tails.growth)
    decay = np.where(np.isfinite(indices), 0.0, np.maximum(decay, 0.0))
    decay = np.where(np.stack([ends.low > 0, ends.high < np.inf], axis=-1), np.inf, decay)
    log_mass = np.where(is_log_zero(atom.log_odds), LOG_ZERO, -np.logaddexp(0.0, -atom.log_odds))
    zeros, (tol, max_terms, interval) = np.zeros(log_mass.shape), old.settings
    arrays = (
        *(np.stack([indices, decay], axis=-2), *ends),
        *(log_mass[..., None], atom.at[..., None], 0.0 - np.logaddexp(0.0, atom.log_odds), *kinks),
        *(*table[:3], table.error, zeros + DEPTH, zeros, *moments, ~np.isnan(table.error), zeros),
        *(*old.series.terms, old.series.error),
        *(tol, max_terms, np.nan_to_num(interval, nan=-1.0, posinf=np.inf), zeros + TAIL),
    )
    fields = dict(zip(format2.FIELDS, map(np.asarray, arrays), strict=True))
    return format2.result_of(fields, has_checksum=False)


def _set_state(node: Any, state: dict[str, Any]) -> None:
    """Only pickles of format 1 come here, and those of objects with parts of the user's."""
    # Release 0.2.0 wrote a user's own family with its notes, which are not needed.
    state = state[0] if isinstance(state, tuple) else state
    _require_all_digits(state)
    if "_tabulated" in state:
        state = vars(_migrated(Result(state["_tabulated"], state["_series"], state["_asked"])))
    vars(node).update(state)


# Classes that have moved, under the modules in which pickles look for them.
_MOVED: dict[ModuleType, list[type]] = {
    edged: [bounded.Uniform],
    smooth: [noncentral.NoncentralChiSquared, noncentral.Rice],
}


def register() -> None:
    for home, moved in _MOVED.items():
        vars(home).update({kind.__name__: kind for kind in moved})
    for name, classes in _MODULES.items():
        module = sys.modules[f"expjax.{name}"] = ModuleType(f"expjax.{name}")
        vars(module).update(classes)
    for kind in tree.public_classes():
        if issubclass(kind, eqx.Module):
            kind.__setstate__ = _set_state  # type: ignore[attr-defined]


def _template(shape: tuple[int, ...]) -> Result:
    def zeros(*own: int, dtype: type = float) -> np.ndarray:
        return np.zeros(shape + own, dtype)

    one, pair, count, slots = zeros(), zeros(2), zeros(dtype=int), zeros(1024)
    return Result(
        Law(
            Outline(pair, Support(one, one), Atom(one, one), Kinks(zeros(8), zeros(8))),
            Table(zeros(131), zeros(130, 16), count, Tails(*[pair] * 5), one),
            Moments(zeros(49), zeros(49, dtype=bool)),
        ),
        Series(Terms(one, slots, slots, zeros(1024, dtype=complex), count), one, one),
        Settings(one, count, pair),
    )


def from_leaves(file: io.BytesIO, like: ExpSum) -> ExpSum:
    return _migrated(eqx.tree_deserialise_leaves(file, _template(like.batch_shape)))
