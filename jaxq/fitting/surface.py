"""The objectives of a batch of data sets, and the descent on them, driven step by step.

The costly objective is then compiled once, for the descent, the Hessian and the bootstrap alike.
"""

import functools
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxq import batching
from jaxq.compiling import compiled
from jaxq.fitting import objectives
from jaxq.fitting.coordinates import Coordinates, Kind
from jaxq.fitting.objectives import BLOCK, Problem, Rows
from jaxq.optimization.descent import Descent, State, Status, into_box, out_of_box

_SHAPE_REACH = 8


def stack(trees: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *x: np.stack(x), *trees)


class Surface:
    """An objective for each data set of a batch, evaluated where it is wanted, on every core."""

    def __init__(
        self, objective: Callable, coordinates: Coordinates, problems: list[Problem]
    ) -> None:
        if isinstance(problems[0].data, Rows):
            most = max(len(problem.data.times) for problem in problems)
            length = 1024 * (1 << ((most - 1) // 1024).bit_length())
            problems = [problem._replace(data=problem.data.padded(length)) for problem in problems]
        self.evaluate = functools.partial(objectives.evaluate_block, objective, coordinates)
        size = batching.chunk_length(
            len(problems), min(BLOCK, -(-len(problems) // batching.threads()))
        )
        self.groups = [
            np.arange(at, min(at + size, len(problems))) for at in range(0, len(problems), size)
        ]
        self.blocks = [
            jax.device_put(stack([problems[i] for i in np.resize(group, BLOCK)]))
            for group in self.groups
        ]

    def __call__(self, u: np.ndarray, wanted: Any = True) -> tuple[np.ndarray, np.ndarray]:
        wanted = np.broadcast_to(wanted, len(u))

        def run(group: np.ndarray, block: Problem) -> list[np.ndarray]:
            needed = np.pad(wanted[group], (0, BLOCK - len(group)))
            results = self.evaluate(u[np.resize(group, BLOCK)], block, needed)
            return [np.asarray(x)[: len(group)] for x in results]

        with ThreadPoolExecutor(batching.threads()) as pool:
            values, gradients = zip(*pool.map(run, self.groups, self.blocks))
        return np.concatenate(values), np.concatenate(gradients)


@compiled(static=1)
def _begin(descent: Descent, lower: Array, upper: Array) -> tuple[State, Array]:
    state = jax.vmap(descent.start)(out_of_box(jnp.zeros_like(lower), lower, upper))
    return state, into_box(state.trial, lower, upper)


@compiled(static=1)
def _advance(
    descent: Descent, state: State, value: Array, gradient: Array, box: tuple
) -> tuple[State, Array]:
    _, slope = jax.jvp(lambda free: into_box(free, *box), (state.trial,), (gradient,))
    state = jax.vmap(descent.tell)(state, value, slope)
    return state, into_box(state.trial, *box)


def descend(
    surface: Surface, descent: Descent, box: tuple, kinds: list[Kind]
) -> tuple[np.ndarray, np.ndarray]:
    # A shape that runs off to 0 or infinity is given up before its evaluations grow slow.
    reach = np.array([_SHAPE_REACH if kind is Kind.SHAPE else np.inf for kind in kinds])
    state, u = _begin(descent, *box)
    while (running := np.asarray(state.status) == Status.RUNNING).any():
        state, u = _advance(descent, state, *surface(np.asarray(u), running), box)
        gone = (np.abs(np.asarray(state.x)) > reach).any(-1)
        state = state._replace(status=jax.device_put(np.where(gone, Status.STALLED, state.status)))
    return np.asarray(u), np.asarray(state.status)


def choose_descent(optimizer: Any, tolerance: float) -> Descent:
    """The built-in L-BFGS stands in for an optimiser that evaluates the objective itself."""
    built_in = Descent(None, tolerance, 300, max_move=1.5)
    if optimizer is None:
        return built_in
    own = Descent(optimizer, 50 * tolerance, 3000)
    jax.eval_shape(own.start, np.zeros(1))
    try:
        jax.eval_shape(lambda u: own.tell(own.start(u), u[0], u), np.zeros(1))
    except (TypeError, ValueError):
        return built_in
    return own
