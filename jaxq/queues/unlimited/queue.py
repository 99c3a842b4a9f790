"""M^X/G/1: its busy period, its waits, and its long-run measures."""

import jax.numpy as jnp
from jax import Array, lax

from jaxq.core import Numeric, own_rules, ranges, replaced, unchecked
from jaxq.distributions import FixedBatch, integrals, statistics
from jaxq.distributions.abstract import mass_at_infinity
from jaxq.engine import over_batch
from jaxq.numerics import series
from jaxq.numerics.special import orders
from jaxq.queues import low_load
from jaxq.queues.finite import MXG1N
from jaxq.queues.finite.busy import MAX_CAPACITY
from jaxq.queues.finite.transform import FiniteProblem
from jaxq.queues.single_server.arrivals import sizes
from jaxq.queues.single_server.period import SingleServerBusy
from jaxq.queues.single_server.times import SingleServerWaits, problem_class
from jaxq.queues.steady import SteadyQueue, load_of
from jaxq.queues.unlimited.transform import UnlimitedProblem, starters
from jaxq.queues.unlimited.wait import UnlimitedWait

_PLACES_FOR_ATOMS = 128
"""The capacity of the finite queue that lists the first atoms. More places would list later atoms,
at the cost of larger transition matrices."""


class UnlimitedBusyPeriod(SingleServerBusy):
    """The time for M^X/G/1 to empty. Above a load of 1 it may be infinite.

    Examples:
        >>> busy = jq.MXG1(arrival_rate=0.5, service=jq.Exponential(mean=1.0)).busy_period()
        >>> print(isinstance(busy, jq.UnlimitedBusyPeriod), f"{busy.mean:.4f}")
        True 2.0000
    """

    def _log_mean(self) -> Array:
        work = starters(self)._mean() * self.service._mean()
        return jnp.where(load_of(self) < 1, jnp.log(work) - jnp.log1p(-load_of(self)), jnp.inf)

    def _log_relative_moments(self, order: int) -> Array:
        """log E(B/E B)ᵏ for k = 1..order, from Takács's equation as a power series.

        The period that one customer starts has the transform φ = g(s + λ - λX(φ)), where g is the
        service time's transform and X the generating function of the batch size. Each coefficient
        of φ appears on the right with the factor `load`, so it is the rest of the right side over
        1 - load. Time is in units of that period's mean.
        """
        # The transform solves φ = g(s + λ - λX(φ)), which fixes one coefficient after another.
        load = load_of(self)
        batch = sizes(self)
        own = self.service._log_relative_moments(order)
        log_idle = jnp.log1p(-load)
        service = series.from_log_moments(own + orders(order, load) * log_idle)[1:]
        arrivals = batch._log_binomial_moments(order) + jnp.log(load / batch._mean()) - log_idle
        nothing = jnp.full(order + 1, -jnp.inf, load.dtype)

        def solve(n: Array, period: Array) -> Array:
            inner = series.compose(arrivals, period).at[1].set(-log_idle)
            return period.at[n].set(series.compose(service, inner)[n] - log_idle)

        period = lax.fori_loop(2, order + 1, solve, nothing.at[1].set(0))
        # The whole period is the sum of one such period for each customer at the start.
        logs = series.compose(starters(self)._log_binomial_moments(order), period)
        logs = series.to_log_moments(logs) - orders(order, load) * logs[1]
        return jnp.where(load < 1, logs, jnp.inf)

    def _central_moments(self, order: int) -> Array:
        def one(factor: Array) -> Array:
            rate = factor * self.arrival_rate
            alone = replaced(self, arrival_rate=rate, initial=jnp.ones_like(factor))
            return statistics.central_from_raw(alone, order)

        first = starters(self)
        if not isinstance(first, FixedBatch):
            return super()._central_moments(order)
        # Each customer at the start adds an independent period, so their cumulants add up.
        own = low_load.central_moments(one, load_of(self), self.service._central_moments(order))
        summed = series.to_cumulants(own) / first.size ** orders(order - 1, own)
        return jnp.where(own == jnp.inf, jnp.inf, series.to_cumulants(summed, 1))

    def _problem(self) -> UnlimitedProblem:
        return UnlimitedProblem(self, jnp.inf)

    def _lst(self, s: Array) -> Array:
        return integrals.right_half_plane(s, 1 - self._problem().uncut_complement(s))

    def _quantile(self, lower: Array, upper: Array) -> Array:
        # Above a load of 1, a level within the mass at infinity has an infinite quantile. The
        # search gets a level that it can reach instead, and its result is dropped.
        never = upper <= mass_at_infinity(self)
        reachable = jnp.where(never, (1 + mass_at_infinity(self)) / 2, upper)
        found = super()._quantile(jnp.where(never, 1 - reachable, lower), reachable)
        return jnp.where(never, jnp.inf, found)

    def _atoms(self) -> tuple[Array, Array]:
        # The earliest atoms are those of a finite queue. A period that fills it has at least `room`
        # services, so the atoms before that time are the same as with unlimited room.
        room = _PLACES_FOR_ATOMS
        places, masses = FiniteProblem(self, jnp.array(float(room)), room).atoms()
        return places, jnp.where(places < (room - 1) * self.service._support()[0], masses, 0)


