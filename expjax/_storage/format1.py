"""The module names that pickles of format 1 use."""

import importlib
import sys

_MOVED = {
    "_laws": "_calculus",
    "_numerics": "_expsums",
    **{f"_laws.{name}": f"_calculus.{name}" for name in ("law", "outline", "moments", "series")},
    **{f"_laws.{name}": f"_tables.{name}" for name in ("support", "table", "tails")},
    **{f"_numerics.{name}": f"_expsums.{name}" for name in ("terms", "hankel")},
}
for old, new in _MOVED.items():
    sys.modules[f"expjax.{old}"] = importlib.import_module(f"expjax.{new}")
