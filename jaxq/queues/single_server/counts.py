"""The distribution of the number of batches that arrive during one service.

It comes from quadrature, or from a closed form for the distributions that have one.
"""

import functools
import itertools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.distributions import Distribution, Exponential, Gamma, PhaseType
from jaxq.distributions.composite import Weighted, each_part, part_moments, shares_of
from jaxq.distributions.families import gamma_shape
from jaxq.distributions.integrals import ladder, measure, missing, size_biased
from jaxq.distributions.phase_type import entries, exits, remaining_moments
from jaxq.numerics import special
from jaxq.numerics.poisson_weights import log_negative_binomial, poisson_edges, poisson_table
from jaxq.numerics.special import (
    log_factorials,
    log_sum_exp,
    orders,
    safe_log,
)


class Counts(NamedTuple):
    """The number N of Poisson arrivals during one draw S of a distribution.

    `shares[k, j]` is E[Sᵏ; N = j] / E Sᵏ, and the last column holds N >= j. A row whose moment is
    infinite is 0. `log_none` is log P(N = 0), which stays finite when P(N = 0) underflows.
    """

    shares: Array
    log_none: Array


@functools.singledispatch
def poisson_counts(dist: Distribution, rate: Array, size: int, order: int) -> Counts:
    """The `Counts` for j = 0..size and k = 0..order. This general version uses quadrature."""
    steps = ladder(dist, fine=False)
    inner = poisson_edges(dist._support()[0], rate, size + order).clip(max=steps[-1])
    rules = measure(dist, jnp.concatenate([0 * steps[:1], inner, steps[-1:]]), steps)
    t, masses = (jnp.concatenate([x.ravel() for x in column]) for column in zip(*rules))
    relative = dist._log_relative_moments(order)[:, None]
    biased = jnp.concatenate([masses[None], size_biased(masses, t / dist._mean(), relative)])
    shares = biased @ poisson_table(rate * t, size).T
    exists = jnp.append(True, relative[:, 0] < jnp.inf).astype(t.dtype)
    # What a heavy tail has past the last panel counts as seeing `size` arrivals or more.
    shares = shares.at[:, -1].add(missing(exists, biased.sum(-1)))
    return Counts(shares, log_sum_exp(-rate * t, weights=masses))


@poisson_counts.register
def _(dist: Gamma | Exponential, rate: Array, size: int, order: int) -> Counts:
    shape = gamma_shape(dist)
    # N is negative binomial. Weighting by Sᵏ adds k to the gamma shape, which multiplies each
    # probability by a simple factor.
    odds = rate * dist.mean / shape
    log_stop = -jnp.log1p(odds)
    shapes = shape + jnp.arange(order + 1, dtype=odds.dtype)
    j = jnp.arange(size + 1, dtype=odds.dtype)
    pmf = jnp.exp(log_negative_binomial(shape, odds, size + 1))
    shape_factors = jnp.cumprod(jnp.vstack([jnp.ones_like(j), 1 + j / shapes[:-1, None]]), 0)
    shares = pmf * shape_factors * jnp.exp(jnp.arange(order + 1) * log_stop)[:, None]
    # P(N >= size) is an incomplete beta function. Its continued fraction converges below `limit`.
    # Above that the tail is large, so a subtraction from 1 is safe.
    arrival_probability = odds / (1 + odds)
    limit = (size + 1) / (size + shape + 2)
    fraction = special.beta_fraction(
        j[-1], shape, jnp.where(arrival_probability < limit, arrival_probability, 0)
    )
    tail = jnp.where(arrival_probability < limit, pmf[-1] * fraction, 1 - pmf[:-1].sum())
    # Raising the shape by 1 adds P(N = size)·size/shape to that tail.
    tails = jnp.cumsum(jnp.append(tail, shares[:-1, -1] * size / shapes[:-1]))
    return Counts(jnp.column_stack([shares[:, :-1], tails]), shape * log_stop)


@poisson_counts.register
def _(dist: Weighted, rate: Array, size: int, order: int) -> Counts:
    # In row k, each part of the mixture counts by its share of E Sᵏ.
    shares, log_none = each_part(dist, lambda part: poisson_counts(part, rate, size, order))
    logs = part_moments(dist, order) - dist._log_relative_moments(order)
    bias = jnp.where(jnp.isfinite(logs), jnp.exp(logs), 0)
    weights = shares_of(dist)[:, None] * jnp.pad(bias, ((0, 0), (1, 0)), constant_values=1)
    mixed = (weights[..., None] * shares).sum(0)
    return Counts(mixed, log_sum_exp(log_none, weights=shares_of(dist)))


@poisson_counts.register
def _(dist: PhaseType, rate: Array, size: int, order: int) -> Counts:
    # N is matrix-geometric: row j of `at` is the distribution of the phase at the j-th arrival. The
    # weighted rows follow from E[Sᵏ; N = j] = (j + k)!/(j!·rateᵏ)·P(N = j + k).
    shifted = rate * jnp.eye(len(dist.initial), dtype=rate.dtype) - dist.generator
    survive = rate * jnp.linalg.inv(shifted)
    _, at = lax.scan(lambda row, _: (row @ survive, row), entries(dist), length=size + order + 1)
    exact = (at @ (survive @ exits(dist)) / rate).at[0].add(1 - entries(dist).sum())
    k = np.arange(order + 1)[:, None]
    j = np.arange(size + 1)
    factorials = log_factorials(size + order, rate)
    log_load = jnp.log(rate * dist._mean())
    log_norm = jnp.append(0, dist._log_relative_moments(order) + orders(order, rate) * log_load)
    body = safe_log(exact)[j + k] + factorials[j + k] - factorials[j]

    # The last column needs E[N(N - 1)...(N - k + 1); N >= size + k]. Write N as size + k plus the
    # later arrivals. Vandermonde's identity then expands the product in the factorial moments of
    # those, which are moments of the remaining service time. All terms are positive.
    rows, scales = remaining_moments(dist, order)
    rows = jnp.concatenate([jnp.ones_like(rows[:1]), rows])
    scales = jnp.append(0, scales + orders(order, rate) * log_load)
    ways = np.full((order + 1, order + 1), -np.inf)
    for b, a in itertools.combinations_with_replacement(range(order + 1), 2):
        ways[a, b] = math.log(math.perm(a, b) * math.perm(size + a, a - b))
    top = log_sum_exp(jnp.asarray(ways, rate.dtype) + scales, weights=at[size:] @ rows.T)
    return Counts(jnp.exp(body.at[:, -1].set(top) - log_norm[:, None]), jnp.log(exact[0]))
