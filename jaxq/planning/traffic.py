"""The loads that the customers of each slot meet, for a plan that is about their waits.

With a varying rate, the load at a time is the mean number present if there were a server for
everyone. Applying a steady queue's formulas to it is the modified offered load approximation: see
Green, Kolesar and Whitt, "Coping with time-varying demand when setting staffing requirements for a
service system".
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxq.core import Numeric, ranges
from jaxq.distributions import Distribution, Exponential
from jaxq.engine import over_batch
from jaxq.io.clock import Clock, day_length, units_in_a_day
from jaxq.planning import profiles
from jaxq.planning.demand import FittedQueue, demand, require_service
from jaxq.planning.schedules import USUAL_SLOTS, starts_and_peaks
from jaxq.queues.infinite import InfiniteServer, as_queue
from jaxq.queues.many_servers.queue import MGC
from jaxq.queues.overflow.mixed_poisson import sigma_of
from jaxq.queues.varying.queue import MtGInf

_OWNER = "staff"
"""The function that error messages name."""
_TIMES_IN_A_PERIOD = 672
"""The fewest times at which a period is sampled. That is each quarter of an hour of a week."""
_TIMES_IN_A_SLOT = 4
"""The fewest times at which a slot is sampled."""


class Traffic(NamedTuple):
    """The demand at some times of each slot. A steady queue has one slot, with one time.

    `loads`, `rates` and `sigma` have the axes (time, slot, *batch). The batch comes last, so that
    they broadcast against the distributions.
    """

    loads: Array
    rates: Array
    sigma: Array | None
    """The standard deviation of the log of the rate's random level, if it has one."""
    service: Distribution
    patience: Distribution | None
    starts: Array | None = None
    """When each slot starts, with the axes (slot, *batch); None for a steady queue."""
    peaks: Array | None = None
    """The highest load in each slot, likewise."""


def clock_of(source: Any) -> Clock | None:
    return source.clock if isinstance(source, FittedQueue) else None


def _hourly(period: Numeric, clock: Clock | None) -> int:
    """The hours in the period, or `USUAL_SLOTS` if it is not known to last a whole number."""
    if ranges.is_traced(period) or len(periods := np.unique(period)) != 1:
        return USUAL_SLOTS
    day = units_in_a_day(clock.unit) if clock else day_length(float(periods[0]))
    hours = 24 * periods[0] / day if day else USUAL_SLOTS
    return round(hours) if np.isclose(hours, round(hours)) else USUAL_SLOTS


def _phases(slots: int, batch: tuple[int, ...]) -> np.ndarray:
    """The times at which the slots are sampled, as shares of the period."""
    times = max(_TIMES_IN_A_SLOT, -(-_TIMES_IN_A_PERIOD // slots))
    phases = (np.arange(slots) + (np.arange(times)[:, None] + 0.5) / times) / slots
    return phases.reshape(times, slots, *(1,) * len(batch))


@functools.partial(jax.jit, static_argnums=0)
def _laid_out(shape: tuple[int, ...], by_time: tuple, by_slot: list[Array]) -> tuple:
    """The arrays of `Traffic`. Those `by_slot` come with the slots on their last axis."""
    loads, rates, cv = jax.tree.map(lambda x: jnp.broadcast_to(x, shape).astype(float), by_time)
    by_slot = [jnp.moveaxis(jnp.broadcast_to(x, (*shape[2:], shape[1])), -1, 0) for x in by_slot]
    return loads, rates, None if cv is None else sigma_of(cv), by_slot


def _checked_patience(queue: Any, patience: Any) -> Distribution | None:
    """The given patience, or else that of an `MGC`."""
    if patience is None:
        return queue.patience if isinstance(queue, MGC) else None
    if not isinstance(patience, Distribution):
        raise ValueError(
            f"staff: patience must be a distribution, such as jq.Exponential(mean=120), got "
            f"{patience!r:.60}"
        )
    if not isinstance(queue.service, Exponential):
        raise ValueError(
            f"staff: patience needs an Exponential service time, got "
            f"{type(queue.service).__name__}, for which no method is known"
        )
    return patience


def _checked_queue(queue: Any, slots: int | None) -> Any:
    """The queue as an `MtGInf`, an `MGInf` with single arrivals, or an `MGC` with no capacity."""
    if isinstance(queue, MtGInf):
        return queue
    if not isinstance(queue, MGC | InfiniteServer):
        raise ValueError(
            f"staff: queue must be an MGC, an MGInf, a Network, an MtGInf, a fit or a forecast, "
            f"got {queue!r:.80}"
        )
    if slots is not None:
        raise ValueError(
            "staff: slots are for a varying rate or a forecast, but the rate is steady"
        )
    if not isinstance(queue, MGC):
        return as_queue(_OWNER, queue)
    if queue.capacity is not None:
        raise ValueError(
            "staff: the queue must have no capacity, as that counts the servers too; compare the "
            "service_level of an MGC with an array of servers"
        )
    return queue


def traffic_of(
    source: Any, slots: int | None, rate_cv: Numeric, patience: Any, **others: Array
) -> Traffic:
    """The traffic of a queue, a fit or a forecast. Its batch includes the shapes of `others`."""
    require_service(_OWNER, source)
    slots = None if slots is None else ranges.count(_OWNER, "slots", slots, 1, 10_000)
    profile = None
    if profiles.has_profile(source):
        profile = profiles.profile_of(_OWNER, source, rate_cv)
        queue = source.queue
        cv_shape = profile.rate_cv.shape[:-1]
    else:
        queue, level = demand(_OWNER, source, rate_cv)
        queue = _checked_queue(queue, slots)
        cv = level.get("rate_cv")
        cv_shape = () if cv is None else cv.shape
    patience = _checked_patience(queue, patience)
    shapes = {"queue": queue.batch_shape, "rate_cv": cv_shape}
    shapes |= {"patience": () if patience is None else patience.batch_shape}
    batch = ranges.common_shape(_OWNER, shapes | {x: y.shape for x, y in others.items()})

    if profile is not None:
        slots = slots or _hourly(profile.period, source.clock)
        t = profile.period * jnp.asarray(_phases(slots, batch))
        loads, rates, cv = profiles.values_at(profile, t)
        starts = profile.period * jnp.arange(slots) / slots
        peaks = profiles.highest_in_slots(profiles.peaks_in_cells(profile), slots)
        by_slot = [starts, peaks]
    elif isinstance(queue, MtGInf):
        slots = slots or _hourly(queue.arrivals.period, clock_of(source))
        t = queue.arrivals.period * _phases(slots, batch)
        loads = queue.offered_load(t)
        rates = queue.arrivals.rate(t)
        by_slot = over_batch(starts_and_peaks, queue, slots, wide=True)
    else:
        loads = queue.load
        rates = queue.arrival_rate
        by_slot = []
    shape = (*t.shape[:2], *batch) if by_slot else (1, 1, *batch)
    loads, rates, sigma, by_slot = _laid_out(shape, (loads, rates, cv), list(by_slot))
    return Traffic(loads, rates, sigma, queue.service, patience, *by_slot)
