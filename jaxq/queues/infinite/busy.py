"""The busy period and the busy cycle of M/G/∞, as distributions."""

from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxq.core import Numeric, parameter, part, replaced
from jaxq.distributions import Deterministic, Distribution, Riccati, integrals, statistics
from jaxq.distributions.abstract import no_atoms, prepared
from jaxq.numerics import quadrature, series
from jaxq.numerics.derivatives import clip_value
from jaxq.numerics.special import log_expm1, log_factorials, orders
from jaxq.queues import low_load
from jaxq.queues.computed import SIMULATED_EVENTS, Computed, EventDriven, in_service_units
from jaxq.queues.infinite import moments
from jaxq.solvers.problem import ClosedForm
from jaxq.solvers.renewal.problem import Cycle, Renewal
from jaxq.solvers.solver import Answer, Method


class BusyPeriod(EventDriven):
    """The time from an arrival at an empty M/G/∞ queue until the queue is next empty."""

    _with_idle: ClassVar[bool] = False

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
        return (Cycle if self._with_idle else Renewal)(self, self.service, self.arrival_rate)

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
    """A busy period of M/G/∞ and the idle period that follows it."""

    _with_idle = True

    def _mean(self) -> Array:
        return jnp.exp(self._load()) / self.arrival_rate

    def _log_mean(self) -> Array:
        return self._load() - jnp.log(self.arrival_rate)

    def _log_relative_moments(self, order: int) -> Array:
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
    """The busy period of constant-β `Riccati` service at its own rate: exponential, or else 0."""

    service: Riccati = part(Riccati)

    def _log_weight_and_rate(self) -> tuple[Array, Array]:
        dist = self.service
        load = dist.arrival_rate * dist.mean
        speed = dist.arrival_rate + dist.beta
        log_weight = jnp.log(-jnp.expm1(-load) * speed / dist.arrival_rate)
        return clip_value(log_weight, None, 0), jnp.log(speed) - load

    def _log_mean(self) -> Array:
        log_weight, log_rate = self._log_weight_and_rate()
        return log_weight - log_rate

    def _log_relative_moments(self, order: int) -> Array:
        log_weight, _ = self._log_weight_and_rate()
        return log_factorials(order, log_weight)[1:] - (orders(order, log_weight) - 1) * log_weight

    def _problem(self) -> ClosedForm:
        return ClosedForm(self, self._answer)

    def _answer(self, t: Array) -> Answer:
        log_weight, log_rate = self._log_weight_and_rate()
        log_sf = log_weight - jnp.exp(log_rate) * t
        sf = jnp.exp(log_sf)
        left = jnp.exp(log_sf - log_rate)
        error = 1e-15 * jnp.exp(log_sf / 2)
        return Answer.of(Method.CLOSED_FORM, -jnp.expm1(log_sf), sf, log_sf + log_rate, left, error)

    def _lst(self, s: Array) -> Array:
        log_weight, log_rate = self._log_weight_and_rate()
        lost = jnp.where((s == 0) & (log_rate < -700), 0, s / (s + jnp.exp(log_rate)))
        return integrals.right_half_plane(s, 1 - jnp.exp(log_weight) * lost)

    def _quantile(self, lower: Array, upper: Array) -> Array:
        log_weight, log_rate = self._log_weight_and_rate()
        hazard = log_weight - jnp.where(lower < 0.5, jnp.log1p(-lower), jnp.log(upper))
        return jnp.where(hazard > 0, hazard * jnp.exp(-log_rate), 0)

    def _atoms(self) -> tuple[Array, Array]:
        return self.service._atoms()
