"""Turns the rows of a log of jobs, or of a record of states or readings, into a `Timeline`."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jaxq.core.warning import warn_caller
from jaxq.io.account import Reading, shown
from jaxq.io.parsing import sources, values
from jaxq.io.parsing.table import ParsedTable, warn_of_clock
from jaxq.io.parsing.timestamps import NEVER
from jaxq.io.periods import coding, states
from jaxq.io.periods.merging import merge_jobs
from jaxq.io.periods.signals import Rules
from jaxq.io.periods.timeline import Timeline, rounding_step
from jaxq.io.times import DAY, MICRO, SECONDS, Times

Parsed = tuple[pd.DataFrame, bool, Callable[[pd.DataFrame], Timeline]]
"""The usable rows, whether their times are clock times, and a function that builds the timeline of
any subset of those rows, such as one group."""
_FAR_FUTURE = 10 * 365 * DAY
"""An end this long after the last start is a placeholder, such as 9999-12-31, for a running job.
Ten years is a judgement: longer than a real job, and nearer than the usual placeholders."""
_FEWEST_JOBS_TO_JUDGE = 20
"""With fewer jobs, the 90% quantile says too little to call any job an outlier."""
_FEW_JOBS = 0.01
"""At most this share of the jobs, or 3 if that is more, count as outliers."""
_LONG_JOB = 20
"""A job is an outlier if it lasts more than this many times the 90% quantile of the lengths."""
_MUCH_TIME = 0.15
"""Outliers get a warning if they hold more than this share of the total length. Like the limits
above, it is a judgement that trades missed errors against false alarms on heavy tails."""


def read_jobs(rows: ParsedTable, roles: dict[str, list[str]]) -> Parsed:
    """Parse a log with one row for each job. `roles` maps each role to its columns."""
    (starts, local, zoned, zone), ends, clock = rows.starts_and_ends(roles)
    latest = starts[starts < NEVER].max() if clock else np.inf
    running = ends > latest + _FAR_FUTURE
    # A running job is censored at the last time that the log shows.
    ends = ends.mask(running, np.fmax(latest, ends[~running].max()))
    # Only a job whose start is itself a placeholder can now end before it starts.
    rows.skip(ends < starts, "the start is not a time")
    if rows.options.job_lengths is not None:
        low, high = _limits(rows.options.job_lengths)
        per_unit = SECONDS[rows.options.unit or "minutes"] * MICRO if clock else 1
        lengths = (ends - starts) / per_unit
        outside = (lengths > high) | ((lengths <= low) & ~running)
        rows.skip(outside, "job_lengths leaves the job out")
    if not clock and any(map(values.names_a_date, set(rows.table) - set(sum(roles.values(), [])))):
        warn_caller("the starts are plain numbers, so the date column beside them is not used")
    jobs = rows.usable(start=starts, end=ends, local=local, running=running)
    if not clock:
        warn_of_clock(jobs.start)
    if rows.options.job_lengths is None:
        _warn_of_long_jobs((jobs.end - jobs.start).to_numpy())
    return jobs, clock, lambda jobs: _merged(jobs, clock, _bridge(rows, clock)).in_zone(zoned, zone)


def _limits(job_lengths: tuple) -> tuple[float, float]:
    """The validated (low, high) of `job_lengths`. None means no limit on that side."""
    try:
        limits = zip(job_lengths, (-1, np.inf), strict=True)
        low, high = (default if x is None else float(x) for x, default in limits)
    except (TypeError, ValueError):
        low = high = np.nan
    if not low < high:
        raise ValueError(f"job_lengths must be (low, high) with low < high, got {job_lengths!r}")
    return low, high


def _warn_of_long_jobs(lengths: np.ndarray) -> None:
    """Warn if a few very long jobs, which may never have been closed, hold much of the time."""
    if len(lengths) >= _FEWEST_JOBS_TO_JUDGE:
        long = np.sort(lengths[lengths > _LONG_JOB * np.quantile(lengths, 0.9)])
        long = long[-max(int(_FEW_JOBS * len(lengths)), 3) :]
        if long.sum() > _MUCH_TIME * lengths.sum():
            warn_caller(
                f"{len(long)} of {len(lengths):,} jobs hold {long.sum() / lengths.sum():.0%} "
                "of the time of all jobs; if they were never closed, give job_lengths to drop them"
            )


def _bridge(rows: ParsedTable, clock: bool) -> float:
    """The option `bridge` in the unit of the parsed times: microseconds, or plain numbers."""
    scale = SECONDS[rows.options.unit or "minutes"] * MICRO if clock else 1
    return states.pause(rows.options.bridge, scale)


def _merged(jobs: pd.DataFrame, clock: bool, bridge: float) -> Timeline:
    """The timeline of the busy periods that overlapping jobs form."""
    order = np.argsort(jobs.start.to_numpy(), kind="stable")
    columns = "start", "end", "local", "running"
    first, last, local, running = (jobs[x].to_numpy()[order] for x in columns)
    begins, finishes = merge_jobs(first, last, bridge)
    # Lengths are measured in UTC. Each period is then placed in local time by its first job.
    offsets = (local - first)[np.searchsorted(first, begins)]
    busy = finishes - begins
    quiet = np.stack([(finishes + offsets)[:-1], begins[1:] - finishes[:-1]], -1)
    # A period is censored if it lasts until the time at which the running jobs were cut off.
    censored = finishes >= last[running].min() if running.any() else None
    step = rounding_step(np.append(first, last), busy, clock)
    covered = shown(local[0], clock), shown(finishes[-1] + offsets[-1], clock)
    share = float(busy.sum() / (finishes[-1] - begins[0] or np.inf))
    reading = Reading("jobs", first=covered[0], last=covered[1], busy_share=share)
    job_columns = local, last - first, running, local - first
    no_gaps = np.zeros((0, 2))
    after = np.arange(len(busy))
    return Timeline(
        begins + offsets, busy, censored, quiet, after, no_gaps, step, reading, job_columns, offsets
    )


def read_states(rows: ParsedTable, roles: dict[str, list[str]], by: list[str]) -> Parsed:
    """Parse a record of states or readings. `by` names the column of the groups, if any."""
    options = rows.options
    ends = None
    if "time" in roles:
        times, clock = rows.record_times(roles["time"])
    else:
        times, ends, clock = rows.starts_and_ends(roles)
    given = options.above, options.silence, options.cumulative, _bridge(rows, clock)
    rules = states.rules("level" in roles, *given)
    held, coded, taken = _values(rows, roles, rules)
    if ends is None and rows.skipped:
        # A skipped row may have changed the state at any time after the row before it. So if their
        # states differ, the earlier row's value becomes unknown.
        lost = pd.Series(coded.index.isin(list(rows.skipped)), coded.index)
        backwards = times.absolute.dropna().is_monotonic_decreasing
        hidden = lost & coded.isin([0, 1]) & (coded != coded.shift(-1 if backwards else 1))
        held = held.mask(hidden.shift(1 if backwards else -1, fill_value=False))
    source_columns = roles.get("any_of", [])
    source = rows.table.groupby(source_columns).ngroup() if source_columns else 0
    columns = {"time": times.absolute, "local": times.local, "value": held, "state": coded}
    usable = rows.usable(**columns, end=times.absolute if ends is None else ends, source=source)
    others = rows.table.drop(columns=sum((x for role, x in roles.items() if role != "any_of"), []))
    sources.require_one(others, usable[usable.state.isin([0, 1])], by + source_columns)
    if not clock:
        warn_of_clock(usable.time)

    def periods(record: pd.DataFrame) -> Timeline:
        form = "timestamp" if clock else "number"
        given = Times(record.time.to_numpy(), record.local.to_numpy(), form)
        until = None if ends is None else record.end.to_numpy()
        source_numbers = record.source.to_numpy() if source_columns else None
        found = states.timeline(given, record.value.to_numpy(float), rules, until, source_numbers)
        found = found.in_zone(times.zoned, times.zone)
        return found._replace(reading=dataclasses.replace(found.reading, **taken))

    return usable, clock, periods


def _values(
    rows: ParsedTable, roles: dict[str, list[str]], rules: Rules
) -> tuple[pd.Series, pd.Series, dict[str, Any]]:
    """Each row's value, each row's state code, and the values that were taken as on and off.

    The value is the reading if there is a threshold, and otherwise the state code itself. See
    `coding.meanings` for the codes.
    """
    column = rows.table[(roles.get("level") or roles["state"])[0]]
    if (column == "").all():
        raise ValueError(f"the column {column.name} is empty")
    if rules.above is None:
        distinct = column.unique()
        codes = coding.meanings(distinct, rows.options.on, rows.options.off)
        coded = column.map(dict(zip(distinct, codes))).astype(float)
        return coded, coded, coding.described(distinct, codes)
    readings = rows.numbers(column.name, with_units=True)
    if readings.isna().all():
        example = column[column != ""].iloc[0]
        raise ValueError(f"the column {column.name} holds no numbers, only text like {example!r}")
    return readings, pd.Series(coding.over(readings.to_numpy(), rules.above), column.index), {}
