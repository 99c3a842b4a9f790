"""The wait and the response time of M/G/c as distributions, and which equations hold for them."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxq.core import Model, Numeric, part, ranges, replaced
from jaxq.core.types import PyTree
from jaxq.distributions import Deterministic, Exponential, HyperExponential, PhaseType, levels
from jaxq.distributions.empirical import Simulated
from jaxq.engine import Checked, Stages, over_batch
from jaxq.queues import error_warnings, moment_summary
from jaxq.queues.computed import Computed
from jaxq.queues.many_servers import simulation
from jaxq.queues.waiting import ResponseTime, WaitingTime
from jaxq.solvers import auto
from jaxq.solvers.waiting import problem as problems
from jaxq.solvers.waiting.solved import WaitSolver


def problem_class(queue: Any) -> type[problems.ManyServers]:
    """The equations that hold for this queue. The class of its service time decides."""
    service = queue.service
    if isinstance(service, Exponential):
        is_unlimited = queue.capacity is None and queue.patience is None
        return problems.ErlangDelay if is_unlimited else problems.LimitedWait
    if isinstance(service, Deterministic):
        return problems.ConstantService
    if isinstance(service, HyperExponential | PhaseType):
        shares = service.initial if isinstance(service, PhaseType) else service.weights
        if (phases := jnp.shape(shares)[-1]) <= 3:
            return problems.ThreePhases if phases == 3 else problems.TwoPhases
    return problems.GeneralService


@dataclasses.dataclass(frozen=True)
class _WithError:
    """A stage that gives a solver's result along with its estimated relative error."""

    function: Callable[..., tuple[PyTree, Array]]
    solver: WaitSolver
    is_last: bool

    def __call__(self, dist: "_ManyServerTime", *arguments: Any) -> PyTree:
        found = self.function(self.solver, dist._problem(), *arguments)
        return found if self.is_last else Checked(found, found[1] <= self.solver.tolerance.relative)


def _quantiles(solver: WaitSolver, problem: Any, level: Array, name: str) -> tuple[Array, Array]:
    asked = levels.Asked.of(name, level)
    t, error = solver.quantile(problem, *asked.for_search())
    return asked.with_ends(problem.dist, t), jnp.where(asked.is_inside, error, 0)


def _moments(solver: WaitSolver, problem: Any, order: int) -> tuple[tuple[Array, Array], Array]:
    log_mean, relative, error = solver.moments(problem, order)
    return (log_mean, relative), error


class _ManyServerTime(Computed):
    """What the wait and the response time share.

    Their moments come from the same solvers as their tails, and so have errors too. One solution of
    the queue gives a moment or a quantile along with its error, which a plain call may warn of.
    """

    queue: Any = part(Model)
    _includes_service: ClassVar[bool]

    def simulated(self, key: Array, draws: int) -> Simulated:
        """The `Empirical` distribution of so many customers of a simulated queue.

        The simulation uses the service time itself, so it checks an approximate wait. The
        standard errors allow for the likeness of successive customers. With exponential service
        nothing is approximate, and the draws are independent ones from `sample`.
        """
        if isinstance(self.queue.service, Exponential):
            return super().simulated(key, draws)
        draws = ranges.count(f"{type(self).__name__}.simulated", "draws", draws, 2)
        return simulation.simulated(self, key, draws)

    def _problem(self) -> problems.ManyServers:
        return problem_class(self.queue)(self, self.queue, self._includes_service)

    def _with_errors(self, what: str, function: Callable, *settings: Any, **points: Numeric) -> Any:
        """The result of the first solver of the route that meets its tolerance."""
        route = auto.route(self._automatic(), "solve", 1)
        kernels = tuple(_WithError(function, x, x is route[-1]) for x in route)  # type: ignore[arg-type]
        found, errors = over_batch(Stages(kernels), self, *settings, wide=True, **points)
        error_warnings.warn_of_relative_error(self, what, errors)
        return found

    def _automatic(self) -> "_ManyServerTime":
        """The same distribution without a classical method, which gives no moments."""
        return self if auto.is_automatic(self) else replaced(self, method=None)

    def _evaluate(self, name: str, **point: Numeric) -> Array:
        if name in ("quantile", "isf") and auto.is_automatic(self):
            return self._with_errors("a quantile", _quantiles, name, **point)
        return super()._evaluate(name, **point)

    def _statistic(self, name: str, order: int | None = None) -> Array:
        needed = order or moment_summary.ORDERS[name]
        summary = moment_summary.Summary.of(self._with_errors("a moment", _moments, needed))
        if not order and needed > 1:
            summary = moment_summary.as_central(summary, needed)
        return moment_summary.statistic(summary, name, order)

    def _last_solver(self) -> Any:
        return auto.last_solver(self._automatic()._problem())

    def _log_mean(self) -> Array:
        return self._last_solver().moments(self._problem(), 1)[0]

    def _log_relative_moments(self, order: int) -> Array:
        return self._last_solver().moments(self._problem(), order)[1]

    def _lst(self, s: Array) -> Array:
        return self._last_solver().transform(self._problem(), s)

    def _draw(self, key: Array, count: int) -> Array:
        return self._last_solver().draw(self._problem(), key, count)

    def _atoms(self) -> tuple[Array, Array]:
        problem = self._problem()
        places, masses = self._last_solver().solved(problem).best._atoms()
        return places, jnp.where(problem.is_overloaded, 0, masses)

    def _breakpoints(self) -> Array:
        return self._last_solver().solved(self._problem()).best._breakpoints()


class ManyServerWait(_ManyServerTime, WaitingTime):
    """The wait in M/G/c."""

    _includes_service = False

    def _support(self) -> tuple[Numeric, Numeric]:
        queue = self.queue
        longest = jnp.inf if queue.patience is None else queue.patience._support()[1]
        if queue.capacity is not None:
            longest = jnp.where(queue.capacity > queue.servers, longest, 0)
        return jnp.where(self._problem().is_overloaded, jnp.inf, 0), longest


class ManyServerResponse(_ManyServerTime, ResponseTime):
    """The response time in M/G/c."""

    _includes_service = True

    def _support(self) -> tuple[Numeric, Numeric]:
        shortest = self.queue.service._support()[0]
        return jnp.where(self._problem().is_overloaded, jnp.inf, shortest), jnp.inf
