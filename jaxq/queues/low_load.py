"""The central moments of a busy period at a very low load, with a nearly constant service time.

Such a period is nearly always one service, so its central moments are tiny, and computing them from
raw moments cancels most of their digits. They are interpolated in the load instead.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

_LOW_LOAD = 2e-5
"""Below this load the moments are interpolated. The value is a judgement: a lower one leaves more
rounding error in the points of the parabola, and a higher one makes a parabola fit less well."""
_NARROW = 1e-2
"""The squared cv of the service time below which the cancellation matters."""


def central_moments(evaluate: Callable[[Array], Array], load: Array, service: Array) -> Array:
    """The central moments at `load`, given those of the `service` time.

    `evaluate(factor)` computes them from raw moments at the load factor·load, and the usual result
    is `evaluate(1)`. At a low load, what the arrivals add to the service time's moments is lost in
    rounding. It is then read off the parabola that is 0 at a load of 0, and exact at `_LOW_LOAD`
    and at twice that.
    """
    share = load / _LOW_LOAD
    low = (share < 1) & (service[0] < _NARROW) & jnp.isfinite(service[-1])
    once, twice = jax.vmap(evaluate)(jnp.where(low, jnp.array([1, 2], load.dtype) / share, 1))
    curve = share * (2 - share) * (once - service) + share * (share - 1) / 2 * (twice - service)
    return jnp.where(low, service + curve, once)
