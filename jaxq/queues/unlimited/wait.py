"""The wait in M^X/G/1 as a problem for the solvers, from the formula of Pollaczek and Khinchine.

A batch waits for a geometric number of residual times. Each is the rest of one service, and the
whole services of those who are behind that customer in their own batch. A customer then waits for
those ahead in its batch too. The number behind and the number ahead have the same distribution.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxq.core import part, unchecked
from jaxq.distributions import BatchSize, Distribution, integrals
from jaxq.numerics import quadrature, series
from jaxq.numerics.fourier import Band
from jaxq.numerics.quadrature import Rule
from jaxq.numerics.special import orders
from jaxq.queues.single_server.arrivals import sizes
from jaxq.queues.steady import load_of
from jaxq.solvers.problem import Solvable
from jaxq.solvers.sums.problem import BandTransform
from jaxq.solvers.sums.service_rows import ServiceRows
from jaxq.solvers.waiting.single_server_problem import MOST_ARRIVALS, OneServer

_SERIES_TERMS = 12
"""The terms of the series in `_of_those_ahead`. With a geometric batch, it then serves until the
direct formula loses only a factor of 40."""
_LARGEST_SERIES = 0.1
"""That series alternates, so it is used only where its first term is below this."""
_LATTICE_LENGTH = 1 << 13
"""The most steps in a table. The limit is a judgement, which trades reach for cost."""


class _Residual(Distribution):
    """The rest of a service that is under way, as far as a quadrature needs to know it."""

    service: Distribution = part(Distribution)

    def _sf(self, t: Array) -> Array:
        return self.service._stop_loss(t) / self.service._mean()


@integrals.measure.register
def _(dist: _Residual, cuts: Array, steps: Array, filon: bool = False) -> list[Rule]:
    # The density is the service's tail. It is bounded, so the first panel may start at 0. It does
    # not vanish between atoms, so every panel has all its nodes, however many atoms there are.
    service = dist.service
    edges = jnp.sort(jnp.append(integrals.edges(service, cuts[0], cuts[-1], steps), cuts[1:-1]))
    rule = quadrature.gauss(quadrature.halved(edges)) if filon else quadrature.log_gauss(edges)
    return [Rule(rule.nodes, rule.weights * service._sf(rule.nodes) / service._mean())]


def _of_those_ahead(batch: BatchSize | None, of_service: Array) -> Array:
    """The complement of the services of those ahead in a customer's batch.

    For u = `of_service` it is 1 - E[1 - (1 - u)^X]/(u·E X). That cancels at a small u, where its
    series in the binomial moments of X takes over.
    """
    if batch is None:
        return jnp.zeros_like(of_service)
    terms = jnp.exp(batch._log_binomial_moments(_SERIES_TERMS + 1)[1:]) / batch._mean()
    size = jnp.abs(of_service)
    has_converged = terms[-1] * size.clip(max=2) ** (_SERIES_TERMS - 1) <= 1e-16 * terms[0]
    is_small = has_converged & (terms[0] * size <= _LARGEST_SERIES)
    small = jnp.where(is_small, of_service, 0)
    large = jnp.where(is_small, 0.5, of_service)
    direct = 1 - batch._complement(large) / (large * batch._mean())
    return jnp.where(is_small, small * jnp.polyval(terms[::-1], -small), direct)


class UnlimitedWait(OneServer):
    """The wait in M^X/G/1."""

    capacity = jnp.inf
    lattice_length = _LATTICE_LENGTH

    def __init__(self, dist: Solvable, queue: Any, includes_service: bool) -> None:
        super().__init__(dist, queue, includes_service)
        load = load_of(queue)
        self.is_overloaded = load >= 1
        self.load = jnp.where(self.is_overloaded, 0.5, load)
        self.rate = queue.arrival_rate * jnp.where(self.is_overloaded, 0.5 / load, 1)
        self.free = (1 - self.load) / sizes(queue)._mean()
        self.condition = 1 / (1 - self.load)
        self.residual = unchecked(_Residual, service=self.service)

    def _complement(self, of_service: Array, of_residual: Array, within: Array) -> Array:
        """The wait's complement, or NaN at a real s where its transform diverges.

        `within` is `of_service` over s times the mean service time. If the service is not cut off,
        that is the transform of the residual.
        """
        ahead = _of_those_ahead(self.batch, of_service)
        waiting = self.load * (of_residual + within * ahead)
        of_batch = waiting / (1 - self.load + waiting)
        found = of_batch + (1 - of_batch) * ahead
        if jnp.iscomplexobj(found):
            return found
        # Past a pole, a denominator has changed its sign.
        return jnp.where((1 - self.load + waiting > 0) & (ahead * of_service >= 0), found, jnp.nan)

    def wait_complement(self, s: Array, of_service: Array) -> Array:
        steps = integrals.ladder(self.service, fine=True)
        ends = jnp.stack([0 * steps[0], steps[-1]])
        (nodes, masses), _ = integrals.truncated(self.residual, ends, steps, filon=True)
        of_residual = jax.vmap(lambda s: (quadrature.decay(nodes, s)[1] * masses).sum())(s)
        # A heavy tail has mass past the last panel, which never ends as far as any s > 0 can tell.
        of_residual += (s != 0) * integrals.missing(jnp.ones(()), masses.sum())
        return self._complement(of_service, of_residual, 1 - of_residual)

    def in_band(self, band: Band) -> BandTransform:
        mean = self.time_unit()
        parts = ServiceRows.alone(self.service, band), ServiceRows.alone(self.residual, band, mean)
        reals = [x.real()[1] for x in parts]

        def complement(s: Array, of_service: Array, of_residual: Array) -> Array:
            of_wait = self._complement(of_service, of_residual, of_service / (s * mean))
            return self.with_own_service(of_wait, of_service)

        def on_line(shift: Array) -> Callable[[Array], tuple[Array, Array]]:
            spectra = [x.spectrum(shift) for x in parts]

            def at(block: Array) -> tuple[Array, Array]:
                of_service, of_residual = (x.complements(band, block)[0] for x in spectra)
                s = band.arguments(shift, block) / band.top
                return complement(s, of_service, of_residual), self.first_weight() * of_service

            return at

        def real(s: Array) -> Array:
            return complement(s, *(x(s)[0] for x in reals))

        return BandTransform(real, on_line, noise=lambda _, x: self.service_rounding(band, x))

    def wait_above_zero(self, serves: Array) -> Array:
        return self.load + (1 - self.load) * _of_those_ahead(self.batch, serves)

    def residual_density(self, count: int) -> Array:
        # The work in the queue leaves 0 as batches come to an idle server. So its density jumps up
        # at 0, and down again by as much at the work of one batch.
        batch = sizes(self.queue)
        ahead = self.free * batch._above(jnp.arange(count, dtype=self.free.dtype))
        return self.rate * (ahead - batch._added_to(ahead))

    def wait_on_lattice(
        self, step: Array, tails: Array, spectrum: Callable[[Array], Array]
    ) -> Array:
        # With G the batch's generating function of the service's, the cdfs of the work at the same
        # point of each step have a generating function that grows at the rate λ(1 - G) within it.
        of_service = spectrum(tails)
        one_step = spectrum(jnp.zeros_like(tails).at[0].set(1))
        ahead = _of_those_ahead(self.batch, of_service)
        of_batch = sizes(self.queue)._mean() * of_service * (1 - ahead)
        at_ends = (1 - self.load) * one_step / (one_step + jnp.expm1(-self.rate * step * of_batch))
        factors = jnp.broadcast_to(1 - of_batch, (MOST_ARRIVALS + 2, len(of_batch)))
        return 1 - jnp.cumprod(factors.at[0].set(at_ends * (1 - ahead)), 0)

    def wait_log_series(self, order: int) -> Array:
        own = series.from_log_moments(self.service._log_relative_moments(order + 1))
        nothing = jnp.full(order + 1, -jnp.inf)
        ahead = nothing
        if self.batch is not None:
            binomial = self.batch._log_binomial_moments(order + 1)
            ahead = series.compose(binomial[1:] - binomial[0], own[:-1].at[0].set(-jnp.inf))
        ahead = ahead.at[0].set(0)
        # The residual of a service has the series of the service, moved down by one power.
        kernel = series.product(own[1:], ahead)[1:] + jnp.log(self.load) - jnp.log1p(-self.load)
        of_batch = jnp.stack(series.renewal(list(nothing.at[0].set(0)), list(kernel)))
        return series.product(of_batch, ahead)

    def wait_cumulants(self, order: int) -> Array:
        logs = series.to_log_moments(self.wait_log_series(order))
        powers = orders(order, logs) * logs[0]
        return series.to_cumulants(series.central(jnp.expm1(logs - powers)) * jnp.exp(powers[1:]))
