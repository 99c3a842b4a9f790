"""Ways to invert a Laplace transform that serve more than one equation."""
