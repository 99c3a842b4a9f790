"""The kinds of arrivals that a fit knows, with one interface. Each is a pytree for one data set.

`u` holds the coordinates that `names` lists, and is 0 at the initial value.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxq.core import Numeric
from jaxq.distributions.rates import Rate
from jaxq.fitting import periodic
from jaxq.fitting.periodic import Exposure

BusyTerms = Callable[[Array], tuple[Array, Array]]
"""From the rate in each bin of the period: each term of the busy periods, and any values beside."""


class Arrivals(Protocol):
    @property
    def names(self) -> tuple[str, ...]:
        """Of the coordinates."""

    @property
    def period(self) -> Numeric:
        """Any positive number, if the rate is steady."""

    @property
    def typical_rate(self) -> float:
        """At the initial value."""

    @property
    def held(self) -> np.ndarray:
        """Which coordinates stay at 0."""

    def decode(self, u: Array) -> Any:
        """The rate: a number or a `Rate`."""

    def in_bins(self, u: Array) -> Array:
        """The rate in each of some equal bins of the period."""

    def log_likelihood(self, u: Array, busy: BusyTerms) -> tuple[Array, Array]:
        """That of the whole record, and the values that `busy` gave beside its terms."""


class KnownRate(NamedTuple):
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
    """Estimated from the waits for arrivals, whose times were rounded to `width`."""

    typical_rate: Numeric
    positive: Numeric
    zeros: Numeric
    waited: Numeric
    width: Numeric
    of_jobs: Numeric
    """Whether every arrival was seen. Idle periods show only the first in a step of the clock."""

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
        """The factor for an arrival that ends a wait."""
        in_a_step = rate * self.width
        # Jobs do not use this value, so its argument is zero for them and cannot overflow.
        first_in_a_step = 2 * jnp.sinh(in_a_step * (1 - self.of_jobs) / 2)
        rounded = jnp.where(self.of_jobs, in_a_step, first_in_a_step)
        return jnp.log(jnp.where(self.width > 0, rounded, rate))

    def log_likelihood(self, u: Array, busy: BusyTerms) -> tuple[Array, Array]:
        rate = self.decode(u)
        terms, tails = busy(self.in_bins(u))
        at_once = jnp.where(self.width > 0, -jnp.expm1(-rate * self.width / 2), rate)
        idle = self.positive * self.log_start(rate) + self.zeros * jnp.log(at_once)
        return terms.sum() + idle - rate * self.waited, tails


class PeriodicRate(NamedTuple):
    """A `HarmonicRate`, or a `WeeklyRate` of one, estimated from when the periods start."""

    rate: Rate
    exposure: Exposure
    width: Numeric
    harmonics: Numeric
    """Those after so many are 0."""
    of_jobs: Numeric
    """Whether every arrival was seen. At a site that closes, no rate is then the likeliest, as
    each that is lower in the closed hours is likelier still. A slight pull settles that."""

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
        """A rounded start has a probability, as a rounded idle period has."""
        return jnp.log(rate * jnp.where(self.width > 0, self.width, 1) + 1e-300)

    def log_likelihood(self, u: Array, busy: BusyTerms) -> tuple[Array, Array]:
        terms, tails = busy(rates := self.in_bins(u))
        idle = self.exposure.starts @ self.log_start(rates) - self.exposure.waiting @ rates
        rate = self.decode(u)
        day = periodic.daily(rate)
        pull = periodic.PRIOR_COUNT * jnp.log(getattr(rate, "factors", 1.0)).sum()
        pull -= periodic.RIDGE * (day.cosines @ day.cosines + day.sines @ day.sines) / 2
        return terms.sum() + idle + self.of_jobs * pull, tails
