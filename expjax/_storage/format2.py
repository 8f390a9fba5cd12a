"""Format 2: the results of release 0.2.0.

A non-negative one had one table, in the coordinate log(x - low) - log(1 - x / high). One that could
be negative was a centre plus a scale times one of two non-negative variables, with a sign.
"""

import dataclasses
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from .._calculus.marks import ABSENT, NO_MARKS, SMOOTH, USUAL_MARKS
from .._distributions.base import Distribution
from .._distributions.expsum import ExpSum
from .._distributions.family import from_log_odds, on_interval
from .._distributions.line_families import Gumbel, Logistic, StudentT
from .._distributions.mixture import Mixture
from .._distributions.transformed import Affine
from .._jax.batching import stack_leaves
from .._jax.deferral import value_of
from .._jax.pytrees import Sealed, checksum_on_host
from .._tables.chart import HALF_LINE, interval_chart
from .._tables.recipes import Reach
from .._tables.support import Support
from .._tables.table import Table
from .._tables.tabulation import tabulate_formula
from . import schema
from .schema import Fields

# The arrays of a result in their order, by the names and with the shapes of `schema.FIELDS`.
_OWN = {
    "tails": (None, "f", "2 2"),
    "kinks": (None, "f", "kinks"),
    "orders of kinks": (None, "f", "kinks"),
    "amplitudes of terms": (None, "c", "1024"),
    "checksum": (None, "f", ""),
}
_ORDER = [
    *("tails", "lowest", "highest", "log masses of atoms", "atoms", "log mass of density"),
    *("kinks", "orders of kinks", "edges of panels", "power series", "number of panels"),
    *("error of table", "depth of table", "log mass of table", "log moments", "moments are known"),
    *("is valid", "checksum", "alpha", "peaks of terms", "twists of terms", "amplitudes of terms"),
    *("number of terms", "error of sum", "tol", "max_terms", "interval", "tail"),
]
FIELDS = {name: _OWN.get(name) or schema.FIELDS[name] for name in _ORDER}
# The classes inside a result, which were no more than their fields in order.
RECORDS = (
    *("Atoms", "Kinks", "Law", "Moments", "Outline", "Sealed", "Series", "Settings", "Support"),
    *("Table", "Terms"),
)
# The halves of families on the line, and the family that two of them make.
HALVES = {
    "GumbelAbove": Gumbel,
    "GumbelBelow": Gumbel,
    "HalfLogistic": Logistic,
    "HalfStudent": StudentT,
}


def made(kind: Any, **fields: Any) -> Any:
    """Without the checks of its constructor, which need float64."""
    node = object.__new__(kind)
    vars(node).update({field.name: fields[field.name] for field in dataclasses.fields(kind)})
    return node


def _marks(old: Fields) -> Fields:
    at, order = old["kinks"], old["orders of kinks"]
    room = USUAL_MARKS if at.shape[-1] <= USUAL_MARKS else 3 * USUAL_MARKS
    real, widths = at > 0, [(0, 0)] * (at.ndim - 1) + [(0, max(room - at.shape[-1], 0))]
    distance = np.where(real, at - old["lowest"][..., None], 1.0)
    own = (
        at,
        np.zeros(at.shape),
        np.where(real, np.minimum(order, SMOOTH - 1), SMOOTH),
        np.where(real, np.log(distance), ABSENT),
        real & (np.abs(np.where(real, order, 0.0) - np.round(np.where(real, order, 0.0))) > 1e-6),
    )
    names = (
        "marks",
        "nudges of marks",
        "orders of marks",
        "log scales of marks",
        "marks are singular",
    )
    padded = (
        np.pad(a, widths, constant_values=none[0]) for a, none in zip(own, NO_MARKS, strict=True)
    )
    return dict(zip(names, padded, strict=True))


def _shifted(table: Table, offset: Any, w: Any) -> Any:
    return table.log_density(w + offset)


def _in_two_pieces(result: ExpSum) -> ExpSum:
    """One result. If its support is bounded, its table is made again from the old one."""
    law, (low, high) = result._own_law(), result._outline().support
    if high == np.inf or not law.valid:
        return result
    chart, old = interval_chart(Support(low, high)), law.table
    outline, offset = law.outline._replace(chart=chart.padded()), jnp.log(high / (high - low))
    density = Partial(on_interval, Partial(_shifted, old, offset), chart)
    seeds = chart.seeds(from_log_odds(chart, old.seeds(old.capacity // 4) - offset))
    table = value_of(
        tabulate_formula(density, seeds, Reach(old.depth, old.capacity), outline.pins())
    )
    table = table._replace(error=jnp.maximum(table.error, old.error))
    return ExpSum._of(
        dataclasses.replace(law, outline=outline, source=table), result._asked, result._stored
    )


def result_of(old: Fields, has_checksum: bool = True) -> ExpSum:
    shape, new = old["tol"].shape, {name: old[name] for name in schema.FIELDS.keys() & old.keys()}
    if has_checksum:
        sealed = [old[name] for name in _ORDER[: _ORDER.index("checksum")]]
        is_intact = Sealed.agree(checksum_on_host(sealed, shape), old["checksum"])
        new["is valid"] = np.asarray(old["is valid"] & is_intact)
    chart = HALF_LINE._replace(at=old["lowest"][..., None] + HALF_LINE.at)
    names = [name for name in schema.FIELDS if name.endswith("of pieces")]
    new |= {
        name: np.broadcast_to(own, (*shape, own.shape[-1]))
        for name, own in zip(names, chart, strict=True)
    }
    amplitudes = old["amplitudes of terms"]
    new |= _marks(old) | {
        "tails": np.concatenate([old["tails"], np.full((*shape, 2, 1), np.inf)], axis=-1),
        "ends are singular": np.ones((*shape, 2), bool),
        "amplitudes of terms": np.stack([amplitudes.real, amplitudes.imag], axis=-1),
        "nudges of atoms": np.zeros(old["atoms"].shape),
    }
    result: Any = schema.result_of(ExpSum, new)
    if (old["highest"] == np.inf).all():
        return result
    with jax.enable_x64(), jax.numpy_dtype_promotion("standard"):
        elements = [
            _in_two_pieces(jax.tree.map(itemgetter((*at, ...)), result)) for at in np.ndindex(shape)
        ]
        stacked = stack_leaves(elements)
        return jax.tree.map(lambda leaf: np.asarray(leaf).reshape(shape + leaf.shape[1:]), stacked)


def signed(
    centre: Any, scale: Any, variables: tuple, log_weights: tuple, signs: tuple, **_: Any
) -> Distribution:
    """Its sides keep their tables. A half of a family is given as that family, and its fields."""
    zeros = np.zeros(np.shape(centre))

    def times(base: Any, factor: Any, shift: Any = zeros) -> Distribution:
        return made(Affine, base=base, scale=np.asarray(factor + zeros), shift=shift)

    if isinstance(variables[0], tuple):
        family, fields = variables[0]
        return times(
            made(family, loc=zeros, scale=np.asarray(zeros + 1), **fields), signs[0] * scale, centre
        )
    if len(variables) == 1:
        return times(variables[0], signs[0] * scale, centre)
    sides = tuple(map(times, variables, signs))
    return times(
        made(Mixture, weights=np.exp(np.stack(log_weights, axis=-1)), components=sides),
        scale,
        centre,
    )
