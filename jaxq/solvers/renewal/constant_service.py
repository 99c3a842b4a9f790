"""The M/D/∞ busy period, by exact formulas. Time, x, is in units of the service time.

No one formula keeps its digits everywhere, so there are three. Up to 16 service times, the tail is
a positive series of B-splines at low load, and the cdf is a finite alternating series at high load.
Later, the tail is a sum over the poles of its transform: the real one and 32 complex pairs.

Cost: a few thousand operations for each time.

Where it fails: nowhere that is known.

The error estimate is rounding: 3e-13 of the square root of the tail.
"""

import dataclasses
import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.numerics.special import exp_remainder, safe_log
from jaxq.solvers.renewal.problem import Renewal
from jaxq.solvers.solver import Answer, Method, Solver

_POLES_FROM = 16
"""From this many service times on, the poles answer. Their sum converges faster the later it is,
while the two series need more terms."""
_POLE_PAIRS = 32
"""The term of a pole w is about proportional to |w|^-x. At x = 16, the first pair that is left out
is many orders of magnitude below rounding."""
_SPLINE_ORDERS = 112
"""The series of B-splines stops before this order. At a load of 2 and x = 16, the first term left
out is below 32^111/111!, or 1e-13, in a sum of about 1e11."""
_HIGH_LOAD = 2.0
"""Above this load the B-splines would need more orders, and the alternating series is safe: the
tail is still above 1e-3 at x = 16."""
_FIRST_TERM_LOAD = 0.5
"""For 1 <= x < 2 the alternating series has one term, which is used above this load. At a low load
the tail is small there, and taking that term from 1 would lose its digits."""
_REAL_STEPS = 9
"""Newton's steps for the real pole. The count is fixed, so that reverse mode can differentiate."""
_COMPLEX_STEPS = 7
"""Newton's steps for the complex poles, which start nearer to their roots."""
_COMPLEX_UNTIL = 1e6
"""The complex poles' terms have long underflowed by this x. A cap keeps their phases finite."""
_ROUNDING = 3e-13
"""The error is this times the square root of the tail. The rounding of log(tail) is a relative
error that grows as the tail falls, and the root covers that. `benchmarks/calibrate.py` checks
it."""


def log_tail(load: Array, x: Array) -> Array:
    """log P(B > x) for the busy period B, with relative accuracy in both the tail and the cdf."""
    near = jnp.where(x < _POLES_FROM, x, 1)
    low = load <= _HIGH_LOAD
    first_term = jnp.log1p(-jnp.exp(-load) * (1 + load * (near - 1)))
    early = jnp.where(low, _by_splines(load, near), jnp.log1p(-_alternating_cdf(load, near)))
    early = jnp.where((near < 2) & (load > _FIRST_TERM_LOAD), first_term, early)
    return jnp.where(x < 1, 0, jnp.where(x < _POLES_FROM, early, _by_poles(load, x)))


def _alternating_cdf(load: Array, x: Array) -> Array:
    """The cdf at 1 <= x < 16 by the finite series, whose terms stay small at high load.

    With y = load·(x - k - 1), it is the sum over the k >= 0 with y >= 0 of

        (-1)^k·exp(-(k + 1)·load)·(y^k/k! + y^(k + 1)/(k + 1)!).
    """

    def add(k: Array, total: Array) -> Array:
        y = load * (x - k - 1)
        power = jnp.exp(k * safe_log(y) - lax.lgamma(k + 1.0) - (k + 1) * load)
        return total + jnp.where(y > 0, (1 - 2 * (k % 2)) * power * (1 + y / (k + 1)), 0)

    return lax.fori_loop(1, _POLES_FROM, add, jnp.exp(-load) * (1 + load * (x - 1)))


