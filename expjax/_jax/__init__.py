"""JAX plumbing: compiling, batching, loops and derivative rules. Only it asks what is traced."""
