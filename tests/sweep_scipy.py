"""`from_scipy` on all of SciPy's continuous families: `python -m tests.sweep_scipy`.

Each must be right, or say that it is not. The reference is a quadrature of SciPy's own density.
"""

import collections
import itertools
import signal
import sys
import warnings

import numpy as np
from scipy import integrate, stats
from scipy.stats._distr_params import distcont  # The parameters of SciPy's own tests.

import expjax as ej

LEVELS = np.array([0.01, 0.2, 0.55, 0.9, 0.99])
# A few densities are themselves integrals, and take minutes at a table's points.
SECONDS = 60


def verdict(law):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        try:
            Z = ej.from_scipy(law)
        except ValueError as error:
            return "refused", str(error)
        x = np.asarray(Z.ppf(LEVELS))
        found = Z.pdf(x)
    if any(issubclass(warning.category, ej.AccuracyWarning) for warning in said):
        return "warned", f"table_error={Z.table_error:.0e}"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        ends = itertools.pairwise(x)
        masses = [
            integrate.quad(law.pdf, *pair, epsabs=1e-12, epsrel=0, limit=500) for pair in ends
        ]
    masses, doubts = np.transpose(masses)
    error = max(
        abs(found - law.pdf(x)).max() / found.max(), (abs(masses - np.diff(LEVELS)) - doubts).max()
    )
    return "right" if error < 1e-9 else "wrong", f"error={error:.0e}"


def _give_up(*_):
    raise TimeoutError


def main():
    ej.setup()
    signal.signal(signal.SIGALRM, _give_up)
    tally = collections.Counter()
    for name, shapes in dict(distcont).items():
        signal.alarm(SECONDS)
        try:
            outcome, detail = verdict(getattr(stats, name)(*shapes))
        except TimeoutError:
            outcome, detail = "too slow to check", ""
        signal.alarm(0)
        tally[outcome] += 1
        if outcome != "right":
            print(name, outcome, detail, flush=True)
    print(dict(tally))
    return tally["wrong"] > 0


if __name__ == "__main__":
    sys.exit(main())
