"""A record cut into weeks, each with its own level of demand."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxq.fitting.basis import Counts
from jaxq.fitting.data import Sample, time_before
from jaxq.io.periods.merging import number_present

_SAMPLES_A_DAY = 288
"""A log of jobs is looked at every five minutes."""
_MOST_WEEKS = 104
"""Older weeks say nothing of the next, and would only take time."""
_LEAST_SEEN = 0.4
"""A week has a level only if the record covers this share of what a usual week is expected to."""
_GOLDEN_RATIO = (1 + 5**0.5) / 2
"""Its multiples fill the places within a step more evenly than those of any other number."""
_FEW_STRAYS = 0.005
"""So small a share of the rows, long after the others, may be mistyped, and shows no level."""
_OPENING = 0.1
"""The weeks before a site first reached this share of its latest level are left out."""
_FLOOR = 0.02
"""This share of the mean level is the least that a week has, so that its logarithm is finite."""


class Series(NamedTuple):
    """What was observed at some times, and what the fit expects there. Times are in days."""

    days: np.ndarray
    """From a Monday's midnight."""
    observed: np.ndarray
    expected: np.ndarray


OfTheWeek = Callable[[np.ndarray], np.ndarray]
"""The fit's load or rate at times in days. Below, `last` is the record's end in days."""


def last_in_earnest(days: np.ndarray) -> float:
    """The last of these times in order, but for a few strays that follow a hole of over a week."""
    holes = np.flatnonzero(np.diff(days) > 7)
    before_strays = holes[len(days) - 1 - holes <= _FEW_STRAYS * len(days)]
    return float(days[before_strays[0] if len(before_strays) else -1])


def sampling_times(first: float, last: float, step: float) -> np.ndarray:
    """One time in each whole step between the two, at places that favour no minute of the hour.

    The jobs of many logs start on round times, which equally spaced samples would overrate.
    """
    steps = np.arange(first // step + 1, last // step)
    return step * (steps + steps * _GOLDEN_RATIO % 1)


def present_in_log(sample: Sample, day: float, last: float, load: OfTheWeek) -> Series:
    assert sample.starts is not None
    first = max(sample.starts[0] / day, last - 7 * _MOST_WEEKS)
    step = min(1 / _SAMPLES_A_DAY, (last - first) / _SAMPLES_A_DAY)
    days = sampling_times(first, last, step)
    days = days[sample.is_settled(days * day)]
    present = number_present(sample.starts, sample.starts + sample.busy, days * day)
    return Series(days, present.astype(float), load(days))


def sampled(record: Counts, day: float, last: float, mean: OfTheWeek) -> Series:
    days = record.times / day
    kept = (days <= last) & (days > last - 7 * _MOST_WEEKS)
    return Series(days[kept], record.counts[kept], mean(days[kept]))


def starts_of_periods(sample: Sample, day: float, last: float, rate: OfTheWeek) -> Series:
    """The busy periods that began in each short cell, and the arrivals due in its idle time."""
    idle, arrived, _ = sample.watch(jobs=False)
    first = max(idle[0, 0] / day, last - 7 * _MOST_WEEKS)
    edges = np.linspace(first, last, int((last - first) * _SAMPLES_A_DAY) + 2)
    starts = np.diff(np.searchsorted(arrived / day, edges, side="right"))
    middles = (edges[1:] + edges[:-1]) / 2
    return Series(middles, starts, rate(middles) * np.diff(time_before(idle, edges * day)))


class Weeks(NamedTuple):
    """The weeks of a series, which are counted back from its end so that the last is whole."""

    number: np.ndarray
    """That of the week of each observation. The first week is 0."""
    levels: np.ndarray
    """What was observed in each week, over what was expected."""
    is_seen: np.ndarray
    noise: np.ndarray
    """The variance of the logarithm of each level that the differences of its days explain."""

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
        # The week's own level has taken up a part of each day's miss.
        noise = (misses**2).sum(1) / (1 - (shares**2).sum(1)).clip(0.5)
        is_seen = due >= _LEAST_SEEN * np.median(due[due > 0])
        return Weeks(day // 7, levels, is_seen, noise)

    def means(self, series: Series) -> np.ndarray:
        """What is expected of each observation at its own week's level."""
        return (self.levels[self.number] * series.expected).clip(1e-100)

    def logs(self) -> tuple[np.ndarray, np.ndarray]:
        """The logarithms of the levels and their noise, from the site's first real week."""
        is_open = self.is_seen & (self.levels >= _OPENING * self.levels[self.is_seen][-1])
        kept = slice(np.argmax(is_open), None)
        logs, noise = (np.where(self.is_seen, x, np.nan) for x in (np.log(self.levels), self.noise))
        return logs[kept], noise[kept]
