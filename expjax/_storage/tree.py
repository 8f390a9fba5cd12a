"""Format 2: any tree of expjax objects as a plain description and a list of arrays.

The description names public classes and their fields, and no module, so the code is free to move.
"""

import dataclasses
from functools import cache
from typing import Any

import jax
import numpy as np

from .._apps.fitting import FitResult
from .._calculus.atoms import Atoms
from .._calculus.law import Law
from .._calculus.moments import Moments
from .._calculus.outline import Kinks, Outline
from .._calculus.series import Series, Settings
from .._checks import require
from .._distributions.core import Core
from .._distributions.family import Parametric
from .._expsums.hankel import Hankel
from .._expsums.terms import Terms
from .._jax.pytrees import Sealed, is_concrete
from .._operations.dynamics import StateSpace
from .._tables.support import Support
from .._tables.table import Table
from .._tools.signal import ExponentialFit

VERSION = 2

_RECORDS = (Atoms, Hankel, Kinks, Moments, Outline, Series, Settings, Support, Table, Terms)
_PLAIN = (bool, int, float, str, type(None))


def _descendants(kind: Any) -> list[type]:
    return [kind, *(found for child in kind.__subclasses__() for found in _descendants(child))]


def public_classes() -> list[type]:
    """Those of the objects that users hold. A user's own subclasses are not among them."""
    kinds = [
        *_descendants(Core),
        *_descendants(Parametric),
        FitResult,
        ExponentialFit,
        Hankel,
        StateSpace,
    ]
    return [kind for kind in kinds if kind.__module__.startswith("expjax.")]


@cache
def _classes() -> dict[str, type]:
    """All that a file may name."""
    return {kind.__name__: kind for kind in (*public_classes(), *_RECORDS, Law, Sealed)}


def _field_names(kind: Any) -> tuple[str, ...]:
    if kind in _RECORDS:
        return kind._fields
    if kind in (Law, Sealed):
        return kind.CHILDREN
    return tuple(field.name for field in dataclasses.fields(kind))


def _field_values(node: Any) -> list:
    if isinstance(node, Law | Sealed):
        return [child for _, child in node.tree_flatten_with_keys()[0]]
    return [getattr(node, name) for name in _field_names(type(node))]


def _made(kind: Any, values: list) -> Any:
    if kind in _RECORDS:
        return kind(*values)
    if kind in (Law, Sealed):
        return kind.tree_unflatten(None, values)
    node = object.__new__(kind)
    vars(node).update(zip(_field_names(kind), values, strict=True))
    return node


def describe(node: Any, arrays: list[np.ndarray]) -> Any:
    """What JSON can hold of `node`. Its arrays are appended to `arrays`."""
    if isinstance(node, np.ndarray | np.generic | jax.Array | complex):
        require(
            is_concrete(node), "A traced value cannot be stored; do it outside jit, vmap and grad"
        )
        arrays.append(np.asarray(node))
        require(arrays[-1].dtype.kind in "biufc", f"Arrays of {arrays[-1].dtype} cannot be stored")
        return {"array": len(arrays) - 1}
    if isinstance(node, _PLAIN):
        return node
    if type(node) in (list, tuple):
        return {type(node).__name__: [describe(item, arrays) for item in node]}
    if type(node) is dict:
        return {"dict": [[describe(part, arrays) for part in item] for item in node.items()]}
    if _classes().get(type(node).__name__) is not type(node):
        raise TypeError(
            f"A {type(node).__name__} cannot be stored. Give expjax's own objects, numbers and "
            "arrays, in any nest of lists, tuples and dicts."
        )
    fields = zip(_field_names(type(node)), _field_values(node), strict=True)
    return {"class": type(node).__name__, "fields": {n: describe(v, arrays) for n, v in fields}}


def unknown_version(name: str, version: Any) -> ValueError:
    return ValueError(
        f"{name} is in format {version}, but this release of expjax reads formats up to {VERSION}. "
        "Upgrade expjax."
    )


def rebuild(description: Any, arrays: list[np.ndarray]) -> Any:
    """The arrays stay in NumPy, where they keep their digits whether or not float64 is on."""
    classes = _classes()

    def node_of(part: Any) -> Any:
        match part:
            case {"array": place}:
                return arrays[place]
            case {"list": items}:
                return list(map(node_of, items))
            case {"tuple": items}:
                return tuple(map(node_of, items))
            case {"dict": items}:
                return {node_of(key): node_of(value) for key, value in items}
            case {"class": name, "fields": fields}:
                return _made(
                    classes[name], [node_of(fields[n]) for n in _field_names(classes[name])]
                )
        require(
            isinstance(part, _PLAIN), f"The stored description has an unknown part: {part!r:.80}"
        )
        return part

    return node_of(description)
