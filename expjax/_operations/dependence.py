"""Random parameters, shared variables and observed data."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .._calculus import conditional, reweighting
from .._calculus.conditional import Invalid
from .._calculus.given_density import of_many
from .._calculus.law import Law
from .._calculus.mixing import mixed_law
from .._calculus.moments import UNKNOWN
from .._calculus.series import log_tail_at
from .._checks import IndependenceWarning, require, warn
from .._distributions.base import Distribution
from .._distributions.core import Core
from .._distributions.inheritance import made_from, origins
from .._jax.batching import over_axes
from .._jax.closures import numbers_given_by
from .._jax.control import grown_until, sizes_to_try
from .._jax.reuse import Reusing
from .._jax.tracing import frozen, is_constant, on_host
from .._math.logspace import LOG_ZERO
from .._tables.panels import CAPACITY, DEPTH
from .._tables.recipes import Reach
from .._tables.tabulation import GROWN_CAPACITY
from .compound import Count
from .options import Options, build, require_distributions

# The values of a count that are mixed: the fewest, the most in eager code, and those under `jit`.
FEWEST_COUNTS, MOST_COUNTS, TRACED_COUNTS = 64, 2048, 256


class _Model:
    """A user's model, checked at each call. It keeps what is known of its last answer."""

    def __init__(self, function: Callable[[Array], Distribution], X: Any) -> None:
        if not callable(function):
            raise ValueError(f"model must be a function of one number, got {function!r:.80}.")
        self.function, self.outer = Reusing(function), origins(X)
        self.is_signed, self._notes = False, dict[str, Any]()

    def law(self, reach: Reach, x: Array) -> Law:
        try:
            inner = self.function(x)
        except jax.errors.JAXTypeError as error:
            raise ValueError(
                "JAX cannot trace model. Write it with jax.numpy, and jnp.where in place of if."
            ) from error
        require(
            isinstance(inner, Distribution),
            lambda: (
                f"model must return an expjax distribution, got {type(inner).__name__}. For a "
                "function that returns a number, use transform"
            ),
        )
        require(not inner.batch_shape, "model must return one distribution; use vmap for a batch")
        if not self._notes and origins(inner) & self.outer:
            warn(
                "model uses X itself, which counts as an independent copy. Use its argument "
                "instead, as in given(X, lambda x: x / (x + Y)).",
                IndependenceWarning,
            )
        self.is_signed, self._notes["origins"] = inner._is_signed(), origins(inner)
        # The room that was asked for is that of the result, and would be wasted on each law here.
        is_usual = is_constant([on_host(reach.depth) >= DEPTH], [True])
        reach = reach._replace(
            capacity=CAPACITY if is_usual else min(reach.capacity, GROWN_CAPACITY)
        )
        return replace(inner._for_any_sign()._law(reach), later_moments=UNKNOWN)

    def require_valid(self, reach: Reach, excuse: Array, invalid: Invalid) -> Array:
        """Whether it is valid on all but a negligible part of X. It raises if it can."""
        log_mass, at = map(on_host, invalid)

        def message() -> str:
            cause = "It gives NaN there"
            try:
                self.law(reach, at)
            except ValueError as error:
                cause = str(error).rstrip(".")
            return (
                f"model is invalid at x = {at:.6g}, and on a part of X with the probability "
                f"{np.exp(log_mass):.3g}. {cause}"
            )

        is_valid = ~(log_mass > log_tail_at(on_host(reach.depth)))
        require(is_valid | on_host(excuse), message)
        return is_valid


def _at_values(model: _Model, reach: Reach, x: Array, log_masses: Array) -> tuple:
    """The weights and the laws at some values, and where they are invalid."""
    counts = frozen(log_masses) > reach.depth
    x = jnp.where(counts, x, frozen(x)[jnp.argmax(log_masses)])
    laws = over_axes(partial(model.law, reach), x.shape, x)
    is_invalid = counts & ~(on_host(laws.valid) & laws.table.was_found)
    worst = jnp.argmax(jnp.where(is_invalid, log_masses, -np.inf))
    invalid = Invalid(jnp.where(is_invalid.any(), log_masses[worst], LOG_ZERO), x[worst])
    return jnp.where(counts & ~is_invalid, jnp.exp(log_masses), 0.0), laws, frozen(invalid)


