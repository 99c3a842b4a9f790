"""Every rule and threshold that chooses a numerical method.

A choice depends on the kind of queue and of service time, and on the shapes of the arguments as the
caller gave them. It never depends on padding or on tracing, so a plain call and one under `jit`
take the same route. An element goes along its route until its error estimate meets the tolerance,
and the last solver's answer always stands.
"""

import dataclasses
import enum
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxq.core import declarations, own_rules, parts, ranges, submodels
from jaxq.distributions import Deterministic, Distribution, Empirical, ScaleFamily, Shifted, Uniform
from jaxq.engine.placement import runs_now
from jaxq.solvers.closed_form import Formula, OneService
from jaxq.solvers.inversion.talbot_contour import TalbotContour
from jaxq.solvers.parameter_table import ParameterTable
from jaxq.solvers.problem import (
    ClosedForm,
    ExponentialMixture,
    InfiniteServers,
    Problem,
    Solvable,
    is_atomic,
)
from jaxq.solvers.renewal.adaptive import AdaptiveRenewal
from jaxq.solvers.renewal.constant_service import ConstantService
from jaxq.solvers.renewal.fixed_node import FixedNodeRenewal
from jaxq.solvers.renewal.heavy_traffic import HeavyTraffic
from jaxq.solvers.renewal.problem import Cycle, Renewal
from jaxq.solvers.renewal.time_table import TimeTable
from jaxq.solvers.solver import Answer, Solver, Tolerance
from jaxq.solvers.sums.adaptive import AdaptiveSum
from jaxq.solvers.sums.discrete_fourier import DiscreteFourier
from jaxq.solvers.sums.embedded_chain import EmbeddedChain
from jaxq.solvers.sums.fixed_node import FixedNodeSum
from jaxq.solvers.sums.lattice import Lattice
from jaxq.solvers.sums.problem import FiniteRoom, SumOfServices, UnlimitedRoom
from jaxq.solvers.volterra.fixed_mesh import FixedMesh
from jaxq.solvers.volterra.log_density import VaryingLogDensity
from jaxq.solvers.volterra.problem import RandomStart, Volterra
from jaxq.solvers.volterra.time_stepping import TimeStepping


@dataclasses.dataclass(frozen=True)
class Auto:
    """The default `method=`: the cheapest solver whose error estimate meets the tolerance.

    `solvers/auto.py` has the table of routes, and `solve` says which solver answered.

    Examples:
        >>> queue = jq.MGInf(arrival_rate=1.0, service=jq.Deterministic(mean=1.0))
        >>> print(f"{queue.busy_period().sf(1.0, method=jq.Auto()):.4f}")
        0.6321
    """


class Service(enum.Flag):
    """The kinds of service time, by class and not by value."""

    CONSTANT = enum.auto()
    ATOMIC = enum.auto()
    """Nothing but atoms, as measured times are."""
    KINKED = enum.auto()
    """Any other with a kink or an atom above 0."""
    COMPUTED = enum.auto()
    """Itself a busy period or a stay in a network."""
    SMOOTH = enum.auto()
    ANY = CONSTANT | ATOMIC | KINKED | COMPUTED | SMOOTH


class Route(NamedTuple):
    problem: type[Problem]
    service: Service
    most_times: float
    """The most times, or levels, that are asked of each distribution."""
    solvers: tuple[Solver, ...]


CONSTANT, ATOMIC, KINKED, COMPUTED, SMOOTH = Service
ANY = Service.ANY
ALL = math.inf
_FIXED = FixedNodeRenewal()
_HEAVY = HeavyTraffic(least_load=15)
_ADAPTIVE = AdaptiveRenewal()
_LONGER = AdaptiveRenewal(least_level=2)  # the shortest series misses most of what fixed nodes do
_MESHES = tuple(FixedMesh(x, Tolerance(1e-6, 1e-18)) for x in (12, 28))
_MIXED_MESHES = tuple(FixedMesh(x, Tolerance(1e-6, 1e-7)) for x in (12, 28))
_MESH_AIMS = dict.fromkeys(("pdf", "logpdf", "hazard", "solve"), "pdf") | {"stop_loss": "stop_loss"}

