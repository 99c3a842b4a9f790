"""Quantiles from a first solver, by Newton's method in log t on the log cumulative hazard.

A step that would cross nearly all of the bracket so far halves it instead. The times of a mesh
share its work, so there all the levels go at once, and 64 earlier times, the scouts, show where a
long step should end.

Cost: about four times of a fixed-node solver for each level, or two or three meshes for all.

Where it fails: wherever the solver does, and on a level inside an atom.

The error estimate, relative to t, is the solver's error in the smaller tail plus that of the last
step's derivative, over t·pdf. It is infinite unless the last step was below 2e-5.
"""

import dataclasses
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
from jaxq.solvers.problem import Solvable
from jaxq.solvers.solver import Answer, Solver, Tolerance
from jaxq.solvers.volterra.fixed_mesh import FixedMesh

_STEPS = 12
_LAST_STEP = 2e-5
_LONGEST_STEP = 2
_SCOUTS = 64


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

    @property
    def is_scouted(self) -> bool:
        return isinstance(self.solver, FixedMesh)

    @jax.jit  # `vmap` goes over the body of a loop several times, and so over this only once
    def at(self, t: Array) -> Answer:
        return self.solver.solve(self.dist._problem(), t.ravel())


@evaluate.register
def _(dist: _Solved, t: Array) -> Values:
    return Values(*(x.reshape(t.shape) for x in dist.at(t).values))


def _hazard(at: Values, t: Array) -> tuple[Array, Array]:
    """The log of the cumulative hazard, and the derivative of log t in that."""
    hazard = jnp.where(at.cdf < 0.5, -jnp.log1p(-at.cdf), -jnp.log(at.sf))
    return jnp.log(hazard), hazard * at.sf / (t * at.pdf)


def _between_scouts(target: Array, scouts: Array, hazard: Array, slope: Array) -> Array:
    """The root by inverse interpolation, or NaN if it lies outside.

    The secant errs to one side and Newton's steps as far to the other, so this takes their mean.
    """
    logs = jnp.log(scouts)
    moves = jnp.nan_to_num((target - hazard) * slope).clip(logs[0] - logs[1], logs[1] - logs[0])
    rising = lax.cummax(jnp.nan_to_num(hazard, nan=jnp.inf).clip(-700, 700))
    return jnp.exp(jnp.interp(target, rising, logs + moves / 2, jnp.nan, jnp.nan))


def _improve(known: _Solved, target: Array, last: _Search) -> _Search:
    times = last.t
    count = len(last.t)
    if known.is_scouted:
        earliest = times.min() * jnp.exp(-_LONGEST_STEP)
        times = jnp.append(times, quadrature.geometric(earliest, times.max(), _SCOUTS - 1))
    at, errors, _, irreducible, _ = known.at(times)
    hazard, slope = _hazard(at, times)
    t = last.t
    move = (target - hazard[:count]) * slope[:count]
    of_tail = (jnp.where(at.cdf < 0.5, errors.cdf, errors.sf) - irreducible)[:count]
    error = (of_tail / t + jnp.abs(move) * errors.pdf[:count]) / at.pdf[:count]
    low, high = jnp.where(move > 0, t, last.low), jnp.where(move < 0, t, last.high)
    t *= jnp.exp(move.clip(-_LONGEST_STEP, _LONGEST_STEP))
    # Where the hazard rises and falls, as it does over a day, Newton's steps may go round.
    strays = (jnp.abs(move) > 0.9 * jnp.log(high / low)) & (jnp.abs(move) > _LAST_STEP)
    t = jnp.where(strays, jnp.sqrt(low * high), t)
    if known.is_scouted:
        scouted = (x[count:] for x in (times, hazard, slope))
        root = jax.vmap(_between_scouts, (0, None, None, None))(target, *scouted)
        is_long = ~(jnp.abs(move) <= 0.01)
        t = jnp.where(is_long, jnp.where(root > 0, root, t), t)
    return _Search(t, low, high, jnp.abs(move), error, last.steps + 1)


def _search(solved: _Solved, scouting: Solver, p: Array) -> Sum:
    known = lax.stop_gradient(unchecked(_Solved, dist=solved.dist, solver=scouting))
    inside = (p > 0) & (p < 1)
    hazard = -jnp.log1p(-lax.stop_gradient(jnp.where(inside, p, 0.5).ravel()))

    def goes_on(last: _Search) -> Array:
        return (last.move > _LAST_STEP).any() & (last.steps < _STEPS)

    one = jnp.ones_like(hazard)
    start = known.dist._problem().typical_time() * jnp.maximum(hazard, 0.3)
    start *= 2 if known.is_scouted else 1  # the scouts look back
    first = _Search(start, 0 * one, jnp.inf * one, one, one, jnp.array(0))
    found = lax.while_loop(goes_on, functools.partial(_improve, known, jnp.log(hazard)), first)
    t, move, error = (x.reshape(p.shape) for x in (found.t, found.move, found.error))
    settled = inside & (move <= _LAST_STEP) & (error >= 0) & (t > 0) & (t < jnp.inf)
    return Sum(levels.at_level(solved, p, t), jnp.where(settled, error, jnp.inf))


def quantile(dist: Solvable, solver: Solver, p: Array) -> Sum:
    """The times at a vector of levels, and their relative errors."""
    solved = unchecked(_Solved, dist=dist, solver=solver)
    if isinstance(solver, FixedMesh):
        # Up to about the median, the relative error in t is larger than that in the tail.
        finer = Tolerance(*(x / 4 for x in solver.tolerance))
        return _search(solved, dataclasses.replace(solver, tolerance=finer, scouts=_SCOUTS), p)
    return at_each_time(functools.partial(_search, solved, solver), p)
