"""Changes of variable that keep the exact density of what they wrap."""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float

from .._calculus import law as laws
from .._calculus import maps, moments
from .._calculus.gamma_sums import GammaTerms
from .._calculus.layout import spanning_seeds
from .._calculus.moments import Moments
from .._calculus.outline import Outline, plain_power
from .._calculus.sketch import measured_tails
from .._checks import NON_ZERO, POSITIVE, REAL, require
from .._expsums.terms import Terms
from .._jax.batching import Shape, common_shape, with_fields
from .._jax.kernels import glue
from .._jax.pytrees import show
from .._jax.tracing import constant, frozen, is_constant, on_host, where_constant
from .._tables.panels import DEPTH
from .._tables.recipes import Reach
from .._tables.support import Spot
from .base import Distribution
from .core import Core, is_known_negative
from .family import FAR

ZERO_FACTOR = "The factor c in c * X is 0, which makes a constant. Only sum_of takes such terms"


def _moved_density(density: Partial, factor: Array, offset: Array, u: Array) -> Array:
    """That of factor * v + offset, from that of v."""
    return density((u - offset) / factor) - jnp.log(jnp.abs(factor))


@glue()
def _moved(u: Array, factor: Array, offset: Array) -> Array:
    return jnp.sort(factor * u + offset)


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

    def _depth(self) -> Array | None:
        return self.base._depth()

    def _operand_error(self) -> Array:
        return self.base._operand_error()

    def _has_exact_tails(self) -> Bool[Array, ""]:
        return self.base._has_exact_tails()


class Affine(Wrapper):
    """`scale * base + shift`.

    Without a shift, not even one of 0, a plain base is taken to stay plain: its scale is positive.
    """

    scale: Float[Array, "*batch"]
    shift: Float[Array, "*batch"] | None

    def _is_plain(self) -> bool:
        return self.shift is None and self.base._is_plain()

    def _is_signed(self) -> bool:
        numbers = [self.scale] if self.shift is None else [self.scale, self.shift]
        return self.base._is_signed() or any(map(is_known_negative, numbers))

    def _for_any_sign(self) -> Core:
        if not self._is_plain() or is_constant([on_host(self.scale) > 0], [True]):
            return self
        return self._memoised(
            "any sign",
            lambda: Affine(
                self.base._for_any_sign(), self.scale, constant(np.zeros(self.batch_shape))
            ),
        )

    def _true_shift(self) -> Array | None:
        return None if self.shift is None or is_constant([self.shift], [0.0]) else self.shift

    def _spots(self) -> tuple[Spot, Spot | None]:
        return self.base._affine_spots(self.scale, self._true_shift())

    def _in_coordinate(self) -> tuple[Array, Array]:
        """The factor and the offset that take the base's coordinate to this one."""
        if self._is_plain():
            return constant(1.0), jnp.log(self.scale)
        return where_constant(on_host(self.scale) < 0, -1.0, 1.0), constant(0.0)

    def _outline(self) -> Outline:
        if self._is_plain():
            return self.base._outline()

        def move() -> Outline:
            scale, shift = self._spots()
            outline = self.base._outline().affine(scale, shift)
            if shift is None:
                return outline
            whole = self.base._whole()._replace(outline=outline, density=self._density(None))
            whole = whole._replace(landmarks=self._landmarks())
            return outline._replace(tails=measured_tails(whole, on_host(shift.at) == 0))

        return self._memoised("outline", move)

    def _density(self, lift: float | None = 0.0) -> Partial:
        return Partial(_moved_density, self.base._density(lift), *self._in_coordinate())

    def _far(self) -> Array:
        return _moved(*frozen((self.base._far(), *self._in_coordinate())))

    def _landmarks(self) -> Array:
        return _moved(*frozen((self.base._landmarks(), *self._in_coordinate())))

    def _log_limits(self) -> Array:
        limits = self.base._log_limits() - jnp.log(jnp.abs(self.scale))
        return jnp.where(self.scale < 0, limits[::-1], limits)

    def _law(self, reach: Reach) -> laws.Law:
        valid, base = self._own_valid(), self.base._law(reach)
        if self._is_plain():
            return laws.scaled(base, self.scale).spoiled_unless(valid)
        return laws.moved(base, self._outline(), self.scale, self._true_shift()).spoiled_unless(
            valid
        )

    def _valid(self) -> Bool[Array, ""]:
        return self._own_valid() & self.base._valid()

    def _own_valid(self) -> Bool[Array, ""]:
        require(on_host(self.scale) != 0, ZERO_FACTOR)
        valid = (POSITIVE if self._is_plain() else NON_ZERO).contains(on_host(self.scale))
        return valid if self.shift is None else valid & REAL.contains(on_host(self.shift))

    def _log_moment(self, k: Array) -> Moments:
        if (shift := self._true_shift()) is not None:
            return moments.affine(self.base._fixed_moments(), self.scale, shift).at(k)
        logs, known = self.base._log_moment(k)
        return Moments(logs + k * jnp.log(jnp.abs(self.scale)), known & (on_host(self.scale) > 0))

    def _exact_terms(self) -> Terms | None:
        is_scaled = self._true_shift() is None and not is_known_negative(self.scale)
        terms = self.base._exact_terms() if is_scaled else None
        return terms and terms._replace(peaks=terms.peaks + jnp.log(self.scale))

    def _gamma_terms(self) -> GammaTerms | None:
        terms = self.base._gamma_terms() if self.shift is None else None
        return terms and terms._replace(scale=terms.scale * self.scale)

    def _as_term(self) -> tuple["Affine", Bool[Array, ""]]:
        if self._true_shift() is not None:
            return super()._as_term()
        (base, counts), vanishes = self.base._as_term(), on_host(self.scale) == 0
        scale = where_constant(vanishes, 1.0, self.scale)
        return Affine(base, scale, self.shift), counts & ~vanishes

    def __repr__(self) -> str:
        is_one = isinstance(self.scale, np.ndarray) and (self.scale == 1).all()
        if self.shift is None or (isinstance(self.shift, np.ndarray) and not self.shift.any()):
            return f"({show(self.scale)} * {self.base!r})"
        return f"({'' if is_one else f'{show(self.scale)} * '}{self.base!r} + {show(self.shift)})"


