"""What a kind of distribution must supply, and the plumbing that its methods share."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float

from .._calculus import edges, probabilities
from .._calculus.law import Law
from .._calculus.moments import Moments
from .._calculus.outline import Outline
from .._calculus.series import Settings
from .._checks import nan_unless, warn
from .._expsums.terms import Terms
from .._jax.batching import Shape, at_points, each
from .._jax.compiling import constant, is_traced, library_for
from .._jax.control import if_any


class Core(eqx.Module):
    """Apart from `batch_shape`, these methods see one element of a batch."""

    # Makes NumPy and pandas leave `array * X` to this class.
    __array_ufunc__ = None
    __pandas_priority__ = 5000

    def __hash__(self) -> int:
        # Arrays have no hash, and `jax.jit(X.pdf)` needs one.
        return id(self)

    @property
    @abstractmethod
    def batch_shape(self) -> Shape:
        """The shape of the batch of distributions that this object holds."""

    @abstractmethod
    def _outline(self) -> Outline: ...

    @abstractmethod
    def _density(self) -> Partial:
        """The log-density of the support's coordinate, given that the atom is missed."""

    @abstractmethod
    def _far(self) -> Float[Array, "2"]:
        """Coordinates near each edge, out to which `_density` is accurate."""

    @abstractmethod
    def _law(self) -> Law: ...

    @abstractmethod
    def _valid(self) -> Bool[Array, ""]: ...

    @abstractmethod
    def _log_moment(self, k: Float[Array, " n"]) -> Moments:
        """Those moments that are known without integration, for orders that exist."""

    @abstractmethod
    def _is_exact(self) -> bool:
        """Whether `_density` holds beyond the table, as a formula does."""

    def _tail_density(self) -> Partial:
        """As `_density`, but needed only past the start of the table's tails."""
        return self._density()

    def _settings(self) -> Settings | None:
        """What operators on this distribution inherit."""
        return None

    def _exact_terms(self) -> Terms | None:
        """The density as an exponential sum with derivatives, where it is one."""
        return None

    def _log_limits(self) -> Float[Array, "2"]:
        """The log-density in x at the two edges, given that the atom is missed."""
        return edges.log_limits(self._outline(), self._density(), self._far())

    def _logpdf(self, x: Float[Array, " n"]) -> Float[Array, " n"]:
        return self._logpdf_for(x)(x)

    def _logpdf_for(self, x: Float[Array, " n"]) -> Partial:
        """`logpdf` as a function of any of these points."""
        outline = self._outline()
        low, high = outline.support
        asked = (x == low).any(), ((x == high) & (x < np.inf)).any()
        limits = if_any(asked[0] | asked[1], self._log_limits, constant([0.0, 0.0]))
        if not is_traced(limits, asked) and np.isnan(limits)[np.array(asked)].any():
            warn(
                "The density nears its limit at an edge of the support too slowly for the limit "
                "to be found, so it is NaN there. Points inside the support are not affected."
            )
        return Partial(probabilities.log_pdf, outline, self._density(), limits)

    def _pdf(self, x: Float[Array, " n"]) -> Float[Array, " n"]:
        return jnp.exp(self._logpdf(x))

    def _error_and_tol(self) -> tuple[Array, Array]:
        return self._law().table.error, (self._settings() or Settings()).tol


def pointwise(function: Callable[[Any, Array], Array], batch: Core, x: Array) -> Array:
    return at_points(lambda one, flat: nan_unless(one._valid(), function(one, flat)), batch, x)


def integral(what: str, function: Callable, *batches: Core, x: Array | None = None) -> Array:
    """Apply a function that returns a value and whether it converged. NaN marks failure."""

    def checked(*args: Any) -> tuple[Array, Array]:
        value, converged = function(*args)
        valid = np.True_
        for one in args[: len(batches)]:
            valid = valid & one._valid()
        failed = ~converged & valid
        value = nan_unless(valid, jnp.where(converged, value, 1.0))
        return nan_unless(converged, value), failed

    value, failed = each(checked, *batches) if x is None else at_points(checked, batches[0], x)
    if not is_traced(failed) and np.any(failed):
        warn(
            f"{what} diverges or did not converge, so it is NaN. Either the integrand grows as "
            "fast as a tail falls, is not finite somewhere, or oscillates too fast. If it has "
            "kinks or jumps, name them with expect(u, points=...)."
        )
    return value


def inherited(*operands: Core) -> Settings | None:
    """The most demanding settings among the operands that have any."""
    found = [settings for one in operands if (settings := one._settings()) is not None]
    if not found:
        return None
    tols, limits = [s.tol for s in found], [s.max_terms for s in found]
    library = library_for(tols, limits)
    return Settings(
        library.asarray(library.array(tols).min()), library.asarray(library.array(limits).max())
    )
