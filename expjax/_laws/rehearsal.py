"""The first fit of a process, compiled on a second thread while the first makes its tables."""

import gc
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from threading import Lock

import numpy as np

from .._checks import require_float64
from .._numerics import legendre
from .._numerics.compiling import constant, is_staged
from .._numerics.panels import MAX_PANELS
from .._numerics.weights import fit_amplitudes
from .._numerics.windows import find_exponents
from .law import Law
from .moments import UNKNOWN
from .outline import Outline
from .series import Settings, target_for
from .table import Table
from .tails import OUTWARD, Tails

# This narrow a lognormal fits at the first attempt, in the smallest least-squares problem.
WIDTH = 0.25
# Its table has panels of one width each, this many on either side.
REACH = 12
# Taken once and never given back.
_first_time = Lock()


def _stand_in() -> Law:
    """A lognormal, in arrays shaped as those of every result. It needs nothing compiled."""
    edges = np.minimum(np.arange(MAX_PANELS + 3.0), 2 * REACH) - REACH
    middles, powers = edges[:-1] + 0.5, np.zeros((MAX_PANELS + 2, legendre.ORDER))
    powers[:, 0], powers[:, 1], powers[:, 2] = -(middles**2) / 2, -middles / 2, -1 / 8
    both = (constant([value] * 2) for value in (-(REACH**2) / 2, REACH / WIDTH, WIDTH**-2, 0))
    tails = Tails(WIDTH * REACH * OUTWARD, *both)
    table = Table(
        constant(WIDTH * edges), constant(powers), constant(2 * REACH, int), tails, constant(0)
    )
    return Law(Outline(constant([np.inf, np.inf])), table, UNKNOWN)


@contextmanager
def _without_collections() -> Iterator[None]:
    """Tracing makes so many lasting objects that the garbage collector adds a tenth to it."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


@_without_collections()
def _rehearse() -> None:
    require_float64()
    # The small steps between these are left to the first thread, which is done sooner.
    target = target_for(_stand_in(), Settings())
    fit_amplitudes(target, find_exponents(target, target.alpha, target.accuracy)[0])


@contextmanager
def rehearsing_the_fit() -> Iterator[None]:
    """XLA releases the interpreter while it compiles, so this nearly halves the first wait.

    Only compiled code is kept. If the rehearsal fails, as when float64 is on for the calling
    thread alone, the real fit compiles its own code and raises its own errors.
    """
    if _first_time.locked() or is_staged() or not _first_time.acquire(blocking=False):
        yield
        return
    pool = ThreadPoolExecutor(1, thread_name_prefix="expjax")
    pool.submit(_rehearse)
    pool.shutdown(wait=False)
    yield
    # Not reached after an error in the input, which should not have to wait.
    pool.shutdown()
