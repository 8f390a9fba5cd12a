"""Runs in PaCAL's own environment, and prints its times and densities as JSON."""

import json
import sys
import time

import numpy as np
import pacal
from pacal import CauchyDistr, ExponentialDistr, NormalDistr, WeibullDistr

pacal.params.general.parallel = False


def gamma(shape, rate):
    return pacal.GammaDistr(shape, 1 / rate)


def rayleigh():
    return WeibullDistr(2, 2**0.5)


def eight_rayleighs():
    law = rayleigh()
    for _ in range(7):
        law = law * rayleigh()
    return law


OPERATIONS = [
    lambda: gamma(2, 2) * gamma(3, 2),
    lambda: rayleigh() * rayleigh(),
    lambda: abs(CauchyDistr()) * abs(CauchyDistr()),
    lambda: gamma(3, 2) / gamma(2, 1),
    lambda: pacal.exp(NormalDistr()) + pacal.exp(NormalDistr()),
    lambda: gamma(50, 1) + gamma(50, 3),
    lambda: gamma(0.3, 1) * gamma(0.4, 1),
    lambda: ExponentialDistr(1) - ExponentialDistr(1),
    lambda: NormalDistr(0.4, 0.05) + ExponentialDistr(5),
    lambda: NormalDistr(1, 3) - NormalDistr(0, 4),
    lambda: NormalDistr(0, 2) / NormalDistr(0, 1),
    lambda: CauchyDistr() + CauchyDistr(),
]


def timed(work, points):
    start = time.perf_counter()
    density = (eight_rayleighs if work == "chain" else OPERATIONS[work])().get_piecewise_pdf()
    built = time.perf_counter()
    values = density(np.array(points))
    return {"build": built - start, "total": time.perf_counter() - start, "pdf": values.tolist()}


for line in sys.stdin:
    print(json.dumps(timed(*json.loads(line))), flush=True)
