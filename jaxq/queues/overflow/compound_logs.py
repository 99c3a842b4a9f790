"""log P(N > c) when customers come in batches, however small that probability is.

This is Panjer's recursion as in `compound`, with every number held as its logarithm. Each term then
costs an exponential, so the other measures do not use it.
"""

import functools
import math

import jax.numpy as jnp
from jax import Array, lax

from jaxq.engine import Checked, Stages
from jaxq.numerics.derivatives import log_of_tiny
from jaxq.numerics.special import log_add_exp, log_sum_exp, orders
from jaxq.queues.overflow import compound
from jaxq.queues.steady import SteadyQueue


def _log_groups(queue: SteadyQueue, width: int) -> Array:
    """The log of the mean number of batches of which 1, ..., `width` customers are present."""
    batch = queue.batch
    assert batch
    rule = compound.ages(queue, width)
    counts = orders(width, rule.weights)

    def add_panel(total: Array, panel: tuple[Array, ...]) -> tuple[Array, None]:
        weights, sf, cdf = panel
        own = log_sum_exp(batch._log_thinned(sf, cdf, counts), 0, weights[:, None])
        return log_add_exp(total, own), None

    start = jnp.full(width, -jnp.inf).at[0].set(log_of_tiny(rule.past_the_end))
    total, _ = lax.scan(add_panel, start, (rule.weights, rule.sf, rule.cdf))
    return jnp.log(queue.arrival_rate) + total


def _log_overflow(queue: SteadyQueue, servers: Array, size: int, width: int) -> Checked:
    """log P(N > servers) from a table of length `size`, and whether that table is long enough."""
    log_groups = _log_groups(queue, width)
    log_weights = jnp.log(orders(width, log_groups)) + log_groups

    def next_count(recent: Array, n: Array) -> tuple[Array, Array]:
        value = log_sum_exp(log_weights + recent) - jnp.log(n)
        return jnp.append(value, recent[:-1]), value

    def add_to_tail(tail: Array, log_chance: Array) -> tuple[Array, Array]:
        return log_add_exp(tail, log_chance), tail

    log_empty = -jnp.exp(log_groups).sum()
    start = jnp.full(width, -jnp.inf).at[0].set(log_empty)
    _, later = lax.scan(next_count, start, orders(size - 1, start))
    log_pmf = jnp.append(log_empty, later)
    log_total, logs = lax.scan(add_to_tail, jnp.array(-jnp.inf), log_pmf, reverse=True)
    # Where the tail is near 1, its logarithm is more accurate from the cdf.
    cdf = jnp.cumsum(jnp.exp(log_pmf))
    logs = jnp.where(cdf < 0.5, jnp.log1p(-jnp.minimum(cdf, 0.5)), logs)

    # Estimate the probability that was cut off, from the last eighth of the table and from the
    # largest groups, as `compound.table` does.
    past_the_table = log_pmf[-size // 8 :].max() + math.log(size / 8)
    log_lost = jnp.maximum(past_the_table, log_groups[-1] + 2 * math.log(width))
    is_whole = compound.is_whole(queue, jnp.exp(log_groups), jnp.exp(log_total))
    trusted = jnp.where(is_whole, (log_lost <= math.log(compound.LOST) + logs).sum(), 0)
    inside = servers + 3 < jnp.minimum(trusted, size - size // 8)
    value = jnp.minimum(compound.between_whole_numbers(logs, servers), 0)
    return Checked(jnp.where(inside, value, jnp.nan), inside | jnp.isnan(servers))


LOG_OVERFLOW = Stages(
    tuple(functools.partial(_log_overflow, size=x, width=y) for x, y in compound.SIZES)
)
"""The stages that compute log P(N > servers) for a queue, on ever longer tables."""
