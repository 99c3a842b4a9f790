"""`Sample`, the checked data of a fit to busy periods or jobs, and helpers for spans of time.

Throughout, `owner` is the public function that error messages name.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxq.core import Numeric, ranges
from jaxq.io.clock import Clock, units_in_a_day
from jaxq.io.periods.merging import merge_jobs

MIN_PERIODS = 5
"""The fewest observations that a fit accepts. It is a bare minimum, and not enough for accuracy."""
TIE = 1e-9
"""Lengths this close, relative to their size, are the same length."""
MOST_ROWS = 1024
"""The most distinct lengths that `condense` keeps. It bounds the cost of a likelihood."""


def lengths(owner: str, name: str, values: Numeric, fewest: int) -> np.ndarray:
    """Check a list of at least `fewest` lengths, not all 0, and return it as a float array."""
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
    """Whether each t lies in one of the `spans`, which are sorted, disjoint rows of [from, to)."""
    return np.searchsorted(spans.ravel(), t, side="right") % 2 == 1


def time_before(spans: np.ndarray, t: np.ndarray) -> np.ndarray:
    """The total length of the `spans` before each t. They are sorted, disjoint (from, to) rows."""
    totals = np.append(0, np.cumsum(np.diff(spans)))
    return np.interp(t, spans.ravel(), totals.repeat(2)[1:-1])


def united(*spans: np.ndarray) -> np.ndarray:
    """The union of several arrays of (from, to) rows, as sorted and disjoint rows."""
    return np.stack(merge_jobs(*np.concatenate(spans).T), -1)


class Sample(NamedTuple):
    """One data set of busy periods or of jobs."""

    busy: np.ndarray
    """The lengths of the busy periods, or of the jobs."""
    censored: np.ndarray
    """True where the period or the job was still going on when it was last seen."""
    idle: np.ndarray | None = None
    """The lengths of the idle periods, or the times between the starts of jobs."""
    starts: np.ndarray | None = None
    """When each period or job starts, in increasing order."""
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
        """A copy with these start times and gaps, sorted by start.

        It raises if many periods overlap the next by more than `slack`. Jobs may overlap freely,
        and for them `slack` is None.
        """
        if starts.shape != self.busy.shape:
            raise ValueError(
                f"{owner}: starts must have one time for each of the {len(self.busy)} lengths"
            )
        order = np.argsort(starts, kind="stable")
        unseen = united(gaps)
        placed = Sample(self.busy[order], self.censored[order], self.idle, starts[order], unseen)
        # Up to 2% of the periods may overlap, as a change of the clocks makes a few do so.
        allowed = np.inf if slack is None else slack
        overlaps = np.diff(starts[order]) < placed.busy[:-1] * (1 - 1e-6) - allowed
        if overlaps.mean() > 0.02:
            raise ValueError(
                f"{owner}: {overlaps.sum():,} busy periods last beyond the next start; are "
                f"starts and busy in one unit?"
            )
        return placed

    def starts_from_idle(self) -> np.ndarray | None:
        """Start times from 0 on, assuming that `idle[i]` follows `busy[i]`.

        Returns None if there are no idle periods, or if their number does not fit that order.
        """
        if self.idle is None or len(self.busy) - len(self.idle) not in (0, 1):
            return None
        return np.append(0, np.cumsum(self.busy[:-1] + self.idle[: len(self.busy) - 1]))

    def watch(self, jobs: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """What the record shows of the arrivals. `jobs` says whether the lengths are those of jobs.

        The record runs from its first start, so that arrival carries no information and is left
        out.

        Returns:
            Three arrays. The first has the (from, to) spans in which an arrival would have been
            seen: the idle time, or for jobs all the covered time. The second has the times of the
            arrivals that were seen. The third has the spans that the record covers.
        """
        assert self.starts is not None and self.gaps is not None
        starts = self.starts
        ends = self.starts + (0 if jobs else self.busy)
        gaps = self.gaps
        between = np.stack([ends[:-1], starts[1:]], -1)
        # After a censored period, nothing is known until its gap ends. If no gap lies between it
        # and the next period, all the time up to that start is lost, and so is that arrival.
        opened, closed = gaps.T
        in_gap = np.searchsorted(opened, starts[1:]) > np.searchsorted(closed, ends[:-1])
        lost = self.censored[:-1] & ~in_gap & (not jobs)

        def outside(spans: np.ndarray) -> np.ndarray:
            # The parts of the record outside these spans, the gaps and the lost time.
            spans = np.concatenate([spans, gaps, between[lost]]).clip(starts[0], ends.max())
            begins, finishes = merge_jobs(*spans.T)
            return np.stack([np.append(starts[0], finishes), np.append(begins, ends.max())], -1)

        busy = np.stack([starts, np.minimum(ends, np.append(starts[1:], np.inf))], -1)
        arrived = starts[1:][~lost]
        if jobs:
            # Jobs that start at the very first time are left out, as the first job is.
            arrived = arrived[(arrived > starts[0]) & ~within(gaps, arrived)]
        return outside(busy[: 0 if jobs else None]), arrived, outside(busy[:0])

    def is_settled(self, t: np.ndarray) -> np.ndarray:
        """Whether the log of jobs shows nearly all the jobs that are present at each time t.

        Jobs that began before the log, or in a gap, are missing from it. So the start of each
        covered span is excluded, until 99% of those would have ended, or for a quarter of the
        median span if that is shorter.
        """
        spans = self.watch(jobs=True)[2]
        spans = spans[spans[:, 1] > spans[:, 0]]
        span = (np.searchsorted(spans[:, 0], t, side="right") - 1).clip(0)
        settling = min(np.quantile(self.busy, 0.99), np.median(np.diff(spans)) / 4)
        return (t >= spans[span, 0] + settling) & (t < spans[span, 1])

    def waits(self, jobs: bool, clock: Callable = lambda t: t) -> np.ndarray:
        """The observed waiting time before each arrival that was seen.

        Time in which an arrival would not have been seen does not count. `clock` maps times to the
        scale on which the waits are measured, such as the expected number of arrivals.
        """
        spans, arrived, _ = self.watch(jobs)
        lengths = np.diff(np.asarray(clock(spans)))[:, 0]
        span = (np.searchsorted(spans[:, 0], arrived, side="right") - 1).clip(0)
        until = spans[span, 1]
        rest = np.asarray(clock(np.stack([np.minimum(arrived, until), until], -1)))
        # The watched time up to an arrival is that to the end of its span, minus the part after it.
        return np.diff(np.cumsum(lengths)[span] - np.diff(rest)[:, 0], prepend=0).clip(0)

    @property
    def complete(self) -> np.ndarray:
        """The lengths that are not censored."""
        return self.busy[~self.censored]

    def restricted_mean(self) -> float:
        """The mean length. With censoring, it is the area under the Kaplan-Meier tail."""
        times, tail = self.survival()
        return float(np.diff(times, prepend=0) @ np.append(1, tail[:-1]))

    def start_step(self, clock: Clock | None) -> float:
        """The step that the starts were rounded to: a minute, a second, or 0 for neither.

        It may differ from the resolution of the lengths. With no clock, only a step of 1 is tried.
        """
        assert self.starts is not None
        minute = units_in_a_day(clock.unit) / 1440 if clock else 1
        for step in (minute, minute / 60) if clock else (minute,):
            if np.abs(self.starts / step - np.round(self.starts / step)).max() < 1e-5:
                return step
        return 0.0

    def powers(self, order: int) -> np.ndarray:
        """The powers 1 to `order` of each length, with a row for each length."""
        return self.busy[:, None] ** np.arange(1, order + 1)

    def survival(self) -> tuple[np.ndarray, np.ndarray]:
        """The distinct lengths, and the Kaplan-Meier estimate of the tail at each."""
        times, index, counts = np.unique(self.busy, return_inverse=True, return_counts=True)
        at_risk = np.cumsum(counts[::-1])[::-1]
        return times, np.cumprod(1 - np.bincount(index, ~self.censored) / at_risk)


def condense(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Replace `values` by at most `MOST_ROWS` weighted points, for summing a smooth function.

    The values are grouped into narrow bins. Each bin becomes the two points that have its first
    three moments in log t, which is a two-point Gauss rule.
    """
    points, counts = np.unique(values, return_counts=True)
    if len(points) <= MOST_ROWS:
        return points, counts.astype(float)
    # The shortest lengths stay as they are: they may be 0, and they pin down a threshold.
    kept = 8
    edges = MOST_ROWS // 4 - 2
    y = np.log(points[kept:])
    weights = counts[kept:]
    # Cut both at quantiles and at even steps in log t, so that no bin is crowded or wide. Two sets
    # of `edges` cuts, with two points to a bin, fill the rows that `kept` leaves.
    cuts = np.concatenate([y[:: -(-len(y) // edges)], np.linspace(y[0], y[-1], edges)])
    _, bins = np.unique(np.searchsorted(np.sort(cuts), y, side="right"), return_inverse=True)
    total = np.bincount(bins, weights)
    mean = np.bincount(bins, weights * y) / total
    offset = y - mean[bins]
    variance = np.bincount(bins, weights * offset * offset) / total + 1e-40
    # The two points lie at mean + lean ± half. `lean` gives them the bin's third moment.
    lean = np.bincount(bins, weights * offset * offset * offset) / total / (2 * variance)
    half = np.sqrt(variance + lean**2)
    nodes = np.exp(np.concatenate([mean + lean - half, mean + lean + half]))
    shares = np.concatenate([total * (half + lean), total * (half - lean)]) / np.tile(2 * half, 2)
    return np.append(points[:kept], nodes), np.append(counts[:kept], shares)
