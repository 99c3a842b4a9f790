"""Bounds on the M/G/∞ busy period: the public names of `jaxq.queues.infinite.bounds`."""

from jaxq.queues.infinite.bounds import Bounds as Bounds
from jaxq.queues.infinite.bounds import (
    cdf,
    chebyshev,
    dfr,
    exponential_truncated,
    exponential_variance,
    heavy_traffic,
    heavy_traffic_distance,
    imrl,
    less_variable,
    nbue,
    nwue,
    renewal,
    renewal_linear,
    riccati_renewal,
    series_coefficients,
    variance,
    variance_from_cv,
    variance_series,
)

__all__ = [
    "cdf",
    "chebyshev",
    "dfr",
    "exponential_truncated",
    "exponential_variance",
    "heavy_traffic",
    "heavy_traffic_distance",
    "imrl",
    "less_variable",
    "nbue",
    "nwue",
    "renewal",
    "renewal_linear",
    "riccati_renewal",
    "series_coefficients",
    "variance",
    "variance_from_cv",
    "variance_series",
]
