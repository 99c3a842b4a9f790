"""Special functions that keep their digits and have derivatives of every order."""

import functools
import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import erfc, gammaln

from jaxq.core import Numeric

_NEAR = 0.25
_LARGE_SHAPE = 1e4
# Temme's coefficients c₀, c₁ and c₂, as series in η.
_TEMME = (
    (
        -1 / 3,
        1 / 12,
        -2 / 135,
        1 / 864,
        1 / 2835,
        -139 / 777600,
        1 / 25515,
        -571 / 261273600,
        -281 / 151559100,
    ),
    (-1 / 540, -1 / 288, 1 / 378, -77 / 77760, 1 / 4860),
    (25 / 6048, -139 / 51840),
)


def log_factorials(order: int, like: Array) -> Array:
    """log k! for k = 0..order, in the dtype of `like`."""
    return jnp.asarray([math.lgamma(k + 1) for k in range(order + 1)], like.dtype)


def orders(order: int, like: Array) -> Array:
    """1..order, in the dtype of `like`."""
    return jnp.asarray(np.arange(1, order + 1), like.dtype)


def safe_log(x: Array) -> Array:
    """log x, which is -inf with zero slope at and below 0."""
    return jnp.where(x <= 0, -jnp.inf, jnp.log(x))


def log_power(x: Array, exponent: Numeric) -> Array:
    """log(x ** exponent) for x >= 0, with 0 ** 0 = 1."""
    at_zero = jnp.where(exponent == 0, 0, jnp.where(exponent > 0, -jnp.inf, jnp.inf))
    return jnp.where(x > 0, exponent * jnp.log(x), at_zero.astype(x.dtype))


def log_sum_exp(x: Array, axis: int = -1, weights: Numeric = 1) -> Array:
    """log Σ weights·exp(x). Terms of weight 0 count for nothing, even infinite ones."""
    present = jnp.asarray(weights) > 0
    top = lax.stop_gradient(jnp.where(present, x, -jnp.inf).max(axis, keepdims=True))
    limit = math.log(jnp.finfo(x.dtype).max) / 4
    total = (weights * jnp.exp(jnp.minimum(x - top, limit))).sum(axis)
    top = top.squeeze(axis)
    return jnp.where(jnp.isinf(top), top, top + jnp.log(total))


def log_add_exp(*terms: Array) -> Array:
    top = lax.stop_gradient(functools.reduce(jnp.maximum, terms))
    return jnp.where(jnp.isinf(top), top, top + jnp.log(sum(jnp.exp(x - top) for x in terms)))


def log_expm1(x: Array) -> Array:
    return x + jnp.log(-jnp.expm1(-x))


def exp_remainder(x: Array, terms: int) -> Array:
    """(exp(x) less the first `terms` terms of its series) / x ** terms, for real or complex x."""
    series = jnp.zeros_like(x)
    for k in reversed(range(terms, terms + 18)):
        series = series * x + 1 / math.factorial(k)
    direct = jnp.exp(x)
    for k in range(terms):
        direct = (direct - 1 / math.factorial(k)) / x
    return jnp.where(jnp.abs(x) < 1, series, direct)


def normal_tail(z: Array) -> Array:
    return erfc(z * math.sqrt(0.5)) / 2


def _log_remainder(x: Array) -> Array:
    """(x - log(1 + x))/x² for |x| < _NEAR, by the series of artanh."""
    inverse = 1 / (2 + x)
    series = polynomial([1 / k for k in range(3, 21, 2)], (x * inverse) ** 2)
    return inverse - 2 * x * inverse**3 * series


def polynomial(coefficients: Sequence[float], x: Array) -> Array:
    """From the constant term up."""
    return functools.reduce(
        lambda total, term: total * x + term, coefficients[-2::-1], coefficients[-1] + 0 * x
    )


def log_poisson(count: Array, mean: Array) -> Array:
    """log(mean ** count · exp(-mean) / count!) for real counts, stable at large ones."""
    pivot = jnp.maximum(lax.stop_gradient(count), 1)
    inverse = 1 / jnp.maximum(count, 15)
    square = inverse**2
    stirling = inverse * (
        1 / 12 - square * (1 / 360 - square * (1 / 1260 - square * (1 / 1680 - square / 1188)))
    )
    large = count * jnp.log(pivot / count) + (count - pivot) - jnp.log(2 * math.pi * count) / 2
    small = count * jnp.log(pivot) - pivot - gammaln(count + 1)
    constant = jnp.where(count > 15, large - stirling, small)
    step = (mean - pivot) / pivot
    near = (count - pivot) * step - count * step**2 * _log_remainder(step)
    return (
        jnp.where(jnp.abs(step) < _NEAR, near, log_power(mean / pivot, count) + (pivot - mean))
        + constant
    )


