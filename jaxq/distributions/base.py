"""The interface of every distribution of a non-negative time, and the fallbacks behind it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.core import Numeric, ranges
from jaxq.distributions import integrals, levels, logarithms, statistics
from jaxq.distributions.abstract import AbstractDistribution, Tails, Values, mass_at_zero
from jaxq.distributions.line import on_whole_line
from jaxq.engine import over_batch, working_dtype
from jaxq.numerics.derivatives import value_and_derivative
from jaxq.numerics.special import safe_log

MAX_ORDER = 32


class Derived:
    """A property that gives way to a parameter of the same name."""

    def __init__(self, getter: Callable[[Any], Any]) -> None:
        self._getter = getter
        self.__doc__ = getter.__doc__

    def __get__(self, dist: Any, owner: type) -> Any:
        if dist is None:
            raise AttributeError(self._getter.__name__)  # or a dataclass would see a default
        return self._getter(dist)


class Distribution(AbstractDistribution):
    """A batch of distributions of a non-negative time.

    Times, levels and transform arguments broadcast against the parameters. A traced parameter that
    is out of range gives NaN in its own element.

    A new distribution declares its parameters and defines `_sf`, with a `mean` parameter or
    `_mean`; every other hook has a fallback. A hook sees one distribution, with no batch axes, and
    an array of times.

    Examples:
        >>> class Rayleigh(jq.Distribution):
        ...     mean: float = jq.parameter()
        ...
        ...     def _sf(self, t):
        ...         return jax.numpy.exp(-np.pi / 4 * (t / self.mean) ** 2)
        >>> print(f"{Rayleigh(mean=1.0).sf(1.0):.4f}")
        0.4559
    """

    @Derived
    def mean(self) -> Array:
        """E X."""
        return self._statistic("mean")

    @Derived
    def median(self) -> Array:
        """The least t with P(X <= t) >= 1/2."""
        return self.quantile(0.5)

    @Derived
    def support(self) -> tuple[Array, Array]:
        """The least and the greatest time that the distribution can take."""
        return over_batch(_support, self)

    @property
    def variance(self) -> Array:
        """E(X - mean)²."""
        return self._statistic("variance")

    @property
    def std(self) -> Array:
        """The square root of the variance."""
        return self._statistic("std")

    @property
    def cv(self) -> Array:
        """The standard deviation over the mean."""
        return self._statistic("cv")

    @property
    def skewness(self) -> Array:
        """E(X - mean)³/std³."""
        return self._statistic("skewness")

    @property
    def kurtosis(self) -> Array:
        """The fourth standardised moment, which is 3 for a normal distribution."""
        return self._statistic("kurtosis")

    def moment(self, k: int) -> Array:
        """E Xᵏ, which is inf where it does not exist."""
        k = ranges.count(type(self).__name__, "k", k, 0, MAX_ORDER)
        return self.moments(k)[..., -1] if k else self._statistic("total")

    def moments(self, order: int) -> Array:
        """E X, ..., E X^order on a new last axis."""
        return self._statistic("moments", _order(self, order))

    def log_moments(self, order: int) -> Array:
        """The logarithms of `moments`, which stay right where those overflow."""
        return self._statistic("log_moments", _order(self, order))

    def cdf(self, t: Numeric) -> Array:
        """P(X <= t)."""
        return self._evaluate("cdf", t=t)

    def sf(self, t: Numeric) -> Array:
        """P(X > t)."""
        return self._evaluate("sf", t=t)

    def pdf(self, t: Numeric) -> Array:
        """The density of the continuous part."""
        return self._evaluate("pdf", t=t)

    def logpdf(self, t: Numeric) -> Array:
        """The logarithm of `pdf`, also where that underflows."""
        return self._evaluate("logpdf", t=t)

    def logcdf(self, t: Numeric) -> Array:
        """log P(X <= t), also where `cdf` underflows."""
        return self._evaluate("logcdf", t=t)

    def logsf(self, t: Numeric) -> Array:
        """log P(X > t), also where `sf` underflows."""
        return self._evaluate("logsf", t=t)

    def hazard(self, t: Numeric) -> Array:
        """pdf(t)/sf(t), also where both underflow. It is NaN past the end of the support."""
        return self._evaluate("hazard", t=t)

    def stop_loss(self, t: Numeric) -> Array:
        """E(X - t)⁺."""
        return self._evaluate("stop_loss", t=t)

    def quantile(self, p: Numeric) -> Array:
        """The least t with cdf(t) >= p."""
        p = ranges.checked(f"{type(self).__name__}.quantile", "p", p, ranges.PROBABILITY)
        return self._evaluate("quantile", p=p)

    def ppf(self, q: Numeric) -> Array:
        """SciPy's name for `quantile`."""
        return self.quantile(q)

    def isf(self, q: Numeric) -> Array:
        """The least t with sf(t) <= q, for a q however small."""
        q = ranges.checked(f"{type(self).__name__}.isf", "q", q, ranges.PROBABILITY)
        return self._evaluate("isf", q=q)

    def interval(self, confidence: Numeric) -> tuple[Array, Array]:
        """The times that hold this share of the distribution between them, with equal tails."""
        owner = f"{type(self).__name__}.interval"
        tail = (1 - ranges.argument(owner, "confidence", confidence, ranges.PROBABILITY)) / 2
        return self.quantile(tail), self.isf(tail)

    def lst(self, s: Numeric) -> Array:
        """E exp(-sX), real for real s.

        Left of the imaginary axis, a distribution with a closed form gives its analytic
        continuation (inf at a real s where the mean diverges), and any other distribution gives
        NaN.
        """
        return over_batch(_transform, self, wide=self._is_computed, fewest_points=1, s=s)

    def sample(self, key: Array, shape: int | tuple[int, ...] = ()) -> Array:
        """Draws of shape `shape + batch_shape`. Their derivatives hold the level cdf(X) fixed."""
        pairs = uniform_pairs(self, key, shape)
        return over_batch(at_random, self, wide=self._is_computed, **pairs)

    def _statistic(self, name: str, order: int | None = None) -> Array:
        """The property of that name, for the whole batch."""
        return over_batch(statistics.named, self, name, order)

    def _evaluate(self, name: str, **point: Numeric) -> Array:
        """The method of that name, for the whole batch."""
        return over_batch(pointwise, self, name, **point)

    # The fallbacks of the hooks.

    def _logpdf(self, t: Array) -> Array:
        return safe_log(-value_and_derivative(self._sf, t)[1])

    def _stop_loss(self, t: Array) -> Array:
        return integrals.stop_loss(self, t)

    def _tails(self, t: Array) -> Tails:
        sf = self._sf(t)
        return Tails(1 - sf, sf, self._stop_loss(t))

    def _log_relative_moments(self, order: int) -> Array:
        return integrals.log_relative_moments(self, order)

    def _central_moments(self, order: int) -> Array:
        from_raw = statistics.central_from_raw(self, order)
        return jnp.where(from_raw[0] < 0.1, integrals.central_moments(self, order), from_raw)

    def _lst(self, s: Array) -> Array:
        return integrals.transform(self, s)

    def _quantile(self, lower: Array, upper: Array) -> Array:
        return levels.search(self, lower, upper, self._mean())

    def _draw(self, key: Array, count: int) -> Array:
        upper = levels.open_uniform(key, count, working_dtype(self))
        return self._quantile(1 - upper, upper)

    def _landmarks(self) -> Array:
        return levels.landmarks(self)


