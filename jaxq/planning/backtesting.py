"""Backtest a plan: compare its servers with the number of jobs that a record shows present.

A backtest for the waits reads the plan and the record here too, and goes on in `replays.py`.
"""

from typing import Any, overload

import numpy as np

from jaxq.core import ranges
from jaxq.core.results import Result, extra
from jaxq.core.warning import warn_caller
from jaxq.fitting import data
from jaxq.io.clock import Clock, unit_of_period, units_in_a_day
from jaxq.io.observations import Observations
from jaxq.io.times import microseconds_in
from jaxq.planning import histories, resampling
from jaxq.planning.histories import ROUNDING, History
from jaxq.planning.replays import Replay, replayed
from jaxq.planning.schedules import Schedule
from jaxq.planning.staffing import Staffing

_MOST_SLOTS = 50_000_000
"""More slots would take gigabytes, and suggest that the log and the plan differ in their unit."""


class Backtest(Result):
    """The result of `backtest`.

    Attributes:
        overflow: the share of time with more jobs present than servers.
        by_slot: that share in each slot of a schedule; NaN for one that the log does not cover.
        overflows: how many stretches of such time there were.
        overflow_length: their mean length, or 0 if there was none.
        low, high: a 95% interval for `overflow`, from resampling whole days.
        load: the mean number of jobs present in each slot.
        excess: the mean number of jobs above the servers.

    Examples:
        >>> found = jq.planning.backtest(1, starts=[0, 1, 8, 10], lengths=[3, 1, 1, 1])
        >>> print(found.overflows, found.overflow_length)
        1 1.0
    """

    overflow: float
    by_slot: np.ndarray
    overflows: int
    overflow_length: float
    low: float
    high: float
    load: np.ndarray
    excess: float = extra()

    @property
    def interval(self) -> tuple[float, float]:
        """The 95% interval for `overflow`, as (`low`, `high`)."""
        return self.low, self.high


@overload
def backtest(
    plan: Any,
    starts: Any,
    lengths: Any = ...,
    *,
    gaps: Any = ...,
    unit: str | None = ...,
    seed: int = ...,
) -> Backtest: ...
@overload
def backtest(
    plan: Any,
    starts: Any,
    lengths: Any = ...,
    *,
    gaps: Any = ...,
    unit: str | None = ...,
    seed: int = ...,
    within: float,
) -> Replay: ...
def backtest(
    plan: Any,
    starts: Any,
    lengths: Any = None,
    *,
    gaps: Any = None,
    unit: str | None = None,
    seed: int = 0,
    within: float | None = None,
) -> Backtest | Replay:
    """How often a record had more jobs present than a plan has servers, or how long they wait.

    A log is judged from its first start to its last. Jobs above the servers are not turned away. A
    schedule from a fit keeps that fit's clock, and datetimes in any zone are converted to it.

    With `within`, the jobs are replayed instead: each arrives at its start, and waits for a server,
    first come, first served. None leaves, and one in service goes on when the servers fall. If the
    logged jobs queued, their starts must be their times of arrival, and their lengths must leave
    the waits out.

    Args:
        plan: a schedule, a staffing, a reserve, a pool, or a number of servers.
        starts: `Observations` of jobs or of counts. Or else when each job starts: numbers on the
            plan's own scale, or datetimes.
        lengths: how long each takes: numbers in the plan's unit, or timedeltas.
        gaps: rows of (from, to) in which nothing was logged.
        unit: the plan's unit of time. By default it is that of a schedule's clock, or follows from
            a daily or weekly period, and is otherwise minutes. With no day to go by, the interval
            comes from whole periods of a schedule, or from 20 equal parts of the log.
        seed: the random seed of the resampling.
        within: the longest wait that counts as in time, in the plan's unit. It needs jobs.

    Returns:
        A `Backtest`: the share of time above the plan, overall and by slot, and the number and mean
        length of the overflows. With `within`, a `Replay`: the waits, and the share in time.

    Examples:
        >>> found = jq.planning.backtest(1, starts=[0, 1, 8, 10], lengths=[3, 1, 1, 1])
        >>> print(found.overflow, found.overflows)
        0.1 1
    """
    servers = getattr(plan, "servers", plan)
    servers = ranges.known("backtest", "servers", servers, ranges.NONNEGATIVE)
    clock = None
    has_slots = False
    if isinstance(plan, Schedule | Staffing):
        clock = plan.clock
        has_slots = plan.starts is not None
    if servers.ndim != has_slots:
        raise ValueError(f"backtest: plan must be one plan, got servers of shape {servers.shape}")
    servers = servers.ravel()
    slot = float(plan.starts[1]) if len(servers) > 1 else np.inf
    # Rounding to 12 digits recovers an exact day or week from the length of a slot.
    period = float(f"{slot * len(servers):.12g}")
    unit = _unit_of_plan(unit, clock, period)
    if isinstance(starts, Observations):
        if lengths is not None or gaps is not None:
            raise ValueError("backtest: Observations have their own lengths and gaps")
        unit = unit or starts.unit
        history = histories.of_record(starts, unit or "minutes", clock)
    elif lengths is None:
        raise ValueError("backtest: give the lengths of the jobs, or Observations as starts")
    else:
        history = histories.of_jobs(starts, lengths, gaps, unit or "minutes", clock)
    day = units_in_a_day(unit or "minutes") if unit or history.times.clock else None
    has_dates = history.times.clock and history.times.clock.origin
    if day and has_dates and not (clock and clock.origin) and _drifts_over_weeks(period, day):
        warn_caller(
            "backtest: the schedule's period does not divide a week, and it has no origin, so it "
            "is taken to begin on the Monday before the log does",
        )
    if within is None:
        return held_against(history, servers, slot, day or period, seed)
    within = ranges.one_number("backtest", "within", within, ranges.NONNEGATIVE)
    _refuse_many_slots(history, slot)
    return replayed(history, servers, slot, day or period, within, seed)


