"""The M/G/∞ busy period of `Riccati` service with a constant β, which has a closed form.

The service distribution is defined for an arrival rate λ of its own. If the queue has that rate,
the busy period is exponential with probability w, and otherwise 0:

    w = (1 - exp(-load))·(λ + β)/λ,    and the exponential's rate is (λ + β)·exp(-load).

Cost: a few operations for each time.

Where it fails: if the queue has another rate. The formula also holds only while the two rates move
together, so it cannot give the derivative in either. Such elements go on to the next solver.

The error estimate is rounding: 1e-15 of each logarithm, which is a relative error in the value.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxq.distributions import Riccati, Values
from jaxq.numerics.derivatives import clip_value, is_differentiated
from jaxq.numerics.euler import Sum
from jaxq.solvers.renewal.problem import RiccatiRenewal
from jaxq.solvers.solver import Answer, Method, Solver

_ROUNDING = 1e-15
"""About four units in the last place of float64."""


class ExponentialPeriod(NamedTuple):
    """A time that is exponential with some probability, its weight, and otherwise 0."""

    log_weight: Array
    log_rate: Array

    @staticmethod
    def of(service: Riccati) -> "ExponentialPeriod":
        load = service.arrival_rate * service.mean
        speed = service.arrival_rate + service.beta
        log_weight = jnp.log(-jnp.expm1(-load) * speed / service.arrival_rate)
        return ExponentialPeriod(clip_value(log_weight, None, 0), jnp.log(speed) - load)

    def answer(self, t: Array) -> Answer:
        log_sf = self.log_weight - jnp.exp(self.log_rate) * t
        logpdf = log_sf + self.log_rate
        sf, pdf, stop_loss = (jnp.exp(x) for x in (log_sf, logpdf, log_sf - self.log_rate))
        values = Values(-jnp.expm1(log_sf), sf, stop_loss, pdf, logpdf)
        relative = _ROUNDING * (1 - log_sf) * (1 + jnp.abs(self.log_rate))
        errors = Values(*(jnp.nan_to_num(relative) * x for x in (sf, sf, stop_loss, pdf, 1)))
        return Answer(values, lax.stop_gradient(errors), jnp.full_like(t, Method.CLOSED_FORM))

    def quantile(self, lower: Array, upper: Array) -> Array:
        hazard = self.log_weight - jnp.where(lower < 0.5, jnp.log1p(-lower), jnp.log(upper))
        return jnp.where(hazard > 0, hazard * jnp.exp(-self.log_rate), 0)


def _applies(problem: RiccatiRenewal) -> Array:
    gap = problem.rate - problem.service.arrival_rate
    return (gap == 0) & (is_differentiated(gap) == 0)


@dataclasses.dataclass(frozen=True)
class RiccatiFormula(Solver):
    name = Method.CLOSED_FORM

    def solve(self, problem: RiccatiRenewal, t: Array) -> Answer:
        found = ExponentialPeriod.of(problem.service).answer(t)
        errors = Values(*(jnp.where(_applies(problem), x, jnp.inf) for x in found.errors))
        return found._replace(errors=errors)

    def quantile(self, problem: RiccatiRenewal, lower: Array, upper: Array) -> Sum:
        t = ExponentialPeriod.of(problem.service).quantile(lower, upper)
        is_right = _applies(problem) & (lower >= 0) & (upper >= 0)
        return Sum(t, jnp.where(is_right, 0, jnp.inf))
