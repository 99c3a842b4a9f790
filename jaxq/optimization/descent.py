"""One unconstrained descent, as a state that is told the objective at the point it asks for.

With one evaluation a step, a costly objective is compiled once, and the problems of a batch never
wait for each other's line searches.
"""

import dataclasses
import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxq.core import own_rules

_PROBE_STEPS = 1000


class Status(enum.IntEnum):
    """How a problem ended.

    Examples:
        >>> jq.planning.Status(0).name
        'CONVERGED'
    """

    CONVERGED = 0
    MAX_STEPS = 1
    STALLED = 2
    NOT_FINITE = 3
    INFEASIBLE = 4
    RUNNING = 5


class State(NamedTuple):
    trial: Array
    """Where the objective is wanted next."""
    x: Array
    value: Array
    gradient: Array
    extra: Any
    status: Array
    steps: Array
    first_derivative: Array
    memory: Any
    direction: Array
    length: Array
    too_short: Any
    too_long: Any
    tries: Any


def select(condition: Array, yes: Any, no: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b).astype(jnp.result_type(b)), yes, no)


def view_of(places: Any) -> tuple[Any, tuple]:
    """A pytree of places in a flat vector, in a form that can be compiled in."""
    leaves, structure = jax.tree.flatten(places)
    return structure, tuple((tuple(x.ravel().tolist()), x.shape) for x in leaves)


@dataclasses.dataclass(frozen=True)
class Descent:
    """L-BFGS with a weak Wolfe line search, or the steps of any optax `optimizer`."""

    optimizer: Any
    tolerance: float
    max_steps: int
    max_move: float = float("inf")
    view: Any = None
    """How `optimizer` sees the flat vector: see `view_of`."""

    def _named(self, x: Array) -> Any:
        if self.optimizer is None:
            return x
        structure, leaves = self.view
        return structure.unflatten(x[np.array(at, int)].reshape(shape) for at, shape in leaves)

    def _flat(self, named: Any) -> Array:
        return ravel_pytree(named)[0][np.argsort([i for at, _ in self.view[1] for i in at])]

    def _update(self, memory: Any, x: Array, value: Array, gradient: Array, value_fn: Any) -> tuple:
        derivative = self._named(gradient)
        at = value_fn and (lambda x: value_fn(self._flat(x)))
        updates, memory = self._transformation().update(
            derivative, memory, self._named(x), value=value, grad=derivative, value_fn=at
        )
        return self._flat(updates), memory

    def held(self, x: Array) -> Array:
        """The entries that the optimiser freezes: on a steady derivative it moves only others."""
        if self.optimizer is None:
            return jnp.zeros(x.shape, bool)

        def step(memory: Any, _: None) -> tuple[Any, Array]:
            return self._update(memory, x, x.sum(), jnp.ones_like(x), jnp.sum)[::-1]

        moves = (jax.lax.scan(step, self.start(x).memory, length=_PROBE_STEPS)[1] != 0).any(0)
        return ~moves & moves.any()

    def _transformation(self) -> Any:
        if self.optimizer is None:
            return optax.scale_by_lbfgs()
        return optax.with_extra_args_support(self.optimizer)

    def start(self, x: Array, extra: Any = ()) -> State:
        zero = jnp.zeros((), x.dtype)
        count = jnp.zeros((), int)
        memory = self._transformation().init(self._named(x))
        running = count + Status.RUNNING
        return State(
            x, x, zero, 0 * x, extra, running, count, zero, memory, 0 * x, zero, zero, zero, count
        )

    def tell(
        self, state: State, value: Array, gradient: Array, extra: Any = (), value_fn: Any = None
    ) -> State:
        """The next state, given the objective at `state.trial`. A finished state stays."""
        first = state.steps == 0
        finite = jnp.isfinite(value) & jnp.isfinite(gradient).all()
        derivative = jnp.abs(gradient * jnp.maximum(jnp.abs(state.trial), 1)).max(initial=0)
        first_derivative = jnp.where(first, derivative, state.first_derivative)
        size = jnp.maximum(jnp.abs(value), jnp.minimum(first_derivative, 1))
        flat = derivative <= self.tolerance * size
        here = state._replace(x=state.trial, value=value, gradient=gradient, extra=extra)
        if self.optimizer is None:
            following, accepted, stuck = self._search(state, here, finite, flat)
        else:
            updates, memory = self._update(state.memory, here.x, value, gradient, value_fn)
            moved = here._replace(trial=here.x + updates, memory=memory)
            following = select(finite | first, moved, state)
            accepted = finite
            stuck = jnp.array(False)
        failed = ~finite & (first | (self.optimizer is not None))
        ends = [failed, accepted & flat, stuck, state.steps + 1 >= self.max_steps]
        reasons = [Status.NOT_FINITE, Status.CONVERGED, Status.STALLED, Status.MAX_STEPS]
        status = jnp.select(ends, reasons, Status.RUNNING)
        trial = jnp.where(status == Status.RUNNING, following.trial, following.x)
        following = following._replace(
            trial=trial, status=status, first_derivative=first_derivative
        )
        following = following._replace(steps=state.steps + 1)
        return select(state.status == Status.RUNNING, following, state)

    @own_rules()
    def _search(
        self, state: State, here: State, finite: Array, flat: Array
    ) -> tuple[State, Array, Array]:
        before = state.gradient @ state.direction
        after = here.gradient @ state.direction
        # Near the optimum the values are mostly rounding, and the derivative decides.
        level = here.value <= state.value + 1e-10 * jnp.abs(state.value)
        level &= jnp.abs(after) <= -0.8 * before
        lower = finite & ((here.value <= state.value + 1e-4 * state.length * before) | level)
        longest = self.max_move / jnp.abs(state.direction).max(initial=0)
        enough = (after >= 0.9 * before) | flat | (state.length >= longest) | (state.tries >= 12)
        accepted = (state.steps == 0) | (lower & enough)

        updates, memory = self._transformation().update(here.gradient, state.memory, here.x)
        downhill = jnp.where(updates @ here.gradient > 0, -updates, -here.gradient)
        length = jnp.minimum(1, self.max_move / jnp.abs(downhill).max(initial=0))
        # The first step knows no curvature, and a long one may land on a plateau.
        length = jnp.where(state.steps == 0, length / 10, length)
        onward = here._replace(
            memory=memory, direction=downhill, length=length, too_short=0, too_long=jnp.inf, tries=0
        )

        too_short = jnp.where(lower, state.length, state.too_short)
        too_long = jnp.where(lower, state.too_long, state.length)
        between = jnp.where(too_short > 0, (too_short + too_long) / 2, too_long / 4)
        length = jnp.where(too_long < jnp.inf, between, jnp.minimum(4 * too_short, longest))
        tries = state.tries + 1
        again = state._replace(length=length, too_short=too_short, too_long=too_long, tries=tries)
        following = select(accepted, onward, again)
        trial = following.x + following.length * following.direction
        stuck = (following.tries > 24) | (trial == following.x).all()
        return following._replace(trial=trial), accepted, stuck


