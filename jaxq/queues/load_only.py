"""A pool of which only the load is known, as when it was fitted to widely spaced counts."""

from typing import Any, NoReturn

import jax.numpy as jnp
from jax import Array

from jaxq.core import Model, Numeric, part
from jaxq.queues.infinite import MGInf
from jaxq.queues.varying.queue import MtGInf

BRIEF_SERVICE = 1e-7
"""The mean service time of a stand-in queue, as a share of the rate's period. It is so short that
the load follows the rate with no visible lag."""


def refuse_unknown_service(what: str) -> NoReturn:
    """Raise the error for a request, named by `what`, that needs the unknown service time."""
    raise ValueError(
        f"{what} needs the service time, and the counts were too far apart to show it: "
        "fit again with fixed={'mean': ...}, or with --mean on the command line"
    )


class LoadOnly(Model):
    """A pool with a `load` and an `offered_load(t)`, but no known arrival rate or service time.

    The number present is Poisson with that load whatever the service time, so a plan for overflow
    can use any queue of the same load. `stand_in` is such a queue. Its rate and service time are
    arbitrary, so every member that would depend on them raises an error.
    """

    stand_in: MGInf | MtGInf = part(Model)

    @property
    def load(self) -> Array:
        """The mean number present."""
        return self.stand_in.load

    def offered_load(self, t: Numeric) -> Array:
        """The mean number present at t."""
        if isinstance(self.stand_in, MtGInf):
            return self.stand_in.offered_load(t)
        return self.load + jnp.zeros_like(t, float)

    @property
    def service(self) -> NoReturn:
        refuse_unknown_service("service")

    @property
    def arrival_rate(self) -> NoReturn:
        refuse_unknown_service("arrival_rate")

    @property
    def arrivals(self) -> NoReturn:
        refuse_unknown_service("arrivals")

    def busy_period(self, start: Numeric = None) -> NoReturn:
        refuse_unknown_service("busy_period")

    def overflow_period(self, servers: Numeric) -> NoReturn:
        refuse_unknown_service("overflow_period")

    def __repr__(self) -> str:
        return f"LoadOnly(load={self.load})"


def with_known_load(queue: Any) -> Any:
    """The queue itself, or its stand-in if only its load is known."""
    return queue.stand_in if isinstance(queue, LoadOnly) else queue
