"""The overflow period as a distribution.

Its mean is exact for every queue. With steady single arrivals it can also be drawn, and with
exponential service too its whole distribution is exact. Anything else raises `NoExactValue`.
"""

from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxq.core import Model, Numeric, broadcast_model, parameter, part, ranges
from jaxq.distributions import Exponential, integrals, levels
from jaxq.engine.placement import has_known_nan
from jaxq.queues.computed import Computed
from jaxq.queues.overflow import draws, exponential, occupancy, poisson
from jaxq.queues.steady import load_of
from jaxq.solvers.problem import ClosedForm, Problem

_LONGEST_MEAN = draws.ARRIVALS[-1] // 100
"""The most arrivals that a period may hold on average, for it to be drawn."""


class NoExactValue(ValueError, NotImplementedError):
    """No formula is known for what was asked."""


@jax.custom_jvp
def _without_derivative(period: "OverflowPeriod") -> "OverflowPeriod":
    """The period itself, but an attempt to differentiate it raises `NoExactValue`.

    The derivative of a draw holds its cdf fixed, and so needs a formula for that cdf.
    """
    return period


@_without_derivative.defjvp
def _(primals: tuple, tangents: tuple) -> NoReturn:
    raise NoExactValue(
        "OverflowPeriod: draws have no derivative, unless service is exponential; differentiate "
        "the period's own mean, which is exact, or draw from jax.lax.stop_gradient(period)"
    )


class OverflowPeriod(Computed):
    """A stretch of time in which more than `servers` customers are present.

    Examples:
        >>> queue = jq.MGInf(arrival_rate=1.0, service=jq.Exponential(mean=1.0))
        >>> isinstance(queue.overflow_period(2), jq.OverflowPeriod)
        True
    """

    queue: Any = part(Model)
    servers: Numeric = parameter(ranges.NONNEGATIVE)

    def sample(self, key: Array, shape: int | tuple[int, ...] = ()) -> Array:
        """Exact draws, for whole `servers`. One that would practically never end is refused."""
        if not _is_steady(self.queue):
            self._refuse()
        ranges.checked("OverflowPeriod.sample", "servers", self.servers, ranges.whole(0))
        has_formula = isinstance(self, ExponentialOverflowPeriod)
        period = self if has_formula or not ranges.is_traced(self) else _without_derivative(self)
        found = Computed.sample(period, key, shape)
        if has_known_nan(found):
            raise ValueError(
                "OverflowPeriod.sample: the servers are so far below the load that a period "
                f"practically never ends: the limit is {_LONGEST_MEAN:,} arrivals on average, and "
                f"{draws.ARRIVALS[-1]:,} in one"
            )
        return found

    def _refuse(self, *_: Any) -> NoReturn:
        """Raise `NoExactValue`, with a message that says what is available for this queue."""
        if not _is_steady(self.queue):
            raise NoExactValue(
                "OverflowPeriod: with batches or a rate that varies, only the mean is exact, and "
                "there are no draws; ask for its mean, or for planning.overflow_rate"
            )
        raise NoExactValue(
            "OverflowPeriod: only the mean is exact, unless service is exponential; for whole "
            "servers, use simulated(key, draws), which has no derivative"
        )

    def _lst(self, s: Array) -> Array:
        self._refuse()

    def _quantile(self, lower: Array, upper: Array) -> Array:
        self._refuse()

    def _log_relative_moments(self, order: int) -> Array:
        self._refuse()

    def _problem(self) -> Problem:
        return ClosedForm(self, self._refuse)

    def _statistic(self, name: str, order: int | None = None) -> Array:
        if name != "mean" and order != 1:
            return super()._statistic(name, order)
        logs = occupancy.measure("log_mean", self.queue, self.servers)
        logs = logs[..., None] if order else logs
        return logs if name == "log_moments" else jnp.exp(logs)

    def _log_mean(self) -> Array:
        if not _is_steady(self.queue):
            self._refuse()
        log_arrivals = poisson.log_mean_arrivals(load_of(self.queue), self.servers)
        return log_arrivals - jnp.log(self.queue.arrival_rate)

    def _draw(self, key: Array, count: int) -> Array:
        rate = self.queue.arrival_rate
        whole = self.servers == jnp.round(self.servers)
        possible = whole & (self._mean() * rate <= _LONGEST_MEAN)
        # A refused period is simulated with almost no arrivals, so that it ends at once.
        rate = jnp.where(possible, rate, 1e-200)
        found = draws.draw(key, count, rate, self.queue.service, jnp.nan_to_num(self.servers))
        return jnp.where(possible, found, jnp.nan)


class ExponentialOverflowPeriod(OverflowPeriod):
    """The overflow period of M/M/∞, whose whole distribution is exact."""

    def _problem(self) -> Problem:
        load = load_of(self.queue)
        unit = self.queue.service.mean
        return exponential.BirthDeath(self, load, self.servers, unit)

    def _lst(self, s: Array) -> Array:
        unit = self.queue.service.mean
        _, value = exponential.complement(load_of(self.queue), self.servers, s * unit)
        return integrals.right_half_plane(s, value)

    def _quantile(self, lower: Array, upper: Array) -> Array:
        return levels.search(self, lower, upper, jnp.minimum(self._mean(), self.queue.service.mean))

    def _log_relative_moments(self, order: int) -> Array:
        return exponential.log_relative_moments(load_of(self.queue), self.servers, order)


def _is_steady(queue: Model) -> bool:
    """Whether customers come singly at a constant rate. A periodic queue has no field `batch`."""
    return vars(queue).get("batch", ...) is None


def overflow_period(queue: Any, servers: Numeric) -> Computed:
    """The distribution of the time above `servers`, in the form about which most is known.

    If `servers` is known to be 0 throughout, that is the queue's busy period, unless the exact form
    for exponential service applies.
    """
    exact = _is_steady(queue) and isinstance(queue.service, Exponential)
    period = (ExponentialOverflowPeriod if exact else OverflowPeriod)(queue=queue, servers=servers)
    if exact or ranges.is_traced(period.servers) or np.asarray(period.servers).any():
        return period
    shape = period.batch_shape if period.servers.ndim else None
    return queue.busy_period() if shape is None else broadcast_model(queue.busy_period(), shape)