def _by_asymptote(shape: Array, x: Array, below: Array) -> Array:
    """The ratio of `gamma_ratios` by Temme's uniform expansion, for x near a large shape."""
    step, sign = (x - shape) / shape, jnp.where(below, -1, 1)
    eta = step * jnp.sqrt(2 * _log_remainder(step))
    z = sign * eta * jnp.sqrt(shape / 2)
    far = polynomial([(-1) ** k * math.prod(range(1, 2 * k, 2)) for k in range(13)], 0.5 / z**2) / z
    scaled_tail = jnp.where(z < 8, math.sqrt(math.pi) * erfc(z) * jnp.exp(z**2), far)
    first, second, third = (polynomial(terms, eta) for terms in _TEMME)
    total = jnp.sqrt(shape / 2) * scaled_tail + sign * (first + (second + third / shape) / shape)
    return total * jnp.exp(1 / (12 * shape))


def gamma_ratios(shape: Array, x: Array) -> tuple[Array, Array]:
    """Whether x is below the bulk of the gamma law, and the smaller tail over `log_poisson`'s term.

    Below, that is P(shape, x) by its series; above, Q(shape, x) by Legendre's continued fraction.
    """
    below = x < shape + 3
    low, high = jnp.where(below, x, shape), jnp.where(below, 2 * shape + 3, x)
    large = shape > _LARGE_SHAPE
    # Away from a large shape, both converge as fast as they do near one of 200.
    largest = jnp.max(jnp.where(large, 200, jnp.nan_to_num(shape)), initial=0)
    unroll = 8
    rounds = jnp.ceil((36 + 9 * jnp.sqrt(largest)) / unroll).astype(int)

    def descend(done: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        series, fraction = state
        for step in range(unroll):
            n = ((rounds - done) * unroll - step).astype(low.dtype)
            series = 1 + series * low / (shape + n)
            fraction = n * (shape - n) / (high + 2 * n + 1 - shape + fraction)
        return series, fraction

    series, fraction = lax.fori_loop(0, rounds, descend, (jnp.ones_like(low), jnp.zeros_like(low)))
    ratio = jnp.where(below, series, shape / (high - shape + 1 + fraction))

    def replaced() -> Array:
        near = large & (jnp.abs(x - shape) < _NEAR * shape)
        return jnp.where(near, _by_asymptote(shape, x, below), ratio).astype(ratio.dtype)

    return below, lax.cond(jnp.any(large), replaced, lambda: ratio)


def incomplete_gamma(shape: Array, x: Array) -> tuple[Array, Array]:
    """The regularised P(shape, x) and Q(shape, x). JAX's own have no second slope in the shape."""
    below, ratio = gamma_ratios(shape, x)
    tail = jnp.exp(log_poisson(shape, x)) * ratio
    return jnp.where(below, tail, 1 - tail), jnp.where(below, 1 - tail, tail)


def beta_fraction(a: Array, b: Array, x: Array) -> Array:
    """I_x(a, b) over x^a (1 - x)^b / (a B(a, b)), for x below the mean (a + 1)/(a + b + 2)."""
    size = jnp.nan_to_num(jnp.minimum(jnp.maximum(a, b), 1e8))
    rounds = jnp.ceil(24 + 4 * jnp.sqrt(size)).astype(int)

    def descend(done: Array, fraction: Array) -> Array:
        m = (rounds - done).astype(x.dtype)
        even = m * (b - m) * x / ((a + 2 * m - 1) * (a + 2 * m))
        odd = -(a + m - 1) * (a + b + m - 1) * x / ((a + 2 * m - 2) * (a + 2 * m - 1))
        return 1 + odd / (1 + even / fraction)

    return 1 / lax.fori_loop(0, rounds, descend, jnp.ones_like(a * b * x))


def whole_steps(t: Array, step: Array) -> Array:
    """t/step, not short of a whole number that t has reached but for rounding."""
    x = t / step
    nearest = jnp.round(x)
    reached = (x < nearest) & (nearest - x <= 2 * math.ulp(1) * nearest) & (nearest > 1)
    return x + lax.stop_gradient(jnp.where(reached, nearest - x, 0))
