"""The cheapest permanent pool, when the rest of the demand is met as it comes."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxq.core import Numeric, own_rules, ranges
from jaxq.core.results import Result
from jaxq.engine import Checked, elementwise, over_batch
from jaxq.numerics.special import log_poisson
from jaxq.queues.infinite import InfiniteServer, MGInf, as_queue
from jaxq.queues.overflow import compound, occupancy, poisson

_AT_ONCE = 32


class Pool(Result):
    servers: Array
    """A whole number, held as a float."""
    cost: Array
    """For a unit of time; differentiable."""
    expected_overflow: Array
    overflow_rate: Array
    overflow_length: Array
    """The mean length of an overflow period."""


def _fewest_for_length(load: Array, arrivals: Array) -> Array:
    """The least c at which an overflow period holds at most so many arrivals on average."""

    def halve(ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = jnp.ceil((ends[0] + ends[1]) / 2)
        short = poisson.log_mean_arrivals(load, middle) <= jnp.log(arrivals) + 1e-13
        return jnp.where(short, ends[0], middle), jnp.where(short, middle, ends[1])

    # Above the load, that mean is less than load/(c + 1 - load).
    enough = jnp.minimum(jnp.ceil(load * (1 + 1 / arrivals)), 2.0**52)
    bracket = 0 * enough - 1, enough
    return lax.while_loop(lambda ends: (ends[1] - ends[0] > 1).any(), halve, bracket)[1]


def _cheapest(
    load: Array, rate: Array, server: Array, overflow: Array, start: Array, longest: Array
) -> Array:
    """The cost need not be convex, so every size is tried at which it is not linear."""

    def cost(c: Array) -> Array:
        starting = start * rate * jnp.exp(log_poisson(c, load))
        return server * c + overflow * poisson.excess(load, c) + starting

    least = _fewest_for_length(load, rate * longest)

    def is_open(state: tuple[Array, Array, Array]) -> Array:
        return (server * state[0] < state[2]).any()  # the servers alone cost less than the best

    def try_more(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        first, best, lowest = state
        costs = cost(first + jnp.arange(_AT_ONCE)[:, None])
        better = costs.min(0) < lowest
        best = jnp.where(better, first + costs.argmin(0), best)
        return first + _AT_ONCE, best, jnp.minimum(costs.min(0), lowest)

    first = jnp.maximum(least, jnp.floor(load - 10 * jnp.sqrt(load)) - 10)
    _, best, lowest = lax.while_loop(is_open, try_more, (first, least, cost(least)))
    return best + 0 * lowest


def _cheapest_with_batches(queue: MGInf, table: compound.Table, *terms: Array) -> Checked:
    server, overflow, start, longest = (x[:, None] for x in terms)
    sizes, rates = jnp.arange(len(table.excess)), queue.arrival_rate * jnp.exp(table.starts)
    costs = server * sizes + overflow * jnp.exp(table.excess) + start * rates
    short = jnp.exp(table.overflow) <= longest * rates * (1 + 1e-13)
    allowed = short & (sizes + 3 < table.trusted)
    costs = jnp.where(allowed, costs, jnp.inf)
    accurate = costs.min(-1) <= terms[0] * (table.trusted - 3)
    return Checked(jnp.where(accurate, costs.argmin(-1), jnp.nan), accurate)


@own_rules()
def size_pool(
    queue: InfiniteServer,
    *,
    server_cost: Numeric,
    overflow_cost: Numeric,
    start_cost: Numeric = 0,
    longest: Numeric = None,
) -> Pool:
    """The c with the least server_cost·c + overflow_cost·E(N - c)⁺ + start_cost·overflow_rate.

    With `longest`, the mean overflow period must be at most that.
    """
    queue = as_queue("size_pool", queue, batches=True)
    terms: dict[str, Any] = {
        "server_cost": ranges.argument("size_pool", "server_cost", server_cost, ranges.POSITIVE),
        "overflow_cost": ranges.argument(
            "size_pool", "overflow_cost", overflow_cost, ranges.NONNEGATIVE
        ),
        "start_cost": ranges.argument("size_pool", "start_cost", start_cost, ranges.NONNEGATIVE),
        "longest": jnp.inf
        if longest is None
        else ranges.argument("size_pool", "longest", longest, ranges.POSITIVE),
    }
    fixed, given = lax.stop_gradient((queue, terms))
    given = {name: given[name] for name in terms}  # a pytree's keys come back sorted
    if queue.batch is None:
        servers = elementwise(_cheapest, queue=fixed.load, rate=fixed.arrival_rate, **given)
    else:
        servers = over_batch(compound.in_stages(_cheapest_with_batches), fixed, wide=True, **given)
    names = "excess", "rate", "log_mean"
    excess, rate, log_mean = (occupancy.measure(name, queue, servers) for name in names)
    cost = terms["server_cost"] * servers + terms["overflow_cost"] * excess
    cost += terms["start_cost"] * rate
    return Pool(servers, cost, excess, rate, jnp.exp(log_mean))
