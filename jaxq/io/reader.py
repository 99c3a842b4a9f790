"""Runs the stages of reading: from a file to `Observations`, as a whole or for each group."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jaxq.core.warning import warn_caller
from jaxq.io import logs
from jaxq.io.account import Reading
from jaxq.io.counts.record import Record
from jaxq.io.formats import files
from jaxq.io.observations import Observations
from jaxq.io.options import Options
from jaxq.io.parsing import columns, count_columns, values
from jaxq.io.parsing.table import ParsedTable
from jaxq.io.periods import polling
from jaxq.io.periods.timeline import Hours, rounding_step
from jaxq.io.times import DAY, MICRO, SECONDS

_FLAGS = dict.fromkeys(["1", "true", "yes", "y"], 1.0)
_FLAGS |= dict.fromkeys(["0", "false", "no", "n", ""], 0.0)
"""The spellings of true and false in a `censored` column."""
_MOST_GROUPS = 100_000
"""Each group is built separately, so this bounds the work if `by` names a column of unique ids."""
Builder = Callable[[pd.DataFrame], Observations]
"""A function that builds the observations of any subset of a table's usable rows."""


def read(source: Any, options: Options) -> Observations:
    """The observations of a whole file. This implements `read_observations`."""
    rows, usable, build, what = _parse(source, options, None)
    found = _with_skipped(build(usable) if len(usable) else None, rows.count, rows.skipped)
    if _is_empty(found):
        raise ValueError(f"no {what} is left: {_why_none(found, options)}")
    assert found.reading
    found.reading.warn_of_losses(found.censored)
    polling.warn_if_coarse(found)
    if found.skipped:
        warn_caller(found.skipped_summary)
    return found


def _is_empty(found: Observations) -> bool:
    return not len(found.busy) and found.counts is None


def _why_none(found: Observations, options: Options) -> str:
    """The likeliest reason why no busy period or count was found, for an error message."""
    if not (reading := found.reading):
        return found.skipped_summary
    if reading.kind in ("counts", "arrivals"):
        if options.window or options.dates:
            return "none lies within the window and dates"
        if reading.cumulative:
            return "a running total needs two readings in a row"
        return found.skipped_summary
    if reading.trace is not None and np.isfinite(levels := reading.trace[1]).any():
        what = "rise" if reading.cumulative else "reading"
        if (top := np.nanmax(levels)) <= reading.above:
            return f"no {what} is above {reading.above:g}, and the greatest is {top:g}"
        if (least := np.nanmin(levels)) > reading.above and reading.silence != "off":
            return f"every {what} is above {reading.above:g}, and the least is {least:g}"
    if reading.off == [] and reading.silence != "off":
        return "the state is never off; if no row means off, give silence='off'"
    if options.window or options.dates:
        return "none starts within the window and dates"
    return (
        "none is seen to start, as it is on only at the beginning or right after a gap; "
        "if a long time without a row is no gap, give silence"
    )


def read_groups(source: Any, by: Any, options: Options) -> dict[str, Observations]:
    """The observations for each value of the column `by`. This implements `jaxq.read_groups`."""
    rows, usable, build, what = _parse(source, options, by)
    names = rows.table[columns.find(rows.table, by)]
    sizes = names.value_counts()
    if len(sizes) > _MOST_GROUPS:
        raise ValueError(f"{names.name} makes more than the limit of {_MOST_GROUPS:,} groups")
    # Building a group of counts may skip more rows, so build before collecting the skipped rows.
    built = {name: build(group) for name, group in usable.groupby(names)}
    lost = names[names.index.isin(list(rows.skipped))]
    lines = lost.groupby(lost).groups
    found = {}
    for name, own in built.items():
        if not _is_empty(own):
            skipped = {x: rows.skipped[x] for x in lines.get(name, ())}
            found[name] = _with_skipped(own, int(sizes[name]), skipped)
    for name, own in found.items():
        assert own.reading
        own.reading.warn_of_losses(own.censored, f"{name}: ")
        polling.warn_if_coarse(own, f"{name}: ")
    if rows.skipped:
        warn_caller(_with_skipped(None, rows.count, rows.skipped).skipped_summary)
    if empty := sorted(set(sizes.index) - found.keys()):
        warn_caller(f"no {what} is left in {len(empty):,} groups: {', '.join(empty[:10])}")
    if not found:
        raise ValueError(f"no group of {names.name} has a {what}")
    return found


def _with_skipped(found: Observations | None, count: int, skipped: dict) -> Observations:
    """`found`, or empty observations, with the number of rows and the skipped rows filled in."""
    found = found or Observations(np.zeros(0), None, None, 0, None, 0, [])
    in_order = sorted((int(x), why) for x, why in skipped.items())
    return dataclasses.replace(found, rows=count, skipped=in_order)


