"""Special functions that keep their digits and have derivatives of every order."""

import functools
import math
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import erfc

from jaxq.core import Numeric
from jaxq.engine import loops

_NEAR = 0.25
"""Below this |x|, x - log(1 + x) would cancel, and comes from the series in `_log_remainder`."""

# exp(z²/2)·P(Z > z) on [0, 40] is the quotient of these two polynomials, to 2e-16. mpmath
# interpolated it at 20 Chebyshev nodes in (z - 4)/(z + 4).
# fmt: off
_TAIL_NUMERATOR = (
    0.5, 0.7765641397907815, 0.5964708193378727, 0.2910478703813179, 0.09846131519083871,
    0.023852521829217956, 0.00413752114872265, 0.0004972730660831567, 3.786351803240895e-05,
    1.412006087028076e-06,
)
_TAIL_DENOMINATOR = (
    1.0, 2.3510128403844215, 2.5687784862680085, 1.7221395351506155, 0.7868808831123079,
    0.2569873142590225, 0.0610288059825763, 0.010466137253814498, 0.0012500181021993545,
    9.490976487536711e-05, 3.5393743817034457e-06,
)
# fmt: on

_LEAST_STEPS = 40
"""The least depth of the continued fractions in `gamma_ratios`, which small shapes take."""
_MOST_STEPS = 328
"""Their depth at a shape of 1e4, the largest that no `Expansion` takes over, in whole rounds."""
_DEPTH_IN_FLOAT32 = 0.6
"""The share of that depth which half the digits need. The digits grow as the depth to the power 3/2
at a large shape, and more slowly at a small one."""
_STEPS_AT_ONCE = 8
"""The steps in one unrolled round of their loop. More would take longer to compile."""


class Expansion(NamedTuple):
    """Where `gamma_ratios` uses Temme's asymptotic expansion, and how many of its terms."""

    least_shape: float
    """The expansion is used only for shapes above this."""
    reach: float
    """It is used only where |x/shape - 1| is below this."""
    terms: tuple[int, ...]
    """For each power of 1/shape, the number of terms in its series in η."""


SHORT = Expansion(1e4, _NEAR, (9, 5, 2))
"""The default: a short expansion, for very large shapes only, which is quick to compile."""
NONE = SHORT._replace(terms=())
"""No expansion, which is the quickest to compile. A shape above `least_shape` gives NaN."""
LONG = Expansion(20, 0.6, (22, 19, 17, 15, 13, 11, 9, 7, 4))
"""A long expansion, which is the quickest to run if shapes are large, as numbers of servers are."""


def log_factorials(order: int, like: Array) -> Array:
    """log k! for k = 0..order, in the dtype of `like`."""
    return jnp.asarray([math.lgamma(k + 1) for k in range(order + 1)], like.dtype)


def orders(order: int, like: Array) -> Array:
    """1..order, in the dtype of `like`."""
    return jnp.asarray(np.arange(1, order + 1), like.dtype)


def safe_log(x: Array) -> Array:
    """log x, which is -inf with zero derivative at and below 0."""
    return jnp.where(x <= 0, -jnp.inf, jnp.log(jnp.where(x <= 0, 1, x)))


def log_power(x: Array, exponent: Numeric) -> Array:
    """log(x ** exponent) for x >= 0, with 0 ** 0 = 1."""
    at_zero = jnp.where(exponent == 0, 0, jnp.where(exponent > 0, -jnp.inf, jnp.inf))
    return jnp.where(x > 0, exponent * jnp.log(jnp.where(x > 0, x, 1)), at_zero.astype(x.dtype))


def log_sum_exp(x: Array, axis: int = -1, weights: Numeric = 1) -> Array:
    """log Σ weights·exp(x) over an axis. A term of weight 0 adds nothing, even if x is inf."""
    present = jnp.asarray(weights) > 0
    top = lax.stop_gradient(jnp.where(present, x, -jnp.inf).max(axis, keepdims=True))
    # Only a term of weight 0 can lie above `top`. The cap keeps it finite, as 0·inf would be NaN.
    limit = math.log(jnp.finfo(x.dtype).max) / 4
    total = (weights * jnp.exp(jnp.minimum(x - top, limit))).sum(axis)
    top = top.squeeze(axis)
    return jnp.where(jnp.isinf(top), top, top + jnp.log(total))


