"""What a record shows of a periodic rate: the starts seen, and the time spent watching."""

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
"""The most that BIC may choose. Every choice up to it shares one compiled program."""
BINS_A_DAY = 1440
RIDGE = 0.01
"""A slight pull of the harmonics to 0, which keeps hours with no count at all from running off."""
PRIOR_COUNT = 0.1
"""Each day gets so many arrivals at the mean rate, so that a closed day has a level above 0."""
_RARELY_IDLE = 0.01
_TRACE = 1e-3
"""The weight of an hour that was never watched, beside that of an average one."""


class Periodicity(NamedTuple):
    period: float
    days: int
    """With more than 1, the harmonics are those of a day, and each day has a factor."""
    harmonics: int | None
    unit: str | None = None
    """That of the clock, if the period was given as a day or a week."""

    @property
    def size(self) -> int:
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
        whole, within = np.divmod(t * (bins / period), bins)
        index = within.astype(int).clip(0, bins - 1)
        passed = len(t) - np.cumsum(np.bincount(index, minlength=bins))
        return whole.sum() + passed + np.bincount(index, within - index, bins)

    return (before(spans[:, 1]) - before(spans[:, 0])).clip(0) * period / bins


class Exposure(NamedTuple):
    """Totals for each narrow bin of the period."""

    starts: Numeric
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
        """Of the hours of the day, those in which the system is hardly ever idle."""
        both = self.waiting, self.watched
        waiting, watched = (x.reshape(-1, 24, BINS_A_DAY // 24).sum((0, 2)) for x in both)
        return float(np.mean(waiting < _RARELY_IDLE * watched))


@functools.cache
def waves(harmonics: int) -> np.ndarray:
    """The cosines and then the sines, with a row for each bin of a day."""
    middles = (np.arange(BINS_A_DAY) + 0.5) / BINS_A_DAY
    angles = 2 * np.pi * np.outer(middles, range(1, harmonics + 1))
    return np.hstack([np.cos(angles), np.sin(angles)])


def with_unseen_hours_filled(
    counts: np.ndarray, exposure: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Totals by bin, with a trace of the mean rate in each hour that was never watched.

    Harmonics that nothing holds down there could otherwise run up to any height.
    """
    per_hour = BINS_A_DAY // 24
    unseen = (exposure.reshape(-1, per_hour).sum(1) == 0).repeat(per_hour)
    return counts + _TRACE * counts.mean() * unseen, exposure + _TRACE * exposure.mean() * unseen


def each_quarter_hour(in_bins: np.ndarray) -> np.ndarray:
    """The values at the middle of each quarter of an hour, were the daily period a day."""
    return in_bins[..., 7::15]


def named(rate: Any) -> dict[str, Any]:
    """The fitted parameters of a periodic rate, or their errors, by name."""
    leaves = {name.removeprefix("daily."): x for name, x in named_parameters(rate).items()}
    return {name: x for name, x in leaves.items() if name != "period"}


def daily(rate: Any) -> HarmonicRate:
    return getattr(rate, "daily", rate)


def with_daily(rate: Any, **values: Any) -> Rate:
    own = replaced(daily(rate), **values)
    return replaced(rate, daily=own) if isinstance(rate, WeeklyRate) else own


def cut_to(rate: Any, harmonics: int, size: int) -> Rate:
    """With so many harmonics, and zeros after them up to `size`."""

    def cut(x: np.ndarray) -> np.ndarray:
        return np.pad(x[..., :harmonics], [(0, 0)] * (x.ndim - 1) + [(0, size - harmonics)])

    return with_daily(rate, cosines=cut(daily(rate).cosines), sines=cut(daily(rate).sines))


def moved(rate: Any, u: Array) -> Rate:
    """By steps in its cosines, its sines, the logs of its factors but the first, and its level."""
    own = daily(rate)
    size = len(daily(rate).cosines)
    if isinstance(rate, WeeklyRate):
        factors = rate.factors * jnp.exp(jnp.append(0, u[2 * size : -1]))
        rate = replaced(rate, factors=factors / factors.mean())
        own = replaced(own, level=own.level * factors.mean())
    cosines = own.cosines + u[:size]
    sines = own.sines + u[size : 2 * size]
    return with_daily(rate, level=own.level * jnp.exp(u[-1]), cosines=cosines, sines=sines)
