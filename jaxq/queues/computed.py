"""The distributions that a queue makes: their public methods, and the way from those to solvers."""

import functools
import math
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.core import Numeric, declarations, own_rules, ranges, replaced, submodels
from jaxq.core.types import PyTree
from jaxq.distributions import Distribution, ScaleFamily, Tails, Values, levels, logarithms
from jaxq.distributions.abstract import (
    early_logpdf,
    evaluate,
    log_mean_of,
    mass_at_infinity,
    mass_at_zero,
    nearest_atom,
    prepared,
)
from jaxq.distributions.base import FromTails, at_random, uniform_pairs
from jaxq.distributions.empirical import Simulated
from jaxq.engine import Checked, Stages, over_batch, working_dtype
from jaxq.engine.batching import points_of_each
from jaxq.engine.placement import home, runs_now
from jaxq.queues import error_warnings, moment_summary
from jaxq.queues.moment_summary import Summary
from jaxq.solvers import auto, kernels
from jaxq.solvers.auto import Auto, Choice, FixedNode
from jaxq.solvers.problem import Solvable
from jaxq.solvers.solver import Origin, Solution, Solver
from jaxq.solvers.tabulated import Tabulated

SIMULATED_EVENTS = 256
"""About how many events a draw simulates before it turns to the quantile function."""
_REDRAWN_AT_ONCE = 1024
"""Unfinished draws go to the quantile function in groups of this size, which bounds the memory."""
_FEWEST_POINTS = 64
"""A small call is padded to this many times, so that another count does not compile anew."""
_LONGEST_PADDED_VECTOR = 64
"""With a longer vector parameter, such as measured times, each time is too costly to pad with."""


