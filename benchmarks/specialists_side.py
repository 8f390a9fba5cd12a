"""Runs in the environment of gx2, aggregate or OpenTURNS, and answers each request with a warm
time."""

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


def capped_quantile():
    from aggregate import build

    claims = f"agg Loss 50 claims 50000 xs 0 sev {np.exp(8.5)} * lognorm 1.2 poisson"
    return build(claims, log2=16).q(0.999)


def conditional_cdf(name, x):
    import openturns as ot

    def compound(inner, outer, *parameters):
        return ot.CompoundDistribution(inner, outer, ot.SymbolicFunction(["x"], list(parameters)))

    if name == "A random parameter":
        law = compound(ot.Normal(), ot.Gamma(2.5, 2.5), "0", "1 / sqrt(x)")
    elif name == "A shared variable":
        # It has no model of x, so the user must see that the share is a function of Y / x.
        law = 1.0 / (compound(ot.Gamma(), ot.Gamma(2, 1), "3.5", "x", "0") + 1.0)
    else:
        # Nor a sum inside one, so the common factor is taken out of it.
        law = ot.LogNormal(0, 0.3) * (ot.LogNormal(0, 0.4) + ot.LogNormal(1, 0.4))
    return [law.computeCDF(at) for at in x]


def timed(name, *args):
    times = []
    for _ in range(4):
        start = time.perf_counter()
        answer = globals()[name](*args)
        times.append(time.perf_counter() - start)
    answers = np.ravel(answer).astype(float).tolist()
    return {"seconds": np.median(times[1:]), "answer": answers[0], "answers": answers}


for line in sys.stdin:
    print(json.dumps(timed(*json.loads(line))), flush=True)
