"""The cheapest service speed and capacity for M^X/G/1/n.

A root search finds, for every capacity at once, the least speed that meets the targets. The
cheapest of those designs is the answer.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxq.core import Numeric, is_valid, own_rules, ranges, replaced, submodels
from jaxq.core.results import Result, extra
from jaxq.distributions import Deterministic, Empirical
from jaxq.engine import compiled, over_batch
from jaxq.numerics.derivatives import value_and_derivative
from jaxq.numerics.roots import first_crossing
from jaxq.optimization.descent import Status
from jaxq.queues.finite import MXG1N

_SPEED_TOLERANCE = 1e-10
"""The relative tolerance of the search for a speed."""
_MARGIN_TOLERANCE = 1e-8
"""A target counts as met if it is missed by at most this share, which allows for rounding."""
_JUMP = 1e-6
"""At the least speed, a margin that crosses 0 smoothly is far below this."""
_TARGETS = "loss", "busy", "wait"
"""The names of the targets, in the order of their margins."""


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
    wait_is_met: Array | None = extra()
    """Whether the target for the wait can be met on its own, or None if there is no such target."""

    @property
    def converged(self) -> Array:
        """Whether the search converged, for each queue."""
        return self.status == Status.CONVERGED

    @property
    def message(self) -> Any:
        """The status in words, with the target that fails: a string, or an array of them."""
        has_wait = self.wait_is_met is not None
        met = self.loss_is_met, self.busy_is_met, self.wait_is_met if has_wait else True
        words = np.vectorize(functools.partial(_in_words, has_wait), [object])
        return words(*map(np.asarray, (self.status, *met)))[()]


def _in_words(has_wait: bool, status: int, *is_met: bool) -> str:
    """The message of one design, from whether each of the `_TARGETS` can be met on its own."""
    if status != Status.INFEASIBLE:
        return "converged" if status == Status.CONVERGED else "an input is not valid"
    if missed := [name for name, met in zip(_TARGETS, is_met) if not met]:
        return f"infeasible: cannot meet {' or '.join(missed)}"
    if has_wait:
        return "infeasible: cannot meet the targets together, though each can be met alone"
    return "infeasible: cannot meet loss and busy together"


@own_rules()
def size_buffer(
    queue: MXG1N,
    *,
    loss: Numeric,
    busy: Numeric = None,
    confidence: Numeric = None,
    within: Numeric = None,
    share: Numeric = None,
    speed_cost: Numeric = 1,
    place_cost: Numeric = 0,
    max_speed: Numeric = 1e6,
) -> BufferPlan:
    """The least speed_cost·speed + place_cost·capacity that meets the targets.

    `queue` has the service times at speed 1, and the largest capacity to consider. At most the
    share `loss` of customers may be lost. `busy` limits the mean of the busy period that a batch
    starts, or its `confidence` quantile. At least `share` of all arrivals must start `within` that
    time, and those who are lost count as late. Each gets easier as the speed rises, so the least
    speed of every capacity is found at once by Newton steps on their gradients.

    Args:
        queue: an `MXG1N`.
        loss: the greatest share of customers lost.
        busy: the longest busy period.
        confidence: the probability with which that must hold; by default it holds for the mean.
        within: the longest wait that counts as in time.
        share: the least share of all arrivals that must be in time. It goes with `within`.
        speed_cost: the cost of a unit of speed.
        place_cost: the cost of a unit of capacity.
        max_speed: the greatest speed to consider.

    Returns:
        `speed`, `capacity` and `cost`, which are NaN if no design meets the targets, and the tables
        `speeds` and `costs` by capacity. `message` names a target that cannot be met.

    Examples:
        >>> queue = jq.MXG1N(arrival_rate=1.0, service=jq.Exponential(mean=1.0), capacity=4)
        >>> print(f"{jq.planning.size_buffer(queue, loss=0.2).speed:.3f}")
        1.000
    """
    if not isinstance(queue, MXG1N):
        raise ValueError(f"size_buffer: queue must be an MXG1N, got {queue!r:.80}")
    if confidence is not None and busy is None:
        raise ValueError("size_buffer: confidence needs busy, the limit on that quantile")
    if (within is None) != (share is None):
        raise ValueError(
            "size_buffer: within and share go together, as in within=20, share=0.8 for 80% of the "
            "arrivals to start within 20 units of time"
        )
    given = {
        "loss": (loss, ranges.OPEN_UNIT),
        "busy": (busy, ranges.POSITIVE),
        "confidence": (confidence, ranges.OPEN_UNIT),
        "within": (within, ranges.NONNEGATIVE),
        "share": (share, ranges.OPEN_UNIT),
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


def _busy_margin(queue: MXG1N, terms: dict[str, Array], speed: Array) -> Array:
    period = queue.batch_busy_period()
    allowed = terms["busy"] * speed
    if "confidence" not in terms:
        return jnp.log(allowed) - period.log_moments(1)[..., 0]
    if isinstance(queue.service, Deterministic):
        # With constant service the tail is a step function, so only the quantile has a useful
        # derivative.
        return jnp.log(allowed / period.quantile(terms["confidence"]))
    return jnp.log1p(-terms["confidence"]) - jnp.log(jnp.maximum(period.sf(allowed), 1e-300))


def _atom_at(wait: Any, t: Array) -> Array:
    """The wait's atoms at the times t. One that is not listed is taken to move with the mean."""
    places = wait._atoms()[0]
    nearest = places[jnp.abs(places - t[:, None]).argmin(-1)]
    mean = wait.queue.service._mean()
    is_listed = jnp.abs(nearest - t) <= _MARGIN_TOLERANCE * t
    return jnp.where(is_listed, nearest, t * mean / jax.lax.stop_gradient(mean))


