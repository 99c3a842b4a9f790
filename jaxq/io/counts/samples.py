"""Samples of a count over time: finding their step and their gaps, and filling in silences."""

from typing import NamedTuple

import numpy as np

from jaxq.io.periods import coding, spacing
from jaxq.io.periods.merging import merge_jobs
from jaxq.io.times import MICRO

_LONG_HOLE = 5
"""A wait of more than this many steps between samples of the number present is a gap. It is the
same judgement as for states, and lets a few samples be lost without a gap."""
_MISSED_INTERVAL = 1.5
"""A wait of more than this many steps between counts of arrivals means a missing interval. It is
halfway between one step and two."""
_FEW_ROWS = 20
"""With fewer rows than this, a pattern in the counts may be chance."""
_MOST_SAMPLES = 10_000_000
"""Filling a silence may give as many samples as a file may have rows."""
_SAMPLES_PER_CHANGE = 20
"""Resampling gives at most this many samples for each row, which bounds the memory that it
takes."""
_ROUND_SECONDS = np.array(
    [0.001, 0.01, 0.1, 1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 21600, 86400]
)
"""The steps for resampling. Each divides a day, so every day is sampled at the same times."""


class Samples(NamedTuple):
    """Counts in order of time. Times are plain numbers, or microseconds since 1970 in UTC."""

    t: np.ndarray
    counts: np.ndarray
    """NaN where the count is not known."""
    offsets: np.ndarray
    """How far local time is ahead of UTC at each sample."""
    ends: np.ndarray | None = None
    """The end of each sample's interval, if the file gives it."""

    def at(self, index: np.ndarray | slice) -> "Samples":
        ends = None if self.ends is None else self.ends[index]
        return Samples(self.t[index], self.counts[index], self.offsets[index], ends)

    def known(self) -> "Samples":
        return self.at(np.isfinite(self.counts))

    def step(self) -> float:
        """The step of regular samples, even if many are missing, or 0 if the times are uneven."""
        waits = np.diff(self.t)
        if self.ends is not None and (length := spacing.even_step(self.ends - self.t)):
            # An interval may be written to end just before the next, as in 10:00 to 10:14.
            touching = waits[np.abs(waits - length) <= spacing.JITTER * length]
            return spacing.typical(touching) or length
        if self.ends is not None:
            return 0
        return spacing.grid_step(waits)


def is_running_total(counts: np.ndarray) -> bool:
    """Whether the counts only rise, apart from resets. A number present falls about as often."""
    known = counts[np.isfinite(counts)]
    moves = np.diff(known)
    rises = (moves > 0).sum()
    falls = (moves < 0).sum()
    if not falls and rises >= 2 and len(known) >= _FEW_ROWS:
        return True
    # A counter that restarts each day may rise only a few times between resets, so a fall costs
    # only 3 rises. A fall that leaves more than half is no reset, and costs 15 more. These weights
    # are judgements.
    slight = ((moves < 0) & (known[1:] > known[:-1] / 2)).sum()
    return bool(rises >= 5 + 3 * falls + 15 * slight)


def reports_on_change(samples: Samples) -> bool:
    """Whether a row seems to be written at each arrival or departure, at uneven times."""
    known = samples.known()
    if len(known.t) < _FEW_ROWS or spacing.even_step(np.diff(known.t)):
        return False
    moves = np.abs(np.diff(known.counts))
    # Polls frequent enough to see moves of one would often see no move at all. So almost no row may
    # repeat the count, and at least half must move it by one. Both shares are judgements.
    return bool((moves == 0).mean() <= 0.02 and (moves == 1).mean() >= 0.5)


