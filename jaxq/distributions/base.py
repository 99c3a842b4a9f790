"""The interface of every law of a non-negative time, and the fallbacks behind it."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.core import Numeric, ranges
from jaxq.distributions import integrals, levels, statistics
from jaxq.distributions.law import Law, Tails
from jaxq.distributions.line import on_whole_line
from jaxq.engine import over_batch, working_dtype
from jaxq.numerics import series

MAX_ORDER = 32


class Mean:
    """A property that gives way to a parameter of the same name."""

    def __get__(self, law: Any, owner: type) -> Array:
        if law is None:
            raise AttributeError("mean")  # or a dataclass would take this for a default
        return law._statistic("mean")


class Distribution(Law):
    """A batch of laws of a non-negative time.

    Times, levels and transform arguments broadcast against the parameters. A traced parameter that
    is out of range gives NaN in its own element.

    A new law declares its parameters and defines `_sf`, with a `mean` parameter or `_mean`; every
    other hook has a fallback. A hook sees one law, with no batch axes, and an array of times.
    """

    _needs_float64: ClassVar[bool] = False

    mean = Mean()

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

    def stop_loss(self, t: Numeric) -> Array:
        """E(X - t)⁺."""
        return self._at("stop_loss", t)

    def quantile(self, p: Numeric) -> Array:
        """The least t with cdf(t) >= p."""
        p = ranges.checked(f"{type(self).__name__}.quantile", "p", p, ranges.PROBABILITY)
        return self._at_level(p)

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

    def _at(self, name: str, t: Numeric) -> Array:
        return self._pointwise(on_whole_line, (name,), t=t)[name]

    # The hooks that follow from those of `Law`.

    def _values(self, t: Array) -> dict[str, Array]:
        logpdf = self._logpdf(t)
        return self._tails(t)._asdict() | {"logpdf": logpdf, "pdf": jnp.exp(logpdf)}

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


def at_any_level(law: Distribution, p: Array) -> Array:
    inside = (p > 0) & (p < 1)
    lower = jnp.where(inside, p, 0.5)
    low, high = law._support()
    ends = jnp.where(p == 0, low, jnp.where(p == 1, high, jnp.nan))
    return jnp.where(inside, law._quantile(lower, 1 - lower), ends).astype(p.dtype)


def at_random(law: Distribution, high: Array, low: Array) -> Array:
    draws = lax.stop_gradient(law)._draw(levels.key_from(high, low), len(high)).astype(high.dtype)
    return levels.at_level(law, jnp.zeros_like(draws), draws)


def _transform(law: Distribution, s: Array) -> Array:
    endless = s.real == jnp.inf
    value = law._lst(jnp.where(endless, 1, s).astype(jnp.result_type(s, 1j)))
    value = jnp.where(endless, law._mass_at_zero(), value)
    return value if jnp.iscomplexobj(s) else value.real
