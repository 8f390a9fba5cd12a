"""`save` and `load`."""

import io
import json
import math
import os
import stat
import tokenize
import zipfile
import zlib
from pathlib import Path
from secrets import token_hex
from typing import Any, BinaryIO

import numpy as np

from .._checks import require, require_float64
from . import leaves, tree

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
    SyntaxError,
    tokenize.TokenError,
)

# By default `load` takes this much memory at most: a batch of about 20,000 results.
MOST_BYTES = 2**30
# The description of 100,000 families is a third as long as this.
LONGEST_DESCRIPTION = 2**25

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
            earlier file at that path as it was, and a successful one keeps its permissions.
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
    mode = target.stat().st_mode if target.exists() else None
    require(
        mode is None or stat.S_ISREG(mode),
        f"path must be a regular file, but {path} is not. To write into it, pass it opened",
    )
    draft = target.with_name(f".{token_hex(8)}.expjax")
    try:
        with draft.open("xb") as file:
            if mode is not None:
                draft.chmod(stat.S_IMODE(mode))
            _write(file, description, arrays)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


class _Members:
    """The arrays of a file. Each is read when it is first asked for, or else only its header."""

    def __init__(self, archive: zipfile.ZipFile, only_headers: bool) -> None:
        self.archive, self.only_headers = archive, only_headers
        self.read: dict[int, np.ndarray] = {}

    def __getitem__(self, place: int) -> np.ndarray:
        if place not in self.read:
            info = self.archive.getinfo(f"{place}.npy")
            with self.archive.open(info) as member:
                self.read[place] = (
                    self._stand_in(member, info) if self.only_headers else self._array(member)
                )
        return self.read[place]

    @staticmethod
    def _stand_in(member: Any, info: zipfile.ZipInfo) -> np.ndarray:
        require(np.lib.format.read_magic(member) == (1, 0), "An array has an unknown header")
        shape, _, dtype = np.lib.format.read_array_header_1_0(member)
        size = member.tell() + math.prod(shape) * dtype.itemsize
        require(dtype.kind in "biufc" and size == info.file_size, "An array is not what it claims")
        return np.broadcast_to(np.zeros((), dtype), shape)

    @staticmethod
    def _array(member: Any) -> np.ndarray:
        # Reading a member to its end checks its CRC.
        return np.lib.format.read_array(member, allow_pickle=False)


def _read(file: BinaryIO, name: str, max_bytes: int) -> Any:
    try:
        with zipfile.ZipFile(file) as archive:
            length = archive.getinfo(_DESCRIPTION).file_size
            require(length <= LONGEST_DESCRIPTION, f"Its description has {length} bytes")
            with archive.open(_DESCRIPTION) as member:
                header = json.loads(member.read(LONGEST_DESCRIPTION))
            version, size = header["format"], 0
            if version in tree.READABLE:
                tree.rebuild(
                    header["content"], stand_ins := _Members(archive, True), only_checks=True
                )
                size = sum(array.nbytes for array in stand_ins.read.values())
                if size <= max_bytes:
                    return tree.rebuild(header["content"], _Members(archive, False))
    except (*_DAMAGE, OSError) as error:
        message = f"{name} is damaged, or was not written by expjax.save: {error!r:.200}."
        raise ValueError(message) from error
    require(
        size <= max_bytes,
        f"{name} holds {size:,} bytes of arrays. If you trust it, raise max_bytes from "
        f"{max_bytes:,}",
    )
    raise tree.unknown_version(name, version)


def load(path: File, *, like: Any = None, max_bytes: int = MOST_BYTES) -> Any:
    """What `save` wrote. A damaged file, or one from a later release, raises a `ValueError`.

    Args:
        path: A path or an open binary file.
        like: Only for a file that `equinox.tree_serialise_leaves` wrote, under this release or an
            earlier one: any tree of the same form. Every result can stand for every other.
        max_bytes: The most that its arrays may take, by default 1 GiB. Since a file is compressed,
            a small one can hold much. Its fields and sizes are checked before any array is read.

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
        return leaves.from_leaves(data, like, name)
    require(
        not data.startswith(_PICKLE_START),
        f"{name} is a pickle, which can run code. If you trust it, open it with pickle.load",
    )
    return _read(io.BytesIO(data), name, max_bytes)
