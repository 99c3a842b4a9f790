"""What the numbers of a fit or a plan mean on a clock, and how to print them."""

import dataclasses
import math

import jax
import numpy as np

from jaxq.io.times import MICRO, SECONDS

DAY_NAMES = "Mon Tue Wed Thu Fri Sat Sun".split()
_SPOKEN_UNITS = {"days": 3 * 86_400, "hours": 2 * 3600, "minutes": 2 * 60, "seconds": 0}
"""The shortest length, in seconds, that is printed in each unit. It is a matter of style: "90
minutes" reads better than "1.5 hours"."""


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Clock:
    """The clock of a fit, which it hands on to its schedules.

    A time t stands for t units after `origin`, in local (wall-clock) time.

    Attributes:
        unit: "seconds", "minutes", "hours" or "days".
        origin: a Monday's midnight, such as "2025-01-06 00:00:00"; None if no dates were given.
        first, last: the times that the record covers, in the same form.
        zone: the name of the time zone, or None if the times did not name one.
        utc_offsets: each offset from UTC that the times had, in minutes; empty if they had none.

    Examples:
        >>> fit = jq.fit_jobs(np.arange(10.0), np.tile([0.5, 1.5], 5), jq.Exponential, unit="hours")
        >>> print(fit.clock.unit, fit.clock.origin)
        hours None
    """

    unit: str
    origin: str | None = None
    first: str | None = None
    last: str | None = None
    zone: str | None = None
    utc_offsets: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        if self.unit not in tuple(SECONDS):
            raise ValueError(f"a clock's unit must be one of {', '.join(SECONDS)}: {self.unit!r}")
        for text in filter(None, (self.origin, self.first, self.last)):
            microseconds_of(text)  # This raises if the text is no date.


def units_in_a_day(unit: str) -> float:
    return SECONDS["days"] / SECONDS[unit]


def microseconds_of(text: str) -> float:
    """A date and a time, as microseconds since 1970."""
    return float(np.datetime64(text, "us").astype(np.int64))


def time_shown(t: float, clock: Clock | None) -> str:
    """The time t as a date to the minute, or as a number if the clock has no dates."""
    if clock is None or clock.origin is None:
        return f"{t:,.10g}"
    microseconds = microseconds_of(clock.origin) + t * SECONDS[clock.unit] * MICRO
    return str(np.datetime64(round(microseconds), "us").astype("M8[m]")).replace("T", " ")


def spoken_unit(length: float, unit: str) -> str:
    """The unit in which people would say a length that is given in `unit`."""
    seconds = length * SECONDS[unit]
    return next((name for name, least in _SPOKEN_UNITS.items() if seconds >= least), unit)


def with_digits(value: float, digits: int) -> str:
    """`value` as text without an exponent, to `digits` significant digits or its whole part."""
    if not value or not math.isfinite(value):
        return f"{value:g}"
    decimals = max(digits - 1 - math.floor(math.log10(abs(value))), 0)
    text = f"{value:,.{decimals}f}"
    return text.rstrip("0").rstrip(".") if decimals else text


def spoken(length: float, unit: str | None, digits: int = 2) -> str:
    """A length as people say it: 2,330 minutes are "39 hours". A plain number gets no unit."""
    if unit is None:
        return with_digits(length, digits + 1)
    name = spoken_unit(length, unit)
    number = with_digits(length * SECONDS[unit] / SECONDS[name], digits)
    return f"{number} {name.removesuffix('s') if number == '1' else name}"


def day_length(period: float, unit: str | None = None) -> float | None:
    """The length of a day, if the period is a day or a week.

    Without a `unit`, the period may be in seconds, minutes or hours.
    """
    lengths = [units_in_a_day(unit)] if unit else [86_400, 1440, 24]
    return next((x for x in lengths if period in (x, 7 * x)), None)


def unit_of_period(period: float) -> str | None:
    """The unit (seconds, minutes or hours) in which `period` is a day or a week, or None."""
    return next((name for name in SECONDS if units_in_a_day(name) == day_length(period)), None)


def label(t: float, period: float, day: float) -> str:
    """The time t as "13:15", or "Tue 13:15" if the period exceeds a day. Time 0 is on Monday."""
    days, minutes = divmod(round(t / day * 1440), 1440)
    return f"{DAY_NAMES[days % 7]} " * (period > day) + f"{minutes // 60:02}:{minutes % 60:02}"


def ticks(period: float, day: float) -> dict[float, str]:
    """The positions and labels for a time axis: each day of a week, or every six hours of a day."""
    if period > day:
        return {day * index: name for index, name in enumerate(DAY_NAMES)}
    return {day * hour / 24: f"{hour:02}:00" for hour in range(0, 25, 6)}
