"""The fewest servers with which a given share of the customers starts in time."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from jaxq.core import Numeric, own_rules, ranges
from jaxq.core.results import Result, attached, extra
from jaxq.core.warning import warn_caller
from jaxq.distributions import Distribution
from jaxq.engine.placement import runs_now
from jaxq.io.clock import Clock
from jaxq.numerics.derivatives import clip_value
from jaxq.planning.measures import Demand
from jaxq.planning.traffic import Traffic, clock_of, traffic_of
from jaxq.planning.waits import Lateness, Waits
from jaxq.queues.many_servers.queue import MAX_SERVERS, MGC
from jaxq.solvers.waiting.problem import APPROXIMATE

_TIE = 1e-14
"""A late share that is at most this far above the target meets it, to allow for rounding."""
_SECANT_STEPS = 8
"""The search takes about four steps. After this many it only bisects, which is sure to end."""


class Staffing(Result):
    """The result of `staff`. Any slots run along the last axis of each array.

    Examples:
        >>> calls = jq.MGInf(arrival_rate=0.5, service=jq.Exponential(mean=180.0))
        >>> plan = jq.planning.staff(calls, within=20, share=0.8)
        >>> print(f"{plan.service_level:.3f} {plan.mean_wait:.1f} {plan.utilization:.3f}")
        0.833 9.3 0.928
    """

    servers: Array
    """The fewest whole servers that meet the target, as floats. There is at least one."""
    fractional_servers: Array
    """Where the target is met, if the log of the late share is linear between whole numbers of
    servers; differentiable."""
    service_level: Array
    """The share of the customers whose service starts in time."""
    mean_wait: Array
    """The mean wait. It is inf if `overload` is above 1e-9."""
    utilization: Array
    """The share of the time that a server is busy."""
    abandon_probability: Array
    """The share of the customers who leave before their service starts."""
    overload: Array = extra()
    """The share of the customers who meet a random level of the rate that the servers cannot keep
    up with. They count as late. It is 0 with patience."""
    starts: Array | None = extra()
    """When each slot starts; None without slots."""
    peak_load: Array | None = extra()
    """The highest offered load in each slot; None without slots."""
    arrival_share: Array | None = extra()
    """The share of the period's customers who arrive in each slot; None without slots."""
    clock: Clock | None = attached()
    """The clock of the fit that was planned for, which a backtest uses to place datetimes."""

    @property
    def overall_service_level(self) -> Array:
        """The share of all the period's customers whose service starts in time."""
        if self.arrival_share is None:
            return self.service_level
        return (self.arrival_share * self.service_level).sum(-1)


class _Search(NamedTuple):
    """The answer is above `low`, and at most `high`. `servers` and one fewer are tried next."""

    low: Array
    high: Array
    servers: Array
    steps: Array


@jax.jit
def _pair(servers: Array) -> Array:
    return jnp.stack([servers - 1, servers])


def _crossing(servers: Array, late: Array, target: Array) -> Array:
    """Where the line through the log of the late shares of `_pair(servers)` meets the target."""
    fewer, own = jnp.log(jnp.maximum(late, np.finfo(float).tiny))
    # A flat line meets the target far away, and the floor keeps the derivative finite there.
    return servers - (jnp.log(target) - own) / jnp.maximum(fewer - own, _TIE)


@jax.jit
def _start(loads: Array, sigma: Array | None, target: Array) -> _Search:
    """The first state, which tries the square-root rule at a high level of the load."""
    score = -ndtri(target)
    load = (loads * (1 if sigma is None else jnp.exp(sigma * score))).max(0)
    servers = jnp.ceil(load + score.clip(0.5) * jnp.sqrt(load))
    servers = jnp.nan_to_num(servers).clip(1, MAX_SERVERS)
    return _Search(0 * servers, 0 * servers + MAX_SERVERS + 1, servers, jnp.zeros((), int))


