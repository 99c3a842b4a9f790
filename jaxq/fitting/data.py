"""Observed periods: checked, and condensed for a likelihood."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxq.core import Numeric, ranges
from jaxq.io.clock import Clock, units_in_a_day
from jaxq.io.periods.merging import merge_jobs

MIN_PERIODS = 5
TIE = 1e-9
"""Lengths this close, relative to their size, are the same length."""
MOST_ROWS = 1024
"""Past this many distinct lengths of one kind, neighbours are merged."""


def lengths(owner: str, name: str, values: Numeric, fewest: int) -> np.ndarray:
    if ranges.is_traced(values):
        raise ValueError(f"{owner}: {name} must be known, so {owner} cannot run under jit or vmap")
    array = ranges.known(owner, name, values, ranges.NONNEGATIVE).astype(float)
    if array.ndim != 1:
        raise ValueError(f"{owner}: {name} must be a list of lengths, got shape {array.shape}")
    if len(array) < fewest:
        problem = f"has too few periods, {len(array)}" if len(array) else "is empty"
        raise ValueError(f"{owner}: {name} {problem}; at least {fewest} are needed")
    if not array.any():
        raise ValueError(f"{owner}: every length in {name} is 0")
    return array


def within(spans: np.ndarray, t: np.ndarray) -> np.ndarray:
    """Whether from <= t < to in one of the rows of (from, to), which are in order and apart."""
    return np.searchsorted(spans.ravel(), t, side="right") % 2 == 1


def time_before(spans: np.ndarray, t: np.ndarray) -> np.ndarray:
    """How much of the rows of (from, to), which are in order and apart, lies before each t."""
    totals = np.append(0, np.cumsum(np.diff(spans)))
    return np.interp(t, spans.ravel(), totals.repeat(2)[1:-1])


def united(*spans: np.ndarray) -> np.ndarray:
    """The time that any of these rows of (from, to) covers, as such rows in order and apart."""
    return np.stack(merge_jobs(*np.concatenate(spans).T), -1)


class Sample(NamedTuple):
    """One data set."""

    busy: np.ndarray
    censored: np.ndarray
    idle: np.ndarray | None = None
    starts: np.ndarray | None = None
    """In order."""
    gaps: np.ndarray | None = None
    """Rows of (from, to) in which nothing was seen."""

    @staticmethod
    def of(owner: str, busy: Numeric, censored: Numeric = None, idle: Numeric = None) -> "Sample":
        busy = lengths(owner, "busy", busy, MIN_PERIODS)
        ranges.refuse_missing(owner, "censored", censored)
        flags = np.zeros(len(busy), bool) if censored is None else np.asarray(censored)
        if flags.shape != busy.shape or not np.isin(flags, (0, 1)).all():
            raise ValueError(
                f"{owner}: censored must hold true or false for each of the {len(busy)} busy "
                f"periods"
            )
        flags = flags.astype(bool)
        if (~flags).sum() < MIN_PERIODS:
            raise ValueError(
                f"{owner}: too few periods are not censored; at least {MIN_PERIODS} are needed"
            )
        return Sample(busy, flags, None if idle is None else lengths(owner, "idle", idle, 2))

    def placed(
        self, owner: str, starts: np.ndarray, gaps: np.ndarray, slack: float | None
    ) -> "Sample":
        """In order of its `starts`. Busy periods may overlap by `slack`, and jobs by any time."""
        if starts.shape != self.busy.shape:
            raise ValueError(
                f"{owner}: starts must have one time for each of the {len(self.busy)} lengths"
            )
        order = np.argsort(starts, kind="stable")
        unseen = united(gaps)
        placed = Sample(self.busy[order], self.censored[order], self.idle, starts[order], unseen)
        # A change of the clocks makes a few overlap.
        allowed = np.inf if slack is None else slack
        overlaps = np.diff(starts[order]) < placed.busy[:-1] * (1 - 1e-6) - allowed
        if overlaps.mean() > 0.02:
            raise ValueError(
                f"{owner}: {overlaps.sum():,} busy periods last beyond the next start; are "
                f"starts and busy in one unit?"
            )
        return placed

    def starts_from_idle(self) -> np.ndarray | None:
        """From 0 on, if each idle period follows the busy period of its index; else None."""
        if self.idle is None or len(self.busy) - len(self.idle) not in (0, 1):
            return None
        return np.append(0, np.cumsum(self.busy[:-1] + self.idle[: len(self.busy) - 1]))

    def watch(self, jobs: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The spans in which an arrival would have been seen, the arrivals that were, and the spans
        that the record covers. It begins with its first start, which so tells nothing."""
        assert self.starts is not None and self.gaps is not None
        starts = self.starts
        ends = self.starts + (0 if jobs else self.busy)
        gaps = self.gaps
        unseen = np.stack([ends[:-1], starts[1:]], -1)
        # After a period that was cut short, nothing is known until its gap ends or the next starts.
        opened, closed = gaps.T
        in_gap = np.searchsorted(opened, starts[1:]) > np.searchsorted(closed, ends[:-1])
        lost = self.censored[:-1] & ~in_gap & (not jobs)

        def outside(spans: np.ndarray) -> np.ndarray:
            spans = np.concatenate([spans, gaps, unseen[lost]]).clip(starts[0], ends.max())
            begins, finishes = merge_jobs(*spans.T)
            return np.stack([np.append(starts[0], finishes), np.append(begins, ends.max())], -1)

        busy = np.stack([starts, np.minimum(ends, np.append(starts[1:], np.inf))], -1)
        arrived = starts[1:][~lost]
        if jobs:
            # Jobs that share the first time tell no more than the first does.
            arrived = arrived[(arrived > starts[0]) & ~within(gaps, arrived)]
        return outside(busy[: 0 if jobs else None]), arrived, outside(busy[:0])

    def is_settled(self, t: np.ndarray) -> np.ndarray:
        """At which times a log of jobs shows all who are present.

        Jobs from before a stretch of the log are missing at its start.
        """
        spans = self.watch(jobs=True)[2]
        spans = spans[spans[:, 1] > spans[:, 0]]
        span = (np.searchsorted(spans[:, 0], t, side="right") - 1).clip(0)
        settling = min(np.quantile(self.busy, 0.99), np.median(np.diff(spans)) / 4)
        return (t >= spans[span, 0] + settling) & (t < spans[span, 1])

    def waits(self, jobs: bool, clock: Callable = lambda t: t) -> np.ndarray:
        """The time spent waiting for each arrival that was seen, by a `clock` of the time."""
        spans, arrived, _ = self.watch(jobs)
        lengths = np.diff(np.asarray(clock(spans)))[:, 0]
        span = (np.searchsorted(spans[:, 0], arrived, side="right") - 1).clip(0)
        until = spans[span, 1]
        rest = np.asarray(clock(np.stack([np.minimum(arrived, until), until], -1)))
        return np.diff(np.cumsum(lengths)[span] - np.diff(rest)[:, 0], prepend=0).clip(0)

    @property
    def complete(self) -> np.ndarray:
        return self.busy[~self.censored]

    def restricted_mean(self) -> float:
        """The mean length. With censoring, it is the area under Kaplan and Meier's tail."""
        times, tail = self.survival()
        return float(np.diff(times, prepend=0) @ np.append(1, tail[:-1]))

    def start_step(self, clock: Clock | None) -> float:
        """A minute or a second if the starts were rounded to that, whatever the lengths; else 0."""
        assert self.starts is not None
        minute = units_in_a_day(clock.unit) / 1440 if clock else 1
        for step in (minute, minute / 60) if clock else (minute,):
            if np.abs(self.starts / step - np.round(self.starts / step)).max() < 1e-5:
                return step
        return 0.0

    def powers(self, order: int) -> np.ndarray:
        return self.busy[:, None] ** np.arange(1, order + 1)

    def survival(self) -> tuple[np.ndarray, np.ndarray]:
        """The distinct lengths, and Kaplan and Meier's estimate of the tail at each."""
        times, index, counts = np.unique(self.busy, return_inverse=True, return_counts=True)
        at_risk = np.cumsum(counts[::-1])[::-1]
        return times, np.cumprod(1 - np.bincount(index, ~self.censored) / at_risk)


