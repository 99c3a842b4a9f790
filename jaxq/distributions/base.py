"""The interface of every law of a non-negative time, and the fallbacks behind it."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.core import Numeric, ranges
from jaxq.distributions import integrals, levels, logarithms, statistics
from jaxq.distributions.law import Law, Tails
from jaxq.distributions.line import on_whole_line
from jaxq.engine import over_batch, working_dtype
from jaxq.numerics import series

MAX_ORDER = 32


class Derived:
    """A property that gives way to a parameter of the same name."""

    def __init__(self, getter: Callable[[Any], Any]) -> None:
        self._getter, self.__doc__ = getter, getter.__doc__

    def __get__(self, law: Any, owner: type) -> Any:
        if law is None:
            raise AttributeError(self._getter.__name__)  # or a dataclass would see a default
        return self._getter(law)


class Distribution(Law):
    """A batch of laws of a non-negative time.

    Times, levels and transform arguments broadcast against the parameters. A traced parameter that
    is out of range gives NaN in its own element.

    A new law declares its parameters and defines `_sf`, with a `mean` parameter or `_mean`; every
    other hook has a fallback. A hook sees one law, with no batch axes, and an array of times.
    """

    _needs_float64: ClassVar[bool] = False

    @Derived
    def mean(self) -> Array:
        return self._statistic("mean")

    @Derived
    def median(self) -> Array:
        return self.quantile(0.5)

    @Derived
    def support(self) -> tuple[Array, Array]:
        """The least and the greatest time that the law can take."""
        return over_batch(_support, self)

    @property
    def variance(self) -> Array:
        return self._statistic("variance")

    @property
    def std(self) -> Array:
        return self._statistic("std")

    @property
    def cv(self) -> Array:
        """The standard deviation over the mean."""
        return self._statistic("cv")

    @property
    def skewness(self) -> Array:
        return self._statistic("skewness")

    @property
    def kurtosis(self) -> Array:
        """The fourth standardised moment, which is 3 for a normal law."""
        return self._statistic("kurtosis")

    def moment(self, k: int) -> Array:
        """E Xᵏ, which is inf where it does not exist."""
        k = ranges.count(type(self).__name__, "k", k, 0, MAX_ORDER)
        return self.moments(k)[..., -1] if k else self._statistic("total")

    def moments(self, order: int) -> Array:
        """E X, ..., E X^order on a new last axis."""
        return self._statistic("moments", self._order(order))

    def log_moments(self, order: int) -> Array:
        """The logarithms of `moments`, which stay right where those overflow."""
        return self._statistic("log_moments", self._order(order))

    def cdf(self, t: Numeric) -> Array:
        """P(X <= t)."""
        return self._at("cdf", t)

    def sf(self, t: Numeric) -> Array:
        """P(X > t)."""
        return self._at("sf", t)

    def pdf(self, t: Numeric) -> Array:
        """The density of the continuous part."""
        return self._at("pdf", t)

    def logpdf(self, t: Numeric) -> Array:
        return self._at("logpdf", t)

    def logcdf(self, t: Numeric) -> Array:
        """log P(X <= t), also where `cdf` underflows."""
        return self._log_at("logcdf", t)

    def logsf(self, t: Numeric) -> Array:
        """log P(X > t), also where `sf` underflows."""
        return self._log_at("logsf", t)

    def hazard(self, t: Numeric) -> Array:
        """pdf(t)/sf(t), also where both underflow. It is NaN past the end of the support."""
        return self._log_at("hazard", t)

    def stop_loss(self, t: Numeric) -> Array:
        """E(X - t)⁺."""
        return self._at("stop_loss", t)

    def quantile(self, p: Numeric) -> Array:
        """The least t with cdf(t) >= p."""
        p = ranges.checked(f"{type(self).__name__}.quantile", "p", p, ranges.PROBABILITY)
        return self._at_level(p)

    def ppf(self, q: Numeric) -> Array:
        """SciPy's name for `quantile`."""
        return self.quantile(q)

    def isf(self, q: Numeric) -> Array:
        """The least t with sf(t) <= q, for a q however small."""
        q = ranges.checked(f"{type(self).__name__}.isf", "q", q, ranges.PROBABILITY)
        return self._from_above(q)

    def interval(self, confidence: Numeric) -> tuple[Array, Array]:
        """The times that hold this share of the law between them, with equal tails."""
        owner = f"{type(self).__name__}.interval"
        tail = (1 - ranges.argument(owner, "confidence", confidence, ranges.PROBABILITY)) / 2
        return self.quantile(tail), self.isf(tail)

    def lst(self, s: Numeric) -> Array:
        """E exp(-sX), real for real s.

        Left of the imaginary axis, a law with a closed form gives its analytic continuation (inf
        at a real s where the mean diverges), and any other law gives NaN.
        """
        return self._pointwise(_transform, s=s, fewest_points=1)

    def sample(self, key: Array, shape: int | tuple[int, ...] = ()) -> Array:
        """Draws of shape `shape + batch_shape`. Their derivatives hold the level cdf(X) fixed."""
        full = (2, *np.atleast_1d(np.asarray(shape, int)).tolist(), *self.batch_shape)
        high, low = jax.random.uniform(key, full, working_dtype(self))
        return self._pointwise(self._samplers(), high=high, low=low)

    # The way from the public methods to the hooks.

    def _order(self, order: int) -> int:
        return ranges.count(type(self).__name__, "order", order, 1, MAX_ORDER)

    def _statistic(self, name: str, order: int | None = None) -> Array:
        return over_batch(statistics.named, self, name, order)

    def _pointwise(self, kernel: Any, *settings: Any, **points: Numeric) -> Any:
        return over_batch(kernel, self, *settings, wide=self._needs_float64, **points)

    def _samplers(self) -> Any:
        return at_random

    def _at_level(self, p: Array) -> Array:
        return self._pointwise(at_any_level, p=p)

    def _from_above(self, q: Array) -> Array:
        return self._pointwise(from_above, q=q)

    def _log_at(self, name: str, t: Numeric) -> Array:
        return self._pointwise(logarithms.anywhere, name, t=t)

    def _at(self, name: str, t: Numeric) -> Array:
        return self._pointwise(on_whole_line, (name,), t=t)[name]

    # The hooks that follow from those of `Law`.

    def _values(self, t: Array) -> dict[str, Array]:
        logpdf = self._logpdf(t)
        return self._tails(t)._asdict() | {"logpdf": logpdf, "pdf": jnp.exp(logpdf)}

    def _logs(self, t: Array) -> logarithms.Logs:
        return logarithms.far_out(self, t)

    def _mass_at_infinity(self) -> Numeric:
        return 0.0

    def _log_relative_moments(self, order: int) -> Array:
        """log E(X/mean)ᵏ for k = 1..order."""
        return integrals.log_relative_moments(self, order)

    def _central_moments(self, order: int) -> Array:
        """E(X/mean - 1)ᵏ for k = 2..order, and order <= 4."""
        from_raw = series.central(jnp.expm1(self._log_relative_moments(order)))
        if type(self)._log_relative_moments is not Distribution._log_relative_moments:
            return from_raw
        return jnp.where(from_raw[0] < 0.1, integrals.central_moments(self, order), from_raw)

    def _sf(self, t: Array) -> Array:
        if type(self)._tails is Distribution._tails:
            raise NotImplementedError(f"{type(self).__name__} needs `_sf` or `_tails`")
        return self._tails(t).sf

    def _stop_loss(self, t: Array) -> Array:
        return integrals.stop_loss(self, t)

    def _tails(self, t: Array) -> Tails:
        sf = self._sf(t)
        return Tails(1 - sf, sf, self._stop_loss(t))

    def _lst(self, s: Array) -> Array:
        return integrals.transform(self, s)

    def _quantile(self, lower: Array, upper: Array) -> Array:
        """The time with `lower` of the mass at or below it, and `upper` = 1 - lower above."""
        return levels.search(self, lower, upper, self._mean())

    def _draw(self, key: Array, count: int) -> Array:
        upper = levels.open_uniform(key, count, working_dtype(self))
        return self._quantile(1 - upper, upper)


