"""What a queue with time-varying arrivals tells the solvers about its busy period."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxq.distributions import Distribution
from jaxq.distributions.rates import Rate
from jaxq.numerics.quadrature import Rule
from jaxq.solvers.problem import InfiniteServers, Solvable, Weakness

_WARNING = 1e-4
"""A plain call warns of an estimated error in a probability above this, which is 100 times the
tolerance of the meshes."""


class Volterra(InfiniteServers):
    """The tail of an Mt/G/∞ busy period solves a Volterra equation from its `start`."""

    def __init__(self, dist: Solvable, service: Distribution, arrivals: Rate, start: Array) -> None:
        super().__init__(dist, service)
        self.arrivals = arrivals
        self.start = start

    @classmethod
    def weakness(cls, batch: Solvable) -> Weakness:
        return Weakness(_WARNING, "the busy period is too long or too rough for the time steps")

    def typical_time(self) -> Array:
        """The mean busy period of a steady queue with the same mean rate, as a first guess.

        It is cut to half a period past one service, as a lull in the rate may end a long one.
        """
        rate = self.arrivals._mean()
        mean = jnp.expm1(rate * self.service._mean()) / rate
        return jnp.minimum(mean, self.service._mean() + self.arrivals.period / 2)


class RandomStart(Volterra):
    """A busy period picked at random, which is a mixture over the starts. `start` is not used."""

    def start_rule(self) -> Callable[[Array, Array], Rule]:
        """A function that gives a quadrature rule for the starts between two times.

        Each weight is the share of all busy periods that its node stands for.
        """
        raise NotImplementedError
