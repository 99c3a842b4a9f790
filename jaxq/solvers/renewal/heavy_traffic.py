"""The M/G/∞ busy period at high load: negligible, or with probability w exponential.

The first two exact moments give w = 2/(1 + cv²) and the exponential's mean, E B/w.

Cost: one quadrature for each distribution, however many times are asked for.

Where it fails: below a load of about 25, at times that are not far longer than a service, and with
a third moment that is infinite.

The error estimate starts from d, the relative gap between the exact third moment and that of the
limit. At x means of the exponential it is the sum of:

- the shape: d·(1 + x)² of the value, as the first correction to the pole's place and residue;
- short periods: d·w/x, by Markov's inequality on the share of the mean that they hold;
- one long service: exp(load) times the service's own tail.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.core import ranges
from jaxq.distributions import Empirical, ScaleFamily, Shifted, Uniform, Values
from jaxq.distributions.abstract import log_mean_of
from jaxq.engine.placement import runs_now
from jaxq.numerics.euler import Sum
from jaxq.solvers.renewal.problem import Renewal
from jaxq.solvers.solver import Answer, Method, Request, Solver

LEAST_LOAD = 15
"""Below this load the limit is off by more than exp(-15), or 3e-7, so it does not answer."""
_ROUNDING = 1e-13


def is_known_to_be_light(busy: Any) -> bool:
    """Whether every load in a batch of busy periods is known to be below `LEAST_LOAD`."""
    if not isinstance(busy.service, ScaleFamily | Uniform | Shifted | Empirical):
        return False  # The mean of any other service time may be costly to find.
    rate = busy.arrival_rate
    service = busy.service
    if ranges.is_traced(busy):
        # Under `grad` alone, this recovers the values.
        rate, service = lax.stop_gradient((rate, service))
    if not runs_now((rate, service)):
        return False
    return bool(np.all(np.asarray(rate) * np.asarray(service.mean) < LEAST_LOAD))


class _Limit(NamedTuple):
    log_share: Array
    log_mean: Array
    gap: Array

    @staticmethod
    def of(problem: Renewal) -> "_Limit":
        _, second, third = problem.dist._log_relative_moments(3)
        gap = jnp.abs(jnp.expm1(third - 2 * second - math.log(1.5))) + _ROUNDING
        gap = jnp.where(problem.rate * problem.service._mean() < LEAST_LOAD, jnp.inf, gap)
        log_share = math.log(2) - second
        return _Limit(log_share, log_mean_of(problem.dist) - log_share, lax.stop_gradient(gap))

    def relative_error(self, problem: Renewal, t: Array, x: Array) -> Array:
        tail = problem.service._sf(t.clip(max=1e300))
        log_long = jnp.log(tail) + problem.rate * problem.service._mean() - self.log_share
        others = self.gap * jnp.exp(x) / x + jnp.exp(log_long + x)
        return lax.stop_gradient(self.gap * (1 + x) ** 2 + others)


@dataclasses.dataclass(frozen=True)
class HeavyTraffic(Solver):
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
        # An error of 0 would claim that a value which has underflowed is exact.
        sizes = sf, sf, stop_loss, pdf * (1 + 1 / x), 1 + 1 / x
        errors = Values(*(lax.stop_gradient(error * size) + 1e-300 for size in sizes))
        values = Values(-jnp.expm1(log_sf), sf, stop_loss, pdf, logpdf)
        return Answer(values, errors, jnp.full_like(t, self.name))

    def quantile(self, problem: Renewal, lower: Array, upper: Array) -> Sum:
        """The times with these tails, and their relative errors. A time may overflow to inf."""
        limit = _Limit.of(problem)
        x = limit.log_share - jnp.log(upper)
        t = jnp.exp(jnp.log(x) + limit.log_mean)
        return Sum(t, jnp.where(x > 0, limit.relative_error(problem, t, x) / x, jnp.inf))
