"""JAX's factorisations, without their batched forms on a CPU.

There a batched call waits for other threads of XLA's pool. Once each thread makes such a call,
as two fits under one `vmap` can on two cores, they wait for ever.
"""

import jax.numpy as jnp
import jax.scipy.linalg

from .kernels import calling_lapack

qr = calling_lapack(jnp.linalg.qr, "mode")
svd = calling_lapack(jnp.linalg.svd)
eigh = calling_lapack(jnp.linalg.eigh)
eigvals = calling_lapack(jnp.linalg.eigvals)
solve_triangular = calling_lapack(jax.scipy.linalg.solve_triangular, "lower")
