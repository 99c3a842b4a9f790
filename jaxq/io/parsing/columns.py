"""Which columns of a table hold the lengths, the starts and the ends, or the times and states."""

import re
from collections.abc import Mapping
from typing import Any

import pandas as pd

from jaxq.io.formats.cells import counts_rows
from jaxq.io.options import Options
from jaxq.io.parsing.values import has_units, kind_of, names_a_date, words
from jaxq.io.periods import coding

_PATTERNS = {
    "start": r"\b(start|begin|from\b|arriv)",
    "end": r"\b(end(ed|s|time|date)?\b|stop|finish|to\b|until|depart)",
    "duration": r"dur|length|elapsed|\b(busy|minutes|seconds|hours)\b",
}
_ENDED = _PATTERNS["end"] + "|complet|closed|done"
_TIME_NAME = r"time|stamp|changed|when|^(t|ts|date|at)$"
_TIMES = ("timestamp", "date", "clock")


def find(table: pd.DataFrame, wanted: str | int) -> str:
    """The column with this name, in any case, or at this position."""
    names = list(table.columns)
    key = words(str(wanted)).replace(" ", "")
    matches = [name for name in names if name == wanted]
    matches = matches or [name for name in names if words(name).replace(" ", "") == key]
    if not matches and str(wanted).isdigit():
        matches = names[int(wanted) : int(wanted) + 1]
    if len(matches) != 1:
        hint = "" if str(wanted).isascii() else " (if the names look garbled, give encoding)"
        raise ValueError(
            f"no single column is named {wanted!r}; the columns are {', '.join(names)}{hint}"
        )
    return matches[0]


def assign(table: pd.DataFrame, options: Options, labels: list[str]) -> dict[str, list[str]]:
    """The columns for each role. `labels` name groups, and have none."""
    named = options.named
    if "length" in named and len(named) > 1 or {"start", "end", "duration"} <= named.keys():
        raise ValueError("name either length, or start with one of end and duration")
    timed_log = "time" in named and {"start", "end", "duration"} & named.keys()
    if timed_log or {"state", "level"} <= named.keys():
        raise ValueError("name either state or level, and either time or start")
    roles = {role: listed(table, wanted) for role, wanted in named.items()}
    if "length" in roles:
        return roles
    kinds = {name: kind_of(table[name]) for name in table.columns if name not in labels}
    kinds |= {name: kind_of(table[name]) for names in roles.values() for name in names}
    of_record = options.on, options.off, options.above, options.silence, options.cumulative
    asked = any(x is not None for x in of_record) or {"time", "state", "level"} & roles.keys()
    if asked or (not roles and _is_record(table, kinds)):
        return _of_record(table, kinds, roles, options)
    return _of_jobs(table, kinds, roles, bool(options.clock))


def _matching(role: str, kinds: Mapping[str, str]) -> list[str]:
    pattern = _PATTERNS[role]
    return [x for x, kind in kinds.items() if kind != "text" and re.search(pattern, words(x))]


def _is_count(column: pd.Series) -> bool:
    """A state may use a negative number for "not known", but no other beside 0 and 1."""
    numbers = pd.to_numeric(pd.Series(column.unique()).map(coding.word), errors="coerce")
    return bool(((numbers > 0) & (numbers != 1)).any())


def _state_columns(table: pd.DataFrame, kinds: Mapping[str, str], on: Any = None) -> list[str]:
    """Those whose values are mostly the usual words, or hold the given one."""
    found = []
    for name, kind in kinds.items():
        if kind in ("text", "number") and "censored" not in words(name):
            counts = table[name].value_counts().head(20).rename(coding.word)
            lit, dark = (counts[counts.index.isin(x)].sum() for x in (coding.ON, coding.OFF))
            if on is None:
                mostly_words = lit and dark and 2 * (lit + dark) > len(table)
                is_state = mostly_words and not _is_count(table[name])
            else:
                is_state = counts.index.isin(coding.listed(on)).any()
            if is_state:
                found.append(name)
    return [x for x in found if re.search("state|status", words(x))] or found


def _time_columns(kinds: Mapping[str, str]) -> list[str]:
    for wanted in ("timestamp", "clock", "date"):
        if found := [name for name, kind in kinds.items() if kind == wanted]:
            return [x for x in found if "changed" in words(x)] or found
    numbers = [name for name, kind in kinds.items() if kind in ("number", "span")]
    return [x for x in numbers if re.search(_TIME_NAME, words(x))]


def _is_record(table: pd.DataFrame, kinds: Mapping[str, str]) -> bool:
    """A log or a list may have a column of flags too, so their own columns speak against it."""
    durations = [x for x in _matching("duration", kinds) if words(x) != "busy"]
    ends = _matching("end", kinds) or durations
    times = _time_columns(kinds)
    several = len(times) > 1 and not re.search("changed|updated", words("".join(times)))
    if ends or several or not times:
        return False
    if kinds[times[0]] in ("number", "span", "clock") and "date" not in kinds.values():
        digits = table[times[0]].head(200).str.replace(r"[^\d.]", "", regex=True)
        first = pd.to_numeric(digits, errors="coerce")
        if not (first.diff() >= 0).mean() > 0.9:
            return False
    return bool(_state_columns(table, kinds))


