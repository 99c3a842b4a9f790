"""Laws that a queue makes from other laws, known through a transform."""

import functools
import math
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.core import Numeric, own_rules, parameter, ranges
from jaxq.derived import dense
from jaxq.derived.tabulated import Tabulated
from jaxq.distributions import Distribution, ScaleFamily, Tails, levels, logarithms, statistics
from jaxq.distributions.base import at_any_level, at_random, from_above
from jaxq.distributions.empirical import Simulated
from jaxq.distributions.line import on_whole_line, with_slopes_at_zero
from jaxq.engine import Checked, Smooth, Stages, call_hook, compiled, over_batch, working_dtype
from jaxq.engine.placement import runs_now
from jaxq.numerics import series
from jaxq.numerics.inversion import Method, Platzman, Talbot, invert
from jaxq.numerics.special import orders

SIMULATED_EVENTS = 256
"""About how many events a draw simulates before it turns to the quantile function."""
_NAMES = ("cdf", "sf", "pdf", "logpdf", "stop_loss", "error")
_LARGE = 1 << 15
"""From this size on, plain arithmetic on a batch is worth compiling for its own shape."""
_LEAN_FROM = 256
_FEW_LEVELS = 128
"""More quantiles of one law are found sooner by the method that shares work among times."""
MOMENTS = Smooth(3e-10, logarithms=True)
SPREAD = Smooth(3e-10)
_REDRAWN_AT_ONCE = 1024
_ANY = ranges.Range("a number", lambda x: x == x)
_ORDERS = {"mean": 1, "total": 1, "cv": 2, "std": 2, "variance": 2, "skewness": 4, "kurtosis": 4}


class Summary(Distribution):
    """The first moments of a law, from which its statistics follow at little cost."""

    log_mean: Numeric = parameter(_ANY)
    terms: Numeric = parameter(_ANY, ndim=1)
    """The log relative moments, or else the central ones."""
    unit: Numeric = parameter(default=1.0)
    """Of time, for `log_mean`."""

    @classmethod
    def of(cls, moments: tuple[Array, Array], unit: Numeric = 1.0) -> "Summary":
        return cls._unchecked(log_mean=moments[0], terms=moments[1], unit=unit)

    def _mean(self) -> Array:
        return jnp.exp(self._log_mean())

    def _log_mean(self) -> Array:
        return self.log_mean + jnp.log(self.unit)

    def _log_relative_moments(self, order: int) -> Array:
        return self.terms[:order]

    def _central_moments(self, order: int) -> Array:
        return self.terms[: order - 1]


@compiled(static=2, quick=False)
@own_rules()
def _raw_moments(logs: bool, order: int, summary: Summary) -> Array:
    """Plain JAX differentiates this far faster than a Jacobian for each element would."""
    relative = summary.terms[..., :order]
    total = relative + orders(order, relative) * summary._log_mean()[..., None]
    endless = total > math.log(jnp.finfo(total.dtype).max)
    return total if logs else jnp.where(endless, jnp.inf, jnp.exp(jnp.where(endless, 0, total)))


def every_value(cdf: Array, sf: Array, logpdf: Array, stop_loss: Array, error: Array) -> dict:
    """What `_values` gives."""
    values = cdf, sf, jnp.exp(logpdf), logpdf, stop_loss, lax.stop_gradient(error)
    return dict(zip(_NAMES, values))


def summarise(law: Distribution, order: int) -> tuple[Array, Array]:
    return law._log_mean(), law._log_relative_moments(order)


def _rough_spread(law: Distribution, order: int) -> Checked:
    """Central moments from the raw ones, which cancel in a narrow law."""
    central = series.central(jnp.expm1(law._log_relative_moments(order)))
    return Checked((law._log_mean(), central), is_wide(central))


def _spread(law: Distribution, order: int) -> tuple[Array, Array]:
    dtype = working_dtype(law)
    law = jax.tree.map(lambda x: x.astype(float), law)
    return law._log_mean().astype(dtype), law._central_moments(order).astype(dtype)


def is_wide(central: Array) -> Array:
    return ~(central[..., 0] < max(1e-2, 1e6 * float(jnp.finfo(central.dtype).eps)))


def _every_statistic(law: Distribution, order: int, central: bool) -> dict[str, Array]:
    """One call answers a question about one law."""
    summary = Summary.of((_spread if central else summarise)(law, order))
    names = [] if central else ["moments", "log_moments"]
    if central or order == 1:
        names += [name for name in _ORDERS if _ORDERS[name] == order]
    return {name: statistics.named(summary, name, order) for name in names}


@jax.jit
def _load(rate: Array, mean: Array) -> Array:
    return rate * jnp.where(mean > 0, mean, jnp.nan)


@own_rules()
def in_service_units(queue: Any) -> tuple[Any, Numeric]:
    """The queue with its mean service time as the unit, and that unit.

    That leaves one parameter fewer to differentiate, and often one service law for a whole batch.
    """
    if not isinstance(queue.service, ScaleFamily):
        return queue, 1.0
    rate, mean = queue.arrival_rate, queue.service.mean
    if ranges.is_traced((rate, mean)) or np.size(rate) + np.size(mean) >= _LARGE:
        load = _load(rate, mean)
    else:
        load = np.multiply(np.asarray(rate), np.asarray(mean), dtype=working_dtype(queue))
    return queue._with(arrival_rate=load, service=queue.service._with(mean=1.0)), mean


