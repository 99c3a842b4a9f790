"""The finite single-server queue M^X/G/1/n, and its long-run measures."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.core import Numeric, check_together, own_rules, ranges, unchecked
from jaxq.distributions.abstract import prepared
from jaxq.engine import over_batch
from jaxq.numerics.series import tail_sums
from jaxq.queues.finite.busy import Finite, FiniteBusyPeriod
from jaxq.queues.finite.wait import FiniteWait
from jaxq.queues.single_server.arrivals import compound, compound_with_excess, sizes, wide_counts
from jaxq.queues.single_server.times import Waits
from jaxq.queues.steady import load_of


class _Arrivals(NamedTuple):
    """The arrivals during one service. The tables run over l = 0..max_capacity."""

    none: Array
    """The probability that nobody arrives."""
    at_least: Array
    """P(l or more customers)."""
    excess: Array
    """E(customers - l)⁺."""
    dwell: Array
    """The mean number of batches that come when exactly l customers have arrived in this service.
    The last entry is for l or more."""


class MXG1N(Waits, Finite):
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

    _wait_problem = FiniteWait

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

    def _arrivals(self) -> _Arrivals:
        size = self.max_capacity
        rate = self.arrival_rate
        dist = prepared(self.service)
        (batches, biased), log_none = wide_counts(dist, rate, size, 1)
        # E(N - n)⁺ for N batches, by E[N; N >= n] = λ·E[S; N >= n - 1].
        over = rate * dist._mean() * biased[-2:].sum() - size * batches[-1]
        dwell = compound(self.batch, jnp.append(tail_sums(batches)[1:], over))
        customers = batches
        beyond = over
        if self.batch is not None:
            customers, within = compound_with_excess(self.batch, batches)
            mean = self.batch._mean()
            beyond = within + mean * over + (mean - 1) * size * batches[-1]
        at_least = tail_sums(customers)
        excess = tail_sums(jnp.append(at_least[1:], beyond))
        return _Arrivals(jnp.exp(log_none), at_least, excess, dwell)

    def _long_run(self) -> dict[str, Array]:
        """The loss probability, the utilization and the throughput, at each capacity.

        Miller's recursion gives the mean numbers served and lost in a busy period that starts with
        one customer, from those at all lower capacities. The loss probability is
        lost/(served + lost), which keeps its digits however small it is.
        """
        size = self.max_capacity
        batch = sizes(self)
        arrivals = self._arrivals()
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

    def _service_starts(self, arrivals: _Arrivals) -> tuple[Array, Array]:
        """The share of services that open a busy period, and the pmf of the number as one starts.

        First comes `left`, the distribution of the number that a departure leaves behind. That
        number crosses each level upwards as often as downwards, and it falls only if a service sees
        no arrival. So each probability follows from the lower ones, with no subtraction.
        """
        size = self.max_capacity
        batch = sizes(self)
        levels = jnp.arange(size + 1, dtype=arrivals.none.dtype)
        fresh = jnp.where(levels > 0, batch._exactly(levels.clip(1)), 0)
        # P(first batch + arrivals during its first service >= l)
        rises = jnp.convolve(fresh, arrivals.at_least)[: size + 1] + batch._above(levels)

        def add_level(level: Array, left: Array) -> Array:
            lag = (level + 1 - jnp.arange(size + 1)).clip(0, size)
            up = left @ arrivals.at_least[lag].at[0].set(rises[level + 1])
            left = (left * arrivals.none).at[level].set(up)
            return left / left.sum()

        capacity = self.capacity.clip(1, size).astype(int)
        left = lax.fori_loop(1, capacity, add_level, jnp.zeros_like(levels).at[0].set(1))
        filled = (levels == capacity) * batch._above(self.capacity - 1)
        admitted = jnp.where(levels < capacity, fresh, filled)
        return left[0], left.at[0].set(0) + left[0] * admitted

    def _stationary(self) -> Array:
        """The long-run share of time with each number present, for one queue."""
        size = self.max_capacity
        arrivals = self._arrivals()
        opening, starts = self._service_starts(arrivals)
        levels = jnp.arange(size + 1)
        capacity = self.capacity.clip(1, size).astype(int)
        # Poisson arrivals see time averages: count the batches that find each number present.
        found = jnp.convolve(starts, arrivals.dwell)[: size + 1].at[0].set(opening)
        full = starts @ tail_sums(arrivals.dwell)[(capacity - levels).clip(0)]
        found = jnp.where(levels < capacity, found, (levels == capacity) * full)
        return found / found.sum()
