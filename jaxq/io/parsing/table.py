"""`ParsedTable`, which filters a table's rows, parses its columns and tracks the skipped rows."""

import fnmatch
from typing import Any

import numpy as np
import pandas as pd

from jaxq.core.warning import warn_caller
from jaxq.io import zones
from jaxq.io.options import CLOCKS, DURATION_UNITS, UNIX_CLOCKS, Options
from jaxq.io.parsing import columns, lookalikes, timestamps, values
from jaxq.io.parsing.timestamps import Timestamps
from jaxq.io.times import DAY, MICRO, SECONDS

_UNIX_SECONDS = 3e8, 4e9
"""The years 1979 to 2096. Beside durations with a unit, plain starts in here are Unix times."""
_UNIX_MILLISECONDS = 3e11, 4e12
"""The same years in milliseconds."""
_EXCEL_DAYS = 3e4, 6e4
"""The years 1982 to 2064 as Excel's day numbers. Fractional numbers in here may be dates."""
_FILLER = "both times are zero, a filler"
"""The reason for skipping a row whose times are placeholders."""


class ParsedTable:
    """A table of strings, with methods that parse its columns and record the rows that fail.

    Attributes:
        table: the rows that pass the filter `where`.
        count: the number of rows before that filter.
        form: what the file's format says about the table. See `jaxq.io.formats`.
        skipped: the reason why each unusable row was skipped, by line number.
    """

    def __init__(self, table: pd.DataFrame, options: Options) -> None:
        self.options = options
        self.count = len(table)
        self.form = table.attrs
        if options.clock is None:
            self.options = options._replace(clock=self.form.get("clock"))
        self.skipped = dict(self.form.get("skipped", {}))
        for name, wanted in (options.where or {}).items():
            column = table[columns.find(table, name)]
            listed = wanted if pd.api.types.is_list_like(wanted) else [wanted]
            patterns = [str(x).casefold() for x in listed]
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

    def skip(self, bad: pd.Series, reason: str) -> None:
        """Mark the rows where `bad` is true as skipped. A row keeps its first reason."""
        self.skipped = dict.fromkeys(bad.index[bad], reason) | self.skipped

    def usable(self, **parsed: Any) -> pd.DataFrame:
        """A data frame of these parsed columns, without the rows skipped so far."""
        rows = pd.DataFrame(parsed, self.table.index, copy=False)
        return rows.drop(list(self.skipped), errors="ignore") if self.skipped else rows

    def numbers(self, name: str, with_units: bool = False) -> pd.Series:
        """The column as floats, with NaN where it fails. `with_units` allows cells like 34 %."""
        column = values.without_units(self.table[name]) if with_units else self.table[name]
        given = self.options.decimal, self.form.get("separator")
        if name not in self.form.get("points", ()):
            return values.numbers(column, *given)
        # Typed numbers were written with a point. Only text among them can have a comma.
        text = column.str.contains(",", regex=False)
        typed = values.numbers(column.mask(text, ""), ".", None)
        return typed.mask(text, values.numbers(column[text], *given)) if text.any() else typed

    def span(self, name: str, plain_unit: str | None) -> tuple[pd.Series, bool]:
        """The column as lengths of time, and whether they are microseconds or plain numbers.

        Plain numbers are converted to microseconds only if their `plain_unit` is given.
        """
        column = self.table[name]
        if values.kind_of(column) in ("clock", "span"):
            unit = self.options.duration_unit or values.unit_in(name)
            return (values.seconds(column, unit) * MICRO).round(), True
        if plain_unit is None:
            return self.numbers(name), False
        digits = 6 if plain_unit == "milliseconds" else 3
        # Round away floating-point error, which would open a gap between jobs that touch.
        return (self.numbers(name) * DURATION_UNITS[plain_unit]).round(digits) * MICRO, True

    def times(self, roles: list[list[str]], clock: str | None) -> tuple[list[Timestamps], str]:
        """The times for each list of columns in `roles`, and their kind ("number" if plain)."""
        found, kind = self._as_written(roles, clock)
        if self.options.timezone and kind not in ("timestamp", "date"):
            raise ValueError(
                f"timezone needs dates and times, but {roles[0][0]} holds none: give clock if "
                "they are numbers"
            )
        return found, kind

    def record_times(self, names: list[str], distinct: bool = False) -> tuple[Timestamps, bool]:
        """The time of each row of a record, and whether these are clock times."""
        (times,), kind = self.times([names], self.options.clock)
        if kind == "clock":
            # There are no dates, so a step back of over half a day means that midnight has passed.
            passed = DAY * (times.absolute.ffill().diff() < -DAY / 2).cumsum()
            times = times._replace(absolute=times.absolute + passed, local=times.local + passed)
        times = self.in_zone(times, distinct=distinct)
        self.skip(~np.isfinite(times.absolute), "the time is not a time")
        return times, kind != "number"

    def in_zone(
        self, times: Timestamps, after: pd.Series | None = None, distinct: bool = False
    ) -> Timestamps:
        """The times placed in the option `timezone`, or unchanged if it was not given.

        Times that have a zone are converted to it, and others are taken as its local times. See
        `zones.in_utc` for `after` and `distinct`.
        """
        if (zone := self.options.timezone) is None:
            return times
        if times.zoned:
            wall = zones.on_the_wall(times.absolute.to_numpy(), zone)
            return times._replace(local=pd.Series(wall, self.table.index), zone=str(zone))
        later = None if after is None else after.to_numpy()
        placed = zones.in_utc(times.absolute.to_numpy(), zone, later, distinct)
        absolute = pd.Series(placed, self.table.index)
        skipped = absolute.isna() & times.absolute.notna()
        self.skip(skipped, f"the clocks of {zone} skipped the time")
        return times._replace(absolute=absolute, zoned=True, zone=str(zone))

    def _as_written(
        self, roles: list[list[str]], clock: str | None
    ) -> tuple[list[Timestamps], str]:
        """The times and their kind as the file has them, before `in_zone` places them."""
        table = self.table
        dayfirst = self.options.dayfirst
        cells = []
        for first, *time in roles:
            is_date = bool(time) or values.names_a_date(first)
            column = timestamps.spelled_out(table[first], is_date, dayfirst)
            cells.append(timestamps.joined(column, table[time[0]]) if time else column)
        kind = values.kind_of(cells[0])
        if kind == "number" or (clock and table[roles[0][0]].head(100).str.isdigit().all()):
            plain = [self.numbers(names[0]) for names in roles]
            if clock:
                seconds, origin = CLOCKS.get(clock) or (UNIX_CLOCKS[clock], 0.0)
                origin += self.form.get("later_origin", 0) * (clock == "excel")
                # Excel's fractions of a day are rounded to milliseconds, and others to
                # microseconds.
                digits = 3 if seconds > 1 else 6
                plain = [((x + origin) * seconds).round(digits) * MICRO for x in plain]
            kind = "timestamp" if clock else kind
            in_utc = clock in UNIX_CLOCKS
            return [Timestamps(x, x, in_utc, "UTC" if in_utc else None) for x in plain], kind
        if clock:
            raise ValueError(f"clock is for plain numbers, but {roles[0][0]} holds none")
        if kind == "span":
            spans = (self.span(names[0], None) for names in roles)
            return [Timestamps(x, x) for x, _ in spans], kind
        if kind == "clock":
            # Times of day have no date, so they are put on the first Monday of 1970.
            cells = [("1970-01-05 " + x).where(x != "", "") for x in cells]
        parsed = timestamps.parse(cells, dayfirst, self.options.timezone)
        name = roles[0][0]
        zone = self.form.get("zones", {}).get(name) or timestamps.zone_in_brackets(table[name])
        return [x._replace(zone=zone) if zone and x.zoned else x for x in parsed], kind

    def starts_and_ends(
        self, roles: dict[str, list[str]], distinct: bool = False
    ) -> tuple[Timestamps, pd.Series, bool]:
        """The starts, the ends, and whether they are clock times. See `in_zone` for `distinct`."""
        if "duration" not in roles:
            (starts, last), kind = self.times([roles["start"], roles["end"]], self.options.clock)
            if kind != "number":
                self._skip_fillers(starts.local, last.local)
            if kind == "clock" or (len(roles["end"]) == 2 and roles["end"][0] == roles["start"][0]):
                # The end has no date of its own, so an end before the start is on the next day.
                passed = DAY * (last.absolute < starts.absolute)
                last = last._replace(absolute=last.absolute + passed)
            starts = self.in_zone(starts, distinct=distinct)
            ends = self.in_zone(last, starts.absolute).absolute
            if self.options.duration_unit:
                warn_caller(
                    "duration_unit does not apply, as the ends are read: name the duration column"
                )
        else:
            time = roles.get("start") or roles["end"]
            times, spans, kind = self._with_durations(time, roles["duration"][0])
            starts = times
            ends = times.absolute + spans
            if kind != "number":
                self.skip((times.local % DAY == 0) & (spans == 0), _FILLER)
            if "end" in roles:
                self.skip(~np.isfinite(times.absolute), "the end is not a time")
                self.skip(~np.isfinite(spans), "the duration is not a time")
                starts = times._replace(absolute=times.absolute - spans, local=times.local - spans)
                if starts.zone:
                    # The clocks may have changed while a job ran.
                    wall = zones.on_the_wall(starts.absolute.to_numpy(), starts.zone)
                    starts = starts._replace(local=pd.Series(wall, self.table.index))
                ends = times.absolute
        self.skip(~np.isfinite(starts.absolute), "the start is not a time")
        what = "end" if "end" in roles else "duration"
        self.skip(~np.isfinite(ends), f"the {what} is not a time")
        self.skip(ends < starts.absolute, "the job ends before it starts")
        return starts, ends, kind != "number"

    def _skip_fillers(self, starts: pd.Series, ends: pd.Series) -> None:
        """Skip jobs that start and end at the same midnight, and warn of other suspect midnights.

        A program may write 0:00:00 as a placeholder where it has no time.
        """
        starts_at_zero = starts % DAY == 0
        ends_at_zero = ends % DAY == 0
        if (starts_at_zero & ends_at_zero).mean() > 0.9 and (ends > starts).mean() > 0.5:
            return  # Nearly all times are midnights, so the log is in whole days.
        self.skip(starts_at_zero & (starts == ends), _FILLER)
        for name, own, other in ("start", starts, ends), ("end", ends, starts):
            lone = (own % DAY == 0) & (other % DAY != 0) & ~own.isin(other)
            lone &= own < timestamps.NEVER
            # Warn if midnight is far commoner than any other time of day. The 3s are judgements.
            if lone.sum() >= 3 and lone.sum() > 3 * (own % DAY)[~lone].value_counts().max():
                warn_caller(
                    f"{lone.sum():,} jobs {name} at time zero, 0:00:00, which may be a filler"
                )

    def _with_durations(self, start: list[str], name: str) -> tuple[Timestamps, pd.Series, str]:
        """The times in the columns `start`, the durations in `name`, and the kind of the times.

        The times and the durations are brought to one unit.
        """
        unit = self.options.duration_unit or values.unit_in(name)
        (starts,), kind = self.times([start], self.options.clock)
        spans, in_microseconds = self.span(name, None)
        if kind == "number" and (unit or in_microseconds):
            wanted = None if in_microseconds else unit
            if (
                own := self._unit_of_starts(start[0], starts.absolute, name, wanted)
            ) in UNIX_CLOCKS:
                (starts,), kind = self.times([start], own)
            elif own != wanted:
                starts = Timestamps(placed := self.span(start[0], own)[0], placed)
                kind = "span"
        elif kind == "number" and lookalikes.unix_clock(starts.absolute) not in (None, "unix"):
            warn_caller(
                f"{start[0]} looks like Unix times in parts of a second, and {name} is taken to be "
                "in the same unit; if it is not, give duration_unit"
            )
        if kind != "number" and not in_microseconds:
            if unit is None:
                raise ValueError(
                    f"the unit of {name} is not known: "
                    f"give duration_unit, one of {', '.join(SECONDS)}, "
                    "or count if it is a number present"
                )
            spans, _ = self.span(name, unit)
        return self.in_zone(starts), spans, kind

    @staticmethod
    def _unit_of_starts(start: str, plain: pd.Series, name: str, unit: str | None) -> str | None:
        """The unit, or the Unix clock, of starts that are plain numbers.

        `plain` has the values of the column `start`. `unit` is that of the durations in the column
        `name`, or None if each of their cells carries its own.
        """
        low, high = plain.quantile([0.05, 0.95])
        own = values.unit_in(start)
        if own in (None, "seconds") and _UNIX_SECONDS[0] < low <= high < _UNIX_SECONDS[1]:
            return unit if unit == "seconds" else "unix"
        least, most = _UNIX_MILLISECONDS
        if own in (None, "milliseconds") and least < low <= high < most:
            return unit if unit == "milliseconds" else "unix-ms"
        if own is None and (clock := lookalikes.unix_clock(plain)):
            return clock
        if own:
            return own
        may_be_excel = (
            _EXCEL_DAYS[0] < low <= high < _EXCEL_DAYS[1]
            and (plain % 1 > 0).any()
            and unit != "days"
        )
        if unit is None or may_be_excel:
            raise ValueError(
                f"{name} has a unit, but the starts are plain numbers of no known unit: "
                f"give clock, one of {', '.join(CLOCKS)}, or put their unit in the header"
            )
        warn_caller(
            f"the starts are plain numbers, and are taken to be in {unit} too; if not, give clock"
        )
        return unit


def warn_of_clock(plain: pd.Series) -> None:
    """Warn if times that were read as plain numbers look like Unix or Excel dates."""
    low, high = plain.quantile([0.05, 0.95])
    # These are the years 1989 to 2096. Excel's numbers are small enough to be ordinary times, so
    # they must also have fractions and lie close together.
    ranges = {"unix": (6e8, 4e9), "unix-ms": (6e11, 4e12)}
    ranges |= {"excel": _EXCEL_DAYS} if (plain % 1 > 0).any() and high - low < low / 4 else {}
    for name, (least, most) in ranges.items():
        if least < low <= high < most:
            warn_caller(
                f"the times are read as plain numbers; if they are dates, give clock={name!r}"
            )
