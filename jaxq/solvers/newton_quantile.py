"""Quantiles from a fixed-node solver, by Newton's method in log t on the log cumulative hazard.

A step that would cross nearly all of the bracket so far halves it instead.

Cost: about four times of that solver for each level. Levels share nothing.

Where it fails: wherever the solver does, and on a level inside an atom.

The error estimate, relative to t, is the solver's error in the smaller tail plus that of the last
step's derivative, over t·pdf. It is infinite unless the last step was below 2e-5.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxq.core import part, static, unchecked
from jaxq.distributions import Values, levels
from jaxq.distributions.abstract import AbstractDistribution, evaluate
from jaxq.numerics.euler import Sum
from jaxq.solvers.fixed_node import at_each_time
from jaxq.solvers.problems import Solvable, Volterra
from jaxq.solvers.solver import Answer, Solver

_STEPS, _LAST_STEP = 12, 2e-5


class _Search(NamedTuple):
    t: Array
    low: Array
    high: Array
    move: Array
    """The size of Newton's last step, in log t."""
    error: Array
    steps: Array


class _Solved(AbstractDistribution):
    """A distribution as one solver shows it, for the derivative of a quantile."""

    dist: Solvable = part(Solvable)
    solver: Solver = static()

    def at(self, t: Array) -> Answer:
        found = self.solver.solve(self.dist._problem(), t[None])
        return jax.tree.map(lambda x: jnp.ravel(x)[0], found)


@evaluate.register
def _(dist: _Solved, t: Array) -> Values:
    return dist.at(t).values


def quantile(dist: Solvable, solver: Solver, p: Array) -> Sum:
    """The times at a vector of levels, and their relative errors."""
    solved = unchecked(_Solved, dist=dist, solver=solver)
    known = lax.stop_gradient(solved)

    def solve(p: Array) -> Sum:
        target = -jnp.log1p(-lax.stop_gradient(p))

        def improve(last: _Search) -> _Search:
            t, (at, errors, _, irreducible) = last.t, known.at(last.t)
            early, rise = at.cdf < 0.5, t * at.pdf
            hazard = jnp.where(early, -jnp.log1p(-at.cdf), -jnp.log(at.sf))
            move = jnp.log(target / hazard) * hazard * at.sf / rise
            of_tail = jnp.where(early, errors.cdf, errors.sf) - irreducible
            error = (of_tail + jnp.abs(move) * t * errors.pdf) / rise
            low, high = jnp.where(move > 0, t, last.low), jnp.where(move < 0, t, last.high)
            newton = t * jnp.exp(move.clip(-2, 2))
            # Where the hazard rises and falls, as it does over a day, Newton's steps may go round.
            strays = (jnp.abs(move) > 0.9 * jnp.log(high / low)) & (jnp.abs(move) > _LAST_STEP)
            t = jnp.where(strays, jnp.sqrt(low * high), newton)
            return _Search(t, low, high, jnp.abs(move), error, last.steps + 1)

        def goes_on(last: _Search) -> Array:
            return (last.move > _LAST_STEP) & (last.steps < _STEPS)

        one = jnp.ones_like(p)
        start = known.dist._problem().typical_time() * jnp.maximum(target, 0.3)
        first = _Search(start, 0 * one, jnp.inf * one, one, one, jnp.array(0))
        t, _, _, move, error, _ = lax.while_loop(goes_on, improve, first)
        settled = (move <= _LAST_STEP) & (error >= 0) & (t > 0) & (t < jnp.inf)
        return Sum(levels.at_level(solved, p, t), jnp.where(settled, error, jnp.inf))

    return at_each_time(solve, p, costly=isinstance(dist._problem(), Volterra))