def _by_splines(load: Array, x: Array) -> Array:
    """The log of the tail at x < 16, by the positive series exp(-load·x)·Σ load^(n - 1)·Mₙ(x).

    Mₙ is the cardinal B-spline, the density of a sum of n uniform times on (0, 1). It obeys

        (n - 1)·Mₙ(x) = x·Mₙ₋₁(x) + (n - x)·Mₙ₋₁(x - 1),

    so each order is kept at all the `places` that differ from x by a whole number.
    """
    whole = jnp.floor(x)
    places = (x - whole)[:, None] + np.arange(_POLES_FROM)

    def raise_order(n: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        spline, total = state
        lower = jnp.pad(spline[:, :-1], ((0, 0), (1, 0)))
        spline = load * (places * spline + (n - places) * lower) / (n - 1)
        return spline, total + spline

    first = jnp.zeros_like(places).at[:, 0].set(1)
    _, total = lax.fori_loop(2, _SPLINE_ORDERS, raise_order, (first, first))
    index = whole.clip(0).astype(int)[:, None]
    return safe_log(jnp.take_along_axis(total, index, 1)[:, 0]) - load * x


def _by_poles(load: Array, x: Array) -> Array:
    """The log of the tail, as the sum of (load + w)/(load·(1 + w))·exp(w·x) over the poles w.

    The poles are the roots of w·exp(w) = -load·exp(-load), other than w = -load.
    """

    def log_ratio(y: Array) -> tuple[Array, Array]:
        """log((exp(y) - 1)/y) and its derivative, from exp(-|y|) so that nothing overflows."""
        size = jnp.where(y > 0, y, -y)
        first = exp_remainder(-size, 1)
        second = exp_remainder(-size, 2)
        derivative = jnp.where(y > 0, second / first, 1 - second / first)
        return jnp.where(y > 0, y, 0) + jnp.log(first), derivative

    # The real pole is at -load·exp(y), where (exp(y) - 1)/y = 1/load. This form has lost the root
    # at -load, so it stays regular at a load of 1, where the two roots meet.
    def real_newton(_: Array, y: Array) -> Array:
        value, derivative = log_ratio(y)
        return y - (value + jnp.log(load)) / derivative

    y = lax.fori_loop(
        0, _REAL_STEPS, real_newton, 1 / (1 + load) - load - jnp.log(load).clip(max=0)
    )
    decay = load * jnp.exp(y)
    # The plain form of the residue keeps its digits at high load, but is 0/0 at a load of 1.
    plain = jnp.log1p(-decay / load) - jnp.log1p(-decay)
    log_residue = jnp.where(load > _HIGH_LOAD, plain, -jnp.log(load * log_ratio(y)[1]))

    # The other poles are the complex branches of Lambert's W, which solve w + log w = target.
    target = jnp.log(load) - load + 1j * np.pi * (2 * np.arange(1, _POLE_PAIRS + 1) + 1)

    def complex_newton(_: Array, w: Array) -> Array:
        return w - (w + jnp.log(w) - target) / (1 + 1 / w)

    w = lax.fori_loop(0, _COMPLEX_STEPS, complex_newton, target - jnp.log(target))
    near = jnp.minimum(x, _COMPLEX_UNTIL)[:, None]
    others = (load + w) / (load * (1 + w)) * jnp.exp((w + decay) * near - log_residue)
    return log_residue - decay * x + jnp.log1p(2 * others.real.sum(-1))


@dataclasses.dataclass(frozen=True)
class ConstantService(Solver):
    """The exact distribution of the busy period with a constant service time."""

    name = Method.CLOSED_FORM

    def solve(self, problem: Renewal, t: Array) -> Answer:
        rate = problem.rate
        mean = problem.service._mean()
        load = rate * mean
        # The atom is at x = 1. The time itself decides the side, as t/mean may round across it.
        # The derivative stays that of t/mean.
        x = jnp.where(t < mean, jnp.minimum(t / mean, 1 - math.ulp(1)), jnp.maximum(t / mean, 1))
        x = t / mean + lax.stop_gradient(x - t / mean)
        # With H the tail, the density is λ·exp(-load)·H(x - 1). Integrating that gives the
        # stop-loss function, exp(load)·H(x + 1)/λ.
        before, now, after = log_tail(load, jnp.concatenate([x - 1, x, x + 1])).reshape(3, -1)
        logpdf = jnp.where(t < mean, -jnp.inf, jnp.log(rate) - load + before)
        stop_loss = jnp.exp(after + load - jnp.log(rate))
        return Answer.of(
            self.name,
            -jnp.expm1(now),
            jnp.exp(now),
            logpdf,
            stop_loss,
            _ROUNDING * jnp.exp(now / 2),
        )
