"""`save` and `load`."""

import io
import json
import os
import zipfile
import zlib
from pathlib import Path
from secrets import token_hex
from typing import Any, BinaryIO

import numpy as np

from .._checks import require, require_float64
from . import format1, tree

_DESCRIPTION = "expjax.json"
_NUMPY_START, _PICKLE_START = b"\x93NUMPY", b"\x80"
# What the readers of zip files, JSON and arrays raise for broken input.
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    LookupError,
    TypeError,
    ValueError,
    RuntimeError,
)

File = str | os.PathLike | BinaryIO


def _write(file: BinaryIO, description: Any, arrays: list[np.ndarray]) -> None:
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        header = {"format": tree.VERSION, "arrays": len(arrays), "content": description}
        archive.writestr(_DESCRIPTION, json.dumps(header))
        for place, array in enumerate(arrays):
            with archive.open(f"{place}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def save(path: File, Z: Any) -> None:
    """Write `Z` to a file that every later release opens, and that runs no code when it is read.

    Args:
        path: A path, which is used as it is, or an open binary file. A failed call leaves an
            earlier file at that path as it was.
        Z: A distribution, a batch or the result of `fit`; or lists, tuples and dicts of them,
            which may also hold arrays, numbers and strings.

    Example:
        >>> file = io.BytesIO()
        >>> ej.save(file, {"delay": ej.Gamma(2, 1) + ej.Exponential(1)})
        >>> _ = file.seek(0)
        >>> print(f"{ej.load(file)['delay'].mean():.6f}")
        3.000000
    """
    arrays: list[np.ndarray] = []
    description = tree.describe(Z, arrays)
    if not isinstance(path, str | os.PathLike):
        return _write(path, description, arrays)
    target = Path(path).resolve()
    draft = target.with_name(f".{token_hex(8)}.expjax")
    try:
        with draft.open("xb") as file:
            _write(file, description, arrays)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def _read(file: BinaryIO, name: str) -> Any:
    def damaged(error: Exception) -> ValueError:
        return ValueError(f"{name} is damaged, or was not written by expjax.save: {error!r:.200}.")

    try:
        with zipfile.ZipFile(file) as archive:
            header = json.loads(archive.read(_DESCRIPTION))
            version = header["format"]
            if version == tree.VERSION:
                # Reading a member whole checks its CRC.
                members = (archive.read(f"{place}.npy") for place in range(header["arrays"]))
                arrays = [np.load(io.BytesIO(data), allow_pickle=False) for data in members]
                return tree.rebuild(header["content"], arrays)
    except (*_DAMAGE, OSError) as error:
        raise damaged(error) from error
    raise tree.unknown_version(name, version)


def load(path: File, *, like: Any = None) -> Any:
    """What `save` wrote. A damaged file, or one from a later release, raises a `ValueError`.

    Args:
        path: A path or an open binary file.
        like: Only for a file that `equinox.tree_serialise_leaves` wrote, under this release or an
            earlier one: any tree of the same form. Every result can stand for every other.

    Example:
        >>> file = io.BytesIO()
        >>> eqx.tree_serialise_leaves(file, ej.Gamma(2, 3))
        >>> _ = file.seek(0)
        >>> ej.load(file, like=ej.Gamma(1, 1))
        Gamma(concentration=2, rate=3)
    """
    if isinstance(path, str | os.PathLike):
        # Equinox adds this suffix to a path that has none.
        found, other = Path(path), Path(path).with_suffix(".eqx")
        found = other if like is not None and not found.suffix and not found.exists() else found
        name, data = str(path), found.read_bytes()
    else:
        name, data = "The file", path.read()
    if data.startswith(_NUMPY_START):
        require(
            like is not None,
            f"{name} holds leaves from equinox. Give a tree of their form as like=",
        )
        require_float64()
        return format1.from_leaves(data, like, name)
    require(
        not data.startswith(_PICKLE_START),
        f"{name} is a pickle, which can run code. If you trust it, open it with pickle.load",
    )
    return _read(io.BytesIO(data), name)
