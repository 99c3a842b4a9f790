"""Hold a plan against the jobs that really came."""

from typing import Any

import numpy as np

from jaxq.core import ranges
from jaxq.core.results import Result
from jaxq.io import clock
from jaxq.io.periods.merging import merge_jobs, number_present
from jaxq.io.times import DAY, Times, microseconds_in, spans, starts_and_gaps
from jaxq.planning.schedules import Schedule

_RESAMPLES, _BLOCKS = 2000, 20
_MOST_SLOTS = 50_000_000


class Backtest(Result):
    """What `backtest` gives.

    Attributes:
        overflow: the share of time with more jobs present than servers.
        by_slot: that share in each slot of a schedule; NaN for one that the log does not cover.
        overflows: how many stretches of such time there were.
        overflow_length: their mean length, or 0 if there was none.
        low, high: a 95% interval for `overflow`, from resampling whole days.
        load: the mean number of jobs present in each slot.
    """

    overflow: float
    by_slot: np.ndarray
    overflows: int
    overflow_length: float
    low: float
    high: float
    load: np.ndarray

    @property
    def interval(self) -> tuple[float, float]:
        """(`low`, `high`)."""
        return self.low, self.high


def backtest(
    plan: Any,
    starts: Any,
    lengths: Any,
    *,
    gaps: Any = None,
    unit: str | None = None,
    seed: int = 0,
) -> Backtest:
    """How often the jobs of a log were more than the servers of a plan.

    The log counts from its first start to its last. Jobs above the servers are not turned away.

    Args:
        plan: a schedule, a reserve, a pool, or a number of servers.
        starts: when each job starts: numbers on the plan's own scale, or datetimes.
        lengths: how long each takes: numbers in the plan's unit, or timedeltas.
        gaps: rows of (from, to) in which nothing was logged.
        unit: the plan's unit of time. By default it follows from the period of a daily or weekly
            schedule, and is minutes for datetimes. With no day to go by, the interval comes from
            whole periods of a schedule, or from 20 equal parts of the log.
        seed: of the resampling.

    Returns:
        The share of time above the plan, overall and by slot, and the number and mean length of the
        overflows.

    Examples:
        >>> found = jq.planning.backtest(1, starts=[0, 1, 8, 10], lengths=[3, 1, 1, 1])
        >>> print(found.overflow, found.overflows)
        0.1 1
    """
    servers = getattr(plan, "servers", plan)
    servers = ranges.known("backtest", "servers", servers, ranges.NONNEGATIVE)
    if servers.ndim != isinstance(plan, Schedule):
        raise ValueError(f"backtest: plan must be one plan, got servers of shape {servers.shape}")
    servers = servers.ravel()
    slot = float(plan.starts[1]) if len(servers) > 1 else np.inf
    period = float(f"{slot * len(servers):.12g}")
    day = clock.day_length(period) if unit is None else DAY / microseconds_in("backtest", unit)
    day = day or (1440 if Times.are_typed(starts) else None)
    scale = DAY / (day or 1440)
    begins, holes = starts_and_gaps("backtest", starts, gaps, scale, on_the_wall=True)
    lengths = spans("backtest", "lengths", lengths, scale)
    lengths = ranges.known("backtest", "lengths", lengths, ranges.NONNEGATIVE)
    if begins.ndim != 1 or begins.shape != lengths.shape or len(np.unique(begins)) < 2:
        raise ValueError(
            "backtest: starts and lengths must be lists of one length, with two or more "
            "different starts"
        )

    first, last = begins.min(), begins.max()
    block = day or period
    block = block if last - first >= 2 * block else (last - first) / _BLOCKS
    if (last - first) / min(slot, block) > _MOST_SLOTS:
        raise ValueError("backtest: the log spans too many slots; are it and the plan in one unit?")
    edges = [x * np.arange(first // x, last // x + 1) for x in (slot, block) if x < np.inf]
    events = np.concatenate([begins, begins + lengths, holes.ravel(), *edges])
    t = np.unique(events.clip(first, last))
    middles, unseen = (t[1:] + t[:-1]) / 2, np.column_stack(merge_jobs(*holes.T)).ravel()
    widths = np.diff(t) * (np.searchsorted(unseen, middles) % 2 == 0)
    present = number_present(begins, begins + lengths, middles)
    slots = (middles // slot).astype(int) % len(servers)
    above = (present > servers[slots]) & (widths > 0)
    count = int(np.count_nonzero(np.diff(above.astype(int), prepend=0) > 0))

    days = (middles // block - first // block).astype(int)
    over, covered = np.bincount(days, widths * above), np.bincount(days, widths)
    if not covered.any():
        raise ValueError("backtest: the gaps cover the whole log")
    over, covered = over[covered > 0], covered[covered > 0]
    random = np.random.default_rng(seed)
    draws = (random.integers(len(over), size=len(over)) for _ in range(_RESAMPLES))
    low, high = np.quantile([over[x].sum() / covered[x].sum() for x in draws], [0.025, 0.975])
    with np.errstate(invalid="ignore"):
        by_slot, load = (
            np.bincount(slots, widths * x, len(servers)) / np.bincount(slots, widths, len(servers))
            for x in (above, present)
        )
    share, length = over.sum() / covered.sum(), over.sum() / max(count, 1)
    return Backtest(share, by_slot, count, length, low, high, load)
