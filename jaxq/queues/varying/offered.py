"""The offered load m(t) = ∫ λ(t - x)(1 - G(x)) dx, and averages over a period.

The rate repeats, so the service tail is folded onto one period once, and each load is then an
integral over that period alone.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.core import Model, Numeric, part
from jaxq.distributions import Distribution, integrals
from jaxq.distributions.abstract import prepared
from jaxq.distributions.rates import Rate, rate_at
from jaxq.engine import map_in_chunks, over_batch
from jaxq.numerics import quadrature
from jaxq.numerics.chebyshev import Falling, Panels
from jaxq.numerics.derivatives import within_period

_FOLDS_AT_ONCE = 16
"""How many periods of the service tail one step of the loop adds. More mean fewer steps, but more
wasted terms in the last one."""
_MOST_FOLDS = 100_000
"""The most periods over which sharp features of the tail are followed. It bounds the time."""
_SMOOTH_FOLDS = 56
"""How many more periods are summed term by term after the last sharp feature. More make the
Euler-Maclaurin formula for the rest more accurate, and take longer."""
_NEGLIGIBLE = 1e-290
"""The sum stops early once the rest is below this, which is close to underflow in float64."""
_SHARP = 24
"""Landmarks fewer than this many periods apart are too sharp for the Euler-Maclaurin formula."""
_MOST_DELAYS = 8
"""How many of the service time's breakpoints get a panel edge after each jump of the rate. The
limit keeps the table small for measured service times, which have very many."""
_AFTER_A_STEP = 1.7 * 4.0 ** np.arange(-7, 3)
"""Panel edges after a jump of the rate, in mean service times: the load settles on that scale."""
_AROUND_A_PEAK = np.array([-1, 1])[:, None] * 0.5 ** np.arange(0, 18, 1.5)
"""Panel edges that close in geometrically on a peak of the integrand from both sides, in units of
1/32 of the period."""
_PEAKS = 6
"""The least number of peaks that get such edges. A rate with more breakpoints gets one for each, up
to 64. Every peak adds the same number of panels to the rule."""
_LEAST_LOAD = 1e-100
"""Loads are raised to at least this share of the highest. A smaller load adds nothing to an
average, and the second derivative of its logarithm would overflow."""


class PeriodicQueue(Model):
    """Poisson `arrivals` at a periodic rate, and a server for each."""

    arrivals: Rate = part(Rate)
    service: Distribution = part(Distribution)

    def offered_load(self, t: Numeric) -> Array:
        """The mean number present at t. That number is Poisson."""
        return over_batch(_offered_load, self, wide=True, t=t)


def _offered_load(queue: PeriodicQueue, t: Array) -> Array:
    return OfferedLoad(queue.arrivals, queue.service)(t)


class Phases(NamedTuple):
    """A quadrature rule for an average over one period, with the rate and the load at its times.

    `shares` are the weights, as shares of the period.
    """

    times: Array
    shares: Array
    rates: Array
    loads: Array


def _folded_tail(service: Distribution, period: Array) -> Falling:
    """The function Σₙ P(S > x + n·period), for x in [0, period].

    The terms are added one by one until the tail is smooth on the scale of a period. The rest comes
    from the midpoint form of the Euler-Maclaurin formula, whose integral is the stop-loss function.
    """
    marks = lax.stop_gradient(jnp.sort(service._landmarks()))
    breaks = service._breakpoints()
    # The panels are geometric near 0 and evenly spaced over the period, and they also end wherever
    # a landmark or a breakpoint falls once it is folded.
    near = integrals.ladder(service, fine=False)[:-9].clip(max=period)
    even = period * (np.arange(16) + 0.41) / 16
    fixed = lax.stop_gradient(jnp.concatenate([near, even, marks % period]))
    cuts = jnp.concatenate([fixed, within_period(breaks, period)])
    edges = jnp.concatenate([0 * period[None], jnp.sort(cuts), period[None]])
    x = Panels.nodes(edges, integrals.points(service))
    sharp = jnp.append(jnp.where(jnp.diff(marks) < _SHARP * period, marks[1:], 0), breaks)
    last = lax.stop_gradient(jnp.nan_to_num(sharp.max(initial=0) / period)).clip(0, _MOST_FOLDS)

    def add(state: tuple) -> tuple:
        block, summed, _ = state
        # The last two times serve the rest of the sum: its first term, and the midpoint before it.
        in_block = np.append(np.arange(_FOLDS_AT_ONCE + 1), _FOLDS_AT_ONCE - 0.5)
        folds = block * _FOLDS_AT_ONCE + in_block
        _, sf, stop_loss = service._tails(x + period * folds[:, None, None])
        rest = stop_loss[-1] / period + (sf[-2] - sf[-3]) / 24
        return block + 1, summed + sf[:-2].sum(0), rest

    def goes_on(state: tuple) -> Array:
        block, _, rest = state
        return (block * _FOLDS_AT_ONCE < last + _SMOOTH_FOLDS) & (rest > _NEGLIGIBLE).any()

    _, summed, rest = lax.while_loop(goes_on, add, (0, 0 * x, 1 + 0 * x))
    return Falling(edges, summed + rest.clip(0))


class OfferedLoad:
    """The offered load m(t) of one queue, as a function of an array of times."""

    def __init__(self, rate: Rate, service: Distribution) -> None:
        self.rate = rate
        self.service = prepared(service)
        self.period = rate.period
        self._tail = _folded_tail(self.service, self.period)
        self._at = jax.jit(self._at_one_time)  # traced once, wherever it is used

    def _at_one_time(self, t: Array) -> Array:
        """The integral of rate(t - x) times the folded tail, on panels where both are smooth."""
        cuts = jnp.append(self._tail.edges, within_period(t - self.rate._edges()[:-1], self.period))
        x, weights = quadrature.gauss(jnp.sort(cuts), min(integrals.points(self.service), 12))
        tail = self._tail(x, x.mean(-1, keepdims=True))
        return (weights * rate_at(self.rate, t - x) * tail).sum()

    def __call__(self, t: Array) -> Array:
        within = within_period(t.ravel(), self.period)
        return map_in_chunks(self._at, within).reshape(t.shape).astype(t.dtype)

    def turns(self) -> Array:
        """The times at which the load is not smooth.

        They are the rate's breakpoints, and those times delayed by a breakpoint of the service
        time.
        """
        marks = jnp.append(self.service._breakpoints()[:_MOST_DELAYS], 0)
        return within_period((self.rate._breakpoints()[:, None] + marks).ravel(), self.period)

    def table(self) -> Panels:
        """The load over one period as a piecewise polynomial, which is cheap to evaluate."""
        mean, marks = lax.stop_gradient((self.service._mean(), self.service._landmarks()[2:-1:2]))
        delays = jnp.append((mean * _AFTER_A_STEP).clip(max=self.period), marks)
        after = within_period((self.rate._breakpoints()[:, None] + delays).ravel(), self.period)
        edges = jnp.sort(jnp.concatenate([self.rate._edges(), self.turns(), after]))
        return Panels.through(self(Panels.nodes(edges, 10)), edges)

    def phases(self, servers: Array) -> Phases:
        """A rule for averaging, over one period, a measure at this number of servers."""
        table = self.table()
        return self.rule(table, self.edges_near(table, servers))

    def rule(self, table: Panels, edges: Array) -> Phases:
        """The Gauss rule on these `edges`, with its loads read from the `table`."""
        x, weights = (y.ravel() for y in quadrature.gauss(edges, 8))
        loads = table(x)
        least = _LEAST_LOAD * lax.stop_gradient(loads.max()) + 1e-300
        return Phases(x, weights / self.period, rate_at(self.rate, x), loads.clip(least))

    def edges_near(self, table: Panels, servers: Array) -> Array:
        """The table's panel edges, and finer ones around the times when the load is nearest
        `servers`.

        At a high load, the measures at that many servers change fast around those times. With 0
        servers they are the times of least load, when most busy periods start.
        """
        assert table.edges is not None
        fixed = lax.stop_gradient(table)
        t = jnp.append(quadrature.gauss(lax.stop_gradient(table.edges), 4).nodes, self.period)
        gap = jnp.abs(fixed(t) - lax.stop_gradient(servers))
        is_local_minimum = (gap < jnp.roll(gap, 1)) & (gap <= jnp.roll(gap, -1))
        count = min(max(_PEAKS, self.rate._breakpoints().size), 64)
        # A crossing counts before any place where the load only comes near.
        crosses = jnp.roll(fixed(t) > servers, 1) != jnp.roll(fixed(t) > servers, -1)
        # A time at which the load crosses `servers` ranks above any at which it only comes near.
        _, chosen = lax.top_k(jnp.where(is_local_minimum, -gap * ~crosses, -jnp.inf), count)
        reach = jnp.maximum(jnp.diff(t, prepend=0), jnp.diff(t, append=self.period))[chosen]

        # Each round tries 9 times around the best one so far, on a quarter of the previous span.
        def zoom(turn: Array, best: Array) -> Array:
            offsets = (reach * 0.25**turn)[:, None] * np.linspace(-1, 1, 9)
            near = (best[:, None] + offsets) % self.period
            return jax.vmap(lambda x, y: x[y.argmin()])(near, jnp.abs(fixed(near) - servers))

        peaks = lax.stop_gradient(lax.fori_loop(0, 10, zoom, t[chosen]))
        offsets = self.period / 32 * _AROUND_A_PEAK.ravel()
        around = lax.stop_gradient((peaks[:, None] + offsets) % self.period)
        return jnp.sort(jnp.append(table.edges, around))
