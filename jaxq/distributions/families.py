"""The service distributions with one or two parameters."""

import math
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri
from scipy.special import zeta

from jaxq.core import Numeric, Range, Requirement, own_rules, parameter, ranges, unchecked
from jaxq.distributions.base import Distribution, FromTails, Tails
from jaxq.distributions.levels import SCORES
from jaxq.numerics import series, special
from jaxq.numerics.derivatives import value_and_derivative
from jaxq.numerics.special import (
    log_factorial,
    log_factorials,
    log_poisson,
    log_power,
    normal_tail,
    orders,
)
from jaxq.numerics.vectorised import vector_log


def mean_and_cv(
    cls: type, mean: Numeric, cv: Numeric, allowed: Range = ranges.POSITIVE
) -> tuple[Array, Array]:
    """The arguments of `cls.from_mean_cv` as arrays, after checking their ranges and shapes."""
    owner = f"{cls.__name__}.from_mean_cv"
    mean = ranges.argument(owner, "mean", mean, ranges.POSITIVE)
    cv = ranges.argument(owner, "cv", cv, allowed)
    ranges.common_shape(owner, {"mean": mean.shape, "cv": cv.shape})
    return mean, cv


def bulk_landmarks(mean: Array, log_second: Array) -> Array:
    """Landmarks for a distribution with this mean and with log E(X/mean)² = `log_second`.

    They are quantiles of the lognormal distribution with the same two moments. Its sigma is capped
    at 0.6, so that the landmarks of a widely spread distribution stay around its bulk.
    """
    sigma = jnp.sqrt(jnp.minimum(log_second, 0.36))
    return mean * jnp.exp(sigma * jnp.asarray(SCORES, mean.dtype) - sigma**2 / 2)


def _hazard_at_level(lower: Array, upper: Array) -> Array:
    """The cumulative hazard -log(upper), from the smaller of `lower` and `upper` = 1 - lower."""
    return jnp.where(lower < 0.5, -jnp.log1p(-lower), -jnp.log(upper))


def _log_gamma_excess(k: Numeric, x: Array) -> Array:
    """log Γ(1 + kx) - k·log Γ(1 + x), by a series where the two would cancel."""
    # log Γ(1 + x) = -γx + Σ_{n>=2} ζ(n)·(-x)ⁿ/n, and the linear terms drop out of the difference.
    # For kx < 0.1, 16 terms reach rounding.
    terms = [(-1) ** n * float(zeta(n)) / n for n in range(2, 18)]
    small = x**2 * (k**2 * special.polynomial(terms, k * x) - k * special.polynomial(terms, x))
    return jnp.where(k * x < 0.1, small, log_factorial(k * x) - k * log_factorial(x))


class ScaleFamily(FromTails):
    """A distribution whose `mean` only sets the unit of time."""

    mean: Numeric = parameter()

    def _landmarks(self) -> Array:
        return bulk_landmarks(self.mean, self._log_relative_moments(2)[1])


class Deterministic(ScaleFamily):
    """A constant time.

    P(X = mean) = 1.

    Args:
        mean: the mean time, above 0.

    Examples:
        >>> time = jq.Deterministic(mean=2.0)
        >>> print(f"{time.stop_loss(0.5):.4f}")
        1.5000
    """

    def _log_relative_moments(self, order: int) -> Array:
        return jnp.zeros(order, self.mean.dtype)

    def _tails(self, t: Array) -> Tails:
        left = (t < self.mean).astype(t.dtype)
        return Tails(1 - left, left, left * (self.mean - t))

    def _logpdf(self, t: Array) -> Array:
        return jnp.full_like(t, -jnp.inf)

    def _lst(self, s: Array) -> Array:
        return jnp.exp(-s * self.mean)

    def _quantile(self, lower: Array, upper: Array) -> Array:
        return jnp.full_like(lower, self.mean)

    def _support(self) -> tuple[Numeric, Numeric]:
        return self.mean, self.mean

    def _atoms(self) -> tuple[Array, Array]:
        return self.mean[None], jnp.ones(1, self.mean.dtype)

    def _landmarks(self) -> Array:
        return jnp.zeros(0, self.mean.dtype)