def _unit_of_plan(unit: str | None, clock: Clock | None, period: float) -> str | None:
    """The plan's unit of time: its clock's, else the given one, else one its period implies."""
    if unit is not None:
        microseconds_in("backtest", unit)  # This raises for an unknown unit.
    if clock and unit not in (None, clock.unit):
        raise ValueError(f"backtest: the plan is in {clock.unit}, so unit must not be {unit}")
    return clock.unit if clock else unit or unit_of_period(period)


def _drifts_over_weeks(period: float, day: float) -> bool:
    """Whether the period fails to divide a week, so that it starts differently each Monday."""
    in_a_week = 7 * day / period
    return abs(in_a_week - round(in_a_week)) > 1e-9


def _refuse_many_slots(history: History, slot: float) -> None:
    if (history.last - history.first) / slot > _MOST_SLOTS:
        raise ValueError("backtest: the log spans too many slots; are it and the plan in one unit?")


def held_against(
    history: History, servers: np.ndarray, slot: float, block: float, seed: int = 0
) -> Backtest:
    """The backtest of a schedule of `servers` against the history of the number present.

    `slot` is the length of a slot in local (wall-clock) time, or inf for a constant plan. The
    interval comes from a bootstrap that resamples whole blocks of length `block`, usually days.
    """
    first = history.first
    last = history.last
    block = resampling.block_length(last - first, block)
    _refuse_many_slots(history, min(slot, block))
    edges = [block * np.arange(first // block, last // block + 1)]
    if slot < np.inf:
        # The slots follow local time, so their edges shift at each change of the clocks.
        for moved in np.unique(history.times.moved):
            numbers = np.arange((first + moved) // slot, (last + moved) // slot + 1)
            edges.append(slot * numbers - moved)
    # Cut the time into pieces in which the number present, the slot and the block are all constant.
    # Each piece is judged at its middle, and one that lies in a gap gets a width of 0.
    t = np.unique(np.concatenate([history.changes, history.gaps.ravel(), *edges]).clip(first, last))
    apart = np.diff(t) > ROUNDING * np.abs(t).max()
    middles = (t[1:] + t[:-1])[apart] / 2
    widths = np.diff(t)[apart] * ~data.within(history.gaps, middles)
    present = history.present(middles)
    slots = (history.times.to_wall(middles) // slot).astype(int) % len(servers)
    above = (present > servers[slots]) & (widths > 0)
    count = int(np.count_nonzero(np.diff(above.astype(int), prepend=0) > 0))

    blocks = (middles // block - first // block).astype(int)
    covered = np.bincount(blocks, widths)
    if not covered.any():
        raise ValueError("backtest: the gaps cover the whole log")
    over = np.bincount(blocks, widths * above)
    low, high = resampling.interval(over, covered, seed)
    with np.errstate(invalid="ignore"):
        by_slot, load = (
            np.bincount(slots, widths * x, len(servers)) / np.bincount(slots, widths, len(servers))
            for x in (above, present)
        )
    share = over.sum() / covered.sum()
    length = over.sum() / max(count, 1)
    excess = widths @ (present - servers[slots]).clip(0) / covered.sum()
    return Backtest(share, by_slot, count, length, low, high, load, excess=excess)