def filled(samples: Samples, step: float, with_zeros: bool) -> Samples:
    """The samples with one added at each missing step: 0 if `with_zeros`, else the last count."""
    waits = np.diff(samples.t)
    repeats = np.append(np.maximum(np.round(waits / step), 1), 1)
    if repeats.sum() > _MOST_SAMPLES:
        raise ValueError(
            f"filling the silences would make more than the limit of {_MOST_SAMPLES:,} samples: "
            "look for a stray time, or give silence='gap'"
        )
    repeats = repeats.astype(int)
    row = np.repeat(np.arange(len(repeats)), repeats)
    steps_after = np.arange(len(row)) - (np.cumsum(repeats) - repeats)[row]
    # Each wait is divided evenly, so that jitter in the times does not add up.
    own_step = np.append(waits, 0) / repeats
    counts = samples.counts[row]
    if with_zeros:
        counts = np.where(steps_after > 0, 0, counts)
    return Samples(samples.t[row] + steps_after * own_step[row], counts, samples.offsets[row])


def held(samples: Samples, clock: bool) -> tuple[Samples, float]:
    """Resample a count that stays the same until the next row. Returns the samples and the step."""
    span = samples.t[-1] - samples.t[0]
    if not span:
        return samples, 0
    most = min(_SAMPLES_PER_CHANGE * len(samples.t), _MOST_SAMPLES - 1)
    step = samples.step()
    if step and span / step <= most:
        return filled(samples, step, with_zeros=False), step
    # Take the largest round step up to the median wait, or a larger one if that would give too many
    # samples.
    wanted = spacing.typical(np.diff(samples.t))
    decade = 10 ** np.floor(np.log10(max(wanted, span / most)))
    steps = _ROUND_SECONDS * MICRO if clock else decade * np.array([1, 2, 5, 10])
    allowed = steps[steps >= span / most]
    if not len(allowed):
        allowed = np.array([span / most])
    step = float(allowed[allowed <= wanted].max(initial=allowed[0]))
    t = step * np.arange(np.ceil(samples.t[0] / step), np.floor(samples.t[-1] / step) + 1)
    row = np.maximum(np.searchsorted(samples.t, t, side="right") - 1, 0)
    return Samples(t, samples.counts[row], samples.offsets[row]), step


def _longest_wait(t: np.ndarray, step: float, of_arrivals: bool) -> float:
    """The longest wait between rows that does not count as a gap."""
    if step:
        return step * (_MISSED_INTERVAL if of_arrivals else _LONG_HOLE)
    # Among random times, one wait in 30 is over five times the median, so a high quantile is used.
    return _LONG_HOLE * float(np.quantile(np.diff(t), 0.9, method="lower")) if len(t) > 1 else 0


def rises(totals: Samples, step: float) -> Samples:
    """The arrivals between successive readings of a running total, timed at each interval's
    start."""
    counts = coding.rises(totals.counts)
    # A rise over a hole cannot be shared among the intervals in it.
    counts[np.diff(totals.t) > _longest_wait(totals.t, step, True)] = np.nan
    if totals.ends is not None:
        # The total in an interval's row is the total at its end, so the rise belongs to that row.
        return totals.at(slice(1, None))._replace(counts=counts)
    return Samples(totals.t[:-1], counts, totals.offsets[:-1], totals.t[1:])


def holes(samples: Samples, step: float, of_arrivals: bool) -> np.ndarray:
    """The gaps as rows of (from, to) in local time, from a sample's end to the next sample."""
    waits = np.diff(samples.t)
    usual = step or spacing.typical(waits)
    if samples.ends is None or step:
        until = samples.t[:-1] + usual
        is_hole = waits > _longest_wait(samples.t, step, of_arrivals)
    else:
        until = samples.ends[:-1]
        is_hole = samples.t[1:] - until > spacing.JITTER * usual
    opens = until + samples.offsets[:-1]
    # If the clocks go back during a gap, it may have no length in local time, and is then dropped.
    closes = samples.t[1:] + samples.offsets[1:]
    return np.stack([opens, closes], -1)[is_hole & (closes > opens)]


def joined(gaps: np.ndarray) -> np.ndarray:
    """The gaps in order, with those that touch or overlap merged."""
    return np.stack(merge_jobs(gaps[:, 0], gaps[:, 1]), -1)
