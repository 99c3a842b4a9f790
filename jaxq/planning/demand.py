"""What a plan is made for: a queue or a fit, and how far the level of its arrivals may vary."""

from typing import Any, Protocol, runtime_checkable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxq.core import Numeric, own_rules, ranges


@runtime_checkable
class FittedQueue(Protocol):
    """What planning needs of a `Fit`."""

    queue: Any
    rate_cv: Numeric

    @property
    def load_stderr(self) -> Numeric: ...


@own_rules()
def with_uncertainty(fit: FittedQueue, rate_cv: Numeric) -> Array:
    """An error in the load acts as a random level does, so the variances of their logs add."""
    relative = fit.load_stderr / fit.queue.load
    if not np.all(np.asarray(relative) < 1):
        raise ValueError(
            "the fit's load is not determined, so no plan from it can hold: "
            "fit another family, or give fit.queue to plan for the estimate itself"
        )
    return jnp.sqrt(jnp.expm1(jnp.log1p(rate_cv**2) + relative**2))


def demand(owner: str, source: Any, rate_cv: Numeric) -> tuple[Any, dict[str, Array]]:
    """The queue, and `rate_cv` as a keyword for the engine, unless it is known to be 0."""
    cv = ranges.argument(owner, "rate_cv", rate_cv, ranges.NONNEGATIVE)
    given = ranges.is_traced(cv) or bool(cv.ndim or np.asarray(cv))
    queue = source.queue if isinstance(source, FittedQueue) else source
    if getattr(queue, "batch", None) is not None:
        if given:
            raise ValueError(f"{owner}: rate_cv is for single arrivals, and the queue has a batch")
        return queue, {}
    if isinstance(source, FittedQueue):
        return queue, {"rate_cv": with_uncertainty(source, cv if given else source.rate_cv)}
    return queue, {"rate_cv": cv} if given else {}
