"""What the busy periods of the finite and the unlimited single-server queue share."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxq.core import Numeric, parameter, ranges
from jaxq.distributions import Deterministic
from jaxq.numerics.poisson_weights import poisson_table
from jaxq.numerics.special import safe_log
from jaxq.queues.computed import SIMULATED_EVENTS, EventDriven, quantile_of_sum
from jaxq.queues.single_server.arrivals import sizes
from jaxq.queues.steady import SteadyQueue
from jaxq.solvers.sums.problem import Spectrum, SumOfServices

_MOST_ATOMS = 16


class SingleServerBusy(SteadyQueue, EventDriven):
    """The time to empty from `initial` customers, or without it from one arriving batch."""

    initial: Numeric = parameter(ranges.whole(1), discrete=True, default=None)

    def _problem(self) -> "SingleServerProblem":
        raise NotImplementedError

    def _support(self) -> tuple[Numeric, Numeric]:
        low, high = self.service._support()
        room = self._problem().capacity
        smallest = sizes(self)._inverse(jnp.ones(1) - 1e-15)[0]
        fewest = smallest if self.initial is None else self.initial
        return low * jnp.minimum(fewest, room), jnp.where(room == 1, high, jnp.inf)

    def _breakpoints(self) -> Array:
        return self.service._breakpoints()

    def _quantile(self, lower: Array, upper: Array) -> Array:
        return quantile_of_sum(self._problem(), lower, upper)

    def _simulate(self, key: Array, count: int) -> tuple[Array, Array]:
        rate = self.arrival_rate
        room = self._problem().capacity
        horizon = SIMULATED_EVENTS / (rate + 1 / self.service._mean())

        def running(state: tuple[Array, Array, Array, Array]) -> Array:
            _, present, _, departure = state
            return (present > 0) & (departure <= horizon)

        def event(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
            key, wait, size, serve = jax.random.split(state[0], 4)
            _, present, clock, departure = state
            arrival = clock + jax.random.exponential(wait, (count,)) / rate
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
    """The probability of starting with more than `count` customers, were there room."""
    count = count.astype(busy.arrival_rate.dtype)
    if busy.initial is None:
        return sizes(busy)._above(count)
    return (count < busy.initial).astype(count.dtype)


class SingleServerProblem(SumOfServices):
    dist: SingleServerBusy

    def __init__(self, busy: SingleServerBusy, capacity: Numeric) -> None:
        super().__init__(busy, busy.service)
        self.rate = busy.arrival_rate
        self.service = busy.service
        self.capacity = capacity

    def time_unit(self) -> Array:
        return self.service._mean()

    def arrival_rows(self, spectrum: Spectrum, size: int) -> tuple[Array, Array]:
        """P(j batches arrive in a service), and E[1 - exp(-sS); j arrive], up to `size`."""
        places, masses = self.service._atoms()
        rows = masses * poisson_table(self.rate * places, size)
        return rows.sum(1), spectrum(places, rows)

    def follows_atoms(self) -> bool:
        """Whether the first atoms of the busy period are found one by one."""
        few = 0 < self.service._atoms()[0].size <= _MOST_ATOMS
        return bool(few and self.service._breakpoints().size)

    def nearest_atom(self, t: Array) -> tuple[Array, Array]:
        if isinstance(self.service, Deterministic):
            return jnp.isfinite(t), jnp.round(t / self.service.mean) * self.service.mean
        return super().nearest_atom(t)

    def _starts_alone(self) -> Array:
        return 1 - starts_above(self.dist, jnp.ones(()))

    def _lone_weight(self) -> Numeric:
        """That of `first_term`, which is taken out for kinks, and for atoms not followed."""
        kinked = self.service._breakpoints().size and not self.follows_atoms()
        return self._starts_alone() if kinked else 0.0

    def first_term(self, t: Array) -> tuple[Array, Array]:
        if not self.service._breakpoints().size:
            return super().first_term(t)
        quiet = self._lone_weight() * jnp.exp(-self.rate * t)
        sf = self.service._sf(t)
        pdf = jnp.exp(self.service._logpdf(t).clip(max=700))
        return quiet * sf, quiet * (pdf + self.rate * sf)

    def first_transform(self, s: Array, quiet_lst: Array) -> Array:
        """s times the transform of `first_term`, from E exp(-(s + λ)S)."""
        return self._lone_weight() * (1 - quiet_lst) * s / (s + self.rate)

    def asymptotes(self, t: Array) -> tuple[Array, Array]:
        # One service with no arrival is a lower bound that is tight at short times.
        alone = self._starts_alone()
        log_lone = safe_log(alone) + self.service._logpdf(t) - self.rate * t
        return self.service._sf(t), jnp.where(alone > 0, log_lone, -jnp.inf)
