"""Distributions of SciPy and NumPyro as expjax's own."""

import warnings
from collections.abc import Callable
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._checks import as_numbers, import_extra, require, require_float64
from .._jax.tracing import constant, is_constant, on_device, on_host
from .._jax.unstable import at_once
from .._operations.binary import approximate
from .._operations.densities import law_of_density
from .._operations.options import Options, build
from .._tables.support import Support

# A law on the whole line is moved to 0 if its median is this many interquartile ranges away.
FAR_OFF = 4.0


def _require_one(shape: tuple, library: str) -> None:
    require(
        shape == (),
        f"law must be one {library} distribution of one number, but it has the shape {shape}. For "
        "a batch, convert each and use stack",
    )


def _standard_form(law: Any) -> tuple[Any, Callable, float, float]:
    """The law without its location and scale where it has them; its quantiles; and those two."""
    stats = import_extra("scipy.stats", "scipy")
    family = law if isinstance(law, stats.rv_continuous) else getattr(law, "dist", None)
    is_discrete = isinstance(family, stats.rv_discrete) or isinstance(law, stats.rv_discrete)
    is_discrete |= any(kind.__name__ == "DiscreteDistribution" for kind in type(law).__mro__)
    require(not is_discrete, "law must be continuous; for a count, see Poisson, Binomial and given")
    if not isinstance(family, stats.rv_continuous):
        require(
            all(hasattr(law, name) for name in ("logpdf", "icdf", "support")),
            "law must be a continuous SciPy distribution of one number, such as stats.skewnorm(4), "
            f"not a multivariate one; got {type(law).__name__}",
        )
        _require_one(np.shape(law.support()[0]), "SciPy")
        return law, law.icdf, 0.0, 1.0
    require(law is not family or not family.numargs, "law must be frozen, as in stats.skewnorm(4)")
    law = family() if law is family else law
    _require_one(np.shape(law.support()[0]), "SciPy")
    named = dict(zip(("loc", "scale"), law.args[family.numargs :], strict=False)) | law.kwds
    loc, scale = named.pop("loc", 0.0), named.pop("scale", 1.0)
    require(np.isfinite(loc) and 0 < scale < np.inf, "law has an invalid loc or scale")
    standard = family(*law.args[: family.numargs], **named)
    return standard, standard.ppf, float(loc), float(scale)


def from_scipy(law: Any, **options: Unpack[Options]) -> Any:
    """A continuous SciPy distribution, with the options of `approximate`.

    It is tabulated on the host, so there are no derivatives in its parameters, and it has only the
    digits that SciPy's `logpdf` has.

    Args:
        law: A frozen distribution such as `stats.skewnorm(4)`, or one of SciPy's newer random
            variables such as `stats.Normal(mu=2)`.

    Example:
        >>> from scipy import stats
        >>> print(f"{ej.from_scipy(stats.semicircular()).var():.6f}")
        0.250000
    """
    require_float64()
    standard, quantile, loc, scale = _standard_form(law)
    low, high = map(float, standard.support())
    require(low < high, "law has invalid parameters")
    first, median, third = quantile(np.array([0.25, 0.5, 0.75]))
    is_far = np.isinf([low, high]).all() and abs(median) > FAR_OFF * (third - first)
    origin = float(median) if is_far else 0.0

    def log_pdf(y: Array) -> Array:
        x, places = np.unique(np.asarray(y) + origin, return_inverse=True)
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # SciPy warns of the far points that the search tries.
            return on_device(np.asarray(standard.logpdf(x), float)[places])

    support = Support(constant(low - origin), constant(high - origin))
    with at_once():
        result = build(
            "from_scipy",
            lambda reach: law_of_density(log_pdf, support, reach, "law"),
            [],
            options,
            is_signed=low - origin < 0,
        )
        shift = loc + scale * origin
        result = result if scale == 1 else scale * result
        return result if shift == 0 else approximate(result + shift, **options)


def from_numpyro(law: Any, **options: Unpack[Options]) -> Any:
    """A continuous NumPyro distribution of one number, with the options of `approximate`.

    Its parameters keep their derivatives. It needs the `numpyro` extra.

    Example:
        >>> import numpyro.distributions as dist
        >>> print(f"{ej.from_numpyro(dist.Kumaraswamy(2.0, 1.0)).mean():.6f}")
        0.666667
    """
    require_float64()
    kinds = import_extra("numpyro.distributions", "numpyro")
    require(
        isinstance(law, kinds.Distribution), f"law must be a NumPyro distribution, got {law!r:.80}"
    )
    require(not law.is_discrete, "law must be continuous; for a count, see Poisson and given")
    _require_one(tuple(law.batch_shape + law.event_shape), "NumPyro")
    low = as_numbers("law's support", getattr(law.support, "lower_bound", -np.inf))
    high = as_numbers("law's support", getattr(law.support, "upper_bound", np.inf))

    def log_pdf(x: Array) -> Array:
        # NumPyro relies on JAX's usual promotion, and warns of the far points that the search
        # tries.
        with jax.numpy_dtype_promotion("standard"), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return jnp.asarray(law.log_prob(x), float)

    is_signed = not is_constant([on_host(low) >= 0], [True])
    return build(
        "from_numpyro",
        lambda reach: law_of_density(log_pdf, Support(low, high), reach, "law", is_signed),
        [],
        options,
        is_signed=is_signed,
    )
