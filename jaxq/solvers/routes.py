"""A route is the list of solvers that an element tries in turn, until one meets its tolerance.

Which route applies depends on the class of the problem, the kind of service time, and the number of
times that are asked for. None of these depends on the value of a parameter, so a plain call takes
the same route as one under `jit`, `vmap` or `grad`.
"""

import enum
import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from jaxq.core import declarations, own_rules, submodels
from jaxq.distributions import Deterministic
from jaxq.solvers.problem import Problem, Solvable, is_atomic
from jaxq.solvers.solver import Solver


class Service(enum.Flag):
    """The kinds of service time. A distribution's class decides its kind, and not its values."""

    CONSTANT = enum.auto()
    ATOMIC = enum.auto()
    """It has nothing but atoms, as measured times do."""
    KINKED = enum.auto()
    """It has a density, and also a kink or an atom above 0."""
    COMPUTED = enum.auto()
    """It is itself a busy period or a stay in a network."""
    SMOOTH = enum.auto()
    ANY = CONSTANT | ATOMIC | KINKED | COMPUTED | SMOOTH


CONSTANT, ATOMIC, KINKED, COMPUTED, SMOOTH = Service
ANY = Service.ANY
ALL = math.inf
"""As `Route.most_times`, this puts no limit on the number of times."""


class Kinds(NamedTuple):
    """What decides the route of a distribution, apart from the number of times."""

    problem: type[Problem]
    service: Service

    @staticmethod
    def of_problem(problem: Problem) -> "Kinds":
        return Kinds(type(problem), _kind_of_service(problem))

    @staticmethod
    def of_batch(dist: Solvable) -> "Kinds":
        """The kinds that every element of a batch has. No value is computed to find them."""
        leaves, structure = jax.tree.flatten(dist)
        declared = zip(map(np.shape, leaves), declarations(dist))
        return _kinds_of_element(structure, tuple(x[len(x) - leaf.ndim :] for x, leaf in declared))


class Route(NamedTuple):
    """One row of a table of routes. The first row that matches a request is taken."""

    problem: type[Problem]
    service: Service
    most_times: float
    """The row matches up to this many times, or levels, for each distribution."""
    solvers: tuple[Solver, ...]

    def matches(self, kinds: Kinds, times: float) -> bool:
        is_served = issubclass(kinds.problem, self.problem) and kinds.service in self.service
        return is_served and times <= self.most_times


def _kind_of_service(problem: Problem) -> Service:
    services = problem.services
    if all(isinstance(x, Deterministic) for x in services):
        return CONSTANT
    if all(map(is_atomic, services)):
        return ATOMIC
    if any(isinstance(x, Solvable) for service in services for x in submodels(service)):
        return COMPUTED
    return KINKED if any(x._breakpoints().size for x in services) else SMOOTH


@functools.lru_cache(256)
@own_rules()
def _kinds_of_element(structure: PyTreeDef, shapes: tuple[tuple[int, ...], ...]) -> Kinds:
    """Trace one element whose leaves have these shapes, and look at the problem that it builds."""
    found = []

    def look(*leaves: Array) -> None:
        found.append(Kinds.of_problem(structure.unflatten(leaves)._problem()))

    jax.eval_shape(look, *(jax.ShapeDtypeStruct(x, jnp.result_type(float)) for x in shapes))
    return found[0]