def log_add_exp(*terms: Array) -> Array:
    """log Σ exp(term) of several arrays, element by element."""
    top = lax.stop_gradient(functools.reduce(jnp.maximum, terms))
    total = sum(jnp.exp(jnp.where(jnp.isinf(top), 0, x - top)) for x in terms)
    return top + jnp.log(total)


def log_expm1(x: Array) -> Array:
    """log(exp(x) - 1) for x >= 0, which does not overflow at a large x."""
    return x + jnp.log(-jnp.expm1(-x))


def exp_remainder(x: Array, terms: int) -> Array:
    """(exp(x) - the first `terms` terms of its series)/x ** terms, for real or complex x.

    With one term, that is (exp(x) - 1)/x.
    """
    # For |x| < 1 the subtraction would cancel. There, 18 terms of the series reach rounding.
    series = jnp.zeros_like(x)
    for k in reversed(range(terms, terms + 18)):
        series = series * x + 1 / math.factorial(k)
    direct = jnp.exp(x)
    for k in range(terms):
        direct = (direct - 1 / math.factorial(k)) / x
    return jnp.where(jnp.abs(x) < 1, series, direct)


@jax.custom_jvp
def normal_tail(z: Array) -> Array:
    """P(Z > |z|) for a standard normal Z.

    One formula serves every z, whereas XLA's `erfc` computes three and selects among them.
    """
    # By 40 the exponential has underflowed, and the cap keeps the polynomials finite.
    size = jnp.minimum(jnp.abs(z), 40)
    numerator = jnp.exp(-(z**2) / 2) * polynomial(_TAIL_NUMERATOR, size)
    return numerator / polynomial(_TAIL_DENOMINATOR, size)


@normal_tail.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (z,) = primals
    (move,) = tangents
    density = jnp.exp(-(z**2) / 2) / math.sqrt(2 * math.pi)
    return normal_tail(z), move * jnp.where(z > 0, -density, density)


def _log_remainder(x: Array) -> Array:
    """(x - log(1 + x))/x² for |x| < _NEAR, by the series of artanh."""
    inverse = 1 / (2 + x)
    series = polynomial([1 / k for k in range(3, 21, 2)], (x * inverse) ** 2)
    return inverse - 2 * x * inverse**3 * series


def polynomial(coefficients: Sequence[Numeric], x: Array) -> Array:
    """The polynomial with these coefficients at x, by Horner's rule. The constant term is first."""
    highest = coefficients[-1] + 0 * x
    return functools.reduce(lambda total, term: total * x + term, coefficients[-2::-1], highest)


def _stirling(x: Array) -> Array:
    """The remainder of Stirling's formula, log x! - (x·log x - x + log(2πx)/2), for x >= 15."""
    inverse = 1 / x
    return inverse * polynomial([1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188], inverse**2)


def _log_poisson_at(count: Array, mean: Numeric) -> Array:
    """log(mean ** count · exp(-mean)/count!), with the factorial from Stirling's series.

    The series needs an argument of at least 15, so a smaller count n uses n! = (n + 15)!/((n +
    1)···(n + 15)). At a large count the terms cancel unless `mean` is the count itself, which is
    how `log_poisson` calls this.
    """
    small = count < 15
    low = jnp.where(small, count, 0)
    raised = jnp.where(small, count + 15, count)
    # Take the 15 factors in pairs around n + 8: (n + j)(n + 16 - j) = n(n + 16) + j(16 - j).
    paired = low * (low + 16)
    inverse = 1 / (low + 15)
    rising = math.prod((paired + j * (16 - j) for j in range(1, 8)), start=low + 8) * inverse**15
    scale = jnp.where(small, rising, 1) * lax.rsqrt(2 * math.pi * raised)
    return count * jnp.log(mean / raised) + (raised - mean) + (jnp.log(scale) - _stirling(raised))


def log_factorial(x: Array) -> Array:
    """log Γ(1 + x) for x >= 0. It and its derivatives compile far faster than JAX's `gammaln`."""
    return -1 - _log_poisson_at(x, 1)


