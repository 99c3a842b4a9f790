"""The minimiser, built on optax, that planning and fitting share."""
