"""The functions of a busy period from the panels of `steps`, at times past their end too.

Past the end, the tail H repeats its last period, scaled down in one of two patterns. A light tail
falls by the same factor in each period. A heavy one is due to one long service, and so falls as the
service's tail does. The pattern that fits the last two periods better is taken.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial.legendre import legvander

from jaxq.distributions import Distribution
from jaxq.distributions.rates import Rate
from jaxq.numerics import quadrature
from jaxq.numerics.special import orders, safe_log
from jaxq.solvers.volterra.steps import FLOOR, RULE, UNKNOWN_REST, Ending, Path

_MOMENT_ERROR = 1e-4
"""A moment whose part past the end is less sure than this share of it is NaN."""
_LOG_ERROR = 1e-4
"""A log-density past the end of a tiny tail is NaN if it is less sure than this share of itself."""
_FALL_ROUNDING = 1e-15
"""The error that rounding leaves in the fall of log H over one period."""
_FAR_EDGES = 2.0 ** np.arange(0, 200, 2)
"""The panels over a heavy tail, as multiples of the end. They span 60 decades, for power laws."""
_LARGEST_EXPONENT = 700
"""The exponential of a larger number is close to overflow."""
_TINY = 1e-300
"""This keeps a divisor above 0."""
_POINTS = 12
"""The Gauss nodes in each panel, for the moments and the transform."""
_TO_GAUSS = (
    RULE.to_series @ legvander(quadrature.nodes_and_weights(_POINTS)[0], len(RULE.nodes) - 1).T
)
"""The matrix that takes a panel's values to those at its Gauss nodes."""


class _TailRule(NamedTuple):
    """Gauss nodes over the panels, H at those nodes, and two sets of weights."""

    nodes: Array
    tails: Array
    weights: Array
    """For an integral from the start to the end of the steps."""
    last_weights: Array
    """For an integral over the last period."""


