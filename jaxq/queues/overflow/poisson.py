"""Measures of a Poisson number N of mean `load`, against a number of `servers`.

They are exact for whole numbers of servers. The incomplete gamma function extends them smoothly to
the numbers between.
"""

import jax.numpy as jnp
from jax import Array

from jaxq.numerics.special import LONG, gamma_ratios, log_poisson
from jaxq.solvers.waiting.erlang import log_erlang_b


def log_overflow(load: Array, servers: Array) -> Array:
    """log P(N > servers)."""
    below, ratio = gamma_ratios(servers + 1, load)
    tail = log_poisson(servers + 1, load) + jnp.log(ratio)
    return jnp.where(below, tail, jnp.log1p(-jnp.exp(tail)))


def overflow(load: Array, servers: Array) -> Array:
    """P(N > servers)."""
    return jnp.exp(log_overflow(load, servers))


def excess(load: Array, servers: Array) -> Array:
    """E(N - servers)⁺."""
    just_above = jnp.exp(log_poisson(servers + 1, load))
    return (load - servers) * overflow(load, servers + 1) + (load + 1) * just_above


def blocking(load: Array, servers: Array) -> Array:
    """Erlang's loss formula, P(N = servers)/P(N <= servers)."""
    return jnp.exp(log_erlang_b(load, servers))


def crossings(load: Array, servers: Array) -> Array:
    """load^servers/servers!: the mean number of climbs above `servers` in a busy period."""
    # The factorial comes from the Poisson probability at a mean of servers + 1.
    size = servers + 1
    return jnp.exp(servers * jnp.log(load / size) + log_poisson(servers, size) + size)


def log_mean_arrivals(load: Array, servers: Array) -> Array:
    """log(P(N > servers)/P(N = servers)): the log of the mean arrivals in an overflow period."""
    below, ratio = gamma_ratios(servers + 1, load, LONG)
    ratio = ratio * load / (servers + 1)
    log_full = log_poisson(servers, load)
    return jnp.where(below, jnp.log(ratio), jnp.log1p(-jnp.exp(log_full) * ratio) - log_full)
