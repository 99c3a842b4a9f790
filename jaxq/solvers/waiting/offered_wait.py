"""M/M/c with a capacity or with impatient customers, from the density of the offered wait.

The offered wait V is the time until a customer would be served, if it never left. Let τ be the
patience, K(v) = E min(τ, v), and m the number of places in which to wait. In units of the
probability that just one server is free, an admitted customer's offered wait has the density

    g(v) = λ·exp(λK(v) - cμv)·P(Poisson(λK(v)) < m)

and its wait is min(V, τ). This holds above full load too. The sources are Zeltyn and Mandelbaum,
"Call centers with impatient customers", and for the capacity Movaghar, "On queueing with customer
impatience until the beginning of service".

The logarithm of g is concave. So Gauss panels between the times at which it has fallen by set
amounts from its peak give every tail to a relative accuracy, until that tail underflows.

Cost: about 3,000 values of g for each queue, and 16 more for each time.

Where it fails: K is a difference from the mean patience, so it has only eight digits left where
the waits are 1e-8 of that mean.

The error estimate is the difference from the same panels with fewer nodes.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.core import Numeric, static, unchecked
from jaxq.distributions import Distribution, Tails, integrals
from jaxq.distributions.abstract import prepared
from jaxq.distributions.base import FromTails
from jaxq.numerics import quadrature
from jaxq.numerics.derivatives import clip_value, value_and_derivative
from jaxq.numerics.roots import rank
from jaxq.numerics.series import tail_sums
from jaxq.numerics.special import (
    gamma_ratios,
    log_add_exp,
    log_poisson,
    log_sum_exp,
    safe_log,
)
from jaxq.solvers.solver import Method
from jaxq.solvers.waiting.erlang import log_erlang_b
from jaxq.solvers.waiting.interpolated import Interpolated
from jaxq.solvers.waiting.problem import LimitedWait
from jaxq.solvers.waiting.solved import Solved, Wait, WaitSolver

_FALLS = np.concatenate([[1e-6, 1e-4, 0.01, 0.1, 0.5, 2, 5, 10, 18], np.arange(30, 721, 24)])
"""How far log g is below its peak at the edges of the panels. A Gauss panel of 16 nodes integrates
a fall of 24 to rounding, and after the last fall a tail has underflowed. The first ones find the
end of a flat top, which g has at full load."""
_NEAR_ZERO = 0.25 ** np.arange(1, 13)
"""More edges, as shares of the mean patience, since its tail may have an infinite slope at 0."""
_FAR_OUT = 4.0 ** np.arange(12)
"""More edges, as multiples of the mean patience, since its tail may fall as a power."""
_ROUGHER_POINTS = 0.875
"""The share of the nodes that the rougher solution has in each panel."""


def _bisected(is_short: Callable[[Array], Array], typical: Array, steps: int) -> Array:
    """The time at which `is_short` turns false, within a factor of e^40 from `typical`."""

    def refine(step: Array, t: Array) -> Array:
        factor = jnp.exp(20 * 0.5 ** step.astype(t.dtype))
        return jnp.where(is_short(t), t * factor, t / factor)

    return lax.fori_loop(0, steps, refine, typical)


class _Density(NamedTuple):
    """The function g. With no `places`, the room is unlimited."""

    arrival_rate: Array
    departure_rate: Array
    """cμ: the rate at which services end while every server is busy."""
    patience: Distribution | None
    places: Array | None

    def mean_wait(self, v: Array) -> Array:
        """K(v), the mean wait of a customer who is offered v."""
        if self.patience is None:
            return v
        at = self.patience._tails(v)
        return clip_value(self.patience._mean() - at.stop_loss, v * at.sf, v)

    def log_admitted(self, v: Array) -> Array:
        """log g(v)."""
        ahead = self.arrival_rate * self.mean_wait(v)
        unlimited = jnp.log(self.arrival_rate) + ahead - self.departure_rate * v
        if self.places is None:
            return unlimited
        below, ratio = gamma_ratios(self.places, ahead)
        full = jnp.exp(log_poisson(self.places, ahead)) * ratio
        return jnp.where(below, unlimited + jnp.log1p(-full), self.log_refused(v) + jnp.log(ratio))

    def log_refused(self, v: Array) -> Array:
        """The log of the same density for the customers who find every place taken."""
        assert self.places is not None
        ahead = self.arrival_rate * self.mean_wait(v)
        # This is log(aheadᵐ/m!), with m! from a Poisson probability, which keeps its digits.
        size = self.places + 1
        power = jnp.where(self.places > 0, self.places * safe_log(ahead / size), 0)
        log_term = power + log_poisson(self.places, size) + size
        return jnp.log(self.arrival_rate) + log_term - self.departure_rate * v

    def edges(self, log_density: Callable[["_Density", Array], Array]) -> Array:
        """The edges of panels, from 0 up, for one of the two densities."""
        fixed = lax.stop_gradient(self)
        typical = 1 / fixed.departure_rate[None]

        def height(v: Array) -> Array:
            return log_density(fixed, v)

        mode = _bisected(lambda v: value_and_derivative(height, v)[1] > 0, typical, 40)
        sides = np.repeat([-1, 1], len(_FALLS))
        levels = height(mode) - np.tile(_FALLS, 2)

        def is_short(distance: Array) -> Array:
            v = mode + sides * distance
            return (v > 0) & (height(v) > levels)

        distances = _bisected(is_short, jnp.full(len(sides), typical[0]), 20)
        marks = jnp.append(mode, mode + sides * distances).clip(0)
        if self.patience is None:
            return jnp.append(0, jnp.sort(marks))
        steps = self.patience._mean() * np.append(_NEAR_ZERO, _FAR_OUT)
        return integrals.edges(self.patience, 0, marks[-1], marks, steps)

    def patience_tails(self, v: Array) -> tuple[Array, Array]:
        """P(τ <= v) and P(τ > v)."""
        if self.patience is None:
            return jnp.zeros_like(v), jnp.ones_like(v)
        return self.patience._tails(v)[:2]


class _Delay(FromTails):
    """The wait of an admitted customer who finds every server busy."""

    density: _Density
    edges: Numeric
    log_total: Numeric
    """The log of the integral of g."""
    points: int = static()

    @classmethod
    def of(cls, density: _Density, edges: Array, points: int) -> "_Delay":
        nodes, weights = quadrature.gauss(edges, points)
        log_total = log_sum_exp(density.log_admitted(nodes).ravel(), weights=weights.ravel())
        return unchecked(cls, density=density, edges=edges, log_total=log_total, points=points)

    def split(self, factor: Callable[[Array], Numeric], t: Array) -> tuple[Array, Array]:
        """E factor(V) over V <= t, and over V > t."""

        def integral(low: Array, high: Array) -> Array:
            nodes, weights = quadrature.between(low, high, self.points)
            heights = jnp.exp(self.density.log_admitted(nodes) - self.log_total)
            return (weights * heights * factor(nodes)).sum(-1)

        areas = integral(self.edges[:-1], self.edges[1:])
        t = jnp.where(t < self.edges[-1], t, self.edges[-1])
        panel = (rank(self.edges, t) - 1).clip(0, len(areas) - 1)
        before = jnp.append(0, jnp.cumsum(areas))[panel] + integral(self.edges[panel], t)
        after = jnp.append(tail_sums(areas), 0)[panel + 1] + integral(t, self.edges[panel + 1])
        return before, after

    def expectation(self, factor: Callable[[Array], Numeric]) -> Array:
        """E factor(V)."""
        return self.split(factor, jnp.zeros(1))[1][0]

    def _mean(self) -> Array:
        return self.expectation(self.density.mean_wait)

    def _sf(self, t: Array) -> Array:
        return self.density.patience_tails(t)[1] * self.split(jnp.ones_like, t)[1]

    def _tails(self, t: Array) -> Tails:
        before, after = self.split(jnp.ones_like, t)
        leaves, stays = self.density.patience_tails(t)
        patience = self.density.patience

        def waited(v: Array) -> Array:
            """K(v) but for a constant, in the form that keeps its digits for a large v."""
            return v if patience is None else -patience._tails(v).stop_loss

        stop_loss = self.split(waited, t)[1] - waited(t) * after
        return Tails(before + leaves * after, stays * after, stop_loss.clip(0))

    def _logpdf(self, t: Array) -> Array:
        log_offered = self.density.log_admitted(t) - self.log_total
        if (patience := self.density.patience) is None:
            return log_offered
        log_after = safe_log(self.split(jnp.ones_like, t)[1])
        return log_add_exp(log_offered + safe_log(patience._sf(t)), patience._logpdf(t) + log_after)

    def _atoms(self) -> tuple[Array, Array]:
        if (patience := self.density.patience) is None:
            return super()._atoms()
        places, masses = patience._atoms()
        return places, masses * self.split(jnp.ones_like, places)[1]

    def _breakpoints(self) -> Array:
        patience = self.density.patience
        return super()._breakpoints() if patience is None else patience._breakpoints()


@prepared.register
def _(delay: _Delay) -> Distribution:
    """Patience may bring atoms and kinks, so only a delay without it is interpolated."""
    is_smooth = delay.density.patience is None
    return Interpolated.of(delay, delay.edges, delay.points) if is_smooth else delay


def _density(problem: LimitedWait) -> _Density:
    places = None if problem.capacity is None else problem.capacity - problem.servers
    departure_rate = problem.servers / problem.service._mean()
    return _Density(problem.arrival_rate, departure_rate, problem.patience, places)


def _delays(problem: LimitedWait, *shares: float) -> list[tuple[Array, _Delay]]:
    """The log of the odds that an admitted customer finds every server busy, and its delay.

    There is a pair for each of these shares of the usual number of nodes.
    """
    density = _density(problem)
    has_room: Numeric = True
    if density.places is not None:
        # With no place to wait in, the odds are 0. One place keeps the unused delay finite.
        has_room = density.places > 0
        density = density._replace(places=jnp.maximum(density.places, 1))
    edges = density.edges(_Density.log_admitted)
    usual = quadrature.POINTS if problem.patience is None else integrals.points(problem.patience)
    delays = [_Delay.of(density, edges, int(share * usual)) for share in shares]
    log_unit = log_erlang_b(problem.load, problem.servers - 1)
    return [(jnp.where(has_room, x.log_total + log_unit, -jnp.inf), x) for x in delays]


class Outcomes(NamedTuple):
    """What becomes of the customers, as shares of all who arrive."""

    in_time: Array
    """Those whose service starts within a given time."""
    served: Array
    abandoning: Array
    refused: Array
    admitted: Array


def outcomes(problem: LimitedWait, t: Array) -> Outcomes:
    """The shares of all arrivals, with `in_time` at each of a vector of times t >= 0."""
    ((log_busy, delay),) = _delays(problem, 1)
    density = _density(problem)
    log_full = jnp.array(-jnp.inf)
    if density.places is not None:
        nodes, weights = quadrature.gauss(density.edges(_Density.log_refused), delay.points)
        log_full = log_sum_exp(density.log_refused(nodes).ravel(), weights=weights.ravel())
        log_full += log_erlang_b(problem.load, problem.servers - 1)
    logs = jnp.stack([jnp.zeros(()), log_busy, log_full])
    free, busy, refused = jnp.exp(logs - log_sum_exp(logs))
    before, after = delay.split(lambda v: density.patience_tails(v)[1], t)
    return Outcomes(
        in_time=free + busy * before,
        served=free + busy * (before + after)[0],
        abandoning=busy * delay.expectation(lambda v: density.patience_tails(v)[0]),
        refused=refused,
        admitted=free + busy,
    )


@dataclasses.dataclass(frozen=True)
class OfferedWait(WaitSolver):
    name = Method.OFFERED_WAIT

    def wait(self, problem: LimitedWait) -> Solved:
        found = _delays(problem, 1, _ROUGHER_POINTS)
        return Solved(*(Wait.of(-jnp.logaddexp(0, -log_odds), delay) for log_odds, delay in found))
