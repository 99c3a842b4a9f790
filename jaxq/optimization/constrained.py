"""`minimize`: minimisation with bounds and constraints, batched and differentiable.

Bounds are removed by a change of variables, `into_box`. Constraints are handled by the augmented
Lagrangian method, each round of which is an unconstrained `Descent`. Derivatives of the solution
come from the implicit function theorem, applied to the conditions of optimality.
"""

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
from jaxq.core.types import PyTree
from jaxq.engine import compiled
from jaxq.optimization.descent import Descent, State, Status, into_box, out_of_box, view_of

_FEASIBLE = 1e-8
"""A constraint counts as met if its value is at most this."""
_ROUNDS = 40
"""The most rounds of the augmented Lagrangian method. It bounds the work on a hopeless problem."""
_LARGEST_PENALTY = 1e13
"""The method gives up beyond this penalty, where the objective is all but lost in rounding."""

_ADVICE = {
    Status.CONVERGED: "converged",
    Status.MAX_STEPS: "not converged in max_steps: raise it, or rescale the problem",
    Status.STALLED: "stalled: no step lowers the objective, which may have a kink or be noisy here",
    Status.NOT_FINITE: "the objective, a constraint or a gradient is not finite: change the start",
    Status.INFEASIBLE: "infeasible",
}


class Minimum(Result):
    """The outcome of each problem of a batch.

    `x` and `value` are differentiable where the problem converged.

    Examples:
        >>> found = jq.planning.minimize(lambda x: (x - 3) ** 2, 1.0, bounds=(0, 2))
        >>> print(f"{found.x:.3f} {found.value:.3f}", found.converged)
        2.000 1.000 True
    """

    x: PyTree
    value: Array
    status: Array
    steps: Array
    constraints: dict[str, Array]
    """The largest value of each constraint at `x`, which is at most 0 where it holds."""

    @property
    def converged(self) -> Array:
        """Whether the search converged, for each problem."""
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
    """The static part of a problem, which keys the compiled program."""

    objective: Callable
    constraints: tuple[tuple[str, Callable], ...]
    descent: Descent


class _Round(NamedTuple):
    """The state of the augmented Lagrangian method between its rounds."""

    free: Array
    """The unconstrained variables, which `into_box` maps to x."""
    value: Array
    slack: Array
    """The values of the constraints. One that is above 0 is violated."""
    multipliers: Array
    penalty: Array
    error: Array
    """The largest violation of a constraint, or of complementary slackness."""
    status: Array
    steps: Array
    rounds: Array


