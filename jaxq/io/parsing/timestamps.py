"""Parses columns of strings into timestamps. A cell that does not parse gives NaN.

Strict ISO 8601 is converted directly. Other forms are first rewritten with the year first, and
split into a local time and a zone.
"""

import contextlib
import re
import zoneinfo
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxq.io import zones as named_zones
from jaxq.io.parsing import abbreviations
from jaxq.io.times import DAY

_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_SPELLED = (
    rf"(?i)\b(?:\d{{1,2}}(?:st|nd|rd|th|\.)?[ /-]?{_MONTH}[.,]?[ /-]?\d\d"
    rf"|{_MONTH}\.?[ /-]+\d{{1,2}}\b.*\d{{4}}|\d{{4}}[ -]{_MONTH}[ -]\d)"
)
"""A date whose month is a word: 14 Mar 2024, March 14, 2024 or 2024-Mar-14."""
_YEAR_FIRST = r"\d{4}[./-] ?\d{1,2}[./-] ?\d"
DATE = rf"{_SPELLED}|\d{{1,4}}[./-] ?\d{{1,2}}[./-] ?\d{{2}}|{_YEAR_FIRST}"
"""A date in any form that has separators or a spelled month."""
_DAY_AND_MONTH = r"^(\d{1,2})[./-] ?(\d{1,2})[./-] ?"
"""The first two fields of a date such as 14/03/2024, which may be in either order."""
_PLAIN_ISO = r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d(:\d\d(\.\d{1,6})?)?"
_COMPACT_DATE = r"((?:19|20|99)\d\d)(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])"
"""A date such as 20240314. Years from 9900 are allowed, for placeholders such as 99991231."""
_ZONED = (
    r"(?i)^(.*:\d\d(?:\.\d+)?(?: ?[AP]M)?) ?(Z|[A-Z]{3,5}|[A-Z]+/[\w/+-]+|"
    r"(?:UTC|GMT)?[+-]\d\d?(?::?\d\d)?)(?: \(?[A-Z]{3,5}\)?)?$"
)
"""A time followed by a zone. Group 1 is the local time, and group 2 the zone's name or offset."""
_DECORATED = (
    (r"^\[(.*:\d\d.*)\]$", r"\1"),
    (r"^(\d\d?)/([A-Za-z]{3})/(\d{4}):", r"\1 \2 \3 "),  # Apache
    (r"(GMT[+-]\d{4}) \(.*\)$", r"\1"),  # JavaScript
    (r"(Z|[+-]\d\d:\d\d)\[[\w/+:-]+\]$", r"\1"),  # Java
    (r"(\d{4}),? at (\d)", r"\1 \2"),
)
"""Pairs of (pattern, replacement) that remove what various programs add to a timestamp."""
_END_OF_DAY = r"([ T])24:00((?::00(?:\.0+)?)?(?:$|[^\d:.]))"
"""The time 24:00, which is midnight of the next day."""
_OFFSET = r"(?i)(?:UTC|GMT)?([+-])(\d\d??):?(\d\d)?"
"""An offset such as +01:00 or GMT-5. The groups are the sign, the hours and the minutes."""
_IN_BRACKETS = r"\[([A-Za-z]+/[\w/+-]+|UTC)\]$"
"""The name of a zone, as Java writes it after the offset."""

NEVER = 4e15
"""A time in 2096, in microseconds. Later times are taken as placeholders, such as 9999-12-31."""


class Timestamps(NamedTuple):
    """A column of times in microseconds since 1970, both in UTC and in local time."""

    absolute: pd.Series
    local: pd.Series
    zoned: bool = False
    """Whether `absolute` is truly in UTC. If not, it is the local time too."""
    zone: str | None = None
    """The name of the zone, if the times or the caller give one."""


def without_midnight(column: pd.Series) -> pd.Series:
    """The cells without a trailing 00:00, which a workbook adds to every plain date."""
    return column.str.replace(r"[ T]0?0:00(:00(\.0+)?)?$", "", regex=True)


def joined(date: pd.Series, clock: pd.Series) -> pd.Series:
    """A column of dates and one of times of day as timestamps, or "" where the time is missing."""
    return (without_midnight(date) + " " + clock).where(clock.str.contains(":"), "")


