"""Decides whether a table is a record of counts, and which columns hold its times and counts.

The hard case is a table with two times and a number in each row. It may be a log of jobs, or
samples whose second time closes an interval or says when the row was exported. The names, the
spacing of the times and the behaviour of the number decide. The thresholds are judgements that
trade a wrong guess against asking the user to name the column.
"""

import re
from collections.abc import Mapping

import numpy as np

from jaxq.core.warning import warn_caller
from jaxq.io.formats.cells import counts_rows
from jaxq.io.parsing import columns, lookalikes
from jaxq.io.parsing.table import ParsedTable
from jaxq.io.parsing.values import unit_in, words
from jaxq.io.periods import spacing

Roles = dict[str, list[str]]
"""The columns that serve for each role."""
ROLES = frozenset({"count", "arrivals"})
"""A table with one of these roles is a record of counts."""
_ADVICE = "give count for the number present, or arrivals for the arrivals in each interval"

_SAMPLE = 2000
"""The spacing of the times is first judged from this many rows, to avoid parsing a long log
twice."""
_FEW_TIMES = 4
"""Fewer times than this may be even by chance."""
_FEW_INTERVALS = 10
"""Fewer jobs than this may be of one length and back to back by chance."""
_MOSTLY = 0.9
"""The share of the rows that must agree, which allows for a few bad ones."""
_ROWS_ALIKE = 0.7
"""The share of the distinct times that must have the same number of rows: one for each source."""
_BATCH = 5
"""A column with this many times fewer distinct values than another holds the times of exports,
which stamp a whole batch of rows at once."""
_SMOOTH = 1.0
"""A series is smooth if its mean squared change is below this multiple of its variance. The ratio
is 2(1 - r) for a correlation r between successive values, so 1 means r > 0.5."""
_LABEL = r"\b(u?id|code|status|state|mode|type|priority|zip|port|index)\b"
"""The names of numbers that label a row, and count nothing."""
_MEASURE = (
    r"\b(k?wh?|watts?|power|volts?|voltage|amps?|temp|temperature|humidity|percent|pct|ppm|bytes"
    r"|price|latency|runtime|took|time)\b|^(hour|minute|day|weekday|month|year)$"
)
"""The names of whole numbers that are seldom counts."""
_COUNT = r"\b(counts?|occupan\w+|number|present|queue|in ?flight|concurren\w+|arrivals)\b"
"""The names that say that a number is a count."""
_OF_A_JOB = (
    rf"{columns.PATTERNS['start']}|{columns.ENDED}"
    r"|launch|submit|open|resolv|return|answer|admit|discharg|pick|drop|exit|check(in|out)|\b(in|out)\b"
)
"""The names of the times at which a job starts or ends."""
_OF_A_COPY = (
    r"\b(load|upload|download|ingest|insert|import|export|extract|fetch|scrape|retriev|cop[iy]"
    r"|sync|etl|publish|stored|saved|written|utc)"
)
"""The names of the times at which a row was copied, or of the same time in another zone."""
_ELAPSED = r"^(elapsed|(elapsed )?(seconds?|minutes?|hours?|days?)|step|tick)$"
"""The names of plain times that count from the beginning of a record."""


def assign(rows: ParsedTable, named: Roles, kinds: dict[str, str]) -> Roles | None:
    """The columns for each role, or None if the table is not to be read as counts."""
    if asked := ROLES & named.keys():
        (role,) = asked
        if len(named[role]) != 1:
            raise ValueError(f"{role} must name one column, got {', '.join(named[role])}")
        others = {name: kind for name, kind in kinds.items() if name not in named[role]}
        return _time_roles(rows, named, others) | {role: named[role]}
    options = rows.options
    state_options = options.on, options.off, options.above, options.bridge, options.any_of
    job_options = options.job_lengths, options.duration_unit
    # Counts are guessed only if no option suggests another kind of file.
    if named.keys() - {"time"} or options.cumulative:
        return None
    if any(option is not None for option in (*state_options, *job_options)):
        return None
    return _guess_roles(rows, named, kinds)


