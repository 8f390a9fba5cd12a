"""Maximum likelihood by gradient."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._checks import (
    POSITIVE,
    REAL,
    Numbers,
    import_extra,
    nan_unless,
    require,
    require_outside_jit,
    warn_if,
    whole_number,
)
from .._distributions.base import Distribution
from .._jax.batching import each
from .._jax.pytrees import is_concrete
from .._jax.tracing import is_constant, on_device
from .likelihood import Observations, observations

# `converged` means that the maximum is within this many standard errors.
CONVERGED_DISTANCE = 0.01
# Under this eigenvalue of the scaled Hessian, a direction is one that the data do not determine.
FLAT = 1e-6
MAX_STEPS = 10_000_000


class FitResult(eqx.Module):
    """What `fit` returns.

    Attributes:
        params: The estimates, shaped as `init`.
        log_likelihood: The weighted sum over the observations.
        converged: Whether the gradient and the Hessian put a maximum within 0.01 standard errors.
        standard_errors: From the observed information, shaped as `init`. They are `inf` for
            parameters that the data do not determine, and NaN away from a maximum.
        steps: How many steps the optimiser took.
    """

    params: PyTree
    log_likelihood: Float[Array, ""]
    converged: Bool[Array, ""]
    standard_errors: PyTree
    steps: Int[Array, ""]


class _Problem(eqx.Module):
    """The optimiser sees one vector, which holds the logarithms of the positive parameters."""

    model: Callable[[PyTree], Distribution]
    init: PyTree
    positive: Bool[Array, " size"]
    seen: Observations
    # The same, for a model that is one distribution.
    padded: Observations

    def natural(self, vector: Array) -> Array:
        return jnp.where(self.positive, jnp.exp(jnp.where(self.positive, vector, 0.0)), vector)

    def unflatten(self, vector: Array) -> PyTree:
        return ravel_pytree(self.init)[1](vector)

    def law(self, params: PyTree) -> Distribution:
        law = self.model(params)
        if not isinstance(law, Distribution):
            raise TypeError(f"model must return an expjax distribution, got {law!r:.80}.")
        return law

    def __call__(self, vector: Array) -> Float[Array, ""]:
        """The loss: minus the mean log-likelihood."""
        law = self.law(self.unflatten(self.natural(vector)))
        seen = self.seen if law.batch_shape else self.padded
        return -seen.log_likelihood(law) / jnp.sum(seen.weights)


@jax.jit
def _judge(gradient: Array, information: Array) -> tuple[Bool[Array, ""], Array]:
    """Whether the log-likelihood is at a maximum, and the standard errors of the vector."""
    finite = jnp.isfinite(information).all()
    information = jnp.where(finite, information, 0.0)
    sizes = jnp.sqrt(jnp.abs(jnp.diag(information)))
    sizes = jnp.where(sizes > 0, sizes, 1.0)
    curvatures, axes = jnp.linalg.eigh(information / jnp.outer(sizes, sizes))
    bounded, flat = jnp.maximum(curvatures, FLAT), curvatures < FLAT
    distance = jnp.sqrt(jnp.sum((axes.T @ (gradient / sizes)) ** 2 / bounded))
    concave = finite & (curvatures[0] > -FLAT)
    errors = jnp.where(axes**2 @ flat > FLAT, jnp.inf, jnp.sqrt(axes**2 @ (~flat / bounded)))
    return concave & (distance < CONVERGED_DISTANCE), nan_unless(concave, errors / sizes)


@eqx.filter_jit
def _impossible_zeros(problem: _Problem) -> Bool[Array, "*shape"]:
    seen = problem.seen
    has_atom = each(
        lambda one: jnp.asarray(one._outline().atoms.at_zero), problem.law(problem.init)
    )
    return (seen.lower == 0) & seen.exact & (seen.weights > 0) & ~has_atom


def _problem(model: Callable, init: PyTree, positive: PyTree, seen: Observations) -> _Problem:
    def check(flag: Any, part: PyTree) -> PyTree:
        domain = POSITIVE if flag else REAL
        return jax.tree.map(lambda leaf: on_device(domain.checked("init", leaf)), part)

    def mark(flag: Any, part: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf: np.full(np.shape(leaf), bool(flag)), part)

    try:
        flags = jax.tree.leaves(jax.tree.map(mark, positive, init))
    except ValueError as error:
        raise ValueError("positive must be True, False, or such flags shaped as init.") from error
    require(len(flags) > 0, "init must hold at least one parameter")
    marks = np.concatenate([flag.ravel() for flag in flags])
    return _Problem(
        model, jax.tree.map(check, positive, init), on_device(marks), seen, seen.padded()
    )


def _explain_bad_start(problem: _Problem) -> str:
    # Run eagerly, the model names an invalid parameter itself.
    logs = problem.seen.log_likelihoods(problem.law(problem.init))
    require(np.isfinite(logs), "data must be possible under model(init)", problem.seen.lower)
    return "The log-likelihood has no finite gradient at init; start elsewhere"


def fit(
    model: Callable[[PyTree], Distribution],
    init: PyTree,
    data: Numbers,
    *,
    positive: PyTree = False,
    weights: Numbers | None = None,
    censored: Numbers | None = None,
    upper: Numbers | None = None,
    optimizer: Any = None,
    max_steps: int = 1000,
    progress: bool = False,
) -> FitResult:
    """Maximise the likelihood of `data` under `model(params)`. It runs under `jit` and `vmap`.

    Args:
        model: From parameters to a distribution, or to a batch that broadcasts against `data`.
        init: Any pytree of starting values.
        data: Non-negative observations. An exact zero needs a model with an atom there.
        positive: True, or flags shaped as `init`: these parameters are optimised as logarithms.
        weights: How often each observation counts.
        censored: True where the variable is only known to exceed `data`.
        upper: The variable is only known to lie in `(data, upper]`, or in `[0, upper]` where
            `data` is 0. An entry equal to `data` marks an exact observation.
        optimizer: Any optax optimiser; L-BFGS by default.
        max_steps: The most steps to take.
        progress: Show a bar, outside `jit`. It needs the `progress` extra.
    """
    seen = observations(data, weights, censored, upper)
    problem, most = (
        _problem(model, init, positive, seen),
        whole_number("max_steps", max_steps, MAX_STEPS),
    )
    if progress:
        require_outside_jit("progress=True cannot show a bar from inside jit")
    valid = seen.valid
    if not is_constant([seen.lower == 0], [False]):
        impossible = _impossible_zeros(problem)
        message = "data must be positive, or censored with upper=, as the model has no atom at zero"
        require(~impossible, message, seen.lower)
        valid &= ~impossible.any()
    start = ravel_pytree(problem.init)[0]
    start = jnp.where(problem.positive, jnp.log(start), start)
    bar = import_extra("tqdm.auto", "progress").tqdm(desc="fit", unit="") if progress else None

    def report(search: Any) -> None:
        if bar is not None:
            if is_concrete(search.point):
                bar.set_postfix(log_likelihood=float(-total * search.point.value), refresh=False)
            bar.update()

    # Loaded here, since optax would slow every `import expjax`.
    from .optimisation import curvature, minimise

    total = seen.weights.sum()
    search = minimise(problem, start, optimizer, most, report)
    if bar is not None:
        bar.close()
    require(search.steps >= 0, lambda: _explain_bad_start(problem))
    valid &= search.steps >= 0
    vector, value, gradient = search.point
    converged, errors = _judge(total * gradient, total * curvature(problem, vector))
    warn_if(
        ~converged,
        lambda: (
            f"fit stopped after {search.steps} steps without reaching a maximum. Try positive=True "
            "for parameters that must be positive, a better init, or more max_steps."
        ),
    )
    params = problem.natural(vector)
    return FitResult(
        problem.unflatten(nan_unless(valid, params)),
        nan_unless(valid, -value * total),
        converged & valid,
        problem.unflatten(nan_unless(valid, errors * jnp.where(problem.positive, params, 1.0))),
        search.steps,
    )
