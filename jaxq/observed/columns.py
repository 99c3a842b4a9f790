"""Which columns of a table hold the lengths, or the starts and the ends."""

import re
from collections.abc import Mapping
from typing import Any

import pandas as pd

from jaxq.observed.values import kind_of, words

_PATTERNS = {
    "start": r"\b(start|begin|from\b|arriv)",
    "end": r"\b(end(ed|s|time|date)?\b|stop|finish|to\b|until|depart)",
    "duration": r"dur|length|elapsed|\b(busy|minutes|seconds|hours)\b",
}
_TIMES = ("moment", "date", "clock")


def find(table: pd.DataFrame, wanted: str | int) -> str:
    """The column with this name, in any case, or at this position."""
    names = list(table.columns)
    key = words(str(wanted)).replace(" ", "")
    matches = [name for name in names if name == wanted] or [
        name for name in names if words(name).replace(" ", "") == key
    ]
    if not matches and str(wanted).isdigit():
        matches = names[int(wanted) : int(wanted) + 1]
    if len(matches) != 1:
        hint = "" if str(wanted).isascii() else " (if the names look garbled, give encoding)"
        raise ValueError(
            f"no single column is named {wanted!r}; the columns are {', '.join(names)}{hint}"
        )
    return matches[0]


def assign(table: pd.DataFrame, named: Mapping[str, Any]) -> dict[str, list[str]]:
    """The columns for `length`, or for `start` and one of `end` and `duration`."""
    if "length" in named and len(named) > 1 or {"end", "duration"} <= named.keys():
        raise ValueError("name either length, or start with one of end and duration")
    kinds = {name: kind_of(table[name]) for name in table.columns}
    usable = [name for name, kind in kinds.items() if kind != "text"]
    roles = {role: _named(table, wanted) for role, wanted in named.items()}
    if "length" in roles:
        return roles

    def guess(role: str) -> list[str]:
        taken = [name for names in roles.values() for name in names]
        found = [
            name for name in usable if re.search(_PATTERNS[role], words(name)) and name not in taken
        ]
        if role == "duration":
            found = [
                name
                for name in found
                if kinds[name] in ("number", "clock") and "idle" not in words(name)
            ]
        elif any(kinds[name] in _TIMES for name in [*found, *roles.get("start", [])]):
            found = [name for name in found if kinds[name] in _TIMES]
        pair = role != "duration" and sorted(kinds[name] for name in found) == ["clock", "date"]
        if len(found) > 1 and not pair:
            option = role if role != "duration" or "start" in roles else "length"
            raise ValueError(
                f"the {option} may be in any of the columns {', '.join(found)}: give {option}"
            )
        return found

    moments = [name for name in usable if kinds[name] == "moment"]
    spans = [
        name
        for name in usable
        if kinds[name] in ("number", "clock")
        and not (len(usable) > 1 and _counts_rows(table[name]))
    ]
    if start := roles.get("start") or guess("start") or (moments[:1] if len(moments) == 2 else []):
        roles["start"] = start
        if not {"end", "duration"} & roles.keys():
            others = [name for name in moments if name not in start]
            if end := guess("end") or (others if len(moments) == 2 == len(others) + 1 else []):
                roles["end"] = end
            elif duration := guess("duration"):
                roles["duration"] = duration
        if len(roles) == 2:
            return {
                role: names if role == "duration" else _with_date(names, kinds)
                for role, names in roles.items()
            }
    elif "end" not in roles and (not moments or "duration" in roles):
        length = roles.get("duration") or guess("duration") or (spans if len(spans) == 1 else [])
        if length and not moments:
            return {"length": length}
    raise ValueError(
        f"cannot tell which of the columns {', '.join(kinds)} to use: "
        "give length for a list of busy periods, or start with end or duration for a log"
    )


def _named(table: pd.DataFrame, wanted: Any) -> list[str]:
    if isinstance(wanted, str) and wanted not in table.columns:
        wanted = wanted.split("+")
    return [find(table, name) for name in ([wanted] if isinstance(wanted, str | int) else wanted)]


def _counts_rows(column: pd.Series) -> bool:
    first = pd.to_numeric(column.head(50), errors="coerce")
    return len(first) > 2 and first.iloc[0] in (0, 1) and bool((first.diff().iloc[1:] == 1).all())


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
        names = names + (siblings or (others if missing == "date" else []))[:1]
    return sorted(names, key=lambda name: kinds[name] == "clock")
