"""Idioms of forward differentiation."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxq.core import Numeric


def value_and_derivative(function: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    """Of an elementwise function."""
    return jax.jvp(function, (x,), (jnp.ones_like(x),))


def log_of_tiny(x: Array) -> Array:
    """log x, or -inf if x <= 0. Unlike `jnp.log`, it has a second derivative if x² underflows."""
    size = lax.stop_gradient(x).clip(0)
    return jnp.log(size) + jnp.log(jnp.where(x > 0, x / jnp.where(x > 0, size, 1), 1))


def clip_value(x: Array, low: Numeric, high: Numeric) -> Array:
    """`clip`, with the derivative of x itself: for a bound that only an error can cross."""
    return x + lax.stop_gradient(jnp.clip(x, low, high) - x)
