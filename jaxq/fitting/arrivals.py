"""The models of the arrivals in a fit: a known rate, an unknown steady one, and a periodic one.

They share the interface `Arrivals`, and each instance is a pytree for one data set. Throughout, `u`
holds the coordinates of the arrivals alone, and is 0 at the initial value.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxq.core import Numeric
from jaxq.distributions.rates import Rate
from jaxq.fitting import periodic
from jaxq.fitting.periodic import Exposure

BusyTerms = Callable[[Array], tuple[Array, Array]]
"""A function of the arrival rate in each bin of the period.

It returns each busy period's term in the log-likelihood, and an array of auxiliary values, such as
tail probabilities, that `Arrivals.log_likelihood` passes on.
"""


class Arrivals(Protocol):
    """What the search and the likelihoods need from a model of the arrivals."""

    @property
    def names(self) -> tuple[str, ...]:
        """The name of the parameter that each coordinate belongs to."""

    @property
    def period(self) -> Numeric:
        """The period of the rate. A steady rate may give any positive number."""

    @property
    def typical_rate(self) -> float:
        """A typical arrival rate at the initial value."""

    @property
    def held(self) -> np.ndarray:
        """A mask of the coordinates that the search must keep at 0."""

    def decode(self, u: Array) -> Rate | Numeric:
        """The rate at `u`: a number, or a `Rate` if it varies."""

    def in_bins(self, u: Array) -> Array:
        """The rate at `u` in equal bins of the period. A steady rate has one bin."""

    def log_likelihood(self, u: Array, busy: BusyTerms) -> tuple[Array, Array]:
        """The log-likelihood of the whole record, and the auxiliary values from `busy`."""


class KnownRate(NamedTuple):
    """A steady rate that the user gave. It has no coordinates, and adds no term of its own."""

    typical_rate: Numeric

    @property
    def names(self) -> tuple[str, ...]:
        return ()

    @property
    def held(self) -> np.ndarray:
        return np.zeros(0, bool)

    @property
    def period(self) -> float:
        return 1.0

    def decode(self, u: Array) -> Array:
        return self.typical_rate

    def in_bins(self, u: Array) -> Array:
        return jnp.reshape(self.typical_rate, 1)

    def log_likelihood(self, u: Array, busy: BusyTerms) -> tuple[Array, Array]:
        terms, tails = busy(self.in_bins(u))
        return terms.sum(), tails


class SteadyRate(NamedTuple):
    """A steady rate that is estimated from the waits for arrivals, which are exponential.

    The waits are the idle periods, or in a fit to jobs the times between starts.
    """

    typical_rate: Numeric
    positive: Numeric
    """The number of waits that are not counted in `zeros`."""
    zeros: Numeric
    """The number of idle periods of length 0. In a fit to jobs it is 0."""
    waited: Numeric
    """The total length of the waits."""
    width: Numeric
    """The step that the waits were rounded to, or 0 if they are exact."""
    of_jobs: Numeric
    """1 if every arrival was seen, or 0 if only those that end an idle period were."""

    @property
    def names(self) -> tuple[str, ...]:
        return ("arrival_rate",)

    @property
    def held(self) -> np.ndarray:
        return np.zeros(1, bool)

    @property
    def period(self) -> float:
        return 1.0

    @staticmethod
    def of(idle: np.ndarray, width: float, of_jobs: bool) -> "SteadyRate":
        zeros = 0 if of_jobs else (idle == 0).sum()
        totals = 1 / idle.mean(), len(idle) - zeros, zeros, idle.sum(), width, of_jobs
        return SteadyRate(*np.array(totals))

    def decode(self, u: Array) -> Array:
        return self.typical_rate * jnp.exp(u[0])

    def in_bins(self, u: Array) -> Array:
        return self.decode(u)[None]

    def log_start(self, rate: Array) -> Array:
        """The log-likelihood of an arrival that ends a wait, apart from the term -rate × wait.

        For an exact wait that is log(rate). An idle period that rounds to t > 0 has the probability
        exp(-rate × t) × 2 sinh(rate × width/2). Several jobs can start within one step, and that
        Poisson count gives each of them the factor rate × width.
        """
        in_a_step = rate * self.width
        # Jobs do not use this value, so its argument is zero for them and cannot overflow.
        first_in_a_step = 2 * jnp.sinh(in_a_step * (1 - self.of_jobs) / 2)
        rounded = jnp.where(self.of_jobs, in_a_step, first_in_a_step)
        return jnp.log(jnp.where(self.width > 0, rounded, rate))

    def log_likelihood(self, u: Array, busy: BusyTerms) -> tuple[Array, Array]:
        rate = self.decode(u)
        terms, tails = busy(self.in_bins(u))
        # A wait rounds to 0 if it is under half a step. For an exact wait this is the density at 0.
        rounds_to_zero = jnp.where(self.width > 0, -jnp.expm1(-rate * self.width / 2), rate)
        idle = self.positive * self.log_start(rate) + self.zeros * jnp.log(rounds_to_zero)
        return terms.sum() + idle - rate * self.waited, tails


class PeriodicRate(NamedTuple):
    """A `HarmonicRate`, or a `WeeklyRate` of one, estimated from when the periods start."""

    rate: Rate
    exposure: Exposure
    width: Numeric
    """The step that the times were rounded to, or 0 if they are exact."""
    harmonics: Numeric
    """The number of harmonics that are fitted. `rate` may have more, and those are held at 0."""
    of_jobs: Numeric
    """1 if every arrival was seen, and otherwise 0. It switches on a weak prior.

    If a site closes for some hours, the likelihood of its jobs has no maximum: lowering the rate in
    those hours always raises it. The prior gives it one.
    """

    @property
    def held(self) -> np.ndarray:
        unused = np.tile(np.arange(len(periodic.daily(self.rate).cosines)) >= self.harmonics, 2)
        return np.pad(unused, (0, len(self.names) - len(unused)))

    @property
    def names(self) -> tuple[str, ...]:
        size = len(periodic.daily(self.rate).cosines)
        days = len(self.exposure.starts) // periodic.BINS_A_DAY
        factors = ("factors",) * (days - 1)
        return ("cosines",) * size + ("sines",) * size + factors + ("arrival_rate",)

    @property
    def period(self) -> Numeric:
        return self.rate.period

    @property
    def typical_rate(self) -> float:
        return periodic.daily(self.rate).level

    def decode(self, u: Array) -> Rate:
        return periodic.moved(self.rate, u)

    def in_bins(self, u: Array) -> Array:
        day = periodic.daily(rate := self.decode(u))
        shape = jnp.exp(periodic.waves(len(day.cosines)) @ jnp.append(day.cosines, day.sines))
        return jnp.outer(day.level * getattr(rate, "factors", 1), shape).ravel()

    def log_start(self, rate: Array) -> Array:
        """The log-likelihood of an arrival: log(rate), or log(rate × width) if it was rounded."""
        return jnp.log(rate * jnp.where(self.width > 0, self.width, 1) + 1e-300)

    def log_likelihood(self, u: Array, busy: BusyTerms) -> tuple[Array, Array]:
        terms, tails = busy(rates := self.in_bins(u))
        # The log-likelihood of a Poisson process, over the time in which arrivals could be seen.
        idle = self.exposure.starts @ self.log_start(rates) - self.exposure.waiting @ rates
        rate = self.decode(u)
        day = periodic.daily(rate)
        log_prior = periodic.PRIOR_COUNT * jnp.log(getattr(rate, "factors", 1.0)).sum()
        log_prior -= periodic.RIDGE * (day.cosines @ day.cosines + day.sines @ day.sines) / 2
        return terms.sum() + idle + self.of_jobs * log_prior, tails
