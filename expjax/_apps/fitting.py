"""Maximum likelihood by gradient."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from .._checks import POSITIVE, REAL, import_extra, nan_unless, require, warn, whole_number
from .._distributions.base import Distribution
from .._distributions.batching import each
from .._numerics.compiling import is_staged, is_traced
from .._numerics.control import select, while_loop
from .likelihood import Observations, observations

# The search stops at this gradient of the mean log-likelihood, just above its noise ...
GRADIENT_TOLERANCE = 1e-9
# ... or after this many steps in a row that change it by no more than its noise.
STALLED_STEPS, VALUE_NOISE = 2, 1e-14
# `converged` means that the maximum is within this many standard errors.
CONVERGED_DISTANCE = 0.01
# Under this eigenvalue of the scaled Hessian, a direction is one that the data do not determine.
FLAT = 1e-8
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

    def natural(self, vector: Array) -> Array:
        return jnp.where(self.positive, jnp.exp(jnp.where(self.positive, vector, 0.0)), vector)

    def unflatten(self, vector: Array) -> PyTree:
        return ravel_pytree(self.init)[1](vector)

    def law(self, params: PyTree) -> Distribution:
        law = self.model(params)
        if not isinstance(law, Distribution):
            raise TypeError(f"model must return an expjax distribution, got {law!r:.80}.")
        return law

    def loss(self, vector: Array) -> Float[Array, ""]:
        """Infinite where the model is invalid, so that a line search backs away."""
        law = self.law(self.unflatten(self.natural(vector)))
        value = -self.seen.log_likelihood(law) / jnp.sum(self.seen.weights)
        return jnp.where(jnp.isfinite(value), value, jnp.inf)


class _Search(NamedTuple):
    vector: Float[Array, " size"]
    value: Float[Array, ""]
    gradient: Float[Array, " size"]
    state: PyTree
    steps: Int[Array, ""]
    stalled: Int[Array, ""]


@cache
def _lbfgs() -> Any:
    import optax  # Loaded on first use, since it would slow every `import expjax`.

    return optax.lbfgs()


@eqx.filter_jit
def _step(problem: _Problem, optimizer: Any, search: _Search) -> _Search:
    import optax

    updates, state = optax.with_extra_args_support(optimizer).update(
        search.gradient,
        search.state,
        search.vector,
        value=search.value,
        grad=search.gradient,
        value_fn=problem.loss,
    )
    vector = search.vector + updates
    if optimizer is _lbfgs():
        value, gradient = optax.tree.get(state, "value"), optax.tree.get(state, "grad")
    else:
        value, gradient = jax.value_and_grad(problem.loss)(vector)
    still = jnp.abs(value - search.value) <= VALUE_NOISE * (1 + jnp.abs(value))
    # A schedule may start with steps of zero.
    still &= optimizer is _lbfgs()
    moved = _Search(vector, value, gradient, state, search.steps + 1, (search.stalled + 1) * still)
    stuck = search._replace(stalled=search.stalled + STALLED_STEPS)
    return select(jnp.isfinite(value) & jnp.isfinite(gradient).all(), moved, stuck)


@eqx.filter_jit
def _examine(problem: _Problem, vector: Array) -> tuple[Array, Array, Array, Array]:
    """The loss, its gradient, whether this is a maximum, and the standard errors."""

    def gradient_of(vector: Array) -> tuple[Array, tuple]:
        value, gradient = jax.value_and_grad(problem.loss)(vector)
        return gradient, (value, gradient)

    hessian, (value, gradient) = jax.jacfwd(gradient_of, has_aux=True)(vector)
    total, finite = jnp.sum(problem.seen.weights), jnp.isfinite(hessian).all() & jnp.isfinite(value)
    information = jnp.where(finite, total * (hessian + hessian.T) / 2, 0.0)
    sizes = jnp.sqrt(jnp.abs(jnp.diag(information)))
    sizes = jnp.where(sizes > 0, sizes, 1.0)
    curvatures, axes = jnp.linalg.eigh(information / jnp.outer(sizes, sizes))
    bounded = jnp.maximum(curvatures, FLAT)
    distance = jnp.sqrt(jnp.sum((axes.T @ (total * gradient / sizes)) ** 2 / bounded))
    concave = finite & (curvatures[0] > -np.sqrt(FLAT) / 10)
    undetermined = axes**2 @ (curvatures < FLAT) > np.sqrt(FLAT)
    errors = jnp.where(undetermined, jnp.inf, jnp.sqrt(axes**2 @ ((curvatures >= FLAT) / bounded)))
    errors *= jnp.where(problem.positive, problem.natural(vector), 1.0) / sizes
    return value, gradient, concave & (distance < CONVERGED_DISTANCE), nan_unless(concave, errors)


@eqx.filter_jit
def _impossible_zeros(problem: _Problem) -> Bool[Array, "*shape"]:
    seen = problem.seen
    has_atom = each(lambda one: jnp.asarray(one._outline().atom.at_zero), problem.law(problem.init))
    return (seen.lower == 0) & seen.exact & (seen.weights > 0) & ~has_atom


def _problem(model: Callable, init: PyTree, positive: PyTree, seen: Observations) -> _Problem:
    def check(flag: Any, part: PyTree) -> PyTree:
        domain = POSITIVE if flag else REAL
        return jax.tree.map(lambda leaf: jnp.asarray(domain.checked("init", leaf)), part)

    def mark(flag: Any, part: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf: np.full(np.shape(leaf), bool(flag)), part)

    try:
        flags = jax.tree.leaves(jax.tree.map(mark, positive, init))
    except ValueError as error:
        raise ValueError("positive must be True, False, or such flags shaped as init.") from error
    require(len(flags) > 0, "init must hold at least one parameter")
    marks = np.concatenate([flag.ravel() for flag in flags])
    return _Problem(model, jax.tree.map(check, positive, init), jnp.asarray(marks), seen)


def _explain_bad_start(problem: _Problem) -> None:
    # Run eagerly, the model names an invalid parameter itself.
    logs = problem.seen.log_likelihoods(problem.law(problem.init))
    require(np.isfinite(logs), "data must be possible under model(init)", problem.seen.lower)


def fit(
    model: Callable[[PyTree], Distribution],
    init: PyTree,
    data: ArrayLike,
    *,
    positive: PyTree = False,
    weights: ArrayLike | None = None,
    censored: ArrayLike | None = None,
    upper: ArrayLike | None = None,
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
    require(not (progress and is_staged()), "progress=True cannot show a bar from inside jit")
    valid = seen.valid
    if is_traced(seen) or np.any(seen.lower == 0):
        impossible = _impossible_zeros(problem)
        message = "data must be positive, or censored with upper=, as the model has no atom at zero"
        require(~impossible, message, seen.lower)
        valid &= ~impossible.any()
    start = ravel_pytree(problem.init)[0]
    start = jnp.where(problem.positive, jnp.log(jnp.abs(start)), start)
    value, gradient, *_ = _examine(problem, start)
    if not is_traced(value) and not np.isfinite(value):
        _explain_bad_start(problem)
    valid &= jnp.isfinite(value) & jnp.all(~problem.positive | (ravel_pytree(problem.init)[0] > 0))
    optimizer = _lbfgs() if optimizer is None else optimizer
    bar = import_extra("tqdm.auto", "progress").tqdm(total=most, desc="fit") if progress else None

    def step(search: _Search) -> _Search:
        if bar is not None:
            bar.update()
        return _step(problem, optimizer, search)

    def unfinished(search: _Search) -> Array:
        steep = jnp.max(jnp.abs(search.gradient)) > GRADIENT_TOLERANCE
        return valid & steep & (search.steps < most) & (search.stalled < STALLED_STEPS)

    zero = jnp.zeros((), int)
    # Strong types, as later steps have them, so that the step compiles once.
    state = jax.tree.map(
        lambda leaf: jnp.asarray(leaf, jnp.asarray(leaf).dtype), optimizer.init(start)
    )
    search = while_loop(unfinished, step, _Search(start, value, gradient, state, zero, zero))
    if bar is not None:
        bar.total = bar.n
        bar.close()
    value, _, converged, errors = _examine(problem, search.vector)
    if not is_traced(converged) and not converged:
        warn(
            f"fit stopped after {search.steps} steps without reaching a maximum. Try positive=True "
            "for parameters that must be positive, a better init, or more max_steps."
        )
    return FitResult(
        problem.unflatten(nan_unless(valid, problem.natural(search.vector))),
        nan_unless(valid, -value * jnp.sum(seen.weights)),
        converged & valid,
        problem.unflatten(nan_unless(valid, errors)),
        search.steps,
    )
