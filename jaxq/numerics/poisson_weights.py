"""The Poisson probabilities of 0, 1, 2, ... arrivals in a time, and panels that resolve them."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.core import Numeric
from jaxq.numerics.special import incomplete_gamma, log_poisson, safe_log


def poisson_edges(least: Numeric, rate: Array, size: int) -> Array:
    """Edges that resolve every Poisson weight up to `size`, and exp(-rate·t) from `least` on."""
    roots = np.arange(1.03, math.sqrt(size) + 11, 2)
    start = jnp.asarray([1.1, 5, 15, 40], rate.dtype) / rate + least
    return lax.stop_gradient(jnp.concatenate([jnp.asarray(roots**2, rate.dtype) / rate, start]))


def poisson_table(mean: Array, size: int) -> Array:
    """P(N = 0..size - 1) and P(N >= size), on a new first axis."""
    counts = jnp.arange(size + 1, dtype=mean.dtype).reshape(-1, *(1,) * mean.ndim)
    scaled = jnp.where(counts > 0, counts * (safe_log(mean) - jnp.log(counts.clip(1))), 0)
    exact = jnp.exp(scaled + (counts - mean) + log_poisson(counts, counts))
    rest = incomplete_gamma(jnp.asarray(size, mean.dtype), mean)[0]
    return jnp.where(counts < size, exact, rest)  # a CPU would not vectorise a concatenation


def log_negative_binomial(shape: Array, odds: Array, count: int) -> Array:
    """log P(N = 0..count - 1), for a Poisson N whose mean is gamma with the scale `odds`."""
    j = jnp.arange(count, dtype=odds.dtype)
    ratios = jnp.where(j > 0, jnp.log1p((shape - 1) / j.clip(1)), 0)
    return jnp.cumsum(ratios) - j * jnp.log1p(1 / odds) - shape * jnp.log1p(odds)
