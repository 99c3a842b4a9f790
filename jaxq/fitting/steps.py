"""The descent on a likelihood, driven step by step.

The costly program is then compiled once, for the descent, the Hessian and the bootstrap alike.
"""

from typing import Any, Protocol

import jax
import numpy as np
from jax import Array

from jaxq.engine import compiled
from jaxq.fitting.coordinates import Coordinates, Kind
from jaxq.optimization.descent import Descent, State, Status, into_box, out_of_box

_SHAPE_REACH = 8
_PADDED_TO = 24
"""L-BFGS gets a multiple of so many coordinates, so that one program serves every model."""


class Objective(Protocol):
    """What a fit minimises, such as a `Likelihood`. `u` has a row for each data set."""

    coordinates: Coordinates

    def __call__(self, u: np.ndarray, wanted: Any = True) -> tuple[np.ndarray, np.ndarray]:
        """The values and the gradients of the `wanted` data sets."""


@compiled(static=1)
def _begin(descent: Descent, start: Array, lower: Array, upper: Array) -> tuple[State, Array]:
    state = jax.vmap(descent.start)(out_of_box(start, lower, upper))
    return state, into_box(state.trial, lower, upper)


@compiled(static=1)
def _advance(
    descent: Descent, state: State, value: Array, gradient: Array, box: tuple
) -> tuple[State, Array]:
    _, derivative = jax.jvp(lambda free: into_box(free, *box), (state.trial,), (gradient,))
    state = jax.vmap(descent.tell)(state, value, derivative)
    return state, into_box(state.trial, *box)


def descend(
    objective: Objective, descent: Descent, box: np.ndarray, held: np.ndarray, start: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """From `start`, within the lower and upper bounds `box`: the last u, and the `Status`."""
    size = held.shape[1]
    padding = (0, 0), (0, 0 if descent.optimizer else -size % _PADDED_TO)
    bounds = tuple(np.pad(x, padding, constant_values=y) for x, y in zip(box, (-np.inf, np.inf)))
    # A shape that runs off to 0 or infinity is given up before its evaluations grow slow.
    reach = np.where([x is Kind.SHAPE for x in objective.coordinates.kinds], _SHAPE_REACH, np.inf)
    state, u = _begin(descent, np.pad(start, padding), *bounds)
    while (running := np.asarray(state.status) == Status.RUNNING).any():
        values, gradients = objective(np.asarray(u)[:, :size], running)
        gradients = np.pad(np.where(held, 0, gradients), padding)
        state, u = _advance(descent, state, values, gradients, bounds)
        if (gone := (np.abs(np.asarray(state.x))[:, :size] > reach).any(-1)).any():
            status = np.where(gone, Status.STALLED, state.status)
            state = state._replace(status=jax.device_put(status))
    return np.asarray(u)[:, :size], np.asarray(state.status)


def choose_descent(optimizer: Any, coordinates: Coordinates, tolerance: float) -> Descent:
    """The built-in L-BFGS stands in for an optimiser that evaluates the objective itself."""
    built_in = Descent(None, tolerance, 200, max_move=1.5)
    if optimizer is None:
        return built_in
    own = Descent(optimizer, 1e-5, 2000, view=coordinates.view)
    start = np.zeros(len(coordinates.kinds))
    jax.eval_shape(own.held, start)  # raises if its labels do not match the parameters
    try:
        jax.eval_shape(lambda u: own.tell(own.start(u), u[0], u), start)
    except (TypeError, ValueError):
        return built_in
    return own
