"""The Mt/G/∞ queue: unlimited servers, and Poisson arrivals at a periodic rate."""

import jax.numpy as jnp
from jax import Array

from jaxq.core import Numeric
from jaxq.engine import over_batch
from jaxq.queues.computed import Computed
from jaxq.queues.overflow.period import overflow_period
from jaxq.queues.varying.busy import VaryingBusyPeriod
from jaxq.queues.varying.offered import PeriodicQueue


class MtGInf(PeriodicQueue):
    """Poisson `arrivals` at a periodic rate, as there have always been, and a server for each.

    This is Mt/G/∞. The number present at t is Poisson, with the mean ∫ rate(t - u)·P(S > u) du.

    Source: Eick, Massey and Whitt, "The physics of the Mt/G/∞ queue".

    Args:
        arrivals: a `Rate`.
        service: the distribution of the service time.

    Examples:
        >>> day = jq.StepRate(rates=[0, 4.0], period=24.0)
        >>> queue = jq.MtGInf(arrivals=day, service=jq.Exponential(mean=1.0))
        >>> print(f"{queue.offered_load(13.0):.4f}")
        2.5285
    """

    @property
    def load(self) -> Array:
        """The mean number present, averaged over the time of a period."""
        return over_batch(type(self)._load, self)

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
