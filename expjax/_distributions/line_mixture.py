"""A mixture with components that can be negative."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from .._calculus import lines
from .._calculus.sides import Masses, OnWholeLine, masses_of, sides_of_line
from .._checks import REAL
from .._jax.batching import each_of_few, stack_leaves
from .._jax.derivatives import off_zero
from .._jax.tracing import constant, is_constant, on_host
from .._math.logspace import safe_log
from .._tables.panels import CAPACITY
from .._tables.recipes import TINY_SHARE
from .base import Distribution
from .core import Core
from .inheritance import inherited, reach_for
from .signed import Signed

# A peak takes about eight panels. More components than the first number get a table of the second.
MANY_COMPONENTS, LARGE_CAPACITY = 32, 2048


class Kind(NamedTuple):
    """Components of one structure as a batch, so that their number does not enlarge a program."""

    places: np.ndarray
    members: Any


def kinds_of(components: Sequence[Any]) -> list[Kind]:
    places: dict[Any, list[int]] = {}
    for place, component in enumerate(components):
        places.setdefault(jax.tree.structure(component), []).append(place)
    return [
        Kind(np.array(own), stack_leaves([components[i] for i in own])) for own in places.values()
    ]


def mixture_on_line(weights: Array, valid: Array, components: Sequence[Any]) -> Signed:
    """For one element of a batch. A component that is an array is an atom."""
    is_law = np.array([isinstance(component, Distribution) for component in components])
    laws = [components[i] for i in np.flatnonzero(is_law).tolist()]
    settings, capacity = (
        inherited(*laws),
        LARGE_CAPACITY if len(laws) > MANY_COMPONENTS else CAPACITY,
    )
    reach = reach_for(settings, *laws)
    logs, kinds = safe_log(off_zero(weights / weights.sum(), lambda: TINY_SHARE)), kinds_of(laws)

    def on_line(one: Core) -> OnWholeLine:
        whole = one._line(reach)
        return whole._replace(is_smooth=constant(whole.is_smooth, bool))

    found = [each_of_few(on_line, kind.members) for kind in kinds]
    shares = [logs[np.flatnonzero(is_law)[kind.places]] for kind in kinds]
    atoms = [
        Masses((own.atoms.log_masses + share[:, None]).ravel(), own.atoms.at.ravel())
        for own, share in zip(found, shares, strict=True)
        if own.atoms is not None
    ]
    for i in np.flatnonzero(~is_law).tolist():
        atoms.append(Masses(logs[i][None], components[i][None]))
        valid = valid & REAL.contains(on_host(components[i]))
    for own in found:
        valid = valid & on_host(own.valid).all()
    whole = OnWholeLine(
        lines.mixed([own.line for own in found], shares),
        masses_of([], atoms),
        valid,
        all(is_constant([own.is_smooth], [True]) for own in found),
    )
    reach = reach._replace(capacity=max(reach.capacity, capacity))
    return Signed._of(sides_of_line(whole, reach), settings)