class Gamma(ScaleFamily):
    """The gamma distribution, with cv² = 1/shape. A whole shape gives the Erlang distribution.

    The density is in proportion to t^(shape - 1)·exp(-shape·t/mean).

    Args:
        mean: the mean time, above 0.
        shape: above 0; SciPy's `a`, with scale = mean/shape.

    Examples:
        >>> time = jq.Gamma(mean=1.0, shape=2.0)
        >>> print(f"{time.sf(1.0):.4f}")
        0.4060
    """

    _expansion: ClassVar[special.Expansion] = special.SHORT
    """How the incomplete gamma function treats a large shape."""

    shape: Numeric = parameter()

    @classmethod
    @own_rules()
    def from_mean_cv(cls, mean: Numeric, cv: Numeric) -> Self:
        """The distribution with this mean and this `cv`, the standard deviation over the mean."""
        mean, cv = mean_and_cv(cls, mean, cv)
        return cls(mean=mean, shape=cv**-2)

    def _log_relative_moments(self, order: int) -> Array:
        return jnp.cumsum(jnp.log1p((orders(order, self.shape) - 1) / self.shape))

    def _central_moments(self, order: int) -> Array:
        square = 1 / self.shape
        return jnp.stack([square, 2 * square**2, 3 * square**2 * (1 + 2 * square)])[: order - 1]

    def _tails(self, t: Array) -> Tails:
        x = t * (self.shape / self.mean)
        cdf, sf = special.incomplete_gamma(self.shape, x, self._expansion)
        term = jnp.exp(log_poisson(self.shape, x))
        return Tails(cdf, sf, (self.mean - t) * sf + self.mean * term)

    def _logpdf(self, t: Array) -> Array:
        rate = self.shape / self.mean
        # The Poisson form keeps its digits at a large shape, but is inf - inf at t = 0. Near 0, use
        # the textbook formula instead.
        inside = log_poisson(self.shape, rate * t) + jnp.log(self.shape) - jnp.log(t)
        log_norm = jnp.log(rate * self.shape) - log_factorial(self.shape)
        early = log_power(rate * t, self.shape - 1) - rate * t + log_norm
        return jnp.where(rate * t > 1e-3, inside, early)

    def _lst(self, s: Array) -> Array:
        x = s * (self.mean / self.shape)
        diverges = (x.imag == 0) & (x.real <= -1)
        return jnp.where(diverges, jnp.inf, jnp.exp(-self.shape * jnp.log1p(x)))

    def _draw(self, key: Array, count: int) -> Array:
        # Marsaglia and Tsang's rejection method, on the whole vector at once; JAX's own takes one
        # draw at a time. The method needs a shape of at least 1, so it draws Gamma(shape + 1), and
        # multiplies that by U^(1/shape) for a uniform U.
        dtype = self.shape.dtype
        d = self.shape + 2 / 3

        def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
            key, first, second = jax.random.split(state[0], 3)
            z = jax.random.normal(first, (count,), dtype)
            v = (1 + z / jnp.sqrt(9 * d)) ** 3
            log_uniform = -jax.random.exponential(second, (count,), dtype)
            refused = (v <= 0) | (log_uniform >= z**2 / 2 + d * (1 - v + jnp.log(v)))
            return key, jnp.where((state[1] < 0) & ~refused, d * v, state[1])

        key, boost = jax.random.split(key)
        # -1 marks a draw that is not accepted yet. A NaN shape starts as NaN, so the loop ends.
        start = key, jnp.full(count, -1, dtype) * jnp.where(d > 0, 1, jnp.nan).astype(dtype)
        _, larger = lax.while_loop(lambda state: (state[1] < 0).any(), attempt, start)
        shrink = jnp.exp(-jax.random.exponential(boost, (count,), dtype) / self.shape)
        return larger * shrink * (self.mean / self.shape)


class _WideGamma(Gamma):
    """A `Gamma` that leaves out the expansion for shapes above 1e4, and gives NaN for them."""

    _expansion = special.NONE


