"""What an M/G/∞ queue tells the solvers about its busy period or its busy cycle."""

import jax.numpy as jnp
from jax import Array

from jaxq.distributions import Distribution, Riccati
from jaxq.solvers.problem import InfiniteServers, Problem, Solvable


class Renewal(InfiniteServers):
    """The tail of the M/G/∞ busy period solves H = (1 - G)p + c * H, with c = λ(1 - G)p.

    G is the service cdf, and p(t) the probability that the queue is empty at t if it was at 0.
    """

    def __init__(self, dist: Solvable, service: Distribution, rate: Array) -> None:
        super().__init__(dist, service)
        self.rate = rate

    def early_logpdf(self, t: Array) -> Array:
        if self.service._is_computed:
            return super().early_logpdf(t)
        return self.service._logpdf(t) - self.rate * (1 - self.mass_at_zero()) * t


class RiccatiRenewal(Renewal):
    """That busy period, where the service time is a `Riccati` distribution with a constant β."""

    service: Riccati


class Cycle(Renewal):
    """That busy period, and an exponential idle period after it."""

    def mass_at_zero(self) -> Array:
        return jnp.zeros(())

    def early_logpdf(self, t: Array) -> Array:
        return Problem.early_logpdf(self, t)

    def nearest_atom(self, t: Array) -> tuple[Array, Array]:
        return Problem.nearest_atom(self, t)
