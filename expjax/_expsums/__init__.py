"""The method of the paper: exponential sums from Hankel matrices, and their closed forms."""
