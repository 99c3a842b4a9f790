"""The Poisson probabilities of 0, 1, 2, ... arrivals in a time, and panels that resolve them."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.core import Numeric
from jaxq.numerics.special import incomplete_gamma, log_poisson, safe_log


def poisson_edges(least: Numeric, rate: Array, size: int) -> Array:
    """Unsorted edges of quadrature panels in t, for Poisson probabilities of mean rate·t.

    The panels resolve the probability of every count up to `size`. They also resolve the decay of
    exp(-rate·t) from the time `least`, where the integrand starts.
    """
    # As a function of √(rate·t), the probability of the count j is a bump near √j with a standard
    # deviation of about 1/2. So the edges are evenly spaced in that root, and go well past √size.
    roots = np.arange(1.03, math.sqrt(size) + 11, 2)
    # By the last of these edges, the exponential has fallen by exp(-40), which is below rounding.
    start = jnp.asarray([1.1, 5, 15, 40], rate.dtype) / rate + least
    return lax.stop_gradient(jnp.concatenate([jnp.asarray(roots**2, rate.dtype) / rate, start]))


def poisson_table(mean: Array, size: int) -> Array:
    """P(N = j) for j below `size`, then P(N >= size), on a new first axis, for a Poisson N."""
    counts = jnp.arange(size + 1, dtype=mean.dtype).reshape(-1, *(1,) * mean.ndim)
    # Each probability is taken relative to that of the same count at a mean equal to the count.
    # That part is the same for every mean, so it is computed once.
    scaled = jnp.where(counts > 0, counts * (safe_log(mean) - jnp.log(counts.clip(1))), 0)
    exact = jnp.exp(scaled + (counts - mean) + log_poisson(counts, counts))
    rest = incomplete_gamma(jnp.asarray(size, mean.dtype), mean)[0]
    return jnp.where(counts < size, exact, rest)  # a CPU would not vectorise a concatenation


def log_negative_binomial(shape: Array, odds: Array, count: int) -> Array:
    """log P(N = j) for j below `count`, for a negative binomial N.

    N is Poisson, with a mean that is gamma distributed with this `shape` and the scale `odds`.
    """
    j = jnp.arange(count, dtype=odds.dtype)
    ratios = jnp.where(j > 0, jnp.log1p((shape - 1) / j.clip(1)), 0)
    return jnp.cumsum(ratios) - j * jnp.log1p(1 / odds) - shape * jnp.log1p(odds)
