"""The busy period of M^X/D/1, by a discrete Fourier sum.

With constant service, the period is N service times, where N is the number served. P(N > n) is a
coefficient of a power series that the transform gives. The trapezoidal rule on a circle finds it
from 4n points, half of which are conjugates of the others. The radius is tilted as in `adaptive`,
so a small tail keeps its relative digits.

Cost: twice as many values of the transform as there are services up to t, for each time.

Where it fails: past 131,072 services the sum is filtered, which smooths single steps over.

The error estimate is the sum of:

- rounding: 1e-10 of the tail, and 1e-14 of the summed sizes of the terms;
- if the sum is filtered, the size of what it holds at the cut-off, and the steps that batches of
  one size leave past it.
"""

import dataclasses
from typing import NamedTuple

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
"""The relative error that is always allowed for, as rounding grows by up to exp(8.25)."""
_ROUNDING = 1e-14
"""The rounding error of the sum, as a share of the summed sizes of its terms. Without it,
`benchmarks/calibrate.py` found errors of 100 times the estimate, in far tails with batches."""
_MARGIN = 3
"""The factor on the size at the cut-off. With 1, `benchmarks/calibrate.py` found 1.6 times the
estimate, next to a step that holds most of the mass."""
_LARGEST_TRANSFORM = 1e200
"""The tilt stops where the transform passes this, so that the terms and their sum stay finite. A
period that starts with hundreds of customers gets there."""


class _Sums(NamedTuple):
    """Running sums over the terms, each for P(N > n), E(N - n)⁺ and -P(N = n)."""

    values: Array
    at_cut_off: Array
    """The sum of the terms around the filter's cut-off, whose size is the truncation error."""
    size: Array


def _tail(problem: UnlimitedRoom, served: Array) -> tuple[Array, Array]:
    """P(N > served) and E(N - served)⁺ for the number served N, and their estimated errors.

    With time in services and C(z) = 1 - E exp(-zN), the sums over n of exp(-zn) times these two are
    T = C/(1 - exp(-z)) and (E N - exp(-z)·T)/(1 - exp(-z)). Each is inverted by averaging
    exp(z·served) times it over z = (shift + iπk/2)/top, for 4·top successive k.
    """
    mean = problem.time_unit()
    top = lax.stop_gradient(served).clip(_FEWEST_SERVED)

    def service(s: Array) -> tuple[Array, Array]:
        return -jnp.expm1(-s * mean), mean * jnp.exp(-s * mean)

    def real(s: Array) -> Array:
        found = lax.stop_gradient(problem.complement(service, s / mean + 0j, real=True))
        return jnp.where(found.real > -_LARGEST_TRANSFORM, found, jnp.nan)

    tilt = jnp.where(served < _FEWEST_SERVED, 0, best_tilt(real, 2 * top) / 2)
    shift = fourier.clear_of_zero(fourier.DAMPING - tilt)
    terms = jnp.minimum(2 * top, _MOST_TERMS)
    is_filtered = terms < 2 * top
    # The factor exp(shift·served/top) may underflow though the result does not. So its square root
    # is applied twice: to the terms, and to their sum.
    root = jnp.exp(shift * served / top / 2)

    def add(block: Array, sums: _Sums) -> _Sums:
        k = block * fourier.TERMS + jnp.arange(fourier.TERMS)
        z = (shift + 0.5j * jnp.pi * k) / top
        step = -jnp.expm1(-z)
        complement = problem.complement(service, z / mean)
        tail = complement / step
        excess = (problem.dist._mean() / mean - jnp.exp(-z) * tail) / step
        rows = jnp.stack([tail, excess, complement])
        distance = _SHARPNESS * (k / terms - 0.5)
        # Each term stands for its conjugate too, except the first and the last, which are real.
        exact = jnp.where(k == terms, 0.5, k < terms)
        kept = jnp.where(k == 0, 0.5, jnp.where(is_filtered, erfc(distance) / 2, exact))
        phases = root * jnp.exp(0.5j * jnp.pi * (k * (served / top) % 4)) / (2 * top)
        return _Sums(
            sums.values + (rows @ (kept * phases)).real,
            sums.at_cut_off + rows @ (jnp.exp(-(distance**2)) * phases),
            sums.size + jnp.abs(rows) @ jnp.abs(kept * phases),
        )

    blocks = jnp.nan_to_num(terms // fourier.TERMS + 1).astype(int)
    sums = lax.fori_loop(0, blocks, add, _Sums(jnp.zeros(3), jnp.zeros(3, complex), jnp.zeros(3)))
    # Batches of one size b let only every b-th count occur. Those steps may lie wholly past the
    # filter, which then spreads P(N = n) evenly, and leaves the tail off by up to b - 1 times that.
    steps = (problem.mean_batch() - 1) * jnp.abs(sums.values[2])
    smoothing = _MARGIN * jnp.abs(sums.at_cut_off[:2]) + steps * jnp.stack(
        [1, problem.mean_batch()]
    )
    errors = _ROUNDING * sums.size[:2] + jnp.where(is_filtered, smoothing, 0)
    return root * sums.values[:2], lax.stop_gradient(root * errors)


@dataclasses.dataclass(frozen=True)
class DiscreteFourier(Solver):
    """The discrete Fourier sum, for `UnlimitedRoom` with constant service."""

    name = Method.DISCRETE_FOURIER

    def solve(self, problem: UnlimitedRoom, t: Array) -> Answer:
        dist = problem.dist
        mean = problem.time_unit()
        served = jnp.floor(whole_steps(t, mean))
        values, errors = lax.map(lambda count: _tail(problem, count), served)
        sf, excess = values.T
        # No period ends before its first customers are served. The factor allows for rounding.
        early = t < dist._support()[0] * (1 - 1e-15)
        sf = jnp.where(early, 1, sf)
        error = _ERROR * jnp.abs(sf) + jnp.where(early, 0, errors[:, 0])
        left = jnp.where(dist._mean() == jnp.inf, jnp.inf, mean * (excess + sf * served) - sf * t)
        logpdf = jnp.full_like(sf, -jnp.inf)
        of_stop_loss = jnp.where(left < jnp.inf, _ERROR * jnp.abs(left) + mean * errors.sum(1), 0)
        return Answer.of(self.name, 1 - sf, sf, logpdf, left, error, of_stop_loss)