def _time_candidates(rows: ParsedTable, kinds: Mapping[str, str]) -> list[str]:
    """The columns that may hold the samples' times, of the most convincing sort that is present."""
    found = columns.time_columns(kinds)
    if found and kinds[found[0]] not in ("number", "span"):
        return found
    unix = list(lookalikes.unix_columns(rows.table, kinds))
    elapsed = [x for x, kind in kinds.items() if kind != "text" and re.search(_ELAPSED, words(x))]
    return unix or found or columns.matching("start", kinds) or elapsed


def _trial_times(rows: ParsedTable, names: list[str], most: int | None = _SAMPLE) -> np.ndarray:
    """The times in the first `most` rows, parsed only to judge their spacing. NaN on failure.

    Ambiguous dates are read day first. Any error is left for the real parsing to raise.
    """
    for dayfirst in (rows.options.dayfirst, True):
        options = rows.options._replace(where=None, timezone=None, dayfirst=dayfirst)
        try:
            (times,), _ = ParsedTable(rows.table.iloc[:most], options).times([names], None)
        except ValueError:
            continue
        return times.absolute.to_numpy()
    return np.full(len(rows.table.iloc[:most]), np.nan)


def _are_even(t: np.ndarray) -> bool:
    """Whether the times t are those of regular samples, from one source or from several."""
    distinct, repeats = np.unique(t[np.isfinite(t)], return_counts=True)
    if len(distinct) < _FEW_TIMES or not spacing.even_step(np.diff(distinct)):
        return False
    # A dense log of jobs, rounded to the minute, has even times too, but unequal numbers of rows.
    return bool(np.bincount(repeats).max() >= _ROWS_ALIKE * len(distinct))


def _is_regular(rows: ParsedTable, names: list[str], kinds: Mapping[str, str]) -> bool:
    """Whether the times in these columns are even, in the whole table or in its largest source."""
    if _are_even(_trial_times(rows, names)):
        return True
    # The first rows of a file in no order, or of many sources, do not show its step.
    t = _trial_times(rows, names, None)
    if _are_even(t):
        return True
    for name, column in rows.table.items():
        if kinds.get(name, "text") == "text" or re.search(_LABEL, words(name)):
            sources = column.factorize()[0]
            own = t[sources == np.bincount(sources).argmax()]
            if len(own) >= _FEW_INTERVALS and _are_even(own):
                return True
    return False


def _sampling_time(rows: ParsedTable, names: list[str], kinds: Mapping[str, str]) -> str | None:
    """The column, among `names`, that says when each sample was taken, or None if unclear.

    It prefers even times, and names that do not suggest a copy, and drops the times of batches.
    """
    moments = {name: _trial_times(rows, columns.with_date([name], kinds)) for name in names}
    even = [name for name in names if _are_even(moments[name])]
    own = [name for name in even or names if not re.search(_OF_A_COPY, words(name))]
    left = own or even or names
    sizes = {name: len(np.unique(moments[name])) for name in left}
    left = [name for name in left if _BATCH * sizes[name] > max(sizes.values())]
    if even:
        # A sample is taken before it is copied.
        return min(left, key=lambda name: np.nanmedian(moments[name]))
    return left[0] if len(left) == 1 else None


def _time_roles(rows: ParsedTable, named: Roles, kinds: Mapping[str, str]) -> Roles:
    """The columns of the samples' times, by role.

    The roles are `time`, or `end` alone, or for intervals `start` with `end` or `duration`.
    """
    given = {role: names for role, names in named.items() if role not in ROLES}
    if "duration" in given and len(given) == 1:
        raise ValueError("beside counts, duration is the length of each interval: give start too")
    if not given:
        candidates = _time_candidates(rows, kinds)
        alike = {
            x: kind for x, kind in kinds.items() if candidates and kind == kinds[candidates[0]]
        }
        starts = columns.matching("start", alike)
        ends = columns.matching("end", alike)
        if len(starts) == len(ends) == 1 and starts != ends and {*starts, *ends} & {*candidates}:
            given = {"start": starts, "end": ends}
        elif len(candidates) == 1:
            given = {"end" if candidates == ends else "time": candidates}
        elif candidates and (time := _sampling_time(rows, candidates, kinds)):
            given = {"time": [time]}
        else:
            listed = ", ".join(candidates or kinds)
            if not listed:
                raise ValueError("counts need a column of times beside them")
            raise ValueError(f"the time may be in any of the columns {listed}: give time")
    return {
        role: names if role == "duration" else columns.with_date(names, kinds)
        for role, names in given.items()
    }


