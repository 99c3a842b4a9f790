"""`minimize`: bounds and constraints around the descent, batched and differentiable."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxq.core import Model, map_parameters, own_rules, ranges
from jaxq.core.results import Result
from jaxq.engine import compiled
from jaxq.optimization.descent import Descent, Status, into_box, out_of_box, view_of

_FEASIBLE = 1e-8
_ROUNDS = 40

_ADVICE = {
    Status.CONVERGED: "converged",
    Status.MAX_STEPS: "not converged in max_steps: raise it, or rescale the problem",
    Status.STALLED: "stalled: no step lowers the objective, which may have a kink or be noisy here",
    Status.NOT_FINITE: "the objective, a constraint or a gradient is not finite: change the start",
    Status.INFEASIBLE: "infeasible",
}


class Minimum(Result):
    """The end of each problem of a batch. `x` and `value` are differentiable where it converged."""

    x: Any
    value: Array
    status: Array
    steps: Array
    constraints: dict[str, Array]
    """The largest value of each constraint at `x`, which is at most 0 where it holds."""

    @property
    def converged(self) -> Array:
        return self.status == Status.CONVERGED

    @property
    def message(self) -> Any:
        """The status in words, with the constraints that fail: a string, or an array of them."""
        status = np.asarray(self.status)
        values = {name: np.asarray(value) for name, value in self.constraints.items()}
        words = np.empty(status.shape, object)
        for index in np.ndindex(status.shape):
            words[index] = _ADVICE[Status(int(status[index]))]
            if status[index] == Status.INFEASIBLE:
                failing = [name for name, value in values.items() if value[index] > _FEASIBLE]
                words[index] += f": cannot meet {', '.join(failing)}"
        return words[()]


class _Problem(NamedTuple):
    objective: Callable
    constraints: tuple[tuple[str, Callable], ...]
    descent: Descent


class _Round(NamedTuple):
    free: Array
    value: Array
    slack: Array
    prices: Array
    penalty: Array
    error: Array
    status: Array
    steps: Array
    rounds: Array


def _solve_one(problem: _Problem, start: Any, box: tuple[Any, Any], args: tuple) -> Minimum:
    flat, unravel = ravel_pytree(start)
    lower, upper = (ravel_pytree(side)[0].astype(flat.dtype) for side in box)

    def each_constraint(x: Any) -> list[Array]:
        return [jnp.ravel(constraint(x, *args)) for _, constraint in problem.constraints]

    def evaluate(free: Array) -> tuple[Array, Array]:
        x = unravel(into_box(free, lower, upper))
        value = jnp.asarray(problem.objective(x, *args), flat.dtype)
        if value.shape:
            raise ValueError(f"minimize: objective must give one number, got shape {value.shape}")
        return value, jnp.concatenate([flat[:0], *each_constraint(x)]).astype(flat.dtype)

    sizes = [x.size for x in jax.eval_shape(each_constraint, start)]
    n = len(flat)
    held = problem.descent.held(jnp.zeros_like(flat))

    def improve(last: _Round) -> _Round:
        def lagrangian(free: Array) -> tuple[Array, tuple[Array, Array]]:
            value, slack = evaluate(free)
            excess = jnp.maximum(slack, -last.prices / last.penalty)
            penalty = (excess * (last.prices + last.penalty * excess / 2)).sum()
            return value + penalty, (value, slack)

        def step(state: Any) -> Any:
            (total, extra), gradient = jax.value_and_grad(lagrangian, has_aux=True)(state.trial)
            gradient = jnp.where(held, 0, gradient)
            return problem.descent.tell(state, total, gradient, extra, lambda x: lagrangian(x)[0])

        state = problem.descent.start(last.free, (last.value, last.slack))
        state = lax.while_loop(lambda state: state.status == Status.RUNNING, step, state)
        value, slack = state.extra
        error = jnp.abs(jnp.maximum(slack, -last.prices / last.penalty)).max(initial=0)
        violated = slack.max(initial=0) > _FEASIBLE
        over = (last.penalty > 1e13) | (last.rounds + 1 >= _ROUNDS)
        stuck = violated & (error > last.error / 2)
        hopeless = jnp.where(stuck, Status.INFEASIBLE, Status.MAX_STEPS)
        settled = (error <= _FEASIBLE) | (state.status == Status.NOT_FINITE)
        return _Round(
            state.x,
            value,
            slack,
            jnp.maximum(last.prices + last.penalty * slack, 0),
            jnp.where(error > last.error / 10, 10 * last.penalty, last.penalty),
            error,
            jnp.where(settled, state.status, jnp.where(over, hopeless, Status.RUNNING)),
            last.steps + state.steps,
            last.rounds + 1,
        )

    def solve(_: Callable, guess: Array) -> tuple[Array, tuple]:
        # The augmented Lagrangian method; without constraints it ends after one round.
        zero = guess[-1]
        count = jnp.zeros((), int)
        none = guess[n:-1]
        penalty = zero + 10
        error = zero + jnp.inf
        running = count + Status.RUNNING
        first = _Round(guess[:n], zero, none, none, penalty, error, running, count, count)
        end = lax.while_loop(lambda state: state.status == Status.RUNNING, improve, first)
        report = end.status.astype(flat.dtype), end.steps.astype(flat.dtype), end.slack
        return jnp.concatenate([end.free, end.prices, end.value[None]]), report

    def optimality(point: Array) -> Array:
        free = point[:n]
        prices = point[n:-1]
        (value, slack), pull_back = jax.vjp(evaluate, free)
        (gradient,) = pull_back((jnp.ones_like(value), prices))
        # A variable that is held, or between equal bounds, must not make the system singular.
        gradient = jnp.where(held | (lower == upper), free, gradient)
        return jnp.concatenate([gradient, jnp.where(prices > 0, slack, prices), value - point[-1:]])

    @own_rules()
    def solve_linear(linear: Callable, rhs: Array) -> Array:
        return jnp.linalg.solve(jax.jacfwd(linear)(jnp.zeros_like(rhs)), rhs)

    free = lax.stop_gradient(out_of_box(flat, lower, upper))
    guess = jnp.concatenate([free, jnp.zeros(sum(sizes) + 1, flat.dtype)])
    point, report = lax.custom_root(optimality, guess, solve, solve_linear, has_aux=True)
    status, steps, slack = lax.stop_gradient(report)
    names = [name for name, _ in problem.constraints]
    worst = {name: x.max() for name, x in zip(names, jnp.split(slack, np.cumsum(sizes, dtype=int)))}
    status = jnp.where((lower <= upper).all(), status.astype(int), Status.NOT_FINITE)
    best = unravel(into_box(point[:n], lower, upper))
    return Minimum(best, point[-1], status, steps.astype(int), worst)


@compiled(static=2)
def _solve(
    problem: _Problem, batch: tuple[int, ...], start: Any, box: tuple, args: tuple
) -> Minimum:
    def spread(x: Array, event: int) -> Array:
        shape = x.shape[x.ndim - event :]
        return jnp.broadcast_to(x, batch + shape).reshape(math.prod(batch), *shape)

    def own_ndims(item: Any) -> Any:
        """How many trailing axes of each leaf belong to one problem."""
        if isinstance(item, Model):
            return map_parameters(item, lambda _, leaf: leaf.ndim)
        return max(item.ndim - len(batch), 0)

    if not batch:
        return _solve_one(problem, start, box, args)
    leaves, structure = jax.tree.flatten(args)
    ndims = jax.tree.leaves(jax.tree.map(own_ndims, args, is_leaf=lambda x: isinstance(x, Model)))
    in_axes = [0 if x.ndim > ndim else None for x, ndim in zip(leaves, ndims)]
    leaves = [spread(x, ndim) if x.ndim > ndim else x for x, ndim in zip(leaves, ndims)]
    start, box = jax.tree.map(lambda x: spread(x, x.ndim - len(batch)), (start, box))

    def solve(start: Any, box: Any, own: list) -> Minimum:
        return _solve_one(problem, start, box, jax.tree.unflatten(structure, own))

    minima = jax.vmap(solve, in_axes=(0, 0, in_axes))(start, box, leaves)
    return jax.tree.map(lambda x: x.reshape(*batch, *x.shape[1:]), minima)


def minimize(
    objective: Callable[..., Array],
    start: Any,
    *,
    args: tuple = (),
    bounds: tuple[Any, Any] = (None, None),
    constraints: Mapping[str, Callable[..., Array]] | None = None,
    batch_ndim: int = 0,
    optimizer: Any = None,
    tolerance: float = 1e-7,
    max_steps: int | None = None,
) -> Minimum:
    """A local minimum of `objective(x, *args)` over a pytree x, from `start`.

    `bounds` is (lower, upper): each is None, a number, or a pytree like `start`. The objective is
    never evaluated outside them. Each of `constraints` is a function like the objective, all of
    whose values must be at most 0; scale it so that 1e-8 is negligible.

    With `batch_ndim`, that many leading axes of `start` run over separate problems, and the
    functions see one problem. So do the leading axes of the arrays in `args`, and the batch axes of
    its models; scalars are shared.

    `optimizer` is any optax optimiser, in place of L-BFGS. It sees a pytree like `start`, so
    `optax.multi_transform` and `optax.masked` can tell its parts apart. A problem has converged
    when |gradient|·max(|x|, 1) is below `tolerance` times the objective (or, near an objective of
    0, the first gradient). It is differentiable in `args`, `bounds` and closed-over values.

    Args:
        objective: a JAX function that gives one number.
        start: the initial x.
        args: further arguments of the functions.
        bounds: (lower, upper).
        constraints: functions that must be at most 0, by name.
        batch_ndim: how many leading axes run over separate problems.
        optimizer: an optax optimiser, in place of L-BFGS.
        tolerance: of the gradient.
        max_steps: the most that the search takes.

    Returns:
        `x` and `value`, and for each problem `status`, `converged` and `message`.

    Examples:
        >>> found = jq.planning.minimize(lambda x: (x - 3) ** 2, 1.0, bounds=(0, 2))
        >>> print(f"{found.x:.3f}", found.converged)
        2.000 True
    """
    ranges.checked("minimize", "tolerance", tolerance, ranges.POSITIVE)
    if max_steps is None:
        max_steps = 1000 if optimizer is None else 20_000
    max_steps = ranges.count("minimize", "max_steps", max_steps, 1)
    descent = Descent(optimizer, float(tolerance), max_steps)
    batch_ndim = ranges.count("minimize", "batch_ndim", batch_ndim, 0)
    if constraints is not None and not isinstance(constraints, Mapping):
        raise ValueError("minimize: constraints must be a dict from names to functions")
    given = jax.tree.leaves((start, args, bounds))
    ranges.refuse_missing("minimize", "start, args or bounds", given)
    start = jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x, float)), start)
    leaves = jax.tree.leaves(start)
    if not leaves or any(x.ndim < batch_ndim for x in leaves):
        raise ValueError(f"minimize: start must hold arrays with at least {batch_ndim} axes")
    shapes = {f"start[{i}]": x.shape[:batch_ndim] for i, x in enumerate(leaves)}
    batch = ranges.common_shape("minimize", shapes)

    def side(limits: Any, default: float) -> Any:
        def fill(limit: Any, below: Any) -> Any:
            limit = default if limit is None else limit
            return jax.tree.map(lambda x: jnp.full(x.shape, jnp.asarray(limit), x.dtype), below)

        return jax.tree.map(fill, limits, start, is_leaf=lambda x: x is None)

    box = side(bounds[0], -np.inf), side(bounds[1], np.inf)
    crossed = jax.tree.leaves(jax.tree.map(lambda low, high: ~(low <= high).all(), *box))
    if not ranges.is_traced(crossed) and any(crossed):
        raise ValueError("minimize: bounds must have lower <= upper")
    count = itertools.count()
    events = (x.shape[batch_ndim:] for x in leaves)
    numbered = (np.fromiter(count, int, math.prod(shape)).reshape(shape) for shape in events)
    places = jax.tree.unflatten(jax.tree.structure(start), numbered)
    descent = dataclasses.replace(descent, view=optimizer and view_of(places))
    problem = _Problem(objective, tuple((constraints or {}).items()), descent)
    return _solve(problem, batch, start, box, jax.tree.map(jnp.asarray, tuple(args)))