class Computed(Solvable, FromTails):
    """A distribution that a queue makes: a busy period, an overflow period, a stay or a wait.

    A subclass defines `_problem`, `_log_mean`, `_log_relative_moments` and `_lst`.

    Examples:
        >>> busy = jq.MGInf(arrival_rate=1.0, service=jq.Exponential(mean=1.0)).busy_period()
        >>> print(isinstance(busy, jq.Computed), f"{busy.mean:.4f}")
        True 1.7183
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.method is not None:
            auto.check_method(self, self.method)

    def with_method(self, method: Choice) -> Self:
        """The same distribution, which uses this method for every function of time or of a level.

        The method is part of the pytree's structure, so it holds under `jit`, `grad` and `vmap`.
        Moments and the transform do not depend on it. A method that cannot serve this distribution
        raises a `ValueError`.

        Args:
            method: `Auto()`, `FixedNode()`, `Euler()`, `DeHoog()` or `Platzman(...)`.
        """
        auto.check_method(self, method)
        return replaced(self, method=None if method == Auto() else method)

    def cdf(self, t: Numeric, *, method: Choice | None = None) -> Array:
        """P(X <= t). A `method` applies to this call alone, as if given to `with_method`."""
        return _function_of_time(_using(self, method), "cdf", t)

    def sf(self, t: Numeric, *, method: Choice | None = None) -> Array:
        """P(X > t). A `method` applies to this call alone, as if given to `with_method`."""
        return _function_of_time(_using(self, method), "sf", t)

    def solve(self, t: Numeric, method: Choice | None = None) -> Solution:
        """The tail, the cdf and the density at t, with the error and the method of each element.

        An element goes on to a dearer solver unless all three meet the tolerance.

        Args:
            t: times, which broadcast against the batch.
            method: the method for this call alone, as if given to `with_method`.
        """
        dist = _using(self, method)
        found = _solution(dist, t)
        error_warnings.warn_of_weakness(dist, found.sf, found.error)
        if error_warnings.checks_tolerance(dist, t):
            origin = Origin(found.error, found.method)
            error_warnings.check_values(dist, _route(dist, "solve", t=t), "sf", found.sf, origin)
        return found

    def error_estimate(self, t: Numeric) -> Array:
        """The estimated absolute error of `cdf(t)` and `sf(t)`."""
        return _with_origin(self, "cdf", t)[1].error

    def simulated(self, key: Array, draws: int) -> Simulated:
        """The `Empirical` distribution of so many exact draws, with its standard errors."""
        draws = ranges.count(f"{type(self).__name__}.simulated", "draws", draws, 2)
        return Simulated(values=jnp.moveaxis(self.sample(key, draws), 0, -1))

    def _evaluate(self, name: str, **point: Numeric) -> Array:
        (x,) = point.values()
        if name in Values._fields:
            return _function_of_time(self, name, x)
        route = _route(self, name, **point)
        is_logarithm = name in logarithms.Logs._fields
        if is_logarithm:
            found, from_last = _marked(kernels.for_logarithms(route), self, name, **point)
        elif name == "isf" or math.prod(self.batch_shape) <= auto.LARGE_BATCH:
            found, from_last = _marked(kernels.for_quantiles(route, None), self, name, **point)
        else:
            # With the mean service time as the unit, a table has one parameter fewer to cover. An
            # absolute tolerance is in the caller's unit, so with one the unit must stay.
            dist, unit = (self, 1.0) if route[0].tolerance.atol else self._in_own_units()
            stages = kernels.for_quantiles(route, auto.parameter_table(self))
            found, from_last = _marked(stages, dist, name, **point)
            with own_rules():
                found = found * unit
        t = x if is_logarithm else found
        # The tails at t cost a call of the solvers, so they are found only if a warning needs them,
        # and only once.
        tails_at_t = functools.cache(
            lambda: _with_origin(self, "cdf" if name == "logcdf" else "sf", t)
        )
        _warn_by_tails(self, route, name, t, from_last, tails_at_t)
        if is_logarithm:
            _warn_of_few_digits_in_logarithms(self, name, t, found, tails_at_t)
        else:
            _warn_of_few_digits_in_quantiles(self, name, x, found)
        return found

    def _statistic(self, name: str, order: int | None = None) -> Array:
        # The kernel is costly to compile, so one of order 4 also serves order 3, and one summary
        # serves several statistics.
        needed = order or moment_summary.ORDERS[name]
        needed += needed == 3
        central = not order and needed > 1
        leaves = jax.tree.leaves(self)
        lone = not any(getattr(x, "ndim", 0) or isinstance(x, jax.core.Tracer) for x in leaves)
        # For a lone distribution, one call gives every statistic sooner than two calls give one.
        if lone and needed == (order or needed):
            wide = self._has_wide_moments(needed)
            every = over_batch(moment_summary.every_statistic, self, needed, central, wide=wide)
            return every[name]
        return moment_summary.statistic(self._summary(needed, central), name, order)

    def _has_wide_moments(self, order: int) -> bool:
        """Whether the moments up to this order need a solver, and so float64."""
        return order > 1 and any(isinstance(x, Computed) for x in submodels(self)[1:])

    def _summary(self, order: int, central: bool) -> Summary:
        """The first moments of the whole batch."""
        dist, unit = self._in_own_units()
        stages = moment_summary.CENTRAL if central else moment_summary.RAW
        return Summary.of(over_batch(stages, dist, order, wide=self._has_wide_moments(order)), unit)

    def _in_own_units(self) -> tuple[Self, Numeric]:
        """The batch in a unit of time that leaves fewer parameters to vary, and that unit."""
        return self, 1.0

    def _log_mean(self) -> Array:
        """log E X, which stays finite where the mean itself overflows."""
        raise NotImplementedError

    def _mean(self) -> Array:
        return jnp.exp(self._log_mean())

    def _tails(self, t: Array) -> Tails:
        return Tails(*evaluate(self, t)[:3])

    def _logpdf(self, t: Array) -> Array:
        return evaluate(self, t).logpdf

    def _quantile(self, lower: Array, upper: Array) -> Array:
        problem = self._problem()
        return auto.last_solver(problem).search_quantile(problem, lower, upper)


@evaluate.register
def _(dist: Computed, t: Array) -> Values:
    problem = dist._problem()
    found = auto.last_solver(problem).solve(problem, t.ravel())
    return Values(*(x.reshape(t.shape) for x in found.values))


def tail_with_error(dist: Distribution, t: Array) -> tuple[Array, Numeric]:
    """The tail of one distribution of any kind, and its error, at a vector of finite t >= 0."""
    if not isinstance(dist, Computed):
        return dist._sf(t), 0.0
    found = auto.last_solver(dist._problem()).solve(dist._problem(), t)
    return found.values.sf, found.errors.sf


prepared.register(Computed, lambda x: Tabulated.of(x, auto.last_solver(x._problem())))
log_mean_of.register(Computed, lambda x: x._log_mean())
early_logpdf.register(Computed, lambda x, t: x._problem().early_logpdf(t))
nearest_atom.register(Computed, lambda x, t: x._problem().nearest_atom(t))
mass_at_zero.register(Computed, lambda x: x._problem().mass_at_zero())
mass_at_infinity.register(Computed, lambda x: x._problem().mass_at_infinity())


def _using(dist: Computed, method: Choice | None) -> Computed:
    return dist if method is None else dist.with_method(method)


def _route(dist: Computed, name: str, **point: Numeric) -> tuple[Solver, ...]:
    return auto.route(dist, name, points_of_each(dist, **point))


def _run(stages: Stages | Callable, dist: Computed, *settings: str, **points: Numeric) -> PyTree:
    """Run the stages over the whole batch, in float64."""
    declared = zip(jax.tree.leaves(dist), declarations(dist))
    is_cheap = all(np.shape(x)[-1] <= _LONGEST_PADDED_VECTOR for x, leaf in declared if leaf.ndim)
    # The classical methods take tens of quadratures for each time, whether it is padding or not.
    is_padded = is_cheap and isinstance(dist.method, Auto | FixedNode | None)
    fewest = _FEWEST_POINTS if is_padded else 1
    return over_batch(stages, dist, *settings, wide=True, fewest_points=fewest, **points)


def _marked(stages: Stages, dist: Computed, name: str, **point: Numeric) -> tuple[Array, Numeric]:
    """The values, and which came from the last solver. Those are marked only if it might warn."""
    if not (
        error_warnings.weakness_of(dist, point) or error_warnings.checks_tolerance(dist, point)
    ):
        return _run(stages, dist, name, **point), np.array(False)
    found, marks = _run(kernels.marking_last_solver(stages), dist, name, **point)
    return found, ranges.for_reducing(marks) > 0


def _warn_by_tails(
    dist: Computed,
    route: tuple[Solver, ...],
    name: str,
    t: Numeric,
    from_last: Numeric,
    tails_at_t: Callable[[], tuple[Array, Origin]],
) -> None:
    """Warn of quantiles or logarithms from the last solver, by the errors of the tails at t."""
    if not from_last.any():
        return
    if error_warnings.checks_tolerance(dist, t):
        error_warnings.check_by_tails(dist, route, name, t, _solution(dist, t), from_last)
    if error_warnings.weakness_of(dist, t):
        tail, origin = tails_at_t()
        error_warnings.warn_of_weakness(dist, tail, origin.error)


def _warn_of_few_digits_in_logarithms(
    dist: Computed,
    name: str,
    t: Numeric,
    found: Array,
    tails_at_t: Callable[[], tuple[Array, Origin]],
) -> None:
    """Warn if a logarithm or a hazard that was `found` rests on a tail with few right digits."""
    if not error_warnings.few_digits_below(dist, t):
        return
    tails, origin = tails_at_t()
    error_warnings.warn_of_underflow(dist, name, t, tails)
    if name == "logcdf":
        # `logcdf` and `cdf` are compiled apart, and may round 1 - sf differently. So the logarithm
        # may be that of a rounding error where `cdf` gives 0, and its own cdf is the one to check.
        # The least value of 1 - sf above 0 is eps/2. A cdf below half of that was integrated from
        # the density, to which the error of the tails does not apply.
        cdf = jnp.exp(found)
        tails = jnp.where(cdf > jnp.finfo(cdf.dtype).eps / 4, cdf, tails)
    error_warnings.warn_of_few_digits(dist, f"the tail behind {name}", tails, origin.error)


def _warn_of_few_digits_in_quantiles(
    dist: Computed, name: str, level: Numeric, found: Array
) -> None:
    """Warn if a quantile was `found` at a level so near 0 or 1 that its tail has few digits."""
    if not (small := error_warnings.few_digits_below(dist, level)):
        return
    asked = ranges.for_reducing(level)
    if not ((asked < small) | (1 - asked < small)).any():
        return
    # A quantile that lies in an atom at 0 is exact, whatever the error of the tail.
    errors = jnp.where(found > 0, dist.error_estimate(found), 0)
    tails = jnp.broadcast_to(jnp.minimum(asked, 1 - asked), found.shape)
    error_warnings.warn_of_few_digits(dist, f"the tail behind {name}", tails, errors)


def _solution(dist: Computed, t: Numeric) -> Solution:
    route = _route(dist, "solve", t=t)
    table = auto.parameter_table(dist)
    stages = kernels.for_values(route, ("sf", "cdf", "pdf"), table, auto.has_own_tolerance(dist))
    sf, origin, (cdf, pdf) = _run(stages, dist, t=t)
    code = jnp.where(jnp.isnan(sf), 0, origin.method).astype(int)
    return Solution(sf, cdf, pdf, origin.error, code)


def _with_origin(dist: Computed, name: str, t: Numeric) -> tuple[Array, Origin]:
    """The values of a function of time, with their `Origin` if it may be needed.

    By default one program serves every function of time, unless a leaner one is worth compiling.
    """
    alone = dist.method is not None or auto.is_lean(dist, name)
    names = (name,) if alone else ("cdf", "sf", "pdf", "logpdf")
    table = auto.parameter_table(dist, logarithms=name == "logpdf")
    route = _route(dist, name, t=t)
    stages = kernels.for_values(route, names, table, auto.has_own_tolerance(dist))
    return _run(stages, dist, t=t, which=float(names.index(name)))[:2]


def _function_of_time(dist: Computed, name: str, t: Numeric) -> Array:
    values, origin = _with_origin(dist, name, t)
    if name in ("cdf", "sf", "stop_loss") and origin is not None:
        error_warnings.warn_of_weakness(dist, values, origin.error, name == "stop_loss")
        if name == "sf":
            error_warnings.warn_of_few_digits(dist, "a small tail", values, origin.error)
    if error_warnings.checks_tolerance(dist, t):
        error_warnings.check_values(dist, _route(dist, name, t=t), name, values, origin)
    return values


@jax.jit
def _load(rate: Array, mean: Array) -> Array:
    return rate * jnp.where(mean > 0, mean, jnp.nan)


@own_rules()
def in_service_units(queue: Any) -> tuple[Any, Numeric]:
    """The queue with its mean service time as the unit, and that unit.

    That leaves one parameter fewer to differentiate, and often one service distribution for a whole
    batch.
    """
    if not isinstance(queue.service, ScaleFamily):
        return queue, 1.0
    rate = queue.arrival_rate
    mean = queue.service.mean
    stays = ranges.is_traced((rate, mean)) or home((rate, mean))
    if stays or np.size(rate) + np.size(mean) >= moment_summary.LARGE:
        load = _load(rate, mean)
    else:
        load = np.multiply(np.asarray(rate), np.asarray(mean), dtype=working_dtype(queue))
    return replaced(queue, arrival_rate=load, service=replaced(queue.service, mean=1.0)), mean


class EventDriven(Computed):
    """A computed distribution that is drawn by simulating its queue."""

    def sample(self, key: Array, shape: int | tuple[int, ...] = ()) -> Array:
        """Exact draws of shape `shape + batch_shape`. Their derivatives hold cdf(X) fixed."""
        # Both stages give the same draws. A plain call compiles the second only if it is needed.
        stages = Stages((_simulated, at_random)) if runs_now(self) else at_random
        return _run(stages, self, **uniform_pairs(self, key, shape))

    def _simulate(self, key: Array, count: int) -> tuple[Array, Array]:
        """Simulated lengths, and a horizon. A length above the horizon is unfinished."""
        raise NotImplementedError

    def _draw(self, key: Array, count: int) -> Array:
        # To bound the cost, a simulation stops at the horizon. A draw that outlasts it is replaced
        # by a quantile of the tail beyond the horizon, which has the same distribution.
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


def _simulated(dist: EventDriven, high: Array, low: Array) -> Checked:
    """The draws that `_draw` would give. Those that need a quantile count as misses."""
    lengths, horizon = dist._simulate(jax.random.split(levels.key_from(high, low))[0], len(high))
    return Checked(levels.at_level(dist, jnp.zeros_like(lengths), lengths), lengths <= horizon)
