"""Replay a log's jobs through a plan's servers, first come, first served, to find their waits."""

import heapq
import math

import numpy as np

from jaxq.core.results import Result
from jaxq.planning import resampling
from jaxq.planning.histories import ROUNDING, History


class Replay(Result):
    """The result of `backtest` with `within`.

    Attributes:
        service_level: the share of the jobs that started in time.
        by_slot: that share among those that arrived in each slot; NaN for a slot with none.
        mean_wait: the mean wait of all the jobs, in the plan's unit.
        low, high: a 95% interval for `service_level`, from resampling whole days.
        waits: the wait of each job, in the log's order.

    Examples:
        >>> found = jq.planning.backtest(1, [0, 1, 8, 10], [3, 1, 1, 1], within=1)
        >>> print(found.waits, found.service_level)
        [0. 2. 0. 0.] 0.75
    """

    service_level: float
    by_slot: np.ndarray
    mean_wait: float
    low: float
    high: float
    waits: np.ndarray

    @property
    def interval(self) -> tuple[float, float]:
        """The 95% interval for `service_level`, as (`low`, `high`)."""
        return self.low, self.high

    def _repr_html_(self) -> str:
        """A table with a row for each slot, which leaves out the waits of single jobs."""
        return Result._repr_html_(self._replace(waits=None))


def require_jobs(owner: str, history: History) -> np.ndarray:
    """The lengths of the history's jobs. A history of counts is refused."""
    if history.lengths is None:
        raise ValueError(
            f"{owner}: to find waits it needs a log of jobs, with the arrival and the length of "
            "each, and counts of the number present show neither"
        )
    return history.lengths


def _service_starts(jobs: np.ndarray, ends: list[float], servers: list[int], slot: float) -> list:
    """When the service of each job starts. A job that has started goes on if the servers fall.

    `jobs` has rows of (arrival, length, local time minus elapsed time), in the order of arrival.
    `ends` is a heap of the times at which the jobs in service end, and is used up.
    """
    starts = []
    now = -math.inf
    for arrival, length, moved in jobs.tolist():
        now = max(now, arrival)
        number = int((now + moved) // slot) if slot < math.inf else 0
        while True:
            while ends and ends[0] <= now:
                heapq.heappop(ends)
            if len(ends) < servers[number % len(servers)]:
                break
            slot_end = (number + 1) * slot - moved
            if ends and ends[0] < slot_end:
                now = ends[0]
            else:
                now = max(now, slot_end)
                number += 1
        heapq.heappush(ends, now + length)
        starts.append(now)
    return starts


def replayed(
    history: History, servers: np.ndarray, slot: float, block: float, within: float, seed: int = 0
) -> Replay:
    """The waits of the jobs that arrive from `history.first` to `history.last`.

    Earlier jobs hold servers until their logged ends. `slot` and `block` are as in `held_against`.
    """
    lengths = require_jobs("backtest", history)
    if servers.max() < 1:
        raise ValueError("backtest: the plan never has a whole server, so no job would start")
    arrivals = history.times.elapsed
    earlier_ends = (arrivals + lengths)[arrivals < history.first]
    running = np.sort(earlier_ends[earlier_ends > history.first]).tolist()
    kept = (arrivals >= history.first) & (arrivals <= history.last)
    if not kept.any():
        raise ValueError("no job arrived")
    jobs = np.stack([arrivals, lengths, history.times.moved], -1)[kept]
    arrivals = arrivals[kept]
    order = np.argsort(arrivals, kind="stable")
    waits = np.empty(len(jobs))
    waits[order] = _service_starts(jobs[order], running, servers.astype(int).tolist(), slot)
    waits -= arrivals
    in_time = waits <= within + ROUNDING * np.abs(arrivals).max()

    slots = (history.times.wall[kept] // slot).astype(int) % len(servers)
    with np.errstate(invalid="ignore"):
        by_slot = np.bincount(slots, in_time, len(servers)) / np.bincount(slots, None, len(servers))
    block = resampling.block_length(history.last - history.first, block)
    _, blocks = np.unique(arrivals // block, return_inverse=True)
    low, high = resampling.interval(np.bincount(blocks, in_time), np.bincount(blocks), seed)
    return Replay(in_time.mean(), by_slot, waits.mean(), low, high, waits)
