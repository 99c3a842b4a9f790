"""The M/G/∞ busy period B at high load, by its limit.

A busy period then either ends within a few services, which is negligible beside its mean, or lasts
for an exponential time. So P(B > t) = w·exp(-x), where x is t over the exponential's mean. The
first two exact moments give the weight w = 2/(1 + cv²) and that mean, E B/w.

Cost: one quadrature for each distribution, however many times are asked for.

Where it fails: below a load of about 25, at times that are not far longer than a service, and with
a third moment that is infinite.

The error estimate starts from d, the relative gap between the exact third moment and that of the
limit. It is the sum of:

- the shape: d·(1 + x)² of the value, for the errors in the exponential's weight and rate;
- short periods: d·w/x, by Markov's inequality, if they hold a share d of the mean;
- one long service: exp(load) times the service's own tail, which is the asymptote of a heavy tail.

These are estimates and not bounds. `benchmarks/calibrate.py` checks them.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxq.core import own_rules, ranges
from jaxq.distributions import Empirical, ScaleFamily, Shifted, Uniform, Values
from jaxq.distributions.abstract import log_mean_of
from jaxq.engine.placement import runs_now
from jaxq.numerics.euler import Sum
from jaxq.solvers.renewal.problem import Renewal
from jaxq.solvers.solver import Answer, Method, Request, Solver

LEAST_LOAD = 15
"""Below this load the limit is off by more than exp(-15), or 3e-7, so it does not answer."""
_ROUNDING = 1e-13
"""This is added to the gap d, which is a difference of logarithms and may round to 0.
`benchmarks/calibrate.py` checks it."""
_LEAST_ERROR = 1e-300
"""This is added to each error, as an error of 0 would claim that an underflow is exact."""
_LATEST = 1e300
"""The service's tail is read no later than this, as a quantile may have overflowed to inf."""


def is_known_to_be_light(busy: Any) -> bool:
    """Whether every load in a batch of busy periods is known to be below `LEAST_LOAD`.

    The answer is False if finding out would be costly, or if the parameters' values are hidden.
    """
    if not isinstance(busy.service, ScaleFamily | Uniform | Shifted | Empirical):
        return False  # The mean of any other service time may be costly to find.
    rate = busy.arrival_rate
    service = busy.service
    if ranges.is_traced(busy):
        # Under `grad` alone, this recovers the values.
        rate, service = lax.stop_gradient((rate, service))
    if not runs_now((rate, service)):
        return False
    with own_rules():
        load = ranges.for_reducing(rate) * ranges.for_reducing(service.mean)
        return bool((load < LEAST_LOAD).all())


class _Limit(NamedTuple):
    """The limit of the busy period: an exponential time with probability w, and otherwise 0."""

    log_share: Array
    """log w."""
    log_mean: Array
    """The log of the exponential's mean."""
    gap: Array
    """d, the relative gap in the third moment. It is infinite below `LEAST_LOAD`."""

    @staticmethod
    def of(problem: Renewal) -> "_Limit":
        # In units of its mean, the limit has the second moment 2/w and the third 6/w². So the third
        # is 1.5 times the square of the second.
        _, second, third = problem.dist._log_relative_moments(3)
        gap = jnp.abs(jnp.expm1(third - 2 * second - math.log(1.5))) + _ROUNDING
        gap = jnp.where(problem.rate * problem.service._mean() < LEAST_LOAD, jnp.inf, gap)
        log_share = math.log(2) - second
        return _Limit(log_share, log_mean_of(problem.dist) - log_share, lax.stop_gradient(gap))

    def relative_error(self, problem: Renewal, t: Array, x: Array) -> Array:
        """The estimated error over the tail w·exp(-x), at times t that are x exponential means."""
        tail = problem.service._sf(t.clip(max=_LATEST))
        log_long = jnp.log(tail) + problem.rate * problem.service._mean() - self.log_share
        short_and_long = self.gap * jnp.exp(x) / x + jnp.exp(log_long + x)
        return lax.stop_gradient(self.gap * (1 + x) ** 2 + short_and_long)


@dataclasses.dataclass(frozen=True)
class HeavyTraffic(Solver):
    """The exponential limit of the busy period, for the elements that it fits closely enough."""

    name = Method.HEAVY_TRAFFIC

    def narrowed(self, request: Request) -> Solver | None:
        # At a light load it would answer nothing, so it is not worth compiling.
        return None if is_known_to_be_light(request.dist) else self

    def solve(self, problem: Renewal, t: Array) -> Answer:
        limit = _Limit.of(problem)
        x = t * jnp.exp(-limit.log_mean)
        log_sf = limit.log_share - x
        error = limit.relative_error(problem, t, x)
        sf = jnp.exp(log_sf)
        logpdf = log_sf - limit.log_mean
        stop_loss = jnp.exp(log_sf + limit.log_mean)
        pdf = jnp.exp(logpdf)
        # The short periods' term is d·w/x, so its derivative costs the density a factor of 1/x.
        sizes = sf, sf, stop_loss, pdf * (1 + 1 / x), 1 + 1 / x
        errors = Values(*(lax.stop_gradient(error * size) + _LEAST_ERROR for size in sizes))
        values = Values(-jnp.expm1(log_sf), sf, stop_loss, pdf, logpdf)
        return Answer(values, errors, jnp.full_like(t, self.name))

    def quantile(self, problem: Renewal, lower: Array, upper: Array) -> Sum:
        """The times with these tails, and their relative errors. A time may overflow to inf."""
        limit = _Limit.of(problem)
        x = limit.log_share - jnp.log(upper)
        t = jnp.exp(jnp.log(x) + limit.log_mean)
        # A relative error in the tail is an absolute error in x.
        return Sum(t, jnp.where(x > 0, limit.relative_error(problem, t, x) / x, jnp.inf))
