"""Quantiles by root finding, and the derivatives of quantiles and of random draws.

A "level" is a value of the cdf. The derivatives come from the equation cdf(t) = level, not from the
steps of the search.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.distributions.abstract import AbstractDistribution, evaluate, nearest_atom
from jaxq.numerics.roots import first_crossing
from jaxq.numerics.special import safe_log

SCORES = np.array([-16, -8.1, -4.6, -2.2, 0.03, 1.9, 3.7, 5.6, 8.3])
"""The levels of the landmarks, as scores of a standard normal distribution.

They reach from far in the lower tail to an upper tail of 5e-17. Their spacing is a judgement:
closer ones would give more panels, and so more accuracy at more cost.
"""


class Asked(NamedTuple):
    """The levels of a call of `quantile` or `isf`, as the cdf `lower` and as the tail `upper`."""

    lower: Array
    upper: Array

    @staticmethod
    def of(function: str, x: Array) -> "Asked":
        return Asked(x, 1 - x) if function == "quantile" else Asked(1 - x, x)

    @property
    def is_inside(self) -> Array:
        """Whether a level needs a search. The levels 0 and 1 give the ends of the support."""
        return (self.lower > 0) & (self.upper > 0)

    def for_search(self) -> tuple[Array, Array]:
        """`lower` and `upper`, with 0.5 in the place of a level that needs no search."""
        inside = self.is_inside
        return jnp.where(inside, self.lower, 0.5), jnp.where(inside, self.upper, 0.5)

    def with_ends(self, dist: AbstractDistribution, found: Array) -> Array:
        """The quantiles that a search `found`, and the ends of the support at 0 and 1."""
        low, high = dist._support()
        ends = jnp.where(self.lower == 0, low, jnp.where(self.upper == 0, high, jnp.nan))
        return jnp.where(self.is_inside, found, ends).astype(self.lower.dtype)


def search(dist: AbstractDistribution, lower: Array, upper: Array, typical: Array) -> Array:
    """The quantile at the level `lower` = 1 - `upper`, searched for from a `typical` time.

    It solves for the logarithm of the smaller tail, which keeps its digits at extreme levels.
    """
    fixed, lower_level, upper_level = lax.stop_gradient((dist, lower, upper))
    # A level that equals the top of a jump of the cdf, but for rounding, belongs to that atom.
    slack = 4 * jnp.finfo(lower.dtype).eps

    def shortfall(t: Array) -> tuple[Array, Array]:
        """A function that rises through 0 at the quantile, and its derivative in log t."""
        at = evaluate(fixed, t)
        left = lower_level <= 0.5
        tail = jnp.where(left, at.cdf, at.sf)
        target = jnp.where(left, lower_level, upper_level)
        gap = jnp.where(left, 1, -1) * (safe_log(tail) - jnp.log(target))
        return jnp.where(jnp.isnan(tail), jnp.nan, gap + slack), t * at.pdf / tail

    # Start at the quantile of an exponential time of mean `typical`, or at a tenth of that mean.
    start = jnp.nan_to_num(typical) * jnp.maximum(-jnp.log(upper_level), 0.1)
    return at_level(dist, lower, first_crossing(shortfall, start))


@jax.custom_jvp
def at_level(dist: AbstractDistribution, level: Array, t: Array) -> Array:
    """The time t, with the derivatives of the quantile of `dist` at `level`.

    The caller has found t already. If it is within the search's tolerance of an atom, it becomes
    that atom's exact time.
    """
    return jnp.where(*nearest_atom(dist, t), t)


@at_level.defjvp
def _level_derivative(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """From cdf(t) = level, dt = (d level - d cdf)/pdf. A quantile at an atom moves with it."""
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
    """Uniform numbers strictly between 0 and 1, so that their quantiles are finite."""
    return jax.random.uniform(key, (count,), dtype, float(jnp.finfo(dtype).eps) / 2)


def key_from(high: Array, low: Array) -> Array:
    """A random key, seeded by 31 bits from each of high[0] and low[0], which are uniform numbers.

    A kernel gets a pair of uniform numbers for each draw, but this one key makes all of its draws.
    """
    key = jax.random.key(0)
    for seed in (high, low):
        key = jax.random.fold_in(key, (lax.stop_gradient(seed[0]) * 2.0**31).astype(jnp.uint32))
    return key


def landmarks(dist: AbstractDistribution) -> Array:
    """Approximate quantiles at `SCORES` of the part of the distribution above 0."""
    dist = lax.stop_gradient(dist)
    mean = dist._mean()
    # Below a score of about -7.5, the upper tail could hardly be told from 1.
    shares = [math.erfc(max(score, -7.5) * math.sqrt(0.5)) / 2 for score in SCORES]
    targets = jnp.asarray(shares, mean.dtype) * dist._sf(jnp.zeros(1, mean.dtype))

    # Bisect log(t/mean) in (-64, 64). The 22 steps leave an error of 1.5e-5, and adding twice that
    # at the end puts each landmark just past its quantile.
    def refine(step: Array, log_t: Array) -> Array:
        move = 32 * 0.5 ** step.astype(mean.dtype)
        return log_t + jnp.where(dist._sf(mean * jnp.exp(log_t)) > targets, move, -move)

    return mean * jnp.exp(lax.fori_loop(0, 22, refine, jnp.zeros_like(targets)) + 3e-5)
