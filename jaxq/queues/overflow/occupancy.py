"""The measures of the number present, for steady, batched and varying arrivals alike."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxq.core import Numeric, own_rules
from jaxq.engine import Checked, elementwise, over_batch
from jaxq.engine.placement import has_known_nan
from jaxq.numerics.special import log_sum_exp
from jaxq.queues.overflow import compound, compound_logs, mixed_poisson
from jaxq.queues.varying.offered import OfferedLoad, PeriodicQueue


def _at_an_instant(load: Array, rate: Array, servers: Array, *rest: Any) -> Array:
    """Nobody is present after a long closure, so a load may be 0."""
    *cv, name = rest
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
def _with_batches(name: str) -> Any:
    if name == "log_overflow":
        return compound_logs.LOG_OVERFLOW

    def read(queue: Any, table: compound.Table, servers: Array) -> Checked:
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
    if has_known_nan(results):
        raise ValueError(
            f"with batches, the distribution of the number present must lie "
            f"within the limit of {compound.SIZES[-1][0]:,} "
            "and the servers within its reach: the load, the batches or the servers are too large"
        )
    return results


@own_rules()
def measure(name: str, queue: Any, servers: Numeric, t: Numeric = None, **rate_cv: Array) -> Array:
    """One of `poisson`'s measures, or the `rate` or the `log_mean` of the overflow periods."""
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
    """`measure` for single arrivals."""
    return elementwise(_at_an_instant, name, queue=load, rate=rate, servers=servers, **rate_cv)
