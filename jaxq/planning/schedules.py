"""The servers for each slot of a period, when arrivals vary."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxq.core import Numeric, own_rules, ranges
from jaxq.core.results import Result, attached
from jaxq.engine import elementwise, over_batch
from jaxq.io.clock import Clock, units_in_a_day
from jaxq.planning import profiles
from jaxq.planning.demand import FittedQueue, demand
from jaxq.planning.measures import overflow_probability
from jaxq.planning.reserves import fewest_servers
from jaxq.queues.load_only import with_known_load
from jaxq.queues.varying.peaks import slot_peaks
from jaxq.queues.varying.queue import MtGInf

USUAL_SLOTS = 24
"""The default number of slots: the hours of a day.

A weekly period has the same default, because users' programs rely on it.
"""
_TIMES_IN_A_SLOT = 8
"""A slot's share of overflow is averaged over this many times.

For an hourly slot, that is two in each quarter-hour cell of a forecast.
"""


class Schedule(Result):
    """The result of `schedule`. The slots run along the last axis of each array.

    Examples:
        >>> day = jq.StepRate(rates=[1.0, 4.0], period=24.0)
        >>> queue = jq.MtGInf(arrivals=day, service=jq.Exponential(mean=1.0))
        >>> plan = jq.planning.schedule(queue, slots=4)
        >>> print(plan.starts, plan.servers)
        [ 0.  6. 12. 18.] [9. 4. 9. 9.]
    """

    servers: Array
    """The fewest whole servers that meet the target all through each slot, as floats."""
    fractional_servers: Array
    """The servers at which the smooth overflow probability equals the target; differentiable."""
    starts: Array
    """When each slot starts."""
    peak_load: Array
    """The highest offered load in each slot."""
    clock: Clock | None = attached()
    """The clock of the fit that was planned for, which a backtest uses to place datetimes."""


def starts_and_peaks(queue: MtGInf, slots: int) -> tuple[Array, Array]:
    """The start of each slot, and the highest offered load in it."""
    starts = queue.arrivals.period * np.arange(slots) / slots
    return starts, slot_peaks(queue.arrivals, queue.service, slots)


@own_rules()
def schedule(
    queue: MtGInf | FittedQueue,
    *,
    overflow: Numeric = 0.01,
    slots: int | None = None,
    rate_cv: Numeric = 0,
) -> Schedule:
    """The servers that keep P(N(t) > servers) at most `overflow`, in equal slots of the period.

    Args:
        queue: an `MtGInf`, a `Fit` with a period, or a forecast.
        overflow: the greatest probability that more customers are present than servers.
        slots: how many the period has. By default a forecast has one for each hour, and anything
            else 24.
        rate_cv: the cv of a random lognormal level of the arrival rate, or of a forecast's error.
            It adds to a `Fit`'s own, and to the uncertainty of its load.

    Returns:
        `servers`, the differentiable `fractional_servers`, `starts` and `peak_load`, with the slots
        on a new last axis.

    Examples:
        >>> day = jq.StepRate(rates=[1.0, 4.0], period=24.0)
        >>> queue = jq.MtGInf(arrivals=day, service=jq.Exponential(mean=1.0))
        >>> print(jq.planning.schedule(queue, slots=4).servers)
        [9. 4. 9. 9.]
    """
    target = ranges.argument("schedule", "overflow", overflow, ranges.OPEN_UNIT)
    count = None if slots is None else ranges.count("schedule", "slots", slots, 1, 10_000)
    source: Any = queue
    clock = source.clock if isinstance(source, FittedQueue) else None
    if profiles.has_profile(source):
        profile = profiles.profile_of("schedule", source, rate_cv)
        count = count or round(24 * profile.period / units_in_a_day(source.clock.unit))
        starts = profile.period * jnp.arange(count) / count
        whole, fractional, peaks = profiles.servers_in_slots(profile, target, count)
    else:
        queue, level = demand("schedule", source, rate_cv)
        if not isinstance(queue, MtGInf):
            raise ValueError(
                f"schedule: queue must be an MtGInf, got {queue!r:.80}; "
                f"for steady arrivals, see reserve"
            )
        starts, peaks = over_batch(starts_and_peaks, queue, count or USUAL_SLOTS, wide=True)
        terms = {name: x[..., None] for name, x in ({"overflow": target} | level).items()}
        whole, fractional = elementwise(fewest_servers, queue=peaks, **terms)
    whole, fractional, starts, peaks = jnp.broadcast_arrays(whole, fractional, starts, peaks)
    return Schedule(whole, fractional, starts, peaks, clock=clock)


def period_of(source: Any) -> float:
    """The length of the period that a schedule covers, for one queue, fit or forecast."""
    if profiles.has_profile(source):
        return source.profile.period
    queue = source.queue if isinstance(source, FittedQueue) else source
    return float(with_known_load(queue).arrivals.period)


def overflow_by_slot(source: Any, servers: Numeric, rate_cv: Numeric = 0) -> np.ndarray:
    """The predicted share of each slot's time with more jobs present than its servers."""
    slots = len(servers)
    within = (np.arange(_TIMES_IN_A_SLOT)[:, None] + 0.5) / _TIMES_IN_A_SLOT
    t = (np.arange(slots) + within) * period_of(source) / slots
    return np.asarray(overflow_probability(source, servers, t=t, rate_cv=rate_cv)).mean(0)
