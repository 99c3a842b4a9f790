"""A mixture of exponential times, inverted on Talbot's contour with its slowest rate taken out.

Cost: 22 values of the transform for each time. It fails for a distribution that is no such mixture.

The error estimate is 1e-9 of the tail: with the slowest rate out the tail is level, and the
contour's own error is about 1e-12 of it, before rounding in the transform.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.numerics.special import safe_log
from jaxq.solvers.inversion.classical import Talbot, at_positive_times
from jaxq.solvers.problem import ExponentialMixture
from jaxq.solvers.solver import Answer, Method, Solver

_CONTOUR = Talbot(22)


@dataclasses.dataclass(frozen=True)
class TalbotContour(Solver):
    name = Method.TALBOT

    def solve(self, problem: ExponentialMixture, t: Array) -> Answer:
        x = jnp.maximum(t / problem.unit, 1e-100)
        exponent = lax.stop_gradient(problem.slowest_rate() * x)
        # The contour crosses the real axis at 0.4·terms, and must not meet the shifted origin.
        exponent -= jnp.abs(exponent - 0.4 * _CONTOUR.terms) < 0.5
        shift = lax.stop_gradient(exponent / x)

        def transforms(s: Array) -> Array:
            lost, kept = problem.transforms(s := s - shift)
            density = jnp.where(x * problem.fastest_rate < 3, kept, -lost)
            return jnp.stack([kept / s, lost / s, density, (problem.mean - lost / s) / s])

        cdf, *others = at_positive_times(_CONTOUR, transforms, x)
        log_sf, logpdf, log_left = (safe_log(y) - shift * x for y in others)
        cdf = jnp.where(log_sf > np.log(0.5), cdf * jnp.exp(-shift * x), -jnp.expm1(log_sf))
        sf = jnp.where(cdf < 0.5, 1 - cdf, jnp.exp(log_sf))
        left = jnp.where(problem.mean < jnp.inf, problem.unit * jnp.exp(log_left), jnp.inf)
        cdf = jnp.where(t > 0, cdf, 0)
        logpdf = logpdf - jnp.log(problem.unit)
        return Answer.of(self.name, cdf, sf, logpdf, left, 1e-9 * sf)
