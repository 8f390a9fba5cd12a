import os
import tempfile
from importlib.metadata import version

# Threaded BLAS makes the small factorisations many times slower when the cores are busy.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
_flags = [os.environ.get("XLA_FLAGS", ""), "--xla_force_host_platform_device_count=3"]
# The tests spend most of their time compiling. These halve that, and later versions of XLA abort at
# them. The notebooks and the tests on the newest JAX use the usual compiler.
if version("jaxlib").startswith("0.10."):
    _flags += [
        "--xla_cpu_use_fusion_emitters=false",
        "--xla_backend_optimization_level=1",
        "--xla_llvm_disable_expensive_passes=true",
        "--xla_cpu_parallel_codegen_split_count=1",
    ]
os.environ["XLA_FLAGS"] = " ".join(_flags)
# Compiled code is shared among the workers of one run, and never with the user's own cache.
if "EXPJAX_TEST_CACHE" not in os.environ:
    _cache = tempfile.TemporaryDirectory()
    os.environ["EXPJAX_TEST_CACHE"] = _cache.name
os.environ["XDG_CACHE_HOME"] = os.environ["EXPJAX_TEST_CACHE"]

import jax  # noqa: E402

import expjax as ej  # noqa: E402

ej.setup()
jax.config.update("jax_numpy_dtype_promotion", "strict")
