"""Turn a route of solvers into the engine's stages.

Each solver becomes a kernel: a function of one distribution and a vector of its times or levels.
Every kernel but the last also says which of its results meet the solver's tolerance, and the engine
passes the others on to the next kernel.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxq.core.types import PyTree
from jaxq.distributions import Values, levels, logarithms
from jaxq.distributions.base import pointwise
from jaxq.distributions.line import extended, within_line
from jaxq.engine import Checked, Stages
from jaxq.numerics.derivatives import is_differentiated
from jaxq.solvers.parameter_table import ParameterTable
from jaxq.solvers.problem import Solvable
from jaxq.solvers.solver import TOLERANCE, Answer, Method, Origin, Solver

_LEAST_ELASTICITY = 1e-3
"""A derivative below this share of value/parameter misses too. A value that is right to 1e-8 would
leave it fewer than five digits."""
_LEAST_NEWTON_TAIL = 1e-6
"""A smaller q of `isf` goes to the last solver, as Newton's method works with 1 - q, which has then
lost six digits."""
_ROUNDING = 1e-11
"""This share of the tail is added to a reported error. It is the rounding of the quadrature that
the adaptive solvers count, and the first solvers leave out as far below their tolerance."""
DERIVATIVE_MARGIN = 6
"""A derivative in x, times x, is taken to be off by this many times the estimate of the value. The
usual tolerance leaves digits to spare for that. A caller's looser one does not, so under
differentiation a value must be this much better. `benchmarks/calibrate.py renewal` checks it."""
_UNESTIMATED = 1e-7
"""The relative error that is assumed of a density or a stop-loss value from a last solver that has
no estimate for it, unless the solver is exact. It is the usual tolerance of a density."""


def _margin(solver: Solver, value: Array) -> Array | float:
    """The factor on the estimated error of `value` before it is held against the tolerance."""
    # Only a caller's tolerance has an `atol`, or holds a density to the same share as a tail.
    is_callers = solver.tolerance.atol or solver.tolerance.of_density == 1
    if (
        not is_callers
        or max(solver.tolerance.relative, solver.tolerance.atol) <= TOLERANCE.relative
    ):
        return 1.0
    return 1 + (DERIVATIVE_MARGIN - 1) * is_differentiated(value)


def _on_whole_line(dist: Solvable, solver: Solver, t: Array) -> Answer:
    """The solver's answer at any times. It is exact at a negative or an infinite one."""
    values, errors, *rest = solver.solve(dist._problem(), within_line(t))
    exact = jax.tree.map(lambda x: jnp.where((t >= 0) & (t < jnp.inf), x, 0), errors)
    # Below 0 the stop-loss function follows from its value at 0.
    errors = exact._replace(stop_loss=jnp.where(t < 0, errors.stop_loss, exact.stop_loss))
    return Answer(extended(dist, t, values), errors, *rest)


def _is_answered(dist: Solvable, solver: Solver, answer: Answer, t: Array, function: str) -> Array:
    """Whether each of the answer's values of this function can stand."""
    margin = _margin(solver, getattr(answer.values, function.removeprefix("log")))
    errors = Values(*(margin * x for x in answer.errors))
    met = solver.meets_tolerance(answer._replace(errors=errors), function)
    if function.startswith("log"):
        # Inside the support, a 0 may have underflowed, and then its logarithm is not -inf.
        is_inside = (t > dist._support()[0]) & (t < jnp.inf)
        met &= ~is_inside | (getattr(answer.values, function.removeprefix("log")) > 0)
    return met


def _error_of(answer: Answer, function: str) -> Array:
    """The estimated error of a function. If the solver has none, that of the tail stands in."""
    own = getattr(answer.errors, function)
    if function in ("sf", "cdf"):
        return own
    is_exact = (answer.method == Method.CLOSED_FORM) | (answer.method == Method.MARKOV_CHAIN)
    of_tail = jnp.nan_to_num(TOLERANCE.of_density * answer.errors.sf / answer.values.sf)
    relative = jnp.where(is_exact, 0, jnp.maximum(of_tail, _UNESTIMATED))
    value = getattr(answer.values, function)
    size = jnp.isfinite(value) if function == "logpdf" else value
    return jnp.where(jnp.isfinite(own), own, relative * size)


