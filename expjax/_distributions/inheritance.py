"""What an operation takes over from its operands."""

from collections.abc import Sequence
from typing import Any, TypeVar, cast

import jax

from .._calculus.series import DEFAULT_TAIL, DEFAULT_TOL, Settings
from .._checks import IndependenceWarning, warn
from .._jax.tracing import greatest, least, log_constant, on_host, where_constant
from .._tables.panels import CAPACITY, DEPTH
from .._tables.recipes import Reach

T = TypeVar("T")
HOW_TO_SHARE = "For one shared value, write the model as in given(X, lambda x: x / (x + Y))."


def _results_in(operands: tuple[Any, ...]) -> list[Any]:
    return [result for one in operands if hasattr(one, "_results") for result in one._results()]


def inherited(*operands: Any) -> Settings:
    """The most demanding settings among the operands, and among the elements of their batches."""
    found = [Settings(*map(on_host, result._asked)) for result in _results_in(operands)]
    if not found:
        return Settings()
    # A tolerance on an interval is in other units, and does not carry over.
    tols = [where_constant(s.has_interval, DEFAULT_TOL, s.tol) for s in found]
    return Settings(
        least(tols), greatest([s.max_terms for s in found]), tail=least([s.tail for s in found])
    )


def _has_capacity(node: Any) -> bool:
    return hasattr(type(node), "_capacity")


def reach_for(settings: Settings, *operands: Any, capacity: int = CAPACITY) -> Reach:
    nodes = jax.tree.leaves(operands, is_leaf=_has_capacity)
    capacities = [node._capacity() for node in filter(_has_capacity, nodes)]
    depth = DEPTH + log_constant(settings.tail / DEFAULT_TAIL)
    return Reach(depth, max([capacity, *capacities]))


def origins(one: Any) -> frozenset:
    """A token for this object, and one for each that it was computed from."""
    if not hasattr(one, "_notes"):
        return frozenset()
    return one._notes.setdefault("origins", frozenset([object()]))


def made_from(result: T, *operands: Any) -> T:
    """`result`, which now knows its `origins`."""
    cast(Any, result)._notes["origins"] = origins(result).union(*map(origins, operands))
    return result


def warn_if_shared(name: str, operands: Sequence[Any]) -> None:
    """The very same object twice means copies, but two that share a variable seldom do."""
    distinct = {id(one): origins(one) for one in operands}.values()
    if sum(map(len, distinct)) > len(frozenset().union(*distinct)):
        warn(
            f"A variable occurs in several operands of {name}, and counts as independent copies. "
            f"{HOW_TO_SHARE} If copies are meant, build each operand from its own copy.copy(X).",
            IndependenceWarning,
        )
