"""The busy period of M^X/D/1, by a discrete Fourier sum.

With constant service, the period is N service times, where N is the number served. P(N > n) is a
coefficient of a power series that the transform gives. The trapezoidal rule on a circle finds it
from 4n points, half of which are conjugates of the others. The radius is tilted as in `adaptive`,
so a small tail keeps its relative digits.

Cost: twice as many values of the transform as there are services up to t, for each time.

Where it fails: past 131,072 services the sum is filtered, which smooths single steps over.

The error estimate is 1e-10 of the tail: rounding, which the damping raises by exp(8.25).
"""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import erfc

from jaxq.numerics import fourier
from jaxq.numerics.special import whole_steps
from jaxq.solvers.solver import Answer, Method, Solver
from jaxq.solvers.sums.adaptive import best_tilt
from jaxq.solvers.sums.problem import UnlimitedRoom

_MOST_TERMS = 1 << 18
"""A longer sum is cut to this many terms by a smooth filter, which bounds the cost of one time."""
_FEWEST_SERVED = 4
"""A smaller count gets the circle of this one, with no tilt, as a period must exceed the count."""
_SHARPNESS = 12
"""The filter erfc(_SHARPNESS·(k/terms - 1/2))/2 is then within rounding of 1 and 0 at its ends."""
_ERROR = 1e-10
"""The relative error that is allowed for rounding."""


def _tail(problem: UnlimitedRoom, served: Array) -> Array:
    """P(N > served) and E(N - served)⁺ for the number N that the busy period serves.

    With time in services and C(z) = 1 - E exp(-zN), the sums over n of exp(-zn) times these two are
    T = C/(1 - exp(-z)) and (E N - exp(-z)·T)/(1 - exp(-z)). Each is inverted by averaging
    exp(z·served) times it over z = (shift + iπk/2)/top, for 4·top successive k.
    """
    mean = problem.time_unit()
    top = lax.stop_gradient(served).clip(_FEWEST_SERVED)

    def service(s: Array) -> tuple[Array, Array]:
        return -jnp.expm1(-s * mean), mean * jnp.exp(-s * mean)

    def real(s: Array) -> Array:
        return lax.stop_gradient(problem.complement(service, s / mean + 0j, real=True))

    tilt = jnp.where(served < _FEWEST_SERVED, 0, best_tilt(real, 2 * top) / 2)
    shift = fourier.clear_of_zero(fourier.DAMPING - tilt)
    terms = jnp.minimum(2 * top, _MOST_TERMS)

    def add(block: Array, total: Array) -> Array:
        k = block * fourier.TERMS + jnp.arange(fourier.TERMS)
        z = (shift + 0.5j * jnp.pi * k) / top
        step = -jnp.expm1(-z)
        tail = problem.complement(service, z / mean) / step
        excess = (problem.dist._mean() / mean - jnp.exp(-z) * tail) / step
        # Each term stands for its conjugate too, except the first and the last, which are real.
        exact = jnp.where(k == terms, 0.5, k < terms)
        kept = jnp.where(terms < 2 * top, erfc(_SHARPNESS * (k / terms - 0.5)) / 2, exact)
        weights = jnp.where(k == 0, 0.5, kept) * jnp.exp(z * served) / (2 * top)
        return total + (jnp.stack([tail, excess]) @ weights).real

    blocks = jnp.nan_to_num(terms // fourier.TERMS + 1).astype(int)
    return lax.fori_loop(0, blocks, add, jnp.zeros(2))


@dataclasses.dataclass(frozen=True)
class DiscreteFourier(Solver):
    """The discrete Fourier sum, for `UnlimitedRoom` with constant service."""

    name = Method.DISCRETE_FOURIER

    def solve(self, problem: UnlimitedRoom, t: Array) -> Answer:
        dist = problem.dist
        mean = problem.time_unit()
        served = jnp.floor(whole_steps(t, mean))
        sf, excess = lax.map(lambda count: _tail(problem, count), served).T
        # No period ends before its first customers are served. The factor allows for rounding.
        sf = jnp.where(t < dist._support()[0] * (1 - 1e-15), 1, sf)
        left = jnp.where(dist._mean() == jnp.inf, jnp.inf, mean * (excess + sf * served) - sf * t)
        logpdf = jnp.full_like(sf, -jnp.inf)
        of_stop_loss = _ERROR * left
        return Answer.of(self.name, 1 - sf, sf, logpdf, left, _ERROR * sf, of_stop_loss)
