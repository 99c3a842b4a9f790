"""The answer of a queue that has a formula.

Cost: that of the formula. It fails nowhere, and its error estimate is the formula's own rounding.
"""

import dataclasses

from jax import Array

from jaxq.solvers.problem import ClosedForm
from jaxq.solvers.solver import Answer, Method, Solver


@dataclasses.dataclass(frozen=True)
class Formula(Solver):
    name = Method.CLOSED_FORM

    def solve(self, problem: ClosedForm, t: Array) -> Answer:
        return problem.formula(t)
