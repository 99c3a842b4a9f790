"""What is fitted: the settings of a fit, and one data set with its initial values."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxq.core import Numeric, replaced, unchecked
from jaxq.distributions import Distribution
from jaxq.distributions.rates import Rate
from jaxq.fitting.arrivals import Arrivals
from jaxq.fitting.coordinates import Coordinates
from jaxq.fitting.periodic import Periodicity
from jaxq.queues.computed import Computed
from jaxq.queues.finite import MXG1N
from jaxq.queues.infinite import MGInf
from jaxq.queues.varying.queue import MtGInf

Queue = MGInf | MtGInf | MXG1N


class Settings(NamedTuple):
    """Everything about a fit but its data."""

    family: Any
    fixed: Mapping[str, Any]
    resolution: float
    optimizer: Any
    cycle: Periodicity | None = None
    method: str = "likelihood"
    server: MGInf | MXG1N | None = None
    """A queue that stands in for the fitted one, unless that is plain M/G/∞."""
    of_jobs: bool = False
    """Whether the lengths are those of the jobs themselves."""
    overdispersed: bool = False

    @property
    def fixed_values(self) -> dict[str, np.ndarray | None]:
        """`fixed`, in a form that can be saved."""
        return {name: None if x is None else np.asarray(x, float) for name, x in self.fixed.items()}

    @property
    def is_placed(self) -> bool:
        """Whether the distribution of a length depends on when it starts."""
        return (self.cycle is not None or self.overdispersed) and not self.of_jobs


class Problem(NamedTuple):
    """One data set at the origin of its coordinates. It is a pytree."""

    service: Distribution
    arrivals: Arrivals
    unit: Numeric
    """About the mean service time."""
    spread: Numeric
    """The relative change in `mean` for a step of 1."""
    server: MGInf | MXG1N | None

    def service_at(self, coordinates: Coordinates, u: Array) -> Distribution:
        return coordinates.decode(u, self.service, self.unit, self.spread)

    def queue_at(self, coordinates: Coordinates, u: Array) -> Queue:
        rate = self.arrivals.decode(u[coordinates.of_service :])
        return queue_of(self.service_at(coordinates, u), rate, self.server)


def queue_of(service: Distribution, rate: Any, server: MGInf | MXG1N | None) -> Queue:
    if isinstance(rate, Rate):
        return unchecked(MtGInf, arrivals=rate, service=service)
    if server is None:
        return unchecked(MGInf, arrival_rate=rate, service=service, batch=None)
    return replaced(server, arrival_rate=rate, service=service)


def observed_period(queue: Queue) -> Computed:
    return queue.batch_busy_period() if isinstance(queue, MXG1N) else queue.busy_period()
