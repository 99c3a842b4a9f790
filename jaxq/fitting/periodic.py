"""The shared parts of fits with a periodic rate.

The period is cut into narrow bins, and `Exposure` reduces a record to its totals in each bin. The
functions at the end read and change a `HarmonicRate`, or a `WeeklyRate` that wraps one. Their
argument `rate` may be either.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxq.core import Numeric, replaced
from jaxq.distributions.rates import HarmonicRate, Rate, WeeklyRate
from jaxq.fitting.coordinates import named_parameters
from jaxq.fitting.data import Sample

MOST_HARMONICS = 6
"""The most harmonics that BIC may choose. All the choices up to it share one compiled program."""
BINS_A_DAY = 1440
"""The number of bins in one daily cycle: one for each minute, if that cycle is a real day."""
RIDGE = 0.01
"""A weak quadratic penalty on the harmonics, which keeps them finite if some hours are empty."""
PRIOR_COUNT = 0.1
"""A prior that adds this many arrivals to each day, so that a closed day has a level above 0."""
_RARELY_IDLE = 0.01
"""An hour of the day counts as hardly ever idle if it is idle for under this share of the time."""
_UNSEEN_WEIGHT = 1e-3
"""The weight of an hour that was never observed, relative to that of an average hour."""


class Periodicity(NamedTuple):
    """The form of a periodic rate."""

    period: float
    days: int
    """The days in the period. They share one shape of harmonics, and each has its own factor."""
    harmonics: int | None
    """The number of harmonics, or None if it is still to be chosen."""
    unit: str | None = None
    """The unit of time, if the period is a day or a week in that unit."""

    @property
    def size(self) -> int:
        """The padded length of the cosines and the sines, which lets fits share a program."""
        return max(self.harmonics or 0, MOST_HARMONICS)

    @property
    def bins(self) -> int:
        return BINS_A_DAY * self.days

    def bin_of(self, t: np.ndarray) -> np.ndarray:
        """The narrow bin of the period that each time falls in."""
        return (t % self.period * (self.bins / self.period)).astype(int).clip(0, self.bins - 1)


def _time_in_bins(spans: np.ndarray, period: float, bins: int) -> np.ndarray:
    """How much of the rows of (from, to) falls in each equal bin of the period."""

    def before(t: np.ndarray) -> np.ndarray:
        # The time in each bin between 0 and t, in bin widths, summed over all t. Each t adds its
        # whole periods, 1 for a bin that it has passed, and a fraction for the bin it is in.
        whole, within = np.divmod(t * (bins / period), bins)
        index = within.astype(int).clip(0, bins - 1)
        passed = len(t) - np.cumsum(np.bincount(index, minlength=bins))
        return whole.sum() + passed + np.bincount(index, within - index, bins)

    return (before(spans[:, 1]) - before(spans[:, 0])).clip(0) * period / bins


class Exposure(NamedTuple):
    """A record's totals in each bin of the period, from which a periodic rate is estimated."""

    starts: Numeric
    """The number of arrivals that were seen."""
    waiting: Numeric
    """The time in which an arrival would have been seen."""
    watched: Numeric
    """The time that the record covers."""

    @staticmethod
    def of(sample: Sample, cycle: Periodicity, jobs: bool) -> "Exposure":
        waits, arrived, covered = sample.watch(jobs)
        starts = np.bincount(cycle.bin_of(arrived), minlength=cycle.bins) * 1.0
        waiting, watched = (_time_in_bins(x, cycle.period, cycle.bins) for x in (waits, covered))
        if jobs:
            starts, waiting = with_unseen_hours_filled(starts, waiting)
        return Exposure(starts, waiting, watched)

    def never_idle_share(self) -> float:
        """The share of the hours of the day in which the system is hardly ever idle."""
        both = self.waiting, self.watched
        waiting, watched = (x.reshape(-1, 24, BINS_A_DAY // 24).sum((0, 2)) for x in both)
        return float(np.mean(waiting < _RARELY_IDLE * watched))


@functools.cache
def waves(harmonics: int) -> np.ndarray:
    """The harmonics at the middle of each bin of a day, in columns: all cosines, then all sines."""
    middles = (np.arange(BINS_A_DAY) + 0.5) / BINS_A_DAY
    angles = 2 * np.pi * np.outer(middles, range(1, harmonics + 1))
    return np.hstack([np.cos(angles), np.sin(angles)])


def with_unseen_hours_filled(
    counts: np.ndarray, exposure: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Add a little artificial data, at the mean rate, to each hour that was never observed.

    Otherwise nothing would constrain the harmonics there, and the rate could rise to any height.
    """
    per_hour = BINS_A_DAY // 24
    unseen = (exposure.reshape(-1, per_hour).sum(1) == 0).repeat(per_hour)
    return (
        counts + _UNSEEN_WEIGHT * counts.mean() * unseen,
        exposure + _UNSEEN_WEIGHT * exposure.mean() * unseen,
    )


def each_quarter_hour(in_bins: np.ndarray) -> np.ndarray:
    """The value in the middle bin of every 15: one for each quarter of an hour of a real day."""
    return in_bins[..., 7::15]


def named(rate: Any) -> dict[str, Any]:
    """The fitted parameters of a periodic rate, or their errors, by name."""
    leaves = {name.removeprefix("daily."): x for name, x in named_parameters(rate).items()}
    return {name: x for name, x in leaves.items() if name != "period"}


def daily(rate: Any) -> HarmonicRate:
    """The `HarmonicRate` inside a `WeeklyRate`, or the rate itself if it is a `HarmonicRate`."""
    return getattr(rate, "daily", rate)


def with_daily(rate: Any, **values: Any) -> Rate:
    """A copy of the rate with these fields of its `HarmonicRate` replaced."""
    own = replaced(daily(rate), **values)
    return replaced(rate, daily=own) if isinstance(rate, WeeklyRate) else own


def cut_to(rate: Any, harmonics: int, size: int) -> Rate:
    """The rate with only its first `harmonics` harmonics, padded with zeros to `size`."""

    def cut(x: np.ndarray) -> np.ndarray:
        return np.pad(x[..., :harmonics], [(0, 0)] * (x.ndim - 1) + [(0, size - harmonics)])

    return with_daily(rate, cosines=cut(daily(rate).cosines), sines=cut(daily(rate).sines))


def moved(rate: Any, u: Array) -> Rate:
    """The rate at the coordinates `u`.

    In order, `u` holds the steps in the cosines, in the sines, in the logarithm of each day's
    factor except the first, and in the logarithm of the level.
    """
    own = daily(rate)
    size = len(daily(rate).cosines)
    if isinstance(rate, WeeklyRate):
        # Keep the factors at a mean of 1, and move their common scale into the level.
        factors = rate.factors * jnp.exp(jnp.append(0, u[2 * size : -1]))
        rate = replaced(rate, factors=factors / factors.mean())
        own = replaced(own, level=own.level * factors.mean())
    cosines = own.cosines + u[:size]
    sines = own.sines + u[size : 2 * size]
    return with_daily(rate, level=own.level * jnp.exp(u[-1]), cosines=cosines, sines=sines)
