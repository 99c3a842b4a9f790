"""The interface of every law of a non-negative time, and the fallbacks behind it."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq import ranges
from jaxq.batching import LIGHT, MEDIUM, Grain, over_batch, working_dtype
from jaxq.distributions import integrals, levels
from jaxq.distributions.integrals import Counts
from jaxq.model import Model
from jaxq.numerics import quadrature
from jaxq.numerics.quadrature import Rule
from jaxq.numerics.special import orders, safe_log
from jaxq.ranges import Numeric

MAX_ORDER = 32


class Tails(NamedTuple):
    """What a law gives at the same times for little more than the price of one."""

    cdf: Array
    sf: Array
    stop_loss: Array


class Mean:
    """A property that gives way to a parameter of the same name."""

    def __get__(self, law: Any, owner: type) -> Array:
        if law is None:
            raise AttributeError("mean")  # or a dataclass would take this for a default
        return law._statistic("_mean")


class Distribution(Model):
    """A batch of laws of a non-negative time.

    Times, levels and transform arguments broadcast against the parameters. A traced parameter that
    is out of range gives NaN in its own element.

    A new law declares its parameters and defines `_sf`, with a `mean` parameter or `_mean`; every
    other hook has a fallback. A hook sees one law, with no batch axes, and an array of times.
    """

    _grain: ClassVar[Grain] = LIGHT
    _needs_float64: ClassVar[bool] = False

    mean = Mean()

    @property
    def variance(self) -> Array:
        return self._statistic("_variance")

    @property
    def std(self) -> Array:
        return self._statistic("_std")

    @property
    def cv(self) -> Array:
        """The standard deviation over the mean."""
        return self._statistic("_cv")

    @property
    def skewness(self) -> Array:
        return self._statistic("_skewness")

    @property
    def kurtosis(self) -> Array:
        """The fourth standardised moment, which is 3 for a normal law."""
        return self._statistic("_kurtosis")

    def moment(self, k: int) -> Array:
        """E Xᵏ, which is inf where it does not exist."""
        k = ranges.count(type(self).__name__, "k", k, 0, MAX_ORDER)
        return self.moments(k)[..., -1] if k else self._statistic("_total")

    def moments(self, order: int) -> Array:
        """E X, ..., E X^order on a new last axis."""
        return self._statistic("_moments", self._order(order))

    def log_moments(self, order: int) -> Array:
        """The logarithms of `moments`, which stay right where those overflow."""
        return self._statistic("_log_moments", self._order(order))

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
        return self._pointwise(levels.quantile, p=p)

    def lst(self, s: Numeric) -> Array:
        """E exp(-sX), real for real s.

        Left of the imaginary axis, a law with a closed form gives its analytic continuation (inf
        at a real s where the mean diverges), and any other law gives NaN.
        """
        return over_batch(_transform, self, grain=Grain(16, 128), wide=self._needs_float64, s=s)

    def sample(self, key: Array, shape: int | tuple[int, ...] = ()) -> Array:
        """Draws of shape `shape + batch_shape`. Their derivatives hold the level cdf(X) fixed."""
        full = (2, *np.atleast_1d(np.asarray(shape, int)).tolist(), *self.batch_shape)
        high, low = jax.random.uniform(key, full, working_dtype(self))
        return self._pointwise(levels.sample, high=high, low=low)

    # The way from the public methods to the hooks.

    def _order(self, order: int) -> int:
        return ranges.count(type(self).__name__, "order", order, 1, MAX_ORDER)

    def _statistic(self, hook: str, *settings: Any) -> Array:
        return over_batch(call_hook, self, settings=(hook, *settings), grain=MEDIUM)

    def _pointwise(self, kernel: Callable, *settings: Any, **points: Numeric) -> Any:
        wide = self._needs_float64
        return over_batch(kernel, self, settings=settings, grain=self._grain, wide=wide, **points)

    def _at(self, name: str, t: Numeric) -> Array:
        return self._pointwise(on_whole_line, (name,), t=t)[name]

    def _values(self, t: Array) -> dict[str, Array]:
        logpdf = self._logpdf(t)
        return self._tails(t)._asdict() | {"logpdf": logpdf, "pdf": jnp.exp(logpdf)}

    # Moments.

    def _mean(self) -> Array:
        if "mean" not in vars(self):
            raise NotImplementedError(f"{type(self).__name__} needs a `mean` parameter or `_mean`")
        return vars(self)["mean"]

    def _log_mean(self) -> Array:
        return jnp.log(self._mean())

    def _log_relative_moments(self, order: int) -> Array:
        """log E(X/mean)ᵏ for k = 1..order."""
        return integrals.log_relative_moments(self, order)

    def _log_moments(self, order: int) -> Array:
        relative = self._log_relative_moments(order)
        return relative + orders(order, relative) * self._log_mean()[..., None]

    def _moments(self, order: int) -> Array:
        return jnp.exp(self._log_moments(order))

    def _total(self) -> Array:
        return jnp.ones_like(self._log_mean())

    def _cv(self) -> Array:
        square = jnp.expm1(self._log_relative_moments(2)[..., 1])
        return jnp.where(square <= 0, 0, jnp.sqrt(square))

    def _std(self) -> Array:
        return self._cv() * self._mean()

    def _variance(self) -> Array:
        return self._std() ** 2

    def _skewness(self) -> Array:
        _, second, third = jnp.moveaxis(jnp.expm1(self._log_relative_moments(3)), -1, 0)
        return jnp.where(third == jnp.inf, jnp.inf, (third - 3 * second) / second**1.5)

    def _kurtosis(self) -> Array:
        _, second, third, fourth = jnp.moveaxis(jnp.expm1(self._log_relative_moments(4)), -1, 0)
        return jnp.where(fourth == jnp.inf, jnp.inf, (fourth - 4 * third + 6 * second) / second**2)

    # The law at finite times t >= 0.

    def _sf(self, t: Array) -> Array:
        if type(self)._tails is Distribution._tails:
            raise NotImplementedError(f"{type(self).__name__} needs `_sf` or `_tails`")
        return self._tails(t).sf

    def _stop_loss(self, t: Array) -> Array:
        return integrals.stop_loss(self, t)

    def _tails(self, t: Array) -> Tails:
        sf = self._sf(t)
        return Tails(1 - sf, sf, self._stop_loss(t))

    def _logpdf(self, t: Array) -> Array:
        return safe_log(-jax.jvp(self._sf, (t,), (jnp.ones_like(t),))[1])

    def _lst(self, s: Array) -> Array:
        return integrals.transform(self, s)

    def _quantile(self, lower: Array, upper: Array) -> Array:
        """The time with `lower` of the mass at or below it, and `upper` = 1 - lower above."""
        return levels.search(self, lower, upper)

    def _typical_time(self) -> Array:
        """Where a search starts."""
        return self._mean()

    def _draw(self, key: Array, count: int) -> Array:
        upper = levels.open_uniform(key, count, working_dtype(self))
        return self._quantile(1 - upper, upper)

    # Where the law is not smooth, and where it changes fast.

    def _support(self) -> tuple[Numeric, Numeric]:
        return 0.0, jnp.inf

    def _atoms(self) -> tuple[Array, Array]:
        """The places and masses of the atoms."""
        none = jnp.zeros(0, working_dtype(self))
        return none, none

    def _nearest_atom(self, t: Array) -> tuple[Array, Array]:
        return levels.nearest(self._atoms()[0], t)

    def _mass_at_zero(self) -> Array:
        places, masses = self._atoms()
        return jnp.where(places == 0, masses, 0).sum()

    def _mass_at_infinity(self) -> Numeric:
        return 0.0

    def _breakpoints(self) -> Array:
        """The times above 0 at which the tail or one of its derivatives jumps."""
        return self._atoms()[0]

    def _landmarks(self) -> Array:
        """Times that cut the law's bulk and tails into pieces smooth enough for one panel each."""
        return integrals.quantile_landmarks(self)

    def _edges(self, low: Numeric, high: Numeric, *more: Array) -> Array:
        """Sorted edges of panels on [low, high]. Only those at breakpoints move with the law."""
        fixed = lax.stop_gradient(jnp.concatenate([self._landmarks(), *more]))
        ends = jnp.asarray([low, high], fixed.dtype)
        if self._points() < quadrature.POINTS:
            # Panels that hold no breakpoint must be narrow too.
            fixed = jnp.sort(jnp.append(fixed, lax.stop_gradient(ends))).clip(0)
            for _ in range(2 if self._points() == 8 else 4):
                fixed = quadrature.halved(fixed)
        inner = jnp.clip(jnp.concatenate([fixed, self._breakpoints()]), low, high)
        return jnp.concatenate([ends[:1], jnp.sort(inner), ends[1:]])

    def _points(self) -> int:
        """The nodes in each panel of `_edges`: fewer when breakpoints make the panels narrow."""
        count = self._breakpoints().size
        return quadrature.POINTS if count < 256 else 8 if count < 2048 else 4

    # What queues ask of a service law.

    def _prepared(self) -> "Distribution":
        """The same law, in the form that is cheapest to evaluate many times."""
        return self

    def _tail_error(self, t: Array) -> tuple[Numeric, Numeric]:
        """The estimated error of the tail at t, and its integral over the whole line."""
        return 0.0, 0.0

    def _measure(self, edges: Array, ladder: Array, filon: bool = False) -> list[Rule]:
        """Nodes and masses for the law on (edges[0], edges[-1]], with 0 if that is an edge."""
        return integrals.measure(self, edges, ladder, filon)

    def _complement(self, reach: Array) -> Callable[[Array], tuple[Array, Array]]:
        """s -> 1 - E exp(-sY) and its slope, for some Y that equals X below `reach`."""
        return integrals.complement(self, reach)

    def _poisson_counts(self, rate: Array, size: int, order: int) -> Counts:
        return integrals.poisson_counts(self, rate, size, order)


