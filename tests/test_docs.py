"""Every Python block of the README and the manual runs, and every example in a docstring."""

import doctest
import inspect
import io
import re
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import expjax as ej

ROOT = Path(__file__).parents[1]


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", (ROOT / page).read_text(), re.DOTALL | re.MULTILINE)


PAGES = [f"docs/{path.name}" for path in sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize(
    "page",
    [
        pytest.param("README.md", marks=pytest.mark.quick),
        *(pytest.param(page, marks=pytest.mark.slow) for page in filter(blocks, PAGES)),
    ],
)
def test_the_code_of_a_page_runs(page):
    namespace = {"__name__": __name__}
    assert blocks(page)
    # As a reader would run them. NumPyro's sampler needs it.
    with jax.numpy_dtype_promotion("standard"):
        for block in blocks(page):
            exec(compile(block, page, "exec"), namespace)


def test_the_reference_lists_the_whole_interface():
    listed = re.findall(r"^::: expjax\.(\w+)", (ROOT / "docs/api.md").read_text(), re.MULTILINE)
    assert sorted(listed) == sorted(ej.__all__)


@pytest.mark.parametrize("name", [name for name in ej.__all__ if not name.endswith("Warning")])
@pytest.mark.slow
def test_the_examples_of_a_docstring(name):
    names = {"ej": ej, "np": np, "jnp": jnp, "io": io, "eqx": eqx}
    runner, item = doctest.DocTestRunner(), getattr(ej, name)
    assert ">>>" in inspect.getdoc(item)
    for example in doctest.DocTestFinder().find(item, name, globs=names):
        runner.run(example)
    if name.startswith("plot"):
        pytest.importorskip("matplotlib.pyplot").close("all")
    assert runner.tries > 0 and runner.failures == 0
