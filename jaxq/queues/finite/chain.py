"""The Markov chain of the number present in M^X/G/1/n, from one service to the next."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxq.distributions.abstract import prepared
from jaxq.numerics.series import tail_sums
from jaxq.queues.finite.busy import Finite
from jaxq.queues.single_server.arrivals import compound, compound_with_excess, sizes, wide_counts


class Arrivals(NamedTuple):
    """The arrivals during one service. The tables run over l = 0..max_capacity."""

    none: Array
    """The probability that nobody arrives."""
    at_least: Array
    """P(l or more customers)."""
    excess: Array
    """E(customers - l)⁺."""
    dwell: Array
    """The mean number of batches that come when exactly l customers have arrived in this service.
    The last entry is for l or more."""


def arrivals_in_service(queue: Finite) -> Arrivals:
    """The `Arrivals` of one queue."""
    size = queue.max_capacity
    rate = queue.arrival_rate
    dist = prepared(queue.service)
    (batches, biased), log_none = wide_counts(dist, rate, size, 1)
    # E(N - n)⁺ for N batches, by E[N; N >= n] = λ·E[S; N >= n - 1].
    over = rate * dist._mean() * biased[-2:].sum() - size * batches[-1]
    dwell = compound(queue.batch, jnp.append(tail_sums(batches)[1:], over))
    customers = batches
    beyond = over
    if queue.batch is not None:
        customers, within = compound_with_excess(queue.batch, batches)
        mean = queue.batch._mean()
        beyond = within + mean * over + (mean - 1) * size * batches[-1]
    at_least = tail_sums(customers)
    excess = tail_sums(jnp.append(at_least[1:], beyond))
    return Arrivals(jnp.exp(log_none), at_least, excess, dwell)


def service_starts(queue: Finite, arrivals: Arrivals) -> tuple[Array, Array]:
    """The share of services that open a busy period, and the pmf of the number as one starts.

    First comes `left`, the distribution of the number that a departure leaves behind. That
    number crosses each level upwards as often as downwards, and it falls only if a service sees
    no arrival. So each probability follows from the lower ones, with no subtraction.
    """
    size = queue.max_capacity
    batch = sizes(queue)
    levels = jnp.arange(size + 1, dtype=arrivals.none.dtype)
    fresh = jnp.where(levels > 0, batch._exactly(levels.clip(1)), 0)
    # P(first batch + arrivals during its first service >= l)
    rises = jnp.convolve(fresh, arrivals.at_least)[: size + 1] + batch._above(levels)

    def add_level(level: Array, left: Array) -> Array:
        lag = (level + 1 - jnp.arange(size + 1)).clip(0, size)
        up = left @ arrivals.at_least[lag].at[0].set(rises[level + 1])
        left = (left * arrivals.none).at[level].set(up)
        return left / left.sum()

    capacity = queue.capacity.clip(1, size).astype(int)
    left = lax.fori_loop(1, capacity, add_level, jnp.zeros_like(levels).at[0].set(1))
    filled = (levels == capacity) * batch._above(queue.capacity - 1)
    admitted = jnp.where(levels < capacity, fresh, filled)
    return left[0], left.at[0].set(0) + left[0] * admitted
