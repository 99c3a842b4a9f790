"""The answer of a queue that has a formula.

Cost: that of the formula. It fails nowhere, and its error estimate is the formula's own rounding.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jaxq.distributions.abstract import evaluate
from jaxq.solvers.problem import ClosedForm
from jaxq.solvers.solver import Answer, Method, Solver
from jaxq.solvers.sums.problem import FiniteRoom


@dataclasses.dataclass(frozen=True)
class Formula:
    def solve(self, problem: ClosedForm, t: Array) -> Answer:
        return problem.formula(t)


@dataclasses.dataclass(frozen=True)
class OneService:
    """With one place the busy period is one service. Larger queues go to `otherwise`."""

    otherwise: Solver

    def solve(self, problem: FiniteRoom, t: Array) -> Answer:
        at = evaluate(problem.services[0], t)
        found = self.otherwise.solve(problem, t)
        own = Answer.of(Method.CLOSED_FORM, at.cdf, at.sf, at.logpdf, at.stop_loss, 0 * t, 0.0)
        alone = problem.capacity == 1
        return Answer(*jax.tree.map(lambda x, y: jnp.where(alone, x, y), own[:3], found[:3]))
