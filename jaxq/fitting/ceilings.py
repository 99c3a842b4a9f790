"""Detect a ceiling on the number present, as when every server is often in use.

Such a record shows only the jobs that were served, so a fit to it understates the demand.
"""

import numpy as np

from jaxq.fitting.data import Sample
from jaxq.io.periods.merging import number_present

_LEAST_MISSING_CLIMBS = 8
"""A value is a ceiling only if at least this many climbs above it were expected.

By chance, all 8 would be absent in about 1 record in 3,000, as that is exp(-8).
"""
_STRAY_SHARE = 0.05
"""This share of the expected climbs may still occur, as a real log has a few false overlaps."""
_STUCK_SHARE = 0.25
"""The maximum is also a ceiling if the count spends more than this share of its samples there."""
_LEAST_STUCK = 3
"""The lowest maximum to which `_STUCK_SHARE` applies. Below it, a light load gives such shares."""
_TOP_VALUES = 6
"""How many of the highest values of the count are tested as ceilings."""


def ceiling_of(present: np.ndarray, mean: float) -> float | None:
    """The ceiling of the counts `present`, which are in order of time, or None if they have none.

    A climb to x is a step from below x to x or above. Each value has fewer climbs than the one
    below it, by a ratio that falls slowly, so the climbs above a value can be predicted. A ceiling
    is a value that is often reached, but above which the predicted climbs are missing. `mean` is
    the mean count.
    """
    values = np.unique(present)[-_TOP_VALUES - 1 :]
    climbs = [np.count_nonzero((present[1:] >= x) & (present[:-1] < x)) for x in values] + [0]
    for index in range(1, len(values)):
        top = values[index]
        below, reached, beyond = climbs[index - 1 : index + 2]
        # For a Poisson count, the climbs to top + 1 are load/top times those to top. Extrapolate
        # that from the ratio one value lower, or use the mean if there are no climbs to that value.
        ratio = min(reached / below * (top - 1) / top if below else mean / top, 1)
        # After a climb to top, the next change is upwards with probability ratio/(1 + ratio).
        predicted = reached * ratio / (1 + ratio)
        if predicted >= _LEAST_MISSING_CLIMBS and beyond <= _STRAY_SHARE * predicted:
            return float(top)
    top = values[-1]
    return float(top) if top >= _LEAST_STUCK and np.mean(present == top) > _STUCK_SHARE else None


def among_counts(present: np.ndarray, mean: float) -> list[str]:
    """A list with one warning if the counts have a ceiling, or else an empty list."""
    if (ceiling := ceiling_of(present, mean)) is None:
        return []
    return [
        f"the number present sits at a ceiling of {ceiling:g}, so the record shows what was served "
        "and hides the demand above that: a plan from it may have too few servers"
    ]


def among_jobs(sample: Sample) -> list[str]:
    """Like `among_counts`, for the number present that a log of jobs implies."""
    assert sample.starts is not None
    ends = sample.starts + sample.busy
    # Count the jobs midway between successive starts and ends. Events that differ only by
    # floating-point rounding are skipped, so that back-to-back jobs do not seem to overlap.
    events = np.unique(np.append(sample.starts, ends))
    apart = np.diff(events) > 1e-12 * np.abs(events).max()
    middles = (events[1:] + events[:-1])[apart] / 2
    if len(middles) < 2 * _LEAST_MISSING_CLIMBS:
        return []
    present = number_present(sample.starts, ends, middles)
    return among_counts(present, sample.busy.sum() / np.ptp(events))
