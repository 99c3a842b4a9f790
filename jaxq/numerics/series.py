"""Power series with positive coefficients, held as logarithms so that they cannot overflow."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.numerics.special import log_add_exp, log_factorials, log_sum_exp


def from_log_moments(log_moments: Array) -> Array:
    """log(E Xᵏ / k!) for k = 0..order, from log E Xᵏ for k = 1..order."""
    padded = jnp.concatenate([jnp.zeros_like(log_moments[..., :1]), log_moments], -1)
    return padded - log_factorials(log_moments.shape[-1], log_moments)


def to_log_moments(series: Array) -> Array:
    return (series + log_factorials(series.shape[-1] - 1, series))[..., 1:]


def times(a: Array, b: Array) -> Array:
    """log(A·B) where 0·inf is 0: a term that is absent stays absent."""
    return jnp.where((a == -jnp.inf) | (b == -jnp.inf), -jnp.inf, a + b)


def product(a: Array, b: Array) -> Array:
    """The product of two series along the last axis."""
    k = np.arange(a.shape[-1])
    lag = k[:, None] - k
    terms = times(a[..., None, :], b[..., np.maximum(lag, 0)])
    return log_sum_exp(jnp.where(lag >= 0, terms, -jnp.inf))


def compose(outer: Array, inner: Array) -> Array:
    """Σ_{k>=1} outer[k - 1]·innerᵏ, for an inner series with no constant term."""

    def horner(total: Array, coefficient: Array) -> tuple[Array, None]:
        return product(total.at[0].set(coefficient), inner), None

    return lax.scan(horner, jnp.full_like(inner, -jnp.inf), outer, reverse=True)[0]


def renewal(source: list[Array], kernel: list[Array]) -> list[Array]:
    """The series y with y[n] = source[n] + Σ_{k>=1} kernel[k - 1]·y[n - k]."""
    if len(source) <= 4:  # unrolled, the usual orders fuse into one pass over the batch
        solved = source[:1]
        for term in source[1:]:
            solved.append(log_add_exp(term, *map(times, kernel, solved[::-1])))
        return solved
    weights = jnp.stack(kernel)

    def step(latest: Array, term: Array) -> tuple[Array, Array]:
        value = log_sum_exp(jnp.append(term, times(weights, latest)))
        return jnp.append(value, latest[:-1]), value

    return list(lax.scan(step, jnp.full_like(weights, -jnp.inf), jnp.stack(source))[1])


def tail_sums(x: Array, axis: int = -1) -> Array:
    """Sums from each entry to the end, taken from above so that small tails keep their digits."""
    return lax.cumsum(x, axis % x.ndim, reverse=True)


def central(excess: Array) -> Array:
    """E(Y - 1)ᵏ for k = 2..n, from E Yᵏ - 1 for k = 1..n and a Y of mean 1."""
    k = range(2, len(excess) + 1)
    signed = [sum((-1) ** (n - j) * math.comb(n, j) * excess[j - 1] for j in k[: n - 1]) for n in k]
    return jnp.where(excess[1:] == jnp.inf, jnp.inf, jnp.stack(signed))


def about_the_mean(
    offsets: Array, weights: Array, order: int, origin: Array | float, own: Array | None = None
) -> Array:
    """E(X/mean - 1)ᵏ for k = 2..order, for a mixture of parts whose means are origin + offsets.

    `own` has a row of each part's central moments, from the second on. Nothing cancels.
    """
    used = weights > 0
    shares = weights / weights.sum()
    centre = (shares * offsets).sum()
    gaps = (offsets - centre) / (origin + centre)
    found = []
    for n in range(2, order + 1):
        terms = gaps**n
        endless = jnp.array(False)
        for k, column in enumerate(() if own is None else own.T[: n - 1], 2):
            moment = column / (origin + centre) ** k
            endless |= (used & jnp.isinf(moment)).any()
            terms += math.comb(n, k) * jnp.where(jnp.isinf(moment), 0, moment) * gaps ** (n - k)
        total = (shares * jnp.where(used | jnp.isfinite(terms), terms, 0)).sum()
        found.append(jnp.where(endless, jnp.inf, total))
    return jnp.stack(found)


def to_cumulants(central: Array, sign: int = -1) -> Array:
    """From the central moments 2..n on the last axis, for n <= 4; with a `sign` of 1, back."""
    return central.at[..., 2:].add(sign * 3 * central[..., :1] ** 2)
