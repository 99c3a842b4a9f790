"""The exact distribution of the overflow period of M/M/∞. Time is in mean service times.

With c servers, the period is the time that a birth-death chain takes to fall from c + 1 to c. Its
distribution is a mixture of exponentials. The time to fall from n to n - 1 has the transform

    φₙ(s) = n/(s + load + n - load·φₙ₊₁(s)),

a continued fraction that is evaluated downwards from a large n.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxq.core.types import PyTree
from jaxq.numerics import quadrature, series
from jaxq.numerics.special import log_add_exp, orders
from jaxq.queues.overflow import poisson
from jaxq.solvers.problem import ExponentialMixture, Solvable

MAX_LOAD = 1e6
"""Above this load the results are NaN. It bounds the loop, which may take as many steps as the
load."""
_CANDIDATES = 32
"""How many rates each round of `_slowest_rate` tries, in one vectorised pass of the fraction."""
_ROUNDS = 3
"""The rounds of that search. Three narrow its first range, a factor of 1e4, to about 0.03%."""


def _downwards(
    load: Array,
    servers: Array,
    step: Callable[[PyTree, Array], PyTree],
    start: PyTree,
    extra: int = 0,
) -> PyTree:
    """Apply `step(state, n)` for each n, from a level that the chain hardly reaches down to c + 1.

    That level is 12 standard deviations above the larger of the load and the servers, plus a margin
    for small loads. `extra` raises it for high moments, which weigh long periods more.
    """
    depth = jnp.maximum(load - servers, 0) + (12 + extra) * jnp.sqrt(load) + 50 + 4 * extra
    depth = jnp.where(load <= MAX_LOAD, jnp.nan_to_num(lax.stop_gradient(depth)), 0).astype(int)
    return lax.fori_loop(0, depth, lambda done, state: step(state, servers + (depth - done)), start)


def complement(load: Array, servers: Array, s: Array) -> tuple[Array, Array]:
    """1 - E exp(-sX) and E exp(-sX). Neither is found by subtraction, so both keep their digits."""

    def step(state: tuple[Array, Array], n: Array) -> tuple[Array, Array]:
        loss = s + load * state[0]
        inverse = 1 / (loss + n)
        return loss * inverse, n * inverse

    return _downwards(load, servers, step, (0 * s, jnp.nan * s))


def log_relative_moments(load: Array, servers: Array, order: int) -> Array:
    """log E(X/mean)ᵏ for k = 1..order, from the continued fraction as a power series in -s.

    With K = (-s + load·(φₙ₊₁ - 1))/n, a step is φₙ = 1/(1 - K), which is a renewal equation for the
    coefficients. They are held as logarithms, and -1e4 stands for the log of 0.
    """

    def step(logs: Array, n: Array) -> Array:
        first = log_add_exp(logs[0] + jnp.log(load), 0 * load)
        kernel = (logs + jnp.log(load)).at[0].set(first) - jnp.log(n)
        return jnp.stack(series.renewal(list(kernel), list(kernel[:-1])))

    logs = _downwards(load, servers, step, jnp.full(order, -1e4, load.dtype), extra=order // 2)
    logs = series.to_log_moments(jnp.append(0, logs))
    return jnp.where(load <= MAX_LOAD, logs - orders(order, logs) * logs[0], jnp.nan)


def _slowest_rate(load: Array, servers: Array, mean: Array) -> Array:
    """A rate just below the least θ at which E exp(θX) diverges.

    At s = -θ beyond that point, a denominator of the continued fraction is no longer positive. Each
    round finds the two neighbouring candidates between which that starts. The result is 0 if the
    mean is close to overflow.
    """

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
    """The overflow period of M/M/∞, in the form that the solver for exponential mixtures needs."""

    def __init__(self, dist: Solvable, load: Array, servers: Array, unit: Array) -> None:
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
