"""The optax loop that planning and fitting share."""
