"""Whether the number present sits at a ceiling, which hides the demand above it."""

import numpy as np

from jaxq.fitting.data import Sample
from jaxq.io.periods.merging import number_present

_LEAST_MISSING_CLIMBS = 8
"""So many climbs that should have come are all absent by chance in about 1 of 3,000 records."""
_STRAY_SHARE = 0.05
"""This share of those climbs may still show, as a real log has a few overlaps that are errors."""
_STUCK_SHARE = 0.25
"""A count that spends this share of its samples at its top is stuck there, however it moves."""
_LEAST_STUCK = 3
"""Below this top, such a share is also what a light load gives."""
_TOP_VALUES = 6
"""Only so many of the highest values are looked at."""


def ceiling_of(present: np.ndarray, mean: float) -> float | None:
    """The ceiling of a number present, given in order of time, if it has one.

    Climbs to each value are fewer than those to the one below, by a ratio that falls slowly. A
    ceiling is a value that is often reached, and from which the climbs that this foretells are
    missing.
    """
    values = np.unique(present)[-_TOP_VALUES - 1 :]
    climbs = [np.count_nonzero((present[1:] >= x) & (present[:-1] < x)) for x in values] + [0]
    for index in range(1, len(values)):
        top = values[index]
        below, reached, beyond = climbs[index - 1 : index + 2]
        # For a Poisson number the ratio falls as 1/top, and from 1 to 2 it is the load.
        ratio = min(reached / below * (top - 1) / top if below else mean / top, 1)
        foretold = reached * ratio / (1 + ratio)
        if foretold >= _LEAST_MISSING_CLIMBS and beyond <= _STRAY_SHARE * foretold:
            return float(top)
    top = values[-1]
    return float(top) if top >= _LEAST_STUCK and np.mean(present == top) > _STUCK_SHARE else None


def among_counts(present: np.ndarray, mean: float) -> list[str]:
    """The doubt about a ceiling, if there is one."""
    if (ceiling := ceiling_of(present, mean)) is None:
        return []
    return [
        f"the number present sits at a ceiling of {ceiling:g}, so the record shows what was served "
        "and hides the demand above that: a plan from it may have too few servers"
    ]


def among_jobs(sample: Sample) -> list[str]:
    assert sample.starts is not None
    ends = sample.starts + sample.busy
    # Between two events, jobs that follow each other but for rounding do not overlap.
    events = np.unique(np.append(sample.starts, ends))
    apart = np.diff(events) > 1e-12 * np.abs(events).max()
    middles = (events[1:] + events[:-1])[apart] / 2
    if len(middles) < 2 * _LEAST_MISSING_CLIMBS:
        return []
    present = number_present(sample.starts, ends, middles)
    return among_counts(present, sample.busy.sum() / np.ptp(events))