def if_wide(dist: Distribution) -> Distribution:
    """`dist` in a form that compiles faster, but gives NaN if it is a very narrow `Gamma`.

    It is for solvers with fixed nodes, which could not resolve so narrow a distribution anyway.
    """
    return unchecked(_WideGamma, **vars(dist)) if type(dist) is Gamma else dist


class Exponential(ScaleFamily):
    """The memoryless distribution.

    P(X > t) = exp(-t/mean).

    Args:
        mean: the mean time, above 0.

    Examples:
        >>> time = jq.Exponential(mean=1.0)
        >>> print(f"{time.sf(1.0):.4f}")
        0.3679
    """

    def _log_relative_moments(self, order: int) -> Array:
        return log_factorials(order, self.mean)[1:]

    def _tails(self, t: Array) -> Tails:
        sf = jnp.exp(-t / self.mean)
        return Tails(-jnp.expm1(-t / self.mean), sf, self.mean * sf)

    def _logpdf(self, t: Array) -> Array:
        return -t / self.mean - jnp.log(self.mean)

    def _lst(self, s: Array) -> Array:
        x = 1 + s * self.mean
        return jnp.where((x.imag == 0) & (x.real <= 0), jnp.inf, 1 / x)

    def _quantile(self, lower: Array, upper: Array) -> Array:
        return self.mean * _hazard_at_level(lower, upper)


def gamma_shape(dist: Gamma | Exponential) -> Array:
    """The shape of a gamma distribution, which is 1 for an exponential one."""
    return dist.shape if isinstance(dist, Gamma) else jnp.ones((), dist.mean.dtype)


class LogNormal(ScaleFamily):
    """The distribution of a time X whose logarithm is normal.

    log X has the standard deviation `sigma` and the mean log(mean) - sigma²/2.

    Args:
        mean: the mean time, above 0.
        sigma: above 0; SciPy's `s`.

    Examples:
        >>> time = jq.LogNormal(mean=1.0, sigma=0.5)
        >>> print(f"{time.median:.4f}")
        0.8825
    """

    sigma: Numeric = parameter()

    @classmethod
    @own_rules()
    def from_mean_cv(cls, mean: Numeric, cv: Numeric) -> Self:
        """The distribution with this mean and this `cv`, the standard deviation over the mean."""
        mean, cv = mean_and_cv(cls, mean, cv)
        return cls(mean=mean, sigma=jnp.sqrt(jnp.log1p(cv**2)))

    def _score(self, t: Array) -> Array:
        """The standard normal score of log t. At t = 0, a large finite number stands for -inf."""
        score = (vector_log(t) - jnp.log(self.mean)) / self.sigma + self.sigma / 2
        return jnp.where(t > 0, score, -1e4)

    def _log_relative_moments(self, order: int) -> Array:
        k = orders(order, self.sigma)
        return k * (k - 1) * self.sigma**2 / 2

    def _central_moments(self, order: int) -> Array:
        square = jnp.expm1(self.sigma**2)
        fourth = special.polynomial([3, 16, 15, 6, 1], square.clip(max=jnp.finfo(square.dtype).max))
        return jnp.stack([square, square**2 * (3 + square), square**2 * fourth])[: order - 1]

    def _tails(self, t: Array) -> Tails:
        z = self._score(t)
        smaller = normal_tail(z)
        # E(X; X > t) = mean·P(Z > z - sigma), which gives the stop-loss function.
        size_biased_sf = normal_tail(z - self.sigma)
        size_biased_sf = jnp.where(z - self.sigma > 0, size_biased_sf, 1 - size_biased_sf)
        cdf = jnp.where(z > 0, 1 - smaller, smaller)
        sf = jnp.where(z > 0, smaller, 1 - smaller)
        return Tails(cdf, sf, self.mean * size_biased_sf - t * sf)

    def _logpdf(self, t: Array) -> Array:
        scale = jnp.log(t) + jnp.log(self.sigma * math.sqrt(2 * math.pi))
        return jnp.where(t > 0, -(self._score(t) ** 2) / 2 - scale, -jnp.inf)

    def _quantile(self, lower: Array, upper: Array) -> Array:
        z = jnp.where(lower < 0.5, 1, -1) * ndtri(jnp.where(lower < 0.5, lower, upper))
        return self.mean * jnp.exp(self.sigma * (z - self.sigma / 2))


