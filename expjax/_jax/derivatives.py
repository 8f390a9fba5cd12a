"""Derivatives of the mathematical problem, for values that adaptive loops have found."""

from collections.abc import Callable
from functools import partial, wraps
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, PyTree

from .meshes import varying_alike
from .tracing import mixing_dtypes

Pointwise = Callable[[PyTree, Array], Array]


def slope_of(function: Callable[[Array], Array], x: Array) -> Array:
    return jax.jvp(function, (x,), (jnp.ones_like(x),))[1]


def without_zeros(tangents: PyTree) -> PyTree:
    """The tangents that a rule was given, with None for those that are known to be 0."""
    return jax.tree.map(lambda t: None if isinstance(t, SymbolicZero) else t, tangents)


@mixing_dtypes
def derivative_along(function: Callable[[PyTree], PyTree], args: PyTree, tangents: PyTree) -> Any:
    """The directional derivative, at no cost for the leaves whose tangent is None."""
    leaves, structure = jax.tree.flatten(args)
    flat = cast(Any, structure).flatten_up_to(tangents)
    moving = {i: tangent for i, tangent in enumerate(flat) if tangent is not None}

    def of_moving(values: dict[int, Array]) -> PyTree:
        return function(
            jax.tree.unflatten(structure, [values.get(i, leaf) for i, leaf in enumerate(leaves)])
        )

    at, moving = varying_alike(({i: leaves[i] for i in moving}, moving))
    return jax.jvp(of_moving, (at,), (moving,))[1]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def remembered(function: Callable[[PyTree], Array], args: PyTree, value: Array) -> Array:
    """`function(args)`, known to be `value`. Only a derivative pays for running `function`."""
    return value


def _remembered_jvp(function: Callable, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    change = derivative_along(function, primals[0], without_zeros(tangents[0]))
    return remembered(function, *primals), change


remembered.defjvp(_remembered_jvp, symbolic_zeros=True)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def by_jacobian(function: Callable[..., Array], numbers: Array, *rest: Array) -> Array:
    """`function(numbers, *rest)`. The reverse derivative in those few numbers is one product with
    a Jacobian, where JAX's own would be some kernels for each."""
    return function(numbers, *rest)


def _by_jacobian_jvp(function: Callable, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (numbers, *rest), (change, *changes), parts = primals, without_zeros(tangents), []
    if change is None:
        value = function(*primals)
    else:
        at, directions = varying_alike((numbers, np.eye(numbers.size).reshape(-1, *numbers.shape)))
        along = mixing_dtypes(lambda one: jax.jvp(lambda x: function(x, *rest), (at,), (one,)))
        value, columns = jax.vmap(along, out_axes=(None, 0))(directions)
        parts.append(jnp.tensordot(change.ravel(), columns, 1))
    if any(other is not None for other in changes):
        parts.append(derivative_along(lambda args: function(numbers, *args), rest, changes))
    return value, sum(parts[1:], parts[0])


by_jacobian.defjvp(_by_jacobian_jvp, symbolic_zeros=True)


def in_few_numbers(function: Callable[..., Array]) -> Callable[..., Array]:
    """A decorator that applies `by_jacobian`."""
    return wraps(function)(lambda *args: by_jacobian(function, *args))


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
    change = derivative_along(lambda moved: residual(moved, root), args, without_zeros(tangents[0]))
    return root, -change / jnp.where(steepness == 0, 1.0, steepness)


implicit_root.defjvp(_implicit_root_jvp, symbolic_zeros=True)


@jax.custom_jvp
def _tangent_marker(value: Array) -> Array:
    return jnp.zeros_like(value)


@_tangent_marker.defjvp
def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    return 1 + _tangent_marker(primals[0]), jnp.zeros_like(primals[0])


def order_of_derivative(value: Array) -> Array:
    """How many times `value` is being differentiated."""
    return _tangent_marker(jnp.asarray(value))


def has_tangent(value: Array) -> Array:
    """Whether `value` is being differentiated, for choosing between two routes to one number."""
    return order_of_derivative(value) > 0


@jax.custom_jvp
def without_derivative(value: Array, where: Array) -> Array:
    """`value`, whose derivative is NaN `where` it cannot be found."""
    return value


without_derivative.defjvps(
    lambda tangent, _, __, where: tangent * jnp.where(where, jnp.nan, 1), None
)


@jax.custom_jvp
def moving_like(value: Array, other: Array) -> Array:
    """`value`, with the derivatives of `other`, which nothing else has to compute."""
    return value


moving_like.defjvp(lambda primals, tangents: (moving_like(*primals), tangents[1]))
