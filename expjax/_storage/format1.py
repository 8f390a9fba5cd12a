"""Format 1: the pickles and equinox leaves of release 0.1.0.

Its pickles name private modules. The classes of users' objects still answer to those; the rest
are records here, which stand in for the modules that are gone.
"""

import io
import math
import sys
from collections import namedtuple
from operator import itemgetter
from types import ModuleType
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._calculus import atoms, law, moments, outline, series
from .._checks import require_float64
from .._distributions import bounded, edged, noncentral, smooth
from .._distributions.expsum import ExpSum
from .._expsums import hankel, terms
from .._jax.tracing import constant
from .._math.logspace import LOG_ZERO, is_log_zero
from .._tables import panels, support, table
from . import tree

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


def _converted(old: Result) -> ExpSum:
    """One result. It keeps its table, its moments, its terms and its error as they are."""
    (indices, ends, atom, kinks), tabulated, stored_moments = old.law
    decay = np.where(np.abs(tabulated.tails.growth - 1) < GROWTH_DOUBT, 1.0, tabulated.tails.growth)
    decay = np.where(np.isfinite(indices), 0.0, np.maximum(decay, 0.0))
    decay = np.where([ends.low > 0, ends.high < np.inf], np.inf, decay)
    log_mass = np.where(is_log_zero(atom.log_odds), LOG_ZERO, -np.logaddexp(0.0, -atom.log_odds))
    masses = atoms.Atoms(
        constant([log_mass]), atom.at[None], constant(0.0 - np.logaddexp(0.0, atom.log_odds))
    )
    new = law.Law(
        outline.Outline(
            constant([indices, decay]), support.Support(*ends), masses, outline.Kinks(*kinks)
        ),
        table.Table._make([*tabulated[:3], tabulated.error, constant(panels.DEPTH), constant(0.0)]),
        moments.Moments(*stored_moments),
        np.asarray(~np.isnan(tabulated.error)),
    )
    tol, max_terms, interval = old.settings
    settings = series.Settings(tol, max_terms, np.nan_to_num(interval, nan=-1.0, posinf=np.inf))
    return ExpSum._of(
        new, settings, series.Series(terms.Terms(*old.series.terms), old.series.error)
    )


def _migrated(old: Result) -> ExpSum:
    old = jax.tree.map(np.asarray, old)
    shape = old.series.error.shape
    if not shape:
        return _converted(old)
    elements = [_converted(jax.tree.map(itemgetter((*at, ...)), old)) for at in np.ndindex(shape)]
    elements = elements or [_converted(_template(()))]
    size = math.prod(shape)
    return jax.tree.map(lambda *a: np.stack(a)[:size].reshape(shape + a[0].shape), *elements)


def _set_state(node: Any, state: dict[str, Any]) -> None:
    """Only pickles of format 1 come here, and those of objects with parts of the user's."""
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


def _read_all(data: bytes, like: Any) -> Any:
    file = io.BytesIO(data)
    found = eqx.tree_deserialise_leaves(file, like)
    if file.read(1):
        raise ValueError("The file holds more arrays than that.")
    return found


def from_leaves(data: bytes, like: Any, name: str) -> Any:
    """The tree that equinox wrote, under this release or else in format 1."""

    def swapped(nodes: Any, kind: type, function: Any) -> Any:
        def is_kind(node: Any) -> bool:
            return isinstance(node, kind)

        return jax.tree.map(lambda n: function(n) if is_kind(n) else n, nodes, is_leaf=is_kind)

    old_like = swapped(like, ExpSum, lambda result: _template(result.batch_shape))
    for template in (like, old_like):
        try:
            return swapped(_read_all(data, template), Result, _migrated)
        except (EOFError, RuntimeError, ValueError) as error:
            cause = error
    raise ValueError(f"{name} is damaged, or does not hold a tree of the form of like.") from cause
