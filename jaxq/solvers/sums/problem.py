"""What a queue tells the solvers about a distribution that is a sum of service times."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.core import Numeric, parts, submodels
from jaxq.distributions import Deterministic, Distribution, Empirical
from jaxq.distributions.composite import stacked
from jaxq.numerics.fourier import Band
from jaxq.solvers.problem import Problem, Solvable, Weakness, is_atomic

SUM_ROUNDING = 1e-14
"""Times that agree to this share are one time, reached by sums that were rounded differently."""
_WARNING = 2e-3
"""A plain call warns of an estimated error in a probability above this. Smoothing an atom over
costs half its mass, so this is where an atom of 0.4% would be misplaced."""
_STOP_LOSS_WARNING = 3e-6
"""It warns of an estimated error in a stop-loss value above this share of the mean."""
_NEGLIGIBLE = 1e-20
"""A chance per service below this stays far below the error of a lattice, over a whole table."""
_NEARLY_CONSTANT = 0.02
"""A service with a smaller cv leaves steps in the tail that the longest series smooths over."""


Spectrum = Callable[[Array, Array], Array]
"""A function of the places of some atoms and of rows of their masses. For each row, it gives
Σ masses·(1 - exp(-s·place)) at every argument s that the lattice solver needs."""


class BandTransform(NamedTuple):
    """1 - E exp(-sX) in one band, with every service cut off at the band's reach."""

    real: Callable[[Array], Array]
    """Its values at a vector of real s <= 0: NaN or infinite where E exp(-sX) diverges."""
    on_line: Callable[[Array], Callable[[Array], tuple[Array, Array]]]
    """`on_line(shift)` does the work that the blocks share. It returns a function that gives,
    at a block's `Band.arguments`, the values and s times the transform of `first_term`'s tail."""
    mean: Array | None = None
    """E X, if it should not be read off `real` next to 0."""
    noise: Callable[[Array, Array], Array] | None = None
    """Maps the shift and E X/top to the error that an inexact transform leaves in the series."""


