"""Measures of a pool of servers. N is the number present.

Each is exact at a whole number of servers, and smooth in between. For an `MtGInf` it holds at the
time `t`. Without one it covers the whole period: `blocking_probability` is then an average over the
customers, `expected_crossings` one over the busy periods, and the others are averages over time.
"""

from typing import Any

from jax import Array

from jaxq.core import Numeric, own_rules, ranges
from jaxq.planning import profiles
from jaxq.planning.demand import FittedQueue, demand, require_service
from jaxq.queues.infinite import InfiniteServer, as_queue
from jaxq.queues.load_only import with_known_load
from jaxq.queues.overflow import occupancy
from jaxq.queues.varying.queue import MtGInf

Demand = InfiniteServer | MtGInf | FittedQueue
"""What a measure can be taken of: a queue with unlimited servers, a fit or a forecast."""


@own_rules()
def _measure(
    owner: str, name: str, queue: Any, servers: Numeric, t: Numeric, rate_cv: Numeric
) -> Array:
    """The measure of `occupancy` with this `name`. Errors name `owner`, the public function."""
    if name in ("rate", "crossings"):
        require_service(owner, queue)
    servers = ranges.argument(owner, "servers", servers, ranges.NONNEGATIVE)
    if profiles.has_profile(queue) and isinstance(with_known_load(queue.queue), MtGInf):
        profile = profiles.profile_of(owner, queue, rate_cv)
        if t is None:
            return profiles.measure(name, profile, servers)
        t = ranges.argument(owner, "t", t, ranges.FINITE)
        return profiles.measure_at(name, profile, servers, t)
    queue, level = demand(owner, queue, rate_cv)
    if isinstance(queue, MtGInf):
        return occupancy.measure(name, queue, servers, t, **level)
    queue = as_queue(owner, queue, batches=name != "blocking")
    found = occupancy.measure(name, queue, servers, **level)
    # A steady queue's measure does not depend on t, but the result still broadcasts against it.
    return found if t is None else found + 0 * ranges.argument(owner, "t", t, ranges.FINITE)


def overflow_probability(
    queue: Demand, servers: Numeric, *, t: Numeric = None, rate_cv: Numeric = 0
) -> Array:
    """The long-run probability that more than `servers` customers are present.

    It is a share of the time, and not of the customers.

    Args:
        queue: an `MGInf`, a `Network`, an `MtGInf`, a `Fit` or a forecast.
        servers: a number of servers, which need not be whole.
        t: for an `MtGInf`, the time; by default the average over time.
        rate_cv: the cv of a random lognormal level of the arrival rate, or of a forecast's error.
            It adds to a `Fit`'s own, and to the uncertainty of its load.

    Returns:
        P(N > servers), for N the number present.

    Examples:
        >>> queue = jq.MGInf(arrival_rate=1.0, service=jq.Exponential(mean=1.0))
        >>> print(f"{jq.planning.overflow_probability(queue, 2):.4f}")
        0.0803
    """
    return _measure("overflow_probability", "overflow", queue, servers, t, rate_cv)


def log_overflow_probability(
    queue: Demand, servers: Numeric, *, t: Numeric = None, rate_cv: Numeric = 0
) -> Array:
    """The logarithm of `overflow_probability`, also where that underflows.

    It is -inf at a time `t` at which the offered load is 0, as it may be after a closure.

    Args:
        queue: an `MGInf`, a `Network`, an `MtGInf`, a `Fit` or a forecast.
        servers: a number of servers, which need not be whole.
        t: for an `MtGInf`, the time; by default the log of the average over time.
        rate_cv: the cv of a random lognormal level of the arrival rate, or of a forecast's error.
            It adds to a `Fit`'s own, and to the uncertainty of its load.

    Returns:
        log P(N > servers), for N the number present.

    Examples:
        >>> queue = jq.MGInf(arrival_rate=1.0, service=jq.Exponential(mean=1.0))
        >>> print(f"{jq.planning.log_overflow_probability(queue, 500):.2f}")
        -2618.55
    """
    return _measure("log_overflow_probability", "log_overflow", queue, servers, t, rate_cv)


