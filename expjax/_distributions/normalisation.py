"""The check of the mass of a user's density."""

import numpy as np
from jaxtyping import Array, Bool

from .._calculus import law as laws
from .._checks import require
from .._jax.tracing import on_host

# A given density may miss being real, positive and normalised by this much, which then counts
# towards `error`. More is a mistake in the input.
GIVEN_SLACK = 1e-6


def is_normalised(log_mass: Array, name: str) -> Bool[Array, ""]:
    """For the mass of a user's density. It raises if it can."""
    miss = abs(on_host(log_mass))

    def message() -> str:
        mass = np.exp(on_host(log_mass))
        found = f"{mass:.9g}" if mass > 0 else "nothing that could be found"
        return (
            f"The density that {name} gives is not normalised: it integrates to {found}. "
            "Divide it by its integral"
        )

    require(miss <= GIVEN_SLACK, message)
    return miss <= GIVEN_SLACK


def require_normalised(law: laws.Law, name: str) -> laws.Law:
    log_mass = on_host(law.table.log_mass)
    return law.with_error(abs(log_mass)).spoiled_unless(is_normalised(log_mass, name))
