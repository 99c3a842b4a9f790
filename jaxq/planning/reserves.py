"""The fewest servers that meet a target for overflow, and for how long they are needed."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from jaxq.core import Numeric, own_rules, ranges
from jaxq.core.results import Result, extra
from jaxq.distributions import Exponential
from jaxq.engine import Checked, elementwise, over_batch
from jaxq.numerics.derivatives import value_and_derivative
from jaxq.numerics.roots import first_crossing
from jaxq.planning.demand import FittedQueue, demand, knows_service, require_service
from jaxq.queues.infinite import InfiniteServer, MGInf, as_queue, bounds
from jaxq.queues.overflow import compound, occupancy
from jaxq.queues.overflow.mixed_poisson import log_overflow, sigma_of

_SECANT = np.array([[1], [1 + 1e-7]])
"""The factors on a size that give the two points of a finite difference."""
_TIE = 1e-13
"""A log probability that is at most this far above the target meets it, to allow for rounding."""
_NEWTON_STEPS = 6
"""The steps that find the fractional servers for batches, from within half a server of them."""


class Reserve(Result):
    """The result of `reserve` and `reserve_from_cv`.

    Whole numbers are held as floats, so that an invalid traced element can be NaN.

    Examples:
        >>> plan = jq.planning.reserve_from_cv(1.0, 1.0, 0.5)
        >>> print(isinstance(plan, jq.planning.Reserve), f"{plan.duration:.2f}")
        True 7.77
    """

    servers: Array
    """The fewest whole servers that meet the overflow target."""
    fractional_servers: Array
    """The servers at which the smooth overflow probability equals the target; differentiable."""
    duration: Array | None
    """A time that covers a busy period with the given confidence; None if `confidence` is None."""
    overflow_rate: Array | None = extra()
    """How often the number present climbs above `servers`; None if only the load is known."""
    overflow_length: Array | None = extra()
    """For how long it then stays there, on average."""


@jax.jit  # The search and the final check in `fewest_servers` then share one trace.
def _margin(size: Array, load: Array, target: Array, cv: Array | None) -> Array:
    """log(target/P(N > size - 1)), which is above 0 where `size` - 1 servers meet the target."""
    return jnp.log(target) - log_overflow(load, size - 1, None if cv is None else sigma_of(cv))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def least_size(margin: Callable, load: Array, target: Array, cv: Array | None) -> Array:
    """The size at which `margin(size, load, target, cv)` rises through 0.

    A size is the number of servers plus 1. The search works with logarithms, so it needs a variable
    that is still positive at 0 servers.
    """

    def with_secant(size: Array) -> tuple[Array, Array]:
        # With a finite difference the search converges as fast as with the derivative, and compiles
        # in half the time.
        at, beyond = margin(size * _SECANT, load, target, cv)
        return at, (beyond - at) / np.log(_SECANT[1])

    # The search starts from the normal approximation to the quantile of N.
    spread = jnp.sqrt(load + (0 if cv is None else cv * load) ** 2)
    return first_crossing(with_secant, jnp.maximum(load + 1 - ndtri(target) * spread, 0.5), 1e-10)


@least_size.defjvp
def _(margin: Callable, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """Implicit differentiation: the size changes so as to keep the margin at 0."""
    size = least_size(margin, *primals)
    _, change = jax.jvp(functools.partial(margin, size), primals, tangents)
    _, derivative = value_and_derivative(lambda x: margin(x, *primals), size)
    return size, -change / derivative


def fewest_servers(load: Array, target: Array, cv: Array | None = None) -> tuple[Array, Array]:
    """The fewest whole servers with P(N > servers) <= `target`, and the fractional solution."""
    # A load below the target needs no server, so this floor only keeps log(load) finite.
    load = jnp.maximum(load, target / 2)
    fractional = jnp.maximum(least_size(_margin, load, target, cv) - 1, 0)
    nearest = jnp.round(lax.stop_gradient(fractional))
    # Rounding up could add a server because of the search's tolerance, so the nearest whole number
    # is tested. It is stacked twice to have the shape that the search traced `_margin` with.
    margin, _ = _margin(jnp.stack([nearest + 1] * 2), *lax.stop_gradient((load, target, cv)))
    return nearest + (margin < -_TIE), fractional


def _fewest_with_batches(_: MGInf, table: compound.Table, target: Array) -> Checked:
    """The whole and the fractional servers for batch arrivals, from a table of log P(N > c)."""
    level = jnp.log(target)
    whole = (table.overflow > lax.stop_gradient(level)[:, None] + _TIE).sum(-1).astype(float)

    def polish(_: Array, servers: Array) -> Array:
        """A Newton step on the interpolated table, kept between `whole` - 1 and `whole`."""
        value, derivative = value_and_derivative(
            lambda c: table.read(table.overflow, c)[0], servers
        )
        return jnp.clip(servers - (value - level) / derivative, whole - 1, whole).clip(0)

    fractional = lax.fori_loop(0, _NEWTON_STEPS, polish, (whole - 0.5).clip(0))
    # As in `Table.read`, the interpolation needs trusted entries beyond the answer.
    accurate = whole + 3 < table.trusted
    found = tuple(jnp.where(accurate, x + 0 * level, jnp.nan) for x in (whole, fractional))
    return Checked(found, accurate)


@own_rules()
def _reserve(
    owner: str, queue: MGInf, overflow: Numeric, duration: Array | None, **level: Array
) -> Reserve:
    """The `Reserve` for the target `overflow`, with a duration that the caller has computed."""
    target = ranges.argument(owner, "overflow", overflow, ranges.OPEN_UNIT)
    if queue.batch is None:
        whole, fractional = elementwise(fewest_servers, queue=queue.load, overflow=target, **level)
    else:
        stages = compound.in_stages(_fewest_with_batches)
        whole, fractional = over_batch(stages, queue, wide=True, overflow=target)
    whole = lax.stop_gradient(whole)
    rate, log_mean = (occupancy.measure(x, queue, whole, **level) for x in ("rate", "log_mean"))
    fields = whole, fractional, rate, jnp.exp(log_mean)
    if duration is None:
        whole, fractional, rate, length = jnp.broadcast_arrays(*fields)
    else:
        whole, fractional, rate, length, duration = jnp.broadcast_arrays(*fields, duration)
    return Reserve(whole, fractional, duration, overflow_rate=rate, overflow_length=length)


def reserve(
    queue: InfiniteServer | FittedQueue,
    *,
    overflow: Numeric = 0.01,
    confidence: Numeric | None = 0.95,
    rate_cv: Numeric = 0,
) -> Reserve:
    """How many servers keep P(N > servers) at most `overflow`, and for how long they are needed.

    The duration is the `confidence` quantile of the busy period. It grows as exp(load), and is inf
    from a load of about 700.

    With `rate_cv`, the duration stays that of the queue with Poisson arrivals.

    Args:
        queue: an `MGInf`, a `Network` or a `Fit`.
        overflow: the greatest probability that more customers are present than servers.
        confidence: the probability with which the duration covers a busy period. None leaves the
            duration out, which is quicker and needs no service time.
        rate_cv: the cv of a random lognormal level of the arrival rate, or of a forecast's error.
            It adds to a `Fit`'s own, and to the uncertainty of its load.

    Returns:
        A result that unpacks as `servers`, the differentiable `fractional_servers` and `duration`.
        It also has `overflow_rate` and `overflow_length`.

    Examples:
        >>> queue = jq.MGInf(arrival_rate=1.0, service=jq.Deterministic(mean=1.0))
        >>> servers, _, duration = jq.planning.reserve(queue, overflow=0.01, confidence=0.95)
        >>> print(f"{servers:g} servers for {duration:.2f}")
        4 servers for 3.69
    """
    ranges.checked("reserve", "overflow", overflow, ranges.OPEN_UNIT)
    given, level = demand("reserve", queue, rate_cv)
    pool = as_queue("reserve", given, batches=True)
    duration = None
    if confidence is not None:
        require_service("reserve: the duration, which confidence=None leaves out,", queue)
        confidence = ranges.argument("reserve", "confidence", confidence, ranges.OPEN_UNIT)
        duration = pool.busy_period().quantile(confidence)
    found = _reserve("reserve", pool, overflow, duration, **level)
    if knows_service(queue):
        return found
    return found._replace(overflow_rate=None, overflow_length=None)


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

    Args:
        arrival_rate: arrivals per unit of time.
        mean: the mean service time.
        cv: the standard deviation of the service time over its mean.
        overflow: the greatest probability that more customers are present than servers.
        confidence: the probability with which the duration covers a busy period.

    Returns:
        The same fields as `reserve` returns.

    Examples:
        >>> print(f"{jq.planning.reserve_from_cv(1.0, 1.0, 0.5).duration:.2f}")
        7.77
    """
    confidence = ranges.argument("reserve_from_cv", "confidence", confidence, ranges.OPEN_UNIT)
    queue = MGInf(arrival_rate=arrival_rate, service=Exponential(mean=mean))
    variance = bounds.variance_from_cv(arrival_rate, mean, cv).upper
    duration = queue.busy_period().mean + jnp.sqrt(variance * confidence / (1 - confidence))
    return _reserve("reserve_from_cv", queue, overflow, duration)