class Weibull(ScaleFamily):
    """The distribution with tail exp(-(t/scale)^shape).

    scale = mean/Γ(1 + 1/shape).

    Args:
        mean: the mean time, above 0.
        shape: above 0; SciPy's `c`.

    Examples:
        >>> time = jq.Weibull(mean=1.0, shape=2.0)
        >>> print(f"{time.sf(1.0):.4f}")
        0.4559
    """

    shape: Numeric = parameter()

    @classmethod
    @own_rules()
    def from_mean_cv(cls, mean: Numeric, cv: Numeric) -> Self:
        """The distribution with this mean and this `cv`, the standard deviation over the mean."""
        mean, cv = mean_and_cv(cls, mean, cv)

        # Solve log E(X/mean)² = log(1 + cv²) for the shape. With logarithms of both sides and of
        # the shape, the equation is nearly linear, so a fixed number of Newton steps is enough.
        def gap(log_shape: Array) -> Array:
            inverse = jnp.exp(-log_shape)
            return jnp.log(_log_gamma_excess(2.0, inverse) / jnp.log1p(cv**2))

        def newton(_: Array, log_shape: Array) -> Array:
            value, derivative = value_and_derivative(gap, log_shape)
            return log_shape - value / derivative

        start = -jnp.log(jnp.log1p(cv**2)) / 2
        return cls(mean=mean, shape=jnp.exp(lax.fori_loop(0, 10, newton, start)))

    def _log_scale(self) -> Array:
        return jnp.log(self.mean) - log_factorial(1 / self.shape)

    def _cumulative_hazard(self, t: Array) -> Array:
        """(t/scale)^shape, capped far beyond the point where the tail has underflowed."""
        exponent = self.shape * (vector_log(t) - self._log_scale())
        limit = math.log(jnp.finfo(t.dtype).max) / 3
        return jnp.where(t > 0, jnp.exp(jnp.minimum(exponent, limit)), 0)

    def _log_relative_moments(self, order: int) -> Array:
        k = orders(order, self.shape)
        return _log_gamma_excess(k, 1 / self.shape)

    def _central_moments(self, order: int) -> Array:
        # At a large shape the distribution is narrow, and differences of raw moments cancel. X is
        # in proportion to exp(y/shape), where y is the logarithm of an exponential time and has the
        # density exp(y - exp(y)). So integrate over y, by the trapezoid rule.
        y = jnp.asarray(np.arange(-44, 4, 0.25), self.shape.dtype)
        offsets = jnp.expm1(y / self.shape.clip(2))
        narrow = series.about_the_mean(offsets, jnp.exp(y - jnp.exp(y)), order, 1)
        wide = series.central(jnp.expm1(self._log_relative_moments(order)))
        return jnp.where(self.shape > 3, narrow, wide)

    def _tails(self, t: Array) -> Tails:
        x = self._cumulative_hazard(t)
        above = self.mean * special.incomplete_gamma(1 / self.shape, x)[1]
        # At a large shape, x underflows while t is still a good part of the mean. Almost no mass
        # lies below t there, so the stop-loss function is mean - t.
        stop_loss = jnp.where(x < 1e-18, self.mean - t, above)
        return Tails(-jnp.expm1(-x), jnp.exp(-x), stop_loss)

    def _logpdf(self, t: Array) -> Array:
        relative = t * jnp.exp(-self._log_scale())
        hazard = jnp.exp(log_power(relative, self.shape))
        log_norm = jnp.log(self.shape) - self._log_scale()
        logpdf = log_norm + log_power(relative, self.shape - 1) - hazard
        return jnp.where(hazard == jnp.inf, -jnp.inf, logpdf)

    def _quantile(self, lower: Array, upper: Array) -> Array:
        return jnp.exp(self._log_scale() + jnp.log(_hazard_at_level(lower, upper)) / self.shape)


