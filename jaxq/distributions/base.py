"""`Distribution`: the public methods of a non-negative time, and the fallbacks of its hooks.

A public method hands a kernel to `over_batch`. A kernel is a function of one distribution, with no
batch axes, and a vector of points; `over_batch` runs it for every element of the batch.
"""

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
"""The highest moment that may be asked for. The limit bounds the size of the compiled programs."""

_NARROW_SQUARE_CV = 0.1
"""Below this cv², central moments come from quadrature, as differences of raw moments cancel."""


class Derived:
    """A read-only property that a subclass may replace with a parameter of the same name.

    For example, `mean` is computed for a `Mixture`, but is a parameter of an `Exponential`.
    """

    def __init__(self, getter: Callable[[Any], Any]) -> None:
        self._getter = getter
        self.__doc__ = getter.__doc__

    def __get__(self, dist: Any, owner: type) -> Any:
        if dist is None:
            # Hide it on the class, or a dataclass would take it for the parameter's default value.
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
        return self._statistic("moments", _checked_order(self, order))

    def log_moments(self, order: int) -> Array:
        """The logarithms of `moments`, which stay right where those overflow."""
        return self._statistic("log_moments", _checked_order(self, order))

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
        """The least t with sf(t) <= q. It stays accurate however small q is."""
        q = ranges.checked(f"{type(self).__name__}.isf", "q", q, ranges.PROBABILITY)
        return self._evaluate("isf", q=q)

    def interval(self, confidence: Numeric) -> tuple[Array, Array]:
        """The two times between which X lies with probability `confidence`, with equal tails."""
        owner = f"{type(self).__name__}.interval"
        tail = (1 - ranges.argument(owner, "confidence", confidence, ranges.PROBABILITY)) / 2
        return self.quantile(tail), self.isf(tail)

    def lst(self, s: Numeric) -> Array:
        """The Laplace-Stieltjes transform E exp(-sX), which is real for a real s.

        For Re s < 0, a distribution whose transform has a closed form gives its analytic
        continuation, or inf at a real s where the expectation diverges. Any other distribution
        gives NaN there.
        """
        return over_batch(_transform, self, wide=self._is_computed, fewest_points=1, s=s)

    def sample(self, key: Array, shape: int | tuple[int, ...] = ()) -> Array:
        """Random draws, of shape `shape + batch_shape`.

        A draw X is differentiated in the parameters as a quantile is, with cdf(X) held fixed.
        """
        pairs = uniform_pairs(self, key, shape)
        return over_batch(at_random, self, wide=self._is_computed, **pairs)

    def _statistic(self, name: str, order: int | None = None) -> Array:
        """The statistic called `name` in `statistics.named`, for the whole batch."""
        return over_batch(statistics.named, self, name, order)

    def _evaluate(self, name: str, **point: Numeric) -> Array:
        """The function called `name` in `pointwise`, at the given points, for the whole batch."""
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
        is_narrow = from_raw[0] < _NARROW_SQUARE_CV
        return jnp.where(is_narrow, integrals.central_moments(self, order), from_raw)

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


def _checked_order(dist: Distribution, order: int) -> int:
    """`order`, after checking that it is a whole number from 1 to MAX_ORDER."""
    return ranges.count(type(dist).__name__, "order", order, 1, MAX_ORDER)


def _support(dist: Distribution) -> tuple[Array, ...]:
    return tuple(jnp.asarray(x, working_dtype(dist)) for x in dist._support())


def pointwise(dist: Distribution, x: Array, name: str) -> Array:
    """The kernel of the public method called `name`.

    x holds probabilities for "quantile" and "isf", and times for every other method.
    """
    if name in Values._fields:
        return getattr(on_whole_line(dist, x), name)
    if name in logarithms.Logs._fields:
        return logarithms.anywhere(dist, x, name)
    asked = levels.Asked.of(name, x)
    return asked.with_ends(dist, dist._quantile(*asked.for_search()))


def uniform_pairs(
    dist: Distribution, key: Array, shape: int | tuple[int, ...]
) -> dict[str, Numeric]:
    """Two uniform numbers for each draw, as the arguments `high` and `low` of `at_random`.

    A kernel takes arrays of points and no random key, so the randomness reaches it in this form.
    """
    full = (2, *np.atleast_1d(np.asarray(shape, int)).tolist(), *dist.batch_shape)
    return dict(zip(("high", "low"), jax.random.uniform(key, full, working_dtype(dist))))


def at_random(dist: Distribution, high: Array, low: Array) -> Array:
    """The kernel of `sample`: one draw for each pair of `uniform_pairs`, with its derivative."""
    draws = lax.stop_gradient(dist)._draw(levels.key_from(high, low), len(high)).astype(high.dtype)
    return levels.at_level(dist, jnp.zeros_like(draws), draws)


def _transform(dist: Distribution, s: Array) -> Array:
    """The kernel of `lst`. At Re s = inf, the transform is P(X = 0)."""
    endless = s.real == jnp.inf
    value = dist._lst(jnp.where(endless, 1, s).astype(jnp.result_type(s, 1j)))
    value = jnp.where(endless, mass_at_zero(dist), value)
    return value if jnp.iscomplexobj(s) else value.real
