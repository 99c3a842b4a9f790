"""Quantiles from a solver's values, by Newton's method in log t on the log cumulative hazard.

For a Weibull distribution that function is a straight line, and for most others it is nearly so. A
step that would cross nearly all of the bracket found so far halves the bracket instead.

A solver whose times share their work, as those of a mesh do, takes all the levels at once. It also
evaluates 64 earlier times, the probes, which cost it little and show where a long step should end.

Cost: about four times of a fixed-node solver for each level, or two or three meshes for all.

Where it fails: wherever the solver does, and on a level inside an atom.

The error estimate is relative to t. It is the solver's error in the smaller tail, plus the part of
the last step that the density's error leaves in doubt, over t·pdf. The square of that step is
added, for the steps that are not taken. It is infinite unless the last step was below 2e-5.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxq.core import part, static, unchecked
from jaxq.distributions import Values, levels
from jaxq.distributions.abstract import AbstractDistribution, evaluate
from jaxq.numerics import quadrature
from jaxq.numerics.euler import Sum
from jaxq.solvers.inversion.each_time import at_each_time
from jaxq.solvers.problem import Problem, Solvable
from jaxq.solvers.solver import Answer, Solver

PROBES = 64
"""How many earlier times are evaluated beside the levels, where the times share their work."""
_MOST_STEPS = 12
"""About four steps are usual. A level that needs more than this is left to the next solver."""
_LAST_STEP = 2e-5
"""The search ends after a step this small in log t. What remains is about its square, 4e-10."""
_LONGEST_STEP = 2
"""A step in log t is cut to this length, as the line that it follows holds only nearby."""
_SHORT_STEP = 0.01
"""Within this distance in log t, Newton's step is better than interpolation among the probes."""


class _Search(NamedTuple):
    """The state of the search, with an entry for each level."""

    t: Array
    low: Array
    high: Array
    """The root is known to lie between `low` and `high`."""
    move: Array
    """The size of Newton's last step, in log t."""
    error: Array
    steps: Array


class _Solved(AbstractDistribution):
    """A distribution whose values come from one solver, as does a quantile's derivative."""

    dist: Solvable = part(Solvable)
    solver: Solver = static()

    # `vmap` traces the body of a loop several times. With `jit`, it traces this only once.
    @jax.jit
    def at(self, t: Array) -> Answer:
        return self.solver.solve(self.dist._problem(), t.ravel())


@evaluate.register
def _(dist: _Solved, t: Array) -> Values:
    return Values(*(x.reshape(t.shape) for x in dist.at(t).values))


def _hazard(at: Values, t: Array) -> tuple[Array, Array]:
    """The log of the cumulative hazard, and the derivative of log t with respect to that log."""
    hazard = jnp.where(at.cdf < 0.5, -jnp.log1p(-at.cdf), -jnp.log(at.sf))
    return jnp.log(hazard), hazard * at.sf / (t * at.pdf)


def _between_probes(target: Array, probe_times: Array, hazard: Array, slope: Array) -> Array:
    """The root by inverse interpolation among the probes, or NaN if it lies outside them.

    The secant errs to one side and Newton's steps as far to the other, so this takes their mean.
    """
    logs = jnp.log(probe_times)
    moves = jnp.nan_to_num((target - hazard) * slope).clip(logs[0] - logs[1], logs[1] - logs[0])
    # Interpolation needs finite values that never fall, which noise in the far tail would break.
    rising = lax.cummax(jnp.nan_to_num(hazard, nan=jnp.inf).clip(-700, 700))
    return jnp.exp(jnp.interp(target, rising, logs + moves / 2, jnp.nan, jnp.nan))


def _improve(known: _Solved, with_probes: bool, target: Array, last: _Search) -> _Search:
    """Take one step for each level, towards the time at which the log hazard is `target`."""
    times = last.t
    count = len(last.t)
    if with_probes:
        earliest = times.min() * jnp.exp(-_LONGEST_STEP)
        times = jnp.append(times, quadrature.geometric(earliest, times.max(), PROBES - 1))
    at, errors, _, irreducible, _ = known.at(times)
    hazard, slope = _hazard(at, times)
    t = last.t
    move = (target - hazard[:count]) * slope[:count]
    of_tail = (jnp.where(at.cdf < 0.5, errors.cdf, errors.sf) - irreducible)[:count]
    error = (of_tail / t + jnp.abs(move) * errors.pdf[:count]) / at.pdf[:count] + move**2
    low, high = jnp.where(move > 0, t, last.low), jnp.where(move < 0, t, last.high)
    t *= jnp.exp(move.clip(-_LONGEST_STEP, _LONGEST_STEP))
    # Where the hazard rises and falls, as it does over a day, Newton's steps may go in circles.
    strays = (jnp.abs(move) > 0.9 * jnp.log(high / low)) & (jnp.abs(move) > _LAST_STEP)
    t = jnp.where(strays, jnp.sqrt(low * high), t)
    if with_probes:
        probed = (x[count:] for x in (times, hazard, slope))
        root = jax.vmap(_between_probes, (0, None, None, None))(target, *probed)
        is_long = ~(jnp.abs(move) <= _SHORT_STEP)
        t = jnp.where(is_long, jnp.where(root > 0, root, t), t)
    return _Search(t, low, high, jnp.abs(move), error, last.steps + 1)


def _search(dist: Solvable, solver: Solver, probing: Solver | None, p: Array) -> Sum:
    """Search with `probing` if it is given. The derivative always comes from `solver`."""
    known = lax.stop_gradient(unchecked(_Solved, dist=dist, solver=probing or solver))
    inside = (p > 0) & (p < 1)
    hazard = -jnp.log1p(-lax.stop_gradient(jnp.where(inside, p, 0.5).ravel()))

    def goes_on(last: _Search) -> Array:
        return (last.move > _LAST_STEP).any() & (last.steps < _MOST_STEPS)

    # The first guess is the quantile of an exponential time, but not far below its mean.
    start = known.dist._problem().typical_time() * jnp.maximum(hazard, 0.3)
    if probing:
        start *= 2  # The probes lie before the guess, so it starts higher to bracket the root.
    one = jnp.ones_like(hazard)
    first = _Search(start, 0 * one, jnp.inf * one, one, one, jnp.array(0))
    improve = functools.partial(_improve, known, probing is not None, jnp.log(hazard))
    found = lax.while_loop(goes_on, improve, first)
    t, move, error = (x.reshape(p.shape) for x in (found.t, found.move, found.error))
    settled = inside & (move <= _LAST_STEP) & (error >= 0) & (t > 0) & (t < jnp.inf)
    solved = unchecked(_Solved, dist=dist, solver=solver)
    return Sum(levels.at_level(solved, p, t), jnp.where(settled, error, jnp.inf))


def level_by_level(problem: Problem, solver: Solver, p: Array) -> Sum:
    """The quantiles at a vector of levels and their relative errors, each by its own search."""
    return at_each_time(functools.partial(_search, problem.dist, solver, None), p)


def all_levels_at_once(problem: Problem, solver: Solver, probing: Solver, p: Array) -> Sum:
    """The same from one search, for a solver whose times share their work.

    `probing` is the form of the solver that the search uses. The last `PROBES` of its times are
    probes, whose accuracy it need not work for.
    """
    return _search(problem.dist, solver, probing, p)
