"""Classifies columns of strings, and parses numbers and durations. A cell that fails is NaN."""

import re
import unicodedata

import pandas as pd

from jaxq.io.parsing import timestamps
from jaxq.io.times import SECONDS

_UNIT_WORDS = {
    "seconds": "s|secs?|seconds?",
    "minutes": "mins?|minutes?",
    "hours": "h|hrs?|hours?",
    "days": "days?",
    "milliseconds": "ms|msecs?|millis|milliseconds?",
}
"""The words in a column's name that give its unit."""
_CLOCK = (
    r"(?i)-?(\d+ days?,? |\d+[-.])?\d+:\d{1,2}(:\d{1,2}([.,]\d+)?)?"
    r"( ?[AP]M)?( ?([A-Z]{1,5}|[+-]\d\d:?\d\d))?"
)
"""A time of day or a duration with colons, such as 9:30 PM or 1-02:30:00."""
_SUFFIXES = {
    "weeks?": 7 * 86400,
    "d|days?": 86400,
    "h|hrs?|hours?": 3600,
    "m|mins?|minutes?": 60,
    "s|secs?|seconds?": 1,
    "ms": 1e-3,
}
"""The seconds in each unit that may follow a number in a duration."""
_WITH_UNITS = "(?i)P?" + "".join(
    rf"T?(?:(\d+(?:[.,]\d+)?(?:e-?\d+)?) ?(?:{words})[ ,]*)?" for words in _SUFFIXES
)
"""A duration such as 1h 5m or PT17M, with one group for each of `_SUFFIXES`."""
_NUMBER = "[-+−']?(\\d{1,3}([ \xa0\u202f'.,]\\d{3})+|\\d*)([.,]\\d*)?([eE][-+]?\\d+)?"
"""A number with either decimal mark, and perhaps with marks between its thousands."""
_READING = r"([-+−]?[\d.,' ]*\d(?:[eE][-+]?\d+)?) ?([^\d\s.,:+eE-][^\s]{0,11}(?: / \w+)?)"
"""A number followed by a unit, such as 1.2 kW. The groups are the number and the unit."""


def words(name: str) -> str:
    """A column's name in lower case, with single spaces between its words."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFKC", name))
    return " ".join(re.findall(r"[^\W_]+", spaced.casefold()))


def unit_in(name: str) -> str | None:
    """The unit of time that a column's name mentions, or None."""
    named = (unit for unit, word in _UNIT_WORDS.items() if re.search(rf"\b({word})\b", words(name)))
    return next(named, None)


def kind_of(column: pd.Series) -> str:
    """What most of a sample of the column's cells look like.

    The kinds are "timestamp" (a date and a time), "date", "clock" (9:30, which may also be a
    duration), "span" (1h 5m), "number" and "text".
    """
    cells = column.head(2000)
    cells = cells[cells.str.contains(r"\d")].head(500)
    if len(cells) <= 20 and (column.head(2000) == "").mean() > 0.5:
        # The top of the column is mostly empty, so look for values in all of it.
        cells = column[column.str.contains(r"\d")].head(500)
    if cells.empty:
        return "text"
    for kind, pattern in (("clock", _CLOCK), ("span", rf"{_WITH_UNITS}|P\d+[YMW][\dYMDTHS.]*")):
        if cells.str.fullmatch(pattern).mean() > 0.5:
            return kind
    cells = timestamps.spelled_out(cells, names_a_date(str(column.name)), None)
    if cells.str.fullmatch(_NUMBER).mean() > 0.5:
        return "number"
    if cells.str.contains(timestamps.DATE).mean() > 0.5:
        return "timestamp" if timestamps.without_midnight(cells).str.contains(":").any() else "date"
    return "text"


def names_a_date(name: str) -> bool:
    return bool(re.search(r"date|datum|\bday\b|ymd|yymmdd", words(name)))


def numbers(column: pd.Series, decimal: str | None, separator: str | None) -> pd.Series:
    """The column as floats. Unless given, the `decimal` mark is found from the cells.

    `separator` is the file's column separator, which is a hint about the decimal mark.
    """
    if column.str.fullmatch(r"-?[0-9]{1,18}" + r"(\.[0-9]*)?" * (decimal == ".")).all():
        return column.astype("float64[pyarrow]").astype(float)
    cells = column.str.replace("[\\s\xa0\u202f']", "", regex=True).str.replace("−", "-")
    decimal = decimal or _find_decimal(cells, separator)
    group = "," if decimal == "." else "."
    if cells.str.contains(group, regex=False).any():
        # A thousands mark is valid only between groups of three digits. Other cells with one are
        # NaN.
        grouped = cells.str.fullmatch(rf"[-+]?\d{{1,3}}(\{group}\d{{3}})+(\{decimal}\d*)?")
        stray = cells.str.contains(group, regex=False) & ~grouped
        cells = cells.str.replace(group, "").mask(stray, "")
    return pd.to_numeric(cells.str.replace(",", "."), errors="coerce").astype(float)


