"""`Timeline`, the form that busy periods from jobs or states take before `Observations`."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxq.io.account import Reading, shown
from jaxq.io.observations import Observations
from jaxq.io.times import DAY, MICRO, SECONDS, monday_before

_SAMPLE = 50_000
"""At most about this many times are tested for rounding, which bounds the cost on a long log."""
_GRID_TOLERANCE = 1e-6
"""A time within this share of a step from a multiple of it is one, up to floating-point error."""
_NEGLIGIBLE_STEP = 1e-4
"""Rounding to less than this share of the mean busy period is ignored. It is a judgement."""


def rounding_step(times: np.ndarray, busy: np.ndarray, clock: bool) -> float:
    """The step that the times look rounded to, or 0 if none is coarse enough to matter."""
    steps = [DAY, 3600 * MICRO, 60 * MICRO, MICRO] if clock else [1, 0.1, 0.01, 0.001]

    def fits(step: float, times: np.ndarray) -> bool:
        return bool((np.abs(times / step - np.round(times / step)) <= _GRID_TOLERANCE).all())

    # An odd stride samples both the starts and the ends where they alternate, as in a state record.
    sample = times[:: len(times) // _SAMPLE * 2 + 1]
    step = next((x for x in steps if fits(x, sample)), 0)
    return step if len(busy) and step > _NEGLIGIBLE_STEP * busy.mean() else 0


class Hours(NamedTuple):
    """The hours of each day, and the range of dates, that are kept. All are in microseconds."""

    opens: float
    """The time of day at which the kept hours begin."""
    length: float
    """How long the kept hours last each day."""
    low: float
    """The first local time that is kept."""
    high: float
    """The local time from which nothing is kept."""

    def hold(self, t: np.ndarray) -> np.ndarray:
        """Whether each local time t is within the kept hours and dates."""
        return (t >= self.low) & (t < self.high) & ((t - self.opens) % DAY < self.length)

    def elapsed(self, t: np.ndarray) -> np.ndarray:
        """The times t on a clock that runs only during the kept hours and dates."""
        days, within = np.divmod(t.clip(self.low, self.high) - self.opens, DAY)
        return days * self.length + within.clip(max=self.length)

    def closed(self, first: float, last: float) -> np.ndarray:
        """Rows of (from, to) for the excluded hours of each day between `first` and `last`."""
        days = np.arange((first - self.opens) // DAY, (last - self.opens) // DAY) * DAY + self.opens
        return np.stack([days + self.length, days + DAY], -1)[: len(days) * (self.length < DAY)]


class Timeline(NamedTuple):
    """Busy periods placed in time. Times are plain numbers, or local microseconds since 1970."""

    begins: np.ndarray
    busy: np.ndarray
    censored: np.ndarray | None
    quiet: np.ndarray
    """Rows of (from, length) in which the system was seen to be idle."""
    after: np.ndarray
    """The number of rows of `quiet` that come before each busy period."""
    gaps: np.ndarray
    """Rows of (from, to) in which the start of a busy period could not have been seen."""
    step: float
    """The step to which the times are rounded or at which they were sampled, or 0."""
    reading: Reading
    jobs: tuple[np.ndarray, ...] | None = None
    """For a log: the jobs' starts, lengths, whether each is still running, and UTC offsets."""
    offsets: np.ndarray | None = None
    """How far local time is ahead of UTC at each of `begins`, or None if that is not known."""
    zone: str | None = None

    def in_zone(self, zoned: bool, zone: str | None) -> "Timeline":
        """The timeline with its zone's name set, and its offsets dropped unless `zoned`."""
        return self._replace(offsets=self.offsets if zoned else None, zone=zone)

    def within(self, hours: Hours) -> "Timeline":
        """The timeline with only the busy periods and jobs that start within `hours`.

        Idle time is measured on a clock that stops outside the hours. That keeps the idle periods
        exponential, whereas dropping those that span a night would favour short ones.
        """
        kept = hours.hold(self.begins)
        start, length = self.quiet.T
        begins = self.begins[kept]
        jobs = self.jobs and tuple(x[hours.hold(self.jobs[0])] for x in self.jobs)
        # Jobs may start on days before the first busy period that is kept, or after the last.
        seen = jobs[0] if jobs else begins
        nights = [hours.closed(seen.min(), seen.max())] if len(seen) else []
        return self._replace(
            begins=begins,
            busy=self.busy[kept],
            censored=None if self.censored is None else self.censored[kept],
            quiet=np.stack([start, hours.elapsed(start + length) - hours.elapsed(start)], -1),
            after=self.after[kept],
            gaps=np.concatenate([self.gaps, *nights]),
            jobs=jobs,
            offsets=None if self.offsets is None else self.offsets[kept],
        )

    def observations(self, unit: str | None, rows: int, skipped: list) -> Observations:
        """The timeline as `Observations` in `unit`, or in plain numbers if `unit` is None."""
        scale = SECONDS[unit] * MICRO if unit else 1
        origin = monday_before(self.jobs[0] if self.jobs else self.begins) if unit else 0
        offsets = self.offsets
        # An idle period is all the idle time seen between two kept busy periods. Gaps, or periods
        # that were dropped, may split it into several stretches.
        waited = np.append(0, np.cumsum(self.quiet[:, 1]))[self.after]
        # A single stretch is taken as it is, free of the rounding in the running sum.
        single = np.append(self.quiet[:, 1], 0)[self.after[:-1]]
        idle = np.where(np.diff(self.after) == 1, single, np.diff(waited))
        jobs: dict[str, Any] = {}
        if self.jobs:
            starts, lengths, running, job_offsets = self.jobs
            offsets = None if offsets is None else job_offsets
            jobs = {"job_starts": (starts - origin) / scale, "job_lengths": lengths / scale}
            jobs["job_censored"] = running if running.any() else None
        first = str(shown(origin, True)) if unit else None
        reading = dataclasses.replace(self.reading, origin=first)
        if reading.step:
            reading = dataclasses.replace(reading, step=reading.step / scale)
        if reading.trace is not None:
            trace = np.stack([(reading.trace[0] - origin) / scale, reading.trace[1]])
            reading = dataclasses.replace(reading, trace=trace)
        periods = self.busy / scale, idle / scale, self.censored, self.step / scale
        starts = (self.begins - origin) / scale
        gaps = (self.gaps - origin) / scale
        found = Observations(*periods, unit, rows, skipped, starts, gaps, **jobs, reading=reading)
        utc_offsets = None if offsets is None else offsets / scale
        return dataclasses.replace(found, zone=self.zone, utc_offsets=utc_offsets)
