"""What a queue tells the solvers about one of its distributions. None of it has batch axes."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxq.core import Numeric, submodels
from jaxq.distributions import Deterministic, Distribution, Empirical, Mixture, Shifted, Tails
from jaxq.distributions.abstract import mass_at_zero, nearest_atom
from jaxq.numerics.roots import nearest
from jaxq.solvers.solver import Answer


class Problem:
    """To find the values of `dist`, which is made from these `services`."""

    def __init__(self, dist: Distribution, *services: Distribution) -> None:
        self.dist = dist
        self.services = services

    def typical_time(self) -> Array:
        """Where a search for a quantile may start."""
        return self.dist._mean()

    def mass_at_zero(self) -> Array:
        places, masses = self.dist._atoms()
        return masses @ (places == 0)

    def mass_at_infinity(self) -> Numeric:
        return 0.0

    def early_logpdf(self, t: Array) -> Array:
        """Right to first order at t = 0; NaN if that is not known."""
        return jnp.nan * t

    def nearest_atom(self, t: Array) -> tuple[Array, Array]:
        return nearest(self.dist._atoms()[0], t)

    def far_tails(self, t: Array) -> Tails:
        """The tails many millions of means out, where a table ends."""
        return Tails(jnp.ones_like(t), jnp.zeros_like(t), jnp.zeros_like(t))


class Solvable(Distribution):
    """A distribution that is known through a `Problem`."""

    _is_computed = True

    def _problem(self) -> Problem:
        """What the solvers need to know."""
        raise NotImplementedError


class ClosedForm(Problem):
    """The queue has a formula."""

    def __init__(self, dist: Distribution, formula: Callable[[Array], Answer]) -> None:
        super().__init__(dist)
        self.formula = formula


class InfiniteServers(Problem):
    """A period that starts, jumps and bends where its service time does."""

    @property
    def service(self) -> Distribution:
        return self.services[0]

    def mass_at_zero(self) -> Array:
        return mass_at_zero(self.service)

    def nearest_atom(self, t: Array) -> tuple[Array, Array]:
        return nearest_atom(self.service, t)


class ExponentialMixture(Problem):
    """A mixture of exponential times, known by its transform. Time is in units of `unit`."""

    unit: Array
    mean: Array
    fastest_rate: Array
    """About the rate at which the density first falls."""

    def slowest_rate(self) -> Array:
        """Just below the least θ at which E exp(θX) diverges."""
        raise NotImplementedError

    def transforms(self, s: Array) -> tuple[Array, Array]:
        """1 - E exp(-sX) and E exp(-sX), each with its own digits, in the whole plane."""
        raise NotImplementedError


def is_atomic(service: Distribution) -> bool:
    """Whether, by its kind, it has nothing but atoms."""
    kinds = Deterministic | Empirical | Mixture | Shifted
    return all(isinstance(x, kinds) for x in submodels(service))