@jax.jit
def _narrowed(search: _Search, late: Array, target: Array) -> _Search:
    """The next state. A NaN counts as meeting the target, so that the search still ends."""
    tried = _pair(search.servers)
    misses = (late > target + _TIE) | (tried < 1)
    low = jnp.maximum(search.low, jnp.where(misses, tried, 0).max(0))
    high = jnp.minimum(search.high, jnp.where(misses, np.inf, tried).min(0))
    secant = jnp.ceil(_crossing(search.servers, late, target))
    halfway = jnp.minimum(jnp.ceil((low + high) / 2), 2 * search.servers)
    trusted = (secant > low) & (secant <= jnp.minimum(high, 2 * search.servers))
    servers = jnp.where(trusted & (search.steps < _SECANT_STEPS), secant, halfway)
    servers = jnp.minimum(jnp.maximum(servers, low + 2), high.clip(max=MAX_SERVERS))
    return _Search(low, high, servers, search.steps + 1)


@jax.jit
def _is_open(search: _Search) -> Array:
    return (search.high - search.low > 1).any()


def _fewest(waits: Waits, target: Array, search: _Search) -> Array:
    """The fewest servers that leave at most `target` late, or `MAX_SERVERS` + 1 if none do."""
    waits, target = lax.stop_gradient((waits, target))

    def step(search: _Search) -> _Search:
        return _narrowed(search, waits.lateness(_pair(search.servers)).late, target)

    if not runs_now((search, waits)):
        return lax.while_loop(_is_open, step, search).high
    # A plain loop uses the programs that `MGC` has compiled, and a traced one would compile anew.
    while _is_open(search):
        search = step(search)
    return search.high


@jax.jit
def _fractional(servers: Array, late: Array, target: Array, peaks: Array | None) -> Array:
    """The fractional servers, from the late shares of `_pair(servers)`."""
    crossing = clip_value(_crossing(servers, late, target), servers - 1, servers)
    if peaks is None:
        return crossing
    # Where one server fewer would meet the target too, it is the peak that sets the servers.
    return jnp.maximum(jnp.where(late[0] <= target, 0, crossing), peaks)


def _warn_if_in_doubt(found: Lateness, target: Array) -> None:
    """Warn if the waits are so rough that the plan could need another number of servers."""
    late, error, _ = map(np.asarray, found)
    is_rough = error > APPROXIMATE * late
    could_cross = np.abs(late - np.asarray(target)) < error
    if (in_doubt := is_rough & could_cross).any():
        warn_caller(
            f"staff: with this service time the waits are approximate, and the share that is late "
            f"may be off by {(error[in_doubt] / late[in_doubt]).max():.0%} of itself, which could "
            "change the servers; check the plan with a backtest or a simulation",
            RuntimeWarning,
        )


@jax.jit
def _fields(
    traffic: Traffic, servers: Array, fractional: Array, found: Lateness, means: tuple[Array, Array]
) -> dict[str, Array]:
    """The arrays of a `Staffing`. `means` are the mean wait and the share that leaves."""
    mean_wait, leaving = (x[0] for x in means)
    fields = {
        "servers": servers,
        "fractional_servers": fractional,
        "service_level": 1 - found.late[-1],
        "mean_wait": mean_wait,
        "utilization": jnp.minimum(traffic.loads.mean(0) * (1 - leaving) / servers, 1),
        "abandon_probability": leaving,
        "overload": found.overload[-1],
    }
    # An element that is invalid anywhere is NaN in every field.
    valid = jnp.where(jnp.isnan(fractional + found.late[-1]), np.nan, 1)
    if traffic.starts is None or traffic.peaks is None:
        return {name: (x * valid)[0] for name, x in fields.items()}
    arrivals = traffic.rates.sum(0)
    fields |= {"starts": traffic.starts, "peak_load": traffic.peaks}
    fields |= {"arrival_share": arrivals / arrivals.sum(0)}
    return {name: jnp.moveaxis(x * valid, 0, -1) for name, x in fields.items()}