def log_poisson(count: Array, mean: Array) -> Array:
    """log(mean ** count · exp(-mean) / count!) for real counts, stable at large ones."""
    # Start from the probability at a mean of `pivot`, where nothing cancels, and add the change to
    # the true mean: count·log(1 + step) - pivot·step. Those two cancel at a small step, so `near`
    # writes their difference as a series.
    pivot = jnp.maximum(lax.stop_gradient(count), 1)
    step = (mean - pivot) / pivot
    near = (count - pivot) * step - count * step**2 * _log_remainder(step)
    far = log_power(mean / pivot, count) + (pivot - mean)
    return jnp.where(jnp.abs(step) < _NEAR, near, far) + _log_poisson_at(count, pivot)


@functools.cache
def _temme_coefficients(terms: tuple[int, ...]) -> list[list[float]]:
    """The coefficients cₖ(η) of Temme's expansion, each as a power series in η.

    With μ = x/shape - 1 and η²/2 = μ - log(1 + μ), the first is c₀ = 1/μ - 1/η. Each later one is
    cₖ = c'ₖ₋₁/η + constant/μ, with the constant that cancels the pole at η = 0. The arithmetic is
    exact.
    """
    size = max(count + 2 * k for k, count in enumerate(terms)) + 2
    # `mu` is the series of μ in η, which solves μ·μ' = η·(1 + μ). `inverse` is that of η/μ.
    mu = [Fraction(0), Fraction(1)]
    inverse = [Fraction(1)]
    for n in range(2, size + 2):
        known = sum((n + 1 - i) * mu[i] * mu[n + 1 - i] for i in range(2, n))
        mu.append((mu[n - 1] - known) / (n + 1))
        inverse.append(-sum((mu[i + 1] * inverse[n - 1 - i] for i in range(1, n)), Fraction(0)))
    rows = [inverse[1:]]
    for _ in terms[1:]:
        last = rows[-1]
        rows.append([(n + 2) * x - last[1] * rows[0][n] for n, x in enumerate(last[2:])])
    return [list(map(float, row[:count])) for row, count in zip(rows, terms)]


def _temme_ratio(shape: Array, x: Array, below: Array, expansion: Expansion) -> Array:
    """The ratio of `gamma_ratios` by Temme's uniform expansion, for x near a large shape a.

        Q(a, x) = erfc(η·√(a/2))/2 + exp(-aη²/2)/√(2πa)·Σ cₖ(η)/aᵏ, and P = 1 - Q.

    The Poisson term is exp(-aη²/2 - `_stirling`(a))/√(2πa), so the exponential drops out of the
    ratio.
    """
    step = (x - shape) / shape
    sign = jnp.where(below, -1, 1)
    remainder = _log_remainder(step)
    if expansion.reach > _NEAR:
        remainder = jnp.where(jnp.abs(step) < _NEAR, remainder, (step - jnp.log1p(step)) / step**2)
    eta = step * jnp.sqrt(2 * remainder)
    z = sign * eta * jnp.sqrt(shape / 2)
    # `scaled_tail` is √π·exp(z²)·erfc(z). From z = 8 on, it comes from its asymptotic series.
    far = polynomial([(-1) ** k * math.prod(range(1, 2 * k, 2)) for k in range(13)], 0.5 / z**2) / z
    scaled_tail = jnp.where(z < 8, math.sqrt(math.pi) * erfc(z) * jnp.exp(z**2), far)
    series = polynomial(
        [polynomial(row, eta) for row in _temme_coefficients(expansion.terms)], 1 / shape
    )
    return (jnp.sqrt(shape / 2) * scaled_tail + sign * series) * jnp.exp(_stirling(shape))


