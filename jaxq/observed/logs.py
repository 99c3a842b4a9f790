"""From a table of strings to busy and idle periods."""

import fnmatch
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxq.observed import columns, values
from jaxq.observed.observations import Observations
from jaxq.observed.periods import merge_jobs
from jaxq.observed.values import SECONDS

_MICRO = 1e6
_DAY = 86400 * _MICRO
_FLAGS = dict.fromkeys(["1", "true", "yes", "y"], 1.0) | dict.fromkeys(
    ["0", "false", "no", "n", ""], 0.0
)


class Options(NamedTuple):
    named: Mapping[str, Any]
    where: Mapping[str, Any]
    window: tuple[str, str] | None
    dates: tuple[str | None, str | None] | None
    unit: str
    duration_unit: str | None
    dayfirst: bool | None
    decimal: str | None


class _Reader:
    """The rows that pass the filters, and the reason for each one that is then given up."""

    def __init__(self, table: pd.DataFrame, options: Options) -> None:
        self.options, self.rows, self.separator = options, len(table), table.attrs["separator"]
        self.skipped = dict.fromkeys(
            table.attrs.get("above", []), "the row stands above the header"
        )
        for name, wanted in options.where.items():
            column = table[columns.find(table, name)]
            patterns = [
                str(x).casefold()
                for x in (wanted if isinstance(wanted, list | tuple | set) else [wanted])
            ]
            kept = [
                value
                for value in column.unique()
                if any(
                    x == value.casefold() or fnmatch.fnmatchcase(value.casefold(), x)
                    for x in patterns
                )
            ]
            if not kept:
                raise ValueError(
                    f"no row has {wanted!r} in {column.name}, "
                    f"whose values include {', '.join(column.unique()[:5])}"
                )
            table = table[column.isin(kept)]
        self.table = table
        beyond = (table.iloc[:, table.attrs.get("width", table.shape[1]) :] != "").any(axis=1)
        self.skip(beyond, "the row has more cells than the header")

    def skip(self, bad: pd.Series, reason: str) -> None:
        self.skipped = dict.fromkeys(bad.index[bad], reason) | self.skipped

    def usable(self, column: pd.Series) -> np.ndarray:
        return column.drop(list(self.skipped), errors="ignore").to_numpy()

    def span(self, name: str, plain_unit: str | None) -> tuple[pd.Series, bool]:
        """Lengths of time, and whether they are in microseconds rather than plain numbers."""
        column = self.table[name]
        if values.kind_of(column) == "clock":
            unit = self.options.duration_unit or values.unit_in(name)
            return (values.clock_seconds(column, unit) * _MICRO).round(), True
        plain = values.numbers(column, self.options.decimal, self.separator)
        if plain_unit is None:
            return plain, False
        # Decimal hours stand for whole seconds, and must not open a gap between jobs that touch.
        return (plain * SECONDS[plain_unit]).round(3) * _MICRO, True

    def finish(
        self, busy: Any, idle: Any, censored: Any, times: np.ndarray, clock: bool
    ) -> Observations:
        scale = SECONDS[self.options.unit] * _MICRO if clock else 1
        steps = [_DAY, 3600 * _MICRO, 60 * _MICRO, _MICRO] if clock else [1, 0.1, 0.01, 0.001]
        step = next((x for x in steps if np.allclose(times / x, np.round(times / x), 0, 1e-6)), 0)
        coarse = len(busy) and step > 1e-4 * busy.mean()
        found = Observations(
            busy / scale,
            None if idle is None else idle / scale,
            censored,
            step / scale if coarse else 0.0,
            self.options.unit if clock else None,
            self.rows,
            sorted((int(line), reason) for line, reason in self.skipped.items()),
        )
        if not len(busy):
            raise ValueError(
                "no busy period is left"
                + (f": {found.skipped_summary}" if self.skipped else " by the window and dates")
            )
        if self.skipped:
            warnings.warn(found.skipped_summary, stacklevel=5)
        return found


def observe(table: pd.DataFrame, options: Options) -> Observations:
    for name, value, allowed in (
        ("unit", options.unit, SECONDS),
        ("duration_unit", options.duration_unit or "days", SECONDS),
        ("decimal", options.decimal or ".", (".", ",")),
    ):
        if value not in allowed:
            raise ValueError(
                f"{name} must be one of {', '.join(map(repr, allowed))}, got {value!r}"
            )
    roles = columns.assign(table, options.named)
    reader = _Reader(table, options)
    return _read_list(reader, roles["length"][0]) if "length" in roles else _read_log(reader, roles)


