"""Properties of random compositions. Their parameters are round numbers, so that edges tie."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import expjax as ej

# Each takes a place and a scale, and is a family of both.
FAMILIES = [
    lambda place, scale: ej.Uniform(place, place + scale),
    lambda place, scale: scale * ej.Exponential(1) - -place,
    lambda place, scale: ej.Normal(place, scale),
    lambda place, scale: ej.clip(ej.Normal(place, scale), place, None),
]
OPERATIONS = [ej.add, ej.subtract, ej.minimum, ej.maximum]
POINTS, STEP = np.array([-0.63, 0.41, 1.37, 2.2]), 1e-7


def drawn(seed):
    rng = np.random.default_rng(seed)
    families = [FAMILIES[k] for k in rng.integers(len(FAMILIES), size=2)]
    numbers = np.array([rng.integers(0, 2, 2), rng.integers(1, 3, 2)], float)
    return families, OPERATIONS[seed % len(OPERATIONS)], numbers, rng.normal(size=(2, 2))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_derivatives_agree_with_differences(seed):
    families, operation, numbers, direction = drawn(seed)

    def answers(t):
        places, scales = numbers + t * direction
        Z = operation(*(f(*own) for f, *own in zip(families, places, scales, strict=True)))
        return jnp.append(Z.cdf(POINTS), Z.mean())

    values, slopes = jax.jvp(answers, (0.0,), (1.0,))
    assert_allclose(values, answers(0.0), atol=1e-12)
    sides = [(answers(step) - values) / step for step in (-STEP, STEP)]
    assert np.all((np.minimum(*sides) - 2e-5 < slopes) & (slopes < np.maximum(*sides) + 2e-5))


@pytest.mark.parametrize("seed", range(12))
def test_a_moved_model_gives_moved_answers(seed):
    families, operation, (places, scales), _ = drawn(seed)
    X, Y = (f(*own) for f, *own in zip(families, places, scales, strict=True))
    Z, mirror = operation(X, Y), {ej.minimum: ej.maximum, ej.maximum: ej.minimum}
    for factor, shift in ((1.0, -1.0), (1.0, 1024.0), (1e-6, 0.0), (-1.0, 0.0), (-3.0, 2.0)):
        own = mirror.get(operation, operation) if factor < 0 else operation
        moved = own(factor * X + shift, factor * Y + shift)
        offset = {ej.add: 2 * shift, ej.subtract: 0.0}.get(operation, shift)
        x = factor * POINTS + offset
        assert_allclose((moved.cdf if factor > 0 else moved.sf)(x), Z.cdf(POINTS), atol=1e-10)
        assert_allclose(moved.pdf(x) * abs(factor), Z.pdf(POINTS), atol=1e-10)
        assert_allclose((moved.mean() - offset) / factor, Z.mean(), atol=1e-9)