def gamma_ratios(shape: Array, x: Array, expansion: Expansion = SHORT) -> tuple[Array, Array]:
    """Whether x is below the bulk of Gamma(shape), and the tail on that side as a ratio.

    The tail is the regularised incomplete gamma function P(shape, x) below, and Q(shape, x) above.
    It is divided by exp(`log_poisson`(shape, x)), so the ratio does not underflow. P comes from
    Perron's continued fraction and Q from Legendre's. They converge slowly for x near a large
    shape, where Temme's expansion replaces them.
    """
    # Legendre's fraction converges slowly at a small x, so the switch lies 3 above the shape.
    below = x < shape + 3
    large = shape > expansion.least_shape
    top = jnp.where(below, x, shape)
    above = (~below).astype(x.dtype)
    base = 1 + jnp.where(below, shape - x, x - shape)
    # The depth grows as the cube root of the largest shape that is not left to the expansion. The
    # formula is a rule of thumb, not a proven bound.
    hardest = jnp.where(shape <= expansion.least_shape, shape, 0).max(initial=0)
    steps = jnp.maximum(12 + 14.5 * jnp.cbrt(lax.stop_gradient(hardest)), _LEAST_STEPS)
    steps *= 1 if x.dtype == np.float64 else _DEPTH_IN_FLOAT32
    rounds = jnp.ceil(steps / _STEPS_AT_ONCE).astype(int)

    def step(rest: Array, n: Array) -> tuple[Array, None]:
        """One level of either fraction. It reads `rest` only once, so XLA fuses a whole round."""
        return n * (top - n * above) / (base + n * (1 + above) + rest), None

    def descend(done: Array, rest: Array) -> Array:
        """One round of steps. The fraction is evaluated from its deepest level upwards."""
        n = (rounds - done) * _STEPS_AT_ONCE - np.arange(_STEPS_AT_ONCE)
        return lax.scan(step, rest, n.astype(rest.dtype), unroll=True)[0]

    rest = loops.repeat(rounds, descend, jnp.zeros_like(base), _MOST_STEPS // _STEPS_AT_ONCE)
    ratio = 1 - above + top / (base + rest)
    if not expansion.terms:
        return below, jnp.where(large, jnp.nan, ratio)

    def replaced() -> Array:
        near = large & (jnp.abs(x - shape) < expansion.reach * shape)
        return jnp.where(near, _temme_ratio(shape, x, below, expansion), ratio).astype(ratio.dtype)

    return below, lax.cond(jnp.any(large), replaced, lambda: ratio)


def incomplete_gamma(shape: Array, x: Array, expansion: Expansion = SHORT) -> tuple[Array, Array]:
    """The regularised incomplete gamma functions P(shape, x) and Q(shape, x) = 1 - P.

    Unlike JAX's `gammainc` and `gammaincc`, they have a second derivative in `shape`.
    """
    below, ratio = gamma_ratios(shape, x, expansion)
    tail = jnp.exp(log_poisson(shape, x)) * ratio
    return jnp.where(below, tail, 1 - tail), jnp.where(below, 1 - tail, tail)


def beta_fraction(a: Array, b: Array, x: Array) -> Array:
    """The continued fraction of the regularised incomplete beta function I_x(a, b).

    It equals I_x(a, b) divided by x^a·(1 - x)^b/(a·B(a, b)). It needs x < (a + 1)/(a + b + 2),
    which is about the mean of the beta distribution.
    """
    # The depth that is needed grows as √max(a, b). The cap bounds the time that the loop can take.
    size = jnp.nan_to_num(jnp.minimum(jnp.maximum(a, b), 1e8))
    rounds = jnp.ceil(24 + 4 * jnp.sqrt(size)).astype(int)

    def descend(done: Array, fraction: Array) -> Array:
        m = (rounds - done).astype(x.dtype)
        even = m * (b - m) * x / ((a + 2 * m - 1) * (a + 2 * m))
        odd = -(a + m - 1) * (a + b + m - 1) * x / ((a + 2 * m - 2) * (a + 2 * m - 1))
        return 1 + odd / (1 + even / fraction)

    return 1 / lax.fori_loop(0, rounds, descend, jnp.ones_like(a * b * x))


def whole_steps(t: Array, step: Array) -> Array:
    """t/step, raised to a whole number above 1 if only rounding leaves it short of that number.

    Its floor counts the steps that are complete by t: 0.3/0.1 gives 3, not 2.9999999999999996.
    """
    x = t / step
    nearest = jnp.round(x)
    reached = (x < nearest) & (nearest - x <= 2 * math.ulp(1) * nearest) & (nearest > 1)
    return x + lax.stop_gradient(jnp.where(reached, nearest - x, 0))