def _staffing(
    waits: Waits, servers: Array, fractional: Array, found: Lateness, clock: Clock | None
) -> Staffing:
    """The result for these servers. The last candidate in `found` is theirs."""
    own = servers[None]
    means = waits.mean_wait(own, found.overload[-1]), waits.abandon_probability(own)
    return Staffing(**_fields(waits.traffic, servers, fractional, found, means), clock=clock)


def _peaks_to_cover(traffic: Traffic) -> Array | None:
    """The load that a slot's servers must exceed, if any.

    The steady formulas know nothing of the backlog that an overloaded part of a slot would leave to
    the rest of it. So no part may be overloaded, unless customers leave.
    """
    return traffic.peaks if traffic.patience is None else None


@own_rules()
def staff(
    queue: MGC | Demand,
    *,
    within: Numeric,
    share: Numeric,
    slots: int | None = None,
    rate_cv: Numeric = 0,
    patience: Distribution | None = None,
) -> Staffing:
    """The fewest servers with which `share` of the customers start their service `within` a time.

    Customers wait in one line, first come, first served. For a steady queue the answer is that of
    `MGC.service_level`. With a varying rate or a forecast, the customers of each slot meet the
    target, by an approximation: the steady formulas at the offered load of each moment.

    Args:
        queue: an `MGC`, whose own servers are ignored, an `MGInf`, a `Network`, an `MtGInf`, a
            `Fit` or a forecast.
        within: the longest wait that counts as in time, in the queue's unit of time.
        share: the least share of the customers who start in time.
        slots: how many the period has. By default it has one for each hour, or 24 if its unit of
            time is not known or it is traced.
        rate_cv: the cv of a random lognormal level of the arrival rate, or of a forecast's error.
            It adds to a `Fit`'s own, and to the uncertainty of its load.
        patience: the distribution of the time after which a waiting customer leaves, and counts as
            late. It needs exponential service, and replaces that of an `MGC`.

    Returns:
        `servers`, the differentiable `fractional_servers`, and what those whole servers give:
        `service_level`, `mean_wait`, `utilization` and `abandon_probability`. Any slots are on a
        new last axis.

    Examples:
        >>> calls = jq.MGInf(arrival_rate=0.5, service=jq.Exponential(mean=180.0))
        >>> print(jq.planning.staff(calls, within=20, share=0.8).servers)
        97.0
    """
    within = ranges.argument("staff", "within", within, ranges.NONNEGATIVE)
    share = ranges.argument("staff", "share", share, ranges.OPEN_UNIT)
    target = 1 - jnp.asarray(share, float)
    traffic = traffic_of(queue, slots, rate_cv, patience, within=within, share=share)
    start = _start(*lax.stop_gradient((traffic.loads, traffic.sigma, target)))
    waits = Waits.of(traffic, within, start.servers)
    servers = _fewest(waits, target, start)
    if (peaks := _peaks_to_cover(traffic)) is not None:
        servers = jnp.maximum(servers, jnp.floor(lax.stop_gradient(peaks)) + 1)
    if runs_now(servers) and np.any(np.asarray(servers) > MAX_SERVERS):
        raise ValueError(
            f"staff: the target needs more than {MAX_SERVERS:,} servers, which is the limit; are "
            "the arrival rate and the service time in one unit of time?"
        )
    servers = jnp.where(servers > MAX_SERVERS, np.nan, servers)
    found = waits.lateness(_pair(servers))
    if runs_now((found, target)):
        _warn_if_in_doubt(found, target)
    fractional = _fractional(servers, found.late, target, peaks)
    return _staffing(waits, servers, fractional, found, clock_of(queue))


@own_rules()
def with_servers(
    queue: MGC | Demand, servers: float, within: float, slots: int | None, rate_cv: Numeric
) -> Staffing:
    """What `staff` would foretell if it had chosen this number of servers, for every slot."""
    traffic = traffic_of(queue, slots, rate_cv, None)
    each = jnp.full(traffic.loads.shape[1:], servers, float)
    waits = Waits.of(traffic, jnp.asarray(within), each)
    return _staffing(waits, each, each, waits.lateness(each[None]), clock_of(queue))
