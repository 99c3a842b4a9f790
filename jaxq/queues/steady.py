"""The parameters and the load that all queues with steady Poisson arrivals share."""

from jax import Array

from jaxq.core import Model, Numeric, parameter, part
from jaxq.distributions import BatchSize, Distribution


class SteadyQueue(Model):
    """Poisson batches with independent service times. No `batch` means single arrivals."""

    arrival_rate: Numeric = parameter()
    service: Distribution = part(Distribution)
    batch: BatchSize | None = part(BatchSize, default=None)


def customer_rate(queue: SteadyQueue) -> Array:
    """The mean number of customers who arrive in a unit of time, counting all of each batch."""
    return queue.arrival_rate * (1 if queue.batch is None else queue.batch._mean())


def load_of(queue: SteadyQueue) -> Array:
    """The work that is offered to one queue in a unit of time."""
    return customer_rate(queue) * queue.service._mean()
