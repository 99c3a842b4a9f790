"""The distributions that a queue makes: their public methods, and the way from those to solvers."""

import math
import warnings
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.core import Numeric, declarations, own_rules, ranges, replaced, submodels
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
from jaxq.queues import moment_summary
from jaxq.queues.moment_summary import Summary
from jaxq.solvers import auto, kernels
from jaxq.solvers.auto import Auto
from jaxq.solvers.closed_form import OneService
from jaxq.solvers.inversion import platzman
from jaxq.solvers.inversion.classical import Classical, DeHoog, Euler
from jaxq.solvers.inversion.platzman import Platzman
from jaxq.solvers.problem import Solvable
from jaxq.solvers.solver import Solution, Solver
from jaxq.solvers.sums import lattice
from jaxq.solvers.sums.lattice import Lattice
from jaxq.solvers.sums.problem import SumOfServices
from jaxq.solvers.tabulated import Tabulated

SIMULATED_EVENTS = 256
"""About how many events a draw simulates before it turns to the quantile function."""
_REDRAWN_AT_ONCE = 1024
_AUTO = Auto()

Choice = Auto | Euler | DeHoog | Platzman | None


class Computed(Solvable, FromTails):
    """A busy period, a busy cycle, an overflow period or a stay in a network.

    A subclass defines `_problem`, `_log_mean`, `_log_relative_moments` and `_lst`.
    """

    def cdf(self, t: Numeric, *, method: Choice = _AUTO) -> Array:
        """P(X <= t). The default method is the most accurate; the others are for comparison."""
        return _function_of_time(self, "cdf", t, method)

    def sf(self, t: Numeric, *, method: Choice = _AUTO) -> Array:
        """P(X > t). The default method is the most accurate; the others are for comparison."""
        return _function_of_time(self, "sf", t, method)

    def solve(self, t: Numeric, method: Choice = _AUTO) -> Solution:
        """The tail, the cdf and the density at t, with the error and the method of each element.

        An element goes on to a dearer method unless all three meet the tolerance.

        Args:
            t: times, which broadcast against the batch.
            method: `Auto()`, or for comparison `Euler()`, `DeHoog()` or `Platzman(...)`.
        """
        route = _route(self, "solve", method, t=t)
        stages = kernels.for_values(route, ("sf", "cdf", "pdf"), auto.VALUE_TABLE)
        sf, origin, (cdf, pdf) = _run(stages, self, t=t)
        _warn(self, origin.error, method)
        code = jnp.where(jnp.isnan(sf), 0, origin.method).astype(int)
        return Solution(sf, cdf, pdf, origin.error, code)

    def error_estimate(self, t: Numeric) -> Array:
        """The estimated absolute error of `cdf(t)` and `sf(t)` by the default method."""
        return _with_origin(self, "cdf", t, _AUTO)[1].error

    def simulated(self, key: Array, draws: int) -> Simulated:
        """The `Empirical` distribution of so many exact draws, with its standard errors."""
        draws = ranges.count(f"{type(self).__name__}.simulated", "draws", draws, 2)
        return Simulated(values=jnp.moveaxis(self.sample(key, draws), 0, -1))

    def _evaluate(self, name: str, **point: Numeric) -> Array:
        (x,) = point.values()
        if name in Values._fields:
            return _function_of_time(self, name, x, _AUTO)
        route = _route(self, name, _AUTO, **point)
        if name in logarithms.Logs._fields:
            found, is_unchecked = _checked(kernels.for_logarithms(route), self, name, **point)
        elif name == "isf" or math.prod(self.batch_shape) <= auto.LARGE_BATCH:
            found, is_unchecked = _checked(kernels.for_quantiles(route, None), self, name, **point)
            x = found
        else:
            dist, unit = self._in_own_units()
            table = auto.VALUE_TABLE
            found, is_unchecked = _checked(kernels.for_quantiles(route, table), dist, name, **point)
            with own_rules():
                x = found = found * unit
        if is_unchecked:
            _warn(self, self.error_estimate(x), _AUTO)
        return found

    def _statistic(self, name: str, order: int | None = None) -> Array:
        # The costly kernel is compiled for few orders, and serves several statistics.
        needed = order or moment_summary.ORDERS[name]
        needed += needed == 3
        central = not order and needed > 1
        leaves = jax.tree.leaves(self)
        lone = not any(getattr(x, "ndim", 0) or isinstance(x, jax.core.Tracer) for x in leaves)
        if lone and needed == (order or needed):
            wide = self._has_wide_moments(needed)
            every = over_batch(moment_summary.every_statistic, self, needed, central, wide=wide)
            return every[name]
        return moment_summary.statistic(self._summary(needed, central), name, order)

    def _has_wide_moments(self, order: int) -> bool:
        """Whether they need a solver, and so float64."""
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
        """log E X, which outlasts the overflow of the mean."""
        raise NotImplementedError

    def _mean(self) -> Array:
        return jnp.exp(self._log_mean())

    def _tails(self, t: Array) -> Tails:
        return Tails(*evaluate(self, t)[:3])

    def _logpdf(self, t: Array) -> Array:
        return evaluate(self, t).logpdf


