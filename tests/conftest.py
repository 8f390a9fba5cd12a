import os

# Threaded BLAS makes the small factorisations many times slower when the cores are busy.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
os.environ["XLA_FLAGS"] = (
    os.environ.get("XLA_FLAGS", "") + " --xla_force_host_platform_device_count=3"
)

import jax

jax.config.update("jax_enable_x64", True)
