"""The cost of calling up a reserve for each busy period, and the cheapest such policy.

Below, B is the busy period and N the number present. Busy periods start at the rate
arrival_rate·exp(-load), which turns a cost per busy period into a cost per unit time.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxq.core import Numeric, own_rules, ranges
from jaxq.core.results import Result
from jaxq.engine import elementwise
from jaxq.optimization.constrained import minimize
from jaxq.optimization.descent import Status
from jaxq.planning.reserves import fewest_servers, least_size
from jaxq.queues.infinite import InfiniteServer, MGInf, as_queue
from jaxq.queues.overflow import occupancy, poisson

_ENDLESS_LOAD = 600
"""Above this load, the costs are computed from their limits for a large load.

The busy period grows as exp(load), which overflows float64 at a load of about 709.
"""


class ReserveCost(Result):
    """The long-run cost per unit time, and its parts.

    Examples:
        >>> queue = jq.MGInf(arrival_rate=1.0, service=jq.Deterministic(mean=1.0))
        >>> cost = jq.planning.reserve_cost(queue, 3, 2.0, holding=1, overflow_cost=20)
        >>> print(f"{cost.total:.4f} {cost.call_up:.4f}")
        2.6740 0.0000
    """

    total: Array
    call_up: Array
    holding: Array
    overtime: Array
    overflow: Array
    risk: Array


class OptimalReserve(Result):
    """The result of `optimize_reserve`.

    Examples:
        >>> queue = jq.MGInf(arrival_rate=1.0, service=jq.Deterministic(mean=1.0))
        >>> best = jq.planning.optimize_reserve(queue, holding=1, overtime=4, overflow_cost=20)
        >>> print(best.servers, best.converged)
        3.0 True
    """

    servers: Array
    """The cheapest whole number of servers, held as a float."""
    fractional_servers: Array
    """The number of servers at which the derivative of the smooth cost is 0."""
    duration: Array
    """The cheapest time for which to commit the servers."""
    cost: ReserveCost
    status: Array

    @property
    def converged(self) -> Array:
        """Whether the search converged, for each queue."""
        return self.status == Status.CONVERGED


class _Prices(NamedTuple):
    """A number for each part of the cost: its price, or its cost per unit time."""

    call_up: Array
    holding: Array
    overtime: Array
    overflow: Array
    risk: Array

    @staticmethod
    def of(owner: str, queue: MGInf, **given: Numeric) -> "_Prices":
        """Check the prices. Give them in the fields' order, under the names for errors to use."""
        named = {x: ranges.argument(owner, x, given[x], ranges.NONNEGATIVE) for x in given}
        shapes = {name: x.shape for name, x in named.items()}
        ranges.common_shape(owner, {"queue": queue.batch_shape} | shapes)
        return _Prices(*named.values())


def _overflow_price(owner: str, overflow_cost: Numeric, overflow: Numeric) -> dict[str, Numeric]:
    """The price of overflow, keyed by the name that the caller used; empty if none was given."""
    names = {"overflow_cost": overflow_cost, "overflow": overflow}
    given = {name: price for name, price in names.items() if price is not None}
    if len(given) > 1:
        raise ValueError(f"{owner}: overflow is another name for overflow_cost, so give only one")
    return given


def _cv_if_needed(queue: MGInf, risk: Numeric) -> Numeric:
    """The busy period's cv, or 0 without computing it if the price of risk is known to be 0."""
    unused = not ranges.is_traced(risk) and not jax.device_get(risk).any()
    return 0.0 if unused else queue.busy_period().cv


@jax.jit
def _per_server(
    prices: _Prices, load: Array, cycles: Array, held: Array, over: Array, cv: Array
) -> _Prices:
    """Each part's cost per unit time for one server. The overflow part is left at 0.

    `cycles`, `held` and `over` are the results of `_shares`.
    """
    # std(B) times the rate of busy periods is cv·(1 - exp(-load)). An infinite cv is masked, so
    # that a price of 0 gives 0 and not NaN.
    finite = jnp.where(jnp.isinf(cv), 1, cv)
    risk = jnp.where(prices.risk > 0, prices.risk * finite, 0) * -jnp.expm1(-load)
    risk = jnp.where(jnp.isinf(cv) & (prices.risk > 0), jnp.inf, risk)
    timed = prices.holding * held, prices.overtime * over
    return _Prices(prices.call_up * cycles, *timed, 0 * load, risk)


