"""The objects that users pass as `method=`, and the rules by which they choose solvers.

Each equation lists its routes in the `routes.py` of its folder. An element goes along its route
until its error estimate meets that solver's tolerance, and the last solver's answer always stands.
A route never depends on padding or on tracing. A solver that is known to answer nothing may be left
out, which saves compiling it and changes no result.

The thresholds at the end choose among the ways to compute moments.
"""

import dataclasses
import math

import jax.numpy as jnp
from jax import Array

from jaxq.core import Numeric, ranges
from jaxq.solvers.closed_form import Formula
from jaxq.solvers.inversion.classical import Classical, DeHoog, Euler
from jaxq.solvers.inversion.platzman import Platzman, PlatzmanSum
from jaxq.solvers.inversion.talbot_contour import TalbotContour
from jaxq.solvers.parameter_table import ParameterTable
from jaxq.solvers.problem import ClosedForm, ExponentialMixture, Problem, Solvable
from jaxq.solvers.renewal import routes as renewal
from jaxq.solvers.routes import ALL, ANY, Kinds, Route
from jaxq.solvers.solver import TOLERANCE, Request, Solver
from jaxq.solvers.sums import routes as sums
from jaxq.solvers.volterra import routes as volterra
from jaxq.solvers.waiting import routes as waiting
from jaxq.solvers.waiting import single_server_routes as one_server


@dataclasses.dataclass(frozen=True)
class Auto:
    """The default method: the cheapest solver whose error estimate meets the tolerance.

    A value may be off by `atol + rtol·value`. That holds for tails, densities, stop-loss values and
    quantiles, each in its own units. A logarithm may be off by `atol + rtol`, and a hazard by that
    share of itself. For a derivative in x, the tolerance of the value applies to x times it.

    A looser tolerance sends fewer elements on to the dearer solvers. From an `atol` of 5e-5, the
    busy period and cycle of M/G/∞ start with a coarse solver in float32. A plain call warns if it
    cannot confirm a tolerance that you gave. The manual's page on methods has the table of routes,
    and `solve` says which solver answered.

    Args:
        rtol: the relative tolerance. None is each solver's own: 1e-8, or 1e-6 with time-varying
            arrivals, and ten times that for a density.
        atol: the absolute tolerance.

    Examples:
        >>> queue = jq.MGInf(arrival_rate=1.0, service=jq.Gamma(mean=1.0, shape=2.0))
        >>> found = queue.busy_period().with_method(jq.Auto(atol=1e-4)).solve(1.0)
        >>> print(f"{found.sf:.2f}", found.error < 1e-4)
        0.58 True
    """

    rtol: float | None = None
    atol: float = 0

    def __post_init__(self) -> None:
        if self.rtol is not None:
            rtol = ranges.one_number("Auto", "rtol", self.rtol, ranges.BELOW_ONE)
            object.__setattr__(self, "rtol", rtol)
        atol = ranges.one_number("Auto", "atol", self.atol, ranges.NONNEGATIVE)
        object.__setattr__(self, "atol", atol)
        if self.rtol == 0 and self.atol == 0:
            raise ValueError("Auto: rtol and atol are both 0, which no solver can meet")


@dataclasses.dataclass(frozen=True)
class FixedNode:
    """The fixed-node solver alone: Euler's inversion, with the same work for every element.

    It is the first solver of `Auto()`, and on its own it is a small program that compiles quickly,
    which suits a sampler or a Hessian. Nothing stands behind it, and it gives no warning: where it
    misses its tolerance of 1e-8, only `solve(t).error` shows that.

    It serves the busy period and the busy cycle of M/G/∞ with any service time, and the busy period
    of M^X/G/1/n with a service time that has no kink or atom. Any other distribution is refused.

    Examples:
        >>> queue = jq.MGInf(arrival_rate=1.0, service=jq.Gamma(mean=1.0, shape=2.0))
        >>> found = queue.busy_period().with_method(jq.FixedNode()).solve(1.0)
        >>> print(f"{found.sf:.4f}", found.method_name, found.error < 1e-8)
        0.5775 fixed_node True
    """


Choice = Auto | FixedNode | Euler | DeHoog | Platzman
"""What a distribution accepts as its method."""

ROUTES = (
    Route(ClosedForm, ANY, ALL, (Formula(),)),
    Route(ExponentialMixture, ANY, ALL, (TalbotContour(),)),
    *renewal.ROUTES,
    *volterra.ROUTES,
    *one_server.ROUTES,  # Its problem is a kind of sum, so it must come before the other sums.
    *sums.ROUTES,
    *waiting.ROUTES,
)
"""The routes of `Auto()`."""
_FIXED_NODE_ROUTES = renewal.FIXED_NODE_ROUTES + sums.FIXED_NODE_ROUTES

MOST_NEWTON_LEVELS = 128
"""More quantiles of one distribution go to the last solver, which shares work among times."""
LARGE_BATCH = 256
"""More distributions than this get a program for the one function that was asked for. A smaller
batch shares one program among the functions of time, as compiling is most of its cost."""


