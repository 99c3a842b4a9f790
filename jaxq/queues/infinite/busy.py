"""The busy period and the busy cycle of M/G/∞, as distributions."""

from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxq.core import Numeric, parameter, part, replaced
from jaxq.distributions import Deterministic, Distribution, Riccati, integrals, statistics
from jaxq.distributions.abstract import no_atoms, prepared
from jaxq.numerics import quadrature, series
from jaxq.numerics.special import log_expm1, log_factorials, orders
from jaxq.queues import low_load
from jaxq.queues.computed import SIMULATED_EVENTS, Computed, EventDriven, in_service_units
from jaxq.queues.infinite import moments
from jaxq.solvers.problem import ClosedForm
from jaxq.solvers.renewal.problem import Cycle, Renewal, RiccatiRenewal
from jaxq.solvers.renewal.riccati import ExponentialPeriod


class BusyPeriod(EventDriven):
    """The time from an arrival at an empty M/G/∞ queue until the queue is next empty.

    Examples:
        >>> busy = jq.MGInf(arrival_rate=1.0, service=jq.Exponential(mean=1.0)).busy_period()
        >>> print(isinstance(busy, jq.BusyPeriod), f"{busy.mean:.4f}")
        True 1.7183
    """

    _with_idle: ClassVar[bool] = False
    """Whether the idle period that follows is counted too."""

    arrival_rate: Numeric = parameter()
    service: Distribution = part(Distribution)

    def _in_own_units(self) -> tuple[Self, Numeric]:
        return in_service_units(self)

    def _load(self) -> Array:
        return self.arrival_rate * self.service._mean()

    def _mean(self) -> Array:
        return jnp.expm1(self._load()) / self.arrival_rate

    def _log_mean(self) -> Array:
        return log_expm1(self._load()) - jnp.log(self.arrival_rate)

    def _log_relative_moments(self, order: int) -> Array:
        return moments.log_relative(self.arrival_rate, self.service, order)

    def _central_moments(self, order: int) -> Array:
        def evaluate(factor: Numeric) -> Array:
            busier = replaced(self, arrival_rate=factor * self.arrival_rate)
            return statistics.central_from_raw(busier, order)

        if self._with_idle:
            return evaluate(1)
        own = self.service._central_moments(order)
        return low_load.central_moments(evaluate, self._load(), own)

    def _problem(self) -> Renewal:
        if self._with_idle:
            return Cycle(self, self.service, self.arrival_rate)
        has_formula = isinstance(self.service, Riccati) and self.service.knots is None
        return (RiccatiRenewal if has_formula else Renewal)(self, self.service, self.arrival_rate)

    def _support(self) -> tuple[Numeric, Numeric]:
        return self.service._support()[0], jnp.inf

    def _breakpoints(self) -> Array:
        return self.service._breakpoints()

    def _lst(self, s: Array) -> Array:
        rate = self.arrival_rate
        limit = jnp.exp(-self._load())
        if isinstance(self.service, Deterministic):
            last = limit * jnp.exp(-s * self.service.mean)
            value = (s + rate) * last / (s + rate * last)
        else:
            value = self._lst_by_quadrature(s)
        return integrals.right_half_plane(s, jnp.where((s == 0) & (limit == 0), 1, value))

    def _lst_by_quadrature(self, s: Array) -> Array:
        """The transform as L[G·p]/L[p], where L is the Laplace transform.

        G is the service cdf, and p(t) the probability that the queue is empty at t if it was at 0.
        G·p tends to exp(-load). `settling` is G·p less that limit, formed without cancellation.
        """
        dist = prepared(self.service)
        rate = self.arrival_rate
        nodes, weights = integrals.filon_rule(dist)
        cdf, sf, stop_loss = dist._tails(nodes)
        empty = jnp.exp(rate * (stop_loss - dist._mean()))
        limit = jnp.exp(-self._load())
        fall = -empty * jnp.expm1(-rate * stop_loss)
        settling = jnp.where(cdf < 0.5, cdf * empty - limit, fall - sf * empty)
        rows = jnp.stack([sf * empty, cdf * empty, settling]) * weights

        def at(s: Array) -> Array:
            alone, done, settles = s * (rows * quadrature.decay(nodes, s)[0]).sum((1, 2))
            # G·p does not die out, so it is integrated as it stands only where exp(-st) does.
            done = jnp.where(s.real * dist._mean() > 1, done, limit + settles)
            return done / (alone + done)

        return jax.vmap(at)(s)

    def _atoms(self) -> tuple[Array, Array]:
        """The period ends at an atom of its first service if nobody else is present then."""
        places, masses = self.service._atoms()
        if not places.size:
            return places, masses
        served = self.service._mean() - self.service._tails(places).stop_loss
        return places, masses * jnp.exp(-self.arrival_rate * served)

    def _simulate(self, key: Array, count: int) -> tuple[Array, Array]:
        horizon = SIMULATED_EVENTS / self.arrival_rate

        def running(state: tuple[Array, Array, Array]) -> Array:
            _, arrival, end = state
            return (arrival <= end) & (end <= horizon)

        def admit(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            key, serve, wait = jax.random.split(state[0], 3)
            _, arrival, end = state
            leaves = arrival + self.service._draw(serve, count)
            end = jnp.where(running(state), jnp.maximum(end, leaves), end)
            gap = jax.random.exponential(wait, (count,)) / self.arrival_rate
            return key, jnp.where(running(state), arrival + gap, arrival), end

        start = key, jnp.zeros(count), jnp.zeros(count)
        _, arrival, end = lax.while_loop(lambda state: running(state).any(), admit, start)
        return jnp.maximum(arrival, end) if self._with_idle else end, horizon


class BusyCycle(BusyPeriod):
    """A busy period of M/G/∞ and the idle period that follows it.

    Examples:
        >>> queue = jq.MGInf(arrival_rate=1.0, service=jq.Exponential(mean=1.0))
        >>> isinstance(queue.busy_cycle(), jq.BusyCycle)
        True
    """

    _with_idle = True

    def _mean(self) -> Array:
        return jnp.exp(self._load()) / self.arrival_rate

    def _log_mean(self) -> Array:
        return self._load() - jnp.log(self.arrival_rate)

    def _log_relative_moments(self, order: int) -> Array:
        """The moments of a sum of two independent times, as a product of their power series."""
        load = self._load()
        k = orders(order, load)
        busy = super()._log_relative_moments(order) + k * jnp.log(-jnp.expm1(-load))
        idle = jnp.append(0, -k * load)
        return series.to_log_moments(series.product(series.from_log_moments(busy), idle))

    def _lst(self, s: Array) -> Array:
        return super()._lst(s) / (1 + s / self.arrival_rate)

    def _atoms(self) -> tuple[Array, Array]:
        return no_atoms(self)


class RiccatiBusyPeriod(Computed):
    """The busy period of constant-β `Riccati` service at its own rate: exponential, or else 0.

    No queue returns this class, as a traced queue cannot tell whether its rate is the service's.
    Saved files and pickles from releases up to 0.3.0 hold it.
    """

    service: Riccati = part(Riccati)

    def _log_mean(self) -> Array:
        period = ExponentialPeriod.of(self.service)
        return period.log_weight - period.log_rate

    def _log_relative_moments(self, order: int) -> Array:
        log_weight, _ = ExponentialPeriod.of(self.service)
        return log_factorials(order, log_weight)[1:] - (orders(order, log_weight) - 1) * log_weight

    def _problem(self) -> ClosedForm:
        return ClosedForm(self, ExponentialPeriod.of(self.service).answer)

    def _lst(self, s: Array) -> Array:
        log_weight, log_rate = ExponentialPeriod.of(self.service)
        # At s = 0 with a rate that has underflowed, the quotient would be 0/0.
        lost = jnp.where((s == 0) & (log_rate < -700), 0, s / (s + jnp.exp(log_rate)))
        return integrals.right_half_plane(s, 1 - jnp.exp(log_weight) * lost)

    def _quantile(self, lower: Array, upper: Array) -> Array:
        return ExponentialPeriod.of(self.service).quantile(lower, upper)

    def _atoms(self) -> tuple[Array, Array]:
        return self.service._atoms()
