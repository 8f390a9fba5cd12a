"""JAX's factorisations, without their batched forms on a CPU.

There a batched call waits for other threads of XLA's pool. Once each thread makes such a call,
as two fits under one `vmap` can on two cores, they wait for ever.
"""

import jax.numpy as jnp
import jax.scipy.linalg

from .groups import singly_on_a_cpu
from .kernels import grouped

_row_by_row = grouped("mode", "lower", map_rows=singly_on_a_cpu)

qr = _row_by_row(jnp.linalg.qr)
svd = _row_by_row(jnp.linalg.svd)
eigh = _row_by_row(jnp.linalg.eigh)
eigvals = _row_by_row(jnp.linalg.eigvals)
solve_triangular = _row_by_row(jax.scipy.linalg.solve_triangular)
