"""Measures of the number present in an infinite-server queue, such as P(N > servers).

`measure` chooses the computation for the kind of arrivals: steady, in batches, or time-varying.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxq.core import Numeric, own_rules
from jaxq.engine import Checked, Stages, elementwise, over_batch
from jaxq.engine.placement import has_known_nan
from jaxq.numerics.special import log_sum_exp
from jaxq.queues.overflow import compound, compound_logs, mixed_poisson
from jaxq.queues.steady import SteadyQueue
from jaxq.queues.varying.offered import OfferedLoad, PeriodicQueue


def _at_an_instant(load: Array, rate: Array, servers: Array, *rest: Any) -> Array:
    """A measure at one load and rate. `rest` is the rate's cv, if any, and the measure's name."""
    *cv, name = rest
    # The load is 0 after a long time with no arrivals. A tiny one keeps its logarithm finite.
    is_empty = load == 0
    load = jnp.where(is_empty, 1e-300, load)
    sigma = mixed_poisson.sigma_of(*cv) if cv else None
    if name == "log_overflow":
        found = mixed_poisson.log_overflow(load, servers, sigma)
        return jnp.where(is_empty & ~jnp.isnan(found), -jnp.inf, found)
    if name == "rate":
        return rate * jnp.exp(mixed_poisson.log_full(load, servers, sigma))
    if name == "log_mean":
        return mixed_poisson.log_mean_arrivals(load, servers, sigma) - jnp.log(rate)
    return mixed_poisson.measure(name, load, servers, sigma)


def _over_a_period(queue: PeriodicQueue, servers: Array, *rest: Any) -> Array:
    """A measure over a whole period of the rate. `rest` is as in `_at_an_instant`.

    The crossings and the mean period are ratios of two averages, and not averages of ratios.
    """
    *cv, name = rest
    offered = OfferedLoad(queue.arrivals, queue.service)
    table = offered.table()

    def one(points: tuple[Array, ...]) -> Array:
        servers, *cv = points
        sigma = mixed_poisson.sigma_of(*cv) if cv else None

        def log_starts(servers: Array) -> Array:
            _, shares, rates, loads = offered.rule(table, offered.edges_near(table, servers))
            full = mixed_poisson.log_full(loads, servers, sigma)
            return log_sum_exp(full, weights=shares * rates)

        if name == "crossings":
            at_servers, at_zero = jax.vmap(log_starts)(jnp.append(servers, 0))
            return jnp.exp(at_servers - at_zero)
        _, shares, rates, loads = offered.rule(table, offered.edges_near(table, servers))
        if name == "log_mean":
            above = mixed_poisson.log_overflow(loads, servers, sigma)
            full = mixed_poisson.log_full(loads, servers, sigma)
            return log_sum_exp(above, weights=shares) - log_sum_exp(full, weights=shares * rates)
        values = _at_an_instant(loads, rates, servers, *cv, name)
        if name == "log_overflow":
            return jnp.minimum(log_sum_exp(values, weights=shares), 0)
        if name == "blocking":
            # This is a share of the customers, so each time counts by its arrivals.
            return (shares * rates) @ values / (shares @ rates)
        return shares @ values

    return jax.lax.map(one, (servers, *cv))


@functools.cache
def _with_batches(name: str) -> Stages:
    """The stages that compute the measure `name` for a queue with batches."""
    if name == "log_overflow":
        return compound_logs.LOG_OVERFLOW

    def read(queue: SteadyQueue, table: compound.Table, servers: Array) -> Checked:
        log_rate = jnp.log(queue.arrival_rate)
        logs = {
            "overflow": table.overflow,
            "excess": table.excess,
            "rate": table.starts + log_rate,
            "crossings": table.starts - table.starts[0],
            "log_mean": table.overflow - table.starts - log_rate,
        }[name]
        value, accurate = table.read(logs, servers)
        logged = jnp.where(value > -jnp.inf, value, jnp.nan)
        return Checked(logged if name == "log_mean" else jnp.exp(value), accurate)

    return compound.in_stages(read)


def within_table(results: Array) -> Array:
    """Return the results, or raise if any is known to be NaN, as when no table was long enough."""
    if has_known_nan(results):
        raise ValueError(
            f"with batches, the distribution of the number present must lie "
            f"within the limit of {compound.SIZES[-1][0]:,} "
            "and the servers within its reach: the load, the batches or the servers are too large"
        )
    return results


@own_rules()
def measure(name: str, queue: Any, servers: Numeric, t: Numeric = None, **rate_cv: Array) -> Array:
    """The measure `name` of a queue at `servers`: at the time t, or else in the long run.

    The name is "overflow", "log_overflow", "excess", "blocking" or "crossings", as in `poisson`; or
    "rate" or "log_mean", for how often overflow periods start and the log of their mean length.
    `rate_cv`, if it is given, is the cv of a random level that multiplies the arrival rate.
    """
    if isinstance(queue, PeriodicQueue):
        if t is None:
            points = {"servers": servers, **rate_cv}
            return over_batch(_over_a_period, queue, name, wide=True, fewest_points=1, **points)
        load = queue.offered_load(t)
        rate = queue.arrivals.rate(t)
    elif queue.batch is not None:
        return within_table(over_batch(_with_batches(name), queue, wide=True, servers=servers))
    else:
        load = queue.load
        rate = queue.arrival_rate
    return at_load(name, load, rate, servers, **rate_cv)


def at_load(name: str, load: Array, rate: Array, servers: Numeric, **rate_cv: Array) -> Array:
    """The result of `measure` for single arrivals, from the load and the arrival rate alone."""
    return elementwise(_at_an_instant, name, queue=load, rate=rate, servers=servers, **rate_cv)
