import ast
import re
from pathlib import Path

import expjax

LAYERS = [
    "_jax",
    "_math",
    "_checks",
    "_expsums",
    "_tables",
    "_calculus",
    "_distributions",
    "_operations",
    "_tools",
    "_apps",
    "_storage",
]


def test_imports_point_one_way():
    root, upward = Path(expjax.__file__).parent, set()
    for path in root.rglob("*.py"):
        parts = path.relative_to(root).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts) and parts[0] in LAYERS:
                layer = node.module.split(".")[0]
                if LAYERS.index(layer) > LAYERS.index(parts[0]):
                    upward.add(("/".join(parts), layer))
    assert upward == {("_distributions/base", "_operations"), ("_distributions/base", "_apps")}


def test_only_the_plumbing_and_the_checks_ask_what_is_traced():
    root, question = (
        Path(expjax.__file__).parent,
        re.compile(r"is_traced|is_staged|known_true|library_for|Tracer"),
    )
    asking = {
        path.relative_to(root).parts[0]
        for path in root.rglob("*.py")
        if question.search(path.read_text())
    }
    assert asking == {"_jax", "_checks.py"}


def test_loops_and_joins_go_through_the_versions_that_work_on_a_mesh():
    root = Path(expjax.__file__).parent
    bare = re.compile(
        r"lax\.(while_loop|fori_loop|scan|cond|switch)\(|jnp\.(stack|append|concatenate)\("
    )
    using = {path.name for path in root.rglob("*.py") if bare.search(path.read_text())}
    assert using == {"loops.py", "joining.py"}


def test_factorisations_go_through_the_versions_that_cannot_deadlock():
    root, bare = (
        Path(expjax.__file__).parent,
        re.compile(r"(jnp|scipy)\.linalg\.(qr|svd|eig|solve)"),
    )
    using = {path.name for path in root.rglob("*.py") if bare.search(path.read_text())}
    assert using == {"linalg.py"}
