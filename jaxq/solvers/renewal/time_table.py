"""Many times of one distribution, by interpolation in a table of another solver's values.

The table spans the times that are asked for, with Chebyshev panels that are even in log t. It holds
the logarithms of the cdf, the tail, the stop-loss function and the density, so small values keep
their relative accuracy.

Cost: 336 times of the inner solver, however many are asked for.

Where it fails: if the times span very many decades, and in a panel where the inner solver fails.

The error estimate is relative. It is the size of the panel's last two coefficients, plus twice the
inner solver's largest relative error at the panel's nodes.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxq.numerics.chebyshev import Panels
from jaxq.numerics.euler import Sum
from jaxq.solvers.inversion.each_time import Sums, better, with_zero
from jaxq.solvers.problem import Problem
from jaxq.solvers.solver import Answer, Method, Solver

_PANELS = 24
"""The number of panels. More would serve a wider span of times, at a higher fixed cost."""
_NODES = 14
"""The number of nodes in a panel. `chebyshev.in_powers` keeps its accuracy for up to 16."""
_LEAST_WIDTH = 1 / 16
"""The least width of a panel in log t. In a narrower one, the noise in the values would spoil the
polynomial's derivative."""
_NOISE_GAIN = 2
"""Interpolation is taken to magnify the errors at the nodes by this. The worst case, the Lebesgue
constant, is about 2.6. `benchmarks/calibrate.py` checks it."""


@dataclasses.dataclass(frozen=True)
class TimeTable(Solver):
    """A solver that interpolates the values of `inner` in time."""

    name = Method.TIME_TABLE

    inner: Solver

    def solve(self, problem: Problem, t: Array) -> Answer:
        read = functools.partial(_read, self.inner, problem)
        return with_zero(problem.at_zero(t), t, self.name, read)


def _read(solver: Solver, problem: Problem, t: Array) -> Sums:
    """Make the table for a vector of positive times, and read the four functions from it."""
    y = jnp.log(t)
    low, high = lax.stop_gradient((y.min(), y.max()))
    width = jnp.maximum(high - low, _PANELS * _LEAST_WIDTH)
    at = solver.solve(problem, jnp.exp(low + width * Panels.nodes(_PANELS, _NODES).ravel()))

    def read(values: Array, errors: Array) -> Sum:
        panels = Panels.through(jnp.log(values))
        x = (y - low) / width
        value = jnp.exp(panels(x))
        error = panels.error + _NOISE_GAIN * (errors / values).max(1)
        return Sum(value, lax.stop_gradient(error[panels.locate(x)[0]] * value))

    # The first four fields of `Values` are those of `Sums`, in the same order.
    stacked = (jnp.stack(x[:4]).reshape(4, _PANELS, _NODES) for x in (at.values, at.errors))
    cdf, sf, *others = map(Sum, *jax.vmap(read)(*stacked))
    # A tail near 1 is more accurate as the complement of the small cdf.
    return Sums(cdf, better(Sum(1 - cdf.value, cdf.error), sf), *others)
