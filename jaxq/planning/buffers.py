"""The cheapest service speed and capacity for M^X/G/1/n.

A root search finds, for every capacity at once, the least speed that meets the targets. The
cheapest of those designs is the answer.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxq.core import Numeric, is_valid, own_rules, ranges, replaced
from jaxq.core.results import Result
from jaxq.distributions import Deterministic
from jaxq.engine import compiled
from jaxq.numerics.derivatives import value_and_derivative
from jaxq.numerics.roots import first_crossing
from jaxq.optimization.descent import Status
from jaxq.queues.finite import MXG1N

_SPEED_TOLERANCE = 1e-10
"""The relative tolerance of the search for a speed."""
_MARGIN_TOLERANCE = 1e-8
"""A target counts as met if it is missed by at most this share, which allows for rounding."""


class BufferPlan(Result):
    """The cheapest design. Where none meets the targets, its speed, capacity and cost are NaN.

    Examples:
        >>> queue = jq.MXG1N(arrival_rate=1.0, service=jq.Exponential(mean=1.0), capacity=4)
        >>> plan = jq.planning.size_buffer(queue, loss=0.2)
        >>> print(f"{plan.speed:.3f}", plan.converged)
        1.000 True
    """

    speed: Array
    capacity: Array
    cost: Array
    status: Array
    loss_is_met: Array
    """Whether the loss target can be met on its own, within `max_speed`."""
    busy_is_met: Array
    """Whether the limit on the busy period can be met on its own."""
    speeds: Array
    """The least speed at each capacity 1, 2, ..., on a last axis; inf where none will do."""
    costs: Array
    """The cost at each of those capacities, with its least speed."""

    @property
    def converged(self) -> Array:
        """Whether the search converged, for each queue."""
        return self.status == Status.CONVERGED

    @property
    def message(self) -> Any:
        """The status in words, with the target that fails: a string, or an array of them."""
        words = np.select(
            [
                self.converged,
                self.status != Status.INFEASIBLE,
                ~self.loss_is_met & ~self.busy_is_met,
                ~self.loss_is_met,
                ~self.busy_is_met,
            ],
            [
                "converged",
                "an input is not valid",
                "infeasible: cannot meet loss or busy",
                "infeasible: cannot meet loss",
                "infeasible: cannot meet busy",
            ],
            "infeasible: cannot meet loss and busy together",
        )
        return words.astype(object)[()]


@own_rules()
def size_buffer(
    queue: MXG1N,
    *,
    loss: Numeric,
    busy: Numeric = None,
    confidence: Numeric = None,
    speed_cost: Numeric = 1,
    place_cost: Numeric = 0,
    max_speed: Numeric = 1e6,
) -> BufferPlan:
    """The least speed_cost·speed + place_cost·capacity that meets the targets.

    `queue` has the service times at speed 1, and the largest capacity to consider. At most the
    share `loss` of customers may be lost. `busy` limits the mean of the busy period that a batch
    starts, or its `confidence` quantile. Both fall as the speed rises, so the least speed of every
    capacity is found at once by Newton steps on their gradients.

    Args:
        queue: an `MXG1N`.
        loss: the greatest share of customers lost.
        busy: the longest busy period.
        confidence: the probability with which that must hold; by default it holds for the mean.
        speed_cost: the cost of a unit of speed.
        place_cost: the cost of a unit of capacity.
        max_speed: the greatest speed to consider.

    Returns:
        `speed`, `capacity` and `cost`, which are NaN if no design meets the targets, and the tables
        `speeds` and `costs` by capacity.

    Examples:
        >>> queue = jq.MXG1N(arrival_rate=1.0, service=jq.Exponential(mean=1.0), capacity=4)
        >>> print(f"{jq.planning.size_buffer(queue, loss=0.2).speed:.3f}")
        1.000
    """
    if not isinstance(queue, MXG1N):
        raise ValueError(f"size_buffer: queue must be an MXG1N, got {queue!r:.80}")
    if confidence is not None and busy is None:
        raise ValueError("size_buffer: confidence needs busy, the limit on that quantile")
    given = {
        "loss": (loss, ranges.OPEN_UNIT),
        "busy": (busy, ranges.POSITIVE),
        "confidence": (confidence, ranges.OPEN_UNIT),
        "speed_cost": (speed_cost, ranges.NONNEGATIVE),
        "place_cost": (place_cost, ranges.NONNEGATIVE),
        "max_speed": (max_speed, ranges.POSITIVE),
    }
    used = {name: x for name, x in given.items() if x[0] is not None}
    terms = {name: ranges.argument("size_buffer", name, *x) for name, x in used.items()}
    shapes = {"queue": queue.batch_shape} | {name: x.shape for name, x in terms.items()}
    shape = ranges.common_shape("size_buffer", shapes)
    traced = ranges.is_traced(queue.capacity)
    most = queue.max_capacity if traced else int(np.asarray(queue.capacity).max(initial=1))
    return _size((most, *shape), queue, terms)


@own_rules()
def _margins(queue: MXG1N, terms: dict[str, Array], speed: Array) -> Array:
    """The margins of the loss target and the busy-period target, stacked on a new first axis.

    A margin is log(limit/value), so it is at least 0 where the target is met.
    """
    # A faster server is the same queue with slower arrivals, in a shorter unit of time.
    queue = replaced(queue, arrival_rate=queue.arrival_rate / speed)
    lost = jnp.log(terms["loss"]) - jnp.log(jnp.maximum(queue.loss_probability, 1e-300))
    if "busy" not in terms:
        return jnp.stack([lost, jnp.full_like(lost, jnp.inf)])
    period = queue.batch_busy_period()
    allowed = terms["busy"] * speed
    if "confidence" not in terms:
        margin = jnp.log(allowed) - period.log_moments(1)[..., 0]
    elif isinstance(queue.service, Deterministic):
        # With constant service the tail is a step function, so only the quantile has a useful
        # derivative.
        margin = jnp.log(allowed / period.quantile(terms["confidence"]))
    else:
        margin = jnp.log1p(-terms["confidence"]) - jnp.log(jnp.maximum(period.sf(allowed), 1e-300))
    return jnp.stack([lost, margin])


def _worst_margin(queue: MXG1N, terms: dict[str, Array], speed: Array) -> Array:
    """The smaller of the two margins, which is at least 0 where both targets are met."""
    return _margins(queue, terms, speed).min(0)


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def _least_speeds(
    queue: MXG1N, terms: dict[str, Array], shape: tuple[int, ...]
) -> tuple[Array, Array]:
    """The least speed, up to `max_speed`, at which both margins reach 0, and the margins there."""
    limit = jnp.broadcast_to(terms["max_speed"], shape)

    def margin(speed: Array) -> tuple[Array, Array]:
        """The worst margin and its derivative in log speed, as `first_crossing` needs them."""
        capped = jnp.minimum(speed, limit)
        value, derivative = jax.jvp(
            functools.partial(_worst_margin, queue, terms), (capped,), (capped,)
        )
        # Above `max_speed`, pretend that the targets are met. The search for an infeasible design
        # then ends at `max_speed`, where its margins are negative.
        past = speed > limit
        return jnp.where(past & (value < 0), 1, value), jnp.where(past, 0, derivative)

    # Start from the speed at which the load is 1/2.
    start = jnp.minimum(2 * queue.load, limit)
    crossing = first_crossing(margin, start, tolerance=_SPEED_TOLERANCE)
    # Round up by the tolerance, so that the speed is on the side that meets the targets.
    speed = jnp.minimum(crossing * (1 + _SPEED_TOLERANCE), limit)
    return speed, _margins(queue, terms, speed)


@_least_speeds.defjvp
@own_rules()
def _(shape: tuple[int, ...], primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    """Implicit differentiation: the speed changes so as to keep the worst margin at 0."""
    speed, margins = _least_speeds(*primals, shape)
    _, rise = jax.jvp(functools.partial(_worst_margin, speed=speed), primals, tangents)
    _, derivative = value_and_derivative(functools.partial(_worst_margin, *primals), speed)
    change = -rise / jnp.where(derivative > 0, derivative, jnp.inf)
    return (speed, margins), (change, jnp.zeros_like(margins))


@compiled(static=1)
def _size(shape: tuple[int, ...], queue: MXG1N, terms: dict[str, Array]) -> BufferPlan:
    """Choose the cheapest design. `shape` is the largest capacity, and then the batch's shape."""
    capacities = jnp.arange(1.0, shape[0] + 1).reshape(-1, *(1,) * (len(shape) - 1))
    speeds, margins = _least_speeds(replaced(queue, capacity=capacities), terms, shape)
    meets = (margins >= -_MARGIN_TOLERANCE) & (capacities <= queue.capacity)
    feasible = meets.all(0)
    costs = terms["speed_cost"] * speeds + terms["place_cost"] * capacities
    costs = jnp.where(feasible, costs, jnp.inf)
    best = jnp.argmin(costs, 0)[None]
    invalid = jnp.isnan(margins).any((0, 1)) | jnp.isnan(costs).any(0) | ~is_valid(queue)
    status = jnp.where(feasible.any(0), Status.CONVERGED, Status.INFEASIBLE)
    status = jnp.where(invalid, Status.NOT_FINITE, status).astype(int)

    def chosen(x: Array) -> Array:
        value = jnp.take_along_axis(jnp.broadcast_to(x, shape), best, 0)[0]
        return jnp.where(status == Status.CONVERGED, value, jnp.nan)

    tables = (jnp.moveaxis(x, 0, -1) for x in (jnp.where(feasible, speeds, jnp.inf), costs))
    speed, capacity, cost = map(chosen, (speeds, capacities, costs))
    return BufferPlan(speed, capacity, cost, status, *meets.any(1), *tables)
