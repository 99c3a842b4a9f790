"""Datetimes and timedeltas of NumPy, pandas and Python, as numbers in a unit."""

import datetime
from typing import Any, NamedTuple

import numpy as np

from jaxq.core import ranges

SECONDS = {"seconds": 1, "minutes": 60, "hours": 3600, "days": 86400}
"""The seconds in each unit that results may have."""
MICRO = 1e6
"""The microseconds in a second. The reader holds clock times as floats in microseconds."""
DAY = 86400 * MICRO
"""The microseconds in a day."""


def microseconds_in(owner: str, unit: str) -> float:
    """The microseconds in `unit`. `owner` is the function that the error names if it is unknown."""
    if unit not in tuple(SECONDS):
        raise ValueError(
            f"{owner}: unit must be one of {', '.join(map(repr, SECONDS))}, got {unit!r}"
        )
    return SECONDS[unit] * MICRO


def monday_before(local: np.ndarray) -> float:
    """The last Monday's midnight at or before all of these times, in microseconds since 1970."""
    if not np.size(local):
        return 0.0
    # 1 January 1970 was a Thursday, so the first Monday came 4 days later.
    return float((np.min(local) - 4 * DAY) // (7 * DAY) * 7 * DAY + 4 * DAY)


class Times(NamedTuple):
    """An array of times: plain numbers, timedeltas in microseconds, or microseconds since 1970."""

    absolute: np.ndarray
    """The times in UTC if `zoned`. Otherwise they equal `local`."""
    local: np.ndarray
    """The local (wall-clock) times."""
    kind: str
    """"number", "timestamp" or "span" (a timedelta)."""
    zoned: bool = False
    """Whether the times came with a zone or an offset from UTC."""
    zone: str | None = None
    """The name of the zone, if it has one. A bare offset from UTC has none."""

    @staticmethod
    def are_typed(values: Any) -> bool:
        """Whether `values` holds datetimes or timedeltas. Of a list, only the first is checked."""
        dtype = getattr(values, "dtype", None)
        boxed = isinstance(values, list | tuple) or dtype == np.dtype(object)
        first = next(iter(values), None) if boxed else values
        kind = getattr(getattr(first, "dtype", None), "kind", None)
        return kind in ("m", "M") or isinstance(first, datetime.date | datetime.timedelta)

    @staticmethod
    def of(owner: str, name: str, values: Any) -> "Times":
        """Convert numbers, datetimes or timedeltas. Errors name the `owner` and its argument."""
        if isinstance(values, Times):
            return values
        ranges.refuse_missing(owner, name, values)
        arrow = getattr(getattr(values, "dtype", None), "pyarrow_dtype", None)
        if hasattr(arrow, "unit"):  # before pandas 3, these lose their zone on the way to NumPy
            values = values.array.__arrow_array__().to_pandas()
        zoned = getattr(values, "dt", values)
        if getattr(zoned, "tz", None) is not None and np.ndim(values):
            utc_and_local = [
                np.asarray(x) for x in (zoned.tz_convert(None), zoned.tz_localize(None))
            ]
        else:
            utc_and_local = _from_objects(np.asarray(values))
        kind = {"M": "timestamp", "m": "span"}.get(utc_and_local[0].dtype.kind, "number")
        if kind == "number":
            array = ranges.known(owner, name, utc_and_local[0], ranges.FINITE).astype(float)
            return Times(array, array, kind)
        if np.isnat(utc_and_local[0]).any():
            raise ValueError(f"{owner}: {name} has missing times, NaT; drop them")
        # Convert whole microseconds and the remainder separately, because a float cannot hold the
        # nanoseconds since 1970 exactly.
        whole = [x.astype(f"{x.dtype.kind}8[us]") for x in utc_and_local]
        tick = np.timedelta64(1, "us")
        absolute, local = (y.view(np.int64) + (x - y) / tick for x, y in zip(utc_and_local, whole))
        return Times(
            absolute, local, kind, utc_and_local[0] is not utc_and_local[1], _zone_name(zoned)
        )


def _zone_name(values: Any) -> str | None:
    """The name of the zone of a pandas column, or of the first of some datetimes."""
    zone = getattr(values, "tz", None)
    if zone is None and np.size(values):
        zone = getattr(np.asarray(values).flat[0], "tzinfo", None)
    if zone is datetime.UTC:
        return "UTC"
    return getattr(zone, "key", None) or getattr(zone, "zone", None)  # of zoneinfo, or of pytz


def _from_objects(array: np.ndarray) -> list[np.ndarray]:
    """The UTC times and the local times, with Python datetimes and timedeltas made NumPy's.

    If there is no zone, both are the same object, which is how `Times.of` tells.
    """
    items = list(array.flat) if array.dtype == object else []
    if items and all(isinstance(x, datetime.timedelta) for x in items):
        return [array.astype("timedelta64[us]")] * 2
    if items and all(isinstance(x, datetime.datetime) for x in items):
        if len({x.utcoffset() is None for x in items}) > 1:
            raise ValueError("some times have a zone and some have none")
        local = np.array([x.replace(tzinfo=None) for x in items], "datetime64[us]")
        if items[0].utcoffset() is None:
            return [local.reshape(array.shape)] * 2
        offsets = np.array([x.utcoffset() for x in items], "timedelta64[us]")
        return [x.reshape(array.shape) for x in (local - offsets, local)]
    return [array, array]


def spans(owner: str, name: str, values: Any, scale: float) -> Any:
    """Timedeltas as numbers, in units of `scale` microseconds. Numbers are returned unchanged."""
    if values is None or ranges.is_traced(values) or not Times.are_typed(values):
        return values
    times = Times.of(owner, name, values)
    if times.kind != "span":
        raise ValueError(f"{owner}: {name} must be lengths of time, but holds dates")
    return times.absolute / scale
