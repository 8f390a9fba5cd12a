"""The recipe for a log-density that is cheap to evaluate."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float

from .._jax.derivatives import by_jacobian
from .._jax.tracing import frozen
from .finishing import Samples
from .panels import LogFunction
from .recipes import Operands, Start


@dataclass(frozen=True)
class LocationScale:
    """The log-densities `standard(steepness * (w - centre), *shapes) + normaliser`.

    They share their compiled code, and an affine map of one is another.
    """

    standard: Callable[..., Array]

    def member(
        self, centre: ArrayLike, steepness: ArrayLike, normaliser: ArrayLike, *shapes: ArrayLike
    ) -> Partial:
        return Partial(self, jnp.array([centre, steepness, normaliser, *shapes], float))

    def __call__(self, numbers: Float[Array, " numbers"], w: Array) -> Array:
        return by_jacobian(self._evaluate, numbers, w)

    def _evaluate(self, numbers: Array, w: Array) -> Array:
        centre, steepness, normaliser, *shapes = numbers
        return self.standard((w - centre) * steepness, *shapes) + normaliser

    def moved(self, numbers: Array, factor: Array, offset: Array) -> Partial:
        centre, steepness, normaliser, *shapes = numbers
        normaliser -= jnp.log(jnp.abs(factor))
        return self.member(factor * centre + offset, steepness / factor, normaliser, *shapes)


def _moved(function: Partial, factor: Array, offset: Array, w: Array) -> Array:
    return function((w - offset) / factor) - jnp.log(jnp.abs(factor))


class Formula(NamedTuple):
    function: Partial
    first: Start

    def affine(self, factor: Array, offset: Array) -> "Formula":
        first, form = self.first, self.function.func
        first = first._replace(seeds=frozen(factor * first.seeds + offset))
        if isinstance(form, LocationScale):
            return Formula(form.moved(self.function.args[0], factor, offset), first)
        return Formula(Partial(_moved, self.function, factor, offset), first)

    def start(self, operands: Operands) -> Start:
        return self.first

    def log_density(self, operands: Operands, depth: Array) -> LogFunction:
        return self.function

    def variation(self, operands: Operands, samples: Samples) -> Array:
        if isinstance(self.function.func, LocationScale):
            # XLA vectorises this shape, which other functions may not take.
            return self.function(samples.nodes)
        return self.function(samples.nodes.ravel()).reshape(samples.nodes.shape)
