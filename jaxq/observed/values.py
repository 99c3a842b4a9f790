"""Numbers, durations and moments in time from columns of strings. What does not parse is NaN."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

SECONDS = {"seconds": 1, "minutes": 60, "hours": 3600, "days": 86400}
_UNIT_WORDS = {
    "seconds": "s|secs?|seconds?",
    "minutes": "mins?|minutes?",
    "hours": "h|hrs?|hours?",
    "days": "days?",
}
_DAY_AND_MONTH = r"^(\d{1,2})[./-] ?(\d{1,2})[./-] ?(\d{4}|\d{2})\b"
_DATE = (
    r"\d{1,4}[./-] ?\d{1,2}[./-] ?\d{2}|\d{4}[./-]\d{1,2}[./-]\d"
    r"|[A-Za-z]{3}.*\d{4}|\d[ -][A-Za-z]{3}[ -]\d"
)
_CLOCK = r"(?i)-?(\d+ days?,? )?\d+:\d{1,2}(:\d{1,2}([.,]\d+)?)?( ?[AP]M)?( ?(Z|[+-]\d\d:?\d\d))?"
_OFFSET = r"(?i)(:\d\d(?:\.\d+)?(?: ?[AP]M)?) ?(?:Z|UTC|GMT|(?:UTC|GMT)?[+-]\d\d(?::?\d\d)?)$"


def words(name: str) -> str:
    """A column's name in lower case, with single spaces between its words."""
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold()))


def unit_in(name: str) -> str | None:
    return next(
        (
            unit
            for unit, pattern in _UNIT_WORDS.items()
            if re.search(rf"\b({pattern})\b", words(name))
        ),
        None,
    )


def kind_of(column: pd.Series) -> str:
    """One of "moment" (a date and a time), "date", "clock", "number" and "text"."""
    cells = column[column.str.contains(r"\d")].head(500)
    if cells.empty:
        return "text"
    if cells.str.fullmatch(_CLOCK).mean() > 0.5:
        return "clock"
    if (
        cells.str.fullmatch(
            r"[-+−']?(\d{1,3}([ \xa0\u202f'.,]\d{3})+|\d*)([.,]\d*)?([eE][-+]?\d+)?"
        ).mean()
        > 0.5
    ):
        return "number"
    if cells.str.contains(_DATE).mean() > 0.5:
        return "moment" if _without_midnight(cells).str.contains(":").any() else "date"
    return "text"


def _without_midnight(column: pd.Series) -> pd.Series:
    """A workbook gives a date as a moment."""
    return column.str.replace(r"[ T]0?0:00(:00)?$", "", regex=True)


def joined(date: pd.Series, clock: pd.Series) -> pd.Series:
    return (
        (_without_midnight(date) + " " + clock)
        .where(clock.str.contains(":"), "")
        .rename(clock.name)
    )


def numbers(column: pd.Series, decimal: str | None, separator: str | None) -> pd.Series:
    cells = column.str.replace("[\\s\xa0\u202f']", "", regex=True).str.replace("−", "-")
    decimal = decimal or _find_decimal(cells, separator)
    group = "," if decimal == "." else "."
    if cells.str.contains(group, regex=False).any():
        grouped = cells.str.fullmatch(rf"[-+]?\d{{1,3}}(\{group}\d{{3}})+(\{decimal}\d*)?")
        stray = cells.str.contains(group, regex=False) & ~grouped
        cells = cells.str.replace(group, "").mask(stray, "")
    return pd.to_numeric(cells.str.replace(",", "."), errors="coerce").astype(float)


