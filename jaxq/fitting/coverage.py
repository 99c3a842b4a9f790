"""Warn if a record never shows some hours of the day or the week that a plan will cover."""

import numpy as np

from jaxq.io.clock import spoken, units_in_a_day

_LONGEST_UNSEEN = 1 / 6
"""The longest stretch, in days, that may go unobserved. A rush can come and go in four hours."""


def unseen_hours(times: np.ndarray, step: float, unit: str, days: int = 1) -> list[str]:
    """A list with one warning if the `times` leave a long part of the cycle unobserved, or else [].

    The cycle lasts `days` days: 1, or 7 for a week. `step` is the interval over which the record
    adds up its counts, or 0 for instantaneous samples. A total over a long interval hides a rush
    too.
    """
    day = units_in_a_day(unit)
    # Fold the times onto one cycle, and find the longest wait between them, wrapping round.
    phases = np.unique(times % (days * day))
    longest = np.diff(phases, append=phases[0] + days * day).max()
    if step > _LONGEST_UNSEEN * day:
        reason = f"the record has only totals over {spoken(step, unit)}"
    elif longest > _LONGEST_UNSEEN * day:
        period = "day" if days == 1 else "week"
        reason = f"the record shows nothing of {spoken(longest, unit)} in each {period}"
    else:
        return []
    return [f"{reason}, so a rush within them would be missed, and get far too few servers"]