def _read_list(reader: _Reader, name: str) -> Observations:
    if reader.options.window or reader.options.dates:
        raise ValueError("window and dates need a log with start times, not a list of lengths")

    def lengths(name: str) -> tuple[pd.Series, bool]:
        spans, clock = reader.span(name, None)
        cells = reader.table[name]
        impossible = (spans < 0) | np.isinf(spans) | (cells.str.casefold() == "nan")
        if impossible.any():
            line = impossible.idxmax()
            raise ValueError(
                f"line {line}: a length must be finite and not negative, got {cells[line]}"
            )
        return spans, clock

    def optional(word: str) -> str | None:
        return next(
            (x for x in reader.table.columns if word in values.words(x).split() and x != name), None
        )

    busy, clock = lengths(name)
    reader.skip(busy.isna(), "the length is not a number")
    idle = censored = None
    if column := optional("idle"):
        waits, _ = lengths(column)
        reader.skip(waits.isna() & (reader.table[column] != ""), "the idle length is not a number")
    if flag := optional("censored"):
        flags = reader.table[flag].str.casefold().map(_FLAGS)
        reader.skip(flags.isna(), "censored is neither true nor false")
        censored = reader.usable(flags) == 1
    if column:
        idle = reader.usable(waits.dropna())
    return reader.finish(reader.usable(busy), idle, censored, reader.usable(busy), clock)


def _read_log(reader: _Reader, roles: dict[str, list[str]]) -> Observations:
    table, options = reader.table, reader.options
    cells = {
        role: values.joined(table[names[0]], table[names[1]])
        if len(names) == 2
        else table[names[0]]
        for role, names in roles.items()
        if role != "duration"
    }
    kind = values.kind_of(cells["start"])
    if kind == "number":
        if options.window or options.dates:
            raise ValueError(
                "window and dates need dates and times, but the starts are plain numbers"
            )
        times = {
            role: values.numbers(x, options.decimal, reader.separator) for role, x in cells.items()
        }
        local = times["start"]
    else:
        if kind == "clock":
            cells = {role: ("1970-01-01 " + x).where(x != "", "") for role, x in cells.items()}
        dayfirst = (
            values.day_is_first(list(cells.values()))
            if options.dayfirst is None
            else options.dayfirst
        )
        parsed = {role: values.moments(x, dayfirst) for role, x in cells.items()}
        times, local = {role: x.absolute for role, x in parsed.items()}, parsed["start"].local
    starts = times["start"]
    if "end" in roles:
        ends = times["end"]
        if kind == "clock" or (len(roles["end"]) == 2 and roles["end"][0] == roles["start"][0]):
            ends = ends.mask(
                ends < starts, ends + _DAY
            )  # one date for both: the job passed midnight
    else:
        ends = starts + _durations(reader, roles["duration"][0], kind != "number")
    reader.skip(~np.isfinite(starts), "the start is not a time")
    reader.skip(~np.isfinite(ends), f"the {'end' if 'end' in roles else 'duration'} is not a time")
    reader.skip(ends < starts, "the job ends before it starts")
    first, last, wall = (reader.usable(x) for x in (starts, ends, local))
    begins, finishes = merge_jobs(first, last)
    busy, idle = finishes - begins, begins[1:] - finishes[:-1]
    if len(busy) and (options.window or options.dates):
        order = np.argsort(first)
        offsets = (wall - first)[order][np.searchsorted(first[order], begins)]
        kept, idle = _within(begins + offsets, finishes + offsets, options)
        busy = busy[kept]
    return reader.finish(busy, idle, None, np.append(first, last), kind != "number")


def _durations(reader: _Reader, name: str, clock: bool) -> pd.Series:
    unit = reader.options.duration_unit or values.unit_in(name)
    spans, in_microseconds = reader.span(name, unit if clock else None)
    if clock and not in_microseconds:
        raise ValueError(
            f"the unit of {name} is not known: give duration_unit, one of {', '.join(SECONDS)}"
        )
    if in_microseconds and not clock:
        raise ValueError(
            f"{name} holds clock times, but the starts are plain numbers of no known unit"
        )
    return spans


def _within(
    begins: np.ndarray, finishes: np.ndarray, options: Options
) -> tuple[np.ndarray, np.ndarray]:
    """Which periods start in the kept hours, and the kept idle time between them.

    Stopping the clock outside those hours keeps idle periods exponential; dropping the ones that
    span a night would not.
    """
    try:
        opens, closes = (
            pd.Timedelta(x if x.count(":") == 2 else f"{x}:00").total_seconds() * _MICRO
            for x in options.window or ("0:00", "24:00")
        )
        since, until = options.dates or (None, None)
        low = pd.to_datetime(since, format="ISO8601").timestamp() * _MICRO if since else -np.inf
        high = (
            pd.to_datetime(until, format="ISO8601").timestamp() * _MICRO + _DAY if until else np.inf
        )
    except (ValueError, TypeError, AttributeError) as error:
        raise ValueError(
            "window must be two times such as 09:00, and dates two dates such as 2024-03-31"
        ) from error
    length = (closes - opens) % _DAY or _DAY

    def kept_time(t: np.ndarray) -> np.ndarray:
        days, within = np.divmod(t.clip(low, high) - opens, _DAY)
        return days * length + within.clip(max=length)

    kept = (begins >= low) & (begins < high) & ((begins - opens) % _DAY < length)
    waited = np.append(0, np.cumsum((kept_time(begins[1:]) - kept_time(finishes[:-1])).clip(0)))
    return kept, np.diff(waited[kept])
