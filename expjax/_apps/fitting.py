"""Maximum likelihood by gradient."""

from collections.abc import Callable
from typing import Any, NamedTuple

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
    warn,
    warn_if,
    whole_number,
)
from .._distributions.base import Distribution
from .._distributions.core import answers
from .._jax.batching import each
from .._jax.control import select, while_loop
from .._jax.kernels import glue
from .._jax.pytrees import is_concrete
from .._jax.tracing import constant, is_constant, mixing_dtypes, on_device, on_host
from . import curvature
from .likelihood import Observations, is_on_atom, observations

MAX_STEPS = 10_000_000
# A search that ends on a saddle starts again beside it. Each start breaks one symmetry.
MOST_DESCENTS = 6


class FitResult(eqx.Module):
    """What `fit` returns.

    Attributes:
        params: The estimates, shaped as `init`.
        log_likelihood: The weighted sum over the observations.
        converged: Whether the gradient and the Hessian put a maximum within 0.01 standard errors.
        standard_errors: From the observed information, shaped as `init`. They are `inf` for
            parameters that the data do not determine, and NaN away from a maximum.
        steps: How many steps the optimiser took.

    Example:
        >>> result = ej.fit(ej.Exponential, 1.0, [1.0, 2.0, 3.0], positive=True)
        >>> print(f"{result.standard_errors:.4f}")
        0.2887
    """

    params: PyTree
    log_likelihood: Float[Array, ""]
    converged: Bool[Array, ""]
    standard_errors: PyTree
    steps: Int[Array, ""]


@glue(shared=True)
def _natural(positive: Array, vector: Array) -> Array:
    return jnp.where(positive, jnp.exp(jnp.where(positive, vector, 0.0)), vector)


@glue()
def _unconstrained(positive: Array, params: PyTree) -> Array:
    vector = ravel_pytree(params)[0]
    return jnp.where(positive, jnp.log(jnp.where(positive, vector, 1.0)), vector)


@glue(shared=True)
def _mean_loss(weights: Array, logs: Array, covered: Array) -> tuple[Array, Array]:
    return -jnp.sum(weights * logs) / jnp.sum(weights), covered.all()


class _Problem(eqx.Module):
    """The optimiser sees one vector, which holds the logarithms of the positive parameters."""

    model: Callable[[PyTree], Distribution]
    init: PyTree
    positive: Bool[Array, " size"]
    seen: Observations
    # The same, for a model that is one distribution.
    padded: Observations

    def unflatten(self, vector: Array) -> PyTree:
        return ravel_pytree(self.init)[1](vector)

    def law(self, params: PyTree) -> Distribution:
        law = self.model(params)
        if not isinstance(law, Distribution):
            raise TypeError(f"model must return an expjax distribution, got {law!r:.80}.")
        return law

    def __call__(self, vector: Array) -> tuple[Float[Array, ""], Bool[Array, ""]]:
        """The loss, which is minus the mean log-likelihood, and whether the tables hold it."""
        law = self.law(self.unflatten(_natural(self.positive, vector)))
        seen = self.seen if law.batch_shape else self.padded
        loss, covered = _mean_loss(seen.weights, *seen.log_likelihoods(law))
        return loss, covered & law._tables_are_ok()


class _Outcome(NamedTuple):
    """Where a search has ended, and whether another should start at `restart`."""

    point: Any
    steps: Int[Array, ""]
    converged: Bool[Array, ""]
    errors: Float[Array, " size"]
    restart: Float[Array, " size"]
    rounds: Int[Array, ""]
    again: Any


def _impossible_data(problem: _Problem) -> tuple[Bool[Array, "*shape"], Bool[Array, "*shape"]]:
    """The data that are negative, and those that are 0, where the model cannot be."""
    seen, law = problem.seen, problem.law(problem.init)
    is_signed = each(lambda one: jnp.asarray(one._for_any_sign()._can_be_negative()), law)
    has_atom = answers(is_on_atom, law, constant(0.0))[0] > 0
    zeros = (seen.lower == 0) & seen.exact & (seen.weights > 0) & ~has_atom
    return (seen.lower < 0) & (seen.lower > -np.inf) & ~is_signed, zeros & ~is_signed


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
    # A new function has no kept trace, which would hold old values of what `model` closes over.
    return _Problem(
        lambda params: model(params),
        jax.tree.map(check, positive, init),
        on_device(marks),
        seen,
        seen.padded(),
    )


def _warn_if_pooled(problem: _Problem, data: Any) -> None:
    names = list(map(str, getattr(data, "columns", ())))
    if len(names) > 1:
        shape = jax.eval_shape(
            lambda init: jnp.zeros(problem.law(init).batch_shape), problem.init
        ).shape
        if shape[-1:] != (len(names),):
            warn(
                f"The columns of data ({', '.join(names):.80}) are pooled into one sample. Choose "
                "one column, or pass data.to_numpy() if they do belong together.",
                UserWarning,
            )


def _explain_bad_start(problem: _Problem, data: Any) -> str:
    # Run eagerly, the model names an invalid parameter itself.
    logs = problem.seen.log_likelihoods(problem.law(problem.init))[0]
    require(np.isfinite(logs), "data must be possible under model(init)", problem.seen.lower, data)
    return "The log-likelihood has no finite gradient at init; start elsewhere"


