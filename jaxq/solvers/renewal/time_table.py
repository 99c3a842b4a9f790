"""Many times of one distribution, read from Chebyshev panels through its logarithms in log t.

Cost: 336 times of the inner solver, however many are asked for.

Where it fails: times that span very many decades, and a panel in which the inner solver does.

The error estimate is each panel's last two coefficients, plus twice the inner solver's largest
relative error at the panel's nodes.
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
_NODES = 14


@dataclasses.dataclass(frozen=True)
class TimeTable(Solver):
    name = Method.TIME_TABLE

    inner: Solver

    def solve(self, problem: Problem, t: Array) -> Answer:
        read = functools.partial(_read, self.inner, problem)
        return with_zero(problem.at_zero(t), t, self.name, read)


def _read(solver: Solver, problem: Problem, t: Array) -> Sums:
    y = jnp.log(t)
    low, high = lax.stop_gradient((y.min(), y.max()))
    # Narrow panels would turn rounding into derivative.
    width = jnp.maximum(high - low, _PANELS / 16)
    at = solver.solve(problem, jnp.exp(low + width * Panels.nodes(_PANELS, _NODES).ravel()))

    def read(values: Array, errors: Array) -> Sum:
        panels = Panels.through(jnp.log(values))
        x = (y - low) / width
        value = jnp.exp(panels(x))
        error = panels.error + 2 * (errors / values).max(1)
        return Sum(value, lax.stop_gradient(error[panels.locate(x)[0]] * value))

    stacked = (jnp.stack(x[:4]).reshape(4, _PANELS, _NODES) for x in (at.values, at.errors))
    cdf, sf, *others = map(Sum, *jax.vmap(read)(*stacked))
    return Sums(cdf, better(Sum(1 - cdf.value, cdf.error), sf), *others)
