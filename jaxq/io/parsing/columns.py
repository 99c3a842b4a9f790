"""Decides which columns hold the lengths, the starts and ends, or the times and states.

Columns that the caller has not named are guessed from their names and the kinds of their values.
Where more than one column fits, the error names the option to give. Throughout, `roles` maps a role
to its columns (two for a date and a time), and `kinds` maps a column to its `kind_of`.
"""

import re
from collections.abc import Mapping
from typing import Any

import pandas as pd

from jaxq.io.formats import prometheus
from jaxq.io.formats.cells import counts_rows
from jaxq.io.options import Options
from jaxq.io.parsing import lookalikes
from jaxq.io.parsing.values import has_units, kind_of, names_a_date, words
from jaxq.io.periods import coding

PATTERNS = {
    "start": r"\b(start|begin|from\b|arriv)",
    "end": r"\b(end(ed|s|time|date)?\b|stop|finish|to\b|until|depart)",
    "duration": r"dur|length|elapsed|\b(busy|minutes|seconds|hours)\b",
}
"""The column names that suggest each role. They are matched against `words(name)`."""
ENDED = PATTERNS["end"] + "|complet|closed|done|final"
"""The names which say that a log's only time is the end of each job, and not its start."""
_TIME_NAME = r"time|stamp|changed|when|^(t|ts|date|at)$"
"""The names which suggest that a column of plain numbers holds times."""
_EARLIEST_UNIX = 3e8
"""Mid-1979 in Unix seconds. As a length it would be over nine years, so it is taken as a date."""
_TIMES = ("timestamp", "date", "clock")
"""The kinds of column that hold a date, a time of day, or both."""


def find(table: pd.DataFrame, wanted: str | int) -> str:
    """The column with this name, in any case, or at this position."""
    names = list(table.columns)
    key = words(str(wanted)).replace(" ", "")
    matches = [name for name in names if name == wanted]
    matches = matches or [name for name in names if words(name).replace(" ", "") == key]
    if not matches and wanted in table.attrs.get("metrics", ()):
        matches = [prometheus.VALUE]
    if not matches and str(wanted).isdigit():
        matches = names[int(wanted) : int(wanted) + 1]
    if len(matches) != 1:
        hint = "" if str(wanted).isascii() else " (if the names look garbled, give encoding)"
        raise ValueError(
            f"no single column is named {wanted!r}; the columns are {', '.join(names)}{hint}"
        )
    return matches[0]


def named_roles(table: pd.DataFrame, options: Options) -> dict[str, list[str]]:
    """The columns for each role that the caller has named."""
    named = options.named
    of_values = [x for x in ("count", "arrivals", "length", "state", "level") if x in named]
    if len(of_values) > 1 and of_values[0] in ("count", "arrivals"):
        raise ValueError(f"name either {of_values[0]} or {of_values[1]}, and not both")
    if "length" in named and len(named) > 1 or {"start", "end", "duration"} <= named.keys():
        raise ValueError("name either length, or start with one of end and duration")
    timed_log = "time" in named and {"start", "end", "duration"} & named.keys()
    if timed_log or {"state", "level"} <= named.keys():
        raise ValueError("name either state or level, and either time or start")
    return {role: listed(table, wanted) for role, wanted in named.items()}


def kinds_of(table: pd.DataFrame, roles: dict[str, list[str]], labels: list[str]) -> dict[str, str]:
    """The kind of each column that may have a role. `labels`, which name groups, are left out."""
    labels = labels + table.attrs.get("labels", [])
    kinds = {name: kind_of(table[name]) for name in table.columns if name not in labels}
    return kinds | {name: kind_of(table[name]) for names in roles.values() for name in names}


def assign(
    table: pd.DataFrame, options: Options, roles: dict[str, list[str]], kinds: dict[str, str]
) -> dict[str, list[str]]:
    """Complete the `roles` that the caller named, for a table that is not a record of counts."""
    record_options = options.on, options.off, options.above, options.silence, options.cumulative
    asked = any(x is not None for x in record_options) or {"time", "state", "level"} & roles.keys()
    is_series = "labels" in table.attrs
    if asked or is_series or (not roles and is_record(table, kinds)):
        return _record_roles(table, kinds, roles, options)
    return _job_roles(table, kinds, roles, bool(options.clock))


