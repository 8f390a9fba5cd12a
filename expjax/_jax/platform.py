"""The settings of JAX that expjax needs, and the kind of device that it lays its loops out for."""

import os
import stat
import sys
import tempfile
from contextlib import suppress
from functools import cache
from itertools import accumulate
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

# Set to 1, this variable makes a CPU run the loops that are meant for a GPU.
ACCELERATOR_VARIABLE = "EXPJAX_ACCELERATOR_PATH"
# `setup` cuts the cache down to this size, which holds the programs of some hundred large models.
CACHE_BYTES = 2**30
# JAX keeps only programs that took this many seconds to compile, which few kernels here do.
_JAX_LEAST_COMPILE_TIME = 1.0


@cache
def on_accelerator() -> bool:
    """Whether to work in few wide steps, since each test of a loop makes the device wait."""
    return os.environ.get(ACCELERATOR_VARIABLE) == "1" or jax.default_backend() != "cpu"


def _cache_home() -> Path:
    chosen = Path(os.environ.get("XDG_CACHE_HOME", ""))
    if chosen.is_absolute():
        return chosen
    if sys.platform == "win32":
        return Path(os.environ.get("LOCALAPPDATA") or Path.home() / "AppData" / "Local")
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")


def _is_private(folder: Path) -> bool:
    """Whether no other user can write into it, or put another folder in its place."""
    if sys.platform == "win32":
        return True
    for place in (folder, *folder.parents):
        status = place.stat()
        # Where each user has a group of their own, that group may write too.
        is_own_group = place != folder and status.st_gid == status.st_uid
        writers = stat.S_IWOTH | (0 if is_own_group else stat.S_IWGRP)
        is_sticky = place != folder and status.st_mode & stat.S_ISVTX
        if status.st_uid not in (0, os.geteuid()) or (status.st_mode & writers and not is_sticky):
            return False
    return True


def _prune(folder: Path) -> None:
    """Delete the programs that were used longest ago, until the rest fit."""
    with suppress(OSError):  # Another process may be pruning too.
        files = [(path.stat(), path) for path in folder.glob("*-cache")]
        files.sort(key=lambda file: -max(file[0].st_atime, file[0].st_mtime))
        sizes = accumulate(status.st_size for status, _ in files)
        for size, (_, path) in zip(sizes, files, strict=True):
            if size > CACHE_BYTES:
                path.unlink(missing_ok=True)


def _writable_cache_folder() -> Path | None:
    try:
        folder = _cache_home() / "expjax"
        # The cache holds machine code, which other users must not be able to replace.
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not _is_private(folder.resolve()):
            return None
        with tempfile.TemporaryFile(dir=folder):
            _prune(folder)
            return folder
    except (OSError, RuntimeError):  # The latter if there is no home folder.
        return None


def setup() -> None:
    """Switch on float64, and keep compiled code on disk so that later runs start sooner.

    The cache is JAX's own, so it also keeps the programs of your `jit`. It lies in `expjax` under
    `XDG_CACHE_HOME` or the platform's usual folder, unless you have given JAX a folder. Each call
    cuts it down to 1 GiB. If it cannot be written, or other users can write to it, nothing is kept
    and all else works. The folder may be deleted at any time.

    Example:
        >>> ej.setup()
        >>> ej.Gamma(2, 1).mean().dtype
        dtype('float64')
    """
    jax.config.update("jax_enable_x64", True)
    settings = jax.config.values
    if settings["jax_compilation_cache_dir"] is None:
        if not settings["jax_enable_compilation_cache"]:
            return
        if (folder := _writable_cache_folder()) is None:
            return
        compilation_cache.set_cache_dir(str(folder))
        # JAX decides at its first compilation whether it has a cache.
        compilation_cache.reset_cache()
    least_time = "jax_persistent_cache_min_compile_time_secs"
    if settings[least_time] == _JAX_LEAST_COMPILE_TIME and least_time.upper() not in os.environ:
        jax.config.update(least_time, 0.0)
