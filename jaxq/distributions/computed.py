"""Laws that a queue makes from other laws, known through a transform."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxq import ranges
from jaxq.batching import MEDIUM, SERIAL, Grain, over_batch
from jaxq.compiling import compiled
from jaxq.distributions import levels
from jaxq.distributions.base import Distribution, Tails, call_hook, on_whole_line
from jaxq.distributions.families import ScaleFamily
from jaxq.distributions.tabulated import Tabulated
from jaxq.model import parameter
from jaxq.numerics.inversion import Method, Talbot, invert
from jaxq.numerics.platzman import Platzman
from jaxq.numerics.special import orders
from jaxq.ranges import Numeric

_NAMES = ("cdf", "sf", "pdf", "logpdf", "stop_loss", "error")
_REDRAWN_AT_ONCE = 1024
_ANY = ranges.Range("a number", lambda x: x == x)
_ORDERS = {"_mean": 1, "_total": 1, "_cv": 2, "_std": 2, "_variance": 2}


class Summary(Distribution):
    """The first moments of a law, from which its statistics follow at little cost."""

    log_mean: Numeric = parameter(_ANY)
    relative: Numeric = parameter(_ANY, ndim=1)

    def _mean(self) -> Array:
        return jnp.exp(self.log_mean)

    def _log_mean(self) -> Array:
        return self.log_mean

    def _log_relative_moments(self, order: int) -> Array:
        return self.relative[:order]


@compiled(static=2)
def _raw_moments(logs: bool, order: int, log_mean: Array, relative: Array) -> Array:
    """Plain JAX differentiates this far faster than a Jacobian for each element would."""
    total = relative[..., :order] + orders(order, relative) * log_mean[..., None]
    endless = total > math.log(jnp.finfo(total.dtype).max)
    return total if logs else jnp.where(endless, jnp.inf, jnp.exp(jnp.where(endless, 0, total)))


def summarise(law: Distribution, order: int) -> tuple[Array, Array]:
    return law._log_mean(), law._log_relative_moments(order)


def in_service_units(queue: Any) -> tuple[Any, Numeric]:
    """The queue with its mean service time as the unit, and the log of that unit.

    That leaves one parameter fewer to differentiate, and often one service law for a whole batch.
    """
    if not isinstance(queue.service, ScaleFamily):
        return queue, 0.0
    rate, log_unit = _load_and_log_unit(queue.arrival_rate, queue.service.mean)
    return queue._with(arrival_rate=rate, service=queue.service._with(mean=1.0)), log_unit


@jax.jit
def _load_and_log_unit(rate: Array, mean: Array) -> tuple[Array, Array]:
    return rate * mean * jnp.where(mean > 0, 1, jnp.nan), jnp.log(mean)


class Computed(Distribution):
    """A busy period, a busy cycle or a stay in a network.

    Subclasses define `_values`, which gives every function of time from one inversion.
    """

    _grain = SERIAL
    _needs_float64 = True

    def cdf(self, t: Numeric, *, method: Method | Platzman | None = None) -> Array:
        """P(X <= t). The default method is the most accurate; the others are for comparison."""
        return self._at("cdf", t) if method is None else 1 - self.sf(t, method=method)

    def sf(self, t: Numeric, *, method: Method | Platzman | None = None) -> Array:
        """P(X > t). The default method is the most accurate; the others are for comparison."""
        if method is None:
            return self._at("sf", t)
        if isinstance(method, Platzman):
            upper = lax.stop_gradient(_upper_limit(self.mean, self.std, method))
            lower = lax.stop_gradient(over_batch(call_hook, self, settings=("_start",)))
            if not ranges.is_traced(upper):
                method._allowed_terms(lower, upper)
            return over_batch(
                _platzman, self, settings=(method,), grain=Grain(1, 4096), wide=True, t=t
            )
        if isinstance(method, Talbot) or not isinstance(method, Method):
            raise ValueError(
                f"{type(self).__name__}: method must be Euler(), DeHoog() or Platzman(...), got "
                f"{method!r} (Talbot needs the transform left of the imaginary axis)"
            )
        return over_batch(_classical, self, settings=(method,), grain=Grain(1, 8), wide=True, t=t)

    def error_estimate(self, t: Numeric) -> Array:
        """The estimated absolute error of `cdf(t)` and `sf(t)` by the default method."""
        return self._at("error", t)

    def _statistic(self, hook: str, *settings: Any) -> Array:
        # The costly kernel is compiled for few orders, and serves every statistic.
        order = settings[0] if settings else _ORDERS.get(hook, 4)
        log_mean, relative = self._summary(4 if order == 3 else order)
        if settings:
            return _raw_moments(hook == "_log_moments", order, log_mean, relative)
        summary = Summary._unchecked(log_mean=log_mean, relative=relative)
        return over_batch(call_hook, summary, settings=(hook,))

    def _summary(self, order: int) -> tuple[Array, Array]:
        """`summarise` for the whole batch."""
        return over_batch(summarise, self, settings=(order,), grain=MEDIUM)

    def _at(self, name: str, t: Numeric) -> Array:
        return self._all_at(t)[name]

    def _all_at(self, t: Numeric) -> dict[str, Array]:
        return self._pointwise(on_whole_line, _NAMES, t=t)

    def _values(self, t: Array) -> dict[str, Array]:
        raise NotImplementedError

    def _on_any_shape(self, t: Array) -> dict[str, Array]:
        return {name: x.reshape(t.shape) for name, x in self._values(t.ravel()).items()}

    def _tails(self, t: Array) -> Tails:
        at = self._on_any_shape(t)
        return Tails(at["cdf"], at["sf"], at["stop_loss"])

    def _logpdf(self, t: Array) -> Array:
        return self._on_any_shape(t)["logpdf"]

    def _mean(self) -> Array:
        return jnp.exp(self._log_mean())

    def _start(self) -> Array:
        return jnp.asarray(self._support()[0], float)

    def _prepared(self) -> Distribution:
        return Tabulated.of(self)

    def _far_tails(self, t: Array) -> Tails:
        """The tails many millions of means out, where a table ends."""
        return Tails(jnp.ones_like(t), jnp.zeros_like(t), jnp.zeros_like(t))

    def _simulate(self, key: Array, count: int) -> tuple[Array, Array]:
        """Simulated lengths, and a horizon. A length above the horizon is unfinished."""
        raise NotImplementedError

    def _draw(self, key: Array, count: int) -> Array:
        # Whatever outlasts the horizon is drawn from the law beyond it, so the cost is bounded.
        run, redraw = jax.random.split(key)
        lengths, horizon = self._simulate(run, count)
        unfinished = lengths > horizon
        size = min(count, _REDRAWN_AT_ONCE)
        (places,) = jnp.nonzero(unfinished, size=count + size, fill_value=count)

        def finish(group: Array, lengths: Array) -> Array:
            uniform = levels.open_uniform(jax.random.fold_in(redraw, group), size, lengths.dtype)
            at = lax.dynamic_slice(places, (group * size,), (size,))
            upper = jnp.where(at < count, uniform, uniform[0]) * self._sf(horizon[None])
            drawn = jnp.maximum(self._quantile(1 - upper, upper), horizon)
            return lengths.at[at].set(drawn, mode="drop")

        return lax.fori_loop(0, -(-unfinished.sum() // size), finish, lengths)


def _one_at_a_time(law: Distribution, s: Array) -> Array:
    return law._lst(s.ravel()).reshape(s.shape)


def _upper_limit(mean: Array, std: Array, method: Platzman) -> Array:
    """Chebyshev's inequality leaves a thousandth of the precision above this."""
    return mean + std * (1e3 / method.precision) ** 0.5


def _platzman(law: Computed, t: Array, method: Platzman) -> Array:
    upper = _upper_limit(law._mean(), law._std(), method)
    limits: Any = lax.stop_gradient((law._start(), upper))
    return method._sum(functools.partial(_one_at_a_time, law), t, *limits)


def _classical(law: Computed, t: Array, method: Method) -> Array:
    inside = jnp.where((t > 0) & (t < jnp.inf), t, 1)
    tail = jnp.clip(invert(lambda s: (1 - law._lst(s)) / s, inside, method), 0, 1)
    ends = jnp.where(t < 0, 1, jnp.where(t == 0, 1 - law._mass_at_zero(), law._mass_at_infinity()))
    return jnp.where(inside == t, tail, jnp.where(jnp.isnan(t), jnp.nan, ends))