class SteppedTail(NamedTuple):
    """The busy period from one start. `dist` is the service time."""

    path: Path
    dist: Distribution
    rate: Rate

    @property
    def period(self) -> Array:
        return self.rate.period

    def _pattern(self) -> tuple[Array, Array, Array]:
        """The fall of log H in the last period, whether the tail is heavy, and the drift.

        The drift is the error in log H that the chosen pattern may make in one period. It is
        infinite if the steps span no more than two periods.
        """
        falls, gains, first, load, _ = Ending.of(self.path, self.rate, self.dist)
        drifts = jnp.abs(jnp.stack([falls[0] - falls[1], jnp.nan_to_num(gains[0], nan=np.inf)]))
        # Either pattern will yet change by what the first services still hold.
        periods = self.path.end / self.period
        to_come = jnp.minimum(first, 1) + jnp.abs(falls[0]) * load + _FALL_ROUNDING, load / periods
        drifts += jnp.stack(to_come)
        heavy = drifts[1] < drifts[0] * periods
        drift = jnp.where(periods > 2, jnp.where(heavy, drifts[1], drifts[0]), jnp.inf)
        return jnp.maximum(falls[0], _TINY), heavy, lax.stop_gradient(drift)

    def _is_over(self) -> Array:
        """Whether the steps ended at a negligible tail."""
        return self.path.values[self.path.used - 1, -1] <= FLOOR

    def _within(self, t: Array) -> tuple[Array, Array, Array]:
        """The tail, the density and the tail's error, at times within the panels."""
        panel, basis = self.path.locate(t)
        values = self.path.values[panel]
        width = jnp.diff(self.path.edges)[panel]
        derivatives = (values - values[..., :1]) @ RULE.derivatives / width[..., None]
        sf = (basis * values).sum(-1)
        errors = jnp.append(0, self.path.errors)
        # What a panel inherits falls with the tail, so early in it there is more than at its end.
        inherited = errors[panel] * jnp.nan_to_num(sf / values[..., 0]).clip(0, 1)
        error = jnp.maximum(errors[panel + 1], lax.stop_gradient(inherited))
        return sf, -(basis * derivatives).sum(-1), error

    def at(self, t: Array) -> tuple[Array, Array, Array]:
        """The tail, the density and the tail's error, at any times.

        A time past the end is moved back by n whole periods. If the fall changes by the drift in
        each of them, the error in log H adds up to n(n + 1)/2 drifts. No error there is above the
        tail at the end, as the tail never rises.
        """
        fall, heavy, drift = self._pattern()
        end = self.path.end
        turns = jnp.ceil(lax.stop_gradient((t - end) / self.period)).clip(0)
        back = (t - turns * self.period).clip(0, end)
        sf, pdf, error = self._within(back)
        factor = jnp.where(heavy, self.dist._sf(t) / self.dist._sf(back), jnp.exp(-turns * fall))
        # A tail that has followed the service's so far may yet outlast it.
        relative_error = jnp.where(heavy, jnp.inf, drift * turns * (turns + 1) / 2)
        last = self.path.tail(end)
        carried = jnp.minimum(factor * (error + sf * jnp.expm1(relative_error)), last)
        later = jnp.where(self._is_over(), FLOOR, carried)
        later = jnp.where(jnp.isnan(later), last, later)
        factor = jnp.where(turns > 0, jnp.where(self._is_over(), 0, jnp.nan_to_num(factor)), 1)
        return (sf * factor).clip(0), (pdf * factor).clip(0), jnp.where(turns > 0, later, error)

    def logpdf(self, t: Array) -> Array:
        """The log of the density of `at`, which goes on past the underflow of a settled tail."""
        fall, heavy, drift = self._pattern()
        turns = jnp.ceil(lax.stop_gradient((t - self.path.end) / self.period)).clip(0)
        back = (t - turns * self.period).clip(0, self.path.end)
        as_the_service = safe_log(self.dist._sf(t)) - safe_log(self.dist._sf(back))
        fallen = jnp.where(turns > 0, jnp.where(heavy, as_the_service, -turns * fall), 0)
        found = safe_log(self._within(back)[1]) + fallen
        is_sure = ~self._is_over() | (drift * turns < -_LOG_ERROR * found) & (found > -jnp.inf)
        # A bounded service ends every period some time after the arrivals stop.
        has_ended = self.path.values[self.path.used - 1, -1] <= 0
        return jnp.select([turns == 0, has_ended, is_sure], [found, -jnp.inf, found], jnp.nan)

    def _rule(self) -> _TailRule:
        """A Gauss rule with a row for each panel, and one for the panel cut by the last period."""
        edges = self.path.edges
        before = self.path.last_periods(self.period)[1:2]
        panel, _ = self.path.locate(before)
        x, weights = quadrature.gauss(edges, _POINTS)
        tails = self.path.values @ _TO_GAUSS
        x_part, weights_part = quadrature.between(before, edges[panel + 1], _POINTS)
        x = jnp.vstack([x, x_part])
        weights = jnp.vstack([weights, weights_part])
        row = np.arange(len(x))[:, None]
        tails = jnp.vstack([tails, self.path.tail(x_part)])
        return _TailRule(x, tails, weights * (row < len(x) - 1), weights * (row > panel))

    def moments(self, order: int, unit: Array) -> Array:
        """E(B/unit)ᵏ for k = 1..order."""
        return jnp.add(*self._split_moments(order, unit))

    def _split_moments(self, order: int, unit: Array) -> tuple[Array, Array]:
        """The part of each moment that comes from the panels, and the part from past their end.

        E Bᵏ = k·∫tᵏ⁻¹ H(t) dt. For a light tail, the nth period past the end gives the integral of
        (t + n·period)ᵏ⁻¹·exp(-n·fall)·H(t) over the last one. The binomial theorem splits that into
        moments of the last period, and sums over n that have a recursion. For a heavy tail, H is
        the service's tail times their ratio in the last period.
        """
        fall, heavy, drift = self._pattern()
        end = self.path.end
        x, tails, whole, last = self._rule()
        k = orders(order, unit)[:, None, None]
        powers = (x / unit) ** (k - 1) * tails / unit
        sums: list[Array] = []  # of nʲ·exp(-n·fall) over the later periods
        for j in range(order):
            sums.append((1 + sum(math.comb(j, i) * sums[i] for i in range(j))) / jnp.expm1(fall))
        weights = np.array([[math.comb(n, i) for i in range(order)] for n in range(order)])
        spans = jnp.stack(sums) * (self.period / unit) ** (k.ravel() - 1)
        lags = np.subtract.outer(range(order), range(order)).clip(0)
        by_periods = (weights * spans[lags]) @ (powers * last).sum((1, 2))
        far, spread = quadrature.log_gauss(end * _FAR_EDGES)
        # A tail that has reached 0 stays there. That of a phase-type time is NaN past 1e30 means.
        far_tail = self.dist._sf(far)
        has_ended = jnp.cumsum(far_tail.ravel() == 0).reshape(far.shape) > 0
        logs = (k - 1) * jnp.log(far / unit) + safe_log(jnp.where(has_ended, 0, far_tail))
        level = (tails * last).sum() / (self.dist._sf(x) * last).sum()
        rest = jnp.where(heavy, level * (spread / unit * jnp.exp(logs)).sum((1, 2)), by_periods)
        rest = jnp.where(self._is_over() & ~heavy, 0, rest)
        unsure = drift * jnp.where(heavy, end / self.period, k.ravel() / fall)
        # A tail that ends within two periods shows no pattern, and what is left of it is slight.
        unsure = jnp.where(self._is_over(), jnp.fmin(unsure, UNKNOWN_REST), unsure)
        within = (powers * whole).sum((1, 2))
        is_sure = (rest == 0) | (rest * unsure <= _MOMENT_ERROR * (within + rest))
        return k.ravel() * within, jnp.where(is_sure, k.ravel() * rest, jnp.nan)

    def stop_loss(self, t: Array) -> Array:
        """The area under the tail past each time."""
        areas = jnp.diff(self.path.edges) * (self.path.values @ RULE.to_series[:, 0])
        _, rest = self._split_moments(1, jnp.ones(()))
        after = lax.cumsum(jnp.append(areas, rest), reverse=True)
        fall, heavy, _ = self._pattern()
        turns = jnp.ceil(lax.stop_gradient((t - self.path.end) / self.period)).clip(0)
        back = (t - turns * self.period).clip(0, self.path.end)
        panel, _ = self.path.locate(back)
        x, weights = quadrature.between(back, self.path.edges[panel + 1], len(RULE.nodes))
        left = after[panel + 1] + (weights * self.path.tail(x)).sum(-1)
        own = self.dist._tails(jnp.stack([t, back])).stop_loss
        going = jnp.where(heavy, own[0] / own[1], jnp.exp(-turns * fall))
        factor = jnp.where(self._is_over(), 0, going)
        return (left * jnp.where(turns > 0, factor, 1)).clip(0)

    def lst(self, s: Array) -> Array:
        """The transform 1 - s·∫exp(-st) H(t) dt. The periods past the end are a geometric sum."""
        fall, _, _ = self._pattern()
        x, tails, whole, last = self._rule()
        later = jnp.where(self._is_over(), 0, 1 / jnp.expm1(fall + s * self.period))
        later = jnp.where((fall + s * self.period).real > _LARGEST_EXPONENT, 0, later)
        return 1 - s * (quadrature.decay(x, s)[0] * tails * (whole + last * later)).sum()
