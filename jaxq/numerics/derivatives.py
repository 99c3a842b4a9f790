"""Two idioms of forward differentiation."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxq.core import Numeric


def value_and_derivative(function: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    """Of an elementwise function."""
    return jax.jvp(function, (x,), (jnp.ones_like(x),))


def clip_value(x: Array, low: Numeric, high: Numeric) -> Array:
    """`clip`, with the derivative of x itself: for a bound that only an error can cross."""
    return x + lax.stop_gradient(jnp.clip(x, low, high) - x)
