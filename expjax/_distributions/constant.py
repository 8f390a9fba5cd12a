"""A number as a component of a mixture."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._calculus.atoms import Atoms, room_for
from .._calculus.moments import Moments
from .._calculus.outline import TailKinds, tail_kinds
from .._checks import REAL, Domain
from .._jax.pytrees import show
from .._jax.tracing import constant, is_constant
from .._math.logspace import LOG_ZERO, larger, safe_log
from .._tables.support import Scalar, nudged
from .core import is_known_negative
from .family import Family, Parameter

# A number has no width, so its nudge is that of the stand-in until a mixture gives it its own.
_VALUE_SHARE = 0.9160


class Constant(Family):
    """All the mass at `value`. The density, which has no weight, is a harmless stand-in."""

    value: Parameter
    _domains: ClassVar[dict[str, Domain]] = {"value": REAL}

    def _log_density(self, w: Array) -> Array:
        return -(w**2 + np.log(2 * np.pi)) / 2

    def _bulk(self) -> tuple[Scalar, Scalar]:
        return jnp.zeros(()), jnp.ones(())

    def _tails(self) -> TailKinds:
        return tail_kinds(np.inf, np.inf, np.inf, np.inf)

    def _atoms(self) -> Atoms:
        place = nudged(self.value.reshape(1), 1.0, _VALUE_SHARE)
        atom = Atoms(constant([0.0]), *place, constant(LOG_ZERO))
        # Under `jit`, only the room for a second atom tells operations that one may lie off zero.
        return atom if is_constant([self.value], [0.0]) else atom.padded(room_for(2))

    def _log_moment(self, k: Array) -> Moments:
        # The logarithm of an atom that moves through 0 has no derivative.
        is_known = (self.value > 0) | ((self.value == 0) & (self._atoms().nudge[0] == 0))
        logs = larger(k * safe_log(self.value), LOG_ZERO)
        return Moments(logs, jnp.broadcast_to(is_known, k.shape))

    def _is_plain(self) -> bool:
        return bool(is_constant([self.value], [0.0]))

    def _is_signed(self) -> bool:
        return is_known_negative(self.value)

    def __repr__(self) -> str:
        return show(self.value)
