"""What a file holds of a result: arrays with fixed names, whatever the code calls them.

A change of the classes changes only the paths in `FIELDS`, and needs no migration.
"""

from typing import Any

import jax
import numpy as np

from .._calculus.law import Law
from .._calculus.outline import Outline
from .._calculus.series import UNFITTED, Settings
from .._checks import require
from .._distributions.result import Result
from .._jax.pytrees import Sealed, checksum_on_host
from .._jax.tracing import constant
from .._tables.table import Table

# For each name: where the array lies, its kind of number, and its axes after those of the batch.
# Axes of one name have one length, which may be followed by what is added to it.
FIELDS = {
    "tails": ("law.outline.tails", "f", "2 3"),
    "lowest": ("law.outline.support.low", "f", ""),
    "highest": ("law.outline.support.high", "f", ""),
    "ends are singular": ("law.outline.singular_ends", "b", "2"),
    "log masses of atoms": ("law.outline.atoms.log_masses", "f", "atoms"),
    "atoms": ("law.outline.atoms.at", "f", "atoms"),
    "nudges of atoms": ("law.outline.atoms.nudge", "f", "atoms"),
    "log mass of density": ("law.outline.atoms.log_rest", "f", ""),
    "marks": ("law.outline.marks.at", "f", "marks"),
    "nudges of marks": ("law.outline.marks.nudge", "f", "marks"),
    "orders of marks": ("law.outline.marks.order", "f", "marks"),
    "log scales of marks": ("law.outline.marks.log_scale", "f", "marks"),
    "marks are singular": ("law.outline.marks.is_singular", "b", "marks"),
    "anchors of pieces": ("law.outline.chart.at", "f", "16"),
    "nudges of pieces": ("law.outline.chart.nudge", "f", "16"),
    "margins of pieces": ("law.outline.chart.margin", "f", "16"),
    "signs of pieces": ("law.outline.chart.sign", "f", "16"),
    "offsets of pieces": ("law.outline.chart.offset", "f", "16"),
    "starts of pieces": ("law.outline.chart.start", "f", "16"),
    "edges of panels": ("law.table.edges", "f", "panels+1"),
    "power series": ("law.table.powers", "f", "panels 16"),
    "number of panels": ("law.table.count", "i", ""),
    "error of table": ("law.table.error", "f", ""),
    "depth of table": ("law.table.depth", "f", ""),
    "log mass of table": ("law.table.log_mass", "f", ""),
    "log moments": ("law.moments.logs", "f", "49"),
    "moments are known": ("law.moments.known", "b", "49"),
    "is valid": ("law.valid", "b", ""),
    "alpha": ("sum.in_pairs.alpha", "f", ""),
    "peaks of terms": ("sum.in_pairs.peaks", "f", "1024"),
    "twists of terms": ("sum.in_pairs.twists", "f", "1024"),
    "amplitudes of terms": ("sum.in_pairs.amplitudes", "f", "1024 2"),
    "number of terms": ("sum.in_pairs.count", "i", ""),
    "error of sum": ("sum.error", "f", ""),
    "tol": ("asked.tol", "f", ""),
    "max_terms": ("asked.max_terms", "i", ""),
    "interval": ("asked.interval", "f", "2"),
    "tail": ("asked.tail", "f", ""),
}
Fields = dict[str, Any]


def _path(keys: tuple) -> str:
    return jax.tree_util.keystr(keys, simple=True, separator=".")


def fields_of(result: Result) -> Fields:
    law, checksum = (child for _, child in result._sealed.tree_flatten_with_keys()[0])
    law = jax.tree.map(np.asarray, law)
    is_intact = Sealed.agree(checksum_on_host(law, result.batch_shape), constant(checksum))
    parts = {"law": law.spoiled_unless(is_intact), "sum": result._stored, "asked": result._asked}
    found = {_path(keys): leaf for keys, leaf in jax.tree.leaves_with_path(parts)}
    return {name: np.asarray(found[path]) for name, (path, *_) in FIELDS.items()}


def check(fields: Fields, expected: dict[str, tuple] = FIELDS) -> None:
    """That these are the arrays of a result. It reads only their shapes and types."""
    require(fields.keys() == expected.keys(), "A result has other fields than it should")
    batch, lengths = np.shape(fields["tol"]), dict[str, int]()
    for name, (_, kind, axes) in expected.items():
        array, own = fields[name], [axis.partition("+") for axis in axes.split()]
        fits = isinstance(array, np.ndarray) and array.ndim == len(batch) + len(own)
        fits = fits and array.dtype.kind == kind and array.shape[: len(batch)] == batch
        for (axis, _, more), length in zip(own, np.shape(array)[len(batch) :], strict=False):
            wanted = (
                int(axis) if axis.isdigit() else lengths.setdefault(axis, length - int(more or 0))
            )
            fits = fits and 0 < wanted == length - int(more or 0)
        require(fits, f"The field {name!r} of a result has the wrong shape or type")


def result_of(kind: type[Result], fields: Fields) -> Result:
    """The arrays stay in NumPy, where they keep their digits whether or not float64 is on."""
    by_path, nothing = {path: fields[name] for name, (path, *_) in FIELDS.items()}, np.zeros(())
    law = Law(Outline(nothing), Table(*(nothing,) * len(Table._fields)))  # type: ignore[arg-type]
    parts = jax.tree.map_with_path(
        lambda keys, _: by_path[_path(keys)], {"law": law, "sum": UNFITTED, "asked": Settings()}
    )
    result = object.__new__(kind)
    checksum = checksum_on_host(parts["law"], np.shape(fields["tol"]))
    sealed = Sealed.tree_unflatten(None, (parts["law"], checksum))
    vars(result).update(_sealed=sealed, _stored=parts["sum"], _asked=parts["asked"])
    return result
