"""Check the arguments of a fit, and convert all their times to one unit.

Throughout, `owner` is the public function that error messages name. A time or a length that is
typed `Any` may be a number, or a datetime or timedelta of Python, NumPy or pandas.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from jaxq.core import Numeric, ranges
from jaxq.fitting import outages
from jaxq.fitting.basis import Counts
from jaxq.fitting.data import MIN_PERIODS, Sample, lengths, united, within
from jaxq.fitting.periodic import Periodicity
from jaxq.fitting.problem import Family, Optimizer, Settings
from jaxq.io.clock import Clock
from jaxq.io.observations import Observations
from jaxq.io.placing import dated, placed
from jaxq.io.times import DAY, microseconds_in, spans

_WEEKS = (168, 10_080, 604_800)
"""A week in hours, minutes and seconds. By default such a period is split into seven days."""


def _one_length(owner: str, name: str, value: Any, unit: str, allowed: ranges.Range) -> float:
    """A single number or timedelta as a float in `unit`, checked against the range `allowed`."""
    if np.ndim(value):
        raise ValueError(f"{owner}: {name} must be one number")
    length = spans(owner, name, value, microseconds_in(owner, unit))
    return float(ranges.known(owner, name, length, allowed))


def settings(
    owner: str,
    family: Family,
    fixed: Iterable[str] | Mapping[str, Numeric],
    resolution: Any,
    optimizer: Optimizer,
    unit: str,
    cycle: tuple[Any, int | None, int | None],
) -> Settings:
    """Check the options of a fit. `cycle` holds the arguments `period`, `harmonics` and `days`."""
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
) -> tuple[list[Sample], bool, Clock | None]:
    """Check the data. Returns the data sets, whether they came as a batch, and their clock.

    `columns` holds the arguments `censored`, `idle`, `starts` and `gaps`, in that order.
    """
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
    found, clocks = zip(*(_sample(owner, settings, unit, *row) for row in zip(sets, *each)))
    clock = clocks[0]
    if len(set(clocks)) > 1:
        # Each data set counts from its own Monday, so the shared clock has no dates. It keeps the
        # time zone if they all agree on it.
        zones = {x and (x.zone, x.utc_offsets) for x in clocks}
        clock = Clock(unit)
        if len(zones) == 1:
            clock = Clock(unit, zone=clocks[0].zone, utc_offsets=clocks[0].utc_offsets)
    return list(found), batched, clock or implied_clock(settings, unit)


def implied_clock(settings: Settings, unit: str) -> Clock | None:
    """The clock for times that were plain numbers, or None if their unit is unknown.

    The unit is known if the user chose one, or if the period is a day or a week in that unit.
    """
    chosen = unit != "minutes"  # The default unit says nothing about the user's numbers.
    return Clock(unit) if chosen or (settings.cycle and settings.cycle.unit) else None


def _sample(
    owner: str,
    settings: Settings,
    unit: str,
    busy: Any,
    censored: Numeric,
    idle: Any,
    starts: Any,
    gaps: Any,
) -> tuple[Sample, Clock | None]:
    """Check one data set, and place it in time if it has starts. Returns it with its clock."""
    scale = microseconds_in(owner, unit)
    busy = spans(owner, "busy", busy, scale)
    idle = spans(owner, "idle", idle, scale)
    if settings.of_jobs and np.ndim(busy) == 1 and len(busy) < MIN_PERIODS:
        raise ValueError(
            f"{owner}: {len(busy)} jobs are too few; at least {MIN_PERIODS} are needed"
        )
    sample = Sample.of(owner, busy, censored, idle)
    if starts is None and settings.overdispersed and sample.idle is not None:
        starts = sample.starts_from_idle()
        if starts is None:
            raise ValueError(
                f"{owner}: overdispersion needs starts, or the idle period after each busy one"
            )
    if starts is None:
        if gaps is not None or settings.of_jobs:
            raise ValueError(f"{owner}: starts must be given")
        return sample, None
    times = placed(owner, "starts", starts, gaps, unit)
    if settings.of_jobs:
        # An hour that the clocks skipped or repeated would look like a lull or a burst, so it
        # becomes a gap.
        repeated = outages.hours_shown_twice(np.sort(times.wall), times.clock)
        unseen = united(times.gaps, times.clock_changes(), repeated)
        sample = sample.placed(owner, times.wall, unseen, None)
    elif settings.cycle:
        # A periodic rate follows local time. Steady arrivals, below, follow elapsed time.
        sample = sample.placed(owner, times.wall, times.gaps, settings.resolution)
    else:
        unseen = times.to_elapsed(times.gaps)
        sample = sample.placed(owner, times.elapsed, unseen, settings.resolution)
    if idle is None and not settings.cycle:
        waits = sample.waits(settings.of_jobs)
        name = "the time between starts" if settings.of_jobs else "the idle time"
        sample = sample._replace(idle=lengths(owner, name, waits, 2))
    return sample, times.clock


def jobs_of(owner: str, data: Observations) -> tuple[Sample, Clock | None]:
    """The jobs of a log as the `Sample` that `fit_jobs` would make of them, and their clock."""
    assert data.job_starts is not None
    starts = dated(data, data.job_starts, data.utc_offsets)
    gaps = None if data.gaps is None else dated(data, data.gaps)
    # Nothing is fitted here, and `_sample` does not read the family.
    plain = Settings(None, {}, 0, None, of_jobs=True)  # type: ignore[arg-type]
    unit = data.unit or "minutes"
    return _sample(owner, plain, unit, data.job_lengths, data.job_censored, None, starts, gaps)


def counts(
    owner: str, times: Any, values: Numeric, gaps: Any, unit: str
) -> tuple[Counts, Clock | None]:
    """Check a monitor's samples. Returns those outside the gaps, in order, and their clock."""
    if ranges.is_traced(values):
        raise ValueError(f"{owner}: counts must be known, so {owner} cannot run under jit or vmap")
    values = ranges.known(owner, "counts", values, ranges.NONNEGATIVE).astype(float)
    given = placed(owner, "times", times, gaps, unit)
    if values.shape != given.wall.shape:
        raise ValueError(
            f"{owner}: times and counts must be lists of one length, got shapes "
            f"{given.wall.shape} and {values.shape}"
        )
    unseen = united(given.gaps, given.clock_changes())
    seen = ~within(unseen, given.wall)
    # Of several samples at one time, the first is kept.
    wall, first = np.unique(given.wall[seen], return_index=True)
    record = Counts(wall, values[seen][first], unseen)
    if len(wall) < MIN_PERIODS:
        raise ValueError(
            f"{owner}: {len(wall)} different times are too few; at least {MIN_PERIODS} are needed"
        )
    if not record.counts.any():
        raise ValueError(f"{owner}: every count is 0, so there is no load to fit")
    return record, given.clock
