"""Moments of the busy periods of M^X/G/1/n for every capacity, in one pass of Horner's scheme.

The scheme runs on power series whose coefficients are E[·ᵏ]/k!, so nothing is subtracted. The unit
of time follows the mean, which grows geometrically with the capacity in an overloaded queue.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxq.distributions import BatchSize, Distribution
from jaxq.distributions.abstract import log_mean_of
from jaxq.engine import loops, on_cpu
from jaxq.numerics import series
from jaxq.numerics.special import orders
from jaxq.queues.single_server.arrivals import compound, wide_counts


class _Place(NamedTuple):
    """The series for one capacity, and the change of unit that comes with it."""

    period: Array
    growth: Array
    service: Array
    shrinks: Array


class OneBusy(NamedTuple):
    """Row n - 1 is the series of the 1-busy period at capacity n, in its own unit of time."""

    coefficients: Array
    log_units: Array
    exists: Array
    lumped: Array
    """The largest share of a moment of the service time that sees `width` arrivals or more."""


def one_busy_periods(
    rate: Array,
    service: Distribution,
    batch: BatchSize | None,
    size: int,
    order: int,
    width: int | None = None,
) -> OneBusy:
    """With a `width`, no service sees more arrivals than that, and the scheme is banded."""
    counts = wide_counts(service, rate, width or size, order)
    exactly = compound(batch, counts.shares.T).T
    at_least = series.tail_sums(exactly)
    k = orders(order, rate)
    logs = series.from_log_moments(service._log_relative_moments(order))[1:]
    exists = logs < jnp.inf
    # A unit above the mean keeps the high coefficients of a heavy tail in range.
    log_spread = lax.stop_gradient(jnp.where(exists, logs / k, 0).max())
    first = jnp.where(exists, jnp.exp(logs - k * log_spread), 0)
    spread = jnp.exp(log_spread)
    none = jnp.exp(counts.log_none)

    def close(front: Array, own: Array) -> _Place:
        growth = (exactly[1, 0] * own[0] + front[0]) * spread
        shrink = none / growth
        powers = jnp.stack([shrink**j for j in range(order + 1)])
        scale = powers[:-1] / growth
        period = _divide(exactly[1:, 0] * own * scale, front * scale)
        return _Place(period, growth, own * powers[1:], powers[1:])

    def advance(rows: list[Array], place: _Place, weights: list[Array]) -> list[Array]:
        # A row for each order, and factors from the step before, make plain vector loops.
        period, _, own, shrinks = place
        return [
            own[n] * weights[n + 1]
            + period[n] * weights[0]
            + shrinks[n] * rows[n]
            + sum(period[n - 1 - j] * shrinks[j] * rows[j] for j in range(n))
            for n in range(order)
        ]

    def add_place(state: tuple[list[Array], _Place], done: Array) -> tuple[tuple, tuple]:
        rows, place = state
        if width:
            rows = advance([jnp.append(row[1:], 0) for row in rows], place, banded)
        else:  # the rows stay put while their front advances, and the weights slide past them
            weights = [lax.dynamic_slice(x, (size - done - 1,), rows[0].shape) for x in sliding]
            rows = advance(rows, place, weights)
        front = jnp.stack([row[0 if width else done + 1] for row in rows])
        return (rows, close(front, place.service)), place[:2]

    banded = [jnp.append(at_least[0, 2:], 0), *exactly[1:, 1:]]
    sliding = list(jnp.pad(jnp.stack(banded)[:, :-1], ((0, 0), (size, 0))))
    rows = list(first[:, None] * at_least[1:, 1 : width + 1 if width else size])
    place = close(first * at_least[1:, 1], first)
    periods = [first[None]]
    growths = []
    # Without a band each place uses up one entry of the rows, so they are cut shorter in stages.
    stages = 1
    if size > 64 and order <= 4 and not width:
        # Two compile sooner than four, but take more launches on an accelerator.
        stages = 2 if size <= 160 and on_cpu() else 4
    unroll = 7 if order == 1 and not on_cpu() else 1  # the mean's few scalars then share launches
    lengths = [(size - 1) * stage // stages for stage in range(stages, -1, -1)]
    for length, left in itertools.pairwise(lengths):
        state = [row[-length:] for row in rows], place
        places = jnp.arange(length - left)
        (rows, place), (period, growth) = lax.scan(add_place, state, places, unroll=unroll)
        periods.append(period)
        growths.append(growth)
    steps = jnp.append(log_spread, jnp.log(jnp.concatenate(growths)) - counts.log_none)
    log_units = log_mean_of(service) + jnp.cumsum(steps)
    return OneBusy(jnp.concatenate(periods), log_units, exists, at_least[:, -1].max())


def _divide(top: Array, loop: Array) -> Array:
    """Coefficients 1.. of (1 + top)/(1 - loop)."""
    quotient = top + loop
    for j in range(len(top) - 1):
        quotient += quotient[j] * jnp.pad(loop[: -1 - j], (j + 1, 0))
    return quotient


def busy_series(
    one: OneBusy, capacity: Array, depth: Array, reaches: Callable[[Array], Array]
) -> tuple[Array, Array]:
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
    logs = loops.repeat(depth, prepend, nothing, len(one.log_units))
    return logs.at[:, 1:].set(jnp.where(one.exists, logs[:, 1:], jnp.inf)), log_unit
