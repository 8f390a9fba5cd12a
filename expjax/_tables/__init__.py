"""Tables of a log-density: making them, convolving them and reading them."""
