"""Every Python block of the README and the manual runs, page by page."""

import re
from pathlib import Path

import pytest

import expjax as ej

ROOT = Path(__file__).parents[1]


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", (ROOT / page).read_text(), re.DOTALL | re.MULTILINE)


PAGES = [f"docs/{path.name}" for path in sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize(
    "page", [pytest.param("README.md", marks=pytest.mark.quick), *filter(blocks, PAGES)]
)
def test_the_code_of_a_page_runs(page):
    namespace = {"__name__": __name__}
    assert blocks(page)
    for block in blocks(page):
        exec(compile(block, page, "exec"), namespace)


def test_the_reference_lists_the_whole_interface():
    listed = re.findall(r"^::: expjax\.(\w+)", (ROOT / "docs/api.md").read_text(), re.MULTILINE)
    assert sorted(listed) == sorted(ej.__all__)
