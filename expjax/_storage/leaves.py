"""Files of `equinox.tree_serialise_leaves`, which hold no version and no structure.

They are read as each release would have written a tree of the given form, the latest first.
"""

import io
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._checks import require
from .._distributions.bounded import PERT, Uniform
from .._distributions.line_families import Gumbel
from .._distributions.mixture import Mixture
from .._distributions.result import Result, Signed
from .._distributions.transformed import Affine
from . import format1, format2, schema


def _arrays(file: io.BytesIO, count: int) -> list[np.ndarray]:
    return [np.load(file, allow_pickle=False) for _ in range(count)]


def _read(file: io.BytesIO, like: Any, is_special: Callable, read_special: Callable) -> Any:
    def read(node: Any) -> Any:
        return (
            read_special(file, node)
            if is_special(node)
            else eqx.tree_deserialise_leaves(file, node)
        )

    return jax.tree.map(read, like, is_leaf=is_special)


def _is_result(node: Any) -> bool:
    return isinstance(node, Result)


def _of_format_3(file: io.BytesIO, like: Result) -> Result:
    result = jax.tree.unflatten(jax.tree.structure(like), _arrays(file, len(jax.tree.leaves(like))))
    schema.check(schema.fields_of(result))
    return result


def _was_signed(node: Any) -> bool:
    return isinstance(node, Signed | Affine | Mixture | Uniform | PERT) and node._is_signed()


def _is_other_in_format_2(node: Any) -> bool:
    return _is_result(node) or _was_signed(node)


def _non_negative(file: io.BytesIO) -> Result:
    fields = dict(zip(format2.FIELDS, _arrays(file, len(format2.FIELDS)), strict=True))
    schema.check(fields, format2.FIELDS)
    return format2.result_of(fields)


def _next_rank(file: io.BytesIO) -> int:
    place, (array,) = file.tell(), _arrays(file, 1)
    file.seek(place)
    return array.ndim


def _sign_of_one_side(like: Result, side: Result, centre: Any, scale: Any) -> int:
    """The file does not say whether a result was added to a number or taken from it."""
    low, high = like._outline().support
    if np.all(np.isinf(low) != np.isinf(high)):
        return 1 if np.all(np.isinf(high)) else -1
    near = side._outline().support.low * scale
    fits = [np.allclose(end, centre + sign * near) for end, sign in ((low, 1), (high, -1))]
    require(fits[0] != fits[1], "like must have the support of this result, which tells its sign")
    return 1 if fits[0] else -1


def _of_format_2(file: io.BytesIO, like: Any) -> Any:
    if not _was_signed(like):
        return _non_negative(file)
    (centre, scale), sign, inner = _arrays(file, 2), 1, like
    while isinstance(inner, Affine):
        sign, inner = sign * (-1 if np.all(inner.scale < 0) else 1), inner.base
    signs: tuple = (sign, -sign)
    if isinstance(inner, Gumbel):
        variables: list = [(Gumbel, {})] * 2
    elif isinstance(inner, Signed) or (isinstance(inner, Mixture) and _was_signed(inner)):
        variables = [_non_negative(file)]
        if _next_rank(file) > centre.ndim:
            variables.append(_non_negative(file))
        else:
            signs = (_sign_of_one_side(like, variables[0], centre, scale),)
    elif isinstance(inner, Uniform | PERT):
        variables = [eqx.tree_deserialise_leaves(file, inner)]
    else:
        variables = [_read(file, inner, _is_result, lambda file, _: _non_negative(file))]
    log_weights = _arrays(file, 2 * len(variables))[: len(variables)]
    return format2.signed(centre, scale, tuple(variables), tuple(log_weights), signs)


def from_leaves(data: bytes, like: Any, name: str) -> Any:
    readers = (
        (_is_result, _of_format_3),
        (_is_other_in_format_2, _of_format_2),
        (_is_result, format1.from_leaves),
    )
    for reader in readers:
        try:
            found = _read(file := io.BytesIO(data), like, *reader)
            require(not file.read(1), "The file holds more arrays than that")
            return found
        except (EOFError, RuntimeError, TypeError, ValueError) as error:
            cause = error
    raise ValueError(f"{name} is damaged, or does not hold a tree of the form of like.") from cause
