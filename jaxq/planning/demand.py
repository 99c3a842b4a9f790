"""Turn what a plan is made for (a queue, a fit or a forecast) into a queue and a `rate_cv`.

`rate_cv` is the coefficient of variation (cv) of a random factor on the arrival rate, which is
called its level.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxq.core import Numeric, own_rules, ranges
from jaxq.core.warning import warn_caller
from jaxq.fitting.forecasting.scenario import Scenario
from jaxq.fitting.result import Fit, FitWarning, scenario_of
from jaxq.queues.load_only import LoadOnly, refuse_unknown_service, with_known_load

FittedQueue = Fit | Scenario
"""A source of demand that carries its own uncertainty about the load: a fit or a forecast."""


def as_scenario(source: FittedQueue) -> Scenario:
    return scenario_of(source) if isinstance(source, Fit) else source


@own_rules()
def combined_cv(load_error: Numeric, *cvs: Numeric) -> Array:
    """The cv of the product of these random levels and of the relative error in a fit's load.

    An error in the load acts as a random level does, so the variances of their logarithms add.
    """
    if not ranges.is_traced(load_error) and not np.all(np.asarray(load_error) < 1):
        raise ValueError(
            "the fit's load is not determined, so no plan from it can hold: "
            "fit another family, or give fit.queue to plan for the estimate itself"
        )
    return jnp.sqrt(jnp.expm1(sum(jnp.log1p(cv**2) for cv in cvs) + load_error**2))


def _queue_of(source: Any) -> Any:
    return source.queue if isinstance(source, FittedQueue) else source


def knows_service(source: Any) -> bool:
    """Whether the service time is known. Counts that are too far apart show only the load."""
    return not isinstance(_queue_of(source), LoadOnly)


def require_service(what: str, source: Any) -> None:
    """Raise an error that names `what` if the source has only a load, and no service time."""
    if not knows_service(source):
        refuse_unknown_service(what)


def repeat_doubts(owner: str, source: FittedQueue) -> None:
    """Issue each warning of a fit or a forecast again, as a `FitWarning` from `owner`."""
    for text in source.warnings:
        warn_caller(f"{owner}: from a doubtful fit: {text}", FitWarning)


def demand(owner: str, source: Any, rate_cv: Numeric) -> tuple[Any, dict[str, Array]]:
    """The queue of `source`, and a dict of keywords that holds the combined `rate_cv`.

    The dict is empty for a queue with batches, and for a plain queue if `rate_cv` is known to be 0.
    Where only the load is known, the queue is a stand-in with that load: see `knows_service`.
    """
    cv = ranges.argument(owner, "rate_cv", rate_cv, ranges.NONNEGATIVE)
    given = ranges.is_traced(cv) or bool(cv.ndim or np.asarray(cv))
    queue = with_known_load(_queue_of(source))
    if isinstance(source, FittedQueue):
        repeat_doubts(owner, source)
    if getattr(queue, "batch", None) is not None:
        if given:
            raise ValueError(f"{owner}: rate_cv is for single arrivals, and the queue has a batch")
        return queue, {}
    if isinstance(source, FittedQueue):
        scenario = as_scenario(source)
        return queue, {"rate_cv": combined_cv(scenario.load_error, scenario.rate_cv, cv)}
    return queue, {"rate_cv": cv} if given else {}
