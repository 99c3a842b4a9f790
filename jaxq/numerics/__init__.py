"""Numerical tools that know nothing of queues.

They are quadrature, interpolation, series, roots, special functions and transform inversion.
"""
