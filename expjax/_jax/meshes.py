"""What JAX's types ask of code that runs on a mesh of devices.

Inside `shard_map`, a value's type names the axes along which it varies. Under `set_mesh` with
explicit axes, it says how the value is sharded.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import NamedSharding, PartitionSpec, get_abstract_mesh, reshard, use_abstract_mesh
from jaxtyping import Array, PyTree

from .unstable import Tracer

T = TypeVar("T")
Axes = frozenset


def naming_the_mesh() -> AbstractContextManager:
    """The present mesh, even if it is empty.

    JAX names it whenever it replays a trace, and would compile again for a call that does not.
    """
    return use_abstract_mesh(get_abstract_mesh())


def checks_variation() -> bool:
    """Whether this runs inside a `shard_map` that has `check_vma`."""
    axes = get_abstract_mesh().manual_axes
    return bool(axes and axes_of(lax.pcast(0.0, axes, to="varying")))


def _axes_of_type(kind: Any) -> Axes:
    return kind.manual_axis_type.varying


def axes_of(tree: PyTree) -> Axes:
    return Axes().union(*(_axes_of_type(jax.typeof(leaf)) for leaf in jax.tree.leaves(tree)))


def with_axes_of(other: Any, kind: Any) -> Any:
    """The type `kind`, on the mesh of the type `other` and varying as that does."""
    return other.update(shape=kind.shape, dtype=kind.dtype, weak_type=False)


def varying(tree: T, axes: Axes) -> T:
    def cast(leaf: Array) -> Array:
        missing = axes - axes_of(leaf)
        return lax.pcast(leaf, tuple(missing), to="varying") if missing else leaf

    return jax.tree.map(cast, tree) if axes else tree


def varying_alike(tree: T, constants: bool = True) -> T:
    """`tree` with every leaf, but perhaps for the `constants`, varying wherever one does.

    A reverse derivative sums over the devices at this cast. In a loop or a branch that only some
    devices take, it would wait for ever.
    """
    if not checks_variation():
        return tree
    axes = axes_of(tree)
    return jax.tree.map(
        lambda leaf: varying(leaf, axes) if constants or isinstance(leaf, Tracer) else leaf, tree
    )


def on_mesh(tree: T) -> T:
    """`tree` with the present mesh in the types of its arrays, or a sharded `vmap` may fail."""

    def placed(leaf: Any) -> Any:
        lacks_mesh = (
            isinstance(leaf, jax.Array | np.ndarray) and jax.typeof(leaf).sharding.mesh.empty
        )
        return reshard(leaf, PartitionSpec()) if lacks_mesh else leaf

    return jax.tree.map(placed, tree) if has_explicit_axes() else tree


def type_on_mesh(kind: Any) -> Any:
    """As `on_mesh`, for a type."""
    if not (has_explicit_axes() and kind.sharding.mesh.empty):
        return kind
    return kind.update(sharding=NamedSharding(get_abstract_mesh(), kind.sharding.spec))


def cast_for_step(given: PyTree, *steps: Callable[[], PyTree]) -> Callable[[T], T]:
    """What gives the state of a loop, or the result of a branch, one type throughout.

    It varies as what the step is `given` does, or else as what it reads.
    """
    if has_explicit_axes():
        return lambda tree: on_mesh(jax.tree.map(jnp.asarray, tree))
    if not checks_variation():
        return lambda tree: tree
    axes = axes_of(given) or Axes().union(
        *(_axes_of_type(kind) for step in steps for kind in jax.make_jaxpr(step)().out_avals)
    )
    return partial(varying, axes=axes)


def is_one_of_many() -> bool:
    """Whether this runs inside a `shard_map` over several devices."""
    mesh = get_abstract_mesh()
    return bool(mesh.manual_axes) and mesh.size > 1


def has_explicit_axes() -> bool:
    return bool(get_abstract_mesh().explicit_axes)


def sharding_of(value: Any) -> PartitionSpec | None:
    """How the type of `value` says that it is sharded, if it is."""
    spec = jax.typeof(value).sharding.spec if has_explicit_axes() else ()
    return spec if any(spec) else None  # type: ignore[return-value]


def replicated(value: Array) -> Array:
    return value if sharding_of(value) is None else reshard(value, PartitionSpec())


def rows_alike(tree: T) -> tuple[T, PartitionSpec | None]:
    """`tree` with the first axis of every leaf sharded as that of one is, and that sharding."""
    specs = map(sharding_of, jax.tree.leaves(tree) if has_explicit_axes() else ())
    axis = next((spec[0] for spec in specs if spec is not None and spec[0] is not None), None)
    if axis is None:
        return tree, None
    return jax.tree.map(lambda leaf: reshard(leaf, PartitionSpec(axis)), tree), PartitionSpec(axis)
