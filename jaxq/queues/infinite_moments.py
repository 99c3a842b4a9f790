"""Moments of the M/G/∞ busy period, by the recursion in which every term is positive."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.distributions.base import Distribution
from jaxq.distributions.families import Deterministic
from jaxq.numerics import quadrature, series
from jaxq.numerics.special import gamma_ratios, log_factorials, log_poisson, orders, safe_log

# Edges in log(t/mean). The law's landmarks fill the gap.
_EDGES = np.array([-16.5, -12.7, -9.3, -6.3, -3.7, -1.7, 6.1, 9.7, 15.3, 26.1])
_MAX_LOAD = 1e8


def log_empty_means(service: Distribution, load: Array, order: int) -> Array:
    """log E p(T) for k = 1..order, where T has a density in proportion to tᵏ·sf(t).

    p(t) is the probability that the queue is empty at t. Its limit exp(-load) is taken out of the
    integral, so that heavy tails converge.
    """
    k = orders(order, load)
    if isinstance(service, Deterministic):
        below, ratio = gamma_ratios(k + 1, load)
        upper = jnp.exp(log_poisson(k + 1, load)) * ratio
        above = log_factorials(order + 1, load)[2:] - (k + 1) * jnp.log(load) + jnp.log1p(-upper)
        return jnp.where(below, jnp.log(ratio) - load, above)

    # In units of the mean, a batch that shares its shape shares every line up to `empty`.
    law = service._rescalable()._prepared()
    mean = law._mean()
    unit = lax.stop_gradient(mean)
    steps = np.exp(_EDGES if order < 4 else np.arange(-16.5, 42, 2 / np.sqrt(order)))
    steps = unit * jnp.asarray(steps, load.dtype)
    edges = law._edges(0, steps[-1], steps[:-1])
    points = min(quadrature.points_for(len(edges)), 12 if order < 4 else 16)
    t, weights = (x.ravel() for x in quadrature.log_gauss(edges, points))
    _, sf, stop_loss = law._tails(t)
    relative = law._log_relative_moments(order + 1)[1:, None]
    power = k[:, None] * safe_log(t / mean) - relative
    root = jnp.exp(jnp.minimum(power, 0.9 * np.log(jnp.finfo(t.dtype).max)) / 2)
    density = jnp.where(relative < jnp.inf, (k[:, None] + 1) * (weights / mean * sf) * root * root, 0)
    empty = jnp.exp(load * (stop_loss / mean - 1))
    total = density @ empty + jnp.exp(-load) * (1 - density.sum(-1))
    resolved = jnp.where(load <= _MAX_LOAD, 1, jnp.nan).astype(load.dtype)
    return jnp.where(total > 0, jnp.log(total), -load) * resolved


def log_relative_moments(rate: Array, service: Distribution, order: int) -> Array:
    """log E(B/E B)ᵏ for k = 1..order."""
    load = rate * service._mean()
    if order == 1:
        return jnp.zeros(1, load.dtype)
    k = orders(order - 1, load)
    log_load, log_busy = jnp.log(load), jnp.log(-jnp.expm1(-load))
    relative = service._rescalable()._log_relative_moments(order)[1:]
    kernel = relative - log_factorials(order, load)[2:] + log_empty_means(service, load, order - 1)
    kernel += (k + 1) * log_load - k * log_busy + (1 - k) * load
    source = jnp.concatenate([jnp.zeros(1, load.dtype), kernel - load - log_busy])
    return series.renewal(source, kernel) + log_factorials(order, load)[1:]
