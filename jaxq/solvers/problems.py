"""What a queue tells the solvers about one of its distributions. None of it has batch axes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxq.core import Numeric, submodels
from jaxq.distributions import Deterministic, Distribution, Empirical, Mixture, Shifted, Tails
from jaxq.distributions.abstract import mass_at_zero, nearest_atom
from jaxq.distributions.rates import Rate
from jaxq.numerics.fourier import Band
from jaxq.numerics.quadrature import Rule
from jaxq.numerics.roots import nearest
from jaxq.solvers.solver import Answer

Spectrum = Callable[[Array, Array], Array]
"""(places, rows of masses) -> Σ masses·(1 - exp(-s·place)) for each row, at each argument."""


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


class Renewal(InfiniteServers):
    """The tail of the M/G/∞ busy period solves H = (1 - G)p + c * H, with c = λ(1 - G)p.

    G is the service cdf, and p(t) the probability that the queue is empty at t if it was at 0.
    """

    def __init__(self, dist: Distribution, service: Distribution, rate: Array) -> None:
        super().__init__(dist, service)
        self.rate = rate

    def early_logpdf(self, t: Array) -> Array:
        if self.service._is_computed:
            return super().early_logpdf(t)
        return self.service._logpdf(t) - self.rate * (1 - self.mass_at_zero()) * t


class Cycle(Renewal):
    """That busy period, and an exponential idle period after it."""

    def mass_at_zero(self) -> Array:
        return jnp.zeros(())

    def early_logpdf(self, t: Array) -> Array:
        return Problem.early_logpdf(self, t)

    def nearest_atom(self, t: Array) -> tuple[Array, Array]:
        return Problem.nearest_atom(self, t)


class Volterra(InfiniteServers):
    """The tail of an Mt/G/∞ busy period solves a Volterra equation from its `start`."""

    def __init__(
        self, dist: Distribution, service: Distribution, arrivals: Rate, start: Array
    ) -> None:
        super().__init__(dist, service)
        self.arrivals = arrivals
        self.start = start

    def typical_time(self) -> Array:
        """The mean would take a whole solution, so that of a steady queue stands in."""
        rate = self.arrivals._mean()
        mean = jnp.expm1(rate * self.service._mean()) / rate
        return jnp.minimum(mean, self.service._mean() + self.arrivals.period / 2)


class RandomStart(Volterra):
    """That of a period picked at random: the mixture over the starts. `start` is not used."""

    def start_rule(self) -> Callable[[Array, Array], Rule]:
        """(low, high) -> times, and the share of all periods that each stands for, in that span."""
        raise NotImplementedError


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


class BandTransform(NamedTuple):
    """1 - E exp(-sX) in one band, with every service cut off at the band's reach."""

    real: Callable[[Array], Array]
    """At a vector of real s <= 0; NaN or infinite where the mean diverges."""
    on_line: Callable[[Array], Callable[[Array], tuple[Array, Any]]]
    """shift -> block -> its values at `Band.arguments`, and those of s times the transform of
    `first_term`'s tail."""
    mean: Array | None = None
    """E X, if it should not be read off `real` next to 0."""


class SumOfServices(Problem):
    """A single-server busy period or a stay in a network: its transform is one of the services'."""

    lattice_length: int = 1 << 15
    """The most steps of a lattice that can be afforded."""

    def time_unit(self) -> Array:
        """A finite time of the order of a service."""
        raise NotImplementedError

    def in_band(self, band: Band) -> BandTransform:
        raise NotImplementedError

    def lattice_complement(self, spectrum: Spectrum) -> Array:
        """1 - E exp(-sX), from the spectra of the services' atoms."""
        raise NotImplementedError

    def first_term(self, t: Array) -> tuple[Array, Array]:
        """A tail that has the sharpest kinks of the distribution, and minus its derivative."""
        return jnp.zeros_like(t), jnp.zeros_like(t)

    def asymptotes(self, t: Array) -> tuple[Array, Array]:
        """A tail and a log-density to fall back on where rounding swamps an inversion."""
        raise NotImplementedError

    def mass_at_zero(self) -> Array:
        return self.dist._lst(jnp.array([1e140 + 0j]) / self.time_unit()).real[0]

    def nearest_atom(self, t: Array) -> tuple[Array, Array]:
        followed, place = super().nearest_atom(t)
        if not all(map(is_atomic, self.services)):
            return followed, place
        # Any other atom is taken to move with the mean of the services.
        unit = sum(service._mean() for service in self.services)
        return jnp.isfinite(t), jnp.where(followed, place, lax.stop_gradient(t / unit) * unit)


class FiniteRoom(SumOfServices):
    """The busy period of M^X/G/1/n."""

    rate: Array
    capacity: Array
    size: int
    """The largest capacity that the arrays hold."""

    def complement(self, plain: Array, complements: Array) -> tuple[Array, Array]:
        """1 - E exp(-sX), and whether it converges, as it must for real s.

        The arguments hold P(j batches arrive in a service) and E[1 - exp(-sS); j batches arrive].
        """
        raise NotImplementedError

    def chain(self, duration: Array) -> tuple[Array, Array]:
        """The first row and the step of the number present as a service of this length starts.

        The states are 1..size, and then 0.
        """
        raise NotImplementedError

    def mean_times_to_empty(self) -> Array:
        """From each of the states 1..size."""
        raise NotImplementedError


class UnlimitedRoom(SumOfServices):
    """The busy period of M^X/G/1."""

    def complement(self, service: Callable, s: Array, real: bool = False) -> Array:
        """1 - E exp(-sX), given the service's own and its derivative as a function of s.

        With `real`, it is NaN at an s where the mean diverges.
        """
        raise NotImplementedError


def is_atomic(service: Distribution) -> bool:
    """Whether, by its kind, it has nothing but atoms."""
    kinds = Deterministic | Empirical | Mixture | Shifted
    return all(isinstance(x, kinds) for x in submodels(service))
