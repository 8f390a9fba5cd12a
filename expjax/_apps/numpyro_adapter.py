"""The way into NumPyro."""

from typing import Any

from .._checks import import_extra
from .._distributions.base import Distribution
from .._operations.options import require_distributions


def to_numpyro(X: Distribution) -> Any:
    """`X` as a NumPyro distribution, for a likelihood or a prior. It needs the `numpyro` extra.

    An observation on the atom is scored by its mass. NUTS cannot sample a prior with an atom.

    Example:
        >>> print(f"{ej.to_numpyro(ej.Exponential(1)).log_prob(2.0):.6f}")
        -2.000000
    """
    require_distributions(X=X)
    import_extra("numpyro", "numpyro")
    from .numpyro_distribution import ExpjaxDistribution

    return ExpjaxDistribution(X)
