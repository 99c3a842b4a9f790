"""The overflow period of M/M/∞, exactly. Time is in mean service times.

It is the fall from c + 1 to c of a birth-death chain, whose transform is a continued fraction. Its
law is a mixture of exponentials, so Talbot's contour suits it, once its slowest one is taken out.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.numerics import quadrature, series
from jaxq.numerics.inversion import Talbot
from jaxq.numerics.special import log_add_exp, orders, safe_log
from jaxq.queues.overflow import poisson

MAX_LOAD = 1e6
_CONTOUR = Talbot(22)
_CANDIDATES, _ROUNDS = 32, 3


def _downwards(
    load: Array, servers: Array, step: Callable[[Any, Array], Any], start: Any, extra: int = 0
) -> Any:
    """From where the chain has no chance to climb, down to c + 1."""
    depth = jnp.maximum(load - servers, 0) + (12 + extra) * jnp.sqrt(load) + 50 + 4 * extra
    depth = jnp.where(load <= MAX_LOAD, jnp.nan_to_num(lax.stop_gradient(depth)), 0).astype(int)
    return lax.fori_loop(0, depth, lambda done, state: step(state, servers + (depth - done)), start)


def complement(load: Array, servers: Array, s: Array) -> tuple[Array, Array]:
    """1 - E exp(-sX) and E exp(-sX), each with its own digits."""

    def step(state: tuple[Array, Array], n: Array) -> tuple[Array, Array]:
        loss = s + load * state[0]
        inverse = 1 / (loss + n)
        return loss * inverse, n * inverse

    return _downwards(load, servers, step, (0 * s, jnp.nan * s))


def log_relative_moments(load: Array, servers: Array, order: int) -> Array:
    def step(logs: Array, n: Array) -> Array:
        first = log_add_exp(logs[0] + jnp.log(load), 0 * load)
        kernel = (logs + jnp.log(load)).at[0].set(first) - jnp.log(n)
        return jnp.stack(series.renewal(list(kernel), list(kernel[:-1])))

    logs = _downwards(load, servers, step, jnp.full(order, -1e4, load.dtype), extra=order // 2)
    logs = series.to_log_moments(jnp.append(0, logs))
    return jnp.where(load <= MAX_LOAD, logs - orders(order, logs) * logs[0], jnp.nan)


def _slowest_rate(load: Array, servers: Array, mean: Array) -> Array:
    """Just below the least θ at which E exp(θX) diverges, as a denominator changes sign."""

    def narrow(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        rates = quadrature.geometric(*ends, _CANDIDATES - 1)

        def step(u: Array, n: Array) -> Array:
            loss = load * u - rates
            return jnp.where(loss + n > 0, loss / (loss + n), jnp.nan)

        converges = ~jnp.isnan(_downwards(load, servers, step, 0 * rates))
        last = converges.sum().clip(1, _CANDIDATES - 1)
        return rates[last - 1], rates[last]

    found, _ = lax.fori_loop(0, _ROUNDS, narrow, (1e-4 / mean, 1.001 / mean))
    return jnp.where(mean < 1e290, found, 0)


def values(load: Array, servers: Array, t: Array) -> tuple[Array, Array, Array, Array]:
    """The cdf, and the logarithms of the tail, the density and the stop-loss function."""
    mean = jnp.exp(poisson.log_mean_arrivals(load, servers)) / load
    slowest = _slowest_rate(*lax.stop_gradient((load, servers, mean)))
    t = jnp.maximum(t, 1e-100)
    exponent = lax.stop_gradient(slowest * t)
    # The contour crosses the real axis at 0.4·terms, and must not meet the shifted origin there.
    exponent -= jnp.abs(exponent - 0.4 * _CONTOUR.terms) < 0.5
    shift = lax.stop_gradient(exponent / t)

    def transforms(s: Array) -> Array:
        lost, kept = complement(load, servers, s - shift)
        tail = lost / (s - shift)
        density = jnp.where(t * (servers + 1 + load) < 3, kept, -lost)
        return jnp.stack([kept / (s - shift), tail, density, (mean - tail) / (s - shift)])

    cdf, *others = _CONTOUR._invert(transforms, t)
    log_sf, logpdf, log_left = (safe_log(x) - shift * t for x in others)
    cdf = jnp.where(log_sf > np.log(0.5), cdf * jnp.exp(-shift * t), -jnp.expm1(log_sf))
    log_sf = jnp.where(cdf < 0.5, jnp.log1p(-cdf), log_sf)
    return cdf, log_sf, logpdf, jnp.where(mean < jnp.inf, log_left, jnp.inf)
