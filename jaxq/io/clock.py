"""Times within a day or a week, as a clock shows them. A week starts on Monday."""

_DAYS = "Mon Tue Wed Thu Fri Sat Sun".split()


def day_length(period: float, unit: str | None = None) -> float | None:
    """That of a day, if the period is a day or a week in seconds, minutes, hours or the `unit`."""
    lengths = [86_400, 1440, 24] + [1] * (unit == "days")
    return next((x for x in lengths if period in (x, 7 * x)), None)


def label(t: float, period: float, day: float) -> str:
    """Such as 13:15, or Tue 13:15 in a week."""
    days, minutes = divmod(round(t / day * 1440), 1440)
    return f"{_DAYS[days % 7]} " * (period > day) + f"{minutes // 60:02}:{minutes % 60:02}"


def ticks(period: float, day: float) -> dict[float, str]:
    """For the axis of a plot."""
    if period > day:
        return {day * index: name for index, name in enumerate(_DAYS)}
    return {day * hour / 24: f"{hour:02}:00" for hour in range(0, 25, 6)}