def expected_overflow(
    queue: Demand, servers: Numeric, *, t: Numeric = None, rate_cv: Numeric = 0
) -> Array:
    """The long-run mean number of customers above `servers`, averaged over time.

    Args:
        queue: an `MGInf`, a `Network`, an `MtGInf`, a `Fit` or a forecast.
        servers: a number of servers, which need not be whole.
        t: for an `MtGInf`, the time; by default the average over time.
        rate_cv: the cv of a random lognormal level of the arrival rate, or of a forecast's error.
            It adds to a `Fit`'s own, and to the uncertainty of its load.

    Returns:
        E(N - servers)⁺, for N the number present.

    Examples:
        >>> queue = jq.MGInf(arrival_rate=1.0, service=jq.Exponential(mean=1.0))
        >>> print(f"{jq.planning.expected_overflow(queue, 2):.4f}")
        0.1036
    """
    return _measure("expected_overflow", "excess", queue, servers, t, rate_cv)


def overflow_rate(
    queue: Demand, servers: Numeric, *, t: Numeric = None, rate_cv: Numeric = 0
) -> Array:
    """How many times in a unit of time the number present climbs above `servers`.

    Args:
        queue: an `MGInf`, a `Network`, an `MtGInf`, a `Fit` or a forecast.
        servers: a number of servers, which need not be whole.
        t: for an `MtGInf`, the time; by default the average over time.
        rate_cv: the cv of a random lognormal level of the arrival rate, or of a forecast's error.
            It adds to a `Fit`'s own, and to the uncertainty of its load.

    Returns:
        For single arrivals, their rate times the probability that exactly `servers` are present.

    Examples:
        >>> queue = jq.MGInf(arrival_rate=1.0, service=jq.Exponential(mean=1.0))
        >>> print(f"{jq.planning.overflow_rate(queue, 2):.4f}")
        0.1839
    """
    return _measure("overflow_rate", "rate", queue, servers, t, rate_cv)


def blocking_probability(
    queue: Demand, servers: Numeric, *, t: Numeric = None, rate_cv: Numeric = 0
) -> Array:
    """Erlang's B formula: the share of customers lost, were those above `servers` turned away.

    It does not hold with batches. For an `MtGInf` it is taken at the offered load, which is an
    approximation that is good when few are lost. Each time of the period, and each random level of
    the rate, counts by the customers who arrive then.

    Args:
        queue: an `MGInf`, a `Network`, an `MtGInf`, a `Fit` or a forecast.
        servers: a number of servers, which need not be whole.
        t: for an `MtGInf`, the time; by default the share of all the customers.
        rate_cv: the cv of a random lognormal level of the arrival rate, or of a forecast's error.
            It adds to a `Fit`'s own, and to the uncertainty of its load.

    Returns:
        P(N = servers)/P(N <= servers), for N the number present.

    Examples:
        >>> queue = jq.MGInf(arrival_rate=1.0, service=jq.Exponential(mean=1.0))
        >>> print(f"{jq.planning.blocking_probability(queue, 2):.4f}")
        0.2000
    """
    return _measure("blocking_probability", "blocking", queue, servers, t, rate_cv)


def expected_crossings(
    queue: Demand, servers: Numeric, *, t: Numeric = None, rate_cv: Numeric = 0
) -> Array:
    """The mean number of times in a busy period that the number present climbs above `servers`.

    For single arrivals and c servers it is load^c/c!.

    Args:
        queue: an `MGInf`, a `Network`, an `MtGInf`, a `Fit` or a forecast.
        servers: a number of servers, which need not be whole.
        t: for an `MtGInf`, the time; by default the average over all busy periods.
        rate_cv: the cv of a random lognormal level of the arrival rate, or of a forecast's error.
            It adds to a `Fit`'s own, and to the uncertainty of its load.

    Returns:
        `overflow_rate` at `servers`, divided by `overflow_rate` at 0 servers.

    Examples:
        >>> queue = jq.MGInf(arrival_rate=1.0, service=jq.Exponential(mean=1.0))
        >>> print(f"{jq.planning.expected_crossings(queue, 2):.4f}")
        0.5000
    """
    return _measure("expected_crossings", "crossings", queue, servers, t, rate_cv)
