"""The M/D/∞ busy period, exactly. Time is in units of the service time.

Up to 16 service times it is a positive series of B-splines at low load, and the finite alternating
series at high load. Later it is the sum over the real pole and 32 pairs of complex ones.

Cost: a few thousand operations for each time. It fails nowhere. The error estimate is rounding:
1e-14 of the square root of the tail.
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
_POLE_PAIRS = 32
_SPLINE_ORDERS = 112
_HIGH_LOAD = 2.0


def log_tail(load: Array, x: Array) -> Array:
    """log P(B > x), with relative accuracy in the tail and in its complement."""
    near = jnp.where(x < _POLES_FROM, x, 1)
    low = load <= _HIGH_LOAD
    start = jnp.log1p(-jnp.exp(-load) * (1 + load * (near - 1)))
    steps = jnp.where(low, _by_splines(load, near), jnp.log1p(-_alternating_cdf(load, near)))
    steps = jnp.where((near < 2) & (load > 0.5), start, steps)
    return jnp.where(x < 1, 0, jnp.where(x < _POLES_FROM, steps, _by_poles(load, x)))


def _alternating_cdf(load: Array, x: Array) -> Array:
    """The finite series, whose terms stay small at high load and over few steps."""

    def add(k: Array, total: Array) -> Array:
        y = load * (x - k - 1)
        power = jnp.exp(k * safe_log(y) - lax.lgamma(k + 1.0) - (k + 1) * load)
        return total + jnp.where(y > 0, (1 - 2 * (k % 2)) * power * (1 + y / (k + 1)), 0)

    return lax.fori_loop(1, _POLES_FROM, add, jnp.exp(-load) * (1 + load * (x - 1)))


def _by_splines(load: Array, x: Array) -> Array:
    """The positive series exp(-load·x) Σ load^(n-1) Mₙ(x), with Mₙ the cardinal B-splines."""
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
    def log_ratio(y: Array) -> tuple[Array, Array]:
        """log((exp(y) - 1)/y) and its derivative."""
        size = jnp.where(y > 0, y, -y)
        first = exp_remainder(-size, 1)
        second = exp_remainder(-size, 2)
        derivative = jnp.where(y > 0, second / first, 1 - second / first)
        return jnp.where(y > 0, y, 0) + jnp.log(first), derivative

    # The real pole is at -load·exp(y), in a form that is regular at a load of 1.
    def real_newton(_: Array, y: Array) -> Array:
        value, derivative = log_ratio(y)
        return y - (value + jnp.log(load)) / derivative

    y = lax.fori_loop(0, 9, real_newton, 1 / (1 + load) - load - jnp.log(load).clip(max=0))
    decay = load * jnp.exp(y)
    high = jnp.log1p(-decay / load) - jnp.log1p(-decay)
    log_residue = jnp.where(load > _HIGH_LOAD, high, -jnp.log(load * log_ratio(y)[1]))

    # The others are at the complex branches of Lambert's W(-load·exp(-load)).
    target = jnp.log(load) - load + 1j * np.pi * (2 * np.arange(1, _POLE_PAIRS + 1) + 1)

    def complex_newton(_: Array, w: Array) -> Array:
        return w - (w + jnp.log(w) - target) / (1 + 1 / w)

    w = lax.fori_loop(0, 7, complex_newton, target - jnp.log(target))
    near = jnp.minimum(x, 1e6)[:, None]  # the others have long died out there
    others = (load + w) / (load * (1 + w)) * jnp.exp((w + decay) * near - log_residue)
    return log_residue - decay * x + jnp.log1p(2 * others.real.sum(-1))


@dataclasses.dataclass(frozen=True)
class ConstantService(Solver):
    name = Method.CLOSED_FORM

    def solve(self, problem: Renewal, t: Array) -> Answer:
        rate = problem.rate
        mean = problem.service._mean()
        load = rate * mean
        # The comparison is with the time itself, as a quotient may round up to 1.
        x = jnp.where(t < mean, jnp.minimum(t / mean, 1 - math.ulp(1)), jnp.maximum(t / mean, 1))
        x = t / mean + lax.stop_gradient(x - t / mean)
        before, now, after = log_tail(load, jnp.concatenate([x - 1, x, x + 1])).reshape(3, -1)
        logpdf = jnp.where(t < mean, -jnp.inf, jnp.log(rate) - load + before)
        stop_loss = jnp.exp(after + load - jnp.log(rate))
        return Answer.of(
            self.name,
            -jnp.expm1(now),
            jnp.exp(now),
            logpdf,
            stop_loss,
            1e-14 * jnp.exp(now / 2),
        )
