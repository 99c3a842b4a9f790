"""Moments of the busy periods of M^X/G/1/n for every capacity, in one pass of Horner's scheme.

The scheme runs on power series whose coefficients are E[·ᵏ]/k!, so nothing is subtracted. The unit
of time follows the mean, which grows geometrically with the capacity in an overloaded queue.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.distributions.base import Distribution
from jaxq.distributions.batch_sizes import BatchSize
from jaxq.numerics import series
from jaxq.numerics.special import orders
from jaxq.queues.arrivals import compound

_STAGES = 2


class OneBusy(NamedTuple):
    """Row n - 1 is the series of the 1-busy period at capacity n, in its own unit of time."""

    coefficients: Array
    log_units: Array
    exists: Array


def one_busy_periods(
    rate: Array, service: Distribution, batch: BatchSize | None, size: int, order: int
) -> OneBusy:
    counts = service._poisson_counts(rate, size, order)
    exactly = compound(batch, counts.shares.T).T
    at_least = series.tail_sums(exactly)
    k = orders(order, rate)
    logs = series.from_log_moments(service._log_relative_moments(order))[1:]
    exists = logs < jnp.inf
    # A unit above the mean keeps the high coefficients of a heavy tail in range.
    log_spread = lax.stop_gradient(jnp.where(exists, logs / k, 0).max())
    first = jnp.where(exists, jnp.exp(logs - k * log_spread), 0)
    spread, none = jnp.exp(log_spread), jnp.exp(counts.log_none)

    def add_place(state: tuple[Array, Array], done: Array) -> tuple[tuple, tuple]:
        # `partial` stays put while its front advances, so the weights slide past it instead.
        partial, own = state
        width = partial.shape[1]
        front = partial[:, done]
        growth = (exactly[1, 0] * own[0] + front[0]) * spread
        shrink = none / growth
        powers = jnp.stack([shrink**j for j in range(order + 1)])
        scale = powers[:-1] / growth
        period = _divide(exactly[1:, 0] * own * scale, front * scale)
        own = own * powers[1:]
        lag = np.arange(order)[:, None] - np.arange(order)
        factors = jnp.where(lag >= 0, jnp.append(1, period)[lag.clip(0)] * powers[1:], 0)
        own, period, factors = lax.optimization_barrier((own, period, factors))
        weights = lax.dynamic_slice_in_dim(sliding, size - done - 1, width, 1)
        updated = own[:, None] * weights[1:] + period[:, None] * weights[0]
        for j in range(order):
            updated += factors[:, j, None] * partial[j]
        return (updated, own), (period, growth)

    # Each place added uses up one entry of the working array, so it is cut shorter in stages.
    sliding = jnp.pad(jnp.vstack([at_least[0, 2:], exactly[1:, 1:-1]]), ((0, 0), (size, 0)))
    partial, own = first[:, None] * at_least[1:, 1:size], first
    periods, growths = [first[None]], []
    widths = np.unique(np.linspace(0, size - 1, (_STAGES if size > 50 else 1) + 1).astype(int))
    for width, left in zip(widths[:0:-1], widths[-2::-1]):
        state = partial[:, -width:], own
        (partial, own), (period, growth) = lax.scan(add_place, state, jnp.arange(width - left))
        periods.append(period)
        growths.append(growth)
    steps = jnp.append(log_spread, jnp.log(jnp.concatenate(growths)) - counts.log_none)
    log_units = service._log_mean() + jnp.cumsum(steps)
    return OneBusy(jnp.concatenate(periods), log_units, exists)


def _divide(top: Array, loop: Array) -> Array:
    """Coefficients 1.. of (1 + top)/(1 - loop)."""
    quotient = top + loop
    for j in range(len(top) - 1):
        quotient += quotient[j] * jnp.pad(loop[: -1 - j], (j + 1, 0))
    return quotient


def busy_series(one: OneBusy, capacity: Array, depth: Array, reaches: Callable[[Array], Array]) -> tuple[Array, Array]:
    """The log series of the sum of the last `depth` 1-busy periods, and its log unit.

    `reaches(i)` is the probability that the busy period starts with more than i customers.
    """
    last = capacity.astype(int) - 1
    log_unit = one.log_units[last]
    k = orders(one.coefficients.shape[1], log_unit)

    def period(below: Array) -> Array:
        row = jnp.maximum(last - below, 0)
        logs = jnp.log(one.coefficients[row]) + k * (one.log_units[row] - log_unit)[:, None]
        return jnp.pad(jnp.where(one.exists, logs, -jnp.inf), ((0, 0), (1, 0)))

    def prepend(done: Array, rest: Array) -> Array:
        below = depth - 1 - done
        weight = reaches(below)
        joined = series.product(period(below), rest.at[:, 0].set(jnp.log(weight)))
        return jnp.where(((weight > 0) & (below <= last))[:, None], joined, rest)

    nothing = jnp.full((len(last), len(k) + 1), -jnp.inf, k.dtype)
    logs = lax.fori_loop(0, depth, prepend, nothing)
    return logs.at[:, 1:].set(jnp.where(one.exists, logs[:, 1:], jnp.inf)), log_unit
