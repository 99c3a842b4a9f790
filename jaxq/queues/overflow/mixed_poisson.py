"""A Poisson number whose mean is `load` times a lognormal level Z of mean 1.

A mean over Z is an integral over the standard normal x with Z = exp(σx - σ²/2), by Gauss panels. At
a high load a Poisson tail is nearly a step in Z, so the panels are laid around the place where the
level brings the load up to the servers. Their edges are a judgement: more would be more accurate,
and slower.

A `sigma` of None means that there is no random level, so that the number is Poisson.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.numerics import quadrature
from jaxq.numerics.special import log_poisson, log_sum_exp, safe_log
from jaxq.queues.overflow import poisson

_AROUND = np.array([-40, -22, -13, -8, -5, -3, -1.4, 0, 1.4, 3, 5, 8, 13])
"""Panel edges around the peak of the integrand, in units of the peak's width."""
_BEYOND = np.array([1, 2.5, 5, 9, 15, 24, 40])
"""Panel edges past the peak, in units of the length over which the normal density falls there."""
_BULK = np.array([-9, -6, -3.5, -1.5, 0.5, 2.5, 4.5, 7, 11])
"""Fixed panel edges that cover the bulk of the normal density, wherever the peak is."""
_POINTS = 12
"""The Gauss nodes in each panel."""


def sigma_of(cv: Array) -> Array:
    """The standard deviation of log Z, √log(1 + cv²), with a finite derivative at a cv of 0."""
    # Below this, two terms of the series are exact to rounding.
    tiny = cv < 1e-4
    return jnp.where(tiny, cv - cv**3 / 4, jnp.sqrt(jnp.log1p(jnp.where(tiny, 1, cv) ** 2)))


def _scores(load: Array, count: Array, sigma: Array) -> quadrature.Rule:
    """A quadrature rule in x, laid around the peak of the normal density times P(N = count).

    The peak solves x + σ·(mean_at(x) - count) = 0. That function is rising and convex, so Newton's
    method converges from any start above the root.
    """

    def mean_at(x: Array) -> Array:
        return load * jnp.exp(sigma * x - sigma**2 / 2)

    def improve(_: Array, x: Array) -> Array:
        return x - (x + sigma * (mean_at(x) - count)) / (1 + sigma**2 * mean_at(x))

    crossing = (jnp.log(count / load) + sigma**2 / 2) / sigma.clip(1e-300)
    peak = lax.fori_loop(0, 40, improve, jnp.minimum(sigma * count, crossing.clip(0)))[..., None]
    width = lax.rsqrt(1 + sigma**2 * mean_at(peak[..., 0]))[..., None]
    # These edges bridge the gap between the width of the peak and that of the normal density.
    between = 13 * width ** np.linspace(0.85, 0.25, 5)
    edges = [peak + x for x in (width * _AROUND, between, _BEYOND / (peak.clip(0) + 2))]
    rule = quadrature.gauss(jnp.sort(jnp.concatenate([*edges, 0 * peak + _BULK], -1)), _POINTS)
    return quadrature.Rule(*(x.reshape(*peak.shape[:-1], -1) for x in rule))


def _log_mean(
    log_measure: Callable, load: Array, servers: Array, sigma: Array, power: int
) -> Array:
    """log E Z^power·measure(Z·load, servers)."""
    load, servers, sigma = jnp.broadcast_arrays(load, servers, sigma)
    x, weights = _scores(*lax.stop_gradient((load, servers + 1, sigma)))
    # The limits keep the level finite and the load positive at the outermost nodes.
    log_level = (sigma[..., None] * x - sigma[..., None] ** 2 / 2).clip(-300, 300)
    loads = (load[..., None] * jnp.exp(log_level)).clip(1e-300)
    logs = log_measure(loads, servers[..., None] + 0 * x)
    return log_sum_exp(logs + power * log_level - x**2 / 2, weights=weights / np.sqrt(2 * np.pi))


def log_overflow(load: Array, servers: Array, sigma: Array | None) -> Array:
    """log P(N > servers)."""
    if sigma is None:
        return poisson.log_overflow(load, servers)
    return _log_mean(poisson.log_overflow, load, servers, sigma, 0).clip(max=0)


def log_full(load: Array, servers: Array, sigma: Array | None) -> Array:
    """The log of the share of arrivals that find exactly `servers` present."""
    if sigma is None:
        return log_poisson(servers, load)
    return _log_mean(lambda load, servers: log_poisson(servers, load), load, servers, sigma, 1)


def log_mean_arrivals(load: Array, servers: Array, sigma: Array | None) -> Array:
    """The log of the mean overflow period times the mean arrival rate."""
    if sigma is None:
        return poisson.log_mean_arrivals(load, servers)
    return log_overflow(load, servers, sigma) - log_full(load, servers, sigma)


def measure(name: str, load: Array, servers: Array, sigma: Array | None) -> Array:
    """The measure of `poisson` with this name, with the random level taken into account.

    The name is "overflow", "excess", "blocking" or "crossings".
    """
    own = getattr(poisson, name)
    if sigma is None:
        return own(load, servers)
    if name == "overflow":
        return jnp.exp(log_overflow(load, servers, sigma))
    if name == "crossings":
        return jnp.exp(log_full(load, servers, sigma) - log_full(load, 0 * servers, sigma))
    # Blocking is a share of the arrivals. A high level brings more of them, so Z is a weight.
    power = int(name == "blocking")
    return jnp.exp(_log_mean(lambda *x: safe_log(own(*x)), load, servers, sigma, power))
