"""What a queue tells the solvers about one of its distributions. None of it has batch axes."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxq.core import Numeric, static, submodels
from jaxq.distributions import Deterministic, Distribution, Empirical, Mixture, Shifted, Tails
from jaxq.distributions.abstract import mass_at_zero, nearest_atom
from jaxq.numerics.roots import nearest
from jaxq.solvers.solver import Answer


class Weakness(NamedTuple):
    """A known reason why the last solver of a route may be far off, for a plain call to warn of."""

    limit: float
    """The call warns if the estimated error of a probability is above this."""
    cause: str
    stop_loss_limit: float = math.inf
    """The same limit for the stop-loss function, as a share of the mean."""
    is_relative: bool = False
    """Whether `limit` is a share of the value. It then holds for every function and statistic."""


class Problem:
    """The task of finding the values of `dist`, which is made from these `services`."""

    has_stop_loss_warning = False
    """Whether a `weakness` of this class may have a limit for the stop-loss function."""
    few_digits_below = 0.0
    """A tail probability below this is checked against its estimated error, and a call that is not
    traced warns if fewer than three digits are right. At 0, no tail is checked."""
    has_logs_past_underflow = True
    """Whether the logarithm of a tail that underflows can still be found, from the log-density."""
    is_tabulable = True
    """Whether a table in the parameters may answer for a large batch."""

    def __init__(self, dist: "Solvable", *services: Distribution) -> None:
        self.dist = dist
        self.services = services

    @classmethod
    def weakness(cls, batch: "Solvable") -> Weakness | None:
        """What to warn of in a batch with known parameters, or None if it needs no warning."""
        return None

    def typical_time(self) -> Array:
        """Where a search for a quantile may start."""
        return self.dist._mean()

    def mass_at_zero(self) -> Array:
        places, masses = self.dist._atoms()
        return masses @ (places == 0)

    def mass_at_infinity(self) -> Numeric:
        return 0.0

    def early_logpdf(self, t: Array) -> Array:
        """A log-density with the right value and slope at t = 0, or NaN if none is known."""
        return jnp.nan * t

    def at_zero(self, t: Array) -> tuple[Numeric, Numeric, Numeric]:
        """The cdf, the stop-loss function and the density at 0. The density may be NaN.

        `t` is 0 wherever the result is used, and gives the stop-loss function its derivative.
        """
        atom = self.mass_at_zero()
        density = jnp.exp(self.early_logpdf(jnp.zeros(1)))[0]
        return atom, self.dist._mean() - (1 - atom) * t, density

    def nearest_atom(self, t: Array) -> tuple[Array, Array]:
        """Whether each t is an atom, up to a search's tolerance, and the place of that atom."""
        return nearest(self.dist._atoms()[0], t)

    def far_tails(self, t: Array) -> Tails:
        """The tails many millions of means out, where a table ends."""
        return Tails(jnp.ones_like(t), jnp.zeros_like(t), jnp.zeros_like(t))


class Solvable(Distribution):
    """A distribution that is known through a `Problem`."""

    _is_computed = True

    method: Any = static(default=None)
    """The method that `with_method` has chosen, or None for `Auto()`."""

    def _problem(self) -> Problem:
        """What the solvers need to know."""
        raise NotImplementedError


class ClosedForm(Problem):
    """A distribution whose values the queue gives by a formula."""

    def __init__(self, dist: Solvable, formula: Callable[[Array], Answer]) -> None:
        super().__init__(dist)
        self.formula = formula


class InfiniteServers(Problem):
    """A period with unlimited servers. Its atoms and first kinks are at those of the service."""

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
        """The slowest rate in the mixture: just below the least θ at which E exp(θX) diverges."""
        raise NotImplementedError

    def transforms(self, s: Array) -> tuple[Array, Array]:
        """1 - E exp(-sX) and E exp(-sX) at any complex s, each to a relative accuracy."""
        raise NotImplementedError


def is_atomic(service: Distribution) -> bool:
    """Whether the classes that make up the service time can hold nothing but atoms."""
    kinds = Deterministic | Empirical | Mixture | Shifted
    return all(isinstance(x, kinds) for x in submodels(service))
