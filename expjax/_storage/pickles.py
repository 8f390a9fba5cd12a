"""Pickles with a version. They name one function, `restore`, which must stay in this module."""

import copyreg
from typing import Any

import numpy as np

from . import tree


def restore(version: int, description: Any, arrays: list[np.ndarray]) -> Any:
    if version not in tree.READABLE:
        raise tree.unknown_version("This pickle", version)
    return tree.rebuild(description, arrays)


def _reduce(node: Any) -> Any:
    arrays: list[np.ndarray] = []
    try:
        return restore, (tree.VERSION, tree.describe(node, arrays), arrays)
    except TypeError:
        # It holds something of the user's, such as a family. Its own parts still get a version.
        return object.__reduce_ex__(node, 2)


def register() -> None:
    for kind in tree.public_classes():
        copyreg.pickle(kind, _reduce)