class Power(Wrapper):
    """`base ** exponent`."""

    exponent: Float[Array, "*batch"]

    def _is_plain(self) -> bool:
        return self.base._is_plain()

    def _image(self, lift: float | None = None) -> maps.Image:
        def image() -> maps.Image:
            return maps.image_of(maps.power(self.exponent), self.base._whole(), constant(DEPTH))

        found = self._memoised("image", image)
        return found if lift is None else found.with_operand(self.base._density(lift))

    def _outline(self) -> Outline:
        if not self._is_plain():
            return self._image().outline
        return plain_power(self.base._outline(), self.exponent)

    def _density(self, lift: float | None = 0.0) -> Partial:
        if self._is_plain():
            return Partial(_moved_density, self.base._density(lift), self.exponent, constant(0.0))
        return laws.in_coordinate(self._image(lift).density, self._image().layout)

    def _far(self) -> Array:
        if self._is_plain():
            return _moved(*frozen((self.base._far(), self.exponent, constant(0.0))))
        return frozen(self._outline().chart).beside_ends(
            FAR * jnp.maximum(abs(frozen(self.exponent)), 1)
        )

    def _landmarks(self) -> Array:
        if self._is_plain():
            return _moved(*frozen((self.base._landmarks(), self.exponent, constant(0.0))))
        return spanning_seeds(self._image().layout)

    def _law(self, reach: Reach) -> laws.Law:
        if self._is_plain():
            law = laws.raised(self.base._law(reach), self.exponent)
        else:
            law = self._image().law(reach)
        law = law.with_moments(self._fixed_moments)
        return law.with_table_moments().spoiled_unless(self._valid())

    def _valid(self) -> Bool[Array, ""]:
        exponent, outline = on_host(self.exponent), self.base._outline()
        is_defined = ((exponent > 0) | ~outline.atoms.at_zero) & (
            (outline.lowest() >= 0) | (exponent % 1 == 0)
        )
        return self.base._valid() & NON_ZERO.contains(exponent) & is_defined

    def _log_moment(self, k: Array) -> Moments:
        return self.base._log_moment(k * self.exponent)

    def __repr__(self) -> str:
        return f"({self.base!r} ** {show(self.exponent)})"