def _solve_one(
    problem: _Problem, start: PyTree, box: tuple[PyTree, PyTree], args: tuple
) -> Minimum:
    """Solve one problem, with no batch axes. `box` holds the lower and the upper bounds."""
    flat, unravel = ravel_pytree(start)
    lower, upper = (ravel_pytree(side)[0].astype(flat.dtype) for side in box)

    def each_constraint(x: PyTree) -> list[Array]:
        return [jnp.ravel(constraint(x, *args)) for _, constraint in problem.constraints]

    def evaluate(free: Array) -> tuple[Array, Array]:
        """The objective, and the values of all the constraints as one vector."""
        x = unravel(into_box(free, lower, upper))
        value = jnp.asarray(problem.objective(x, *args), flat.dtype)
        if value.shape:
            raise ValueError(f"minimize: objective must give one number, got shape {value.shape}")
        return value, jnp.concatenate([flat[:0], *each_constraint(x)]).astype(flat.dtype)

    sizes = [x.size for x in jax.eval_shape(each_constraint, start)]
    n = len(flat)
    held = problem.descent.held(jnp.zeros_like(flat))

    def improve(last: _Round) -> _Round:
        """One round: minimise the augmented Lagrangian, then update multipliers and penalty."""

        def lagrangian(free: Array) -> tuple[Array, tuple[Array, Array]]:
            value, slack = evaluate(free)
            # A constraint c ≤ 0 with multiplier λ and penalty ρ adds λe + ρe²/2, where
            # e = max(c, -λ/ρ). That term is constant where the constraint holds with room to spare.
            excess = jnp.maximum(slack, -last.multipliers / last.penalty)
            penalty = (excess * (last.multipliers + last.penalty * excess / 2)).sum()
            return value + penalty, (value, slack)

        def step(state: State) -> State:
            (total, extra), gradient = jax.value_and_grad(lagrangian, has_aux=True)(state.trial)
            gradient = jnp.where(held, 0, gradient)
            return problem.descent.tell(state, total, gradient, extra, lambda x: lagrangian(x)[0])

        state = problem.descent.start(last.free, (last.value, last.slack))
        state = lax.while_loop(lambda state: state.status == Status.RUNNING, step, state)
        value, slack = state.extra
        error = jnp.abs(jnp.maximum(slack, -last.multipliers / last.penalty)).max(initial=0)
        violated = slack.max(initial=0) > _FEASIBLE
        over = (last.penalty > _LARGEST_PENALTY) | (last.rounds + 1 >= _ROUNDS)
        # If the method gives up while a violation is no longer halving, call the problem
        # infeasible. Otherwise it was still making progress, and merely ran out of rounds.
        stuck = violated & (error > last.error / 2)
        failure = jnp.where(stuck, Status.INFEASIBLE, Status.MAX_STEPS)
        settled = (error <= _FEASIBLE) | (state.status == Status.NOT_FINITE)
        # Each multiplier becomes max(λ + ρc, 0). The penalty grows tenfold unless the error has
        # fallen tenfold.
        return _Round(
            state.x,
            value,
            slack,
            jnp.maximum(last.multipliers + last.penalty * slack, 0),
            jnp.where(error > last.error / 10, 10 * last.penalty, last.penalty),
            error,
            jnp.where(settled, state.status, jnp.where(over, failure, Status.RUNNING)),
            last.steps + state.steps,
            last.rounds + 1,
        )

    def solve(_: Callable, guess: Array) -> tuple[Array, tuple]:
        """Run the rounds. Without constraints there is only one.

        The guess and the solution are vectors of the free variables, the multipliers and the
        objective's value. The status, steps and constraints' values are returned beside it.
        """
        zero = guess[-1]
        count = jnp.zeros((), int)
        none = guess[n:-1]
        penalty = zero + 10
        error = zero + jnp.inf
        running = count + Status.RUNNING
        first = _Round(guess[:n], zero, none, none, penalty, error, running, count, count)
        end = lax.while_loop(lambda state: state.status == Status.RUNNING, improve, first)
        report = end.status.astype(flat.dtype), end.steps.astype(flat.dtype), end.slack
        return jnp.concatenate([end.free, end.multipliers, end.value[None]]), report

    def optimality(point: Array) -> Array:
        """The Karush-Kuhn-Tucker conditions, as a vector that is 0 at the solution.

        The Lagrangian's gradient is 0, each active constraint is 0, each inactive constraint's
        multiplier is 0, and the last entry of `point` equals the objective.
        """
        free = point[:n]
        multipliers = point[n:-1]
        (value, slack), pull_back = jax.vjp(evaluate, free)
        (gradient,) = pull_back((jnp.ones_like(value), multipliers))
        # A variable that is frozen, or between equal bounds, would make the system singular. Its
        # equation is replaced by one that gives it a derivative of 0.
        gradient = jnp.where(held | (lower == upper), free, gradient)
        return jnp.concatenate(
            [gradient, jnp.where(multipliers > 0, slack, multipliers), value - point[-1:]]
        )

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
    problem: _Problem, batch: tuple[int, ...], start: PyTree, box: tuple, args: tuple
) -> Minimum:
    """Solve every problem, by flattening the batch and mapping `_solve_one` over it."""

    def flatten_batch(x: Array, event: int) -> Array:
        shape = x.shape[x.ndim - event :]
        return jnp.broadcast_to(x, batch + shape).reshape(math.prod(batch), *shape)

    def event_ndims(item: Any) -> Any:
        """How many trailing axes of each leaf belong to one problem."""
        if isinstance(item, Model):
            return map_parameters(item, lambda _, leaf: leaf.ndim)
        return max(item.ndim - len(batch), 0)

    if not batch:
        return _solve_one(problem, start, box, args)
    leaves, structure = jax.tree.flatten(args)
    ndims = jax.tree.leaves(jax.tree.map(event_ndims, args, is_leaf=lambda x: isinstance(x, Model)))
    in_axes = [0 if x.ndim > ndim else None for x, ndim in zip(leaves, ndims)]
    leaves = [flatten_batch(x, ndim) if x.ndim > ndim else x for x, ndim in zip(leaves, ndims)]
    start, box = jax.tree.map(lambda x: flatten_batch(x, x.ndim - len(batch)), (start, box))

    def solve(start: PyTree, box: tuple, own: list) -> Minimum:
        return _solve_one(problem, start, box, jax.tree.unflatten(structure, own))

    minima = jax.vmap(solve, in_axes=(0, 0, in_axes))(start, box, leaves)
    return jax.tree.map(lambda x: x.reshape(*batch, *x.shape[1:]), minima)


def minimize(
    objective: Callable[..., Array],
    start: PyTree,
    *,
    args: tuple = (),
    bounds: tuple[PyTree, PyTree] = (None, None),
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
        tolerance: the relative size of the gradient at which a problem has converged.
        max_steps: the most steps of a descent; by default 1,000, or 20,000 with an `optimizer`.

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

    def side(limits: PyTree, default: float) -> PyTree:
        """Expand the lower or the upper bounds to match `start`, with `default` for None."""

        def fill(limit: Any, below: PyTree) -> PyTree:
            limit = default if limit is None else limit
            return jax.tree.map(lambda x: jnp.full(x.shape, jnp.asarray(limit), x.dtype), below)

        return jax.tree.map(fill, limits, start, is_leaf=lambda x: x is None)

    box = side(bounds[0], -np.inf), side(bounds[1], np.inf)
    crossed = jax.tree.leaves(jax.tree.map(lambda low, high: ~(low <= high).all(), *box))
    if not ranges.is_traced(crossed) and any(crossed):
        raise ValueError("minimize: bounds must have lower <= upper")
    # Number the entries of one problem's x, so a custom optimiser can see them shaped as `start`.
    count = itertools.count()
    events = (x.shape[batch_ndim:] for x in leaves)
    numbered = (np.fromiter(count, int, math.prod(shape)).reshape(shape) for shape in events)
    places = jax.tree.unflatten(jax.tree.structure(start), numbered)
    descent = dataclasses.replace(descent, view=optimizer and view_of(places))
    problem = _Problem(objective, tuple((constraints or {}).items()), descent)
    return _solve(problem, batch, start, box, jax.tree.map(jnp.asarray, tuple(args)))
