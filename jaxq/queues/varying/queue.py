"""The Mt/G/∞ queue."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxq.core import Model, Numeric, part
from jaxq.derived.computed import Computed
from jaxq.distributions import Distribution
from jaxq.engine import call_hook, over_batch
from jaxq.queues.overflow.period import overflow_period
from jaxq.queues.varying import offered
from jaxq.queues.varying.busy import VaryingBusyPeriod
from jaxq.queues.varying.rates import Rate


class MtGInf(Model):
    """Poisson `arrivals` at a periodic rate, as there have always been, and a server for each."""

    arrivals: Any = part(Rate)
    service: Any = part(Distribution)

    @property
    def load(self) -> Array:
        """The mean number present, averaged over the period."""
        return over_batch(call_hook, self, "_load")

    def offered_load(self, t: Numeric) -> Array:
        """The mean number present at t. That number is Poisson."""
        return over_batch(_offered_load, self, wide=True, fewest_points=4, t=t)

    def empty_probability(self, t: Numeric) -> Array:
        """P(empty at t)."""
        return jnp.exp(-self.offered_load(t))

    def busy_period(self, start: Numeric = None) -> Computed:
        """The length of a busy period that starts at `start`, or of one picked at random."""
        return VaryingBusyPeriod(arrivals=self.arrivals, service=self.service, start=start)

    def overflow_period(self, servers: Numeric) -> Computed:
        """A stretch with more than `servers` present, picked at random. Only its mean is known."""
        return overflow_period(self, servers)

    def _load(self) -> Array:
        return self.arrivals._mean() * self.service._mean()

    def _phases(self) -> offered.Phases:
        return offered.phases(self.arrivals, self.service)


def _offered_load(queue: MtGInf, t: Array) -> Array:
    return offered.offered_load(queue.arrivals, queue.service)(t)
