"""The parts of the paper as functions of their own."""
