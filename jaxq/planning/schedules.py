"""The servers for each slot of a period, when arrivals vary."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxq.core import Numeric, own_rules, ranges
from jaxq.core.results import Result
from jaxq.engine import elementwise, over_batch
from jaxq.planning.demand import FittedQueue, demand
from jaxq.planning.reserves import fewest_servers
from jaxq.queues.varying.peaks import slot_peaks
from jaxq.queues.varying.queue import MtGInf


class Schedule(Result):
    """The slots run along a new last axis."""

    servers: Array
    """The fewest whole servers that meet the target all through each slot, as floats."""
    fractional_servers: Array
    """Where the smooth overflow probability meets it; differentiable."""
    starts: Array
    """When each slot starts."""
    peak_load: Array


def _peaks(queue: MtGInf, slots: int) -> tuple[Array, Array]:
    starts = queue.arrivals.period * np.arange(slots) / slots
    return starts, slot_peaks(queue.arrivals, queue.service, slots)


@own_rules()
def schedule(
    queue: MtGInf | FittedQueue, *, overflow: Numeric = 0.01, slots: int = 24, rate_cv: Numeric = 0
) -> Schedule:
    """The servers that keep P(N(t) > servers) at most `overflow`, in equal slots of the period.

    Args:
        queue: an `MtGInf`, or a `Fit` with a period.
        overflow: the greatest probability that more customers are present than servers.
        slots: how many the period has.
        rate_cv: the cv of a random lognormal level of the arrival rate, or of a forecast's error. A
            `Fit` brings its own, and the uncertainty of its load.

    Returns:
        `servers`, the differentiable `fractional_servers`, `starts` and `peak_load`, with the slots
        on a new last axis.

    Examples:
        >>> day = jq.StepRate(rates=[1.0, 4.0], period=24.0)
        >>> queue = jq.MtGInf(arrivals=day, service=jq.Exponential(mean=1.0))
        >>> print(jq.planning.schedule(queue, slots=4).servers)
        [9. 4. 9. 9.]
    """
    queue, level = demand("schedule", queue, rate_cv)
    if not isinstance(queue, MtGInf):
        raise ValueError(
            f"schedule: queue must be an MtGInf, got {queue!r:.80}; "
            f"for steady arrivals, see reserve"
        )
    target = ranges.argument("schedule", "overflow", overflow, ranges.OPEN_UNIT)
    slots = ranges.count("schedule", "slots", slots, 1, 10_000)
    starts, peaks = over_batch(_peaks, queue, slots, wide=True)
    terms = {name: x[..., None] for name, x in ({"overflow": target} | level).items()}
    servers = elementwise(fewest_servers, queue=peaks, **terms)
    return Schedule(*jnp.broadcast_arrays(*servers, starts, peaks))
