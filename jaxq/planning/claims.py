"""The pools that share a budget, in the form that `allocation.py` and `exchanges.py` search."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxq.queues.overflow import mixed_poisson

_DEVIATIONS = 40
"""A normal variable exceeds this many standard deviations with a probability below 1e-300."""
_SPARE_SERVERS = 400
"""Extra servers for small loads, where a Poisson tail is longer than a normal one.

With these added, the probability of overflow is below 1e-300 there too.
"""
_COUNTABLE = 2.0**52
"""A cap on the servers. Floats hold every whole number up to twice this, so a bisection ends."""


class Claims(NamedTuple):
    """The pools' claims on the budget. Each field has an entry for each pool.

    In an array of servers, the last axis runs over the pools. N is the number present in a pool.
    """

    load: Array
    weights: Array
    prices: Array
    least: Array
    """The servers that a pool gets whatever they are worth."""
    sigma: Array | None
    """The standard deviation of the log of the rate's random level, if any pool has one."""

    def log_overflow(self, servers: Array) -> Array:
        """log P(N > servers). One more server lowers E(N - servers)⁺ by that probability."""
        return mixed_poisson.log_overflow(self.load, servers, self.sigma)

    def excess(self, servers: Array) -> Array:
        """The weighted total of E(N - servers)⁺."""
        return self.weights @ mixed_poisson.measure("excess", self.load, servers, self.sigma)

    def most(self) -> Array:
        """An upper bound on the servers that each pool could be given."""
        load = self.load if self.sigma is None else self.load * jnp.exp(_DEVIATIONS * self.sigma)
        enough = jnp.ceil(load + _DEVIATIONS * jnp.sqrt(load) + _SPARE_SERVERS)
        useful = jnp.where(self.weights > 0, jnp.minimum(enough, _COUNTABLE), 0)
        return jnp.maximum(useful, self.least)
