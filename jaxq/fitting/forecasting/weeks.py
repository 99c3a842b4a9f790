"""Cut a record into weeks, and measure the level of demand in each.

A week's level is what was observed in it, divided by what the fit expects. Jobs, counts and busy
periods are all first turned into a `Series` of such observed and expected values.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxq.fitting.basis import Counts
from jaxq.fitting.data import Sample, time_before
from jaxq.io.periods.merging import number_present

_SAMPLES_A_DAY = 288
"""A log of jobs or of busy periods is sampled every five minutes."""
_MOST_WEEKS = 104
"""Only the last two years are used. Older weeks say little about the next, and take time."""
_LEAST_SEEN = 0.4
"""A week has a level only if its expected total is at least this share of the median week's."""
_GOLDEN_RATIO = (1 + 5**0.5) / 2
"""The fractional parts of its multiples spread evenly over [0, 1), and never repeat."""
_FEW_STRAYS = 0.005
"""Rows long after the rest are taken for typing errors if they are at most this share of all."""
_OPENING = 0.1
"""The weeks before a site first reached this share of its latest level are left out."""
_FLOOR = 0.02
"""A week's level is at least this share of the mean level, so that its logarithm is finite."""


class Series(NamedTuple):
    """What was observed at some times, and what the fit expects there. Times are in days."""

    days: np.ndarray
    """The times, counted from a Monday's midnight."""
    observed: np.ndarray
    expected: np.ndarray


OfTheWeek = Callable[[np.ndarray], np.ndarray]
"""A function that gives the fit's load or rate at times in days."""


def last_in_earnest(days: np.ndarray) -> float:
    """The last of these sorted times, ignoring a few strays that follow a gap of over a week."""
    holes = np.flatnonzero(np.diff(days) > 7)
    before_strays = holes[len(days) - 1 - holes <= _FEW_STRAYS * len(days)]
    return float(days[before_strays[0] if len(before_strays) else -1])


def sampling_times(first: float, last: float, step: float) -> np.ndarray:
    """One time in each whole step from `first` to `last`, at offsets that favour no minute.

    In many logs the jobs start at round times, so equally spaced samples would be biased.
    """
    steps = np.arange(first // step + 1, last // step)
    return step * (steps + steps * _GOLDEN_RATIO % 1)


def present_in_log(sample: Sample, day: float, last: float, load: OfTheWeek) -> Series:
    """The number present in a log of jobs at sampled times, beside the fit's load.

    `day` is the length of a day in the record's unit, and `last` is the record's end in days.
    """
    assert sample.starts is not None
    first = max(sample.starts[0] / day, last - 7 * _MOST_WEEKS)
    step = min(1 / _SAMPLES_A_DAY, (last - first) / _SAMPLES_A_DAY)
    days = sampling_times(first, last, step)
    days = days[sample.is_settled(days * day)]
    present = number_present(sample.starts, sample.starts + sample.busy, days * day)
    return Series(days, present.astype(float), load(days))


def sampled(record: Counts, day: float, last: float, mean: OfTheWeek) -> Series:
    """A monitor's counts up to the day `last`, beside the `mean` that the fit expects of each."""
    days = record.times / day
    kept = (days <= last) & (days > last - 7 * _MOST_WEEKS)
    return Series(days[kept], record.counts[kept], mean(days[kept]))


def starts_of_periods(sample: Sample, day: float, last: float, rate: OfTheWeek) -> Series:
    """The number of busy periods that began in each short interval, beside the expected number.

    Only an arrival to an idle system starts a period, so the expected number is the rate times the
    idle time in the interval.
    """
    idle, arrived, _ = sample.watch(jobs=False)
    first = max(idle[0, 0] / day, last - 7 * _MOST_WEEKS)
    edges = np.linspace(first, last, int((last - first) * _SAMPLES_A_DAY) + 2)
    starts = np.diff(np.searchsorted(arrived / day, edges, side="right"))
    middles = (edges[1:] + edges[:-1]) / 2
    return Series(middles, starts, rate(middles) * np.diff(time_before(idle, edges * day)))


class Weeks(NamedTuple):
    """The weeks of a series, which are counted back from its end so that the last is whole."""

    number: np.ndarray
    """The index of each observation's week. The first week is 0."""
    levels: np.ndarray
    """What was observed in each week, divided by what was expected."""
    is_seen: np.ndarray
    """Whether enough of each week was recorded for its level to be used."""
    noise: np.ndarray
    """The sampling variance of each log level, estimated from how the week's days differ."""

    @staticmethod
    def of(series: Series) -> "Weeks":
        if not series.observed.any():
            raise ValueError("forecast: the record is too short to show a level of demand")
        days_ago = (series.days[-1] - series.days).astype(int)
        count = days_ago[0] // 7 + 1
        day = 7 * count - 1 - days_ago
        observed, expected = (
            np.bincount(day, x, 7 * count).reshape(count, 7)
            for x in (series.observed, series.expected)
        )
        due = expected.sum(1)
        levels = observed.sum(1) / due.clip(1e-300)
        levels = levels.clip(_FLOOR * observed.sum() / due.sum())
        shares = expected / due.clip(1e-300)[:, None]
        misses = observed / (levels * due.clip(1e-300))[:, None] - shares
        # The level was estimated from these same days, which makes their residuals too small. The
        # divisor corrects for that, as n - 1 does in a sample variance, by a factor of at most 2.
        noise = (misses**2).sum(1) / (1 - (shares**2).sum(1)).clip(0.5)
        is_seen = due >= _LEAST_SEEN * np.median(due[due > 0])
        return Weeks(day // 7, levels, is_seen, noise)

    def means(self, series: Series) -> np.ndarray:
        """What is expected of each observation at its own week's level."""
        return (self.levels[self.number] * series.expected).clip(1e-100)

    def logs(self) -> tuple[np.ndarray, np.ndarray]:
        """The log levels and their noise, from the site's opening on; NaN for unseen weeks."""
        is_open = self.is_seen & (self.levels >= _OPENING * self.levels[self.is_seen][-1])
        kept = slice(np.argmax(is_open), None)
        logs, noise = (np.where(self.is_seen, x, np.nan) for x in (np.log(self.levels), self.noise))
        return logs[kept], noise[kept]
