"""Arithmetic on power series and on moments.

A series here has coefficients that are at least 0, and is held as their logarithms so that they
cannot overflow. A coefficient of 0 is -inf. `tail_sums` and the functions after it take plain
numbers, not logarithms.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.numerics.special import log_add_exp, log_factorials, log_sum_exp


def from_log_moments(log_moments: Array) -> Array:
    """The series of E exp(sX), log(E Xᵏ/k!) for k = 0..order, from log E Xᵏ for k = 1..order."""
    padded = jnp.concatenate([jnp.zeros_like(log_moments[..., :1]), log_moments], -1)
    return padded - log_factorials(log_moments.shape[-1], log_moments)


def to_log_moments(series: Array) -> Array:
    """The inverse of `from_log_moments`."""
    return (series + log_factorials(series.shape[-1] - 1, series))[..., 1:]


def times(a: Array, b: Array) -> Array:
    """log(A·B) from log A and log B, with 0·inf = 0, so that an absent term stays absent."""
    return jnp.where((a == -jnp.inf) | (b == -jnp.inf), -jnp.inf, a + b)


def product(a: Array, b: Array) -> Array:
    """The product of two series on the last axis, cut to the length of `a`."""
    k = np.arange(a.shape[-1])
    lag = k[:, None] - k
    terms = times(a[..., None, :], b[..., np.maximum(lag, 0)])
    return log_sum_exp(jnp.where(lag >= 0, terms, -jnp.inf))


def compose(outer: Array, inner: Array) -> Array:
    """The series Σ_{k>=1} outer[k - 1]·innerᵏ, for an `inner` series with no constant term."""

    def horner(total: Array, coefficient: Array) -> tuple[Array, None]:
        return product(total.at[0].set(coefficient), inner), None

    return lax.scan(horner, jnp.full_like(inner, -jnp.inf), outer, reverse=True)[0]


def renewal(source: list[Array], kernel: list[Array]) -> list[Array]:
    """The series y that solves y[n] = source[n] + Σ_{k>=1} kernel[k - 1]·y[n - k].

    All three are lists of logarithms, and `kernel` is one shorter than `source`.
    """
    # Most calls want at most four moments. Unrolled, those fuse into one pass over the batch.
    if len(source) <= 4:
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
    """The sum from each entry to the end. Adding from the end keeps the digits of small tails."""
    return lax.cumsum(x, axis % x.ndim, reverse=True)


def central(excess: Array) -> Array:
    """The central moments E(Y - 1)ᵏ for k = 2..n of a Y with mean 1.

    `excess` is E Yᵏ - 1 for k = 1..n. The binomial sums alternate, so they lose digits if Y is
    narrow.
    """
    k = range(2, len(excess) + 1)
    signed = [sum((-1) ** (n - j) * math.comb(n, j) * excess[j - 1] for j in k[: n - 1]) for n in k]
    return jnp.where(excess[1:] == jnp.inf, jnp.inf, jnp.stack(signed))


def about_the_mean(
    offsets: Array, weights: Array, order: int, origin: Array | float, own: Array | None = None
) -> Array:
    """The relative central moments E(X/mean - 1)ᵏ, for k = 2..order, of a mixture X.

    Its parts have the means origin + offsets, and probabilities in proportion to `weights`. `own`
    has a row for each part, with its central moments from the second on. Without `own`, each part
    is a single point. The sums use offsets and never raw moments, so a narrow mixture keeps its
    digits.
    """
    used = weights > 0
    shares = weights / weights.sum()
    centre = (shares * offsets).sum()
    gaps = (offsets - centre) / (origin + centre)
    found = []
    for n in range(2, order + 1):
        # Expand E(gap + the part's own deviation)ⁿ by the binomial theorem.
        terms = gaps**n
        endless = jnp.array(False)
        for k, column in enumerate(() if own is None else own.T[: n - 1], 2):
            moment = column / (origin + centre) ** k
            endless |= (used & jnp.isinf(moment)).any()
            terms += math.comb(n, k) * jnp.where(jnp.isinf(moment), 0, moment) * gaps ** (n - k)
        # A part of weight 0 stays in the sum, for the derivative in its weight, unless it
        # overflows.
        total = (shares * jnp.where(used | jnp.isfinite(terms), terms, 0)).sum()
        found.append(jnp.where(endless, jnp.inf, total))
    return jnp.stack(found)


def to_cumulants(central: Array, sign: int = -1) -> Array:
    """The cumulants of orders 2..n from the central moments, on the last axis, for n <= 4.

    Only the fourth differs: κ₄ = μ₄ - 3μ₂². With a `sign` of 1, this converts cumulants back.
    """
    return central.at[..., 2:].add(sign * 3 * central[..., :1] ** 2)
