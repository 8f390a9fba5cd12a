"""`python -m expjax`: check this installation on its device, in under two minutes."""

import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special, stats

import expjax as ej

BATCH, ALLOWED = 64, 1e-9


def _score(shape: jax.Array) -> jax.Array:
    return jax.grad(lambda a: (ej.Gamma(a, 1) + ej.Gamma(3, 1)).logpdf(4.0))(shape)


def main() -> int:
    ej.setup()
    device = jax.devices()[0]
    print(f"expjax {ej.__version__}, jax {jax.__version__}, Python {sys.version.split()[0]}")
    print(f"{jax.device_count()} {device.platform} device(s): {device.device_kind}")
    product, shapes = ej.Beta(2, 3) * ej.Gamma(5, 1), jnp.linspace(1, 4, BATCH)
    scores = jax.jit(jax.vmap(_score))
    pairs = {
        "a product's tail": (product.logsf(40.0), np.log(41) - 40),
        "its exponential sum": (ej.terms_pdf(product, 1.0), np.exp(-1)),
        "a difference": ((ej.Normal(1, 3) - ej.Normal(0, 4)).cdf(6.0), stats.norm.cdf(1.0)),
        "a batch of gradients": (scores(shapes), np.log(4) - special.digamma(shapes + 3)),
    }
    errors = {name: float(jnp.max(jnp.abs(got - want))) for name, (got, want) in pairs.items()}
    for name, error in errors.items():
        print(f"{'ok' if error < ALLOWED else 'FAILED':6} {name}: error {error:.0e}")
    start = time.perf_counter()
    scores(shapes).block_until_ready()
    print(f"{BATCH} gradients of a sum took {1e3 * (time.perf_counter() - start):.0f} ms")
    return int(not all(error < ALLOWED for error in errors.values()))


if __name__ == "__main__":
    sys.exit(main())