def matching(role: str, kinds: Mapping[str, str]) -> list[str]:
    """The columns, other than text, whose names suggest `role`."""
    pattern = PATTERNS[role]
    return [x for x, kind in kinds.items() if kind != "text" and re.search(pattern, words(x))]


def _is_count(column: pd.Series) -> bool:
    """Whether the column has a positive number other than 1, and so is not an on/off state.

    Negative numbers are allowed, since a state may use one for "not known".
    """
    numbers = pd.to_numeric(pd.Series(column.unique()).map(coding.word), errors="coerce")
    return bool(((numbers > 0) & (numbers != 1)).any())


def state_columns(table: pd.DataFrame, kinds: Mapping[str, str], on: Any = None) -> list[str]:
    """The columns that may hold a state: mostly the usual on/off words, or the value `on`.

    If some of those have "state" or "status" in their names, only they are returned.
    """
    found = []
    for name, kind in kinds.items():
        if kind in ("text", "number") and "censored" not in words(name):
            counts = table[name].value_counts().head(20).rename(coding.word)
            on_rows, off_rows = (
                counts[counts.index.isin(x)].sum() for x in (coding.ON, coding.OFF)
            )
            if on is None:
                mostly_words = on_rows and off_rows and 2 * (on_rows + off_rows) > len(table)
                is_state = mostly_words and not _is_count(table[name])
            else:
                is_state = counts.index.isin(coding.listed(on)).any()
            if is_state:
                found.append(name)
    return [x for x in found if re.search("state|status", words(x))] or found


def time_columns(kinds: Mapping[str, str]) -> list[str]:
    """The candidates for a record's time: timestamps, or else times of day, dates or numbers.

    Numbers count only if they are named like a time. Among the others, a name with "changed" wins.
    """
    for wanted in ("timestamp", "clock", "date"):
        if found := [name for name, kind in kinds.items() if kind == wanted]:
            return [x for x in found if "changed" in words(x)] or found
    numbers = [name for name, kind in kinds.items() if kind in ("number", "span")]
    return [x for x in numbers if re.search(_TIME_NAME, words(x))]


def is_record(table: pd.DataFrame, kinds: Mapping[str, str]) -> bool:
    """Whether the table looks like a record of states: one column of times, and one of states.

    A log of jobs or a list of lengths may have a column of flags too. So a column of ends or of
    durations rules out a record.
    """
    durations = [x for x in matching("duration", kinds) if words(x) != "busy"]
    ends = matching("end", kinds) or durations
    times = time_columns(kinds)
    several = len(times) > 1 and not re.search("changed|updated", words("".join(times)))
    if ends or several or not times:
        return False
    if kinds[times[0]] in ("number", "span", "clock") and "date" not in kinds.values():
        # Without a date, the values may be lengths. They are times only if they nearly always rise.
        digits = table[times[0]].head(200).str.replace(r"[^\d.]", "", regex=True)
        first = pd.to_numeric(digits, errors="coerce")
        if not (first.diff() >= 0).mean() > 0.9:
            return False
    return bool(state_columns(table, kinds))


def _only(role: str, found: list[str], kinds: Mapping[str, str]) -> list[str]:
    """`found` if it holds exactly one column. Otherwise raise an error that asks for `role`."""
    if len(found) != 1:
        raise ValueError(
            f"the {role} may be in any of the columns {', '.join(found or kinds)}: give {role}"
        )
    return found


