"""The busy periods of M^X/G/1/n, as a distribution.

A "1-busy period" at capacity n is the time to empty from one customer who is just starting service.
The time to empty from i customers is the sum of independent 1-busy periods at the capacities n,
n - 1, ..., n - i + 1. `moments` computes those for every capacity in one pass, so one pass serves a
whole array of capacities and of starting numbers.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxq.core import Numeric, Requirement, is_valid, parameter, ranges, replaced, static
from jaxq.core.types import PyTree
from jaxq.distributions.abstract import prepared
from jaxq.engine import Checked, Stages, over_batch, working_dtype
from jaxq.engine.batching import frozen_counts, strongly_typed
from jaxq.engine.placement import platform
from jaxq.numerics import series
from jaxq.numerics.special import log_factorials, orders
from jaxq.queues import low_load
from jaxq.queues.computed import in_service_units
from jaxq.queues.finite import moments
from jaxq.queues.finite.transform import FiniteProblem
from jaxq.queues.moment_summary import Summary
from jaxq.queues.single_server.period import SingleServerBusy, starts_above
from jaxq.queues.steady import SteadyQueue, load_of
from jaxq.solvers import auto

MAX_CAPACITY = 10_000
"""The largest capacity. The work of the recursions grows with its square."""
_SIZES = [16, 32, 50, 64, 80, 100, 128, 160, 200, 256, 320, 400, 512, 640, 800, 1000]
_SIZES += [10 * size for size in _SIZES if size > 100]
"""The array sizes that a capacity is rounded up to, so that a new capacity seldom compiles anew."""


class DefaultSize(int):
    """A `max_capacity` that was chosen automatically, and not given by the caller.

    The type marks it, so that a copy made by `dataclasses.replace` chooses its size again.
    """


class Finite(SteadyQueue):
    """A single server with `capacity` places, the one in service included."""

    capacity: Numeric = parameter(ranges.whole(1, MAX_CAPACITY), discrete=True)
    max_capacity: Any = static(default=None)

    def _complete(self) -> None:
        """Check the caller's `max_capacity`, or choose one that holds the largest capacity."""
        size = self.max_capacity
        if size is not None and not isinstance(size, DefaultSize):
            size = max(ranges.count("MXG1N", "max_capacity", size, 1, MAX_CAPACITY), 2)
        elif not ranges.is_traced(self.capacity):
            with jax.ensure_compile_time_eval():
                largest = float(ranges.for_reducing(self.capacity).max(initial=1))
            size = DefaultSize(next(size for size in _SIZES if size >= largest))
        elif size is None:
            raise ValueError("MXG1N: capacity is traced, so give its upper limit as max_capacity")
        vars(self)["max_capacity"] = size

    def _requirements(self) -> list[Requirement]:
        fits = self.capacity <= self.max_capacity
        return [Requirement(fits, f"capacity must be at most max_capacity, {self.max_capacity}")]

    def _for_every_capacity(
        self, function: Callable, *settings: Any, stages: Stages | None = None
    ) -> PyTree:
        """Call `function(model, *settings)` once for each arrival rate, service time and batch
        size.

        `capacity` and `initial` are taken out of the batch, and passed as points. The function
        therefore sees a model in which they are vectors, and serves them all with one recursion.
        """
        dtype = working_dtype(self)
        given = vars(self)
        names = [name for name in ("capacity", "initial") if given.get(name) is not None]
        counts = {name: strongly_typed(getattr(frozen_counts(self), name), dtype) for name in names}
        rest = replaced(self, **dict.fromkeys(counts, 1.0))
        call = tuple(counts), function, *settings
        return over_batch(stages or _with_counts, rest, call, fewest_points=1, **counts)


