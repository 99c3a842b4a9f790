"""The M/G/∞ queue."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxq.core import Model, Numeric, parameter, part, ranges
from jaxq.derived.computed import Computed
from jaxq.distributions import BatchSize, Distribution, Exponential, Riccati
from jaxq.distributions.integrals import running_integral
from jaxq.distributions.line import on_whole_line
from jaxq.distributions.longest import Longest
from jaxq.engine import call_hook, over_batch
from jaxq.queues.infinite.busy import BusyCycle, BusyPeriod, RiccatiBusyPeriod
from jaxq.queues.overflow.period import overflow_period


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
        return over_batch(call_hook, self._as_queue(), "_load")

    def busy_period(self) -> Computed:
        """The time from an arrival at the empty system until it is next empty."""
        queue = self._as_queue()._of_stays()
        rate, law = queue.arrival_rate, queue.service
        if isinstance(law, Riccati) and law.knots is None and not ranges.is_traced(queue):
            same_rate = np.all(np.asarray(rate) == np.asarray(law.arrival_rate))
            if same_rate and law.batch_shape == queue.batch_shape:
                return RiccatiBusyPeriod._unchecked(service=law)
        return BusyPeriod._unchecked(arrival_rate=rate, service=law)

    def overflow_period(self, servers: Numeric) -> Computed:
        """A stretch with more than `servers` present.

        Its mean is exact for every service law, and the rest of it for exponential service.
        """
        return overflow_period(self._as_queue(), servers)

    def idle_period(self) -> Distribution:
        """The time from the end of one busy period to the start of the next."""
        mean = over_batch(call_hook, self._as_queue(), "_mean_gap")
        return Exponential._unchecked(mean=mean)

    def busy_cycle(self) -> Computed:
        """The time from the start of one busy period to the start of the next."""
        queue = self._as_queue()._of_stays()
        return BusyCycle._unchecked(arrival_rate=queue.arrival_rate, service=queue.service)

    def empty_probability(self, t: Numeric) -> Array:
        """P(empty at t), for a system that starts empty."""
        return self._in_time("_empty_probability", t=t)

    def mean_occupancy(self, t: Numeric, initial: Numeric = 0) -> Array:
        """The mean number present at t, when `initial` customers start their stay at 0."""
        initial = ranges.argument(type(self).__name__, "initial", initial, ranges.NONNEGATIVE)
        return self._in_time("_mean_occupancy", t=t, initial=initial)

    def renewal_function(self, t: Numeric) -> Array:
        """The mean number of busy periods that start in [0, t], with the one at 0; 0 for t < 0."""
        return self._in_time("_renewal_function", t=t)

    def renewal_density(self, t: Numeric) -> Array:
        """The derivative of `renewal_function`."""
        return self._in_time("_renewal_density", t=t)

    def renewal_asymptote(self, t: Numeric) -> Array:
        """The line that `renewal_function` tends to; inf if the service variance is infinite."""
        return self._in_time("_renewal_asymptote", t=t)

    def _in_time(self, hook: str, **points: Numeric) -> Array:
        queue = self._as_queue()
        costly = isinstance(queue.service, Computed)
        queue = queue if hook == "_mean_occupancy" else queue._of_stays()
        return over_batch(_call, queue, hook, wide=costly, **points)


def _call(queue: "MGInf", t: Array, *rest: Any) -> Array:
    *more, hook = rest
    return jnp.where(jnp.isnan(t), jnp.nan, getattr(queue, hook)(t, *more))


def _within_line(t: Array) -> Array:
    return jnp.where((t >= 0) & (t < jnp.inf), t, 0)


class MGInf(InfiniteServer):
    """Poisson arrivals, independent service times, and a server for every customer.

    With a `batch`, `arrival_rate` is that of the batches, whose customers are served independently.
    """

    arrival_rate: Numeric = parameter()
    service: Any = part(Distribution)
    batch: Any = part(BatchSize, default=None)

    def _as_queue(self) -> "MGInf":
        return self

    def _of_stays(self) -> "MGInf":
        """The queue of whole batches, which is empty when this one is."""
        if self.batch is None:
            return self
        stay = Longest._unchecked(base=self.service, batch=self.batch, known_mean=None)
        return self._with(service=stay, batch=None)

    def _customer_rate(self) -> Array:
        return self.arrival_rate * (1 if self.batch is None else self.batch._mean())

    def _load(self) -> Array:
        return self._customer_rate() * self.service._mean()

    def _mean_gap(self) -> Array:
        return 1 / self.arrival_rate

    def _service_at(self, name: str, t: Array) -> Array:
        values = on_whole_line(self.service, jnp.where(t < 0, 0, t).ravel(), (name,))
        return values[name].reshape(t.shape)

    def _empty_probability(self, t: Array) -> Array:
        stop_loss = self._service_at("stop_loss", t)
        return jnp.exp(self.arrival_rate * stop_loss - self._load())

    def _mean_occupancy(self, t: Array, initial: Array) -> Array:
        law, finite = self.service._prepared(), _within_line(t)
        arrived = self._customer_rate() * running_integral(law, law._sf, finite)
        staying = initial * jnp.where(t < 0, 1, on_whole_line(law, t, ("sf",))["sf"])
        return jnp.where(t == jnp.inf, self._load(), arrived + staying)

    def _renewal_function(self, t: Array) -> Array:
        queue, finite = self._with(service=self.service._prepared()), _within_line(t)
        area = running_integral(queue.service, queue._empty_probability, finite)
        count = queue._empty_probability(finite) + self.arrival_rate * area
        return jnp.where(t < 0, 0, jnp.where(t == jnp.inf, jnp.inf, count))

    def _renewal_density(self, t: Array) -> Array:
        gone = self._service_at("cdf", t)
        return jnp.where(t < 0, 0, self.arrival_rate * gone * self._empty_probability(t))

    def _renewal_asymptote(self, t: Array) -> Array:
        cycle = BusyCycle._unchecked(arrival_rate=self.arrival_rate, service=self.service)
        return t / cycle._mean() + jnp.exp(cycle._log_relative_moments(2)[1]) / 2


def as_queue(owner: str, queue: Any, batches: bool = False) -> MGInf:
    if not isinstance(queue, InfiniteServer):
        raise ValueError(f"{owner}: queue must be an MGInf or a Network, got {queue!r:.80}")
    if not batches and queue._as_queue().batch is not None:
        raise ValueError(f"{owner}: this holds for single arrivals only, and the queue has a batch")
    return queue._as_queue()
