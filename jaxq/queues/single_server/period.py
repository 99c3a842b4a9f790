"""What the busy periods of the finite and the unlimited single-server queue share.

`SingleServerBusy` is the base of both distributions, and has their simulator. `SingleServerProblem`
is the base of what they tell the solvers.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxq.core import Numeric, parameter, ranges
from jaxq.distributions import Deterministic
from jaxq.numerics.poisson_weights import poisson_table
from jaxq.numerics.special import safe_log
from jaxq.queues.computed import SIMULATED_EVENTS, EventDriven
from jaxq.queues.single_server.arrivals import sizes
from jaxq.queues.steady import SteadyQueue
from jaxq.solvers.sums.problem import Spectrum, SumOfServices

_MOST_ATOMS = 16
"""The atoms of the busy period are listed only if the service time has at most this many. The limit
is a judgement: each atom needs its own transition matrix of the queue."""


class SingleServerBusy(SteadyQueue, EventDriven):
    """The time to empty from `initial` customers, or from one arriving batch if that is None."""

    initial: Numeric = parameter(ranges.whole(1), discrete=True, default=None)

    def _problem(self) -> "SingleServerProblem":
        raise NotImplementedError

    def _support(self) -> tuple[Numeric, Numeric]:
        low, high = self.service._support()
        room = self._problem().capacity
        # The smallest batch size is the one at which the tail first falls below 1.
        smallest = sizes(self)._inverse(jnp.ones(1) - 1e-15)[0]
        fewest = smallest if self.initial is None else self.initial
        return low * jnp.minimum(fewest, room), jnp.where(room == 1, high, jnp.inf)

    def _breakpoints(self) -> Array:
        return self.service._breakpoints()

    def _simulate(self, key: Array, count: int) -> tuple[Array, Array]:
        rate = self.arrival_rate
        room = self._problem().capacity
        horizon = SIMULATED_EVENTS / (rate + 1 / self.service._mean())

        # The state is the random key and, for each draw, the number present, the time of the last
        # event, and the time at which the current service ends.
        def running(state: tuple[Array, Array, Array, Array]) -> Array:
            _, present, _, departure = state
            return (present > 0) & (departure <= horizon)

        def event(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
            key, wait, size, serve = jax.random.split(state[0], 4)
            _, present, clock, departure = state
            arrival = clock + jax.random.exponential(wait, (count,)) / rate
            # A full queue loses every arrival, so it skips to the next departure.
            arrives = (arrival < departure) & (present < room)
            grown = jnp.minimum(present + sizes(self)._draw(size, count), room)
            present = jnp.where(running(state), jnp.where(arrives, grown, present - 1), present)
            starts = running(state) & ~arrives & (present > 0)
            following = departure + jnp.where(starts, self.service._draw(serve, count), 0)
            return key, present, jnp.where(arrives, arrival, departure), following

        key, size, serve = jax.random.split(key, 3)
        first = sizes(self)._draw(size, count) if self.initial is None else self.initial
        present = jnp.minimum(first, room) * jnp.ones(count)
        start = key, present, jnp.zeros(count), self.service._draw(serve, count)
        return lax.while_loop(lambda state: running(state).any(), event, start)[3], horizon


def starts_above(busy: SingleServerBusy, count: Array) -> Array:
    """P(the busy period starts with more than `count` customers), ignoring the capacity."""
    count = count.astype(busy.arrival_rate.dtype)
    if busy.initial is None:
        return sizes(busy)._above(count)
    return (count < busy.initial).astype(count.dtype)


class SingleServerProblem(SumOfServices):
    """A single-server busy period, in the form that the solvers for sums of service times need."""

    dist: SingleServerBusy

    def __init__(self, busy: SingleServerBusy, capacity: Numeric) -> None:
        super().__init__(busy, busy.service)
        self.rate = busy.arrival_rate
        self.service = busy.service
        self.capacity = capacity

    def time_unit(self) -> Array:
        return self.service._mean()

    def arrival_rows(self, spectrum: Spectrum, size: int) -> tuple[Array, Array]:
        """P(j batches arrive in a service) and E[1 - exp(-sS); j arrive], for a discrete S.

        Row j runs from 0 to `size`, and the last row stands for `size` batches or more.
        """
        places, masses = self.service._atoms()
        rows = masses * poisson_table(self.rate * places, size)
        return rows.sum(1), spectrum(places, rows)

    def follows_atoms(self) -> bool:
        """Whether the first atoms of the busy period are found one by one."""
        few = 0 < self.service._atoms()[0].size <= _MOST_ATOMS
        return bool(few and self.service._breakpoints().size)

    def nearest_atom(self, t: Array) -> tuple[Array, Array]:
        if isinstance(self.service, Deterministic):
            # With constant service, every busy period is a whole number of service times.
            return jnp.isfinite(t), jnp.round(t / self.service.mean) * self.service.mean
        return super().nearest_atom(t)

    def _starts_alone(self) -> Array:
        """The probability that the busy period starts with exactly one customer."""
        return 1 - starts_above(self.dist, jnp.ones(()))

    def _lone_weight(self) -> Numeric:
        """The weight of `first_term`: the probability of starting with one customer, or else 0.

        The term is needed only if the service time has kinks, or atoms that are not followed.
        """
        kinked = self.service._breakpoints().size and not self.follows_atoms()
        return self._starts_alone() if kinked else 0.0

    def first_term(self, t: Array) -> tuple[Array, Array]:
        """P(a lone first customer is still in service at t, and nobody has arrived).

        This part of the tail has the sharpest kinks, so the solvers compute it directly and invert
        only the rest. The second result is minus its derivative.
        """
        if not self.service._breakpoints().size:
            return super().first_term(t)
        no_arrival = self._lone_weight() * jnp.exp(-self.rate * t)
        sf = self.service._sf(t)
        # The cap keeps the density finite in float64, so that a weight of 0 gives 0 and not NaN.
        pdf = jnp.exp(self.service._logpdf(t).clip(max=700))
        return no_arrival * sf, no_arrival * (pdf + self.rate * sf)

    def first_transform(self, s: Array, quiet_lst: Array) -> Array:
        """s times the Laplace transform of `first_term`, given `quiet_lst` = E exp(-(s + λ)S)."""
        return self._lone_weight() * (1 - quiet_lst) * s / (s + self.rate)

    def asymptotes(self, t: Array) -> tuple[Array, Array]:
        # Both are lower bounds that are tight at short times. A busy period lasts at least one
        # service, and it ends with that service if it started with one customer and nobody came.
        alone = self._starts_alone()
        log_lone = safe_log(alone) + self.service._logpdf(t) - self.rate * t
        return self.service._sf(t), jnp.where(alone > 0, log_lone, -jnp.inf)
