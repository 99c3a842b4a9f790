"""The pools that share a budget, as the searches for an allocation see them."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxq.queues.overflow import mixed_poisson

_DEVIATIONS = 40
"""A normal variable exceeds so many standard deviations with a chance below 1e-300."""
_SPARE_SERVERS = 400
"""At a small load a Poisson tail is longer than a normal one. So many more take it below 1e-300."""
_COUNTABLE = 2.0**52
"""Floats hold every whole number up to twice this, so a bisection below it ends."""


class Claims(NamedTuple):
    """Each field has an entry for each pool. Numbers of servers have the pools on a last axis."""

    load: Array
    weights: Array
    prices: Array
    least: Array
    """The servers that a pool gets whatever they are worth."""
    sigma: Array | None
    """The standard deviation of the log of the rate's random level, if any pool has one."""

    def log_overflow(self, servers: Array) -> Array:
        """log P(N > servers), which is also what the next server takes off `excess`."""
        return mixed_poisson.log_overflow(self.load, servers, self.sigma)

    def excess(self, servers: Array) -> Array:
        """The weighted total of E(N - servers)⁺."""
        return self.weights @ mixed_poisson.measure("excess", self.load, servers, self.sigma)

    def most(self) -> Array:
        """Servers beyond these are never bought."""
        load = self.load if self.sigma is None else self.load * jnp.exp(_DEVIATIONS * self.sigma)
        enough = jnp.ceil(load + _DEVIATIONS * jnp.sqrt(load) + _SPARE_SERVERS)
        useful = jnp.where(self.weights > 0, jnp.minimum(enough, _COUNTABLE), 0)
        return jnp.maximum(useful, self.least)
