"""Moments of the busy periods of M^X/G/1/n for every capacity, in one pass of Horner's scheme.

Let φₙ be the transform of the 1-busy period at capacity n: the time to empty from one customer who
is just starting service. Let aₗ = E[exp(-sS); l customers arrive during S]. Then

    R₁[l] = Σ_{m>=l} aₘ,   φ₁ = R₁[0],
    φₙ = a₀/(1 - Rₙ₋₁[1]),   Rₙ[l] = aₗ + φₙ·Rₙ₋₁[l + 1].

The scheme runs on power series in -s, whose coefficients are E[·ᵏ]/k!. They are all positive, and
the constant term of 1 - Rₙ₋₁[1] is that of a₀, so nothing is subtracted. The unit of time follows
the mean, which grows geometrically with the capacity in an overloaded queue.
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
    """The coefficients of φₙ from order 1 on, in the new unit of time."""
    growth: Array
    """The new unit over the old one, times the probability of no arrival in a service."""
    service: Array
    """The coefficients of the service time's transform, in the new unit."""
    shrinks: Array
    """The factor that converts a coefficient of each order from the old unit to the new."""


class OneBusy(NamedTuple):
    """The 1-busy period at every capacity, as power series."""

    coefficients: Array
    """Row n - 1 holds E Bᵏ/k! at capacity n for k = 1..order, in that row's unit of time."""
    log_units: Array
    """The log of each row's unit of time."""
    exists: Array
    """Whether the moment of each order is finite."""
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
    """The moments up to `order` of the 1-busy period, at each capacity from 1 to `size`.

    With a `width`, a service that sees more arrivals counts as seeing that many. Each step then
    updates only a band of `width` entries, and `lumped` says how much was cut off. Without one,
    `lumped` means nothing. `size` is at least 2.
    """
    counts = wide_counts(service, rate, width or size, order)
    # Row k of `exactly`, for k from 0, holds the share of E Sᵏ that comes from services which see
    # each number of arrivals. The series `first`, `own` and `front` start at order 1.
    exactly = compound(batch, counts.shares.T).T
    at_least = series.tail_sums(exactly)
    k = orders(order, rate)
    logs = series.from_log_moments(service._log_relative_moments(order))[1:]
    exists = logs < jnp.inf
    # A unit above the mean keeps the high coefficients of a heavy tail in range.
    log_spread = lax.stop_gradient(jnp.where(exists, logs / k, 0).max())
    first = jnp.where(exists, jnp.exp(logs - k * log_spread), 0)
    spread = jnp.exp(log_spread)
    no_arrival = jnp.exp(counts.log_none)

    def next_period(front: Array, own: Array) -> _Place:
        """φₙ = a₀/(1 - Rₙ₋₁[1]), from the series `front` of Rₙ₋₁[1] and `own` of the service."""
        growth = (exactly[1, 0] * own[0] + front[0]) * spread
        shrink = no_arrival / growth
        powers = jnp.stack([shrink**j for j in range(order + 1)])
        scale = powers[:-1] / growth
        period = _divide(exactly[1:, 0] * own * scale, front * scale)
        return _Place(period, growth, own * powers[1:], powers[1:])

    def next_rows(rows: list[Array], place: _Place, weights: list[Array]) -> list[Array]:
        """Rₙ[l] = aₗ + φₙ·Rₙ₋₁[l + 1], from rows that are already shifted by one entry."""
        # Each order has its own array, and the factors come from the previous step, so that XLA
        # compiles this to plain vector loops.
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
            rows = next_rows([jnp.append(row[1:], 0) for row in rows], place, banded)
        else:  # the rows stay put while their front advances, and the weights slide past them
            weights = [lax.dynamic_slice(x, (size - done - 1,), rows[0].shape) for x in sliding]
            rows = next_rows(rows, place, weights)
        front = jnp.stack([row[0 if width else done + 1] for row in rows])
        return (rows, next_period(front, place.service)), place[:2]

    # The weights by order. The first row is the constant term of R, already shifted by one entry.
    # Without a `width`, `sliding` is cut from these same rows.
    banded = [jnp.append(at_least[0, 2:], 0), *exactly[1:, 1:]]
    sliding = list(jnp.pad(jnp.stack(banded)[:, :-1], ((0, 0), (size, 0))))
    rows = list(first[:, None] * at_least[1:, 1 : width + 1 if width else size])
    place = next_period(first * at_least[1:, 1], first)
    periods = [first[None]]
    growths = []
    # Without a band, each capacity uses up one entry of the rows. A scan needs fixed shapes, so the
    # scheme runs as a few scans, each on shorter rows. Every scan adds compile time, which pays
    # only for long rows and few orders.
    stages = 1
    if size > 64 and order <= 4 and not width:
        # Two scans compile sooner than four, but take more kernel launches on an accelerator.
        stages = 2 if size <= 160 and on_cpu() else 4
    # For the mean alone a step is a few scalars, so unrolled steps can share a kernel launch.
    unroll = 7 if order == 1 and not on_cpu() else 1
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
    """The series of (1 + top)/(1 - loop). Each series lists its coefficients from order 1."""
    quotient = top + loop
    for j in range(len(top) - 1):
        quotient += quotient[j] * jnp.pad(loop[: -1 - j], (j + 1, 0))
    return quotient


def busy_series(
    one: OneBusy, capacity: Array, depth: Array, reaches: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """The logs of the busy period's series, a row for each capacity, and the log of its unit.

    The time to empty from i customers is the sum of the 1-busy periods at the i highest capacities.
    `reaches(i)` is the probability of starting with more than i customers, and `depth` is the
    largest possible start. The mixture over the starts is built by Horner's scheme, from the
    largest down.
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
