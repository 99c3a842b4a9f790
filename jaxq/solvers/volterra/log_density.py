"""The log-density of the Mt/G/∞ busy period from one start, however small the density is.

The steps of `time_stepping` give the density as the slope of the tail. That loses it in three
places, and each has a remedy:

- so early that the service's own density underflows: the period is one service (`short_times`);
- far in the tail: the steps go on to 1e-280, and their pattern is carried on in logarithms;
- at high load, where the tail is flat to more digits than it has: `scaled_density`.

Cost: that of `time_stepping`, and that of `scaled_density` if any time needs it. The error estimate
is that of the steps, and is only for the tail.

Where it fails, the result is NaN: past a tail of 1e-280 that shows no pattern yet, and on a flat
tail that the last of these does not reach.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax

from jaxq.distributions.abstract import evaluate, prepared
from jaxq.distributions.rates import mean_arrivals, peak_rate
from jaxq.engine import loops
from jaxq.numerics.derivatives import within_period
from jaxq.solvers.solver import Answer, Method, Solver
from jaxq.solvers.volterra import scaled_density
from jaxq.solvers.volterra.problem import Volterra
from jaxq.solvers.volterra.short_times import FirstService
from jaxq.solvers.volterra.stepped_tail import SteppedTail
from jaxq.solvers.volterra.steps import step_forward

_FLOOR = 1e-280
"""The steps end where the tail falls below this, as it would soon underflow."""
_HIGH_LOAD = 8
"""From this mean number present on, the chance of an empty queue is small enough to scale by."""
_NOISY = 1e-4
"""A hazard below this share of the highest rate has only a few digits as the slope of a tail."""
_LOST = 1e-9
"""A hazard below this share of the highest rate has no digits as the slope of a tail."""


@dataclasses.dataclass(frozen=True)
class VaryingLogDensity(Solver):
    """The form of the time stepping that serves `logpdf` from a given start."""

    name = Method.TIME_STEPPING

    def solve(self, problem: Volterra, t: Array) -> Answer:
        rate = problem.arrivals
        service = prepared(problem.service)
        start = within_period(problem.start, rate.period)
        peak = lax.stop_gradient(peak_rate(rate))
        path = step_forward(rate, service, start, lax.stop_gradient(t.max()), _FLOOR)
        tail = SteppedTail(path, service, rate)
        sf, pdf, error = tail.at(t)
        logpdf = tail.logpdf(t)

        own = evaluate(problem.service, t)
        first = FirstService(t, own.cdf, own.sf, own.pdf, peak)
        # The mean number present at t is at most the highest rate times E min(service, t).
        may_be_high = (peak * (service._mean() - own.stop_loss) > _HIGH_LOAD) & ~first.is_all
        is_flat = may_be_high & (pdf < _NOISY * peak * sf)
        is_open = is_flat & (t < scaled_density.horizon(rate, start))

        def scaled(*_: Array) -> scaled_density.Scaled:
            times = jnp.where(is_open, t, 1 / peak)
            return scaled_density.solve(rate, peak, service, start, times)

        # Unlike a branch, a loop is skipped under `vmap` too when no element needs it.
        blank = scaled_density.Scaled(jnp.zeros_like(t), jnp.zeros_like(t))
        found = loops.repeat(is_open.any().astype(int), scaled, blank, 1)
        is_low = is_open & (found.load < _HIGH_LOAD)
        is_scaled = is_open & ~is_low & ~jnp.isnan(found.logpdf)
        is_lost = is_flat & ~is_low & (pdf < _LOST * peak * sf)

        arrivals = mean_arrivals(rate, start + jnp.append(0, t))
        # log(g·E), where E is the chance of no arrival, as nobody has yet had time to leave.
        alone = own.logpdf + arrivals[0] - arrivals[1:]
        cases = [first.is_all, is_scaled, is_lost]
        logpdf = jnp.select(cases, [alone, found.logpdf, jnp.nan], logpdf)
        return Answer.of(self.name, *first.bounded(sf), logpdf, jnp.nan * t, error)
