"""The central moments of a busy period that is nearly always one narrow service."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

_LOW_LOAD = 2e-5
_NARROW = 1e-2


def central_moments(evaluate: Callable[[Array], Array], load: Array, service: Array) -> Array:
    """`evaluate(1)`, where `evaluate(factor)` takes them from raw moments at factor·load.

    At a low load what they add to those of the `service` is lost in rounding. It is then read off
    the parabola through two higher loads.
    """
    share = load / _LOW_LOAD
    low = (share < 1) & (service[0] < _NARROW) & jnp.isfinite(service[-1])
    once, twice = jax.vmap(evaluate)(jnp.where(low, jnp.array([1, 2], load.dtype) / share, 1))
    curve = share * (2 - share) * (once - service) + share * (share - 1) / 2 * (twice - service)
    return jnp.where(low, service + curve, once)
