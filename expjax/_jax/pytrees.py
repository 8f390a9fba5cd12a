"""Modules that behave as values, and arrays that show when something has changed them."""

import copy
import dataclasses
import math
from functools import cache
from types import MethodType
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import GetAttrKey, register_pytree_with_keys_class
from jaxtyping import Array, Bool, Float, PyTree

from .deferral import Deferred
from .joining import concatenate
from .kernels import glue
from .platform import on_accelerator
from .tracing import constant, frozen, is_traced, on_host, without_repeats

# Two checksums of the same arrays differ by less than this, however their sums are ordered.
CHECKSUM_ROUNDING = 1e-9


def is_concrete(tree: PyTree) -> bool:
    """Whether all leaves are numbers at hand: no tracers, shapes or gaps that a filter left."""
    leaves = jax.tree.leaves(tree, is_leaf=lambda leaf: leaf is None)
    return all(map(eqx.is_array_like, leaves)) and not is_traced(leaves)


def _content(array: np.ndarray) -> tuple:
    least = without_repeats(array)
    return array.shape, least.shape, least.tobytes()


def fingerprint(tree: PyTree) -> tuple:
    """The structure, then something for each leaf, equal only for trees that are the same."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, *(id(a) if is_traced(a) else _content(np.asarray(a)) for a in leaves)


def show(value: Any) -> str:
    if not is_concrete(value):
        return "<traced>" if is_traced(value) else repr(value)
    if np.size(value) > 4:
        return f"<array of shape {np.shape(value)}>"
    return np.array2string(np.asarray(value), separator=", ", formatter={"all": "{:.6g}".format})


@cache
def _method_structure(kind: type, name: str) -> Any:
    empty: Any = object.__new__(kind)
    vars(empty).update({field.name: None for field in dataclasses.fields(kind)})
    method = eqx.Module.__getattribute__(empty, name)
    return jax.tree.structure(method, is_leaf=lambda node: node is empty)


class Value(eqx.Module):
    """A module that compares and hashes by its numbers, and has notes outside the pytree."""

    __slots__ = ("_kept_notes",)

    @property
    def _notes(self) -> dict[str, Any]:
        """What has been worked out about this very object. A copy starts without it."""
        try:
            return self._kept_notes  # type: ignore[attr-defined]
        except AttributeError:
            object.__setattr__(self, "_kept_notes", {})
            return self._notes

    def __getattribute__(self, name: str) -> Any:
        value = object.__getattribute__(self, name)
        if name[0] == "_" or not isinstance(value, MethodType) or value.__self__ is not self:
            return value
        # Equinox's pytree of a bound method, without the flattening that would run pending work.
        return jax.tree.unflatten(_method_structure(type(self), name), [self])

    def __getstate__(self) -> dict[str, Any]:
        return vars(self)

    def __copy__(self) -> Self:
        copied = object.__new__(type(self))
        vars(copied).update(vars(self))
        return copied

    def __deepcopy__(self, memo: dict) -> Self:
        return jax.tree.map(lambda leaf: copy.deepcopy(leaf, memo), self)

    def _compared(self) -> PyTree:
        return self

    def __eq__(self, other: object) -> Any:
        if type(self) is not type(other):
            return False
        assert isinstance(other, Value)
        same = self is other or eqx.tree_equal(self._compared(), other._compared())
        return same if is_traced(same) else bool(same)

    def __hash__(self) -> int:
        leaves = jax.tree.leaves(self._compared())
        if not is_concrete(leaves):
            return id(self)
        # Adding 0 makes one number of the two zeros.
        return hash((type(self), *((np.asarray(leaf, float) + 0.0).tobytes() for leaf in leaves)))


@cache
def _weights(size: int) -> np.ndarray:
    return np.random.default_rng(0).uniform(1, 2, size)


@glue(shared=True)
def _checksum_on_device(tree: PyTree) -> Float[Array, ""]:
    leaves = [jnp.ravel(leaf) for leaf in jax.tree.leaves(tree) if eqx.is_inexact_array(leaf)]
    values = jnp.clip(concatenate(leaves), -1e300, 1e300)
    return jnp.arcsinh(values) @ _weights(values.size)


def checksum_on_host(tree: PyTree, batch: tuple[int, ...] = ()) -> Any:
    """For each element of a batch."""
    leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(tree)]
    rows = [
        a.reshape(*batch, math.prod(a.shape[len(batch) :])) for a in leaves if a.dtype.kind == "f"
    ]
    values = np.clip(np.concatenate(rows, axis=-1), -1e300, 1e300)
    return np.asarray(np.sum(np.arcsinh(values) * _weights(values.shape[-1]), axis=-1))


def _checksum(tree: PyTree) -> Float[Array, ""]:
    return (_checksum_on_device if is_traced(tree) or on_accelerator() else checksum_on_host)(tree)


@register_pytree_with_keys_class
class Sealed:
    """Arrays that only make sense together, with a checksum.

    An optimiser that treats them as parameters breaks the seal. Without it they would give
    plausible and wrong numbers.
    """

    CHILDREN = "content", "checksum"

    def __init__(self, content: PyTree) -> None:
        self.content, self._is_new = content, True
        self._checksum: Any = Deferred(lambda: _checksum(frozen(content)))

    def tree_flatten_with_keys(self) -> tuple[list, None]:
        checksum = self._checksum.value if self._is_new else self._checksum
        return list(
            zip(map(GetAttrKey, self.CHILDREN), (self.content, checksum), strict=True)
        ), None

    @classmethod
    def tree_unflatten(cls, _: None, children: tuple) -> "Sealed":
        sealed = object.__new__(cls)
        (sealed.content, sealed._checksum), sealed._is_new = children, False
        return sealed

    def is_broken(self) -> Bool[Array, ""]:
        if self._is_new:
            return constant(False, bool)
        return ~self.agree(on_host(_checksum(frozen(self.content))), on_host(self._checksum))

    @staticmethod
    def agree(checksum: Array, other: Array) -> Bool[Array, "..."]:
        return ~(abs(checksum - other) > CHECKSUM_ROUNDING)