@jax.jit
def _shares(rate: Array, load: Array, duration: Array, left: Array) -> tuple[Array, Array, Array]:
    """Busy periods per unit time, and the shares of time committed and in overtime.

    `left` is E(B - duration)⁺. If it has overflowed to inf, the share in overtime is taken as 1.
    """
    cycles = rate * jnp.exp(-load)
    over = jnp.where(jnp.isinf(left), 1, jnp.where(jnp.isinf(left), 0, left) * cycles)
    return cycles, duration * cycles, over


@jax.jit
def _cost(each: _Prices, price: Array, servers: Array, above: Array) -> ReserveCost:
    """The whole cost, from that of `each` server and the `price` of the mean overflow `above`."""
    # With 0 servers a part is 0, even if its cost for one server is infinite.
    parts = _Prices(*(jnp.where(jnp.isinf(x) & (servers == 0), 0, servers * x) for x in each))
    parts = parts._replace(overflow=price * above)
    return ReserveCost(*jnp.broadcast_arrays(sum(parts), *parts))


@jax.jit
def _cost_of_policy(
    prices: _Prices,
    rate: Array,
    load: Array,
    cv: Array,
    servers: Array,
    duration: Array,
    above: Array,
    left: Array,
) -> ReserveCost:
    """The cost of a policy, given `above` = E(N - servers)⁺ and `left` = E(B - duration)⁺.

    The steps are compiled as one function, because a gradient taken outside `jit` has an overhead
    for each compiled call.
    """
    each = _per_server(prices, load, *_shares(rate, load, duration, left), cv)
    return _cost(each, prices.overflow, servers, above)


@own_rules()
def reserve_cost(
    queue: InfiniteServer,
    servers: Numeric,
    duration: Numeric,
    *,
    call_up: Numeric = 0,
    holding: Numeric = 0,
    overtime: Numeric = 0,
    overflow_cost: Numeric = None,
    risk: Numeric = 0,
    overflow: Numeric = None,
) -> ReserveCost:
    """The cost per unit time when each busy period B calls up `servers` for `duration`.

    For each server, a busy period costs call_up + holding·duration + overtime·(B - duration)⁺ +
    risk·std(B). Each customer above the reserve costs `overflow_cost` per unit time.

    Args:
        queue: an `MGInf` or a `Network`.
        servers: a number of servers, which need not be whole.
        duration: for how long they are committed.
        call_up: the cost of each server that a busy period calls up.
        holding: the cost of a server for a unit of committed time.
        overtime: its cost for a unit of time past the commitment.
        overflow_cost: the cost of a customer above the reserve, for a unit of time; by default 0.
        risk: a server's cost for each unit of the standard deviation of the busy period.
        overflow: another name for `overflow_cost`.

    Returns:
        `total`, and its parts `call_up`, `holding`, `overtime`, `overflow` and `risk`.

    Examples:
        >>> queue = jq.MGInf(arrival_rate=1.0, service=jq.Deterministic(mean=1.0))
        >>> cost = jq.planning.reserve_cost(queue, 3, 2.0, holding=1, overflow_cost=20)
        >>> print(f"{cost.total:.4f}")
        2.6740
    """
    queue = as_queue("reserve_cost", queue)
    price = _overflow_price("reserve_cost", overflow_cost, overflow) or {"overflow_cost": 0}
    prices = _Prices.of(
        "reserve_cost",
        queue,
        call_up=call_up,
        holding=holding,
        overtime=overtime,
        **price,
        risk=risk,
    )
    servers = ranges.argument("reserve_cost", "servers", servers, ranges.NONNEGATIVE)
    duration = ranges.argument("reserve_cost", "duration", duration, ranges.NONNEGATIVE)
    rate = queue.arrival_rate
    load = queue.load
    left = queue.busy_period().stop_loss(duration)
    above = occupancy.at_load("excess", load, rate, servers)
    cv = _cv_if_needed(queue, prices.risk)
    return _cost_of_policy(prices, rate, load, cv, servers, duration, above, left)


def _relaxed_cost(score: Array, load: Array, ratio: Array, start: Array) -> Array:
    """The smooth cost of start + score·sqrt(load + 1) servers, scaled for an optimiser.

    `ratio` is the cost of a server over the price of overflow. Up to a constant, the result is the
    cost divided by that of sqrt(load + 1) servers, so its slope is of order 1 at any load.
    """
    unit = jnp.sqrt(load + 1)
    excess = elementwise(poisson.excess, queue=load, servers=start + unit * score)
    return score + excess / (unit * ratio)