class FromTails(Distribution):
    """A distribution that defines `_tails`, and takes its central moments from its raw ones."""

    def _sf(self, t: Array) -> Array:
        return self._tails(t).sf

    def _central_moments(self, order: int) -> Array:
        return statistics.central_from_raw(self, order)


def _order(dist: Distribution, order: int) -> int:
    return ranges.count(type(dist).__name__, "order", order, 1, MAX_ORDER)


def _support(dist: Distribution) -> tuple[Array, ...]:
    return tuple(jnp.asarray(x, working_dtype(dist)) for x in dist._support())


def pointwise(dist: Distribution, x: Array, name: str) -> Array:
    """The kernel of the method of that name, at times or at levels."""
    if name in Values._fields:
        return getattr(on_whole_line(dist, x), name)
    if name in logarithms.Logs._fields:
        return logarithms.anywhere(dist, x, name)
    lower, upper = (x, 1 - x) if name == "quantile" else (1 - x, x)
    inside = (lower > 0) & (upper > 0)
    low, high = dist._support()
    ends = jnp.where(lower == 0, low, jnp.where(upper == 0, high, jnp.nan))
    found = dist._quantile(jnp.where(inside, lower, 0.5), jnp.where(inside, upper, 0.5))
    return jnp.where(inside, found, ends).astype(lower.dtype)


def uniform_pairs(
    dist: Distribution, key: Array, shape: int | tuple[int, ...]
) -> dict[str, Numeric]:
    """The points of `at_random`, a pair for each draw."""
    full = (2, *np.atleast_1d(np.asarray(shape, int)).tolist(), *dist.batch_shape)
    return dict(zip(("high", "low"), jax.random.uniform(key, full, working_dtype(dist))))


def at_random(dist: Distribution, high: Array, low: Array) -> Array:
    draws = lax.stop_gradient(dist)._draw(levels.key_from(high, low), len(high)).astype(high.dtype)
    return levels.at_level(dist, jnp.zeros_like(draws), draws)


def _transform(dist: Distribution, s: Array) -> Array:
    endless = s.real == jnp.inf
    value = dist._lst(jnp.where(endless, 1, s).astype(jnp.result_type(s, 1j)))
    value = jnp.where(endless, mass_at_zero(dist), value)
    return value if jnp.iscomplexobj(s) else value.real