@mixing_dtypes
def fit(
    model: Callable[[PyTree], Distribution],
    init: PyTree,
    data: Numbers,
    *,
    positive: PyTree = False,
    weights: Numbers | None = None,
    censored: Numbers | None = None,
    upper: Numbers | None = None,
    truncated: tuple[Numbers | None, Numbers | None] | None = None,
    optimizer: Any = None,
    max_steps: int = 1000,
    progress: bool = False,
) -> FitResult:
    """Maximise the likelihood of `data` under `model(params)`. It runs under `jit` and `vmap`.

    Args:
        model: From parameters to a distribution, or to a batch that broadcasts against `data`.
        init: Any pytree of starting values.
        data: Observations. Under a non-negative model, an exact zero needs an atom there.
            Masked entries are left out.
        positive: True, or flags shaped as `init`: these parameters are optimised as logarithms.
        weights: How often each observation counts.
        censored: True where the variable is only known to exceed `data`.
        upper: The variable is only known to lie in `(data, upper]`, or in `[0, upper]` where
            `data` is 0. An entry equal to `data` marks an exact observation.
        truncated: `(low, high)`: only values with `low < X <= high` could be observed. Each is a
            number, an array shaped as `data`, or None.
        optimizer: Any optax optimiser; L-BFGS by default. It sees a pytree shaped as `init`, with
            the logarithms of the positive parameters. Those that it holds fixed count as known.
        max_steps: The most steps to take.
        progress: Show a bar, outside `jit`. It needs the `progress` extra.

    Example:
        >>> result = ej.fit(ej.Exponential, 1.0, [1.0, 2.0, 3.0], positive=True)
        >>> print(f"{result.params:.4f}")
        0.5000
    """
    seen = observations(data, weights, censored, upper, truncated)
    problem, most = (
        _problem(model, init, positive, seen),
        whole_number("max_steps", max_steps, MAX_STEPS),
    )
    if progress:
        require_outside_jit("progress=True cannot show a bar from inside jit")
    _warn_if_pooled(problem, data)
    valid = seen.valid
    if not is_constant([seen.lower <= 0], [False]):
        negative, zero = _impossible_data(problem)
        require(
            ~negative,
            "As the model cannot be negative, data must be non-negative and finite",
            seen.lower,
            data,
        )
        message = "data must be positive, or censored with upper=, as the model has no atom at zero"
        require(~zero, message, seen.lower, data)
        valid &= ~(negative | zero).any()
    start = _unconstrained(problem.positive, problem.init)
    bar = import_extra("tqdm.auto", "progress").tqdm(desc="fit", unit="") if progress else None

    def report(search: Any) -> None:
        if bar is not None:
            if is_concrete(search.point):
                bar.set_postfix(log_likelihood=float(-total * search.point.value), refresh=False)
            bar.update()

    # Loaded here, since optax would slow every `import expjax`.
    from .optimisation import Point, evaluate_loss, minimise

    total = seen.weights.sum()

    def descend(last: _Outcome) -> _Outcome:
        search = minimise(problem, last.restart, optimizer, most - last.steps, report)
        vector, _, gradient, _ = search.point
        has_started = on_host(search.steps) >= 0
        require(has_started | (last.rounds > 0), lambda: _explain_bad_start(problem, data))
        # An optimiser with a mask leaves some parameters exactly where they were.
        held = (on_host(vector) == on_host(start)) & (on_host(gradient) != 0)
        held &= (on_host(search.steps) > 1) & (optimizer is not None) & ~held.all()
        found = curvature.measure(lambda at: evaluate_loss(problem, at).gradient, vector, held)
        converged, errors, way_down = curvature.judge(found, gradient, held, total)
        steps = last.steps + on_host(search.steps)
        again = on_host(way_down).any() & (steps < most) & (optimizer is None)
        new = _Outcome(
            search.point, steps, converged, errors, vector + way_down, last.rounds + 1, again
        )
        return select(has_started | (last.rounds == 0), new, last._replace(again=np.False_))

    zero, no, nowhere = constant(0, int), constant(False, bool), constant(np.zeros(start.shape))
    first = _Outcome(Point(start, constant(0.0), nowhere, no), zero, no, nowhere, start, zero, ~no)
    outcome = while_loop(lambda last: last.again & (last.rounds < MOST_DESCENTS), descend, first)
    (vector, value, _, is_exact), steps, converged, errors, *_ = outcome
    if bar is not None:
        bar.close()
    valid &= steps >= 0
    warn_if(
        ~on_host(is_exact),
        lambda: (
            "At these estimates the likelihood is itself only an estimate: an observation lies "
            "beyond what the model's table holds, or the table is poor. See covers(data), and "
            "give tail= to the operations."
        ),
    )
    warn_if(
        ~on_host(converged),
        lambda: (
            f"fit stopped after {steps} steps without reaching a maximum. Try positive=True "
            "for parameters that must be positive, a better init, or more max_steps."
        ),
    )
    params = _natural(problem.positive, vector)
    return FitResult(
        problem.unflatten(nan_unless(valid, params)),
        nan_unless(valid, -value * total),
        on_device(on_host(converged) & valid),
        problem.unflatten(nan_unless(valid, errors * jnp.where(problem.positive, params, 1.0))),
        on_device(steps),
    )
