"""A finite queue with one place, whose busy period is a single service time.

The capacity is an array, so it may be 1 for only some elements of a batch. Every element is solved
by the inner solver, and those with one place then take the service's own values, which are exact.
"""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxq.distributions.abstract import evaluate
from jaxq.solvers.solver import Answer, Method, Solver
from jaxq.solvers.sums.problem import FiniteRoom


@dataclasses.dataclass(frozen=True)
class OneService(Solver):
    """Gives the values of the service time where the capacity is 1, and solves the rest."""

    otherwise: Solver
    """The solver for a queue with two places or more."""

    @property
    def name(self) -> Method:
        return self.otherwise.name

    def with_tolerance(self, rtol: float | None, atol: float) -> Self:
        inner = self.otherwise.with_tolerance(rtol, atol)
        return dataclasses.replace(self, otherwise=inner, tolerance=inner.tolerance)

    def solve(self, problem: FiniteRoom, t: Array) -> Answer:
        at = evaluate(problem.services[0], t)
        found = self.otherwise.solve(problem, t)
        own = Answer.of(Method.CLOSED_FORM, at.cdf, at.sf, at.logpdf, at.stop_loss, 0 * t, 0.0)
        alone = problem.capacity == 1
        return Answer(*jax.tree.map(lambda x, y: jnp.where(alone, x, y), own[:3], found[:3]))

    def search_quantile(self, problem: FiniteRoom, lower: Array, upper: Array) -> Array:
        return self.otherwise.search_quantile(problem, lower, upper)
