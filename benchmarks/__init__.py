"""Timings, as ratios within one run. See docs/performance.md."""

import os

# Threaded BLAS makes the small factorisations many times slower when the cores are busy.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
