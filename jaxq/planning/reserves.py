"""The reserve that meets a target."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtri

from jaxq.core import Numeric, own_rules, ranges
from jaxq.distributions import Exponential
from jaxq.numerics.roots import first_crossing
from jaxq.planning.measures import elementwise, log_overflow
from jaxq.queues.infinite import InfiniteServer, MGInf, as_queue, bounds


class Reserve(NamedTuple):
    """Whole numbers are held as floats, so that an invalid traced element can be NaN."""

    servers: Array
    """The fewest whole servers that meet the overflow target."""
    fractional_servers: Array
    """Where the smooth overflow probability meets the target; differentiable."""
    duration: Array
    """A time that covers a busy period with the confidence asked for."""


def _servers(load: Array, target: Array) -> tuple[Array, Array]:
    def margin(size: Array, load: Array, target: Array) -> tuple[Array, Array]:
        return jax.jvp(
            lambda size: jnp.log(target) - log_overflow(load, size - 1), (size,), (size,)
        )

    fixed = lax.stop_gradient((load, target))
    start = jnp.maximum(fixed[0] + 1 - ndtri(fixed[1]) * jnp.sqrt(fixed[0]), 0.5)
    size = first_crossing(lambda size: margin(size, *fixed), start, tolerance=1e-10)

    # Newton steps from the root carry its first and second derivatives.
    def polish(_: Array, size: Array) -> Array:
        value, slope = margin(size, load, target)
        return size * jnp.exp(-value / slope)

    fractional = jnp.maximum(lax.fori_loop(0, 2, polish, size) - 1, 0)
    nearest = jnp.round(lax.stop_gradient(fractional))
    return nearest + (log_overflow(load, nearest) > jnp.log(target) + 1e-13), fractional


def _reserve(owner: str, load: Array, overflow: Numeric, duration: Array) -> Reserve:
    target = ranges.argument(owner, "overflow", overflow, ranges.OPEN_UNIT)
    return Reserve(
        *jnp.broadcast_arrays(*elementwise(_servers, queue=load, overflow=target), duration)
    )


def reserve(
    queue: InfiniteServer, *, overflow: Numeric = 0.01, confidence: Numeric = 0.95
) -> Reserve:
    """How many servers keep P(N > servers) at most `overflow`, and for how long they are needed.

    The duration is the `confidence` quantile of the busy period. It grows as exp(load), and is inf
    from a load of about 700.
    """
    ranges.checked("reserve", "overflow", overflow, ranges.OPEN_UNIT)
    confidence = ranges.argument("reserve", "confidence", confidence, ranges.OPEN_UNIT)
    queue = as_queue("reserve", queue)
    return _reserve("reserve", queue.load, overflow, queue.busy_period().quantile(confidence))


@own_rules()
def reserve_from_cv(
    arrival_rate: Numeric,
    mean: Numeric,
    cv: Numeric,
    *,
    overflow: Numeric = 0.01,
    confidence: Numeric = 0.95,
) -> Reserve:
    """`reserve` for every service law with this mean and cv.

    The duration is enough for each of them, by Cantelli's inequality on the variance bound.
    """
    confidence = ranges.argument("reserve_from_cv", "confidence", confidence, ranges.OPEN_UNIT)
    queue = MGInf(arrival_rate=arrival_rate, service=Exponential(mean=mean))
    variance = bounds.variance_from_cv(arrival_rate, mean, cv).upper
    duration = queue.busy_period().mean + jnp.sqrt(variance * confidence / (1 - confidence))
    return _reserve("reserve_from_cv", queue.load, overflow, duration)