def _with_counts(model: Finite, *arguments: Any, **options: Any) -> PyTree:
    """The kernel of `_for_every_capacity`: put the counts back in the model, and call the function.

    `arguments` holds the vectors of counts, and then the tuple (their names, function, *settings).
    An invalid count is replaced by 1 for the call, and its results are NaN.
    """
    *counts, (names, function, *settings) = arguments
    model = replaced(model, **dict(zip(names, counts)))
    valid = jnp.where(is_valid(model), 1, jnp.nan)
    safe = {name: jnp.where(valid == 1, vars(model)[name], 1) for name in names}
    results = function(replaced(model, **safe), *settings, **options)
    values = results.values if isinstance(results, Checked) else results
    values = jax.tree.map(lambda x: (x.T * valid.astype(x.dtype)).T, values)
    return results._replace(values=values) if isinstance(results, Checked) else values


_BANDED = {width: functools.partial(_with_counts, width=width) for width in auto.ARRIVAL_BANDS}
"""For each band width, a kernel that counts at most that many arrivals in a service."""
_NARROW = functools.partial(_with_counts, narrow=True)
"""The kernel that computes central moments directly, for a distribution with a small cv."""


class FiniteBusyPeriod(Finite, SingleServerBusy):
    """The time for M^X/G/1/n to empty, from the start of a service.

    Examples:
        >>> queue = jq.MXG1N(arrival_rate=1.0, service=jq.Exponential(mean=1.0), capacity=4)
        >>> isinstance(queue.busy_period(), jq.FiniteBusyPeriod)
        True
    """

    def _requirements(self) -> list[Requirement]:
        if self.initial is None:
            return super()._requirements()
        fits = Requirement(self.initial <= self.capacity, "initial must be at most capacity")
        return [*super()._requirements(), fits]

    def _in_own_units(self) -> tuple[Self, Numeric]:
        return in_service_units(self)

    def _summary(self, order: int, central: bool) -> Summary:
        """The moments of the batch, from the cheapest kernel that is accurate.

        The banded kernels come first, then the full recursion, and last the direct central moments.
        """
        busy, unit = self._in_own_units()
        # On an accelerator, each band would cost as many kernel launches as the full recursion, so
        # bands are tried only on a CPU.
        widest = self.max_capacity // auto.BAND_SAVING if platform(self) == "cpu" else 0
        widths = [x for x in _BANDED if x <= widest]
        # With single arrivals the moments bend sharply at a load of 1, over a range that shrinks as
        # 1/capacity. A table in the load needs its nodes there.
        sharpness = self.max_capacity / 4 * (self.batch is None)
        table = auto.CENTRAL_MOMENT_TABLE if central else auto.RAW_MOMENT_TABLE
        kernels: list[Any] = [*map(_BANDED.__getitem__, widths), _with_counts, *[_NARROW] * central]
        stages = Stages(tuple(kernels), dataclasses.replace(table, sharpness=sharpness))
        kernel = FiniteBusyPeriod._staged_moments
        found = busy._for_every_capacity(kernel, order, central, stages=stages)
        return Summary.of(found, unit)

    def _staged_moments(
        self, order: int, central: bool, width: int | None = None, narrow: bool = False
    ) -> Checked | tuple[Array, ...]:
        """The log of the mean, and the log relative or the central moments, for one of the stages.

        The result is `Checked` if a later stage may have to improve on it.
        """
        if narrow:
            wide = jax.tree.map(lambda x: x.astype(float), self)
            found = wide._log_mean(), wide._central_moments(order)
            return tuple(x.astype(self.capacity.dtype) for x in found)
        one = self._one_busy(order, width)
        log_mean, terms = self._mean_and_relative(one)
        # A band is accurate if the share that it cuts off stays negligible, even after the
        # recursion has multiplied it by about order·capacity.
        accurate = (one.lumped * order * self.capacity <= auto.BAND_TOLERANCE) | (width is None)
        if central:
            terms = jax.vmap(series.central)(jnp.expm1(terms))
            accurate &= auto.is_wide(terms)
        return Checked((log_mean, terms), accurate) if width or central else (log_mean, terms)

    def _central_moments(self, order: int) -> Array:
        """The central moments over the mean, without the cancellation of a narrow sum's raw
        moments.

        The 1-busy periods are independent, so their cumulants add up. The result is a mixture of
        those sums over the number of customers at the start.
        """

        def each_capacity(factor: Array) -> Array:
            one = replaced(self, arrival_rate=factor * self.arrival_rate)._one_busy(order)
            k = orders(order, factor)
            means = one.coefficients[:, :1]
            raw = one.coefficients / means**k * jnp.exp(log_factorials(order, factor)[1:])
            # At a capacity of 1, the period is one service.
            return jax.vmap(series.central)(jnp.where(one.exists, raw - 1, jnp.inf)).at[0].set(own)

        own = self.service._central_moments(order)
        one = self._one_busy(1)
        cumulants = series.to_cumulants(low_load.central_moments(each_capacity, load_of(self), own))
        log_means = one.log_units + jnp.log(one.coefficients[:, 0])
        below = jnp.arange(self.max_capacity)

        def mixed(capacity: Array, initial: Array | None) -> Array:
            rows = (capacity.astype(int) - 1 - below).clip(0)
            above = starts_above(replaced(self, initial=initial), below)
            above = jnp.where(below < capacity, above, 0)
            means = jnp.exp(log_means[rows] - lax.stop_gradient(log_means[rows[0]])) * (above > 0)
            scaled = cumulants[rows] * means[:, None] ** orders(order, own)[1:]
            # Row i of `sums` holds the cumulants of the time to empty from i + 1 customers, and
            # `weights` holds the probability of starting with that many.
            sums = jnp.cumsum(jnp.where(means[:, None] > 0, scaled, 0), 0)
            origin = lax.stop_gradient(means @ above)
            weights = above - jnp.append(above[1:], 0)
            offsets = jnp.cumsum(means) - origin
            central = series.to_cumulants(sums, 1)
            found = series.about_the_mean(offsets, weights, order, origin, central)
            return jnp.where(own == jnp.inf, jnp.inf, found)

        return (jax.vmap(mixed) if self.capacity.ndim else mixed)(self.capacity, self.initial)

    def _one_busy(self, order: int, width: int | None = None) -> moments.OneBusy:
        """The moments of the 1-busy period at every capacity up to `max_capacity`."""
        dist = prepared(self.service)
        size = self.max_capacity
        return moments.one_busy_periods(self.arrival_rate, dist, self.batch, size, order, width)

    def _mean_and_relative(self, one: moments.OneBusy) -> tuple[Array, Array]:
        """The log of the mean and the log relative moments, from those of the 1-busy periods."""
        order = len(one.exists)
        capacity = jnp.atleast_1d(self.capacity)
        most = capacity if self.initial is None else jnp.minimum(self.initial, capacity)
        depth = most.max().clip(0, self.max_capacity).astype(int)
        logs, log_unit = moments.busy_series(
            one, capacity, depth, lambda i: jnp.broadcast_to(starts_above(self, i), capacity.shape)
        )
        logs = series.to_log_moments(logs)
        relative = logs - orders(order, logs) * logs[:, :1]
        own = self.service._log_relative_moments(order)
        relative = jnp.where(capacity[:, None] == 1, own, relative)
        shape = self.capacity.shape
        return (log_unit + logs[:, 0]).reshape(shape), relative.reshape(*shape, order)

    def _log_mean(self) -> Array:
        return self._mean_and_relative(self._one_busy(1))[0]

    def _log_relative_moments(self, order: int) -> Array:
        return self._mean_and_relative(self._one_busy(order))[1]

    def _problem(self) -> FiniteProblem:
        return FiniteProblem(self, self.capacity, self.max_capacity)

    def _lst(self, s: Array) -> Array:
        return self._problem().transform(s)

    def _atoms(self) -> tuple[Array, Array]:
        return self._problem().atoms()