def call_hook(model: Model, hook: str, *settings: Any) -> Any:
    return getattr(model, hook)(*settings)


def on_whole_line(law: Distribution, t: Array, names: tuple[str, ...]) -> dict[str, Array]:
    """The named values, with their limits at t < 0 and t = inf."""
    inside = (t >= 0) & (t < jnp.inf)
    values = law._values(jnp.where(inside, t, 0))
    endless = law._mass_at_infinity()
    limits = {"cdf": (0, 1 - endless), "sf": (1, endless), "logpdf": (-np.inf, -np.inf)}

    def extended(name: str) -> Array:
        below, beyond = limits.get(name, (0, 0))
        value = values[name]
        if name in ("cdf", "sf"):
            value = value - lax.stop_gradient(value - jnp.clip(value, 0, 1))
        outside = jnp.where(t < 0, value - t if name == "stop_loss" else below, beyond)
        return jnp.where(inside, value, jnp.where(jnp.isnan(t), jnp.nan, outside))

    return {name: extended(name) for name in names}


def _transform(law: Distribution, s: Array) -> Array:
    endless = s.real == jnp.inf
    value = law._lst(jnp.where(endless, 1, s).astype(jnp.result_type(s, 1j)))
    value = jnp.where(endless, law._mass_at_zero(), value)
    return value if jnp.iscomplexobj(s) else value.real
