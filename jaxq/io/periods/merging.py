"""Merges overlapping jobs into busy periods, and finds the idle periods between them."""

from typing import Any

import numpy as np

from jaxq.core import ranges
from jaxq.core.results import Result
from jaxq.io.times import Times, microseconds_in


class Periods(Result):
    """Alternating periods, in order of time: `idle[i]` lies between `busy[i]` and `busy[i + 1]`.

    Examples:
        >>> periods = jq.busy_periods([0, 1, 7], [2, 4, 9])
        >>> print(periods.busy, periods.idle)
        [4. 2.] [3.]
    """

    busy: np.ndarray
    idle: np.ndarray


def merge_jobs(
    starts: np.ndarray, ends: np.ndarray, bridge: float = 0
) -> tuple[np.ndarray, np.ndarray]:
    """When each busy period starts and ends. A pause up to `bridge` does not end one."""
    order = np.argsort(starts, kind="stable")
    starts = starts[order]
    # A new period begins when a job starts after every earlier job has ended.
    reach = np.maximum.accumulate(ends[order])
    gaps = starts[1:] > reach[:-1] + bridge
    return starts[np.append(True, gaps)[: len(starts)]], reach[np.append(gaps, True)[: len(starts)]]


def number_present(starts: np.ndarray, ends: np.ndarray, t: np.ndarray) -> np.ndarray:
    """The number of jobs with start <= t < end, at each time t."""
    begun, ended = (np.searchsorted(np.sort(x), t, side="right") for x in (starts, ends))
    return begun - ended


def busy_periods(starts: Any, ends: Any, *, unit: str = "seconds") -> Periods:
    """Merge jobs, in any order, into (busy, idle) periods. Jobs that touch share a busy period.

    The times are numbers, or datetimes or timedeltas of NumPy or pandas, with or without a zone,
    for which the periods are in `unit`. If `starts` are datetimes and `ends` are timedeltas, the
    `ends` are taken as the lengths of the jobs.

    Args:
        starts: when each job starts.
        ends: when it ends.
        unit: "seconds", "minutes", "hours" or "days".

    Returns:
        The lengths `busy` and `idle`, in order of time.

    Examples:
        >>> busy, idle = jq.busy_periods([0, 1, 7], [2, 4, 9])
        >>> print(busy, idle)
        [4. 2.] [3.]
    """
    first = Times.of("busy_periods", "starts", starts)
    last = Times.of("busy_periods", "ends", ends)
    starts = first.absolute
    ends = last.absolute
    scale = microseconds_in("busy_periods", unit)
    if starts.ndim != 1 or starts.shape != ends.shape:
        raise ValueError(
            f"busy_periods: starts and ends must be lists of one length, "
            f"got shapes {starts.shape} and {ends.shape}"
        )
    if (first.kind, last.kind) == ("timestamp", "span"):
        ends = starts + ends
    elif (first.kind, first.zoned) != (last.kind, last.zoned):
        raise ValueError(
            "busy_periods: starts and ends must be times of one kind, both with a zone or neither"
        )
    scale = 1 if first.kind == "number" else scale
    ranges.known("busy_periods", "ends - starts", ends - starts, ranges.NONNEGATIVE)
    begins, finishes = merge_jobs(starts, ends)
    return Periods((finishes - begins) / scale, (begins[1:] - finishes[:-1]) / scale)