def spelled_out(cells: pd.Series, is_date: bool, dayfirst: bool | None) -> pd.Series:
    """The cells with separators put into forms like 20240314T015200, and `_DECORATED` applied.

    `is_date` says that the column is known to hold dates, so that 990114 is not a number. A column
    of digits is rewritten only if over 95% of a sample fits, since a few numbers may fit by chance.
    """
    sample = cells.head(2000)
    sample = sample[sample.str.contains(r"\d")]
    for pattern, text in _DECORATED:
        # The groups are made non-capturing for this test, because pandas warns about them.
        if sample.str.contains(re.sub(r"(?<!\\)\((?!\?)", "(?:", pattern)).any():
            cells, sample = (x.str.replace(pattern, text, regex=True) for x in (cells, sample))
    if sample.str.contains("年").any():
        dashed = cells.str.replace("[年月]", "-", regex=True)
        return dashed.str.replace("日 ?", " ", regex=True).str.strip()
    stamp = rf"^{_COMPACT_DATE}[T _-]?([01]\d|2[0-4])([0-5]\d)"
    if sample.str.match(rf"{stamp}([0-5]\d)?($|[^\d])|{_COMPACT_DATE}($|[ T]\d+:)").mean() > 0.95:
        cells = cells.str.replace(rf"{stamp}([0-5]\d)($|\D)", r"\1-\2-\3 \4:\5:\6\7", regex=True)
        cells = cells.str.replace(rf"{stamp}($|\D)", r"\1-\2-\3 \4:\5\6", regex=True)
        return cells.str.replace(rf"^{_COMPACT_DATE}($|[ T])", r"\1-\2-\3\4", regex=True)
    if is_date and sample.str.fullmatch(r"\d{5,8}").mean() > 0.95:
        return _short_dates(cells, dayfirst)
    return cells


def _short_dates(cells: pd.Series, dayfirst: bool | None) -> pd.Series:
    """Dates such as 990114 in ISO form, or the cells unchanged if no order of the fields fits.

    If several orders give valid dates, the one that spans the shortest time is taken.
    """
    days = cells[cells.str.fullmatch(r"\d{5,8}")].drop_duplicates()
    width, year = (6, "%y") if days.str.len().median() <= 6 else (8, "%Y")
    by_order = {None: ["Y%m%d", "%d%mY", "%m%dY"], True: ["%d%mY"], False: ["Y%m%d", "%m%dY"]}
    forms = by_order[dayfirst]
    filled = days.str.zfill(width)
    readings = [pd.to_datetime(filled, format=x.replace("Y", year), errors="coerce") for x in forms]
    fitting = [x for x in readings if x.notna().all()]
    if not fitting:
        return cells
    best = min(fitting, key=lambda x: x.max() - x.min())
    return cells.map(dict(zip(days, best.dt.strftime("%Y-%m-%d")))).fillna("").astype(str)


def _day_is_first(cells: pd.Series) -> bool:
    """Whether dates such as 14/03/2024 have the day first. Raises if the data does not show it."""
    dates = cells.str.replace(r"([./-] ?\d{2,4})[ T,].*", r"\1", regex=True)
    counts = dates.value_counts(sort=False)
    fields = counts.index.to_series().str.extract(_DAY_AND_MONTH).dropna().astype(int)
    first, second = (counts[fields.index[fields[i] > 12]].sum() for i in (0, 1))
    differ = fields.index[fields[0] != fields[1]]
    # A field above 12 must be the day. One order must have over ten times the evidence of the
    # other, a judgement that tolerates a few mistyped dates.
    if len(differ) and max(first, second) <= 10 * min(first, second):
        example = cells[dates == differ[0]]
        raise ValueError(
            f"line {example.index[0]}: in {example.iloc[0]!r} the day or the month may come first: "
            f"give dayfirst=True or dayfirst=False"
        )
    return bool(first > second)


def _microseconds(parsed: pd.Series) -> np.ndarray:
    stamps = parsed.to_numpy("datetime64[us]")
    return np.where(np.isnat(stamps), np.nan, stamps.view(np.int64))


