"""Unconstrained minimisation with an ask-and-tell interface, and a map that imposes bounds.

The caller evaluates the objective at `state.trial`, and passes the result to `Descent.tell`, which
returns the next state. Every step, even within a line search, takes exactly one evaluation. So a
costly objective is compiled once, and the problems of a batch never wait for each other's line
searches.
"""

import dataclasses
import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxq.core import Numeric, own_rules
from jaxq.core.types import PyTree

_PROBE_STEPS = 1000
"""The steps for which `held` watches an optimiser. It takes many, because a schedule may keep an
entry still at first."""
_SUFFICIENT_DECREASE = 1e-4
"""Armijo's condition: a step must gain this share of the decrease that the initial slope predicts.
This and `_CURVATURE` are the customary values for quasi-Newton methods."""
_CURVATURE = 0.9
"""Wolfe's condition: a step is long enough once the downward slope is at most this share of the
initial one."""
_PATIENT_TRIES = 12
"""After this many rejected trials, a line search accepts any step that lowers the objective enough.
This and `_MOST_TRIES` trade wasted evaluations against giving up too soon."""
_MOST_TRIES = 24
"""A line search that rejects more trials than this has stalled."""
_JUST_INSIDE = 1e-3
"""How far a start on a bound is moved inside: a distance for one bound, and a share of the interval
for two. It must give a usable gradient, and yet keep close to the start."""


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
    """The state of a descent. The fields from `direction` on are those of the line search."""

    trial: Array
    """The point at which to evaluate the objective next."""
    x: Array
    """The last accepted point, to which `value`, `gradient` and `extra` belong."""
    value: Array
    gradient: Array
    extra: PyTree
    """Whatever else the caller computed along with the objective."""
    status: Array
    steps: Array
    first_derivative: Array
    """The size of the scaled gradient at the start, for the test of convergence."""
    memory: optax.OptState
    direction: Array
    length: Array
    """The trial is x + length · direction."""
    too_short: Numeric
    """The longest length that was found too short, or 0."""
    too_long: Numeric
    """The shortest length that was found too long, or infinity."""
    tries: Numeric
    """The number of rejected trials along this direction."""


