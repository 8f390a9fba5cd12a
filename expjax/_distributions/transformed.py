"""Changes of variable that keep the exact density of what they wrap."""

from dataclasses import replace
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float

from .._calculus import law as laws
from .._calculus.gamma_sums import GammaTerms
from .._calculus.moments import ORDERS, Moments
from .._calculus.outline import Outline
from .._checks import NON_NEGATIVE, NON_ZERO, POSITIVE, require
from .._expsums.terms import Terms
from .._jax.batching import Shape, common_shape, with_fields
from .._jax.control import if_moving
from .._jax.derivatives import off_zero
from .._jax.kernels import glue
from .._jax.pytrees import show
from .._jax.tracing import frozen, on_host, where_constant
from .._tables.recipes import TINY_SHARE, Reach
from .base import Distribution
from .core import Core
from .forms import MAX_EXPONENT
from .signed import Signed, hides_its_sign
from .view import ZERO_FACTOR, Side, View

# Points that place a negligible shift, to within a few powers of e even in a heavy tail.
SHIFT_PROBES = 257


@glue()
def negligible_shift(density: Partial, far: Float[Array, "2"]) -> Float[Array, ""]:
    """`TINY_SHARE` of the peak's place, or that quantile if it is less. It is no smaller than
    that, so that tables still see the mass that crosses it."""
    w = jnp.linspace(far[0], far[1], SHIFT_PROBES)
    values, level = density(w), np.log(TINY_SHARE)
    log_shift = jnp.minimum(w[jnp.argmax(values > level)], w[jnp.argmax(values)] + level)
    return jnp.exp(jnp.maximum(log_shift, -MAX_EXPONENT))


def _shifted_density(density: Partial, offset: Array, w: Array) -> Array:
    return density(w - offset)


def fixed_moments(one: Core) -> Moments:
    """The moments at `ORDERS` that are known without a table."""
    exists = one._outline().has_moment(ORDERS)
    logs, known = one._log_moment(jnp.where(exists, ORDERS, 0.0))
    return Moments(logs, exists & known)


class Wrapper(Distribution):
    base: Distribution

    @property
    def batch_shape(self) -> Shape:
        shapes = (np.shape(value) for name, value in vars(self).items() if name != "base")
        return common_shape(self.base.batch_shape, *shapes)

    def _conformed(self) -> Self:
        return with_fields(self, self.batch_shape, **{n: (v, 0) for n, v in vars(self).items()})

    def _results(self) -> tuple:
        return self.base._results()

    def _has_exact_tails(self) -> Bool[Array, ""]:
        return self.base._has_exact_tails()


class Affine(Wrapper):
    """`scale * base + shift`."""

    scale: Float[Array, "*batch"]
    shift: Float[Array, "*batch"] | None

    def _shift(self) -> Array | None:
        def tiny() -> Array:
            return self.scale * negligible_shift(*frozen((self.base._density(), self.base._far())))

        return None if self.shift is None else off_zero(self.shift, tiny)

    def _view(self) -> View:
        return self.base._view().moved(self.scale, self.shift)

    def _for_any_sign(self) -> Core:
        if self.shift is None or not hides_its_sign(self.shift):
            return self
        return Signed._of_view(View((Side(self.base, 1),), self.shift, self.scale))

    def _offset(self) -> Array:
        return laws.affine_offset(self.base._outline().support, self.scale, self.shift)

    def _outline(self) -> Outline:
        base = self.base._outline()
        outline = base.affine(self.scale, self._shift())

        def with_true_tails() -> Outline:
            return outline._replace(tails=base.affine(self.scale, self.shift).tails)

        return if_moving(self.shift, with_true_tails, outline)

    def _density(self, lift: float | None = 0.0) -> Partial:
        return Partial(_shifted_density, self.base._density(lift), self._offset())

    def _far(self) -> Array:
        return self.base._far() + lax.stop_gradient(self._offset())

    def _landmarks(self) -> Array:
        return self.base._landmarks() + frozen(self._offset())

    def _log_limits(self) -> Array:
        return self.base._log_limits() - jnp.log(self.scale)

    def _law(self, reach: Reach) -> laws.Law:
        valid, law = (
            self._own_valid(),
            laws.affine(self.base._law(reach), self.scale, self._shift()),
        )
        return replace(law, outline=self._outline()).spoiled_unless(valid)

    def _valid(self) -> Bool[Array, ""]:
        return self._own_valid() & self.base._valid()

    def _own_valid(self) -> Bool[Array, ""]:
        require(on_host(self.scale) != 0, ZERO_FACTOR)
        valid = POSITIVE.contains(on_host(self.scale))
        return valid if self.shift is None else valid & NON_NEGATIVE.contains(on_host(self.shift))

    def _log_moment(self, k: Array) -> Moments:
        if self.shift is not None:
            return laws.affine_moments(fixed_moments(self.base), self.scale, self._shift()).at(k)
        logs, known = self.base._log_moment(k)
        return Moments(logs + k * jnp.log(self.scale), known)

    def _exact_terms(self) -> Terms | None:
        terms = self.base._exact_terms() if self.shift is None else None
        return terms and terms._replace(peaks=terms.peaks + jnp.log(self.scale))

    def _gamma_terms(self) -> GammaTerms | None:
        terms = self.base._gamma_terms() if self.shift is None else None
        return terms and terms._replace(scale=terms.scale * self.scale)

    def _as_term(self) -> tuple["Affine", Bool[Array, ""]]:
        if self.shift is not None:
            return super()._as_term()
        (base, counts), vanishes = self.base._as_term(), on_host(self.scale) == 0
        return Affine(base, where_constant(vanishes, 1.0, self.scale), None), counts & ~vanishes

    def __repr__(self) -> str:
        if self.shift is None:
            return f"({show(self.scale)} * {self.base!r})"
        return f"({self.base!r} + {show(self.shift)})"


class Power(Wrapper):
    """`base ** exponent`."""

    exponent: Float[Array, "*batch"]

    def _outline(self) -> Outline:
        return self.base._outline().power(self.exponent)

    def _density(self, lift: float | None = 0.0) -> Partial:
        return laws.power_density(self.base._density(lift), self.base._outline(), self.exponent)

    def _carried(self, w: Array) -> Array:
        return frozen(jnp.sort(self.base._outline().support.through_power(w, self.exponent)[0]))

    def _far(self) -> Array:
        return self._carried(self.base._far())

    def _landmarks(self) -> Array:
        return self._carried(self.base._landmarks())

    def _law(self, reach: Reach) -> laws.Law:
        law = laws.power(self.base._law(reach), self.exponent).with_moments(fixed_moments, self)
        return law.with_table_moments().spoiled_unless(self._valid())

    def _valid(self) -> Bool[Array, ""]:
        exponent, at_zero = on_host(self.exponent), self.base._outline().atoms.at_zero
        return self.base._valid() & NON_ZERO.contains(exponent) & ((exponent > 0) | ~at_zero)

    def _log_moment(self, k: Array) -> Moments:
        return self.base._log_moment(k * self.exponent)

    def __repr__(self) -> str:
        return f"({self.base!r} ** {show(self.exponent)})"
