"""Times on the wall in a named zone, across changes of the clocks. All are in microseconds."""

import datetime
import zoneinfo
from collections.abc import Callable

import numpy as np

from jaxq.io.account import warn
from jaxq.io.times import MICRO

_QUARTER_HOUR = 900 * MICRO
"""Clocks change only on these."""
_EPOCH = datetime.datetime(1970, 1, 1)


def named(timezone: str) -> zoneinfo.ZoneInfo:
    try:
        return zoneinfo.ZoneInfo(str(timezone))
    except (KeyError, ValueError, OSError):
        raise ValueError(f"timezone must be such as 'Europe/Berlin', got {timezone!r}") from None


def _offsets(t: np.ndarray, placed: Callable[[datetime.datetime], datetime.datetime]) -> np.ndarray:
    known = np.abs(t) < 9e15
    quarters, index = np.unique(t[known] // _QUARTER_HOUR, return_inverse=True)
    each = (placed(_EPOCH + datetime.timedelta(minutes=15 * x)).utcoffset() for x in quarters)
    found = np.zeros(len(t))
    found[known] = np.array(list(each), "timedelta64[us]").astype(float)[index]
    return found


def on_the_wall(absolute: np.ndarray, timezone: str) -> np.ndarray:
    zone = named(timezone)
    return absolute + _offsets(absolute, lambda x: x.replace(tzinfo=datetime.UTC).astimezone(zone))


def in_utc(local: np.ndarray, timezone: str, after: np.ndarray | None = None) -> np.ndarray:
    """NaN for a time that the clocks skipped.

    A time that they showed twice is the first that is not before `after`. Without that, it is the
    second once the rows have stepped back.
    """
    zone = named(timezone)
    early = local - _offsets(local, lambda x: x.replace(tzinfo=zone))
    late = local - _offsets(local, lambda x: x.replace(tzinfo=zone, fold=1))
    found, twice = np.where(late < early, np.nan, early), np.flatnonzero(late > early)
    if after is not None:
        return np.where((late > early) & (early < after), late, found)
    moves = np.diff(local)
    backwards = (moves < 0).sum() > (moves > 0).sum()
    for run in filter(len, np.split(twice, np.flatnonzero(np.diff(twice) > 1) + 1)):
        run = run[::-1] if backwards else run
        steps = np.diff(local[run], prepend=local[run[0]])
        if steps.min() < 0:
            found[run[steps.argmin() :]] = late[run[steps.argmin() :]]
        else:
            warn(f"the clocks of {timezone} showed some of the times twice: the first is taken")
    return found
