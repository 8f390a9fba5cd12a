"""The tabulated form of one distribution, and the calculus on it."""
