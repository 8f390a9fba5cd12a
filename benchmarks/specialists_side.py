"""Runs in the environment of gx2 or of aggregate, and answers each request with a warm time."""

import json
import sys
import time

import numpy as np


def chi_squares(weights, x):
    from gx2 import cdf

    ones = np.ones(len(weights))
    return cdf(x, np.array(weights), ones, 0 * ones, 0, 0, side="upper")


def loss_quantile():
    from aggregate import build

    return build("agg Loss 100 claims sev lognorm 2 poisson", log2=16).q(0.999)


def timed(name, *args):
    times = []
    for _ in range(4):
        start = time.perf_counter()
        answer = globals()[name](*args)
        times.append(time.perf_counter() - start)
    return {"seconds": np.median(times[1:]), "answer": float(np.ravel(answer)[0])}


for line in sys.stdin:
    print(json.dumps(timed(*json.loads(line))), flush=True)
