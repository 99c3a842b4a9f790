"""The arguments of a fit, checked, and with every time in one unit."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxq.core import ranges
from jaxq.fitting.data import Sample, lengths
from jaxq.fitting.periodic import Periodicity
from jaxq.fitting.problem import Settings
from jaxq.io.times import DAY, microseconds_in, spans, starts_and_gaps

_WEEKS = (168, 10_080, 604_800)


def _one_length(owner: str, name: str, value: Any, unit: str, allowed: ranges.Range) -> float:
    if np.ndim(value):
        raise ValueError(f"{owner}: {name} must be one number")
    length = spans(owner, name, value, microseconds_in(owner, unit))
    return float(ranges.known(owner, name, length, allowed))


def settings(
    owner: str, family: Any, fixed: Any, resolution: Any, optimizer: Any, unit: str, cycle: tuple
) -> Settings:
    ranges.require_float64(owner)
    names = [fixed] if isinstance(fixed, str) else fixed
    held = dict(fixed) if isinstance(fixed, Mapping) else dict.fromkeys(names)
    step = _one_length(owner, "resolution", resolution, unit, ranges.NONNEGATIVE)
    return Settings(family, held, step, optimizer, _periodicity(owner, unit, *cycle))


def _periodicity(
    owner: str, unit: str, period: Any, harmonics: int | None, days: int | None
) -> Periodicity | None:
    if period is None:
        if harmonics is not None or days is not None:
            raise ValueError(f"{owner}: harmonics and days need a period")
        return None
    day = DAY / microseconds_in(owner, unit)
    if isinstance(period, str):
        if period not in ("day", "week"):
            raise ValueError(f'{owner}: period must be a length, "day" or "week", got {period!r}')
        period = day * (7 if period == "week" else 1)
    period = _one_length(owner, "period", period, unit, ranges.POSITIVE)
    usual = 7 if period in (*_WEEKS, 7 * day) else 1
    days = usual if days is None else ranges.count(owner, "days", days, 1, 31)
    count = None if harmonics is None else ranges.count(owner, "harmonics", harmonics, 0, 12)
    return Periodicity(period, days, count, unit if period in (day, 7 * day) else None)


def samples(
    owner: str, busy: Any, columns: dict[str, Any], settings: Settings, unit: str
) -> tuple[list[Sample], bool]:
    """The data sets, and whether they came as a batch."""
    batched = np.ndim(busy[0]) > 0 if isinstance(busy, list | tuple) and busy else np.ndim(busy) > 1
    sets = list(busy) if batched else [busy]
    if not sets:
        raise ValueError(f"{owner}: busy is empty")
    for name, values in columns.items():
        if values is not None and batched and len(values) != len(sets):
            raise ValueError(
                f"{owner}: {name} must have one list for each of the {len(sets)} data sets"
            )
    each = ([x] * len(sets) if x is None or not batched else list(x) for x in columns.values())
    return [_sample(owner, settings, unit, *row) for row in zip(sets, *each)], batched


def _sample(
    owner: str,
    settings: Settings,
    unit: str,
    busy: Any,
    censored: Any,
    idle: Any,
    starts: Any,
    gaps: Any,
) -> Sample:
    scale = microseconds_in(owner, unit)
    busy, idle = spans(owner, "busy", busy, scale), spans(owner, "idle", idle, scale)
    sample = Sample.of(owner, busy, censored, idle)
    if starts is None and settings.overdispersed and sample.idle is not None:
        if len(sample.busy) - len(sample.idle) not in (0, 1):
            raise ValueError(
                f"{owner}: overdispersion needs starts, or the idle period after each busy one"
            )
        starts = np.append(0, np.cumsum(sample.busy[:-1] + sample.idle[: len(sample.busy) - 1]))
    if starts is None:
        if gaps is not None or settings.of_jobs:
            raise ValueError(f"{owner}: starts must be given")
        return sample
    # A periodic rate follows the clock on the wall, and steady arrivals do not.
    starts, gaps = starts_and_gaps(owner, starts, gaps, scale, on_the_wall=bool(settings.cycle))
    sample = sample.placed(owner, starts, gaps, None if settings.of_jobs else settings.resolution)
    if idle is None and not settings.cycle:
        waits = sample.waits(settings.of_jobs)
        return sample._replace(idle=lengths(owner, "the idle time", waits, 2))
    return sample