def _given_count(model: _Model, reach: Reach, count: Count) -> Law:
    def attempt(size: int) -> tuple[tuple[Array, Array, Array], Array]:
        values, log_masses = count._likeliest(size)
        outer = (
            on_host(log_masses)[-1],
            on_host(log_masses)[0] + (on_host(values)[0] == 0) * LOG_ZERO,
        )
        return (values, log_masses, jnp.maximum(*outer)), jnp.maximum(*outer) > reach.depth

    sizes = sizes_to_try(FEWEST_COUNTS, MOST_COUNTS, TRACED_COUNTS, frozen(count))
    values, log_masses, log_last = grown_until(attempt, sizes)
    weights, laws, invalid = _at_values(model, reach, values, log_masses)
    is_valid = model.require_valid(reach, ~count._valid(), invalid)
    law = mixed_law([weights], [laws], reach._replace(depth=jnp.maximum(reach.depth, log_last)))
    return law.with_error(1 - weights.sum()).spoiled_unless(is_valid & count._valid())


def _given(model: _Model, reach: Reach, one: Core) -> Law:
    outer = one._for_any_sign()._law(reach)
    atoms, check = outer.outline.atoms, partial(model.require_valid, reach, ~on_host(outer.valid))
    numbers = partial(numbers_given_by, model.function.model)
    law = conditional.over_density(outer, partial(model.law, reach), numbers, reach, check)
    if atoms.are_absent():
        return law
    places = jnp.where(atoms.present, atoms.at, outer.sketch().centre)
    weights, laws, invalid = _at_values(model, reach, places, atoms.log_masses)
    is_valid = check(invalid) & law.table.was_found & law.valid
    rest = jax.tree.map(lambda leaf: leaf[None], law)
    return mixed_law([weights, jnp.exp(atoms.log_rest)[None]], [laws, rest], reach).spoiled_unless(
        is_valid
    )


def given(
    X: Distribution | Count, model: Callable[[Array], Distribution], **options: Unpack[Options]
) -> Any:
    """The distribution of `model(x)` when x is drawn from `X`, with the options of `approximate`.

    This writes a random parameter, a variable that is used twice, or a common factor.

    Args:
        X: A distribution, or a count such as `Poisson`.
        model: A JAX function from one number to a distribution. Parameters that it closes over
            have derivatives.

    Example:
        >>> Z = ej.given(ej.Gamma(2, 1), lambda x: x / (x + ej.Gamma(3, 1)))  # Beta(2, 3).
        >>> print(f"{Z.mean():.6f}")
        0.400000
    """
    if not isinstance(X, Count):
        require_distributions(X=X)
    checked = _Model(model, X)
    make = partial(_given_count if isinstance(X, Count) else _given, checked)
    result = build(
        "given", make, [X], options, is_signed=lambda: checked.is_signed, closes_over_tracers=True
    )
    return made_from(result, checked)


def posterior(
    X: Distribution, log_likelihood: Callable[[Array], ArrayLike], **options: Unpack[Options]
) -> Any:
    """`X` with its density and atoms multiplied by `exp(log_likelihood(x))`, and normalised.

    It takes the options of `approximate`. A family is read however far out in its tail, and a
    result as far as its table goes.

    Args:
        log_likelihood: A JAX function of one number, which may be `-inf`. Parameters that it closes
            over have derivatives.

    Example:
        >>> Y = ej.Gamma(3, 1)  # X + Y was 4. What was X?
        >>> print(f"{ej.posterior(ej.Gamma(2, 1), lambda x: Y.logpdf(4 - x)).mean():.6f}")
        1.600000
    """
    require_distributions(X=X)
    function = of_many("log_likelihood", log_likelihood)

    def make(reach: Reach, one: Core) -> Law:
        one = one._for_any_sign()
        law, found = reweighting.reweighted(one._whole(), one._law(reach), function, reach)
        (is_nan, at, has_mass, is_beyond), is_invalid = map(on_host, found), ~on_host(one._valid())
        require(
            ~is_nan | is_invalid, lambda: f"log_likelihood is NaN at x = {at:.6g}, where X has mass"
        )
        require(
            ~is_beyond | is_invalid,
            "The posterior lies beyond the table of X. Give the operations that made X a smaller "
            "tail=",
        )
        require(
            has_mass | is_invalid,
            "The likelihood is zero wherever X has mass, as far as could be found",
        )
        return law.spoiled_unless(~is_nan & has_mass & ~is_beyond & ~is_invalid)

    return build("posterior", make, [X], options, closes_over_tracers=True)