def _on_the_wall(cells: pd.Series) -> np.ndarray:
    """Parse local times without a zone into microseconds, trying the fastest parser first.

    Only cells with a whole date are parsed, because pandas would also accept `now` and `2024`.
    """
    found = np.full(len(cells), np.nan)
    plain = cells.str.fullmatch(_PLAIN_ISO).to_numpy(bool)
    with contextlib.suppress(pa.ArrowInvalid):
        texts = pa.array(cells[plain], pa.large_string())
        found[plain] = texts.cast(pa.timestamp("us")).cast(pa.int64())
    for form, pattern in (
        ("ISO8601", "^" + _YEAR_FIRST),
        ("mixed", rf"{_SPELLED}|^{_YEAR_FIRST}.*[ap]m$"),
    ):
        left = np.flatnonzero(np.isnan(found))
        left = left[cells.iloc[left].str.contains(pattern).to_numpy(bool)]
        parsed = pd.to_datetime(cells.iloc[left], format=form, utc=True, errors="coerce")
        found[left] = _microseconds(parsed.dt.tz_localize(None))
    return found


def _offsets(zones: pd.Series, local: np.ndarray, timezone: str | None) -> np.ndarray:
    """The UTC offset in microseconds for each row's zone, or NaN if it is not known.

    A zone may be a numeric offset, an abbreviation, or a name such as Europe/Paris.
    """
    names = set(zones.unique()) - {""}
    seconds = {"": 0.0}
    for name in names:
        # "GMT+01:00" is an hour ahead, though some parsers read it as an hour behind.
        if match := re.fullmatch(_OFFSET, name):
            seconds[name] = int(match[1] + "1") * (3600 * int(match[2]) + 60 * int(match[3] or 0))
    found = zones.map(seconds).to_numpy(float) * 1e6
    for name in filter(str.isalpha, names):
        at = (zones == name).to_numpy(bool)
        found[at] = abbreviations.offset(name, local[at], names, timezone)
    for name in names - seconds.keys():
        at = (
            (zones == name).to_numpy(bool)
            & (np.abs(local) < named_zones.FARTHEST)
            & np.isnan(found)
        )
        with contextlib.suppress(KeyError, ValueError, OSError):  # its rows are then skipped
            wall = pd.Series(local[at].astype("datetime64[us]"))
            zone_info = zoneinfo.ZoneInfo(name)
            placed = wall.dt.tz_localize(zone_info, ambiguous="NaT", nonexistent="NaT")
            found[at] = local[at] - _microseconds(placed.dt.tz_convert(None))
    return found


def _all_iso(cells: pd.Series) -> tuple[np.ndarray, np.ndarray] | None:
    """The UTC and local times by a fast path, or None if it does not apply.

    Every cell must be empty or strict ISO 8601, with one style of offset or none. With no offset,
    the two results are the same object, which is how `parse` tells.
    """
    texts = pa.array(cells, pa.large_string())
    if pc.any(empty := pc.equal(pc.binary_length(texts), 0)).as_py():
        texts = pc.if_else(empty, None, texts)

    def cast(texts: Any, zone: str | None = None) -> np.ndarray:
        counts = texts.cast(pa.timestamp("us", zone)).cast(pa.int64())
        return counts.to_numpy(zero_copy_only=False).astype(float)

    offset = re.search(r":\d\d(\.\d+)?(Z|[+-]\d\d:\d\d)$", cells.iloc[0])
    with contextlib.suppress(pa.ArrowInvalid):
        cast(texts[:100], offset and "UTC")  # Try a few first, since failing on all is slow.
        absolute = cast(texts, offset and "UTC")
        if not offset:
            return absolute, absolute
        wall = pc.binary_slice(texts.cast(pa.large_binary()), 0, -len(offset[2]))
        if offset[2] == "Z" or not pc.any(pc.ends_with(texts, "Z")).as_py():
            return absolute, cast(wall.cast(pa.large_string()))
    return None


def zone_in_brackets(cells: pd.Series) -> str | None:
    """The zone that every cell names in Java's way, if there is one."""
    first = next((x for x in cells.head(100) if x), "")
    if not (match := re.search(_IN_BRACKETS, first)):
        return None
    alike = cells.str.endswith(match[0]) | ~cells.str.endswith("]")
    return named_zones.name_of(match[1]) if alike.all() else None