def into_box(free: Array, lower: Array, upper: Array) -> Array:
    """Map the whole line into [lower, upper], so that a bound is met at a finite, smooth point."""
    has_lower = jnp.isfinite(lower)
    has_upper = jnp.isfinite(upper)
    low, high = jnp.where(has_lower, lower, 0), jnp.where(has_upper, upper, 0)
    away = free**2 / (jnp.sqrt(1 + free**2) + 1)
    fraction = jnp.sin(free / 2) ** 2
    one_sided = jnp.where(has_lower, low + away, jnp.where(has_upper, high - away, free))
    return jnp.where(has_lower & has_upper, low * (1 - fraction) + high * fraction, one_sided)


def out_of_box(x: Array, lower: Array, upper: Array) -> Array:
    """The inverse of `into_box`. A point on or past a bound moves inside, where it is not flat."""
    has_lower = jnp.isfinite(lower)
    has_upper = jnp.isfinite(upper)
    away = jnp.where(has_lower, x - lower, upper - x)
    away = jnp.where(away <= 0, 1e-3, away)
    fraction = jnp.where(upper > lower, (x - lower) / (upper - lower), 0.5)
    fraction = jnp.where(fraction <= 0, 1e-3, jnp.where(fraction >= 1, 1 - 1e-3, fraction))
    one_sided = jnp.where(has_lower | has_upper, jnp.sqrt(away * (away + 2)), x)
    return jnp.where(has_lower & has_upper, 2 * jnp.arcsin(jnp.sqrt(fraction)), one_sided)