def condense(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """At most MOST_ROWS points and weights that sum a smooth function as the values do.

    Narrow bins each become the two points that keep their first three moments in log t.
    """
    points, counts = np.unique(values, return_counts=True)
    if len(points) <= MOST_ROWS:
        return points, counts.astype(float)
    # The shortest lengths stay as they are: they may be 0, and they pin down a threshold.
    kept = 8
    edges = MOST_ROWS // 4 - 2
    y = np.log(points[kept:])
    weights = counts[kept:]
    cuts = np.concatenate([y[:: -(-len(y) // edges)], np.linspace(y[0], y[-1], edges)])
    _, bins = np.unique(np.searchsorted(np.sort(cuts), y, side="right"), return_inverse=True)
    total = np.bincount(bins, weights)
    mean = np.bincount(bins, weights * y) / total
    offset = y - mean[bins]
    variance = np.bincount(bins, weights * offset * offset) / total + 1e-40
    lean = np.bincount(bins, weights * offset * offset * offset) / total / (2 * variance)
    half = np.sqrt(variance + lean**2)
    nodes = np.exp(np.concatenate([mean + lean - half, mean + lean + half]))
    shares = np.concatenate([total * (half + lean), total * (half - lean)]) / np.tile(2 * half, 2)
    return np.append(points[:kept], nodes), np.append(counts[:kept], shares)
