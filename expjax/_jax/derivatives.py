"""Derivatives of the mathematical problem, for values that adaptive loops have found."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, ArrayLike, PyTree

from .compiling import is_traced

Pointwise = Callable[[PyTree, Array], Array]


def slope_of(function: Callable[[Array], Array], x: Array) -> Array:
    return jax.jvp(function, (x,), (jnp.ones_like(x),))[1]


def _tangent(function: Callable[[PyTree], Array], args: PyTree, tangents: PyTree) -> Array:
    """The directional derivative, at no cost for the leaves that do not move."""
    leaves, structure = jax.tree.flatten(args)
    flat = jax.tree.leaves(tangents)
    moving = {i: t for i, t in enumerate(flat) if not isinstance(t, SymbolicZero)}

    def of_moving(values: dict[int, Array]) -> Array:
        return function(
            jax.tree.unflatten(structure, [values.get(i, leaf) for i, leaf in enumerate(leaves)])
        )

    return jax.jvp(of_moving, ({i: leaves[i] for i in moving},), (moving,))[1]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def remembered(function: Callable[[PyTree], Array], args: PyTree, value: Array) -> Array:
    """`function(args)`, known to be `value`. Only a derivative pays for running `function`."""
    return value


def _remembered_jvp(function: Callable, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    return remembered(function, *primals), _tangent(function, primals[0], tangents[0])


remembered.defjvp(_remembered_jvp, symbolic_zeros=True)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def implicit_root(residual: Pointwise, slope: Pointwise, args: PyTree, root: Array) -> Array:
    """`root`, differentiated to any order as the solution of `residual(args, root) = 0`.

    `slope` is the derivative of each entry of the residual in the same entry of the root.
    """
    return root


def _implicit_root_jvp(
    residual: Pointwise, slope: Pointwise, primals: tuple, tangents: tuple
) -> tuple[Array, Array]:
    args, root = primals[0], implicit_root(residual, slope, *primals)
    steepness = slope(args, root)
    change = _tangent(lambda moved: residual(moved, root), args, tangents[0])
    return root, -change / jnp.where(steepness == 0, 1.0, steepness)


implicit_root.defjvp(_implicit_root_jvp, symbolic_zeros=True)


@jax.custom_jvp
def _tangent_marker(value: Array) -> Array:
    return jnp.zeros_like(value)


@_tangent_marker.defjvp
def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    return jnp.ones_like(primals[0]), jnp.zeros_like(primals[0])


def has_tangent(value: Array) -> Array:
    """Whether `value` is being differentiated, for choosing between two routes to one number."""
    return _tangent_marker(jnp.asarray(value)) > 0


def off_zero(value: Array, tiny: Callable[[], ArrayLike]) -> Array:
    """`value`, but `tiny()` where it is 0 and differentiated: its logarithm has no derivative."""
    if not is_traced(value):
        return value
    return value + jnp.where(has_tangent(value) & (value == 0), lax.stop_gradient(tiny()), 0.0)


@jax.custom_jvp
def without_derivative(value: Array, where: Array) -> Array:
    """`value`, whose derivative is NaN `where` it cannot be found."""
    return value


without_derivative.defjvps(
    lambda tangent, _, __, where: tangent * jnp.where(where, jnp.nan, 1), None
)
