"""M/G/c: its parameters, its waits, and its long-run measures."""

import jax.numpy as jnp
from jax import Array

from jaxq.core import Model, Numeric, Requirement, own_rules, parameter, part, ranges, unchecked
from jaxq.distributions import Distribution, Exponential
from jaxq.engine import over_batch
from jaxq.queues.many_servers.times import ManyServerResponse, ManyServerWait
from jaxq.queues.waiting import ResponseTime, WaitingTime
from jaxq.solvers.waiting.offered_wait import outcomes
from jaxq.solvers.waiting.problem import MAX_SERVERS, LimitedWait


class MGC(Model):
    """Poisson arrivals at `servers` servers, first come, first served. This is M/G/c.

    The class of the service time decides how the wait is found. It is right to 1e-7 for an
    `Exponential`, a `Deterministic`, and a `PhaseType` or `HyperExponential` of up to three phases.
    For any other it is an approximation: `solve(t).error` bounds its error, and a plain call warns
    where that is above 10%.

    With no capacity and no patience, the wait is infinite from a load of `servers` on.

    Args:
        arrival_rate: customers per unit of time.
        service: the distribution of the service time.
        servers: a whole number from 1 to 10,000. It may be an array, like any other parameter.
        capacity: the most customers present, those in service included. Later ones are turned away.
            It needs exponential service.
        patience: the distribution of the time after which a waiting customer leaves. It needs
            exponential service.

    Examples:
        >>> queue = jq.MGC(arrival_rate=8.0, service=jq.Exponential(mean=1.0), servers=10)
        >>> print(f"{queue.wait_probability:.4f} {queue.waiting_time().quantile(0.99):.4f}")
        0.4092 1.8558
    """

    arrival_rate: Numeric = parameter()
    service: Distribution = part(Distribution)
    servers: Numeric = parameter(ranges.whole(1, MAX_SERVERS), discrete=True)
    capacity: Numeric | None = parameter(ranges.whole(1), discrete=True, default=None)
    patience: Distribution | None = part(Distribution, default=None)

    def _complete(self) -> None:
        if self._is_limited() and not isinstance(self.service, Exponential):
            given = "a capacity" if self.patience is None else "patience"
            advice = "; MXG1N takes any service time, with one server" * (self.patience is None)
            raise ValueError(
                f"MGC: {given} needs an Exponential service time, got "
                f"{type(self.service).__name__}, for which no method is known{advice}"
            )

    def _requirements(self) -> list[Requirement]:
        if self.capacity is None:
            return []
        message = "capacity counts those in service too, so it must be at least servers"
        return [Requirement(self.capacity >= self.servers, message)]

    def _is_limited(self) -> bool:
        return self.capacity is not None or self.patience is not None

    def waiting_time(self) -> WaitingTime:
        """The wait of an admitted customer, until its service starts or it leaves."""
        return ManyServerWait(queue=self)

    def response_time(self) -> ResponseTime:
        """The wait plus the service of an admitted customer. It is refused with patience."""
        if self.patience is not None:
            raise ValueError(
                "MGC.response_time: with patience, some customers leave unserved and have no "
                "response time; use waiting_time(), service_level(t) and abandon_probability"
            )
        return ManyServerResponse(queue=self)

    @property
    def wait_probability(self) -> Array:
        """The share of the admitted customers who have to wait."""
        return self.waiting_time().sf(0.0)

    def service_level(self, t: Numeric) -> Array:
        """The share of all arrivals whose service starts within t.

        Those who leave or are turned away count as late.
        """
        if not self._is_limited():
            return self.waiting_time().cdf(t)
        return over_batch(_service_level, self, wide=True, t=t)

    @property
    def load(self) -> Array:
        """The work offered per unit time, in servers."""
        return over_batch(_load, self)

    @property
    def abandon_probability(self) -> Array:
        """The share of all arrivals who leave before their service starts."""
        return self._long_run()["abandon_probability"]

    @property
    def loss_probability(self) -> Array:
        """The share of all arrivals who are turned away, as the queue is at its capacity."""
        return self._long_run()["loss_probability"]

    @property
    def utilization(self) -> Array:
        """The long-run share of time that a server is busy."""
        return self._long_run()["utilization"]

    @property
    def throughput(self) -> Array:
        """The long-run number of customers served per unit time."""
        return self._long_run()["throughput"]

    @property
    def mean_number(self) -> Array:
        """The long-run mean number of customers present, waiting or in service."""
        mean_wait = self.waiting_time().mean
        measures = self._long_run()
        with own_rules():
            return measures["in_service"] + measures["admitted_rate"] * mean_wait

    def _long_run(self) -> dict[str, Array]:
        return over_batch(_long_run, self, wide=self._is_limited())


def _load(queue: MGC) -> Array:
    return queue.arrival_rate * queue.service._mean()


def _limited(queue: MGC) -> LimitedWait:
    return LimitedWait(unchecked(ManyServerWait, queue=queue), queue, includes_service=False)


def _service_level(queue: MGC, t: Array) -> Array:
    in_time = outcomes(_limited(queue), jnp.where(t >= 0, t, 0)).in_time
    return jnp.select([t >= 0, t < 0], [jnp.minimum(in_time, 1), 0], jnp.nan)


def _long_run(queue: MGC) -> dict[str, Array]:
    """The long-run measures of one queue that do not depend on the length of its waits."""
    load = _load(queue)
    abandoning = refused = 0 * load
    served = admitted = 1 + refused
    if queue._is_limited():
        _, served, abandoning, refused, admitted = outcomes(_limited(queue), jnp.zeros(1))
    in_service = jnp.minimum(load * served, queue.servers)
    return {
        "abandon_probability": abandoning,
        "loss_probability": refused,
        "in_service": in_service,
        "utilization": in_service / queue.servers,
        "throughput": in_service / queue.service._mean(),
        "admitted_rate": queue.arrival_rate * admitted,
    }
