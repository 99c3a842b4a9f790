"""The reserve that meets a target."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtri

from jaxq.core import Numeric, own_rules, ranges
from jaxq.core.results import Result, extra
from jaxq.distributions import Exponential
from jaxq.engine import Checked, elementwise, over_batch
from jaxq.numerics.roots import first_crossing
from jaxq.queues.infinite import InfiniteServer, MGInf, as_queue, bounds
from jaxq.queues.overflow import compound, occupancy
from jaxq.queues.overflow.poisson import log_overflow


class Reserve(Result):
    """Whole numbers are held as floats, so that an invalid traced element can be NaN."""

    servers: Array
    """The fewest whole servers that meet the overflow target."""
    fractional_servers: Array
    """Where the smooth overflow probability meets the target; differentiable."""
    duration: Array
    """A time that covers a busy period with the confidence asked for."""
    overflow_rate: Array = extra()
    """How often the number present climbs above `servers`."""
    overflow_length: Array = extra()
    """For how long it then stays there, on average."""


def fewest_servers(load: Array, target: Array) -> tuple[Array, Array]:
    def margin(size: Array, load: Array, target: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda x: jnp.log(target) - log_overflow(load, x - 1), (size,), (size,))

    fixed = lax.stop_gradient((load, target))
    start = jnp.maximum(fixed[0] + 1 - ndtri(fixed[1]) * jnp.sqrt(fixed[0]), 0.5)
    size = first_crossing(lambda size: margin(size, *fixed), start, tolerance=1e-10)

    # Newton steps from the root carry its first and second derivatives.
    def polish(_: Array, size: Array) -> Array:
        value, derivative = margin(size, load, target)
        return size * jnp.exp(-value / derivative)

    fractional = jnp.maximum(lax.fori_loop(0, 2, polish, size) - 1, 0)
    nearest = jnp.round(lax.stop_gradient(fractional))
    return nearest + (log_overflow(load, nearest) > jnp.log(target) + 1e-13), fractional


def _fewest_with_batches(_: MGInf, table: compound.Table, target: Array) -> Checked:
    level = jnp.log(target)
    whole = (table.overflow > lax.stop_gradient(level)[:, None] + 1e-13).sum(-1).astype(float)

    def polish(_: Array, servers: Array) -> Array:
        one = jnp.ones_like(servers)
        value, derivative = jax.jvp(
            lambda c: table.read(table.overflow, c).values, (servers,), (one,)
        )
        return jnp.clip(servers - (value - level) / derivative, whole - 1, whole).clip(0)

    fractional = lax.fori_loop(0, 6, polish, (whole - 0.5).clip(0))
    accurate = whole + 3 < table.trusted
    found = tuple(jnp.where(accurate, x + 0 * level, jnp.nan) for x in (whole, fractional))
    return Checked(found, accurate)


@own_rules()
def _reserve(owner: str, queue: MGInf, overflow: Numeric, duration: Array) -> Reserve:
    target = ranges.argument(owner, "overflow", overflow, ranges.OPEN_UNIT)
    if queue.batch is None:
        whole, fractional = elementwise(fewest_servers, queue=queue.load, overflow=target)
    else:
        stages = compound.in_stages(_fewest_with_batches)
        whole, fractional = over_batch(stages, queue, wide=True, overflow=target)
    whole = lax.stop_gradient(whole)
    rate, log_mean = (occupancy.measure(name, queue, whole) for name in ("rate", "log_mean"))
    length = jnp.exp(log_mean)
    whole, fractional, duration, rate, length = jnp.broadcast_arrays(
        whole, fractional, duration, rate, length
    )
    return Reserve(whole, fractional, duration, overflow_rate=rate, overflow_length=length)


def reserve(
    queue: InfiniteServer, *, overflow: Numeric = 0.01, confidence: Numeric = 0.95
) -> Reserve:
    """How many servers keep P(N > servers) at most `overflow`, and for how long they are needed.

    The duration is the `confidence` quantile of the busy period. It grows as exp(load), and is inf
    from a load of about 700.
    """
    ranges.checked("reserve", "overflow", overflow, ranges.OPEN_UNIT)
    confidence = ranges.argument("reserve", "confidence", confidence, ranges.OPEN_UNIT)
    queue = as_queue("reserve", queue, batches=True)
    return _reserve("reserve", queue, overflow, queue.busy_period().quantile(confidence))


@own_rules()
def reserve_from_cv(
    arrival_rate: Numeric,
    mean: Numeric,
    cv: Numeric,
    *,
    overflow: Numeric = 0.01,
    confidence: Numeric = 0.95,
) -> Reserve:
    """`reserve` for every service distribution with this mean and cv.

    The duration is enough for each of them, by Cantelli's inequality on the variance bound.
    """
    confidence = ranges.argument("reserve_from_cv", "confidence", confidence, ranges.OPEN_UNIT)
    queue = MGInf(arrival_rate=arrival_rate, service=Exponential(mean=mean))
    variance = bounds.variance_from_cv(arrival_rate, mean, cv).upper
    duration = queue.busy_period().mean + jnp.sqrt(variance * confidence / (1 - confidence))
    return _reserve("reserve_from_cv", queue, overflow, duration)
