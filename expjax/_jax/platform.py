"""The settings of JAX that expjax needs, and the kind of device that it lays its loops out for."""

import os
import sys
import tempfile
from functools import cache
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

# Set to 1, this variable makes a CPU run the loops that are meant for a GPU.
ACCELERATOR_VARIABLE = "EXPJAX_ACCELERATOR_PATH"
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


def _writable_cache_folder() -> Path | None:
    try:
        folder = _cache_home() / "expjax"
        # The cache holds machine code, which other users must not be able to replace.
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder):
            return folder
    except (OSError, RuntimeError):  # The latter if there is no home folder.
        return None


def setup() -> None:
    """Switch on float64, and keep compiled code on disk so that later runs start sooner.

    The cache is JAX's own, so it also keeps the programs of your `jit`. It lies in `expjax` under
    `XDG_CACHE_HOME` or the platform's usual folder, unless you have given JAX a folder. If it
    cannot be written, nothing is kept and all else works. The folder may be deleted at any time.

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