class Computed(Distribution):
    """A busy period, a busy cycle or a stay in a network.

    Subclasses define `_values`, which gives every function of time from one inversion.
    """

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
            lower = lax.stop_gradient(over_batch(call_hook, self, "_start"))
            if not ranges.is_traced(upper):
                method._allowed_terms(lower, upper)
            return over_batch(_platzman, self, method, wide=True, t=t)
        if isinstance(method, Talbot) or not isinstance(method, Method):
            raise ValueError(
                f"{type(self).__name__}: method must be Euler(), DeHoog() or Platzman(...), got "
                f"{method!r} (Talbot needs the transform left of the imaginary axis)"
            )
        return over_batch(_classical, self, method, wide=True, fewest_points=1, t=t)

    def error_estimate(self, t: Numeric) -> Array:
        """The estimated absolute error of `cdf(t)` and `sf(t)` by the default method."""
        return self._at("error", t)

    def simulated(self, key: Array, draws: int) -> Simulated:
        """The `Empirical` law of so many exact draws for each element, with its standard errors."""
        draws = ranges.count(f"{type(self).__name__}.simulated", "draws", draws, 2)
        return Simulated(values=jnp.moveaxis(self.sample(key, draws), 0, -1))

    def _statistic(self, name: str, order: int | None = None) -> Array:
        # The costly kernel is compiled for few orders, and serves several statistics.
        needed = order or _ORDERS[name]
        needed += needed == 3
        central = not order and needed > 1
        leaves = jax.tree.leaves(self)
        lone = not any(getattr(x, "ndim", 0) or isinstance(x, jax.core.Tracer) for x in leaves)
        if lone and needed == (order or needed):
            wide = self._has_wide_moments(needed)
            return over_batch(_every_statistic, self, needed, central, wide=wide)[name]
        summary = self._summary(needed, central)
        if order and (ranges.is_traced(summary) or summary.log_mean.size >= _LARGE):
            return _raw_moments(name == "log_moments", order, summary)
        return over_batch(statistics.named, summary, name, order)

    def _has_wide_moments(self, order: int) -> bool:
        """Whether they need the distribution of a computed service law."""
        return order > 1 and any(isinstance(x, Computed) for x in self._models()[1:])

    def _summary(self, order: int, central: bool) -> Summary:
        """`summarise` for the whole batch."""
        law, unit = self._in_own_units()
        stages = (
            Stages((_rough_spread, _spread), SPREAD) if central else Stages((summarise,), MOMENTS)
        )
        return Summary.of(over_batch(stages, law, order, wide=self._has_wide_moments(order)), unit)

    def _has_estimate(self, points: int) -> bool:
        """Whether `_estimate` applies, and is the cheaper way to so many times."""
        return False

    def _estimate(self, t: Array) -> dense.Estimate:
        """The law at one positive time, by a fixed program."""
        raise NotImplementedError

    def _early_logpdf(self, t: Array) -> Array:
        return jnp.nan * t

    def _at_zero(self) -> tuple[Numeric, Numeric]:
        """The cdf and the density at 0, where the first stage knows them."""
        return jnp.nan, jnp.nan

    def _in_own_units(self) -> tuple[Any, Numeric]:
        """The law in a unit of time that leaves fewer parameters to vary, and that unit."""
        return self, 1.0

    def _names_with(self, name: str) -> tuple[str, ...]:
        """One program serves every name, unless the batch repays a leaner one."""
        lean = name in ("sf", "pdf", "logpdf") and math.prod(self.batch_shape) > _LEAN_FROM
        return (name,) if lean else _NAMES

    def _doubt(self) -> tuple[float, str] | None:
        """The error in a probability above which a plain call warns, and its cause."""
        return None

    def _warned(self, results: Array, t: Numeric) -> Array:
        if runs_now(results) and (doubt := self._doubt()):
            error = np.nan_to_num(self.error_estimate(t)).max(initial=0)
            if error > doubt[0]:
                text = (
                    f"{type(self).__name__}: {doubt[1]}, so a probability may be off by {error:.1g}"
                )
                warnings.warn(f"{text}; see error_estimate", RuntimeWarning, stacklevel=4)
        return results

    def _at(self, name: str, t: Numeric) -> Array:
        names = self._names_with(name)
        kernels = (_careful_value,) if name == "stop_loss" else (_dense_value, _careful_value)
        smooth = None if name == "error" else Smooth(dense.TAIL_TOLERANCE / 4, name == "logpdf")
        stages = Stages(kernels, smooth, dense.LEAST_ELASTICITY)
        values = self._pointwise(stages, names, t=t, which=float(names.index(name)))
        return self._warned(values, t) if name in ("cdf", "sf") else values

    def _log_at(self, name: str, t: Numeric) -> Array:
        stages = Stages((_dense_log, logarithms.if_no_underflow, logarithms.anywhere))
        return self._warned(self._pointwise(stages, name, t=t), t)

    def _from_above(self, q: Array) -> Array:
        t = self._pointwise(Stages((_dense_from_above, from_above)), q=q)
        return self._warned(t, t)

    def _samplers(self) -> Any:
        # Under a transformation both stages would be compiled, and the second does it all.
        return Stages((_simulated, at_random)) if runs_now(self) else at_random

    def _at_level(self, p: Array) -> Array:
        smooth = Smooth(dense.TAIL_TOLERANCE / 4)
        stages = Stages((_dense_quantile, at_any_level), smooth, dense.LEAST_ELASTICITY)
        if math.prod(self.batch_shape) <= _LEAN_FROM:
            t = self._pointwise(stages, p=p)
        else:
            law, unit = self._in_own_units()
            with own_rules():
                t = law._pointwise(stages, p=p) * unit
        return self._warned(t, t)

    def _pointwise(self, kernel: Any, *settings: Any, **points: Numeric) -> Any:
        # With many breakpoints, each time needs a long rule of its own.
        declared = zip(jax.tree.leaves(self), self._declarations())
        long = any(np.shape(x)[-1] > 64 for x, leaf in declared if leaf.ndim)
        padding = {"fewest_points": 1} if long else {}
        return super()._pointwise(kernel, *settings, **padding | points)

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