def _holds_counts(rows: ParsedTable, name: str) -> bool:
    """Whether the column has whole numbers, not all 0 or 1. A few may be negative, for unknown."""
    try:
        numbers = rows.numbers(name).to_numpy()
    except ValueError:
        return True  # The real reading asks whether 1,234 has decimals or thousands.
    numbers = numbers[np.isfinite(numbers)]
    if not len(numbers) or (numbers % 1).any():
        return False
    return bool(numbers.max() > 1 and (numbers >= 0).mean() > 0.5)


def _is_duration(name: str, kind: str, beside_a_clock: bool) -> bool:
    """Whether a column that is named like a duration is one. `busy_gpus` is not."""
    text = words(name)
    if kind != "number" or unit_in(name) or re.search("dur|elapsed|period|time", text):
        return True
    if "length" in text:
        return not re.search(_COUNT, text)
    return text == "busy" and not beside_a_clock


def _are_intervals(rows: ParsedTable, roles: Roles) -> bool:
    """Whether the starts and the ends cut time into equal intervals, as jobs would not."""
    starts = _trial_times(rows, roles["start"])
    if len(np.unique(starts)) < _FEW_INTERVALS or not _are_even(starts):
        return False
    step = spacing.even_step(np.diff(np.unique(starts)))
    lengths = _trial_times(rows, roles["end"]) - starts
    usual = spacing.typical(lengths)
    # An interval may be written to end just before the next, as in 10:00 to 10:14.
    return (lengths == usual).mean() >= _MOSTLY and abs(usual - step) <= (1 - _MOSTLY) * step


def _repeats_the_other(rows: ParsedTable, names: list[str]) -> bool:
    """Whether one of two time columns is a batch time, or both are regular and a fixed lag
    apart."""
    first, second = (_trial_times(rows, [name]) for name in names)
    fewer, more = sorted(len(np.unique(x)) for x in (first, second))
    lags = second - first
    in_step = (lags == np.median(np.nan_to_num(lags))).mean() >= _MOSTLY
    return _BATCH * fewer <= more or (in_step and _are_even(first))


def _are_close_together(rows: ParsedTable, names: list[str]) -> bool:
    """Whether the two times in a row differ by little, compared with the step between rows."""
    first, second = (_trial_times(rows, [name]) for name in names)
    step = spacing.typical(np.diff(np.unique(first)))
    return spacing.typical(np.abs(second - first)) < spacing.JITTER * step


def _looks_sampled(rows: ParsedTable, name: str) -> bool:
    """Whether a column is named like a count, or changes smoothly from row to row.

    A property of separate jobs, such as their size, would not depend on the row before.
    """
    if re.search(_COUNT, words(name)):
        return True
    numbers = lookalikes.first_numbers(rows.table[name]).dropna().to_numpy()
    moves = np.diff(numbers)
    if len(moves) < _FEW_INTERVALS or not moves.min() < 0 < moves.max():
        return False
    return bool(np.mean(moves**2) < _SMOOTH * numbers.var())


def _runs_in_order(rows: ParsedTable, name: str) -> bool:
    """Whether the numbers are nearly sorted, as times are. Lengths may be called `time` too."""
    moves = np.diff(_trial_times(rows, [name]))
    return len(moves) > 0 and max((moves >= 0).mean(), (moves <= 0).mean()) >= _MOSTLY