class Pareto(ScaleFamily):
    """The distribution with tail (start/t)^shape from start = mean·(shape - 1)/shape.

    Args:
        mean: the mean time, above 0.
        shape: the index of the tail, above 1. Moments of that order and higher are inf.

    Examples:
        >>> time = jq.Pareto(mean=1.0, shape=2.0)
        >>> print(f"{time.sf(1.0):.4f}")
        0.2500
    """

    shape: Numeric = parameter(ranges.above(1))

    @classmethod
    @own_rules()
    def from_mean_cv(cls, mean: Numeric, cv: Numeric) -> Self:
        """The distribution with this mean and this `cv`, the standard deviation over the mean."""
        mean, cv = mean_and_cv(cls, mean, cv)
        return cls(mean=mean, shape=1 + jnp.sqrt(1 + cv**-2))

    def _start(self) -> Array:
        return self.mean * (self.shape - 1) / self.shape

    def _log_excess(self, t: Array) -> Array:
        """log(t/start), or 0 before the start."""
        return jnp.where(t >= self._start(), vector_log(t / self._start()), 0)

    def _log_relative_moments(self, order: int) -> Array:
        k = orders(order, self.shape)
        finite = k * jnp.log1p(-1 / self.shape) - jnp.log1p(-k / self.shape)
        return jnp.where(k < self.shape, finite, jnp.inf)

    def _central_moments(self, order: int) -> Array:
        a = self.shape
        second = 1 / (a * (a - 2))
        third = 2 * (a + 1) / (a - 3) * second / a
        fourth = 3 * (a - 2) / (a - 3) * (3 * a + 1 + 2 / a) / (a - 4) * second**2
        found = jnp.where(orders(4, a)[1:] < a, jnp.stack([second, third, fourth]), jnp.inf)
        return found[: order - 1]

    def _tails(self, t: Array) -> Tails:
        excess = self._log_excess(t)
        far = self.mean / self.shape * jnp.exp((1 - self.shape) * excess)
        stop_loss = jnp.where(t >= self._start(), far, self.mean - t)
        return Tails(-jnp.expm1(-self.shape * excess), jnp.exp(-self.shape * excess), stop_loss)

    def _logpdf(self, t: Array) -> Array:
        inside = jnp.log(self.shape / self._start()) - (self.shape + 1) * self._log_excess(t)
        return jnp.where(t >= self._start(), inside, -jnp.inf)

    def _quantile(self, lower: Array, upper: Array) -> Array:
        return self._start() * jnp.exp(_hazard_at_level(lower, upper) / self.shape)

    def _support(self) -> tuple[Numeric, Numeric]:
        return self._start(), jnp.inf

    def _breakpoints(self) -> Array:
        return self._start()[None]

    def _landmarks(self) -> Array:
        # These are values of -log sf(t), from about the median to a tail of 5e-15.
        hazards = jnp.asarray([0.7, 2, 4.5, 9, 17, 33], self.shape.dtype)
        return self._start() * jnp.exp(hazards / self.shape)


class Lomax(ScaleFamily):
    """The distribution with tail (1 + t/scale)^-shape: `Pareto`, moved to start at 0.

    scale = mean·(shape - 1).

    Args:
        mean: the mean time, above 0.
        shape: the index of the tail, above 1. Moments of that order and higher are inf.

    Examples:
        >>> time = jq.Lomax(mean=1.0, shape=2.0)
        >>> print(f"{time.sf(1.0):.4f}")
        0.2500
    """

    shape: Numeric = parameter(ranges.above(1))

    @classmethod
    @own_rules()
    def from_mean_cv(cls, mean: Numeric, cv: Numeric) -> Self:
        """The distribution with this mean and this `cv`, the standard deviation over the mean."""
        mean, cv = mean_and_cv(cls, mean, cv, ranges.above(1))
        return cls(mean=mean, shape=2 / (1 - cv**-2))

    def _scale(self) -> Array:
        return self.mean * (self.shape - 1)

    def _log_relative_moments(self, order: int) -> Array:
        k = orders(order, self.shape)
        ratios = jnp.where(k < self.shape, jnp.log(k * (self.shape - 1) / (self.shape - k)), 0)
        return jnp.where(k < self.shape, jnp.cumsum(ratios), jnp.inf)

    def _tails(self, t: Array) -> Tails:
        excess = jnp.log1p(t / self._scale())
        stop_loss = self.mean * jnp.exp((1 - self.shape) * excess)
        return Tails(-jnp.expm1(-self.shape * excess), jnp.exp(-self.shape * excess), stop_loss)

    def _logpdf(self, t: Array) -> Array:
        return jnp.log(self.shape / self._scale()) - (self.shape + 1) * jnp.log1p(t / self._scale())

    def _quantile(self, lower: Array, upper: Array) -> Array:
        return self._scale() * jnp.expm1(_hazard_at_level(lower, upper) / self.shape)


