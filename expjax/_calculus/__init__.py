"""One distribution as arrays, which is called a law, and the calculus on it."""
