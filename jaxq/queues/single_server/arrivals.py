"""From the number of batches that arrive during a service to the number of customers."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxq.core import unchecked
from jaxq.distributions import BatchSize, Distribution, FixedBatch
from jaxq.queues.single_server.counts import Counts, poisson_counts
from jaxq.queues.steady import SteadyQueue


def sizes(queue: SteadyQueue) -> BatchSize:
    """The queue's distribution of batch sizes, which is a fixed size of 1 for single arrivals."""
    return queue.batch or unchecked(FixedBatch, size=jnp.ones((), queue.arrival_rate.dtype))


def wide_counts(service: Distribution, rate: Array, size: int, order: int) -> Counts:
    """`poisson_counts`, computed in float64 if that is enabled, and returned in the rate's dtype.

    The recursion over capacities multiplies their errors by about capacity·order.
    """
    wide_service, wide_rate = jax.tree.map(lambda x: x.astype(float), (service, rate))
    counts = poisson_counts(wide_service, wide_rate, size, order)
    return jax.tree.map(lambda x: x.astype(rate.dtype), counts)


def compound(batch: BatchSize | None, by_batches: Array) -> Array:
    """Turn weights by the number of batches into weights by the number of customers.

    In both, the first axis runs over the counts 0..n - 1, and has a last entry for n or more.
    """
    return by_batches if batch is None else compound_with_excess(batch, by_batches)[0]


def compound_with_excess(batch: BatchSize, by_batches: Array) -> tuple[Array, Array]:
    """The result of `compound`, and the weighted mean number of customers beyond n.

    The second result is Σ_{j<n} by_batches[j]·E(customers in j batches - n)⁺.
    """
    size = len(by_batches) - 1
    dtype = by_batches.real.dtype
    room = jnp.arange(size, 0, -1, dtype=dtype)
    fills = batch._above(room - 1)
    overflows = batch._excess(room)
    mean = batch._mean()

    # After j batches, `pmf` is the distribution of the number of customers below n, `full` is the
    # probability of n or more, and `excess` is the mean number beyond n.
    def add_batch(state: tuple, weight: Array) -> tuple[tuple, None]:
        pmf, full, excess, total, total_excess = state
        total += jnp.tensordot(jnp.append(pmf, full), weight, 0)
        total_excess += excess * weight
        excess += full * mean + pmf @ overflows
        return (batch._added_to(pmf), full + pmf @ fills, excess, total, total_excess), None

    zero = jnp.zeros((), dtype)
    total = jnp.zeros_like(by_batches).at[-1].set(by_batches[-1])
    start = jnp.zeros(size, dtype).at[0].set(1), zero, zero, total, jnp.zeros_like(by_batches[0])
    return lax.scan(add_batch, start, by_batches[:-1])[0][3:]