@jax.jit
def _best_cover(prices: _Prices) -> tuple[Array, Array, Array]:
    """Whether a commitment pays, and P(B <= d) and P(B > d) at the best duration d.

    As in the newsvendor problem, P(B > d) = holding/overtime. Where no commitment pays, 0.5 stands
    in for both probabilities.
    """
    commits = prices.holding < prices.overtime
    share = jnp.where(commits, prices.holding / jnp.where(commits, prices.overtime, 1), 0.5)
    return commits, 1 - share, share


@jax.jit
def _best_duration(commits: Array, quantile: Array) -> tuple[Array, Array]:
    """The best duration, and a copy with 0 in place of inf that is safe to compute with."""
    return jnp.where(commits, quantile, 0), jnp.where(commits & ~jnp.isinf(quantile), quantile, 0)


@jax.jit
def _if_endless(
    load: Array, cv: Array, commits: Array, uncovered: Array, held: Array, over: Array
) -> tuple[Array, Array]:
    """The shares `held` and `over`, replaced by their limits where the load is very large.

    At such a load a busy period is exponential with some probability `long`, and otherwise
    negligible. Matching its cv gives long = 2/(1 + cv²). The best duration d has P(B > d) =
    `uncovered`, so E(B - d)⁺/E B = uncovered/long and d/E B = -log(uncovered/long)/long. The pool
    is nearly always busy, so these are also the shares of time.
    """
    endless = load > _ENDLESS_LOAD
    long = 2 / (1 + jnp.where(endless, jnp.minimum(cv, 1e8), 1) ** 2)
    left = jnp.where(commits, jnp.minimum(uncovered / long, 1), 1)
    return jnp.where(endless, -jnp.log(left) / long, held), jnp.where(endless, left, over)


@own_rules()
def optimize_reserve(
    queue: InfiniteServer,
    *,
    call_up: Numeric = 0,
    holding: Numeric,
    overtime: Numeric,
    overflow_cost: Numeric = None,
    risk: Numeric = 0,
    optimizer: optax.GradientTransformation | None = None,
    overflow: Numeric = None,
) -> OptimalReserve:
    """The servers and duration with the least `reserve_cost`, for each element of a batch.

    The cost separates. The best duration is the 1 - holding/overtime quantile of the busy period,
    or 0 if holding costs no less than overtime. The servers are the fewest at which one more
    would not pay. `fractional_servers` is where the derivative of the smooth cost is 0.

    Args:
        queue: an `MGInf` or a `Network`.
        call_up: the cost of each server that a busy period calls up.
        holding: the cost of a server for a unit of committed time.
        overtime: its cost for a unit of time past the commitment.
        overflow_cost: the cost of a customer above the reserve, for a unit of time. It is required.
        risk: a server's cost for each unit of the standard deviation of the busy period.
        optimizer: an optax optimiser, to find `fractional_servers` by `minimize`.
        overflow: another name for `overflow_cost`.

    Returns:
        `servers`, `fractional_servers`, `duration`, the `cost` by parts, and `status`.

    Examples:
        >>> queue = jq.MGInf(arrival_rate=1.0, service=jq.Deterministic(mean=1.0))
        >>> best = jq.planning.optimize_reserve(queue, holding=1, overtime=4, overflow_cost=20)
        >>> print(f"{best.servers:g} servers for {best.duration:.2f}")
        3 servers for 2.06
    """
    queue = as_queue("optimize_reserve", queue)
    price = _overflow_price("optimize_reserve", overflow_cost, overflow)
    if not price:
        raise TypeError(
            "optimize_reserve: give overflow_cost, the cost of a customer above the reserve"
        )
    prices = _Prices.of(
        "optimize_reserve",
        queue,
        call_up=call_up,
        holding=holding,
        overtime=overtime,
        **price,
        risk=risk,
    )
    ranges.checked("optimize_reserve", "holding", holding, ranges.POSITIVE)
    load = queue.load
    rate = queue.arrival_rate
    busy = queue.busy_period()
    commits, covered, uncovered = _best_cover(prices)
    duration, finite = _best_duration(commits, busy.quantile(covered))
    cycles, held, over = _shares(rate, load, finite, busy.stop_loss(finite))
    if ranges.is_traced(load) or np.any(np.asarray(load) > _ENDLESS_LOAD):
        held, over = _if_endless(load, busy.cv, commits, uncovered, held, over)
    each = _per_server(prices, load, cycles, held, over, _cv_if_needed(queue, prices.risk))
    servers, fractional, status = _best_servers(optimizer, load, each, prices.overflow)
    cost = _cost(each, prices.overflow, servers, occupancy.at_load("excess", load, rate, servers))
    duration = jnp.broadcast_to(duration, servers.shape)
    return OptimalReserve(servers, fractional, duration, cost, status)