def select(condition: Array, yes: PyTree, no: PyTree) -> PyTree:
    """`jnp.where` over two pytrees. The result keeps the dtypes of `no`."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b).astype(jnp.result_type(b)), yes, no)


def view_of(places: PyTree) -> tuple[Any, tuple]:
    """A hashable description of how to arrange a flat vector as a pytree.

    Each leaf of `places` holds the indices, in the vector, of that leaf's entries.
    """
    leaves, structure = jax.tree.flatten(places)
    return structure, tuple((tuple(x.ravel().tolist()), x.shape) for x in leaves)


@dataclasses.dataclass(frozen=True)
class Descent:
    """L-BFGS with a weak Wolfe line search, or the steps of any optax `optimizer`."""

    optimizer: Any
    tolerance: float
    max_steps: int
    max_move: float = float("inf")
    """The most that one step of L-BFGS may change any entry of x."""
    view: Any = None
    """How `optimizer` sees the flat vector: see `view_of`."""

    def _named(self, x: Array) -> PyTree:
        """The flat vector x as the pytree that the optimiser sees."""
        if self.optimizer is None:
            return x
        structure, leaves = self.view
        return structure.unflatten(x[np.array(at, int)].reshape(shape) for at, shape in leaves)

    def _flat(self, named: PyTree) -> Array:
        """The inverse of `_named`."""
        return ravel_pytree(named)[0][np.argsort([i for at, _ in self.view[1] for i in at])]

    def _update(
        self,
        memory: optax.OptState,
        x: Array,
        value: Array,
        gradient: Array,
        value_fn: Callable | None,
    ) -> tuple:
        """One step of a custom optimiser: the flat change in x, and the optimiser's new state."""
        derivative = self._named(gradient)
        at = value_fn and (lambda x: value_fn(self._flat(x)))
        updates, memory = self._transformation().update(
            derivative, memory, self._named(x), value=value, grad=derivative, value_fn=at
        )
        return self._flat(updates), memory

    def held(self, x: Array) -> Array:
        """A mask of the entries that the optimiser freezes, as `optax.set_to_zero` does.

        optax cannot be asked, so this feeds the optimiser a constant gradient and sees which
        entries never move. If nothing moves at all, no entry counts as frozen.
        """
        if self.optimizer is None:
            return jnp.zeros(x.shape, bool)

        def step(memory: optax.OptState, _: None) -> tuple[optax.OptState, Array]:
            return self._update(memory, x, x.sum(), jnp.ones_like(x), jnp.sum)[::-1]

        moves = (jax.lax.scan(step, self.start(x).memory, length=_PROBE_STEPS)[1] != 0).any(0)
        return ~moves & moves.any()

    def _transformation(self) -> optax.GradientTransformation:
        if self.optimizer is None:
            return optax.scale_by_lbfgs()
        return optax.with_extra_args_support(self.optimizer)

    def start(self, x: Array, extra: PyTree = ()) -> State:
        """The state before the first evaluation, at x. `extra` is a placeholder for that field."""
        zero = jnp.zeros((), x.dtype)
        count = jnp.zeros((), int)
        memory = self._transformation().init(self._named(x))
        running = count + Status.RUNNING
        return State(
            x, x, zero, 0 * x, extra, running, count, zero, memory, 0 * x, zero, zero, zero, count
        )

    def tell(
        self,
        state: State,
        value: Array,
        gradient: Array,
        extra: PyTree = (),
        value_fn: Callable | None = None,
    ) -> State:
        """The next state, given the objective's value and gradient at `state.trial`.

        A state that has finished is returned unchanged. `value_fn` is the objective as a function,
        for optax optimisers that run a line search of their own.
        """
        first = state.steps == 0
        finite = jnp.isfinite(value) & jnp.isfinite(gradient).all()
        # The test of convergence is relative: max |gradient|·max(|x|, 1) against the objective. If
        # the objective is near 0, the first gradient, capped at 1, sets the scale instead.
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
        # The line search can back away from a trial that is not finite, unless it is the start.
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
        """One step of L-BFGS or of its line search. `here` is the state at the trial point.

        `finite` says whether the objective is finite there, and `flat` whether the gradient meets
        the tolerance. Returns the next state, whether the trial was accepted, and whether the
        search is stuck. Both outcomes are computed, and one is selected.
        """
        # The slopes along the direction at x, which is negative, and at the trial.
        before = state.gradient @ state.direction
        after = here.gradient @ state.direction
        # Near the optimum, rounding hides any decrease. So a step also counts as a decrease if the
        # value is level to within rounding (1e-10) and the slope has shrunk by at least a fifth.
        level = here.value <= state.value + 1e-10 * jnp.abs(state.value)
        level &= jnp.abs(after) <= -0.8 * before
        least_change = _SUFFICIENT_DECREASE * state.length * before
        lower = finite & ((here.value <= state.value + least_change) | level)
        max_length = self.max_move / jnp.abs(state.direction).max(initial=0)
        enough = (
            (after >= _CURVATURE * before)
            | flat
            | (state.length >= max_length)
            | (state.tries >= _PATIENT_TRIES)
        )
        accepted = (state.steps == 0) | (lower & enough)

        # If the trial is accepted, take a new direction: L-BFGS's, or steepest descent if that one
        # does not lead downhill.
        updates, memory = self._transformation().update(here.gradient, state.memory, here.x)
        downhill = jnp.where(updates @ here.gradient > 0, -updates, -here.gradient)
        length = jnp.minimum(1, self.max_move / jnp.abs(downhill).max(initial=0))
        # The first step is short: no curvature is known yet, and a long one may land on a plateau.
        length = jnp.where(state.steps == 0, length / 10, length)
        onward = here._replace(
            memory=memory, direction=downhill, length=length, too_short=0, too_long=jnp.inf, tries=0
        )

        # If it is rejected, narrow the bracket. Bisect once both ends are known, and until then
        # shrink or grow the length by a factor of 4.
        too_short = jnp.where(lower, state.length, state.too_short)
        too_long = jnp.where(lower, state.too_long, state.length)
        between = jnp.where(too_short > 0, (too_short + too_long) / 2, too_long / 4)
        length = jnp.where(too_long < jnp.inf, between, jnp.minimum(4 * too_short, max_length))
        tries = state.tries + 1
        again = state._replace(length=length, too_short=too_short, too_long=too_long, tries=tries)
        following = select(accepted, onward, again)
        trial = following.x + following.length * following.direction
        stuck = (following.tries > _MOST_TRIES) | (trial == following.x).all()
        return following._replace(trial=trial), accepted, stuck


def into_box(free: Array, lower: Array, upper: Array) -> Array:
    """Map an unconstrained value smoothly into [lower, upper].

    With one bound, the distance from it is √(1 + free²) − 1. With two, the fraction of the way
    between them is sin²(free/2). Unlike exp or a logistic function, these reach the bound at a
    finite point, so a minimum on a bound is an ordinary stationary point.
    """
    has_lower = jnp.isfinite(lower)
    has_upper = jnp.isfinite(upper)
    low, high = jnp.where(has_lower, lower, 0), jnp.where(has_upper, upper, 0)
    away = free**2 / (jnp.sqrt(1 + free**2) + 1)  # This form avoids cancellation near 0.
    fraction = jnp.sin(free / 2) ** 2
    one_sided = jnp.where(has_lower, low + away, jnp.where(has_upper, high - away, free))
    return jnp.where(has_lower & has_upper, low * (1 - fraction) + high * fraction, one_sided)


def out_of_box(x: Array, lower: Array, upper: Array) -> Array:
    """The inverse of `into_box`.

    A point on or beyond a bound is first moved just inside. At the bound the derivative of
    `into_box` is 0, so a descent that started there could never leave.
    """
    has_lower = jnp.isfinite(lower)
    has_upper = jnp.isfinite(upper)
    away = jnp.where(has_lower, x - lower, upper - x)
    away = jnp.where(away <= 0, _JUST_INSIDE, away)
    fraction = jnp.where(upper > lower, (x - lower) / (upper - lower), 0.5)
    fraction = jnp.where(
        fraction <= 0, _JUST_INSIDE, jnp.where(fraction >= 1, 1 - _JUST_INSIDE, fraction)
    )
    one_sided = jnp.where(has_lower | has_upper, jnp.sqrt(away * (away + 2)), x)
    return jnp.where(has_lower & has_upper, 2 * jnp.arcsin(jnp.sqrt(fraction)), one_sided)
