"""Minimise an objective, with a Python loop around the optimiser's compiled steps.

The objective is evaluated outside the optimiser's program. So the likelihood, which is slow to
compile, is compiled once and shared by the descent, the Hessian and the bootstrap.
"""

from typing import Protocol

import jax
import numpy as np
from jax import Array

from jaxq.engine import compiled
from jaxq.fitting.coordinates import Coordinates, Kind
from jaxq.fitting.problem import Optimizer
from jaxq.optimization.descent import Descent, State, Status, into_box, out_of_box

_SHAPE_REACH = 8
"""The search gives up once a shape parameter has moved by a factor of e⁸, or about 3,000.

The shape is then heading for 0 or infinity, where evaluations grow slow.
"""
_PADDED_TO = 24
"""L-BFGS pads the coordinates to a multiple of this, so that most models share one program."""


class Objective(Protocol):
    """What a fit minimises, such as a `Likelihood`. `u` has a row for each data set."""

    coordinates: Coordinates

    def __call__(
        self, u: np.ndarray, wanted: np.ndarray | bool = True
    ) -> tuple[np.ndarray, np.ndarray]:
        """The values and the gradients of the `wanted` data sets."""


@compiled(static=1)
def _begin(descent: Descent, start: Array, lower: Array, upper: Array) -> tuple[State, Array]:
    """The optimiser's first state, and the first `u` to evaluate."""
    state = jax.vmap(descent.start)(out_of_box(start, lower, upper))
    return state, into_box(state.trial, lower, upper)


@compiled(static=1)
def _advance(
    descent: Descent, state: State, value: Array, gradient: Array, box: tuple[Array, ...]
) -> tuple[State, Array]:
    """Give the optimiser the objective at its trial point. Returns its state and the next `u`."""
    # The optimiser works in unbounded variables, which `into_box` maps into the bounds. That map is
    # elementwise, so a forward derivative applies the chain rule to the gradient.
    _, derivative = jax.jvp(lambda free: into_box(free, *box), (state.trial,), (gradient,))
    state = jax.vmap(descent.tell)(state, value, derivative)
    return state, into_box(state.trial, *box)


def descend(
    objective: Objective, descent: Descent, box: np.ndarray, held: np.ndarray, start: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Minimise `objective` from `start`. Returns the last `u` and the `Status` of each data set.

    `box` holds the lower and the upper bounds. The coordinates in the mask `held` do not move.
    """
    size = held.shape[1]
    padding = (0, 0), (0, 0 if descent.optimizer else -size % _PADDED_TO)
    bounds = tuple(np.pad(x, padding, constant_values=y) for x, y in zip(box, (-np.inf, np.inf)))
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


def choose_descent(optimizer: Optimizer, coordinates: Coordinates, tolerance: float) -> Descent:
    """The descent with the user's optimiser, or else with the built-in L-BFGS.

    An optimiser that must evaluate the objective itself, as in a line search, cannot be driven from
    outside. The built-in L-BFGS replaces it.
    """
    built_in = Descent(None, tolerance, 200, max_move=1.5)
    if optimizer is None:
        return built_in
    # A user's optimiser is likely to be of first order, so it gets more steps and a fixed
    # tolerance.
    own = Descent(optimizer, 1e-5, 2000, view=coordinates.view)
    start = np.zeros(len(coordinates.kinds))
    jax.eval_shape(own.held, start)  # raises if its labels do not match the parameters
    try:
        jax.eval_shape(lambda u: own.tell(own.start(u), u[0], u), start)
    except (TypeError, ValueError):
        return built_in
    return own
