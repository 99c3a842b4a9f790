"""The statistics of one law, from its mean and its moments relative to that."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxq.numerics.special import orders


def log_moments(law: Any, order: int) -> Array:
    relative = law._log_relative_moments(order)
    return relative + orders(order, relative) * law._log_mean()


def cv(law: Any) -> Array:
    square = law._central_moments(2)[0]
    return jnp.where(square <= 0, 0, jnp.sqrt(square))


def _standardised(law: Any, order: int) -> Array:
    second, *_, last = law._central_moments(order)
    return jnp.where(last == jnp.inf, jnp.inf, last / second ** (order / 2))


def named(law: Any, name: str, order: int | None) -> Array:
    """The kernel of the property of that name."""
    return {
        "total": lambda: jnp.ones_like(law._log_mean()),
        "mean": law._mean,
        "cv": lambda: cv(law),
        "std": lambda: cv(law) * law._mean(),
        "variance": lambda: (cv(law) * law._mean()) ** 2,
        "skewness": lambda: _standardised(law, 3),
        "kurtosis": lambda: _standardised(law, 4),
        "log_moments": lambda: log_moments(law, order or 0),
        "moments": lambda: jnp.exp(log_moments(law, order or 0)),
    }[name]()
