"""Share a budget of servers among pools."""

import jax.numpy as jnp
from jax import Array, lax

from jaxq.core import Numeric, Range, own_rules, ranges
from jaxq.core.results import Result, extra
from jaxq.engine import compiled, elementwise
from jaxq.optimization.descent import select
from jaxq.planning.exchanges import Exchanges
from jaxq.queues.infinite import InfiniteServer, as_queue
from jaxq.queues.overflow.poisson import excess, log_overflow, overflow

_COUNTABLE = Range("at most 1e15, for servers to be counted", lambda x: x <= 1e15)


class Allocation(Result):
    servers: Array
    """Whole numbers, held as floats, in the shape of the batch of pools."""
    expected_overflow: Array
    """The weighted total."""
    spent: Array
    marginal_value: Array
    """The most that one more server would take off the total, for each unit of its price."""
    gap: Array = extra()
    """The most by which any allocation could lower `expected_overflow`; 0 if this is the best."""


@own_rules()
def allocate(
    queues: InfiniteServer, *, budget: Numeric, weights: Numeric = 1, prices: Numeric = 1
) -> Allocation:
    """The servers that minimise Σ weights·E(N - servers)⁺, with Σ prices·servers <= budget.

    The answer is exact for equal prices, and for whole-number prices up to 100 times their common
    divisor (or more, with a small budget) that are not traced. Otherwise it may fall short by its
    `gap`. Servers that would be needed with a probability below 1e-300 are not bought.

    Args:
        queues: a batch of pools.
        budget: the most to spend.
        weights: the cost of each pool's overflow.
        prices: of a server in each pool.

    Returns:
        `servers`, `expected_overflow`, `spent`, `marginal_value` and `gap`.

    Examples:
        >>> pools = jq.MGInf(arrival_rate=[1.0, 4.0], service=jq.Exponential(mean=1.0))
        >>> print(jq.planning.allocate(pools, budget=8).servers)
        [2. 6.]
    """
    load = ranges.argument("allocate", "load", as_queue("allocate", queues).load, _COUNTABLE)
    budget = ranges.argument("allocate", "budget", budget, ranges.NONNEGATIVE)
    weights = ranges.argument("allocate", "weights", weights, ranges.NONNEGATIVE)
    prices = ranges.argument("allocate", "prices", prices, ranges.POSITIVE)
    if budget.ndim:
        raise ValueError(f"allocate: budget must be one number, got shape {budget.shape}")
    ranges.require_float64("allocate")
    shapes = {"queues": load.shape, "weights": weights.shape, "prices": prices.shape}
    shape = ranges.common_shape("allocate", shapes)
    pools = [jnp.broadcast_to(x, shape).ravel().astype(float) for x in (load, weights, prices)]
    exchanges, servers, gap = Exchanges.of(prices, budget), jnp.zeros(0), jnp.zeros(())
    if pools[0].size:
        servers, gap = _buy(exchanges, *lax.stop_gradient([*pools, budget]))
    servers = servers.reshape(shape)
    total = (weights * elementwise(excess, queues=load, servers=servers)).sum()
    gains = weights * elementwise(overflow, queues=load, servers=servers) / prices
    return Allocation(servers, total, (prices * servers).sum(), gains.max(initial=0), gap=gap)


@compiled(static=1)
@own_rules()
def _buy(
    exchanges: Exchanges | None, load: Array, weights: Array, prices: Array, budget: Array
) -> tuple[Array, Array]:
    """Bisect on the multiplier of the budget: each pool buys the servers that are worth more."""
    log_worth = jnp.log(weights / prices)
    budget = budget * (1 + 1e-14)

    def demand(level: Array, fewest: Array, most: Array) -> Array:
        def halve(ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = jnp.floor((ends[0] + ends[1]) / 2)
            buys = (log_worth + log_overflow(load, middle) > level) & (ends[0] < ends[1])
            return jnp.where(buys, middle + 1, ends[0]), jnp.where(buys, ends[1], middle)

        return lax.while_loop(lambda ends: (ends[0] < ends[1]).any(), halve, (fewest, most))[0]

    def bisect(_: Array, state: tuple[Array, Array, Array, Array]) -> tuple[Array, ...]:
        low, high, fewest, most = state
        level = (low + high) / 2
        bought = demand(level, fewest, most)
        fits = prices @ bought <= budget
        return select(fits, (low, level, bought, most), (level, high, fewest, bought))

    top = log_worth.max().clip(-700)
    most = jnp.where(weights > 0, jnp.ceil(load + 40 * jnp.sqrt(load) + 400), 0)
    low, _, fewest, most = lax.fori_loop(0, 64, bisect, (top - 690, top + 1e-9, 0 * load, most))

    # The servers between the two ends are worth the same: take them in order while they fit.
    tied = jnp.where(low > top - 690, most - fewest, 0) * prices
    left = budget - prices @ fewest - (jnp.cumsum(tied) - tied)
    servers = fewest + jnp.floor(jnp.clip(left, 0, tied) / prices + 1e-12)
    # No allocation beats this one with its change spent on a fraction of the next server.
    left = budget - prices @ servers
    next_worth = jnp.exp(log_worth + log_overflow(load, servers)).max()
    bound = weights @ excess(load, servers) - left * next_worth
    if exchanges:
        servers = exchanges.best(load, weights, prices, servers, left)

    def worth_buying(servers: Array) -> Array:
        worth = log_worth + log_overflow(load, servers)
        affordable = prices <= budget - prices @ servers
        return jnp.where(affordable & (worth > top - 690), worth, -jnp.inf)

    def buy_one(state: tuple[Array, Array]) -> tuple[Array, Array]:
        worth = worth_buying(state[0])
        found = worth.max() > -jnp.inf
        return state[0].at[jnp.argmax(worth)].add(found), found

    servers, _ = lax.while_loop(lambda state: state[1], buy_one, (servers, jnp.array(True)))
    exact = (prices == prices[0]).all() | bool(exchanges)
    gap = jnp.where(exact, 0, (weights @ excess(load, servers) - bound.clip(0)).clip(0))
    invalid = 0 * (load @ (weights * prices) + budget)
    return servers + invalid, gap + invalid
