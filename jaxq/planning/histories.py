"""The number present as a function of time, from a log of jobs or from a monitor's counts."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxq.core import ranges
from jaxq.fitting.data import united
from jaxq.io.clock import Clock
from jaxq.io.observations import Observations
from jaxq.io.periods.merging import number_present
from jaxq.io.placing import Placed, dated, placed
from jaxq.io.times import microseconds_in, spans

ROUNDING = 16 * np.finfo(float).eps
"""Two times that differ by at most this share of the largest time are treated as equal."""
_OWNER = "backtest"
"""The function that error messages name."""
_LONGEST_HOLD = 5
"""The longest wait between samples, in median steps, through which a count is taken to hold.

Of a longer wait, all but the first step is a gap. The number is a judgement: it bridges a few
missed samples, but not an outage.
"""


class History(NamedTuple):
    """The number present, as a step function of time from `first` to `last`.

    Times are elapsed times, so a change of the clocks, as for summer time, does not move them.
    """

    times: Placed
    """The times of the starts or the samples. They convert between elapsed and local time."""
    changes: np.ndarray
    """Every time at which the number may change."""
    present: Callable[[np.ndarray], np.ndarray]
    first: float
    last: float
    gaps: np.ndarray
    """The stretches that were not recorded, as sorted, disjoint rows of (from, to)."""
    lengths: np.ndarray | None = None
    """The length of the job that starts at each of `times`; None for counts."""


def of_jobs(starts: Any, lengths: Any, gaps: Any, unit: str, clock: Clock | None) -> History:
    """The history of a log of jobs, from its first start to its last."""
    times = placed(_OWNER, "starts", starts, gaps, unit, clock)
    lengths = spans(_OWNER, "lengths", lengths, microseconds_in(_OWNER, unit))
    lengths = ranges.known(_OWNER, "lengths", lengths, ranges.NONNEGATIVE)
    begins = times.elapsed
    if begins.shape != lengths.shape or len(np.unique(begins)) < 2:
        raise ValueError(
            "backtest: starts and lengths must be lists of the same length, with two or "
            "more different starts"
        )
    ends = begins + lengths
    present = functools.partial(number_present, begins, ends)
    unseen = united(times.to_elapsed(times.gaps))
    changes = np.append(begins, ends)
    return History(times, changes, present, begins.min(), begins.max(), unseen, lengths)


def of_counts(times: Any, counts: np.ndarray, gaps: Any, unit: str, clock: Clock | None) -> History:
    """The history of counts. Each holds until the next sample, and the last for one median step."""
    given = placed(_OWNER, "times", times, gaps, unit, clock)
    t, first = np.unique(given.elapsed, return_index=True)
    if len(t) < 2:
        raise ValueError("backtest: counts need two or more different times")
    step = np.median(np.diff(t))
    holes = np.stack([t[:-1] + step, t[1:]], -1)[np.diff(t) > _LONGEST_HOLD * step]

    def present(at: np.ndarray) -> np.ndarray:
        return counts[first][(np.searchsorted(t, at, side="right") - 1).clip(0)]

    unseen = united(given.to_elapsed(given.gaps), holes)
    return History(given, t, present, t[0], t[-1] + step, unseen)


def of_record(data: Observations, unit: str, clock: Clock | None) -> History:
    """The history of `Observations` of jobs or of counts, with its times in `unit`."""
    gaps = None if data.gaps is None else dated(data, data.gaps)
    if data.job_starts is not None and data.job_lengths is not None:
        ratio = microseconds_in(_OWNER, data.unit or unit) / microseconds_in(_OWNER, unit)
        starts = dated(data, data.job_starts, data.utc_offsets)
        return of_jobs(starts, data.job_lengths * ratio, gaps, unit, clock)
    if (
        data.times is None
        or data.counts is None
        or (data.reading and data.reading.kind != "counts")
    ):
        raise ValueError(
            "a backtest needs a log of jobs, with a start and an end or a duration for each, or "
            "counts of the number present"
        )
    return of_counts(dated(data, data.times, data.utc_offsets), data.counts, gaps, unit, clock)