def has_units(column: pd.Series) -> bool:
    """Whether most of the first cells are numbers with a unit, such as 34 %."""
    return bool(column.head(2000).str.fullmatch(_READING).mean() > 0.5)


def without_units(column: pd.Series) -> pd.Series:
    """The cells with the unit removed from readings such as 1.2 kW. Mixed units raise an error."""
    if not column.str.contains(r"^[-+−]?[.,]?\d.*[^\d.,]").any():
        return column
    cells = pd.Series(column.unique())
    numbers, units = (cells.str.extract(f"^{_READING}$")[i] for i in (0, 1))
    # 0 is the same in any unit.
    used = units[numbers.str.contains("[1-9]", na=False)].dropna().unique()
    if len(used) > 1:
        raise ValueError(f"{column.name} mixes the units {', '.join(used[:5])}: convert it to one")
    return column.map(dict(zip(cells, numbers.fillna(cells)))).astype(column.dtype)


def _find_decimal(cells: pd.Series, separator: str | None) -> str:
    """The column's decimal mark, "." or ",". Raises if cells such as 1,234 leave it in doubt."""
    marked = cells[cells.str.fullmatch(r"[-+]?[\d.,]*[.,]\d+([eE][-+]?\d+)?")]
    if marked.empty:
        return "."
    doubtful = marked.str.fullmatch(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
    if not doubtful.all():
        # A cell's last mark is its decimal mark, unless it occurs twice and so groups thousands.
        last = marked[~doubtful].str.extract(r"([.,])[^.,]*$")[0]
        repeated = marked[~doubtful].str.contains(r",.*,\d*$|\..*\.\d*$")
        return last.mask(repeated, last.map({".": ",", ",": "."})).mode()[0]
    # Every mark stands before three digits, so it may group thousands. That is plausible if the
    # column also has a fair number of whole numbers below 1000. Otherwise a point is taken as
    # decimal, and so is a comma in a file separated by semicolons.
    mark = "," if marked.str.contains(",").any() else "."
    among_whole = cells.str.fullmatch(r"\d{1,3}").sum() > len(marked) / 10
    if not among_whole and (mark == "." or separator == ";"):
        return mark
    raise ValueError(
        f"line {marked.index[0]}: {marked.iloc[0]!r} may have decimals or thousands: "
        f"give decimal='.' or decimal=','"
    )


def seconds(column: pd.Series, unit: str | None) -> pd.Series:
    """Durations in seconds, from h:mm:ss, Slurm's d-hh:mm:ss, .NET's d.hh:mm:ss, or 1h 5m.

    A value such as 12:30 is ambiguous, so `unit` must say whether its first part is hours or
    minutes.
    """
    cells = column.drop_duplicates()
    texts = cells.str.replace(r"(\d),(\d)", r"\1.\2", regex=True).str.replace(",", "")
    texts = texts.str.replace(r"^P(0Y)?(0M)?(.)", r"P\3", regex=True)
    texts = texts.str.replace(r"^P(\d+)W$", r"\1 weeks", regex=True)
    if (calendar := texts.str.match(r"-?P[\d.]+[YM]")).any():
        raise ValueError(
            f"line {calendar.idxmax()}: {cells[calendar].iloc[0]!r} is in months or years, "
            "which have no fixed length"
        )
    texts = texts.str.replace(r"^(\d+)-(\d+:\d+)$", r"\1-\2:00", regex=True)
    short = texts.str.fullmatch(r"\d+:\d{1,2}(\.\d+)?")
    if short.any():
        if unit not in ("hours", "minutes"):
            raise ValueError(
                f"line {short.idxmax()}: {texts[short].iloc[0]!r} may be hours or minutes: "
                "give duration_unit='hours' or duration_unit='minutes'"
            )
        texts = texts.mask(short, texts + ":00" if unit == "hours" else "0:" + texts)

    def total(pattern: str, sizes: list) -> pd.Series:
        parts = texts.str.extract(f"(?ia)^{pattern.removeprefix('(?i)')}$").astype(float)
        return (parts * sizes).sum(axis=1, min_count=1)

    found = total(
        r"-?(?:(\d+)(?: days? |[-.]))?(\d+):(\d+):(\d+(?:\.\d+)?)", list(SECONDS.values())[::-1]
    )
    found = found.fillna(total(_WITH_UNITS, list(_SUFFIXES.values())))
    return column.map(dict(zip(cells, found.mask(texts.str.startswith("-"), -found)))).astype(float)