_UNIFORM_CV = Range(
    "in (0, 1/√3]", lambda x: (x > 0) & (x * math.sqrt(3) <= 1 + 4 * jnp.finfo(x.dtype).eps)
)
"""The cv of a uniform time. It is greatest when `low` is 0, and may exceed that by rounding."""


class Uniform(FromTails):
    """The uniform distribution on [low, high].

    Args:
        low: the least time, at least 0.
        high: the greatest time, above `low`.

    Examples:
        >>> time = jq.Uniform(low=0.0, high=4.0)
        >>> print(f"{time.sf(1.0):.4f}")
        0.7500
    """

    low: Numeric = parameter(ranges.NONNEGATIVE)
    high: Numeric = parameter()

    @classmethod
    @own_rules()
    def from_mean_cv(cls, mean: Numeric, cv: Numeric) -> Self:
        """The distribution with this mean and this `cv`, the standard deviation over the mean."""
        mean, cv = mean_and_cv(cls, mean, cv, _UNIFORM_CV)
        spread = jnp.minimum(cv * math.sqrt(3), 1)
        return cls(low=mean * (1 - spread), high=mean * (1 + spread))

    def _requirements(self) -> list[Requirement]:
        return [Requirement(self.high > self.low, "high must be greater than low")]

    def _mean(self) -> Array:
        return (self.low + self.high) / 2

    def _log_relative_moments(self, order: int) -> Array:
        # X/mean is uniform on 1 ± spread, so E(X/mean)ᵏ = Σ C(k, j)·spreadʲ/(j + 1) over even j.
        spread = (self.high - self.low) / (self.high + self.low)
        even = range(2, order + 2, 2)
        table = [[math.comb(k, j) / (j + 1) for j in even] for k in range(1, order + 1)]
        return jnp.log1p(jnp.asarray(table, spread.dtype) @ jnp.stack([spread**j for j in even]))

    def _central_moments(self, order: int) -> Array:
        square = ((self.high - self.low) / (self.high + self.low)) ** 2
        return jnp.stack([square / 3, 0 * square, square**2 / 5])[: order - 1]

    def _tails(self, t: Array) -> Tails:
        early = t < self.low
        late = t >= self.high
        width = self.high - self.low
        cdf = jnp.where(early, 0, jnp.where(late, 1, (t - self.low) / width))
        sf = jnp.where(early, 1, jnp.where(late, 0, (self.high - t) / width))
        return Tails(cdf, sf, jnp.where(early, self._mean() - t, width * sf**2 / 2))

    def _logpdf(self, t: Array) -> Array:
        inside = (t >= self.low) & (t <= self.high)
        return jnp.where(inside, -jnp.log(self.high - self.low), -jnp.inf)

    def _lst(self, s: Array) -> Array:
        return jnp.exp(-s * self.low) * special.exp_remainder(-s * (self.high - self.low), 1)

    def _quantile(self, lower: Array, upper: Array) -> Array:
        return self.low + lower * (self.high - self.low)

    def _support(self) -> tuple[Numeric, Numeric]:
        return self.low, self.high

    def _breakpoints(self) -> Array:
        return jnp.stack([self.low, self.high])

    def _landmarks(self) -> Array:
        return self.low + (self.high - self.low) * jnp.asarray([0.31, 0.67], self.low.dtype)
