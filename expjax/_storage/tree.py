"""Any tree of expjax objects as a plain description and a list of arrays.

The description names public classes and their arguments, and what `schema.py` calls the arrays of
a result. So the code is free to change.
"""

import dataclasses
from functools import cache
from typing import Any

import jax
import numpy as np

from .._apps.fitting import FitResult
from .._checks import require
from .._distributions.core import Core
from .._distributions.expsum import ExpSum
from .._distributions.family import Parametric
from .._distributions.result import Result, Signed
from .._expsums.hankel import Hankel
from .._jax.pytrees import is_concrete
from .._operations.dynamics import StateSpace
from .._tools.signal import ExponentialFit
from . import format2, schema

VERSION = 3
READABLE = (2, 3)
_PLAIN = (bool, int, float, str, type(None))
_RESULTS: dict[str, type[Result]] = {"non-negative": ExpSum, "signed": Signed}


def _descendants(kind: Any) -> list[type]:
    return [kind, *(found for child in kind.__subclasses__() for found in _descendants(child))]


def public_classes() -> list[type]:
    """Those of the objects that users hold. A user's own subclasses are not among them."""
    others = FitResult, ExponentialFit, Hankel, StateSpace
    kinds = [*_descendants(Core), *_descendants(Parametric), *others]
    return [kind for kind in kinds if kind.__module__.startswith("expjax.")]


@cache
def _classes() -> dict[str, type]:
    """All that a file may name."""
    return {kind.__name__: kind for kind in public_classes() if not issubclass(kind, Result)}


def _field_names(kind: Any) -> tuple[str, ...]:
    return kind._fields if kind is Hankel else tuple(f.name for f in dataclasses.fields(kind))


def describe(node: Any, arrays: list[np.ndarray]) -> Any:
    """What JSON can hold of `node`. Its arrays are appended to `arrays`."""
    if isinstance(node, np.ndarray | np.generic | jax.Array | complex | Result):
        require(
            is_concrete(node), "A traced value cannot be stored; do it outside jit, vmap and grad"
        )
    if type(node) in _RESULTS.values():
        fields = {name: describe(array, arrays) for name, array in schema.fields_of(node).items()}
        return {"result": "signed" if node._is_signed() else "non-negative", "fields": fields}
    if isinstance(node, np.ndarray | np.generic | jax.Array | complex):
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
    fields = {name: describe(getattr(node, name), arrays) for name in _field_names(type(node))}
    return {"class": type(node).__name__, "fields": fields}


def unknown_version(name: str, version: Any) -> ValueError:
    return ValueError(
        f"{name} is in format {version}, but this release of expjax reads formats up to {VERSION}. "
        "Upgrade expjax."
    )


def _instance(name: str, fields: dict[str, Any], only_checks: bool) -> Any:
    if name in format2.RECORDS:
        return list(fields.values())
    if name in format2.HALVES:
        return format2.HALVES[name], fields
    if name == "ExpSum":
        old = dict(zip(format2.FIELDS, jax.tree.leaves(list(fields.values())), strict=True))
        schema.check(old, format2.FIELDS)
        return None if only_checks else format2.result_of(old)
    if name == "Signed":
        return None if only_checks else format2.signed(**fields)
    kind: Any = _classes()[name]
    require(fields.keys() == set(_field_names(kind)), f"A {name} has other fields than it should")
    if issubclass(kind, Parametric):
        are_real = all(np.asarray(value).dtype.kind in "fiu" for value in fields.values())
        require(are_real, f"The parameters of a {name} are not real numbers")
    return kind(**fields) if kind is Hankel else format2.made(kind, **fields)


def rebuild(description: Any, arrays: Any, only_checks: bool = False) -> Any:
    """With `only_checks`, the arrays need have no more than their shapes and types."""

    def node_of(part: Any) -> Any:
        match part:
            case {"array": int(place)}:
                return arrays[place]
            case {"list": items}:
                return list(map(node_of, items))
            case {"tuple": items}:
                return tuple(map(node_of, items))
            case {"dict": items}:
                return {node_of(key): node_of(value) for key, value in items}
            case {"result": sign, "fields": dict(fields)}:
                schema.check(fields := {name: node_of(own) for name, own in fields.items()})
                return None if only_checks else schema.result_of(_RESULTS[sign], fields)
            case {"class": name, "fields": dict(fields)}:
                return _instance(
                    name, {key: node_of(own) for key, own in fields.items()}, only_checks
                )
        require(
            isinstance(part, _PLAIN), f"The stored description has an unknown part: {part!r:.80}"
        )
        return part

    return node_of(description)
