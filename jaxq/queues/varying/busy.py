"""The busy period of Mt/G/∞, from a given start or picked at random."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxq.core import Numeric, parameter, part, ranges
from jaxq.derived.computed import Computed, every_value
from jaxq.distributions import Distribution, integrals, levels
from jaxq.distributions.law import Law
from jaxq.numerics import quadrature
from jaxq.numerics.special import log_sum_exp, orders, safe_log
from jaxq.queues.like_service import LikeItsService
from jaxq.queues.varying import march, offered
from jaxq.queues.varying.beyond import Marched
from jaxq.queues.varying.rates import Rate

_STARTS_IN_A_PANEL = 5
_LOUD_ERROR = 1e-4


class _Paths(Law):
    """A mixture of marched tails, which is cheap to evaluate."""

    marched: Any
    shares: Any

    def _mixed(self, function: Callable[[Marched], Any]) -> Any:
        shares = self.shares.ravel()
        return jax.tree.map(lambda x: jnp.tensordot(shares, x, 1), self._each(function))

    def _each(self, function: Callable[[Marched], Any]) -> Any:
        paths, law, period = self.marched
        return lax.map(lambda path: function(Marched(path, law, period)), paths)

    def _values(self, t: Array) -> dict[str, Array]:
        sf, pdf, error = self._each(lambda one: one.at(t))
        weighted = (self.shares.ravel()[:, None] * sf).T.reshape(len(t), *self.shares.shape)
        sf, pdf, error = (self.shares.ravel() @ x for x in (sf, pdf, error))
        if self.shares.size > 1:
            # The rule over the starts is far better than the polynomials behind it.
            points = self.shares.shape[-1]
            unit_rule = quadrature.between(jnp.zeros(()), jnp.ones(()), points)
            last = quadrature.interpolation_error(weighted / unit_rule.weights)
            error += 3e-3 * last.sum(-1)
        return {"cdf": 1 - sf, "sf": sf, "pdf": pdf, "error": error}

    def _nearest_atom(self, t: Array) -> tuple[Array, Array]:
        return self.marched[1]._nearest_atom(t)


class VaryingBusyPeriod(LikeItsService, Computed):
    """The time from an arrival at an empty Mt/G/∞ queue until the queue is next empty."""

    arrivals: Any = part(Rate)
    service: Any = part(Distribution)
    start: Numeric = parameter(ranges.FINITE, default=None)

    def _starts(self) -> tuple[Array, Array]:
        """The times at which periods start, and the share of each, by panel."""
        if self.start is not None:
            return self.start.reshape(1, 1), jnp.ones((1, 1))
        t, weights = quadrature.gauss(self.arrivals._edges(), _STARTS_IN_A_PANEL)
        loads = offered.offered_load(self.arrivals, self.service)(t.ravel()).reshape(t.shape)
        weights *= self.arrivals._at(t)
        weights *= jnp.exp(jnp.minimum(jnp.where(weights > 0, loads, jnp.inf).min() - loads, 0))
        return t, weights / weights.sum()

    def _paths(self, horizon: Numeric = jnp.inf, floor: Numeric = march.FLOOR) -> _Paths:
        (starts, shares), law = self._starts(), self.service._prepared()

        def one(item: tuple[Array, Array]) -> march.Path:
            # A start that never happens is not marched far.
            until = jnp.where(item[1] > march.FLOOR, horizon, 0)
            return march.march(self.arrivals, law, item[0], until, floor)

        paths = lax.map(one, (starts.ravel(), shares.ravel()))
        return _Paths._unchecked(marched=(paths, law, self.arrivals._period()), shares=shares)

    def _values(self, t: Array) -> dict[str, Array]:
        at = self._paths(lax.stop_gradient(t.max()))._values(t)
        # Only a caller who wants the stop-loss function pays for the march to the very end.
        stop_loss = self._paths()._mixed(lambda one: one.stop_loss(t))
        sf = jnp.clip(at["sf"], self.service._sf(t), 1)
        sf = at["sf"] + lax.stop_gradient(sf - at["sf"])
        return every_value(1 - sf, sf, safe_log(at["pdf"]), stop_loss, at["error"])

    def _names_with(self, name: str) -> tuple[str, ...]:
        return (name,) if name == "stop_loss" else ("cdf", "sf", "pdf", "logpdf", "error")

    def _doubt(self) -> tuple[float, str] | None:
        return _LOUD_ERROR, "the march is too long or too rough for its panels"

    def _log_mean(self) -> Array:
        if self.start is not None:
            return self._log_raw_moments(1)[0]
        shares, rates, loads = offered.phases(self.arrivals, self.service)
        return jnp.log(shares @ -jnp.expm1(-loads)) - log_sum_exp(-loads, weights=shares * rates)

    def _log_raw_moments(self, order: int) -> Array:
        wide = jax.tree.map(lambda x: x.astype(float), self)
        unit, paths = lax.stop_gradient(wide.service._mean()), wide._paths()
        each = paths._each(lambda one: one.moments(order, unit))
        shares = paths.shares.ravel()
        moments = shares @ jnp.where(shares[:, None] > march.FLOOR, each, 0)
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
        return integrals.right_half_plane(s, self._paths()._mixed(lambda one: lax.map(one.lst, s)))

    def _quantile(self, lower: Array, upper: Array) -> Array:
        # A mixture needs its longer tails beyond the level itself.
        floor = lax.stop_gradient(upper.min()) / 2 if self.start is not None else march.FLOOR
        return levels.search(self._paths(floor=floor), lower, upper, self.service._mean())

    def _draw(self, key: Array, count: int) -> Array:
        return Distribution._draw(self, key, count)

    def _atoms(self) -> tuple[Array, Array]:
        places, masses = self.service._atoms()
        if not places.size:
            return places, masses
        both_sides = jnp.concatenate([places * (1 - 1e-10), places])
        sf = self._paths(places.max())._values(both_sides)["sf"]
        tied = jax.vmap(lambda place: jnp.where(places == place, masses, 0).sum())(places)
        jumps = (sf[: len(places)] - sf[len(places) :]) * masses / tied
        return places, jnp.where((places > 0) & (masses > 0), jumps, masses)
