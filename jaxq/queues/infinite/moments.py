"""Moments of the M/G/∞ busy period, by a recursion in which every term is positive.

Let p(t) be the probability that a queue which starts empty is empty at t, and let mₖ = λ∫ tᵏ
P(S > t) p(t) dt. Then, for the load ρ,

    E Bⁿ = exp(ρ)·(n·mₙ₋₁/λ + Σ_{k=1}^{n-1} C(n, k)·mₖ·E Bⁿ⁻ᵏ).

The moments grow as exp(nρ), so the recursion runs on logarithms, relative to the mean.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.distributions import Deterministic, Distribution, integrals
from jaxq.distributions.abstract import prepared
from jaxq.numerics import quadrature, series
from jaxq.numerics.special import gamma_ratios, log_factorials, log_poisson, orders

_EDGES = np.array([-16.5, -12.7, -9.3, -6.3, -3.7, -1.7, 6.1, 9.7, 15.3, 26.1])
"""Edges of the quadrature panels, in log(t/mean), for orders below 4. The distribution's own
landmarks fill the gap around 0. More edges would be more accurate, and slower."""
_MAX_LOAD = 1e8
"""Above this load the higher moments are NaN. p(t) falls within about mean/load of 0, which is then
shorter than the first panel."""


def log_empty_means(service: Distribution, load: Array, order: int) -> Array:
    """log E p(T) for k = 1..order, where T has a density in proportion to tᵏ·sf(t).

    p(t) is the probability that the queue is empty at t. Its limit exp(-load) is taken out of the
    integral, so that heavy tails converge.
    """
    k = orders(order, load)
    if isinstance(service, Deterministic):
        # For constant service the mean is (k + 1)!·P(k + 1, ρ)/ρᵏ⁺¹, with P the regularised
        # incomplete gamma function.
        below, ratio = gamma_ratios(k + 1, load)
        upper = jnp.exp(log_poisson(k + 1, load)) * ratio
        above = log_factorials(order + 1, load)[2:] - (k + 1) * jnp.log(load) + jnp.log1p(-upper)
        return jnp.where(below, jnp.log(ratio) - load, above)

    # Nothing before `empty` depends on the load, so a batch that shares one service distribution
    # computes it only once.
    dist = prepared(service)
    mean = dist._mean()
    unit = lax.stop_gradient(mean)
    steps = np.exp(_EDGES if order < 4 else np.arange(-16.5, 42, 2 / np.sqrt(order)))
    steps = unit * jnp.asarray(steps, load.dtype)
    edges = integrals.edges(dist, 0, steps[-1], steps[:-1])
    points = min(integrals.points(dist), 12 if order < 4 else 16)
    t, weights = (x.ravel() for x in quadrature.log_gauss(edges, points))
    _, sf, stop_loss = dist._tails(t)
    relative = dist._log_relative_moments(order + 1)[1:, None]
    if order < 4:
        powers = jnp.stack([(t / mean) ** j for j in range(1, order + 1)])
        density = powers * (weights / mean * sf) * ((k[:, None] + 1) * jnp.exp(-relative))
    else:
        density = (k[:, None] + 1) * integrals.size_biased(weights / mean * sf, t / mean, relative)
    empty = jnp.exp(load * (stop_loss / mean - 1))
    total = density @ empty + jnp.exp(-load) * (1 - density.sum(-1))
    return jnp.where(total <= 0, -load, jnp.log(total))


def log_relative(rate: Array, service: Distribution, order: int) -> Array:
    """log E(B/E B)ᵏ for k = 1..order, by the recursion in the module's docstring."""
    load = rate * service._mean()
    if order == 1:
        return jnp.zeros(1, load.dtype)
    log_load = jnp.log(load)
    log_busy = jnp.log(-jnp.expm1(-load))
    relative = service._log_relative_moments(order)
    # Divided by n!·(E B)ⁿ, the recursion is a renewal equation. Entry k of its kernel is the log of
    # exp(ρ)·mₖ/(k!·(E B)ᵏ).
    kernel = []
    for k, empty in enumerate(log_empty_means(service, load, order - 1), 1):
        empty = jnp.where(relative[k] < jnp.inf, jnp.where(load <= _MAX_LOAD, empty, jnp.nan), 0)
        loads = (k + 1) * log_load - k * log_busy + (1 - k) * load
        kernel.append(relative[k] - math.lgamma(k + 2) + empty + loads)
    source = [jnp.zeros_like(load), *(x - load - log_busy for x in kernel)]
    return jnp.stack([x + math.lgamma(k + 2) for k, x in enumerate(series.renewal(source, kernel))])
