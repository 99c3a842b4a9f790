"""A mixture of exponential times, such as an overflow period of M/M/∞, on Talbot's contour.

The transform of such a mixture has poles only on the negative real axis, which the contour goes
around. If θ is the slowest rate, exp(θt)·P(X > t) is about level. That is what is inverted, so a
small tail keeps its relative digits.

Cost: 22 values of the transform for each time.

Where it fails: for a distribution that is no such mixture.

The error estimate is 1e-9 of the tail. The contour's own error is about 1e-12 of a level function,
and the rest allows for rounding in the transform.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.numerics.special import safe_log
from jaxq.solvers.inversion.classical import TALBOT_CROSSING, Talbot, at_positive_times
from jaxq.solvers.problem import ExponentialMixture
from jaxq.solvers.solver import Answer, Method, Solver

_CONTOUR = Talbot(22)
"""More terms would lower the error of the rule, but rounding grows as exp(0.4·terms)."""
_ERROR = 1e-9
"""The relative error that is allowed for the tail. `benchmarks/calibrate.py` finds under a
hundredth of it, at loads up to 50."""
_EARLIEST = 1e-100
"""Earlier times are inverted at this one, as the contour is scaled by 1/t."""
_FEW_EVENTS = 3
"""Until this many events at the fastest rate, the density is inverted from E exp(-sX), and later
from E exp(-sX) - 1. Both give the same density, and the smaller one has the less rounding."""


@dataclasses.dataclass(frozen=True)
class TalbotContour(Solver):
    """Talbot's contour with the slowest rate taken out, for an `ExponentialMixture`."""

    name = Method.TALBOT

    def solve(self, problem: ExponentialMixture, t: Array) -> Answer:
        x = jnp.maximum(t / problem.unit, _EARLIEST)
        exponent = lax.stop_gradient(problem.slowest_rate() * x)
        # The transforms are 0/0 at s = 0. If the shifted contour would cross the real axis within
        # 0.5/x of that point, the shift is made smaller by 1/x.
        exponent -= jnp.abs(exponent - TALBOT_CROSSING * _CONTOUR.terms) < 0.5
        shift = lax.stop_gradient(exponent / x)

        def transforms(s: Array) -> Array:
            """The shifted transforms of the cdf, the tail, the density and the stop-loss."""
            lost, kept = problem.transforms(s := s - shift)
            density = jnp.where(x * problem.fastest_rate < _FEW_EVENTS, kept, -lost)
            return jnp.stack([kept / s, lost / s, density, (problem.mean - lost / s) / s])

        cdf, *others = at_positive_times(_CONTOUR, transforms, x)
        log_sf, logpdf, log_left = (safe_log(y) - shift * x for y in others)
        # The smaller of the cdf and the tail comes from its own inversion, and gives the other.
        cdf = jnp.where(log_sf > np.log(0.5), cdf * jnp.exp(-shift * x), -jnp.expm1(log_sf))
        sf = jnp.where(cdf < 0.5, 1 - cdf, jnp.exp(log_sf))
        left = jnp.where(problem.mean < jnp.inf, problem.unit * jnp.exp(log_left), jnp.inf)
        cdf = jnp.where(t > 0, cdf, 0)
        logpdf = logpdf - jnp.log(problem.unit)
        return Answer.of(self.name, cdf, sf, logpdf, left, _ERROR * sf)