@dataclasses.dataclass(frozen=True)
class _Values:
    """The kernel of some functions of time.

    With `which`, an index into `functions` that is known only when the program runs, it gives that
    one function, so that one compiled program serves them all. Without it, it gives every one.
    """

    solver: Solver
    is_last: bool
    functions: tuple[str, ...]
    has_own_error: bool
    """Whether the `Origin` must hold the error of the first function, whichever that is."""

    def __call__(self, dist: Solvable, t: Array, which: Array | None = None) -> PyTree:
        answer = _on_whole_line(dist, self.solver, t)
        values = [getattr(answer.values, x) for x in self.functions]
        met = [_is_answered(dist, self.solver, answer, t, x) | jnp.isnan(t) for x in self.functions]
        if which is not None:
            chosen = [which == index for index in range(len(values))]
            values, met = ([jnp.select(chosen, x, x[0])] for x in (values, met))
        found = values[0], jax.lax.stop_gradient(self._origin(dist, answer)), values[1:]
        return found if self.is_last else Checked(found, jnp.stack(met).all(0))

    def _origin(self, dist: Solvable, answer: Answer) -> Origin | None:
        """The error to report, or None if no caller reads it, so that the tail is not computed."""
        if self.has_own_error:
            return Origin(_error_of(answer, self.functions[0]), answer.method)
        if {"cdf", "sf"} & {*self.functions}:
            rounding = (not self.is_last) * (answer.errors.sf > 0) * _ROUNDING * answer.values.sf
            return Origin(answer.errors.sf + rounding, answer.method)
        if "stop_loss" in self.functions and dist._problem().has_stop_loss_warning:
            return Origin(answer.errors.stop_loss, answer.method)
        return None


def _least_elasticity(route: tuple[Solver, ...]) -> float:
    """With an absolute tolerance, a derivative near 0 needs no digits of its own."""
    return 0 if route[0].tolerance.atol else _LEAST_ELASTICITY


def for_values(
    route: tuple[Solver, ...],
    functions: tuple[str, ...],
    table: ParameterTable | None,
    has_own_error: bool,
) -> Stages:
    """Stages that give the first function's values, their `Origin`, and a list of any others."""
    places = enumerate(route, 1)
    kernels = tuple(_Values(x, n == len(route), functions, has_own_error) for n, x in places)
    return Stages(kernels, table, _least_elasticity(route), sum(x.is_rough for x in route))


@dataclasses.dataclass(frozen=True)
class _Logarithm:
    """The kernel of `logcdf`, `logsf` and `hazard`, where the plain values have their digits."""

    solver: Solver

    def __call__(self, dist: Solvable, t: Array, function: str) -> Checked:
        answer = _on_whole_line(dist, self.solver, t)
        met = self.solver.meets_tolerance(answer, "logcdf")
        if function != "logsf":
            needed = "logpdf" if function == "hazard" else "logcdf"
            met &= _is_answered(dist, self.solver, answer, t, needed)
        return Checked(getattr(logarithms.of_values(answer.values), function), met)


def for_logarithms(route: tuple[Solver, ...]) -> Stages:
    """The stages of `logcdf`, `logsf` and `hazard`.

    The last two use the last solver: as it stands, and with an integral where a tail underflows.
    """
    return Stages((*map(_Logarithm, route[:-1]), logarithms.if_no_underflow, pointwise))


@dataclasses.dataclass(frozen=True)
class _Quantile:
    """The kernel of `quantile` and `isf`, by a solver's quick way."""

    solver: Solver

    def __call__(self, dist: Solvable, level: Array, function: str) -> Checked:
        lower, upper = levels.Asked.of(function, level)
        t, error = self.solver.quantile(dist._problem(), lower, upper)
        has_digits = (level > _LEAST_NEWTON_TAIL) | (function != "isf")
        limit = self.solver.tolerance
        allowed = limit.relative + (limit.atol / t if limit.atol else 0)
        is_met = (error * _margin(self.solver, t) <= allowed) & (error < jnp.inf)
        return Checked(t, is_met & has_digits)


def for_quantiles(route: tuple[Solver, ...], table: ParameterTable | None) -> Stages:
    """The stages of `quantile` and `isf`. The last is the search of the last solver."""
    return Stages((*map(_Quantile, route[:-1]), pointwise), table, _least_elasticity(route))


@dataclasses.dataclass(frozen=True)
class _Marked:
    """A kernel that gives a constant mark beside each of its results."""

    kernel: Callable
    mark: float

    def __call__(self, dist: Solvable, x: Array, function: str) -> PyTree:
        found = self.kernel(dist, x, function)
        marks = jnp.full_like(x, self.mark)
        if isinstance(found, Checked):
            return Checked((found.values, marks), found.accurate)
        return found, marks


def marking_last_solver(stages: Stages) -> Stages:
    """The same stages of quantiles or logarithms, which also give 1 where the last solver answered.

    Only such a result can miss the tolerance, so only then must its error be looked up.
    """
    marks = (float(not isinstance(x, _Quantile | _Logarithm)) for x in stages.kernels)
    return stages._replace(kernels=tuple(map(_Marked, stages.kernels, marks)))
