"""Converts between UTC and the local time of a named zone, in microseconds since 1970."""

import datetime
import zoneinfo
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxq.core.warning import warn_caller
from jaxq.io.times import DAY, MICRO

_QUARTER_HOUR = 900 * MICRO
"""Clocks are taken to change only on a quarter of an hour, so one look-up serves each quarter."""
_EPOCH = datetime.datetime(1970, 1, 1)
FARTHEST = 9e15
"""Times further from 1970 than this, 285 years, are placeholders and get no offset. It is about
2**53, beyond which a float no longer holds every microsecond."""


def named(timezone: str) -> zoneinfo.ZoneInfo:
    try:
        return zoneinfo.ZoneInfo(str(timezone))
    except (KeyError, ValueError, OSError):
        raise ValueError(
            f"timezone must be a name like 'Europe/Berlin', got {timezone!r}"
        ) from None


def name_of(tzinfo: Any) -> str | None:
    """The name of a zone of zoneinfo, pytz, dateutil or Arrow, or None for a bare offset."""
    name = str(tzinfo)
    if name.upper() in ("UTC", "TZUTC()", "Z"):
        return "UTC"
    # dateutil shows the path of the zone's file.
    name = name.removeprefix("tzfile('").removesuffix("')").rpartition("zoneinfo/")[2]
    try:
        return named(name).key
    except ValueError:
        return None


def carried_by(times: Any) -> str | None:
    """The name of the zone of a pandas column or index, or of a sequence of datetimes."""
    dtype = getattr(times, "dtype", None)
    if zone := getattr(getattr(dtype, "pyarrow_dtype", dtype), "tz", None):
        return name_of(zone)
    if dtype is not None and dtype != np.dtype(object):
        return None
    found = {str(x.tzinfo): x.tzinfo for x in times if isinstance(x, datetime.datetime)}
    return name_of(*found.values()) if len(found) == 1 else None


def _offsets(
    t: np.ndarray, localize: Callable[[datetime.datetime], datetime.datetime]
) -> np.ndarray:
    """The offset from UTC at each t. `localize` turns a naive datetime into one in the zone."""

    def looked_up(moments: np.ndarray) -> np.ndarray:
        distinct, index = np.unique(moments, return_inverse=True)
        each = (localize(_EPOCH + datetime.timedelta(microseconds=x)).utcoffset() for x in distinct)
        return np.array(list(each), "timedelta64[us]").astype(float)[index]

    # Each look-up is slow. So look up each day's two midnights, and look up single times only on
    # days where those differ.
    known = np.abs(t) < FARTHEST
    moments = t[known]
    days, index = np.unique(np.floor(moments / DAY) * DAY, return_inverse=True)
    at_midnight = looked_up(days)
    changing = (at_midnight != looked_up(days + DAY))[index]
    offsets = at_midnight[index]
    offsets[changing] = looked_up(moments[changing] // _QUARTER_HOUR * _QUARTER_HOUR)
    found = np.zeros(len(t))
    found[known] = offsets
    return found


def on_the_wall(absolute: np.ndarray, timezone: str) -> np.ndarray:
    """The local times in `timezone` at these UTC times."""
    zone = named(timezone)
    return absolute + _offsets(absolute, lambda x: x.replace(tzinfo=datetime.UTC).astimezone(zone))


def in_utc(
    local: np.ndarray, timezone: str, after: np.ndarray | None = None, distinct: bool = False
) -> np.ndarray:
    """The UTC times of these local times, with NaN for a time that the clocks skipped.

    When the clocks go back, a local time occurs twice. If `after` is given (the starts, when these
    are ends), the earlier instant is taken unless it is before `after`. Otherwise the order of the
    rows decides: the later instant is taken from the row at which the times step back.

    `distinct` says that no source has two rows at one instant. Then a run of equal times, as hourly
    samples give, is split in half between the two instants.
    """
    zone = named(timezone)
    # The two folds agree for an ordinary time. The second is later for a repeated time, and earlier
    # for a skipped one.
    early = local - _offsets(local, lambda x: x.replace(tzinfo=zone))
    late = local - _offsets(local, lambda x: x.replace(tzinfo=zone, fold=1))
    found = np.where(late < early, np.nan, early)
    twice = np.flatnonzero(late > early)
    if after is not None:
        return np.where((late > early) & (early < after), late, found)
    moves = np.diff(local)
    backwards = (moves < 0).sum() > (moves > 0).sum()
    # Each run of consecutive ambiguous rows is taken as one change of the clocks.
    for run in filter(len, np.split(twice, np.flatnonzero(np.diff(twice) > 1) + 1)):
        run = run[::-1] if backwards else run
        steps = np.diff(local[run], prepend=local[run[0]])
        if steps.min() < 0:
            found[run[steps.argmin() :]] = late[run[steps.argmin() :]]
        elif distinct and not steps.any() and len(run) % 2 == 0:
            second_half = run[len(run) // 2 :]
            found[second_half] = late[second_half]
        else:
            warn_caller(
                f"the clocks of {timezone} showed some of the times twice: the first is taken"
            )
    return found
