"""The objectives of a batch of data sets, and the descent on them, driven step by step.

The costly objective is then compiled once, for the descent, the Hessian and the bootstrap alike.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxq.core import own_rules
from jaxq.engine import compiled, on_cpu
from jaxq.engine.grid import Grid, Task
from jaxq.engine.jacobians import WithJacobian
from jaxq.engine.stages import every_row
from jaxq.fitting.coordinates import Coordinates, Kind
from jaxq.fitting.families import as_one_family
from jaxq.fitting.objectives import Problem, Rows, varying_likelihood
from jaxq.optimization.descent import Descent, State, Status, into_box, out_of_box

_SHAPE_REACH = 8


def stack(trees: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *x: np.stack(x), *trees)


@dataclasses.dataclass(frozen=True)
class _WithGradient:
    """The kernel of one data set, on the leaves of its problem and then its coordinates."""

    objective: Callable
    coordinates: Coordinates
    structure: Any
    used: tuple[int, ...]
    """Which entries of the vector are the coordinates."""

    @own_rules()
    def __call__(self, arguments: list[Array]) -> Any:
        problem, u = self.structure.unflatten(arguments[:-1]), arguments[-1]

        def at(arguments: list[Array]) -> Any:
            return self.objective(self.coordinates, arguments[0][np.array(self.used, int)], problem)

        return WithJacobian(at, (0,), (1,), try_reverse=self.objective is varying_likelihood)([u])


class Surface:
    """An objective for each data set of a batch, with its gradient, wherever it is wanted."""

    def __init__(
        self,
        objectives: tuple[Callable, ...],
        coordinates: Coordinates,
        problems: list[Problem],
        among_others: bool,
    ) -> None:
        if isinstance(problems[0].data, Rows):
            most = max(len(problem.data.times) for problem in problems)
            length = 1024 * (1 << ((most - 1) // 1024).bit_length())
            problems = [problem._replace(data=problem.data.padded(length)) for problem in problems]
        own = stack(problems)
        shared, common, self.used = coordinates, own, list(range(len(coordinates.kinds)))
        if (
            among_others and objectives[1:] and on_cpu()
        ):  # an accelerator would run every family's branch
            shared, common, self.used = as_one_family(coordinates, own)
        self.size = len(shared.kinds)
        forms = [(shared, common, range(self.size)), (coordinates, own, self.used)]
        self.stages = [
            (
                _WithGradient(objective, form, jax.tree.structure(problem), tuple(used)),
                jax.tree.leaves(problem),
            )
            for objective, (form, problem, used) in zip(objectives, forms)
        ]

    def __call__(self, u: np.ndarray, wanted: Any = True) -> tuple[np.ndarray, np.ndarray]:
        rows = np.flatnonzero(np.broadcast_to(wanted, len(u)))
        values, (whole, derivatives) = np.full(len(u), np.nan), np.zeros((2, len(u), self.size))
        whole[:, self.used] = u
        calls = [(kernel, [x[rows] for x in (*leaves, whole)]) for kernel, leaves in self.stages]
        values[rows], (derivatives[rows],) = every_row(
            [Task(k, Grid((len(rows),), ((len(rows),),) * len(x)), x) for k, x in calls]
        )
        return values, derivatives[:, self.used]


@compiled(static=1)
def _begin(descent: Descent, lower: Array, upper: Array) -> tuple[State, Array]:
    state = jax.vmap(descent.start)(out_of_box(jnp.zeros_like(lower), lower, upper))
    return state, into_box(state.trial, lower, upper)


@compiled(static=1)
def _advance(
    descent: Descent, state: State, value: Array, gradient: Array, box: tuple
) -> tuple[State, Array]:
    _, derivative = jax.jvp(lambda free: into_box(free, *box), (state.trial,), (gradient,))
    state = jax.vmap(descent.tell)(state, value, derivative)
    return state, into_box(state.trial, *box)


def descend(
    surface: Surface,
    descent: Descent,
    box: tuple,
    kinds: list[Kind],
    held: np.ndarray,
    on_step: Callable,
) -> tuple[np.ndarray, np.ndarray]:
    # A shape that runs off to 0 or infinity is given up before its evaluations grow slow.
    reach = np.array([_SHAPE_REACH if kind is Kind.SHAPE else np.inf for kind in kinds])
    state, u = _begin(descent, *box)
    while (running := np.asarray(state.status) == Status.RUNNING).any():
        values, gradients = surface(np.asarray(u), running)
        state, u = _advance(descent, state, values, np.where(held, 0, gradients), box)
        on_step()
        gone = (np.abs(np.asarray(state.x)) > reach).any(-1)
        state = state._replace(status=jax.device_put(np.where(gone, Status.STALLED, state.status)))
    return np.asarray(u), np.asarray(state.status)


def choose_descent(optimizer: Any, coordinates: Coordinates, tolerance: float) -> Descent:
    """The built-in L-BFGS stands in for an optimiser that evaluates the objective itself."""
    built_in = Descent(None, tolerance, 300, max_move=1.5)
    if optimizer is None:
        return built_in
    own = Descent(optimizer, 50 * tolerance, 3000, view=coordinates.view)
    start = np.zeros(len(coordinates.kinds))
    jax.eval_shape(own.held, start)  # raises if its labels do not match the parameters
    try:
        jax.eval_shape(lambda u: own.tell(own.start(u), u[0], u), start)
    except (TypeError, ValueError):
        return built_in
    return own