# The first row that matches is taken.
# fmt: off
ROUTES = (
    Route(ClosedForm,         ANY,               ALL, (Formula(),)),
    Route(ExponentialMixture, ANY,               ALL, (TalbotContour(),)),
    Route(Cycle,              SMOOTH,            256, (_FIXED, _LONGER)),
    Route(Cycle,              SMOOTH,            ALL, (TimeTable(_FIXED), _ADAPTIVE)),
    Route(Cycle,              KINKED | ATOMIC,   4,   (_FIXED, _LONGER)),
    Route(Cycle,              ANY,               ALL, (_ADAPTIVE,)),
    Route(Renewal,            CONSTANT,          ALL, (ConstantService(),)),
    Route(Renewal,            SMOOTH,            256, (_FIXED, _HEAVY, _LONGER)),
    Route(Renewal,            SMOOTH,            ALL, (TimeTable(_FIXED), _ADAPTIVE)),
    Route(Renewal,            KINKED | ATOMIC,   4,   (_FIXED, _HEAVY, _LONGER)),
    Route(Renewal,            ANY,               ALL, (_ADAPTIVE,)),
    Route(Volterra,           ATOMIC | COMPUTED, ALL, (TimeStepping(),)),
    Route(RandomStart,        ANY,               ALL, (*_MIXED_MESHES, TimeStepping())),
    Route(Volterra,           ANY,               ALL, (*_MESHES, TimeStepping())),
    Route(FiniteRoom,         CONSTANT,          ALL, (EmbeddedChain(),)),
    Route(FiniteRoom,         ATOMIC,            ALL, (OneService(Lattice()),)),
    Route(FiniteRoom,         SMOOTH,            4,   (FixedNodeSum(), OneService(AdaptiveSum()))),
    Route(FiniteRoom,         ANY,               ALL, (OneService(AdaptiveSum()),)),
    Route(UnlimitedRoom,      CONSTANT,          ALL, (DiscreteFourier(),)),
    Route(SumOfServices,      CONSTANT | ATOMIC, ALL, (Lattice(),)),
    Route(SumOfServices,      ANY,               ALL, (AdaptiveSum(),)),
)
# fmt: on

TOLERANCE = 1e-8
"""The relative error that a solver must meet, unless it is the last of its route or has its own."""
SMALLEST = 1e-280
"""A value below this has lost digits to underflow."""
LEAST_ELASTICITY = 1e-3
"""A derivative below this share of value/parameter misses too: noise would swamp it."""
MOST_NEWTON_LEVELS = 128
"""More quantiles of one distribution go to the last solver, which shares work among times."""
LEAST_NEWTON_TAIL = 1e-6
"""A smaller q of `isf` goes there too, as 1 - q has lost its digits."""
LARGE_BATCH = 256
"""More distributions than this get a program for the one function that was asked for."""

# A batch with 3 times as many elements as a table in its parameters has nodes is read from one.
VALUE_TABLE = ParameterTable(3, TOLERANCE / 4)
LOG_TABLE = ParameterTable(3, TOLERANCE / 4, logarithms=True)
RAW_MOMENT_TABLE = ParameterTable(3, 3e-10, logarithms=True)
CENTRAL_MOMENT_TABLE = ParameterTable(3, 3e-10)

NARROW = 1e-2
"""Below this squared cv, central moments are taken directly, and not from the raw ones."""
ARRIVAL_BANDS = 48, 192
"""On a CPU, a finite queue of 4 times such a capacity first counts so many arrivals in a service.

On an accelerator each try would cost as many launches as the whole recursion.
"""
BAND_SAVING = 4
BAND_TOLERANCE = 1e-10

SUM_WARNING = 2e-3
VOLTERRA_WARNING = 1e-4
"""The errors in a probability above which a plain call warns."""
STOP_LOSS_WARNING = 3e-6
"""That in a stop-loss value of a sum of services, over the mean."""
NEARLY_CONSTANT = 0.02
"""The cv of a service below which a sum of services may have such an error."""


def _service_kind(problem: Problem) -> Service:
    services = problem.services
    if all(isinstance(x, Deterministic) for x in services):
        return CONSTANT
    if all(map(is_atomic, services)):
        return ATOMIC
    if any(isinstance(x, Solvable) for service in services for x in submodels(service)):
        return COMPUTED
    return KINKED if any(x._breakpoints().size for x in services) else SMOOTH


def _match(kind: type[Problem], service: Service, times: float) -> tuple[Solver, ...]:
    rows = (x for x in ROUTES if issubclass(kind, x.problem) and service in x.service)
    return next(x.solvers for x in rows if times <= x.most_times)


def last_solver(problem: Problem) -> Solver:
    """The one that serves inside other computations, where no element can go on to another."""
    return _match(type(problem), _service_kind(problem), ALL)[-1]


def _kinds(dist: Solvable) -> tuple[type[Problem], Service]:
    """Those of a batch, from the shapes of one of its elements."""
    leaves, structure = jax.tree.flatten(dist)
    own = zip(map(np.shape, leaves), declarations(dist))
    return _element_kinds(structure, tuple(x[len(x) - leaf.ndim :] for x, leaf in own))