class MXG1(SingleServerWaits, SteadyQueue):
    """Poisson batches at one server with unlimited room. Moments are inf from a load of 1.

    This is M^X/G/1. Its mean busy period from one customer is the mean service time over 1 - load.

    Args:
        arrival_rate: batches per unit of time.
        service: the distribution of the service time.
        batch: the distribution of the batch size; by default customers come alone.

    Examples:
        >>> queue = jq.MXG1(arrival_rate=0.5, service=jq.Exponential(mean=1.0))
        >>> print(f"{queue.busy_period().mean:.4f}")
        2.0000
    """

    @property
    def load(self) -> Array:
        """The work offered per unit time."""
        return over_batch(load_of, self)

    def busy_period(self, initial: Numeric = 1) -> UnlimitedBusyPeriod:
        """The time to empty from `initial` customers, one of whom is just starting service."""
        initial = ranges.checked("MXG1.busy_period", "initial", initial, ranges.whole(1))
        return UnlimitedBusyPeriod(**vars(self), initial=initial)

    def batch_busy_period(self) -> UnlimitedBusyPeriod:
        """The busy period that a batch starts when it finds the queue empty."""
        return unchecked(UnlimitedBusyPeriod, **vars(self), initial=None)

    def service_level(self, t: Numeric) -> Array:
        """The share of all arrivals whose service starts within t; 0 from a load of 1."""
        return self.waiting_time().cdf(t)

    @property
    def loss_probability(self) -> Array:
        """0, as nobody is turned away."""
        return 0 * self.load

    @property
    def utilization(self) -> Array:
        """The long-run share of time that the server is busy."""
        return jnp.minimum(self.load, 1)

    @property
    @own_rules()
    def throughput(self) -> Array:
        """The long-run number of customers served per unit time."""
        return self.utilization / self.service.mean

    @property
    def mean_number(self) -> Array:
        """The long-run mean number of customers present; inf from a load of 1."""
        return over_batch(type(self)._mean_number, self)

    def _mean_number(self) -> Array:
        """The mean number present, by the Pollaczek-Khinchine formula for batches."""
        load = load_of(self)
        batch = sizes(self)
        # `companions` is the mean number of others in a customer's batch, E X(X - 1)/E X.
        companions = batch._variance() / batch._mean() + batch._mean() - 1
        second = jnp.exp(self.service._log_relative_moments(2)[1])
        waiting = load * (load * second + companions) / (2 * (1 - load))
        return jnp.where(load < 1, load + waiting, jnp.inf)

    @own_rules()
    def stationary_distribution(self, most: int) -> Array:
        """The long-run share of time with 0..most customers present, on a new last axis."""
        most = ranges.count("MXG1", "most", most, 0, MAX_CAPACITY - 1)
        # Below its capacity, a finite queue has the same shares up to a factor.
        shares = MXG1N(**vars(self), capacity=most + 1).stationary_distribution()[..., : most + 1]
        idle = 1 - self.utilization[..., None]
        return idle * shares / jnp.where(idle > 0, shares[..., :1], 1)


problem_class.register(MXG1, lambda _: UnlimitedWait)
