"""The measures of the number present, for steady, batched and varying arrivals alike."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxq.core import Numeric, own_rules
from jaxq.engine import Checked, elementwise, over_batch
from jaxq.engine.placement import runs_now
from jaxq.numerics.special import log_poisson, log_sum_exp
from jaxq.queues.overflow import compound, poisson
from jaxq.queues.varying import offered


def _at_an_instant(load: Array, rate: Array, servers: Array, name: str) -> Array:
    """Nobody is present after a long closure, so a load may be 0."""
    load = jnp.where(load == 0, 1e-300, load)
    if name == "rate":
        return rate * jnp.exp(log_poisson(servers, load))
    if name == "log_mean":
        return poisson.log_mean_arrivals(load, servers) - jnp.log(rate)
    return getattr(poisson, name)(load, servers)


def _over_a_period(queue: Any, servers: Array, name: str) -> Array:
    shares, rates, loads = offered.phases(queue.arrivals, queue.service)
    loads = jnp.maximum(loads, 1e-300)

    def log_starts(servers: Array) -> Array:
        return log_sum_exp(log_poisson(servers, loads), weights=shares * rates)

    def one(servers: Array) -> Array:
        if name == "log_mean":
            log_above = log_sum_exp(poisson.log_overflow(loads, servers), weights=shares)
            return log_above - log_starts(servers)
        if name == "crossings":
            return jnp.exp(log_starts(servers) - log_starts(0 * servers))
        return shares @ _at_an_instant(loads, rates, servers, name)

    return jax.lax.map(one, servers)


@functools.cache
def _with_batches(name: str) -> Any:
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
    if runs_now(results) and np.isnan(np.asarray(results)).any():
        raise ValueError(
            f"with batches, the distribution of the number present must lie "
            f"within the limit of {compound.SIZES[-1]:,} "
            "and the servers within its reach: the load, the batches or the servers are too large"
        )
    return results


@own_rules()
def measure(name: str, queue: Any, servers: Numeric, t: Numeric = None) -> Array:
    """One of `poisson`'s measures, or the `rate` or the `log_mean` of the overflow periods."""
    if hasattr(queue, "arrivals"):
        if t is None:
            return over_batch(
                _over_a_period, queue, name, wide=True, fewest_points=1, servers=servers
            )
        load, rate = queue.offered_load(t), queue.arrivals.rate(t)
    elif queue.batch is not None:
        return within_table(over_batch(_with_batches(name), queue, wide=True, servers=servers))
    else:
        load, rate = queue.load, queue.arrival_rate
    return elementwise(_at_an_instant, name, queue=load, rate=rate, servers=servers)