def _gain_margin(size: Array, load: Array, ratio: Array, _: None) -> Array:
    """log(ratio/gain), where the gain is the slope -dE(N - c)⁺/dc at c = `size` - 1 servers.

    It is above 0 where more servers no longer pay. Below 0 servers, log(size) is added, so that it
    keeps falling and `least_size` always has a root to find.
    """
    # The slope of log E(N - c)⁺ comes from a fourth-order central difference. That is accurate to
    # 1e-10, and compiles in half the time of automatic differentiation.
    servers = jnp.maximum(size - 1, 0)
    step = 0.01 * jnp.sqrt(jnp.maximum(size, 1))
    near = servers + step * np.arange(-2, 3).reshape(-1, *[1] * size.ndim)
    logs = jnp.log(poisson.excess(load, near))
    fall = (8 * (logs[1] - logs[3]) - (logs[0] - logs[4])) / (12 * step)
    gain = jnp.where(logs[4] == -jnp.inf, -jnp.inf, logs[2] + jnp.log(fall))
    return jnp.log(ratio) - gain + jnp.log(jnp.minimum(size, 1))


def _smooth_optimum(load: Array, ratio: Array) -> Array:
    """The fractional servers at which the derivative of the smooth cost is 0, or else 0."""
    return jnp.maximum(least_size(_gain_margin, load, ratio, None) - 1, 0)


def _by_descent(
    optimizer: optax.GradientTransformation, load: Array, ratio: Array, whole: Array
) -> tuple[Array, Array]:
    """The fractional servers that an optax optimiser finds, and the status of its search.

    The search counts as converged if it ends within 2 servers of `whole`, the best whole number.
    """
    unit = jnp.sqrt(load + 1)
    # Start a little above 0 servers, so as to be inside the bound.
    start = jnp.maximum(whole, 0.1)
    found = minimize(
        _relaxed_cost,
        jnp.zeros_like(load),
        args=(load, ratio, start),
        bounds=((1e-12 - start) / unit, None),
        batch_ndim=load.ndim,
        optimizer=optimizer,
    )
    failed = jnp.maximum(found.status, Status.MAX_STEPS)
    fractional = start + unit * found.x
    return fractional, jnp.where(jnp.abs(fractional - whole) <= 2, Status.CONVERGED, failed)


def _best_servers(
    optimizer: optax.GradientTransformation | None, load: Array, each: _Prices, price: Array
) -> tuple[Array, Array, Array]:
    """The cheapest whole and fractional numbers of servers, and the status of the search."""
    load, ratio, pays = _price_ratio(load, each, price)
    fixed_load, fixed_ratio = lax.stop_gradient((load, ratio))
    whole, _ = elementwise(fewest_servers, load=fixed_load, ratio=fixed_ratio)
    if optimizer is None:
        fractional = elementwise(_smooth_optimum, queue=load, ratio=ratio)
        return _unless_none_pays(pays, whole, fractional, Status.CONVERGED)
    return _unless_none_pays(pays, whole, *_by_descent(optimizer, load, ratio, whole))


@jax.jit
def _price_ratio(load: Array, each: _Prices, price: Array) -> tuple[Array, Array, Array]:
    """The load, the cost of a server over the `price` of overflow, and whether any server pays.

    One more server pays while P(N > servers) is above that ratio, so none pays if it is 1 or more.
    There 0.5 stands in for it, to keep the search well defined.
    """
    load, ratio = jnp.broadcast_arrays(load, sum(each) / jnp.maximum(price, 1e-300))
    return load, jnp.where(ratio >= 1, 0.5, ratio.clip(1e-290)), ~(ratio >= 1)


@jax.jit
def _unless_none_pays(
    pays: Array, whole: Array, fractional: Array, status: Numeric
) -> tuple[Array, Array, Array]:
    """Set the servers to 0 where none pays, and the status to NOT_FINITE where they are NaN."""
    ended = jnp.where(jnp.isnan(whole), Status.NOT_FINITE, status).astype(int)
    return pays * whole, pays * fractional, ended
