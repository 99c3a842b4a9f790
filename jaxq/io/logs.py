"""From the rows of a log of jobs, or of a record of states, to a timeline."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from jaxq.io.parsing import values
from jaxq.io.parsing.table import ParsedTable, warn
from jaxq.io.parsing.timestamps import NEVER, Timestamps
from jaxq.io.periods import states
from jaxq.io.periods.merging import merge_jobs
from jaxq.io.periods.timeline import Timeline, rounding_step
from jaxq.io.times import DAY, MICRO, SECONDS, Times

Parsed = tuple[pd.DataFrame, bool, Callable[[pd.DataFrame], Timeline]]
"""The usable rows, whether their times are clock times, and what makes periods of any of them."""
_FAR_FUTURE = 10 * 365 * DAY
_FEW_JOBS, _LONG_JOB, _MUCH_TIME = 0.01, 20, 0.15


def read_jobs(rows: ParsedTable, roles: dict[str, list[str]]) -> Parsed:
    (starts, local), ends, clock = rows.starts_and_ends(roles)
    latest = starts[starts < NEVER].max() if clock else np.inf
    running = ends > latest + _FAR_FUTURE
    ends = ends.mask(running, np.fmax(latest, ends[~running].max()))
    rows.skip(ends < starts, "the start is not a time")
    if rows.options.job_lengths is not None:
        low, high = _limits(rows.options.job_lengths)
        per_unit = SECONDS[rows.options.unit or "minutes"] * MICRO if clock else 1
        lengths = (ends - starts) / per_unit
        outside = (lengths > high) | ((lengths <= low) & ~running)
        rows.skip(outside, "job_lengths leaves the job out")
    if not clock and any(map(values.names_a_date, set(rows.table) - set(sum(roles.values(), [])))):
        warn("the starts are plain numbers, so the date column beside them is not used")
    jobs = rows.usable(start=starts, end=ends, local=local, running=running)
    if rows.options.job_lengths is None:
        _warn_of_long_jobs((jobs.end - jobs.start).to_numpy())
    return jobs, clock, lambda jobs: _merged(jobs, clock)


def _limits(job_lengths: tuple) -> tuple[float, float]:
    try:
        limits = zip(job_lengths, (-1, np.inf), strict=True)
        low, high = (default if x is None else float(x) for x, default in limits)
    except (TypeError, ValueError):
        low = high = np.nan
    if not low < high:
        raise ValueError(f"job_lengths must be (low, high) with low < high, got {job_lengths!r}")
    return low, high


def _warn_of_long_jobs(lengths: np.ndarray) -> None:
    if len(lengths) >= 20:
        long = np.sort(lengths[lengths > _LONG_JOB * np.quantile(lengths, 0.9)])
        long = long[-max(int(_FEW_JOBS * len(lengths)), 3) :]
        if long.sum() > _MUCH_TIME * lengths.sum():
            warn(
                f"{len(long)} of {len(lengths):,} jobs hold {long.sum() / lengths.sum():.0%} "
                "of the time of all jobs; if they were never closed, give job_lengths to drop them"
            )


def _merged(jobs: pd.DataFrame, clock: bool) -> Timeline:
    order = np.argsort(jobs.start.to_numpy(), kind="stable")
    columns = "start", "end", "local", "running"
    first, last, local, running = (jobs[x].to_numpy()[order] for x in columns)
    begins, finishes = merge_jobs(first, last)
    offsets, busy = (local - first)[np.searchsorted(first, begins)], finishes - begins
    quiet = np.stack([(finishes + offsets)[:-1], begins[1:] - finishes[:-1]], -1)
    censored = finishes >= last[running].min() if running.any() else None
    step = rounding_step(np.append(first, last), busy, clock)
    own, no_gaps = (local, last - first, running), np.zeros((0, 2))
    return Timeline(
        begins + offsets, busy, censored, quiet, np.arange(len(busy)), no_gaps, step, own
    )


def read_states(rows: ParsedTable, roles: dict[str, list[str]]) -> Parsed:
    options, ends = rows.options, None
    if "time" in roles:
        (times,), kind = rows.times([roles["time"]], options.clock)
        clock = kind != "number"
        if kind == "clock":
            passed = DAY * (times.absolute.ffill().diff() < -DAY / 2).cumsum()  # midnights
            times = Timestamps(times.absolute + passed, times.local + passed)
        rows.skip(~np.isfinite(times.absolute), "the time is not a time")
    else:
        times, ends, clock = rows.starts_and_ends(roles)
    if "level" in roles:
        readings = rows.numbers(roles["level"][0]).to_numpy()
        coded = pd.Series(states.over(readings, options.above), rows.table.index)
    else:
        column = rows.table[roles["state"][0]]
        distinct = column.unique()
        coded = column.map(dict(zip(distinct, states.meanings(distinct, options.on, options.off))))
    if ends is None and rows.skipped:
        # A row that is given up may have changed the state, at any time after the row before it.
        lost = pd.Series(coded.index.isin(list(rows.skipped)), coded.index)
        backwards = times.absolute.dropna().is_monotonic_decreasing
        hidden = lost & coded.notna() & (coded != coded.shift(-1 if backwards else 1))
        coded = coded.mask(hidden.shift(1 if backwards else -1, fill_value=False))

    def periods(record: pd.DataFrame) -> Timeline:
        form = "timestamp" if clock else "number"
        given = Times(record.time.to_numpy(), record.local.to_numpy(), form)
        until = None if ends is None else record.end.to_numpy()
        return states.timeline(given, record.state.to_numpy(float), until)

    usable = rows.usable(time=times.absolute, local=times.local, state=coded, end=ends)
    return usable, clock, periods
