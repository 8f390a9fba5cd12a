"""Functions that make distributions from distributions."""