def _support(law: Distribution) -> tuple[Array, ...]:
    return tuple(jnp.asarray(x, working_dtype(law)) for x in law._support())


def _between(law: Distribution, lower: Array, upper: Array) -> Array:
    inside = (lower > 0) & (upper > 0)
    low, high = law._support()
    ends = jnp.where(lower == 0, low, jnp.where(upper == 0, high, jnp.nan))
    found = law._quantile(jnp.where(inside, lower, 0.5), jnp.where(inside, upper, 0.5))
    return jnp.where(inside, found, ends).astype(lower.dtype)


def at_any_level(law: Distribution, p: Array) -> Array:
    return _between(law, p, 1 - p)


def from_above(law: Distribution, q: Array) -> Array:
    return _between(law, 1 - q, q)


def at_random(law: Distribution, high: Array, low: Array) -> Array:
    draws = lax.stop_gradient(law)._draw(levels.key_from(high, low), len(high)).astype(high.dtype)
    return levels.at_level(law, jnp.zeros_like(draws), draws)


def _transform(law: Distribution, s: Array) -> Array:
    endless = s.real == jnp.inf
    value = law._lst(jnp.where(endless, 1, s).astype(jnp.result_type(s, 1j)))
    value = jnp.where(endless, law._mass_at_zero(), value)
    return value if jnp.iscomplexobj(s) else value.real
