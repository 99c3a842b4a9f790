"""What M/G/c tells the solvers about its wait or its response time.

The subclass says which equations hold, and so decides the route.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxq.distributions.abstract import prepared
from jaxq.solvers.problem import Problem, Solvable, Weakness

MAX_SERVERS = 10_000
"""The most servers for which the solvers are sized and tested."""
EXACT = 1e-7
"""The relative error that the manual promises wherever the service time needs no stand-in."""
APPROXIMATE = 0.1
"""The relative error that the manual promises with a stand-in."""


class ManyServers(Problem):
    """The wait in a queue with `servers` servers, plus the service if `includes_service`.

    If the queue is overloaded, `arrival_rate` and `load` are those of a half-loaded one. The
    solvers then have something finite to work on, and their result is dropped.
    """

    has_stop_loss_warning = True
    is_tabulable = False

    def __init__(self, dist: Solvable, queue: Any, includes_service: bool) -> None:
        super().__init__(dist, queue.service)
        self.queue = queue
        self.includes_service = includes_service
        self.service = prepared(queue.service)
        self.servers = queue.servers
        self.capacity = queue.capacity
        self.patience = None if queue.patience is None else prepared(queue.patience)
        mean = self.service._mean()
        is_unlimited = queue.capacity is None and queue.patience is None
        self.is_overloaded = is_unlimited & (queue.arrival_rate * mean >= self.servers)
        half = self.servers / mean / 2
        self.arrival_rate = jnp.where(self.is_overloaded, half, queue.arrival_rate)
        self.load = self.arrival_rate * mean

    @classmethod
    def weakness(cls, batch: Solvable) -> Weakness:
        return Weakness(EXACT, "the solver has not converged", is_relative=True)

    def mass_at_infinity(self) -> Array:
        return self.is_overloaded.astype(self.load.dtype)


class ErlangDelay(ManyServers):
    """Exponential service, with unlimited room and patience."""


class LimitedWait(ManyServers):
    """Exponential service, with a capacity or with customers who leave, or both."""


class ConstantService(ManyServers):
    """M/D/c."""


class TwoPhases(ManyServers):
    """A service time that is of phase type, with one phase or two."""


class ThreePhases(ManyServers):
    """A service time that is of phase type, with three phases."""


class GeneralService(ManyServers):
    """Any other service time. There is no exact method for it."""

    @classmethod
    def weakness(cls, batch: Solvable) -> Weakness:
        cause = "with this service time the wait is approximate (check it with `simulated`)"
        return Weakness(APPROXIMATE, cause, is_relative=True)