def _record_roles(
    table: pd.DataFrame, kinds: dict[str, str], roles: dict[str, list[str]], options: Options
) -> dict[str, list[str]]:
    """The columns of a record: `state` or `level`, with `time` or the bounds of each interval."""
    of_levels = "level" in roles or options.above is not None or options.cumulative
    value = "level" if of_levels else "state"
    if value == "level" and "state" in roles:
        roles["level"] = roles.pop("state")
    others = {name: kind for name, kind in kinds.items() if name not in roles.get(value, ())}
    closing = matching("end", others) or matching("duration", others)
    over_intervals = matching("start", others) and closing
    if "time" not in roles and (over_intervals or {"start", "end", "duration"} & roles.keys()):
        roles |= _job_roles(table, others, {role: x for role, x in roles.items() if role != value})
    else:
        time = roles.get("time") or _only("time", time_columns(others), others)
        roles["time"] = with_date(time, kinds)
    if value not in roles:
        free = {name: kind for name, kind in kinds.items() if name not in sum(roles.values(), [])}
        numbers = [x for x, kind in free.items() if kind == "number" and not counts_rows(table[x])]
        numbers = numbers or [x for x in free if has_units(table[x])]
        given = options.off if options.on is None else options.on
        found = numbers if value == "level" else state_columns(table, free, given)
        if value == "state" and not found and len(free) > 1 and numbers:
            raise ValueError(
                f"the state may be in any of the columns {', '.join(free)}: "
                "give state, or count for the number present"
            )
        roles[value] = _only(value, found or list(free), kinds)
        if value == "state" and given is None and _is_count(table[roles[value][0]]):
            raise ValueError(
                f"{roles[value][0]} holds numbers beside 0 and 1, so it is no state: "
                "give count for the number present, or arrivals for the arrivals in each interval, "
                "or level with above, or on and off"
            )
    return roles


def _lone_time(table: pd.DataFrame, kinds: Mapping[str, str], clock: bool) -> list[str]:
    """The only column of times in a log with durations, as a list that is empty if there is
    none."""
    times = time_columns(kinds) or matching("end", kinds)
    durations = set(matching("duration", kinds)) - set(times)
    if len(times) != 1 or kinds[times[0]] == "timestamp":
        return times if len(times) == 1 else []
    if kinds[times[0]] == "number":  # a list of lengths may have a column called time too
        unix = pd.to_numeric(table[times[0]].head(100), errors="coerce").median() > _EARLIEST_UNIX
        return times if durations and (clock or unix or re.search(ENDED, words(times[0]))) else []
    return times if durations and kinds[times[0]] == "clock" and "date" in kinds.values() else []


def _with_unix_times(
    table: pd.DataFrame, kinds: Mapping[str, str], duration: str
) -> dict[str, list[str]] | None:
    """The roles in a log whose Unix times are not named as times, or None if it is a list."""
    if any(re.search(r"\b(busy|idle|censored)\b", words(name)) for name in kinds):
        return None
    unix = lookalikes.unix_columns(table, {x: kinds[x] for x in kinds if x != duration})
    if len(unix) == 1:
        (time,) = unix
        return {"end" if re.search(ENDED, words(time)) else "start": [time], "duration": [duration]}
    if not unix:
        return None
    if pair := lookalikes.pair_that_spans(unix, table[duration]):
        return {"start": [pair[0]], "end": [pair[1]]}
    raise ValueError(
        f"the start may be in any of the columns {', '.join(unix)}, which look like Unix times: "
        "give start, or length for a list of busy periods"
    )


