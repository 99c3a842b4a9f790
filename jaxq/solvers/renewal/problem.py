"""What an M/G/∞ queue tells the solvers about its busy period or its busy cycle."""

import jax.numpy as jnp
from jax import Array

from jaxq.distributions import Distribution, Riccati
from jaxq.solvers.problem import InfiniteServers, Problem, Solvable


class Renewal(InfiniteServers):
    """The M/G/∞ busy period, whose tail H solves H = (1 - G)p + c * H, with c = λ(1 - G)p.

    λ is the arrival `rate`, G the service cdf, and * convolution. p(t) is the probability that the
    queue is empty at t if it was at 0.
    """

    def __init__(self, dist: Solvable, service: Distribution, rate: Array) -> None:
        super().__init__(dist, service)
        self.rate = rate

    def early_logpdf(self, t: Array) -> Array:
        if self.service._is_computed:
            return super().early_logpdf(t)
        # To first order in t the density is g·p, with g the service's: the first customer leaves,
        # and nobody else is there. Arrivals with a service time of 0 do not count in p.
        return self.service._logpdf(t) - self.rate * (1 - self.mass_at_zero()) * t


class RiccatiRenewal(Renewal):
    """The M/G/∞ busy period whose service time is a `Riccati` distribution with a constant β."""

    service: Riccati


class Cycle(Renewal):
    """The M/G/∞ busy cycle: a busy period, and the exponential idle period after it.

    The idle period smooths away the service's atoms, so the methods undo those of `Renewal`.
    """

    def mass_at_zero(self) -> Array:
        return jnp.zeros(())

    def early_logpdf(self, t: Array) -> Array:
        return Problem.early_logpdf(self, t)

    def nearest_atom(self, t: Array) -> tuple[Array, Array]:
        return Problem.nearest_atom(self, t)
