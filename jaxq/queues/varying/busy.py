"""The busy period of Mt/G/∞, from a given start or picked at random.

The tail from a given start solves a Volterra equation, which `jaxq.solvers.volterra` steps through
in time. The moments and the transform are integrals of that tail. A period picked at random is a
mixture over the starts, which occur at the rate λ(t)·exp(-m(t)), where m is the offered load.
"""

import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxq.core import Numeric, parameter, part, ranges
from jaxq.distributions import Distribution, integrals
from jaxq.distributions.abstract import evaluate
from jaxq.distributions.rates import Rate
from jaxq.engine.placement import has_known_nan
from jaxq.numerics.quadrature import Rule
from jaxq.numerics.special import log_sum_exp, orders
from jaxq.queues.computed import Computed
from jaxq.queues.varying.offered import OfferedLoad
from jaxq.solvers.volterra.problem import RandomStart, Volterra
from jaxq.solvers.volterra.stepped_tail import SteppedTail
from jaxq.solvers.volterra.time_stepping import StoredTails, mean_of


def _warn_of_nan(name: str) -> None:
    cause = "the tail is too heavy or too long for the time steps"
    warnings.warn(f"VaryingBusyPeriod: {cause}, so {name} is NaN", RuntimeWarning, stacklevel=4)


class VaryingBusyPeriod(Computed):
    """The time from an arrival at an empty Mt/G/∞ queue until the queue is next empty.

    Examples:
        >>> day = jq.StepRate(rates=[1.0, 4.0], period=24.0)
        >>> queue = jq.MtGInf(arrivals=day, service=jq.Exponential(mean=1.0))
        >>> isinstance(queue.busy_period(start=13.0), jq.VaryingBusyPeriod)
        True
    """

    arrivals: Rate = part(Rate)
    service: Distribution = part(Distribution)
    start: Numeric = parameter(ranges.FINITE, default=None)

    def _problem(self) -> Volterra:
        if self.start is None:
            return _AnyStart(self, self.service, self.arrivals, jnp.zeros(()))
        return Volterra(self, self.service, self.arrivals, self.start)

    def _statistic(self, name: str, order: int | None = None) -> Array:
        found = super()._statistic(name, order)
        # A statistic such as the skewness is rightly NaN if the moments are infinite. It is then
        # NaN for the service time too, and needs no warning.
        if has_known_nan(found) and not has_known_nan(self.service._statistic(name, order)):
            _warn_of_nan(name)
        return found

    def _evaluate(self, name: str, **point: Numeric) -> Array:
        found = super()._evaluate(name, **point)
        may_fail = name in ("stop_loss", "logpdf")
        if may_fail and has_known_nan(found) and not has_known_nan(*point.values()):
            _warn_of_nan(name)
        return found

    def _support(self) -> tuple[Numeric, Numeric]:
        return self.service._support()[0], jnp.inf

    def _breakpoints(self) -> Array:
        return self.service._breakpoints()

    def _log_mean(self) -> Array:
        if self.start is not None:
            return self._log_raw_moments(1)[0]
        # The mean of a random period is the share of time that is busy, over the rate at which
        # periods start: ∫(1 - exp(-m)) / ∫λ·exp(-m), over one period of the arrival rate.
        _, shares, rates, loads = OfferedLoad(self.arrivals, self.service).phases(jnp.zeros(()))
        return jnp.log(shares @ -jnp.expm1(-loads)) - log_sum_exp(-loads, weights=shares * rates)

    def _log_raw_moments(self, order: int) -> Array:
        """log E Bᵏ for k = 1..order. It is infinite where the service time's moment is."""
        wide = jax.tree.map(lambda x: x.astype(float), self)
        unit = lax.stop_gradient(wide.service._mean())
        moments = mean_of(wide._problem(), lambda tail: tail.moments(order, unit))
        logs = jnp.log(moments) + orders(order, unit) * jnp.log(unit)
        return jnp.where(self.service._log_relative_moments(order) == jnp.inf, jnp.inf, logs)

    def _log_relative_moments(self, order: int) -> Array:
        if order == 1:
            return jnp.zeros(1)
        logs = self._log_raw_moments(order)
        return logs - orders(order, logs) * logs[0]

    def _has_wide_moments(self, order: int) -> bool:
        return True

    def _lst(self, s: Array) -> Array:
        # `mean_of` averages real vectors, so the real and imaginary parts are laid end to end.
        def both_parts(tail: SteppedTail) -> Array:
            return jnp.append((values := lax.map(tail.lst, s)).real, values.imag)

        parts = jnp.split(mean_of(self._problem(), both_parts), 2)
        return integrals.right_half_plane(s, lax.complex(*parts))

    def _atoms(self) -> tuple[Array, Array]:
        """The busy period has its atoms where the service time does, with the jumps of its tail."""
        places, masses = self.service._atoms()
        if not places.size:
            return places, masses
        both_sides = jnp.concatenate([places * (1 - 1e-10), places])
        sf = evaluate(StoredTails.of(self._problem(), places.max()), both_sides).sf
        # Atoms that are listed at the same place share the jump in proportion to their masses.
        mass_at_place = jax.vmap(lambda place: jnp.where(places == place, masses, 0).sum())(places)
        jumps = (sf[: len(places)] - sf[len(places) :]) * masses / mass_at_place
        return places, jnp.where((places > 0) & (masses > 0), jumps, masses)


class _AnyStart(RandomStart):
    """The problem of a busy period picked at random, with the distribution of its start."""

    def start_rule(self) -> Callable[[Array, Array], Rule]:
        """A function that gives a quadrature rule for the starts between two times.

        Periods start at the rate λ(t)·exp(-m(t)). The weights over a whole period sum to 1.
        """
        offered = OfferedLoad(self.arrivals, self.service)
        table = offered.table()
        edges = offered.edges_near(table, jnp.zeros(()))
        _, shares, rates, loads = offered.rule(table, edges)
        log_total = log_sum_exp(-loads, weights=shares * rates)

        def between(low: Array, high: Array) -> Rule:
            t, shares, rates, loads = offered.rule(table, edges.clip(low, high))
            # The cap keeps the exponential finite where the rate is 0, and so the product 0.
            return Rule(t, shares * rates * jnp.exp((-loads - log_total).clip(max=600)))

        return between
