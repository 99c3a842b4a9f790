"""Datetimes and timedeltas of NumPy, pandas and Python, as numbers in a unit."""

import datetime
from typing import Any, NamedTuple

import numpy as np

from jaxq.core import ranges

SECONDS = {"seconds": 1, "minutes": 60, "hours": 3600, "days": 86400}
MICRO = 1e6
DAY = 86400 * MICRO


def microseconds_in(owner: str, unit: str) -> float:
    if unit not in tuple(SECONDS):
        raise ValueError(
            f"{owner}: unit must be one of {', '.join(map(repr, SECONDS))}, got {unit!r}"
        )
    return SECONDS[unit] * MICRO


def monday_before(local: np.ndarray) -> float:
    """The last Monday's midnight that is not after any of these microseconds since 1970."""
    if not np.size(local):
        return 0.0
    return float((np.min(local) - 4 * DAY) // (7 * DAY) * 7 * DAY + 4 * DAY)


class Times(NamedTuple):
    """Plain numbers as they are; anything else in microseconds, since 1970 for a timestamp."""

    absolute: np.ndarray
    local: np.ndarray
    """By the clock on the wall."""
    kind: str
    """One of number, timestamp and span."""
    zoned: bool = False
    zone: str | None = None
    """The name of the zone, if it has one. A bare offset from UTC has none."""

    @staticmethod
    def are_typed(values: Any) -> bool:
        dtype = getattr(values, "dtype", None)
        boxed = isinstance(values, list | tuple) or dtype == np.dtype(object)
        first = next(iter(values), None) if boxed else values
        kind = getattr(getattr(first, "dtype", None), "kind", None)
        return kind in ("m", "M") or isinstance(first, datetime.date | datetime.timedelta)

    @staticmethod
    def of(owner: str, name: str, values: Any) -> "Times":
        if isinstance(values, Times):
            return values
        ranges.refuse_missing(owner, name, values)
        arrow = getattr(getattr(values, "dtype", None), "pyarrow_dtype", None)
        if hasattr(arrow, "unit"):  # before pandas 3, these lose their zone on the way to NumPy
            values = values.array.__arrow_array__().to_pandas()
        zoned = getattr(values, "dt", values)
        if getattr(zoned, "tz", None) is not None and np.ndim(values):
            both = [np.asarray(x) for x in (zoned.tz_convert(None), zoned.tz_localize(None))]
        else:
            both = _from_objects(np.asarray(values))
        kind = {"M": "timestamp", "m": "span"}.get(both[0].dtype.kind, "number")
        if kind == "number":
            array = ranges.known(owner, name, both[0], ranges.FINITE).astype(float)
            return Times(array, array, kind)
        if np.isnat(both[0]).any():
            raise ValueError(f"{owner}: {name} has missing times, NaT; drop them")
        # Whole microseconds first: a float cannot hold the nanoseconds since 1970.
        whole = [x.astype(f"{x.dtype.kind}8[us]") for x in both]
        tick = np.timedelta64(1, "us")
        absolute, local = (y.view(np.int64) + (x - y) / tick for x, y in zip(both, whole))
        return Times(absolute, local, kind, both[0] is not both[1], _zone_name(zoned))


def _zone_name(values: Any) -> str | None:
    """The name of the zone of a pandas column, or of the first of some datetimes."""
    zone = getattr(values, "tz", None)
    if zone is None and np.size(values):
        zone = getattr(np.asarray(values).flat[0], "tzinfo", None)
    if zone is datetime.UTC:
        return "UTC"
    return getattr(zone, "key", None) or getattr(zone, "zone", None)  # of zoneinfo, or of pytz


def _from_objects(array: np.ndarray) -> list[np.ndarray]:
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
    """Timedeltas as numbers, in units of so many microseconds. Anything else passes on."""
    if values is None or ranges.is_traced(values) or not Times.are_typed(values):
        return values
    times = Times.of(owner, name, values)
    if times.kind != "span":
        raise ValueError(f"{owner}: {name} must be lengths of time, but holds dates")
    return times.absolute / scale
