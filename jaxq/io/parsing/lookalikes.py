"""Recognises columns by their values, where their names would give them the wrong role.

It finds Unix times under any name, and columns such as start_hour that are named like a start or an
end but hold only a part of one.
"""

import itertools
import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxq.io.formats.cells import counts_rows
from jaxq.io.options import DURATION_UNITS, UNIX_CLOCKS
from jaxq.io.parsing import timestamps, values

_SAMPLE = 500
"""A column is judged by this many rows, so that the cost does not grow with the file."""
_UNIX_SECONDS = 6e8, 4e9
"""The years 1989 to 2096. Numbers outside them are not taken for Unix times."""
_LONGEST_LOG = 6e8
"""About 20 years, in seconds. Telephone numbers and sizes in bytes are spread more widely."""
_NO_TIME = r"\b(u?id|no|nr|num|number|key|hash|seed|phone|account|bytes|size|mem|memory|rss)\b"
"""The names of large numbers that are not times."""
_NO_MOMENT = r"\b(id|station|zone|lat|latitude|lng|lon|longitude|weekday|dow|week|month|year)\b"
"""The names of numbers that describe a start or an end, but do not say when it was."""
_MOSTLY = 0.9
"""The share of the rows that must agree, which allows for a few bad ones."""
_HOUR = 3600
_DAY = 86400


def first_numbers(column: pd.Series) -> pd.Series:
    """The first rows as numbers, read roughly: a comma is a decimal mark, and any doubt is NaN."""
    cells = column.head(_SAMPLE).str.replace(",", ".")
    numbers = pd.to_numeric(cells, errors="coerce").astype(float)
    return numbers.where(np.isfinite(numbers))


def unix_clock(plain: pd.Series) -> str | None:
    """The name of the clock, if these numbers look like Unix times of some precision."""
    low, high = plain[(plain > 0) & np.isfinite(plain)].quantile([0.05, 0.95])
    for name, seconds in UNIX_CLOCKS.items():
        if _UNIX_SECONDS[0] < low * seconds <= high * seconds < _UNIX_SECONDS[1]:
            return name
    return None


def unix_columns(table: pd.DataFrame, kinds: Mapping[str, str]) -> dict[str, pd.Series]:
    """The columns of Unix times, whatever they are called, with their first rows in seconds."""
    found = {}
    for name, kind in kinds.items():
        if kind != "number" or re.search(_NO_TIME, values.words(name)):
            continue
        plain = first_numbers(table[name])
        if (clock := unix_clock(plain)) is None:
            continue
        seconds = plain[plain > 0] * UNIX_CLOCKS[clock]
        low, high = seconds.quantile([0.05, 0.95])
        is_serial = counts_rows(plain - plain.iloc[0]) and clock != "unix"
        if (0 < high - low < _LONGEST_LOG or len(plain) == 1) and not is_serial:
            found[name] = seconds
    return found


def pair_that_spans(unix: Mapping[str, pd.Series], duration: pd.Series) -> tuple[str, str] | None:
    """The (start, end) among the columns `unix` whose difference is `duration`, in any unit.

    It is the pair with the least mean error, or None if no pair agrees.
    """
    lengths = first_numbers(duration)
    best = None
    least_error = np.inf
    for start, end in itertools.permutations(unix, 2):
        for seconds in DURATION_UNITS.values():
            both = pd.DataFrame(
                {"own": unix[end] - unix[start], "said": lengths * seconds}
            ).dropna()
            error = (both.own - both.said).abs()
            # Either the times or the duration may have been rounded to a whole unit.
            agree = (error <= max(seconds, 1)).mean() >= _MOSTLY
            # Short jobs agree with anything to within a large unit, so the error must also be small
            # compared with the lengths.
            if agree and error.sum() < both.own.sum() / 2 and error.mean() < least_error:
                best = start, end
                least_error = error.mean()
    return best


def _time_of_day(column: pd.Series) -> pd.Series:
    """The seconds since midnight, for the first rows of a column of timestamps or times of day."""
    cells = timestamps.spelled_out(column.head(_SAMPLE), False, None)
    parts = cells.str.extract(r"(?i)(\d\d?):(\d\d)(?::(\d\d))?[.,\d]* ?([AP]M)?")
    hours = parts[0].astype(float)
    afternoon = parts[3].fillna("").str.upper() == "PM"
    hours = hours.where(parts[3].isna(), hours % 12 + 12 * afternoon)
    return hours * _HOUR + parts[1].astype(float) * 60 + parts[2].astype(float).fillna(0)


def _same_time_of_day(own: pd.Series, stamp: pd.Series, within: float) -> bool:
    """Whether `own` matches `stamp` to `within` seconds, perhaps in another time zone."""
    behind = ((stamp - own) % _DAY).dropna()
    if behind.empty or own.max() > _DAY or stamp.nunique() < min(2, len(stamp)):
        return False
    # Shifts to other zones, by half-hours, are tried only if at least 5 different hours occur. With
    # fewer, some shift could match by chance.
    varied = (stamp // _HOUR).nunique() >= 5
    for shift in range(0, _DAY, _HOUR // 2) if varied else [0]:
        apart = (behind - shift + _DAY / 2) % _DAY - _DAY / 2
        # A change of the clocks moves some of the rows by an hour.
        near = (apart.abs() < within) | (varied & ((apart - _HOUR).abs() < within))
        if near.mean() >= _MOSTLY:
            return True
    return False


def _is_part_of(column: pd.Series, kind: str, stamp: pd.Series) -> bool:
    """Whether `column` only repeats the date, the hour or the time of day of the column `stamp`."""
    if kind == "date":
        dates = timestamps.without_midnight(column.head(_SAMPLE))
        return bool(np.mean([x in y for x, y in zip(dates, stamp.head(_SAMPLE))]) >= _MOSTLY)
    moments = _time_of_day(stamp)
    if kind == "clock":
        return _same_time_of_day(_time_of_day(column), moments, _HOUR)
    plain = first_numbers(column)
    as_digits = plain // 100 * _HOUR + plain % 100 * 60
    if _same_time_of_day(plain * _HOUR, moments, _HOUR):
        return True
    # The other forms are the minute of the day, digits such as 1345, and the second of the day.
    return any(_same_time_of_day(x, moments, 60) for x in (plain * 60, as_digits, plain))


def stand_ins(table: pd.DataFrame, kinds: Mapping[str, str], names: list[str]) -> set[str]:
    """The columns among `names` that hold only a part of another column's timestamp, or no time."""
    stamps = [name for name, kind in kinds.items() if kind == "timestamp"]
    # A date and a time of day make a whole timestamp together.
    halves = {"date", "clock"} <= set(kinds.values())
    suspects = ("number",) if halves else ("number", "clock", "date")
    found = set()
    for name in names:
        if not stamps or kinds[name] not in suspects:
            continue
        describes = kinds[name] == "number" and re.search(_NO_MOMENT, values.words(name))
        if describes or any(_is_part_of(table[name], kinds[name], table[x]) for x in stamps):
            found.add(name)
    return found
