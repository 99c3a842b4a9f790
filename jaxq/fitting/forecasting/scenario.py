"""Demand that was not observed: a fit with more arrivals or longer jobs, or a forecast."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxq.core import Numeric, own_rules, ranges, submodels
from jaxq.core.model import declarations
from jaxq.distributions import Distribution
from jaxq.distributions.rates import Rate
from jaxq.fitting.coordinates import named_parameters, with_parameters
from jaxq.io.clock import Clock
from jaxq.queues.load_only import LoadOnly
from jaxq.queues.varying.queue import MtGInf

_POWERS_OF_TIME = {
    **dict.fromkeys(["mean", "means", "low", "high", "delay", "values", "knots"], 1),
    **dict.fromkeys(["rates", "generator", "arrival_rate", "beta"], -1),
}
"""The power of time in the unit of each distribution parameter: 1 for a time, -1 for a rate.

Multiplying each by that power of a factor multiplies the service time by the factor.
"""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Profile:
    """The demand over a period, as tables whose last axis runs over equal cells of that period.

    Each entry is the value at the start of its cell. The load is linear between those times, while
    `rate` and `rate_cv` are constant within a cell.
    """

    load: Array
    rate: Array
    rate_cv: Array
    period: float = dataclasses.field(metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Scenario:
    """Demand to plan for, which every planning function takes as it takes a `Fit`.

    Attributes:
        queue: the queue with that demand.
        rate_cv: the cv of the random level of its rate.
        load_error: the relative standard error of its load.
        profile: for a forecast, the load and `rate_cv` by the time of the week; else None.
        clock: the fit's clock.
        warnings: the reasons to doubt it.

    Examples:
        >>> fit = jq.fit_jobs(np.arange(10.0), np.tile([0.5, 1.5], 5), jq.Exponential)
        >>> print(f"{fit.scaled(arrivals=2).queue.load:.2f}")
        2.00
    """

    queue: Any
    rate_cv: Numeric
    load_error: Numeric
    profile: Profile | None
    clock: Clock | None = dataclasses.field(metadata={"static": True})
    warnings: tuple[str, ...] = dataclasses.field(metadata={"static": True})

    @property
    def service(self) -> Distribution:
        """The service distribution."""
        return self.queue.service

    @property
    def arrivals(self) -> Rate | None:
        """The `Rate`, or None for steady arrivals."""
        return getattr(self.queue, "arrivals", None)

    @property
    @own_rules()
    def load_stderr(self) -> Array:
        """The standard error of `queue.load`."""
        return self.load_error * self.queue.load

    @own_rules()
    def scaled(self, arrivals: Numeric = 1, service: Numeric = 1) -> Self:
        """This demand with its arrival rate and service times multiplied, as in `Fit.scaled`.

        A forecast's load keeps its shape over the week.
        """
        more = ranges.argument("scaled", "arrivals", arrivals, ranges.POSITIVE)
        longer = ranges.argument("scaled", "service", service, ranges.POSITIVE)
        profile = self.profile
        if profile is not None:
            load = (more * longer)[..., None] * profile.load
            profile = dataclasses.replace(profile, load=load, rate=more[..., None] * profile.rate)
        queue = scaled_queue(self.queue, more, longer)
        return dataclasses.replace(self, queue=queue, profile=profile)

    def __repr__(self) -> str:
        return f"Scenario(queue={self.queue!r}, rate_cv={self.rate_cv})"


def _multiplied(model: Any, factor: Numeric, powers: dict[str, int]) -> Any:
    """The model with each parameter that `powers` names multiplied by factor**power."""
    values = named_parameters(model)
    for (name, value), leaf in zip(list(values.items()), declarations(model)):
        if power := powers.get(name.rsplit(".", 1)[-1]):
            values[name] = value * jnp.reshape(factor, np.shape(factor) + (1,) * leaf.ndim) ** power
    return with_parameters(model, values)


def _require_own(model: Any, what: str) -> None:
    """Refuse a model with a user-defined part, as it is not known how to scale its parameters."""
    if foreign := [x for x in submodels(model) if not type(x).__module__.startswith("jaxq.")]:
        raise ValueError(
            f"scaled: it is not known which parameters of {type(foreign[0]).__name__} set its "
            f"scale, so build the queue with the {what} that you want"
        )


@own_rules()
def scaled_queue(queue: Any, arrivals: Numeric, service: Numeric) -> Any:
    """The queue with its rate multiplied by `arrivals`, and every service time by `service`."""
    if isinstance(queue, LoadOnly):
        return LoadOnly(stand_in=scaled_queue(queue.stand_in, arrivals * service, 1))
    times = queue.service
    if ranges.is_traced(service) or np.ndim(service) or np.asarray(service) != 1:
        _require_own(times, "service")
        times = _multiplied(times, service, _POWERS_OF_TIME)
    if isinstance(queue, MtGInf):
        _require_own(queue.arrivals, "arrivals")
        rate = _multiplied(queue.arrivals, arrivals, {"level": 1, "rates": 1})
        return MtGInf(arrivals=rate, service=times)
    return dataclasses.replace(queue, arrival_rate=queue.arrival_rate * arrivals, service=times)