def _only(role: str, found: list[str], kinds: Mapping[str, str]) -> list[str]:
    if len(found) != 1:
        raise ValueError(
            f"the {role} may be in any of the columns {', '.join(found or kinds)}: give {role}"
        )
    return found


def _of_record(
    table: pd.DataFrame, kinds: dict[str, str], roles: dict[str, list[str]], options: Options
) -> dict[str, list[str]]:
    of_levels = "level" in roles or options.above is not None or options.cumulative
    value = "level" if of_levels else "state"
    if value == "level" and "state" in roles:
        roles["level"] = roles.pop("state")
    others = {name: kind for name, kind in kinds.items() if name not in roles.get(value, ())}
    closing = _matching("end", others) or _matching("duration", others)
    over_intervals = _matching("start", others) and closing
    if "time" not in roles and (over_intervals or {"start", "end", "duration"} & roles.keys()):
        roles |= _of_jobs(table, others, {role: x for role, x in roles.items() if role != value})
    else:
        time = roles.get("time") or _only("time", _time_columns(others), others)
        roles["time"] = _with_date(time, kinds)
    if value not in roles:
        free = {name: kind for name, kind in kinds.items() if name not in sum(roles.values(), [])}
        numbers = [x for x, kind in free.items() if kind == "number" and not counts_rows(table[x])]
        numbers = numbers or [x for x in free if has_units(table[x])]
        given = options.off if options.on is None else options.on
        found = numbers if value == "level" else _state_columns(table, free, given)
        roles[value] = _only(value, found or list(free), kinds)
        if value == "state" and given is None and _is_count(table[roles[value][0]]):
            raise ValueError(
                f"{roles[value][0]} holds numbers beside 0 and 1, so it is no state: "
                "give level with above, or on and off"
            )
    return roles


def _lone_time(table: pd.DataFrame, kinds: Mapping[str, str], clock: bool) -> list[str]:
    """The one column of times in a log with durations, if there is one."""
    times = _time_columns(kinds) or _matching("end", kinds)
    durations = set(_matching("duration", kinds)) - set(times)
    if len(times) != 1 or kinds[times[0]] == "timestamp":
        return times if len(times) == 1 else []
    if kinds[times[0]] == "number":  # a list of lengths may have a column called time too
        unix = pd.to_numeric(table[times[0]].head(100), errors="coerce").median() > 3e8
        return times if durations and (clock or unix or re.search(_ENDED, words(times[0]))) else []
    return times if durations and kinds[times[0]] == "clock" and "date" in kinds.values() else []


def _of_jobs(
    table: pd.DataFrame, kinds: dict[str, str], roles: dict[str, list[str]], clock: bool = False
) -> dict[str, list[str]]:
    """The columns for `length`, or for two of `start`, `end` and `duration`."""
    usable = [name for name, kind in kinds.items() if kind != "text"]

    def guess(role: str) -> list[str]:
        taken = [name for names in roles.values() for name in names]
        found = [name for name in _matching(role, kinds) if name not in taken]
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
    spans = [name for name in usable if kinds[name] in ("number", "clock", "span")]
    spans = [name for name in spans if not (len(usable) > 1 and counts_rows(table[name]))]
    by_end = {"end", "duration"} <= roles.keys()
    start = roles.get("start") or ([] if by_end else guess("start"))
    times = roles.get("end") or _lone_time(table, {x: kinds[x] for x in usable}, clock)
    if not start and times and (len(stamps) < 2 or by_end):
        role = "end" if "end" in roles or re.search(_ENDED, words(times[0])) else "start"
        roles[role] = _with_date(times, kinds)
        if duration := roles.get("duration") or guess("duration"):
            return {role: roles[role], "duration": duration}
    elif start := start or (stamps[:1] if len(stamps) == 2 else []):
        roles["start"] = start
        if not {"end", "duration"} & roles.keys():
            others = [name for name in stamps if name not in start]
            if end := guess("end") or (others if len(stamps) == 2 == len(others) + 1 else []):
                roles["end"] = end
            elif duration := guess("duration"):
                roles["duration"] = duration
        if len(roles) == 2:
            return {
                role: x if role == "duration" else _with_date(x, kinds) for role, x in roles.items()
            }
    elif "end" not in roles and (not stamps or "duration" in roles):
        length = roles.get("duration") or guess("duration") or (spans if len(spans) == 1 else [])
        if length and not stamps:
            return {"length": length}
    raise ValueError(
        f"cannot tell which of the columns {', '.join(kinds)} to use: "
        "give length for a list of busy periods, start with end or duration for a log, "
        "or time with state or level for a record"
    )


def listed(table: pd.DataFrame, wanted: Any) -> list[str]:
    if isinstance(wanted, str) and wanted not in table.columns:
        wanted = wanted.split("+")
    return [find(table, name) for name in ([wanted] if isinstance(wanted, str | int) else wanted)]


def _with_date(names: list[str], kinds: Mapping[str, str]) -> list[str]:
    """Complete half of a date and time with the other half, and put the date first."""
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
