"""The busy period of Mt/G/∞, from a given start or picked at random."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxq.core import Numeric, parameter, part, ranges
from jaxq.distributions import Distribution, integrals, levels
from jaxq.distributions.abstract import evaluate
from jaxq.distributions.rates import Rate, rate_at
from jaxq.numerics import quadrature
from jaxq.numerics.special import log_sum_exp, orders
from jaxq.queues.computed import Computed
from jaxq.queues.varying import offered
from jaxq.solvers import volterra as step_forward
from jaxq.solvers.problems import Volterra
from jaxq.solvers.time_stepping import paths

_STARTS_IN_A_PANEL = 5
_LOUD_ERROR = 1e-4


class VaryingBusyPeriod(Computed):
    """The time from an arrival at an empty Mt/G/∞ queue until the queue is next empty."""

    arrivals: Rate = part(Rate)
    service: Distribution = part(Distribution)
    start: Numeric = parameter(ranges.FINITE, default=None)

    def _problem(self) -> Volterra:
        return _Problem(self, self.service, self.arrivals, self.start)

    def _support(self) -> tuple[Numeric, Numeric]:
        return self.service._support()[0], jnp.inf

    def _breakpoints(self) -> Array:
        return self.service._breakpoints()

    def _log_mean(self) -> Array:
        if self.start is not None:
            return self._log_raw_moments(1)[0]
        shares, rates, loads = offered.OfferedLoad(self.arrivals, self.service).phases(
            jnp.zeros(())
        )
        return jnp.log(shares @ -jnp.expm1(-loads)) - log_sum_exp(-loads, weights=shares * rates)

    def _log_raw_moments(self, order: int) -> Array:
        wide = jax.tree.map(lambda x: x.astype(float), self)
        unit, found = lax.stop_gradient(wide.service._mean()), paths(wide._problem())
        each = found.each(lambda one: one.moments(order, unit))
        shares = found.shares.ravel()
        moments = shares @ jnp.where(shares[:, None] > step_forward.FLOOR, each, 0)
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
        return integrals.right_half_plane(
            s, paths(self._problem()).mixed(lambda one: lax.map(one.lst, s))
        )

    def _quantile(self, lower: Array, upper: Array) -> Array:
        # A mixture needs its longer tails beyond the level itself.
        floor = lax.stop_gradient(upper.min()) / 2 if self.start is not None else step_forward.FLOOR
        return levels.search(
            paths(self._problem(), floor=floor), lower, upper, self.service._mean()
        )

    def _atoms(self) -> tuple[Array, Array]:
        places, masses = self.service._atoms()
        if not places.size:
            return places, masses
        both_sides = jnp.concatenate([places * (1 - 1e-10), places])
        sf = evaluate(paths(self._problem(), places.max()), both_sides).sf
        tied = jax.vmap(lambda place: jnp.where(places == place, masses, 0).sum())(places)
        jumps = (sf[: len(places)] - sf[len(places) :]) * masses / tied
        return places, jnp.where((places > 0) & (masses > 0), jumps, masses)


class _Problem(Volterra):
    def starts(self) -> tuple[Array, Array]:
        if self.start is not None:
            return self.start.reshape(1, 1), jnp.ones((1, 1))
        t, weights = quadrature.gauss(self.arrivals._edges(), _STARTS_IN_A_PANEL)
        loads = offered.OfferedLoad(self.arrivals, self.service)(t.ravel()).reshape(t.shape)
        weights *= rate_at(self.arrivals, t)
        weights *= jnp.exp(jnp.minimum(jnp.where(weights > 0, loads, jnp.inf).min() - loads, 0))
        return t, weights / weights.sum()
