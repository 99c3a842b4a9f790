"""The M/G/∞ queue."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxq.core import Model, Numeric, ranges, replaced, unchecked
from jaxq.distributions import Distribution, Exponential
from jaxq.distributions.longest import Longest
from jaxq.engine import over_batch
from jaxq.queues.computed import Computed
from jaxq.queues.infinite import transient
from jaxq.queues.infinite.busy import BusyCycle, BusyPeriod
from jaxq.queues.overflow.period import overflow_period
from jaxq.queues.steady import SteadyQueue, load_of


class InfiniteServer(Model):
    """A system in which no customer waits, so that it acts as one M/G/∞ queue.

    Time 0 is the moment at which it starts, and the functions of time give their value at 0 for
    any earlier time.
    """

    def _as_queue(self) -> "MGInf":
        raise NotImplementedError

    @property
    def load(self) -> Array:
        """The arrival rate times the mean stay, which is the mean number present."""
        return over_batch(load_of, self._as_queue())

    def busy_period(self) -> Computed:
        """The time from an arrival at the empty system until it is next empty."""
        queue = of_stays(self._as_queue())
        return unchecked(BusyPeriod, arrival_rate=queue.arrival_rate, service=queue.service)

    def overflow_period(self, servers: Numeric) -> Computed:
        """A stretch with more than `servers` present.

        Its mean is exact for every service distribution, and the rest of it for exponential
        service.
        """
        return overflow_period(self._as_queue(), servers)

    def idle_period(self) -> Distribution:
        """The time from the end of one busy period to the start of the next."""
        mean = over_batch(_mean_gap, self._as_queue())
        return unchecked(Exponential, mean=mean)

    def busy_cycle(self) -> Computed:
        """The time from the start of one busy period to the start of the next."""
        queue = of_stays(self._as_queue())
        return unchecked(BusyCycle, arrival_rate=queue.arrival_rate, service=queue.service)

    def empty_probability(self, t: Numeric) -> Array:
        """P(empty at t), for a system that starts empty."""
        return self._in_time(transient.empty_probability, t=t)

    def mean_occupancy(self, t: Numeric, initial: Numeric = 0) -> Array:
        """The mean number present at t, when `initial` customers start their stay at 0."""
        initial = ranges.argument(type(self).__name__, "initial", initial, ranges.NONNEGATIVE)
        return self._in_time(transient.mean_occupancy, t=t, initial=initial)

    def renewal_function(self, t: Numeric) -> Array:
        """The mean number of busy periods that start in [0, t], with the one at 0; 0 for t < 0."""
        return self._in_time(transient.renewal_function, t=t)

    def renewal_density(self, t: Numeric) -> Array:
        """The derivative of `renewal_function`."""
        return self._in_time(transient.renewal_density, t=t)

    def renewal_asymptote(self, t: Numeric) -> Array:
        """The line that `renewal_function` tends to; inf if the service variance is infinite."""
        return self._in_time(transient.renewal_asymptote, t=t)

    def _in_time(self, function: Callable, **points: Numeric) -> Array:
        queue = self._as_queue()
        costly = isinstance(queue.service, Computed)
        queue = queue if function is transient.mean_occupancy else of_stays(queue)
        return over_batch(_call, queue, function, wide=costly, **points)


def _call(queue: SteadyQueue, t: Array, *rest: Any) -> Array:
    *more, function = rest
    return jnp.where(jnp.isnan(t), jnp.nan, function(queue, t, *more))


def of_stays(queue: "MGInf") -> "MGInf":
    """The queue in which each batch counts as one customer, who stays until its last member leaves.

    It is empty exactly when this queue is, so the two have the same busy periods.
    """
    if queue.batch is None:
        return queue
    stay = unchecked(Longest, base=queue.service, batch=queue.batch, known_mean=None)
    return replaced(queue, service=stay, batch=None)


def _mean_gap(queue: SteadyQueue) -> Array:
    return 1 / queue.arrival_rate


class MGInf(SteadyQueue, InfiniteServer):
    """Poisson arrivals, independent service times, and a server for every customer.

    With a `batch`, `arrival_rate` is that of the batches, whose customers are served independently.

    This is M/G/∞. The number present is Poisson with the mean `load`, and the mean busy period is
    (exp(load) - 1)/arrival_rate.

    Source: Takács, "Introduction to the theory of queues"; Ferreira, "Laplace transform
    effectiveness in the M|G|∞ queue busy period probabilistic study".

    Args:
        arrival_rate: arrivals per unit of time.
        service: the distribution of the service time.
        batch: the distribution of the batch size; by default customers come alone.

    Examples:
        >>> queue = jq.MGInf(arrival_rate=1.0, service=jq.Exponential(mean=1.0))
        >>> print(f"{queue.busy_period().mean:.4f}")
        1.7183
    """

    def _as_queue(self) -> "MGInf":
        return self


def as_queue(owner: str, queue: object, batches: bool = False) -> MGInf:
    """Check an argument of the function `owner`, and return it as one M/G/∞ queue."""
    if not isinstance(queue, InfiniteServer):
        raise ValueError(f"{owner}: queue must be an MGInf or a Network, got {queue!r:.80}")
    if not batches and queue._as_queue().batch is not None:
        raise ValueError(f"{owner}: this holds for single arrivals only, and the queue has a batch")
    return queue._as_queue()
