"""What is fitted: the settings of a fit, and one data set with its initial values."""

from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
import optax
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
Family: TypeAlias = type[Distribution] | Distribution
"""A class of distributions, or a distribution whose parameters are the initial values."""
Optimizer: TypeAlias = optax.GradientTransformation | None
"""A user's optax optimiser, or None for the built-in L-BFGS."""


class Settings(NamedTuple):
    """Everything about a fit but its data."""

    family: Family
    fixed: Mapping[str, Numeric | None]
    """The parameters that are not fitted, each with its value, or None to keep its initial
    value."""
    resolution: float
    """The step that the lengths were rounded to, or 0 if they are exact."""
    optimizer: Optimizer
    cycle: Periodicity | None = None
    """The period and the form of a periodic arrival rate, or None if the rate is steady."""
    method: str = "likelihood"
    server: MGInf | MXG1N | None = None
    """A template for a queue with batches or a finite capacity, or None for plain M/G/∞.

    The fit replaces the template's arrival rate and service distribution.
    """
    of_jobs: bool = False
    """Whether the lengths are the service times of single jobs, and not busy periods."""
    overdispersed: bool = False
    """Whether the arrival rate is multiplied by a random level (see `random_level.py`)."""

    @property
    def fixed_values(self) -> dict[str, np.ndarray | None]:
        """`fixed`, in a form that can be saved."""
        return {name: None if x is None else np.asarray(x, float) for name, x in self.fixed.items()}

    @property
    def is_placed(self) -> bool:
        """Whether the distribution of a length depends on when it starts.

        The likelihood then needs each busy period placed in time, and cannot pool equal lengths.
        """
        return (self.cycle is not None or self.overdispersed) and not self.of_jobs


class Problem(NamedTuple):
    """The initial model for one data set, as a pytree.

    The search moves a vector of coordinates `u`, which is 0 at this model. The coordinates of the
    service distribution come first, and then those of the arrivals.
    """

    service: Distribution
    arrivals: Arrivals
    unit: Numeric
    """A rough mean service time. It sets the time scale of meshes and of steps in a threshold."""
    spread: Numeric
    """The change in the logarithm of the parameter `mean` for a step of 1 in its coordinate.

    It is 1, except for a narrow distribution, where it is about the cv. So `spread < 1` is also the
    test for a narrow initial value.
    """
    server: MGInf | MXG1N | None
    """The template of the queue, as in `Settings.server`."""

    def service_at(self, coordinates: Coordinates, u: Array) -> Distribution:
        return coordinates.decode(u, self.service, self.unit, self.spread)

    def queue_at(self, coordinates: Coordinates, u: Array) -> Queue:
        rate = self.arrivals.decode(u[coordinates.of_service :])
        return queue_of(self.service_at(coordinates, u), rate, self.server)


def queue_of(service: Distribution, rate: Rate | Numeric, server: MGInf | MXG1N | None) -> Queue:
    """Build the queue with this service and rate. It is not validated, as values may be traced."""
    if isinstance(rate, Rate):
        return unchecked(MtGInf, arrivals=rate, service=service)
    if server is None:
        return unchecked(MGInf, arrival_rate=rate, service=service, batch=None)
    return replaced(server, arrival_rate=rate, service=service)


def observed_period(queue: Queue) -> Computed:
    """The distribution of the busy periods that a record of this queue would show."""
    return queue.batch_busy_period() if isinstance(queue, MXG1N) else queue.busy_period()
