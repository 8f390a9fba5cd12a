"""`setup` in new processes, and the check that users run."""

import os
import subprocess
import sys

import pytest

SCRIPT = """
import jax, expjax as ej
assert not jax.config.jax_enable_x64
ej.setup()
assert abs(ej.Gamma(2, 1).mean() - 2) < 1e-14
"""


def run(*args, **variables):
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    environment = {**inherited, **{name: str(value) for name, value in variables.items()}}
    return subprocess.run([sys.executable, *args], env=environment, timeout=400).returncode


def test_compiled_code_is_kept(tmp_path):
    assert run("-c", SCRIPT, XDG_CACHE_HOME=tmp_path) == 0
    assert any((tmp_path / "expjax").iterdir())


def test_the_users_own_folder_wins(tmp_path):
    own = tmp_path / "own"
    assert run("-c", SCRIPT, XDG_CACHE_HOME=tmp_path, JAX_COMPILATION_CACHE_DIR=own) == 0
    assert list(tmp_path.iterdir()) == [own]


def test_a_folder_that_cannot_be_made_stops_nothing(tmp_path):
    (tmp_path / "file").touch()
    assert run("-W", "error", "-c", SCRIPT, XDG_CACHE_HOME=tmp_path / "file") == 0


def test_a_folder_that_others_can_write_to_is_not_used(tmp_path):
    (tmp_path / "expjax").mkdir()
    (tmp_path / "expjax").chmod(0o777)
    assert run("-c", SCRIPT, XDG_CACHE_HOME=tmp_path) == 0
    assert not any((tmp_path / "expjax").iterdir())


def test_the_cache_is_cut_down_to_its_size(tmp_path):
    (tmp_path / "expjax").mkdir(0o700)
    for age, name in enumerate(["new-cache", "old-cache"]):
        with open(tmp_path / "expjax" / name, "wb") as sparse:
            sparse.truncate(600 * 2**20)
        os.utime(sparse.name, (1e9 - age, 1e9 - age))
    assert run("-c", "import expjax; expjax.setup()", XDG_CACHE_HOME=tmp_path) == 0
    assert [path.name for path in (tmp_path / "expjax").iterdir()] == ["new-cache"]


@pytest.mark.exhaustive
def test_the_check_of_an_installation():
    assert run("-m", "expjax") == 0