def _parse(
    source: Any, options: Options, by: Any
) -> tuple[ParsedTable, pd.DataFrame, Builder, str]:
    """Read the table, give its columns their roles, and parse them.

    Returns the table, its usable rows, a function that builds observations from any of those rows,
    and the noun for one observation in messages: "count" or "busy period".
    """
    table = files.read_table(source, options)
    group_column = [] if by is None else [columns.find(table, by)]
    source_columns = [] if options.any_of is None else columns.listed(table, options.any_of)
    roles = columns.named_roles(table, options)
    rows = ParsedTable(table, options)
    if "length" not in roles:
        kinds = columns.kinds_of(table, roles, group_column + source_columns)
        of_counts = count_columns.assign(rows, roles, kinds)
        roles = of_counts or columns.assign(table, options, roles, kinds)
    roles |= {"any_of": source_columns} if source_columns else {}
    if count_columns.ROLES & roles.keys():
        record = Record(rows, roles, group_column)
        _warn_of_unit(options, record.clock)
        kept = _hours(options, record.clock)
        return rows, record.usable, lambda part: record.observations(part, kept), "count"
    of_states = bool({"state", "level"} & roles.keys())
    if options.job_lengths is not None and (of_states or "length" in roles):
        raise ValueError("job_lengths needs a log of jobs")
    if not of_states and (options.silence or options.cumulative):
        raise ValueError("silence and cumulative need a record of states, readings or counts")
    if "length" in roles:
        usable, clock, build = _read_list(rows, roles["length"][0])
    else:
        parsed = (
            logs.read_states(rows, roles, group_column)
            if of_states
            else logs.read_jobs(rows, roles)
        )
        usable, clock, periods = parsed
        column_names = {role: " + ".join(names) for role, names in roles.items()}
        hours = _hours(options, clock)
        unit = (options.unit or "minutes") if clock else None

        def build(part: pd.DataFrame) -> Observations:
            timeline = periods(part)
            reading = dataclasses.replace(timeline.reading, columns=column_names)
            timeline = timeline._replace(reading=reading)
            return (timeline.within(hours) if hours else timeline).observations(unit, 0, [])

    _warn_of_unit(options, clock)
    return rows, usable, build, "busy period"


def _warn_of_unit(options: Options, clock: bool) -> None:
    if options.unit and not clock:
        warn_caller(
            f"unit={options.unit!r} does not apply, as the file holds plain numbers: "
            "give clock if they are clock times"
        )


def _hours(options: Options, clock: bool) -> Hours | None:
    """The options `window` and `dates` as `Hours`, or None if neither was given."""
    if not (options.window or options.dates):
        return None
    if not clock:
        raise ValueError(
            "window and dates need dates and times, but the starts are plain numbers: give clock"
        )
    try:
        opens, closes = (
            pd.Timedelta(x if x.count(":") == 2 else f"{x}:00").total_seconds() * MICRO
            for x in options.window or ("0:00", "24:00")
        )
        since, until = options.dates or (None, None)
        low = pd.to_datetime(since, format="ISO8601").timestamp() * MICRO if since else -np.inf
        high = (
            pd.to_datetime(until, format="ISO8601").timestamp() * MICRO + DAY if until else np.inf
        )
    except (ValueError, TypeError, AttributeError) as error:
        raise ValueError(
            "window must be two times such as 09:00, and dates two dates such as 2024-03-31"
        ) from error
    # A window may run past midnight, and one that closes when it opens is the whole day.
    return Hours(opens, (closes - opens) % DAY or DAY, low, high)


def _read_list(rows: ParsedTable, name: str) -> tuple[pd.DataFrame, bool, Builder]:
    """Parse a list of busy periods whose lengths are in the column `name`.

    Returns the usable rows, whether the lengths have a unit of time, and the builder.
    """
    options = rows.options
    if options.window or options.dates or options.clock:
        raise ValueError(
            "window, dates and clock need a log with start times, not a list of lengths"
        )

    if options.bridge or options.timezone or options.any_of is not None:
        raise ValueError("bridge, timezone and any_of need times, not a list of lengths")

    def lengths(name: str) -> tuple[pd.Series, bool]:
        spans, clock = rows.span(name, None)
        cells = rows.table[name]
        impossible = (spans < 0) | np.isinf(spans) | (cells.str.casefold() == "nan")
        if impossible.any():
            line = impossible.idxmax()
            raise ValueError(
                f"line {line}: a length must be finite and not negative, got {cells[line]}"
            )
        return spans, clock

    def optional(word: str) -> str | None:
        """The first other column with `word` in its name, or None."""
        others = (x for x in rows.table.columns if x != name)
        return next((x for x in others if word in values.words(x).split()), None)

    busy, clock = lengths(name)
    rows.skip(busy.isna(), "the length is not a number")
    if options.duration_unit and not clock:
        warn_caller(
            "duration_unit does not apply to a list of plain lengths, which keep their own unit"
        )
    waits = flags = None
    if column := optional("idle"):
        waits, idle_has_unit = lengths(column)
        if idle_has_unit != clock and waits.notna().any():
            raise ValueError(f"of {name} and {column}, only one has a unit")
        rows.skip(waits.isna() & (rows.table[column] != ""), "the idle length is not a number")
    if flag := optional("censored"):
        flags = rows.table[flag].str.casefold().map(_FLAGS)
        rows.skip(flags.isna(), "censored is neither true nor false")
    unit = (options.unit or "minutes") if clock else None
    scale = SECONDS[unit] * MICRO if unit else 1

    def build(part: pd.DataFrame) -> Observations:
        busy = part.busy.to_numpy()
        idle = part.idle.dropna().to_numpy() / scale if column else None
        censored = part.censored.to_numpy() == 1 if flag else None
        resolution = rounding_step(busy, busy, clock) / scale
        column_names = {"length": name, "idle": column, "censored": flag}
        cycle = 0 if idle is None or not idle.size else busy.mean() + scale * idle.mean()
        reading = Reading(
            "busy periods",
            {role: x for role, x in column_names.items() if x},
            busy_share=float(busy.mean() / cycle) if cycle else None,
        )
        return Observations(busy / scale, idle, censored, resolution, unit, 0, [], reading=reading)

    return rows.usable(busy=busy, idle=waits, censored=flags), clock, build
