"""Run one solver alone on a batch of queues, and hold its error estimate against the truth."""

from typing import NamedTuple

import jax
import numpy as np

from jaxq.engine import over_batch


class Trial(NamedTuple):
    """One function of one solver, on a batch. The arrays have an entry for each value."""

    solver: str
    """The solver's name in `jq.Method`, with whatever tells it from another of that name."""
    function: str
    error: np.ndarray
    """The distance from the truth, less the truth's own error. It is NaN if that is not known."""
    estimate: np.ndarray
    allowed: np.ndarray
    """The error that the solver's tolerance allows."""
    passed: np.ndarray
    """Whether the solver accepts its value."""


def log_uniform(random, low, high, count):
    return np.exp(random.uniform(np.log(low), np.log(high), count))


def _solve(dist, t, solver, functions):
    answer = solver.solve(dist._problem(), t)
    found = {}
    for name in functions:
        value = getattr(answer.values, name)
        allowed = solver.tolerance.allowed(name, abs(value), answer.unit, answer.irreducible)
        passed = 1.0 * solver.meets_tolerance(answer, name)
        found[name] = value, getattr(answer.errors, name), allowed, passed
    return found


def run(solver, dist, t, functions):
    """For each function: the values, their estimated errors, the allowed ones, and which pass."""
    found = over_batch(_solve, dist, solver, tuple(functions), wide=True, fewest_points=1, t=t)
    return jax.device_get(found)


def trials(label, solver, dist, t, truths):
    """A trial for each function in `truths`, which maps its name to (true values, their error)."""
    for name, (value, estimate, allowed, passed) in run(solver, dist, t, truths).items():
        truth, own_error = truths[name]
        # A value that is NaN or infinite is as wrong as can be.
        distance = np.where(np.isfinite(value), np.abs(value - truth), np.inf)
        # XLA flushes an estimate below the least normal float to 0, so no such error counts.
        distance = np.where(distance < np.finfo(float).tiny, 0, distance)
        # A true value that is itself no better than the tolerance says nothing of the solver.
        is_known = np.isfinite(truth) & (own_error <= np.maximum(allowed, 1e-2 * distance))
        error = np.where(is_known, np.maximum(distance - own_error, 0), np.nan)
        yield Trial(label, name, *(np.ravel(x) for x in (error, estimate, allowed, passed > 0)))
