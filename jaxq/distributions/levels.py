"""Quantiles and draws, and their implicit derivatives."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.distributions.abstract import AbstractDistribution, evaluate, nearest_atom
from jaxq.numerics.roots import first_crossing
from jaxq.numerics.special import safe_log

SCORES = np.array([-16, -8.1, -4.6, -2.2, 0.03, 1.9, 3.7, 5.6, 8.3])
"""Where landmarks sit, as scores of a normal distribution."""


def search(dist: AbstractDistribution, lower: Array, upper: Array, typical: Array) -> Array:
    """Solve for the quantile on the logarithm of the smaller tail, from a `typical` time."""
    fixed, below, above = lax.stop_gradient((dist, lower, upper))
    # A level that is a sum of atoms, up to rounding, belongs to the last of them.
    slack = 4 * jnp.finfo(lower.dtype).eps

    def shortfall(t: Array) -> tuple[Array, Array]:
        at = evaluate(fixed, t)
        left = below <= 0.5
        tail = jnp.where(left, at.cdf, at.sf)
        gap = jnp.where(left, 1, -1) * (safe_log(tail) - jnp.log(jnp.where(left, below, above)))
        return jnp.where(jnp.isnan(tail), jnp.nan, gap + slack), t * at.pdf / tail

    start = jnp.nan_to_num(typical) * jnp.maximum(-jnp.log(above), 0.1)
    return at_level(dist, lower, first_crossing(shortfall, start))


@jax.custom_jvp
def at_level(dist: AbstractDistribution, level: Array, t: Array) -> Array:
    """t, as the time at which the distribution reaches `level`."""
    return jnp.where(*nearest_atom(dist, t), t)


@at_level.defjvp
def _level_derivative(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    dist, level, _ = primals
    dist_move, level_move, _ = tangents
    t = at_level(*primals)
    finite = jnp.where(jnp.isfinite(t), t, 0)
    at, moves = jax.jvp(lambda dist: evaluate(dist, finite), (dist,), (dist_move,))
    rise = jnp.where(at.cdf < 0.5, moves.cdf, -moves.sf)
    (on_atom, _), (_, atom_move) = jax.jvp(lambda x: nearest_atom(x, t), (dist,), (dist_move,))
    smooth = jnp.where((t > 0) & (t < jnp.inf), (level_move - rise) / at.pdf, 0)
    return t, jnp.where(on_atom, atom_move, smooth)


def open_uniform(key: Array, count: int, dtype: np.dtype) -> Array:
    return jax.random.uniform(key, (count,), dtype, float(jnp.finfo(dtype).eps) / 2)


def key_from(high: Array, low: Array) -> Array:
    """One draw is made for each pair of uniform numbers, of which the first pair seeds them all."""
    key = jax.random.key(0)
    for seed in (high, low):
        key = jax.random.fold_in(key, (lax.stop_gradient(seed[0]) * 2.0**31).astype(jnp.uint32))
    return key


def landmarks(dist: AbstractDistribution) -> Array:
    """About the quantiles at `SCORES`, by bisection in log t."""
    dist = lax.stop_gradient(dist)
    mean = dist._mean()
    shares = [math.erfc(max(score, -7.5) * math.sqrt(0.5)) / 2 for score in SCORES]
    targets = jnp.asarray(shares, mean.dtype) * dist._sf(jnp.zeros(1, mean.dtype))

    def refine(step: Array, log_t: Array) -> Array:
        move = 32 * 0.5 ** step.astype(mean.dtype)
        return log_t + jnp.where(dist._sf(mean * jnp.exp(log_t)) > targets, move, -move)

    return mean * jnp.exp(lax.fori_loop(0, 22, refine, jnp.zeros_like(targets)) + 3e-5)
