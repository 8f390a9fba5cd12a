"""The parts of a window's fit, against sums of exponentials written out in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from expjax._expsums.distant import Distant, basis
from expjax._expsums.terms import no_terms

pytestmark = pytest.mark.quick


@pytest.mark.parametrize(("alpha", "tilt"), [(0.3, 0.0), (1.0, 1.0), (0.5, 1.0), (4.0, 0.0)])
def test_the_distant_terms_and_the_rest_make_the_whole_sum(alpha, tilt):
    rng, size, stride = np.random.default_rng(0), 60, 2.4
    peaks = np.linspace(0, -15, size) + rng.uniform(-1, 1, size)
    twists, amplitudes = rng.uniform(-3, 3, size), rng.normal(size=(size, 2)) @ [1, 1j]
    terms = no_terms(jnp.array(alpha), jnp.zeros(())).appended(
        peaks, twists, amplitudes, np.ones(size, bool)
    )
    x, distant = np.linspace(0.04, 1, 9), Distant.none()
    for top in -stride * np.arange(1, 12):
        distant = jax.jit(Distant.moved)(distant, terms, tilt, top, stride)
        rest = jax.jit(type(terms).evaluate)(terms, top + np.log(x), tilt, distant.count)
        r = np.exp(top - peaks)[None] * x[:, None]
        parts = amplitudes * r ** (alpha - tilt) * np.exp(-alpha * (1 + 1j * twists) * (r - 1))
        got = distant.series @ basis(x, alpha - tilt) + rest
        assert_allclose(got, parts.real.sum(axis=1), rtol=0, atol=1e-13 * np.abs(parts).max())
    assert distant.count == size