def _job_roles(
    table: pd.DataFrame, kinds: dict[str, str], roles: dict[str, list[str]], clock: bool = False
) -> dict[str, list[str]]:
    """The columns for `length`, or for two of `start`, `end` and `duration`."""
    named = [name for names in roles.values() for name in names]
    likely = matching("start", kinds) + matching("end", kinds)
    # A column such as start_hour is named like a start, but must give way to a real timestamp.
    stand_ins = lookalikes.stand_ins(table, kinds, [x for x in likely if x not in named])
    every_column = ", ".join(kinds)
    if not {"start", "end"} & roles.keys() or any(kinds[x] == "timestamp" for x in named):
        kinds = {name: kind for name, kind in kinds.items() if name not in stand_ins}
    usable = [name for name, kind in kinds.items() if kind != "text"]

    def guess(role: str) -> list[str]:
        """The free column whose name suggests `role`, or a date and a time. Raises if several
        do."""
        taken = [name for names in roles.values() for name in names]
        found = [name for name in matching(role, kinds) if name not in taken]
        if role == "duration":
            found = [x for x in found if kinds[x] in ("number", "clock", "span")]
            found = [x for x in found if "idle" not in words(x)]
        elif any(kinds[name] in _TIMES for name in [*found, *roles.get("start", [])]):
            found = [name for name in found if kinds[name] in _TIMES]
        pair = role != "duration" and sorted(kinds[name] for name in found) == ["clock", "date"]
        if len(found) > 1 and not pair:
            option = role if role != "duration" or "start" in roles else "length"
            raise ValueError(
                f"the {option} may be in any of the columns {', '.join(found)}: give {option}"
            )
        return found

    stamps = [name for name in usable if kinds[name] == "timestamp"]
    # Put the timestamps that are named as ends last, so that the first can serve as the start.
    stamps.sort(key=lambda name: bool(re.search(ENDED, words(name))))
    spans = [name for name in usable if kinds[name] in ("number", "clock", "span")]
    spans = [name for name in spans if not (len(usable) > 1 and counts_rows(table[name]))]
    by_end = {"end", "duration"} <= roles.keys()
    start = roles.get("start") or ([] if by_end else guess("start"))
    times = roles.get("end") or _lone_time(table, {x: kinds[x] for x in usable}, clock)
    if not start and times and (len(stamps) < 2 or by_end):
        # There is one time for each job, so a duration must go with it.
        role = "end" if "end" in roles or re.search(ENDED, words(times[0])) else "start"
        roles[role] = with_date(times, kinds)
        if duration := roles.get("duration") or guess("duration"):
            return {role: roles[role], "duration": duration}
    elif start := start or (stamps[:1] if len(stamps) == 2 else []):
        # The start is known. Look for an end, and failing that a duration.
        roles["start"] = start
        if not {"end", "duration"} & roles.keys():
            others = [name for name in stamps if name not in start]
            if end := guess("end") or (others if len(stamps) == 2 == len(others) + 1 else []):
                roles["end"] = end
            elif duration := guess("duration"):
                roles["duration"] = duration
        if len(roles) == 2:
            return {
                role: x if role == "duration" else with_date(x, kinds) for role, x in roles.items()
            }
    elif "end" not in roles and (not stamps or "duration" in roles):
        # No column is recognised as a time. This is a list of lengths, unless it has Unix times.
        length = roles.get("duration") or guess("duration") or (spans if len(spans) == 1 else [])
        if length and not stamps:
            return _with_unix_times(table, kinds, length[0]) or {"length": length}
    raise ValueError(
        f"cannot tell which of the columns {every_column} to use: "
        "give length for a list of busy periods, start with end or duration for a log, "
        "time with state or level for a record, "
        "or count or arrivals for samples of the number present or of the arrivals"
    )


def listed(table: pd.DataFrame, wanted: Any) -> list[str]:
    """The names of the columns in `wanted`: one name or position, several, or "date+time"."""
    if isinstance(wanted, str) and wanted not in table.columns:
        wanted = wanted.split("+")
    return [find(table, name) for name in ([wanted] if isinstance(wanted, str | int) else wanted)]


def with_date(names: list[str], kinds: Mapping[str, str]) -> list[str]:
    """Add the column of dates to one of times of day, or the reverse, and put the date first."""
    missing = {"date": "clock", "clock": "date"}.get(kinds[names[0]])
    if len(names) == 1 and missing:
        others = [name for name, kind in kinds.items() if kind == missing]
        stem = set(words(names[0]).split()) - {"date", "time"}
        siblings = [name for name in others if set(words(name).split()) - {"date", "time"} == stem]
        if not siblings and missing == "date" and len(others) > 1:
            raise ValueError(
                f"the date of {names[0]} may be in {' or '.join(others)}: name both, as 'date+time'"
            )
        unread = [x for x, kind in kinds.items() if names_a_date(x) and kind not in _TIMES]
        if missing == "date" and not others and unread:
            raise ValueError(
                f"{names[0]} holds times of day, but the date in {unread[0]} cannot be read"
            )
        names = names + (siblings or (others if missing == "date" else []))[:1]
    return sorted(names, key=lambda name: kinds[name] == "clock")
