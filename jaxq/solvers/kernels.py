"""The engine's stages for a route of solvers: one kernel for each, which checks its own answer."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxq.distributions import logarithms
from jaxq.distributions.base import pointwise
from jaxq.distributions.line import extended, within_line
from jaxq.engine import Checked, Stages
from jaxq.solvers import auto, newton_quantile
from jaxq.solvers.parameter_table import ParameterTable
from jaxq.solvers.problem import Solvable
from jaxq.solvers.renewal.heavy_traffic import HeavyTraffic
from jaxq.solvers.renewal.problem import Renewal
from jaxq.solvers.solver import Answer, Origin, Solver
from jaxq.solvers.sums.problem import SumOfServices

_ROUNDING = 1e-11


def _on_whole_line(dist: Solvable, solver: Solver, t: Array) -> Answer:
    values, errors, *rest = solver.solve(dist._problem(), within_line(t))
    exact = jax.tree.map(lambda x: jnp.where((t >= 0) & (t < jnp.inf), x, 0), errors)
    # Below 0 the stop-loss function follows from its value at 0.
    errors = exact._replace(stop_loss=jnp.where(t < 0, errors.stop_loss, exact.stop_loss))
    return Answer(extended(dist, t, values), errors, *rest)


def _is_answered(dist: Solvable, solver: Solver, answer: Answer, t: Array, name: str) -> Array:
    """Whether each value of that name meets the tolerance."""
    met = auto.meets_tolerance(solver, answer, name)
    if name.startswith("log"):
        # Inside the support, a 0 may have underflowed, and then its logarithm is not -inf.
        is_inside = (t > dist._support()[0]) & (t < jnp.inf)
        met &= ~is_inside | (getattr(answer.values, name.removeprefix("log")) > 0)
    return met


@dataclasses.dataclass(frozen=True)
class _Values:
    """One of the functions `names`, chosen when the program runs; without a choice, all of them."""

    solver: Solver
    is_last: bool
    names: tuple[str, ...]

    def __call__(self, dist: Solvable, t: Array, which: Array | None = None) -> Any:
        answer = _on_whole_line(dist, self.solver, t)
        values = [getattr(answer.values, name) for name in self.names]
        met = [_is_answered(dist, self.solver, answer, t, x) | jnp.isnan(t) for x in self.names]
        if which is not None:
            chosen = [which == index for index in range(len(values))]
            values, met = ([jnp.select(chosen, x, x[0])] for x in (values, met))
        found = values[0], jax.lax.stop_gradient(self._origin(dist, answer)), values[1:]
        return found if self.is_last else Checked(found, jnp.stack(met).all(0))

    def _origin(self, dist: Solvable, answer: Answer) -> Origin | None:
        """None where nothing is ever warned of, so that a program need not work out the tail."""
        if {"cdf", "sf"} & {*self.names}:
            rounding = (not self.is_last) * (answer.errors.sf > 0) * _ROUNDING * answer.values.sf
            return Origin(answer.errors.sf + rounding, answer.method)
        if "stop_loss" in self.names and isinstance(dist._problem(), SumOfServices):
            return Origin(answer.errors.stop_loss, answer.method)
        return None


def for_values(route: tuple[Solver, ...], names: tuple[str, ...], table: ParameterTable) -> Stages:
    """They give the first value, its `Origin`, and a list of any others."""
    kernels = tuple(_Values(x, x is route[-1], names) for x in route)
    return Stages(kernels, table, auto.LEAST_ELASTICITY)


@dataclasses.dataclass(frozen=True)
class _Logarithm:
    solver: Solver

    def __call__(self, dist: Solvable, t: Array, name: str) -> Checked:
        answer = _on_whole_line(dist, self.solver, t)
        met = auto.meets_tolerance(self.solver, answer, "logcdf")
        if name != "logsf":
            needed = "logpdf" if name == "hazard" else "logcdf"
            met &= _is_answered(dist, self.solver, answer, t, needed)
        return Checked(getattr(logarithms.of_values(answer.values), name), met)


def for_logarithms(route: tuple[Solver, ...]) -> Stages:
    """Of `logcdf`, `logsf` and `hazard`."""
    return Stages((*map(_Logarithm, route[:-1]), logarithms.if_no_underflow, pointwise))


@dataclasses.dataclass(frozen=True)
class _Quantile:
    solver: Solver

    def __call__(self, dist: Solvable, level: Array, name: str) -> Checked:
        lower, upper = (1 - level, level) if name == "isf" else (level, 1 - level)
        problem = dist._problem()
        if isinstance(self.solver, HeavyTraffic) and isinstance(problem, Renewal):
            t, error = self.solver.quantile(problem, upper)
        else:
            t, error = newton_quantile.quantile(dist, self.solver, lower)
        has_digits = (level > auto.LEAST_NEWTON_TAIL) | (name != "isf")
        return Checked(t, (error <= auto.tolerance(self.solver).relative) & has_digits)


def for_quantiles(route: tuple[Solver, ...], table: ParameterTable | None) -> Stages:
    """Of `quantile` and `isf`."""
    return Stages((*map(_Quantile, route[:-1]), pointwise), table, auto.LEAST_ELASTICITY)


@dataclasses.dataclass(frozen=True)
class _Marked:
    kernel: Callable
    mark: float

    def __call__(self, dist: Solvable, x: Array, name: str) -> Any:
        found = self.kernel(dist, x, name)
        marks = jnp.full_like(x, self.mark)
        if isinstance(found, Checked):
            return Checked((found.values, marks), found.accurate)
        return found, marks


def marking_last_solver(stages: Stages) -> Stages:
    """Those of quantiles or logarithms, which also give 1 where the last solver answered."""
    marks = (float(not isinstance(x, _Quantile | _Logarithm)) for x in stages.kernels)
    return stages._replace(kernels=tuple(map(_Marked, stages.kernels, marks)))
