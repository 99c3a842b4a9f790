"""Measures of a reserve of servers. The number present is Poisson, whatever the service law.

Each is exact at a whole number of servers, and smooth in between by the incomplete gamma function.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxq.core import Model, Numeric, parameter, ranges
from jaxq.engine import over_batch
from jaxq.numerics.special import gamma_ratios, log_poisson
from jaxq.queues.infinite import InfiniteServer, as_queue


class _Nothing(Model):
    """A stand-in model, for kernels whose arguments are all points."""

    unit: Numeric = parameter()


def _without_model(_: Model, *arguments: Any) -> Any:
    return arguments[-1](*arguments[:-1])


def elementwise(function: Callable, **arrays: Any) -> Any:
    """A forward-differentiable function of vectors, over the broadcast of `arrays`."""
    nothing = _Nothing._unchecked(unit=1.0)
    return over_batch(_without_model, nothing, function, wide=True, **arrays)


def log_overflow(load: Array, servers: Array) -> Array:
    """log P(N > servers)."""
    below, ratio = gamma_ratios(servers + 1, load)
    tail = log_poisson(servers + 1, load) + jnp.log(ratio)
    return jnp.where(below, tail, jnp.log1p(-jnp.exp(tail)))


def overflow(load: Array, servers: Array) -> Array:
    return jnp.exp(log_overflow(load, servers))


def excess(load: Array, servers: Array) -> Array:
    """E(N - servers)⁺."""
    return (load - servers) * overflow(load, servers + 1) + (load + 1) * jnp.exp(
        log_poisson(servers + 1, load)
    )


def _blocking(load: Array, servers: Array) -> Array:
    below, ratio = gamma_ratios(servers + 1, load)
    full, next_up = jnp.exp(log_poisson(servers, load)), load / (servers + 1) * ratio
    return jnp.where(below, full / (1 - full * next_up), 1 / next_up)


def _crossings(load: Array, servers: Array) -> Array:
    return jnp.exp(
        servers * jnp.log(load / (servers + 1)) + log_poisson(servers, servers + 1) + servers + 1
    )


def _measure(owner: str, function: Callable, queue: InfiniteServer, servers: Numeric) -> Array:
    load = as_queue(owner, queue).load
    return elementwise(
        function, queue=load, servers=ranges.argument(owner, "servers", servers, ranges.NONNEGATIVE)
    )


def overflow_probability(queue: InfiniteServer, servers: Numeric) -> Array:
    """The long-run probability that more than `servers` customers are present."""
    return _measure("overflow_probability", overflow, queue, servers)


def expected_overflow(queue: InfiniteServer, servers: Numeric) -> Array:
    """The long-run mean number of customers above `servers`."""
    return _measure("expected_overflow", excess, queue, servers)


def blocking_probability(queue: InfiniteServer, servers: Numeric) -> Array:
    """Erlang's B formula: the share of customers lost, were those above `servers` turned away."""
    return _measure("blocking_probability", _blocking, queue, servers)


def expected_crossings(queue: InfiniteServer, servers: Numeric) -> Array:
    """The mean number of times that one busy period climbs above `servers`: load^c/c!."""
    return _measure("expected_crossings", _crossings, queue, servers)