def _wait_margin(
    queue: MXG1N, terms: dict[str, Array], speed: Array, lost: Array, has_jumped: Array | None
) -> Array:
    """The margin of the share that is late, or where `has_jumped`, that of the atom at `within`."""
    wait = queue.waiting_time()
    allowed = terms["within"] * speed
    late = lost + (1 - lost) * wait.sf(allowed)
    margin = jnp.log1p(-terms["share"]) - jnp.log(jnp.maximum(late, 1e-300))
    if has_jumped is None:
        return margin
    allowed = jnp.where(has_jumped, allowed, 1)
    atom = over_batch(_atom_at, wait, wide=True, t=jax.lax.stop_gradient(allowed))
    return jnp.where(has_jumped, jnp.log(allowed / atom), margin)


@own_rules()
def _margins(
    queue: MXG1N, terms: dict[str, Array], speed: Array, has_jumped: Array | None = None
) -> Array:
    """The margins of the `_TARGETS`, stacked on a new first axis.

    A margin is log(limit/value), so it is at least 0 where the target is met. It is inf for a
    target that was not given.
    """
    # A faster server is the same queue with slower arrivals, in a shorter unit of time.
    queue = replaced(queue, arrival_rate=queue.arrival_rate / speed)
    lost = queue.loss_probability
    of_loss = jnp.log(terms["loss"]) - jnp.log(jnp.maximum(lost, 1e-300))
    absent = jnp.full_like(of_loss, jnp.inf)
    of_busy = _busy_margin(queue, terms, speed) if "busy" in terms else absent
    of_wait = _wait_margin(queue, terms, speed, lost, has_jumped) if "within" in terms else absent
    return jnp.stack([of_loss, of_busy, of_wait])


def _worst_margin(
    queue: MXG1N, terms: dict[str, Array], speed: Array, has_jumped: Array | None = None
) -> Array:
    """The smallest of the margins, which is at least 0 where every target is met."""
    return _margins(queue, terms, speed, has_jumped).min(0)


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def _least_speeds(
    queue: MXG1N, terms: dict[str, Array], shape: tuple[int, ...]
) -> tuple[Array, Array]:
    """The least speed, up to `max_speed`, at which all margins reach 0, and the margins there."""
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
    queue, terms = primals
    # Batches give the wait atoms where the service has them. The share in time may then jump past
    # its target, and the speed changes so as to keep that atom at `within`.
    has_atoms = any(isinstance(x, Deterministic | Empirical) for x in submodels(queue))
    may_jump = "within" in terms and queue.batch is not None and has_atoms
    has_jumped = (margins.min(0) > _JUMP) & (terms["within"] > 0) if may_jump else None
    worst = functools.partial(_worst_margin, has_jumped=has_jumped)
    _, rise = jax.jvp(functools.partial(worst, speed=speed), primals, tangents)
    _, derivative = value_and_derivative(functools.partial(worst, *primals), speed)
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
    *alone, of_wait = meets.any(1)
    plan = BufferPlan(speed, capacity, cost, status, *alone, *tables)
    return dataclasses.replace(plan, wait_is_met=of_wait) if "within" in terms else plan