@evaluate.register
def _(dist: Computed, t: Array) -> Values:
    problem = dist._problem()
    found = auto.last_solver(problem).solve(problem, t.ravel())
    return Values(*(x.reshape(t.shape) for x in found.values))


def tail_with_error(dist: Distribution, t: Array) -> tuple[Array, Numeric]:
    """For one distribution of any kind, at a vector of finite times t >= 0."""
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


def _route(dist: Computed, name: str, method: Choice, **point: Numeric) -> tuple[Solver, ...]:
    if isinstance(method, Euler | DeHoog):
        return (Classical(method),)
    if isinstance(method, Platzman):
        platzman.check_terms(dist, method)
        return (platzman.PlatzmanSum(method),)
    if not isinstance(method, Auto | None):
        raise ValueError(
            f"{type(dist).__name__}: method must be Auto(), Euler(), DeHoog() or Platzman(...), "
            f"got {method!r} (Talbot needs the transform left of the imaginary axis)"
        )
    return auto.route(dist, name, points_of_each(dist, **point))


def _run(stages: Any, dist: Computed, *settings: Any, padded: bool = True, **points: Any) -> Any:
    # With many breakpoints, each time needs a long rule of its own, so padding would be costly.
    declared = zip(jax.tree.leaves(dist), declarations(dist))
    padded &= all(np.shape(x)[-1] <= 64 for x, leaf in declared if leaf.ndim)
    fewest = 64 if padded else 1
    return over_batch(stages, dist, *settings, wide=True, fewest_points=fewest, **points)


def _checked(stages: Stages, dist: Computed, name: str, **point: Numeric) -> tuple[Array, bool]:
    """The values, and whether any may need a warning, as the last solver gave it."""
    if not (runs_now((dist, point)) and auto.warning(dist)):
        return _run(stages, dist, name, **point), False
    found, marks = _run(kernels.marking_last_solver(stages), dist, name, **point)
    return found, bool(np.any(np.asarray(marks)))


def _with_origin(dist: Computed, name: str, t: Numeric, method: Choice) -> tuple[Array, Any]:
    """One program serves every function of time, unless a leaner one is worth compiling."""
    is_auto = isinstance(method, Auto | None)
    alone = not is_auto or auto.is_lean(dist, name)
    names = (name,) if alone else ("cdf", "sf", "pdf", "logpdf")
    table = auto.LOG_TABLE if name == "logpdf" else auto.VALUE_TABLE
    stages = kernels.for_values(_route(dist, name, method, t=t), names, table)
    return _run(stages, dist, padded=is_auto, t=t, which=float(names.index(name)))[:2]


def _function_of_time(dist: Computed, name: str, t: Numeric, method: Choice) -> Array:
    values, origin = _with_origin(dist, name, t, method)
    if name in ("cdf", "sf", "stop_loss") and origin is not None:
        _warn(dist, origin.error, method, of_stop_loss=name == "stop_loss")
    return values


def _rounded_up(error: float) -> float:
    """To two digits, so that the figure in a warning covers the estimate."""
    unit = 10 ** np.floor(np.log10(min(error, 1)) - 1)
    return np.ceil(min(error, 1) / unit) * unit


def _warn(dist: Computed, errors: Array, method: Choice, of_stop_loss: bool = False) -> None:
    is_known = isinstance(method, Auto | None) and runs_now((dist, errors))
    if not (is_known and (rule := auto.warning(dist))):
        return
    limit, cause = rule
    found = np.asarray(errors)
    effect = "a probability may be off by {:.2g}; see error_estimate"
    if of_stop_loss:
        limit = auto.STOP_LOSS_WARNING
        effect = "stop_loss may be off by {:.2g} of the mean"
        with np.errstate(invalid="ignore"):  # an infinite mean has no error
            found = found / np.asarray(dist.mean)
    if (error := np.nan_to_num(found).max(initial=0)) > limit:
        message = f"{type(dist).__name__}: {cause}, so {effect.format(_rounded_up(error))}"
        warnings.warn(message, RuntimeWarning, stacklevel=4 + of_stop_loss)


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


def quantile_of_sum(problem: SumOfServices, lower: Array, upper: Array) -> Array:
    """`_quantile` for a sum of services, whose mean may be infinite."""

    def search() -> Array:
        mean = problem.dist._mean()
        typical = jnp.where(mean < jnp.inf, mean, problem.time_unit())
        return levels.search(problem.dist, lower, upper, typical)

    on_lattice = auto.last_solver(problem) in (Lattice(), OneService(Lattice()))
    return lattice.quantile(problem, lower, upper, search) if on_lattice else search()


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
        # To bound the cost, whatever outlasts the horizon is drawn from the tail beyond it.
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
    """The draws of `_draw`, as far as they need no quantile."""
    lengths, horizon = dist._simulate(jax.random.split(levels.key_from(high, low))[0], len(high))
    return Checked(levels.at_level(dist, jnp.zeros_like(lengths), lengths), lengths <= horizon)
