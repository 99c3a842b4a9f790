"""What a queue with one server tells the solvers about its wait or its response time.

A customer who finds the server busy waits for the rest of that service, and then for whole
services. One whose batch finds it free waits only for the whole services of those ahead in the
batch. The response time has one whole service more. The atoms and the sharpest kinks of both lie at
sums of the service time's atoms, and this module lists them. docs/solvers/waiting-one-server.md has
the formulas.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.core import Numeric, replaced
from jaxq.distributions import Distribution
from jaxq.distributions.abstract import mass_at_zero, prepared
from jaxq.numerics.derivatives import value_and_derivative
from jaxq.numerics.fourier import Band
from jaxq.numerics.roots import nearest
from jaxq.numerics.special import safe_log
from jaxq.solvers.problem import Solvable, Weakness, is_atomic
from jaxq.solvers.sums.lattice import Step
from jaxq.solvers.sums.problem import SumOfServices

MOST_ARRIVALS = 20
"""The most batches that are counted in one step of a lattice. The step is so short that at most one
is expected, and the chance of 20 or more is then below 1e-18."""
_WARNING = 1e-6
"""A plain call warns of an estimated error above this in a probability, or above this share of the
mean in a stop-loss value. It is the accuracy that the manual states next to a kink."""
_SERVICE_ROUNDING = 3e-15
"""The absolute error that is allowed for the service's complement in a band. Without it,
`benchmarks/calibrate.py` found 130 times the estimate, in heavy tails near 1e-12."""
_FIRST_NODE = 1e-3
"""The first fixed node of `numerics.fourier` lies at this share of a cell. The rounding falls in
proportion for a service that is shorter than that."""
_MOST_SUMS = 160
"""At most so many sums of atoms are listed, as each costs a row of exponentials in every block. It
is enough for the pairs of 16 atoms."""


@functools.cache
def _multisets(atoms: int) -> tuple[np.ndarray, np.ndarray]:
    """The ways to draw 0, 1, 2, ... of so many atoms, for as many draws as `_MOST_SUMS` allows.

    Returns a row for each way, with the number of times that each atom is drawn, and the number of
    orders in which that can happen. If not even the pairs fit, there is only the way to draw none.
    """
    most = max(n for n in range(_MOST_SUMS) if math.comb(atoms + n, n) <= _MOST_SUMS)
    draws = range(most + 1 if atoms and most > 1 else 1)
    ways = (x for n in draws for x in itertools.combinations_with_replacement(range(atoms), n))
    counts = np.array([np.bincount(np.array(x, int), minlength=atoms) for x in ways])
    orders = [math.factorial(x.sum()) / math.prod(map(math.factorial, x)) for x in counts]
    return counts, np.array(orders)


class OneServer(SumOfServices):
    """The wait at a single server, plus the service if `includes_service`.

    A transform is always given as its complement, 1 - E exp(-sX), which keeps its digits at a small
    s. `of_service` is that of the service time. A subclass describes the wait alone, and this class
    adds the service.
    """

    # A tail above 1e-3 with fewer than three right digits has an error above 1e-6. That is
    # `_WARNING`, so `weakness` already warns of it.
    few_digits_below = 1e-3
    has_logs_past_underflow = False
    is_tabulable = False

    rate: Array
    """The arrival rate of batches."""
    capacity: Numeric
    free: Array
    """The share of the admitted customers who find the server free, with nobody ahead of them."""
    is_overloaded: Numeric = False
    """Whether the wait is infinite. The other members then describe a half-loaded queue, so that
    the solvers have something finite to work on."""
    condition: Numeric
    """About the factor by which the transform magnifies rounding errors."""

    def __init__(self, dist: Solvable, queue: Any, includes_service: bool) -> None:
        super().__init__(dist, queue.service)
        self.queue = queue
        self.includes_service = includes_service
        self.service = prepared(queue.service)
        self.batch = queue.batch

    @classmethod
    def weakness(cls, batch: Solvable) -> Weakness:
        cause = "the inversion loses digits next to an atom or a kink, and far out in a tail"
        return Weakness(_WARNING, cause, _WARNING)

    def with_service(self, service: Distribution) -> Self:
        """The problem of the same queue with another service time."""
        queue = replaced(self.queue, service=service)
        return type(self)(replaced(self.dist, queue=queue), queue, self.includes_service)

    # What a subclass says of the wait.

    def wait_complement(self, s: Array, of_service: Array) -> Array:
        """The complement of the wait, at a vector of s with Re s >= 0."""
        raise NotImplementedError

    def wait_above_zero(self, serves: Array) -> Array:
        """P(W > 0), if a service takes any time at all with the probability `serves`."""
        raise NotImplementedError

    def residual_density(self, count: int) -> Array:
        """The jumps in the density of those who find the server busy, for p below `count`.

        The density jumps at each atom of the sum of p services, by that atom's mass times entry p.
        """
        raise NotImplementedError

    def wait_on_lattice(
        self, step: Array, tails: Array, spectrum: Callable[[Array], Array]
    ) -> Array:
        """The complements of the wait's tables on a lattice, in `MOST_ARRIVALS` + 2 rows.

        `tails` holds P(S > j steps). `spectrum` turns such a sequence, on the last axis, into 1 - z
        times its generating function. Row i is the same for the table Tᵢ, where P(W > t) is the
        mean of Tᵢ[j] over the number i of batches that come between t and the end of its step j.
        """
        raise NotImplementedError

    def wait_log_series(self, order: int) -> Array:
        """log E Wᵏ/k! for k = 0..order, with the mean service time as the unit."""
        raise NotImplementedError

    def wait_cumulants(self, order: int) -> Array:
        """The cumulants of the wait of orders 2..order, in the same unit, for an order up to 4."""
        raise NotImplementedError

    # What follows from that.

    def with_own_service(self, of_wait: Array, of_service: Array) -> Array:
        """The complement of the time that is asked for, from that of the wait."""
        return of_wait + (1 - of_wait) * of_service if self.includes_service else of_wait

    def service_rounding(self, band: Band, mean: Array) -> Array:
        """The error that the rounding of the service's complement leaves in the series of a band.

        It grows with the number of services in the time, whose `mean` is in units of the top.
        """
        unit = self.time_unit()
        services = jnp.minimum(mean, 1) * band.top / unit
        return _SERVICE_ROUNDING * services * jnp.minimum(unit / (_FIRST_NODE * band.cell), 1)

    def whole_services(self, count: int) -> Array:
        """The probability that the time is p whole services and nothing else, for p < `count`."""
        ahead = jnp.arange(count, dtype=self.free.dtype) - self.includes_service
        behind = ahead == 0 if self.batch is None else self.batch._above(ahead.clip(0))
        return jnp.where((ahead >= 0) & (ahead < self.capacity), self.free * behind, 0)

    def time_unit(self) -> Array:
        return self.service._mean()

    def typical_time(self) -> Array:
        delay = self.dist._mean() / self.above_zero()
        return jnp.where(delay < jnp.inf, delay, self.time_unit())

    def above_zero(self) -> Array:
        """P(X > 0), with relative accuracy."""
        serves = 1 - mass_at_zero(self.service)
        found = self.with_own_service(self.wait_above_zero(serves), serves)
        return jnp.where(self.is_overloaded, 1, found)

    def mass_at_zero(self) -> Array:
        # Without services that take no time, the atom keeps its digits however small it is.
        instant = mass_at_zero(self.service) > 0
        found = jnp.where(instant, 1 - self.above_zero(), self.whole_services(1)[0])
        return jnp.where(self.is_overloaded, 0, found)

    def mass_at_infinity(self) -> Array:
        return jnp.where(self.is_overloaded, 1.0, 0.0)

    def _density_jumps(self, count: int) -> Array:
        """`residual_density`, for the time that is asked for."""
        jumps = self.residual_density(count)
        return jnp.append(0, jumps[:-1]) if self.includes_service else jumps

    def has_few_atoms(self) -> bool:
        """Whether the service has atoms above 0, and so few that their sums are listed."""
        counts, _ = _multisets(self.service._atoms()[0].size)
        return len(counts) > 1 and self.service._breakpoints().size > 0

    def _sums_of_atoms(self) -> tuple[np.ndarray, Array, Array]:
        """The number of services in each listed sum of atoms, its place, and its probability."""
        if not self.has_few_atoms():
            return np.zeros(1, int), jnp.zeros(1), jnp.ones(1)
        places, masses = self.service._atoms()
        counts, orders = _multisets(places.size)
        return counts.sum(1), counts @ places, orders * (masses**counts).prod(1)

    def listed_atoms(self) -> tuple[Array, Array]:
        served, places, chances = self._sums_of_atoms()
        masses = self.whole_services(served.max() + 1)[served] * chances
        # A single service is the first term, and only a batch gives more than one.
        kept = served == 0 if self.batch is None else served != 1
        return places[kept], masses[kept]

    def all_atoms(self) -> tuple[Array, Array]:
        """The listed atoms and those of the first term."""
        places, masses = self.listed_atoms()
        if self.includes_service or self.batch is not None:
            own_places, own_masses = self.service._atoms()
            places = jnp.append(places, own_places)
            masses = jnp.append(masses, self.whole_services(2)[1] * own_masses)
        return places, jnp.where(self.is_overloaded, 0, masses)

    def unlisted_mass(self, t: Array) -> Array:
        """A bound on the mass from t on of the atoms that `all_atoms` leaves out."""
        places, masses = self.service._atoms()
        if self.batch is None or not places.size:
            return jnp.zeros_like(t)
        listed = max(_multisets(places.size)[0].sum(1).max(), 1)
        fewest = jnp.maximum(jnp.floor(t / places.max()), listed + 1)
        ahead = fewest - self.includes_service
        found = self.free * self.batch._excess(ahead) * jnp.minimum(masses.sum(), 1) ** fewest
        return jnp.where(ahead < self.capacity, found, 0)

    def listed_kinks(self) -> tuple[Array, Array]:
        served, places, chances = self._sums_of_atoms()
        count = served.max() + 1
        if count == 1:
            return super().listed_kinks()
        # If one service of a sum is not at an atom, the sum's density starts as that service's.
        opening = jnp.exp(self.service._logpdf(jnp.zeros(1)))[0]
        opening = jnp.where(opening < jnp.inf, opening, 0)
        with_one_more = np.arange(1, count + 1) * self.whole_services(count + 1)[1:]
        jumps = self._density_jumps(count) + opening * with_one_more
        return places[1:], (jumps[served] * chances)[1:]

    def nearest_atom(self, t: Array) -> tuple[Array, Array]:
        is_listed, place = nearest(self.all_atoms()[0], t)
        if self.batch is None or not is_atomic(self.services[0]):
            return is_listed, place
        step = self.moving_step(Step.of(self).step)
        multiple = jnp.round(t / step) * step
        on_lattice = jnp.vectorize(lambda x, y: nearest(x[None], y)[0])(multiple, t)
        return is_listed | on_lattice, jnp.where(is_listed | ~on_lattice, place, multiple)

    def moving_step(self, step: Array) -> Array:
        """The step of a lattice, with the derivative that keeps the longest service on it."""
        longest = self.service._support()[1]
        return step * (longest / lax.stop_gradient(longest))

    def first_weight(self) -> Numeric:
        """The weight of `first_term`, which is needed only if the service has kinks or atoms."""
        return self.whole_services(2)[1] if self.service._breakpoints().size else 0.0

    def first_term(self, t: Array) -> tuple[Array, Array]:
        """P(the time is one whole service, and longer than t), and minus its derivative."""
        if not self.service._breakpoints().size:
            return super().first_term(t)
        # The cap keeps the density finite in float64, so that a weight of 0 gives 0 and not NaN.
        pdf = jnp.exp(self.service._logpdf(t).clip(max=700))
        return self.first_weight() * self.service._sf(t), self.first_weight() * pdf

    def asymptotes(self, t: Array) -> tuple[Array, Array]:
        # Both are tight at short times, where every whole service but at most one takes no time.
        instant = mass_at_zero(self.service)
        count = _MOST_SUMS if self.service._atoms()[0].size else 2
        whole = functools.partial(jnp.polyval, self.whole_services(count)[::-1])
        _, with_one = value_and_derivative(whole, instant)
        opening = jnp.polyval(self._density_jumps(count)[::-1], instant)
        sf = self.service._sf(t)
        of_residual = safe_log(opening * sf / (1 - instant)) - self.rate * t
        of_service = jnp.where(with_one > 0, safe_log(with_one) + self.service._logpdf(t), -jnp.inf)
        return self.above_zero() * sf, jnp.logaddexp(of_residual, of_service)
