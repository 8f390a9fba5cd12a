"""A number as a component of a mixture."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._calculus.atoms import Atoms
from .._calculus.moments import Moments
from .._calculus.outline import TailKinds, tail_kinds
from .._checks import NON_NEGATIVE, Domain
from .._jax.pytrees import show
from .._jax.tracing import constant, is_constant
from .._math.logspace import LOG_ZERO, larger, safe_log
from .._tables.support import Scalar
from .family import Family, Parameter
from .forms import exact


class Constant(Family):
    """All the mass at `value`. The density, which has no weight, is a harmless stand-in."""

    value: Parameter
    _domains: ClassVar[dict[str, Domain]] = {"value": NON_NEGATIVE}

    def _log_density(self, w: Array) -> Array:
        return -(w**2 + np.log(2 * np.pi)) / 2

    def _bulk(self) -> tuple[Scalar, Scalar]:
        return jnp.zeros(()), jnp.ones(())

    def _tails(self) -> TailKinds:
        return tail_kinds(np.inf, np.inf, np.inf, np.inf)

    def _atoms(self) -> Atoms:
        atom = Atoms(constant([0.0]), self.value.reshape(1), constant(LOG_ZERO))
        # Under `jit`, only the room for a second atom tells operations that one may lie off zero.
        return atom if is_constant([self.value], [0.0]) else atom.padded(2)

    def _log_moment(self, k: Array) -> Moments:
        return exact(larger(k * safe_log(self.value), LOG_ZERO))

    def __repr__(self) -> str:
        return show(self.value)
