"""`Observations`, the result of reading a file: busy periods, jobs or counts."""

import collections
import dataclasses

import numpy as np

from jaxq.core import Numeric
from jaxq.io.account import Reading
from jaxq.io.times import MICRO, SECONDS


@dataclasses.dataclass(frozen=True, repr=False)
class Observations:
    """What a file holds: busy periods, with the jobs behind them if it has those, or counts.

    Attributes:
        busy: the lengths of the busy periods. It is empty for a record of counts.
        idle: the lengths of the idle periods, or None if the file has none.
        censored: which periods were cut short, or None if this kind of file cannot show that.
        resolution: the step that the times look rounded to, or 0.
        unit: the unit of time, or None if the file holds plain numbers.
        rows: how many rows of data the file has.
        skipped: (line, reason) for each row that could not be used.
        starts: when each busy period starts, or None for a list of lengths. Clock times are local
            times, counted from a Monday's midnight.
        gaps: rows of (from, to), on the scale of `starts`, in which no start or count was seen.
        job_starts, job_lengths: each job's start and length, for a log of jobs; else None.
        job_censored: which jobs were still running, or None if none was.
        reading: how the file was read. `print` shows it.
        times, counts: each sample's time and count, for a record of counts; else None. The times
            are on the scale of `starts`, in the order in which they happened, so they can step
            back when the clocks do. For arrivals, each time is the start of an interval.
        zone: the name of the time zone, such as "Europe/Berlin", if the file or the caller gave it.
        utc_offsets: how far the wall clock was ahead of UTC at each of `job_starts` or `times`, or
            else of `starts`, in `unit`. It is None if the times have no zone and no offset.

    Examples:
        >>> data = jq.read_observations({"start": [0, 1, 7], "end": [2, 4, 9]})
        >>> print(data.job_lengths, data.busy, data.idle)
        [2. 3. 2.] [4. 2.] [3.]
    """

    busy: np.ndarray
    idle: np.ndarray | None
    censored: np.ndarray | None
    resolution: float
    unit: str | None
    rows: int
    skipped: list[tuple[int, str]]
    starts: np.ndarray | None = None
    gaps: np.ndarray | None = None
    job_starts: np.ndarray | None = None
    job_lengths: np.ndarray | None = None
    job_censored: np.ndarray | None = None
    reading: Reading | None = None
    times: np.ndarray | None = None
    counts: np.ndarray | None = None
    zone: str | None = None
    utc_offsets: np.ndarray | None = None

    @property
    def skipped_summary(self) -> str:
        """The unusable rows, counted by reason, with their first line numbers."""
        lines = collections.defaultdict(list)
        for line, reason in self.skipped:
            lines[reason].append(line)
        parts = [
            f"{len(at):,} where {reason} (line{'s' * (len(at) > 1)} "
            f"{', '.join(map(str, at[:10]))}{', ...' * (len(at) > 10)})"
            for reason, at in lines.items()
        ]
        return f"skipped {len(self.skipped):,} of {self.rows:,} rows: {'; '.join(parts)}"

    def __str__(self) -> str:
        return f"{self!r}\n{self.reading}" if self.reading else repr(self)

    def _summary_of_counts(self, counts: np.ndarray) -> str:
        of_arrivals = self.reading is not None and self.reading.kind == "arrivals"
        text = f"{len(counts):,} counts of {'arrivals' if of_arrivals else 'the number present'}"
        if len(counts):
            text += f" (mean {counts.mean():.4g}, greatest {counts.max():g})"
        text += f" from {self.rows:,} rows" + (f", in {self.unit}" if self.unit else "")
        step = self.reading and self.reading.step
        return text + (f", at a step of {step:g}" if step else ", at uneven times")

    def __repr__(self) -> str:
        if self.counts is not None:
            text = self._summary_of_counts(self.counts)
            return f"{text}\n{self.skipped_summary}" if self.skipped else text
        text = f"{len(self.busy):,} busy periods"
        cut = 0 if self.censored is None else self.censored.sum()
        text += f" ({cut:,} cut short)" if cut else ""
        text += "" if self.idle is None else f" and {len(self.idle):,} idle periods"
        text += f" from {self.rows:,} rows" + (f", in {self.unit}" if self.unit else "")
        text += f", rounded to {self.resolution:g}" if self.resolution else ""
        return f"{text}\n{self.skipped_summary}" if self.skipped else text


def on_the_clock(data: Observations, t: Numeric) -> np.ndarray:
    """The record's times t as datetimes, or unchanged if the record holds plain numbers."""
    if not data.unit or data.reading is None:
        return np.asarray(t)
    since = np.round(np.asarray(t) * SECONDS[data.unit] * MICRO).astype("timedelta64[us]")
    return np.datetime64(data.reading.origin) + since
