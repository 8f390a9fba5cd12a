"""What is built on the calculus: fitting, NumPyro, plots and large batches."""
