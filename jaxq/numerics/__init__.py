"""Quadrature, series, roots, special functions and transform inversion, free of queues."""