def _solvers(method: Choice | None, kinds: Kinds, times: float) -> tuple[Solver, ...]:
    """The solvers that the method has for such a distribution. It is empty if there are none."""
    if isinstance(method, Euler | DeHoog):
        return (Classical(method),)
    if isinstance(method, Platzman):
        return (PlatzmanSum(method),)
    table = _FIXED_NODE_ROUTES if isinstance(method, FixedNode) else ROUTES
    solvers = next((x.solvers for x in table if x.matches(kinds, times)), ())
    if isinstance(method, Auto):
        return tuple(x.with_tolerance(method.rtol, method.atol) for x in solvers)
    return solvers


def check_method(dist: Solvable, method: object) -> None:
    """Raise unless `method` is a method that can serve this distribution."""
    owner = type(dist).__name__
    if not isinstance(method, Choice):
        raise ValueError(
            f"{owner}: method must be Auto(), FixedNode(), Euler(), DeHoog() or Platzman(...), "
            f"got {method!r} (Talbot needs the transform left of the imaginary axis)"
        )
    if isinstance(method, FixedNode) and not _solvers(method, Kinds.of_batch(dist), ALL):
        raise ValueError(
            f"{owner}: FixedNode() cannot serve this distribution. It serves the busy period and "
            "the busy cycle of MGInf, and the busy period of MXG1N with a service time that has no "
            "kink or atom; use Auto()"
        )


def last_solver(problem: Problem) -> Solver:
    """The solver to use inside another computation, where no element can go on to a later one."""
    return _solvers(problem.dist.method, Kinds.of_problem(problem), ALL)[-1]


def route(dist: Solvable, function: str, times: int) -> tuple[Solver, ...]:
    """The solvers for a function of a batch, at so many times or levels of each element."""
    kinds = Kinds.of_batch(dist)
    solvers = _solvers(dist.method, kinds, times)
    if function in ("quantile", "isf"):
        if times > MOST_NEWTON_LEVELS:
            solvers = solvers[-1:]
        elif isinstance(dist.method, FixedNode):
            solvers *= 2  # It takes Newton's steps first, and a bracketed search where they fail.
    request = Request(dist, kinds.problem, function, is_lean(dist, function))
    return tuple(filter(None, (x.narrowed(request) for x in solvers)))


def is_automatic(dist: Solvable) -> bool:
    """Whether the distribution leaves the choice of solvers to `Auto`."""
    return isinstance(dist.method, Auto | None)


def has_own_tolerance(dist: Solvable) -> bool:
    """Whether the distribution's method is `Auto` with a tolerance of the caller's."""
    return isinstance(dist.method, Auto) and dist.method != Auto()


def promised_error(route: tuple[Solver, ...], function: str, size: Numeric) -> Numeric:
    """The error that `Auto` promises for values of this size, on a route with a caller's tolerance.

    Without an `rtol`, the relative part is the loosest that any solver of the route has.
    """
    loosest = max(x.tolerance for x in route)._replace(absolute=0)
    if function.startswith("log"):
        return loosest.for_logarithm(function.removeprefix("log")).relative
    return loosest.allowed(function, size)


def is_lean(dist: Solvable, function: str) -> bool:
    """Whether this function gets a program of its own, and does not share one with the others."""
    is_large = math.prod(dist.batch_shape) > LARGE_BATCH
    return function == "stop_loss" or (is_large and function in ("sf", "pdf", "logpdf"))


def parameter_table(dist: Solvable, logarithms: bool = False) -> ParameterTable | None:
    """The table in the parameters that may go before the first solver of a large batch."""
    asked = dist.method if isinstance(dist.method, Auto) else Auto()
    is_tighter = asked.rtol is not None and max(asked.rtol, asked.atol) < TOLERANCE.relative
    if not is_automatic(dist) or is_tighter or not Kinds.of_batch(dist).problem.is_tabulable:
        return None
    # The table gets a quarter of the usual tolerance, as its estimate adds the solver's own error.
    return ParameterTable(_TABLE_SAVING, TOLERANCE.relative / 4, logarithms)


_TABLE_SAVING = 3
"""A table is made for a batch with this many times as many elements as the table has nodes."""
_MOMENT_TOLERANCE = 3e-10
"""A table of moments is held to about the accuracy of the moments themselves."""
RAW_MOMENT_TABLE = ParameterTable(_TABLE_SAVING, _MOMENT_TOLERANCE, logarithms=True)
CENTRAL_MOMENT_TABLE = ParameterTable(_TABLE_SAVING, _MOMENT_TOLERANCE)

NARROW = 1e-2
"""Below this squared cv, central moments are taken directly. Taking the fourth from the raw moments
would lose four digits or more."""
ARRIVAL_BANDS = 48, 192
"""On a CPU, the moments of a long finite queue are first tried with at most so many arrivals in one
service. On an accelerator each try would cost as many launches as the whole recursion."""
BAND_SAVING = 4
"""Such a band is tried if the capacity is at least this many times its width."""
BAND_TOLERANCE = 1e-10
"""Its result stands if the arrivals that it leaves out change no moment by more than this share."""


def is_wide(central: Array) -> Array:
    """Whether central moments that were taken from raw ones have kept their digits.

    In float32 the squared cv must be larger than `NARROW`: a million times the rounding error.
    """
    return ~(central[..., 0] < max(NARROW, 1e6 * float(jnp.finfo(central.dtype).eps)))