def _find_decimal(cells: pd.Series, separator: str | None) -> str:
    marked = cells[cells.str.fullmatch(r"[-+]?[\d.,]*[.,]\d+([eE][-+]?\d+)?")]
    if marked.empty:
        return "."
    doubtful = marked.str.fullmatch(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
    if not doubtful.all():
        last = marked[~doubtful].str.extract(r"([.,])[^.,]*$")[0]
        repeated = marked[~doubtful].str.contains(r",.*,\d*$|\..*\.\d*$")
        return last.mask(repeated, last.map({".": ",", ",": "."})).mode()[0]
    # Every mark stands before three digits, so it may group thousands.
    mark = "," if marked.str.contains(",").any() else "."
    among_whole = cells.str.fullmatch(r"\d{1,3}").sum() > len(marked) / 10
    if not among_whole and (mark == "." or separator == ";"):
        return mark
    raise ValueError(
        f"line {marked.index[0]}: {marked.iloc[0]!r} may have decimals or thousands: "
        f"give decimal='.' or decimal=','"
    )


def clock_seconds(column: pd.Series, unit: str | None) -> pd.Series:
    """From h:mm:ss. Of two parts, the first is in `unit`."""
    cells = column.str.replace(r"(\d),(\d)", r"\1.\2", regex=True).str.replace(",", "")
    short = cells.str.fullmatch(r"\d+:\d{1,2}")
    if short.any():
        if unit not in ("hours", "minutes"):
            raise ValueError(
                f"line {short.idxmax()}: {cells[short].iloc[0]!r} may be hours or minutes: "
                "give duration_unit='hours' or duration_unit='minutes'"
            )
        cells = cells.mask(short, cells + ":00" if unit == "hours" else "0:" + cells)
    return pd.to_timedelta(cells.where(cells.str.contains(":")), errors="coerce").dt.total_seconds()


def day_is_first(columns: list[pd.Series]) -> bool:
    cells = pd.concat(columns)
    fields = cells.str.extract(_DAY_AND_MONTH).dropna().astype(int)
    first, second = (fields[0] > 12).sum(), (fields[1] > 12).sum()
    differ = fields[0] != fields[1]
    if differ.any() and max(first, second) <= 10 * min(first, second):
        line = fields.index[differ][0]
        example = cells.loc[[line]].iloc[0]
        raise ValueError(
            f"line {line}: in {example!r} the day or the month may come first: "
            f"give dayfirst=True or dayfirst=False"
        )
    return bool(first > second)


class Moments(NamedTuple):
    """Microseconds since 1970, which floats hold exactly: in UTC, and by the clock on the wall."""

    absolute: pd.Series
    local: pd.Series


def moments(column: pd.Series, dayfirst: bool) -> Moments:
    def to_iso(match: re.Match) -> str:
        day, month = (match[1], match[2]) if dayfirst else (match[2], match[1])
        year = match[3] if len(match[3]) == 4 else ("20" if match[3] < "69" else "19") + match[3]
        return f"{year}-{month:0>2}-{day:0>2}" if int(month) <= 12 else "?"

    def parse(cells: pd.Series) -> pd.Series:
        parsed = pd.to_datetime(cells, format="ISO8601", utc=True, errors="coerce").dt.as_unit("us")
        spelled = parsed.isna() & cells.str.contains(r"[A-Za-z]{2}") & cells.str.contains(_DATE)
        if spelled.any():
            parsed[spelled] = pd.to_datetime(
                cells[spelled], format="mixed", utc=True, errors="coerce"
            ).dt.as_unit("us")
        return (parsed - pd.Timestamp(0, tz="UTC")) / np.timedelta64(1, "us")

    cells = column.str.replace(_DAY_AND_MONTH, to_iso, regex=True).str.replace(
        r",?\s+", " ", regex=True
    )
    cells = cells.str.replace(r"(:\d\d),(\d)", r"\1.\2", regex=True)
    # "GMT+01:00" is an hour ahead, though some parsers read it as an hour behind.
    cells = cells.str.replace(r"(?i) ?(UTC|GMT)(?=[+-])", "", regex=True)
    wall = cells.str.replace(_OFFSET, r"\1", regex=True)
    absolute, zoned = parse(cells), wall != cells
    if not zoned.any():
        return Moments(absolute, absolute)
    # Among times with an offset, one without cannot be placed, and the other way round.
    return Moments(absolute.where(zoned == (zoned[absolute.notna()].mean() > 0.5)), parse(wall))