def is_smooth(service: Distribution) -> bool:
    """Whether fixed nodes can resolve a service law, and it is cheap to evaluate at them."""
    computed = any(isinstance(x, Computed) for x in service._models())
    return not (computed or service._breakpoints().size)


def _chosen(which: Array, options: list[Array]) -> Array:
    return jnp.select([which == index for index in range(len(options))], options, options[0])


def _careful_value(law: Computed, t: Array, which: Array, names: tuple[str, ...]) -> Array:
    return _chosen(which, list(on_whole_line(law, t, names, law._mass_at_infinity()).values()))


def _dense_value(law: Computed, t: Array, which: Array, names: tuple[str, ...]) -> Any:
    if not law._has_estimate(len(t)):
        return _careful_value(law, t, which, names)
    found = dense.values(law, t, "cdf" in names)
    options = (found.get(name, found["sf"]) for name in names)
    return jax.tree.map(lambda *x: _chosen(which, list(x)), *options)


def _dense_quantile(law: Computed, p: Array) -> Any:
    applies = law._has_estimate(len(p)) and len(p) <= _FEW_LEVELS
    return dense.quantile(law, p) if applies else at_any_level(law, p)


def _dense_from_above(law: Computed, q: Array) -> Any:
    if not law._has_estimate(len(q)) or len(q) > _FEW_LEVELS:
        return from_above(law, q)
    found = dense.quantile(law, 1 - q)
    return found._replace(accurate=found.accurate & (q > 1e-6))  # 1 - q has lost the rest


def _dense_log(law: Computed, t: Array, name: str) -> Checked:
    if not law._has_estimate(len(t)):
        return logarithms.if_no_underflow(law, t, name)
    at = dense.values(law, t)
    logs = logarithms.of_values(*(at[x].values for x in ("cdf", "sf", "pdf")))
    accurate = at["cdf"].accurate & (at["pdf"].accurate | (name != "hazard"))
    return Checked(getattr(logs, name), accurate)


def _simulated(law: Computed, high: Array, low: Array) -> Any:
    """The draws of `Computed._draw`, as far as they need no quantile."""
    if type(law)._draw is not Computed._draw:
        return at_random(law, high, low)
    lengths, horizon = law._simulate(jax.random.split(levels.key_from(high, low))[0], len(high))
    return Checked(levels.at_level(law, jnp.zeros_like(lengths), lengths), lengths <= horizon)


def _one_at_a_time(law: Distribution, s: Array) -> Array:
    return law._lst(s.ravel()).reshape(s.shape)


@own_rules()
def _upper_limit(mean: Array, std: Array, method: Platzman) -> Array:
    """Chebyshev's inequality leaves a thousandth of the precision above this."""
    return mean + std * (1e3 / method.precision) ** 0.5


def _platzman(law: Computed, t: Array, method: Platzman) -> Array:
    upper = _upper_limit(law._mean(), statistics.cv(law) * law._mean(), method)
    limits: Any = lax.stop_gradient((law._start(), upper))
    return method._sum(functools.partial(_one_at_a_time, law), t, *limits)


def _classical(law: Computed, t: Array, method: Method) -> Array:
    inside = jnp.where((t > 0) & (t < jnp.inf), t, 1)
    tail = jnp.clip(invert(lambda s: (1 - law._lst(s)) / s, inside, method), 0, 1)
    ends = jnp.where(t < 0, 1, jnp.where(t == 0, 1 - law._mass_at_zero(), law._mass_at_infinity()))
    density = jnp.exp(law._early_logpdf(jnp.zeros_like(t)))
    ends = with_slopes_at_zero(law, t, {"sf": ends + 0 * inside, "pdf": density})["sf"]
    return jnp.where(inside == t, tail, jnp.where(jnp.isnan(t), jnp.nan, ends))
