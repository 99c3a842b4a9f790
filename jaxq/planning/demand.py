"""What a plan is made for: a queue or a fit, and how far the level of its arrivals may vary."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxq.core import Numeric, own_rules, ranges
from jaxq.fitting.result import Fit
from jaxq.io.clock import Clock
from jaxq.queues.load_only import LoadOnly, refuse_unknown_service

FittedQueue = Fit
"""What brings its own doubt about the load to a plan."""


@own_rules()
def with_uncertainty(fit: FittedQueue, *cvs: Numeric) -> Array:
    """The cv of the product of these random levels and of the error in the fit's load.

    An error in the load acts as a random level does, so the variances of their logarithms add.
    """
    relative = fit.load_stderr / fit.queue.load
    if not np.all(np.asarray(relative) < 1):
        raise ValueError(
            "the fit's load is not determined, so no plan from it can hold: "
            "fit another family, or give fit.queue to plan for the estimate itself"
        )
    return jnp.sqrt(jnp.expm1(sum(jnp.log1p(cv**2) for cv in cvs) + relative**2))


def queue_of(source: Any) -> Any:
    return source.queue if isinstance(source, FittedQueue) else source


def clock_of(source: Any) -> Clock | None:
    return source.clock if isinstance(source, FittedQueue) else None


def knows_service(source: Any) -> bool:
    """False for a fit to counts that were too far apart, which has only a load."""
    return not isinstance(queue_of(source), LoadOnly)


def require_service(what: str, source: Any) -> None:
    if not knows_service(source):
        refuse_unknown_service(what)


def demand(owner: str, source: Any, rate_cv: Numeric) -> tuple[Any, dict[str, Array]]:
    """The queue, and `rate_cv` as a keyword for the engine, unless it is known to be 0.

    Where only the load is known, the queue is a stand-in with that load: see `knows_service`.
    """
    cv = ranges.argument(owner, "rate_cv", rate_cv, ranges.NONNEGATIVE)
    given = ranges.is_traced(cv) or bool(cv.ndim or np.asarray(cv))
    queue = queue_of(source)
    queue = queue.stand_in if isinstance(queue, LoadOnly) else queue
    if getattr(queue, "batch", None) is not None:
        if given:
            raise ValueError(f"{owner}: rate_cv is for single arrivals, and the queue has a batch")
        return queue, {}
    if isinstance(source, FittedQueue):
        return queue, {"rate_cv": with_uncertainty(source, source.rate_cv, cv)}
    return queue, {"rate_cv": cv} if given else {}