@functools.lru_cache(256)
@own_rules()
def _element_kinds(structure: Any, shapes: tuple) -> tuple[type[Problem], Service]:
    found = []

    def look(*leaves: Array) -> None:
        problem = structure.unflatten(leaves)._problem()
        found.append((type(problem), _service_kind(problem)))

    jax.eval_shape(look, *(jax.ShapeDtypeStruct(x, jnp.result_type(float)) for x in shapes))
    return found[0]


def route(dist: Solvable, name: str, times: int) -> tuple[Solver, ...]:
    """The solvers for the method `name` of a batch, at so many times or levels of each element."""
    kind, service = _kinds(dist)
    *first, last = _match(kind, service, times)
    if isinstance(last, TimeStepping):
        last = TimeStepping(with_stop_loss=name == "stop_loss")
    if name == "logpdf" and kind is Volterra:
        last = VaryingLogDensity()
    if name == "stop_loss" and not issubclass(kind, InfiniteServers):
        return (last,)
    if name in ("quantile", "isf") and times > MOST_NEWTON_LEVELS:
        return (last,)
    if name == "logpdf" and isinstance(last, AdaptiveRenewal) and not _is_known_to_be_light(dist):
        last = dataclasses.replace(last, scaled_from_load=_HEAVY.least_load)
    if _HEAVY in first and _is_known_to_be_light(dist):
        first.remove(_HEAVY)  # it would answer nothing, so it is not worth compiling
    if _FIXED in first and is_lean(dist, name):
        first[0] = FixedNodeRenewal(with_cdf=False)
    aim = _MESH_AIMS.get(name, "sf")
    first = [dataclasses.replace(x, aim=aim) if isinstance(x, FixedMesh) else x for x in first]
    return *first, last


def _is_known_to_be_light(dist: Any) -> bool:
    if not isinstance(dist.service, ScaleFamily | Uniform | Shifted | Empirical):
        return False  # its mean may be costly
    rate = dist.arrival_rate
    service = dist.service
    if ranges.is_traced(dist):
        rate, service = jax.lax.stop_gradient((rate, service))
    if not runs_now((rate, service)):
        return False
    return bool(np.all(np.asarray(rate) * np.asarray(service.mean) < _HEAVY.least_load))


def is_lean(dist: Solvable, name: str) -> bool:
    """Whether the function of that name gets a program of its own."""
    is_large = math.prod(dist.batch_shape) > LARGE_BATCH
    return name == "stop_loss" or (is_large and name in ("sf", "pdf", "logpdf"))


def tolerance(solver: Solver) -> Tolerance:
    return solver.tolerance if isinstance(solver, FixedMesh) else Tolerance(TOLERANCE)


def meets_tolerance(solver: Solver, answer: Answer, name: str) -> Array:
    """Whether each value of that name does. The cdf needs the tail too, as they share an error."""
    limit = tolerance(solver)
    own = name.removeprefix("log")
    if own != name:  # a logarithm needs its relative digits
        limit = Tolerance(limit.relative)
    if own == "cdf" and isinstance(solver, FixedMesh):  # it is only 1 less the tail
        own = "sf"
    value = getattr(answer.values, own)
    error = getattr(answer.errors, own)
    met = error <= limit.allowed(own, value, answer.unit, answer.irreducible)
    met = (error == 0) & (value >= 0) | met & (value + limit.absolute > SMALLEST)
    return met & meets_tolerance(solver, answer, "sf") if own == "cdf" else met


def is_wide(central: Array) -> Array:
    """Whether central moments that were taken from raw ones have kept their digits."""
    return ~(central[..., 0] < max(NARROW, 1e6 * float(jnp.finfo(central.dtype).eps)))


def warning(dist: Solvable) -> tuple[float, str] | None:
    """For a known batch: the error above which a call warns, and its cause, if it ever does."""
    kind, _ = _kinds(dist)
    if issubclass(kind, Volterra):
        return VOLTERRA_WARNING, "the busy period is too long or too rough for the time steps"
    if not issubclass(kind, SumOfServices):
        return None
    services: list[Distribution] = [x for x in parts(dist) if isinstance(x, Distribution)]
    if any(isinstance(x, Deterministic | Empirical) for x in submodels(dist)):
        return SUM_WARNING, "atoms of the service time that are not on one step are smoothed over"
    if any((np.asarray(x.cv) < NEARLY_CONSTANT).any() for x in services):
        return SUM_WARNING, "the steps that a nearly constant service leaves are smoothed over"
    return None
