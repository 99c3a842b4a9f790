"""Busy and idle periods from the jobs behind them."""

from typing import NamedTuple

import numpy as np

from jaxq.core import Numeric, ranges


class Periods(NamedTuple):
    """Alternating periods, in order of time: `idle[i]` lies between `busy[i]` and `busy[i + 1]`."""

    busy: np.ndarray
    idle: np.ndarray


def merge_jobs(starts: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """When each busy period starts and ends."""
    order = np.argsort(starts, kind="stable")
    starts, reach = starts[order], np.maximum.accumulate(ends[order])
    gaps = starts[1:] > reach[:-1]
    return starts[np.append(True, gaps)[: len(starts)]], reach[np.append(gaps, True)[: len(starts)]]


def busy_periods(starts: Numeric, ends: Numeric) -> Periods:
    """Merge jobs, in any order, into (busy, idle) periods. Jobs that touch share a busy period.

    The times are numbers, or NumPy datetimes, for which the periods are in seconds.
    """
    ranges.refuse_missing("busy_periods", "starts", starts)
    ranges.refuse_missing("busy_periods", "ends", ends)
    starts, ends = np.asarray(starts), np.asarray(ends)
    if starts.ndim != 1 or starts.shape != ends.shape:
        raise ValueError(
            f"busy_periods: starts and ends must be lists of one length, "
            f"got shapes {starts.shape} and {ends.shape}"
        )
    if starts.dtype.kind == "M" and starts.size:
        starts, ends = ((x - starts[0]) / np.timedelta64(1, "s") for x in (starts, ends))
    for name, times in (("starts", starts), ("ends", ends)):
        ranges.known("busy_periods", name, times, ranges.FINITE)
    starts, ends = starts.astype(float), ends.astype(float)
    ranges.known("busy_periods", "ends - starts", ends - starts, ranges.NONNEGATIVE)
    begins, finishes = merge_jobs(starts, ends)
    return Periods(finishes - begins, begins[1:] - finishes[:-1])
