"""Share a budget of servers among pools.

Each further server of a pool removes less overflow than the one before. So the servers are bought
in order of their worth per unit of price, until the budget runs out. That is optimal for equal
prices. For unequal whole-number prices, `exchanges.py` then finds the exact optimum.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.core import Numeric, Range, own_rules, ranges, replaced
from jaxq.core.results import Result, extra
from jaxq.engine import compiled
from jaxq.optimization.descent import select
from jaxq.planning.claims import Claims
from jaxq.planning.demand import FittedQueue, demand
from jaxq.planning.exchanges import Exchanges
from jaxq.queues.infinite import InfiniteServer, as_queue
from jaxq.queues.network import Network
from jaxq.queues.overflow import occupancy
from jaxq.queues.overflow.mixed_poisson import sigma_of
from jaxq.queues.varying.queue import MtGInf

_COUNTABLE = Range("at most 1e15, for servers to be counted", lambda x: x <= 1e15)
"""The range of a load. Floats hold every whole number only up to about 9e15."""
_WHOLE = ranges.whole(0, 10**15)
"""The range of `min_servers`, which has the same upper limit as a load."""
_SLACK = 1 + 1e-14
"""The budget is multiplied by this, so that rounding cannot push a sum of prices over it."""
_IDLE_LOAD = 1e-300
"""The measures take the logarithm of the load, so this stands in for 0."""
_LOG_WORTH_RANGE = 690
"""About -log(1e-300). A server whose log worth is this far below the greatest is never bought."""
_BISECTIONS = 64
"""The number of times that this range is halved, which narrows it to the precision of a float."""


class Allocation(Result):
    """The result of `allocate`.

    Examples:
        >>> pools = jq.MGInf(arrival_rate=[1.0, 4.0], service=jq.Exponential(mean=1.0))
        >>> found = jq.planning.allocate(pools, budget=8)
        >>> print(found.servers, found.spent)
        [2. 6.] 8.0
    """

    servers: Array
    """Whole numbers, held as floats, in the shape of the batch of pools."""
    expected_overflow: Array
    """The weighted total of E(N - servers)⁺ over the pools."""
    spent: Array
    """The total price of the servers."""
    marginal_value: Array
    """The most that one more server would take off the total, for each unit of its price."""
    gap: Array = extra()
    """The most by which any allocation could lower `expected_overflow`; 0 if this is the best."""


def _load(queue: Any) -> Array:
    """The load of each pool, which is 0 for a pool whose traced arrival rate is 0.

    A queue with no arrivals is not valid, so its load is computed at a rate of 1 and then scaled.
    """
    if isinstance(queue, MtGInf):
        raise ValueError(
            "allocate: a queue or a fit with a period has no single load; to share the budget at "
            "a time t, give "
            "MGInf(arrival_rate=queue.offered_load(t), service=Exponential(mean=1.0))"
        )
    if isinstance(queue, Network):
        is_idle = (queue.arrival_rates == 0).all(-1)
        rates = jnp.where(is_idle[..., None], 1, queue.arrival_rates)
        return replaced(queue, arrival_rates=rates).load * ~is_idle
    pool = as_queue("allocate", queue)
    is_idle = pool.arrival_rate == 0
    load = replaced(pool, arrival_rate=jnp.where(is_idle, 1, pool.arrival_rate)).load
    return load * jnp.where(is_idle, pool.arrival_rate, 1)


def _loads_and_levels(queues: Any, rate_cv: Numeric) -> tuple[Array, dict[str, Array]]:
    """The load of each pool, and a dict with their `rate_cv`, which is empty if none has one."""
    if not isinstance(queues, list | tuple):
        queue, level = demand("allocate", queues, rate_cv)
        return _load(queue), level
    cvs = ranges.argument("allocate", "rate_cv", rate_cv, ranges.NONNEGATIVE)
    if cvs.shape not in ((), (1,), (len(queues),)):
        raise ValueError(
            f"allocate: rate_cv must be one number, or one for each of the {len(queues)} pools, "
            f"got shape {cvs.shape}"
        )
    each_cv = (jnp if ranges.is_traced(cvs) else np).broadcast_to(cvs, (len(queues),))
    found = [demand("allocate", source, cv) for source, cv in zip(queues, each_cv)]
    loads = [_load(queue) for queue, _ in found]
    if any(load.ndim for load in loads):
        raise ValueError("allocate: each item of a list must be one pool; give a batch on its own")
    if not any(level for _, level in found):
        return jnp.array(loads), {}
    return jnp.array(loads), {"rate_cv": jnp.array([level.get("rate_cv", 0) for _, level in found])}


def _check_budget(budget: Array, prices: Array, least: Array, shape: tuple[int, ...]) -> None:
    """Raise if the budget cannot pay for `min_servers`. Traced values are checked in `_buy`."""
    if ranges.is_traced((budget, prices, least)):
        return
    needed = np.broadcast_to(np.asarray(prices) * np.asarray(least), shape).sum()
    if needed > np.asarray(budget) * _SLACK:
        raise ValueError(
            f"allocate: min_servers cost {needed:.15g}, and the budget is {np.asarray(budget):.15g}"
            "; raise the budget to that cost, or lower min_servers"
        )


@own_rules()
def allocate(
    queues: InfiniteServer | FittedQueue | Sequence[InfiniteServer | FittedQueue],
    *,
    budget: Numeric,
    weights: Numeric = 1,
    prices: Numeric = 1,
    min_servers: Numeric = 0,
    rate_cv: Numeric = 0,
) -> Allocation:
    """The servers that minimise Σ weights·E(N - servers)⁺, with Σ prices·servers <= budget.

    The answer is exact for equal prices, and for whole-number prices up to 100 times their common
    divisor (or more, with a small budget) that are not traced. Otherwise it may fall short by its
    `gap`. Servers that would be needed with a probability below 1e-300 are not bought.

    A pool whose traced arrival rate is 0 is idle, and gets its `min_servers`. The pools share the
    budget, so any other traced value that is out of range makes them all NaN.

    Args:
        queues: a batch of pools, as an `MGInf`, a `Network` or a `Fit`; or a list of those, each of
            one pool. Arrivals must be steady, and come one at a time.
        budget: the most to spend.
        weights: the cost of each pool's overflow.
        prices: the price of a server in each pool.
        min_servers: the least whole number that each pool gets. The budget pays for these too.
        rate_cv: the cv of a random lognormal level of each pool's arrival rate, or of a forecast's
            error. It adds to a `Fit`'s own, and to the uncertainty of its load.

    Returns:
        `servers`, `expected_overflow`, `spent`, `marginal_value` and `gap`.

    Examples:
        >>> pools = jq.MGInf(arrival_rate=[1.0, 4.0], service=jq.Exponential(mean=1.0))
        >>> print(jq.planning.allocate(pools, budget=8).servers)
        [2. 6.]
        >>> print(jq.planning.allocate(pools, budget=8, min_servers=3).servers)
        [3. 5.]
    """
    load, level = _loads_and_levels(queues, rate_cv)
    load = ranges.argument("allocate", "load", load, _COUNTABLE)
    budget = ranges.argument("allocate", "budget", budget, ranges.NONNEGATIVE)
    weights = ranges.argument("allocate", "weights", weights, ranges.NONNEGATIVE)
    prices = ranges.argument("allocate", "prices", prices, ranges.POSITIVE)
    least = ranges.argument("allocate", "min_servers", min_servers, _WHOLE)
    if budget.ndim:
        raise ValueError(f"allocate: budget must be one number, got shape {budget.shape}")
    ranges.require_float64("allocate")
    given = {"queues": load, "weights": weights, "prices": prices, "min_servers": least} | level
    shape = ranges.common_shape("allocate", {name: x.shape for name, x in given.items()})
    _check_budget(budget, prices, least, shape)
    pools = [jnp.broadcast_to(x, shape).ravel().astype(float) for x in given.values()]
    servers = jnp.zeros(0)
    gap = jnp.zeros(())
    if pools[0].size:
        servers, gap = _buy(Exchanges.of(prices, budget), *lax.stop_gradient([budget, *pools]))
    servers = servers.reshape(shape)
    # The stand-in is added to the load. Replacing the load would lose the derivative with respect
    # to the arrival rate of an idle pool.
    load = load + jnp.where(load == 0, _IDLE_LOAD, 0)
    rate = jnp.ones(())  # neither measure depends on it
    excess = occupancy.at_load("excess", load, rate, servers, **level)
    gains = weights * occupancy.at_load("overflow", load, rate, servers, **level) / prices
    spent = (prices * servers).sum()
    return Allocation(servers, (weights * excess).sum(), spent, gains.max(initial=0), gap=gap)


@compiled(static=1)
@own_rules()
def _buy(
    exchanges: Exchanges | None,
    budget: Array,
    load: Array,
    weights: Array,
    prices: Array,
    least: Array,
    rate_cv: Array | None = None,
) -> tuple[Array, Array]:
    """The servers of each pool, and a bound on how far their overflow is above the optimum.

    The worth of a pool's next server is weight·P(N > servers)/price. Every server that is worth
    more than a threshold is bought, and bisection finds the lowest threshold that the budget
    allows. That threshold is the Lagrange multiplier of the budget.
    """
    budget = budget * _SLACK
    sigma = None if rate_cv is None else sigma_of(rate_cv)
    # `invalid` is NaN if an input is NaN or the budget cannot pay for `least`, and otherwise 0.
    invalid = 0 * (load @ (weights * prices) + (0 if sigma is None else sigma.sum()))
    invalid += jnp.where(prices @ least <= budget, 0, jnp.nan)
    # No server is worth anything to an idle pool.
    weights = jnp.where(load == 0, 0, weights)
    claims = Claims(jnp.where(load == 0, 1, load), weights, prices, least, sigma)
    log_worth = jnp.log(weights / prices)

    def bought_at(level: Array, fewest: Array, most: Array) -> Array:
        """The servers of each pool if it buys all whose log worth is above `level`."""

        def halve(ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = jnp.floor((ends[0] + ends[1]) / 2)
            buys = (log_worth + claims.log_overflow(middle) > level) & (ends[0] < ends[1])
            return jnp.where(buys, middle + 1, ends[0]), jnp.where(buys, ends[1], middle)

        return lax.while_loop(lambda ends: (ends[0] < ends[1]).any(), halve, (fewest, most))[0]

    def bisect(_: Array, state: tuple[Array, Array, Array, Array]) -> tuple[Array, ...]:
        """One step. The threshold `high` buys `fewest`, which fit the budget; `low` buys `most`."""
        low, high, fewest, most = state
        level = (low + high) / 2
        bought = bought_at(level, fewest, most)
        fits = prices @ bought <= budget
        return select(fits, (low, level, bought, most), (level, high, fewest, bought))

    # No server's log worth is above `top`. The clip keeps it finite if every weight is 0.
    top = log_worth.max().clip(-700)
    low, _, fewest, most = lax.fori_loop(
        0, _BISECTIONS, bisect, (top - _LOG_WORTH_RANGE, top + 1e-9, least, claims.most())
    )

    # The servers between `fewest` and `most` are tied in worth, so buy them pool by pool while the
    # money lasts. If `low` never moved, all that are worth buying have been bought. The 1e-12 keeps
    # rounding from losing a server.
    tied = jnp.where(low > top - _LOG_WORTH_RANGE, most - fewest, 0) * prices
    left = budget - prices @ fewest - (jnp.cumsum(tied) - tied)
    servers = fewest + jnp.floor(jnp.clip(left, 0, tied) / prices + 1e-12)
    # Spending the remaining money on a fraction of the best next server solves the continuous
    # relaxation, which gives a lower bound on the overflow of any allocation.
    left = budget - prices @ servers
    next_worth = jnp.exp(log_worth + claims.log_overflow(servers)).max()
    bound = claims.excess(servers) - left * next_worth
    if exchanges:
        servers = exchanges.best(claims, servers, left)

    def worth_buying(servers: Array) -> Array:
        """The log worth of each pool's next server, or -inf if it is too dear or worthless."""
        worth = log_worth + claims.log_overflow(servers)
        affordable = prices <= budget - prices @ servers
        return jnp.where(affordable & (worth > top - _LOG_WORTH_RANGE), worth, -jnp.inf)

    def buy_one(state: tuple[Array, Array]) -> tuple[Array, Array]:
        worth = worth_buying(state[0])
        found = worth.max() > -jnp.inf
        return state[0].at[jnp.argmax(worth)].add(found), found

    # Spend what is left greedily, on the best servers that are still affordable.
    servers, _ = lax.while_loop(lambda state: state[1], buy_one, (servers, jnp.array(True)))
    exact = (prices == prices[0]).all() | bool(exchanges)
    gap = jnp.where(exact, 0, (claims.excess(servers) - bound.clip(0)).clip(0))
    return servers + invalid, gap + invalid
