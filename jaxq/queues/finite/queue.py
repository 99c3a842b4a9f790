"""The finite single-server queue M^X/G/1/n, and its long-run measures."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.core import Numeric, check_together, own_rules, ranges, unchecked
from jaxq.engine import over_batch
from jaxq.numerics.series import tail_sums
from jaxq.queues.finite.busy import Finite, FiniteBusyPeriod
from jaxq.queues.finite.chain import arrivals_in_service, service_starts
from jaxq.queues.finite.wait import FiniteWait
from jaxq.queues.single_server.arrivals import sizes
from jaxq.queues.single_server.times import SingleServerWaits, problem_class
from jaxq.queues.steady import load_of


class MXG1N(SingleServerWaits, Finite):
    """Poisson batches at one server with `capacity` places, the one in service included.

    A batch that does not fit fills the free places, and the rest of it is lost. Any load is
    allowed. `capacity` may be an array; it is held as floats so that `jax.grad` accepts the queue.
    `max_capacity` sizes the arrays, and is needed only when `capacity` is traced.

    Source: Pacheco and Ribeiro, "Algorithms for computing moments of the length of busy periods of
    single-server systems".

    Args:
        arrival_rate: batches per unit of time.
        service: the distribution of the service time.
        batch: the distribution of the batch size; by default customers come alone.
        capacity: a whole number from 1 to 10,000.
        max_capacity: the greatest capacity, if that is traced.

    Examples:
        >>> queue = jq.MXG1N(arrival_rate=1.0, service=jq.Exponential(mean=1.0), capacity=4)
        >>> print(f"{queue.loss_probability:.4f}")
        0.2000
    """

    @property
    def load(self) -> Array:
        """The work offered per unit time."""
        return over_batch(load_of, self)

    def busy_period(self, initial: Numeric = 1) -> FiniteBusyPeriod:
        """The time to empty from `initial` customers, one of whom is just starting service."""
        initial = ranges.checked("MXG1N.busy_period", "initial", initial, ranges.whole(1))
        busy = unchecked(FiniteBusyPeriod, **vars(self), initial=initial)
        check_together(busy)
        return busy

    def batch_busy_period(self) -> FiniteBusyPeriod:
        """The busy period that a batch starts when it finds the queue empty."""
        return unchecked(FiniteBusyPeriod, **vars(self), initial=None)

    def service_level(self, t: Numeric) -> Array:
        """The share of all arrivals whose service starts within t. Those who are lost are late."""
        in_time = self.waiting_time().cdf(t)
        with own_rules():
            return (1 - self.loss_probability) * in_time

    @property
    def loss_probability(self) -> Array:
        """The long-run share of customers that are lost, with relative accuracy however small."""
        return self._for_every_capacity(MXG1N._long_run)["loss_probability"]

    @property
    def utilization(self) -> Array:
        """The long-run share of time that the server is busy."""
        return self._for_every_capacity(MXG1N._long_run)["utilization"]

    @property
    def throughput(self) -> Array:
        """The long-run number of customers served per unit time."""
        return self._for_every_capacity(MXG1N._long_run)["throughput"]

    def stationary_distribution(self) -> Array:
        """The long-run share of time with 0, 1, ... customers present, on a new last axis.

        The axis ends at the largest capacity, or at `max_capacity` if the capacity is traced.
        """
        shares = over_batch(type(self)._stationary, self)
        if ranges.is_traced(self.capacity):
            return shares
        return shares[..., : int(np.asarray(self.capacity).max(initial=1)) + 1]

    @property
    def mean_number(self) -> Array:
        """The long-run mean number of customers present."""
        shares = self.stationary_distribution()
        numbers = jnp.arange(shares.shape[-1], dtype=shares.dtype)
        return jnp.dot(shares, numbers, precision="highest")

    def _long_run(self) -> dict[str, Array]:
        """The loss probability, the utilization and the throughput, at each capacity.

        Miller's recursion gives the mean numbers served and lost in a busy period that starts with
        one customer, from those at all lower capacities. The loss probability is
        lost/(served + lost), which keeps its digits however small it is.
        """
        size = self.max_capacity
        batch = sizes(self)
        arrivals = arrivals_in_service(self)
        lags = jnp.arange(size, dtype=arrivals.none.dtype)
        starts_above = batch._above(lags)

        def add_place(state: tuple[Array, Array], n: Array) -> tuple[tuple, Array]:
            # `recent` has a row for those served and one for those lost, and its column j is for
            # the capacity n - 1 - j. The counts grow geometrically under overload, so they are all
            # divided by the latest number served. `scale` is one customer on that scale.
            recent, scale = state
            weights = jnp.where(lags < n - 2, jnp.append(arrivals.at_least[2:], 0), 0)
            counts = scale * jnp.stack([1, arrivals.excess[n - 1]]) + recent @ weights
            shrink = jnp.where(n == 1, 1, arrivals.none) / counts[0]
            recent = jnp.column_stack([counts / counts[0], shrink * recent[:, :-1]])
            # A period that a batch starts is a sum of those periods, and also loses the part of the
            # first batch that does not fit.
            served, lost = recent @ starts_above
            lost += scale * shrink * batch._excess(n.astype(lags.dtype))
            return (recent, scale * shrink), jnp.stack([served, lost])

        start = jnp.zeros((2, size), lags.dtype), jnp.ones((), lags.dtype)
        _, counts = lax.scan(add_place, start, jnp.arange(1, size + 1))
        served, lost = counts[self.capacity.astype(int) - 1].T
        throughput = self.arrival_rate * batch._mean() * served / (served + lost)
        return {
            "loss_probability": lost / (served + lost),
            "utilization": throughput * self.service._mean(),
            "throughput": throughput,
        }

    def _stationary(self) -> Array:
        """The long-run share of time with each number present, for one queue."""
        size = self.max_capacity
        arrivals = arrivals_in_service(self)
        opening, starts = service_starts(self, arrivals)
        levels = jnp.arange(size + 1)
        capacity = self.capacity.clip(1, size).astype(int)
        # Poisson arrivals see time averages: count the batches that find each number present.
        found = jnp.convolve(starts, arrivals.dwell)[: size + 1].at[0].set(opening)
        full = starts @ tail_sums(arrivals.dwell)[(capacity - levels).clip(0)]
        found = jnp.where(levels < capacity, found, (levels == capacity) * full)
        return found / found.sum()


problem_class.register(MXG1N, lambda _: FiniteWait)