def _may_be_counts(
    rows: ParsedTable, named: Roles, kinds: Mapping[str, str], times: list[str]
) -> list[str]:
    """The numeric columns that may be counts. It is empty for a log, a list or a state record."""
    table = rows.table
    filters = [columns.find(table, name) for name in rows.options.where or {}]
    others = {name: kind for name, kind in kinds.items() if name not in times + filters}
    numbers = [name for name, kind in others.items() if kind == "number"]
    numbers = [x for x in numbers if not counts_rows(table[x]) and not re.search(_LABEL, words(x))]
    if not numbers:
        return []
    is_plain = kinds[times[0]] in ("number", "span")
    is_unix = times[0] in lookalikes.unix_columns(table, kinds)
    if is_plain and not (named or is_unix or _runs_in_order(rows, times[0])):
        return []
    has_clock = is_unix or kinds[times[0]] == "timestamp"
    if any(_is_duration(x, others[x], has_clock) for x in columns.matching("duration", others)):
        return []
    if columns.is_record(table, kinds) or (named and columns.state_columns(table, others)):
        return []
    return numbers


def _guess_roles(rows: ParsedTable, named: Roles, kinds: dict[str, str]) -> Roles | None:
    """The roles if the table looks like counts though the caller did not say so, or else None.

    That needs exactly one column of whole numbers, not all 0 or 1, at even times.
    """
    times = named.get("time") or _time_candidates(rows, kinds)
    numbers = _may_be_counts(rows, named, kinds, times) if times else []
    if not numbers:
        return None
    found = (
        _time_roles(rows, named, kinds) if named else _times_of_samples(rows, kinds, times, numbers)
    )
    if found is None:
        return None
    used = sum(found.values(), [])
    numbers = [name for name in numbers if name not in used]
    whole = [name for name in numbers if _holds_counts(rows, name)]
    first = next(iter(found.values()))
    is_lone = len(whole) == 1 and not re.search(_MEASURE, words(whole[0]))
    if is_lone and _is_regular(rows, first, kinds):
        role = "arrivals" if re.search(r"\barrivals\b", words(whole[0])) else "count"
        return found | {role: whole}
    if numbers and not named and (len(times) > 1 or len(found) > 1):
        raise ValueError(_doubt_message(times + used, numbers))
    if len(whole) == 1 and re.search(_COUNT, words(whole[0])):
        raise ValueError(f"{whole[0]} may hold counts, but the times are not even: {_ADVICE}")
    return None


def _times_of_samples(
    rows: ParsedTable, kinds: Mapping[str, str], times: list[str], numbers: list[str]
) -> Roles | None:
    """The roles of the columns of times, or None if these look like the times of jobs."""
    ends = columns.matching("end", kinds)
    plain = {name: kinds[name] for name in numbers}
    if columns.matching("start", plain) and columns.matching("end", plain):
        return None
    dates = [name for name, kind in kinds.items() if kind == "date"]
    try:
        found = _time_roles(rows, {}, {x: kinds[x] for x in kinds if x in times + ends + dates})
    except ValueError:
        found = {}
    if found.keys() == {"start", "end"}:
        return found if _are_intervals(rows, found) else None
    if len(times) == 1:
        return found or None
    named_like_jobs = any(re.search(_OF_A_JOB, words(name)) for name in times)
    if len(times) > 2 or kinds[times[0]] == "clock":
        return None if named_like_jobs else found or None
    is_even = any(_are_even(_trial_times(rows, [name])) for name in times)
    if named_like_jobs and not is_even:
        return None
    named_as_copy = sum(bool(re.search(_OF_A_COPY, words(name))) for name in times) == 1
    if named_like_jobs:
        return found if found and named_as_copy else None
    # Any two of these signs will do. Even times alone may be those of scheduled jobs.
    signs = is_even + named_as_copy + any(_looks_sampled(rows, name) for name in numbers)
    is_record = signs >= 2 or _repeats_the_other(rows, times)
    if found and is_record:
        return found
    if is_record or (is_even and _are_close_together(rows, times)):
        raise ValueError(_doubt_message(times, numbers))
    if is_even:
        warn_caller(f"the file is read as a log of jobs, but {_doubt_message(times, numbers)}")
    return None


def _doubt_message(times: list[str], numbers: list[str]) -> str:
    """The message for a table that may be either samples or a log of jobs."""
    return (
        f"{' and '.join(dict.fromkeys(times))} may be the times of samples of "
        f"{' or '.join(numbers[:5])}: {_ADVICE}, or state or level for a record "
        "of those, or start and end for a log of jobs"
    )
