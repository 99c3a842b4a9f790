"""The cheapest permanent pool of servers, when demand above it is served at a higher price."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.core import Numeric, own_rules, ranges
from jaxq.core.results import Result
from jaxq.engine import Checked, elementwise, over_batch
from jaxq.engine.placement import runs_now
from jaxq.planning.demand import FittedQueue, demand, knows_service, require_service
from jaxq.queues.infinite import InfiniteServer, MGInf, as_queue
from jaxq.queues.overflow import compound, mixed_poisson, occupancy

_GRID = 32
"""The grid points around each of the two local minima of the cost, in each round of the search.

More points would take fewer rounds, but more evaluations in each.
"""
_MOST_SERVERS = 2.0**46
"""The cap on the search, about 7e13. Floats still hold whole numbers exactly well beyond it."""


class Pool(Result):
    """The result of `size_pool`.

    Examples:
        >>> queue = jq.MGInf(arrival_rate=1.0, service=jq.Exponential(mean=1.0))
        >>> pool = jq.planning.size_pool(queue, server_cost=1, overflow_cost=20)
        >>> print(pool.servers, f"{pool.expected_overflow:.4f}")
        3.0 0.0233
    """

    servers: Array
    """A whole number, held as a float."""
    cost: Array
    """The cost per unit time; differentiable."""
    expected_overflow: Array
    overflow_rate: Array | None
    """How often an overflow period starts; None if only the load is known."""
    overflow_length: Array | None
    """The mean length of an overflow period; None if only the load is known."""


def _fewest_for_length(load: Array, arrivals: Array, sigma: Array | None) -> Array:
    """The fewest servers c at which arrival rate × mean overflow period is at most `arrivals`."""

    def halve(ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = jnp.ceil((ends[0] + ends[1]) / 2)
        short = mixed_poisson.log_mean_arrivals(load, middle, sigma) <= jnp.log(arrivals) + 1e-13
        return jnp.where(short, ends[0], middle), jnp.where(short, middle, ends[1])

    # If N is Poisson and c is above the load, that product is less than load/(c + 1 - load), which
    # gives the upper end of the bisection. With a random level, the cap is the upper end.
    enough = jnp.ceil(load * (1 + 1 / arrivals)) if sigma is None else jnp.full_like(load, jnp.inf)
    bracket = 0 * load - 1, enough.clip(max=_MOST_SERVERS)
    return lax.while_loop(lambda ends: (ends[1] - ends[0] > 1).any(), halve, bracket)[1]


def _cheapest(load: Array, rate: Array, *terms: Array, names: tuple[str, ...]) -> Array:
    """The cheapest whole number of servers, for single arrivals. `names` names the `terms`.

    The costs of the servers and of the overflow are convex. The cost of starting overflow periods
    adds a bump near the load, so the total has at most two local minima. A coarse grid brackets
    both, and each round lays a finer grid over each bracket.
    """
    given = dict(zip(names, terms))
    sigma = mixed_poisson.sigma_of(given["rate_cv"]) if "rate_cv" in given else None

    def cost(c: Array) -> Array:
        total = given["server_cost"] * c
        total += given["overflow_cost"] * mixed_poisson.measure("excess", load, c, sigma)
        return total + given["start_cost"] * rate * jnp.exp(mixed_poisson.log_full(load, c, sigma))

    least = 0 * load
    if "longest" in given:
        least = _fewest_for_length(load, rate * given["longest"], sigma)

    def narrow(state: tuple) -> tuple:
        """Evaluate the grid, and refine it around the first and the last local minimum.

        The state is the grid, the best servers so far, their cost, and two flags. These say whether
        the previous grid and this one have every whole number in their brackets. The search ends
        once such a grid has been evaluated.
        """
        grid, best, lowest, _, is_exhaustive = state
        costs = cost(grid)
        found = jnp.take_along_axis(grid, costs.argmin(0)[None], 0)[0]
        best = jnp.where(costs.min(0) < lowest, found, best)
        moves = jnp.diff(costs, axis=0)
        # A change in the cost that is within rounding counts as neither a rise nor a fall.
        slack = 1e-14 * costs[1:]
        first = jnp.where(moves > slack, grid[:-1], grid[-1]).min(0)
        last = jnp.where(moves < -slack, grid[1:], grid[0]).max(0)
        minima = jnp.stack([first, last])[:, None]
        low = jnp.where(grid < minima, grid, grid[0]).max(1)
        high = jnp.where(grid > minima, grid, grid[-1]).min(1)
        finer = jnp.round(jnp.linspace(low, high, _GRID)).reshape(grid.shape)
        lowest = jnp.minimum(costs.min(0), lowest)
        is_open = high - low >= _GRID
        return jnp.sort(finer, 0), best, lowest, is_exhaustive, ~is_open.any()

    # With no servers the cost is at most overflow_cost·load + start_cost·rate, so it cannot pay to
    # spend more than that on further servers.
    most = (given["overflow_cost"] * load + given["start_cost"] * rate) / given["server_cost"]
    most = jnp.minimum(least + most, _MOST_SERVERS)
    # The first grid is even in log(c + 1), from 8 standard deviations of N below the load to 10
    # above it. The infinite scores add the two ends, `least` and `most`.
    variance = 1 / (load + 1) + (0 if sigma is None else sigma**2)
    scores = np.r_[-np.inf, np.linspace(-8, 10, 2 * _GRID - 2), np.inf][:, None]
    grid = jnp.clip((load + 1) * jnp.exp(jnp.sqrt(variance) * scores) - 1, least, most).round()
    start = grid, least, least + jnp.inf, jnp.array(False), jnp.array(False)
    _, best, lowest, *_ = lax.while_loop(lambda state: ~state[3], narrow, start)
    # Adding 0·lowest makes the result NaN if the cost is not finite.
    return best + 0 * lowest


@functools.cache
def _cheapest_of(names: tuple[str, ...]) -> Callable:
    """`_cheapest` for these names. The cache returns one function, so it is compiled only once."""
    return functools.partial(_cheapest, names=names)


def _cheapest_with_batches(queue: MGInf, table: compound.Table, *terms: Array) -> Checked:
    """The cheapest servers for batch arrivals, by trying every number in the table."""
    server, overflow, start, longest = (x[:, None] for x in terms)
    sizes = jnp.arange(len(table.excess))
    rates = queue.arrival_rate * jnp.exp(table.starts)
    costs = server * sizes + overflow * jnp.exp(table.excess) + start * rates
    short = jnp.exp(table.overflow) <= longest * rates * (1 + 1e-13)
    # The last three trusted entries are left out, as they are in `Table.read`.
    allowed = short & (sizes + 3 < table.trusted)
    costs = jnp.where(allowed, costs, jnp.inf)
    # The minimum is global if the servers alone of any pool beyond the table would cost more.
    accurate = costs.min(-1) <= terms[0] * (table.trusted - 3)
    return Checked(jnp.where(accurate, costs.argmin(-1), jnp.nan), accurate)


@own_rules()
def size_pool(
    queue: InfiniteServer | FittedQueue,
    *,
    server_cost: Numeric,
    overflow_cost: Numeric,
    start_cost: Numeric = 0,
    longest: Numeric = None,
    rate_cv: Numeric = 0,
) -> Pool:
    """The c with the least server_cost·c + overflow_cost·E(N - c)⁺ + start_cost·overflow_rate.

    With `longest`, the mean overflow period must be at most that.

    Args:
        queue: an `MGInf`, a `Network` or a `Fit`.
        server_cost: the cost of a server, for a unit of time.
        overflow_cost: the cost of a customer above the pool, for a unit of time.
        start_cost: the cost of each overflow period.
        longest: the greatest mean length of an overflow period.
        rate_cv: the cv of a random lognormal level of the arrival rate, or of a forecast's error.
            It adds to a `Fit`'s own, and to the uncertainty of its load.

    Returns:
        `servers`, the differentiable `cost`, `expected_overflow`, `overflow_rate` and
        `overflow_length`.

    Examples:
        >>> queue = jq.MGInf(arrival_rate=1.0, service=jq.Exponential(mean=1.0))
        >>> print(jq.planning.size_pool(queue, server_cost=1, overflow_cost=20).servers)
        3.0
    """
    source, level = demand("size_pool", queue, rate_cv)
    pool = as_queue("size_pool", source, batches=True)
    if longest is not None or ranges.is_traced(start_cost) or np.any(start_cost):
        require_service("size_pool: start_cost or longest", queue)
    argument = functools.partial(ranges.argument, "size_pool")
    terms = {
        "server_cost": argument("server_cost", server_cost, ranges.POSITIVE),
        "overflow_cost": argument("overflow_cost", overflow_cost, ranges.NONNEGATIVE),
        "start_cost": argument("start_cost", start_cost, ranges.NONNEGATIVE),
    }
    if longest is not None or pool.batch is not None:
        limit = 1e300 if longest is None else longest
        terms["longest"] = argument("longest", limit, ranges.POSITIVE)
    # The whole number of servers has no gradient. `stop_gradient` is applied to each term in turn,
    # because on the whole dict it would sort the keys, and their order matters.
    fixed = lax.stop_gradient(pool)
    given: dict[str, Any] = {x: lax.stop_gradient(y) for x, y in (terms | level).items()}
    if pool.batch is None:
        cheapest = _cheapest_of(tuple(given))
        servers = elementwise(cheapest, queue=fixed.load, rate=fixed.arrival_rate, **given)
        if runs_now(servers) and np.any(np.asarray(servers) >= _MOST_SERVERS):
            raise ValueError(
                "size_pool: no number of servers makes the overflow periods as short as longest"
            )
    else:
        servers = over_batch(compound.in_stages(_cheapest_with_batches), fixed, wide=True, **given)
    names = "excess", "rate", "log_mean"
    excess, rate, log_mean = (occupancy.measure(name, pool, servers, **level) for name in names)
    cost = terms["server_cost"] * servers + terms["overflow_cost"] * excess
    cost += terms["start_cost"] * rate
    if not knows_service(queue):
        return Pool(servers, cost, excess, None, None)
    return Pool(servers, cost, excess, rate, jnp.exp(log_mean))
