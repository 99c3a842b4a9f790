"""What the busy periods of the finite and the unlimited single-server queue share."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxq.core import Model, Numeric, parameter, part, ranges
from jaxq.derived.computed import SIMULATED_EVENTS
from jaxq.derived.lattice import Spectrum
from jaxq.derived.summed import Summed
from jaxq.distributions import BatchSize, Deterministic, Distribution
from jaxq.numerics.special import safe_log
from jaxq.queues.single_server.arrivals import or_single
from jaxq.queues.single_server.counts import poisson_table

_MOST_ATOMS = 16


class SingleServer(Model):
    """Poisson batches at one server. No `batch` means single arrivals."""

    arrival_rate: Numeric = parameter()
    service: Any = part(Distribution)
    batch: Any = part(BatchSize, default=None)

    def _sizes(self) -> BatchSize:
        return or_single(self.batch, self.arrival_rate)

    def _load(self) -> Array:
        return self.arrival_rate * self._sizes()._mean() * self.service._mean()


class SingleServerBusy(SingleServer, Summed):
    """The time to empty from `initial` customers, or without it from one arriving batch."""

    initial: Numeric = parameter(ranges.whole(1), discrete=True, default=None)

    def _room(self) -> Numeric:
        return jnp.inf

    def _starts_above(self, count: Array) -> Array:
        """The probability of starting with more than `count` customers, were there room."""
        count = count.astype(self.arrival_rate.dtype)
        if self.initial is None:
            return self._sizes()._above(count)
        return (count < self.initial).astype(count.dtype)

    def _starts_alone(self) -> Array:
        return 1 - self._starts_above(jnp.ones(()))

    def _on_lattice(self) -> bool:
        return isinstance(self.service, Deterministic)

    def _time_unit(self) -> Array:
        return self.service._mean()

    def _services(self) -> tuple[Distribution, ...]:
        return (self.service,)

    def _lattice(self) -> Any:
        return None if self._on_lattice() else super()._lattice()

    def _arrival_rows(self, spectrum: Spectrum, size: int) -> tuple[Array, Array]:
        """P(j batches arrive in a service), and E[1 - exp(-sS); j arrive], up to `size`."""
        places, masses = self.service._atoms()
        rows = masses * poisson_table(self.arrival_rate * places, size)
        return rows.sum(1), spectrum(places, rows)

    def _follows_atoms(self) -> bool:
        """Whether the first atoms of the busy period are found one by one."""
        few = 0 < self.service._atoms()[0].size <= _MOST_ATOMS
        return bool(few and self.service._breakpoints().size)

    def _support(self) -> tuple[Numeric, Numeric]:
        low, high = self.service._support()
        smallest = self._sizes()._inverse(jnp.ones(1) - 1e-15)[0]
        fewest = smallest if self.initial is None else self.initial
        return low * jnp.minimum(fewest, self._room()), jnp.where(self._room() == 1, high, jnp.inf)

    def _breakpoints(self) -> Array:
        return self.service._breakpoints()

    def _nearest_atom(self, t: Array) -> tuple[Array, Array]:
        if self._on_lattice():
            return jnp.isfinite(t), jnp.round(t / self.service.mean) * self.service.mean
        return super()._nearest_atom(t)

    def _lone_weight(self) -> Numeric:
        """That of `_first_term`, which is taken out for kinks, and for atoms not followed."""
        kinked = self.service._breakpoints().size and not self._follows_atoms()
        return self._starts_alone() if kinked else 0.0

    def _first_term(self, t: Array) -> tuple[Array, Array]:
        if not self.service._breakpoints().size:
            return super()._first_term(t)
        quiet = self._lone_weight() * jnp.exp(-self.arrival_rate * t)
        sf, pdf = self.service._sf(t), jnp.exp(self.service._logpdf(t).clip(max=700))
        return quiet * sf, quiet * (pdf + self.arrival_rate * sf)

    def _first_transform(self, s: Array, quiet_lst: Array) -> Array:
        """s times the transform of `_first_term`, from E exp(-(s + λ)S)."""
        return self._lone_weight() * (1 - quiet_lst) * s / (s + self.arrival_rate)

    def _guesses(self, t: Array) -> tuple[Array, Array]:
        # One service with no arrival is a lower bound that is tight at short times.
        alone = self._starts_alone()
        log_lone = safe_log(alone) + self.service._logpdf(t) - self.arrival_rate * t
        return self.service._sf(t), jnp.where(alone > 0, log_lone, -jnp.inf)

    def _simulate(self, key: Array, count: int) -> tuple[Array, Array]:
        rate, room = self.arrival_rate, self._room()
        horizon = SIMULATED_EVENTS / (rate + 1 / self.service._mean())

        def running(state: tuple[Array, Array, Array, Array]) -> Array:
            _, present, _, departure = state
            return (present > 0) & (departure <= horizon)

        def event(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
            key, wait, size, serve = jax.random.split(state[0], 4)
            _, present, clock, departure = state
            arrival = clock + jax.random.exponential(wait, (count,)) / rate
            arrives = (arrival < departure) & (present < room)
            grown = jnp.minimum(present + self._sizes()._draw(size, count), room)
            present = jnp.where(running(state), jnp.where(arrives, grown, present - 1), present)
            starts = running(state) & ~arrives & (present > 0)
            following = departure + jnp.where(starts, self.service._draw(serve, count), 0)
            return key, present, jnp.where(arrives, arrival, departure), following

        key, size, serve = jax.random.split(key, 3)
        first = self._sizes()._draw(size, count) if self.initial is None else self.initial
        present = jnp.minimum(first, room) * jnp.ones(count)
        start = key, present, jnp.zeros(count), self.service._draw(serve, count)
        return lax.while_loop(lambda state: running(state).any(), event, start)[3], horizon
