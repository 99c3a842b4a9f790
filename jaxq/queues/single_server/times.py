"""The wait and the response time at a single server, as distributions.

The finite and the unlimited queue differ only in the class of their problem.
"""

import functools
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxq.core import Model, Numeric, part
from jaxq.distributions import integrals
from jaxq.engine import over_batch
from jaxq.numerics import series
from jaxq.numerics.special import orders
from jaxq.queues.computed import Computed
from jaxq.queues.waiting import ResponseTime, WaitingTime
from jaxq.solvers.waiting.single_server_problem import OneServer


@functools.singledispatch
def problem_class(queue: Model) -> type[OneServer]:
    """The equations that hold for this queue. Each single-server queue registers its own."""
    raise ValueError(f"queue must be an MXG1N or an MXG1, got {type(queue).__name__}")


class _SingleServerTime(Computed):
    """What the wait and the response time share."""

    queue: Any = part(Model)
    _includes_service: ClassVar[bool]

    def _problem(self) -> OneServer:
        return problem_class(self.queue)(self, self.queue, self._includes_service)

    def _has_wide_moments(self, order: int) -> bool:
        return True

    def _log_moments(self, order: int) -> Array:
        """log E Xᵏ for k = 1..order, with the mean service time as the unit."""
        problem = self._problem()
        terms = problem.wait_log_series(order)
        if self._includes_service:
            own = series.from_log_moments(problem.service._log_relative_moments(order))
            terms = series.product(terms, own)
        return jnp.where(problem.is_overloaded, jnp.inf, series.to_log_moments(terms))

    def _log_mean(self) -> Array:
        return self._log_moments(1)[0] + jnp.log(self.queue.service._mean())

    def _log_relative_moments(self, order: int) -> Array:
        logs = self._log_moments(order)
        # With a mean of 0 or inf, any finite ratios to it give the moments the same value.
        is_finite = jnp.isfinite(logs[0])
        return jnp.where(is_finite, logs - orders(order, logs) * logs[0], 0)

    def _central_moments(self, order: int) -> Array:
        problem = self._problem()
        cumulants = problem.wait_cumulants(order)
        if self._includes_service:
            cumulants += series.to_cumulants(problem.service._central_moments(order))
        logs = self._log_moments(order)
        central = series.to_cumulants(cumulants, 1) / jnp.exp(orders(order, logs)[1:] * logs[0])
        return jnp.select([logs[1:] == jnp.inf, logs[1:] == -jnp.inf], [jnp.inf, 0], central)

    def _lst(self, s: Array) -> Array:
        problem = self._problem()
        own = problem.service._lst(s)
        found = 1 - problem.wait_complement(s, 1 - own)
        found = jnp.where(
            problem.is_overloaded, 0, found * own if self._includes_service else found
        )
        return integrals.right_half_plane(s, found)

    def _quantile(self, lower: Array, upper: Array) -> Array:
        # A level within the atom at 0 has the quantile 0. The search gets one that it can reach.
        problem = self._problem()
        waits = problem.above_zero()
        at_once = jnp.where(lower < 0.5, lower <= problem.mass_at_zero(), upper >= waits)
        spare = jnp.where(waits > 0, waits / 2, 0.5)
        found = super()._quantile(
            jnp.where(at_once, 1 - spare, lower), jnp.where(at_once, spare, upper)
        )
        return jnp.where(at_once, 0, found)

    def _support(self) -> tuple[Numeric, Numeric]:
        problem = self._problem()
        shortest, longest = self.queue.service._support()
        most = problem.capacity - 1 + self._includes_service
        low = shortest if self._includes_service else 0
        high = jnp.where(most > 0, most * longest, 0)
        return jnp.where(problem.is_overloaded, jnp.inf, low), high

    def _atoms(self) -> tuple[Array, Array]:
        return self._problem().all_atoms()

    def _breakpoints(self) -> Array:
        return self.queue.service._breakpoints()


class SingleServerWait(_SingleServerTime, WaitingTime):
    """The wait in M^X/G/1/n or M^X/G/1."""

    _includes_service = False


class SingleServerResponse(_SingleServerTime, ResponseTime):
    """The response time in M^X/G/1/n or M^X/G/1."""

    _includes_service = True


class SingleServerWaits:
    """The public methods on waits that the two single-server queues share."""

    def waiting_time(self) -> WaitingTime:
        """The wait of an admitted customer until its service starts, first come, first served.

        The customers of a batch are served one after another, and all of them count.
        """
        return SingleServerWait(queue=self)

    def response_time(self) -> ResponseTime:
        """The wait plus the service of an admitted customer."""
        return SingleServerResponse(queue=self)

    @property
    def wait_probability(self) -> Array:
        """The share of the admitted customers who have to wait."""
        return over_batch(_above_zero, SingleServerWait(queue=self), wide=True)


def _above_zero(wait: SingleServerWait) -> Array:
    return wait._problem().above_zero()
