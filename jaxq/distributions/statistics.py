"""The statistics of one distribution, from its mean and the moments of X/mean."""

import jax.numpy as jnp
from jax import Array

from jaxq.distributions.abstract import AbstractDistribution, log_mean_of
from jaxq.numerics import series
from jaxq.numerics.special import orders


def log_moments(dist: AbstractDistribution, order: int) -> Array:
    """log E Xᵏ for k = 1..order."""
    relative = dist._log_relative_moments(order)
    return relative + orders(order, relative) * log_mean_of(dist)


def central_from_raw(dist: AbstractDistribution, order: int) -> Array:
    """E(X/mean - 1)ᵏ for k = 2..order, from raw moments. It loses digits if X is narrow."""
    return series.central(jnp.expm1(dist._log_relative_moments(order)))


def cv(dist: AbstractDistribution) -> Array:
    """The coefficient of variation: the standard deviation over the mean."""
    square = dist._central_moments(2)[0]
    return jnp.where(square <= 0, 0, jnp.sqrt(square))


def _standardised(dist: AbstractDistribution, order: int) -> Array:
    """E((X - mean)/std)^order, for an order of 3 or 4."""
    second, *_, last = dist._central_moments(order)
    return jnp.where(last == jnp.inf, jnp.inf, last / second ** (order / 2))


def named(dist: AbstractDistribution, name: str, order: int | None) -> Array:
    """The kernel of the statistic called `name`. "total" is the moment of order 0, which is 1."""
    return {
        "total": lambda: jnp.ones_like(log_mean_of(dist)),
        "mean": dist._mean,
        "cv": lambda: cv(dist),
        "std": lambda: cv(dist) * dist._mean(),
        "variance": lambda: (cv(dist) * dist._mean()) ** 2,
        "skewness": lambda: _standardised(dist, 3),
        "kurtosis": lambda: _standardised(dist, 4),
        "log_moments": lambda: log_moments(dist, order or 0),
        "moments": lambda: jnp.exp(log_moments(dist, order or 0)),
    }[name]()