class SumOfServices(Problem):
    """A random sum of service times: a single server's busy period or wait, or a network's stay."""

    lattice_length: int = 1 << 15
    """The most steps in the table of the lattice solver. A costly transform lowers it."""

    has_stop_loss_warning = True
    # Inverting the transform leaves an absolute error of up to about 1e-9 in a small cdf or a heavy
    # tail, so a probability above 1e-6 keeps three digits.
    few_digits_below = 1e-6

    @classmethod
    def weakness(cls, batch: Solvable) -> Weakness | None:
        services = [x for x in parts(batch) if isinstance(x, Distribution)]
        if any(isinstance(x, Deterministic | Empirical) for x in submodels(batch)):
            cause = "atoms of the service time that are not on one step are smoothed over"
        elif any((np.asarray(x.cv) < _NEARLY_CONSTANT).any() for x in services):
            cause = "the steps that a nearly constant service leaves are smoothed over"
        else:
            return None
        return Weakness(_WARNING, cause, _STOP_LOSS_WARNING)

    def typical_time(self) -> Array:
        mean = self.dist._mean()
        return jnp.where(mean < jnp.inf, mean, self.time_unit())

    def time_unit(self) -> Array:
        """A finite time of the order of a service."""
        raise NotImplementedError

    def renewals(self) -> tuple[Array, Array]:
        """The average mean of the service times, and their average variance over its square."""
        services = lax.stop_gradient(self.services)
        means, square_cvs = stacked(services, lambda x: (x._mean(), x._central_moments(2)[0]))
        return means.mean(), (square_cvs * (means / means.mean()) ** 2).mean()

    def in_band(self, band: Band) -> BandTransform:
        """The transform, with every service time cut off at the reach of this band."""
        raise NotImplementedError

    def lattice_complement(self, spectrum: Spectrum) -> Array:
        """1 - E exp(-sX), from the spectra of the services' atoms."""
        raise NotImplementedError

    def lattice_error(self, t: Array) -> Array:
        """A bound on the error in the tail at t that `lattice_complement` makes by a shortcut."""
        return jnp.zeros_like(t)

    def first_term(self, t: Array) -> tuple[Array, Array]:
        """A tail that has the sharpest kinks of the distribution, and minus its derivative."""
        return jnp.zeros_like(t), jnp.zeros_like(t)

    def listed_atoms(self) -> tuple[Array, Array]:
        """The places and masses of the atoms to take out of the transform, beside `first_term`."""
        return self.dist._atoms()

    def listed_kinks(self) -> tuple[Array, Array]:
        """Places at which the density jumps, beside those of `first_term`, and by how much."""
        return jnp.zeros(0), jnp.zeros(0)

    def asymptotes(self, t: Array) -> tuple[Array, Array]:
        """A tail and a log-density to fall back on where rounding swamps an inversion."""
        raise NotImplementedError

    def mass_at_zero(self) -> Array:
        # This is the limit of the transform. At 1e140, the square of s does not yet overflow.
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
    """The arrival rate of batches."""
    capacity: Array
    size: int
    """The largest capacity that the arrays hold."""

    def at_zero(self, t: Array) -> tuple[Numeric, Numeric, Numeric]:
        atom = self.mass_at_zero() if self.services[0]._atoms()[0].size else 0.0
        _, logpdf = self.asymptotes(jnp.zeros(1))
        return atom, self.dist._mean() - (1 - atom) * t, jnp.exp(logpdf[0])

    def complement(self, plain: Array, complements: Array) -> tuple[Array, Array]:
        """1 - E exp(-sX), and whether it converges, as it must for real s.

        The arguments hold P(j batches arrive in a service) and E[1 - exp(-sS); j batches arrive].
        """
        raise NotImplementedError

    def chain(self, duration: Array) -> tuple[Array, Array]:
        """The Markov chain of the number present as a service starts, if each lasts `duration`.

        Returns the first distribution over the states 1..size, and the transition matrix. That has
        one more column, the last, for the empty queue.
        """
        raise NotImplementedError

    def mean_times_to_empty(self) -> Array:
        """The mean time to empty from 1..size customers, one of whom is just starting service."""
        raise NotImplementedError


class UnlimitedRoom(SumOfServices):
    """The busy period of M^X/G/1."""

    rate: Array
    """The arrival rate of batches."""
    most_arrivals = 256
    """On a lattice, a service that sees more batches than this counts as seeing this many. It is
    the degree of a polynomial that each Newton step evaluates, so a higher limit is slower."""

    def mean_batch(self) -> Numeric:
        """The mean number of customers in a batch."""
        batch = vars(self.dist)["batch"]
        return 1.0 if batch is None else batch._mean()

    def lattice_error(self, t: Array) -> Array:
        """The chance that a service sees too many batches, times the mean number of services.

        Such a period cannot end before that service and `most_arrivals` others have.
        """
        places, masses = lax.stop_gradient(self.services[0]._atoms())
        most = self.most_arrivals
        # Chernoff's bound on the chance of a Poisson count of `most` or more.
        share = jnp.minimum(lax.stop_gradient(self.rate) * places / most, 1)
        chances = masses * jnp.exp(most * (1 - share + jnp.log(share)))
        shortest = jnp.where(masses > 0, places, jnp.inf).min()
        earliest = jnp.where(chances > _NEGLIGIBLE, places, jnp.inf).min() + most * shortest
        served = lax.stop_gradient(jnp.fmin(t / shortest, self.dist._mean() / self.time_unit()))
        return jnp.where(t >= earliest, jnp.minimum(chances.sum() * served, 1), 0)

    def complement(self, service: Callable, s: Array, real: bool = False) -> Array:
        """1 - E exp(-sX), where `service(s)` gives 1 - E exp(-sS) and its derivative in s.

        With `real`, it is NaN at an s where E exp(-sX) diverges.
        """
        raise NotImplementedError
