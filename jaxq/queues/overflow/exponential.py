"""The overflow period of M/M/∞, exactly. Time is in mean service times.

It is the fall from c + 1 to c of a birth-death chain, whose transform is a continued fraction, and
whose distribution is a mixture of exponentials.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxq.distributions import Distribution
from jaxq.numerics import quadrature, series
from jaxq.numerics.special import log_add_exp, orders
from jaxq.queues.overflow import poisson
from jaxq.solvers.problem import ExponentialMixture

MAX_LOAD = 1e6
_CANDIDATES = 32
_ROUNDS = 3


def _downwards(
    load: Array, servers: Array, step: Callable[[Any, Array], Any], start: Any, extra: int = 0
) -> Any:
    """From where the chain has no chance to climb, down to c + 1."""
    depth = jnp.maximum(load - servers, 0) + (12 + extra) * jnp.sqrt(load) + 50 + 4 * extra
    depth = jnp.where(load <= MAX_LOAD, jnp.nan_to_num(lax.stop_gradient(depth)), 0).astype(int)
    return lax.fori_loop(0, depth, lambda done, state: step(state, servers + (depth - done)), start)


def complement(load: Array, servers: Array, s: Array) -> tuple[Array, Array]:
    """1 - E exp(-sX) and E exp(-sX), each with its own digits."""

    def step(state: tuple[Array, Array], n: Array) -> tuple[Array, Array]:
        loss = s + load * state[0]
        inverse = 1 / (loss + n)
        return loss * inverse, n * inverse

    return _downwards(load, servers, step, (0 * s, jnp.nan * s))


def log_relative_moments(load: Array, servers: Array, order: int) -> Array:
    def step(logs: Array, n: Array) -> Array:
        first = log_add_exp(logs[0] + jnp.log(load), 0 * load)
        kernel = (logs + jnp.log(load)).at[0].set(first) - jnp.log(n)
        return jnp.stack(series.renewal(list(kernel), list(kernel[:-1])))

    logs = _downwards(load, servers, step, jnp.full(order, -1e4, load.dtype), extra=order // 2)
    logs = series.to_log_moments(jnp.append(0, logs))
    return jnp.where(load <= MAX_LOAD, logs - orders(order, logs) * logs[0], jnp.nan)


def _slowest_rate(load: Array, servers: Array, mean: Array) -> Array:
    """Just below the least θ at which E exp(θX) diverges, as a denominator changes sign."""

    def narrow(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        rates = quadrature.geometric(*ends, _CANDIDATES - 1)

        def step(u: Array, n: Array) -> Array:
            loss = load * u - rates
            return jnp.where(loss + n > 0, loss / (loss + n), jnp.nan)

        converges = ~jnp.isnan(_downwards(load, servers, step, 0 * rates))
        last = converges.sum().clip(1, _CANDIDATES - 1)
        return rates[last - 1], rates[last]

    found, _ = lax.fori_loop(0, _ROUNDS, narrow, (1e-4 / mean, 1.001 / mean))
    return jnp.where(mean < 1e290, found, 0)


class BirthDeath(ExponentialMixture):
    def __init__(self, dist: Distribution, load: Array, servers: Array, unit: Array) -> None:
        super().__init__(dist)
        self.load = load
        self.servers = servers
        self.unit = unit
        self.mean = jnp.exp(poisson.log_mean_arrivals(load, servers)) / load
        self.fastest_rate = servers + 1 + load

    def slowest_rate(self) -> Array:
        return _slowest_rate(*lax.stop_gradient((self.load, self.servers, self.mean)))

    def transforms(self, s: Array) -> tuple[Array, Array]:
        return complement(self.load, self.servers, s)