def _zones_can_be_ignored(names: set[str], local: np.ndarray, timezone: str | None) -> bool:
    """Whether the zones are only unknown abbreviations, so the times are read without them."""
    if not names or not all(x.isalpha() and not abbreviations.is_known(x) for x in names):
        return False
    if timezone is None:
        return len(names) == 1  # If all rows share one zone, its offset affects no length.
    return all(np.isnan(abbreviations.offset(x, local, names, timezone)).all() for x in names)


def parse(
    columns: list[pd.Series], dayfirst: bool | None, timezone: str | None = None
) -> list[Timestamps]:
    """Parse the columns together, so that one can settle the order of day and month for all.

    `timezone` serves only to say what an abbreviation means.
    """
    cells = pd.concat(columns)
    if strict := _all_iso(cells):
        absolute, local = strict
        zone = "UTC" if cells.iloc[0].endswith("Z") else None
    else:
        early = cells.str.replace(_END_OF_DAY, r"\1 00:00\2", regex=True)
        next_day = (early != cells).to_numpy(bool)
        wall, zones = _normalised(early.str.replace("T 00", "T00"), dayfirst)
        local = _on_the_wall(wall) + next_day * DAY
        zoned = (zones != "").to_numpy(bool)
        # Times with and without a zone cannot be compared, so those in the minority become NaN.
        in_majority = zoned == (2 * zoned[~np.isnan(local)].sum() > (~np.isnan(local)).sum())
        names = set(zones[in_majority & (local < NEVER)].unique()) - {""}
        if _zones_can_be_ignored(names, local, timezone):
            offsets = np.zeros(len(local))
            zoned = np.zeros(len(local), bool)
        else:
            offsets = _offsets(zones, local, timezone)
        absolute = np.where(in_majority | (local > NEVER), local - offsets, np.nan)
        regions = {named_zones.name_of(x) if "/" in x or x in ("Z", "UTC") else None for x in names}
        zone = regions.pop() if len(regions) == 1 else None
    pieces = zip(columns, *(np.split(x, len(columns)) for x in (absolute, local)))
    has_zone = absolute is not local if strict else bool(zoned[np.isfinite(absolute)].any())
    return [
        Timestamps(pd.Series(x, column.index), pd.Series(y, column.index), has_zone, zone)
        for column, x, y in pieces
    ]


def _normalised(cells: pd.Series, dayfirst: bool | None) -> tuple[pd.Series, pd.Series]:
    """Split the cells into local times, with numeric dates put year first, and zones (or "")."""

    def replace(pattern: str, text: str, sign: str) -> pd.Series:
        """Replace `pattern` by `text`, but only if the cheaper pattern `sign` occurs at all."""
        present = cells.str.contains(sign).any()
        return cells.str.replace(pattern, text, regex=True) if present else cells

    numbered = cells.str.contains(r"^\d\d?[./-] ?\d\d?[./-]")
    if numbered.any():
        first = _day_is_first(cells[numbered]) if dayfirst is None else dayfirst
        # As in POSIX, two-digit years up to 68 are in the 2000s, and the rest in the 1900s.
        for year, century in ((r"\d{4}", ""), (r"[0-5]\d|6[0-8]", "20"), (r"\d\d", "19")):
            order = r"\3-\2-\1" if first else r"\3-\1-\2"
            cells = replace(rf"{_DAY_AND_MONTH}({year})\b", century + order, r"^\d\d?[./-]")
    cells = replace(r",?\s+", " ", r",\s|\s\s|\t")
    cells = replace(r"(:\d\d),(\d)", r"\1.\2", ",")
    # Move the year before the time in forms such as "Thu Mar 14 01:52:00 CET 2024".
    cells = replace(r" (\d+:\d\d:\d\d [A-Z]{3,5}) (\d{4})$", r" \2 \1", r"[A-Z] \d{4}$")
    wall = cells.str.replace(_ZONED, r"\1", regex=True)
    zoned = wall != cells
    zones = cells.str.slice(0, 0)
    if zoned.any():
        zones = cells.str.replace(_ZONED, r"\2", regex=True).where(zoned, "")
    return wall, zones
